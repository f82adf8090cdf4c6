"""Cluster the Crabs data, and compare the clusters with the crabs' colour and sex."""

import pandas as pd

import pymc_sparsemix as smx

crabs, classes = smx.datasets.load_crabs()
clusters = smx.fit(crabs, random_seed=1)
print(clusters, pd.crosstab(classes, clusters.labels), sep="\n\n")
print(f"\nMisclassified: {smx.misclassification_rate(classes, clusters.labels):.1%}")
