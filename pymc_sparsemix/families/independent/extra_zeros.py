"""What makes count columns conjugate: which zeros are extra, and each column's dispersion."""

import numpy as np

from pymc_sparsemix.families.independent.block import Auxiliaries, State
from pymc_sparsemix.families.independent.density import NUMPY
from pymc_sparsemix.numerics.linalg import Floats
from pymc_sparsemix.sampler.block import Stage

DISPERSION = 2.0, 2.5  # the mean and deviation of its logarithm, under the prior
_STEPS, _THOROUGH_STEPS = 1, 12


class ExtraZeros(Auxiliaries):
    """Draws which zeros are extra, for one sweep. The allocations are drawn without that."""

    def __init__(self, state: State) -> None:
        super().__init__(state)
        state.statistics = state.statistics.copy()  # The totals' own will count the extra zeros.

    def set_rows(self, rows: Floats) -> None:
        self.state.totals.statistics[...] = self.state.statistics
        self.zero_cells = np.nonzero(rows == 0)
        tallies = [np.unique(cells[cells > 0], return_counts=True) for cells in rows.T]
        self.values, self.times = map(np.concatenate, zip(*tallies, strict=True))
        self.owners = np.arange(len(tallies)).repeat([len(values) for values, _ in tallies])

    def draw(self) -> list[Stage]:
        return [Stage(self._draw_zeros)]

    def _draw_zeros(self) -> None:
        state, (rows, columns) = self.state, self.zero_cells
        density = state.family.density
        of_any_zero = density.coefficients(NUMPY, state.views)[:, : density.r]
        chances = np.exp(np.log(state.views["zeros"]) - of_any_zero)
        chances = chances[state.space.allocations[rows], columns]
        extra = state.rng.random(len(chances)) < chances
        state.totals.statistics[rows, columns] = extra
        state.totals.statistics[rows, density.r + columns] = ~extra
        self.drawn_at = np.where(extra, chances, 1 - chances)

    def _log_given(self, dispersion: Floats) -> Floats:
        """Set the dispersions, and give each column's log density of their logs and its counts."""
        self.state.views["dispersion"][...], own = dispersion, dispersion[self.owners]
        base = self.times * (NUMPY.gammaln(self.values + own) - NUMPY.gammaln(own))
        prior = -(((np.log(dispersion) - DISPERSION[0]) / DISPERSION[1]) ** 2) / 2
        rest = np.logaddexp.reduce(self.state.log_joint(), axis=0)
        return np.asarray(prior + np.bincount(self.owners, base, len(prior)) + rest)

    def move_common(self, thoroughly: bool) -> None:
        """Make a random walk on the log dispersions."""
        now, rng = self.state.views["dispersion"].copy(), self.state.rng
        density, r = self._log_given(now), len(now)
        for _ in range(_THOROUGH_STEPS if thoroughly else _STEPS):
            sizes = 2 * (1 + self.state.space.n_rows / 4) ** (-rng.random(r) / 2)
            proposed = self._log_given(proposal := now * np.exp(rng.normal(0, sizes)))
            accepted = -rng.exponential(size=r) < proposed - density
            now = np.where(accepted, proposal, now)
            density = np.where(accepted, proposed, density)
        self.state.views["dispersion"][...] = now

    def log_evidence(self) -> float:
        """Undo the choice of extra zeros by the probability at which it was drawn."""
        given_zeros = self._log_given(self.state.views["dispersion"].copy()).sum()
        return float(given_zeros - np.log(self.drawn_at).sum())
