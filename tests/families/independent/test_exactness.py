"""Categorical, count and diagonal blocks against SciPy: densities, priors and enumerations."""

import functools

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import pymc_sparsemix as smx
from pymc_sparsemix.families.independent import diagonal
from pymc_sparsemix.families.independent.betas import Betas
from pymc_sparsemix.families.independent.block import IndependentBlock
from pymc_sparsemix.families.independent.splitting import IndependentSplitting
from pymc_sparsemix.mixing.sparse import ALL_FILLED
from pymc_sparsemix.numerics.lanes import padded
from pymc_sparsemix.sampler.block import Stage
from pymc_sparsemix.support.compat import UNCOMPILED
from tests import reference
from tests.helpers import iterate, mixture_model
from tests.mixing.test_regression import CASES, prior_of_partitions
from tests.monte_carlo import Z, worst_z
from tests.sampler.moves import use_split_merge_alone
from tests.sampler.test_enumeration import PLAIN, PRIOR, K, Y, run, z_score

pytestmark = pytest.mark.usefixtures("uncompiled")

NAN = np.nan
TABLES = {
    "categorical": np.array([[0, 0, 0, 1, 2, 2], [0, 0, NAN, 1, 1, 1], [1, 1, 0, 0, 0, 0]]).T,
    "diagonal": np.array([[-1.2, -1.0, 0.6, 1.1, 4.6, 4.4], [30, NAN, 35, 10, 12, 50]]).T,
    "count": np.array([[0, 0, 1, 9, 14, 0], [0, 2, NAN, 3, 0, 1]]).T,
}
KINDS = pytest.mark.parametrize("kind", TABLES)


@functools.cache
def model_of(kind):
    options = {"covariance": "diagonal"} if kind == "diagonal" else {"kinds": kind}
    return mixture_model(TABLES[kind], K=K, e0=PLAIN["e0"], **options)


def family_of(model):
    return model["y"].owner.op.declaration.families[0]


def cell_density(kind, state, k, j, cell):
    if kind == "categorical":
        return np.log(state["probabilities"][k, [0, 3, 5][j] + int(cell)])
    if kind == "diagonal":
        return stats.norm.logpdf(cell, state["means"][k, j], state["precisions"][k, j] ** -0.5)
    size, zeros = state["dispersion"][k, j], state["zeros"][k, j]
    return np.log(
        zeros * (cell == 0)
        + (1 - zeros) * stats.nbinom.pmf(cell, size, size / (size + state["rates"][k, j]))
    )


def prior_draws(model, parts, n):
    return dict(
        zip(parts, pm.draw([model[f"y_{part}"] for part in parts], n, random_seed=1), strict=True)
    )


@KINDS
def test_both_forms_of_the_density_are_scipys_and_draws_have_its_moments(kind):
    model, rows = model_of(kind), TABLES[kind]
    density = family_of(model).density
    state = prior_draws(model, list(density.axes), 1)
    state |= {part: np.tile(state[part], (K, 1)) for part in density.common}
    expected = [
        [
            sum(cell_density(kind, state, k, j, cell) for j, cell in enumerate(row) if cell == cell)
            for row in rows
        ]
        for k in range(K)
    ]
    density.scorer(rows, True)(state, table := np.zeros((K, padded(6))))
    np.testing.assert_allclose(table[:, :6], expected, rtol=1e-6)
    graph = density.graph(
        pt.as_tensor(rows), {key: pt.as_tensor(v) for key, v in state.items()}, np.isnan(rows)
    )
    np.testing.assert_allclose(graph.eval(mode=UNCOMPILED).T, expected, rtol=1e-6)
    drawn = density.draw(np.zeros(30_000, int), state, np.random.default_rng(0))
    drawn = 1.0 * (drawn[:, density.owners] == density.codes) if kind == "categorical" else drawn
    means, errors = density.means(state)[0], np.sqrt(density.variances(state)[0] / len(drawn))
    assert (np.abs(drawn.mean(axis=0) - means) < Z * errors).all()
    assert worst_z((drawn - means) ** 2, density.variances(state)[0], 1e-3) < Z


def categorical_prior(family, j, tie):
    counts = np.bincount((cells := TABLES["categorical"][:, j])[cells >= 0].astype(int)) + 1
    return family.strengths[tie] * len(counts) / 2 * counts / counts.sum()


