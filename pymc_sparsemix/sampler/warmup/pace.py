"""Choose the sweeps for each draw: as many as the larger classes take to forget their sizes.

A pilot run measures that once, in warm-up, so the draws come from one fixed chain. The budget is
counted in `Block.work`, and never by the clock, so the seed still decides every draw.
"""

from typing import NamedTuple

import numpy as np

from pymc_sparsemix.numerics.jit import kernel
from pymc_sparsemix.numerics.linalg import Floats, Integers
from pymc_sparsemix.numerics.program import bind
from pymc_sparsemix.numerics.structs import Struct
from pymc_sparsemix.sampler.block import Stage
from pymc_sparsemix.sampler.partition import Partition, count_sizeable
from pymc_sparsemix.sampler.sweep import Sweep, runner

BUDGET = 12e6  # of work for each draw
_PILOTS = 16, 32, 64, 128  # its possible lengths, in budgets
_FEWEST_SWEEPS, _FEWEST_EFFECTIVE = 128, 40  # of a pilot, unless it has reached the last length
_DRAWS_PER_EFFECTIVE = 1.5
_RARE = 0.05  # A variance of the count well below this changes no answer.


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


def choose_pace(sweep: Sweep) -> Pace:
    """Lengthen the pilot until it is long enough to judge. Its first quarter is burn-in."""
    space = sweep.space
    most = int(BUDGET / sum(member.work() for member in space.members))
    if most <= 1:
        return Pace(1, True)
    lengths = [max(budgets * most, _FEWEST_SWEEPS) for budgets in _PILOTS]
    counts = np.zeros((lengths[-1], len(space.counts)), np.int32)
    record = _Record(counts=counts, length=np.zeros(1, np.int64))
    run = runner(space, [*sweep.stages, Stage(bind(_note_counts, record, space.partition))])
    for length in lengths:
        run(length - int(record.length[0]))
        judged = counts[length // 4 : length]
        if (memory := memory_of_classes(judged)) * _FEWEST_EFFECTIVE <= len(judged):
            break
    wanted = max(1, int(memory / _DRAWS_PER_EFFECTIVE))
    return Pace(min(wanted, most), wanted >= most)


def memory_of_classes(counts: Integers) -> float:
    """Give the sweeps for an effective draw of the sizeable classes' number and weights.

    A weight varies about its class's size, afresh in every sweep. So a size that changes slowly,
    but by less than that, counts for little.
    """
    number, n = count_sizeable(counts), counts[0].sum()
    sizes = np.sort(counts, axis=1)[:, -max(1, number.max()) :].T
    times = [_integrated_time(size, size.mean() * (1 - size.mean() / n) + 1) for size in sizes]
    return max(_integrated_time(number, _RARE), *times)


def _integrated_time(series: Floats, noise: float) -> float:
    """Add up the autocorrelations while they are positive, with white ``noise`` on the series."""
    n = len(series)
    spectrum = np.abs(np.fft.rfft(series - series.mean(), 2 * n)) ** 2
    covariances = np.fft.irfft(spectrum)[:n] / n
    end = np.argmax(covariances <= 0)
    return float(1 + 2 * covariances[1:end].sum() / (covariances[0] + noise))
