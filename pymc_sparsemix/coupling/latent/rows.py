"""The latent rows of one chain, in coordinates in which they follow their components.

Write a row as its conditional mean under the message, plus scaled noise. In terms of that noise,
the posterior is: the mixture with the rows integrated out against the messages, times a standard
normal, times each row's *residual* factor, its true likelihood over its message. For a linear
Gaussian likelihood the residual is constant. Otherwise it enters a Metropolis-Hastings ratio.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_sparsemix.coupling.latent import messages
from pymc_sparsemix.coupling.scores import Scorer
from pymc_sparsemix.coupling.terms import Terms
from pymc_sparsemix.families.gaussian.state import Rows
from pymc_sparsemix.numerics.linalg import Flags, Floats, Integers
from pymc_sparsemix.sampler.workspace import Workspace

_STEP = 1e-2  # for differences of gradients, in tenths of the span
_FIRST_ROUNDS, _LEAST_RATE = 20, 0.05


class Clusters(NamedTuple):
    """The means and precisions of the components, and which of them each row is in."""

    labels: Integers
    means: Floats
    precisions: Floats


class Placed(NamedTuple):
    """Rows (r, N) with their log residuals."""

    rows: Floats
    residuals: Floats


class LatentRows:
    """The ``rows`` (r, N) of a block, which PyMC holds as ``origin + unit * rows.T``.

    Messages expand the likelihood about anchors, which follow the rows during warm-up and then
    stay. So a message depends on the rest of the model, and on nothing that these moves change.
    """

    def __init__(self, terms: Terms, space: Workspace, data: Rows, unit: Floats) -> None:
        rows = data.values[:, : space.n_rows]
        self.terms, self.space, self.rows, self.unit = terms, space, rows, unit
        (r, n), self.origin = rows.shape, 0 * unit
        self.anchors = np.zeros((r, n))
        self.age = np.zeros(1, int)
        self.messages_are_exact = terms.has_normal_effects  # and so the residuals constant
        self.H, self.h = np.zeros((r, r, n)), np.zeros((r, n))
        factors = data.factors[0, :n] if data.factors.size else np.ones(n)
        self.given, self.prepared = messages.Messages(self.H, self.h, factors), False
        self.scorer = Scorer(terms, rounds=0, by_parameters=False)
        self.shared = self.scorer.passes.parameters
        self.walk = np.full(len(self.shared), 0.1)  # the steps of the shared parameters
        self.other_terms = 0.0  # what the last evaluation found beside the rows' own terms
        self._source: Any = None  # what the messages were made from
        self._residuals: Floats | None = None

    @property
    def tuned(self) -> dict[str, Any]:
        """What warm-up adapts."""
        names = "anchors", "age", "H", "h", "walk"
        return {name: getattr(self, name) for name in names}

    def prepare(self, clusters: Clusters) -> None:
        """Make the messages, once in a step. Newton steps bring the anchors to the rows' modes."""
        if self.prepared:
            return
        self.scorer.read(self.space.point | self.space.present())
        self.scorer.effects[...] = self.origin
        if self.terms.key in self.terms.names_read:
            self.scorer.passes.integers[: self.terms.n] = self.space.allocations
        source = self.scorer.passes.floats.tobytes(), self.scorer.passes.integers.tobytes()
        if not self.age[0]:
            self.anchors[...] = self.rows
            for _ in range(_FIRST_ROUNDS):
                self.make_messages()
                self._move_anchors(clusters, 1.0)
        elif self.space.tuning[0] and not self.messages_are_exact:
            self._move_anchors(clusters, max(_LEAST_RATE, min(1.0, 20 / self.age[0])))
        if source != self._source or len(self.shared):
            self.make_messages()
        self.age[0] += 1
        self.prepared, self._source = True, source

    def make_messages(self) -> None:
        """Expand the terms about the anchors."""
        steps = np.eye(len(self.unit) + 1, len(self.unit), -1)[..., None] * _STEP
        gradients = np.array([self.likelihoods(self.anchors + step)[1].T for step in steps])
        messages.make_messages(self.anchors, gradients, _STEP, self.H, self.h)

    def _move_anchors(self, clusters: Clusters, rate: float) -> None:
        modes = messages.transport(self.given, *clusters, np.zeros(self.rows.shape), True)
        self.anchors += rate * np.clip(np.nan_to_num(modes - self.anchors), -1, 1)
        self._source = None

    def likelihoods(self, rows: Floats) -> tuple[Floats, Floats]:
        """Compute each row's true log likelihood (N,), and its gradient (r, N)."""
        totals, gradient = self.scorer.with_effect_gradient(self.origin + self.unit * rows.T)
        self.other_terms = totals[-1]
        return totals[: rows.shape[1]], (gradient * self.unit).T

    def log_likelihood(self) -> float:
        """Add up the terms at the present rows. This needs no messages."""
        self.scorer.read(self.space.point)
        return float(self.likelihoods(self.rows)[0].sum() + self.other_terms)

    def _with_residuals(self, rows: Floats) -> Placed:
        return Placed(rows, self.likelihoods(rows)[0] - messages.log_messages(self.H, self.h, rows))

    @property
    def residuals(self) -> Floats:
        """The log residuals of the present rows."""
        if self._residuals is None:
            self._residuals = self._with_residuals(self.rows.copy()).residuals
        return self._residuals

    def forget(self) -> None:
        """Note that the rows were changed from outside."""
        self._residuals = None

    def noise(self, clusters: Clusters) -> Floats:
        """Give the present rows' noise."""
        return messages.transport(self.given, *clusters, self.rows.copy(), False)

    def place(self, clusters: Clusters, noise: Floats) -> Placed:
        """Find the rows that have this noise."""
        return self._with_residuals(messages.transport(self.given, *clusters, noise, True))

    def adopt(self, placed: Placed, chosen: Flags | bool) -> None:
        """Take over the chosen rows."""
        self._residuals = np.where(chosen, placed.residuals, self.residuals)
        np.copyto(self.rows, placed.rows, where=chosen)
