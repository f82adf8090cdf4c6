"""Give each column of a table its family."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_sparsemix.families.gaussian.prior import MixturePrior
from pymc_sparsemix.families.independent.diagonal import Diagonal
from pymc_sparsemix.families.registry import KINDS, SHAPES, Maker
from pymc_sparsemix.families.selective.family import Selective
from pymc_sparsemix.model.family import Family
from pymc_sparsemix.model.layout import Layout
from pymc_sparsemix.support.checks import one_of, quoted
from pymc_sparsemix.support.limits import check_size
from pymc_sparsemix.table.arrangement import doubt_arrangement
from pymc_sparsemix.table.coding import FEATURE, TOLERANT
from pymc_sparsemix.table.frames import Frame
from pymc_sparsemix.table.kinds import given_kinds, with_scales, with_two_values
from pymc_sparsemix.table.pruning import useful_columns
from pymc_sparsemix.table.reading import Reader
from pymc_sparsemix.table.table import Table

# The values of `covariance` that are no options of the Gaussian block.
_OWN_FAMILIES: dict[str, Maker] = {"diagonal": Diagonal, "selective": Selective}


@dataclass(frozen=True)
class Choice:
    """The arguments of `sparse_mixture` that bear on the families."""

    family: str
    covariance: str
    mean_prior: str
    prior: Any
    kinds: Any
    has_offset: bool
    marginalize: bool

    def __post_init__(self) -> None:
        one_of("family", self.family, SHAPES)
        one_of("covariance", self.covariance, ("adaptive", "full", "equal", *_OWN_FAMILIES))
        one_of("mean_prior", self.mean_prior, ("standard", "normal-gamma"))
        if self.covariance in _OWN_FAMILIES and (
            self.family != "gaussian" or self.prior is not None
        ):
            raise ValueError(
                f'`covariance="{self.covariance}"` is Gaussian, and takes its prior from the data. '
                "Leave out `family` and `prior`."
            )

    @property
    def diagonal(self) -> bool:
        """Whether the continuous columns are independent within a component."""
        return self.covariance == "diagonal"

    @property
    def shrinks(self) -> bool:
        """Whether the means have the normal-gamma prior."""
        return self.mean_prior == "normal-gamma"

    def refuse_without_table(self) -> None:
        """Refuse what latent rows and tensors cannot take."""
        if self.kinds or self.covariance in _OWN_FAMILIES:
            option = "kinds" if self.kinds else f'covariance="{self.covariance}"'
            raise ValueError(
                f"`{option}` needs the rows as a plain table, and not latent or in a tensor. "
                "Pass them as `observed`."
            )

    @property
    def asks_for_normals(self) -> bool:
        """Whether an option speaks of continuous columns, so that whole numbers must stay such."""
        is_usual = (self.family, self.covariance, self.prior) == ("gaussian", "adaptive", None)
        return not is_usual or self.has_offset or self.marginalize

    def read(
        self, reader: Reader, frame: Frame, dims: Any, has_frequencies: bool
    ) -> tuple[Table, tuple[int, ...]]:
        """Read the features, and say which columns were dropped.

        None is, if a prior, an offset or a dimension already counts on them.
        """
        kinds = given_kinds(self.kinds, frame.cells.columns, ("continuous", *KINDS))
        bears_outliers = self.prior is not None or self.family != "gaussian"
        table = reader.table(frame, kinds, TOLERANT if bears_outliers else FEATURE)
        doubt_arrangement(reader, frame, table, has_frequencies)
        n_described = len(self.prior.center) if isinstance(self.prior, MixturePrior) else 0
        if n_described < len(table.places_of("continuous")):
            table = with_two_values(table, kinds)
        if not self.asks_for_normals:
            table = with_scales(table, kinds)
        has_dim = np.size(dims) == 2 and dims[1] is not None
        if reader.faults or self.prior is not None or self.has_offset or has_dim:
            return table, ()
        kept = useful_columns(table, combinations=not self.diagonal)
        return table if kept.all() else table.select(kept), tuple(np.flatnonzero(~kept).tolist())

    def families(self, layout: Layout, K: int) -> tuple[Family, ...]:
        """Make a block for each kind of column, the continuous ones first."""
        table, r = layout.table, len(layout.columns)
        continuous = np.arange(r) if table is None else table.places_of("continuous")
        check_size(K, 0 if self.diagonal else len(continuous), r)
        plain = dict(KINDS)
        found: list[Family] = []
        if self.covariance in _OWN_FAMILIES:
            plain = {"continuous": _OWN_FAMILIES[self.covariance]} | plain
        elif len(continuous):
            own = table if table is None or len(continuous) == r else table.select(continuous)
            found.append(
                SHAPES[self.family](continuous, own, self.prior, K, self.shrinks, self.covariance)
            )
        elif self.prior is not None or self.family != "gaussian":
            raise ValueError("`prior` and `family` are for continuous columns. Leave them out.")
        for kind, make in plain.items():
            if table is not None and len(places := table.places_of(kind)):
                self._refuse_additions(kind, table.columns[places])
                found.append(make(places, table.select(places)))
        return tuple(found)

    def _refuse_additions(self, kind: str, names: Any) -> None:
        kind = self.covariance if kind == "continuous" else kind
        if self.has_offset or self.marginalize:
            raise ValueError(
                f"`{'offset' if self.has_offset else 'marginalize'}` needs continuous columns with "
                f"full covariances, and {quoted(names)} are {kind}. "
                "Leave it out, or write the components yourself with `sparse_allocations`."
            )
