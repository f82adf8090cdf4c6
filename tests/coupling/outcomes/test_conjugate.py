"""Conjugate parameters of the user's, and the division that all blocks make together."""

import functools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_sparsemix as smx
from pymc_sparsemix.coupling.outcomes import conjugate
from pymc_sparsemix.coupling.outcomes.conjugate import ConjugateParameters
from pymc_sparsemix.families.gaussian.splitting import GaussianSplitting
from pymc_sparsemix.sampler import division, split_merge
from pymc_sparsemix.sampler.sweep import paper_sweep
from tests import reference
from tests.coupling.outcomes.test_composition import OUTCOME, declare, expected, outcome_evidence
from tests.coupling.outcomes.test_user_parameters import E0, OWNERS, K, X, only_split_merge
from tests.helpers import iterate, sample
from tests.monte_carlo import Z, paired_z
from tests.sampler.moves import stages_of, use_stages
from tests.sampler.test_enumeration import run, z_score

SEEN, DESIGN = np.array([-1.5, 2.0, 0.4, 0.1, 1.0, 3.0, 1.8, -0.6]), np.c_[np.ones(8), X]
CENTER, SPREAD = np.array([0.5, 0.0]), np.array([[1.5, 0.6], [0.6, 1.0]])


@functools.cache
def lines():
    """Regressions in long form, with a correlated prior and a noise level."""
    with pm.Model() as model:
        mix = smx.sparse_allocations("y", 6, K=K, e0=E0)
        model.add_coord("term", range(2))
        line = pm.MvNormal("line", CENTER, SPREAD, dims=(mix.component_dim, "term"))
        fitted = (line[mix.allocations[OWNERS]] * DESIGN).sum(axis=1)
        noise = pm.LogNormal("noise", 0, 0.5)
        pm.Normal("seen", fitted, noise, observed=pm.Data("values", SEEN))
    return model


@functools.cache
def lines_with_known_noise():
    lines().set_data("values", SEEN)
    return pm.do(lines(), {"noise": 0.7})


def evidence(labels):
    together = labels[OWNERS, None] == labels[OWNERS]
    spread = together * (DESIGN @ SPREAD @ DESIGN.T) + 0.49 * np.eye(8)
    return stats.multivariate_normal.logpdf(SEEN, DESIGN @ CENTER, spread)


def forget_the_division(monkeypatch):
    def wrong(space, *more):
        opening, batches = division.joint_division(space, *more)
        return opening, [*batches, lambda: space.move.log_division.fill(0)]

    monkeypatch.setattr(split_merge, "joint_division", wrong)


@pytest.mark.parametrize("move", ["everything", "split-merge", "wrong evidence", "wrong division"])
def test_partitions_match_the_enumeration(move, monkeypatch):
    if move != "everything":
        only_split_merge(monkeypatch)
    if move == "wrong evidence":
        monkeypatch.setattr(conjugate._Splitting, "advise", lambda _: None)
        right = conjugate._Splitting.weigh
        monkeypatch.setattr(conjugate._Splitting, "weigh", lambda block: right(block) * 2)
    elif move == "wrong division":
        forget_the_division(monkeypatch)
    model = lines_with_known_noise()
    step = smx.SparseMixtureGibbs(model=model, rng=1)
    labels = [point["y_allocations"] for point in iterate(step, model.initial_point(), 4000)]
    z = z_score(labels[100:], reference.enumerate_partitions(6, K, E0, evidence))
    assert (z < Z) == ("wrong" not in move)


@pytest.mark.parametrize("stale", [False, True])
def test_geweke(stale, monkeypatch):
    model, rng, changes, n = lines(), np.random.default_rng(0), [], 600
    step = smx.SparseMixtureGibbs(model=model, rng=1)
    step.stop_tuning()
    if stale:  # It keeps the form that the terms had at first.
        right = ConjugateParameters.read_terms
        monkeypatch.setattr(
            ConjugateParameters,
            "read_terms",
            lambda *given, always: functools.cache(right(*given, always)),
        )

    def fitted(point):
        return (point["line"][point["y_allocations"][OWNERS]] * DESIGN).sum(axis=1)

    def features(point):
        z, line = point["y_allocations"], point["line"]
        squares = np.mean(np.square(values - fitted(point))) / np.exp(2 * point["noise_log__"])
        return np.r_[len(set(z)), z[0] == z[1], line[z[0]], np.cov(line.T).ravel(), squares]

    for _ in range(n):
        logs, noise = stats.loggamma.rvs(E0, size=K, random_state=rng), rng.lognormal(0, 0.5)
        point = {
            "y_weights_logs__": (logs := logs - np.logaddexp.reduce(logs)),
            "y_allocations": rng.choice(K, 6, p=np.exp(logs)),
            "line": rng.multivariate_normal(CENTER, SPREAD, K),
            "noise_log__": np.log(noise),
        }
        model.set_data("values", values := rng.normal(fitted(point), noise))
        changes.append(features(step.step(point)[0]) - features(point))
    assert (paired_z(changes) > Z) == stale


