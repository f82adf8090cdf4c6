"""Run the chosen parts of one mixture, chain after chain."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from pymc.blocking import PointType
from pymc.distributions.distribution import support_point
from pymc.exceptions import SamplingError

from pymc_sparsemix.coupling.graph import MixtureGraph, mixtures_in
from pymc_sparsemix.coupling.outcomes.block import OutcomeBlock
from pymc_sparsemix.coupling.packing import as_part
from pymc_sparsemix.coupling.reader import Reader
from pymc_sparsemix.coupling.role import Coupling
from pymc_sparsemix.sampler.role import UNKNOWNS
from pymc_sparsemix.sampler.sweep import Sweep
from pymc_sparsemix.sampler.warmup.schedule import Warmup
from pymc_sparsemix.sampler.warmup.start import Start, read_init
from pymc_sparsemix.sampler.workspace import Workspace
from pymc_sparsemix.steps.hidden import Hidden
from pymc_sparsemix.support.checks import quoted
from pymc_sparsemix.support.compat import UNCOMPILED
from pymc_sparsemix.support.streams import stream_for

_TALLIES = "merges_proposed", "merges_accepted", "splits_proposed", "splits_accepted"


@dataclass(frozen=True)
class Options:
    """The step's options; see `SparseMixtureGibbs`."""

    scheme: str = "paper"
    init: Any = None
    permute: bool = False
    thin: int | None = 1  # None leaves it to the step
    threads: int = 1


