"""The cost of a draw."""

import timeit

import numba
import numpy as np
from common import MODELS, mixture, run_r, sample, simulate, timed

import pymc_sparsemix as smx
from pymc_sparsemix.families.gaussian.allocations import allocate_stripe, prepare_allocations
from pymc_sparsemix.families.gaussian.state import new_ranking
from pymc_sparsemix.numerics.lanes import WIDTH, narrow, spread, spread_like, total
from pymc_sparsemix.numerics.program import fuse

PAPER = {"scheme": "paper"}


def sweeps():
    """A draw through pm.sample beside a bayesm sweep; one core, the best of three turns each."""
    for n, r, ours, theirs in [
        (1000, 4, 10_000, 1000),
        (100_000, 4, 1000, 30),
        (10_000, 30, 200, 8),
    ]:
        rows = simulate(n, r)
        models, seconds = {name: mixture(rows, **o) for name, o in MODELS.items()}, []
        for _ in range(3):
            turn = [sample(m, ours, 0, sparse_mixture=PAPER)[1] / ours for m in models.values()]
            seconds.append([*turn, run_r("bayesm", rows, theirs)[0]])
        *best, peer = np.min(seconds, axis=0) * 1e6
        cells = {
            name: f"{t:,.0f} µs, {peer / t:.1f}×" for name, t in zip(models, best, strict=True)
        }
        yield {"N": n, "r": r, "bayesm": f"{peer:,.0f} µs"} | cells


def growth():
    """Milliseconds of a step at the default prior, after 300 steps of warm-up."""
    sizes = [(n, 4, 15) for n in (1000, 10_000, 100_000, 1_000_000)]
    for n, r, K in [*sizes, (10_000, 10, 15), (10_000, 30, 15), (10_000, 4, 30), (10_000, 4, 100)]:
        model = mixture(simulate(n, r), K=K)
        step, point = smx.SparseMixtureGibbs(model=model, rng=1), model.initial_point()
        seconds = []
        for _ in range(500 if n < 10**6 else 100):
            (point, stats), elapsed = timed(step.step, point)
            seconds.append(elapsed)
        late = 1e3 * np.mean(seconds[len(seconds) * 3 // 5 :])
        yield {"N": n, "r": r, "K": K, "filled": stats[0]["y_filled"], "ms": late}


@numba.njit
def multiply_and_add(n, factor):
    """Run six independent chains of single-precision vectors, which hide each other's latency."""
    x = narrow(spread(factor))
    a, b, c = spread_like(x, 1.0), spread_like(x, 2.0), spread_like(x, 3.0)
    d, e, f = spread_like(x, 4.0), spread_like(x, 5.0), spread_like(x, 6.0)
    for _ in range(n):
        a, b, c, d, e, f = a * x + x, b * x + x, c * x + x, d * x + x, e * x + x, f * x + x
    return total(a + b + c + d + e + f)


def peak():
    """The allocation kernel's share of a core's single-precision peak; 15 filled components."""
    n, rounds = 100_000, 10**6
    for r in (4, 30):
        model = mixture(simulate(n, r))
        step = smx.SparseMixtureGibbs(model=model, rng=1, **PAPER)
        step.step(model.initial_point())
        core = step.chains[0].space.blocks[0].core
        ranking, stripes = new_ranking(core.space.partition, core.data), len(core.stripes.counts)
        core.bind(prepare_allocations, ranking)()
        draw = fuse(core.bind(allocate_stripe, ranking, stripe) for stripe in range(stripes))
        ours = min(timeit.repeat(draw, number=1, repeat=30))
        machine = min(timeit.repeat(lambda: multiply_and_add(rounds, 0.5), number=1, repeat=30))
        # For each row and component: triangular product, length, exponential, sum and distance.
        flops = n * 15 * (r * (r + 1) + 2 * r + 12 + 2) / ours / 1e9
        most = rounds * 12 * WIDTH / machine / 1e9
        yield {"r": r, "GFLOP/s": flops, "peak": most, "share": f"{flops / most:.0%}"}


def identification():
    """Seconds to identify 40,000 draws at N = 1,000, with labels and relabelled draws."""
    model = mixture(simulate(1000), **MODELS["paper, Ng"])
    idata, sampling = sample(model, 10_000, 1000, chains=4, sparse_mixture=PAPER)

    def identify():
        clusters = smx.identify(idata)
        return clusters.labels, clusters.idata

    identify()
    seconds = timed(identify)[1]
    yield {"sampling": sampling, "identify": seconds, "ratio": seconds / sampling}
