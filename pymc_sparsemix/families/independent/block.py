"""Independent columns in the sampler. Split-merge integrates out their parameters and strengths."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_sparsemix.families import totals
from pymc_sparsemix.families.independent.density import NUMPY
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.numerics.program import Call, bind
from pymc_sparsemix.sampler.block import Block, Searching, Splitting, Stage
from pymc_sparsemix.sampler.workspace import Workspace
from pymc_sparsemix.support.checks import quoted

if TYPE_CHECKING:
    from pymc_sparsemix.families.independent.family import Independent

_LAUNCH_ROWS, _LAUNCH_ROUNDS, _MOST_POWER_STEPS = 500, 2, 8
_ENTRIES_AT_ONCE = 200_000


class State:
    """One chain's state of the columns, which the block and its parts share.

    Attributes
    ----------
    statistics : (N, D) array
        Those by which the rows are scored: the array of the ``totals``, unless auxiliaries copy it.
    totals : Totals
        The statistics given any `Auxiliaries`, and their sums in each component.
    ties : (r,) array
        For each column, the index of its prior's strength.
    """

    def __init__(self, space: Workspace, family: "Independent") -> None:
        self.space, self.family, self.rng, r = space, family, space.random.rng, family.density.r
        width = family.density.statistics_of(np.zeros((0, r))).shape[1]
        self.totals = totals.new_totals(space.n_rows, space.mixture.K, width)
        self.statistics = self.totals.statistics
        self.ties: Any = np.zeros(r, np.int64)
        self.log_chances = np.log(family.chances).T
        self.views = {family.tie: self.ties} | dict.fromkeys(family.density.common, np.ones(r))
        self.views |= family.draw(self.totals.sums, self.ties, self.views, np.random.default_rng(0))

    def log_marginals(self, sums: Floats) -> Floats:
        """Integrate out the parameters of groups, as (group, strength, column)."""
        return self.family.log_marginals(sums, self.views)

    def log_joint(self, but: Integers | None = None) -> Floats:
        """Give the log density (strength, column) of each strength and the filled components."""
        filled = self.space.counts > 0
        if but is not None:
            filled[but] = False
        marginals = self.log_marginals(self.totals.sums[filled]).sum(axis=0)
        return np.asarray(marginals + self.log_chances)

    def draw_ties(self, logs: Floats) -> Integers:
        """Draw each column's strength, given such log densities."""
        return np.asarray((logs + self.rng.gumbel(size=logs.shape)).argmax(axis=0))


class Auxiliaries:
    """What a family must draw before its priors are conjugate. By default nothing."""

    def __init__(self, state: State) -> None:
        self.state = state
        self.views: dict[str, Floats] = {}

    def set_rows(self, rows: Floats) -> None:
        """Take note of the cells."""

    def load(self) -> list[Call]:
        """Put the ``views`` into the statistics."""
        return []

    def draw(self) -> list[Stage]:
        """Draw the variables of single cells, and change the statistics by them."""
        return []

    def move_common(self, thoroughly: bool) -> None:
        """Update the parameters that all components share, with the others integrated out."""

    def log_evidence(self) -> float:
        """Approximate the log density of the rows given the partition, without these variables."""
        return float(_sum_over_strengths(self.state.log_joint()))


