"""The random variables of a mixture, each with log density, draws and support point."""

from pymc_sparsemix.distributions import in_python  # noqa: F401  (It registers a rewrite.)
