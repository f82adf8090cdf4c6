"""Judge a run on quantities that have no labels, and say what to do about a bad one.

The r-hat of permuted draws is near 1 whatever the chains do, so it is of no use here.
"""

import numpy as np
import pandas as pd

from pymc_sparsemix.numerics.variates import spaced
from pymc_sparsemix.posterior.answers import relevance
from pymc_sparsemix.posterior.answers.partitions import coclustering
from pymc_sparsemix.posterior.joining.coarsening import SIZE, subsamples_of
from pymc_sparsemix.posterior.joining.misfit import shape_misfits
from pymc_sparsemix.posterior.judging import convergence, larger_model
from pymc_sparsemix.posterior.judging.convergence import FEWEST_DRAWS, Convergence, more_sweeps
from pymc_sparsemix.posterior.judging.displacement import DISPLACED, is_displaced, means_gap
from pymc_sparsemix.posterior.reading.backends import sampler_stats
from pymc_sparsemix.posterior.reading.trace import Census, Indices, MixtureTrace, affordable
from pymc_sparsemix.posterior.relabelling.relabelled import Relabelled
from pymc_sparsemix.support.compat import ess, rhat
from pymc_sparsemix.support.streams import stream_for

_COUNT_GAP, _PARTITION_GAP, _RHAT = 0.25, 0.02, 1.1
_ALL_FILLED, NON_PERMUTATIONS = 0.05, 0.1
_COUNT_ERROR = 0.05
_NO_WEIGHT = 1e-30  # Components below this add nothing to the log likelihood.
_FEWEST_CHANGES = 20  # of the number of sizeable clusters, which show that it is free to move


def _is_marginalised(trace: MixtureTrace) -> bool:
    return not trace.has_stat("filled") and f"{trace.name}_counts" not in trace.posterior


def _how_marginalised(trace: MixtureTrace) -> str:
    return (
        "`marginalize`" if "allocations" in trace.about.get("parts", ()) else "`marginalize=True`"
    )


def _better_mixing(trace: MixtureTrace) -> str:
    """Advise only what the sampler behind this trace has on offer."""
    if _is_marginalised(trace):
        how = _how_marginalised(trace)
        return f"Raise `tune` and `draws`, or leave out {how}: Gibbs mixes better."
    if trace.has_stat("paper_scheme"):
        return 'Use scheme="auto", which mixes better, or raise `tune` and `draws`.'
    longer, sweeps = "Raise `tune` and `draws`.", more_sweeps(trace)
    if sweeps and trace.has_stat("outside_logp"):  # Its moves and its pace need a long warm-up.
        return f"{longer} {sweeps}"
    return sweeps or longer


def _count_gap(census: Census) -> float:
    """Find the largest total variation between two chains' distributions of the count."""
    shares = census.chain_probabilities
    return float(np.abs(shares[:, None] - shares).sum(axis=-1).max() / 2)


def _some_rows(trace: MixtureTrace) -> Indices:
    return np.sort(stream_for("judged rows").permutation(trace.n_rows)[:300])


def _partition_gap(trace: MixtureTrace, census: Census) -> float:
    """Find the largest mean squared difference between two chains' co-clustering matrices."""
    if trace.n_chains == 1 or (trace.allocations is None and not trace.rows_suffice):
        return np.nan
    rows = _some_rows(trace)
    matrices = [coclustering(census.partitions(draws, rows)) for draws in census.by_chain(200)]
    return max(float(np.mean((a - b) ** 2)) for a in matrices for b in matrices)


def _log_likelihood_rhat(trace: MixtureTrace) -> float:
    if not trace.has_residuals or trace.n_draws < FEWEST_DRAWS:
        return np.nan
    draws = trace.by_chain(affordable(10 * trace.n_rows, 400))
    matter = trace.weights > _NO_WEIGHT
    matter[:, : len(trace.about["classes"])] = True
    values = [
        classify(trace.parameters(draw, np.flatnonzero(matter[draw])))[1].sum()
        for draw, classify in trace.classifiers(draws.ravel())
    ]
    return rhat(np.reshape(values, draws.shape))