def diagonal_prior(family, j, tie):
    shape, rate = [(1, 0.03), (2, 0.8), (10, 8), (1e5, 1e5)][tie]
    cells = TABLES["diagonal"][:, j]
    return np.nanmean(cells), family.strengths[tie], shape, rate * np.nanvar(cells)


def count_prior(family, j, tie, size):
    (a, b, c, weight), size = family.shapes[:, tie, j], np.reshape(size, (-1, 1))
    return stats.beta(a, b), stats.betaprime(c, weight * size + 1, scale=size)


@KINDS
def test_the_models_prior_is_scipys(kind):
    model = model_of(kind)
    family = family_of(model)
    state = prior_draws(model, [family.tie, *family.density.axes], 1)
    expected = np.log(family.chances[range(family.density.r), state[family.tie]]).sum()
    for j, tie in enumerate(state[family.tie]):
        if kind == "categorical":
            own = np.split(state["probabilities"], [3, 5], axis=1)[j]
            expected += stats.dirichlet.logpdf(own.T, categorical_prior(family, j, tie)).sum()
        elif kind == "diagonal":
            (center, strength, shape, rate), precisions = (
                diagonal_prior(family, j, tie),
                state["precisions"][:, j],
            )
            expected += stats.gamma.logpdf(precisions, shape, scale=1 / rate).sum()
            expected += stats.norm.logpdf(
                state["means"][:, j], center, (strength * precisions) ** -0.5
            ).sum()
        else:
            zeros, rates = count_prior(family, j, tie, size := state["dispersion"][j])
            expected += (
                zeros.logpdf(state["zeros"][:, j]).sum() + rates.logpdf(state["rates"][:, j]).sum()
            )
            expected += stats.lognorm.logpdf(size, 2.5, scale=np.exp(2))
    logp = model.compile_logp([model[f"y_{part}"] for part in state])
    assert logp(model.initial_point() | {f"y_{k}": v for k, v in state.items()}) == pytest.approx(
        expected
    )


SIZES = np.exp(stats.norm.ppf((np.arange(40) + 0.5) / 40, 2, 2.5))


@functools.cache
def evidence_of(kind):
    """Give the log density of a partition's rows: in closed form, or for counts on grids."""
    family, rows, grid = family_of(model_of(kind)), TABLES[kind], (np.arange(200) + 0.5) / 200

    @functools.cache
    def count_densities(j, tie):
        zeros, rates = count_prior(family, j, tie, SIZES)
        zeros, cells = (
            zeros.ppf(grid[2::5])[:, None, None],
            np.nan_to_num(rows[:, j])[:, None, None, None],
        )
        plain = stats.nbinom.pmf(
            cells, SIZES[:, None], SIZES[:, None] / (SIZES[:, None] + rates.ppf(grid))
        )
        return zeros * (cells == 0) + (1 - zeros) * plain

    @functools.cache
    def of_cluster(j, tie, *members):
        members = [i for i in members if not np.isnan(rows[i, j])]
        if not (cells := rows[members, j]).size:
            return np.ones(len(SIZES)) if kind == "count" else 1.0
        if kind == "categorical":
            shapes = categorical_prior(family, j, tie)
            counts = np.bincount(cells.astype(int), minlength=len(shapes))
            return special.poch(shapes, counts).prod() / special.poch(shapes.sum(), len(cells))
        if kind == "count":
            return count_densities(j, tie)[members].prod(axis=0).mean(axis=(0, 2))
        center, strength, shape, rate = diagonal_prior(family, j, tie)
        spread = rate / shape * (np.eye(len(cells)) + 1 / strength)
        return stats.multivariate_t.pdf(cells, np.full(len(cells), center), spread, 2 * shape)

    def evidence(labels):
        clusters = [np.flatnonzero(labels == k) for k in range(labels.max() + 1)]
        columns = [
            np.mean(
                family.chances[j]
                @ [
                    np.prod([of_cluster(j, tie, *members) for members in clusters], axis=0)
                    for tie in range(4)
                ]
            )
            for j in range(rows.shape[1])
        ]
        return np.log(columns).sum()

    return evidence


