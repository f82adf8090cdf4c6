import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex

import pymc_sparsemix as smx
from tests.helpers import blobs, ignoring_doubts, mixture_model, quick_fit, sample

mpl.use("Agg")

PLOTS = [getattr(smx, name) for name in smx.__all__ if name.startswith("plot_")]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module", params=[1, 2, 13])
def clusters(request):
    names = [rf"$\bad{j}$" for j in range(request.param)]  # These would fail as TeX.
    return quick_fit(pd.DataFrame(blobs(90, request.param)[0], columns=names), draws=100)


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
    iterations = smx.plot_occupancy(ignoring_doubts(smx.identify, idata)).lines[0].get_xdata()
    assert (iterations[0], iterations[-1]) == (-300, 49)
