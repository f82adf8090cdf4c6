"""Weights that differ between rows need no change outside their own class."""

from typing import ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

import pymc_sparsemix as smx
from pymc_sparsemix import builder
from pymc_sparsemix.mixing.dirichlet import LogWeights, SparseDirichlet
from pymc_sparsemix.model.mixing import Mixing
from pymc_sparsemix.numerics.variates import log_gamma_variates
from pymc_sparsemix.sampler.block import Splitting, Stage, Weights
from tests import reference
from tests.helpers import blobs, ignoring_doubts, mixture_model, sample
from tests.monte_carlo import Z
from tests.sampler.test_enumeration import PLAIN, PRIOR, K, Y, exact, run, z_score

pytestmark = pytest.mark.usefixtures("uncompiled")

E0, PARTS = PLAIN["e0"], ("weights", "other_weights")


class TwoSites(Mixing):
    """The rows of each site have Dirichlet weights of their own. New rows are at the first."""

    key = "two sites"
    axes: ClassVar = dict.fromkeys(PARTS, 0)

    def declare(self, parts):
        for part in PARTS:
            parts.add(
                SparseDirichlet, part, E0, transform=LogWeights(), dims=(parts.component_dim,)
            )

    def graph(self, parameters):
        return pt.log(pt.stack([parameters[part] for part in PARTS]))[self.about["sites"]]

    def log_weights(self, parameters, rows):
        sites = [0] if rows is None else np.array(self.about["sites"])[rows]
        return np.log([parameters[part] for part in PARTS])[sites].T

    def block(self, space):
        return SiteWeights(space, np.array(self.about["sites"]))


class SiteWeights(Weights):
    def __init__(self, space, sites):
        super().__init__(space)
        self.sites, self.logs = sites, np.zeros((2, space.mixture.K))
        self.views = dict(zip(PARTS, self.logs, strict=True))

    def log_weights(self):
        return self.logs[self.sites].T

    def parameters(self):
        def draw():
            shapes = np.full(self.logs.shape, E0)
            np.add.at(shapes, (self.sites, self.space.allocations), 1)
            self.logs[...] = special.log_softmax(
                log_gamma_variates(self.space.random.rng, shapes), 1
            )

        return [Stage(draw, PARTS)]

    def splitting(self):
        return SiteSplitting(self)


def log_prior(sites):
    """Of a cluster whose rows are at these sites."""
    return np.log(special.poch(E0, np.bincount(sites, minlength=2))).sum()


class SiteSplitting(Splitting):
    def gain(self, first, second):
        a, b = self.block.sites[first], self.block.sites[second]
        return log_prior(a) + log_prior(b) - log_prior(np.r_[a, b])


def use_sites(monkeypatch, sites):
    monkeypatch.setattr(builder, "sparse_mixing", lambda *_: (TwoSites({"sites": sites}), ()))


@pytest.mark.parametrize("scheme", ["paper", "auto"])
def test_partitions_match_the_enumeration(scheme, monkeypatch):
    use_sites(monkeypatch, sites := [0, 0, 1, 0, 1, 1])

    def instead_of_shared_weights(labels):
        clusters = [np.array(sites)[labels == k] for k in range(labels.max() + 1)]
        return sum(log_prior(each) - log_prior(0 * each) for each in clusters)

    labels = run(mixture_model(Y, K=K, prior=PRIOR, **PLAIN), 4000, thin=2, scheme=scheme)
    expected = reference.enumerate_posterior(Y, PRIOR, K, **PLAIN, factor=instead_of_shared_weights)
    assert z_score(labels, expected) < Z < z_score(labels, exact(*PLAIN.values()))


def test_memberships_the_likelihood_and_replicates_use_each_rows_weights(monkeypatch):
    rows, classes = blobs()
    rows[:2] = np.nan
    use_sites(monkeypatch, classes.tolist())
    model = mixture_model(rows, K=2)
    clusters = ignoring_doubts(smx.identify, sample(model, 60, 10))
    assert smx.misclassification_rate(classes, clusters.labels) == 0  # also in the empty rows
    theirs = pm.compute_log_likelihood(
        clusters.trace, model=model, extend_inferencedata=False, progressbar=False
    )
    ours = clusters.compute_log_likelihood().log_likelihood
    np.testing.assert_allclose(ours["y"], theirs["y"], atol=1e-9)
    replicates = clusters.sample_posterior_predictive(random_seed=1).posterior_predictive["y"]
    np.testing.assert_allclose(np.median(replicates[0, :, :, 0], axis=0), 12 * classes, atol=1)
