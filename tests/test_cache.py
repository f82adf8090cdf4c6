"""The compile cache, in new processes."""

import os
import subprocess
import sys

CODE = """
import pymc_sparsemix as smx
from pymc_sparsemix.kernels.urn import filled_distribution as kernel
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


def test_processes_that_start_together_leave_a_usable_cache(tmp_path):
    assert min([cache_hits(process) for process in [launch(tmp_path), launch(tmp_path)]]) == 0
    assert cache_hits(launch(tmp_path)) == 1


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path):
    (tmp_path / "file").touch()
    assert cache_hits(launch(tmp_path / "file" / "below")) == 0
