"""Refuse changes between building a model and sampling it that the mixture cannot follow.

The gaps and the known classes are settled when the mixture is declared, while `pm.set_data`,
`pm.observe` and `pm.do` can replace the data afterwards.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise

from pymc_sparsemix.model.declaration import Declaration
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.numerics.linalg import Floats


def guarded(tensor: Any, condition: Any, message: str) -> Any:
    """Return ``tensor``, such that any sampler that uses it fails unless ``condition`` holds."""
    return CheckAndRaise(ValueError, message)(tensor, condition)


def pinned(tensor: Tensor, name: str, values: Any, dim: Any) -> Tensor:
    """Put constants in the trace, and make ``tensor`` refuse any change to them.

    As an ancestor of the rows they also outlive `pm.do` with ``prune_vars=True``.
    """
    data, same = pm.Data(name, values, dims=dim), pt.as_tensor(np.asarray(values))
    unchanged = (
        pt.eq(data.shape[0], len(values)) & pt.eq(data[: len(values)], same[: data.shape[0]]).all()
    )
    return guarded(
        tensor,
        unchanged,
        f"{name!r} was changed, but it only records how the mixture was declared. Build the model "
        "anew with other arguments, such as `labels=`.",
    )


def check_cells(declaration: Declaration, rows: Floats) -> None:
    """Refuse rows that do not have the declared features, gaps or labels."""
    name = declaration.name
    r = declaration.r
    missing = declaration.missing
    known = declaration.known
    if rows.shape[-1] != r:
        raise ValueError(
            f"Mixture {name!r} was built for {r} features, and now has {rows.shape[-1]}. "
            "Build the model anew with these rows."
        )
    if known is not None and len(known) != len(rows):
        raise ValueError(
            f"The rows of {name!r} no longer match its `labels`. Build the model anew."
        )
    if (np.isnan(rows) != (False if missing is None else missing)).any():
        raise ValueError(
            f"The gaps in the rows of {name!r} are not those that the model was built with, as "
            "after `pm.observe` or `pm.set_data`. Build the model anew with these rows."
        )
