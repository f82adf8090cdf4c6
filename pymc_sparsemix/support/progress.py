"""A progress bar that appears only when work turns out to be long."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from rich.console import Console
from rich.progress import track

_PATIENCE = 2.0  # seconds

_shown = ContextVar("shown", default=True)


@contextmanager
def showing(progressbar: bool) -> Iterator[None]:
    """Allow or forbid progress bars within the block."""
    token = _shown.set(bool(progressbar))
    try:
        yield
    finally:
        _shown.reset(token)


def watched(items: Any, description: str) -> Iterator[Any]:
    """Yield the items, with a bar for the rest once the user has been kept waiting."""
    deadline = time.monotonic() + _PATIENCE
    for done, item in enumerate(items):
        if _shown.get() and time.monotonic() > deadline:
            yield from track(
                items[done:], description, console=Console(stderr=True), transient=True
            )
            return
        yield item
