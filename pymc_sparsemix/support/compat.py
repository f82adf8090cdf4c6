"""Every difference between PyMC 5 with ArviZ 0.x and PyMC 6 with ArviZ 1.x."""

import importlib
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from numpy.typing import NDArray
from pymc.initial_point import make_initial_point_expression
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply
from pytensor.graph.replace import clone_replace
from pytensor.tensor import subtensor

_PYMC_6 = int(pm.__version__.split(".")[0]) >= 6

# Runs a graph in NumPy as it stands: slow to call, but there is nothing to compile.
UNCOMPILED = Mode(linker="py", optimizer=None)


def _existing(module: Any, *names: str) -> tuple[type, ...]:
    return tuple(vars(module)[name] for name in names if name in vars(module))


# The operations that read a subtensor, those that write one, and those that solve linear systems.
GATHERS = _existing(subtensor, "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
SCATTERS = _existing(subtensor, "IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
_SOLVERS = "pytensor.tensor.linalg.solvers.core" if _PYMC_6 else "pytensor.tensor.slinalg"
SOLVERS = (importlib.import_module(_SOLVERS).SolveBase,)


def index_of(node: Apply) -> tuple[Any, ...]:
    """Give the index of a node that reads or writes a subtensor, with variables in it."""
    given = node.inputs[1 if isinstance(node.op, GATHERS) else 2 :]
    if layout := getattr(node.op, "idx_list", None):
        return tuple(subtensor.indices_from_subtensor(given, layout))
    return tuple(given)


def inner_graph_on(node: Apply) -> list[Any]:
    """Apply the graph inside an `OpFromGraph` to the node's inputs."""
    graph = node.op.fgraph
    inputs = dict(zip(graph.inputs, node.inputs, strict=True))
    return list(graph.bind(inputs) if _PYMC_6 else clone_replace(graph.outputs, inputs))


def call_random(op: Any, *parameters: Any, size: Any = None) -> Any:
    """Apply a random variable to its parameters, with a fresh generator."""
    if not _PYMC_6:
        return op(*parameters, size=size)
    rng = pytensor.tensor.random.shared_rng(seed=None)
    return op(*parameters, size=size, rng=rng, return_next_rng=True)[1]


def factors_of(model: pm.Model) -> list[Any]:
    """List the random variables and potentials, each once.

    PyMC 5's `sample_posterior_predictive` appends the observed ones to the model a second time.
    """
    return list(dict.fromkeys(model.basic_RVs + model.potentials))


def group(trace: Any, name: str) -> xr.Dataset:
    """Return a group of an InferenceData or DataTree, or an empty Dataset."""
    found = getattr(trace, name, None)
    if isinstance(found, xr.DataTree):
        return found.to_dataset()
    return found if isinstance(found, xr.Dataset) else xr.Dataset()


def groups(trace: Any) -> dict[str, xr.Dataset]:
    """Return every group of an InferenceData or DataTree."""
    names = trace.children if isinstance(trace, xr.DataTree) else trace.groups()
    return {name: group(trace, name) for name in names}


def container(**groups: xr.Dataset) -> Any:
    """Put groups into the kind of container that `pm.sample` returns."""
    groups = {name: dataset for name, dataset in groups.items() if dataset.data_vars}
    if _PYMC_6:
        return xr.DataTree.from_dict(dict(groups))
    import arviz

    return arviz.InferenceData(**groups)


def _statistics() -> Any:
    return importlib.import_module("arviz_stats" if _PYMC_6 else "arviz")


def rhat(draws: NDArray[Any]) -> float:
    """Compute ArviZ's r-hat of (chain, draw). A single chain is compared with itself."""
    if len(draws) == 1:
        draws = draws[0, : draws.size // 2 * 2].reshape(2, -1)
    if not np.ptp(draws):
        return 1.0
    with np.errstate(divide="ignore", invalid="ignore"):  # Chains that never move give infinity.
        return float(_statistics().rhat(draws.astype(float)))


def ess(draws: NDArray[Any], method: str = "mean") -> float:
    """Compute ArviZ's effective sample size of (chain, draw)."""
    return float(_statistics().ess(draws.astype(float), method=method))


def loo(idata: Any) -> tuple[float, float]:
    """Compute ArviZ's expected log predictive density, and its standard error."""
    found = _statistics().loo(idata)
    return float(found.elpd if _PYMC_6 else found.elpd_loo), float(found.se)


def initial_point(model: pm.Model) -> dict[str, Any]:
    """Evaluate `model.initial_point()` as it stands, which spares loading PyTensor's C linker."""
    values = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    names = [model.rvs_to_values[rv].name for rv in model.free_RVs]
    return dict(zip(names, pytensor.function([], values, mode=UNCOMPILED)(), strict=True))
