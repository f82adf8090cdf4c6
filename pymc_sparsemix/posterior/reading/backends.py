"""Even out the differences between PyMC's trace backends."""

import re
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray
from pymc.backends.base import MultiTrace

from pymc_sparsemix.support.compat import container, group, groups


def as_container(trace: Any) -> Any:
    """Convert what `pm.sample` returns with ``return_inferencedata=False``."""
    if isinstance(trace, MultiTrace):
        if (model := pm.Model.get_context(error_if_none=False)) is None:
            raise ValueError(
                "A MultiTrace lacks the data. Pass `pm.to_inference_data(trace, model=model)`."
            )
        return pm.to_inference_data(trace, model=model)
    return trace.to_inferencedata() if hasattr(type(trace), "to_inferencedata") else trace


def sampler_stats(trace: Any, name: str) -> list[xr.DataArray]:
    """Find a statistic of any of the steps. Some backends put the step's number before it."""
    pattern = re.compile(rf"(sampler_\d+__)?{re.escape(name)}")
    return [
        stat for key, stat in group(trace, "sample_stats").items() if pattern.fullmatch(str(key))
    ]


def largest_block(lengths: NDArray[np.integer]) -> tuple[list[int], int]:
    """Choose the chains, and a length that they all have, with the most draws together."""
    draws = max(lengths, key=lambda length: length * np.sum(lengths >= length))
    return np.flatnonzero(lengths >= draws).tolist(), int(draws)


def without_unfilled_draws(trace: Any, names: list[str]) -> Any:
    """Cut off the NaN that an interrupted run leaves in a `ZarrTrace`, as seen in ``names``."""
    posterior = group(trace, "posterior")
    name = next((name for name in names if name in posterior), None)
    if name is None or not {"chain", "draw"} <= set(posterior[name].dims):
        return trace
    others = [dim for dim in posterior[name].dims if dim not in ("chain", "draw")]
    filled = posterior[name].notnull().all(others).transpose("chain", "draw").values
    if filled.all():
        return trace
    chains, draws = largest_block(np.cumprod(filled, axis=1).sum(axis=1))
    return container(**choose_draws(trace, chain=chains, draw=slice(draws)))


def follows_posterior(trace: Any, name: str) -> bool:
    """Tell whether a group has an entry for each draw of the posterior."""
    found, posterior = group(trace, name), group(trace, "posterior")
    if name.startswith(("prior", "warmup")) or (name.endswith("_prior") and name != "log_prior"):
        return False
    return all(
        dim in found.dims and np.array_equal(found[dim], posterior[dim])
        for dim in ("chain", "draw")
    )


def choose_draws(trace: Any, **chosen: Any) -> dict[str, xr.Dataset]:
    """Return all groups of a trace, with only some chains or draws of the posterior."""
    return {
        name: dataset.isel(chosen) if follows_posterior(trace, name) else dataset.copy()
        for name, dataset in groups(trace).items()
    }
