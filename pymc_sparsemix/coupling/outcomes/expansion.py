"""Read the natural parameters of `quadratic` terms: differences of any size give them exactly."""

import numpy as np

from pymc_sparsemix.coupling.outcomes.quadratic import Normals
from pymc_sparsemix.coupling.outcomes.state import Outcomes
from pymc_sparsemix.coupling.passes import Passes, evaluate
from pymc_sparsemix.families.totals import Totals, add_up
from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.linalg import Floats, are_equal, copy
from pymc_sparsemix.sampler.partition import Partition


@helper
def _totals_at(passes: Passes, point: Floats, shared: Floats) -> Floats:
    """Evaluate the terms with all components at one point."""
    parameters, d = passes.parameters, len(point)
    for start in range(0, len(parameters) - len(shared), d):
        copy(point, parameters[start:])
    copy(shared, parameters[len(parameters) - len(shared) :])
    evaluate(passes, False)
    return passes.totals


@kernel
def expand(passes: Passes, origin: Floats, shared: Floats, steps: Floats) -> Floats:
    """Give the natural parameters about the origin, of each unit's terms and each component's."""
    passes.labels.fill(0)
    center, d = _totals_at(passes, origin, shared).copy(), len(origin)
    natural, ups = np.empty((len(center) - 1, d + d * d)), np.empty((d, len(center)))
    for a in range(d):
        point = origin.copy()
        point[a] = origin[a] + steps[a]
        copy(_totals_at(passes, point, shared), ups[a])
        for b in range(a):
            point[b] = origin[b] + steps[b]
            both = _totals_at(passes, point, shared)
            point[b] = origin[b]
            for i in range(len(natural)):
                bend = (ups[a, i] - center[i]) + (ups[b, i] - both[i])
                natural[i, d + a * d + b] = natural[i, d + b * d + a] = bend / (steps[a] * steps[b])
        point[a] = origin[a] - steps[a]
        downs = _totals_at(passes, point, shared)
        for i in range(len(natural)):
            up, down = ups[a, i] - center[i], downs[i] - center[i]
            natural[i, a] = (up - down) / (2 * steps[a])
            natural[i, d + a * d + a] = -(up + down) / steps[a] ** 2
    return natural


@kernel
def read_terms(
    outcomes: Outcomes, partition: Partition, normals: Normals, totals: Totals, always: int
) -> None:
    """Renew the natural parameters: ``always``, or only if the shared unknowns have moved."""
    if always or not are_equal(outcomes.shared, normals.read_at):
        copy(outcomes.shared, normals.read_at)
        # Near the rows, rounding loses little.
        copy(outcomes.matrix[partition.allocations[0]], normals.origin)
        natural = expand(outcomes.scoring.passes, normals.origin, outcomes.shared, normals.steps)
        copy(natural[: partition.n_rows], totals.statistics)
        copy(natural[partition.n_rows :], normals.priors)
        add_up(totals, partition)
