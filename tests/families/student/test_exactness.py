"""The Student-t block by Geweke's test and against enumeration, with observed or latent rows."""

import functools

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_sparsemix as smx
from pymc_sparsemix.families.student.tails import StudentTails
from tests import reference
from tests.helpers import mixture_model
from tests.monte_carlo import Z, paired_z
from tests.sampler import test_enumeration as small
from tests.sampler.moves import stages_of, use_stages
from tests.sampler.test_geweke import ALLOCATIONS, PRIOR, K, N, R, prior_states

OPTIONS = reference.OPTIONS[-1]
GAPS = np.zeros((N, R), bool)
GAPS[[0, 3], [1, 0]] = True


def features(state):
    """Replace the last of the usual features, whose mean need not exist."""
    S = state["allocations"]
    residuals = state["rows"] - state["means"][S]
    logs = np.log1p(np.einsum("ni,nij,nj->n", residuals, state["precisions"][S], residuals))
    nu = np.log(state["nu"])
    return np.array([*reference.features(state)[:-1], nu, logs[0], logs.mean(), nu * logs.mean()])


def geweke_z(case, prior=PRIOR, n=2000, **step_options):
    """Start each run at an exact draw of everything, the data included."""
    rng, options, changes = np.random.default_rng(3), {"family": "student-t"} | OPTIONS, []
    with pm.Model() as model:
        data = pm.Data("data", np.zeros((N, R)))
        if case == "latent":
            rows = smx.sparse_mixture("y", shape=(N, R), K=K, prior=prior, **options).values
            pm.Normal("seen", rows, PRIOR.span / 4, observed=data)
        elif case == "gaps":  # Fixed rows, less a changing offset, stand in for changing rows.
            smx.sparse_mixture(
                "y", np.where(GAPS, np.nan, 0), K=K, prior=prior, offset=data, **options
            )
        else:
            smx.sparse_mixture("y", data, K=K, prior=prior, **options)
        step = smx.SparseMixtureGibbs(rng=2, **({"thin": 3} | step_options))
    step.stop_tuning()
    for state in prior_states(*OPTIONS.values())[0][:n]:
        state = state | {"nu": rng.gamma(PRIOR.degrees[0], 1 / PRIOR.degrees[1])}
        state |= {"rows": (rows := reference.draw_rows(rng, state)), "imputed": np.zeros(2)}
        data.set_value({"latent": rng.normal(rows, PRIOR.span / 4), "gaps": -rows}.get(case, rows))
        point = step.step(reference.to_point(state, PRIOR, model))[0]
        after = reference.from_point(point, PRIOR, state)
        after["rows"] = after["rows"].copy()
        after["rows"][GAPS] += after["imputed"]
        changes.append(features(after) - features(state))
    return paired_z(changes[1:], moving=[ALLOCATIONS, -4])  # and ν


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize(
    ("case", "scheme"),
    [
        ("observed", "auto"),
        ("observed", "paper"),
        pytest.param("gaps", "auto", marks=pytest.mark.thorough),
    ],
)
def test_whole_sweep(case, scheme):
    assert geweke_z(case, scheme=scheme) < Z


@pytest.mark.thorough
def test_latent_rows():
    assert geweke_z("latent", n=1200, thin=2) < Z


@pytest.mark.usefixtures("uncompiled")
def test_a_wrong_prior_is_noticed():
    assert geweke_z("observed", reference.make_prior(R, degrees=(5.0, 1.0)), 600) > Z


Y = np.array([-4.5, -0.7, 0.6, 1.1, 1.5, 6.0])


@functools.cache
def exact():
    """Integrate C0 and ν on grids of quantiles, and each component by quasi-Monte Carlo."""
    prior, u, grid = (
        small.PRIOR,
        stats.qmc.Sobol(2, seed=0).random(2048).T,
        (np.arange(24) + 0.5) / 24,
    )
    scales, nus = stats.gamma.ppf(grid, prior.g0) / prior.G0[0, 0], stats.gamma.ppf(grid, 5) / 1.3
    widths = np.sqrt(scales[:, None] / stats.gamma.ppf(u[1], prior.c0))
    means = stats.norm.ppf(u[0], prior.center[0], prior.span[0])
    each = stats.t.pdf(Y[:, None, None, None], nus[:, None, None], means, widths)

    @functools.cache
    def of_cluster(*members):
        return each[list(members)].prod(axis=0).mean(axis=-1)

    def evidence(labels):
        clusters = [of_cluster(*np.flatnonzero(labels == k)) for k in range(labels.max() + 1)]
        return np.log(np.prod(clusters, axis=0).mean())

    return reference.enumerate_partitions(6, small.K, small.PLAIN["e0"], evidence)


@pytest.mark.thorough
@pytest.mark.parametrize("move", ["everything", "split-merge", "split-merge without the factors"])
def test_partitions_match_the_enumeration(move, monkeypatch):
    def stages(space):
        return stages_of("split-merge", space) + space.blocks[0].hyperparameters()

    if move != "everything":
        use_stages(monkeypatch, stages, splits=True)
    if "without" in move:
        right = StudentTails.augment
        monkeypatch.setattr(StudentTails, "augment", lambda *given: right(*given)[:2])
    model = mixture_model(Y, K=small.K, prior=small.PRIOR, family="student-t", **small.PLAIN)
    assert (small.z_score(small.run(model), exact()) < Z) == ("without" not in move)
