"""What the benchmarks share."""

import logging
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_sparsemix as smx

logging.getLogger("pymc").setLevel(logging.ERROR)
warnings.simplefilter("ignore")

MODELS = {
    "default": {},
    "paper, Sta": {"covariance": "full", "mean_prior": "standard"},
    "paper, Ng": {"covariance": "full", "mean_prior": "normal-gamma"},
}


def simulate(n, r=4):
    return smx.datasets.simulate(n, random_seed=1, n_noise=r - 4)[0]


def mixture(rows, **options):
    with pm.Model() as model:
        smx.sparse_mixture("y", rows, **options)
    return model


def sample(model, draws, tune, **options):
    """Sample on one core; return the trace and the seconds of sampling, compilation aside."""
    defaults = {"chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
    idata = pm.sample(
        draws, tune=tune, model=model, compute_convergence_checks=False, **defaults | options
    )
    return idata, idata.posterior.attrs["sampling_time"]


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def run_r(peer, rows, *arguments):
    """Run a peer from peers.R on the rows, and return the numbers that it prints."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder) / "rows.txt", rows)
        command = ["Rscript", Path(__file__).with_name("peers.R"), peer, path, *map(str, arguments)]
        output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return np.array(output.split(), float)
