"""Name the levels of a categorical column, classes or groups, and number the cells by them."""

import numbers
import re
import unicodedata
from collections import Counter
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_sparsemix.table.coding import missing_codes
from pymc_sparsemix.table.faults import Column

_FOR_MISSING = re.compile(
    r"[-–—_.?*/]+|#(value!|div/0!|ref!)"
    r"|[(<\[#]?(n[./]?a\.?|nan|nat|null|missing|unknown|nodata|notavailable)[)>\]]?"
)
_NINES = re.compile(r"-?99+")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.ASCII)
_EXACT_IN_FLOATS = 2**53  # Whole numbers beyond this lose their last digits.


def level_name(value: Any) -> str:
    """Name a level, so that 1 and 1.0 are the same, and so is text that looks the same."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        visible = re.sub("[\0\u00ad\u200b\u200e\u200f\u2060\ufeff]", "", str(value))
        return " ".join(unicodedata.normalize("NFC", visible).split())
    is_whole = isinstance(value, numbers.Integral) or float(value).is_integer()
    return str(int(value)) if is_whole else f"{float(value):.15g}"  # type: ignore[call-overload]


def _plain(name: str) -> str:
    """Undo ligatures, wide letters and the like."""
    return unicodedata.normalize("NFKC", name)


def _folded(name: str) -> str:
    """Drop case, spaces and a full stop after a word."""
    return re.sub(r" |(?<=[^\W\d])[.,;]$", "", _plain(name).casefold())


def means_missing(name: str) -> bool:
    """Tell whether a level looks like a mark for a gap, such as "n/a" or "--"."""
    return bool(_FOR_MISSING.fullmatch(_folded(name)))


def number_in(name: str) -> Decimal | None:
    """Give the number that a level spells, if any."""
    return Decimal(name) if _NUMBER.fullmatch(name) else None


class Entries(NamedTuple):
    """The distinct entries of a column. A blank one is a gap."""

    codes: NDArray[np.intp]  # of the cells, with -1 for NaN
    values: list[Any]
    names: list[str]
    counts: NDArray[np.intp]

    def spread(self, found: list[float]) -> NDArray[np.float64]:
        """Give each cell what was found for its entry."""
        return np.array([*found, np.nan])[self.codes]


def entries_of(column: Column) -> Entries:
    """List them in the order of a category type, or else as they come."""
    codes, distinct = pd.factorize(column.cells, sort=column.cells.dtype == "category")
    values = [each.item() if isinstance(each, np.generic) else each for each in distinct.tolist()]
    return Entries(codes, values, [*map(level_name, values)], np.bincount(codes[codes >= 0]))


def find_levels(column: Column, entries: Entries) -> list[str]:
    """List the levels: in the order of a category type, or else numbers by size, and then text."""
    if any(isinstance(value, float) and abs(value) > _EXACT_IN_FLOATS for value in entries.values):
        column.doubt(
            "holds codes too long for floating point, so distinct ones may have become equal. "
            "Read it as text, as by `dtype=str` of `pandas.read_csv`."
        )
    _doubt_entries(column, entries)
    forms: dict[str, str] = {}
    for name in filter(None, entries.names):
        forms[_plain(name)] = name if name == _plain(name) else forms.get(_plain(name), name)
    if column.cells.dtype == "category":
        return list(forms.values())
    return sorted(forms.values(), key=lambda name: (number_in(name) is None, number_in(name), name))


def _doubt_entries(column: Column, entries: Entries) -> None:
    counts: Counter[str] = Counter()
    for name, count in zip(entries.names, entries.counts.tolist(), strict=True):
        counts[_plain(name)] += count
    del counts[""]
    marks = _marks_among(counts)
    usual = {_folded(name): name for name, _ in reversed(counts.most_common())}
    spelling = dict(zip(map(_plain, entries.names), entries.values, strict=True))
    gaps: dict[Any, None] = {}
    twins: dict[Any, Any] = {}
    for value, name in zip(entries.values, map(_plain, entries.names), strict=True):
        if name in marks:
            gaps[value] = None
        elif name and usual[_folded(name)] != name:
            twins[value] = spelling[usual[_folded(name)]]
    findings = [f"{value!r}, which may mark a gap" for value in gaps]
    findings += [
        f"{value!r} beside {other!r}, which may be the same" for value, other in twins.items()
    ]
    if findings:
        column.doubt(f"has {', and '.join(findings[:3])}. If so: {column.replacing(gaps | twins)}")


def _marks_among(counts: Counter[str]) -> set[str]:
    """Find the levels that look like gaps. A minus beside a plus is the result of a test."""
    marks = {name for name in counts if means_missing(name)} - ({"-"} if "+" in counts else set())
    sizes = {name: float(size) for name in counts if (size := number_in(name)) is not None}
    if all(map(_NINES.fullmatch, sizes)):
        return marks | sizes.keys()
    order = sorted(sizes, key=sizes.__getitem__)
    codes = missing_codes(*(np.array([each[name] for name in order]) for each in (sizes, counts)))
    return marks | {name for name in sizes if sizes[name] in codes}


def place_entries(column: Column, entries: Entries, levels: list[str]) -> list[float]:
    """Give each entry the number of its level, or NaN.

    A file may have turned a level into a number or back, as "01" into 1. So a number matches the
    only level of its size, and so does text that is a whole number.
    """
    places = {_plain(name): place for place, name in enumerate(levels)}
    found = [float(places.get(_plain(name), np.nan)) for name in entries.names]
    if not (
        others := [at for at, name in enumerate(entries.names) if name and np.isnan(found[at])]
    ):
        return found
    sizes, alike = [*map(_size, levels)], {_folded(name): name for name in levels}
    n_of_size, twins = Counter(sizes), {}
    for at in others:
        value, name = entries.values[at], entries.names[at]
        size = _size(name)
        if size is not None and n_of_size[size] == 1:
            if size == size.to_integral() or not isinstance(value, str):
                found[at] = sizes.index(size)
        elif _folded(name) in alike:
            twins[value] = alike[_folded(name)]
    if twins:
        new, old = next(iter(twins.items()))
        column.doubt(
            f"has {new!r}, which may be the fitted {old!r}. If so: {column.replacing(twins)}"
        )
    return found


def _size(name: str) -> Decimal | None:
    return number_in({"True": "1", "False": "0"}.get(name, name))


def read_labels(column: Column) -> tuple[NDArray[np.float64], list[Any]]:
    """Give each cell its label's place, and list the labels: as numbers if all are."""
    entries = entries_of(column)
    levels = find_levels(column, entries)
    seen = {name: value for name, value in zip(entries.names, entries.values, strict=True) if name}
    codes = entries.spread(place_entries(column, entries, levels))
    if all(isinstance(each, numbers.Real) and not isinstance(each, bool) for each in seen.values()):
        # Whole numbers turn into floats when NaN stands beside them.
        return codes, [int(seen[name]) if seen[name] % 1 == 0 else seen[name] for name in levels]
    return codes, levels


def read_classes(column: Column) -> tuple[NDArray[np.int16], list[Any]]:
    """Count the known classes from 0 as they come, with -1 for unknown rows, and list them."""
    codes, labels = read_labels(column)
    signed = [each for each in labels if (number_in(str(each)) or 0) < 0 or str(each) == "999"]
    if len(signed) == 1:  # as in scikit-learn, however near the other classes are
        column.doubt(
            f"has {signed[0]!r} as a class, which may mean unknown. If so: "
            f"{column.replacing({signed[0]: None})}"
        )
    known, order = pd.factorize(codes)
    return known.astype(np.int16), [labels[int(place)] for place in order]
