"""`precompile`: run a tiny model of every kind, which compiles the kernels behind it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from rich.progress import track

from pymc_sparsemix.builder import sparse_allocations, sparse_mixture
from pymc_sparsemix.families.gaussian.prior import MixturePrior
from pymc_sparsemix.mixing.count_prior import n_clusters_prior
from pymc_sparsemix.mixing.sparse import ALL_FILLED
from pymc_sparsemix.posterior.clustering import Clustering
from pymc_sparsemix.posterior.reading.trace import MixtureTrace
from pymc_sparsemix.posterior.relabelling.relabelled import relabel
from pymc_sparsemix.support.streams import stream_for

_N = 36
_SIDES = np.arange(_N) % 2
_SEEN = np.linspace(0, 1, _N) + 9 * _SIDES


def _tables() -> list[dict[str, Any]]:
    """Give arguments of `sparse_mixture` that reach every family, mixing and kind of cell."""
    rng = stream_for("rows to compile on")
    exact = pd.DataFrame(rng.normal(size=(_N, 2)) + 9 * _SIDES[:, None], columns=["a", "b"])
    mixed = exact.assign(level=rng.choice(["x", "y"], _N), count=rng.poisson(2, _N))
    gaps = exact.mask(np.eye(_N, 2, dtype=bool))
    rough = {"observed": gaps.round(), "prior": MixturePrior.from_data(exact, resolution=1)}
    return [
        {"observed": exact},
        {"observed": exact, "covariance": "full", "e0": "gamma"},
        {"observed": exact, "covariance": "equal", "e0": ALL_FILLED},
        {"observed": exact, "family": "student-t"},
        {"observed": exact, "covariance": "selective"},
        {"observed": exact, "covariates": rng.normal(size=_N), "groups": np.arange(_N) % 3},
        {"observed": mixed, "kinds": {"count": "count"}},
        rough,
        rough | {"family": "student-t"},
        {"observed": gaps, "covariance": "diagonal"},
        {"observed": gaps, "covariance": "selective"},
    ]


def _latent_rows() -> None:
    rows = sparse_mixture("y", shape=_N, K=3, prior=MixturePrior(5, 10)).values
    pm.Normal("seen", rows, observed=_SEEN)


def _outcome_beside_rows() -> None:
    mixture = sparse_mixture("y", np.c_[_SEEN, np.cos(np.arange(_N))], K=3)
    level = pm.Normal("level", dims=mixture.component_dim)[mixture.allocations]
    pm.Bernoulli("seen", logit_p=level + pm.Normal("effect", shape=_N), observed=_SIDES)


def _normal_effects() -> None:
    mixture = sparse_allocations("y", _N, K=3)
    level = pm.Normal("level", 5, 5, dims=mixture.component_dim)[mixture.allocations]
    pm.Normal("seen", level + pm.Normal("effect", shape=_N), observed=_SEEN)


def precompile(progressbar: bool = True) -> None:
    """Compile the kernels of the usual kinds of model now, as for a course's image or a server.

    It takes some minutes, and later runs load them from disk. PyTensor still compiles the terms
    that you add to a mixture. A few small kernels wait for their first use, such as those for terms
    that tie rows together.
    """
    tables = [partial(sparse_mixture, "y", K=3, as_is=True, **each) for each in _tables()]
    models: list[Callable[[], Any]] = [*tables, _latent_rows, _outcome_beside_rows, _normal_effects]
    for declare in track(models, "Compiling", disable=not progressbar):
        with pm.Model(model=None):
            declare()
            for scheme in ("paper", "auto"):
                idata = pm.sample(
                    100,
                    tune=70,
                    chains=1,
                    random_seed=1,
                    quiet=True,
                    compute_convergence_checks=False,
                    sparse_mixture={"scheme": scheme},
                )
            if declare in tables:
                trace = MixtureTrace(idata, "y", progressbar=False)
                relabelled = relabel(trace, trace.commonest, "assignment")
                clusters = Clustering(relabelled)
                clusters.partition()
                clusters.compute_log_likelihood(draws=1)
    n_clusters_prior(2, 2, 1.0)
