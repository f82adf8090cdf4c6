"""The user's parameters where they are conjugate, as in a normal outcome or a linear regression.

The terms are then `quadratic` in them. So the parameters are drawn directly, and integrated out of
splits and merges.
"""

from typing import Any

import numpy as np

from pymc_sparsemix.coupling.outcomes import expansion, quadratic
from pymc_sparsemix.coupling.outcomes.block import OutcomeBlock
from pymc_sparsemix.coupling.outcomes.searching import ParameterSearching
from pymc_sparsemix.coupling.scores import Scorer
from pymc_sparsemix.coupling.selection import Selection
from pymc_sparsemix.families import totals
from pymc_sparsemix.numerics.jit import compiled
from pymc_sparsemix.numerics.linalg import Floats
from pymc_sparsemix.numerics.program import Call, Program
from pymc_sparsemix.sampler.block import Splitting, Stage
from pymc_sparsemix.sampler.scores import Scores
from pymc_sparsemix.sampler.workspace import Workspace

_MOST_PARAMETERS = 12  # of a component; reading the terms takes half their square in evaluations
_SHARE = 0.15  # of the sweeps that sum out the allocations, which costs several plain ones
_LONG_STEP = 1e10  # over which a prior's curvature exceeds rounding errors, in any usual units


def prior_deviations(selection: Selection) -> Floats | None:
    """Give the parameters' deviations under their prior if they are conjugate, and else None."""
    terms: Any = selection.terms
    K, d, point = terms.K, terms.carried.width, terms.point
    if selection.reads_mixture or not terms.is_conjugate or d > _MOST_PARAMETERS:
        return None
    scorer, origin = Scorer(terms, rounds=0), terms.carried.pack(point)[0]
    scorer.read(point)
    shared, steps = terms.shared.pack(point)[0], _LONG_STEP * (1 + np.abs(origin))
    natural = compiled(expansion.expand, scorer.passes, origin, shared, steps)()
    scorer.check()
    curvatures = natural[terms.n :, d:].reshape(K, d, d)
    if not np.isfinite(natural).all() or np.linalg.eigvalsh(curvatures).min() <= 0:
        return None
    return np.asarray(curvatures.diagonal(0, 1, 2).mean(axis=0) ** -0.5)


class ConjugateParameters(OutcomeBlock):
    """Reads the terms anew whenever the rest of the model may have moved."""

    def __init__(self, selection: Selection, steps: Floats, space: Workspace) -> None:
        super().__init__(selection, space, share=_SHARE)
        (K, d), shared = self.outcomes.matrix.shape, self.outcomes.shared
        self.totals = totals.new_totals(space.n_rows, K, d + d * d)
        self.normals = quadratic.Normals(
            matrix=self.outcomes.matrix,
            origin=np.zeros(d),
            priors=np.zeros(self.totals.sums.shape),
            steps=steps,
            read_at=shared.copy(),
        )

    def with_totals(self, kernel: Any, *more: Any) -> Program:
        """Like `program`, for kernels that work on the natural parameters."""
        return self.program(kernel, self.totals, self.normals, *more)

    def read_terms(self, always: bool) -> Program:
        """Give the call that renews those: always, or if the shared unknowns have moved."""
        return self.with_totals(expansion.read_terms, int(always))

    def load(self) -> list[Call]:
        return [*super().load(), self.read_terms(always=True)]

    def without_allocations(self) -> list[Stage]:
        # Beside features, several plain sweeps serve better.
        if self.space.mixture.n_features or not (stages := super().without_allocations()):
            return []
        return [*stages, Stage(self.read_terms(always=False))]

    def percent_summed(self) -> int:
        return self.percent

    def parameters(self) -> list[Stage]:
        return [Stage(self.with_totals(quadratic.draw_parameters), ("carried",))]

    def scoring(self, scores: Scores) -> list[Call]:
        return [self.with_totals(quadratic.add_scores, scores)]

    def summarise(self) -> list[Call]:
        return [self.with_totals(totals.add_up)]

    def permute(self) -> list[Call]:
        return [*super().permute(), self.with_totals(totals.follow_permutation)]

    def splitting(self) -> Splitting:
        return _Splitting(self)

    def searching(self) -> ParameterSearching:
        return ParameterSearching(self, on_refit=[self.read_terms(always=False)])


class _Splitting(Splitting):
    """The pair's parameters are integrated out, and drawn if the move is accepted."""

    block: ConjugateParameters
    collapsed = frozenset({"carried"})
    keeps_scores = True

    def advise(self) -> Call:
        return self.block.with_totals(quadratic.advise)

    def weigh(self) -> list[Call]:
        return [self.block.with_totals(each) for each in (totals.read_halves, quadratic.weigh)]

    def adopt(self) -> list[Call]:
        return [self.block.with_totals(each) for each in (totals.follow_move, quadratic.adopt)]

    def redraw(self) -> list[Stage]:
        return [*self.block.parameters(), self.block.searching().refitting()]
