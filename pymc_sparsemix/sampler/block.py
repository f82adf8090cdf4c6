"""What the sampler asks of a block: some columns, and their parameters in each component.

Given the allocations, the blocks of a mixture are independent. Most methods return calls for the
sweep to make, in Python or as kernels tied to their arguments by `bind`. docs/new-family.md walks
through an example.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.numerics.program import Call

if TYPE_CHECKING:
    from pymc_sparsemix.sampler.workspace import Workspace


class Stage(NamedTuple):
    """A line of the sweep. It is left out unless the step owns all the ``parts`` that it updates.

    Where other variables depend on its part, its draw is only a proposal. ``nearby`` then adds
    smaller steps, given the `Corrected` that judges them.
    """

    call: Call
    parts: tuple[str, ...] = ()
    nearby: Callable[[Any], None] | None = None


class Block:
    """One chain's state of one block.

    Attributes
    ----------
    views : dict
        Each of the block's parts as PyMC's point holds it. The arrays change in place.
    rows : (N, r) array
        The block's columns, in any units.
    """

    splits = False  # Whether split-merge, the search and the collapsed sweep can include it.
    counts_rows = False  # Whether its `summarise` also renews the partition's counts.
    keeps_scores = False  # Whether `add_scores` is exact and complete right after split-merge.
    continuous = False  # Whether its rows can hold a tight group.
    rehearses = True  # Whether warm-up can work on a sample of its rows.
    quick = False  # Whether it is compiled, so that small tables can afford several sweeps.
    most_attempts = np.inf  # Splits or merges that it can afford in a sweep.

    def __init__(self, space: "Workspace", columns: Any = slice(0)) -> None:
        self.space, self.columns = space, columns
        self.views: dict[str, Floats] = {}
        self.rows: Floats = np.zeros((space.partition.n_rows, 0))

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

    @property
    def memory(self) -> dict[str, Any]:
        """Arrays that outlast a step and are not in the point, such as tuned step sizes."""
        return {}

    # The sweep of Appendix 1

    def opening(self) -> list[Stage]:
        """Before all else: draw what the later stages condition on, but the point does not hold."""
        return []

    def parameters(self) -> list[Stage]:
        """Step 1: draw every component's parameters, given the allocations."""
        return []

    def add_scores(self, components: Integers, scores: Floats) -> None:
        """Step 2: add each row's log density under the components to ``scores[:, :N]``."""
        raise NotImplementedError

    def allocate_alone(self) -> Call | None:
        """Offer a quicker step 2, with `summarise`, for a mixture that has no other block."""
        return None

    def accept_allocations(self, current: Integers, proposed: Integers) -> Integers:
        """Correct the draw of step 2 for whatever `add_scores` could not express."""
        return proposed

    def impute(self) -> list[Call]:
        """Draw missing cells, given the allocations."""
        return []

    def summarise(self) -> list[Call]:
        """Renew whatever the block keeps of the rows of each component."""
        return []

    def hyperparameters(self) -> list[Stage]:
        """Step 3: draw what the components share."""
        return []

    def accept_permutation(self) -> Call | None:
        """Offer a call that sorts ``partition.destinations`` to reject them."""
        return None

    def permute(self) -> list[Call]:
        """Step 4: move component k to ``partition.destinations[k]``."""

        def move() -> None:
            for part in self.views.keys() & self.space.declaration.per_component:
                self.views[part][self.space.partition.destinations] = self.views[part].copy()

        return [*self.store(), move, *self.load()]

    def constrain(self, stage: Stage) -> Stage:
        """Make a stage of another block exact for this block's dependence on its parts."""
        return stage

    # Split-merge; `Move` says when each of these acts

    def prepare_moves(self) -> list[Call]:
        """Get ready for a series of proposals."""
        return []

    def divide(self, place: int) -> Call | None:
        """Offer to divide the members, whenever ``move.divider`` is ``place``."""
        return None

    def advise(self) -> Call | None:
        """Offer to add the block's log odds to each ``move.batch`` of a joint division."""
        return None

    def weigh(self) -> list[Call]:
        """Add the block's factor of the acceptance ratio to ``move.log_ratio``."""
        return []

    def adopt(self) -> list[Call]:
        """Take over an accepted proposal."""
        return []

    def collapsed(self) -> list[Stage]:
        """Follow split-merge: draw all that it integrated out, and then the hyperparameters."""
        return [*self.parameters(), *self.hyperparameters()]

    # Warm-up, where a rough answer can cost a good start but never exactness

    def take_rows(self, other: "Block", rows: Integers) -> None:
        """Take some of another block's rows, for a rehearsal on them."""
        self.rows = other.rows[rows]

    def is_possible(self) -> bool:
        """Tell whether the present state has a positive density."""
        return True

    def log_density(self) -> tuple[list[str], float]:
        """Name the terms of the larger model that the block stands for, and add them up."""
        return [], 0.0

    def halver(self) -> Callable[[Integers, int, int], Flags] | None:
        """Offer a way to choose which members of a component go to an empty one."""
        return None

    def price_of_cluster(self) -> float:
        """Say roughly by what log odds the block's prior opposes one more cluster."""
        return 0.0

    def widen(self) -> None:
        """Make the components so wide that rows which other steps move can find their place."""

    def follow_partition(self, closely: bool) -> None:
        """Bring the parameters near a new partition; ``closely``, the shared ones too."""

    def log_evidence(self) -> float:
        """Approximate the log density of the rows given the partition, up to a constant."""
        raise NotImplementedError

    def merge_gains(self, first: Integers, second: Integers) -> Floats:
        """Approximate what merging each of these pairs would add to `log_evidence`."""
        raise NotImplementedError
