"""The density of the cells that were seen, of an outcome in which PyMC imputes the others."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV

from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.posterior.with_model.models import as_declared
from pymc_sparsemix.support.compat import UNCOMPILED


def shares_term_with_gaps(model: pm.Model, factor: Tensor) -> bool:
    """Tell whether PyMC's term for an observed variable reads the imputed cells."""
    return factor in model.observed_RVs and isinstance(factor.owner.op, PartialObservedRV)


def is_imputed(model: pm.Model, rv: Tensor) -> bool:
    """Tell whether a free variable holds the missing cells of an observed one."""
    name = rv.name.removesuffix("_unobserved")
    return bool(name != rv.name and f"{name}_observed" in model.named_vars)


def density_of_seen(model: pm.Model, rv: Tensor) -> Tensor:
    """Give the term of such a variable with the missing cells integrated out."""
    whole, missing = model.replace_rvs_by_values(rv.owner.inputs)
    op, seen = whole.owner.op, ~missing.eval(mode=UNCOMPILED)
    values = model.rvs_to_values[rv].data
    cells = np.full(seen.shape, values[0])  # Any value in the support will do for the gaps.
    cells[seen] = values
    if not op.ndim_supp:
        return pm.logp(whole, cells)[seen]
    if not isinstance(op, pm.MvNormal | pm.MvStudentT):
        raise ValueError(
            f"The missing cells of {as_declared(rv.name)!r} cannot be integrated out, as a unit's "
            "density needs. That works for `pm.MvNormal`, `pm.MvStudentT` and independent cells. "
            "Otherwise observe only the cells that were seen, each given the earlier ones."
        )
    return _elliptical(cells, seen, *op.dist_params(whole.owner))


def _elliptical(cells: Tensor, seen: Tensor, *parameters: Tensor) -> Tensor:
    """Score a normal, or with degrees of freedom a t, as if the gaps were not among its axes."""
    *degrees, mean, scale = parameters
    among, size = seen[..., :, None] & seen[..., None, :], seen.sum(axis=-1)
    root = pt.linalg.cholesky(pt.where(among, scale, np.eye(seen.shape[-1])))
    white = pt.linalg.solve_triangular(root, pt.where(seen, cells - mean, 0), lower=True, b_ndim=1)
    distance = (white**2).sum(axis=-1)
    log_volume = pt.log(pt.diagonal(root, axis1=-2, axis2=-1)).sum(axis=-1)
    if not degrees:
        return -(size * np.log(2 * np.pi) + distance) / 2 - log_volume
    (nu,) = degrees
    peak = pt.gammaln((nu + size) / 2) - pt.gammaln(nu / 2) - size / 2 * pt.log(np.pi * nu)
    return peak - log_volume - (nu + size) / 2 * pt.log1p(distance / nu)
