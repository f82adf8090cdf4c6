"""Our checkout beside another, in turns: for changes that must not cost time or memory."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import timed
from scale import IRIS

_FITS = """
import re, pymc_sparsemix as smx
rows = smx.datasets.simulate({n}, random_seed=1)[0]
fits = (smx.fit(rows, random_seed=seed, progressbar=False) for seed in range({seeds}))
seconds = [clusters.trace.posterior.attrs["sampling_time"] for clusters in fits]
peak = re.search("VmHWM:[^0-9]*([0-9]+)", open("/proc/self/status").read())
print(sum(seconds) / len(seconds), int(peak[1]) / 1e6)
"""


def against(other):
    """Ratios to the checkout given as --against; the best of the turns. Linux only."""
    if other is None:
        return
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}

        def both(code):
            options = {"env": environment, "check": True, "capture_output": True}
            command, roots = [sys.executable, "-c", code], (Path(__file__).parents[2], other)
            return [timed(subprocess.run, command, cwd=root, **options) for root in roots]

        def line(what, ours, theirs):
            return {"measure": what, "this": ours, "other": theirs, "ratio": ours / theirs}

        def first_run():
            shutil.rmtree(cache)
            return both(IRIS)

        for what, run, turns in [
            ("first run, s", first_run, 2),
            ("cached start, s", lambda: both(IRIS), 5),
        ]:
            yield line(what, *np.min([[took for _, took in run()] for _ in range(turns)], axis=0))
        for n, seeds, turns in [(1000, 5, 2), (100_000, 4, 2), (1_000_000, 1, 1)]:
            code = _FITS.format(n=n, seeds=seeds)
            found = [[process.stdout.split() for process, _ in both(code)] for _ in range(turns)]
            seconds, memory = np.array(found, float).min(axis=0).T
            yield line(f"N = {n:,}, sampling s", *seconds)
            yield line(f"N = {n:,}, GB", *memory)
