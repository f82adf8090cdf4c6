"""The model builder."""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import log as log_transform
from pytensor.graph.basic import Variable

from pymc_sparsemix._compat import UNCOMPILED, call_random
from pymc_sparsemix.changes import extremes_of, guarded
from pymc_sparsemix.checks import one_of, positive_number, whole_number
from pymc_sparsemix.data import encode_labels
from pymc_sparsemix.declaration import FORMAT_VERSION, Declaration
from pymc_sparsemix.distributions import priors, rows
from pymc_sparsemix.distributions.base import MixturePart, Tensor
from pymc_sparsemix.distributions.narrow import NarrowIntegers
from pymc_sparsemix.distributions.transforms import LogCholesky, LogWeights, Standardised
from pymc_sparsemix.kmeans import group_means, kmeans
from pymc_sparsemix.layout import Layout, add_dims, by_position, read_layout, read_offset
from pymc_sparsemix.limits import check_size
from pymc_sparsemix.prior import MixturePrior

# Tied rows can make the posterior improper towards a singular C0, so its prior ends at this
# share of each feature's range.
_FLOOR = 1e-6
_MOST_RECORDED_CELLS = 10_000  # of a random offset: 320 MB in four chains of 1,000 draws


@dataclass(frozen=True)
class SparseMixture:
    """The tensors of a mixture, for use in the rest of the model.

    Attributes
    ----------
    name : str
        The mixture's name in the model and in the trace.
    values : (N, r) tensor
        The rows, observed or latent. Latent rows with a one-dimensional shape are (N,).
    weights : (K,) tensor
    means : (K, r) tensor
    precisions : (K, r, r) tensor
    allocations : (N,) tensor or None
        Each row's component; None with ``marginalize=True``.
    component_dim : str
        Name of the dimension of length K. `identify` relabels every variable that has it.
    """

    name: str
    values: Tensor
    weights: Tensor
    means: Tensor
    precisions: Tensor
    allocations: Tensor | None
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
) -> SparseMixture:
    """Declare a sparse finite Gaussian mixture in the current `pm.Model`.

    Parameters
    ----------
    name : str
        Name of the rows; the parameters are called ``{name}_weights``, ``{name}_means`` and so on.
    observed : array_like, DataFrame, Series, DataArray or pm.Data, optional
        Rows by features; one dimension means one feature. Missing cells are imputed.
    K : int
        Upper bound on the number of clusters.
    mean_prior : {"normal-gamma", "standard"}
        The paper's eq. 6, which shrinks the means together in irrelevant features, or eq. 5.
    e0 : float, "gamma" or scalar variable, optional
        The weights' Dirichlet parameter: the smaller, the fewer clusters. ``"gamma"`` is the
        hyperprior of eq. 3. The default is a number that falls with the number of features;
        with ``covariance="full"`` it is the paper's, ``"gamma"`` for the standard prior and 0.01
        for the normal-gamma one.
    covariance : {"adaptive", "full"}
        ``"full"`` is the paper's hierarchical Wishart prior. ``"adaptive"`` also learns its shape
        c0, and so how alike the clusters' covariances are.
    prior : MixturePrior, optional
        The hyperparameters; by default ``MixturePrior.from_data(observed)``.
    dims : (str, str), optional
        Names of the row and feature dimensions.
    offset : tensor, optional
        Added to each row's mean, such as ``X @ beta``. It broadcasts to (N, r).
    shape : (int, int), optional
        Without ``observed``, the rows are latent, of this shape or that of ``dims``, and
        ``prior`` is required.
    marginalize : bool
        Leave out the allocations, so that NUTS can sample everything.
    labels : (N,) array_like, optional
        The known class of some rows, with None or NaN elsewhere.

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
    model = pm.modelcontext(None)
    if pytensor.config.floatX != "float64":
        raise ValueError(
            f"A sparse mixture needs double precision, but `floatX` is {pytensor.config.floatX!r}. "
            'Set `pytensor.config.floatX = "float64"`; the data themselves may be float32.'
        )
    name = model.name_for(name)
    if name in model.named_vars:
        raise ValueError(f"The model already has a variable {name!r}. Choose another `name`.")
    one_of("mean_prior", mean_prior, ("standard", "normal-gamma"))
    one_of("covariance", covariance, ("adaptive", "full"))
    layout = read_layout(model, name, observed, shape, dims)
    shift = read_offset(offset, layout)
    indexed = layout.table is not None and layout.table.indexed
    known, classes = encode_labels(labels, layout.index, indexed)
    kind = {"shrinks": mean_prior == "normal-gamma", "adaptive": covariance == "adaptive"}
    declaration = _declare(
        name, layout, whole_number("K", K), prior, known, bool(marginalize), **kind
    )
    e0 = _read_e0(_default_e0(declaration) if e0 is None else by_position(e0))

    # All arguments are sound, so only now does the model change.
    row_labels, feature_labels = add_dims(model, layout)
    parts = _Parts(model, declaration, layout)
    parameters = parts.weights(e0), parts.means(), parts.precisions()
    if offset is not None:
        shift = _recorded_offset(
            model, name, layout, shift, isinstance(offset, Variable), marginalize
        )
    about = {
        "dims": [*layout.dims, parts.component_dim],
        "row_labels": row_labels,
        "feature_labels": feature_labels,
        "classes": classes,
        "has_offset": offset is not None,
        "span": declaration.prior.span.tolist(),
        "resolution": declaration.prior.resolution.tolist(),
        "extremes": None if declaration.extremes is None else declaration.extremes.tolist(),
    }
    # Coordinates are the only text that every sampler copies from the model to the trace.
    model.add_coord(f"{name}_about", [json.dumps(about)])
    shift = _pinned(shift, f"{name}_format_version", [FORMAT_VERSION], f"{name}_about")
    if classes:
        shift = _pinned(shift, f"{name}_known", known, layout.dims[0])
    values, allocations = parts.rows(*parameters, shift)
    values = values[:, 0] if layout.flat else values
    return SparseMixture(name, values, *parameters, allocations, parts.component_dim)


def _pinned(tensor: Tensor, name: str, values: Any, dim: str) -> Tensor:
    """Put constants in the trace, and make ``tensor`` refuse any change to them.

    As an ancestor of the rows they also outlive `pm.do` with ``prune_vars=True``.
    """
    data, same = pm.Data(name, values, dims=dim), pt.as_tensor(np.asarray(values))
    unchanged = (
        pt.eq(data.shape[0], len(values)) & pt.eq(data[: len(values)], same[: data.shape[0]]).all()
    )
    return guarded(
        tensor,
        unchanged,
        f"{name!r} was changed, but it only records how the mixture was declared. Build the model "
        "anew with other arguments, such as `labels=`.",
    )


def _recorded_offset(
    model: pm.Model, name: str, layout: Layout, shift: Tensor, varies: bool, needed: bool
) -> Tensor:
    """Put the offset in the trace where that is cheap, or where no allocations stand in for it.

    The rows take it from there, so that whatever changes the record changes the model too.
    """
    n, r = len(layout.index), len(layout.columns)
    shared_by_rows = shift.type.shape[0] == 1 < n
    if not varies:
        lines = 1 if shared_by_rows and isinstance(layout.length, Variable) else n
        values = np.broadcast_to(shift.eval(mode=UNCOMPILED), (lines, r)).copy()
        data = pm.Data(f"{name}_offset", values)
        return pt.specify_shape(data, (1, r)) if lines < n else data
    if needed and f"{name}_offset" not in model.named_vars:
        everywhere = pt.broadcast_to(shift, (layout.length, r))
        return pm.Deterministic(f"{name}_offset", everywhere, dims=layout.dims)
    if needed or shared_by_rows or n * r <= _MOST_RECORDED_CELLS:
        return pm.Deterministic(f"{name}_recorded_offset", shift)
    return shift


def _default_e0(declaration: Declaration) -> float | str:
    """Make a cluster dearer with every feature, since each is one more way to be non-Gaussian.

    The normal-gamma prior puts spare components near the data, so it needs less (Section 3.2).
    """
    if not declaration.adaptive:
        return 0.01 if declaration.shrinks else "gamma"
    decades = np.clip(declaration.r, 2.5, 13) * (1.0 if declaration.shrinks else 0.7)
    return float(15 / declaration.K * 10**-decades)


def _widened(prior: MixturePrior, n: int) -> MixturePrior:
    """Expect wider clusters where the default G0 would outweigh the rows.

    It pulls a cluster's width to a tenth of the range, with a force that grows as r². Against few
    rows, that splits pure noise. A factor above 2 would merge real clusters.
    """
    factor = min(len(prior.center) ** 2 / (5 * n), 2)
    if factor > 1 and prior == replace(prior, G0=None):
        return replace(prior, G0=prior.G0 / factor)
    return prior


def _read_e0(e0: Any) -> Any:
    if isinstance(e0, str):
        return one_of("e0", e0, ["gamma"])
    if not isinstance(e0, Variable):
        return np.float64(positive_number("e0", e0))
    if e0.type.ndim:
        raise ValueError(f"`e0` must be a scalar, but it has {e0.type.ndim} dimensions.")
    return pt.cast(e0, "float64")


def _declare(
    name: str, layout: Layout, K: int, prior: Any, known: Any, marginalize: bool, **kind: bool
) -> Declaration:
    table, r = layout.table, len(layout.columns)
    check_size(K, r)
    if prior is None and table is None:
        raise ValueError("Latent rows need `prior=MixturePrior(center=..., span=...)`.")
    extremes = extremes_of(table.values) if prior is None and table is not None else None
    prior = MixturePrior.from_data(table) if prior is None else prior
    if not isinstance(prior, MixturePrior):
        raise TypeError(f"`prior` must be a MixturePrior, not a {type(prior).__name__}.")
    if len(prior.center) != r:
        raise ValueError(
            f"`prior` describes {len(prior.center)} features, but the rows have {r}. "
            "Give it one `center` and one `span` for each."
        )
    if known.max() >= K:
        raise ValueError(f"`labels` has {known.max() + 1} classes, but `K` is {K}. Raise `K`.")

    extent, missing = prior.span, None
    first_means = prior.center + np.outer((np.arange(K) + 0.5) / K - 0.5, prior.span) / 2
    if table is not None:
        prior = _widened(prior, len(table.index)) if kind["adaptive"] else prior
        missing = np.isnan(table.values)
        filled = np.where(missing, prior.center, table.values)
        ranges = np.ptp(filled, axis=0)
        extent = np.where(ranges > 0, np.minimum(ranges, extent), extent)
        if marginalize:  # Our step finds its own start; NUTS needs a good one.
            groups = kmeans(filled, K, np.random.default_rng(0))
            first_means = group_means(filled, np.where(known < 0, groups, known), first_means)
    return Declaration(
        name=name,
        K=K,
        prior=prior,
        marginalize=marginalize,
        floor=_FLOOR * extent,
        first_means=first_means,
        known=known if known.max() >= 0 else None,
        missing=missing if missing is not None and missing.any() else None,
        extremes=extremes,
        **kind,
    )


class _Parts:
    """Registers the variables of one mixture, a line of the paper's Section 2 at a time."""

    def __init__(self, model: pm.Model, declaration: Declaration, layout: Layout) -> None:
        self.model, self.declaration, self.layout = model, declaration, layout
        self.name, self.prior, self.K = declaration.name, declaration.prior, declaration.K
        self.feature_dim = layout.dims[1]
        self.component_dim = f"{self.name}_component"
        self.matrix_dims = self.feature_dim, f"{self.name}_feature_bis"
        model.add_coord(self.component_dim, range(self.K))
        model.add_coord(self.matrix_dims[1], model.coords[self.feature_dim] or range(declaration.r))

    def _add(
        self,
        kind: type[MixturePart],
        part: str,
        *parameters: Any,
        size: Any = None,
        transform: Any = None,
        **options: Any,
    ) -> Tensor:
        dtype = self.declaration.allocation_dtype if part == "allocations" else "float64"
        # Plain Python floats would become float32 constants where they fit.
        exact = [np.float64(value) if isinstance(value, float) else value for value in parameters]
        rv = call_random(kind(self.declaration, part, dtype=dtype), *exact, size=size)
        rv = NarrowIntegers.replacing(rv) if part == "allocations" else rv
        name = self.name if part == "rows" else f"{self.name}_{part}"
        return self.model.register_rv(rv, name, default_transform=transform, **options)

    def weights(self, e0: Any) -> Tensor:
        if isinstance(e0, str):
            a = self.prior.a
            e0 = self._add(priors.Gamma, "e0", a, a * self.K, transform=log_transform)
        elif isinstance(e0, Variable) and f"{self.name}_e0" not in self.model.named_vars:
            e0 = pm.Deterministic(f"{self.name}_e0", e0)
        dims = (self.component_dim,)
        return self._add(priors.SparseDirichlet, "weights", e0, transform=LogWeights(), dims=dims)

    def means(self) -> Tensor:
        prior, dims = self.prior, (self.feature_dim,)
        standardised = Standardised(prior.center, self.declaration.unit)
        center, spread = prior.center, prior.span
        if self.declaration.shrinks:
            gamma = priors.Gamma, "shrinkage", prior.nu1, prior.nu2
            shrinkage = self._add(*gamma, size=spread.shape, transform=log_transform, dims=dims)
            center = self._add(priors.Center, "center", center, transform=standardised, dims=dims)
            spread = pt.sqrt(shrinkage) * spread
        normal, both = (priors.Means, "means", center, spread), (self.component_dim, *dims)
        return self._add(*normal, size=(self.K,), transform=standardised, dims=both)

    def precisions(self) -> Tensor:
        prior, unit, dims = self.prior, self.declaration.unit, self.matrix_dims
        c0, G0 = prior.c0, prior.G0
        if self.declaration.adaptive:
            pooling = self._add(
                priors.LogNormal, "pooling", *prior.pooling, transform=log_transform
            )
            c0 = (self.declaration.r + 1) / 2 + pooling
            G0 = pt.constant(G0 * prior.c0) / c0
        scale = self._add(
            priors.Wishart, "scale", prior.g0, G0, transform=LogCholesky(unit), dims=dims
        )
        wishart, each = (priors.Wishart, "precisions", c0, scale), (self.component_dim, *dims)
        return self._add(*wishart, size=(self.K,), transform=LogCholesky(1 / unit), dims=each)

    def rows(self, *parameters: Tensor) -> tuple[Tensor, Tensor | None]:
        size, dims, observed = (self.layout.length,), self.layout.dims, self.layout.observed
        values = self._add(rows.Rows, "rows", *parameters, size=size, dims=dims, observed=observed)
        if self.declaration.marginalize:
            return values, None
        given = values, *parameters
        allocations = self._add(rows.Allocations, "allocations", *given, size=size, dims=dims[:1])
        counts = pt.zeros(self.K, "int64")[allocations].inc(pt.ones_like(allocations, "int64"))
        counts = pm.Deterministic(f"{self.name}_counts", counts, dims=self.component_dim)
        pm.Deterministic(f"{self.name}_n_clusters", (counts > 0).sum())
        if (missing := self.declaration.missing) is not None:
            self.model.add_coord(gap_dim := f"{self.name}_gap", range(missing.sum()))
            given = values, allocations, *parameters[1:]
            imputed = self._add(rows.Imputed, "imputed", *given, dims=(gap_dim,))
            values = values[np.nonzero(missing)].set(imputed)
        return values, allocations
