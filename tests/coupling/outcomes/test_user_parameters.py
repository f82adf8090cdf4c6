"""Components that the user writes: against quadrature, by Geweke's test, and as users fit them."""

import functools

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_sparsemix as smx
from pymc_sparsemix.coupling.outcomes import proposals, state
from pymc_sparsemix.coupling.outcomes.block import OutcomeBlock, OutcomeSplitting
from pymc_sparsemix.sampler.block import Stage
from pymc_sparsemix.sampler.move import proposed_allocations
from tests import reference
from tests.helpers import blobs, ignoring_doubts, sample
from tests.monte_carlo import Z, paired_z, worst_z
from tests.sampler.moves import use_stages
from tests.sampler.test_enumeration import run, z_score

K, E0 = 4, 0.4
OWNERS, X = np.array([0, 1, 1, 2, 3, 3, 4, 5]), np.array([-1, 0.5, -0.5, 1, 0, 1, -1, 0.3])
COUNTS = np.array([0, 5, 2, 1, 3, 9, 4, 1])


@functools.cache
def regressions():
    """Poisson regressions in long form, with a transformed parameter."""
    with pm.Model() as model:
        mix = smx.sparse_allocations("y", 6, K=K, e0=E0)
        rate, slope = (
            pm.Gamma("rate", 2, 0.7, dims=mix.component_dim),
            pm.Normal("slope", dims=mix.component_dim),
        )
        z = mix.allocations[OWNERS]
        pm.Poisson("seen", rate[z] * pt.exp(slope[z] * X), observed=pm.Data("counts", COUNTS))
    return model


@functools.cache
def by_quadrature():
    quantiles = (np.arange(200) + 0.5) / 200
    rates, slopes = np.meshgrid(
        stats.gamma.ppf(quantiles, 2, scale=1 / 0.7), stats.norm.ppf(quantiles)
    )
    each = stats.poisson.pmf(COUNTS, rates[..., None] * np.exp(slopes[..., None] * X))

    @functools.cache
    def evidence(*members):
        return np.log(each[..., list(members)].prod(-1).mean())

    return reference.enumerate_partitions(
        6,
        K,
        E0,
        lambda p: sum(evidence(*np.flatnonzero(p[OWNERS] == k)) for k in range(p.max() + 1)),
    )


def only_split_merge(monkeypatch):
    monkeypatch.setattr("pymc_sparsemix.coupling.outcomes.block._PASSES", 20)
    use_stages(monkeypatch, lambda space: space.splittings[0].redraw(), splits=True)


def weigh_by_the_terms_alone(part, right=OutcomeSplitting.weigh):
    space, outcomes, (propose,) = part.space, part.block.outcomes, right(part)

    def weigh():
        ratio = space.move.new_over_old[0] - part.block.density()
        propose()
        allocations = proposed_allocations(space.move, space.partition)
        space.move.new_over_old[0] = ratio + state.density(
            outcomes, allocations, outcomes.candidate
        )

    return [weigh]


@pytest.mark.parametrize(
    "move",
    [
        "everything",
        *(
            pytest.param(m, marks=pytest.mark.thorough)
            for m in ("split-merge", "a wrong split-merge")
        ),
    ],
)
def test_partitions_match_quadrature(move, monkeypatch):
    if move != "everything":
        only_split_merge(monkeypatch)
    if "wrong" in move:
        monkeypatch.setattr(OutcomeSplitting, "weigh", weigh_by_the_terms_alone)
    regressions().set_data("counts", COUNTS)
    thin = 1 if move == "everything" else 5
    assert (
        z_score(
            run(regressions(), 1500 if move == "everything" else 3000, thin=thin),
            by_quadrature(),
        )
        < Z
    ) == ("wrong" not in move)


