"""Read the covariates and groups on which the weights depend, for fitted units and for new ones."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
from numpy.typing import NDArray
from pandas.api import types as dtypes

from pymc_sparsemix.support.checks import quoted, warn
from pymc_sparsemix.table.coding import warn_of_missing_codes
from pymc_sparsemix.table.companions import refuse_gaps, single_column
from pymc_sparsemix.table.kinds import holds_categories
from pymc_sparsemix.table.levels import (
    distinct_names,
    find_levels,
    level_name,
    levels_of,
    warn_of_odd_levels,
)
from pymc_sparsemix.table.reading import Table, as_numbers
from pymc_sparsemix.table.screening import dependent_columns, is_row_number
from pymc_sparsemix.table.text import refuse_false_categories

Floats = NDArray[np.float64]

INTERCEPT = "intercept"
MOST_TERMS = 200
_FOR_CATEGORIES = 'If it does hold a few categories, convert it with `.astype("category")`.'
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

    def read(self, covariates: pd.DataFrame | None, groups: pd.DataFrame | None) -> Predictors:
        """Code units, whose columns are in the order of ``names``. What is left out is 0."""
        n = max(len(each) for each in (covariates, groups) if each is not None)
        values, numbers = np.zeros((n, len(self.names))), np.zeros(n, np.int64)
        for j, name in enumerate(self.names if covariates is not None else ()):
            values[:, j] = self._read_covariate(covariates.iloc[:, j], name)  # type: ignore[union-attr]
        if groups is not None:
            codes, names = _group_names(groups)
            found = np.array(find_levels(names, list(map(str, self.group_labels))))
            is_new = np.isnan(found)
            found[is_new] = len(self.group_labels) + np.arange(is_new.sum())
            numbers = found.astype(np.int64)[codes]
        return Predictors(values, numbers)

    def _read_covariate(self, column: pd.Series, name: str) -> Floats:
        subject = f"The covariate {name!r}"
        if name in self.levels:
            codes, names = distinct_names(column)
            found = find_levels(names, self.levels[name])
            pairs = zip(names, found, strict=True)
            if unseen := [level for level, place in pairs if level.strip() and np.isnan(place)]:
                raise ValueError(
                    f"{subject} has {quoted(unseen)}, which the fitted rows did not. Recode it as "
                    f"one of {quoted(self.levels[name])}, or drop those rows."
                )
            values = np.array([*found, np.nan])[codes]
        else:
            values = as_numbers(column, subject)
        refuse_gaps(np.isnan(values), column.index, subject, _FOR_GAPS)
        return values

    def recode(self, predictors: Any, source: "Coding") -> Predictors:
        """Code units that another coding has read."""
        if set(source.names) != set(self.names) or bool(source.group_labels) != bool(
            self.group_labels
        ):
            raise ValueError(
                f"The model must have the covariates that were sampled ({quoted(self.names)}), and "
                f"{'also' if self.group_labels else 'no'} `groups`. Declare it like the first."
            )
        frame = pd.DataFrame(predictors.covariates, columns=source.names)
        for name, levels in source.levels.items():
            frame[name] = np.array(levels)[frame[name].astype(int)]
        labels = np.array(source.group_labels, object)
        groups = pd.DataFrame(labels[predictors.groups]) if source.group_labels else None
        return self.read(frame[self.names], groups)


def _group_names(groups: pd.DataFrame) -> tuple[NDArray[np.intp], list[str]]:
    column, subject = single_column(groups, "groups")
    codes, names = distinct_names(column)
    is_blank = np.array([not name.strip() for name in names] + [True])
    refuse_gaps(is_blank[codes], column.index, subject, _FOR_GAPS)
    return codes, names


def find_coding(covariates: pd.DataFrame | None, groups: pd.DataFrame | None) -> Coding:
    """Find the kinds and levels of the fitted units' covariates, and list their groups."""
    names, levels = [], {}
    for name, column in () if covariates is None else covariates.items():
        names.append(str(name))
        subject = f"The covariate {str(name)!r}"
        if holds_categories(column) and not dtypes.is_bool_dtype(column.dtype):
            if not isinstance(column.dtype, pd.CategoricalDtype):
                refuse_false_categories(column, subject, _FOR_CATEGORIES)
            levels[str(name)] = levels_of(column, subject)
        else:
            _warn_of_odd_numbers(column, subject)
    coding = Coding(names, levels, *((None, []) if groups is None else _list_groups(groups)))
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
    return coding


def _warn_of_odd_numbers(column: pd.Series, subject: str) -> None:
    values = as_numbers(column, subject)
    warn_of_missing_codes(Table(values[:, None], column.index, pd.Index([column.name]), True))
    if is_row_number(values):
        warn(f"{subject} looks like a row number. Drop it unless it is a measurement.")


def _list_groups(groups: pd.DataFrame) -> tuple[str | None, list[int | str]]:
    column, subject = single_column(groups, "groups")
    _group_names(groups)
    distinct = column.drop_duplicates()
    is_ordered = dtypes.is_numeric_dtype(column.dtype) or column.dtype == "category"
    names = [*map(level_name, distinct.sort_values() if is_ordered else distinct)]
    names = list(dict.fromkeys(names if is_ordered else sorted(names)))
    warn_of_odd_levels(names, column, subject)
    are_numbers = dtypes.infer_dtype(distinct.tolist()) in ("integer", "floating")
    are_whole = are_numbers and all(each % 1 == 0 for each in distinct)
    name = str(column.name)
    return None if name == "x0" else name, [int(each) if are_whole else each for each in names]


def warn_of_features_among(coding: Coding, predictors: Predictors, features: Table) -> None:
    """Name the covariates that are features too, and so would predict themselves."""
    columns = dict(zip(map(str, features.columns), features.values.T, strict=True))
    pairs = zip(coding.names, predictors.covariates.T, strict=True)
    twice = [name for name, values in pairs if np.array_equal(values, columns.get(name, []))]
    twice += [coding.group_name] if coding.group_name in columns else []
    if twice:
        warn(
            f"The column {quoted(twice)} is both a feature and a predictor of the clusters, so it "
            "counts twice. Drop it from the data, or pass its name in place of its values."
        )
