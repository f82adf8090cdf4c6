"""Whole models through a plain `pm.sample`, against importance sampling from their priors."""

import numpy as np
import pymc as pm
import pytest

from tests import reference
from tests.gallery.models import GALLERY
from tests.gallery.prior import Draws, K, pick
from tests.helpers import sample
from tests.monte_carlo import Z, worst_z


def quantities(variables):
    """Follow each variable in the first and the last row, or in their components."""
    z = variables["y_allocations"][:, [0, -1]]
    return np.column_stack(
        [
            pick(values, z) if values.shape[1] == K else values[:, [0, -1]]
            for name, values in variables.items()
            if not name.endswith("_allocations")
        ]
    )


def events(variables, thresholds):
    """Which rows are together, which label the first has, and which quantities are low."""
    partitions = [z for name, z in variables.items() if name.endswith("_allocations")]
    found = [*map(reference.partition_features, partitions), partitions[0][:, 0] == 0]
    return np.column_stack([*found, *(quantities(variables) <= each for each in thresholds)])


def together(z):
    """Number each partition by its pairs."""
    pairs = (z[:, :, None] == z[:, None, :]).reshape(len(z), -1)
    return pairs @ 2 ** np.arange(pairs.shape[1])


@pytest.mark.parametrize("entry", GALLERY)
def test_the_posterior_is_the_models_own(entry):
    with pm.Model() as model:
        initvals = next(halves := entry())
    with pytest.raises(StopIteration), np.errstate(all="ignore"):
        halves.send(draws := Draws())
    trace = sample(model, 2500, tune=300, chains=2, initvals=initvals)
    sampled = {name: trace.posterior[name].values.reshape(5000, -1) for name in draws.variables}

    weights = draws.weights
    assert 1 / np.sum(weights**2) > 1000, "The data are too sharp for draws from the prior."
    possible = together(draws.variables["y_allocations"][weights > 0])
    assert np.isin(together(sampled["y_allocations"]), possible).all()

    some = np.random.default_rng(0).choice(len(weights), 2000, p=weights)
    thresholds = np.quantile(quantities(draws.variables)[some], [0.25, 0.75], axis=0)
    known, found = events(draws.variables, thresholds), events(sampled, thresholds)
    expected = weights @ known
    errors = np.sqrt(weights**2 @ (known - expected) ** 2)
    assert worst_z(found, expected, errors) < Z
    assert worst_z(found, known.mean(axis=0)) > Z  # Ignoring the data would be noticed.
