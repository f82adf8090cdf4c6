"""Bayesian clustering with sparse finite Gaussian mixtures, for PyMC.

The method is that of Malsiner-Walli, Frühwirth-Schnatter and Grün (2016), "the paper" throughout.
The names in ``__all__`` are the public interface.
"""

from pymc_sparsemix import datasets
from pymc_sparsemix.builder import SparseMixture, sparse_allocations, sparse_mixture
from pymc_sparsemix.comparison import compare_counts
from pymc_sparsemix.families.gaussian.prior import MixturePrior
from pymc_sparsemix.fitting import fit
from pymc_sparsemix.identification import identify
from pymc_sparsemix.marginal.summing import marginalize
from pymc_sparsemix.mixing.count_prior import e0_for_mean, n_clusters_prior
from pymc_sparsemix.plots.clusters import plot_clusters
from pymc_sparsemix.plots.coclustering import plot_coclustering
from pymc_sparsemix.plots.merging import plot_merging
from pymc_sparsemix.plots.n_clusters import plot_n_clusters
from pymc_sparsemix.plots.occupancy import plot_occupancy
from pymc_sparsemix.plots.point_process import plot_point_process
from pymc_sparsemix.plots.profiles import plot_profiles
from pymc_sparsemix.plots.shares import plot_shares
from pymc_sparsemix.plots.shrinkage import plot_shrinkage
from pymc_sparsemix.plots.weights import plot_weights
from pymc_sparsemix.posterior.answers.partitions import PartitionEstimate
from pymc_sparsemix.posterior.clustering import Clustering
from pymc_sparsemix.posterior.metrics import mean_squared_error, misclassification_rate
from pymc_sparsemix.precompiling import precompile
from pymc_sparsemix.relabelling import relabel
from pymc_sparsemix.steps import nuts  # noqa: F401  (It registers a step.)
from pymc_sparsemix.steps.gibbs import SparseMixtureGibbs
from pymc_sparsemix.steps.own_step import OwnStep
from pymc_sparsemix.steps.single_steps import (
    AllocationsStep,
    CenterStep,
    E0Step,
    MeansStep,
    PermutationStep,
    PrecisionsStep,
    ScaleStep,
    ShrinkageStep,
    WeightsStep,
)
from pymc_sparsemix.support.checks import SparseMixtureWarning

__version__ = "0.1.0"

__all__ = [
    "AllocationsStep",
    "CenterStep",
    "Clustering",
    "E0Step",
    "MeansStep",
    "MixturePrior",
    "OwnStep",
    "PartitionEstimate",
    "PermutationStep",
    "PrecisionsStep",
    "ScaleStep",
    "ShrinkageStep",
    "SparseMixture",
    "SparseMixtureGibbs",
    "SparseMixtureWarning",
    "WeightsStep",
    "compare_counts",
    "datasets",
    "e0_for_mean",
    "fit",
    "identify",
    "marginalize",
    "mean_squared_error",
    "misclassification_rate",
    "n_clusters_prior",
    "plot_clusters",
    "plot_coclustering",
    "plot_merging",
    "plot_n_clusters",
    "plot_occupancy",
    "plot_point_process",
    "plot_profiles",
    "plot_shares",
    "plot_shrinkage",
    "plot_weights",
    "precompile",
    "relabel",
    "sparse_allocations",
    "sparse_mixture",
]
