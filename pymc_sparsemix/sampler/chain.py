"""Run the chosen parts of one mixture, chain after chain."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from pymc.blocking import PointType
from pymc.exceptions import SamplingError

from pymc_sparsemix.sampler.graph import MixtureGraph
from pymc_sparsemix.sampler.reader import Reader
from pymc_sparsemix.sampler.role import find_role
from pymc_sparsemix.sampler.sweep import Sweep, affordable_sweeps
from pymc_sparsemix.sampler.warmup.schedule import Warmup
from pymc_sparsemix.sampler.warmup.start import Start
from pymc_sparsemix.sampler.workspace import Workspace
from pymc_sparsemix.support.checks import quoted

# An outcome can cut the clusters in many ways of like mass, and one sweep seldom leaves its way.
_MOST_SWEEPS_WITH_OUTCOME = 10


@dataclass(frozen=True)
class Options:
    """The step's options; see `SparseMixtureGibbs`."""

    scheme: str = "paper"
    init: Any = None
    permute: bool = False
    thin: int = 1
    threads: int = 1


class Chain:
    """Updates the ``owned`` parts of a mixture, given everything else in the point."""

    def __init__(
        self, graph: MixtureGraph, owned: set[str], options: Options, compile_kwargs: Any
    ) -> None:
        self.declaration, self.options, self.n = graph.declaration, options, graph.n_rows
        self.check_data, self.has_hidden = graph.check_data, bool(graph.hidden)
        self.check_data()
        self.input_parts = list(graph.inputs)
        self.inputs = Reader(graph.model, list(graph.inputs.values()), compile_kwargs)
        self.role, self.obstacles = find_role(
            graph, owned, options.scheme, options.threads, compile_kwargs
        )
        self.has_outcome = "allocations" in self.role.owned and "allocations" in graph.outside
        self.written = self.role.owned | self.role.names.keys() - graph.free.keys()
        self.written |= self.declaration.per_component if options.permute else set()
        self.sizes = graph.sizes()
        self.start = Start(graph, options.init)
        self.reset(np.random.default_rng(0))  # Compile now, and not in every worker.
        self.splits_freely = self.sweep.splits and not self.role.leaves_behind
        self.thin = max(options.thin, self._fewest_sweeps())

    def _fewest_sweeps(self) -> int:
        quick = self.sweep.splits and all(block.quick for block in self.space.blocks)
        if not (self.has_outcome and self.declaration.r and quick):
            return 1
        return affordable_sweeps(self.n, self.declaration.r, _MOST_SWEEPS_WITH_OUTCOME)

    def __getstate__(self) -> dict[str, Any]:
        compiled = ("space", "sweep", "warmup")
        return {name: value for name, value in vars(self).items() if name not in compiled}

    def reset(self, rng: Generator) -> None:
        """Forget the last chain, and draw from ``rng`` from now on."""
        self.space = Workspace(self.declaration, self.n, self.role, rng)
        self.sweep = Sweep(self.space, self.options.scheme, self.options.permute)
        self.warmup = Warmup(self.sweep, self.start)
        self.inputs.forget()

    def step(self, point: PointType, tune: bool) -> None:
        """Update ``point`` in place."""
        space, warmup = self.space, self.warmup
        if self.inputs.is_stale():
            self.check_data()
            space.set_inputs(dict(zip(self.input_parts, self.inputs(point), strict=True)))
        space.read(point)
        space.tuning[0] = tune
        if self.has_hidden and warmup.started:  # Other steps see the allocations summed out.
            space.allocate()
        if not warmup.done:
            warmup.advance(tune)
        self.sweep.run(self.thin if warmup.started else 0)
        space.write(self.written)
        if not (tune or warmup.checked):
            self._check_support()
            warmup.checked = True

    def _check_support(self) -> None:
        for names, density in (block.log_density() for block in self.space.blocks):
            if density == -np.inf:
                raise SamplingError(
                    f"Warm-up found no state of {self.declaration.name!r} that {quoted(names)} "
                    "allows. Pass `initvals` that satisfy it."
                )

    @property
    def stats(self) -> dict[str, Any]:
        """The types of the statistics that this chain reports, by name."""
        if "allocations" not in self.role.owned:
            return {}
        kinds: dict[str, Any] = {"filled": int}
        if self.has_outcome:  # Tells `identify` that rows alone do not suffice.
            kinds["outside_logp"] = float
        if not self.splits_freely:  # Tells `identify` that a count which stays may be stuck.
            kinds["hindered"] = bool
        if self.options.scheme == "paper":  # Lets `identify` advise the other scheme.
            kinds["paper_scheme"] = bool
        else:
            kinds["nearer_rival"] = int
        return {f"{self.declaration.name}_{stat}": kind for stat, kind in kinds.items()}

    def measure(self) -> list[Any]:
        """Give the values of the `stats`."""
        values: list[Any] = [np.count_nonzero(self.space.counts)]
        if self.has_outcome:
            values.append(self.space.blocks[len(self.declaration.families)].log_density()[1])
        if not self.splits_freely:
            values.append(True)
        return [*values, self.options.scheme == "paper" or self.warmup.nearer_rival()]

    @property
    def progress(self) -> dict[str, Any]:
        """All that the next step depends on, apart from the point and the generator."""
        memories = [member.memory for member in self.space.members]
        return deepcopy({"warmup": self.warmup.progress, "memories": memories})

    @progress.setter
    def progress(self, progress: dict[str, Any]) -> None:
        self.warmup.progress = progress["warmup"]
        for member, memory in zip(self.space.members, progress["memories"], strict=True):
            for name, values in memory.items():
                member.memory[name][...] = values
