"""The Student-t block in the model: the Gaussian's priors, and one on the degrees of freedom."""

from pymc.distributions.transforms import log as log_transform

from pymc_sparsemix.families.gaussian.block import GaussianBlock
from pymc_sparsemix.families.gaussian.family import Gaussian
from pymc_sparsemix.families.student.block import LatentStudentBlock, StudentBlock
from pymc_sparsemix.families.student.density import StudentDensity
from pymc_sparsemix.model.parts import Parts
from pymc_sparsemix.model.variables import Gamma
from pymc_sparsemix.sampler.workspace import Workspace


class Student(Gaussian):
    """Student-t components that share their degrees of freedom."""

    density_type = StudentDensity

    def declare(self, parts: Parts) -> None:
        super().declare(parts)
        parts.add(Gamma, "nu", *self.prior.degrees, transform=log_transform)

    def block(self, space: Workspace) -> GaussianBlock:
        return (LatentStudentBlock if space.role.row_terms else StudentBlock)(space, self)
