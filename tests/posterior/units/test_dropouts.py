"""An outcome with gaps counts by the cells that were seen, whatever PyMC imputes for the others."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_sparsemix as smx
from tests.posterior.units.traces import WEIGHTS, clusters_at

pytestmark = [
    pytest.mark.usefixtures("uncompiled"),
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]

LEVELS, TAU = np.array([-1.0, 1.5, 30]), 0.7
COV = 0.8 * 0.5 ** np.abs(np.subtract.outer(range(3), range(3)))
WHOLE = np.array([[-1.1, -0.4, -1.9], [0.8, 1.7, 2.2], [0.1, 0.9, -0.3], [1.4, 0.6, 1.0]])
GAPPY = np.where([[0, 0, 1], [0, 1, 1], [0, 0, 0], [1, 0, 1]], np.nan, WHOLE)

OUTCOMES = {
    "normal": lambda mean, cells: pm.MvNormal("seen", mean, COV, observed=cells),
    "t": lambda mean, cells: pm.MvStudentT("seen", 4, mu=mean, scale=COV, observed=cells),
    "independent": lambda mean, cells: pm.Normal("seen", mean, 0.9, observed=cells),
    "censored": lambda mean, cells: pm.Censored(
        "seen", pm.Normal.dist(mean, 0.9), None, 9, observed=cells
    ),
    "walk": lambda mean, cells: pm.GaussianRandomWalk(
        "seen", mean[:, 0], init_dist=pm.Normal.dist(), shape=cells.shape, observed=cells
    ),
}


def declare(outcome, cells, effects=False):
    with pm.Model() as model:
        mix = smx.sparse_allocations("y", len(cells), K=3)
        level = pm.Normal("level", dims=mix.component_dim)[mix.allocations]
        level += pm.Normal("own", 0, TAU, shape=len(cells)) if effects else 0
        OUTCOMES[outcome](level[:, None] * np.ones(3), cells)
    return model


def scores(outcome, cells, effects=False):
    cov = (COV if outcome in ("normal", "t") else 0.81 * np.eye(3)) + effects * TAU**2

    def score(row, level):
        seen = ~np.isnan(row)
        shape = np.full(seen.sum(), level), cov[np.ix_(seen, seen)]
        law = (
            stats.multivariate_t(*shape, 4) if outcome == "t" else stats.multivariate_normal(*shape)
        )
        return law.logpdf(row[seen])

    return np.log(WEIGHTS) + [[score(row, level) for level in LEVELS] for row in cells]


@pytest.mark.parametrize(
    ("outcome", "effects"),
    [
        ("normal", False),
        *(
            pytest.param(*each, marks=pytest.mark.thorough)
            for each in [("normal", True), ("t", False), ("independent", True), ("censored", True)]
        ),
    ],
)
def test_only_the_cells_that_were_seen_count(outcome, effects):
    model = declare(outcome, GAPPY, effects)
    found = clusters_at(model, level=LEVELS).compute_log_likelihood(model=model).log_likelihood
    expected = special.logsumexp(scores(outcome, GAPPY, effects), axis=1)
    np.testing.assert_allclose(found["seen_observed"][0, 0], expected, atol=1e-6)


@pytest.mark.parametrize(
    "outcome", ["normal", pytest.param("independent", marks=pytest.mark.thorough)]
)
@pytest.mark.parametrize(
    ("cohort", "new"), [(GAPPY, GAPPY[::-1]), (GAPPY, WHOLE), (WHOLE, GAPPY[:2])]
)
def test_newcomers_have_gaps_of_their_own_or_none(outcome, cohort, new):
    clusters = clusters_at(declare(outcome, cohort), level=LEVELS)
    found = clusters.predict_proba(model=declare(outcome, new))
    np.testing.assert_allclose(found, special.softmax(scores(outcome, new)[:, :2], axis=1))
    drawn = clusters.sample_posterior_predictive(model=declare(outcome, new), new_units=True)
    (cells,) = drawn.posterior_predictive.data_vars.values()
    assert cells.size == np.isfinite(new).sum()


def test_gaps_that_cannot_be_integrated_out_are_refused():
    model = declare("walk", GAPPY)
    with pytest.raises(ValueError, match="missing cells of 'seen' cannot be integrated out"):
        clusters_at(model, level=LEVELS).compute_log_likelihood(model=model)


@pytest.mark.parametrize("dose", [[0.3, np.nan, 1, 2], [0.3, np.nan, np.nan, 2]])
def test_an_imputed_covariate_is_not_taken_as_seen(dose):
    with pm.Model() as model:
        mix = smx.sparse_allocations("y", 4, K=3)
        slope = pm.Normal("level", dims=mix.component_dim)[mix.allocations]
        pm.Normal("seen", slope * pm.Normal("dose", observed=np.array(dose)), observed=WHOLE[:, 0])
    with pytest.raises(ValueError, match=r"'dose_unobserved' cannot be.*covariate with gaps"):
        clusters_at(model, level=LEVELS).compute_log_likelihood(model=model)
