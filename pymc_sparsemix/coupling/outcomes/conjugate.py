"""The user's parameters where they are conjugate, as in a normal outcome or a linear regression.

The terms are then `quadratic` in them, and differences of any size give their form exactly. So the
parameters are drawn directly and integrated out of splits and merges, all in compiled code.
"""

from typing import Any

import numpy as np

from pymc_sparsemix.coupling.outcomes import quadratic
from pymc_sparsemix.coupling.outcomes.block import OutcomeBlock
from pymc_sparsemix.coupling.outcomes.fitting import ParameterSearching
from pymc_sparsemix.coupling.scores import Scorer
from pymc_sparsemix.coupling.selection import Selection
from pymc_sparsemix.families import totals
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import Call, Program, bind_by_type
from pymc_sparsemix.sampler.block import Splitting, Stage
from pymc_sparsemix.sampler.workspace import Workspace

_MOST_PARAMETERS = 12  # of a component; reading the terms takes half their square in evaluations
_SHARE = 0.15  # of the sweeps that sum out the allocations, which costs several plain ones
_LONG_STEP = 1e10  # over which a prior's curvature exceeds rounding errors, in any usual units


def _expand(scorer: Scorer, origin: Floats, shared: Floats, steps: Floats) -> Floats:
    """Give the natural parameters about the origin, of each unit's terms and each component's."""
    d, shifts, K = len(origin), np.diag(steps), scorer.terms.K
    first, second = np.triu_indices(d, 1)
    points = origin + np.vstack([np.zeros(d), shifts, -shifts, shifts[first] + shifts[second]])
    settings = np.hstack([np.tile(points, K), shared.repeat(len(points), axis=0)])
    totals = scorer.table(np.zeros(len(points)), settings)[:, :-1]
    up, down, both = np.split(totals[1:] - totals[0], [d, 2 * d])
    curvatures = np.empty((d, d, totals.shape[1]))
    curvatures[range(d), range(d)] = -(up + down)
    curvatures[first, second] = curvatures[second, first] = up[first] + up[second] - both
    curvatures /= np.outer(steps, steps)[..., None]
    return np.vstack([(up - down) / (2 * steps[:, None]), curvatures.reshape(d * d, -1)]).T


def _coefficients(x: Floats) -> Floats:
    """Give what natural parameters are multiplied by at each of the points x."""
    return np.hstack([x, (x[:, :, None] * x[:, None, :]).reshape(len(x), -1) / -2])


@np.errstate(invalid="ignore")  # Terms without a finite density are not conjugate.
def prior_deviations(selection: Selection) -> Floats | None:
    """Give the parameters' deviations under their prior if they are conjugate, and else None."""
    terms: Any = selection.terms
    K, d, point = terms.K, terms.carried.width, terms.point
    if selection.reads_mixture or not terms.is_conjugate or d > _MOST_PARAMETERS:
        return None
    scorer, origin = Scorer(terms, rounds=0), terms.carried.pack(point)[0]
    scorer.read(point)
    expansion = _expand(scorer, origin, terms.shared.pack(point), _LONG_STEP * (1 + np.abs(origin)))
    curvatures = expansion[terms.n :, d:].reshape(K, d, d)
    if not np.isfinite(expansion).all() or np.linalg.eigvalsh(curvatures).min() <= 0:
        return None
    return np.asarray(curvatures.diagonal(0, 1, 2).mean(axis=0) ** -0.5)


class ConjugateParameters(OutcomeBlock):
    """Reads the terms anew whenever the rest of the model may have moved."""

    def __init__(self, selection: Selection, steps: Floats, space: Workspace) -> None:
        super().__init__(selection, space, share=_SHARE)
        self.steps, d = steps, len(steps)
        self.totals = totals.new_totals(self.n, self.K, d + d * d)
        self.normals = quadratic.Normals(
            matrix=self.matrix, origin=np.zeros(d), priors=np.zeros(self.totals.sums.shape)
        )
        self._add_up = self.bind(totals.add_up)

    def bind(self, kernel: Any, *more: Any) -> Program:
        """Tie a kernel to the structs that it asks for."""
        space = self.space
        return bind_by_type(kernel, space.random, space.partition, self.totals, self.normals, *more)

    def load(self) -> list[Call]:
        return [*super().load(), self._read_terms]

    def _read_terms(self) -> None:
        origin = self.normals.origin
        origin[...] = self.matrix[
            self.space.allocations[0]
        ]  # Near the rows, rounding loses little.
        expansion = _expand(self.scorer, origin, self.shared, self.steps)
        self.totals.statistics[...], self.normals.priors[...] = np.split(expansion, [self.n])
        self._add_up()

    def without_allocations(self) -> list[Stage]:
        if self.space.mixture.n_features:  # Then several compiled sweeps serve better.
            return []
        stages = super().without_allocations()
        return [Stage(self.now_and_then(stage.call), stage.parts) for stage in stages]

    def move_summed(self) -> None:
        super().move_summed()
        if self.shared.size:
            self._read_terms()

    def parameters(self) -> list[Stage]:
        return [Stage(self.bind(quadratic.draw_parameters), ("carried",))]

    def add_scores(self, components: Integers, scores: Floats) -> None:
        coefficients = _coefficients(self.matrix[components] - self.normals.origin)
        scores[:, : self.n] += coefficients @ self.totals.statistics.T

    def summarise(self) -> list[Call]:
        return [self._add_up]

    def permute(self) -> list[Call]:
        return [*super().permute(), self.bind(totals.follow_permutation)]

    def splitting(self) -> Splitting:
        return _Splitting(self)

    def searching(self) -> ParameterSearching:
        return ParameterSearching(self, on_refit=self._read_terms)


class _Splitting(Splitting):
    """The pair's parameters are integrated out, and drawn if the move is accepted."""

    keeps_scores = True

    def _bind(self, *kernels: Any) -> list[Call]:
        return [self.block.bind(kernel, self.space.move) for kernel in kernels]

    def advise(self) -> Call:
        return self._bind(quadratic.advise)[0]

    def weigh(self) -> list[Call]:
        return self._bind(totals.read_halves, quadratic.weigh)

    def adopt(self) -> list[Call]:
        return self._bind(totals.follow_move, quadratic.adopt)

    def redraw(self) -> list[Stage]:
        return [*self.block.parameters(), self.block.searching().refitting()]
