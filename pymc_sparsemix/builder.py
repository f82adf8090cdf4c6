"""`sparse_mixture` and `sparse_allocations`: declare a mixture in a PyMC model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.basic import Variable

from pymc_sparsemix.families.choice import Choice
from pymc_sparsemix.families.gaussian.family import Gaussian
from pymc_sparsemix.families.gaussian.prior import MixturePrior
from pymc_sparsemix.mixing.regression.mixing import with_predictors
from pymc_sparsemix.mixing.sparse import ALL_FILLED, default_e0, sparse_mixing
from pymc_sparsemix.model.assembly import assemble
from pymc_sparsemix.model.declaration import Declaration
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.model.layout import Layout, read_layout, read_units, unit_labels
from pymc_sparsemix.model.repeats import Repeats, refuse_what_cannot_repeat
from pymc_sparsemix.model.units import Units
from pymc_sparsemix.support.checks import whole_number
from pymc_sparsemix.support.limits import check_size
from pymc_sparsemix.table.alignment import take_named_columns
from pymc_sparsemix.table.companions import (
    Companions,
    align_all,
    doubt_double_roles,
    read_companions,
)
from pymc_sparsemix.table.frames import as_frame
from pymc_sparsemix.table.reading import Reader


class SparseMixture:
    """The tensors of a mixture, for use in the rest of the model.

    Attributes
    ----------
    name : str
        The mixture's name in the model and in the trace.
    weights : (K,) tensor
        With covariates or groups, those at the mean covariates in a group without effect.
    means : (K, r) tensor or None
        Of the continuous columns, if there are any and ``covariance`` is not ``"selective"``.
    precisions : (K, r, r) tensor or None
        Likewise; (K, r) with ``covariance="diagonal"``. Equal ones are repeated.
    component_dim : str
        Name of the dimension of length K. `identify` relabels every variable that has it.
    """

    def __init__(self, units: Units) -> None:
        self._units, parts = units, units.parts
        self.name, self.component_dim = parts.name, parts.component_dim
        self.weights, self.means, self.precisions = map(
            parts.variables.get, ("weights", "means", "precisions")
        )
        if "precisions" in parts.declaration.common:
            (self.precisions,) = parts.per_component(["precisions"])

    @property
    def values(self) -> Tensor:
        """The rows (N, r), observed or latent; (N,) if their ``shape`` had one dimension.

        Categories are numbered from 0. Only gaps in columns with full covariances are filled in.
        """
        return self._units.values()

    @property
    def allocations(self) -> Tensor | None:
        """Each row's component (N,); None with ``marginalize=True``.

        Asking for them puts them in the trace, however many rows there are.
        """
        return None if self._units.declaration.marginalize else self._units.allocations()


@dataclass(frozen=True)
class SparseAllocations:
    """The ``weights`` (K,) and ``allocations`` (N,) of `sparse_allocations`, and its dimension."""

    name: str
    weights: Tensor
    allocations: Tensor
    component_dim: str


def sparse_mixture(
    name: str,
    observed: Any = None,
    *,
    K: int = 15,
    mean_prior: str = "normal-gamma",
    e0: Any = None,
    covariance: str = "adaptive",
    prior: MixturePrior | None = None,
    dims: Any = None,
    offset: Any = None,
    shape: Any = None,
    marginalize: bool = False,
    labels: Any = None,
    family: str = "gaussian",
    kinds: Any = None,
    covariates: Any = None,
    groups: Any = None,
    frequencies: Any = None,
    as_is: Any = (),
    keep_allocations: bool = False,
) -> SparseMixture:
    """Declare a sparse finite mixture in the current `pm.Model`.

    Parameters
    ----------
    name : str
        Name of the rows; the parameters are called ``{name}_weights``, ``{name}_means`` and so on.
    observed : array_like, DataFrame, Series, DataArray or pm.Data, optional
        Rows by features; one dimension means one feature. It may have gaps. Empty, constant and
        redundant columns are dropped with a warning.
    K : int
        Upper bound on the number of clusters.
    mean_prior : {"normal-gamma", "standard"}
        The paper's eq. 6, which shrinks the means together in irrelevant features, or eq. 5.
    e0 : float, "gamma" or scalar variable, optional
        The weights' Dirichlet parameter: the smaller, the fewer clusters. ``"gamma"`` is the
        hyperprior of eq. 3. The default is a number that falls with the size of the table;
        with ``covariance="full"`` it is the paper's, ``"gamma"`` for the standard prior and 0.01
        for the normal-gamma one.
    covariance : {"adaptive", "full", "equal", "diagonal", "selective"}
        ``"full"`` is the paper's hierarchical Wishart prior. ``"adaptive"`` also learns its shape
        c0, and so how alike the clusters' covariances are. ``"equal"`` gives them one covariance
        matrix. ``"diagonal"`` makes features independent within a cluster and switches irrelevant
        ones off, so they may outnumber rows. ``"selective"`` learns which features carry the
        clusters, and regresses the others on them.
    prior : MixturePrior, optional
        The hyperparameters; by default ``MixturePrior.from_data(observed)``.
    dims : (str, str), optional
        Names of the row and feature dimensions.
    offset : tensor, optional
        Added to each row's mean, such as ``X @ beta``. It broadcasts to (N, r). A frame is
        matched with the data by its index and columns.
    shape : (int, int), optional
        Without ``observed``, the rows are latent, of this shape or that of ``dims``, and
        ``prior`` is required.
    marginalize : bool
        Leave out the allocations, so that NUTS can sample everything.
    labels : (N,) array_like or column name, optional
        The known class of some rows, with None or NaN elsewhere.
    family : {"gaussian", "student-t"}
        The components' shape. Student-t components tolerate outliers. They share their degrees of
        freedom ``{name}_nu``, which are learned, and their precisions are inverse scale matrices.
    kinds : dict or str, optional
        ``"continuous"``, ``"categorical"`` or ``"count"``, by column or for all. Left out, text,
        category, boolean and two-valued columns are categorical. Ratings and counts are taken for
        such where their ties would make clusters, unless ``covariance``, ``family``, ``prior``,
        ``offset`` or ``marginalize`` asks for continuous columns. Other numbers are continuous.
    covariates : DataFrame, Series, array_like or list of column names, optional
        What predicts a row's cluster, by a multinomial logit. Columns of ``observed`` that are
        named here are no features. Text and category columns become contrasts with their first
        level. Like the next two, a frame or Series is matched with the rows by its index.
    groups : (N,) array_like or column name, optional
        Each row's site, school or sample. Every group has its own weights, pooled towards the
        common ones by a learned spread.
    frequencies : (N,) array_like or column name, optional
        How often each row occurred. The model has the repeated rows, and `identify` answers for
        those that were given.
    as_is : list of column names or True, optional
        Columns, in any role, whose values are meant although they look like a mistake, such as a
        code for a gap or another spelling. The error that doubts them gives the list.
    keep_allocations : bool
        Make the allocations and the missing cells variables of the model, and so of its trace, even
        beyond 1,000 observed rows. No result needs them, and PyMC's checks of them take long.

    Returns
    -------
    SparseMixture

    Examples
    --------
    >>> with pm.Model():
    ...     smx.sparse_mixture("y", observed=frame)
    ...     idata = pm.sample()
    >>> smx.identify(idata).n_clusters
    """
    model, name = _model_and_name(name)
    K = whole_number("K", K)
    choice = Choice(
        family, covariance, mean_prior, prior, kinds, offset is not None, bool(marginalize)
    )
    if frequencies is not None:
        refuse_what_cannot_repeat(observed, offset, dims)
    beside = {
        "covariates": covariates,
        "groups": groups,
        "frequencies": frequencies,
        "labels": labels,
    }
    with Reader(as_is) as reader:
        layout, companions, repeats = _read(
            model, name, reader, choice, observed, shape, dims, beside
        )
    table, (known, classes, predictors) = layout.table, companions
    if len(classes) > K:
        most = "n_clusters" if e0 is ALL_FILLED else "K"
        raise ValueError(
            f"`labels` has {len(classes)} classes, but `{most}` is {K}. Raise `{most}`."
        )
    if e0 is ALL_FILLED and (room := len(classes) + np.sum(known < 0)) < K:
        raise ValueError(f"These rows can fill at most {room} clusters. Lower `n_clusters`.")
    families = choice.families(layout, K)
    if marginalize and table is not None and isinstance(families[0], Gaussian):
        families[0].start_at_groups(table.values, known)
    missing = None if table is None else np.isnan(table.values)
    if e0 is None:
        charge = sum(each.charge(len(layout.index)) for each in families)
        e0 = default_e0(K, charge, choice.shrinks, paper=covariance == "full")
    baseline, inputs = sparse_mixing(e0, MixturePrior.a if prior is None else prior.a)
    mixing = with_predictors(baseline, predictors)
    # Otherwise the step checks, so that a model of a few new units can be declared.
    if marginalize:
        mixing.check_units(name, len(layout.index))
    declaration = Declaration(
        name,
        K,
        mixing,
        families,
        marginalize=bool(marginalize),
        known=known if classes else None,
        missing=missing if np.any(missing) else None,
        has_frequencies=repeats is not None,
        has_offset=offset is not None,
        has_labels=repeats.indexed if repeats else unit_labels(model, layout)[1],
    )
    units = assemble(model, declaration, layout, inputs, offset, classes, repeats)
    if keep_allocations and not marginalize:
        units.record()
    return SparseMixture(units)


def _read(
    model: pm.Model,
    name: str,
    reader: Reader,
    choice: Choice,
    observed: Any,
    shape: Any,
    dims: Any,
    beside: dict[str, Any],
) -> tuple[Layout, Companions, Repeats | None]:
    """Take every column through the reader. The model is not changed yet."""
    is_table = observed is not None and not isinstance(observed, Variable)
    frame, frames = take_named_columns(
        as_frame(observed, "observed") if is_table else None, **beside
    )
    repeats, dropped = None, tuple[int, ...]()
    if "frequencies" in frames:
        frames = align_all(frames, frame.cells.index, frame.indexed)
        repeats = Repeats(reader, frame, frames)
        frame, frames = repeats.repeat(frame), {k: repeats.repeat(v) for k, v in frames.items()}
    if is_table:
        observed, dropped = choice.read(reader, frame, dims, repeats is not None)
    else:
        choice.refuse_without_table()
    layout = replace(read_layout(model, name, reader, observed, shape, dims), dropped=dropped)
    frames = align_all(frames, *unit_labels(model, layout))
    if is_table and frames:
        doubt_double_roles(reader, frame, frames)
    return layout, read_companions(reader, frames, len(layout.index)), repeats


def sparse_allocations(
    name: str,
    n: int | None = None,
    *,
    K: int = 15,
    e0: Any = None,
    dims: Any = None,
    covariates: Any = None,
    groups: Any = None,
    as_is: Any = (),
) -> SparseAllocations:
    """Declare sparse weights and an allocation for each unit, for components of your own.

    Declare each component's parameters with ``dims=mix.component_dim`` and a proper prior, and
    index them by ``mix.allocations``. `pm.sample` then splits, merges and permutes them with the
    allocations, and `identify` relabels them.

    Parameters
    ----------
    name : str
        The variables are called ``{name}_weights``, ``{name}_allocations`` and so on.
    n : int, optional
        Number of units; by default the length of ``dims``.
    K : int
        Upper bound on the number of clusters.
    e0 : float, "gamma" or scalar variable, optional
        As for `sparse_mixture`. The default is about 0.05 / K, as for one or two features there.
    dims : str, optional
        Name of the units' dimension.
    covariates, groups, as_is : optional
        As for `sparse_mixture`, with a line for each unit. A frame or Series is matched with the
        labels of ``dims``.

    Returns
    -------
    SparseAllocations
        With ``allocations``, ``weights`` and ``component_dim``.

    Examples
    --------
    >>> with pm.Model():
    ...     mix = smx.sparse_allocations("y", len(x), K=10)
    ...     slope = pm.Normal("slope", 0, 2, dims=mix.component_dim)
    ...     pm.Normal("seen", slope[mix.allocations] * x, pm.HalfNormal("sigma"), observed=seen)
    ...     idata = pm.sample()
    >>> smx.identify(idata).summary()
    """
    model, name = _model_and_name(name)
    layout, K = read_units(model, name, n, dims), whole_number("K", K)
    check_size(K, 0, 0)
    e0 = default_e0(K, charge=0) if e0 is None else e0
    baseline, inputs = sparse_mixing(e0, MixturePrior.a)
    frames = take_named_columns(None, covariates=covariates, groups=groups)[1]
    with Reader(as_is) as reader:
        frames = align_all(frames, *unit_labels(model, layout))
        predictors = read_companions(reader, frames, len(layout.index)).predictors
    mixing = with_predictors(baseline, predictors)
    units = assemble(model, Declaration(name, K, mixing, families=()), layout, inputs)
    weights, dim = units.parts.variables["weights"], units.parts.component_dim
    return SparseAllocations(name, weights, units.allocations(), dim)


def _model_and_name(name: str) -> tuple[pm.Model, str]:
    model = pm.modelcontext(None)
    if pytensor.config.floatX != "float64":
        raise ValueError(
            f"A sparse mixture needs double precision, but `floatX` is {pytensor.config.floatX!r}. "
            'Set `pytensor.config.floatX = "float64"`; the data themselves may be float32.'
        )
    name = model.name_for(name)
    if name in model.named_vars or f"{name}_weights" in model.named_vars:
        raise ValueError(f"The model already has a variable {name!r}. Choose another `name`.")
    return model, name
