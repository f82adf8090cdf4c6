"""`fit`: build, sample and identify in one call."""

import inspect
import os
import threading
from functools import partial
from typing import Any

import pymc as pm
from pytensor.graph.basic import Variable

from pymc_sparsemix.builder import sparse_mixture
from pymc_sparsemix.coupling.graph import mixtures_in
from pymc_sparsemix.identification import identify_trace
from pymc_sparsemix.mixing.sparse import ALL_FILLED
from pymc_sparsemix.posterior.clustering import Clustering, with_warnings
from pymc_sparsemix.posterior.joining.coarsening import ROWS_A_COLUMN, SIZE, Subsamples, anchors_of
from pymc_sparsemix.posterior.joining.misfit import components_misfit, shape_misfits
from pymc_sparsemix.posterior.judging.displacement import DISPLACED, is_displaced
from pymc_sparsemix.posterior.reading.trace import MixtureTrace
from pymc_sparsemix.sampler.role import PER_CELL
from pymc_sparsemix.sampler.sweep import affordable_sweeps
from pymc_sparsemix.sampler.workspace import Workspace
from pymc_sparsemix.steps.gibbs import SparseMixtureGibbs
from pymc_sparsemix.steps.recording import Recording
from pymc_sparsemix.steps.subsamples import labels_by_subsamples
from pymc_sparsemix.steps.threads import ThreadedChains
from pymc_sparsemix.support.checks import one_of, quoted, warn, whole_number
from pymc_sparsemix.support.compat import container, groups, initial_point
from pymc_sparsemix.table.frames import Frame, as_frame
from pymc_sparsemix.table.frequencies import FOR_SURVEY_WEIGHTS

_NAME = "y"
_STEP_OPTIONS = ("scheme", "init", "permute", "thin", "threads")
_MODEL_OPTIONS = tuple(inspect.signature(sparse_mixture).parameters)[2:]
_ELSEWHERE = {  # scikit-learn's names
    "n_components": "K",
    "n_init": "chains",
    "random_state": "random_seed",
    "weight_concentration_prior": "e0",
}
_NAMES_FOR_WEIGHTS = {"sample_weight", "sample_weights", "weight", "weights", "freq"}

# While it compiles, PyTensor changes its global settings. Two threads would restore them wrongly.
_PYTENSOR = threading.RLock()

_FEWEST_IN_A_SUBSAMPLE = 20
_MOST_THINNING = 5
# With fewer cells, chains whose sweeps are not compiled only fight for Python's lock.
_CELLS_FOR_THREADS = 20_000


def fit(
    data: Any,
    *,
    draws: int = 500,
    tune: int = 300,
    chains: int = 2,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    keep_allocations: bool = False,
    n_clusters: int | None = None,
    coarsen: str | int = "auto",
    **options: Any,
) -> Clustering:
    """Cluster the rows of a table.

    This builds a model with one mixture named ``"y"``, samples it and identifies the result.
    The draws are those of `pm.sample` with the same options. An interrupt after warm-up
    keeps the draws so far.

    Parameters
    ----------
    data : array_like, DataFrame, Series or DataArray
        Rows by features; one dimension means one feature. It may have gaps and categories.
    draws, tune, chains, cores, random_seed, progressbar
        As for `pm.sample`, but chains run in threads. Spare cores share the rows of large tables.
    keep_allocations : bool
        Record the allocations, and any missing or rounded cells. No result needs them.
    n_clusters : int, optional
        Impose this number of clusters instead of learning it. Their weights get a uniform prior,
        and none may be empty.
    coarsen : "auto", int or False
        If the rows contradict the shape of their components, ``"auto"`` joins the components that
        subsamples of 250 rows do not tell apart; of ten rows a column, if that is more. A number
        asks for subsamples of that size in any case, and False for the components as they are.
        ``"auto"`` leaves the paper's ``covariance="full"`` alone.
    **options
        Arguments of `sparse_mixture`, such as ``K`` and ``covariates``, and options of
        `SparseMixtureGibbs`. Unless ``init`` is given, every second chain starts from a single
        group, so that a dependence on the start shows. ``thin`` defaults to 5 for small tables
        and falls to 1 for large ones; with categorical, count or diagonal columns the step chooses.
        Unless ``mean_prior`` is given, a table is fitted again under the standard one if the
        default draws a far cluster's mean away from its rows.

    Returns
    -------
    Clustering

    Examples
    --------
    >>> rows, species = smx.datasets.load_iris()
    >>> clusters = smx.fit(rows, random_seed=1)
    >>> clusters.n_clusters
    3
    """
    if weights := options.keys() & _NAMES_FOR_WEIGHTS:
        raise TypeError(
            f"`fit` takes no `{min(weights)}`. If the weights count identical rows, pass them as "
            f"`frequencies`. {FOR_SURVEY_WEIGHTS}"
        )
    if unknown := options.keys() - {*_MODEL_OPTIONS, *_STEP_OPTIONS}:
        hints = [
            f" For `{name}` write `{ours}`." for name, ours in _ELSEWHERE.items() if name in unknown
        ]
        raise TypeError(
            f"`fit` has no argument {quoted(sorted(unknown))}.{''.join(hints)} Besides those of "
            f"sampling, it takes {quoted(_MODEL_OPTIONS + _STEP_OPTIONS, 20)}."
        )
    if any(isinstance(value, Variable) for value in (data, *options.values())):
        raise TypeError("`fit` takes no tensors. Use `sparse_mixture` in a `pm.Model` of your own.")
    coarsen = _read_coarsen(coarsen, n_clusters, options)
    frame = as_frame(data, "data")
    if n_clusters is not None:
        options |= _imposing(whole_number("n_clusters", n_clusters), options)
    step_options = {name: options.pop(name) for name in _STEP_OPTIONS if name in options}
    cores = whole_number("cores", _available_cores() if cores is None else cores)
    request: dict[str, Any] = {
        "draws": whole_number("draws", draws),
        "tune": whole_number("tune", tune, 0),
        "chains": whole_number("chains", chains),
        "cores": cores,
        "random_seed": random_seed,
        "progressbar": progressbar,
    }
    options["keep_allocations"] = keep_allocations
    fit_once = partial(_fit_once, frame, step_options, request, n_clusters, coarsen)
    clusters = fit_once(options)
    may_repeat = "mean_prior" not in options and not clusters._trace.is_interrupted
    if may_repeat and is_displaced(clusters.diagnostics):
        warn(f'{DISPLACED} So the table is fitted again, with `mean_prior="standard"`.')
        clusters = fit_once(options | {"mean_prior": "standard"})
    return with_warnings(clusters)