class Chain:
    """Updates the ``owned`` parts of a mixture, given everything else in the point."""

    def __init__(
        self, graph: MixtureGraph, owned: set[str], options: Options, compile_kwargs: Any
    ) -> None:
        self.declaration, self.options, self.n = graph.declaration, options, graph.n_rows
        self.check_data = graph.check_data
        self.check_data()
        self.hidden_parts, owned = graph.hidden, owned | graph.hidden
        self.input_parts = list(graph.inputs)
        self.inputs = Reader(graph.model, list(graph.inputs.values()), compile_kwargs)
        self.keys = [*(value.name for value in graph.free.values()), *self.inputs.names]
        coupling = Coupling(graph, owned, options.scheme, options.threads, compile_kwargs)
        self.mixture = coupling.mixture
        self.role = coupling.role
        self.obstacles, self.unknowns = coupling.obstacles, coupling.unknowns
        is_joint = self.role.owned >= {"allocations", UNKNOWNS}
        self.with_allocations = self.unknowns if is_joint else set()
        # Then the statistic `diverging` is ours to record, where PyMC and ArviZ look for it.
        others = [*graph.other_values, *([] if graph.latent_rows is None else [graph.latent_rows])]
        is_alone = len(mixtures_in(graph.model)) == 1
        self.replaces_nuts = is_joint and is_alone and {v.name for v in others} <= self.unknowns
        self.has_outcome = "allocations" in self.role.owned and "allocations" in graph.outside
        self.written = self.role.owned | set(map(as_part, self.unknowns))
        self.written |= self.declaration.per_component if options.permute else set()
        self.start = _read_start(graph, options.init)
        can_be_paced = coupling.can_be_paced or _can_be_paced(graph, owned, options.scheme)
        self.is_paced = options.thin is None and can_be_paced
        self.reset(stream_for("compiling"))  # Compile now, and not in every worker.
        splits = self.sweep.splits
        self.notice = coupling.notice(self.sweep.in_the_way)
        self.is_hindered = options.scheme == "auto" and (coupling.leaves_behind or not splits)
        self.stats = {name: type(value) for name, value in self.measure().items()}
        self.thin = options.thin or 1

    def __getstate__(self) -> dict[str, Any]:
        compiled = ("space", "sweep", "warmup", "hidden", "terms")
        return {name: value for name, value in vars(self).items() if name not in compiled}

    def reset(self, rng: Generator, target_accept: float = 0.8) -> None:
        """Forget the last chain, and draw from ``rng`` from now on."""
        self.space = Workspace(self.mixture, self.role, rng)
        self.sweep = Sweep(self.space, self.options.scheme, self.options.permute)
        self.warmup = Warmup(self.sweep, self.start, self.is_paced)
        self.hidden = Hidden(self.space, self.hidden_parts, self.keys)
        self.inputs.forget()
        blocks = (block for block in self.space.blocks if isinstance(block, OutcomeBlock))
        self.terms: Any = next(blocks, None)
        for settings, _ in self.terms.dynamics if self.terms else ():
            settings.target_accept[0] = target_accept

    def step(self, point: PointType, tune: bool) -> None:
        """Update ``point`` in place."""
        space, warmup = self.space, self.warmup
        if self.inputs.is_stale():
            self.check_data()
            space.set_inputs(dict(zip(self.input_parts, self.inputs(point), strict=True)))
        space.tuning[0] = tune
        space.read(point)
        if warmup.started:
            self.hidden.follow(point)
        if not warmup.done:
            warmup.advance(tune)
        warmup.watch(tune)
        if self.sweep.splits:
            space.move.tally.fill(0)
        if self.terms:
            self.terms.reset_tally()
        sweeps = self.thin if tune else max(self.thin, warmup.pace.sweeps)
        self.sweep.run(sweeps if warmup.started else 0)
        space.write(self.written)
        self.hidden.note(point)
        if tune:
            for member in space.members:
                member.adapt()
        if not (tune or warmup.checked):
            self._check_support()
            warmup.checked = True

    def _check_support(self) -> None:
        for names, density in (part.log_density() for part in self.space.constraints):
            if density == -np.inf:
                raise SamplingError(
                    f"Warm-up found no state of {self.declaration.name!r} that {quoted(names)} "
                    "allows. Pass `initvals` that satisfy it."
                )

    def measure(self) -> dict[str, Any]:
        """Give the statistics of the last step; ``stats`` lists their types."""
        found = self.terms.statistics() if UNKNOWNS in self.role.owned else {}
        plain = {"diverging": found.pop("diverging")} if self.replaces_nuts else {}
        if "allocations" in self.role.owned:
            found |= self._of_the_mixture()
        elif found:
            found = {"diverging_given_allocations": found["diverging"]}
        return plain | {f"{self.declaration.name}_{name}": value for name, value in found.items()}

    def _of_the_mixture(self) -> dict[str, Any]:
        found: dict[str, Any] = {"filled": int(np.count_nonzero(self.space.counts))}
        if self.has_outcome:  # Tells `identify` that rows alone do not suffice.
            found["outside_logp"] = self.terms.density() if self.space.point else 0.0
        if self.is_hindered:  # Tells `identify` that a count which stays may be stuck.
            found["hindered"] = True
        if self.options.scheme == "paper":  # Lets `identify` advise the other scheme.
            found["paper_scheme"] = True
        else:
            found["nearer_rival"] = self.warmup.nearer_rival()
        if self.sweep.splits:
            found |= dict(zip(_TALLIES, self.space.move.tally.ravel().tolist(), strict=True))
        if self.is_paced:  # Tells `identify` what more sweeps would take.
            found |= self.warmup.pace._asdict()
        return found

    @property
    def progress(self) -> dict[str, Any]:
        """All that the next step depends on, apart from the point and the generator."""
        tuned = [member.tuned for member in self.space.members]
        hidden = self.hidden.progress
        return deepcopy({"warmup": self.warmup.progress, "tuned": tuned, "hidden": hidden})

    @progress.setter
    def progress(self, progress: dict[str, Any]) -> None:
        self.warmup.progress = progress["warmup"]
        self.hidden.progress = progress["hidden"]
        for member, arrays in zip(self.space.members, progress["tuned"], strict=True):
            for name, values in arrays.items():
                member.tuned[name][...] = values


def _can_be_paced(graph: MixtureGraph, owned: set[str], scheme: str) -> bool:
    """Tell whether the step has all of a mixture with quick sweeps, some of which mix slowly."""
    families = graph.declaration.families
    return (
        scheme == "auto"
        and not graph.outside
        and graph.free.keys() <= owned
        and "allocations" in owned
        and any(family.paced for family in families)
        and all(family.paced or family.compiled for family in families)
    )


def _read_start(graph: MixtureGraph, init: Any) -> Start:
    declaration, defaults = graph.declaration, {}
    locations = [part for family in declaration.families for part in family.locations]
    for part in {"allocations", *locations} & graph.free.keys():
        default = declaration.parts[part].to_value(support_point(graph.parts[part]))
        defaults[part] = default.eval(mode=UNCOMPILED).astype(graph.free[part].dtype)
    init = read_init(init, declaration.K, graph.n_rows)
    return Start(init, defaults, locations, "allocations" in graph.inputs, graph.rows_move)
