"""Answer Ctrl-C soon, and only where that breaks nothing.

Python runs a signal's handler wherever it happens to be. Inside Numba's compiler its exception
leaves tables half filled, and in a call from compiled code it is lost. So there signals are held
back until the next `answer`, which all long work calls between its pieces.
"""

import signal
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from numba.core import event

_SIGNALS = [each for each in signal.Signals if each.name in ("SIGINT", "SIGALRM", "SIGTERM")]


class _Thread(threading.local):
    def __init__(self) -> None:
        self.depth = 0
        self.handlers: dict[int, Any] = {}
        self.waiting: list[tuple[int, Any]] = []
        self.stop = threading.Event()


_thread = _Thread()


def _receive(number: int, frame: Any) -> None:
    _thread.waiting.append((number, frame))
    if not _thread.depth:  # The handlers are just being exchanged.
        answer()


def _hold() -> None:
    if not _thread.depth and threading.current_thread() is threading.main_thread():
        for number in _SIGNALS:
            if callable(handler := signal.getsignal(number)) and handler is not _receive:
                _thread.handlers[number] = handler
                signal.signal(number, _receive)
    _thread.depth += 1


def _release() -> None:
    _thread.depth -= 1
    if not _thread.depth:
        for number, handler in _thread.handlers.items():
            signal.signal(number, handler)
        try:
            answer()
        finally:
            _thread.handlers.clear()


def answer() -> None:
    """Run the handlers of the signals that were held back, and end a thread that is to stop."""
    while _thread.waiting:
        number, frame = _thread.waiting.pop(0)
        _thread.handlers[number](number, frame)
    if _thread.stop.is_set():
        raise CancelledError


@contextmanager
def signals_held() -> Iterator[None]:
    """Hold signals back until the next `answer`, or the end of the block."""
    _hold()
    try:
        yield
    finally:
        _release()


def stop_at(stop: threading.Event) -> None:
    """Let the present thread end at the first `answer` after this event."""
    _thread.stop = stop


class _WhileCompiling(event.Listener):
    def on_start(self, _: Any) -> None:
        _hold()

    def on_end(self, _: Any) -> None:
        _release()


class _BetweenPasses(event.Listener):
    """A pass may fail in any case, so Numba is ready for an exception there."""

    def on_start(self, _: Any) -> None:
        answer()

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:compiler_lock", _WhileCompiling())
event.register("numba:run_pass", _BetweenPasses())
