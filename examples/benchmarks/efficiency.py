"""Effective samples per second, warm-up included and compilation aside."""

import arviz as az
import numpy as np
import nutpie
from common import MODELS, mixture, sample, timed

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


def _median_ess(clusters):
    return float(np.median(az.ess(clusters.idata, var_names=["y_means"])["y_means"]))


def nuts():
    """The relabelled means (median), beside nutpie on `marginalize=True`; one chain each."""
    for name, rows in [("Iris", smx.datasets.load_iris()[0])]:
        idata, seconds = sample(mixture(rows), 5000, 1000)
        gibbs = smx.identify(idata)
        marginal = mixture(rows, marginalize=True)
        compiled = nutpie.compile_pymc_model(marginal)
        trace, slow = timed(
            nutpie.sample, compiled, draws=200, tune=200, chains=1, seed=1, progress_bar=False
        )
        trace["constant_data"] = idata.constant_data  # Called directly, nutpie leaves these out.
        trace["observed_data"] = idata.observed_data
        peer = smx.identify(trace)
        ours, theirs = _median_ess(gibbs) / seconds, _median_ess(peer) / slow
        yield {
            "data": name,
            "ours": ours,
            "nutpie": theirs,
            "ratio": round(ours / theirs),
            "clusters, ours": gibbs.n_clusters,
            "clusters, nutpie": peer.n_clusters,
        }
