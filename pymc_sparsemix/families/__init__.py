"""One kind of component each. Importing a family enters it in the `registry`."""

from pymc_sparsemix.families.gaussian.family import Gaussian
from pymc_sparsemix.families.independent.categorical import Categorical
from pymc_sparsemix.families.independent.counts import Counts
from pymc_sparsemix.families.student.family import Student

__all__ = ["Categorical", "Counts", "Gaussian", "Student"]
