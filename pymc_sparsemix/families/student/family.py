"""The Student-t block in the model: the Gaussian's priors, and one on the degrees of freedom."""

from pymc.distributions.transforms import log as log_transform

from pymc_sparsemix.families.gaussian.family import Gaussian
from pymc_sparsemix.families.registry import SHAPES, registered
from pymc_sparsemix.families.student.density import StudentDensity
from pymc_sparsemix.families.student.tails import StudentTails
from pymc_sparsemix.model.parts import Parts
from pymc_sparsemix.model.scalars import Gamma


@registered(SHAPES, "student-t")
class Student(Gaussian):
    """Student-t components that share their degrees of freedom."""

    density_type, tails = StudentDensity, StudentTails

    def declare(self, parts: Parts) -> None:
        super().declare(parts)
        parts.add(Gamma, "nu", *self.prior.degrees, transform=log_transform)
