"""The passes over all rows, whose stripes may be shared out among threads."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from pymc_sparsemix.kernels.allocations import allocate_stripe, prepare_allocations
from pymc_sparsemix.kernels.gaps import allocate_gap_rows, impute
from pymc_sparsemix.kernels.program import Call, Program, fuse, program
from pymc_sparsemix.kernels.state import State
from pymc_sparsemix.kernels.statistics import pool_stripes, summarise_stripe


class RowPasses:
    """The passes by name, each a list of calls.

    ``"allocate"`` draws the allocations and missing cells, and summarises each stripe while it
    is cached. ``"propose"`` draws the allocations alone; ``"impute"`` and ``"summarise"`` follow.
    """

    def __init__(self, s: State, threads: int) -> None:
        self.state, self.stripes = s, range(len(s.stripe_counts))
        self.threads = min(threads, len(self.stripes))
        gappy = len(s.gap_rows) > 0
        fill = [program(s, [impute])] if gappy else []
        prepare = program(s, [prepare_allocations] + [allocate_gap_rows] * gappy)
        both, pool = self._striped(allocate_stripe, summarise_stripe), program(s, [pool_stripes])
        self.calls = {
            "allocate": fuse([prepare, *fill, both, pool]),
            "propose": fuse([prepare, self._striped(allocate_stripe)]),
            "impute": fuse(fill),
            "summarise": fuse([self._striped(summarise_stripe), pool]),
        }

    def _striped(self, *kernels: Any) -> Call:
        shares = [
            program(self.state, kernels, self.stripes[first :: self.threads])
            for first in range(self.threads)
        ]
        return shares[0] if self.threads == 1 else partial(_in_threads, shares)

    def run(self, name: str) -> None:
        """Make the named pass."""
        for call in self.calls[name]:
            call()


def _in_threads(shares: list[Program]) -> None:
    # No thread outlives the pass, so the process stays safe to fork.
    with ThreadPoolExecutor(len(shares) - 1) as pool:
        jobs = [pool.submit(share) for share in shares[1:]]
        shares[0]()
        for job in jobs:
            job.result()
