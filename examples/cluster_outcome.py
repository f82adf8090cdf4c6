"""An outcome that depends on the cluster: the penguins' body mass, given bill and flipper.

The outcome informs the allocations, and `identify` relabels its parameter with the clusters.
"""

import pymc as pm

import pymc_sparsemix as smx

if __name__ == "__main__":
    rows = smx.datasets.load_penguins()[0].dropna()
    mass = rows.pop("body_mass_g") / 1000

    with pm.Model():
        mix = smx.sparse_mixture("y", rows, K=8)
        theta = pm.Normal("theta", 4, 1, dims=mix.component_dim)
        pm.Normal("mass", theta[mix.allocations], pm.HalfNormal("sigma", 1), observed=mass)
        idata = pm.sample(random_seed=1)

    clusters = smx.identify(idata)
    print(clusters)
