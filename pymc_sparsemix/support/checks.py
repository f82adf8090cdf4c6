"""Argument checks and warnings that every part of the package shares."""

import inspect
import numbers
import warnings
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from pytensor.graph.basic import Variable


class SparseMixtureWarning(UserWarning):
    """The data or the result deserve a second look. The message says why and what to do."""


def warn(message: str) -> None:
    """Warn at the user's line, however deep inside the package the cause was found."""
    package, frame, level = str(Path(__file__).parents[1]), inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SparseMixtureWarning, stacklevel=level)


def whole_number(argument: str, value: Any, least: int = 1) -> int:
    """Return ``value`` as an int, or explain why it is not a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{argument}` must be a whole number of at least {least}, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"`{argument}` must be at least {least}, not {value}.")
    return int(value)


def positive_number(argument: str, value: Any) -> float:
    """Return ``value`` as a float, or explain why it is not a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{argument}` must be a positive number, not {value!r}.")
    if not 0 < float(value) < float("inf"):
        raise ValueError(f"`{argument}` must be positive and finite, not {value}.")
    return float(value)


def no_tensor(argument: str, value: Any) -> None:
    """Refuse a tensor, also inside a list, where only numbers will do."""
    entries = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(entry, Variable) for entry in entries):
        raise TypeError(
            f"`{argument}` must be plain values, not a tensor. Pass the values that it holds, as "
            "from `pm.draw`. Only `observed`, `e0` and `offset` of `sparse_mixture` take tensors."
        )


def one_of(argument: str, value: Any, choices: Collection[str]) -> str:
    """Return ``value`` if it is among the choices, and otherwise list them."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{argument}` must be one of {quoted(choices)}, not {value!r}.")
    return value


def quoted(names: Iterable[Any], most: int = 8) -> str:
    """List names for a message."""
    shown = [repr(str(name)) for name in names]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest
