"""Find out in warm-up whether other steps move a step's variables well enough without it."""

import numpy as np

from pymc_sparsemix.numerics.linalg import Floats

SHARE_WHEN_RELIEVED = 0.1  # of the iterations in which a step still acts

_FIRST_ITERATIONS = 150  # in which the step always acts, and tunes itself
_LEAST_RATE = 0.01  # at which old iterations are forgotten
_WANTED_PROGRESS = 0.3  # of the other steps in an iteration, where an independent draw has 1


class Relief:
    """Compares each entry's squared jumps between two turns of the step with its variance."""

    def __init__(self) -> None:
        self.age, self.is_relieved = 0, False
        self.left = self.mean = self.variance = self.jumps = np.zeros(())

    def arrive(self, values: Floats) -> None:
        """Take note of the values that the other steps have left."""
        if not self.age:
            self.left = self.mean = values
        self.age += 1
        rate, gaps = max(_LEAST_RATE, 4 / (self.age + 4)), values - self.mean
        self.mean = self.mean + rate * gaps
        self.variance = self.variance + rate * (np.square(gaps) - self.variance)
        self.jumps = self.jumps + rate * (np.square(values - self.left) - self.jumps)
        is_moved = self.jumps > 2 * _WANTED_PROGRESS * self.variance
        self.is_relieved = self.age > _FIRST_ITERATIONS and bool(is_moved.all())

    def leave(self, values: Floats) -> None:
        """Take note of the values that this step leaves."""
        self.left = values
