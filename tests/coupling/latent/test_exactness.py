"""The moves of latent rows, by Geweke's test and against enumeration, inside larger models."""

import functools

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_sparsemix as smx
from pymc_sparsemix.coupling.outcomes import summed_splits
from pymc_sparsemix.coupling.outcomes.block import OutcomeSplitting
from pymc_sparsemix.sampler.block import Stage
from pymc_sparsemix.steps.nuts import ContinuousVariables
from tests import reference
from tests.helpers import iterate
from tests.monte_carlo import Z, paired_z
from tests.sampler.moves import use_stages
from tests.sampler.test_enumeration import PLAIN, z_score
from tests.sampler.test_geweke import ALLOCATIONS, COUNT, PRIOR, K, R

OPTIONS = reference.OPTIONS[-1]
SCALE_ROOT, ROWS = -2, -1  # places among the `features`
# In long form: the last row is never seen, and the first only in one direction. There are enough
# rows for several heavy components, and so for sums over their allocations.
N = 24
OWNERS = np.arange(1, 2 * N - 2) // 2
DESIGN = np.random.default_rng(0).normal(size=(len(OWNERS), R)) * 2.5 / PRIOR.span


def predictor(rows):
    return ((rows - PRIOR.center)[OWNERS] * DESIGN).sum(axis=1)


def draw_data(rng, rows, kind):
    return (
        rng.normal(predictor(rows), 0.7)
        if kind == "normal"
        else rng.binomial(3, special.expit(predictor(rows)))
    )


@functools.cache
def model_of(kind, covariance):
    options = OPTIONS | {"covariance": covariance}
    with pm.Model() as model:
        rows = smx.sparse_mixture("y", shape=(N, R), K=K, prior=PRIOR, **options).values
        seen = pm.Data(
            "seen_data", draw_data(np.random.default_rng(0), np.tile(PRIOR.center, (N, 1)), kind)
        )
        if kind == "normal":
            pm.Normal("seen", predictor(rows), 0.7, observed=seen)
        else:
            pm.Binomial("seen", 3, logit_p=predictor(rows), observed=seen)
    return model


def features(state, seen, kind):
    mean = (
        predictor(state["rows"])
        if kind == "normal"
        else 3 * special.expit(predictor(state["rows"]))
    )
    factor = np.linalg.cholesky(state["precisions"][state["allocations"][0]])
    shapes = [*np.log(np.diag(factor)), *np.log(np.diag(np.linalg.cholesky(state["scale"])))]
    return np.array([*reference.features(state), *shapes, np.square(seen - mean).sum()])


def geweke_z(kind, make_step, n=1500, moving=ROWS, options=OPTIONS):
    """Start each run at an exact draw of everything, the data included."""
    model, rng, changes = model_of(kind, options["covariance"]), np.random.default_rng(3), []
    step = make_step(model)
    step.stop_tuning()
    for _ in range(n):
        state = reference.draw_state(rng, PRIOR, K, N, *options.values())
        model["seen_data"].set_value(
            seen := draw_data(rng, state["rows"], kind).astype(model["seen_data"].dtype)
        )
        point = step.step(reference.to_point(state, PRIOR, model))[0]
        changes.append(
            features(reference.from_point(point, PRIOR, state), seen, kind)
            - features(state, seen, kind)
        )
    changes = np.array(changes[1:])  # The first step sets the anchors by its own rows.
    return paired_z(changes, moving)


def gibbs(model):
    return smx.SparseMixtureGibbs(model=model, rng=2, thin=2)


def use_move(monkeypatch, move, before=lambda block: None):
    def stages(space):
        (block,), weights = space.blocks, space.weights.parameters()
        chosen = {
            "allocations": [Stage(space.allocate)],
            "noise": block.of_effects(),
            "held": block.by_gradient(may_sum=False),
            "summed": block.by_gradient(may_sum=True),
            "summed splits": [
                *[Stage(block.program(summed_splits.split_or_merge, block.attempts))] * 4,
                Stage(space.allocate),
            ],
            "split-merge": weights,
        }[move]
        return [Stage(lambda: before(block)), *chosen]

    use_stages(monkeypatch, stages, splits=move == "split-merge")
    monkeypatch.setattr("pymc_sparsemix.coupling.outcomes.block._PASSES", 1000)


