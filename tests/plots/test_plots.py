from pathlib import Path

import arviz as az
import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex

import pymc_sparsemix as smx
from pymc_sparsemix.plots.style import colours
from tests.helpers import blobs, ignoring_doubts, mixture_model, quick_fit, sample

mpl.use("Agg")

PLOTS = [getattr(smx, name) for name in smx.__all__ if name.startswith("plot_")]
PLOTS.remove(smx.plot_shares)  # It needs covariates, and is tested with them.


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module", params=[1, 2, 13])
def clusters(request):
    names = [rf"$\bad{j}$" for j in range(request.param)]  # These would fail as TeX.
    return quick_fit(pd.DataFrame(blobs(90, request.param)[0], columns=names), draws=100, thin=20)


@pytest.mark.parametrize("plot", PLOTS)
def test_every_plot_draws_on_new_or_given_axes(plot, clusters):
    first = np.ravel(plot(clusters))[0]
    first.figure.canvas.draw()
    assert first.has_data()
    given = plt.subplots()[1]
    assert plot(clusters, ax=given) is given


def test_plots_show_the_right_numbers_and_names(iris_fit):
    heights = [bar.get_height() for bar in smx.plot_n_clusters(iris_fit).patches]
    np.testing.assert_allclose(heights, iris_fit.n_clusters_posterior[: len(heights)])
    ax = smx.plot_clusters(iris_fit, features=["Sepal.Width", "Petal.Width"])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Sepal.Width", "Petal.Width")
    assert sum(len(points.get_offsets()) for points in ax.collections) == 150
    with pytest.raises(ValueError, match="`features` must be"):
        smx.plot_clusters(iris_fit, features="Stem")
    with pytest.raises(TypeError, match="Call `identify` first"):
        smx.plot_weights(iris_fit.trace)


def test_plots_show_the_users_names(iris_fit):
    names = ["a", r"$\bad$", "_c"]  # Matplotlib would read one as TeX, and hide another.
    for plot in (smx.plot_clusters, smx.plot_profiles, smx.plot_occupancy, smx.plot_point_process):
        ax = np.ravel(plot(iris_fit.renamed(names)))[-1]
        ax.figure.canvas.draw()
        assert [text.get_text() for text in ax.get_legend().get_texts()][:3] == names


def test_an_ellipse_that_reaches_beyond_the_rows_is_shown_whole():
    ax = smx.plot_clusters(quick_fit(np.random.default_rng(0).uniform(size=(40, 2)), K=1))
    outline, (low, high) = ax.lines[-1].get_xydata(), ax.viewLim.get_points()
    assert outline.max() > 1.1
    assert ((low < outline) & (outline < high)).all()


def test_a_sample_of_many_rows_keeps_a_small_cluster_whole():
    rows = np.random.default_rng(0).normal(size=(12_000, 2))
    rows[:20] += 12
    ax = smx.plot_clusters(ignoring_doubts(quick_fit, rows, draws=50))
    shown = np.vstack([points.get_offsets() for points in ax.collections])
    assert (shown[:, 0] > 6).sum() == 20
    assert 5000 <= len(shown) <= 5020


def test_clusters_keep_the_active_styles_colours(iris_fit):
    palette = ["#111111", "#2222aa", "#33aa33"]
    with mpl.rc_context({"axes.prop_cycle": mpl.cycler(color=palette)}):
        for plot in (smx.plot_clusters, smx.plot_occupancy, smx.plot_point_process):
            handles = np.ravel(plot(iris_fit))[-1].get_legend().legend_handles
            assert [to_hex(handle.get_color()) for handle in handles] == palette


@pytest.mark.usefixtures("uncompiled")
def test_occupancy_includes_warm_up_that_was_kept():
    idata = sample(mixture_model(blobs()[0]), 50, 300, discard_tuned_samples=False)
    (strip,) = smx.plot_occupancy(ignoring_doubts(smx.identify, idata)).child_axes
    iterations, filled = strip.lines[0].get_data()
    np.testing.assert_array_equal(filled[300:], idata.posterior["y_n_clusters"][0])
    assert (iterations[0], iterations[-1]) == (-300, 49)


@pytest.mark.parametrize("plot", PLOTS)
def test_every_axis_has_a_label(plot, iris_fit):
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in np.ravel(plot(iris_fit)))


