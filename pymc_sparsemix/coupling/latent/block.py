"""Move latent rows along with their allocations and components.

Given its allocation a noisy row hardly moves, nor the allocation given the row. So these moves
work with the rows integrated out, as rows.py describes. The Gaussian block's own moves, given the
rows, stay in the sweep: they are the better ones where the rows are known precisely.
"""

from typing import Any

import numpy as np

from pymc_sparsemix.coupling.latent import messages
from pymc_sparsemix.coupling.latent.directions import Directions
from pymc_sparsemix.coupling.latent.rows import Clusters, LatentRows, Placed
from pymc_sparsemix.coupling.latent.splitting import LatentSplitting
from pymc_sparsemix.coupling.terms import Terms
from pymc_sparsemix.families.gaussian.evidence import GaussianSearching
from pymc_sparsemix.families.gaussian.family import Gaussian
from pymc_sparsemix.families.gaussian.state import SPAN
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.numerics.program import Call, fuse
from pymc_sparsemix.sampler.block import Block, Constraint, Searching, Splitting, Stage
from pymc_sparsemix.sampler.workspace import Workspace

_FREE_STEPS = 30  # of warm-up, in which `_move_rows` accepts whatever the messages propose

_quietly = np.errstate(all="ignore")  # Proposals far out have no density, and are rejected.


