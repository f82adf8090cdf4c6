"""The score of each unit under a component."""

from typing import Any

import numpy as np
from pymc.blocking import PointType

from pymc_sparsemix.coupling import laplace
from pymc_sparsemix.coupling.laplace import OPEN
from pymc_sparsemix.coupling.terms import Terms
from pymc_sparsemix.numerics.jit import compiled
from pymc_sparsemix.numerics.linalg import Floats, Integers

_ANY = np.zeros(1, np.int64)  # component, where no unit is open


class Scorer:
    """One chain's evaluations of some `Terms`. `laplace` says what a score and the noise are.

    Results are *totals* (N + K + 1,): each unit's score, the terms of each component alone, and the
    rest. With 0 ``rounds`` of Newton's method, the ``effects`` stay as they are given.
    `with_gradient` needs a scorer that differentiates ``by_parameters``.

    Attributes
    ----------
    fit : Fit
        Set its ``anchors`` near the effects, its ``scales`` to their rough conditional deviations,
        and its ``noise``.
    effects : (N, q) array
        Where the last evaluation placed them.
    """

    def __init__(self, terms: Terms, rounds: int, by_parameters: bool = True) -> None:
        self.terms, (n, q), P = terms, terms.effects.shape, terms.n_parameters
        floats, integers = terms.new_inputs()
        start = 1 + len(terms.owners)  # of the gradient
        out = np.zeros(start + P + n * q)
        self.effects = floats[P : P + n * q].reshape(n, q)
        self._longest = terms.gradients if by_parameters else terms.values
        self.passes = laplace.Passes(
            values=terms.values.pointer(floats, integers, out),
            gradients=self._longest.pointer(floats, integers, out),
            floats=floats,
            integers=integers,
            out=out,
            failed=np.zeros(1, bool),
            owners=terms.owners,
            totals=np.zeros(n + terms.K + 1),
            parameters=floats[:P],
            effects=self.effects,
            slopes=out[start + n * q :],
            effect_slopes=out[start : start + n * q].reshape(n, q),
        )
        self.fit = laplace.Fit(
            rounds=rounds if q else 0,
            anchors=np.zeros((n, q)),
            scales=np.ones(q),
            modes=np.zeros((n, q)),
            roots=np.zeros((n, q, q)),
            log_volumes=np.zeros(n),
            noise=np.zeros((n, q)),
        )
        self._allocations = np.zeros(n, np.int64)
        self._last: list[bytes] | None = None  # the inputs, if `totals` made the last evaluation
        # Compile now, and not in every worker.
        compiled(laplace.score, self.passes, self.fit, self._allocations, _ANY, out[None])
        compiled(laplace.differentiate, self.passes, True)
        if self.fit.rounds:
            compiled(laplace.mean_gradient, self.passes, self.fit)
            compiled(laplace.score_noises, self.passes, self.fit, self.effects[None])

    def read(self, point: PointType) -> None:
        """Take over the present data, and the variables that are not among the terms' unknowns."""
        self._last = None  # Sparse data are not among the inputs that it notes.
        self.terms.follow_data()
        self.terms.write_inputs(point, self.passes.floats, self.passes.integers)

    def _run(self, kernel: Any, *arguments: Any) -> Any:
        self._last = None
        result = kernel(self.passes, *arguments)
        if self.passes.failed[0]:  # Repeat the pass in Python, for the sake of its error.
            self.passes.failed[0] = False
            self._longest.function(self.passes.floats, self.passes.integers)
            raise KeyboardInterrupt  # Nothing else fails the first time only.
        return result

    def table(self, components: Any, parameters: Floats, allocations: Any = OPEN) -> Floats:
        """Give the totals with the `OPEN` units in each of M components.

        The ``parameters`` are one vector, or M of them.
        """
        components = np.array(components, np.int64)
        settings = np.empty((len(components), self.terms.n_parameters))
        settings[...] = parameters
        self._allocations[...] = allocations
        found: Floats = self._run(laplace.score, self.fit, self._allocations, components, settings)
        return found

    def totals(self, allocations: Integers, parameters: Floats) -> Floats:
        """Give the totals under these allocations. An evaluation just made is not repeated."""
        self.passes.integers[: self.terms.n] = allocations
        self.passes.parameters[...] = parameters
        if self._last is None or self._last != self._inputs():
            self.table(_ANY, parameters, allocations)
            self._last = self._inputs()
        return self.passes.totals.copy()

    def _inputs(self) -> list[bytes]:
        passes, fit = self.passes, self.fit
        arrays = passes.floats, passes.integers, fit.noise, fit.anchors, fit.scales
        return [array.tobytes() for array in arrays]

    def at_noises(self, noises: Floats) -> Floats:
        """Repeat the last evaluation at each of M other noises (M, N, q)."""
        found: Floats = self._run(laplace.score_noises, self.fit, np.ascontiguousarray(noises))
        return found

    def noise_of(self, effects: Floats) -> Floats:
        """Find the noise at which the last evaluation would have placed these effects."""
        noise, roots = effects - self.fit.modes, self.fit.roots
        for a in range(noise.shape[1]):
            noise[:, a] /= roots[:, a, a]
            noise[:, a + 1 :] -= roots[:, a + 1 :, a] * noise[:, a, None]
        return noise

    def with_gradient(self, allocations: Integers, parameters: Floats) -> tuple[Floats, Floats]:
        """Give the totals, and the gradient of their sum by the parameters."""
        if self.fit.rounds:
            totals = self.totals(allocations, parameters)
            return totals, self._run(laplace.mean_gradient, self.fit)
        self.passes.integers[: self.terms.n] = allocations
        self.passes.parameters[...] = parameters
        self._run(laplace.differentiate, True)
        return self.passes.totals.copy(), self.passes.slopes.copy()

    def with_effect_gradient(self, effects: Floats) -> tuple[Floats, Floats]:
        """Give the totals at these effects and the last parameters, and their gradient (N, q)."""
        self.effects[...] = effects
        self._run(laplace.differentiate, False)
        return self.passes.totals.copy(), self.passes.effect_slopes.copy()
