"""Shift and stretch whole clusters of latent rows, by the gradients of their true likelihood.

A row has one message, which fits its likelihood in one place only. Where that misleads the other
moves, these do not: they are the non-centred counterpart of the Gibbs draws given the rows (Yu and
Meng 2011). Each row keeps its standardised distance from its component's mean.
"""

from typing import TYPE_CHECKING

import numpy as np

from pymc_sparsemix.families.gaussian.state import SPAN
from pymc_sparsemix.numerics import newton
from pymc_sparsemix.numerics.linalg import Floats

if TYPE_CHECKING:
    from pymc_sparsemix.coupling.latent.block import LatentBlock


def _log_widths(roots: Floats) -> Floats:
    """Give the mean log diagonal of each root. A stretch of the root adds to it."""
    return np.asarray(np.log(roots.diagonal(0, -2, -1)).mean(axis=-1))


def move_each(block: "LatentBlock") -> None:
    """Update each component's mean and its log width."""
    own, hyper, latent, r = block.core.components, block.core.hyper, block.latent, block.core.r
    labels, K, c0 = block.space.allocations, len(own.means), hyper.c0[0]
    before = np.column_stack([own.means, -_log_widths(own.roots)])
    gaps, variances = latent.rows - own.means[labels].T, SPAN**2 * hyper.shrinkage
    traces = np.square(hyper.scale_root.T @ own.roots).sum(axis=(1, 2))

    def target(points: Floats) -> tuple[Floats, Floats]:
        logs, away = points[:, -1] - before[:, -1], points[:, :-1] - hyper.center
        stretched, pulls = gaps * np.exp(logs)[labels], traces * np.exp(-2 * logs)
        values, slopes = latent.likelihoods(points[labels, :-1].T + stretched)
        sums = [
            np.bincount(labels, each, K)
            for each in (values, *slopes, (slopes * stretched).sum(axis=0))
        ]
        prior = -(away**2 / variances).sum(axis=1) / 2 - 2 * r * c0 * logs - pulls
        prior_slopes = np.column_stack([-away / variances, 2 * (pulls - r * c0)])
        return np.fmax(sums[0] + prior, -np.inf), np.transpose(sums[1:]) + prior_slopes

    after = newton.metropolis(target, before, block.rng)
    factors = np.exp(after[:, -1] - before[:, -1])
    own.means[...] = after[:, :-1]
    own.roots[...] /= factors[:, None, None]
    latent.rows[...] = own.means[labels].T + gaps * factors[labels]
    latent.forget()


def stretch_all(block: "LatentBlock") -> None:
    """Update the log width of all components together, with C0."""
    own = block.core.components
    root = block.core.hyper.scale_root
    prior = block.core.prior
    latent = block.latent
    centers, before = own.means[block.space.allocations].T, _log_widths(root).reshape(1, 1)
    gaps, power = latent.rows - centers, 2 * block.core.r * prior.g0
    trace = np.sum(prior.G0_times_c0 * (root @ root.T)) / block.core.hyper.c0[0]
    least = np.log(prior.floor / root.diagonal()).max()

    def target(points: Floats) -> tuple[Floats, Floats]:
        log = (points - before)[0]
        stretched, pull = gaps * np.exp(log), trace * np.exp(2 * log)
        values, slopes = latent.likelihoods(centers + stretched)
        value = np.where(log < least, -np.inf, values.sum() + power * log - pull)
        return np.fmax(value, -np.inf), (np.sum(slopes * stretched) + power - 2 * pull)[None]

    factor = np.exp(newton.metropolis(target, before, block.rng) - before).item()
    root[...] *= factor
    own.roots[...] /= factor
    latent.rows[...] = centers + gaps * factor
    latent.forget()
