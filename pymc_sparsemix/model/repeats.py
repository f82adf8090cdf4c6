"""Turn a table of patterns into repeated rows, and note what a trace needs to undo that."""

from dataclasses import replace
from typing import Any

import pymc as pm
from pytensor.graph.basic import Variable

from pymc_sparsemix.model.changes import pinned
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.model.layout import Layout
from pymc_sparsemix.model.mixing import Mixing
from pymc_sparsemix.table.coding import FEATURE
from pymc_sparsemix.table.coordinates import encode_index
from pymc_sparsemix.table.frames import Frame
from pymc_sparsemix.table.frequencies import read_frequencies, repeated
from pymc_sparsemix.table.reading import Reader


class Repeats:
    """The ``lines`` of a table, each of which occurred so many times."""

    def __init__(self, reader: Reader, lines: Frame, beside: dict[str, Frame]) -> None:
        self._lines, self._beside, self.indexed = lines, beside, lines.indexed
        self._frequencies = read_frequencies(reader, beside["frequencies"], lines)
        self._taken = repeated(self._frequencies)

    def repeat(self, frame: Frame) -> Frame:
        """Give an argument for the repeated rows."""
        return replace(
            frame, cells=frame.cells.take(self._taken).reset_index(drop=True), indexed=True
        )

    def describe(self, layout: Layout, mixing: Mixing) -> dict[str, Any]:
        """Say how the lines are labelled, and code those that never occurred like new rows."""
        about: dict[str, Any] = {"labels": encode_index(self._lines.cells.index)[1]}
        if (unseen := self._frequencies == 0).any() and (table := layout.table):
            reader, lines = Reader(as_is=True), self._lines  # They have no say in the fit.
            beside = {key: each.of(each.cells[unseen]) for key, each in self._beside.items()}
            with reader:
                cells = lines.of(lines.cells.loc[unseen, table.columns])
                about["unseen"] = reader.like(
                    cells, replace(table, scales=frozenset()), FEATURE
                ).values.tolist()
                if mixing.varies:
                    given = beside.get("covariates"), beside.get("groups")
                    units = mixing.coding.read(reader, *given, mixing.units)
                    about["unseen_units"] = [each.tolist() for each in units]
        return about

    def record(self, model: pm.Model, name: str, shift: Tensor) -> Tensor:
        """Put the frequencies in the trace, and return the rows' offset with them `pinned`."""
        model.add_coord(dim := f"{name}_line", encode_index(self._lines.cells.index)[0])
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
