import logging
import os

import pytensor
import pytest
from hypothesis import settings

import pymc_sparsemix as smx

settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
logging.getLogger("pymc").setLevel(logging.ERROR)
for limit in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ.setdefault(limit, "1")  # The workers inherit it; each has one core.


@pytest.fixture
def uncompiled():
    """Skip PyTensor's compilation, which takes longer than most tests."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.fixture(scope="session")
def iris():
    return smx.datasets.load_iris()


@pytest.fixture(scope="session")
def iris_fit(iris):
    return smx.fit(iris[0], draws=500, tune=200, cores=1, random_seed=1, progressbar=False)
