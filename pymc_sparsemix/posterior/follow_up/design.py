"""A survey's design, and replicates of the sample under it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from pymc_sparsemix.posterior.reading.lines import Lines
from pymc_sparsemix.posterior.reading.trace import Array, Indices
from pymc_sparsemix.support.checks import quoted
from pymc_sparsemix.table.alignment import aligned
from pymc_sparsemix.table.faults import Column
from pymc_sparsemix.table.frames import Frame, as_frame
from pymc_sparsemix.table.levels import read_labels
from pymc_sparsemix.table.reading import Reader
from pymc_sparsemix.table.text import as_numbers

_LEAST_SHAPE = 0.05  # which keeps every unit's share of a replicate above 0


@dataclass(frozen=True)
class Design:
    """Each row's weight, with a mean of 1, and its primary unit; and each such unit's stratum."""

    weights: Array
    units: Indices
    strata: Indices

    @property
    def freedom(self) -> int:
        """The degrees of freedom of a variance."""
        return len(self.strata) - int(self.strata.max()) - 1

    def replicate(self, rng: Generator) -> Array:
        """Say how much each row counts in a Bayesian bootstrap of the units within their strata.

        As in Rao and Wu's bootstrap, a unit's factor has a variance of 1, however few share its
        stratum. That makes the variance of a total unbiased.
        """
        sizes = np.bincount(self.strata)
        gammas = rng.standard_gamma(np.maximum(1 - 2 / sizes, _LEAST_SHAPE)[self.strata])
        return np.asarray(
            (gammas * (sizes / np.bincount(self.strata, gammas))[self.strata])[self.units]
        )


def by_line(lines: Lines, values: Any, argument: str) -> Frame:
    """Order an argument like the fitted table."""
    if np.isscalar(values):
        raise TypeError(f"`{argument}` takes values, not a name. Pass `table[{values!r}]`.")
    return aligned(as_frame(values, argument), lines.index, indexed=True)


def read_design(reader: Reader, lines: Lines, weights: Any, strata: Any, psu: Any) -> Design:
    """Read those arguments. Without ``psu`` each row is a primary unit."""

    def column(values: Any, argument: str) -> Column:
        return reader.single(by_line(lines, values, argument))

    rows = lines.of_row
    own = np.ones(len(rows)) if weights is None else _weights(column(weights, "weights"))[rows]
    if not own.any():
        raise ValueError("`weights` is 0 in every fitted row. Check it.")
    layers, names = np.zeros(len(rows), np.intp), [""]
    if strata is not None:
        layers, names = _labels(column(strata, "strata"), rows)
    within = np.arange(len(rows)) if psu is None else _labels(column(psu, "psu"), rows)[0]
    # Surveys often number the primary units anew in each stratum.
    pairs, units = np.unique(layers * len(rows) + within, return_inverse=True)
    if (is_lonely := np.bincount(pairs // len(rows)) < 2).any():
        if strata is None:
            raise ValueError("`psu` has only one value, which gives no variance. Leave it out.")
        raise ValueError(
            f"The strata {quoted(np.array(names)[is_lonely].tolist())} have only one primary unit "
            "each, which gives no variance. Pool each with a like stratum, by `strata.replace`, "
            "and keep their units' labels in `psu` distinct."
        )
    return Design(own / own.mean(), units, pairs // len(rows))


def _weights(column: Column) -> Array:
    values = as_numbers(column)
    column.refuse_gaps(np.isnan(values), "Give rows that are not to count a weight of 0.")
    column.refuse_negative(values, "Correct those weights, or give the rows a weight of 0.")
    return values


def _labels(column: Column, rows: Indices) -> tuple[Indices, list[str]]:
    places, labels = read_labels(column)
    column.refuse_gaps(np.isnan(places), "Fill them in, or fit the table without those rows.")
    codes, used = pd.factorize(places[rows].astype(int))
    return codes, [str(labels[place]) for place in used]
