"""Follow the advice of each error and warning, and see that it leads somewhere.

Advice about changed models, other tools and predictions is followed in those files.
"""

import io
import re

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.sparse
from matplotlib.figure import Figure
from pymc.exceptions import SamplingError
from pymc.model.transform.conditioning import remove_value_transforms

import pymc_sparsemix as smx
from pymc_sparsemix.support.compat import container, groups
from tests.helpers import blobs, ignoring_doubts, mixture_model, quick_fit, sample

pytestmark = pytest.mark.usefixtures("uncompiled")

ROWS, CLASSES = blobs()
FRAME = pd.DataFrame(ROWS, columns=["a", "b"])
SHUFFLED = pd.Series(CLASSES).sample(frac=1, random_state=0)
CSV = FRAME.to_csv(sep=";", decimal=",", index=False)
WIDE = np.c_[ROWS, np.random.default_rng(1).normal(0, 0.3, (60, 1100))]
NAMES, VISITS = pd.Index(range(60)).map("case {}".format), np.arange(60) % 7 + 9 * CLASSES
MIXED, LONG = FRAME.assign(c=CLASSES == 1), pd.DataFrame(blobs(240)[0])
ANSWERS = np.random.default_rng(0).random((60, 12)) < 0.15 + 0.7 * CLASSES[:, None]
BAD = (ValueError, TypeError, MemoryError, SamplingError, smx.SparseMixtureWarning)


def components(rows):
    centred = rows - rows.mean(0)
    return centred @ np.linalg.svd(centred, full_matrices=False)[2][:2].T


def with_cell(value):
    return FRAME.assign(b=[value, *ROWS[1:, 1]])


def given(**options):
    return options


