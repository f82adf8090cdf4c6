"""Name the levels of a categorical column, and number its cells by them."""

import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types as dtypes

from pymc_sparsemix.support.checks import quoted, warn
from pymc_sparsemix.support.limits import MOST_LEVELS

_FOR_MISSING = re.compile(
    r"[-–—_.?*/]+|[(<\[#]?(n[./]?a\.?|nan|nat|null|missing|nodata)[)>\]]?|#(value!|div/0!|ref!)"
)
_NINES = re.compile(r"-?99+")
_EXACT_IN_FLOATS = 2**53  # Whole numbers beyond this lose their last digits.


def level_name(value: Any) -> str:
    """Name a level, so that 1 and 1.0 are the same, and a long code keeps all its digits."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return str(value)
    is_whole = isinstance(value, numbers.Integral) or float(value).is_integer()
    return str(int(value)) if is_whole else f"{float(value):.15g}"  # type: ignore[call-overload]


def _value_of(name: str) -> str:
    """Give what a level may turn into in a file or by a change of type: 1 for "01" or True."""
    for number_type in (int, float):
        try:
            return level_name(number_type({"True": "1", "False": "0"}.get(name, name)))
        except ValueError:
            pass
    return name


def distinct_names(column: pd.Series) -> tuple[NDArray[np.intp], list[str]]:
    """Give each cell the number of its value, and name the values."""
    codes, distinct = pd.factorize(column)
    return codes, [level_name(value) for value in distinct]


def folded(name: str) -> str:
    """Reduce a level to what a reader would notice: no case, spaces or invisible characters."""
    letters = unicodedata.normalize("NFKC", name).casefold()
    return "".join(c for c in letters if not c.isspace() and unicodedata.category(c) != "Cf")


def means_missing(name: str) -> bool:
    """Tell whether a level looks like a mark for a gap, such as "n/a" or "--"."""
    return bool(_FOR_MISSING.fullmatch(folded(name)))


def levels_of(column: pd.Series, subject: str) -> list[str]:
    """List the levels that occur: in the order of a category type, or else sorted."""
    seen = {name for name in distinct_names(column)[1] if name.strip()}
    if len(seen) > MOST_LEVELS:
        raise ValueError(
            f"{subject} has {len(seen)} categories, and the limit is {MOST_LEVELS}. Drop it, or "
            "pool the rare ones."
        )
    if dtypes.is_float_dtype(column.dtype) and (column.abs() > _EXACT_IN_FLOATS).any():
        warn(
            f"{subject} holds codes too long for floating point, so distinct ones may have become "
            "equal. Read it as text, as by `dtype=str` of `pandas.read_csv`."
        )
    ordered = isinstance(column.dtype, pd.CategoricalDtype) or dtypes.is_numeric_dtype(column.dtype)
    names = distinct_names(column.drop_duplicates().sort_values())[1] if ordered else sorted(seen)
    levels = [name for name in dict.fromkeys(names) if name in seen]
    warn_of_odd_levels(levels, column, subject)
    return levels


def warn_of_odd_levels(levels: list[str], column: pd.Series, subject: str) -> None:
    """Name the levels that look like other spellings of one, or like marks for a gap."""
    _warn_of_spellings(levels, column, subject)
    _warn_of_marks(levels, subject)


def _warn_of_spellings(levels: list[str], column: pd.Series, subject: str) -> None:
    if len({*map(folded, levels)}) == len(levels):
        return
    counts = Counter(map(level_name, column.dropna()))
    commonest: dict[str, str] = {}
    for level in sorted(levels, key=lambda level: -counts[level]):
        commonest.setdefault(folded(level), level)
    changes = {level: usual for level in levels if (usual := commonest[folded(level)]) != level}
    alike = [level for level in levels if level in changes or level in changes.values()]
    warn(  # The escapes show what the eye cannot tell apart.
        f"{subject} has the categories {quoted(alike)}, which differ only in case, spaces or "
        f"Unicode form. If they mean the same, unify them with `.replace({changes!a})`."
    )


def _warn_of_marks(levels: list[str], subject: str) -> None:
    marks = [level for level in levels if means_missing(level) or not folded(level)]
    if not _has_numbers(level for level in levels if not _NINES.fullmatch(level)):
        marks += filter(_NINES.fullmatch, levels)
    if marks:
        warn(
            f"{subject} has {quoted(marks)} as a category. If that means missing, replace it with "
            "NaN, as by `na_values=` of `pandas.read_csv`."
        )


def _has_numbers(levels: Iterable[str]) -> bool:
    return any(character.isdigit() for level in levels for character in level)


def find_levels(names: list[str], levels: list[str]) -> list[float]:
    """Give each name its level's number, or NaN."""
    places = {name: place for place, name in enumerate(levels)}
    by_value = {_value_of(name): place for name, place in places.items()}
    return [float(places.get(name, by_value.get(_value_of(name), np.nan))) for name in names]


def level_numbers(column: pd.Series, levels: list[str], subject: str) -> NDArray[np.float64]:
    """Give each cell its level's number. Blank and unknown ones are gaps."""
    codes, names = distinct_names(column)
    found = find_levels(names, levels)
    pairs = zip(names, found, strict=True)
    if unknown := [name for name, place in pairs if name.strip() and np.isnan(place)]:
        warn(
            f"{subject} has {quoted(unknown)}, which the fitted rows did not. Such cells count as "
            f"gaps. The known categories are {quoted(levels)}."
        )
    return np.array([*found, np.nan])[codes]
