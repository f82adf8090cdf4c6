"""The released interface. Lines of released.txt are added with a release, and never changed."""

import ast
import functools
import inspect
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import pymc_sparsemix as smx
from pymc_sparsemix.support.compat import group
from tests.helpers import blobs, ignoring_doubts, sample

LINES = Path(__file__).with_name("released.txt").read_text("utf-8").splitlines()


@pytest.mark.parametrize("line", LINES, ids=lambda line: line.partition("(")[0])
def test_released_names_take_their_arguments(line):
    name, bracket, rest = line.partition("(")
    found = functools.reduce(getattr, name.split("."), smx)
    assert name.split(".")[0] in smx.__all__
    if not bracket:
        return
    signature = inspect.signature(found.__init__ if inspect.isclass(found) else found)
    now = {key: value for key, value in signature.parameters.items() if key != "self"}
    then = ast.parse(f"def f({rest}: ...").body[0].args
    positional = [argument.arg for argument in then.args]
    assert list(now)[: len(positional)] == positional
    assert all(now[key].kind is now[key].POSITIONAL_OR_KEYWORD for key in positional)
    defaults = dict(zip(positional[::-1], then.defaults[::-1], strict=False))
    defaults |= {
        a.arg: default for a, default in zip(then.kwonlyargs, then.kw_defaults, strict=True)
    }
    assert {key: now[key].default for key in defaults} == {
        k: ast.literal_eval(v) for k, v in defaults.items()
    }
    required = [
        key for key, p in now.items() if p.default is p.empty and p.kind is not p.VAR_KEYWORD
    ]
    assert set(required) <= set(positional)
    assert not then.kwarg or any(p.kind is p.VAR_KEYWORD for p in now.values())


@pytest.mark.usefixtures("uncompiled")
def test_released_variables_and_attributes():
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
