"""A chain's compiled state, and its traffic with PyMC's point."""

from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from pymc.blocking import PointType
from pymc.exceptions import SamplingError

from pymc_sparsemix.declaration import Declaration
from pymc_sparsemix.kernels import packing
from pymc_sparsemix.kernels.jit import entry_point
from pymc_sparsemix.kernels.lanes import padded
from pymc_sparsemix.kernels.state import State, new_state
from pymc_sparsemix.kmeans import group_means
from pymc_sparsemix.steps.passes import RowPasses

_CELLS_PER_ATTEMPT = 16_000  # Split-merge proposals in a sweep, times N r, within these bounds:
_FEWEST_ATTEMPTS, _MOST_ATTEMPTS = 0.25, 6.0


def make_state(
    declaration: Declaration, n: int, rng: Generator, imputes: bool, **settings: Any
) -> State:
    """Translate a declaration into the kernels' units."""
    prior, unit = declaration.prior, declaration.unit
    area, known, missing = np.outer(unit, unit), declaration.known, declaration.missing
    flat = np.ndim(prior.M0) == 0
    attempts = _CELLS_PER_ATTEMPT / (n * max(declaration.r, 4))
    fields = {
        "blur": declaration.blur / unit**2,
        "a": prior.a,
        "nu1": prior.nu1,
        "nu2": prior.nu2,
        "M0_inverse": 0 * area if flat else np.ascontiguousarray(np.linalg.inv(prior.M0 / area)),
        "c0": prior.c0,
        "g0": prior.g0,
        "G0_times_c0": np.ascontiguousarray(prior.G0 * area * prior.c0),
        "floor": declaration.floor / unit,
        "adaptive": declaration.adaptive,
        "pooling_mu": prior.pooling[0],
        "pooling_sigma": prior.pooling[1],
        "attempts": float(np.clip(attempts, _FEWEST_ATTEMPTS, _MOST_ATTEMPTS)),
        "moves_scale": False,
    }
    known = np.full(n, -1, np.int16) if known is None else known
    missing = missing if imputes and missing is not None else np.zeros((n, declaration.r), bool)
    return new_state(rng, declaration.K, known, missing, **(fields | settings))


class Workspace:
    """The state of one chain, which PyMC's point overrules before every step.

    ``names`` gives the point's key for each free part.
    """

    def __init__(
        self, declaration: Declaration, names: dict[str, str], s: State, threads: int
    ) -> None:
        self.declaration, self.names, self.state = declaration, names, s
        self.views = packing.value_views(s.values, declaration.K, declaration.r)
        self.allocations, self.rows = s.allocations[: s.n_rows], s.rows.T[: s.n_rows]
        self.passes = RowPasses(s, threads)
        self.unpack = partial(entry_point(packing.unpack, s), s)
        self._pack = partial(entry_point(packing.pack, s), s)
        self.point: PointType = {}
        self._continuous = [
            (part, names[part], view) for part, view in self.views.items() if part in names
        ]
        self._allocations_name = names.get("allocations")
        self._allocations_type = np.dtype(declaration.allocation_dtype)
        self._summarised: bytes | None = None  # The allocations that the statistics belong to.
        if declaration.missing is not None:
            self._cells = np.nonzero(declaration.missing)
            self._gap_unit = declaration.unit[self._cells[1]]
            self._gap_origin = self._imputed = np.zeros(len(self._gap_unit))

    def set_inputs(self, inputs: dict[str, Any]) -> None:
        """Take over what `MixtureGraph.inputs` evaluates to."""
        name, rows, missing = self.declaration.name, inputs["rows"], self.declaration.missing
        if rows.shape != self.rows.shape:
            raise SamplingError(f"The number of rows of {name!r} changed. Make a new step.")
        if not (np.isfinite(rows) if missing is None else np.isfinite(rows) | missing).all():
            raise SamplingError(
                f"The rows of {name!r}, less their offset, are not all finite. Drop the rows in "
                "which the data or the offset's covariates are not."
            )
        self.rows[...], self._summarised = rows, None
        for part in inputs.keys() & self.views.keys():
            if np.isnan(inputs[part]).any() or (part != "weights" and np.isinf(inputs[part]).any()):
                raise SamplingError(
                    f"The value given for the {part} of {name!r} is outside its support. Keep "
                    "scalars positive and matrices positive definite."
                )
            self.views[part][...] = inputs[part]
        if "allocations" in inputs:
            self._set_allocations(inputs["allocations"])
        if missing is not None:
            origin = inputs["offset"] + self.declaration.prior.center
            self._gap_origin = np.broadcast_to(origin, rows.shape)[self._cells]
            self._imputed = inputs.get("imputed", self._imputed)

    def _set_allocations(self, allocations: Any) -> None:
        known, K = self.state.known, self.declaration.K
        if allocations.min() < 0 or allocations.max() >= K:
            raise SamplingError(f"Allocations must lie between 0 and K - 1 = {K - 1}.")
        self.allocations[...] = np.where(known < 0, allocations, known)

    def read(self, point: PointType) -> None:
        """Load the point, and renew the statistics if it makes that necessary."""
        self.point = point
        for _, name, view in self._continuous:
            view[...] = point[name]
        self.unpack()
        if self.declaration.missing is not None:
            imputed = point[self.names["imputed"]] if "imputed" in self.names else self._imputed
            self.rows[self._cells] = (imputed - self._gap_origin) / self._gap_unit
            self._summarised = None
        if key := self._allocations_name:
            if point[key].tobytes() == self._summarised:
                return
            self._set_allocations(point[key])
        self.passes.run("summarise")

    def center_means(self) -> None:
        """Put each filled component's mean at its centroid."""
        self.state.means[...] = group_means(self.rows, self.allocations, self.state.means)

    def pack(self) -> int:
        """Bring ``views`` up to date, and count the filled components."""
        n_filled: int = self._pack()
        if n_filled < 0:
            raise SamplingError(
                f"The parameters of {self.declaration.name!r} overflowed. Check that the prior's "
                "`center` and `span` suit the data, and that `initvals` are valid."
            )
        return n_filled

    def note_allocations(self) -> Any:
        """Copy the allocations, and remember that the statistics belong to them."""
        allocations = self.allocations.astype(self._allocations_type)
        self._summarised = allocations.tobytes()
        return allocations

    def write(self, parts: Any) -> int:
        """Put copies of the parts into the point, and count the filled components."""
        n_filled, point = self.pack(), self.point
        for part, name, view in self._continuous:
            if part in parts:
                point[name] = view.copy()
        if key := self._allocations_name:
            point[key] = self.note_allocations()
        if "imputed" in parts:
            cells = self.rows[self._cells] * self._gap_unit + self._gap_origin
            point[self.names["imputed"]] = cells
        return n_filled


def outside_table(declaration: Declaration, n: int) -> Any:
    """Make room for a log term of the larger model for each component and row."""
    return np.zeros((declaration.K, padded(n)))
