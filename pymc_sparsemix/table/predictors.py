"""Read the covariates and groups on which the weights depend, for fitted units and for new ones."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
from numpy.typing import NDArray
from pandas.api.types import is_bool_dtype

from pymc_sparsemix.support.checks import quoted
from pymc_sparsemix.table.coding import COVARIATE
from pymc_sparsemix.table.faults import Column
from pymc_sparsemix.table.frames import Frame, as_frame
from pymc_sparsemix.table.levels import entries_of, means_missing, place_entries, read_labels
from pymc_sparsemix.table.reading import Reader
from pymc_sparsemix.table.screening import dependent_columns
from pymc_sparsemix.table.table import Table

Floats = NDArray[np.float64]

INTERCEPT = "intercept"
MOST_TERMS = 200
_FOR_GAPS = (
    "Drop those rows, as by `dropna`, or fill the gaps; for text, with a level of their own."
)


class Predictors(NamedTuple):
    """The covariates (N, c), with a category as its level's number, and each unit's group (N,).

    Groups that were not fitted are numbered on from the fitted ones.
    """

    covariates: Floats
    groups: NDArray[np.int64]

    def take(self, units: Any) -> "Predictors":
        """Keep these units."""
        return Predictors(self.covariates[units], self.groups[units])


@dataclass(frozen=True)
class Coding:
    """What the numbers in `Predictors` stand for. A trace records it."""

    names: list[str]  # of the covariates
    levels: dict[str, list[str]]  # of those that are categorical
    group_name: str | None
    group_labels: list[int | str]  # none, if there are no groups
    as_is: list[str] = field(default_factory=list)  # the covariates that are meant, and "groups"

    @property
    def terms(self) -> list[str]:
        """The covariates' names, with ``"name=level"`` for each level but a category's first."""
        return [term for term, _ in self._terms]

    @property
    def _terms(self) -> list[tuple[str, str]]:
        found = []
        for name in self.names:
            if name in self.levels:
                found += [(f"{name}={level}", name) for level in self.levels[name][1:]]
            else:
                found.append((name, name))
        return found

    def expand(self, covariates: Floats) -> Floats:
        """Give the `terms` (N, p), in the covariates' own units."""
        columns = [np.zeros((len(covariates), 0))]
        for name, values in zip(self.names, covariates.T[..., None], strict=True):
            is_category = name in self.levels
            columns.append(
                values == np.arange(1, len(self.levels[name])) if is_category else values
            )
        return np.hstack(columns)

    def standardisation(self, covariates: Floats) -> tuple[Floats, Floats]:
        """Give the centre (p,) and the matrix (p, p) that standardise the `terms`.

        A number gets a deviation of 1. The levels of a category, and the values of a number that
        takes two, are put at distance 2 from each other. So it does not matter which is the first,
        and a rare one does not get a wider prior than the others.
        """
        blocks = [np.zeros((0, 0))]
        for name, values in zip(self.names, covariates.T, strict=True):
            if name in self.levels:
                corners = np.sqrt(2) * scipy.linalg.helmert(len(self.levels[name])).T
                blocks.append(corners[1:] - corners[0])
            else:
                is_binary = np.isin(values, [values.min(), values.max()]).all()
                scale = np.ptp(values) / 2 if is_binary else values.std()
                blocks.append(np.full((1, 1), 1 / (scale or 1.0)))
        return self.expand(covariates).mean(axis=0), scipy.linalg.block_diag(*blocks)

    def refuse_uninformative(self, predictors: Predictors) -> None:
        """Refuse what tells nothing about the fitted units, and is most likely a mistake."""
        covariates, n = predictors.covariates, len(predictors.groups)
        if constant := [
            name for name, each in zip(self.names, covariates.T, strict=True) if not np.ptp(each)
        ]:
            raise ValueError(f"The covariate {quoted(constant)} is constant. Drop it.")
        terms = self.expand(covariates)
        if terms.shape[1] >= n:
            raise ValueError(
                f"The covariates have {terms.shape[1]} terms, and there are only {n} rows, so some "
                "follow from the others. Pass far fewer covariates than rows."
            )
        if (involved := dependent_columns(terms, np.arange(terms.shape[1]))).size:
            names = dict.fromkeys(self._terms[j][1] for j in involved)
            raise ValueError(
                f"The covariates {quoted(names)} are redundant: one follows from the others, as "
                "with a copy or a full set of dummies. Drop one of them."
            )
        subject = "`groups`" + (f" ({self.group_name!r})" if self.group_name else "")
        if len(self.group_labels) == 1:
            raise ValueError(f"{subject} is constant, so there is only one group. Leave it out.")
        if len(self.group_labels) == n:
            raise ValueError(
                f"{subject} is different in every row, like a row number. Pass labels that several "
                "rows share, such as their site, or leave it out."
            )

    def read(
        self, reader: Reader, covariates: Frame | None, groups: Frame | None, fitted: Predictors
    ) -> Predictors:
        """Code new units, whose columns are in the order of ``names``. What is left out is 0."""
        n = max(len(each.cells) for each in (covariates, groups) if each)
        values, numbers = np.zeros((n, len(self.names))), np.zeros(n, np.int64)
        if covariates:
            index, columns = pd.RangeIndex(len(fitted.covariates)), pd.Index(self.names)
            known = Table(fitted.covariates, index, columns, False, levels=self.levels)
            values = reader.like(covariates, known, COVARIATE, needs_levels=True).values
            _refuse_gaps(reader, covariates, values)
        if groups:
            with reader.noting():
                numbers = self._number_groups(reader.single(groups))
        return Predictors(values, numbers)

    def _number_groups(self, column: Column) -> NDArray[np.int64]:
        entries = entries_of(column)
        found = place_entries(column, entries, [*map(str, self.group_labels)])
        new: dict[str, int] = {}
        for at, name in enumerate(entries.names):
            if name and np.isnan(found[at]) and not means_missing(name):
                found[at] = new.setdefault(name, len(self.group_labels) + len(new))
        if self.group_name in new:
            raise column.fault(
                f"names the column {self.group_name!r}, which the rows lack. Add it, or pass the "
                "groups' labels."
            )
        numbers = entries.spread(found)
        column.refuse_gaps(np.isnan(numbers), _FOR_GAPS)
        return numbers.astype(np.int64)

    def recode(self, units: Any, source: "Coding", fitted: Predictors) -> Predictors:
        """Code units that another coding has read."""
        has_groups = bool(self.group_labels)
        if set(source.names) != set(self.names) or bool(source.group_labels) != has_groups:
            raise ValueError(
                f"The model must have the covariates that were sampled ({quoted(self.names)}), and "
                f"{'also' if has_groups else 'no'} `groups`. Declare it like the first."
            )
        cells = pd.DataFrame(units.covariates, columns=source.names)
        for name, levels in source.levels.items():
            cells[name] = np.array(levels)[cells[name].astype(int)]
        labels = np.array(source.group_labels, object)
        covariates = as_frame(cells[self.names], "covariates") if self.names else None
        groups = as_frame(labels[units.groups], "groups") if has_groups else None
        with Reader(source.as_is) as reader:
            return self.read(reader, covariates, groups, fitted)


