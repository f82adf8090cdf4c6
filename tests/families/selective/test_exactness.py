"""The selective block against an enumeration of partitions and selections, and against SciPy."""

import functools
import itertools

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_sparsemix as smx
from pymc_sparsemix.coupling.graph import mixtures_in
from pymc_sparsemix.families.selective import state
from pymc_sparsemix.families.selective.block import WholeNormals
from pymc_sparsemix.families.selective.prior import DEGREES, SHARE, STRENGTH, size_chances
from pymc_sparsemix.model.classifier import Classifier
from pymc_sparsemix.support.compat import UNCOMPILED
from tests import reference
from tests.helpers import ignoring_doubts, iterate, mixture_model
from tests.monte_carlo import Z, worst_z
from tests.sampler.moves import use_split_merge_alone

K, E0 = 4, 0.5
ROWS = np.array(
    [[-2.0, 0.3, 5], [-1.8, -1.1, 9], [-1.7, 0.9, 2.5], [1.6, 0.4, 3], [1.9, -0.6, 7.2]]
) * [1, 30, 0.1]
NEW = np.array([[-1.5, 10, 0.6], [1.0, np.nan, 0.4]])
TABLES = {
    "exact": ROWS,
    "gaps": np.where(np.arange(15).reshape(5, 3) == 3, np.nan, ROWS),
    "rounded": np.c_[[0.0, 0, 0, 1, 2], ROWS[:, 1:]],
}
SETS = [np.array(flags, bool) for flags in itertools.product((0, 1), repeat=3)][1:]


def standardised(rows, table):
    return (rows - np.nanmean(table, axis=0)) / np.nanstd(table, axis=0)


def scale_of(table):
    rows = np.nan_to_num(standardised(table, table))
    return SHARE * DEGREES * (rows.T @ rows + np.eye(3)) / len(rows)


def chance_of(chosen):
    return size_chances(5, 3)[chosen.sum() - 1] / special.comb(3, chosen.sum())


def log_marginal(rows, labels, scale):
    """The matrix t density of rows (..., n, s) with one covariance, and a mean for each label."""
    n, s = rows.shape[-2:]
    among, nu = np.eye(n) + (labels[:, None] == labels) / STRENGTH, DEGREES + s - 1
    after = np.linalg.slogdet(scale + rows.mT @ np.linalg.inv(among) @ rows)[1]
    result = special.multigammaln((nu + n) / 2, s) - special.multigammaln(nu / 2, s)
    result -= s / 2 * (n * np.log(np.pi) + np.linalg.slogdet(among)[1])
    return result + nu / 2 * np.linalg.slogdet(scale)[1] - (nu + n) / 2 * after


def enumerate_states(versions, scale):
    """List each state's features and log probability, summed over ``versions`` of the rows."""
    n, features, logs = versions.shape[1], [], []
    overall = log_marginal(versions, np.zeros(n), scale)
    for labels, chosen, equal in itertools.product(reference.set_partitions(n), SETS, (0, 1)):
        own, part, sizes = versions[..., chosen], scale[np.ix_(chosen, chosen)], np.bincount(labels)
        if len(sizes) > K:
            continue
        groups = [labels >= 0] if equal else [labels == k for k in range(len(sizes))]
        wider = part * (DEGREES + chosen.sum() - 1) / DEGREES
        found = sum(log_marginal(own[:, members], labels[members], wider) for members in groups)
        found = special.logsumexp(found + overall - log_marginal(own, np.zeros(n), part))
        prior = (
            special.perm(K, len(sizes)) * special.poch(E0, sizes).prod() / special.poch(K * E0, n)
        )
        logs.append(found + np.log(prior * chance_of(chosen)))
        features.append([*reference.partition_features([labels])[0], *chosen, equal])
    return np.array(features, float), np.array(logs)


@functools.cache
def exact(case):
    table, versions = TABLES[case], TABLES[case][None]
    if case == "gaps":
        versions = np.where(np.isnan(table), np.linspace(-15, 15, 200)[:, None, None], table)
    elif case == "rounded":
        versions = table + (stats.qmc.Sobol(5, seed=0).random(256)[..., None] - 0.5) * [1, 0, 0]
    features, logs = enumerate_states(standardised(versions, table), scale_of(table))
    return special.softmax(logs) @ features


def model_of(case):
    return ignoring_doubts(mixture_model, TABLES[case], K=K, e0=E0, covariance="selective")


def run(case, n=4000, **options):
    model = model_of(case)
    step = smx.SparseMixtureGibbs(model=model, rng=1, **{"thin": 3} | options)
    return list(iterate(step, model.initial_point(), n))


def z_score(points, case):
    labels, selected, equal = (
        [point[f"y_{part}"] for point in points] for part in ("allocations", "selected", "equal")
    )
    found = np.column_stack([reference.partition_features(labels), selected, equal])
    return worst_z(found, exact(case), 1e-3)


