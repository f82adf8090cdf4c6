"""What PyMC asks of a step method, for any set of a mixture's parts."""

from dataclasses import dataclass, field
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import pymc as pm
from pymc.blocking import PointType, StatsType
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator

from pymc_sparsemix.builder import SparseAllocations, SparseMixture
from pymc_sparsemix.coupling.graph import MixtureGraph, mixtures_in
from pymc_sparsemix.model.variables import part_op
from pymc_sparsemix.steps.chain import Chain
from pymc_sparsemix.support.checks import quoted
from pymc_sparsemix.support.interrupts import signals_held
from pymc_sparsemix.support.pymc_private import Step


def find_parts(model: pm.Model, variables: Any) -> list[tuple[MixtureGraph, set[str]]]:
    """Sort variables by mixture. A whole mixture stands for all its free parts, None for all."""
    declarations = {declaration.name: declaration for declaration in mixtures_in(model)}
    if not declarations:
        raise ValueError(
            "The model has no sparse mixture with allocations. Declare one with `sparse_mixture`, "
            "without `marginalize=True`."
        )
    graphs = {name: MixtureGraph(model, declaration) for name, declaration in declarations.items()}
    for graph in graphs.values():
        graph.check_units()
    if variables is None:
        return [(graph, set(graph.free)) for graph in graphs.values()]
    parts: dict[str, set[str]] = {}
    for variable in variables if isinstance(variables, list | tuple) else [variables]:
        op = None
        if not isinstance(variable, SparseMixture | SparseAllocations):
            op = part_op(model.values_to_rvs.get(variable, variable))
        name = op.declaration.name if op else getattr(variable, "name", variable)
        if name not in graphs or (op and op.part not in {"rows", *graphs[name].free}):
            raise ValueError(
                f"{str(variable)!r} is no free part of the mixtures {quoted(graphs)}. "
                "Leave it to another step."
            )
        whole = op is None or op.part == "rows"
        parts.setdefault(name, set()).update({op.part} if op and not whole else graphs[name].free)
    return [(graphs[name], owned) for name, owned in parts.items()]


@dataclass
class Handover:
    """What our steps of one model tell each other, since PyMC makes each by itself."""

    target_accept: float = 0.8  # which PyMC passes only to the step that it takes for NUTS
    moved: set[str] = field(default_factory=set)  # the unknowns that go with the allocations


_HANDOVERS: WeakKeyDictionary[pm.Model, Handover] = WeakKeyDictionary()


def handover_in(model: pm.Model) -> Handover:
    """Give the model's one."""
    return _HANDOVERS.setdefault(model, Handover())


@dataclass_state
class MixtureStepState(StepMethodState):
    """With the point, this restores a chain exactly."""

    tune: bool
    progress: list[dict[str, Any]]


class MixtureStep(Step):
    """Runs one `Chain` for each mixture."""

    state_class: ClassVar[type] = MixtureStepState

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        """Skip PyMC's own version, which insists on a list of variables."""
        step = object.__new__(cls)
        step.stats_dtypes, step.stats_dtypes_shapes = [{}], {}
        return step

    def __getnewargs_ex__(self) -> Any:
        return (), {}

    def __init__(
        self, chains: list[Chain], variables: list[Any], rng: Any, model: pm.Model
    ) -> None:
        self.handover = handover_in(model)
        self.chains, self.vars, self.tune = chains, variables, True
        self.rng, self._running = get_random_generator(rng), None
        self.column = "Filled" if any("allocations" in each.role.owned for each in chains) else None
        self.stats_dtypes = [{name: kind for chain in chains for name, kind in chain.stats.items()}]
        self.stats_dtypes_shapes: dict[str, Any] = {
            name: (kind, []) for name, kind in self.stats_dtypes[0].items()
        }

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_running": None}

    def set_rng(self, rng: Any) -> None:
        """Begin a chain, in PyMC before 6.3."""
        self.rng, self.tune, self._running = get_random_generator(rng, copy=False), True, None

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Begin a chain."""
        self.set_rng(rng)

    def _begin_chain(self) -> None:
        self._running = self.rng  # type: ignore[assignment]
        for chain in self.chains:
            chain.reset(self.rng, self.handover.target_accept)

    def step(self, point: PointType) -> tuple[PointType, StatsType]:
        """Update this step's variables once."""
        if self._running is not self.rng:
            self._begin_chain()
        point = point.copy()
        stats: dict[str, Any] = {}
        with signals_held():
            for chain in self.chains:
                chain.step(point, self.tune)
                stats |= chain.measure()
                self.handover.moved |= chain.with_allocations
        return point, [stats]

    @property
    def progress(self) -> list[dict[str, Any]]:
        """The chains' part of ``sampling_state``, which PyMC sets after the generator."""
        if self._running is not self.rng:
            self._begin_chain()
        return [chain.progress for chain in self.chains]

    @progress.setter
    def progress(self, saved: list[dict[str, Any]]) -> None:
        self._begin_chain()
        for chain, progress in zip(self.chains, saved, strict=True):
            chain.progress = progress

    def shown(self, stats: dict[str, Any]) -> str:
        """List each mixture's number of filled components."""
        return ", ".join(str(n) for name, n in stats.items() if name.endswith("_filled"))
