"""The terms that depend on the allocations or on latent rows, as a block that scores each unit.

Where each entry of a term depends on one unit's allocation, an evaluation for each component
tabulates it, and the table joins the allocation draw. Whatever the table misses enters a
Metropolis-Hastings ratio. Splits, merges and permutations are judged by the whole of the terms.
The units' own variables follow all these moves, since the block holds them as their noise.
"""

from functools import cached_property
from typing import Any, cast

import numpy as np

from pymc_sparsemix.coupling import messages
from pymc_sparsemix.coupling.hamiltonian import metric, move, tuning
from pymc_sparsemix.coupling.latent.clusters import Clusters, new_clusters
from pymc_sparsemix.coupling.outcomes import allocations, effects, state, summed_splits
from pymc_sparsemix.coupling.scores import Scorer
from pymc_sparsemix.coupling.selection import Selection
from pymc_sparsemix.coupling.terms import Terms
from pymc_sparsemix.mixing.conditionals import new_weights
from pymc_sparsemix.numerics.jit import compiled
from pymc_sparsemix.numerics.linalg import Floats
from pymc_sparsemix.numerics.program import Call, Program, bind_by_type, fuse
from pymc_sparsemix.sampler.block import Block, Stage
from pymc_sparsemix.sampler.partition import Scores
from pymc_sparsemix.sampler.permutation import following
from pymc_sparsemix.sampler.role import UNKNOWNS
from pymc_sparsemix.sampler.workspace import Workspace

_ENTRIES_PER_CALL = 500  # which take as long as a pass through no entries at all
_WORK_PER_ENTRY = 25.0  # in one pass
_ROUNDS = 2  # of Newton's method in a Laplace fit
_RATE = 0.05  # at which warm-up forgets how many passes a sweep takes
_REFITS_IF_CENTRED, _REFITS_IF_NOT = 0.5, 0.2  # shares of the sweeps


def _refit_chance(terms: Terms, r: int) -> float:
    """Say in what share of the sweeps the effects' places follow the terms, and not the messages.

    Messages are several times cheaper. But they cannot tell that another component would put the
    user's effects elsewhere, and centred ones make a funnel with their spread.
    """
    if r:  # They know a latent row's component, though not what else its allocation changes.
        return float(terms.has_normal_effects and terms.key in terms.names_read)
    if not terms.effects.width:
        return 0.0
    if terms.has_normal_effects:
        return 1.0
    return _REFITS_IF_CENTRED if terms.has_centred_effects else _REFITS_IF_NOT


