"""A Gaussian block that moves its latent rows along with their allocations and components.

Given its allocation a noisy row hardly moves, nor the allocation given the row. So these moves
work with the rows integrated out, as `rows` describes. The Gaussian block's own moves, given the
rows, stay in the sweep: they are the better ones where the rows are known precisely.
"""

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_sparsemix.families.gaussian.block import GaussianBlock
from pymc_sparsemix.families.gaussian.state import SPAN
from pymc_sparsemix.families.latent import interweaving, messages
from pymc_sparsemix.families.latent.rows import LatentRows, Placed, Shapes
from pymc_sparsemix.families.latent.split_merge import CarriedSplitMerge
from pymc_sparsemix.families.latent.wandering import ALLOCATIONS, PRECISIONS, SCALE, wander
from pymc_sparsemix.numerics.jit import entry_point
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.numerics.program import Call
from pymc_sparsemix.sampler.block import Stage
from pymc_sparsemix.sampler.split_merge import proposals
from pymc_sparsemix.sampler.workspace import Workspace

if TYPE_CHECKING:
    from pymc_sparsemix.families.gaussian.family import Gaussian

_ATTEMPTS = 0.15  # splits or merges in a sweep with the rows integrated out
_FREE_STEPS = 30  # At the start of warm-up, rows go wherever their messages send them.
# A long walk costs about as much as the rest of an iteration: this many cells, within bounds.
_CELLS_PER_WALK, _FEWEST_MOVES, _MOST_MOVES_PER_FEATURE = 24_000, 6, 16
_SHORT_WALK = 3

# Proposals far out have no density, and are rejected.
_quietly = np.errstate(all="ignore")