@pytest.mark.parametrize("e0", [0.02, "gamma"])
def test_the_count_is_drawn_with_its_prior_and_each_chain(e0):
    clusters = ignoring_doubts(quick_fit, blobs()[0], K=6, e0=e0, draws=100, chains=3)
    dots, prior = smx.plot_n_clusters(clusters).lines
    expected = smx.n_clusters_prior(len(clusters.labels), 6, e0)
    np.testing.assert_allclose(prior.get_ydata(), expected[prior.get_xdata()])
    shares = (clusters.trace.posterior["y_n_clusters"] == clusters.n_clusters).mean("draw")
    there = dots.get_xdata().round() == clusters.n_clusters
    np.testing.assert_allclose(dots.get_ydata()[there], shares)


@pytest.mark.thorough
def test_a_prior_that_is_not_known_is_not_drawn(iris_fit):
    old = az.from_netcdf(Path(__file__).parents[1] / "traces" / "format1-pymc6.nc")
    for clusters in (iris_fit.merged(), ignoring_doubts(smx.identify, old)):
        ax = smx.plot_n_clusters(clusters)
        assert np.isnan(ax.lines[1].get_ydata()).all()
        assert ax.get_legend().get_texts()[-1].get_text() != "prior"


@pytest.mark.parametrize("kind", ["continuous", "count"])
@pytest.mark.thorough
def test_the_total_density_holds_all_the_probability(kind):
    values = np.random.default_rng(0).poisson(np.repeat([4, 40], 150))
    jitter = np.random.default_rng(1).random(300) * (kind == "continuous")
    clusters = ignoring_doubts(quick_fit, values + jitter, kinds=kind, draws=60, tune=60)
    x, y = smx.plot_clusters(clusters).lines[-1].get_data()
    assert y.sum() * (x[1] - x[0]) == pytest.approx(1, abs=0.02)


def test_empty_components_do_not_set_the_scale(iris_fit):
    lengths = iris_fit.summary()["Petal.Length", "mean"]
    for ax in smx.plot_point_process(iris_fit, features=["Petal.Length", "Petal.Width"]):
        left, right = ax.get_xlim()
        assert left < lengths.min() < lengths.max() < right < left + 2 * np.ptp(lengths)


def test_many_clusters_have_colours_of_their_own():
    assert len({to_hex(colour) for colour in colours(16)}) == 16


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [
        {"covariance": "selective"},
        {"covariance": "selective", "n_clusters": 2},
        {"mean_prior": "standard", "n_clusters": 2},
    ],
    ids=str,
)
def test_fits_without_a_shrinkage_or_without_empty_components(options):
    rows, classes = blobs(r=3)
    frame = pd.DataFrame(rows).assign(kind=np.where(classes, "rare", "common"))
    clusters = ignoring_doubts(quick_fit, frame, draws=50, tune=50, **options)
    for plot in PLOTS:
        assert np.ravel(plot(clusters))[0].has_data()
    medians = [line.get_xdata() for line in smx.plot_shrinkage(clusters).lines[4::5]]
    np.testing.assert_allclose(np.mean(medians[:3], axis=1), (6 / np.ptp(rows, axis=0)) ** 2, 0.3)
    assert np.isfinite(medians).all()


@pytest.mark.parametrize("plot", [smx.plot_clusters, smx.plot_point_process])
def test_the_smallest_markers_leave_ink_for_every_cluster(plot):
    rng, classes = np.random.default_rng(0), np.arange(1200) % 6
    clusters = quick_fit(rng.normal(size=(1200, 2)) + 12 * np.c_[np.divmod(classes, 3)])
    ax = np.ravel(plot(clusters))[-1]
    for artist in [*ax.lines, *ax.patches, *ax.collections]:
        artist.set_visible(False)

    def picture():
        ax.figure.canvas.draw()
        return np.array(ax.figure.canvas.buffer_rgba())

    for dpi in (60, 72, 80, 100):
        ax.figure.set_dpi(dpi)
        for dots in [each for each in ax.collections if len(each.get_offsets()) > 20]:
            before = picture()
            dots.set_visible(True)
            assert (picture() != before).any()
            dots.set_visible(False)