class Unknowns(Block):
    """One chain's view of the selected terms. It samples their `UNKNOWNS`, if the step does."""

    def __init__(self, selection: Selection, space: Workspace) -> None:
        super().__init__(space)
        self.terms = terms = cast(Terms, selection.terms)
        self.reads_mixture, self.samples = selection.reads_mixture, UNKNOWNS in space.role.owned
        clusters = self.new_clusters()
        is_fitted = self.samples and not len(clusters.unit)
        rounds = 1 if terms.has_normal_effects else _ROUNDS
        self.scorer = Scorer(terms, rounds * is_fitted, widens=not terms.has_normal_effects)
        chance = _refit_chance(terms, len(clusters.unit)) if self.samples else 0.0
        self.outcomes = own = state.new_outcomes(self.scorer, clusters, chance, space)
        # Sweeps with a Laplace fit and those without have each their own settings; the usual first.
        kinds = [False] if not self.scorer.rounds else [True] if chance == 1 else [False, True]
        self.dynamics = [
            (
                tuning.Hamiltonian(searching=space.searching, integrates=kind),
                metric.new_metric(own, terms.carried.width),
            )
            for kind in kinds
        ]
        self.hamiltonian, self.metric = self.dynamics[0]
        self.attempts = summed_splits.Attempts()
        self.n_passes, self.passes_per_sweep = np.zeros(1), np.ones(1)

        self.views = terms.carried.parts(own.matrix) | terms.shared.parts(own.shared[None])
        self.views |= terms.effects.parts(own.effects)
        fit = self.scorer.fit
        learned: list[Any] = [fit.anchors, fit.scales, self.attempts.tally]
        learned += [self.n_passes, self.passes_per_sweep, self.scorer.passes.count]
        learned += [getattr(own.scoring.messages, name) for name in messages.LEARNED]
        for settings, masses in self.dynamics:
            learned += [getattr(settings, name) for name in tuning.LEARNED]
            learned += [getattr(masses, name) for name in metric.LEARNED]
        self.tuned = {str(place): array for place, array in enumerate(learned)}
        compiled(state.density, own, space.partition.allocations, own.unknowns)

    def new_clusters(self) -> Clusters:
        """Make room for the components of latent rows, of which there are none here."""
        terms = self.terms
        return new_clusters(terms.carried.shape, 0, terms.n, terms.shared.size, equal=False)

    def program(self, kernel: Any, *more: Any) -> Program:
        """Tie a kernel to the structs that it asks for."""
        space, own = self.space, (self.outcomes, self.metric, self.hamiltonian)
        weights = space.weights.shared or new_weights(space, a=1.0, reward=0.0)
        return bind_by_type(kernel, space.random, space.partition, space.move, weights, *own, *more)

    def bind(self, kernel: Any, *more: Any) -> list[Call]:
        """Do the same for a kernel that evaluates the terms, which must see the present mixture."""
        program = self.program(kernel, *more)
        return [self.refresh, program] if self.reads_mixture else [program]

    # The exchange with PyMC

    def read_point(self) -> None:
        """Take over the rest of the model."""
        self.scorer.read(self.space.point | self.space.present())

    def refresh(self) -> None:
        """If the terms read the mixture's parameters, let them see those as they are now."""
        if self.reads_mixture:
            self.space.store()
            self.read_point()

    def find_noise(self) -> list[Call]:
        """Derive the noise from the effects' views."""
        return [self.program(effects.load, int(self.samples))] if self.terms.effects.width else []

    def find_effects(self) -> list[Call]:
        """Bring the effects' views up to date."""
        return [self.program(effects.store)] if self.terms.effects.width else []

    def load(self) -> list[Call]:
        return [self.read_point, *self.find_noise()]

    def store(self) -> list[Call]:
        return [*self.find_effects(), self.scorer.check]

    def density(self, parameters: Floats | None = None) -> float:
        """Add up the terms under the present allocations, by default at the present unknowns."""
        self.refresh()
        parameters = self.outcomes.unknowns if parameters is None else parameters
        found = state.density(self.outcomes, self.space.partition.allocations, parameters)
        self.scorer.check()
        return found

    # The sweep

    def augment(self) -> list[Stage]:
        return [Stage(self.program(effects.choose_noise))] if len(self.dynamics) > 1 else []

    def of_effects(self) -> list[Stage]:
        """Move each unit's own variables by themselves."""
        calls = [self.program(effects.learn), self.program(effects.draw)]
        return [Stage(fuse(calls), (UNKNOWNS,))] if self.terms.effects.width else []

    def by_gradient(self, may_sum: bool) -> list[Stage]:
        """Move all unknowns together."""
        calls = [
            call
            for place, pair in enumerate(self.dynamics if self.samples else [])
            for call in self.bind(move.move, *pair, int(may_sum and not place))
        ]
        return [Stage(fuse(calls), (UNKNOWNS,))] if calls else []

    @cached_property
    def relax(self) -> Call:
        """Do both, given the allocations."""
        return fuse(stage.call for stage in Unknowns.parameters(self) if self.samples)

    def parameters(self) -> list[Stage]:
        return [*self.of_effects(), *self.by_gradient(may_sum=False)]

    def without_allocations(self) -> list[Stage]:
        # Any other block would pin the allocations down, or have a say in them.
        weights, is_alone = self.space.weights, len(self.space.blocks) == 1
        is_tabulated = not (self.reads_mixture or self.terms.structure.ties_rows)
        may_sum = is_alone and is_tabulated and weights.shared is not None
        stages = self.by_gradient(may_sum)
        if may_sum and self.outcomes.matrix.size:
            stages.append(Stage(self.program(summed_splits.split_or_merge, self.attempts)))
        return stages

    def scoring(self, scores: Scores) -> list[Call]:
        return self.bind(allocations.add_scores, scores)

    def permute(self) -> list[Call]:
        return following(self.space, self.outcomes.matrix)

    @property
    def cost(self) -> int:
        """The time of one pass, in entries of the terms."""
        return len(self.terms.owners) + self.terms.effects.size + _ENTRIES_PER_CALL

    def reset_tally(self) -> None:
        """Begin to count an iteration's passes and trajectories."""
        for settings, _ in self.dynamics:
            settings.tally.fill(0)
        self.n_passes += self.scorer.passes.count
        self.scorer.passes.count.fill(0)

    @property
    def _tally(self) -> list[float]:
        return list(np.sum([settings.tally for settings, _ in self.dynamics], axis=0).tolist())

    def statistics(self) -> dict[str, Any]:
        """Describe the trajectories since then."""
        transitions, n_steps, divergences, acceptance = self._tally
        return {
            "diverging": divergences > 0,
            "step_size": float(self.hamiltonian.step[0]),
            "n_steps": int(n_steps),
            "acceptance_rate": acceptance / max(transitions, 1),
        }

    def adapt(self) -> None:
        transitions, count = max(self._tally[0], 1), self.scorer.passes.count
        self.passes_per_sweep += _RATE * (count[0] / transitions - self.passes_per_sweep)

    def work(self) -> float:
        return float(_WORK_PER_ENTRY * self.cost * self.passes_per_sweep[0])
