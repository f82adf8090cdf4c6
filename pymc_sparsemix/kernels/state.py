"""Everything that one chain of one mixture works on, in one object that kernels share."""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.experimental import structref
from numba.extending import intrinsic
from numpy.random import Generator

from pymc_sparsemix.kernels.jit import entry_point, kernel
from pymc_sparsemix.kernels.lanes import padded
from pymc_sparsemix.kernels.linalg import Flags, Floats, Integers

# Kernels measure each feature from the prior's center, in units of its span R_j over this.
SPAN = 10.0


class State(structref.StructRefProxy):
    """The data, prior and current draw of a mixture of K components for N rows of r features.

    Arrays are shared between Python and compiled code. Scalars are not: Python sees their first
    values only, and exchanges the parameters through ``values``.
    """

    rng: Generator

    # Data
    n_rows: int
    rows: Floats  # (r, N padded to whole tiles), gaps filled in
    known: Integers  # (N,), a row's given class, or -1
    n_classes: int  # the given classes occupy the first components
    gap_rows: Integers  # the rows that have gaps
    gaps: Flags  # (len(gap_rows), r)
    held: Flags  # (N padded,), rows that the tiled draw leaves alone: given, or with gaps
    blur: Floats  # (r,), the variance of the rounding error
    outside: Floats  # (K, N padded) or empty, log terms of a larger model by component and row

    # Prior, in the paper's notation
    a: float
    nu1: float
    nu2: float
    M0_inverse: Floats  # (r, r)
    g0: float
    G0_times_c0: Floats  # (r, r)
    floor: Floats  # (r,), the least diagonal of the root of C0
    adaptive: bool  # whether c0 is random
    pooling_mu: float
    pooling_sigma: float

    # Parameters
    allocations: Integers  # (N padded,), S
    log_weights: Floats  # (K,), log η
    means: Floats  # (K, r), μ
    roots: Floats  # (K, r, r), roots of the precisions
    scale_root: Floats  # (r, r), root of C0
    shrinkage: Floats  # (r,), λ
    center: Floats  # (r,), b0
    e0: float
    c0: float
    values: Floats  # all continuous parameters as PyMC holds them; see `packing`

    # Sufficient statistics by component, and the same by stripe of rows
    counts: Integers  # (K,)
    centroids: Floats  # (K, r)
    scatters: Floats  # (K, r, r), about the centroids, lower triangles
    stripe: int
    stripe_counts: Integers
    stripe_centroids: Floats
    stripe_scatters: Floats

    # Working state
    selected: Flags  # (K,), the components that the conditionals see; the rest is integrated out
    order: Integers  # (K,), components by falling peak
    peaks: Floats  # (K,), the highest score that each component can give a row
    ranking: Floats  # (4, K + 1), see `allocations`
    whiteners: Floats  # (K, r (r + 3) / 2), see `prepare_component`
    key: np.uint64  # of the uniforms for the next allocation draw
    tuning: Flags  # (1,)
    e0_step: float
    n_tuned: int
    attempts: float  # split-merge proposals in a sweep
    bonus: Floats  # (1,), log odds in favour of more clusters; 0 except in the warm-up's search
    moves_scale: bool  # whether a split or merge may carry C0 along


@structref.register
class _StateType(types.StructRef):
    def preprocess_fields(self, fields: Any) -> Any:
        return tuple((name, types.unliteral(kind)) for name, kind in fields)


_FIELDS = list(State.__annotations__)
structref.define_proxy(State, _StateType, _FIELDS)


@intrinsic
def _borrowed(_: Any, fields: Any) -> Any:
    """Disown the fields' memory, so that using one counts no reference. Python must keep them."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = cgutils.unpack_tuple(builder, arguments[0])
        for i, kind in enumerate(fields):
            if context.data_model_manager[kind].contains_nrt_meminfo():
                field = context.make_helper(builder, kind, values[i])
                field.meminfo = field.meminfo.type(None)
                values[i] = field._getvalue()
        return context.make_tuple(builder, fields, values)

    return fields(fields), emit


@kernel
def _assemble(fields: Any) -> State:
    return State(*_borrowed(fields))


def new_state(rng: Generator, K: int, known: Integers, missing: Flags, **settings: Any) -> State:
    """Make a state whose rows and parameters are still to be filled in.

    Parameters
    ----------
    rng
        The chain's generator, from which the kernels draw.
    K
        Number of components.
    known : (N,)
        Each row's given class, or -1.
    missing : (N, r)
        Where the gaps are.
    **settings
        The prior's fields, ``blur``, ``c0``, ``attempts``, ``moves_scale``, and any others.
    """
    n, r = missing.shape
    gap_rows = np.flatnonzero(missing.any(axis=1))
    held = np.zeros(padded(n), bool)
    held[:n] = known >= 0
    held[gap_rows] = True
    # A stripe fits the second-level cache, unless its statistics would outweigh its rows.
    stripe = padded(max(8192, 32 * K * r))
    n_stripes = -(-n // stripe)
    triangle = r * (r + 1) // 2
    fields = {
        "rng": rng,
        "n_rows": n,
        "rows": np.zeros((r, padded(n))),
        "known": known.astype(np.int16),
        "n_classes": int(known.max()) + 1,
        "gap_rows": gap_rows,
        "gaps": np.ascontiguousarray(missing[gap_rows]),
        "held": held,
        "outside": np.zeros((0, 0)),
        "allocations": np.zeros(padded(n), np.int16),
        "log_weights": np.full(K, -np.log(K)),
        "means": np.zeros((K, r)),
        "roots": np.tile(np.eye(r), (K, 1, 1)),
        "scale_root": np.eye(r),
        "shrinkage": np.ones(r),
        "center": np.zeros(r),
        "e0": 1.0,
        "values": np.zeros(2 + 2 * r + triangle + K * (1 + r + triangle)),
        "counts": np.zeros(K, np.int64),
        "centroids": np.zeros((K, r)),
        "scatters": np.zeros((K, r, r)),
        "stripe": stripe,
        "stripe_counts": np.zeros((n_stripes, K), np.int64),
        "stripe_centroids": np.zeros((n_stripes, K, r)),
        "stripe_scatters": np.zeros((n_stripes, K, r, r)),
        "selected": np.ones(K, bool),
        "order": np.arange(K, dtype=np.int64),
        "peaks": np.zeros(K),
        "ranking": np.zeros((4, K + 1)),
        "whiteners": np.zeros((K, triangle + r)),
        "key": np.uint64(0),
        "tuning": np.zeros(1, bool),
        "bonus": np.zeros(1),
        "e0_step": 0.5,
        "n_tuned": 0,
    } | settings
    ordered = tuple(fields[name] for name in _FIELDS)
    state: State = entry_point(_assemble, ordered)(ordered)
    for name, value in (fields | {"_borrowed_from": ordered}).items():
        setattr(state, name, value)
    return state


@kernel
def select_filled(s: State) -> None:
    """Let the conditionals see only components that have rows."""
    for k in range(len(s.counts)):
        s.selected[k] = s.counts[k] > 0


@kernel
def select_empty(s: State) -> None:
    """Let the conditionals see only components without rows."""
    for k in range(len(s.counts)):
        s.selected[k] = s.counts[k] == 0


@kernel
def select_all(s: State) -> None:
    """Let the conditionals see every component, as in the paper."""
    for k in range(len(s.counts)):
        s.selected[k] = True
