"""Choose the sweeps for each draw: as many as the larger classes take to forget their sizes.

That is measured in warm-up, so the draws come from one fixed chain: by a pilot run, or in a
larger model, whose moves go on learning, from warm-up's own iterations. The budget is
counted in `Block.work`, and never by the clock, so the seed still decides every draw.
"""

from typing import NamedTuple

import numpy as np
import scipy

from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import bind
from pymc_sparsemix.numerics.structs import Struct
from pymc_sparsemix.sampler.block import Stage
from pymc_sparsemix.sampler.partition import Partition, count_sizeable
from pymc_sparsemix.sampler.sweep import Sweep, runner
from pymc_sparsemix.sampler.workspace import Workspace

BUDGET = 12e6  # of work for each draw
_SHORT, _LONG, _FEWEST_SWEEPS = 16, 100, 128  # A pilot takes so many budgets, and at least sweeps.
_FEWEST_EFFECTIVE = 40  # draws, with which a short pilot will do
_FEWEST_CHANGES = 40  # of the count, which show that a pilot can tell its memory
_DRAWS_PER_EFFECTIVE = 1.5
_ALWAYS_ALLOWED = 4  # sweeps in a larger model, where with fewer, warm-up would be much of the wait
_COUNT_NOISE = 0.25  # the largest variance of a yes or no, beside which rare counts do not matter


class Pace(NamedTuple):
    """The sweeps for each draw, and whether the budget allows no more."""

    sweeps: int = 1
    at_budget: bool = False


class _Record(Struct):
    counts: Integers  # (sweep, K)
    length: Integers  # (1,)


@kernel
def _note_counts(record: _Record, partition: Partition) -> None:
    counts, kept, sweep = partition.counts, record.counts, record.length[0]
    for k in range(len(counts)):
        kept[sweep, k] = counts[k]
    record.length[0] += 1


def _most_sweeps(space: Workspace) -> int:
    return int(BUDGET / sum(member.work() for member in space.members))


def pace_from(space: Workspace, counts: list[Integers]) -> Pace:
    """Choose a pace by the counts of successive sweeps."""
    memory = memory_of_classes(np.array(counts)) if len(counts) >= _FEWEST_SWEEPS else 1.0
    wanted, most = int(memory / _DRAWS_PER_EFFECTIVE), max(_most_sweeps(space), _ALWAYS_ALLOWED)
    return Pace(max(1, min(wanted, most)), wanted >= most)


def choose_pace(sweep: Sweep, has_rivals: bool) -> Pace:
    """Run a pilot, whose first quarter is burn-in, and a longer one if that leaves doubt.

    Within one mode a chain can look quick. So where classes overlap and the search met several
    modes, a count that stands still gets a long pilot, and if it still does, the whole budget.
    """
    space = sweep.space
    most = _most_sweeps(space)
    if most <= 1:
        return Pace(1, True)
    short, long = (max(budgets * most, _FEWEST_SWEEPS) for budgets in (_SHORT, _LONG))
    record = _Record(counts=np.zeros((long, len(space.counts)), np.int32), length=np.zeros(1, int))
    run = runner(space, [*sweep.stages, Stage(bind(_note_counts, record, space.partition))])
    run(short)
    memory = memory_of_classes(judged := record.counts[short // 4 : short])
    least = min(space.weights.least_pace, most)
    if memory < 2 * _DRAWS_PER_EFFECTIVE:
        return Pace(least)
    if (has_rivals and _stands_still(judged)) or memory * _FEWEST_EFFECTIVE > len(judged):
        run(long - short)
        memory = memory_of_classes(judged := record.counts[long // 4 :])
    is_stuck = has_rivals and _stands_still(judged)
    wanted = most if is_stuck else max(least, int(memory / _DRAWS_PER_EFFECTIVE))
    return Pace(min(wanted, most), wanted >= most)


def _stands_still(counts: Integers) -> bool:
    return bool(np.count_nonzero(np.diff(count_sizeable(counts))) < _FEWEST_CHANGES)


def memory_of_classes(counts: Integers) -> float:
    """Give the sweeps for an effective draw of the sizeable classes' number and weights.

    A weight varies about its class's size, afresh in every sweep. So a size that changes slowly,
    but by less than that, counts for little.
    """
    number, n = count_sizeable(counts), counts[0].sum()
    sizes = np.sort(counts, axis=1)[:, -max(1, int(np.median(number))) :].T
    times = [_integrated_time(size, size.mean() * (1 - size.mean() / n) + 1) for size in sizes]
    return max(_integrated_time(number, _COUNT_NOISE), *times)


def _integrated_time(series: Floats, noise: float) -> float:
    """Add up the autocorrelations while they are positive, with white ``noise`` on the series."""
    n, gaps = len(series), series - series.mean()
    covariances = scipy.signal.correlate(gaps, gaps)[n - 1 :] / n
    end = np.argmax(covariances <= 0)
    return float(1 + 2 * covariances[1:end].sum() / (covariances[0] + noise))