class IndependentBlock(Block):
    """Conjugate columns, given the ``auxiliaries`` that it holds."""

    def __init__(
        self, space: Workspace, family: "Independent", auxiliaries: type[Auxiliaries]
    ) -> None:
        super().__init__(space, family.density.columns)
        self.state = State(space, family)
        self.auxiliaries = auxiliaries(self.state)
        self.views = self.state.views | self.auxiliaries.views
        self.parts = tuple(self.state.views)
        self.rows = family.standardised(self.state.statistics)
        role = space.role
        owns_some, owns_all = not role.owned.isdisjoint(self.parts), role.plain >= set(self.parts)
        if owns_some and not owns_all:
            names = [f"{space.mixture.name}_{part}" for part in self.parts]
            raise ValueError(
                f"{quoted(names)} are drawn together. They cannot be fixed or given to another "
                "step one by one, nor can other variables depend on them. Use the allocations."
            )

    def set_rows(self, rows: Floats, offset: Floats) -> None:
        state, self.cells = self.state, rows
        state.statistics[...] = state.family.density.statistics_of(rows)
        self.rows = state.family.standardised(state.statistics)
        self.auxiliaries.set_rows(rows)

    def load(self) -> list[Call]:
        return self.auxiliaries.load()

    def augment(self) -> list[Stage]:
        draws = self.auxiliaries.draw()
        return [*draws, *map(Stage, self.summarise())] if draws else []

    def parameters(self) -> list[Stage]:
        return [Stage(self.draw, self.parts)]

    def draw(self) -> None:
        """Draw the strengths with the parameters integrated out, and then those."""
        state = self.state
        self.auxiliaries.move_common(thoroughly=False)
        state.ties[...] = state.draw_ties(state.log_joint())
        drawn = state.family.draw(state.totals.sums, state.ties, state.views, state.rng)
        for part, values in drawn.items():
            self.views[part][...] = values

    def add_scores(self, components: Integers, scores: Floats) -> None:
        coefficients = self.state.family.density.coefficients(NUMPY, self.views)[components]
        scores[:, : len(self.rows)] += coefficients @ self.state.statistics.T

    def summarise(self) -> list[Call]:
        return [bind(totals.add_up, self.state.totals, self.space.partition)]

    def permute(self) -> list[Call]:
        of_sums = bind(totals.follow_permutation, self.state.totals, self.space.partition)
        return [*super().permute(), of_sums]

    def splitting(self) -> Splitting:
        return _Splitting(self)

    def searching(self) -> Searching:
        return _Searching(self)

    def launch(self, members: Integers, pair: Integers) -> Floats:
        """Find the members' log odds between two fits, which grow out of the anchors' difference.

        Steps of the power method turn that difference towards the direction in which the members
        vary most. Among many columns of noise, nothing else would find it. None of this uses the
        present sides, so a split and the merge that undoes it propose alike.
        """
        state, some = self.state, members[:_LAUNCH_ROWS]
        rest = state.log_joint(but=pair)
        rows = self.rows[some] - self.rows[some].mean(axis=0)
        projection = rows @ (rows[1] - rows[0])
        for _ in range(state.rng.integers(_MOST_POWER_STEPS)):
            projection = rows @ (projection @ rows) / (np.abs(projection).max() + 1e-100)
        odds, statistics = projection, state.totals.statistics[some]
        for turn in range(_LAUNCH_ROUNDS, 0, -1):
            # Orient the cut so that the second anchor is on the second side.
            sides = (odds > 0) == (odds[1] > odds[0])
            sides[:2] = False, True
            halves = np.array([~sides, sides], float) @ statistics
            ties = state.draw_ties(rest + state.log_marginals(halves).sum(axis=0))
            drawn = state.views | state.family.draw(halves, ties, state.views, state.rng)
            first, second = state.family.density.coefficients(NUMPY, drawn)
            odds = state.statistics[some if turn > 1 else members] @ (second - first)
            odds += np.log(sides.sum() / (~sides).sum())
        return np.asarray(odds)


class _Splitting(Splitting):
    def __init__(self, block: IndependentBlock) -> None:
        super().__init__(block)
        self.state = block.state
        if len(self.space.mixture.blocks) == 1:  # It must divide every split, which is dear.
            self.most_attempts = 1.0

    def log_odds(self, members: Integers) -> Floats:
        return np.asarray(self.block.launch(members, self.space.move.pair))

    def weigh(self) -> list[Call]:
        state, move = self.state, self.space.move

        def add_gain() -> None:
            rest = state.log_joint(but=move.pair)
            first, second, both = state.log_marginals(state.totals.halves)
            apart, together = _sum_over_strengths(rest + np.array([first + second, both]))
            move.split_over_merged[0] += apart - together

        return [bind(totals.read_halves, state.totals, move), add_gain]

    def adopt(self) -> list[Call]:
        return [bind(totals.follow_move, self.state.totals, self.space.move)]


class _Searching(Searching):
    block: IndependentBlock

    def take_rows(self, other: Any, rows: Integers) -> None:
        self.block.set_rows(other.cells[rows], np.zeros(0))

    def halver(self) -> Callable[[Integers, int, int], Flags]:
        def halve(members: Integers, old: int, new: int) -> Flags:
            order = self.space.random.rng.permutation(len(members))
            sides = np.zeros(len(members), bool)
            if len(members) > 1:
                sides[order] = self.block.launch(members[order], np.array([old, new])) > 0
            return sides

        return halve

    def follow_partition(self, closely: bool) -> None:
        if self.space.role.owned.issuperset(self.block.parts):
            self.block.auxiliaries.move_common(thoroughly=True)
            self.block.draw()

    def price_of_cluster(self) -> float:
        return float(min(len(self.block.state.ties), 20))

    def log_evidence(self) -> float:
        return self.block.auxiliaries.log_evidence()

    def merge_gains(self, first: Integers, second: Integers) -> Floats:
        state, gains = self.block.state, []
        now, sums = state.log_joint(), state.totals.sums
        each, step = state.log_marginals(sums), 1 + _ENTRIES_AT_ONCE // now.size
        for start in range(0, len(first), step):
            a, b = first[start : start + step], second[start : start + step]
            merged = state.log_marginals(sums[a] + sums[b])
            gains.append(_sum_over_strengths(now - each[a] - each[b] + merged))
        return np.asarray(np.concatenate(gains) - _sum_over_strengths(now))


def _sum_over_strengths(logs: Floats) -> Floats:
    """Sum out the strengths of log densities (..., strength, column), and add up the columns."""
    best = logs.max(axis=-2, keepdims=True)
    return np.asarray((best[..., 0, :] + np.log(np.exp(logs - best).sum(axis=-2))).sum(axis=-1))
