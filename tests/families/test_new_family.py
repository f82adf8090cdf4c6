"""A family from outside the package samples, splits and merges, and is identified."""

import functools

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import pymc_sparsemix as smx
from pymc_sparsemix.families.gaussian.family import Gaussian
from pymc_sparsemix.model.assembly import assemble
from pymc_sparsemix.model.declaration import Declaration
from pymc_sparsemix.model.layout import read_layout
from tests import reference
from tests.families.poisson import Poisson, PoissonBlock
from tests.helpers import sample
from tests.monte_carlo import Z
from tests.sampler.moves import use_stages
from tests.sampler.test_enumeration import PLAIN, PRIOR, K, Y, run, z_score

pytestmark = pytest.mark.usefixtures("uncompiled")

COUNTS, SHAPE, RATE = np.array([0, 7, 1, 4, 9, 2]), 1.5, 0.4


def model_of(rows, *families, K=K, e0=PLAIN["e0"]):
    with pm.Model() as model:
        layout = read_layout(model, "y", rows, shape=None, dims=None)
        assemble(model, Declaration("y", K, families), layout, e0)
    return model


@functools.cache
def log_marginal(*counts):
    def density(rate):
        return stats.poisson.pmf(counts, rate).prod() * stats.gamma.pdf(rate, SHAPE, scale=1 / RATE)

    return np.log(integrate.quad(density, 0, 40, epsabs=0, epsrel=1e-6)[0])


def evidence(labels):
    return sum(log_marginal(*COUNTS[labels == k]) for k in range(labels.max() + 1))


def alone():
    expected = reference.enumerate_partitions(6, K, PLAIN["e0"], evidence)
    return model_of(COUNTS, Poisson(0, SHAPE, RATE)), expected


def beside_a_gaussian():
    gaussian = Gaussian(slice(1, 2), None, PRIOR, K, shrinks=False, adaptive=False)
    expected = reference.enumerate_posterior(Y, PRIOR, K, **PLAIN, factor=evidence)
    return model_of(np.c_[COUNTS, Y], Poisson(0, SHAPE, RATE), gaussian), expected


def by_splits_and_merges_alone(monkeypatch):
    use_stages(monkeypatch, lambda space: space.each("collapsed"), splits=True)


@pytest.mark.parametrize("scheme", ["paper", "auto", "split-merge"])
@pytest.mark.parametrize("case", [alone, beside_a_gaussian])
def test_partitions_match_the_enumeration(case, scheme, monkeypatch):
    model, expected = case()
    if scheme == "split-merge":
        by_splits_and_merges_alone(monkeypatch)
    assert (
        z_score(run(model, 6000, thin=1, scheme="paper" if scheme == "paper" else "auto"), expected)
        < Z
    )


def test_a_wrong_factor_is_noticed(monkeypatch):
    by_splits_and_merges_alone(monkeypatch)
    right = PoissonBlock.gain_of_merging
    monkeypatch.setattr(PoissonBlock, "gain_of_merging", lambda *given: right(*given) + 0.7)
    model, expected = alone()
    assert z_score(run(model, 3000, thin=1), expected) > Z


@pytest.mark.parametrize("with_gaussian", [False, True])
def test_clusters_are_found_from_either_start_and_identified(with_gaussian, tmp_path):
    rng, rates = np.random.default_rng(0), np.array([3.0, 25, 80])
    classes = np.repeat([0, 1, 2], [90, 60, 30])
    rows, families = rng.poisson(rates[classes])[:, None], [Poisson(0, 1.0, 0.02)]
    if with_gaussian:
        rows = np.c_[rows, rng.normal(classes)]
        families.append(Gaussian(slice(1, 2), None, smx.MixturePrior(1, 8), 8, True, True))
    model = model_of(rows, *families, K=8, e0=0.001)
    sample(model, 100, 60, chains=2).to_netcdf(tmp_path / "trace.nc")
    clusters = smx.identify(az.from_netcdf(tmp_path / "trace.nc"))
    np.testing.assert_array_equal(clusters.labels, classes)
    assert clusters.trace.posterior["y_rates"].std("draw").min() > 10  # The labels did switch.
    found = clusters.idata.posterior["y_rates"]
    assert (np.abs(found.mean(("chain", "draw")) - rates) < Z * found.std(("chain", "draw"))).all()
    assert clusters.relevance()["relevant"].iloc[0]
    theirs = pm.compute_log_likelihood(
        clusters.trace, model=model, extend_inferencedata=False, progressbar=False
    )
    np.testing.assert_allclose(clusters.compute_log_likelihood().log_likelihood["y"], theirs["y"])
    replicates = clusters.sample_posterior_predictive(random_seed=1).posterior_predictive["y"]
    assert replicates[..., 0].mean() == pytest.approx(rows[:, 0].mean(), rel=0.05)
