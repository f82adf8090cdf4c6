"""Judge the rest of a larger model: its divergences, and its convergence after relabelling."""

import numpy as np
import scipy

from pymc_sparsemix.numerics.variates import spaced
from pymc_sparsemix.posterior.judging.convergence import Convergence, mixing_of, worst_of
from pymc_sparsemix.posterior.reading.backends import sampler_stats
from pymc_sparsemix.posterior.reading.trace import Array, MixtureTrace
from pymc_sparsemix.posterior.relabelling.relabelled import Relabelled
from pymc_sparsemix.support.checks import quoted

_MOST_ENTRIES = 500  # of one variable, such as the latent rows
_COLLAPSED = 1e-3  # a step size, where about 1 suits a normal density
_DECLARE = "declare it with `dims=mix.component_dim`, or it cannot be relabelled."


def divergences(trace: MixtureTrace) -> float:
    """Count the divergent transitions, or give NaN if no step can have any."""
    names = "diverging", f"{trace.name}_diverging", f"{trace.name}_diverging_given_allocations"
    stats = [stat for name in names for stat in sampler_stats(trace.idata, name)]
    return float(sum(np.nansum(stat.values.astype(float)) for stat in stats)) if stats else np.nan


def _least_step(trace: MixtureTrace) -> float:
    names = "step_size", f"{trace.name}_step_size"
    stats = [stat for name in names for stat in sampler_stats(trace.idata, name)]
    return min((float(stat.median("draw").min()) for stat in stats), default=np.inf)


def mixing_of_others(identified: Relabelled) -> dict[str, Convergence]:
    """Judge each variable outside the mixture, after relabelling."""
    trace, found = identified.trace, {}
    for name in trace.other_variables:
        draws = trace.posterior[name]
        if trace.component_dim in draws.dims:
            draws = identified.gather(trace.posterior[[name]])[name]
        values = draws.transpose("chain", "draw", ...).values
        values = values.reshape(*values.shape[:2], -1)
        found[name] = mixing_of(values[..., spaced(values.shape[-1], _MOST_ENTRIES)])
    return found


def _axes_like_components(trace: MixtureTrace, name: str) -> list[str]:
    variable = trace.posterior[name]
    if trace.component_dim in variable.dims:
        return []
    others = set(variable.dims) - {"chain", "draw"}
    return [str(dim) for dim in others if variable.sizes[dim] == trace.K]


def _switches_with_labels(identified: Relabelled, name: str, dim: str) -> bool:
    """Tell whether entry k along ``dim`` depends on which cluster, if any, component k is.

    The labels are permuted at random, so this is a randomised experiment. It compares the entries'
    ranks, and their distances from the middle rank, between the clusters.
    """
    trace, chosen = identified.trace, spaced(len(identified.draws), 500)
    values = trace.posterior[name].transpose("chain", "draw", dim, ...).values
    values = values.reshape(trace.size, trace.K, -1)
    values = values[identified.draws[chosen]][..., spaced(values.shape[-1], 10)]
    ranks = scipy.stats.rankdata(values, axis=0) / (len(chosen) + 1)
    scores: Array = np.concatenate([ranks, np.abs(ranks - 0.5)], axis=-1)
    scores -= scores.mean(axis=0)
    members = identified.members(chosen)
    sums = np.einsum("mck,mke->mce", members, scores)
    # Each sum has a mean of 0 unless the entries follow the labels.
    return bool((np.abs(sums.sum(axis=0)) > 5 * np.sqrt(np.square(sums).sum(axis=0)) + 1e-6).any())


def concerns(identified: Relabelled, others: dict[str, Convergence], enough: float) -> list[str]:
    """List the warnings about the rest of the model, which should have ``enough`` draws."""
    trace, found = identified.trace, []
    if (count := divergences(trace)) > 0:
        found.append(
            f"A trajectory diverged in {count:.0f} of {trace.size:,} draws, so the sampler may "
            "have missed part of the posterior. Raise `target_accept`, as to 0.99, or "
            "reparametrise the model."
        )
    if (step := _least_step(trace)) < _COLLAPSED:
        found.append(
            f"The step size of a chain fell to {step:.0e} in warm-up, so that chain hardly moves. "
            "The density may be unbounded or very narrow there. Give every scale a prior that "
            "keeps it away from 0, or reparametrise the model."
        )
    if poor := {name: m for name, m in others.items() if m.chains_differ or m.ess < enough}:
        worst, names = worst_of(poor), sorted(poor, key=lambda name: poor[name].ess)
        message = (
            f"The rest of the model has not converged: after relabelling, {quoted(names)} have as "
            f"few as {worst.ess:.0f} effective draws, and an r-hat of up to {worst.rhat:.2f}. "
            "Raise `tune` and `draws`."
        )
        if loose := [name for name in names if _axes_like_components(trace, name)]:
            message += f" If {quoted(loose)} has an entry for each component, {_DECLARE}"
        found.append(message)
    if switching := [
        name
        for name in trace.other_variables
        for dim in _axes_like_components(trace, name)
        if _switches_with_labels(identified, name, dim)
    ]:
        found.append(
            f"The entries of {quoted(dict.fromkeys(switching))} switch with the components' "
            f"labels, so their averages mean nothing. For each such variable, {_DECLARE}"
        )
    return found
