"""The sampler without Numba's private parts, and without its compiler."""

import os
import pickle
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import pymc_sparsemix as smx
from pymc_sparsemix.numerics import numba_private
from tests.helpers import blobs, ignoring_doubts

ROWS, CLASSES = blobs(24)
ROWS[3, 0] = np.nan
OPTIONS = {"K": 4, "draws": 4, "tune": 0, "thin": 2, "random_seed": 1, "progressbar": False}


def means(**options):
    return ignoring_doubts(smx.fit, ROWS, **OPTIONS | options).trace.posterior["y_means"].values


def in_a_new_process(before, environment, **options):
    code = (
        f"import pickle, sys, warnings\n{before}\nimport pymc_sparsemix as smx\n"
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
    found, labels = in_a_new_process("", {"NUMBA_DISABLE_JIT": "1"})
    np.testing.assert_allclose(found, means(), rtol=1e-6)
    assert smx.misclassification_rate(CLASSES, labels) == 0


@pytest.mark.parametrize("lost", ["function_address", "TRUSTED"])
def test_python_makes_the_calls_if_addresses_cannot_be_had(lost, monkeypatch):
    def changed(*_):
        raise AttributeError

    expected = means(tune=10)
    monkeypatch.setattr(numba_private, lost, lost != "TRUSTED" and changed)
    np.testing.assert_array_equal(means(tune=10), expected)


@pytest.mark.slow
def test_a_later_numba_is_used_through_its_public_interface(tmp_path):
    later = "import numba; numba.version_info = (0, 999, 0)"
    found, _ = in_a_new_process(later, {"NUMBA_CACHE_DIR": str(tmp_path)})
    np.testing.assert_allclose(found, means(), rtol=1e-9)


def test_the_private_parts_stay_in_one_file_and_numba_is_capped():
    package = Path(smx.__file__).parent
    private = re.compile(r"\.overloads|\._cache\b|call_conv|fndesc|numba\.core\.\w")
    users = [path.name for path in package.rglob("*.py") if private.search(path.read_text("utf-8"))]
    assert users == ["numba_private.py"]
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    major, minor = numba_private.NEWEST_TESTED
    assert f"numba>=0.61,<{major}.{minor + 1}" in project["project"]["dependencies"]
