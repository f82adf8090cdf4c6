"""The PyMC variables that every mixture has, and what a family adds to them."""

from pymc_sparsemix.model import in_python  # noqa: F401  (It registers a rewrite.)
