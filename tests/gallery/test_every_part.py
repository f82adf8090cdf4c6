"""Each part of each family, under a potential or held fixed: the right posterior, or a refusal.

The answers come from the model without that term, which other tests compare with an enumeration.
A potential reweights its draws. A step with a part held fixed must leave their distribution as is.
"""

import functools

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_sparsemix as smx
from pymc_sparsemix.families.gaussian.splitting import GaussianSplitting
from tests import reference
from tests.gallery.prior import E0, PRIOR, K
from tests.helpers import ignoring_doubts, iterate, mixture_model
from tests.monte_carlo import Z, batch_error, paired_z, worst_z

pytestmark = pytest.mark.usefixtures("uncompiled")

ROWS = np.array([-1.6, -1.2, 0.4, 2.6, 3.1])
WIDE = np.column_stack([ROWS, [0.3, -0.8, 1.1, 0.2, -0.5]])
GAUSSIAN = {"data": ROWS, "prior": PRIOR}
FAMILIES = {
    "adaptive": GAUSSIAN | {"e0": "gamma"},
    "full": GAUSSIAN | {"covariance": "full", "mean_prior": "standard"},
    "equal": GAUSSIAN | {"covariance": "equal"},
    "student": GAUSSIAN | {"family": "student-t"},
    "rounded": {"data": ROWS.round(), "prior": reference.make_prior(1, resolution=1.0)},
    "gaps": {"data": np.where(WIDE == 1.1, np.nan, WIDE), "prior": reference.make_prior(2)},
    "diagonal": {"data": WIDE, "covariance": "diagonal"},
    "selective": {"data": WIDE, "covariance": "selective"},
    "selective, gaps": {"data": np.where(WIDE == 3.1, np.nan, WIDE), "covariance": "selective"},
    "selective, rounded": {"data": WIDE.round(), "covariance": "selective"},
    "categorical": {"data": pd.DataFrame({"a": list("xxyzz"), "b": list("uuuvv")})},
    "count": {"data": np.array([0, 1, 1, 7, 9]), "kinds": "count"},
    "regression": GAUSSIAN | {"covariates": WIDE[:, 1], "groups": list("aabbb")},
}
# These share their other parts with the first.
ONLY = {"rounded": {"y_rounding"}, "gaps": {"y_imputed"}}
ONLY |= {f"selective, {family}": names for family, names in ONLY.items()}
QUICK = {("equal", "y_precisions"), ("selective, gaps", "y_imputed")}
REFUSALS = {
    "diagonal": "are drawn together",
    "categorical": "are drawn together",
    "count": "are drawn together",
    "selective": "one step must draw all parameters",
}
OF_THE_REGRESSION = "y_weights", "y_slopes", "y_group_effects", "y_group_spread"


def refusal(family, name):
    if family == "regression":
        return "are updated together" if name in OF_THE_REGRESSION else None
    return None if name in ("y_weights", "y_allocations") else REFUSALS.get(family)


def declare(family):
    build = functools.partial(mixture_model, **({"K": K, "e0": E0} | FAMILIES[family]))
    return ignoring_doubts(build) if family == "selective, rounded" else build()


def cases():
    for family in FAMILIES:
        for rv in declare(family).free_RVs:
            if rv.name in ONLY.get(family, [rv.name]):
                marks = () if (family, rv.name) in QUICK else pytest.mark.slow
                yield pytest.param(family, rv.name, marks=marks)


every_part = pytest.mark.parametrize(("family", "name"), list(cases()))


def size_of(values, log1p=np.log1p):
    """Sum up a part in one number, as an array or as a tensor."""
    return log1p(1.0 * values**2).mean()


def reader(model, name):
    (tensor,) = model.replace_rvs_by_values([model[name]])
    function = pytensor.function(model.value_vars, tensor, on_unused_input="ignore")
    return lambda point: function(**point)


@functools.cache
def plain_draws(family, n):
    model = declare(family)
    step = smx.SparseMixtureGibbs(model=model, rng=1, thin=10)
    return model, list(iterate(step, model.initial_point(0), n))


def features(points, sizes, middle):
    """The partition, the size of the part, and how the two go together."""
    partitions = reference.partition_features([point["y_allocations"] for point in points])
    is_large = np.array(sizes)[:, None] > middle
    return np.column_stack([partitions, is_large, partitions == is_large])


def potential_z(family, name):
    plain, points = plain_draws(family, 4000)
    read = reader(plain, name)
    sizes = np.array([size_of(read(point)) for point in points])
    middle, spread = np.median(sizes), sizes.std()
    with declare(family) as model:
        pm.Potential("mine", 1.5 * pt.tanh(3 * (size_of(model[name], pt.log1p) - middle) / spread))
    step = smx.SparseMixtureGibbs(model=model, rng=2, thin=3)
    weights = np.exp(1.5 * np.tanh(3 * (sizes - middle) / spread))[:, None]
    known = features(points, sizes, middle)
    expected = (weights * known).sum(axis=0) / weights.sum()
    errors = batch_error(weights * (known - expected)) / weights.mean()
    points = list(iterate(step, model.initial_point(0), 2500))
    found = features(points, [size_of(read(point)) for point in points], middle)
    assert worst_z(found, known.mean(axis=0)) > Z  # Ignoring the potential would be noticed.
    return worst_z(found, expected, errors, fixed=~known.any(axis=0))


def fixed_z(family, name, n=4000):
    plain, points = plain_draws(family, n)
    values = list(map(reader(plain, name), points))
    held = pytensor.shared(values[0], shape=values[0].shape)
    model = pm.observe(declare(family), {name: held})
    step = smx.SparseMixtureGibbs(model=model, rng=2, thin=40)
    step.stop_tuning()
    moved = []
    for point, value in zip(points, values, strict=True):
        held.set_value(value)
        moved.append(
            point | step.step({each.name: point[each.name] for each in model.value_vars})[0]
        )
    # With the allocations fixed, it is the weights that must still go with them.
    witness = "y_weights" if name == "y_allocations" else name
    read = reader(plain, witness)
    before, after = ([size_of(read(point)) for point in each] for each in (points, moved))
    middle = np.median(before)
    changes = 1.0 * features(moved, after, middle) - features(points, before, middle)
    return paired_z(changes, moving=[-1] if name == "y_allocations" else [0])


@pytest.mark.thorough
@every_part
def test_a_part_under_a_potential(family, name):
    if reason := refusal(family, name) or (name == "y_imputed" and "depends on the imputed"):
        with declare(family) as model:
            pm.Potential("mine", size_of(model[name], pt.log1p))
        with pytest.raises(ValueError, match=reason):
            smx.SparseMixtureGibbs(model=model)
    else:
        assert potential_z(family, name) < Z


@pytest.mark.thorough
@every_part
def test_a_part_held_fixed(family, name):
    if reason := refusal(family, name):
        model = declare(family)
        value = reader(model, name)(model.initial_point(0))
        with pytest.raises(ValueError, match=reason):
            smx.SparseMixtureGibbs(model=pm.observe(model, {name: value}))
    else:
        assert fixed_z(family, name) < Z


@pytest.mark.thorough
@pytest.mark.parametrize("z_of", [potential_z, functools.partial(fixed_z, n=12_000)])
def test_integrating_out_what_another_term_reads_is_noticed(z_of, monkeypatch):
    plain_draws("equal", 4000), plain_draws("equal", 12_000)
    monkeypatch.setattr(GaussianSplitting, "collapsed", frozenset({"means"}))
    assert z_of("equal", "y_precisions") > Z
