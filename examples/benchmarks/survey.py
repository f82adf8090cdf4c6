"""What follows a fit: outcomes under survey designs, dependence, and what these tables cost."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from common import simulate, timed

import pymc_sparsemix as smx

SHARES, LEVELS = np.array([0.5, 0.3, 0.2]), np.array([0.0, 1.0, 2.0])
SHORT = {"draws": 400, "tune": 100, "chains": 1, "thin": 2, "cores": 1, "progressbar": False}


def _items(rng, classes, sureness):
    """Draw eight answers, to which the classes say no, yes to half, and yes."""
    is_typical = np.arange(8) < 4 * classes[:, None]
    return pd.DataFrame(is_typical == (rng.random(is_typical.shape) < sureness))


def _survey(rng, design):
    """Give about 1,000 people's classes and outcomes, and the arguments of the design."""
    psu = np.repeat(np.arange(40), 25 if design == "simple" else 50)
    chances = rng.dirichlet(10 * SHARES, 40)[psu] if design == "clustered" else SHARES
    classes = (rng.random((len(psu), 1)) > np.cumsum(chances, axis=-1)).sum(axis=1)
    outcome = rng.normal(LEVELS[classes] + (design == "clustered") * rng.normal(0, 0.4, 40)[psu])
    if design == "simple":
        return classes, outcome, {}
    chance = 0.25 + 0.15 * classes + 0.3 * (outcome > 1)  # of being asked
    asked = rng.random(len(psu)) < chance
    survey = {"weights": 1 / chance[asked]}
    if design == "clustered":
        survey |= {"strata": psu[asked] // 2, "psu": psu[asked] % 2}
    return classes[asked], outcome[asked], survey


def _errors(design, sureness, seed):
    rng = np.random.default_rng(seed)
    classes, outcome, survey = _survey(rng, design)
    clusters = smx.fit(_items(rng, classes, sureness), n_clusters=3, random_seed=seed, **SHORT)
    order = clusters.profiles().filter(like="True", axis=0).sum().argsort().to_numpy()
    found = clusters.outcomes(outcome, **survey).iloc[order]
    shares = clusters.shares(prob=0.95, **survey).iloc[order]
    weights = np.eye(3)[clusters.labels][:, order].T * survey.get("weights", 1)
    return np.r_[
        found["mean"] - LEVELS,
        weights @ outcome / weights.sum(axis=1) - LEVELS,
        np.mean((found["lower"] < LEVELS) & (found["upper"] > LEVELS)),
        np.mean((shares["lower"] < SHARES) & (shares["upper"] > SHARES)),
        clusters.entropy,
    ]


def three_step():
    """The bias and coverage of three classes' mean outcomes, in 100 surveys a line."""
    with ProcessPoolExecutor() as pool:
        for design, sureness in product(("simple", "weighted", "clustered"), (0.74, 0.9)):
            found = np.mean([*pool.map(partial(_errors, design, sureness), range(100))], axis=0)
            yield {
                "design": design,
                "entropy": found[8],
                "bias": np.abs(found[:3]).mean(),
                "bias by labels": np.abs(found[3:6]).mean(),
                "coverage": found[6],
                "of the shares": found[7],
            }


def _worst_pair(repeats, seed):
    rng = np.random.default_rng(seed)
    items = _items(rng, rng.choice(3, n := rng.choice([300, 1000, 3000]), p=SHARES), 0.85)
    if repeats:
        items[8] = items[0] != (rng.random(n) < 0.15)
    found = smx.fit(items, n_clusters=3, random_seed=seed, **SHORT).dependence()
    return found["probability"].iloc[0] < 0.05, found.index[0] == (0, 8)


def dependence():
    """In how many of 50 tables a pair has a probability under 5%, and a repeated item is first."""
    with ProcessPoolExecutor() as pool:
        for repeats in (False, True):
            alarms, firsts = np.sum([*pool.map(partial(_worst_pair, repeats), range(50))], axis=0)
            yield {"an item is repeated": repeats, "alarms": alarms, "it is first": firsts}


def cost_of_tables():
    """Seconds of each method, beside those of `fit` with its labels."""
    smx.fit(simulate(100), progressbar=False).dependence()
    for n in (1000, 100_000):
        clusters, seconds = timed(smx.fit, simulate(n), random_seed=1, progressbar=False)
        outcome, weights = np.random.default_rng(1).gamma(5, size=(2, n))
        yield {
            "N": n,
            "fit": seconds + timed(getattr, clusters, "labels")[1],
            "outcomes": timed(clusters.outcomes, outcome, weights=weights)[1],
            "shares": timed(clusters.shares, weights=weights, prob=0.95)[1],
            "dependence": timed(clusters.dependence)[1],
        }