@pytest.mark.parametrize(
    ("case", "scheme"),
    [
        ("exact", "auto"),
        pytest.param("exact", "paper", marks=pytest.mark.thorough),
        pytest.param("gaps", "auto", marks=pytest.mark.thorough),
        pytest.param("rounded", "auto", marks=pytest.mark.thorough),
    ],
)
def test_whole_sweep(case, scheme):
    assert z_score(run(case, scheme=scheme), case) < Z


@pytest.mark.thorough
def test_split_merge_alone(monkeypatch):
    use_split_merge_alone(monkeypatch)
    assert z_score(run("exact"), "exact") < Z


@pytest.mark.thorough
def test_one_cluster_leaves_the_size_of_the_selection_beta_binomial():
    rows = np.random.default_rng(0).normal(size=(2000, 3))
    model = mixture_model(rows, K=1, covariance="selective")
    points = iterate(smx.SparseMixtureGibbs(model=model, rng=1), model.initial_point(), 2000)
    assert worst_z([point["y_selected"].sum() == [1, 2, 3] for point in points], [1 / 3] * 3) < Z


def test_a_wrong_prior_is_noticed(monkeypatch):
    monkeypatch.setattr(state, "STRENGTH", 3 * STRENGTH)
    assert z_score(run("exact"), "exact") > Z


@pytest.mark.thorough
@pytest.mark.parametrize("case", ["gaps", "rounded"])
def test_cells_drawn_about_the_wrong_means_are_noticed(case, monkeypatch):
    def shifted(self, right=WholeNormals.expand_filled):
        right(self)
        self.components.means[...] += 1

    monkeypatch.setattr(WholeNormals, "expand_filled", shifted)
    assert z_score(run(case), case) > Z


@pytest.mark.thorough
@pytest.mark.parametrize("too_wide", [None, "own_covariances", "overall_covariance"])
def test_the_parameters_predict_new_rows_as_the_evidence_does(too_wide):
    """This sees the draws of the components and of the overall normal, and the density."""
    declaration, scale = mixtures_in(model_of("exact"))[0], scale_of(ROWS)
    classify, densities = Classifier(declaration, NEW), []
    for point in run("exact", 8000):
        named = {"weights": special.softmax(point["y_weights_logs__"])}
        for part in declaration.densities[0].axes:
            value = point[f"y_{part}"] * (1.5 if part == too_wide else 1)
            named[part] = np.stack([value] * K) if part in declaration.common else value
        densities.append(np.exp(classify(named)[1]))

    def log_evidence(tables):
        return special.logsumexp(enumerate_states(standardised(tables, ROWS), scale)[1])

    grid, step = np.linspace(-300, 300, 100, retstep=True)
    filled = [np.r_[ROWS, np.nan_to_num(NEW[1:], nan=value)] for value in grid]
    logs = log_evidence(np.r_[ROWS, NEW[:1]][None]), log_evidence(np.array(filled)) + np.log(step)
    expected = np.exp(np.array(logs) - log_evidence(ROWS[None])) / ROWS.std(axis=0).prod()
    assert (worst_z(densities / expected, 1) > Z) == bool(too_wide)


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(i, marks=pytest.mark.thorough) for i in (1, 2))]
)
def test_the_models_density_is_scipys(seed):
    model, scale = model_of("exact"), scale_of(ROWS)
    parts = [rv for rv in model.free_RVs if rv.name not in ("y_weights", "y_allocations")]
    point = dict(zip((rv.name for rv in parts), pm.draw(parts, random_seed=seed), strict=True))
    chosen, mean, overall = (
        point["y_selected"] > 0,
        point["y_overall_mean"],
        point["y_overall_covariance"],
    )
    means, covariances = point["y_own_means"], point["y_own_covariances"]
    assert (np.ptp(covariances, axis=0).max() == 0) == point["y_equal"]

    slots, s = np.r_[np.flatnonzero(chosen), np.flatnonzero(~chosen)], chosen.sum()
    normal, rows = stats.multivariate_normal, standardised(ROWS, ROWS)
    of_slots = stats.invwishart(DEGREES + 2, scale[np.ix_(slots, slots)] * (1 + (s - 1) / DEGREES))
    expected = sum(map(of_slots.logpdf, covariances[: 1 if point["y_equal"] else K]))
    expected += stats.invwishart(DEGREES + 2, scale).logpdf(overall)
    for center, covariance in zip([mean, *means], [overall, *covariances], strict=True):
        expected += normal(cov=covariance / STRENGTH).logpdf(center)
    expected -= np.log(2 / chance_of(chosen)) + 5 * np.log(ROWS.std(axis=0)).sum()
    own = [
        normal(m[:s], c[:s, :s]).logpdf(rows[:, chosen])
        for m, c in zip(means, covariances, strict=True)
    ]
    expected += np.sum(
        special.logsumexp(own, axis=0) - np.log(K) + normal(mean, overall).logpdf(rows)
    )
    expected -= normal(mean[chosen], overall[np.ix_(chosen, chosen)]).logpdf(rows[:, chosen]).sum()

    density = model.compile_fn(model.logp([*parts, model["y"]]), mode=UNCOMPILED)
    assert density(point | {"y_weights_logs__": np.zeros(K)}) == pytest.approx(expected)
