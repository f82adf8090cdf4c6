"""`OwnStep`: one update of Appendix 1, written by the user in the paper's units."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.random import Generator
from pymc.blocking import PointType, StatsType

from pymc_sparsemix.coupling.reader import Reader
from pymc_sparsemix.model.units import record_allocations
from pymc_sparsemix.steps.step import MixtureStep, find_parts
from pymc_sparsemix.support.checks import one_of
from pymc_sparsemix.support.compat import UNCOMPILED


class OwnStep(MixtureStep):
    """Update one part of a mixture by a function of your own. The other parts keep our step.

    Nothing checks that the function leaves the posterior as it is.

    Parameters
    ----------
    part : str
        Such as ``"weights"``, ``"means"``, ``"precisions"`` or ``"allocations"``.
    draw : callable
        ``draw(state, rng)`` returns the part's new value. The ``state`` has each part as an
        attribute, in the units of the trace. It also has ``e0``, the ``counts`` (K,), the ``rows``
        (N, r) less any offset, and the `MixturePrior` as ``prior``.
    mixture : SparseMixture, optional
        Which one, if the model has several.
    model, rng
        As for PyMC's own steps.

    Examples
    --------
    >>> def draw_weights(state, rng):
    ...     return rng.dirichlet(state.e0 + state.counts)
    >>> with model:
    ...     idata = pm.sample(step=smx.OwnStep("weights", draw_weights))
    """

    name = "own_step"

    def __init__(
        self,
        part: str,
        draw: Callable[[SimpleNamespace, Generator], Any],
        mixture: Any = None,
        *,
        model: pm.Model | None = None,
        rng: Any = None,
    ) -> None:
        model = pm.modelcontext(model)
        (graph, _), *others = find_parts(model, mixture)
        if others:
            raise ValueError("The model has several mixtures. Pass one as `mixture`.")
        record_allocations(model, declaration := graph.declaration)
        ((graph, _),) = find_parts(model, graph.parts["weights"])
        self.part, self.draw, self.K = one_of("part", part, list(graph.free)), draw, declaration.K
        self.samples_e0 = "e0" in graph.free
        self.prior = next((f.prior for f in declaration.families if hasattr(f, "prior")), None)
        tensors = graph.parts | {"e0": graph.parts["weights"].owner.inputs[-1]}
        if (rows := tensors.get("rows")) is not None:
            tensors["rows"] = rows - rows.owner.inputs[-1]  # This also undoes any rounding.
        self.names, given = list(tensors), model.replace_rvs_by_values(list(tensors.values()))
        self.read = Reader(model, given, {"mode": "FAST_COMPILE"})
        value = pt.tensor(shape=(None,) * graph.parts[part].ndim)
        held = declaration.parts[part].to_value(value)
        self.as_held = pytensor.function([value], held, mode=UNCOMPILED)
        super().__init__([], [graph.free[part]], rng, model)

    def step(self, point: PointType) -> tuple[PointType, StatsType]:
        """Call the function, and put its result into the point."""
        state = dict(zip(self.names, map(np.array, self.read(point)), strict=True))
        counts = np.bincount(state["allocations"], minlength=self.K)
        shape = state[self.part].shape
        found = self.draw(SimpleNamespace(**state, counts=counts, prior=self.prior), self.rng)
        if (new := np.asarray(found, float)).shape != shape:
            raise ValueError(f"`draw` must return the {self.part} as {shape}, not as {new.shape}.")
        if self.part == "weights":
            new = self._checked_weights(new)
        with np.errstate(all="ignore"):
            held, (value,) = self.as_held(new), self.vars
        if not np.isfinite(held).all():
            raise ValueError(
                f"`draw` returned {self.part} that are NaN or outside their support. Keep scalars "
                "positive and matrices positive definite, and look for gaps in the rows."
            )
        return point | {value.name: held.astype(value.dtype)}, [{}]

    def _checked_weights(self, weights: Any) -> Any:
        if weights.min() < 0 or not np.isclose(weights.sum(), 1):
            raise ValueError("`draw` must return weights that are positive and add up to 1.")
        if self.samples_e0 and not weights.all():
            raise ValueError(
                "A weight underflowed to 0, and the draw of e0 needs its logarithm. Pass a number "
                "as `e0`, or leave the weights to `WeightsStep`."
            )
        return np.maximum(weights, np.finfo(float).tiny)