class LatentBlock(Block):
    """Holds a Gaussian block, which draws the parameters given the rows, and adds the rows."""

    def __init__(self, family: Gaussian, terms: Terms, space: Workspace) -> None:
        super().__init__(space, family.density.columns)
        self.gaussian = family.block(space)
        self.core, self.rows, self.rng = self.gaussian.core, self.gaussian.rows, space.random.rng
        self.latent = LatentRows(terms, space, self.core.data, family.unit)
        self.views = self.gaussian.views | {"rows": np.zeros(self.rows.shape)}
        self.views |= terms.shared.views(self.latent.shared[None])
        self.directions = Directions(self.core.r)
        self.tuned = self.latent.tuned | self.directions.tuned

    def clusters(self, labels: Any = None) -> Clusters:
        """Give the present components, with the present allocations or others; make messages."""
        own, labels = self.core.components, self.space.allocations if labels is None else labels
        clusters = Clusters(labels.astype(np.int16), own.means.copy(), own.roots @ own.roots.mT)
        self.latent.prepare(clusters)
        return clusters

    def absorb(
        self, given: messages.Messages, labels: Any, precisions: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Integrate out these rows and the means; see `messages.absorb`."""
        prior = self.core.hyper.center, SPAN * np.sqrt(self.core.hyper.shrinkage)
        return messages.absorb(given, labels.astype(np.int16), precisions, *prior)

    def accepts(self, ratios: Any) -> Flags:
        """Decide on each of some log acceptance ratios."""
        return np.asarray(-self.rng.exponential(size=np.shape(ratios)) < ratios)

    # The rows given their components

    def parameters(self) -> list[Stage]:
        if "allocations" in self.space.role.owned:  # Then the rows move with those.
            return self.gaussian.parameters()
        return [*self.gaussian.parameters(), Stage(self._move_rows, ("rows",))]

    @_quietly
    def _move_rows(self) -> None:
        """Renew each row's noise, or walk on it, which also gets a row out of the tails.

        Its noise is the row standardised under its conditional given the message.
        """
        latent, clusters, n = self.latent, self.clusters(), len(self.rows)
        noise, fresh = latent.noise(clusters), self.rng.standard_normal((self.core.r, n))
        always_accept = self.space.tuning[0] and latent.age[0] <= _FREE_STEPS
        walks = (self.rng.random(n) < 0.5) & (not (always_accept or latent.messages_are_exact))
        steps = 3 * 0.05 ** self.rng.random(n) / np.sqrt(self.core.r)
        moved = np.where(walks, noise + steps * fresh, fresh)
        placed = latent.place(clusters, moved)
        log_prior_ratio = walks * (np.square(noise) - np.square(moved)).sum(axis=0) / 2
        current = -np.inf if always_accept else latent.residuals
        latent.adopt(placed, self.accepts(placed.residuals + log_prior_ratio - current))

    # Each row with its allocation

    @_quietly
    def add_scores(self, components: Integers, scores: Floats) -> None:
        """Score by the messages, and where those are rough, by a candidate row in each component.

        The present row is the candidate in its own component, so that choosing among them by
        their residuals too is a Gibbs draw (Carlin and Chib 1995).
        """
        clusters, latent, n = self.clusters(), self.latent, len(self.rows)
        scores[:, :n] += messages.score(latent.given, *clusters[1:], components)
        self._candidates: dict[int, Placed] = {}
        for place, k in enumerate([] if latent.messages_are_exact else components):
            self._candidates[k] = placed = self._drawn(
                clusters._replace(labels=np.full(n, k, np.int16))
            )
            residuals = np.where(clusters.labels == k, latent.residuals, placed.residuals)
            scores[place, :n] += np.fmax(residuals, -1e100)

    def _drawn(self, clusters: Clusters) -> Placed:
        return self.latent.place(clusters, self.rng.standard_normal(self.latent.rows.shape))

    @_quietly
    def take_candidates(self, current: Integers, proposed: Integers) -> Integers:
        """Take the chosen candidates, and offer every row a new draw in its component.

        With candidates, the allocations were a Gibbs draw and stand. Without, each was a proposal,
        and is accepted together with its row. `Coupling` ensures that nothing rejects them later.
        """
        latent = self.latent
        for k, placed in self._candidates.items():
            latent.adopt(placed, (proposed == k) & (current != k))
        placed = self._drawn(self.clusters(proposed))
        latent.adopt(placed, accepted := self.accepts(placed.residuals - latent.residuals))
        return proposed if self._candidates else np.where(accepted, proposed, current)

    # The rest of the sweep, given the rows

    def augment(self) -> list[Stage]:
        """Draw any Student-t factors. The search sets them to 1: it cannot integrate them out."""

        def flatten() -> None:
            if self.space.searching:
                self.core.data.factors[...] = 1

        draws = self.gaussian.tails.augment([])
        return [*draws, Stage(flatten), Stage(fuse(self.summarise()))] if draws else []

    def summarise(self) -> list[Call]:
        return self.gaussian.summarise()

    def hyperparameters(self) -> list[Stage]:
        return self.gaussian.hyperparameters()

    def permute(self) -> list[Call]:
        return self.gaussian.permute()

    def splitting(self) -> Splitting:
        return LatentSplitting(self)

    def searching(self) -> Searching:
        return _Searching(self)

    def constraint(self) -> Constraint:
        return _Likelihood(self)

    # The exchange with PyMC

    def set_rows(self, rows: Floats, offset: Floats) -> None:
        self.latent.origin, self.latent.prepared = offset + self.core.family.prior.center, False

    def load(self) -> list[Call]:
        def load() -> None:
            self.rows[...] = (self.views["rows"] - self.latent.origin) / self.latent.unit
            self.latent.forget()

        return [*self.gaussian.load(), load]

    def store(self) -> list[Call]:
        def store() -> None:
            self.views["rows"][...] = self.rows * self.latent.unit + self.latent.origin

        return [*self.gaussian.store(), store]


class _Likelihood(Constraint):
    def __init__(self, block: LatentBlock) -> None:
        self.block = block

    def log_density(self) -> tuple[list[str], float]:
        return self.block.latent.terms.names, self.block.latent.log_likelihood()

    def accept_allocations(self, current: Integers, proposed: Integers) -> Integers:
        return self.block.take_candidates(current, proposed)


class _Searching(GaussianSearching):
    can_subsample = False

    def log_evidence(self) -> float:
        """Integrate out the rows and means, and charge the precisions for their fit.

        The charge is a rough Occam factor, as in BIC: half a log of the effective rows for each
        entry of each precision and of C0. A row counts by the square of its share below.
        """
        clusters, latent, core = self.block.clusters(), self.block.latent, self.block.core
        result = self.block.absorb(latent.given, clusters.labels, clusters.precisions)[0].sum()
        # The share of a row's variance that its message explains, for the typical row.
        typical, c0 = np.median(latent.H, axis=-1), core.hyper.c0[0]
        shares = np.linalg.solve(clusters.precisions + typical, typical).trace(0, 1, 2) / core.r
        sizes = self.space.counts / 2 * shares**2
        occam = np.log1p(sizes / c0).sum() + np.log1p(np.sum(c0 * sizes / (c0 + sizes)))
        # C0 has wandered in the directions that the rows leave open, so its prior is left out.
        result += latent.residuals.sum() + latent.other_terms
        return float(result - core.r * (core.r + 1) / 4 * occam)