@pytest.mark.parametrize("labels", [None, ["a", None, "a", None, None, None]])
@pytest.mark.thorough
def test_features_and_an_outcome_divide_rows_together(labels, monkeypatch):
    def stages(space):
        rest = [stage for stage in paper_sweep(space) if "allocations" not in stage.parts]
        return stages_of("split-merge", space) + rest

    use_stages(monkeypatch, stages, splits=True)
    monkeypatch.setattr(GaussianSplitting, "divide", lambda *_: None)
    with pm.Model() as model:
        mix = declare(labels=labels)
        theta = pm.Normal("theta", dims=mix.component_dim)
        pm.Normal("o", theta[mix.allocations], 0.8, observed=OUTCOME)
    truth = expected(factor=lambda p: -np.inf if labels and p[0] != p[2] else outcome_evidence(p))
    assert z_score(run(model, 1000), truth) < Z


FORMS = {
    "normal": lambda level, z: pm.Normal("o", level[z], observed=OUTCOME),
    "far away": lambda level, z: pm.Normal("o", level[z], observed=OUTCOME + 1e6),
    "not centred": lambda level, z: pm.Normal("o", pm.HalfNormal("s") * level[z], observed=OUTCOME),
    "no: heavy tails": lambda level, z: pm.StudentT("o", 1e4, mu=level[z], observed=OUTCOME),
    "no: a far kink": lambda level, z: pm.Laplace("o", level[z], 1, observed=OUTCOME + 1e6),
    "no: unlike": lambda level, z: pm.Normal("o", level[z] + 0.001 * z, observed=OUTCOME),
}


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize("form", FORMS)
def test_only_quadratic_terms_count_as_conjugate(form):
    with pm.Model():
        mix = smx.sparse_allocations("y", 6, K=K)
        FORMS[form](pm.Normal("level", 0, 100, dims=mix.component_dim), mix.allocations)
        (block,) = smx.SparseMixtureGibbs().chains[0].space.blocks
    assert isinstance(block, ConjugateParameters) != form.startswith("no:")


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize(
    ("unit", "likelihood"),
    [(1e-6, pm.Normal), (30, pm.Normal), (1e9, pm.Normal), (1e9, pm.Logistic)],
)
@pytest.mark.thorough
def test_parameters_are_carried_in_any_units(unit, likelihood):
    rng, classes = np.random.default_rng(0), np.arange(40) % 2
    with pm.Model() as model:
        mix = smx.sparse_allocations("y", 40, K=15)
        level = pm.Normal("level", 40 * unit, 20 * unit, dims=mix.component_dim)
        seen = unit * rng.normal(30 + 20 * classes)
        likelihood("o", level[mix.allocations], unit, observed=seen)
        step = smx.SparseMixtureGibbs(rng=1)
    (block,) = step.chains[0].space.blocks
    assert isinstance(block, ConjugateParameters) == (likelihood is pm.Normal)
    rows, components, _ = block.terms.structure
    assert sorted(rows[rows >= 0]) == list(range(40))
    assert sorted(components[components >= 0]) == list(range(15))
    point = list(iterate(step, model.initial_point(), 30, burn=12))[-1]
    found = point["level"][point["y_allocations"]] / unit
    assert np.median(np.abs(found - 30 - 20 * classes)) < 2


@pytest.mark.usefixtures("uncompiled")
def test_terms_that_are_quadratic_only_for_the_present_data_do_not_count():
    with pm.Model():
        mix = smx.sparse_allocations("y", 6, K=K)
        level = pm.Normal("level", dims=mix.component_dim)[mix.allocations]
        pm.Normal("o", level + pm.Data("bend", 0.0) * pt.sin(level), observed=OUTCOME)
        (block,) = smx.SparseMixtureGibbs().chains[0].space.blocks
    assert not isinstance(block, ConjugateParameters)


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
    one, other = (smx.identify(trace.sel(chain=[chain])) for chain in (0, 1))
    assert one.n_clusters == other.n_clusters
    assert smx.misclassification_rate(one.labels, other.labels) < 0.05
