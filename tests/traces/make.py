"""Write the trace that stands for the current format and PyMC generation. Never replace one."""

from pathlib import Path

import pymc as pm

import pymc_sparsemix as smx
from pymc_sparsemix.model.declaration import FORMAT_VERSION
from tests.helpers import blobs, sample


def levels():
    """Thirty units, which only an outcome tells apart."""
    with pm.Model(coords={"unit": [f"unit {i}" for i in range(30)]}) as model:
        mix = smx.sparse_allocations("y", K=2, e0=4.0, dims="unit")
        level = pm.Normal("level", 6, 10, dims=mix.component_dim, initval=[0.0, 12.0])
        pm.Normal("seen", level[mix.allocations], observed=blobs(30)[0][:, 0], dims="unit")
    return model


if __name__ == "__main__":
    path = Path(__file__).parent / f"format{FORMAT_VERSION}-pymc{pm.__version__[0]}.nc"
    if path.exists():
        raise FileExistsError(path)
    sample(smx.marginalize(levels()), 25, 100, nuts_sampler="pymc").to_netcdf(path)
