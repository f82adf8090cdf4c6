"""Make several draws in one call."""

from pymc_sparsemix.kernels.jit import kernel
from pymc_sparsemix.kernels.linalg import Floats, Integers, copy
from pymc_sparsemix.kernels.packing import pack, unpack
from pymc_sparsemix.kernels.program import execute
from pymc_sparsemix.kernels.state import State


@kernel
def draw_batch(
    s: State, lines: Integers, thin: int, values: Floats, allocations: Integers, filled: Integers
) -> None:
    """Fill the last three arrays with a draw every ``thin`` runs of a program, until a NaN."""
    for draw in range(len(filled)):
        execute(s, lines, thin)
        filled[draw] = pack(s)
        if filled[draw] < 0:
            return
        copy(s.values, values[draw])
        copy(s.allocations[: s.n_rows], allocations[draw])
        unpack(s)  # Round the parameters as their way through PyMC's point would.