class LatentBlock(GaussianBlock):
    """Adds the part ``"rows"`` to the Gaussian block."""

    rehearses, quick, most_attempts, most_single_rows = False, False, 1.0, 0

    def __init__(self, space: Workspace, family: "Gaussian") -> None:
        super().__init__(space, family)
        self.latent = LatentRows(space.role.row_terms, space, self.data, family.unit)
        self.views["rows"], self.rng = np.zeros(self.rows.shape), space.random.rng

    def shapes(self, labels: Any = None) -> Shapes:
        """Give the present components, with the present allocations or others; make messages."""
        own, labels = self.components, self.space.allocations if labels is None else labels
        shapes = Shapes(labels.astype(np.int16), own.means.copy(), own.roots @ own.roots.mT)
        self.latent.prepare(shapes)
        return shapes

    def absorb(
        self, given: messages.Messages, labels: Any, precisions: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Integrate out these rows and the means; see `messages.absorb`."""
        prior = self.hyper.center, SPAN * np.sqrt(self.hyper.shrinkage)
        return messages.absorb(given, labels.astype(np.int16), precisions, *prior)

    def _accepts(self, ratios: Any) -> Flags:
        return np.asarray(-self.rng.exponential(size=np.shape(ratios)) < ratios)

    # The rows given their components

    def parameters(self) -> list[Stage]:
        alone = "allocations" not in self.space.role.owned
        return [*super().parameters(), *[Stage(self._move_rows, ("rows",))] * alone]

    @_quietly
    def _move_rows(self) -> None:
        """Renew each row's noise, or walk on it, which also gets a row out of the tails."""
        latent, shapes, n = self.latent, self.shapes(), len(self.rows)
        noise, fresh = latent.noise(shapes), self.rng.standard_normal((self.r, n))
        free = self.space.tuning[0] and latent.age[0] <= _FREE_STEPS
        walks = (self.rng.random(n) < 0.5) & (not (free or latent.gaussian[0]))
        steps = 3 * 0.05 ** self.rng.random(n) / np.sqrt(self.r)
        moved = np.where(walks, noise + steps * fresh, fresh)
        latent.note_residuals(placed := latent.place(shapes, moved))
        normal = walks * (np.square(noise) - np.square(moved)).sum(axis=0) / 2
        current = -np.inf if free else latent.residuals
        latent.adopt(placed, self._accepts(placed.residuals + normal - current))

    # Each row with its allocation

    def allocate_alone(self) -> None:
        return None

    @_quietly
    def add_scores(self, components: Integers, scores: Floats) -> None:
        """Score by the messages, and where those are rough, by a candidate row in each component.

        The present row is the candidate in its own component, so that choosing among them by
        their residuals too is a Gibbs draw (Carlin and Chib 1995).
        """
        shapes, latent, n = self.shapes(), self.latent, len(self.rows)
        scores[:, :n] += messages.score(latent.given, *shapes[1:], components)
        self._candidates: dict[int, Placed] = {}
        for line, k in enumerate([] if latent.gaussian[0] else components):
            self._candidates[k] = placed = self._drawn(
                shapes._replace(labels=np.full(n, k, np.int16))
            )
            residuals = np.where(shapes.labels == k, latent.residuals, placed.residuals)
            scores[line, :n] += np.fmax(residuals, -1e100)

    def _drawn(self, shapes: Shapes) -> Placed:
        return self.latent.place(shapes, self.rng.standard_normal(self.latent.rows.shape))

    @_quietly
    def accept_allocations(self, current: Integers, proposed: Integers) -> Integers:
        """Take the chosen candidates, and offer every row a new draw in its component."""
        latent = self.latent
        for k, placed in self._candidates.items():
            latent.adopt(placed, (proposed == k) & (current != k))
        latent.note_residuals(placed := self._drawn(self.shapes(proposed)))
        latent.adopt(placed, accepted := self._accepts(placed.residuals - latent.residuals))
        return proposed if self._candidates else np.where(accepted, proposed, current)

    # The components, with the rows' noise held fixed

    def prepare_moves(self) -> list[Call]:
        members = [CarriedSplitMerge(self) if each is self else each for each in self.space.members]
        return [*proposals(self.space, members, _ATTEMPTS), *super().prepare_moves()]

    def collapsed(self) -> list[Stage]:
        return [*super().collapsed(), Stage(self._move_components)]

    @cached_property
    def _wander(self) -> Any:
        space, latent = self.space, self.latent
        structs = space.random, space.partition, space.weights.state, self.components, self.hyper
        arguments = *structs, self.prior, latent.given
        return partial(entry_point(wander, *arguments, 0, 0), *arguments)

    @_quietly
    def _move_components(self) -> None:
        """Walk far if the residuals will not object, and else in steps that they can accept."""
        shapes, chance = self.shapes(), self.rng.random()
        if self.latent.gaussian[0]:
            affordable = _CELLS_PER_WALK // (self.rows.size * max(1, self.r // 2))
            n_moves = np.clip(affordable, _FEWEST_MOVES, _MOST_MOVES_PER_FEATURE * self.r)
            self._walk(shapes, ALLOCATIONS if len(self.space.blocks) == 1 else SCALE, int(n_moves))
            return
        if chance < 0.4:
            self._walk(shapes, PRECISIONS if chance < 0.25 else SCALE, _SHORT_WALK)
        elif chance < 0.7 and self.prior.moves_scale:
            interweaving.stretch_all(self)
        interweaving.move_each(self)

    def _walk(self, shapes: Shapes, last_kind: int, n_moves: int) -> None:
        """Judge a walk by the residuals: component by component, if nothing ties them together."""
        space, latent, own = self.space, self.latent, self.components
        arrays = own.means, own.roots, self.hyper.scale_root, space.allocations, space.counts
        before, noise = [array.copy() for array in arrays], latent.noise(shapes)
        self._wander(last_kind, n_moves)
        placed = latent.place(self.shapes(), noise)
        gains = placed.residuals - latent.residuals
        if last_kind == PRECISIONS:
            kept = self._accepts(np.bincount(space.allocations, gains, len(own.means)))
            latent.adopt(placed, kept[space.allocations])
            own.means[~kept], own.roots[~kept] = before[0][~kept], before[1][~kept]
        elif self._accepts(gains.sum()):
            latent.adopt(placed, True)
        else:
            for array, values in zip(arrays, before, strict=True):
                array[...] = values

    # The exchange with PyMC

    def set_rows(self, rows: Floats, offset: Floats) -> None:
        self.latent.origin, self.latent.prepared = offset + self.family.prior.center, False

    def load(self) -> list[Call]:
        def load() -> None:
            self.rows[...] = (self.views["rows"] - self.latent.origin) / self.family.unit
            self.latent.forget()

        return [*super().load(), load]

    def store(self) -> list[Call]:
        def store() -> None:
            self.views["rows"][...] = self.rows * self.family.unit + self.latent.origin

        return [*super().store(), store]

    @property
    def memory(self) -> dict[str, Any]:
        return self.latent.memory

    # Warm-up

    def log_density(self) -> tuple[list[str], float]:
        self.shapes()
        return self.latent.terms.names, float(self.latent.likelihoods(self.latent.rows)[0].sum())

    def log_evidence(self) -> float:
        """Integrate out the rows and means, and charge the precisions for their fit."""
        shapes, latent = self.shapes(), self.latent
        result = self.absorb(latent.given, shapes.labels, shapes.precisions)[0].sum()
        # The share of a row's variance that its message explains, for the typical row.
        typical, c0 = np.median(latent.H, axis=-1), self.hyper.c0[0]
        shares = np.linalg.solve(shapes.precisions + typical, typical).trace(0, 1, 2) / self.r
        sizes = self.space.counts / 2 * shares**2
        occam = np.log1p(sizes / c0).sum() + np.log1p(np.sum(c0 * sizes / (c0 + sizes)))
        # C0 has wandered in the directions that the rows leave open, so its prior is left out.
        return float(result - self.r * (self.r + 1) / 4 * occam + latent.residuals.sum())
