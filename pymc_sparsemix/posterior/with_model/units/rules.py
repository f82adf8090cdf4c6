"""Rules for the mean of a function of q standard normal variables."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
from numpy.random import Generator

from pymc_sparsemix.posterior.reading.trace import Array

_MOST_NODES = 750  # of a product rule
_TAILS = 4  # degrees of freedom


class Rule(NamedTuple):
    """The mean of f is about Σ exp(log_weights) f(nodes)."""

    nodes: Array  # (M, q)
    log_weights: Array  # (M,)


def gauss_hermite(q: int, m: int) -> Rule:
    """Give the product rule with m nodes along each axis, which suits nearly normal integrands."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(m)
    grid = np.array(list(np.ndindex(*[m] * q)), int).reshape(m**q, q)
    return Rule(nodes[grid], np.log(weights / weights.sum())[grid].sum(axis=1))


def product_rules(q: int) -> Iterator[Rule]:
    """Yield ever finer ones, while they are affordable."""
    return (gauss_hermite(q, m) for m in (3, 5, 9, 15, 25, 41) if m**q <= _MOST_NODES)


def wide_rule(q: int, size: int) -> Rule:
    """Spread nodes evenly over Student-t quantiles, which copes with bounds and heavy tails."""
    corners = scipy.stats.qmc.Sobol(q, scramble=False).random(size)
    nodes = scipy.stats.t.ppf(corners + 0.5 / size, _TAILS)
    ratios = scipy.stats.norm.logpdf(nodes) - scipy.stats.t.logpdf(nodes, _TAILS)
    return Rule(nodes, ratios.sum(axis=1) - np.log(size))


def heavy_tailed(shape: tuple[int, ...], rng: Generator) -> tuple[Array, Array]:
    """Draw nodes (q, N) with those tails, and their log weights (N,) up to a constant."""
    nodes = rng.standard_t(_TAILS, shape)
    ratios = ((_TAILS + 1) * np.log1p(nodes**2 / _TAILS) - nodes**2) / 2
    return nodes, ratios.sum(axis=0)
