"""Read what comes beside the features, with a line for each row."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_sparsemix.table.alignment import aligned
from pymc_sparsemix.table.frames import Frame
from pymc_sparsemix.table.levels import read_classes
from pymc_sparsemix.table.predictors import Coding, Predictors, read_predictors
from pymc_sparsemix.table.reading import Reader


class Companions(NamedTuple):
    """The rows' known classes, and their covariates and groups if they have any."""

    known: NDArray[np.int16]  # (N,), with -1 for unknown
    classes: list[Any]
    predictors: tuple[Coding, Predictors] | None


def align_all(frames: dict[str, Frame], index: pd.Index, indexed: bool) -> dict[str, Frame]:
    """Order all arguments like the rows."""
    return {key: aligned(each, index, indexed, key == "labels") for key, each in frames.items()}


def read_companions(reader: Reader, frames: dict[str, Frame], n: int) -> Companions:
    """Read the aligned ``labels``, ``covariates`` and ``groups``."""
    known, classes, predictors = np.full(n, -1, np.int16), list[Any](), None
    if "labels" in frames:
        with reader.noting():
            known, classes = read_classes(reader.single(frames["labels"]))
    if frames.keys() & {"covariates", "groups"}:
        predictors = read_predictors(reader, frames.get("covariates"), frames.get("groups"))
    return Companions(known, classes, predictors)


def doubt_double_roles(reader: Reader, features: Frame, frames: dict[str, Frame]) -> None:
    """Find the features that are given in another role too, in which they would count again."""
    own = {column.name: column for column in reader.columns(features)} if features.named else {}
    for argument, frame in frames.items():
        for name, cells in () if frame.is_nameless else frame.cells.items():
            with reader.noting():
                if name in own and own[name].cells.equals(cells):
                    own[name].doubt(
                        f"is among the `{argument}` too, so it would count twice. Pass its name "
                        f"in place of its values, or {own[name].dropping}"
                    )
