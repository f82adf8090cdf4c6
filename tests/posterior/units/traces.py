"""Traces made by hand, for answers that must hold at any values of the parameters."""

import numpy as np
import pymc as pm

import pymc_sparsemix as smx
from pymc_sparsemix.model.copying import without_transforms
from pymc_sparsemix.support.compat import container, groups, initial_point
from tests.helpers import ignoring_doubts

WEIGHTS = np.array([0.65, 0.35, 1e-60])


def clusters_at(model, n_draws=1, **values):
    """Repeat one draw, in which the first two of three components are filled."""
    point = initial_point(without_transforms(model)) | {"y_weights": WEIGHTS}
    if "y_allocations" in point:
        point["y_allocations"] = (np.arange(len(point["y_allocations"])) % 3 == 2).astype(int)
    draws = {
        name: np.broadcast_to(each, (1, n_draws, *np.shape(point[name])))
        for name, each in (point | values).items()
    }
    return ignoring_doubts(smx.identify, _with_data(model, draws), "y", progressbar=False)


def _with_data(model, draws):
    found = groups(pm.to_inference_data(prior={k: v[0] for k, v in draws.items()}, model=model))
    return container(posterior=found.pop("prior"), **found)
