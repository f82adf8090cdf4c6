"""Write the trace that stands for the current format and PyMC generation. Never replace one."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

from pymc_sparsemix.model.declaration import FORMAT_VERSION
from tests.helpers import blobs, quick_fit

if __name__ == "__main__":
    index = pd.MultiIndex.from_arrays([["a", "b"] * 15, range(30)], names=["site", "visit"])
    frame = pd.DataFrame(blobs(30)[0], index, ["width", "höhe"])
    frame.iloc[3, 1] = np.nan
    frame["kind"], frame["visits"] = (
        np.where(blobs(30)[1], "x", "ÿ"),
        1 + 40 * blobs(30)[1] + np.arange(30) % 4,
    )
    labels = [None, "near"] + [None] * 28
    clusters = quick_fit(
        frame, K=4, draws=25, thin=10, labels=labels, kinds={"visits": "count"}, family="student-t"
    )
    path = Path(__file__).parent / f"format{FORMAT_VERSION}-pymc{pm.__version__[0]}.nc"
    if path.exists():
        raise FileExistsError(path)
    clusters.trace.to_netcdf(path)
