"""Judge the rest of a larger model: its divergences, and its convergence after relabelling."""

import numpy as np
import xarray as xr

from pymc_sparsemix.numerics.variates import spaced
from pymc_sparsemix.posterior.backends import sampler_stats
from pymc_sparsemix.posterior.relabelled import Relabelled
from pymc_sparsemix.posterior.trace import MixtureTrace
from pymc_sparsemix.support.checks import quoted
from pymc_sparsemix.support.compat import rhat

_MOST_ENTRIES = 100  # of one variable; more would take long, and only add false alarms
_RHAT, _FEWEST_DRAWS = 1.05, 20


def divergences(trace: MixtureTrace) -> float:
    """Count the divergent transitions, or give NaN if no step can have any."""
    stats = sampler_stats(trace.idata, "diverging")
    return float(sum(np.nansum(stat.values.astype(float)) for stat in stats)) if stats else np.nan


def _largest_rhat(draws: xr.DataArray) -> float:
    values = draws.transpose("chain", "draw", ...).values
    values = values.reshape(*values.shape[:2], -1)
    entries = np.moveaxis(values[..., spaced(values.shape[-1], _MOST_ENTRIES)], -1, 0).astype(float)
    usable = [entry for entry in entries if np.isfinite(entry).all() and np.ptp(entry)]
    return max(map(rhat, usable), default=1.0)


def unconverged(identified: Relabelled) -> dict[str, float]:
    """Give the largest r-hat of each variable outside the mixture, where it is too large."""
    trace, found = identified.trace, {}
    for name in trace.other_variables:
        draws = trace.posterior[name]
        if trace.component_dim in draws.dims:
            draws = identified.gather(trace.posterior[[name]])[name]
        # In short chains, r-hat is high by chance.
        if (n := draws.sizes["draw"]) >= _FEWEST_DRAWS and (
            value := _largest_rhat(draws)
        ) > _RHAT + 15 / n:
            found[name] = value
    return found


def concerns(identified: Relabelled) -> list[str]:
    """Word what is wrong outside the mixture."""
    trace, found = identified.trace, []
    if (count := divergences(trace)) > 0:
        found.append(
            f"NUTS diverged in {count:.0f} of {trace.size:,} draws, so it may have missed part of "
            "the posterior. Raise `target_accept`, as to 0.99, or reparametrise the model."
        )
    if rhats := unconverged(identified):
        names = sorted(rhats, key=rhats.__getitem__, reverse=True)
        message = (
            f"The rest of the model has not converged: r-hat reaches {rhats[names[0]]:.2f} in "
            f"{quoted(names)}, after relabelling. Raise `tune` and `draws`."
        )
        variables = {name: trace.posterior[name] for name in names}
        if loose := [
            name
            for name, draws in variables.items()
            if trace.K in draws.shape[2:] and trace.component_dim not in draws.dims
        ]:
            message += (
                f" If {quoted(loose)} has an entry for each component, declare it with "
                "`dims=mix.component_dim`, or it cannot be relabelled."
            )
        found.append(message)
    return found
