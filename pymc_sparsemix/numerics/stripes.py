"""Share out a pass over the rows, stripe by stripe, among threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from pymc_sparsemix.numerics.program import Call, Program, compiled_now, fuse


def striped(calls_for: Callable[[int], list[Program]], n_stripes: int, threads: int) -> Call:
    """Make one call of those for every stripe."""
    threads = min(threads, n_stripes)
    shares = [
        fuse(call for stripe in range(first, n_stripes, threads) for call in calls_for(stripe))
        for first in range(threads)
    ]
    return shares[0] if threads == 1 else partial(_in_threads, compiled_now(shares))


def _in_threads(shares: list[Call]) -> None:
    # No thread outlives the pass, so the process stays safe to fork.
    with ThreadPoolExecutor(len(shares) - 1) as pool:
        jobs = [pool.submit(share) for share in shares[1:]]
        shares[0]()
        for job in jobs:
            job.result()
