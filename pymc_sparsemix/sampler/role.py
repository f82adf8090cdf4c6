"""What the sampler is told: the mixture, and a step's role in it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from pymc_sparsemix.numerics.linalg import Flags, Integers

Maker = Callable[[Any], Any]  # of one chain's block, from its workspace

# What a larger model adds to the parts: latent rows, and the user's variables in the terms.
UNKNOWNS = "unknowns"
PER_CELL = ("imputed", "rounding")  # the parts that stand for cells of the table


@dataclass(frozen=True)
class Mixture:
    """What the sampler knows of a mixture, and how it makes one chain's weights and blocks."""

    name: str
    K: int
    n_rows: int
    n_features: int
    known: Integers | None  # (N,), each row's given class or -1
    missing: Flags | None  # (N, r)
    per_component: frozenset[str]  # the parts that a permutation changes
    weights: Maker
    blocks: list[Maker]


@dataclass(frozen=True)
class Role:
    """What a step does in a mixture, part by part."""

    names: dict[str, str]  # the point's key for each free part
    owned: frozenset[str]  # what this step updates
    plain: frozenset[str]  # of those, the ones that no other variable depends on
    cut: frozenset[str] = frozenset()  # replaced by `pm.do`, and so without a prior
    threads: int = 1
    more_blocks: list[Maker] = field(default_factory=list)
