"""Judge a run on quantities that have no labels, and say what to do about a bad one.

The r-hat of permuted draws is near 1 whatever the chains do, so it is of no use here.
"""

import numpy as np
import pandas as pd

from pymc_sparsemix.posterior import larger_model
from pymc_sparsemix.posterior.partitions import coclustering
from pymc_sparsemix.posterior.relabelled import Relabelled
from pymc_sparsemix.posterior.trace import MixtureTrace, affordable, spaced
from pymc_sparsemix.support.compat import ess, rhat

_FEWEST_DRAWS = 20  # a chain, below which nothing can be judged
_COUNT_GAP, _PARTITION_GAP, _RHAT = 0.25, 0.02, 1.1
_ALL_FILLED, _NON_PERMUTATIONS = 0.05, 0.1


def _better_mixing(trace: MixtureTrace) -> str:
    """Advise only what the sampler behind this trace has on offer."""
    if not trace.has_stat("filled") and f"{trace.name}_counts" not in trace.posterior:
        return "Raise `tune` and `draws`, or leave out `marginalize=True`: Gibbs mixes better."
    if trace.has_stat("paper_scheme"):
        return 'Use scheme="auto", which mixes better, or raise `tune` and `draws`.'
    return "Raise `tune` and `draws`."


def _count_gap(trace: MixtureTrace) -> float:
    """Find the largest total variation between two chains' distributions of the count."""
    chains = trace.n_filled.reshape(trace.n_chains, -1)
    shares = (
        np.array([np.bincount(chain, minlength=trace.K + 1) for chain in chains]) / trace.n_draws
    )
    return float(np.abs(shares[:, None] - shares).sum(axis=-1).max() / 2)


def _partition_gap(trace: MixtureTrace) -> float:
    """Find the largest mean squared difference between two chains' co-clustering matrices."""
    if trace.n_chains == 1 or (trace.allocations is None and not trace.rows_suffice):
        return np.nan
    rows = np.sort(np.random.default_rng(0).permutation(trace.n_rows)[:300])
    matrices = [coclustering(trace.partitions(draws, rows)) for draws in trace.by_chain(200)]
    return max(float(np.mean((a - b) ** 2)) for a in matrices for b in matrices)


def _log_likelihood_rhat(trace: MixtureTrace) -> float:
    if not trace.has_residuals or trace.n_draws < _FEWEST_DRAWS:
        return np.nan
    draws = trace.by_chain(affordable(10 * trace.n_rows, 400))
    values = np.reshape(
        [
            classify(trace.parameters(draw))[1].sum()
            for draw, classify in trace.classifiers(draws.ravel())
        ],
        draws.shape,
    )
    return rhat(values)


def diagnose(trace: MixtureTrace) -> pd.Series:
    """Measure how well the chains mixed and agree. What cannot be measured is NaN."""
    counts = trace.n_filled.reshape(trace.n_chains, -1)
    varies = np.ptp(counts) > 0 and trace.n_draws >= _FEWEST_DRAWS
    return pd.Series(
        {
            "n_clusters_ess": ess(counts) if varies else np.nan,
            "n_clusters_gap": _count_gap(trace),
            "partition_gap": _partition_gap(trace),
            "log_likelihood_rhat": _log_likelihood_rhat(trace),
            "divergences": larger_model.divergences(trace),
        }
    )


def _mixing_concern(trace: MixtureTrace, measures: pd.Series) -> str | None:
    counts, remedy = trace.n_filled.reshape(trace.n_chains, -1), _better_mixing(trace)
    if measures["n_clusters_gap"] > _COUNT_GAP or measures["partition_gap"] > _PARTITION_GAP:
        modes = [str(np.bincount(chain).argmax()) for chain in counts]
        how = f"their commonest numbers of clusters are {', '.join(modes)}"
        if len(set(modes)) == 1:
            how = f"each mostly has {modes[0]} clusters, but they group the rows differently"
        return (
            f"The chains disagree on the clustering ({how}), so the result depends on the start. "
            f"{remedy}"
        )
    # In short chains, r-hat is this high by chance.
    if measures["log_likelihood_rhat"] > _RHAT + 10 / trace.n_draws:
        return (
            f"The chains disagree on the log likelihood, or still drift (r-hat "
            f"{measures['log_likelihood_rhat']:.2f}). {remedy}"
        )
    if np.ptp(counts) == 0 or trace.n_draws < _FEWEST_DRAWS:
        return None
    second, first = np.argsort(np.bincount(counts.ravel()))[-2:]
    lead = (counts == first).astype(float) - (counts == second)
    if lead.mean() < 2.5 * lead.std() / np.sqrt(ess(lead)):
        return (
            f"{first} and {second} clusters are too close to call in this run. Look at both with "
            f"`identify(clusters.trace, n_clusters=...)`. {remedy}"
        )
    return None


def concerns(identified: Relabelled, measures: pd.Series) -> list[str]:
    """Word every reason to doubt the result, each with its remedy."""
    trace, found = identified.trace, []
    if mixing := _mixing_concern(trace, measures):
        found.append(mixing)
    if trace.K > 1 and (share := np.mean(trace.n_filled == trace.K)) > _ALL_FILLED:
        found.append(
            f"All K = {trace.K} components were filled in {share:.0%} of the draws, so there may "
            "be more clusters. Raise `K`, unless you meant to impose that number."
        )
    if identified.non_permutation_rate > _NON_PERMUTATIONS:
        found.append(
            f"The non-permutation rate is {identified.non_permutation_rate:.0%}: the clusters' "
            "draws overlap, a sign of too many clusters. Lower `e0`, or try a smaller `n_clusters`."
        )
    some = identified.parameters(spaced(len(identified.draws), 100))
    for density in trace.densities:
        found += density.concerns(some, trace.n_rows, trace.features[density.columns])
    return found + larger_model.concerns(identified)
