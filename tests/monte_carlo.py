"""Compare a sampler's draws with known answers, in Monte Carlo errors.

A test fails beyond `Z` errors. By chance that happens to about 1 compared quantity in 10,000, since
a chain's error is itself estimated, from 30 batches. At the floor on effective draws it is up to
1 in 3,000. A test of 20 quantities can thus fail for one seed in some hundreds.
`test_monte_carlo.py` measures these rates.
"""

import numpy as np

Z = 4.5
FEWEST_EFFECTIVE = 150
_BATCHES = 30


class WeakTest(AssertionError):
    """The comparison was passed, but a wrong sampler could have passed it too."""


def batch_error(series):
    """Standard error of the mean of a correlated series."""
    series = np.asarray(series, float)
    whole = series[: len(series) // _BATCHES * _BATCHES]
    means = whole.reshape(_BATCHES, -1, *series.shape[1:]).mean(axis=1)
    return means.std(axis=0, ddof=1) / np.sqrt(_BATCHES)


def z_scores(series, expected, expected_error=0.0):
    """Give each quantity's distance from its expectation in errors, and its effective draws.

    An event that is too rare to show in most batches has no error of its own to go by. It is taken
    to last as long as the slowest of the other quantities.
    """
    series = np.asarray(series, float).reshape(len(series), -1)
    n, expected = len(series), np.ravel(expected)
    means, variances, errors = series.mean(axis=0), series.var(axis=0), batch_error(series)
    is_event = ((series == 0) | (series == 1)).all(axis=0)
    is_rare = is_event & (np.abs(np.diff(series, axis=0)).sum(axis=0) < 2 * _BATCHES)
    with np.errstate(divide="ignore", invalid="ignore"):
        effective = np.where(variances > 0, variances / errors**2, 0)
    # An event that should be common is not excused for being rare.
    is_rare &= np.minimum(expected, 1 - expected) < 0.05
    slowest = np.clip(effective[~is_rare].min(initial=n), FEWEST_EFFECTIVE, n)
    effective = np.where(is_rare, slowest, effective)
    variances_of_events = np.maximum(np.clip(expected * (1 - expected), 0, None), variances)
    of_events = np.sqrt(variances_of_events / np.maximum(effective, FEWEST_EFFECTIVE))
    errors = np.where(is_event, np.maximum(errors, of_events), errors)
    total = np.sqrt(errors**2 + np.square(np.ravel(expected_error)) + n**-2.0)
    return np.abs(means - expected) / total, effective


def worst_z(series, expected, expected_error=0.0, fixed=False):
    """Give the largest of the `z_scores`. Slow mixing must not pass by widening its own errors.

    Only the quantities that the model holds ``fixed`` need no effective draws.
    """
    scores, effective = z_scores(series, expected, expected_error)
    effective = np.where(fixed, np.inf, effective)
    if scores.max() < Z and effective.min() < FEWEST_EFFECTIVE:
        raise WeakTest(f"Quantity {effective.argmin()} has {effective.min():.0f} effective draws.")
    return scores.max()


def paired_z(changes, moving=slice(None)):
    """Give the largest z of what a move did to some quantities, each time from an exact draw.

    Doing nothing leaves any distribution as it is. So the ``moving`` quantities must each have
    changed often enough for a bias to show.
    """
    changes = np.asarray(changes, float)
    errors = changes.std(axis=0) / np.sqrt(len(changes))
    worst = np.max(np.abs(changes.mean(axis=0)) / (errors + 1e-9))
    n_moves = np.atleast_1d((np.abs(changes) > 1e-9).sum(axis=0)[moving])
    if worst < Z and n_moves.min() < 50:
        raise WeakTest(f"The quantities changed only {n_moves.tolist()} times.")
    return worst
