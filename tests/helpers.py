import re
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_sparsemix as smx
from pymc_sparsemix.model.rows import Allocations, Rows

QUIET = {"progressbar": False, "compute_convergence_checks": False}


def sample(model, draws=200, tune=100, chains=1, **options):
    options = {"cores": 1, "random_seed": 1} | QUIET | options
    return pm.sample(draws, tune=tune, chains=chains, model=model, **options)


def quick_fit(data, **options):
    defaults = {"draws": 200, "tune": 200, "thin": 2, "cores": 1, "random_seed": 1}
    return smx.fit(data, progressbar=False, **(defaults | options))


def ignoring_doubts(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", smx.SparseMixtureWarning)
        return function(*arguments, **options)


def mixture_model(data, **options):
    with pm.Model() as model:
        smx.sparse_mixture("y", data, **options)
    return model


def log_density(model, **options):
    """Compile the density without Jacobians, which is otherwise taken for an optimiser's."""
    with (
        mock.patch.object(Allocations, "refuse_optimiser"),
        mock.patch.object(Rows, "refuse_optimiser"),
    ):
        return model.compile_logp(jacobian=False, **options)


def blobs(n=60, r=2, gap=12.0, seed=0):
    """Two well-separated clusters; the first is the heavier."""
    classes = (np.arange(n) % 3 == 0).astype(int)
    return np.random.default_rng(seed).normal(size=(n, r)) + gap * classes[:, None], classes


def iterate(step, point, n, burn=200):
    for i in range(burn + n):
        if i == burn:
            step.stop_tuning()
        point, _ = step.step(point)
        if i >= burn:
            yield point


def continued(step, point, first, last):
    """Make these iterations of a chain whose warm-up ends at the 20th."""
    points = [point]
    for i in range(first, last):
        if i == 20:
            step.stop_tuning()
        points.append(step.step(points[-1])[0])
    return points


def read_table(data, kinds=None, **options):
    """Give the table that a model of these data would hold."""
    with pm.Model():
        return smx.sparse_mixture("y", data, kinds=kinds, **options)._units.parts.layout.table


def refusal(function, *arguments, **options):
    with pytest.raises(ValueError, match=r"\w") as caught:
        function(*arguments, **options)
    return str(caught.value)


def mended(message, **tables):
    """Paste the first remedy of each line of a message, and give the tables that result."""
    scope = {name: table.copy() for name, table in tables.items()} | {"np": np, "pd": pd}
    for line in message.splitlines():
        if remedy := re.search(r"`([^`]* = [^`]*)`", line):
            exec(remedy[1], scope)
    found = [scope[name] for name in tables]
    return found if len(found) > 1 else found[0]
