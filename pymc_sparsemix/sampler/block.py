"""What the sampler asks of a block: some columns, and their parameters in each component.

Given the allocations, the blocks of a mixture are independent. A `Block` is enough for the paper's
sweep. It may also offer three parts: `Splitting`, `Searching` and `Constraint`.

Most methods do no work themselves. They return calls for the sweep to make again and again: Python
functions, or kernels tied to their arguments by `bind`. docs/new-family.md has an example.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.numerics.program import Call, fuse
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.sampler.move import Move, divide_by_odds, members_of, sides_of
from pymc_sparsemix.sampler.partition import Partition, Scores
from pymc_sparsemix.sampler.role import PER_CELL, Mixture, Role


class Stage(NamedTuple):
    """One update in the sweep. It is left out unless the step owns all the ``parts`` it updates.

    Where other variables depend on its part, its draw is only a proposal. ``local_moves`` then adds
    smaller ones, given the `Corrected` that judges them.
    """

    call: Call
    parts: tuple[str, ...] = ()
    local_moves: Callable[[Any], None] | None = None


class Space(Protocol):
    """What a block sees of its chain. `Workspace` has the details."""

    mixture: Mixture
    role: Role
    n_rows: int
    random: Random
    partition: Partition
    allocations: Integers
    counts: Integers
    tuning: Flags
    searching: Flags
    point: dict[str, Any]
    weights: "Weights"
    blocks: list["Block"]
    constraints: list["Constraint"]
    load: Call

    @property
    def move(self) -> Move: ...
    @property
    def splittings(self) -> list["Splitting"]: ...
    @property
    def summarise(self) -> Call: ...
    def each(self, method: str) -> list[Any]: ...
    def present(self) -> dict[str, Any]: ...
    def store(self) -> None: ...


class Block:
    """One chain's state of one block.

    Attributes
    ----------
    views : dict
        Each of the block's parts as PyMC's point holds it. The arrays change in place.
    tuned : dict
        Arrays that outlast a step and are not in the point, such as step sizes.
    rows : (N, r) array
        The block's columns, in any units.
    """

    def __init__(self, space: Space, columns: Any = slice(0)) -> None:
        self.space, self.columns = space, columns
        self.views: dict[str, Floats] = {}
        self.tuned: dict[str, Any] = {}
        self.rows: Floats = np.zeros((space.n_rows, 0))

    # The exchange with PyMC

    def set_rows(self, rows: Floats, offset: Floats) -> None:
        """Take over the block's columns of the rows less their offset, and of that offset."""
        self.rows = rows

    def load(self) -> list[Call]:
        """Derive any working form of the parameters from the ``views``."""
        return []

    def store(self) -> list[Call]:
        """Bring the ``views`` up to date."""
        return []

    # The sweep of Appendix 1

    def augment(self) -> list[Stage]:
        """Before all else: draw auxiliary variables, such as the errors of rounded cells."""
        return []

    def parameters(self) -> list[Stage]:
        """Step 1: draw every component's parameters, given the allocations."""
        return []

    def add_scores(self, components: Integers, scores: Floats) -> None:
        """Step 2: add each row's log density under the components to ``scores[:, :N]``.

        A block needs either this or `scoring`.
        """
        call, own = self._scoring_for_any
        n = own.n_live[0] = len(components)
        own.live[:n], own.table[:n] = components, scores
        call()
        scores[...] = own.table[:n]

    @cached_property
    def _scoring_for_any(self) -> tuple[Call, Scores]:
        scores = Scores(N=self.space.n_rows, K=len(self.space.counts))
        if not (calls := self.scoring(scores)):
            raise NotImplementedError(f"{type(self).__name__} needs `add_scores` or `scoring`.")
        return fuse(calls), scores

    def scoring(self, scores: Scores) -> list[Call]:
        """Offer kernels that do the same for the live components of ``scores``."""
        return []

    def without_allocations(self) -> list[Stage]:
        """Just before step 2, where split-merge is on: move with the allocations summed out."""
        return []

    def allocate_alone(self) -> Call | None:
        """Offer all of step 2 in a quicker way, for a mixture that has no other block."""
        return None

    def impute(self) -> list[Call]:
        """Draw missing cells, given the allocations."""
        return []

    def summarise(self) -> list[Call]:
        """Renew whatever the block keeps of the rows of each component."""
        return []

    def hyperparameters(self) -> list[Stage]:
        """Step 3: draw what the components share."""
        return []

    def permute(self) -> list[Call]:
        """Step 4: move component k to ``partition.destinations[k]``."""

        def permute_views() -> None:
            for part in self.views.keys() & self.space.mixture.per_component:
                self.views[part][self.space.partition.destinations] = self.views[part].copy()

        return [*self.store(), permute_views, *self.load()]

    def adapt(self) -> None:
        """Adjust what is ``tuned``, after an iteration of warm-up has stored the ``views``."""

    def work(self) -> float:
        """Estimate the block's part of a sweep, in steps as dear as one look-up in a table."""
        n, r = self.rows.shape
        return r * (20.0 * n + 2000 * r)

    # The optional parts

    def splitting(self) -> "Splitting | None":
        """Offer to take part in split-merge, which needs all blocks."""
        return None

    def searching(self) -> "Searching | None":
        """Offer to take part in the warm-up's search, which needs all blocks and split-merge."""
        return None

    def constraint(self) -> "Constraint | None":
        """Ask for a say in the updates of the other blocks."""
        return None