def _fit_once(
    frame: Frame,
    step_options: dict[str, Any],
    request: dict[str, Any],
    n_clusters: int | None,
    coarsen: str | int,
    options: dict[str, Any],
) -> Clustering:
    run, cores, progressbar = None, request["cores"], request["progressbar"]
    with _PYTENSOR, pm.Model(model=None) as model:
        mixture = sparse_mixture(_NAME, frame, **options)
        features = mixture._units.parts.layout.columns
        if not options.get("marginalize"):
            families = mixtures_in(model)[0].families
            n_rows = model[_NAME].type.shape[0]
            defaults = {"threads": max(1, cores // request["chains"])}
            if all(family.compiled for family in families):
                defaults["thin"] = affordable_sweeps(n_rows, len(features), _MOST_THINNING)
            in_python = not all(family.compiled or family.paced for family in families)
            if in_python and n_rows * len(features) < _CELLS_FOR_THREADS:
                request = request | {"cores": 1}
            run = _prepare(model, defaults | step_options, request, options["keep_allocations"])
        elif step_options:
            raise TypeError(f"With `marginalize=True` NUTS samples. Drop {quoted(step_options)}.")
        else:  # `identify` has convergence checks that are free of labels.
            idata = pm.sample(**request, compute_convergence_checks=False)
    if run is not None:
        idata = run.sample(request["random_seed"], progressbar)
    trace, subsamples = MixtureTrace(idata, _NAME, progressbar), None
    if run and run.last and (size := _size_of_subsamples(trace, coarsen)):
        subsamples = _subsampled(trace, run.last, size, cores, progressbar)
    if coarsen == "auto" and subsamples and subsamples.are_blind and not shape_misfits(trace):
        subsamples = None  # Faint normal groups look just so, and would all be joined.
    if subsamples:
        constants = trace.constants.assign(subsamples.as_constants(_NAME))
        idata = container(**groups(idata) | {"constant_data": constants})
        trace = MixtureTrace(idata, _NAME, progressbar)
    # The originals, whatever their type.
    trace.lines.index = frame.cells.index.copy()
    trace.features = features
    return identify_trace(trace, n_clusters, "assignment", subsamples)


def _read_coarsen(coarsen: Any, n_clusters: int | None, options: dict[str, Any]) -> str | int:
    """Check the argument, and give 0 for no coarsening."""
    cannot = n_clusters is not None or options.get("marginalize")
    if coarsen is False:
        return 0
    if isinstance(coarsen, str | bool):
        one_of("coarsen", coarsen, ["auto"])
        return 0 if cannot or options.get("covariance") == "full" else "auto"
    if cannot:
        raise TypeError("`coarsen` cannot go with `n_clusters` or `marginalize`. Leave one out.")
    return whole_number("coarsen", coarsen, _FEWEST_IN_A_SUBSAMPLE)


def _size_of_subsamples(trace: MixtureTrace, coarsen: str | int) -> int:
    """Give 0 if the components are to stay as they are."""
    size = max(SIZE, ROWS_A_COLUMN * trace.r) if isinstance(coarsen, str) else coarsen
    if not 0 < size < trace.n_rows or trace.commonest <= max(1, len(trace.about["classes"])):
        return 0
    return size if coarsen != "auto" or components_misfit(trace) else 0


def _subsampled(
    trace: MixtureTrace, space: Workspace, size: int, cores: int, progressbar: bool
) -> Subsamples | None:
    anchors = anchors_of(trace)
    try:
        labels = labels_by_subsamples(space, size, anchors.rows, cores, progressbar)
    except KeyboardInterrupt:
        warn("Coarsening was interrupted, so the result has the components as they are. Fit again.")
        return None
    return Subsamples(size, anchors, labels)


def _imposing(n_clusters: int, options: dict[str, Any]) -> dict[str, Any]:
    """Give the arguments of `sparse_mixture` that impose a number of clusters."""
    if clash := [name for name in ("K", "e0", "marginalize") if options.get(name)]:
        raise TypeError(f"`n_clusters` sets the prior of the weights. Leave out {quoted(clash)}.")
    return {"K": n_clusters, "e0": ALL_FILLED}


def _available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _prepare(
    model: pm.Model, options: dict[str, Any], request: dict[str, Any], keep: bool
) -> ThreadedChains:
    draws, chains = request["draws"], request["chains"]
    steps = [SparseMixtureGibbs(**options) for _ in range(min(chains, request["cores"]))]
    bulky = [f"{_NAME}_{part}" for part in ("allocations", *PER_CELL)]
    kept = [rv.name for rv in model.free_RVs if keep or rv.name not in bulky]
    recording = Recording(model, _NAME, kept, chains, draws, steps[0].stats_dtypes[0])
    return ThreadedChains(steps, [initial_point(model)] * chains, recording, request["tune"])
