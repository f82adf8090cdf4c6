"""Which of PyMC's tools is at work, where that decides on a refusal or a notice.

PyMC tells a distribution nothing of the algorithm that asks for its density, and a step nothing of
the trace that will be recorded. So these functions look up the call stack. No draw depends on the
answer, and a tool that they fail to recognise merely goes without the message.
"""

import inspect
from collections.abc import Iterator
from types import FrameType
from typing import Any, NamedTuple

import pymc as pm

# The tools that cannot move allocations, by the start of their modules' names.
_CONTINUOUS_TOOLS = {
    "pymc.smc": "`pm.sample_smc`",
    "pymc.tuning.starting": "`pm.find_MAP`",
    "pymc.variational": "Variational inference",
    "pymc.sampling.jax": "A JAX sampler",
    "nutpie": "nutpie",
}


def _frames() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame is not None:
        yield frame
        frame = frame.f_back


class SampleRequest(NamedTuple):
    """The arguments of the running `pm.sample` that bear on time and memory."""

    length: int
    chains: int
    cores: int
    var_names: Any
    in_memory: bool
    checks_convergence: bool
    nuts_sampler: str


def sample_request() -> SampleRequest | None:
    """Describe the `pm.sample` that is calling us, if one is."""
    code = inspect.unwrap(pm.sample).__code__
    given = next((frame.f_locals for frame in _frames() if frame.f_code is code), None)
    if given is None:
        return None
    tune = 1000 if given.get("tune") is None else given["tune"]
    return SampleRequest(
        length=given.get("draws", 0) + tune,
        chains=given.get("chains") or 1,
        cores=given.get("cores") or 1,
        var_names=given.get("var_names"),
        in_memory=given.get("trace") is None,
        checks_convergence=bool(given.get("compute_convergence_checks")),
        nuts_sampler=given.get("nuts_sampler") or "pymc",
    )


def continuous_tool() -> str | None:
    """Name the calling tool, if it is one that needs a model without allocations."""
    for frame in _frames():
        for module, tool in _CONTINUOUS_TOOLS.items():
            if f"{frame.f_globals.get('__name__')}.".startswith(f"{module}."):
                return tool
    if (request := sample_request()) and request.nuts_sampler != "pymc":
        return f"`nuts_sampler={request.nuts_sampler!r}`"
    return None