def geweke_z(n=800, moving=slice(None)):
    model, rng, changes = regressions(), np.random.default_rng(0), []
    step = smx.SparseMixtureGibbs(model=model, rng=1)
    step.stop_tuning()

    def means(point):
        z = point["y_allocations"][OWNERS]
        return np.exp(point["rate_log__"][z] + point["slope"][z] * X)

    def features(point):
        z, logs, slopes = point["y_allocations"], point["rate_log__"], point["slope"]
        shapes = logs.mean(), logs.var(), np.square(slopes).mean(), logs[z[0]], slopes[z[1]]
        return np.array(
            [len(set(z)), z[0] == z[1], *shapes, stats.poisson.logpmf(counts, means(point)).sum()]
        )

    for _ in range(n):
        logs = stats.loggamma.rvs(E0, size=K, random_state=rng)
        point = {
            "y_weights_logs__": (logs := logs - np.logaddexp.reduce(logs)),
            "slope": rng.normal(size=K),
        }
        point |= {
            "y_allocations": rng.choice(K, 6, p=np.exp(logs)),
            "rate_log__": np.log(rng.gamma(2, 1 / 0.7, K)),
        }
        model.set_data("counts", counts := rng.poisson(means(point)))
        changes.append(features(step.step(point)[0]) - features(point))
    return paired_z(changes, moving)


@pytest.mark.parametrize("move", ["everything", "parameters", "split-merge"])
def test_geweke(move, monkeypatch):
    if move == "parameters":
        use_stages(monkeypatch, lambda space: space.blocks[0].parameters() * 2, splits=False)
    elif move == "split-merge":
        only_split_merge(monkeypatch)
    assert (
        geweke_z(1200, moving=slice(2 * (move == "parameters"), None)) < Z
    )  # Two are of the partition.


def test_parameters_that_stop_at_their_mode_are_noticed(monkeypatch):
    def stages(space):
        own, allocations = space.blocks[0].outcomes, space.partition.allocations

        def climb():
            fit = proposals.climb(own, allocations, own.unknowns, np.arange(K), 3)
            own.matrix[...] = fit.points

        return [Stage(climb)]

    use_stages(monkeypatch, stages, splits=False)
    assert geweke_z(200) > Z


def test_a_permutation_that_leaves_the_parameters_behind_is_noticed(monkeypatch):
    monkeypatch.setattr(OutcomeBlock, "permute", lambda _: [])
    assert geweke_z(100) > Z


@pytest.mark.thorough
def test_components_that_are_not_exchangeable_keep_their_own_priors():
    seen, centers = np.array([-1.0, -0.8, 0.2, 2.1, 2.5]), np.array([-1.0, 0.5, 2.0])
    with pm.Model() as model:
        mix = smx.sparse_allocations("y", 5, K=3, e0=0.7)
        level = pm.Normal("level", centers, dims=mix.component_dim)
        pm.Normal("seen", level[mix.allocations], 0.6, observed=seen)
    states = np.array(list(np.ndindex((3,) * 5)))
    logs = [
        stats.dirichlet_multinomial.logpmf(c := np.bincount(z, minlength=3), [0.7] * 3, 5)
        - stats.multinomial.logpmf(c, 5, [1 / 3] * 3)
        + stats.multivariate_normal.logpdf(seen, centers[z], (z[:, None] == z) + 0.36 * np.eye(5))
        for z in states
    ]
    expected = special.softmax(logs) @ (states[..., None] == range(3)).reshape(-1, 15)
    found = (np.array(run(model, 1500, thin=1))[..., None] == range(3)).reshape(-1, 15)
    assert worst_z(found, expected) < Z