class Weights(Block):
    """The mixture's weights. To the sweep they are one more block, without columns.

    If all rows have the same weights, ``shared`` holds them for kernels, which can then be quicker.
    Their `add_scores` adds the log weights, up to a constant for each row.
    """

    shared: Any = None
    least_pace = 1  # the sweeps for each draw that their own parameters need
    keeps_filled = False  # whether no component may be empty, so that the count is given

    def scoring(self, scores: Scores) -> list[Call]:
        """Begin step 2: list the live components, and set their scores to their log weights."""
        raise NotImplementedError

    def guard(self, draw: Call) -> Call:
        """Correct step 2 for any part of the allocations' prior that the weights do not express."""
        return draw

    def work(self) -> float:
        """Count the allocations and split-merge too."""
        return 4000.0 + 100 * self.space.mixture.K + 28 * self.space.n_rows


class Splitting:
    """A block's part in splits and merges. `split_merge` makes each call only when it is due.

    In Python, write `gain` and, for good proposals, `log_odds`. Kernels take the place of `weigh`
    and `divide`, and work on the `Move`.
    """

    most_attempts = np.inf  # splits or merges that the block can afford in a sweep
    keeps_scores = False  # whether its `add_scores` is exact and complete before `redraw`

    def __init__(self, block: Any) -> None:
        self.block, self.space = block, block.space

    @property
    def collapsed(self) -> frozenset[str]:
        """The parts that the moves integrate out or change, by default the block's parameters.

        Split-merge runs only if the step owns all of them, and no other term reads any.
        """
        return frozenset(self.block.views).difference(PER_CELL)

    def gain(self, first: Integers, second: Integers) -> float:
        """Give the block's log density with these two sets of rows apart, less that together."""
        raise NotImplementedError

    def log_odds(self, members: Integers) -> Floats:
        """Propose with what log odds each member joins ``members[1]`` rather than ``members[0]``.

        Any answer is exact, if it does not depend on how the members are divided now.
        """
        raise NotImplementedError

    def prepare(self) -> list[Call]:
        """Get ready for a series of proposals."""
        return []

    def divide(self) -> Call | None:
        """Offer to draw the sides of a split, and to give the probability of a merge's sides."""
        if type(self).log_odds is Splitting.log_odds:
            return None
        space = self.space

        def divide() -> None:
            members = members_of(space.move)
            space.move.odds[: len(members)] = self.log_odds(members)
            divide_by_odds(space.random, space.move, space.partition)

        return divide

    def advise(self) -> Call | None:
        """Offer to add the block's log odds to each ``move.batch`` of a joint division."""
        return None

    def weigh(self) -> list[Call]:
        """Add the block's factor of the acceptance ratio."""
        space = self.space

        def add_gain() -> None:
            space.move.split_over_merged[0] += self.gain(*sides_of(space.move, space.partition))

        return [add_gain]

    def adopt(self) -> list[Call]:
        """Take over an accepted proposal."""
        return []

    def redraw(self) -> list[Stage]:
        """After the proposals, draw all that they integrated out, and then the hyperparameters."""
        return [*self.block.parameters(), *self.block.hyperparameters()]


class Searching:
    """A block's part in the start and the search. A rough answer costs at most a good start."""

    is_continuous = False  # whether its rows can hold a dense group
    can_subsample = True  # whether the search can work on a sample of its rows

    def __init__(self, block: Any) -> None:
        self.block, self.space = block, block.space

    def log_evidence(self) -> float:
        """Approximate the log density of the rows given the partition, up to a constant."""
        raise NotImplementedError

    def merge_gains(self, first: Integers, second: Integers) -> Floats:
        """Approximate what merging each of these pairs would add to `log_evidence`."""
        return np.zeros(len(first))

    def price_of_cluster(self) -> float:
        """Say roughly by what log odds the block's prior opposes one more cluster."""
        return 0.0

    def is_spent(self) -> bool:
        """Tell whether the search has cost so much that it should end at the first pause."""
        return False

    def follow_partition(self, closely: bool) -> None:
        """Bring the parameters near a new partition; ``closely``, the hyperparameters too."""

    def halver(self) -> Callable[[Integers, int, int], Flags] | None:
        """Offer a function that flags which members of one component go to an empty one."""
        return None

    def widen(self) -> None:
        """Make the components so wide that rows which other steps move can find their place."""

    def take_rows(self, other: Any, rows: Integers) -> None:
        """Take a sample of the rows of another block of this kind."""
        self.block.rows = other.rows[rows]


class Constraint:
    """The say of a block that stands for terms of a larger model."""

    def log_density(self) -> tuple[list[str], float]:
        """Name the terms, and add them up in the present state."""
        raise NotImplementedError

    def accept_allocations(self) -> list[Call]:
        """Correct step 2 for what the scores could not express, by ``partition.previous``."""
        return []

    def accept_permutation(self) -> list[Call]:
        """Offer to reject the permutation, by sorting ``partition.destinations``."""
        return []

    def correct(self, stage: Stage) -> Stage:
        """Make a stage of another block exact, where the terms depend on what it draws."""
        return stage
