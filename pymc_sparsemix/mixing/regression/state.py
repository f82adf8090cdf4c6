"""What the kernels of this folder work on."""

import numpy as np
import pandas as pd

from pymc_sparsemix.numerics.lanes import padded
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.structs import Struct, room
from pymc_sparsemix.support.streams import stream_for

SLOPE_SCALE = 1.5  # log odds for one standard deviation of a covariate
_SAMPLED = 10_000  # patterns, about, from which a proposal estimates its information matrix


class Patterns(Struct):
    """The M distinct combinations of covariates and group, padded to whole tiles.

    Units of one pattern have the same weights, so the work grows with M and not with N.
    """

    n: int  # M
    terms: Floats  # (1 + p, M): ones, and then the standardised covariates
    sizes: Floats  # (1, M), how many units have each
    n_sampled: int  # the first ones, which are a sample of all
    represented: Floats  # (1, M), how many units each of those stands for
    group: Integers  # (1, M)
    of_unit: Integers  # (1, N padded), each unit's pattern
    reach: Floats  # (1 + p,), the largest absolute value of each term
    group_sizes: Floats  # (G,)
    group_means: Floats  # (G, 1 + p), of the terms


class Coefficients(Struct):
    """The parameters of all components. Without groups, G is 0."""

    logs: Floats = room("K")  # log η up to a constant
    slopes: Floats = room("K", "p")  # β
    effects: Floats = room("K", "G")  # γ
    log_spread: Floats = room(1)  # log τ


class Table(Struct):
    """Scratch space with a line for each component of some weight, the filled ones first."""

    order: Integers = room("K")  # the component in each line
    n_filled: Integers = room(1)
    n_lines: Integers = room(1)
    counts: Floats = room("K", "M padded")  # the units of each pattern in each filled component
    weights: Floats = room("K", "M padded")  # which add up to 1 for each pattern
    log_totals: Floats = room(1, "M padded")  # what they added up to before


def new_patterns(terms: Floats, groups: Integers, n_groups: int) -> Patterns:
    """Find the patterns among standardised covariates (N, p) and numbers of groups (N,)."""
    frame = pd.DataFrame(np.column_stack([terms, groups]))
    of_unit = frame.groupby(list(frame), sort=False).ngroup().to_numpy()
    first = np.unique(of_unit, return_index=True)[1]
    with_ones = np.column_stack([np.ones(len(terms)), terms])
    sizes = np.bincount(of_unit)
    represented = _sample(with_ones[first], sizes)
    order = np.argsort(represented == 0, kind="stable")
    first, of_unit = first[order], order.argsort()[of_unit]
    totals = np.zeros((n_groups, with_ones.shape[1]))
    if n_groups:
        np.add.at(totals, groups, with_ones)
    return Patterns(
        n=len(first),
        terms=_in_tiles(with_ones[first].T, np.float64),
        sizes=_in_tiles(sizes[None, order], np.float64),
        n_sampled=int(np.count_nonzero(represented)),
        represented=_in_tiles(represented[None, order], np.float64),
        group=_in_tiles(groups[None, first], np.uint32),
        of_unit=_in_tiles(of_unit[None], np.uint32),
        reach=np.abs(with_ones).max(axis=0),
        group_sizes=totals[:, 0].copy(),
        group_means=totals / np.maximum(totals[:, :1], 1),
    )


def _sample(terms: Floats, sizes: Integers) -> Floats:
    """Sample patterns by their leverage, lest a rare level be missed, and give their weights."""
    if len(sizes) <= _SAMPLED:
        return sizes.astype(float)
    inverse = np.linalg.pinv(terms.T * sizes @ terms)
    leverages = sizes * np.sum(terms @ inverse * terms, axis=1)
    chances = np.minimum(_SAMPLED * leverages / leverages.sum(), 1)
    return np.where(stream_for("patterns").random(len(sizes)) < chances, sizes / chances, 0)


def _in_tiles(values: Floats | Integers, dtype: type) -> Floats:
    result: Floats = np.zeros((len(values), padded(values.shape[1])), dtype)
    result[:, : values.shape[1]] = values
    return result
