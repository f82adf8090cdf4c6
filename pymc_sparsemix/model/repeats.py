"""Turn a table of patterns into repeated rows, and note what a trace needs to undo that."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_sparsemix.model.changes import pinned
from pymc_sparsemix.model.family import Tensor
from pymc_sparsemix.model.layout import Layout
from pymc_sparsemix.model.mixing import Mixing
from pymc_sparsemix.support.checks import warn
from pymc_sparsemix.table.alignment import encode_labels
from pymc_sparsemix.table.companions import aligned
from pymc_sparsemix.table.coordinates import encode_index
from pymc_sparsemix.table.frequencies import read_frequencies, repeated
from pymc_sparsemix.table.kinds import read_new_rows
from pymc_sparsemix.table.reading import checked_frame, is_indexed


class Repeats:
    """The *lines* of a table, each of which occurred so many times.

    Attributes
    ----------
    rows, labels, covariates, groups
        The arguments of `sparse_mixture` for the repeated rows.
    """

    def __init__(
        self, observed: Any, frequencies: Any, labels: Any, covariates: Any, groups: Any
    ) -> None:
        self._lines = lines = checked_frame(observed, "observed")
        self.indexed = indexed = is_indexed(observed)
        index = lines.index
        given = aligned(frequencies, "frequencies", index, indexed)
        self._frequencies = read_frequencies(given, lines.shape[1])
        if (name := given.columns[0]) in lines and lines[name].equals(given[name]):
            warn(
                f"The column {str(name)!r} is both a feature and the `frequencies`. Drop it from "
                "the data, or pass its name in place of its values."
            )
        self._predictors = [
            None if values is None else aligned(values, argument, index, indexed)
            for argument, values in (("covariates", covariates), ("groups", groups))
        ]
        taken = repeated(self._frequencies)
        self.rows = lines.take(taken).reset_index(drop=True)
        self.covariates, self.groups = (
            None if each is None else each.take(taken).reset_index(drop=True)
            for each in self._predictors
        )
        known, classes = encode_labels(labels, index, indexed)
        self.labels = np.array([*classes, None], object)[known[taken]] if classes else None

    def describe(self, layout: Layout, mixing: Mixing) -> dict[str, Any]:
        """Say how the lines are labelled, and code those that never occurred like new rows."""
        about: dict[str, Any] = {"labels": encode_index(self._lines.index)[1]}
        if (unseen := self._frequencies == 0).any() and (table := layout.table):
            kinds = [table.kinds.get(name, "continuous") for name in table.columns]
            levels = {j: table.levels[c] for j, c in enumerate(table.columns) if c in table.levels}
            frame: pd.DataFrame = self._lines.loc[unseen, table.columns]
            about["unseen"] = read_new_rows(frame, kinds, levels, True).values.tolist()
            if mixing.varies:
                units = (None if each is None else each[unseen] for each in self._predictors)
                about["unseen_units"] = [each.tolist() for each in mixing.coding.read(*units)]
        return about

    def record(self, model: pm.Model, name: str, shift: Tensor) -> Tensor:
        """Put the frequencies in the trace, and return the rows' offset with them `pinned`."""
        model.add_coord(dim := f"{name}_line", encode_index(self._lines.index)[0])
        return pinned(shift, f"{name}_frequencies", self._frequencies, dim)


def refuse_what_cannot_repeat(observed: Any, offset: Any, dims: Any) -> None:
    """Refuse the arguments that count on the rows as they were given."""
    names_rows = dims is not None and (isinstance(dims, str) or dims[0] is not None)
    if observed is None or isinstance(observed, Variable) or offset is not None or names_rows:
        raise ValueError(
            "`frequencies` needs the rows as a plain table, without an `offset` or a dimension of "
            "their own. Repeat the rows yourself, with all that belongs to them, as by "
            "`frame.loc[frame.index.repeat(counts)].reset_index(drop=True)`."
        )


def warn_of_value_counts(observed: Any) -> None:
    """Notice what `DataFrame.value_counts` returns, whose only column is no feature."""
    if isinstance(observed, pd.Series) and observed.name == "count" and observed.index.nlevels > 1:
        warn(
            "The data look like the result of `value_counts`, so only the counts are clustered. "
            'To cluster the patterns, pass `counts.reset_index()` with `frequencies="count"`.'
        )
