"""The compile cache, in new processes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_sparsemix as smx
from pymc_sparsemix.numerics import jit

CODE = """
import pymc_sparsemix as smx
from pymc_sparsemix.mixing.urn import filled_distribution as kernel
assert abs(smx.n_clusters_prior(2, 2, 1.0)[2] - 1 / 3) < 1e-12
print(sum(kernel.stats.cache_hits.values()))
"""


def launch(folder, before=""):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder)}
    return subprocess.Popen(
        [sys.executable, "-c", before + CODE], env=environment, stdout=subprocess.PIPE
    )


def cache_hits(process):
    output, _ = process.communicate()
    assert process.returncode == 0
    return int(output)


@pytest.mark.thorough
def test_processes_that_start_together_leave_a_usable_cache(tmp_path):
    assert min([cache_hits(process) for process in [launch(tmp_path), launch(tmp_path)]]) == 0
    assert cache_hits(launch(tmp_path)) == 1


# Root may write whatever the permissions say, so the process is told instead.
READ_ONLY = """
import os
access, cache = os.access, os.environ["NUMBA_CACHE_DIR"]
os.access = lambda path, mode: not str(path).startswith(cache) and access(path, mode)
"""


@pytest.mark.thorough
def test_a_damaged_cache_is_rebuilt_and_a_read_only_one_is_used(tmp_path):
    assert cache_hits(launch(tmp_path)) == 0
    for kind in ("nbc", "nbi"):
        for path in tmp_path.rglob(f"*.{kind}"):
            path.write_bytes(path.read_bytes()[:100])
        assert cache_hits(launch(tmp_path)) == 0
    written = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    assert cache_hits(launch(tmp_path, READ_ONLY)) == 1
    assert written == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}


@pytest.mark.parametrize("name", ["families/gaussian/state.py", "sampler/move.py"])
def test_an_edit_to_a_file_of_constants_leaves_the_old_code_unused(name, tmp_path, monkeypatch):
    package = shutil.copytree(Path(smx.__file__).parent, tmp_path / "package")
    monkeypatch.setattr(jit, "__file__", str(package / "numerics" / "jit.py"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    before = jit.cache_folder.__wrapped__()
    assert jit.cache_folder.__wrapped__() == before
    (package / name).write_text((package / name).read_text("utf-8") + "EDITED = 1\n", "utf-8")
    assert jit.cache_folder.__wrapped__() != before


@pytest.mark.thorough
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
