"""Measure Monte Carlo error: of the relabelled draws, and of the count's probability."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pymc_sparsemix.posterior.reading.backends import sampler_stats
from pymc_sparsemix.posterior.reading.trace import Array, Census, MixtureTrace
from pymc_sparsemix.posterior.relabelling.relabelled import Relabelled
from pymc_sparsemix.sampler.partition import count_sizeable
from pymc_sparsemix.support.compat import ess, rhat

FEWEST_DRAWS = 20  # a chain, below which nothing can be judged

_ENOUGH_EFFECTIVE = 100  # for an error of a tenth of a posterior standard deviation
_RHAT, _SHORT_CHAIN = 1.05, 100
_EXAMINED = 4  # entries of one variable
_MORE = 5  # times as many sweeps are advised


class Convergence(NamedTuple):
    """The least effective sample size and the largest r-hat among a variable's entries."""

    ess: float
    rhat: float
    length: int  # of the chains

    @property
    def chains_differ(self) -> bool:
        """Whether r-hat is higher than chance makes it in chains of this length."""
        return self.rhat > _RHAT + 15 / self.length


def enough_effective(n_chains: int, length: int) -> float:
    """Say how many effective draws to ask for. A run that was meant to be short cannot have 100.

    In very short chains the estimate of that number is mostly noise, and none are asked for.
    """
    return min(_ENOUGH_EFFECTIVE, n_chains * length / 8) if length >= _SHORT_CHAIN else 0.0


def mixing_of(draws: Any) -> Convergence:
    """Judge an array (chain, draw, ...), or give NaN if it is too short or constant.

    ArviZ examines only the entries whose halves and tenths of chains differ most. All would take
    long in a wide table.
    """
    (n_chains, length), found = draws.shape[:2], []
    entries = np.reshape(draws, (n_chains, length, -1)).astype(float, copy=False)
    usable = np.isfinite(entries).all(axis=(0, 1)) & (entries != entries[:1, :1]).any(axis=(0, 1))
    if length < FEWEST_DRAWS or not usable.any():
        return Convergence(np.nan, np.nan, length)
    above = (entries > np.median(entries, axis=(0, 1)))[..., usable]
    for n_pieces in (2, 10):
        shares = [piece.mean(axis=1) for piece in np.array_split(above, n_pieces, axis=1)]
        found += np.argsort(-np.concatenate(shares).var(axis=0))[:_EXAMINED].tolist()
    worst = [entries[..., j] for j in np.unique(np.flatnonzero(usable)[found])]
    return Convergence(min(ess(each, "bulk") for each in worst), max(map(rhat, worst)), length)


def mixing_of_clusters(identified: Relabelled) -> dict[str, Convergence]:
    """Judge the relabelled weights, and the parameters of the mixture's own components."""
    kept, profile = identified.rectangle, identified.trace.profile
    quantities = {
        "weights": identified.weights[kept],
        "means": identified.means[kept],
        "variances": profile.variances(identified.parameters(kept)),
    }
    if identified.trace.mixing.varies:
        quantities["coefficients"] = identified.coefficients[1][kept]
    return {name: mixing_of(draws) for name, draws in quantities.items()}


def worst_of(variables: Mapping[str, Convergence]) -> Convergence:
    """Combine the verdicts on several variables, of which some may be NaN."""
    sizes, rhats, lengths = zip(*variables.values(), strict=True)
    return Convergence(float(np.fmin.reduce(sizes)), float(np.fmax.reduce(rhats)), min(lengths))


def sizeable_counts(identified: Relabelled) -> Array:
    """Count the clusters of more than a few rows, as (chain, draw)."""
    trace = identified.trace
    return np.reshape(count_sizeable(trace.counts), (trace.n_chains, -1))


def effective_draws_of_count(identified: Relabelled, census: Census) -> float:
    """Give the least effective sample size among the quantities that decide the count.

    Whether a draw has this many clusters is one. But clusters of a row or two come and go, and make
    that look well mixed while the real clusters stand still. So the number of sizeable clusters
    counts too, and so do the sizes of the largest.
    """
    trace, n_clusters = identified.trace, identified.components.shape[1]
    if census.n_subsamples:
        return census.n_subsamples
    series = [census.n_filled == n_clusters]
    if census is trace:
        largest = np.sort(trace.counts, axis=1)[:, -n_clusters:]
        series += [sizeable_counts(identified), *largest.T]
    chains = [np.reshape(each, (census.n_chains, -1)).astype(float) for each in series]
    return float(min([census.size, *(ess(each) for each in chains if np.ptp(each))]))


def error_of_probability(probability: float, effective: float) -> float:
    """Give the Monte Carlo error of a share, as half the way to the far end of Wilson's interval.

    The usual error is too small near 100%, where a run may meet few exceptions by luck.
    """
    pull = abs(2 - 4 * probability)  # of the interval's centre towards ½
    radius = 2 * np.sqrt(effective * probability * (1 - probability) + 1)
    return float((pull + radius) / (effective + 4) / 2)


def _largest(trace: MixtureTrace, stat: str) -> int:
    found = sampler_stats(trace.idata, f"{trace.name}_{stat}")
    return int(found[0].max()) if found else 0


def more_sweeps(trace: MixtureTrace) -> str | None:
    """Say how to get more sweeps than the step chose, if it did choose."""
    if not (sweeps := _largest(trace, "sweeps")):
        return None
    cause = "The budget of work ran out at" if _largest(trace, "at_budget") else "Warm-up chose"
    return (
        f"{cause} {sweeps} sweep{'s' * (sweeps != 1)} a draw. For {_MORE} times as many, pass "
        f"`thin={_MORE * sweeps}` to `fit`, or in the dict `sparse_mixture` to `pm.sample`."
    )


def note_on_budget(trace: MixtureTrace) -> str | None:
    """Give that advice if warm-up found that more sweeps were needed than the budget allows."""
    is_measured = _largest(trace, "sweeps") > 1  # Too large a table has no pilot run.
    return more_sweeps(trace) if is_measured and _largest(trace, "at_budget") else None