def z_of(kind, scheme, monkeypatch, n=3000):
    if scheme == "split-merge":
        use_split_merge_alone(monkeypatch)
    labels = run(model_of(kind), n, thin=3, scheme="paper" if scheme == "paper" else "auto")
    return z_score(labels, reference.enumerate_partitions(6, K, PLAIN["e0"], evidence_of(kind)))


@KINDS
@pytest.mark.parametrize("scheme", ["paper", "split-merge", "auto"])
def test_partitions_match_the_enumeration(kind, scheme, monkeypatch):
    assert z_of(kind, scheme, monkeypatch) < Z


@KINDS
def test_ties_that_ignore_the_rows_are_noticed(kind, monkeypatch):
    def join(self):
        return [lambda: np.copyto(self.groups.joint, [[-99], [-99], [-99], [0]])]

    monkeypatch.setattr(IndependentBlock, "join", join)
    assert z_of(kind, "paper", monkeypatch) > Z


def test_counts_without_extra_zeros_are_noticed(monkeypatch):
    right = Betas.augment

    def augment(self):
        return [Stage(lambda: self.views["zeros"].fill(1e-9)), *right(self)]

    monkeypatch.setattr(Betas, "augment", augment)
    assert z_of("count", "split-merge", monkeypatch, 6000) > Z


@pytest.mark.parametrize("case", ["free", "labels", "a silent block"])
def test_three_blocks_divide_and_weigh_together(case, monkeypatch):
    use_split_merge_alone(monkeypatch)
    if case == "a silent block":
        weigh = IndependentSplitting.weigh
        monkeypatch.setattr(
            IndependentSplitting, "weigh", lambda self: weigh(self) * (self.block.r == 2)
        )
    kinds = dict.fromkeys(range(3), "categorical") | dict.fromkeys((5, 6), "count")
    options = {"kinds": kinds, "covariance": "diagonal", "K": K, "e0": PLAIN["e0"]}
    options["labels"] = ["a", None, "a", None, None, "b"] if case == "labels" else None

    def evidence(labels):
        is_allowed = case != "labels" or labels[0] == labels[2] != labels[5]
        return sum(evidence_of(kind)(labels) for kind in TABLES) if is_allowed else -np.inf

    model = mixture_model(pd.DataFrame(np.hstack(list(TABLES.values()))), **options)
    expected = reference.enumerate_partitions(6, K, PLAIN["e0"], evidence)
    assert (z_score(run(model, 3000, thin=10), expected) < Z) == (case != "a silent block")


@pytest.mark.thorough
def test_weights_that_differ_by_row():
    def evidence(labels):
        return evidence_of("categorical")(labels) + prior_of_partitions("both")(labels)

    expected = reference.enumerate_partitions(6, K, PLAIN["e0"], evidence)
    options = {"K": K, "e0": PLAIN["e0"], "kinds": "categorical"} | CASES["both"]
    assert z_score(run(mixture_model(TABLES["categorical"], **options), 3000), expected) < Z


def test_an_imposed_number_of_classes():
    def evidence(labels):
        return evidence_of("categorical")(labels) if labels.max() == 2 else -np.inf

    expected = reference.enumerate_partitions(6, 3, 1.0, evidence)
    labels = run(
        mixture_model(TABLES["categorical"], K=3, e0=ALL_FILLED, kinds="categorical"), 3000
    )
    assert worst_z(reference.partition_features(labels)[:, :15], expected[:15]) < Z


@pytest.mark.parametrize("is_stored", [True, False])
def test_components_that_stay_empty_are_drawn_from_their_prior(is_stored, monkeypatch):
    if not is_stored:
        monkeypatch.setattr(IndependentBlock, "store", lambda _: [])
    model = mixture_model(TABLES["diagonal"], K=K, e0=1e-9, covariance="diagonal")
    step, shares = smx.SparseMixtureGibbs(model=model, rng=1, thin=3), []
    priors = [diagonal_prior(family_of(model), 0, tie) for tie in range(4)]
    for point in iterate(step, model.initial_point(), 1500):
        k = np.bincount(point["y_allocations"], minlength=K).argmin()
        center, strength, shape, rate = priors[point["y_diagonal_tie"][0]]
        precision, mean = point["y_precisions"][k, 0], point["y_means"][k, 0]
        standard = (mean - center) * np.sqrt(strength * precision)
        shares.append([special.gammainc(shape, rate * precision), special.ndtr(standard)])
    moments = np.hstack([shares, np.square(np.subtract(shares, 0.5))])
    assert (worst_z(moments, [1 / 2, 1 / 2, 1 / 12, 1 / 12]) < Z) == is_stored


