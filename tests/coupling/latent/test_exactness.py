"""The moves of latent rows, by Geweke's test and against enumeration, inside larger models."""

import functools
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from pymc.step_methods import CompoundStep
from scipy import special, stats

import pymc_sparsemix as smx
from pymc_sparsemix.coupling.latent import interweaving, walks
from pymc_sparsemix.coupling.latent.block import LatentBlock
from pymc_sparsemix.coupling.latent.collapsed_metropolis import N_KINDS, POOLING
from pymc_sparsemix.coupling.latent.split_merge import CollapsedSplitting
from pymc_sparsemix.families.gaussian import state as gaussian_state
from pymc_sparsemix.sampler.block import Stage
from pymc_sparsemix.sampler.split_merge import proposals
from pymc_sparsemix.steps.companion import ConditionalUpdates
from tests import reference
from tests.helpers import iterate
from tests.monte_carlo import Z, paired_z
from tests.sampler.moves import use_stages
from tests.sampler.test_enumeration import PLAIN, z_score
from tests.sampler.test_geweke import ALLOCATIONS, COUNT, PRIOR, K, N, R

OPTIONS = reference.OPTIONS[-1]
SCALE_ROOT, ROWS = -2, -1  # places among the `features`
# In long form: the last row is never seen, and the first only in one direction.
OWNERS = np.array([0, 1, 1, 2, 2, 2, 3, 3, 4, 4, 5, 5])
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
    assert np.count_nonzero(changes[:, -1]) > 450
    return paired_z(changes, moving)


def gibbs(model):
    return smx.SparseMixtureGibbs(model=model, rng=2, thin=2)


def stages_of(move, space):
    (block,), weights = space.blocks, space.weights.parameters()
    if move == "split-merge":
        calls = proposals(space, [space.splittings[0], CollapsedSplitting(block)], 2)
        return [*map(Stage, calls), *space.splittings[1].redraw()[:-1], *weights]
    return {
        "allocations": [Stage(space.allocate)],
        "walk": [space.splittings[1].redraw()[-1], Stage(space.summarise), *weights],
    }[move]


@pytest.mark.parametrize("kind", ["normal", pytest.param("binomial", marks=pytest.mark.thorough)])
class TestGeweke:
    def test_whole_sweep(self, kind):
        assert geweke_z(kind, gibbs) < Z

    @pytest.mark.parametrize("move", ["allocations", "walk", "split-merge"])
    @pytest.mark.thorough
    def test_each_move(self, kind, move, monkeypatch):
        def stages(space):
            def sometimes_walk_far():  # also where the residuals are not constant
                is_far = kind == "normal" or space.random.rng.random() < 0.3
                space.blocks[0].latent.are_exact[0] = is_far

            return [Stage(sometimes_walk_far)] * (move == "walk") + stages_of(move, space)

        use_stages(monkeypatch, stages, splits=False)
        moving = {"allocations": ALLOCATIONS, "walk": SCALE_ROOT, "split-merge": COUNT}[move]
        assert geweke_z(kind, gibbs, 6000, moving) < Z

    @pytest.mark.thorough
    def test_whole_sweep_with_equal_covariances(self, kind):
        assert geweke_z(kind, gibbs, options=reference.EQUAL) < Z

    @pytest.mark.thorough
    def test_rows_alone(self, kind):
        assert geweke_z(kind, rows_alone) < Z


def rows_alone(model):
    made = ConditionalUpdates([model.rvs_to_values[model["y"]]], model=model)
    made.set_rng(np.random.default_rng(2))
    return made


def accept_all(block):
    def forget_the_residuals():
        block.latent.are_exact[0], block.latent.residuals[...] = True, -np.inf

    return Stage(forget_the_residuals)


@pytest.mark.thorough
def test_rows_that_accept_every_proposal_are_noticed(monkeypatch):
    right = LatentBlock.parameters
    monkeypatch.setattr(LatentBlock, "parameters", lambda self: [accept_all(self), *right(self)])
    assert geweke_z("binomial", rows_alone, 600) > Z


