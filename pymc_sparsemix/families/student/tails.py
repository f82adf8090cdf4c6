"""Student-t tails for the Gaussian block: ν, and the rows' factors u_i ~ Gamma(ν / 2, ν / 2).

Given the factors the components are Gaussian, with weighted statistics. ν and the allocations are
drawn with the factors integrated out, since given them neither could move far.
"""

import math

import numpy as np

from pymc_sparsemix.families.gaussian.core import Core, Tails
from pymc_sparsemix.families.gaussian.scores import prepare_all, squared_distances, tile_scores
from pymc_sparsemix.families.gaussian.state import Components, Rows, Stripes, nu_of
from pymc_sparsemix.families.gaussian.statistics import BLOCK, list_members
from pymc_sparsemix.numerics.exponential import log
from pymc_sparsemix.numerics.jit import helper, kernel
from pymc_sparsemix.numerics.lanes import WIDTH, any_below, gather, load, spread, store, total
from pymc_sparsemix.numerics.linalg import Floats
from pymc_sparsemix.numerics.structs import Random, Struct, room
from pymc_sparsemix.numerics.variates import fill_gamma, log_uniform
from pymc_sparsemix.sampler.block import Stage
from pymc_sparsemix.sampler.partition import Partition

_STEPS = 2


class Degrees(Struct):
    """What the conditional of ν depends on."""

    shape: float  # of the prior of ν
    rate: float
    distances: Floats = room(1, "N padded")  # each row's δ in its own component; 0 in the padding


@kernel
def measure_stripe(
    degrees: Degrees,
    partition: Partition,
    data: Rows,
    components: Components,
    stripes: Stripes,
    stripe: int,
) -> None:
    """Find the distances of one stripe of rows."""
    rows, distances, (K, r) = data.values, degrees.distances, components.means.shape
    whiteners = prepare_all(components.means, components.roots)[0]
    members, sizes = np.empty((K, BLOCK + 40), np.uint32), np.empty(K, np.uint32)
    ranks = np.empty(BLOCK, np.uint32)
    tile = np.empty((r, WIDTH))
    out = np.empty((1, WIDTH))
    last = min((stripe + 1) * stripes.length, partition.n_rows)
    for first in range(stripe * stripes.length, last, BLOCK):
        list_members(partition.allocations[first : min(first + BLOCK, last)], sizes, ranks, members)
        for k in range(K):
            for start in range(0, sizes[k], WIDTH):
                for j in range(r):
                    store(tile, j, 0, gather(rows, j, first, members, k, start))
                store(out, 0, 0, squared_distances(tile_scores(tile, whiteners, k, 0.0)))
                for lane in range(WIDTH):
                    distances[0, np.uint64(first + members[k, start + lane])] = out[0, lane]


@helper
def _log_posterior(degrees: Degrees, log_nu: float, n: int, r: int) -> float:
    """Compute the log density of log ν and of the rows, less what does not depend on ν."""
    nu = math.exp(log_nu)
    distances = degrees.distances
    logs = spread(0.0)
    product = spread(1.0)
    for start in range(0, distances.shape[1], WIDTH):
        term = spread(1.0) + load(distances, 0, start) * spread(1 / nu)
        if any_below(spread(1e150), product * term):  # Few logarithms, and yet no overflow.
            logs, product = logs + log(product), spread(1.0)
        product = product * term
    constant = math.lgamma((nu + r) / 2) - math.lgamma(nu / 2) - r / 2 * math.log(nu / 2)
    likelihood = n * constant - (nu + r) / 2 * total(logs + log(product))
    return float(likelihood + degrees.shape * log_nu - degrees.rate * nu)


@kernel
def draw_nu(
    random: Random, degrees: Degrees, partition: Partition, data: Rows, components: Components
) -> None:
    """Walk on log ν, by steps of all the sizes that its posterior can call for."""
    n, r, rng = partition.n_rows, len(data.values), random.rng
    log_nu = components.log_nu
    current = _log_posterior(degrees, log_nu[0], n, r)
    for _ in range(_STEPS):
        proposal = log_nu[0] + rng.standard_normal() * (1 + n / 16) ** (-rng.random() / 2)
        proposed = _log_posterior(degrees, proposal, n, r)
        if log_uniform(rng) < proposed - current:
            log_nu[0], current = proposal, proposed


@kernel
def draw_factors(
    random: Random, degrees: Degrees, partition: Partition, data: Rows, components: Components
) -> None:
    """Draw u_i ~ Gamma((ν + r) / 2, (ν + δ_i) / 2)."""
    nu, factors, distances = nu_of(components), data.factors, degrees.distances
    fill_gamma(random.rng, (nu + len(data.values)) / 2, factors[0, : partition.n_rows])
    for i in range(partition.n_rows):
        factors[0, i] *= 2 / (nu + distances[0, i])


@kernel
def log_without_factors(
    degrees: Degrees, partition: Partition, data: Rows, components: Components
) -> float:
    """Compute what integrating out the factors adds to the log posterior density."""
    result = _log_posterior(degrees, components.log_nu[0], partition.n_rows, len(data.values))
    for i in range(partition.n_rows):
        result += data.factors[0, i] * degrees.distances[0, i] / 2
    return result


class StudentTails(Tails):
    """Adds the part ``"nu"``. Allocations and gaps are drawn without the factors."""

    has_factors = True

    def __init__(self, core: Core) -> None:
        super().__init__(core)
        shape, rate = core.family.prior.degrees
        self.state = Degrees(N=core.space.n_rows, shape=shape, rate=rate)
        self.views = {"nu": core.components.log_nu.reshape(())}
        self.views["nu"][...] = 0

    def augment(self, unround: list[Stage]) -> list[Stage]:
        core = self.core
        measure = Stage(core.by_stripes([measure_stripe], self.state))
        stages = [
            measure,
            Stage(core.bind(draw_nu, self.state), ("nu",)),
            Stage(core.bind(draw_factors, self.state)),
        ]
        # The search reads the distances of the unrounded rows.
        return [*stages, *unround, measure] if unround else stages

    def log_evidence(self) -> float:
        core = self.core
        return log_without_factors(self.state, core.space.partition, core.data, core.components)
