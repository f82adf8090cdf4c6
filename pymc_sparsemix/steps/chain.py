"""Run the chosen blocks of one mixture, chain after chain."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from pymc.blocking import PointType
from pymc.exceptions import SamplingError

from pymc_sparsemix.checks import quoted
from pymc_sparsemix.kernels.state import SPAN
from pymc_sparsemix.steps.graph import MixtureGraph, Reader, total
from pymc_sparsemix.steps.lookahead import lookahead_for
from pymc_sparsemix.steps.runner import Runner
from pymc_sparsemix.steps.search import Search
from pymc_sparsemix.steps.start import MANY_ROWS, read_init, start, support_values
from pymc_sparsemix.steps.sweep import PER_COMPONENT, paper_sweep, plan_sweep
from pymc_sparsemix.steps.workspace import Workspace, make_state, outside_table

# Rows that other steps move (latent, or less an offset) mean nothing at first. Warm-up holds one
# wide component up to the first of these iterations, fits one up to the second, and then starts.
_WIDE_UNTIL, _SINGLE_UNTIL = 15, 60

# The rest of a larger model gets this long to follow each round of the search.
_ITERATIONS_PER_ROUND = 4

# Reallocating rows one by one pays while a row still sways a covariance: up to this many times r².
_FEW_ROWS = 10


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
        self.declaration, self.owned, self.options = graph.declaration, owned, options
        self.names = {part: str(value.name) for part, value in graph.free.items()}
        self.hidden: dict[str, str] = {
            part: f"{self.declaration.name}_{part}" for part in graph.hidden
        }
        self.names |= self.hidden
        self.scale_is_cut = "scale" not in graph.intact
        self.check_data = graph.data
        self.check_data()
        self.plain = owned - graph.outside.keys()
        self.written = owned | (PER_COMPONENT if options.permute else set())
        self.input_parts = list(graph.inputs)
        self.inputs = Reader(graph.model, list(graph.inputs.values()), compile_kwargs)
        self.rows_move = graph.rows_move
        self.dependents = {name for part in owned for name in graph.outside.get(part, ())}
        self.terms = {
            part: Reader(graph.model, list(graph.outside[part].values()), compile_kwargs)
            for part in owned - self.plain
        }
        self.n = graph.n_rows
        self.init = read_init(options.init, self.declaration.K, self.n)
        self.reset(np.random.default_rng(0))  # Compile now, and not in every worker.

    def __getstate__(self) -> dict[str, Any]:
        compiled = ("space", "sweep", "settling", "search", "lookahead")
        return {name: value for name, value in vars(self).items() if name not in compiled}

    def reset(self, rng: Generator) -> None:
        """Forget the last chain, and draw from ``rng`` from now on."""
        declaration, options = self.declaration, self.options
        settings: dict[str, Any] = {"moves_scale": "scale" in self.plain}
        if self.scale_is_cut:  # Its prior then says nothing of c0.
            settings |= {"g0": 0.0, "G0_times_c0": np.zeros((declaration.r, declaration.r))}
        if "allocations" in self.terms:
            settings["outside"] = outside_table(declaration, self.n)
        state = make_state(declaration, self.n, rng, "imputed" in self.owned, **settings)
        self.space = Workspace(declaration, self.names, state, options.threads)
        few_rows = self.n <= _FEW_ROWS * declaration.r**2
        stages = plan_sweep(self.owned, self.plain, options.scheme, options.permute, few_rows)
        self.sweep = Runner(self.space, stages, self.terms)
        alone = self.owned == self.names.keys() and not (
            self.terms or self.inputs.names or self.hidden
        )
        self.lookahead = lookahead_for(self.sweep, options.thin) if alone else None
        self.search: Search | None = None
        self.settling = None
        if self.rows_move and self.owned >= PER_COMPONENT:
            fitted = self.plain & {"precisions", "means"}
            stages = [stage for stage in paper_sweep() if fitted.issuperset(stage.parts)]
            self.settling = Runner(self.space, stages, {})
        self.iteration, self.started, self.checked = 0, False, not self.terms
        self.inputs.seen = None

    def step(self, point: PointType, tune: bool) -> int:
        """Update ``point`` in place, and count the filled components."""
        space = self.space
        if self.inputs.is_stale():
            self.check_data()
            space.set_inputs(dict(zip(self.input_parts, self.inputs(point), strict=True)))
        elif self.lookahead and self.started and not (tune or space.state.tuning[0]):
            return self.lookahead.step(point)
        if self.lookahead:
            self.lookahead.forget()
        if self.hidden:
            first = support_values(self.declaration, self.n)
            point.update({key: first[part] for part, key in self.hidden.items()})
        space.read(point)
        if self.hidden and self.started:
            space.passes.run("allocate")
        space.state.tuning[0] = tune
        if not self.started:
            self._begin(tune)
            if self.started and tune and self.sweep.splits and self.n <= MANY_ROWS:
                self.search = Search(self.sweep)
        if self.search:
            self._search(self.search, tune)
        self.sweep.run(self.options.thin if self.started else 0)
        n_filled = space.write(self.written)
        if not (self.checked or tune):
            self._check_support()
        for key in self.hidden.values():
            del point[key]
        return n_filled

    def _search(self, search: Search, tune: bool) -> None:
        self.iteration += 1
        if not tune:  # Warm-up was too short, so the rest happens at once, unrecorded.
            search.finish()
        elif self.iteration % _ITERATIONS_PER_ROUND == 0:
            search.advance()
        self.search = None if search.done else search

    def _begin(self, tune: bool) -> None:
        space, declaration = self.space, self.declaration
        self.iteration += 1
        if "allocations" not in self.names or (self.iteration == 1 and self._takes_point()):
            self.started = True
        elif tune and self.settling and self.iteration <= _SINGLE_UNTIL:
            space.allocations[...] = np.maximum(space.state.known, 0)
            space.passes.run("summarise")
            if self.iteration <= _WIDE_UNTIL:
                space.state.means[...] = 0
                space.state.roots[...] = np.eye(declaration.r) * 2 / SPAN
            else:
                self.settling.run(1)
        else:
            self._start_from_groups()
            self.started = True

    def _takes_point(self) -> bool:
        """Adopt the first point if it holds a start of the user's, or of an earlier step."""
        space, declaration = self.space, self.declaration
        if self.init is not None:
            return False
        if not np.array_equal(space.allocations, declaration.first_allocations(self.n)):
            together = not space.allocations[space.state.known < 0].any()
            if together and self.sweep.splits and self.n > MANY_ROWS and self._means_are_default():
                start(self.sweep, 1)  # A bad split of many rows takes long to undo.
                space.write(self.names)
            elif self._means_are_default():
                space.center_means()
                space.write(self.names)
            return True
        if "means" in self.names and ("means" not in self.owned or self._means_are_default()):
            return False
        space.passes.run("allocate")
        space.write(self.names)
        return True

    def _means_are_default(self) -> bool:
        declaration = self.declaration
        default = (declaration.first_means - declaration.prior.center) / declaration.unit
        return "means" in self.names and np.allclose(self.space.state.means, default)

    def _start_from_groups(self) -> None:
        space = self.space
        space.write(self.names)
        before = dict(space.point)
        start(self.sweep, self.init)
        space.write(self.names)
        if self._outside_density(space.point) == -np.inf < self._outside_density(before):
            space.point.update(before)
            space.read(space.point)

    def outcome_density(self, point: PointType) -> float:
        """Add up the terms that depend on the allocations."""
        return total(self.terms["allocations"](point))

    def _outside_density(self, point: PointType) -> float:
        return sum(total(terms(point)) for terms in self.terms.values())

    def _check_support(self) -> None:
        self.checked = True
        if self._outside_density(self.space.point) == -np.inf:
            raise SamplingError(
                f"Warm-up found no state of {self.declaration.name!r} that "
                f"{quoted(sorted(self.dependents))} allows. Pass `initvals` that satisfy it."
            )
