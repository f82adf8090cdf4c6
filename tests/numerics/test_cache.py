"""The compile cache, in new processes."""

import os
import subprocess
import sys

import pytest

CODE = """
import pymc_sparsemix as smx
from pymc_sparsemix.model.urn import filled_distribution as kernel
assert abs(smx.n_clusters_prior(2, 2, 1.0)[2] - 1 / 3) < 1e-12
print(sum(kernel.stats.cache_hits.values()))
"""


def launch(folder):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder)}
    return subprocess.Popen([sys.executable, "-c", CODE], env=environment, stdout=subprocess.PIPE)


def cache_hits(process):
    output, _ = process.communicate()
    assert process.returncode == 0
    return int(output)


@pytest.mark.thorough
def test_processes_that_start_together_leave_a_usable_cache(tmp_path):
    assert min([cache_hits(process) for process in [launch(tmp_path), launch(tmp_path)]]) == 0
    assert cache_hits(launch(tmp_path)) == 1


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path):
    (tmp_path / "file").touch()
    assert cache_hits(launch(tmp_path / "file" / "below")) == 0


@pytest.mark.thorough
def test_machines_with_other_vector_widths_do_not_share_code(tmp_path):
    """With a generic target Numba's own index cannot tell them apart."""
    code = (
        "import sys\nfrom llvmlite import binding\n"
        "features = binding.get_host_cpu_features()\n"
        "features['avx512f'] = sys.argv[1] == 'wide'\n"
        "binding.get_host_cpu_features = lambda: features\n"
        "from pymc_sparsemix.numerics.jit import cache_folder\n"
        "print(cache_folder())"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_CPU_NAME": "generic"}
    command = [sys.executable, "-c", code]
    wide, narrow = (
        subprocess.check_output([*command, kind], env=environment) for kind in ("wide", "narrow")
    )
    assert wide != narrow
