"""`relabel`: the paper's relabelling, for the trace of any mixture."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_sparsemix.posterior.judging.diagnostics import NON_PERMUTATIONS
from pymc_sparsemix.posterior.reading.backends import as_container, follows_posterior
from pymc_sparsemix.posterior.reading.own_parameters import variances_near
from pymc_sparsemix.posterior.reading.trace import Array
from pymc_sparsemix.posterior.relabelling.centroids import classify_draws
from pymc_sparsemix.support.checks import quoted, warn
from pymc_sparsemix.support.compat import container, group, groups

_MOST_COORDINATES = 20  # of a point
_SAMPLES = "chain", "draw"


def relabel(idata: Any, dim: str, var_names: Any = None) -> Any:
    """Undo label switching in any trace, such as that of ``pm.Mixture`` under NUTS.

    Each component of each draw is a point. The points are clustered as in the paper's Appendix 2,
    and every variable that has the dimension is put in the order of those clusters.

    Parameters
    ----------
    idata : InferenceData or DataTree
        It is not changed. For a sparse mixture, use `identify`, which leaves out empty components.
    dim : str
        The components' dimension. Declare all their variables with it, the weights too.
    var_names : list of str, optional
        The variables that tell the components apart; by default all that have the dimension.

    Returns
    -------
    InferenceData or DataTree
        The components rise in the first of those variables. The posterior's attribute
        ``non_permutation_rate`` is the share of draws in which two are nearest to one cluster.

    Warns
    -----
    SparseMixtureWarning
        If that rate is high, or a variable may hold labels. Such a variable is left out.
    """
    idata = as_container(idata)
    posterior = group(idata, "posterior")
    points = _points(posterior, dim, var_names)

    def dispersions(draw: int) -> Array:
        return variances_near(points, draw)[..., None] * np.eye(points.shape[-1])

    classes, rate = classify_draws(points, dispersions, "assignment")
    orders = classes.argsort(axis=1)
    orders = orders[:, np.take_along_axis(points[..., 0], orders, 1).mean(axis=0).argsort()]
    if rate > NON_PERMUTATIONS:
        warn(
            f"The non-permutation rate is {rate:.0%}: the components' draws overlap, so their "
            "labels are unreliable. Sample a model with fewer components."
        )
    order = xr.Variable(
        (*_SAMPLES, dim), orders.reshape(posterior.sizes["chain"], -1, orders.shape[1])
    )
    found = {
        name: _permuted(each, dim, order) if follows_posterior(idata, name) else each.copy()
        for name, each in groups(idata).items()
        if not name.startswith(("warmup", "unconstrained"))
    }
    relabelled = found["posterior"].drop_vars(_labels_in(posterior, dim))
    found["posterior"] = relabelled.assign_attrs(non_permutation_rate=rate)
    return container(**found)


def _points(posterior: xr.Dataset, dim: str, var_names: Any) -> Array:
    """Give the points (draw, component, coordinate), with the coordinates that differ most."""
    having = [name for name, each in posterior.items() if dim in each.dims]
    if dim in _SAMPLES or not having:
        others = [each for each in posterior.dims if each not in _SAMPLES]
        raise ValueError(
            f"No variable of the posterior has the dimension {dim!r}. Choose `dim` from "
            f"{quoted(others)}, or declare the variables with `dims={dim!r}`."
        )
    names = [var_names] if isinstance(var_names, str) else list(var_names or having)
    if lacking := [name for name in names if name not in having]:
        raise ValueError(f"`var_names` has {quoted(lacking)}. Choose from {quoted(having)}.")
    size, K = posterior.sizes["chain"] * posterior.sizes["draw"], posterior.sizes[dim]
    parts = [
        posterior[name].transpose(*_SAMPLES, dim, ...).values.reshape(size, K, -1) for name in names
    ]
    points = np.concatenate(parts, axis=-1, dtype=float)
    points = points[..., np.isfinite(points).all(axis=(0, 1))]
    ranked = np.sort(points, axis=1)
    apart = ranked.mean(axis=0).var(axis=0) / (ranked.var(axis=(0, 1)) + 1e-300)
    chosen = np.sort(np.argsort(-apart, kind="stable")[:_MOST_COORDINATES])
    if not len(chosen := chosen[apart[chosen] > 0]):
        raise ValueError(
            f"The components do not differ in {quoted(names)}. Name other `var_names`."
        )
    return points[..., chosen]


def _permuted(dataset: xr.Dataset, dim: str, order: xr.Variable) -> xr.Dataset:
    at = {key: xr.Variable(key, np.arange(order.sizes[key])) for key in _SAMPLES} | {dim: order}
    return dataset.assign(
        {
            name: each.variable.compute().isel(at).transpose(*each.dims)
            for name, each in dataset.items()
            if at.keys() <= set(each.dims)
        }
    )


def _labels_in(posterior: xr.Dataset, dim: str) -> list[Any]:
    """Find the variables that may number the components, or run along them without saying so."""
    K = posterior.sizes[dim]
    doubtful = [
        name
        for name, each in posterior.items()
        if (dim not in each.dims and each.dtype.kind in "iu" and each.min() >= 0 and each.max() < K)
        or any(
            str(axis).startswith(f"{name}_dim_") and axis != dim and each.sizes[axis] == K
            for axis in each.dims
        )
    ]
    if doubtful:
        warn(
            f"{quoted(doubtful)} may depend on the components' labels, and are left out. Declare a "
            f"variable that runs along the components with `dims={dim!r}`, and any other with a "
            "dimension of its own. Allocations cannot be kept."
        )
    return doubtful
