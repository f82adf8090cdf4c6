"""The hyperparameters of a sparse mixture."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_sparsemix.support.checks import no_tensor, positive_number
from pymc_sparsemix.table.coding import FEATURE
from pymc_sparsemix.table.frames import as_frame
from pymc_sparsemix.table.kinds import with_two_values
from pymc_sparsemix.table.reading import Reader
from pymc_sparsemix.table.rounding import find_resolution
from pymc_sparsemix.table.screening import screen
from pymc_sparsemix.table.table import Table

# Covariances count as equal once c0 is several times a cluster's rows. For 5,000 rows that lies
# under three deviations above this mean, and unlike covariances about one below it.
_POOLING_OF_OBSERVED = 3.0, 2.5


@dataclass(frozen=True, eq=False)
class MixturePrior:
    """Hyperparameters in the paper's notation and the data's units.

    What is left out can be read from the instance afterwards. It takes the paper's value, but for
    ``nu2`` and ``M0``, under which the rows would spread far beyond the ``span``.
    A matrix may be given as a number or as its diagonal.

    Parameters
    ----------
    center : (r,) array_like
        Prior location of the means: the medians of the data.
    span : (r,) array_like
        How far the rows spread: the ranges R of the data.
    c0 : float, default 2.5 + (r - 1) / 2
        Shape of the precisions' Wishart prior. With ``covariance="adaptive"`` the shape is
        random, and this is the value at which ``G0`` applies.
    g0 : float, default 0.5 + (r - 1) / 2
        Shape of the Wishart prior of C0.
    G0 : (r, r) array_like, default 100 g0 / c0 diag(1 / span²)
        Rate of the Wishart prior of C0. Unless ``covariance="full"``, the model takes the default
        from ``deviation`` instead, if that is given.
    nu1, nu2 : float, default 0.5 and 8
        Shape and rate of the gamma prior of the shrinkage λ, for the means' variance λ span². Where
        ``deviation`` applies, they describe that variance in units of deviation² instead.
        With a ``deviation``, and in `from_data`, ``nu2`` is the paper's 0.5.
    M0 : (r, r) array_like, default diag((span / 4)²)
        Covariance of b0 about ``center``. ``numpy.inf`` gives the paper's flat prior, which has
        no prior predictive draws. `from_data` comes near that with diag((10 span)²), for
        ``covariance="full"``; where ``deviation`` applies, the model takes the default instead.
    a : float, default 10
        With ``e0="gamma"``, e0 has the prior Gamma(a, a K).
    pooling : (float, float), default (1.5, 1.5)
        With ``covariance="adaptive"``, the mean and standard deviation of the normal prior of
        log(c0 - (r + 1) / 2). `from_data` takes (3, 2.5), which reaches equal covariances at little
        cost; latent rows mix faster under the narrower one.
    resolution : (r,) array_like, default 0
        The step to which each feature was rounded. A cell then counts as the interval of that
        width around it. 0 means exact values.
    degrees : (float, float), default (2, 0.1)
        With ``family="student-t"``, the shape and rate of the gamma prior of the degrees of
        freedom (Juárez and Steel 2010).
    deviation : (r,) array_like, optional
        The standard deviations of the data. Unless ``covariance="full"``, they scale the prior of
        λ, and a cluster is expected to have 0.4 of their variances, or r² / 10N of them up to 0.6.
    """

    center: Any
    span: Any
    c0: Any = None
    g0: Any = None
    G0: Any = None
    nu1: float = 0.5
    nu2: Any = None
    M0: Any = None
    a: float = 10.0
    pooling: tuple[float, float] = (1.5, 1.5)
    resolution: Any = 0.0
    degrees: tuple[float, float] = (2.0, 0.1)
    deviation: Any = None

    def __post_init__(self) -> None:
        for field in fields(self):
            no_tensor(field.name, getattr(self, field.name))
        r = max(np.size(self.center), np.size(self.span))
        center, span = _vector("center", self.center, r), _vector("span", self.span, r)
        resolution = _vector("resolution", self.resolution, r)
        if (span <= 0).any():
            raise ValueError(f"`span` must be positive for every feature, not {span}.")
        deviation = None if self.deviation is None else _vector("deviation", self.deviation, r)
        if deviation is not None and (deviation <= 0).any():
            raise ValueError(f"`deviation` must be positive for every feature, not {deviation}.")
        if (resolution < 0).any():
            raise ValueError(f"`resolution` cannot be negative, but it is {resolution}.")
        if np.shape(self.pooling) != (2,) or not np.isfinite(self.pooling[0]):
            raise ValueError(f"`pooling` must be a mean and a deviation, not {self.pooling!r}.")
        if np.shape(self.degrees) != (2,):
            raise ValueError(f"`degrees` must be a shape and a rate, not {self.degrees!r}.")
        c0, g0 = _shape("c0", self.c0, 2.5, r), _shape("g0", self.g0, 0.5, r)
        nu2 = 8.0 if deviation is None else 0.5
        M0 = (span / 4) ** 2 if self.M0 is None else self.M0
        flat = np.isposinf(np.diagonal(M0) if np.ndim(M0) == 2 else M0).all()
        settled = {
            "center": center,
            "span": span,
            "c0": c0,
            "g0": g0,
            "G0": _matrix("G0", 100 * g0 / c0 / span**2 if self.G0 is None else self.G0, r),
            "M0": np.inf if flat else _matrix("M0", M0, r),
            "pooling": (float(self.pooling[0]), positive_number("pooling[1]", self.pooling[1])),
            "resolution": resolution,
            "deviation": deviation,
            "nu2": positive_number("nu2", nu2 if self.nu2 is None else self.nu2),
            "degrees": tuple(positive_number("degrees", value) for value in self.degrees),
        } | {name: positive_number(name, getattr(self, name)) for name in ("nu1", "a")}
        for name, value in settled.items():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            object.__setattr__(self, name, value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MixturePrior) and all(
            np.array_equal(getattr(self, field.name), getattr(other, field.name))
            for field in fields(self)
        )

    def __hash__(self) -> int:
        return hash((*self.center, *self.span))

    @classmethod
    def from_data(cls, y: Any, *, as_is: Any = (), **overrides: Any) -> "MixturePrior":
        """Check the data, and take their ``center``, ``span``, ``deviation`` and ``resolution``.

        Parameters
        ----------
        y : array_like or DataFrame
            Rows by features. Gaps and categorical columns are ignored.
        as_is : list of column names or True, optional
            As for `sparse_mixture`.
        **overrides
            Any field of `MixturePrior`.

        Raises
        ------
        ValueError
            If a column is in doubt, empty, constant or dependent on others, or if there are no more
            rows than columns.
        """
        table = y
        if not isinstance(table, Table):
            with Reader(as_is) as reader:
                table = with_two_values(reader.table(as_frame(y, "y"), {}, FEATURE), {})
        table = table.select(table.places_of("continuous")) if table.kinds else table
        if not len(table.columns):
            raise ValueError(
                "A `MixturePrior` describes continuous columns, and there are none. Leave it out."
            )
        screen(table)
        found: dict[str, Any] = {
            "center": np.nanmedian(table.values, axis=0),
            "span": np.nanmax(table.values, axis=0) - np.nanmin(table.values, axis=0),
            "pooling": _POOLING_OF_OBSERVED,
            "nu2": 0.5,
        }
        if "span" not in overrides:  # A scale of the user's own is the only one.
            found["deviation"] = np.nanstd(table.values, axis=0)
        if "resolution" not in overrides:
            found["resolution"] = find_resolution(table)
        prior = cls(**(found | overrides))
        return prior if "M0" in overrides else nearly_flat(prior)


def nearly_flat(prior: MixturePrior) -> MixturePrior:
    """Give a prior an ``M0`` that stands in for the paper's flat one."""
    return replace(prior, M0=(10 * prior.span) ** 2)


