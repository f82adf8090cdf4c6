"""Programs that follow the released manual keep running, and released traces keep opening.

The manual is read from the repository's history. What a trace of each format must say is tested
beside the feature that brought the format.
"""

import subprocess
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_sparsemix as smx
from pymc_sparsemix.model.declaration import FORMAT_VERSION
from pymc_sparsemix.support.compat import group, groups
from tests.helpers import blobs, ignoring_doubts, sample
from tests.test_examples import BLOCK, PAGES, ROOT, run_blocks

RELEASED = "606dcb1"


def git(*arguments):
    return subprocess.run(
        ["git", *arguments], cwd=ROOT, capture_output=True, encoding="utf-8"
    ).stdout


def released_programs():
    """Give the code of each released page, unless today's manual runs the very same."""
    today = [BLOCK.findall(page.read_text("utf-8")) for page in PAGES]
    for name in git("ls-tree", "--name-only", RELEASED, "README.md", "docs/").split():
        blocks = BLOCK.findall(git("show", f"{RELEASED}:{name}")) if name.endswith(".md") else []
        if blocks and blocks not in today:
            yield name, blocks


@pytest.mark.slow
@pytest.mark.examples
def test_the_released_manual_runs(tmp_path_factory):
    if not git("rev-parse", "--verify", "--quiet", RELEASED):
        pytest.skip("This copy lacks the repository's history.")
    for name, blocks in released_programs():
        run_blocks(blocks, tmp_path_factory.mktemp(Path(name).stem))


@pytest.mark.parametrize("pymc", [5, 6])
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_stored_trace_opens_whole(version, pymc):
    path = ROOT / "tests" / "traces" / f"format{version}-pymc{pymc}.nc"
    clusters = ignoring_doubts(smx.identify, az.from_netcdf(path))
    for name, stored in groups(az.from_netcdf(path)).items():
        xr.testing.assert_identical(group(clusters.trace, name), stored)
    assert clusters.idata.posterior.attrs["sparsemix_format_version"] == version
    np.testing.assert_allclose(clusters.membership.sum(axis=1), 1)


@pytest.mark.usefixtures("uncompiled")
def test_the_variables_and_attributes_that_the_manual_names():
    rows = blobs()[0]
    rows[3, 0] = np.nan
    with pm.Model() as model:
        smx.sparse_mixture("y", rows, K=4, e0="gamma", labels=[0, *[None] * 59], offset=[1, 2])
    trace = sample(model, 5, 5)
    component, matrix = ("y_component",), ("y_feature", "y_feature_bis")
    expected = {
        "y_e0": (),
        "y_weights": component,
        "y_shrinkage": ("y_feature",),
        "y_center": ("y_feature",),
        "y_means": (*component, "y_feature"),
        "y_pooling": (),
        "y_scale": matrix,
        "y_precisions": (*component, *matrix),
        "y_allocations": ("y_row",),
        "y_imputed": ("y_gap",),
        "y_counts": component,
        "y_n_clusters": (),
    }
    assert {name: trace.posterior[name].dims[2:] for name in expected} == expected
    assert {"y_format_version", "y_known", "y_offset"} <= set(group(trace, "constant_data"))
    assert trace.constant_data["y_offset"].shape == (60, 2)
    assert "y_filled" in trace.sample_stats
    clusters = ignoring_doubts(smx.identify, trace)
    names = ["n_clusters", "n_clusters_posterior", "n_draws", "non_permutation_rate", "warnings"]
    names += ["trace", "membership", "labels"]
    assert all(hasattr(clusters, name) for name in names)
    assert "y_covariances" in clusters.idata.posterior
    measures = {"n_clusters_ess", "n_clusters_gap", "partition_gap", "log_likelihood_rhat"}
    assert measures <= set(clusters.diagnostics.index)