@pytest.mark.thorough
class TestLines:
    LINES = np.array([[-2.0, 1], [0, 1], [3, -1]])

    @pytest.fixture(scope="class")
    @staticmethod
    def fitted():
        rng = np.random.default_rng(0)
        x, z = rng.uniform(-3, 1, 300), np.repeat([0, 1, 2], [140, 100, 60])
        with pm.Model(coords={"term": ["intercept", "slope"]}) as model:
            mix = smx.sparse_allocations("y", 300, K=8)
            line = pm.Normal("line", 0, 3, dims=("term", mix.component_dim))[:, mix.allocations]
            seen = rng.normal(TestLines.LINES[z, 0] + TestLines.LINES[z, 1] * x, 0.3)
            pm.Normal("seen", line[0] + line[1] * x, pm.HalfNormal("sigma"), observed=seen)
        return model, sample(model, 100, 150, chains=2), z

    def test_both_starts_find_them_and_a_file_reopens(self, fitted, tmp_path):
        fitted[1].to_netcdf(tmp_path / "trace.nc")
        clusters = ignoring_doubts(smx.identify, az.from_netcdf(tmp_path / "trace.nc"))
        assert smx.misclassification_rate(fitted[2], clusters.labels) < 0.02
        table = clusters.summary().xs("mean", axis=1, level=1)
        np.testing.assert_allclose(table[["line[intercept]", "line[slope]"]], self.LINES, atol=0.15)
        assert "line[slope]" in repr(clusters)
        assert clusters.idata.posterior["line"].std(("chain", "draw")).max() < 0.1
        assert clusters.partition().labels.nunique() == 3

    def test_what_needs_features_says_so_and_the_rest_works(self, fitted):
        plt.switch_backend("Agg")
        clusters = ignoring_doubts(smx.identify, fitted[1])
        refusing = [
            smx.plot_clusters,
            smx.plot_shrinkage,
            smx.Clustering.relevance,
            lambda c: c.predict([[1]]),
        ]
        for call in refusing:
            with pytest.raises(ValueError, match=r"needs features.*`summary\(\)`"):
                call(clusters)
        for plot in (
            smx.plot_n_clusters,
            smx.plot_weights,
            smx.plot_occupancy,
            smx.plot_coclustering,
        ):
            assert plot(clusters).has_data()
        assert smx.plot_point_process(clusters)[0].get_ylabel() == "line[slope]"
        plt.close("all")
        with fitted[0], pytensor.config.change_flags(mode="FAST_COMPILE"):
            assert clusters.compute_log_likelihood().log_likelihood["seen"].shape == (2, 100, 300)
            assert clusters.sample_posterior_predictive().posterior_predictive["seen"].shape == (
                2,
                100,
                300,
            )
            assert pm.sample_prior_predictive(2).prior_predictive["seen"].shape == (1, 2, 300)


