"""The trace of `fit`: what `pm.sample` would return.

PyMC transforms each draw back as it comes, under Python's lock, for which chains in threads would
queue. This records the sampler's own values, and transforms them all at once at the end.
"""

import math
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import NDArray
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations
from pymc.blocking import PointType

from pymc_sparsemix.support.compat import UNCOMPILED, container
from pymc_sparsemix.support.limits import require_memory

_NUMBERS_AT_ONCE = 1_000_000
_SAMPLE_DIMS = ["chain", "draw"]


class Recording:
    """Room for the ``kept`` free variables of a model that holds the mixture ``name`` alone."""

    def __init__(
        self,
        model: pm.Model,
        name: str,
        kept: list[str],
        chains: int,
        draws: int,
        stats: dict[str, Any],
    ) -> None:
        self.model, self.name, self.draws = model, name, draws
        self.keys = {model[kept_name]: model.rvs_to_values[model[kept_name]] for kept_name in kept}
        held = {*self.keys, *self.keys.values()}  # A transformed variable is held twice.
        per_draw = sum(math.prod(each.type.shape) * np.dtype(each.dtype).itemsize for each in held)
        require_memory(
            1.5 * per_draw * draws * chains,  # with room to identify it
            f"A trace of {chains} chains of {draws:,} iterations",
            "Ask for fewer `draws`, lower `K`, or do without `keep_allocations`.",
        )
        self.values = {
            value.name: np.empty((chains, draws, *value.type.shape), value.dtype)
            for value in self.keys.values()
        }
        self.counts = np.empty((chains, draws, *model[f"{name}_weights"].type.shape), np.int64)
        self.restorers = {
            rv: _restorer(transform, value)
            for rv, value in self.keys.items()
            if (transform := model.rvs_to_transforms[rv]) is not None
        }
        self.stats = {stat: np.empty((chains, draws), kind) for stat, kind in stats.items()}

    def record(
        self, chain: int, draw: int, point: PointType, counts: NDArray[Any], stats: dict[str, Any]
    ) -> None:
        """Keep one draw."""
        for stat, values in self.stats.items():
            values[chain, draw] = stats[stat]
        for key, values in self.values.items():
            values[chain, draw] = point[key]
        self.counts[chain, draw] = counts

    def trace(self, chains: list[int], draws: int, **attributes: Any) -> Any:
        """Make a trace of the first ``draws`` of these chains."""
        whole = (len(chains), draws) == self.counts.shape[:2]
        kept: Any = ... if whole else (chains, slice(draws))
        posterior = {
            rv.name: self._transformed_back(rv, self.values[value.name][kept])
            for rv, value in self.keys.items()
        }
        posterior[f"{self.name}_counts"] = counts = self.counts[kept]
        posterior[f"{self.name}_n_clusters"] = (counts > 0).sum(axis=-1)
        stats = {stat: values[kept] for stat, values in self.stats.items()}
        return container(
            posterior=self._dataset(posterior, _SAMPLE_DIMS, **attributes),
            sample_stats=self._dataset(stats, _SAMPLE_DIMS, **attributes),
            observed_data=self._dataset(find_observations(self.model), []),
            constant_data=self._dataset(find_constants(self.model), []),
        )

    def _transformed_back(self, rv: Any, values: NDArray[Any]) -> NDArray[Any]:
        if (restore := self.restorers.get(rv)) is None:
            return values
        flat = values.reshape(-1, *values.shape[2:])
        result = np.empty((len(flat), *rv.type.shape))
        step = 1 + _NUMBERS_AT_ONCE // result[0].size
        for start in range(0, len(flat), step):
            result[start : start + step] = restore(flat[start : start + step])
        return result.reshape(values.shape[:2] + result.shape[1:])

    def _dataset(self, arrays: dict[str, Any], leading: list[str], **attributes: Any) -> xr.Dataset:
        coords, dims = coords_and_dims_for_inferencedata(self.model)
        variables = {}
        for name, array in arrays.items():
            unnamed = [f"{name}_dim_{axis}" for axis in range(array.ndim - len(leading))]
            variables[name] = [*leading, *dims.get(name, unnamed)], array
        attributes |= {
            "created_at": datetime.now(UTC).isoformat(),
            "inference_library": "pymc",
            "inference_library_version": pm.__version__,
            "sample_dims": list(leading),
        }
        dataset = xr.Dataset(variables, attrs=attributes)
        return dataset.assign_coords(
            {dim: coords.get(str(dim), np.arange(size)) for dim, size in dataset.sizes.items()}
        )


def _restorer(transform: Any, value: Any) -> Any:
    """Give a function that transforms a batch of draws back."""
    batch = pt.tensor(shape=(None, *value.type.shape))
    return pytensor.function([batch], transform.backward(batch), mode=UNCOMPILED)
