"""Store any pandas index as coordinates that netCDF can save, and get it back."""

import json
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray


def _plain(value: Any) -> Any:
    """Reduce a label to what JSON can hold."""
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.number | np.bool_):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    return None if value is pd.NA or value is pd.NaT else str(value)


def _hashable(value: Any) -> Any:
    return tuple(_hashable(item) for item in value) if isinstance(value, list) else value


def encode_index(index: pd.Index) -> tuple[NDArray[Any], dict[str, Any]]:
    """Return coordinates, and what `decode_index` needs besides.

    Numbers, text and plain dates stand as they are. Any other label becomes a line of JSON.
    """
    description: dict[str, Any] = {"names": [_plain(name) for name in index.names]}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufM":
        return index.to_numpy(), description
    if index.inferred_type == "string" and not index.hasnans:
        return index.to_numpy(dtype=str), description
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    description["dtypes"] = [str(level.dtype) for level in levels]
    lines = [json.dumps(_plain(label), ensure_ascii=False) for label in zip(*levels, strict=True)]
    return np.array(lines), description


def decode_index(coordinates: NDArray[Any], description: dict[str, Any]) -> pd.Index:
    """Undo `encode_index`. Labels of a type that pandas cannot rebuild from text stay text."""
    names = [_hashable(name) for name in description.get("names", [None])]
    if "dtypes" not in description:
        return pd.Index(coordinates, name=names[0])
    labels = [_hashable(json.loads(line)) for line in coordinates]
    levels = []
    for place, (name, dtype) in enumerate(zip(names, description["dtypes"], strict=True)):
        level = pd.Index([label[place] for label in labels], object, name=name, tupleize_cols=False)
        level = level.infer_objects() if dtype == "category" else level
        try:
            zoned = dtype.startswith("datetime64") and "," in dtype
            level = (pd.to_datetime(level, utc=True, format="ISO8601") if zoned else level).astype(
                dtype
            )
        except (TypeError, ValueError, ImportError):
            level = level.astype(object)
        levels.append(level)
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