# The advice, the arguments of `fit` that provoke it, and those that follow it.
FITS = [
    (
        "toarray()",
        given(data=scipy.sparse.csr_array(ROWS)),
        given(data=scipy.sparse.csr_array(ROWS).toarray()),
    ),
    ("For `n_components` write `K`", given(n_components=5), given(K=5)),
    ("write `random_seed`", given(random_state=5), given(random_seed=5)),
    ("Unpack it", given(data=(FRAME, CLASSES)), given(data=FRAME)),
    ("Pass only the table", given(data={"x": ROWS, "z": CLASSES}), given(data=ROWS)),
    (
        "Pad them with NaN",
        given(data=[[0.0], *ROWS.tolist()]),
        given(data=[[0.0, np.nan], *ROWS.tolist()]),
    ),
    ("Drop or rename", given(data=FRAME.set_axis(["a", "a"], axis=1)), given(data=FRAME)),
    ("make those cells gaps", given(data=with_cell(np.inf)), given(data=with_cell(np.nan))),
    ("-9999: np.nan", given(data=with_cell(-9999)), given(data=with_cell(np.nan))),
    (
        "Take logarithms",
        given(
            data=np.exp(
                ROWS * [0.01, 0] + np.c_[0 * CLASSES, 6 * np.random.default_rng(0).normal(size=60)]
            )
        ),
        given(data=np.c_[ROWS[:, 0] / 100, 6 * np.random.default_rng(0).normal(size=60)]),
    ),
    (
        "`decimal=`",
        given(data=pd.read_csv(io.StringIO(CSV), sep=";")),
        given(data=pd.read_csv(io.StringIO(CSV), sep=";", decimal=",")),
    ),
    (
        "as_is=['c']",
        given(data=FRAME.assign(c=CLASSES.astype(str))),
        given(data=FRAME.assign(c=CLASSES.astype(str)), as_is=["c"]),
    ),
    (
        "Convert it to numbers",
        given(data=FRAME.assign(b=pd.to_timedelta(FRAME.b, "D"))),
        given(data=FRAME.assign(b=pd.to_timedelta(FRAME.b, "D").dt.total_seconds())),
    ),
    ("Drop them", given(data=FRAME.assign(c=1.0)), given(data=FRAME)),
    ("Drop them", given(data=FRAME.assign(c=np.nan)), given(data=FRAME)),
    ("data.drop(columns=['c'])", given(data=FRAME.assign(c=range(60))), given(data=FRAME)),
    (
        "Drop them",
        given(data=FRAME.assign(c=FRAME.a + FRAME.b)),
        given(data=FRAME.assign(b=FRAME.a + FRAME.b)),
    ),
    ("Change its unit", given(data=ROWS * 1e120), given(data=ROWS * 1e20)),
    ("principal components", given(data=WIDE[:, :80]), given(data=components(WIDE[:, :80]))),
    ("principal components", given(data=WIDE), given(data=components(WIDE))),
    ('covariance="diagonal"', given(data=WIDE), given(data=WIDE, covariance="diagonal")),
    ("not transposed", given(data=ROWS.T), given(data=ROWS)),
    (
        "resolution=...",
        given(data=blobs(600)[0].round()),
        given(
            data=blobs(600)[0].round(),
            prior=smx.MixturePrior.from_data(blobs(600)[0].round(), resolution=1),
        ),
    ),
    ("the same labels", given(labels=SHUFFLED), given(data=FRAME, labels=SHUFFLED)),
    (
        "labels.to_numpy()",
        given(data=FRAME, labels=pd.Series(CLASSES).rename(str)),
        given(data=FRAME, labels=CLASSES),
    ),
    ("with None or NaN", given(labels=[1, 0]), given(labels=[1, 0, *[None] * 58])),
    ("-1: np.nan", given(labels=[1, 0, *[-1] * 58]), given(labels=[1, 0, *[np.nan] * 58])),
    ("Raise `K`", given(labels=CLASSES, K=1), given(labels=CLASSES, K=3)),
    ("Raise `K`", given(K=2), given(K=6)),
    ("raise `K`", given(K=3, init=5), given(K=5, init=5)),
    ("offset[:, None]", given(offset=np.ones(60)), given(offset=np.ones(60)[:, None])),
    ("Fill or drop", given(offset=[np.nan, 0]), given(offset=[0, 0])),
    (
        "one `center` and one `span` for each",
        given(prior=smx.MixturePrior(5, 20)),
        given(prior=smx.MixturePrior([5, 5], [20, 20])),
    ),
    ("fewer `draws`", given(draws=10**11), given(draws=30)),
    (
        "Leave out `family`",
        given(covariance="diagonal", family="student-t"),
        given(covariance="diagonal"),
    ),
    ("Leave it out, or write", given(data=MIXED, offset=np.ones(3)), given(data=MIXED)),
    ("Leave them out", given(data=ANSWERS, family="student-t"), given(data=ANSWERS)),
    ("only has to exceed", given(K=5000), given(K=3)),
    (
        "data.drop(columns=['c'])",
        given(data=FRAME.assign(c=NAMES)),
        given(data=FRAME.set_index(NAMES)),
    ),
    (
        "Pool the rare ones",
        given(data=LONG.assign(c=np.arange(240) % 120), kinds={"c": "categorical"}),
        given(data=LONG.assign(c=np.minimum(np.arange(240) % 120, 1)), kinds={"c": "categorical"}),
    ),
    (
        "Round fractions",
        given(data=FRAME.assign(c=VISITS + 0.1), kinds={"c": "count"}),
        given(data=FRAME.assign(c=np.round(VISITS + 0.1)), kinds={"c": "count"}),
    ),
    ("Choose from the columns", given(kinds={"c": "count"}), given(kinds={0: "continuous"})),
    ("Drop 'thin'", given(marginalize=True), given()),
]


@pytest.mark.thorough
@pytest.mark.parametrize(("advice", "wrong", "right"), FITS, ids=[case[0] for case in FITS])
def test_advice_about_a_table(advice, wrong, right):
    def fit(options):
        return quick_fit(**{"data": ROWS, "draws": 30, "tune": 20, "chains": 1, "K": 6} | options)

    with pytest.raises(BAD, match=re.escape(advice)):
        fit(wrong)
    assert fit(right).n_clusters == 2


