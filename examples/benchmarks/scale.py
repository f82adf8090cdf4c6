"""Whole jobs, each in a new process: their time and their memory."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from common import timed

_JOB = """
import logging, time, pymc as pm, pymc_sparsemix as smx
logging.getLogger("pymc").setLevel(logging.ERROR)
from sklearn.mixture import BayesianGaussianMixture
{data}
def sample(**options):
    with pm.Model():
        smx.sparse_mixture("y", rows)
        return smx.identify(pm.sample(random_seed=1, progressbar=False, **options))
start = time.perf_counter()
labels = {labels}
print(time.perf_counter() - start, len(set(labels)))
"""
IRIS = "import pymc_sparsemix as smx; smx.fit(smx.datasets.load_iris()[0], random_seed=1).labels"
_FIT = "smx.fit(rows, random_seed=1, progressbar=False).labels"
_ROWS = "rows = smx.datasets.simulate({n}, random_seed=1)[0]"


def _job(what, n, labels, data=_ROWS):
    """Run with every core, and watch the memory of all processes, shared pages counted once."""
    free = {name: value for name, value in os.environ.items() if not name.endswith("NUM_THREADS")}
    code, most = _JOB.format(data=data.format(n=n), labels=labels), 0
    process = psutil.Popen(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, env=free, cwd=Path(__file__).parent
    )
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            family = [member.memory_full_info() for member in [process, *process.children(True)]]
            most = max(most, sum(getattr(memory, "pss", memory.rss) for memory in family))
        time.sleep(0.2)
    seconds, clusters = process.stdout.read().split()
    return {
        "job": what,
        "N": n,
        "seconds": float(seconds),
        "GB": most / 1e9,
        "clusters": int(clusters),
    }


def first_fit():
    """Seconds of a process that fits Iris: the first ever, which compiles, and the next."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        options = {"env": environment, "check": True, "capture_output": True}
        for run in ("first", "next"):
            seconds = timed(subprocess.run, [sys.executable, "-c", IRIS], **options)[1]
            yield {"run": run, "seconds": seconds}


def large():
    """`fit` at its defaults beside scikit-learn's BayesianGaussianMixture at its own."""
    peer = "BayesianGaussianMixture(n_components=15, random_state=1).fit_predict(rows)"
    return [_job("scikit-learn", 10**5, peer), _job("fit", 10**5, _FIT), _job("fit", 10**6, _FIT)]


def plain():
    """`pm.sample` and `identify`, at the defaults and with the arguments that save most."""
    names = ["y_weights", "y_means", "y_precisions", "y_counts"]
    lean = f"draws=500, tune=300, var_names={names}, compute_convergence_checks=False"
    return [_job("lean", 10**5, f"sample({lean}).labels"), _job("plain", 10**5, "sample().labels")]


def large_mixed():
    """`fit` on four groups in 20 columns of all kinds."""
    data = "import columns; rows, kinds = columns.simulate_mixed({n})"
    return [_job("fit", n, _FIT.replace("rows", "rows, kinds=kinds"), data) for n in (10**4, 10**5)]
