"""The sampler without Numba's compiler."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

import pymc_sparsemix as smx
from tests.helpers import blobs, ignoring_doubts

ROWS, CLASSES = blobs(24)
ROWS[3, 0] = np.nan
OPTIONS = {"K": 4, "draws": 4, "tune": 0, "thin": 2, "random_seed": 1, "progressbar": False}


def means(**options):
    return ignoring_doubts(smx.fit, ROWS, **OPTIONS | options).trace.posterior["y_means"].values


def in_a_new_process(environment, **options):
    code = (
        "import pickle, sys, warnings\nimport pymc_sparsemix as smx\n"
        "warnings.simplefilter('error', RuntimeWarning)\n"
        "rows, options = pickle.load(sys.stdin.buffer)\n"
        "results = [smx.fit(rows, **options | {'tune': tune}) for tune in (0, 4)]\n"
        "found = results[0].trace.posterior['y_means'].values, results[1].labels\n"
        "pickle.dump(found, sys.stdout.buffer)"
    )
    given = pickle.dumps((ROWS, OPTIONS | options))
    output = subprocess.check_output(
        [sys.executable, "-c", code], input=given, env=os.environ | environment
    )
    return pickle.loads(output)


@pytest.mark.thorough
def test_without_the_compiler_fit_makes_the_same_draws():
    found, labels = in_a_new_process({"NUMBA_DISABLE_JIT": "1"})
    np.testing.assert_allclose(found, means(), rtol=1e-6)
    assert smx.misclassification_rate(CLASSES, labels) == 0