def _vector(argument: str, value: Any, r: int) -> NDArray[np.float64]:
    vector = np.array(value, dtype=float, ndmin=1)
    if vector.shape not in ((1,), (r,)) or not np.isfinite(vector).all():
        raise ValueError(f"`{argument}` must be {r} finite numbers, one a feature, not {value!r}.")
    return np.resize(vector, r)


def _shape(argument: str, value: Any, excess: float, r: int) -> float:
    least = (r - 1) / 2
    if value is not None and positive_number(argument, value) <= least:
        raise ValueError(f"`{argument}` must exceed (r - 1) / 2 = {least:g}, but it is {value}.")
    return least + excess if value is None else float(value)


def _matrix(argument: str, value: Any, r: int) -> NDArray[np.float64]:
    matrix = np.array(value, dtype=float)
    if matrix.ndim < 2:
        matrix = np.diag(_vector(argument, value, r))
    if matrix.shape == (r, r) and np.isfinite(matrix).all() and (np.diag(matrix) > 0).all():
        correlation = matrix / np.outer(*[np.sqrt(np.diag(matrix))] * 2)
        if np.allclose(correlation, correlation.T) and np.linalg.eigvalsh(correlation)[0] > 0:
            return (matrix + matrix.T) / 2
    raise ValueError(f"`{argument}` must be a symmetric, positive definite {r} by {r} matrix.")