def diagnose(identified: Relabelled, census: Census) -> tuple[pd.Series, list[str]]:
    """Measure how well the chains mixed and agree, and list the warnings.

    What cannot be measured is NaN.
    """
    trace, n_clusters = identified.trace, identified.components.shape[1]
    counts, effective, error = census.n_filled.reshape(census.n_chains, -1), np.nan, np.nan
    if is_long := census.n_draws >= FEWEST_DRAWS:
        effective = convergence.effective_draws_of_count(identified, census)
        error = convergence.error_of_probability(census.probabilities.item(n_clusters), effective)
    own = convergence.mixing_of_clusters(identified)
    others = larger_model.mixing_of_others(identified)
    worst = convergence.worst_of(own)
    measures = pd.Series(
        {
            "n_clusters_ess": ess(counts) if is_long and np.ptp(counts) else np.nan,
            "n_clusters_mcse": error,
            "n_clusters_gap": _count_gap(census),
            "partition_gap": _partition_gap(trace, census.at(n_clusters)),
            # Chains may cut a joined cluster into different pieces, and fit it unequally well.
            "log_likelihood_rhat": _log_likelihood_rhat(trace) if census is trace else np.nan,
            "parameters_ess": worst.ess,
            "parameters_rhat": worst.rhat,
            "means_gap": means_gap(identified),
            "divergences": larger_model.divergences(trace),
        }
    )
    enough = convergence.enough_effective(trace.n_chains, trace.n_draws)
    about_count = _mixing_concern(identified, census, measures)
    is_learned = census is trace and not trace.mixing.imposed
    if not about_count and is_learned and error > _COUNT_ERROR and effective < enough:
        about_count = (
            f"The probability of this many clusters rests on only {effective:.0f} effective "
            f"draws, and may be far off. {_longer(trace)}"
        )
    found = [
        _interruption(trace),
        about_count,
        _hindrance(identified),
        None if census.n_subsamples else _slow_parameters(trace, own, enough),
        f'{DISPLACED} Pass `mean_prior="standard"`.' if is_displaced(measures) else None,
        *_doubts_about_clusters(identified, census),
        *larger_model.concerns(identified, others, enough),
    ]
    return measures, [message for message in found if message]


def _longer(trace: MixtureTrace) -> str:
    if _is_marginalised(trace) or trace.has_stat("paper_scheme"):
        return _better_mixing(trace)
    return more_sweeps(trace) or "Raise `draws`, or `thin`, which makes more sweeps for each draw."


def _interruption(trace: MixtureTrace) -> str | None:
    if not trace.is_interrupted:
        return None
    return (
        f"Sampling was interrupted, so the result rests on {trace.n_draws} draws each of "
        f"{trace.n_chains} of {trace.requested[0]} chains. Sample again for all of them."
    )


def _hindrance(identified: Relabelled) -> str | None:
    """Warn if the sampler lacked its moves between counts, and the count indeed stood still."""
    trace = identified.trace
    if _is_marginalised(trace):
        cause, remedy = "NUTS has no split-merge move", f"Leave out {_how_marginalised(trace)}."
    elif trace.has_stat("paper_scheme"):
        cause, remedy = "the paper's scheme has no split-merge move", 'Use scheme="auto".'
    elif trace.has_stat("hindered"):
        cause = "another step or the rest of the model keeps split-merge from moving whole clusters"
        remedy = (
            "Declare your components' parameters with `dims=mix.component_dim`, and let each term "
            "read only one component. Or compare runs from other partitions, passed as "
            '`sparse_mixture={"init": labels}`.'
        )
    else:
        return None
    changes = np.count_nonzero(np.diff(convergence.sizeable_counts(identified)))
    is_given = trace.n_filled.min() == trace.K or (
        trace.known is not None and trace.known.min() >= 0
    )
    if is_given or changes >= _FEWEST_CHANGES:
        return None
    return (
        f"The number of clusters could hardly move, since {cause}. So it may depend on the start, "
        f"whatever its probability. {remedy}"
    )


def _slow_parameters(trace: MixtureTrace, own: dict[str, Convergence], enough: float) -> str | None:
    poor = {name: each for name, each in own.items() if each.chains_differ or each.ess < enough}
    if not poor:
        return None
    worst = convergence.worst_of(poor)
    return (
        f"The clusters' {' and '.join(poor)} have as few as {worst.ess:.0f} effective draws, and "
        f"an r-hat of up to {worst.rhat:.2f}, so their estimates and intervals are unreliable. "
        f"{_longer(trace)}"
    )


def _missed_rival(trace: MixtureTrace) -> bool:
    """Tell whether every chain that knew of a rival mode stayed away from it."""
    stats = sampler_stats(trace.idata, f"{trace.name}_nearer_rival")
    return bool(stats) and trace.n_draws >= FEWEST_DRAWS and bool(stats[0].max() == 0)


