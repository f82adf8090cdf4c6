"""Every difference between PyMC 5 with ArviZ 0.x and PyMC 6 with ArviZ 1.x."""

import inspect
import warnings
from typing import Any, NamedTuple

import pymc as pm
import pytensor
import xarray as xr
from pytensor.compile.mode import Mode

_PYMC_6 = int(pm.__version__.split(".")[0]) >= 6

# Runs a graph in NumPy as it stands: slow to call, but there is nothing to compile.
UNCOMPILED = Mode(linker="py", optimizer=None)

# PyMC 6 compiles with Numba, which hands our forward draws back to NumPy, as intended.
warnings.filterwarnings("ignore", "Numba will use object mode to run sparsemix_")

# PyMC 6 remarks that replicating the rows leaves the allocations as sampled. That is right:
# replicates draw their own. The warning still shows if data changed or other variables are named.
warnings.filterwarnings(
    "ignore",
    r"The following trace variables were implicitly frozen[^:]*: "
    r"('[^']*_(allocations|imputed)' \(ancestor is resampled \([^,)]*\)\)(; )?)+\. ",
)


def call_random(op: Any, *parameters: Any, size: Any = None) -> Any:
    """Apply a random variable to its parameters, with a fresh generator."""
    if not _PYMC_6:
        return op(*parameters, size=size)
    rng = pytensor.tensor.random.shared_rng(seed=None)
    return op(*parameters, size=size, rng=rng, return_next_rng=True)[1]


def group(trace: Any, name: str) -> xr.Dataset:
    """Return a group of an InferenceData or DataTree, or an empty Dataset."""
    found = getattr(trace, name, None)
    if isinstance(found, xr.DataTree):
        return found.to_dataset()
    return found if isinstance(found, xr.Dataset) else xr.Dataset()


def container(**groups: xr.Dataset) -> Any:
    """Put groups into the kind of container that `pm.sample` returns."""
    if _PYMC_6:
        return xr.DataTree.from_dict(dict(groups))
    import arviz

    return arviz.InferenceData(**groups)


class SampleRequest(NamedTuple):
    """The arguments of the running `pm.sample` that bear on memory and threads."""

    length: int
    chains: int
    cores: int
    var_names: Any
    in_memory: bool


def sample_request() -> SampleRequest | None:
    """Describe the `pm.sample` that is calling us, if one is.

    Neither generation tells a step how many chains will run or what will be recorded, so this
    reads the caller's arguments. The draws never depend on the answer.
    """
    frame, code = inspect.currentframe(), inspect.unwrap(pm.sample).__code__
    while frame is not None and frame.f_code is not code:
        frame = frame.f_back
    if frame is None:
        return None
    given = frame.f_locals
    tune = 1000 if given.get("tune") is None else given["tune"]
    return SampleRequest(
        length=given.get("draws", 0) + tune,
        chains=given.get("chains") or 1,
        cores=given.get("cores") or 1,
        var_names=given.get("var_names"),
        in_memory=given.get("trace") is None,
    )
