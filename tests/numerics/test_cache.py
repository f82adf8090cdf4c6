"""The compile cache, in new processes."""

import ast
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba.extending import is_jitted

from pymc_sparsemix.numerics import cache

CODE = """
import pymc_sparsemix as smx
from pymc_sparsemix.mixing.urn import filled_distribution as kernel
assert abs(smx.n_clusters_prior(2, 2, 1.0)[2] - 1 / 3) < 1e-12
print(sum(kernel.stats.cache_hits.values()))
"""


def launch(folder):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder)}
    return subprocess.Popen(
        [sys.executable, "-c", CODE],
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def cache_hits(process):
    output, _ = process.communicate()
    assert process.returncode == 0
    return int(output)


@pytest.mark.thorough
def test_processes_that_start_together_leave_a_usable_cache(tmp_path):
    assert min([cache_hits(process) for process in [launch(tmp_path), launch(tmp_path)]]) == 0
    assert cache_hits(launch(tmp_path)) == 1


@pytest.mark.thorough
def test_compiling_is_announced_and_the_remedy_for_damage_works(tmp_path):
    assert "Compiling kernels of pymc_sparsemix/mixing" in launch(tmp_path).communicate()[1]
    assert "Compiling" not in launch(tmp_path).communicate()[1]
    (path,) = tmp_path.rglob("*.nbc")
    path.write_bytes(path.read_bytes()[:100])
    shutil.rmtree(re.search(r"damaged. Delete (.*)\.$", launch(tmp_path).communicate()[1])[1])
    assert cache_hits(launch(tmp_path)) == 0


@pytest.fixture
def package(tmp_path, monkeypatch):
    copy = shutil.copytree(cache.PACKAGE, tmp_path / "package")
    monkeypatch.setattr(cache, "PACKAGE", copy)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    return copy


@pytest.mark.parametrize(
    ("name", "recompiles"),
    [("families/gaussian/state.py", True), ("sampler/move.py", True), ("plots/style.py", False)],
)
def test_only_an_edit_to_compiled_code_leaves_the_old_code_unused(name, recompiles, package):
    before = cache.cache_folder.__wrapped__()
    (package / name).write_text((package / name).read_text("utf-8") + "EDITED = 1\n", "utf-8")
    assert (cache.cache_folder.__wrapped__() != before) == recompiles


def compiled_functions():
    for name, module in list(sys.modules.items()):
        if name.startswith("pymc_sparsemix."):
            own = filter(is_jitted, vars(module).values())
            yield from (function for function in own if function.__module__ == name)


def test_all_that_compiled_code_reads_is_in_the_digest():
    covered = set(cache.compiled_sources())
    for function in compiled_functions():
        path = Path(inspect.getfile(function.py_func))
        assert path in covered
        for node in ast.parse(path.read_text("utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("pymc_sparsemix"):
                for name in {alias.name for alias in node.names} & {
                    *function.py_func.__code__.co_names
                }:
                    source = sys.modules.get(f"{node.module}.{name}") or sys.modules[node.module]
                    assert Path(source.__file__) in covered, (function, name)


def test_a_cache_that_cannot_be_written_is_refused_with_the_remedy(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file" / "below"))
    with pytest.raises(OSError, match="Set the environment variable NUMBA_CACHE_DIR"):
        cache.cache_folder.__wrapped__()


@pytest.mark.slow
def test_after_precompile_only_the_kernels_of_rare_models_are_missing(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    code = "import pymc_sparsemix as smx; smx.precompile()"
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
    missing = {
        each.__name__
        for each in compiled_functions()
        if each.stats.cache_path
        and not any(tmp_path.rglob(f"{Path(each.stats.cache_path).name}/*.{each.__name__}-*.nbi"))
    }
    tied_rows = {"accepts", "accept_tied_rows", "weigh", "_divide_blindly", "divide_by_odds"}
    rounded_diagonal = {"_add_errors", "_draw_errors"}
    assert missing <= tied_rows | rounded_diagonal


@pytest.mark.thorough
def test_machines_with_other_vector_widths_do_not_share_code(tmp_path):
    """With a generic target Numba's own index cannot tell them apart."""
    code = (
        "import sys\nfrom llvmlite import binding\n"
        "features = binding.get_host_cpu_features()\n"
        "features['avx512f'] = sys.argv[1] == 'wide'\n"
        "binding.get_host_cpu_features = lambda: features\n"
        "from pymc_sparsemix.numerics.cache import cache_folder\n"
        "print(cache_folder())"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_CPU_NAME": "generic"}
    command = [sys.executable, "-c", code]
    wide, narrow = (
        subprocess.check_output([*command, kind], env=environment) for kind in ("wide", "narrow")
    )
    assert wide != narrow


WORKER = """
from pymc_sparsemix.numerics import cache, program
from pymc_sparsemix.precompiling import _normal_effects
import pymc as pm

def leave_one_to_a_worker(jobs):
    for job in jobs:
        if job.kernel.__name__ == "accept_permutation":
            assert not job.is_on_disk and cache._start_worker([job]).wait() == 0
            job.run()
            raise SystemExit(print(sum(job.kernel.stats.cache_hits.values())))
        job.run()

program.compile_together = leave_one_to_a_worker
with pm.Model():
    _normal_effects()
    pm.sample(1, tune=0, chains=1, quiet=True)
"""


@pytest.mark.slow
def test_what_a_worker_compiles_for_a_larger_model_is_loaded(tmp_path):
    """The types of these kernels hold a function's prototype, which plain pickle refuses."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert int(subprocess.check_output([sys.executable, "-c", WORKER], env=environment)) == 1
