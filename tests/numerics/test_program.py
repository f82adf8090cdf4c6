import gc
import weakref

import numpy as np

from pymc_sparsemix.numerics.program import bind, repeater
from pymc_sparsemix.numerics.structs import Random
from pymc_sparsemix.sampler.partition import new_partition
from pymc_sparsemix.sampler.permutation import draw_destinations


def test_a_program_keeps_its_arguments_alive():
    partition = new_partition(3, np.full(5, -1))
    alive, run = (
        weakref.ref(partition),
        repeater([bind(draw_destinations, Random(rng=np.random.default_rng(0)), partition)]),
    )
    del partition
    gc.collect()
    run(2)
    assert sorted(alive().destinations) == [0, 1, 2]
