"""Refuse what cannot fit, before any time is spent on it."""

from pathlib import Path

import psutil

MOST_COMPONENTS = 1000
MOST_FEATURES = 1000  # with full covariances
MOST_COLUMNS = 50_000
MOST_LEVELS = 100
MOST_CELLS, MOST_LEVELS_IN_ALL = 100_000_000, 200_000  # of independent columns, or repeated rows

_BYTES_PER_CELL = 70  # at the peak of a fit with two chains

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> int:
    """Return the bytes of memory that this machine, or this container, has."""
    limits = [int(psutil.virtual_memory().total)]
    for path in map(Path, _CONTAINER_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def require_memory(n_bytes: float, purpose: str, remedy: str) -> None:
    """Raise a MemoryError, with the remedy, if there is less memory than ``n_bytes``."""
    if n_bytes > (limit := memory_limit()):
        raise MemoryError(
            f"{purpose} needs about {n_bytes / 1e9:,.1f} GB of memory, but there are only "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )


def check_size(K: int, r: int, n_columns: int) -> None:
    """Refuse a mixture beyond the stated limits; ``r`` of its columns have full covariances."""
    if K > MOST_COMPONENTS:
        raise ValueError(
            f"`K` can be at most {MOST_COMPONENTS}, not {K}. It only has to exceed the number "
            "of clusters."
        )
    if n_columns > MOST_COLUMNS:
        raise ValueError(
            f"There are {n_columns:,} columns, and the limit is {MOST_COLUMNS:,}. Keep those that "
            "vary most. Check also that the table is not transposed."
        )
    if r > MOST_FEATURES:
        raise ValueError(
            f"There are {r} features, and the limit for full covariances is {MOST_FEATURES}. Pass "
            '`covariance="diagonal"`, or reduce them to principal components. Check also that the '
            "table is not transposed."
        )
    require_memory(80 * K * r * r, f"A mixture of K={K} in {r} features", "Lower `K`.")


def check_cells(n_rows: int, n_columns: int, n_levels: int) -> None:
    """Refuse too many independent columns of one kind. A numeric one counts as one level."""
    fewer = "Fit a sample of the rows, and `predict` the others."
    if (cells := n_rows * n_columns) > MOST_CELLS:
        raise ValueError(
            f"There are {cells:,} cells in columns of one kind, and the limit is {MOST_CELLS:,}. "
            f"{fewer}"
        )
    if n_levels > MOST_LEVELS_IN_ALL:
        raise ValueError(
            f"The categorical columns have {n_levels:,} levels in all, and the limit is "
            f"{MOST_LEVELS_IN_ALL:,}. Keep fewer columns, or pool their rare levels."
        )
    require_memory(_BYTES_PER_CELL * cells, f"A table of {cells:,} cells", fewer)
