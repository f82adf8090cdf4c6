"""A column on its way in, and the one error that lists all that is wrong with a call's columns.

A *doubt* is a fault that the user can overrule with ``as_is``. Remedies are Python for pandas.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pymc_sparsemix.support.checks import quoted

_MOST_EXPLAINED = 30


class Fault(ValueError):
    """What is wrong with the columns of these ``names``, and its remedy."""

    def __init__(self, message: str, names: Iterable[Any], is_doubt: bool) -> None:
        super().__init__(message)
        self.names = pd.Index(list(names), dtype=object, tupleize_cols=False).tolist()
        self.is_doubt = is_doubt


@dataclass(frozen=True)
class Column:
    """Its ``cells``, and how messages speak of it."""

    cells: pd.Series
    name: Any  # for `as_is`
    subject: str  # in a sentence
    table: str  # in a remedy: the argument that holds it
    code: str  # in a remedy: the column itself
    is_meant: bool

    def fault(self, finding: str) -> Fault:
        """Describe what no reading can use."""
        return Fault(f"{self.subject} {finding}", [self.name], is_doubt=False)

    def doubt(self, finding: str) -> None:
        """Stop at what may well be a mistake, unless the user says that it is meant."""
        if not self.is_meant:
            raise Fault(f"{self.subject} {finding}", [self.name], is_doubt=True)

    def replacing(self, changes: Mapping[Any, Any]) -> str:
        """Write a remedy, in which None is a gap. Escapes show what the eye cannot tell apart."""
        pairs = (
            f"{old!a}: {'np.nan' if new is None else ascii(new)}" for old, new in changes.items()
        )
        return f"`{self.code} = {self.code}.replace({{{', '.join(pairs)}}})`"

    @property
    def dropping(self) -> str:
        """The remedy that leaves it out."""
        if self.code == self.table:
            return "leave it out"
        return f"`{self.table} = {self.table}.drop(columns=[{self.name!r}])`"

    def refuse_gaps(self, gaps: Any, remedy: str) -> None:
        """Name the first rows in which a value is missing."""
        if gaps.any():
            rows = quoted(self.cells.index[gaps], 3)
            raise self.fault(
                f"is missing in {gaps.sum()} of {len(gaps)} rows, such as {rows}. {remedy}"
            )

    def refuse_negative(self, values: Any, remedy: str) -> None:
        """Name the first rows in which a count or a weight is negative."""
        if (negative := values < 0).any():
            rows = quoted(self.cells.index[negative], 3)
            raise self.fault(f"is negative in the rows {rows}. {remedy}")


def error_of(faults: list[Fault]) -> ValueError:
    """Put the faults into one message."""
    lines = [str(fault) for fault in faults[:_MOST_EXPLAINED]]
    if rest := [name for fault in faults[_MOST_EXPLAINED:] for name in fault.names]:
        lines.append(f"The columns {quoted(rest, len(rest))} have faults too.")
    if len(lines) > 1:
        lines = ["Several columns cannot be taken as they are.", *(f"- {line}" for line in lines)]
    doubted = list(dict.fromkeys(name for each in faults if each.is_doubt for name in each.names))
    if doubted:
        lines.append(f"If the values are meant as they are, pass `as_is={doubted!r}`.")
    return ValueError("\n".join(lines))
