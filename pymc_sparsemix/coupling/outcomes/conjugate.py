"""The user's parameters where they are conjugate, as in a normal outcome or a linear regression.

The terms are then `quadratic` in them, and differences of any size give their form exactly. So the
parameters are drawn directly and integrated out of splits and merges, all in compiled code.
"""

from itertools import combinations
from typing import Any

import numpy as np

from pymc_sparsemix.coupling.outcomes import quadratic
from pymc_sparsemix.coupling.outcomes.block import OutcomeBlock, WholeTerms
from pymc_sparsemix.coupling.outcomes.fitting import ParameterSearching
from pymc_sparsemix.coupling.outcomes.terms import Evaluator, OutcomeTerms
from pymc_sparsemix.coupling.proofs.labels import totals_by
from pymc_sparsemix.families import totals
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import Call, Program, bind_by_type
from pymc_sparsemix.sampler.block import Constraint, Splitting, Stage
from pymc_sparsemix.sampler.workspace import Workspace

_MOST_PARAMETERS = 12  # of a component; reading the terms takes half their square in evaluations
_LONG_STEP = 1e10  # over which a prior's curvature exceeds rounding errors, in any usual units


def _expand(terms: OutcomeTerms, evaluate: Evaluator, origin: Floats, steps: Floats) -> Floats:
    """Give each entry's natural parameters about the origin, followed by its value there."""
    d, shifts, allocations = len(origin), np.diag(steps), np.zeros(terms.n, terms.dtype)

    def entries(shift: Any) -> Floats:
        return evaluate(allocations, np.tile(origin + shift, (terms.K, 1)))[0]

    middle = entries(0)
    up, down = (np.array([entries(sign * s) - middle for s in shifts]) for sign in (1, -1))
    curvatures = np.empty((d, d, len(middle)))
    curvatures[range(d), range(d)] = -(up + down)
    for i, j in combinations(range(d), 2):
        curvatures[i, j] = curvatures[j, i] = (
            up[i] + up[j] + middle - entries(shifts[i] + shifts[j])
        )
    curvatures /= np.outer(steps, steps)[..., None]
    return np.vstack([(up - down) / (2 * steps[:, None]), curvatures.reshape(d * d, -1), middle]).T


def _coefficients(x: Floats) -> Floats:
    """Give what natural parameters are multiplied by at each of the points x."""
    return np.hstack([x, (x[:, :, None] * x[:, None, :]).reshape(len(x), -1) / -2])


def prior_deviations(terms: OutcomeTerms) -> Floats | None:
    """Give the parameters' deviations under their prior if they are conjugate, and else None."""
    K, d, point = terms.K, terms.carried.width, terms.point
    if not terms.conjugate or d > _MOST_PARAMETERS:
        return None
    origin = terms.carried.pack(point)[0]
    expansion = _expand(terms, terms.at(point), origin, _LONG_STEP * (1 + np.abs(origin)))
    own = terms.structure.components == np.arange(K)[:, None]
    curvatures = (own @ expansion[:, d:-1]).reshape(K, d, d)
    if not np.isfinite(expansion).all() or np.linalg.eigvalsh(curvatures).min() <= 0:
        return None
    return np.asarray(curvatures.diagonal(0, 1, 2).mean(axis=0) ** -0.5)


class ConjugateParameters(OutcomeBlock):
    """Reads the terms anew whenever the rest of the model may have moved."""

    def __init__(self, terms: OutcomeTerms, steps: Floats, space: Workspace) -> None:
        super().__init__(terms, space)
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
        evaluate = self.evaluator()
        allocations = self.space.allocations
        origin = self.normals.origin
        origin[...] = self.matrix[allocations[0]]  # Near the rows, little is lost to rounding.
        expansion = _expand(self.terms, evaluate, origin, self.steps)
        rows, components, _ = self.terms.structure
        owners = np.where(components >= 0, self.n + components, rows)
        for j, column in enumerate(expansion.T[:-1]):
            sums = totals_by(owners, column, self.n + self.K)
            self.totals.statistics[:, j], self.normals.priors[:, j] = sums[: self.n], sums[self.n :]
        self._add_up()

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

    def constraint(self) -> Constraint:
        return WholeTerms(self)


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
