"""The PyMC variables that every mixture has, and what a family adds to them."""

from pymc_sparsemix.model import factors, in_python  # noqa: F401  (They register rewrites.)