@pytest.mark.thorough
def test_categories_around_a_gaussian_column():
    frame = pd.DataFrame(TABLES["categorical"], columns=list("abc"))
    frame.insert(1, "x", Y)
    model = mixture_model(
        frame, K=K, prior=PRIOR, kinds=dict.fromkeys("abc", "categorical"), **PLAIN
    )
    expected = reference.enumerate_posterior(
        Y, PRIOR, K, **PLAIN, factor=evidence_of("categorical")
    )
    assert z_score(run(model, 3000, thin=3), expected) < Z


@pytest.mark.parametrize(("scheme", "step"), [("auto", 1.0), ("paper", 1.0), ("auto", 0.4)])
def test_rounded_diagonal_cells_match_quadrature_and_a_wrong_step_does_not(
    scheme, step, monkeypatch
):
    cells = np.array([0, 0, 0, NAN, 1, 2])
    monkeypatch.setattr(diagonal, "find_resolution", lambda *_, **__: np.array([step]))
    model = mixture_model(cells, K=K, e0=PLAIN["e0"], covariance="diagonal")
    family, (u, v) = family_of(model), stats.qmc.Sobol(2, seed=0).random(2**14).T
    each = []
    for strength, shape, rate in zip(
        family.strengths, diagonal._SHAPES, diagonal._RATES, strict=True
    ):
        widths = family.density.unit * stats.gamma.ppf(u, shape, scale=1 / rate) ** -0.5
        law = stats.norm(stats.norm.ppf(v, np.nanmean(cells), widths / strength**0.5), widths)
        each.append(
            np.nan_to_num(law.cdf(cells[:, None] + 0.5) - law.cdf(cells[:, None] - 0.5), nan=1)
        )
    each = np.array(each)

    def evidence(labels):
        clusters = [each[:, labels == k].prod(axis=1).mean(axis=1) for k in range(labels.max() + 1)]
        return np.log(family.chances[0] @ np.prod(clusters, axis=0))

    expected = reference.enumerate_partitions(6, K, PLAIN["e0"], evidence)
    assert (z_score(run(model, 6000, thin=3, scheme=scheme), expected) < Z) == (step == 1)


@functools.cache
def block_of(kind):
    """Give a step, which keeps its block alive, and that block."""
    step = smx.SparseMixtureGibbs(model=(model := model_of(kind)), rng=1, thin=1)
    step.step(model.initial_point())
    return step, step.chains[0].space.blocks[0]


@given(st.lists(st.integers(0, 5) | st.integers(0, 10**6), min_size=7, max_size=7))
def test_categorical_marginals_of_any_counts(counts):
    family, own = family_of(model_of("categorical")), block_of("categorical")[1]
    own.groups.sums[K, :7], own.groups.stale[K] = counts, True
    own.integrate()
    expected = [
        [
            stats.dirichlet_multinomial.logpmf(n, categorical_prior(family, j, tie), n.sum())
            - special.gammaln(n.sum() + 1)
            + special.gammaln(n + 1).sum()
            if n.any()
            else 0
            for j, n in enumerate(np.split(np.array(counts), [3, 5]))
        ]
        for tie in range(4)
    ]
    np.testing.assert_allclose(own.groups.marginals[K], expected, atol=1e-7)


@KINDS
@given(components=st.lists(st.integers(0, K - 1), min_size=1, max_size=K))
def test_the_samplers_scores_are_the_densitys(kind, components):
    block, density = block_of(kind)[1], family_of(model_of(kind)).density
    ours, theirs = np.zeros((2, len(components), padded(6)))
    block.add_scores(np.array(components), ours)
    views = {part: block.views[part] * np.ones((K, 1)) for part in density.axes}
    density.scorer(TABLES[kind], False)({p: v[components] for p, v in views.items()}, theirs)
    np.testing.assert_allclose(ours - ours[0], theirs - theirs[0], rtol=1e-9, atol=1e-9)
