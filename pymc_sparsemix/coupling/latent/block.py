"""Move latent rows along with their allocations and components.

Given its allocation a noisy row hardly moves, nor the allocation given the row. So these moves
work with the rows integrated out, as rows.py describes. The Gaussian block's own moves, given the
rows, stay in the sweep: they are the better ones where the rows are known precisely.
"""

from typing import Any

import numpy as np

from pymc_sparsemix.coupling.latent import row_moves, rows
from pymc_sparsemix.coupling.latent.collapsed_metropolis import ALLOCATIONS, N_KINDS
from pymc_sparsemix.coupling.latent.directions import Directions
from pymc_sparsemix.coupling.latent.integrals import absorb, group
from pymc_sparsemix.coupling.latent.messages import Messages
from pymc_sparsemix.coupling.latent.splitting import LatentSplitting
from pymc_sparsemix.coupling.latent.walks import Walks
from pymc_sparsemix.coupling.scores import Scorer
from pymc_sparsemix.coupling.terms import Terms
from pymc_sparsemix.families.gaussian.evidence import GaussianSearching
from pymc_sparsemix.families.gaussian.family import Gaussian
from pymc_sparsemix.numerics.jit import compiled
from pymc_sparsemix.numerics.linalg import Floats
from pymc_sparsemix.numerics.program import Call, Program, fuse
from pymc_sparsemix.sampler.block import Block, Constraint, Searching, Splitting, Stage
from pymc_sparsemix.sampler.scores import Scores, new_scores
from pymc_sparsemix.sampler.workspace import Workspace


class LatentBlock(Block):
    """Holds a Gaussian block, which draws the parameters given the rows, and adds the rows."""

    def __init__(self, family: Gaussian, terms: Terms, space: Workspace) -> None:
        super().__init__(space, family.density.columns)
        self.gaussian, self.scorer = family.block(space), Scorer(terms, 0, by_parameters=False)
        self.core, self.rows = self.gaussian.core, self.gaussian.rows
        (n, r), data, shared = self.rows.shape, self.core.data, self.scorer.passes.parameters
        self.latent = latent = rows.LatentRows(
            passes=self.scorer.passes,
            held=np.zeros((n, r)),
            origin=np.zeros((n, r)),
            unit=np.array(family.unit, float),
            values=data.values,
            residuals=np.zeros(n),
            anchors=np.zeros((r, n)),
            age=np.zeros(1, np.int64),
            H=np.zeros((r, r, n)),
            h=np.zeros((r, n)),
            factors=data.factors[0, :n] if data.factors.size else np.ones(n),
            are_exact=np.array([terms.has_normal_effects]),
            candidates=np.zeros((0 if terms.has_normal_effects else terms.K, r + 1, n)),
            tuning=space.tuning,
            searching=space.searching,
        )
        self.directions = Directions(r)
        self.walks = Walks(
            is_allowed=np.zeros(N_KINDS, bool),
            scores=new_scores(n, terms.K),
            axes=self.directions.axes,
            effort=self.directions.effort,
            steps=np.full(len(shared), 0.1),
        )
        self.views = self.gaussian.views | {"rows": latent.held} | terms.shared.parts(shared[None])
        self.tuned = {"anchors": latent.anchors, "age": latent.age, "steps": self.walks.steps}
        self.tuned |= self.directions.tuned
        self._follow = self.bind(rows.follow).repeat
        self.log_likelihood = compiled(rows.log_likelihood, latent)

    def bind(self, kernel: Any, *more: Any) -> Program:
        """Tie a kernel to the structs that it asks for."""
        return self.core.bind(kernel, self.latent, self.walks, *more)

    # The sweep

    def augment(self) -> list[Stage]:
        """Draw any Student-t factors."""
        if not (draws := self.gaussian.tails.augment([])):
            return []
        return [*draws, Stage(fuse([self.bind(row_moves.flatten_factors), *self.summarise()]))]

    def parameters(self) -> list[Stage]:
        if "allocations" in self.space.role.owned:  # Then the rows move with those.
            return self.gaussian.parameters()
        return [*self.gaussian.parameters(), Stage(self.bind(row_moves.move_rows), ("rows",))]

    def scoring(self, scores: Scores) -> list[Call]:
        return [self.bind(row_moves.add_scores, scores)]

    def summarise(self) -> list[Call]:
        return self.gaussian.summarise()

    def hyperparameters(self) -> list[Stage]:
        return self.gaussian.hyperparameters()

    def permute(self) -> list[Call]:
        return self.gaussian.permute()

    def adapt(self) -> None:
        latent, is_allowed = self.latent, self.walks.is_allowed
        if not latent.age[0]:  # It is held by a block that has not let it move.
            return
        if is_allowed.any():
            roots, age = self.core.components.roots, int(latent.age[0])
            self.directions.learn(roots, self.space.counts, age, bool(is_allowed[ALLOCATIONS]))
        self._follow(1)

    def splitting(self) -> Splitting:
        return LatentSplitting(self)

    def searching(self) -> Searching:
        return _Searching(self)

    def constraint(self) -> Constraint:
        return _Likelihood(self)

    # The exchange with PyMC

    def set_rows(self, rows: Floats, offset: Floats) -> None:
        np.add(offset, self.core.family.prior.center, out=self.latent.origin)

    def read_point(self) -> None:
        """Take over the rest of the model."""
        self.scorer.read(self.space.point | self.space.present())

    def load_views(self) -> list[Call]:
        """Derive the kernels' form of the parameters and rows, and make the messages."""
        return [*self.gaussian.load(), self.bind(rows.load)]

    def store_views(self) -> list[Call]:
        """Bring the views up to date."""
        return [*self.gaussian.store(), self.bind(rows.store)]

    def load(self) -> list[Call]:
        return [self.read_point, *self.load_views()]

    def store(self) -> list[Call]:
        return [*self.store_views(), self.scorer.check]


class _Likelihood(Constraint):
    def __init__(self, block: LatentBlock) -> None:
        self.block = block

    def log_density(self) -> tuple[list[str], float]:
        return self.block.scorer.terms.names, self.block.log_likelihood()

    def accept_allocations(self) -> list[Call]:
        return [self.block.bind(row_moves.take_candidates)]


class _Searching(GaussianSearching):
    can_subsample = False

    def log_evidence(self) -> float:
        """Integrate out the rows and means, and charge the precisions for their fit.

        The charge is a rough Occam factor, as in BIC: half a log of the effective rows for each
        entry of each precision and of C0. A row counts by the square of its share below.
        """
        latent, core, hyper = self.block.latent, self.block.core, self.block.core.hyper
        given = Messages(latent.H, latent.h, latent.factors)
        precisions = core.components.roots @ core.components.roots.mT
        groups = group(given, self.space.allocations, len(precisions))
        result = absorb(groups, precisions, hyper.center, hyper.shrinkage)[0].sum()
        # The share of a row's variance that its message explains, for the typical row.
        typical, c0 = np.median(latent.H, axis=-1), hyper.c0[0]
        shares = np.linalg.solve(precisions + typical, typical).trace(0, 1, 2) / core.r
        sizes = self.space.counts / 2 * shares**2
        sizes = sizes.sum(keepdims=True) if core.family.are_equal else sizes
        occam = np.log1p(sizes / c0).sum() + np.log1p(np.sum(c0 * sizes / (c0 + sizes)))
        # C0 has wandered in the directions that the rows leave open, so its prior is left out.
        result += latent.residuals.sum() + latent.passes.totals[-1]
        return float(result - core.r * (core.r + 1) / 4 * occam)
