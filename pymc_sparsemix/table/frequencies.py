"""A table of patterns: each line stands for so many identical rows."""

import numpy as np
from numpy.typing import NDArray

from pymc_sparsemix.support.limits import MOST_CELLS, require_memory
from pymc_sparsemix.table.arrangement import about_totals, line_of_totals
from pymc_sparsemix.table.frames import Frame
from pymc_sparsemix.table.reading import Reader
from pymc_sparsemix.table.text import as_numbers

FOR_SURVEY_WEIGHTS = (
    "For survey weights `w`, fit the rows as they are, and call `clusters.shares(weights=w)` and "
    "`clusters.outcomes(values, weights=w)`."
)
_BYTES_PER_CELL = 100  # in all the copies that a fit makes


def read_frequencies(reader: Reader, frame: Frame, lines: Frame) -> NDArray[np.int64]:
    """Check how often each of the ``lines`` occurred."""
    values = as_numbers(column := reader.single(frame))
    column.refuse_gaps(np.isnan(values), "Write 0 for a pattern that never occurred.")
    column.refuse_negative(values, "Correct those counts, or drop the rows.")
    whole = values.round()
    if (fractional := ~np.isclose(values, whole, rtol=1e-12, atol=1e-9)).any():
        raise column.fault(
            f"must count rows, but has {values[fractional][0]:g}. Turn proportions back "
            f"into counts. {FOR_SURVEY_WEIGHTS}"
        )
    if not whole.any():
        raise column.fault("is 0 in every row, so there is nothing to fit. Check it.")
    with reader.noting():
        if (line := line_of_totals(whole)) >= 0 and 2 * whole[line] == whole.sum():
            column.doubt(f"would count everyone twice. {about_totals(lines, line)}")
    cells = whole.sum() * lines.cells.shape[1]
    remedy = f"Pass the counts of a random sample. {FOR_SURVEY_WEIGHTS}"
    table = f"A table of {whole.sum():,.0f} rows, which is what the frequencies add up to,"
    if cells > MOST_CELLS:
        raise ValueError(
            f"{table} has {cells:,.0f} cells, and the limit is {MOST_CELLS:,}. {remedy}"
        )
    require_memory(_BYTES_PER_CELL * cells, table, remedy)
    return whole.astype(np.int64)


def repeated(frequencies: NDArray[np.int64]) -> NDArray[np.intp]:
    """Give each row the line that it comes from."""
    return np.repeat(np.arange(len(frequencies)), frequencies)
