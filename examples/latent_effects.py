"""A mixture as the prior of group-level effects: kinds of response to short sleep.

Each subject's reaction time has an intercept and a slope over days. The Gibbs step samples and
clusters those, and learns the noise.
"""

import pandas as pd
import pymc as pm

import pymc_sparsemix as smx

if __name__ == "__main__":
    sleep = smx.datasets.load_sleepstudy()
    subject, subjects = pd.factorize(sleep["Subject"])
    days = sleep["Days"].to_numpy()

    with pm.Model(coords={"subject": subjects, "effect": ["intercept", "slope"]}):
        # Latent rows have no range to read off: say where they lie, in milliseconds.
        prior = smx.MixturePrior(center=[250, 10], span=[150, 40])
        effects = smx.sparse_mixture("effects", dims=("subject", "effect"), K=8, prior=prior).values
        expected = effects[subject, 0] + effects[subject, 1] * days
        pm.Normal("reaction", expected, pm.HalfNormal("sigma", 50), observed=sleep["Reaction"])
        idata = pm.sample(random_seed=1)

    clusters = smx.identify(idata)
    print(clusters, clusters.summary().T.round(2), sep="\n\n")
