"""Hierarchical models under a plain `pm.sample`, beside NUTS on each one summed by hand.

--data may name paquid.csv, verbagg.csv and camera.csv, for three more cases.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from common import run_r, sample
from hierarchical_models import cases_with, communities, joint_model, noisy_points, read_counts
from scipy.optimize import linear_sum_assignment

import pymc_sparsemix as smx

RUN = {"draws": 1000, "tune": 1000, "chains": 2}
NOT_JUDGED = "y", "u", "y_allocations", "y_shrinkage", "y_center", "y_pooling", "y_scale"


def model_of(declare, **options):
    with pm.Model() as model:
        declare(**options)
    return model


def _least_ess(model, posterior):
    names = {rv.name for rv in model.free_RVs}.intersection(posterior).difference(NOT_JUDGED)
    return min(float(az.ess(posterior[[name]])[name].min()) for name in names)


def ours(case, **options):
    """Sample, by default with the case's spare components, and measure the run."""
    seed = options.pop("random_seed", 1)
    model = model_of(case.declare, **{"K": case.K} | options)
    sample(model, 1, 0)  # Compile.
    idata, seconds = sample(model, **RUN, random_seed=seed)
    clusters = smx.identify(idata, progressbar=False)
    ess = _least_ess(model, clusters.idata.posterior.to_dataset())
    return clusters, {"ESS": ess, "seconds": seconds, "ESS/s": ess / seconds}


def peer(case, sampler):
    """Give the least ESS a second, once each draw's classes are matched with the first draw's."""
    model = model_of(case.by_hand)
    options = {"nuts_sampler": sampler} | ({"init": "adapt_diag"} if sampler == "pymc" else {})
    sample(model, 5, 5, **options)  # Compile.
    idata, seconds = sample(model, **RUN, **options)
    posterior = idata.posterior.to_dataset()
    first = posterior[model.free_RVs[0].name].values
    first = first.reshape(*first.shape[:3], -1) / first[0].std(axis=0).mean(axis=0).ravel()
    costs = np.square(first[0, 0, :, None] - first[:, :, None]).sum(axis=-1)
    order = np.array([[linear_sum_assignment(cost)[1] for cost in chain] for chain in costs])
    for name, draws in posterior.items():
        if draws.shape[2:3] == (case.count,) and name != "link":  # That has two entries by chance.
            places = np.expand_dims(order, tuple(range(3, draws.ndim)))
            draws.values[...] = np.take_along_axis(draws.values, places, axis=2)
    return _least_ess(model, posterior) / seconds


def hierarchical(paths):
    """The least ESS of any relabelled or shared parameter, with the count told and learned."""
    for name, make in cases_with(paths).items():
        clusters, found = ours(case := make())
        line = {"case": name, "clusters": clusters.n_clusters, "of": case.count} | found
        line["count's ESS/s"] = clusters.diagnostics["n_clusters_ess"] / found["seconds"]
        line["divergences"] = clusters.diagnostics["divergences"]
        if case.by_hand:
            nutpie = peer(case, "nutpie")
            told = ours(case, K=case.count, e0=1.0)[1]["ESS/s"]
            line |= {"over nutpie": found["ESS/s"] / nutpie, "told, over nutpie": told / nutpie}
        yield line


def beside_pymcs_nuts(paths):
    """The same with the count learned, over PyMC's own NUTS, where the rows are latent."""
    for name, make in cases_with(paths).items():
        if name in ("meta-analysis", "noisy points", "growth curves", "cognition"):
            case = make()
            yield {"case": name, "ratio": ours(case)[1]["ESS/s"] / peer(case, "pymc")}


def beside_bayesm(paths):
    """The mean tastes in camera.csv, beside `rhierMnlRwMixture` with one component."""
    (path,) = (path for path in paths if Path(path).stem == "camera")
    clusters, found = ours(cases_with(paths)["conjoint"]())
    seconds, *draws = run_r("conjoint", pd.read_csv(path), 40_000)
    theirs = np.reshape(draws, (1, -1, 10))[:, 1000:]  # The first half is warm-up.
    own = clusters.idata.posterior["y_means"].values[:, :, 0]
    for sampler, means, took in [("ours", own, found["seconds"]), ("bayesm", theirs, seconds)]:
        least = min(float(az.ess(means[..., j])) for j in range(10))
        line = {"sampler": sampler, "seconds": took, "ESS": least, "ESS/s": least / took}
        yield line | {"means": means.mean((0, 1)).round(2), "sd": means.std((0, 1)).round(2)}


def joint_seeds():
    """Ten seeds of the joint model, in both forms."""
    for form in ("pm.Censored", "pm.Potential"):
        case = joint_model(as_potential=form == "pm.Potential")
        for seed in range(10):
            clusters, found = ours(case, random_seed=seed)
            judged = clusters.diagnostics[["parameters_rhat", "divergences"]].to_dict()
            yield {"form": form, "seed": seed, "clusters": clusters.n_clusters} | found | judged


def _wait_for(name, paths, sampler):
    start, case = time.perf_counter(), cases_with(paths)[name]()
    if sampler == "nutpie":
        sample(model_of(case.by_hand), **RUN, cores=2, nuts_sampler=sampler)
    else:
        sample(model_of(case.declare, K=case.K), **RUN, cores=2)
    return time.perf_counter() - start


def _in_a_new_process(*arguments):
    code = f"import hierarchical; print(hierarchical._wait_for{arguments!r})"
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        options = {"env": environment, "cwd": Path(__file__).parent, "text": True}
        return float(subprocess.check_output([sys.executable, "-c", code], **options))


def waiting(paths):
    """Seconds for `pm.sample` on two cores, in a process whose PyTensor never saw the model."""
    paths = [str(Path(path).resolve()) for path in paths]
    for name, make in cases_with(paths).items():
        if make().by_hand:
            own, nutpie = (_in_a_new_process(name, paths, each) for each in ("ours", "nutpie"))
            yield {"case": name, "seconds": own, "nutpie": nutpie, "ratio": own / nutpie}


def _phases(case):
    """Time 300 iterations of warm-up, and the 300 draws after them."""
    times = []
    model = model_of(case.declare, K=case.K)
    idata, _ = sample(model, 300, 300, callback=lambda **_: times.append(time.perf_counter()))
    seconds = np.array([times[299] - times[0], times[-1] - times[299]])
    return seconds, smx.identify(idata, progressbar=False).n_clusters


def tenfold():
    """How much longer warm-up and a draw take, at ten times the size."""
    for name, make, size in [
        ("units", read_counts, 1000),
        ("latent rows", noisy_points, 1000),
        ("parameters", communities, 10),
    ]:
        (small, large), counts = zip(_phases(make(size)), _phases(make(10 * size)), strict=True)
        warm_up, draw = large / small
        yield {"more": name, "from": size, "warm-up": warm_up, "draw": draw, "clusters": counts}
