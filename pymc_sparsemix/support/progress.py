"""A progress bar that appears only when work turns out to be long."""

import time
from collections.abc import Iterator
from typing import Any

from rich.console import Console
from rich.progress import track

_PATIENCE = 2.0  # seconds


def watched(items: Any, description: str, shown: bool) -> Iterator[Any]:
    """Yield the items, with a bar for the rest once the user has been kept waiting."""
    deadline = time.monotonic() + _PATIENCE
    for done, item in enumerate(items):
        if shown and time.monotonic() > deadline:
            yield from track(
                items[done:], description, console=Console(stderr=True), transient=True
            )
            return
        yield item