def _mixing_concern(identified: Relabelled, census: Census, measures: pd.Series) -> str | None:
    trace = identified.trace
    counts, remedy = census.n_filled.reshape(trace.n_chains, -1), _better_mixing(trace)
    # Among many clusters few pairs of rows share one, so fewer can differ.
    together = np.square(identified.weights).sum(axis=1).mean()
    rows_differ = measures["partition_gap"] > _PARTITION_GAP * min(1, 3 * together)
    if census.n_subsamples:  # The report's first line has the count's spread.
        message = (
            "The chains disagree on where the clusters part, as they do where groups run into each "
            "other. Rely on a row's label only where its `membership` is high."
        )
        return message if rows_differ else None
    modes = [str(np.bincount(chain).argmax()) for chain in counts]
    # Merged counts also vary with fragments, which no two chains shed alike.
    counts_differ = measures["n_clusters_gap"] > _COUNT_GAP and (
        census is trace or len(set(modes)) > 1
    )
    if counts_differ or rows_differ:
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
    if census is trace and _missed_rival(trace):
        return (
            "Warm-up found another way to group the rows that is about as probable, and the draws "
            "never visit it. Run more `chains`, which may settle on either, and compare them by "
            "`plot_n_clusters`."
        )
    if census is not trace or np.ptp(counts) == 0 or census.n_draws < FEWEST_DRAWS:
        return None
    second, first = np.argsort(np.bincount(counts.ravel()))[-2:]
    lead = (counts == first).astype(float) - (counts == second)
    if len(set(modes)) > 1 or lead.mean() < 2.5 * lead.std() / np.sqrt(ess(lead)):
        return (
            f"{first} and {second} clusters are too close to call in this run. Look at both with "
            f"`identify(clusters.trace, n_clusters=...)`. {remedy} If they stay close, the data "
            "support both."
        )
    return None


def _misfits(identified: Relabelled, census: Census) -> list[str]:
    """Ask whether a broken assumption may have made the clusters, if there are several."""
    trace, last, n_clusters = identified.trace, identified.draws[-1:], len(identified.names)
    if n_clusters == 1 or not (trace.r and trace.rows_suffice):
        return []
    rows = _some_rows(trace)
    cells, (labels,) = trace.residuals(last[0])[rows], census.at(n_clusters).partitions(last, rows)
    return [
        text
        for d in trace.densities
        for text in d.misfits(cells[:, d.columns], labels, trace.features[d.columns])
    ]


def _if_all_filled(trace: MixtureTrace, census: Census) -> str:
    if census.n_subsamples:
        return (
            ". That leaves under two for each cluster, so groups may share one, or a cluster may "
            f"hold only the tails of others. Pass `K={2 * trace.K}`."
        )
    can_coarsen = trace.n_rows > SIZE and trace.rows_suffice and trace.rows_are_fixed
    if can_coarsen and not subsamples_of(trace) and shape_misfits(trace):
        return (
            ". They do not have the shape of the groups, and so many rows may fill any K. To join "
            f"the pieces of each group, call `fit` with `coarsen={SIZE}`."
        )
    return ", so there may be more clusters. Raise `K`, unless you meant to impose that number."


def _doubts_about_clusters(identified: Relabelled, census: Census) -> list[str]:
    """List the warnings that a longer run would not remove."""
    trace, found = identified.trace, []
    is_learned = census is trace and trace.K > 1 and not trace.mixing.imposed
    is_crowded = census.n_subsamples and 2 * len(identified.names) > trace.K
    if (is_learned or is_crowded) and (share := trace.probabilities[-1]) > _ALL_FILLED:
        found.append(
            f"All K = {trace.K} components were filled in {share:.0%} of the draws"
            + _if_all_filled(trace, census)
        )
    if identified.non_permutation_rate > NON_PERMUTATIONS:
        remedy = "Try a smaller `n_clusters`." if trace.mixing.imposed else "Lower `e0`."
        found.append(
            f"The non-permutation rate is {identified.non_permutation_rate:.0%}: the clusters' "
            f"draws overlap, a sign of too many clusters. {remedy}"
        )
    chosen = spaced(len(identified.draws), 100)
    if is_learned and trace.name in trace.observed:
        is_idle = relevance.effects_of(identified, chosen).mean(axis=0) < relevance.THRESHOLD
        for density in trace.densities:
            found += density.hidden_clusters(int(is_idle[density.columns].sum()))
    some = identified.parameters(chosen)
    for density in trace.densities:
        found += density.concerns(some, trace.n_rows, trace.features[density.columns])
    return found + _misfits(identified, census)
