"""Independent columns in the sampler. Split-merge integrates out their parameters and ties."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_sparsemix.families import totals
from pymc_sparsemix.families.independent.density import NUMPY
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.numerics.program import Call, bind
from pymc_sparsemix.sampler import split_merge
from pymc_sparsemix.sampler.block import Block, Stage
from pymc_sparsemix.sampler.move import DIVIDING, WEIGHING
from pymc_sparsemix.sampler.workspace import Workspace
from pymc_sparsemix.support.checks import quoted

if TYPE_CHECKING:
    from pymc_sparsemix.families.independent.family import Independent

_LAUNCH_ROWS, _LAUNCH_ROUNDS, _MOST_POWER_STEPS = 500, 2, 8
_ENTRIES_AT_ONCE = 200_000


class IndependentBlock(Block):
    """Keeps the rows' ``statistics``, and the components' ``sums`` of those ``counted``."""

    splits = True

    def __init__(self, space: Workspace, family: "Independent") -> None:
        super().__init__(space, family.density.columns)
        self.family, self.rng, K, r = family, space.random.rng, len(space.counts), family.density.r
        if len(space.declaration.families) == 1:  # It must divide every split, which is dear.
            self.most_attempts = 1.0
        self.ties: Any = np.zeros(r, np.int64)
        self.views = {family.tie: self.ties} | dict.fromkeys(family.density.common, np.ones(r))
        width = family.density.statistics_of(np.zeros((0, r))).shape[1]
        self.totals = totals.new_totals(space.n_rows, K, width)
        self.statistics = self.counted = self.totals.statistics
        self.sums, self.log_chances = self.totals.sums, np.log(family.chances).T
        self.rows = family.standardised(self.statistics)
        self.views |= family.draw(self.sums, self.ties, self.views, np.random.default_rng(0))
        role, self.parts = space.role, tuple(self.views)
        if not (role.owned.isdisjoint(self.parts) or role.plain.issuperset(self.parts)):
            names = map(space.declaration.variable_name, self.parts)
            raise ValueError(
                f"{quoted(names)} are drawn together. They cannot be fixed or given to another "
                "step one by one, nor can other variables depend on them. Use the allocations."
            )

    def set_rows(self, rows: Floats, offset: Floats) -> None:
        self.cells = rows
        self.statistics[...] = self.family.density.statistics_of(rows)
        self.rows = self.family.standardised(self.statistics)

    def take_rows(self, other: Block, rows: Integers) -> None:
        self.set_rows(other.cells[rows], np.zeros(0))  # type: ignore[attr-defined]

    # The sweep

    def parameters(self) -> list[Stage]:
        return [Stage(self._draw, self.parts)]

    def summarise(self) -> list[Call]:
        return [bind(totals.add_up, self.totals, self.space.partition)]

    def _filled(self, but: Integers | None = None) -> Floats:
        filled = self.space.counts > 0
        if but is not None:
            filled[but] = False
        return self.sums[filled]

    def log_joint(self, sums: Floats) -> Floats:
        """Give the log density (tie, column) of these groups' rows together with each tie."""
        marginals = self.family.log_marginals(sums, self.views).sum(axis=0)
        return np.asarray(marginals + self.log_chances)

    def _draw_ties(self, logs: Floats) -> Integers:
        return np.asarray((logs + self.rng.gumbel(size=logs.shape)).argmax(axis=0))

    def _draw(self) -> None:
        """Draw the ties with the parameters integrated out, and then those."""
        self.ties[...] = self._draw_ties(self.log_joint(self._filled()))
        for part, values in self.family.draw(self.sums, self.ties, self.views, self.rng).items():
            self.views[part][...] = values

    def add_scores(self, components: Integers, scores: Floats) -> None:
        coefficients = self.family.density.coefficients(NUMPY, self.views)[components]
        scores[:, : len(self.rows)] += coefficients @ self.statistics.T

    def permute(self) -> list[Call]:
        return [
            *super().permute(),
            bind(totals.follow_permutation, self.totals, self.space.partition),
        ]

    # Split-merge

    def _launch(self, members: Integers, pair: Integers) -> Floats:
        """Find the members' log odds between two fits, which grow out of the anchors' difference.

        Steps of the power method turn that difference towards the direction in which the members
        vary most. Among many columns of noise, nothing else would find it.
        """
        some, rest = members[:_LAUNCH_ROWS], self.log_joint(self._filled(but=pair))
        rows, counted = self.rows[some] - self.rows[some].mean(axis=0), self.counted[some]
        odds = rows @ (rows[1] - rows[0])
        for _ in range(self.rng.integers(_MOST_POWER_STEPS)):
            odds = rows @ (odds @ rows) / (np.abs(odds).max() + 1e-100)
        for turn in range(_LAUNCH_ROUNDS, 0, -1):
            sides = (odds > 0) == (odds[1] > odds[0])
            sides[:2] = False, True
            halves = np.array([~sides, sides], float) @ counted
            ties = self._draw_ties(rest + self.family.log_marginals(halves, self.views).sum(axis=0))
            drawn = self.views | self.family.draw(halves, ties, self.views, self.rng)
            first, second = self.family.density.coefficients(NUMPY, drawn)
            odds = self.statistics[some if turn > 1 else members] @ (second - first)
            odds += np.log(sides.sum() / (~sides).sum())
        return np.asarray(odds)

    def divide(self, place: int) -> Call:
        def divide() -> None:
            move = self.space.move
            if move.phase[0] == DIVIDING and move.divider[0] == place:
                split_merge.divide_by_odds(
                    self.space, self._launch(split_merge.members_of(move), move.pair)
                )

        return divide

    def weigh(self) -> list[Call]:
        def weigh() -> None:
            move = self.space.move
            if move.phase[0] != WEIGHING:
                return
            rest = self.log_joint(self._filled(but=move.pair))
            first, second, both = self.family.log_marginals(self.totals.halves, self.views)
            apart, together = _over_ties(rest + np.array([first + second, both]))
            move.log_ratio[0] += apart - together if move.splitting[0] else together - apart

        return [bind(totals.read_halves, self.totals, self.space.move), weigh]

    def adopt(self) -> list[Call]:
        return [bind(totals.follow_move, self.totals, self.space.move)]

    # Warm-up

    def halver(self) -> Callable[[Integers, int, int], Flags]:
        def halve(members: Integers, old: int, new: int) -> Flags:
            order, sides = self.rng.permutation(len(members)), np.zeros(len(members), bool)
            if len(members) > 1:
                sides[order] = self._launch(members[order], np.array([old, new])) > 0
            return sides

        return halve

    def follow_partition(self, closely: bool) -> None:
        if self.space.role.owned.issuperset(self.parts):
            self._draw()

    def price_of_cluster(self) -> float:
        return float(min(self.family.density.r, 20))

    def log_evidence(self) -> float:
        return float(_over_ties(self.log_joint(self._filled())))

    def merge_gains(self, first: Integers, second: Integers) -> Floats:
        now, gains = self.log_joint(self._filled()), []
        each, step = (
            self.family.log_marginals(self.sums, self.views),
            1 + _ENTRIES_AT_ONCE // now.size,
        )
        for start in range(0, len(first), step):
            a, b = first[start : start + step], second[start : start + step]
            merged = self.family.log_marginals(self.sums[a] + self.sums[b], self.views)
            gains.append(_over_ties(now - each[a] - each[b] + merged))
        return np.asarray(np.concatenate(gains) - _over_ties(now))


def _over_ties(logs: Floats) -> Floats:
    """Sum out the ties of (..., tie, column), and add up the columns."""
    best = logs.max(axis=-2, keepdims=True)
    return np.asarray((best[..., 0, :] + np.log(np.exp(logs - best).sum(axis=-2))).sum(axis=-1))
