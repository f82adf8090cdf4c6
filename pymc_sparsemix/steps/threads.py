"""Run the chains of `fit`, each as `pm.sample` would, but in threads.

The sweeps release Python's lock. So threads are as parallel as processes, and they need neither
start-up nor messages.
"""

import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from queue import SimpleQueue
from typing import Any

import numpy as np
from numpy.random import Generator
from pymc.blocking import PointType
from pymc.util import get_random_generator
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

from pymc_sparsemix.posterior.reading.backends import largest_block
from pymc_sparsemix.sampler.workspace import Workspace
from pymc_sparsemix.steps.recording import Recording
from pymc_sparsemix.steps.step import MixtureStep
from pymc_sparsemix.support.interrupts import answer, stop_at

_REFRESH = 0.2  # seconds between updates of the progress bars


def in_threads(
    run: Callable[[int], None],
    n_jobs: int,
    n_threads: int,
    status: Callable[[], list[tuple[str, float]]],
    progressbar: bool,
) -> None:
    """Run the numbered jobs. ``status`` gives each progress bar's text, and the share done."""
    columns = TextColumn("{task.description}"), BarColumn(), TimeRemainingColumn(False, True)
    bars = Progress(*columns, auto_refresh=False, disable=not progressbar)
    tasks = [bars.add_task("", total=1) for _ in status()]
    stop = threading.Event()
    pool = ThreadPoolExecutor(n_threads, initializer=stop_at, initargs=(stop,))
    with bars:
        try:
            jobs = {pool.submit(run, job) for job in range(n_jobs)}
            while jobs:
                done, jobs = wait(jobs, _REFRESH, FIRST_EXCEPTION)
                for finished in done:
                    finished.result()
                for task, (text, share) in zip(tasks, status(), strict=True):
                    bars.update(task, completed=share, description=text)
                bars.refresh()
        finally:
            stop.set()  # After Ctrl-C the jobs end in their own time, and nobody waits.
            pool.shutdown(
                wait=not isinstance(sys.exception(), KeyboardInterrupt), cancel_futures=True
            )


class ThreadedChains:
    """One chain from each of the ``starts``; as many run at once as there are ``steps``."""

    def __init__(
        self, steps: Sequence[MixtureStep], starts: list[PointType], recording: Recording, tune: int
    ) -> None:
        self.starts, self.recording, self.tune = starts, recording, tune
        self.n_threads, self.idle = len(steps), SimpleQueue[MixtureStep]()
        for step in steps:
            self.idle.put(step)
        self.iterations = [0] * len(starts)
        self.filled = [0] * len(starts)
        self.last: Workspace | None = None  # of the last chain, once all have run to their end
        self._steps: dict[int, MixtureStep] = {}

    def sample(self, random_seed: Any, progressbar: bool) -> Any:
        """Run all chains and return their trace. An interrupt keeps what has been drawn."""
        rngs = get_random_generator(random_seed).spawn(len(self.starts))
        began = time.perf_counter()
        about = {"tuning_steps": self.tune}
        try:
            in_threads(
                lambda c: self._run(c, rngs[c]), len(rngs), self.n_threads, self._bars, progressbar
            )
            chains, draws = list(range(len(rngs))), self.recording.draws
            self.last = self._steps[chains[-1]].chains[0].space
        except KeyboardInterrupt:
            chains, draws = largest_block(np.array(self.iterations) - self.tune)
            if draws < 1:
                raise
            about |= {"requested_chains": len(rngs), "requested_draws": self.recording.draws}
        seconds = time.perf_counter() - began
        return self.recording.trace(chains, draws, sampling_time=seconds, **about)

    def _bars(self) -> list[tuple[str, float]]:
        length = self.tune + self.recording.draws
        return [(self._status(chain), done / length) for chain, done in enumerate(self.iterations)]

    def _status(self, chain: int) -> str:
        draws = self.iterations[chain] - self.tune
        stage = f"{draws} draws" if draws > 0 else "warm-up"
        return f"Chain {chain}  {stage:>11}  Filled: {self.filled[chain]:<2}"

    def _run(self, chain: int, rng: Generator) -> None:
        rng.integers(2**30)  # `pm.sample` spends this on the initial point. The draws are to match.
        step, point = self.idle.get(), self.starts[chain]
        self._steps[chain] = step
        try:
            step.set_rng(rng)
            for draw in range(-self.tune, self.recording.draws):
                answer()
                step.tune = draw < 0
                point, (stats,) = step.step(point)
                if draw >= 0:
                    self.recording.record(chain, draw, point, step.chains[0].space.counts, stats)
                self.filled[chain] = stats[f"{self.recording.name}_filled"]
                self.iterations[chain] += 1
        finally:
            self.idle.put(step)
