"""Effective samples per second, warm-up included and compilation aside."""

import arviz as az
from common import MODELS, mixture, sample

import pymc_sparsemix as smx


def count():
    """The number of clusters on Iris, under both schemes; four chains."""
    for name, options in MODELS.items():
        model, rates = mixture(smx.datasets.load_iris()[0], **options), {}
        for scheme, draws in [("paper", 50_000), ("auto", 10_000)]:
            idata, seconds = sample(model, draws, 1000, chains=4, sparse_mixture={"scheme": scheme})
            rates[scheme] = (
                float(az.ess(idata, var_names=["y_n_clusters"], method="mean")["y_n_clusters"])
                / seconds
            )
        yield {"prior": name, **rates, "ratio": rates["auto"] / rates["paper"]}