@pytest.mark.thorough
@pytest.mark.parametrize("move", ["walk", "split-merge"])
@pytest.mark.parametrize("wrong", [False, True])
def test_moves_under_equal_covariances(move, wrong, monkeypatch):
    def stages(space):
        space.blocks[0].latent.are_exact[0] = True
        return stages_of(move, space)

    def as_if_unlike(family, *flags, usual=gaussian_state.new_prior):
        return usual(SimpleNamespace(**vars(family) | {"are_equal": False}), *flags)

    if wrong:
        monkeypatch.setattr(gaussian_state, "new_prior", as_if_unlike)
    use_stages(monkeypatch, stages, splits=False)
    moving = SCALE_ROOT if move == "walk" else COUNT
    assert (geweke_z("normal", gibbs, 6000, moving, reference.EQUAL) > Z) == wrong


@pytest.mark.thorough
@pytest.mark.parametrize("wrong", [False, True])
def test_the_walks_move_of_the_pooling(wrong, monkeypatch):
    def stages(space):
        (block,), move = space.blocks, space.blocks[0].bind(walks.walk)
        block.walks.is_allowed[...] = np.arange(N_KINDS) == POOLING

        def walk():
            roots = block.core.components.roots.copy()
            move()
            if wrong:  # The empty components stay behind.
                block.core.components.roots[...] = roots

        return [Stage(walk)]

    def with_empty_components(state, *data, usual=features):
        fit = np.einsum("ab,kab->", state["scale"], state["precisions"])
        return np.append(np.log(fit), usual(state, *data))

    use_stages(monkeypatch, stages, splits=False)
    monkeypatch.setitem(globals(), "features", with_empty_components)
    assert (geweke_z("normal", gibbs, 1000, SCALE_ROOT) > Z) == wrong


@pytest.mark.parametrize("move", ["allocations", "walk"])
@pytest.mark.thorough
def test_moves_that_ignore_the_residuals_are_noticed(move, monkeypatch):
    def stages(space):
        return [accept_all(space.blocks[0]), *stages_of(move, space)]

    use_stages(monkeypatch, stages, splits=False)
    assert geweke_z("binomial", gibbs, 600) > Z


@pytest.mark.parametrize("wrong", [False, True])
@pytest.mark.parametrize("move", [interweaving.move_each, interweaving.stretch_all])
@pytest.mark.thorough
def test_shifts_and_stretches(move, wrong, monkeypatch):
    def stages(space):
        (block,) = space.blocks
        call, owners = block.bind(move, 100), block.scorer.passes.owners

        def without_the_likelihood():
            right, owners[...] = owners.copy(), N + K
            call()
            owners[...] = right

        return [Stage(without_the_likelihood if wrong else call)] * 4

    use_stages(monkeypatch, stages, splits=False)
    assert (geweke_z("binomial", gibbs, 800) > Z) == wrong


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
        use_stages(monkeypatch, functools.partial(stages_of, "split-merge"), splits=False)
    if "wrong" in move:
        right = CollapsedSplitting.weigh
        monkeypatch.setattr(CollapsedSplitting, "weigh", lambda self: right(self) * 2)
    with pm.Model() as model:
        rows = smx.sparse_mixture("y", shape=6, K=K, prior=PRIOR_1, **PLAIN).values
        pm.Poisson("seen", pm.math.exp(rows), observed=COUNTS)
        steps = CompoundStep(
            [
                smx.SparseMixtureGibbs(rng=1),
                ConditionalUpdates([model.rvs_to_values[model["y"]]], model=model),
            ]
        )
    steps.methods[1].set_rng(np.random.default_rng(2))
    labels = [point["y_allocations"] for point in iterate(steps, model.initial_point(), 2500)]
    assert (z_score(labels, poisson_posterior()) < Z) == ("wrong" not in move)
