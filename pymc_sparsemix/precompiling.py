"""`precompile`: run a tiny model of every kind, which compiles the kernels behind it."""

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


def _tables() -> list[dict[str, Any]]:
    """Give arguments of `sparse_mixture` that reach every family, mixing and kind of cell."""
    rng, sides = np.random.default_rng(0), np.arange(36) % 2
    exact = pd.DataFrame(rng.normal(size=(36, 2)) + 9 * sides[:, None], columns=["a", "b"])
    rough = exact.round().mask(np.eye(36, 2, dtype=bool))
    mixed = exact.assign(level=rng.choice(["x", "y"], 36), count=rng.poisson(2, 36))
    return [
        {"observed": exact},
        {"observed": exact, "covariance": "full", "e0": "gamma"},
        {"observed": exact, "covariance": "equal", "e0": ALL_FILLED},
        {"observed": exact, "family": "student-t"},
        {"observed": exact, "covariance": "selective"},
        {"observed": exact, "covariates": rng.normal(size=36), "groups": np.arange(36) % 3},
        {"observed": mixed, "kinds": {"count": "count"}},
        {"observed": rough},
        {"observed": rough, "family": "student-t"},
        {"observed": rough, "covariance": "diagonal"},
        {"observed": rough, "covariance": "selective"},
    ]


def _declare(arguments: dict[str, Any] | str) -> None:
    seen = np.linspace(0, 1, 36) + 9 * (np.arange(36) % 2)
    if isinstance(arguments, dict):
        sparse_mixture("y", K=3, as_is=True, **arguments)
    elif arguments == "latent rows":
        rows = sparse_mixture("y", shape=36, K=3, prior=MixturePrior(5, 10)).values
        pm.Normal("seen", rows, observed=seen)
    else:
        mixture = sparse_allocations("y", 36, K=3)
        level = pm.Normal("level", 5, 5, dims=mixture.component_dim)[mixture.allocations]
        pm.Normal("seen", level + pm.Normal("effect", shape=36), observed=seen)


def precompile(progressbar: bool = True) -> None:
    """Compile the kernels of every kind of model now, as for a course's image or a server.

    It takes some minutes, and later runs load them from disk. PyTensor still compiles the terms
    that you add to a mixture.
    """
    models: list[dict[str, Any] | str] = [*_tables(), "latent rows", "effects"]
    for arguments in track(models, "Compiling", disable=not progressbar):
        with pm.Model(model=None):
            _declare(arguments)
            for scheme in ("paper", "auto"):
                idata = pm.sample(
                    100,
                    tune=70,
                    chains=1,
                    random_seed=1,
                    progressbar=False,
                    compute_convergence_checks=False,
                    sparse_mixture={"scheme": scheme},
                )
            trace = MixtureTrace(idata, "y")
            clusters = Clustering(relabel(trace, trace.commonest, "assignment"), progressbar=False)
            clusters.partition()
            clusters.compute_log_likelihood(draws=1)
    n_clusters_prior(2, 2, 1.0)