def _refuse_gaps(reader: Reader, covariates: Frame, values: Floats) -> None:
    faulted = {name for fault in reader.faults for name in fault.names}
    for column, cells in zip(reader.columns(covariates), values.T, strict=True):
        with reader.noting():
            column.refuse_gaps(np.isnan(cells) & (column.name not in faulted), _FOR_GAPS)


def read_predictors(
    reader: Reader, covariates: Frame | None, groups: Frame | None
) -> tuple[Coding, Predictors]:
    """Read those of the fitted units."""
    n = max(len(each.cells) for each in (covariates, groups) if each)
    values, numbers = np.zeros((n, 0)), np.zeros(n, np.int64)
    names: list[str] = []
    meant: list[str] = []
    levels: dict[str, list[str]] = {}
    group_name, labels = None, list[int | str]()
    if covariates:
        kinds = {
            name: "continuous" for name, cells in covariates.cells.items() if is_bool_dtype(cells)
        }
        table = reader.table(covariates, kinds, COVARIATE)
        _refuse_gaps(reader, covariates, values := table.values)
        names = [f"x{name}" if covariates.is_nameless else str(name) for name in table.columns]
        levels = {names[j]: table.levels[table.columns[j]] for j in table.places_of("categorical")}
        meant = [
            name
            for name, each in zip(names, reader.columns(covariates), strict=True)
            if each.is_meant
        ]
    if groups:
        with reader.noting():
            codes, labels = read_labels(column := reader.single(groups))
            column.refuse_gaps(np.isnan(codes), _FOR_GAPS)
            numbers = codes.astype(np.int64)
            group_name = None if groups.is_nameless else str(column.name)
            meant += ["groups"] * column.is_meant
            if any(isinstance(label, float) for label in labels):
                labels = [*map(str, labels)]
    coding = Coding(names, levels, group_name, labels, meant)
    if len({INTERCEPT, *coding.terms}) <= len(coding.terms):
        raise ValueError(
            f"The covariates' terms {quoted(coding.terms)} must differ from each other and from "
            f"{INTERCEPT!r}, which is always there. Rename or drop a column."
        )
    if len(coding.terms) > MOST_TERMS:
        raise ValueError(
            f"The covariates have {len(coding.terms)} terms, and the limit is {MOST_TERMS}. Pass "
            "fewer, and a category with many levels as `groups`."
        )
    return coding, Predictors(values, numbers)
