"""NUTS on a marginalised model, and `identify` on its trace."""

from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_sparsemix as smx
from pymc_sparsemix.posterior.reading.trace import MixtureTrace
from pymc_sparsemix.support.compat import container, groups
from tests.gallery.prior import Draws
from tests.gallery.test_gallery import events, quantities
from tests.helpers import blobs, ignoring_doubts, sample
from tests.marginal.test_density import gallery_entry
from tests.monte_carlo import Z, worst_z
from tests.traces.make import levels

STORED = sorted((Path(__file__).parents[1] / "traces").glob("format3-*.nc"))


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_stored_traces_keep_opening(path):
    trace = az.from_netcdf(path)
    clusters = ignoring_doubts(smx.identify, trace)
    assert trace.constant_data["y_format_version"].item() == 3
    assert clusters.labels.tolist() == blobs(30)[1].tolist()
    assert clusters.labels.index[3] == "unit 3"
    np.testing.assert_allclose(clusters.summary()["level", "mean"], [0, 12], atol=1)
    assert set(clusters.idata.posterior.data_vars) == {"y_weights", "level"}


@pytest.mark.usefixtures("uncompiled")
def test_the_original_model_gives_the_likelihood():
    trace, model = az.from_netcdf(STORED[0]), levels()
    clusters = ignoring_doubts(smx.identify, trace)
    found = clusters.compute_log_likelihood(model=model)
    weights, level = (trace.posterior[name].values[0, :, None] for name in ("y_weights", "level"))
    expected = special.logsumexp(stats.norm.logpdf(blobs(30)[0][:, :1], level), -1, weights)
    np.testing.assert_allclose(found.log_likelihood["seen"][0], expected)
    assert "seen" in found.observed_data
    with smx.marginalize(model), pytest.raises(ValueError, match="needs the original model"):
        clusters.compute_log_likelihood()


def test_a_trace_without_the_responsibilities_is_refused():
    found = groups(az.from_netcdf(STORED[0]))
    found["posterior"] = found["posterior"].drop_vars("y_responsibilities")
    with pytest.raises(ValueError, match=r"lacks 'y_responsibilities'.*`var_names`"):
        smx.identify(container(**found))


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
@pytest.mark.parametrize(
    "name",
    [
        "centred_random_effects",
        "random_effects_that_are_not_centred",
        "an_outcome_about_the_clusters_means",
        "rows_and_an_effect_of_the_class",
    ],
)
def test_the_posterior_is_the_original_models(name, sampler):
    """Against importance sampling from the prior, with the allocations that `identify` draws."""
    with pm.Model():
        next(halves := gallery_entry(name)())
        marginal = smx.marginalize()
    with pytest.raises(StopIteration):
        halves.send(draws := Draws())
    trace = sample(marginal, 12_000, 1000, nuts_sampler=sampler, target_accept=0.95)
    sampled = {
        key: MixtureTrace(trace, "y").allocations
        if key == "y_allocations"
        else trace.posterior[key].values.reshape(12_000, -1)
        for key in draws.variables
    }
    weights = draws.weights
    some = np.random.default_rng(0).choice(len(weights), 2000, p=weights)
    thresholds = np.quantile(quantities(draws.variables)[some], [0.25, 0.75], axis=0)
    known, found = events(draws.variables, thresholds), events(sampled, thresholds)
    expected = weights @ known
    assert worst_z(found, expected, np.sqrt(weights**2 @ (known - expected) ** 2)) < Z
    assert worst_z(found, known.mean(axis=0)) > Z
