"""A family from outside the package samples, splits and merges, and is identified."""

import functools

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, stats

import pymc_sparsemix as smx
from tests import reference
from tests.families.poisson import PoissonSplitting
from tests.helpers import mixture_model, quick_fit, sample
from tests.monte_carlo import Z
from tests.sampler.moves import use_split_merge_alone
from tests.sampler.test_enumeration import PLAIN, PRIOR, K, Y, run, z_score

pytestmark = pytest.mark.usefixtures("uncompiled")

COUNTS = np.array([0, 7, 1, 4, 9, 2])
SHAPE, RATE = 1.5, 1.5 / COUNTS.mean()


@functools.cache
def log_marginal(*counts):
    def density(rate):
        return stats.poisson.pmf(counts, rate).prod() * stats.gamma.pdf(rate, SHAPE, scale=1 / RATE)

    return np.log(integrate.quad(density, 0, 40, epsabs=0, epsrel=1e-6)[0])


def evidence(labels):
    return sum(log_marginal(*COUNTS[labels == k]) for k in range(labels.max() + 1))


def alone():
    expected = reference.enumerate_partitions(6, K, PLAIN["e0"], evidence)
    return mixture_model(COUNTS, kinds="poisson", K=K, e0=PLAIN["e0"]), expected


def beside_a_gaussian():
    expected = reference.enumerate_posterior(Y, PRIOR, K, **PLAIN, factor=evidence)
    return mixture_model(
        np.c_[COUNTS, Y], kinds={0: "poisson"}, K=K, prior=PRIOR, **PLAIN
    ), expected


@pytest.mark.thorough
@pytest.mark.parametrize(
    "scheme",
    [
        "auto",
        *(pytest.param(name, marks=pytest.mark.thorough) for name in ("paper", "split-merge")),
    ],
)
@pytest.mark.parametrize("case", [alone, beside_a_gaussian])
def test_partitions_match_the_enumeration(case, scheme, monkeypatch):
    model, expected = case()
    if scheme == "split-merge":
        use_split_merge_alone(monkeypatch)
    assert (
        z_score(run(model, 5000, thin=1, scheme="paper" if scheme == "paper" else "auto"), expected)
        < Z
    )


@pytest.mark.thorough
def test_a_wrong_factor_is_noticed(monkeypatch):
    use_split_merge_alone(monkeypatch)
    right = PoissonSplitting.gain
    monkeypatch.setattr(PoissonSplitting, "gain", lambda *given: right(*given) + 0.7)
    model, expected = alone()
    assert z_score(run(model, 3000, thin=1), expected) > Z


@pytest.mark.parametrize("with_gaussian", [False, True])
@pytest.mark.thorough
def test_clusters_are_found_from_either_start_and_identified(with_gaussian, tmp_path):
    rng, rates = np.random.default_rng(0), np.array([3.0, 25, 80])
    classes = np.repeat([0, 1, 2], [90, 60, 30])
    rows = rng.poisson(rates[classes])[:, None]
    if with_gaussian:
        rows = np.c_[rows, rng.normal(classes)]
    model = mixture_model(rows, kinds={0: "poisson"}, K=8, e0=0.001)
    sample(model, 100, 60, chains=2, sparse_mixture={"thin": 3}).to_netcdf(tmp_path / "trace.nc")
    clusters = smx.identify(az.from_netcdf(tmp_path / "trace.nc"))
    np.testing.assert_array_equal(clusters.labels, classes)
    assert (
        clusters.trace.posterior["y_poisson_rates"][..., 0].std("draw").min() > 10
    )  # The labels did switch.
    found = clusters.idata.posterior["y_poisson_rates"][..., 0]
    assert (np.abs(found.mean(("chain", "draw")) - rates) < Z * found.std(("chain", "draw"))).all()
    assert clusters.relevance()["relevant"].iloc[0]
    theirs = pm.compute_log_likelihood(
        clusters.trace, model=model, extend_inferencedata=False, progressbar=False
    )
    np.testing.assert_allclose(clusters.compute_log_likelihood().log_likelihood["y"], theirs["y"])
    replicates = clusters.sample_posterior_predictive(random_seed=1).posterior_predictive["y"]
    assert replicates[..., 0].mean() == pytest.approx(rows[:, 0].mean(), rel=0.05)


def test_it_keeps_its_own_names_beside_the_packages_counts():
    rng, classes = np.random.default_rng(0), np.arange(80) % 2
    table = pd.DataFrame(rng.poisson(3 + 30 * classes[:, None], (80, 3)), columns=list("abc"))
    clusters = quick_fit(
        table, kinds={"a": "poisson", "b": "count", "c": "poisson"}, draws=40, tune=30
    )
    assert smx.misclassification_rate(classes, clusters.predict(table)) == 0
    assert "Count: 'b'. Poisson: 'a', 'c'." in repr(clusters)
