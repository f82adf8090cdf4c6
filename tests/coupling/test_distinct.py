"""Entries that are looked up in tables keep their values."""

from unittest import mock

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.graph.traversal import ancestors, graph_inputs
from scipy import stats

import pymc_sparsemix as smx
from pymc_sparsemix.coupling import distinct
from pymc_sparsemix.coupling.proofs.dependence import Dependence
from tests.coupling.test_dependence import OPERATIONS, ORDER, SPARSE

pytestmark = pytest.mark.usefixtures("uncompiled")

K, PLAIN = 4, pytensor.compile.Mode("py", None)
STABLE = pytensor.compile.Mode("py", "fast_run").excluding("fusion")

# Each makes a 3 by 3 tensor from parameters (K, 3), three allocations and an index that is data.
PICKS = {
    "rows": lambda a, z, who: a[z],
    "columns": lambda a, z, who: a.T[:, z],
    "long": lambda a, z, who: a[z[ORDER], 1][:, None] * SPARSE,
    "cells": lambda a, z, who: a[z[:, None], ORDER],
    "two units": lambda a, z, who: a[z][ORDER] + a[z],
    "by data": lambda a, z, who: a[z[who]] + SPARSE,
    "by data later": lambda a, z, who: pt.exp(a[z])[who],
    "shifted": lambda a, z, who: a[(z + 1) % K],
    "by a parameter": lambda a, z, who: a[(z + (a[0, 0] > 0)) % K],
    "the label": lambda a, z, who: a[0] * z[:, None] - SPARSE,
}


def check_values(pick, names):
    with pm.Model() as model:
        pm.Flat("a", shape=(K, 3))
        pm.Categorical("z", np.ones(K) / K, shape=3)
        who = pm.Data("who", np.arange(3))
    tensor = PICKS[pick](*model.value_vars, who)
    for name in names:
        tensor = pt.sin(OPERATIONS[name](tensor))
    rng = np.random.default_rng(0)
    with mock.patch.object(distinct, "_pays", lambda n_entries, n_cells: n_entries > 1):
        entries = distinct.with_tables(
            Dependence(model, tensor.ravel()), model.initial_point(), "z", K
        )
    evaluate = pytensor.function(model.value_vars, [entries, tensor.ravel()], mode=PLAIN)
    for _ in range(5):
        who.set_value(rng.integers(3, size=3).astype(who.dtype))
        np.testing.assert_allclose(*evaluate(rng.normal(size=(K, 3)), rng.integers(K, size=3)))


@pytest.mark.parametrize("pick", PICKS)
def test_every_way_to_pick_parameters(pick):
    check_values(pick, ["where", "gather", "square"])


@settings(max_examples=60)
@given(st.sampled_from(list(PICKS)), st.lists(st.sampled_from(list(OPERATIONS)), max_size=3))
def test_any_chain_of_operations(pick, names):
    check_values(pick, names)


def computed_in(entries, point):
    """Give the most logarithms that any one operation takes."""
    logs = [each for each in ancestors([entries]) if each.owner and str(each.owner.op) == "Log"]
    inputs = [each for each in graph_inputs(logs) if each.name in point]
    values = pytensor.function(inputs, logs, mode=PLAIN)(*(point[each.name] for each in inputs))
    return max(map(np.size, values))


def test_binary_visits_are_evaluated_once_for_each_kind_and_component():
    rng, (who, age) = np.random.default_rng(0), np.indices((100, 4)).reshape(2, -1)
    seen = rng.integers(2, size=400)
    with pm.Model() as model:
        mix = smx.sparse_allocations("y", 100, K=K)
        a, b = (pm.Normal(name, dims=mix.component_dim)[mix.allocations[who]] for name in "ab")
        pm.Bernoulli("seen", logit_p=a + b * age, observed=seen)
    (block,) = (space := smx.SparseMixtureGibbs(model=model).chains[0].space).blocks
    point = model.initial_point() | {name: rng.normal(size=K) for name in "ab"}
    point["y_allocations"] = z = rng.integers(K, size=100)
    space.read(point)
    chances = stats.logistic.cdf(point["a"][z[who]] + point["b"][z[who]] * age)
    priors = stats.norm.logpdf([point["a"], point["b"]]).sum()
    assert block.density() == pytest.approx(stats.bernoulli.logpmf(seen, chances).sum() + priors)

    assert (
        computed_in(distinct.with_tables(block.terms.dependence, point, "y_allocations", K), point)
        < 100
    )


@pytest.mark.parametrize(
    "form",
    [
        lambda x: pt.logaddexp(x, x - 1e3 * (1 + np.arange(300) % 2)),
        lambda x: pt.log(1 - pt.sigmoid(-x)),
        lambda x: pt.logsumexp(x[:, None] - [0, 1e4], axis=1),
    ],
)
def test_forms_that_pytensor_keeps_from_underflow_stay_so(form):
    with pm.Model() as model:
        pm.Flat("a", shape=K)
        pm.Categorical("z", np.ones(K) / K, shape=300)
    (a, z), x = model.value_vars, np.arange(300) % 3 + 1.0
    graph = Dependence(model, form(a[z] * x))
    found = distinct.with_tables(graph, model.initial_point(), "z", K)
    assert found is not graph.entries
    evaluate = pytensor.function([a, z], found, mode=STABLE)
    np.testing.assert_allclose(evaluate(np.full(K, -900.0), np.arange(300) % K), -900 * x)