MOVING = {"allocations": ALLOCATIONS, "noise": ROWS, "held": SCALE_ROOT, "summed": SCALE_ROOT}
MOVING |= {"summed splits": COUNT, "split-merge": COUNT}


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["normal", pytest.param("binomial", marks=pytest.mark.thorough)])
class TestGeweke:
    def test_whole_sweep(self, kind):
        assert geweke_z(kind, gibbs) < Z

    @pytest.mark.parametrize("move", MOVING)
    @pytest.mark.thorough
    def test_each_move(self, kind, move, monkeypatch):
        use_move(monkeypatch, move)
        assert geweke_z(kind, gibbs, 3000, MOVING[move]) < Z

    @pytest.mark.thorough
    def test_whole_sweep_with_equal_covariances(self, kind):
        assert geweke_z(kind, gibbs, options=reference.EQUAL) < Z

    @pytest.mark.thorough
    def test_rows_alone(self, kind):
        assert geweke_z(kind, rows_alone) < Z


def rows_alone(model):
    made = ContinuousVariables([model.rvs_to_values[model["y"]]], model=model)
    made.set_rng(np.random.default_rng(2))
    return made


@pytest.mark.thorough
@pytest.mark.parametrize("wrong", ["c0", "g0"])
def test_a_wrong_prior_of_the_widths_is_noticed(wrong, monkeypatch):
    def mistake(block):
        block.outcomes.scoring.clusters.shapes[int(wrong == "g0")] *= 3

    use_move(monkeypatch, "summed", mistake)
    assert geweke_z("normal", gibbs, 1000) > Z


COUNTS, PRIOR_1 = np.array([0, 1, 3, 4, 12, 15]), reference.make_prior(1)


@functools.cache
def poisson_posterior():
    """Integrate the rows on a grid, and the components and C0 by quasi-Monte Carlo."""
    u = stats.qmc.Sobol(2, seed=0).random(1024).T
    scales = stats.gamma.ppf((np.arange(24) + 0.5) / 24, PRIOR_1.g0) / PRIOR_1.G0[0, 0]
    means = stats.norm.ppf(u[0], PRIOR_1.center[0], PRIOR_1.span[0])
    widths, grid = (
        np.sqrt(scales[:, None] / stats.gamma.ppf(u[1], PRIOR_1.c0)),
        np.linspace(-9, 5, 200),
    )
    priors = stats.norm.pdf(grid, means[:, None], widths[..., None]) * (grid[1] - grid[0])
    each = priors @ stats.poisson.pmf(COUNTS, np.exp(grid)[:, None])

    def evidence(labels):
        clusters = [each[..., labels == k].prod(-1).mean(1) for k in range(labels.max() + 1)]
        return np.log(np.prod(clusters, axis=0).mean())

    return reference.enumerate_partitions(6, K, PLAIN["e0"], evidence)


@pytest.mark.parametrize("move", ["everything", "split-merge", "a wrong split-merge"])
@pytest.mark.thorough
def test_poisson_effects_match_the_enumeration(move, monkeypatch):
    if move != "everything":
        use_stages(monkeypatch, lambda space: space.redraws(), splits=True)
        monkeypatch.setattr("pymc_sparsemix.coupling.outcomes.block._PASSES", 1000)
    if "wrong" in move:
        right = OutcomeSplitting.weigh
        monkeypatch.setattr(OutcomeSplitting, "weigh", lambda self: right(self) * 2)
    with pm.Model() as model:
        rows = smx.sparse_mixture("y", shape=6, K=K, prior=PRIOR_1, **PLAIN).values
        pm.Poisson("seen", pm.math.exp(rows), observed=COUNTS)
        step = smx.SparseMixtureGibbs(rng=1)
    labels = [point["y_allocations"] for point in iterate(step, model.initial_point(), 2500)]
    assert (z_score(labels, poisson_posterior()) < Z) == ("wrong" not in move)