@pytest.mark.parametrize("name", ["sample_weight", "weights"])
def test_advice_about_weights_gives_the_weighted_shares(name):
    rows, classes = blobs(1500)
    data, rng = pd.DataFrame(rows, np.arange(1500) // 2, ["a", "b"]), np.random.default_rng(1)
    with pytest.raises(TypeError, match=f"takes no `{name}`") as caught:
        smx.fit(data, **{name: classes})
    _, _, argument, _, shares, outcomes = re.findall("`(.*?)`", str(caught.value))

    def fit(**options):
        return quick_fit(data, draws=40, tune=30, chains=1, thin=1, e0=1e-9, **options)

    counts = np.where(classes, 1, 2)
    table = fit(**{argument: counts}).summary()
    assert table["weight", "mean"][1] == pytest.approx(0.2, abs=0.01)
    assert table["a", "mean"][1] == pytest.approx(12, abs=0.2)
    survey = rng.uniform(1, 3, 1500) * np.where(classes, 0.4, 1)
    share = np.average(classes, weights=survey)
    scope = {"clusters": fit(), "w": survey, "values": rows[:, 0]}
    assert eval(shares, scope).iloc[0, 1] == pytest.approx(share, abs=0.005)
    assert eval(outcomes, scope)["mean"].tolist() == pytest.approx([0, 12], abs=0.2)


def observing(**values):
    return lambda model: pm.observe(model, values)


def doing(prune_vars=False, **values):
    return lambda model: pm.do(model, values, prune_vars=prune_vars)


def declare(observed=ROWS, name="y", **options):
    return smx.sparse_mixture(name, observed, **{"K": 3, "e0": 1e-4} | options)


def latent(**options):
    mix = declare(None, **options)
    pm.Normal("seen", mix.values, 0.1, observed=ROWS)


def pull(tensor):
    pm.Potential("pull", -(tensor**2).sum() / 1000)


PRIOR, EYES = smx.MixturePrior.from_data(ROWS), np.tile(np.eye(2), (3, 1, 1))
GAPPY = np.where(np.arange(120).reshape(60, 2) == 7, np.nan, ROWS)

# The advice, and two ways to write a model; either may return a function that alters it.
MODELS = [
    (
        "Choose another `name`",
        lambda: (declare(), declare()),
        lambda: (declare(), declare(name="z")),
    ),
    (
        "`shape=(rows, features)`",
        lambda: latent(prior=PRIOR),
        lambda: latent(shape=(60, 2), prior=PRIOR),
    ),
    (
        "prior=MixturePrior(",
        lambda: latent(shape=(60, 2)),
        lambda: latent(shape=(60, 2), prior=smx.MixturePrior([5, 5], 20)),
    ),
    ("Leave it out", lambda: declare(shape=(60, 2)), declare),
    (
        "with `offset=`",
        lambda: declare(ROWS - pm.Normal("b")),
        lambda: declare(offset=pm.Normal("b")),
    ),
    ("gaps as they are", lambda: declare(pt.as_tensor(GAPPY)), lambda: declare(GAPPY)),
    (
        "Reorder them",
        lambda: (
            pm.modelcontext(None).add_coord("f", ["b", "a"]),
            declare(FRAME, dims=(None, "f")),
        ),
        lambda: (
            pm.modelcontext(None).add_coord("f", ["b", "a"]),
            declare(FRAME[["b", "a"]], dims=(None, "f")),
        ),
    ),
    (
        "Use `pm.observe`",
        lambda: (declare(), doing(y_precisions=EYES)),
        lambda: (declare(), observing(y_precisions=EYES)),
    ),
    (
        "prune_vars=True",
        lambda: (declare(), doing(y_precisions=EYES)),
        lambda: (declare(), doing(True, y_precisions=EYES)),
    ),
    (
        "with `pm.observe` instead",
        lambda: (declare(), doing(y_allocations=CLASSES)),
        lambda: (declare(), observing(y_allocations=CLASSES)),
    ),
    (
        "Pass them as `observed`",
        lambda: declare(pm.Data("rows", ROWS), kinds="continuous"),
        lambda: declare(ROWS, kinds="continuous"),
    ),
    (
        "Use `sparse_mixture` in a `pm.Model`",
        lambda: smx.fit(pm.Data("rows", ROWS)),
        lambda: declare(pm.Data("rows", ROWS)),
    ),
    ("without `marginalize=True`", lambda: declare(marginalize=True), declare),
    ("Sample the original model", lambda: (declare(), remove_value_transforms), declare),
    (
        "Drop the rows in which",
        lambda: declare(offset=pm.Normal("b") * GAPPY[:, 1:]),
        lambda: declare(
            np.delete(ROWS, 3, 0), offset=pm.Normal("b") * np.delete(GAPPY, 3, 0)[:, 1:]
        ),
    ),
    (
        "Leave out `labels`",
        lambda: (declare(labels=CLASSES), observing(y_allocations=CLASSES)),
        lambda: (declare(), observing(y_allocations=CLASSES)),
    ),
    ("Build the model anew", lambda: (declare(GAPPY), observing(y=ROWS)), declare),
    (
        "pm.math.log(mix.weights)",
        lambda: pull(pm.modelcontext(None).rvs_to_values[declare(e0=1.0).weights]),
        lambda: pull(pm.math.log(declare(e0=1.0).weights)),
    ),
    (
        "Declare latent rows",
        lambda: pull(declare(GAPPY).values),
        lambda: pm.Normal(
            "seen",
            declare(None, shape=(60, 2), prior=PRIOR).values[~np.isnan(GAPPY)],
            0.1,
            observed=GAPPY[~np.isnan(GAPPY)],
        ),
    ),
    (
        "matrices positive definite",
        lambda: (declare(), observing(y_pooling=-1.0)),
        lambda: (declare(), observing(y_pooling=1.0)),
    ),
]


def first_steps(build):
    with pm.Model() as model:
        built = build()
    if isinstance(built, tuple) and callable(built[-1]):
        model = built[-1](model)
    step, point = smx.SparseMixtureGibbs(model=model, rng=1), model.initial_point()
    with np.errstate(invalid="ignore"):
        for _ in range(3):
            point, _ = step.step(point)
    return point


@pytest.mark.parametrize(("advice", "wrong", "right"), MODELS, ids=[case[0] for case in MODELS])
def test_advice_about_a_model(advice, wrong, right):
    with pytest.raises(BAD, match=re.escape(advice)):
        first_steps(wrong)
    assert np.isfinite(first_steps(right)["y_means_standardised__"]).all()


@pytest.mark.thorough
def test_advice_about_steps():
    with pm.Model() as model:
        pull(declare().means)
        for step, advice in [(smx.PermutationStep, "Leave out"), (smx.E0Step, "Leave out")]:
            with pytest.raises(ValueError, match=advice):
                step()
        with pytest.raises(ValueError, match="Leave it to another step"):
            smx.SparseMixtureGibbs([pm.Normal("x")])
        steps = [smx.WeightsStep(), pm.Slice([model["x"]])]
    assert sample(model, 3, 0, step=steps).posterior.sizes["draw"] == 3


def test_advice_about_a_constraint():
    with pm.Model() as model:
        pm.Potential("far", pt.where((declare().means[0] > 500).all(), 0, -np.inf))
    with pytest.raises(SamplingError, match="Pass `initvals` that satisfy it"):
        sample(model, 3, 3)
    start = {"y_means": np.array([[501.0, 501], [0, 0], [12, 12]])}
    assert (sample(model, 3, 3, initvals=start).posterior["y_means"][..., 0, :] > 500).all()


def test_advice_about_precision_and_flat_priors():
    with pytensor.config.change_flags(floatX="float32"):
        with pytest.raises(ValueError, match='floatX = "float64"'):
            mixture_model(ROWS)
        with pytensor.config.change_flags(floatX="float64"):
            flat, finite = (
                mixture_model(ROWS.astype("float32"), prior=smx.MixturePrior.from_data(ROWS, M0=M0))
                for M0 in (np.inf, 100)
            )
    with pytest.raises(ValueError, match="finite `M0`"):
        pm.draw(flat["y"])
    assert np.isfinite(pm.draw(finite["y"])).all()


@pytest.mark.parametrize(("rows", "wanted"), [(blobs(300, r=6, gap=0)[0], 2), (ROWS, 1), (ROWS, 5)])
@pytest.mark.thorough
def test_the_call_that_imposes_a_number_gives_that_number(rows, wanted):
    with pytest.raises(ValueError, match="impose exactly") as caught:
        smx.identify(quick_fit(rows, e0=1e-9, draws=30).trace, n_clusters=wanted)
    assert f"smx.fit(data, n_clusters={wanted})" in str(caught.value)
    assert ignoring_doubts(quick_fit, rows, n_clusters=wanted).n_clusters == wanted
    assert f"K={wanted}, e0=1" in str(caught.value)
    trace = ignoring_doubts(quick_fit, rows, K=wanted, e0=1).trace
    assert ignoring_doubts(smx.identify, trace, n_clusters=wanted).n_clusters == wanted


def test_advice_about_results():
    model = mixture_model(ROWS, K=4)
    names = ["y_weights", "y_precisions", "y_counts"]
    with pytest.raises(ValueError, match=r"lacks 'y_means'. Add it to `var_names`"):
        smx.identify(sample(model, 5, 5, var_names=names))
    clusters = smx.identify(sample(model, 30, 30, var_names=[*names, "y_means"]))
    for wrong in (clusters, clusters.idata):
        with pytest.raises(ValueError, match="pass its `trace`"):
            smx.identify(wrong)
    assert smx.identify(clusters.trace).n_clusters == 2
    with pytest.raises(ValueError, match="For a larger mean, raise `K`"):
        smx.e0_for_mean(100, 3, 5)
    assert smx.n_clusters_prior(100, 9, smx.e0_for_mean(100, 9, 5)) @ np.arange(
        1, 10
    ) == pytest.approx(5)
    named = quick_fit(FRAME, draws=30)
    with pytest.raises(ValueError, match="if need be as NaN"):
        named.predict(FRAME[["a"]])
    np.testing.assert_array_equal(named.predict(FRAME.assign(b=np.nan)), CLASSES)


def test_advice_about_other_numbers_of_clusters():
    clusters = quick_fit(ROWS, e0=1e-9, draws=50)
    with pytest.raises(ValueError, match="For more, raise `e0`"):
        clusters.merged(3)
    looser = ignoring_doubts(quick_fit, ROWS, e0=0.1, draws=50)
    assert ignoring_doubts(looser.merged, 3).n_clusters == 3
    means, covariances = np.array([[0.0, 0], [12, 12], [6, 6]]), np.tile(np.eye(2), (3, 1, 1))
    with pytest.raises(ValueError, match=r"identify\(..., n_clusters=...\)"):
        smx.mean_squared_error(clusters, means, covariances)
    three = ignoring_doubts(smx.identify, looser.trace, n_clusters=3)
    assert 0 < smx.mean_squared_error(three, means, covariances) < np.inf


def test_advice_about_outlying_rows():
    clusters = quick_fit(ROWS, draws=50)
    with pytest.raises(ValueError, match="low `score_samples`"):
        clusters.outlyingness()
    assert clusters.score_samples(np.r_[ROWS, [[0, 12]]]).idxmin() == 60


def test_the_manuals_advice_about_angles():
    angles = (np.where(CLASSES, 150, 0) + 12 * blobs(r=1, gap=0)[0][:, 0]) % 360
    assert ignoring_doubts(quick_fit, angles).n_clusters == 3
    np.testing.assert_array_equal(quick_fit((angles - 260) % 360).labels, CLASSES)


@pytest.mark.thorough
def test_what_a_trace_lacks_can_be_recorded_as_advised():
    def model(record):
        with pm.Model() as built:
            shift = pm.Normal("b", 0, 0.01) * np.linspace(0, 1, 6000)[:, None] * np.ones(2)
            declare(blobs(6000)[0], offset=shift)
            if record:
                pm.Deterministic("y_offset", shift)
        return built

    options, kept = (
        {"nuts": {"max_treedepth": 1}},
        ["y_weights", "y_means", "y_precisions", "y_counts"],
    )
    lacking = ignoring_doubts(smx.identify, sample(model(False), 3, 0, var_names=kept, **options))
    with pytest.raises(ValueError, match="Add 'y_allocations' to `var_names`"):
        _ = lacking.labels
    allocated, shifted = (
        ignoring_doubts(
            smx.identify, sample(model(record), 3, 0, var_names=[*kept, name], **options)
        )
        for record, name in [(False, "y_allocations"), (True, "y_offset")]
    )
    assert len(allocated.labels) == len(shifted.labels) == 6000
    with pytest.raises(ValueError, match=r"`pm.Deterministic` \(N, r\) named 'y_offset'"):
        smx.plot_clusters(allocated, ax=Figure().subplots())
    assert smx.plot_clusters(shifted, ax=Figure().subplots()).has_data()


def test_advice_about_many_rows():
    clusters = quick_fit(blobs(10_001)[0], draws=20, tune=20, chains=1, K=3, e0=1e-6)
    with pytest.raises(ValueError, match=r"`rows=`, or use `partition\(\)`"):
        clusters.coclustering()
    assert clusters.coclustering(rows=range(3)).iloc[1].tolist() == [0, 1, 1]
    assert clusters.partition().labels.nunique() == 2


def test_advice_about_a_cluster_without_width():
    rows = np.r_[ROWS, np.full((12, 2), 6.0)]
    spiky = ignoring_doubts(quick_fit, rows, init=np.r_[CLASSES, [2] * 12], scheme="paper", thin=20)
    assert "Drop duplicated rows, or give the rounding" in str(spiky.warnings)
    prior = smx.MixturePrior.from_data(rows, resolution=0.5)
    rounded = ignoring_doubts(quick_fit, rows, prior=prior)
    assert rounded.n_clusters == 3
    assert "no width" not in str(rounded.warnings)
    assert quick_fit(np.unique(rows, axis=0), e0=1e-9).n_clusters in (2, 3)


@pytest.mark.thorough
def test_advice_about_overlapping_draws_and_wide_tables():
    rows = blobs(200, gap=0)[0]
    with pytest.warns(smx.SparseMixtureWarning) as caught:
        quick_fit(rows, e0=0.5, K=8)
    assert any("Lower `e0`" in str(warning.message) for warning in caught)
    assert quick_fit(rows, e0=1e-4, K=8).n_clusters == 1
    noise = np.random.default_rng(1).normal(size=(26, 20))
    assert 'Pass `covariance="diagonal"`' in str(
        ignoring_doubts(quick_fit, noise, covariance="full").warnings
    )
    assert quick_fit(noise[:, :3], covariance="full").n_clusters == 1
    assert quick_fit(noise, covariance="diagonal").n_clusters == 1


SQUARE = np.random.default_rng(0).normal(size=(120, 2)) + 10 * np.array(
    [[0, 0], [0, 1], [1, 0], [1, 1]] * 30
)
STARTS = [{"y_allocations": (SQUARE[:, j] > 5).astype(int)} for j in range(2)]


@pytest.mark.thorough
def test_chains_of_the_papers_scheme_are_pointed_to_the_other():
    model, options = mixture_model(SQUARE, K=6, e0=1e-9), {"chains": 2, "initvals": STARTS}
    with pytest.warns(smx.SparseMixtureWarning, match='Use scheme="auto"') as caught:
        smx.identify(sample(model, 30, 30, sparse_mixture={"scheme": "paper"}, **options))
    assert "disagree" in str(caught[0].message)
    assert smx.identify(sample(model, 30, 30, **options)).n_clusters == 4


@pytest.mark.thorough
def test_chains_with_an_outcome_get_advice_that_applies():
    with pm.Model() as model:
        mix = smx.sparse_mixture("y", SQUARE, K=6, e0=1e-9)
        pm.Potential("o", 0.01 * pt.eq(mix.allocations, 0))
    with pytest.warns(smx.SparseMixtureWarning, match=r"disagree.*Raise `tune`") as caught:
        smx.identify(sample(model, 4, 0, chains=2, initvals=STARTS))
    assert 'scheme="auto"' not in str(caught[0].message)
    assert smx.identify(sample(model, 20, 20, chains=2, initvals=STARTS)).n_clusters == 4


class TestTheRestOfTheModel:
    @pytest.fixture(scope="class")
    @staticmethod
    def trace():
        return groups(quick_fit(ROWS, K=3, e0=1e-9).trace)

    @staticmethod
    def warnings_with(trace, stats=(), **variables):
        changed = {
            "posterior": trace["posterior"].assign(variables),
            "sample_stats": trace["sample_stats"].assign(dict(stats)),
        }
        return " ".join(ignoring_doubts(smx.identify, container(**trace | changed)).warnings)

    @pytest.mark.parametrize("name", ["diverging", "sampler_1__diverging", "y_diverging"])
    def test_divergences_are_reported(self, trace, name):
        stat = ("chain", "draw"), np.arange(400).reshape(2, 200) < 7
        assert "diverged in 7 of 400 draws" in self.warnings_with(trace, {name: stat})
        assert not self.warnings_with(trace, {name: (stat[0], stat[1] & False)})

    @pytest.mark.parametrize("name", ["step_size", "y_step_size"])
    def test_a_collapsed_step_is_reported(self, trace, name):
        steps = np.array([[0.4], [2e-7]]) * np.ones(200)
        assert "fell to 2e-07" in self.warnings_with(trace, {name: (("chain", "draw"), steps)})
        assert not self.warnings_with(trace, {name: (("chain", "draw"), steps + 0.05)})

    def test_convergence_is_judged_after_relabelling(self, trace):
        noise = np.random.default_rng(0).normal(size=(2, 200, 3))
        level = trace["posterior"]["y_means"].isel(y_feature=0, drop=True) + noise
        assert not self.warnings_with(trace, level=level, free=(("chain", "draw"), noise[..., 0]))
        apart = level + np.array([0, 3])[:, None, None]  # Label switching hides this gap.
        assert re.search("not converged.*'level'", self.warnings_with(trace, level=apart))
        drifting = ("chain", "draw"), noise[..., 0] + np.linspace(0, 4, 200)
        assert re.search("not converged.*'free'", self.warnings_with(trace, free=drifting))

    def test_parameters_off_the_component_dimension_are_pointed_to_it(self, trace):
        values = (
            np.random.default_rng(0).normal(size=(2, 200, 3))
            + np.array([[0, 5, 9], [5, 0, 9]])[:, None]
        )
        assert "dims=mix.component_dim" in self.warnings_with(
            trace, level=(("chain", "draw", "k"), values)
        )

    @pytest.mark.slow
    def test_either_remedy_helps_against_divergences(self):
        def divergences(centred, target_accept):
            with mixture_model(ROWS, K=3) as model:
                spread = pm.LogNormal("spread", 0, 0.8)
                pm.Normal("x", 0, spread if centred else 1, shape=2)
            trace = sample(model, 150, 150, target_accept=target_accept)
            return ignoring_doubts(smx.identify, trace).diagnostics["divergences"]

        assert divergences(True, 0.99) < divergences(True, 0.3) / 4
        assert divergences(False, 0.8) == 0
