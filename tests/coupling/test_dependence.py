"""Proofs from the graph: they never miss a dependence, and they see through the usual idioms."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymc.exceptions import SamplingError

import pymc_sparsemix as smx
from pymc_sparsemix.coupling.proofs.dependence import Dependence
from pymc_sparsemix.coupling.proofs.entries import as_entries
from pymc_sparsemix.coupling.proofs.labels import NOBODY, SEVERAL, join, join_along, join_at
from pymc_sparsemix.coupling.proofs.polynomials import degrees
from pymc_sparsemix.coupling.selection import select_outcomes
from pymc_sparsemix.steps.step import find_parts
from tests.helpers import iterate

pytestmark = pytest.mark.usefixtures("uncompiled")

SPARSE, ORDER = np.array([[0, 2.0, 0], [1, 0, 1], [0, 0, 0]]), np.array([2, 0, 0])

# Each turns a 3 by 3 tensor into another.
OPERATIONS = {
    "square": lambda x: x**2,
    "kink": lambda x: pt.maximum(x, 0.5),
    "transpose": lambda x: x.T,
    "reverse": lambda x: x[::-1],
    "gather": lambda x: x[ORDER],
    "gather columns": lambda x: x[:, ORDER],
    "gather by value": lambda x: x[(x[:, 0] > 0).astype(int)],
    "columns by value": lambda x: x[None][:, :, (x[:, 1] > 0).astype(int)][0],
    "both by value": lambda x: x[np.arange(3)[:, None], (x > 0).astype(int)],
    "one by value": lambda x: pt.broadcast_to(x[(x[2, 2] > 0).astype(int)], (3, 3)),
    "mask by value": lambda x: x + x[x > 0].shape[0],
    "mask": lambda x: x[np.array([True, False, True])][np.array([0, 1, 1])],
    "row sums": lambda x: x - x.sum(axis=1, keepdims=True),
    "column maxima": lambda x: x * x.max(axis=0),
    "softmax": lambda x: pt.special.softmax(x, axis=1),
    "cumsum": lambda x: x.cumsum(axis=1),
    "flat cumsum": lambda x: x.cumsum().reshape((3, 3)),
    "from the left": lambda x: pt.dot(SPARSE, x),
    "from the right": lambda x: x @ SPARSE,
    "einsum": lambda x: pt.einsum("ij,ik->ij", x, x),
    "zeros": lambda x: x * SPARSE,
    "where": lambda x: pt.where(SPARSE > 0, x, x.T),
    "join": lambda x: pt.concatenate([x[:, 2:], x[::-1, :2]], axis=1),
    "split": lambda x: pt.concatenate(pt.split(x, [1, 2], n_splits=2, axis=0)[::-1]),
    "reshape": lambda x: x.T.ravel()[::-1].reshape((3, 3)),
    "repeat": lambda x: pt.repeat(x[:2], np.array([1, 2]), axis=0),
    "set": lambda x: x[1].set(x[0]),
    "add at": lambda x: x[ORDER].inc(x),
    "add at value": lambda x: x[(x[:, 0] > 0).astype(int)].inc(1),
    "diagonal": lambda x: x + x.diagonal(),
    "sort": lambda x: pt.sort(x, axis=0),
    "stack": lambda x: x + pt.stack([x[0, 0], x[1, 1], x[0, 2]])[:, None],
    "batches": lambda x: (x[:, :, None] @ x[:, None, :])[:, 0],
}


def check_proofs(names):
    with pm.Model() as model:
        pm.Flat("x", shape=(3, 3))
    tensor = (x := model.value_vars[0])
    for name in names:
        tensor = OPERATIONS[name](tensor)
    dependence, rng = Dependence(model, tensor.ravel()), np.random.default_rng(0)
    owners = dependence.follow({"x": np.arange(3)[:, None]}, {"x": np.zeros((3, 3))})
    evaluate = pytensor.function([x], tensor.ravel(), mode=pytensor.compile.Mode("py", None))
    for row in [0, 1, 2] * 5:
        before = evaluate(values := rng.normal(size=(3, 3)))
        values[row] = rng.normal(size=3)
        assert np.isin(owners[evaluate(values) != before], [row, SEVERAL]).all()
    if (degree := degrees(dependence.nodes, [x]).get(dependence.entries, 0)) <= 2:
        direction = rng.normal(size=(3, 3))
        line = [evaluate(values + t * direction) for t in range(6)]
        np.testing.assert_allclose(np.diff(line, int(degree) + 1, axis=0), 0, atol=1e-7)


@pytest.mark.parametrize("name", OPERATIONS)
def test_no_operation_hides_a_dependence(name):
    check_proofs([name])


@settings(max_examples=60)
@given(st.lists(st.sampled_from(list(OPERATIONS)), min_size=2, max_size=4))
def test_no_chain_of_operations_hides_one(names):
    check_proofs(names)


@given(st.lists(st.integers(SEVERAL, 2), max_size=5))
def test_all_ways_to_join_labels_agree(labels):
    units = set(labels) - {NOBODY}
    expected = SEVERAL if len(units) > 1 else max(units, default=NOBODY)
    array = np.array(labels, int)
    assert join(*labels) == join_along(array) == expected
    assert join_at(np.array([NOBODY]), np.zeros_like(array), array) == expected


N, K, Y = 6, 4, np.arange(6) + 0.5
X, WHOLE = np.c_[np.ones(N), Y], np.arange(N)


def outcomes_of(form):
    with pm.Model(coords={"term": range(2), "unit": range(N)}) as model:
        mix = smx.sparse_allocations("y", N, K=K)
        a = pm.Normal("a", dims=mix.component_dim)
        b = pm.Normal("b", dims=(mix.component_dim, "term"))
        form(a, b, mix.allocations)
        return select_outcomes(find_parts(model, None)[0][0], None)


def normal(mean):
    return lambda a, b, z: pm.Normal("seen", mean(a, b, z), pm.HalfNormal("s"), observed=Y)


def named(values):
    return pmd.as_xtensor(values, dims=("unit",))


CARRIED = {
    "product": normal(lambda a, b, z: (b[z] * X).sum(axis=1)),
    "table": normal(lambda a, b, z: (X @ b.T)[WHOLE, z]),
    "einsum": normal(lambda a, b, z: pt.einsum("ij,ij->i", b[z], X)),
    "columns": normal(lambda a, b, z: b[z, 0] + b[:, 1][z] * Y + b[z, WHOLE % 2]),
    "not centred": normal(lambda a, b, z: (pm.Normal("mu") + pm.HalfNormal("tau") * a)[z]),
    "multivariate": lambda a, b, z: pm.MvNormal("seen", b[z], np.eye(2) + 0.5, observed=X),
    "named axes": lambda a, b, z: pmd.Normal("seen", named(a[z]), observed=named(Y)),
    "indicators": normal(lambda a, b, z: pt.eye(K)[z] @ a),
    "flat index": normal(lambda a, b, z: b.ravel()[2 * z + WHOLE % 2]),
    "shift by class": normal(lambda a, b, z: (a + np.arange(K))[z]),
    "noise by class": lambda a, b, z: pm.Normal("seen", a[z], pt.arange(1, K + 1)[z], observed=Y),
    "far kink": normal(lambda a, b, z: pt.minimum(a, 1e30)[z]),
    "categories": lambda a, b, z: pm.Categorical("seen", logit_p=b[z], observed=WHOLE % 2),
    "multinomial": lambda a, b, z: pm.Multinomial(
        "seen", 3, pt.special.softmax(b, axis=1)[z], observed=[[1, 2]] * N
    ),
    "truncated": lambda a, b, z: pm.TruncatedNormal("seen", a[z], lower=0, observed=Y),
    "extra zeros": lambda a, b, z: pm.ZeroInflatedPoisson("seen", 0.5, a[z], observed=WHOLE),
    "walk": lambda a, b, z: pm.GaussianRandomWalk(
        "seen", 0, pt.exp(a[z]), init_dist=pm.Normal.dist(), observed=X
    ),
}
TIED = {
    "reversed": normal(lambda a, b, z: a[::-1][z]),
    "centred on the mean": normal(lambda a, b, z: (a - a.mean())[z]),
    "a baseline": normal(lambda a, b, z: a[z] + pt.maximum(a[0] - 1e9, 0)),
    "the neighbour's": normal(lambda a, b, z: a[z] + a[pt.roll(z, 1)]),
}


@pytest.mark.parametrize("form", [*CARRIED, *TIED])
def test_each_idiom_gets_the_quickest_exact_treatment(form):
    outcomes = outcomes_of((CARRIED | TIED)[form])
    assert outcomes.obstacle is None
    assert bool(outcomes.terms.carried.width) == (form in CARRIED)
    if form in CARRIED:
        assert set(outcomes.terms.structure.rows) == {NOBODY, *range(N)}
        assert not outcomes.left_behind
    else:
        assert "a" in outcomes.terms.shared.places
        assert outcomes.left_behind == ("a",)


@pytest.mark.parametrize("by_class", [False, True])
def test_parameters_off_the_component_dimension_count_as_left_behind(by_class):
    def mean(a, b, z):
        return a[z] + pm.Normal("loose", shape=K)[z if by_class else WHOLE % K]

    assert outcomes_of(normal(mean)).left_behind == ("loose",) * by_class


def correlated(mean):
    root = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.HalfNormal.dist())[0]
    return (pm.MvNormal("u", mean, chol=root, shape=(N, 2)) * X).sum(axis=1)


EFFECTS = {  # The mean of the outcome, and how many own variables each unit then has.
    "centred": (lambda a, b, z: pm.Normal("u", a[z], pm.HalfNormal("tau")), 1),
    "not centred": (lambda a, b, z: a[z] + pm.HalfNormal("tau") * pm.Normal("u", shape=N), 1),
    "a frailty": (lambda a, b, z: a[z] * pm.Gamma("u", 2, 2, shape=N), 1),
    "two, in turn": (lambda a, b, z: pm.Normal("u", a[z]) + pm.Normal("v", shape=N) * Y, 2),
    "units last": (lambda a, b, z: a[z] + (pm.Normal("u", shape=(2, N)) * X.T).sum(axis=0), 2),
    "correlated": (lambda a, b, z: correlated(b[z]), 2),
    "the neighbour's": (lambda a, b, z: a[z] + pt.roll(pm.Normal("u", shape=N), 1), 0),
    "a walk": (lambda a, b, z: a[z] + pm.Normal("u", shape=N).cumsum(), 0),
    "coefficients": (lambda a, b, z: a[z] + np.ones((N, N)) @ pm.Normal("u", shape=N), 0),
}


@pytest.mark.parametrize("form", EFFECTS)
def test_only_what_feeds_one_unit_counts_as_its_own(form):
    mean, width = EFFECTS[form]
    assert outcomes_of(normal(mean)).terms.effects.width == width


def test_an_invalid_parameter_rules_out_its_own_entry_and_no_other():
    with pm.Model() as model:
        pm.Poisson("seen", pm.Flat("rates", shape=3), observed=[0, 0, 2])
    point = {"rates": np.array([1.0, -1, 2])}
    entries = as_entries(model, model.logp(model["seen"], sum=False), point)
    np.testing.assert_allclose(entries.eval(point), [-1, -np.inf, np.log(2) - 2])


def test_new_indices_are_followed_and_a_new_tie_asks_for_a_new_step():
    with pm.Model() as model:
        z = smx.sparse_allocations("y", N, K=K).allocations
        first, second = pm.Data("first", WHOLE), pm.Data("second", WHOLE)
        pm.Potential("both", 0.1 * (z[first] + z[second]))
        step = smx.SparseMixtureGibbs(rng=1)
        pm.set_data({"first": WHOLE[::-1], "second": WHOLE[::-1]})
        step.step(model.initial_point())
        assert step.chains[0].space.blocks[0].terms.structure.rows.tolist() == [5, 4, 3, 2, 1, 0]
        pm.set_data({"first": WHOLE})
        with pytest.raises(SamplingError, match=r"'both'.*Make a new step"):
            step.step(model.initial_point())
        assert len(list(iterate(smx.SparseMixtureGibbs(), model.initial_point(), 2, burn=0))) == 2