@pytest.mark.parametrize("init", [1, 6])
@pytest.mark.thorough
def test_clusters_that_differ_only_in_an_outcome_are_found_and_not_scrambled(init):
    rng, classes = np.random.default_rng(0), blobs(150)[1]
    with pm.Model() as model:
        mix = smx.sparse_mixture("y", rng.normal(size=(150, 2)), K=6, e0=1e-4)
        level = pm.Normal("level", 0, 5, dims=mix.component_dim)
        pm.Normal("o", level[mix.allocations], observed=rng.normal(8.0 * classes))
    clusters = smx.identify(sample(model, 200, 60, sparse_mixture={"init": init}))
    np.testing.assert_array_equal(clusters.labels, classes)
    assert np.abs(clusters.idata.posterior["level"] - np.array([0, 8])).max() < 1


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize("transform", ["ordered", "zero sum"])
def test_parameters_that_are_tied_together_are_left_behind_with_a_notice(transform, caplog):
    with pm.Model() as model:
        mix = smx.sparse_allocations("y", 6, K=3)
        if transform == "ordered":
            options = {"transform": pm.distributions.transforms.ordered, "initval": [-1, 0, 1]}
            level = pm.Normal("level", dims=mix.component_dim, **options)
        else:
            level = pm.ZeroSumNormal("level", dims=mix.component_dim)
        pm.Normal("seen", level[mix.allocations], observed=np.arange(6.0))
    with caplog.at_level("WARNING", "pymc.sparsemix"):
        trace = sample(model, 10, 0, nuts={"max_treedepth": 2})
    assert caplog.text.count("'level' cannot follow a split or merge") == 1
    assert trace.posterior["level"].std("draw").min() > 0
    assert trace.sample_stats["y_hindered"].all()
    assert ignoring_doubts(smx.identify, trace).n_clusters <= 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "number of units as `n`"),
        ({"n": 0}, "`n` must be at least 1"),
        ({"n": 4, "dims": "unit"}, "of length 3"),
        ({"n": 3, "K": 0}, "`K`"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pm.Model(coords={"unit": list("abc")}) as model:
        with pytest.raises(ValueError, match=message):
            smx.sparse_allocations("y", **options)
        assert smx.sparse_allocations("y", dims="unit").allocations.name == "y_allocations"
    assert tuple(model.named_vars_to_dims["y_allocations"]) == ("unit",)


@pytest.mark.thorough
@pytest.mark.parametrize("start", ["its own", "given"])
def test_centred_random_effects_find_their_classes(start):
    rng, classes, who = np.random.default_rng(1), blobs(120)[1], np.arange(480) // 4
    seen = rng.normal(rng.normal(7.0 * classes)[who])
    with pm.Model() as model:
        mix = smx.sparse_allocations("y", 120, K=5)
        a = pm.Normal("a", 3, 5, dims=mix.component_dim)
        effects = pm.Normal("effects", a[mix.allocations], pm.HalfNormal("tau", 3))
        pm.Normal("seen", effects[who], pm.HalfNormal("sigma"), observed=seen)
    initvals = {"y_allocations": classes} if start == "given" else None
    options = {"initvals": initvals, "sparse_mixture": {"thin": 15}}  # A spare class lingers.
    clusters = smx.identify(sample(model, 500, 500, chains=2, **options))
    np.testing.assert_allclose(clusters.summary()["a", "mean"], [0, 7], atol=0.4)


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize("unit", [1e-6, 1e9])
@pytest.mark.thorough
def test_parameters_are_sampled_in_any_units(unit):
    rng, classes = np.random.default_rng(0), np.arange(40) % 2
    with pm.Model() as model:
        mix = smx.sparse_allocations("y", 40, K=5)
        level = pm.Normal("level", 40 * unit, 20 * unit, dims=mix.component_dim)
        shift = pm.Normal("shift", 0, unit / 10)
        pm.Logistic(
            "o",
            level[mix.allocations] + shift,
            unit,
            observed=unit * rng.logistic(30 + 20 * classes),
        )
    draws = sample(model, 200, 200).posterior.isel(chain=0)
    found = np.take_along_axis(draws["level"].values, draws["y_allocations"].values, 1) / unit
    np.testing.assert_allclose(np.median(found, axis=0), 30 + 20 * classes, atol=1.5)
    assert np.std(draws["shift"] / unit) == pytest.approx(0.1, rel=0.3)


@pytest.mark.thorough
def test_no_chain_settles_where_rounding_errors_feign_a_likelihood():
    """At concentrations of e^40, the differences of log gammas are 0, and the density is vast."""
    rng = np.random.default_rng(1)
    types, classes = rng.lognormal(0, 1.3, (2, 20)), np.arange(100) % 2
    reads = rng.multinomial(5000, [rng.dirichlet(types[k]) for k in classes])
    with pm.Model(coords={"taxon": range(20)}) as model:
        mix = smx.sparse_allocations("y", 100, K=4)
        a = pm.LogNormal("a", 0, 1.5, dims=(mix.component_dim, "taxon"))
        pm.DirichletMultinomial("reads", 5000, a[mix.allocations], observed=reads)
    trace = sample(model, 100, 100, chains=4)
    assert trace.posterior["a"].max() < 1e4
    assert smx.misclassification_rate(classes, ignoring_doubts(smx.identify, trace).labels) == 0


@pytest.mark.thorough
def test_effects_that_are_not_centred_behind_counts_find_their_classes_from_one_group():
    rng, classes, who = np.random.default_rng(1), blobs(150)[1], np.arange(600) // 4
    seen = rng.poisson(np.exp(rng.normal(2.5 * classes, 0.3)[who]))
    with pm.Model() as model:
        mix = smx.sparse_allocations("y", 150, K=5)
        level = pm.Normal("level", 1, 2, dims=mix.component_dim)[mix.allocations]
        own = level + pm.HalfNormal("spread") * pm.Normal("u", shape=150)
        pm.Poisson("seen", pt.exp(own[who]), observed=seen)
    trace = sample(model, 200, 300, chains=2, sparse_mixture={"init": 1})
    assert trace.posterior["spread"].max() < 0.6
    assert smx.misclassification_rate(classes, ignoring_doubts(smx.identify, trace).labels) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_both_starts_cut_the_penguins_alike(seed):
    rows = smx.datasets.load_penguins()[0].dropna()
    mass = rows.pop("body_mass_g") / 1000
    with pm.Model() as model:
        mix = smx.sparse_mixture("y", rows, K=8)
        theta = pm.Normal("theta", 4, 1, dims=mix.component_dim)
        pm.Normal("mass", theta[mix.allocations], pm.HalfNormal("sigma"), observed=mass)
    trace = sample(model, 500, 500, chains=2, random_seed=seed)
    one, other = (ignoring_doubts(smx.identify, trace.sel(chain=[chain])) for chain in (0, 1))
    assert one.n_clusters == other.n_clusters
    assert smx.misclassification_rate(one.labels, other.labels) < 0.05
