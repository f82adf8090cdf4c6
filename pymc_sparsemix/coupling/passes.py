"""One pass through the compiled terms, as kernels make it."""

from typing import Any

import numpy as np

from pymc_sparsemix.numerics.jit import helper
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers, copy
from pymc_sparsemix.numerics.structs import Struct, room


class Passes(Struct):
    """The compiled terms, with room for their inputs and their results."""

    values: Any  # a C function of `floats`, `integers` and `out`; see `Terms.values`
    gradients: Any  # another, which also gives the `slopes`
    floats: Floats
    integers: Integers
    out: Floats
    owners: Integers  # (entries,)
    totals: Floats  # (N + K + 1,), the entries added up by their owners
    labels: Integers  # (N,), the allocations; a view of the integers
    parameters: Floats  # (P,), a view of the floats
    effects: Floats  # (N, q), another
    weights: Floats  # (entries,), another, by which they count in the gradient
    slopes: Floats  # (P,), the gradient by the parameters; a view of `out`
    effect_slopes: Floats  # (N, q), another
    count: Integers = room(1)  # of the passes, until it is reset
    # No error can be raised through C. So a pass that fails leaves its inputs for `Scorer.check`.
    failed: Flags = room(1)
    failed_floats: Floats
    failed_integers: Integers


@helper
def _call(passes: Passes, with_gradient: bool) -> None:
    floats, integers, out, failed = passes.floats, passes.integers, passes.out, passes.failed
    passes.count[0] += 1
    if not failed[0]:
        out[0] = 0.0
        function = passes.gradients if with_gradient else passes.values
        function(floats.ctypes, integers.ctypes, out.ctypes)
        if out[0] != 1.0:
            failed[0] = True
            copy(floats, passes.failed_floats)
            copy(integers, passes.failed_integers)


@helper
def weigh_entries(passes: Passes, weights: Floats) -> None:
    """Give the entries the weights (N + 1,) of their units; the last is for those of no unit."""
    owners, own, last = passes.owners, passes.weights, len(weights) - 1
    for entry in range(len(owners)):
        own[entry] = weights[np.uint64(min(owners[entry], last))]


@helper
def differentiate(passes: Passes) -> None:
    """Make one pass, for the gradient alone."""
    _call(passes, True)


@helper
def evaluate(passes: Passes, with_gradient: bool) -> None:
    """Make one pass, and add up the totals. An undefined density counts as zero."""
    _call(passes, with_gradient)
    out, owners, totals = passes.out, passes.owners, passes.totals
    totals.fill(0.0)
    owner, run = 0, 0.0  # Most entries follow one of the same owner, and add up in a register.
    for entry in range(len(owners)):
        if owners[entry] != owner:
            totals[np.uint64(owner)] += run
            owner, run = owners[entry], 0.0
        run += out[np.uint64(entry + 1)]
    totals[owner] += run
    for i in range(len(totals)):
        totals[i] = totals[i] if totals[i] < np.inf else -np.inf
