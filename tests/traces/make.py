"""Write the trace that stands for the current format and PyMC generation. Never replace one."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_sparsemix as smx
from pymc_sparsemix.model.declaration import FORMAT_VERSION
from tests.helpers import blobs, quick_fit


def levels():
    """Thirty units, which only an outcome tells apart."""
    with pm.Model(coords={"unit": [f"unit {i}" for i in range(30)]}) as model:
        mix = smx.sparse_allocations("y", K=2, e0=4.0, dims="unit")
        level = pm.Normal("level", 6, 10, dims=mix.component_dim, initval=[0.0, 12.0])
        pm.Normal("seen", level[mix.allocations], observed=blobs(30)[0][:, 0], dims="unit")
    return model


def patterns():
    """Thirty lines with frequencies, of which the first never occurred."""
    rows, classes = blobs(30)
    frame = pd.DataFrame(rows, [f"line {i}" for i in range(30)], ["a", "b"])
    places = np.arange(30)
    return frame.assign(
        age=places % 7 + 3.0 * classes,
        arm=np.where(places % 4, "drug", "placebo"),
        site=places % 5,
        count=np.minimum(places, 3),
    )


if __name__ == "__main__":
    path = Path(__file__).parent / f"format{FORMAT_VERSION}-pymc{pm.__version__[0]}.nc"
    if path.exists():
        raise FileExistsError(path)
    quick_fit(blobs(30)[0], K=3, covariance="equal", draws=25).trace.to_netcdf(path)
