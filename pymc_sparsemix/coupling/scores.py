"""One chain's room for scoring the units, and its traffic with PyMC's point."""

import numpy as np
from pymc.blocking import PointType

from pymc_sparsemix.coupling import laplace
from pymc_sparsemix.coupling.passes import Passes
from pymc_sparsemix.coupling.terms import Terms
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.support.checks import quoted
from pymc_sparsemix.support.interrupts import signals_held


class Scorer:
    """Holds the structs by which kernels evaluate some `Terms`. `laplace` says what a score is.

    Results are *totals* (N + K + 1,): each unit's score, the terms of each component alone, and the
    rest. With 0 ``rounds`` of Newton's method, the effects stay as they are given.
    """

    def __init__(self, terms: Terms, rounds: int, widens: bool = False) -> None:
        self.terms, (n, q), P = terms, terms.effects.shape, terms.n_parameters
        self.rounds = rounds if q else 0
        floats, integers = terms.new_inputs()
        start = 1 + len(terms.owners)  # of the gradient
        out = np.zeros(start + P + n * q)
        self.passes = Passes(
            values=terms.values.pointer(floats, integers, out),
            gradients=terms.gradients.pointer(floats, integers, out),
            floats=floats,
            integers=integers,
            out=out,
            owners=terms.owners,
            totals=np.zeros(n + terms.K + 1),
            labels=integers[:n],
            parameters=floats[:P],
            effects=floats[P : P + n * q].reshape(n, q),
            weights=floats[P + n * q :][: len(terms.owners)],
            slopes=out[start + n * q :],
            effect_slopes=out[start : start + n * q].reshape(n, q),
            failed_floats=floats.copy(),
            failed_integers=integers.copy(),
        )
        is_quadratic = bool(self.rounds and terms.has_normal_effects)
        sizes = {"N": n, "q": q, "P": P, "totals": len(self.passes.totals)}
        self.fit = laplace.Fit(
            rounds=self.rounds, is_quadratic=is_quadratic, widens=widens, **sizes
        )

    def read(self, point: PointType) -> None:
        """Take over the present data, and the variables that are not among the terms' unknowns."""
        self.terms.follow_data()
        self.terms.write_inputs(point, self.passes.floats, self.passes.integers)

    def check(self) -> None:
        """If a pass has failed, repeat it in Python for the sake of its error."""
        passes = self.passes
        if passes.failed[0]:
            passes.failed[0] = False
            self.terms.gradients.function(passes.failed_floats, passes.failed_integers)
            raise RuntimeError(f"The density of {quoted(self.terms.names)} failed to compute.")

    @signals_held()
    def under(self, components: int | Integers) -> Floats:
        """Make a new fit at the last parameters, and give the totals.

        The units are all in one of the ``components``, or each in its own.
        """
        self.passes.labels[...] = components
        self.fit.is_known[0] = False
        laplace.refit(self.passes, self.fit)
        return np.asarray(self.at_noises(np.zeros((1, *self.fit.modes.shape)))[0])

    @signals_held()
    def at_noises(self, noises: Floats) -> Floats:
        """Repeat the last evaluation at each of M noises (M, q, N), or (M, q, 1) for all units."""
        spread = (np.full(self.fit.modes.shape, noise) for noise in noises)
        totals = np.array([laplace.score_at(self.passes, self.fit, each).copy() for each in spread])
        self.check()
        return totals

    def effects_at(self, noise: Floats) -> Floats:
        """Give the effects (N, q) that have this noise (q, N) under the last fit."""
        self.fit.is_closed[0] = False  # The closed form would not place them.
        self.at_noises(noise[None])
        return self.passes.effects.copy()
