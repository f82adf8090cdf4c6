"""Each unit's log density under each component, with its own variables integrated out.

`Scorer` places those variables about their Laplace fit. Where the terms are quadratic in them, one
node gives the integral. Otherwise ever finer rules are tried on a few draws, until two agree.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymc_sparsemix.coupling.scores import Scorer
from pymc_sparsemix.coupling.terms import Terms
from pymc_sparsemix.coupling.units import own_terms
from pymc_sparsemix.model.density import Tensor
from pymc_sparsemix.model.layout import by_position
from pymc_sparsemix.model.variables import part_op
from pymc_sparsemix.numerics.variates import spaced
from pymc_sparsemix.posterior.reading.trace import Array, Indices
from pymc_sparsemix.posterior.with_model.units.anatomy import Anatomy, Points
from pymc_sparsemix.posterior.with_model.units.rules import (
    Rule,
    gauss_hermite,
    product_rules,
    wide_rule,
)
from pymc_sparsemix.support.checks import quoted, warn

LogWeights = Callable[[int], Array]  # of a draw: (K, N), what is known before the terms

_NEGLIGIBLE_WEIGHT, _NEGLIGIBLE_SHARE = -100.0, -18.0  # as logarithms
_ROUNDS, _FIRST_ROUNDS = 12, 60  # of Newton's method
_CLOSE, _ROUGH = 0.002, 0.05  # errors in a unit's log density
_IMPROPER = (pm.Flat, pm.HalfFlat)
_TRIAL_DRAWS, _NODES_AT_ONCE = 3, 64


def _refusal(reason: str) -> ValueError:
    return ValueError(f"The units have no density of their own in this model, since {reason}")


class Integrals:
    """The joint density of a unit's first few terms of evidence, which have the ``names``.

    The ``fitted`` units are the trace's.
    """

    def __init__(self, anatomy: Anatomy, fitted: bool) -> None:
        self.anatomy, self.fitted, self.n, graph = anatomy, fitted, anatomy.n, anatomy.graph
        evidence = {k: term for k, term in anatomy.evidence.items() if anatomy.reads_units(term)}
        priors = anatomy.terms_of([rv for rv in anatomy.own if not part_op(rv)])
        if anatomy.rows_are_a_term and graph.latent_rows is None:
            evidence = own_terms(graph) | evidence
        elif anatomy.rows_are_a_term:
            priors |= own_terms(graph)
        self.names = list(evidence)
        # Among the fitted units, a component that any of them could join has some weight.
        self.least_weight = _NEGLIGIBLE_WEIGHT if fitted else -np.inf
        self._check(priors | evidence)
        if not self.names:
            return
        # One compiled function serves for any number of the terms.
        self._count = pytensor.shared(np.float64(len(evidence)))
        for place, name in enumerate(self.names[1:], 1):
            evidence[name] = pt.where(self._count > place, by_position(evidence[name]), 0)
        self.terms = terms = Terms(graph, priors | evidence, effects=anatomy.effects)
        if terms.structure.ties_rows:
            raise anatomy.tie(priors | evidence)
        if anatomy.effects and not terms.has_gradient:
            raise _refusal(
                f"{quoted(self.names)} cannot be differentiated by the units' own variables, as "
                "their integral needs. Write it with operations that have a gradient."
            )
        self._claim_entries()
        self.is_exact = not anatomy.effects or terms.has_normal_effects
        self.scorer = Scorer(terms, 1 if self.is_exact else _ROUNDS)
        unknowns = {terms.key, *terms.effects.places}
        self.points = Points(anatomy, [name for name in terms.names_read if name not in unknowns])
        self.rule = gauss_hermite(terms.effects.width, 1)

    # What stands in the way

    def _check(self, terms: dict[str, Tensor]) -> None:
        anatomy, graph = self.anatomy, self.anatomy.graph
        if self.names and graph.allocations_key is None:
            raise _refusal("the allocations are observed. Use `pm.compute_log_likelihood`.")
        if graph.latent_rows is not None and self.names and not anatomy.rows_are_a_term:
            raise anatomy.tie(terms)
        if anatomy.rows_are_a_term and not {"imputed", "rounding"}.isdisjoint(graph.parts):
            raise _refusal(
                "the offset has random effects, and the rows have gaps or are rounded. Declare "
                "latent rows with `shape=`, and a likelihood of your own for the cells seen."
            )
        others = [rv for rv in anatomy.relevant if rv not in anatomy.own and not part_op(rv)]
        following = [k for k, term in anatomy.terms_of(others).items() if anatomy.reads_units(term)]
        if left := list(dict.fromkeys([*anatomy.other_own, *following])):
            if anatomy.tied_names(terms):
                raise anatomy.tie(terms)
            raise _refusal(
                f"{quoted(left)} cannot be integrated out unit by unit. That needs a continuous "
                "variable, not of `pymc.dims`, with an axis of the units along which no term ties "
                "its entries together. Declare it so, or sum it out yourself with `pm.Mixture`. "
                "For a covariate with gaps, leave out the units that have them."
            )
        if flat := [rv.name for rv in anatomy.own if isinstance(rv.owner.op, _IMPROPER)]:
            raise _refusal(f"the prior of {quoted(flat)} is improper. Give it a proper one.")

    def _claim_entries(self) -> None:
        """Count an entry for its unit even where a factor of 0 frees it, as at a first visit."""
        terms = self.terms
        labels = {str(terms.key): np.arange(self.n)} | terms.effects.labels()
        units = terms.dependence.follow(labels, terms.point, trusts_zeros=False)
        terms.owners[units >= 0] = units[units >= 0]

    # The integrals

    def prepare(self, draws: Indices, log_weights: LogWeights) -> None:
        """Find where the units' own variables lie, and choose a rule."""
        trials = draws[spaced(len(draws), _TRIAL_DRAWS)]
        if self.terms.effects.width:
            self._anchor(trials[0], log_weights(trials[0]))
        if not self.is_exact:
            self.rule = self._choose_rule([(draw, log_weights(draw)) for draw in trials])

    def _anchor(self, draw: int, log_weights: Array) -> None:
        """Start every later fit from each unit's mode under its best component in this draw."""
        anatomy, effects, fit = self.anatomy, self.terms.effects, self.scorer.fit
        recorded = self.fitted and all(rv.name in anatomy.trace.posterior for rv in anatomy.own)
        start = Points(anatomy, effects.places)(draw) if recorded else self.terms.point
        fit.anchors[...] = effects.pack(start).T
        self._read(draw, len(self.names))
        for _ in range(1 if self.is_exact else _FIRST_ROUNDS // _ROUNDS):
            best = np.full(self.n, -np.inf)
            anchors, widths = fit.anchors.copy(), np.ones((self.n, 1)) * fit.scales
            for k in _by_weight(log_weights, self.least_weight):
                scores = log_weights[k] + self.scorer.under(k)[: self.n]
                better = scores > best
                best[better], anchors[:, better] = scores[better], fit.modes[:, better]
                widths[better] = fit.roots.diagonal()[better]
            fit.anchors[...], fit.scales[...] = anchors, np.median(widths, axis=0)

    def _choose_rule(self, trials: list[tuple[int, Array]]) -> Rule:
        def densities(rule: Rule) -> Array:
            return np.array([each for trial in trials for each, _ in self._steps(*trial, rule)])

        def gap(first: Array, second: Array) -> float:
            differ = first != second  # Both may be -inf.
            return float(np.abs(first[differ] - second[differ]).max(initial=0))

        q = self.terms.effects.width
        wide = wide_rule(q, 512)
        check = densities(wide)
        tried = ((rule, densities(rule)) for rule in product_rules(q))
        for (_, coarse), (rule, fine) in pairwise(tried):
            if gap(coarse, fine) < _CLOSE and gap(fine, check) < _ROUGH:
                return rule
        finest = wide_rule(q, 2048)
        if (error := gap(check, densities(finest))) < _ROUGH / 2:
            return wide
        if error > 2 * _ROUGH:
            warn(
                f"The integral over {quoted(rv.name for rv in self.anatomy.own)} is far from "
                f"normal for some units, whose log density may be off by {error:.2g}. Trust "
                "only larger differences, or use effects on a scale that has no bounds."
            )
        return finest

    def _read(self, draw: int, count: int) -> None:
        self._count.set_value(np.float64(count))
        self.scorer.read(self.points(draw))

    def _integral(self, rule: Rule) -> Array:
        """Average each unit's score over the rule's nodes, under the last fit."""
        total = np.full(self.n, -np.inf)
        for start in range(0, len(rule.nodes), _NODES_AT_ONCE):
            nodes, log_weights = (each[start : start + _NODES_AT_ONCE] for each in rule)
            scores = self.scorer.at_noises(nodes[..., None])[:, : self.n]
            total = np.logaddexp(total, log_sum(scores + log_weights[:, None]))
        return total

    def _table(self, log_weights: Array, rule: Rule) -> tuple[Array, float]:
        """Give log weight plus log integral (K, N), and the sum of the entries of no unit."""
        table, rest = np.full(log_weights.shape, -np.inf), 0.0
        for k in _by_weight(log_weights, self.least_weight):
            totals = self.scorer.under(k)
            scores, rest = log_weights[k] + totals[: self.n], totals[self.n :].sum()
            is_doubtful = np.isinf(totals[: self.n]) | (
                scores > table.max(axis=0) + _NEGLIGIBLE_SHARE
            )
            if len(rule.nodes) > 1 and is_doubtful.any():
                scores = log_weights[k] + self._integral(rule)
            table[k] = scores
        return table, rest

    def _steps(self, draw: int, log_weights: Array, rule: Rule) -> Iterator[tuple[Array, float]]:
        for count in range(1, len(self.names) + 1):
            self._read(draw, count)
            table, rest = self._table(log_weights, rule)
            yield log_sum(table), rest

    def stepwise(self, draw: int, log_weights: Array) -> Array:
        """Give the log density (term, N) of each unit's first term, its first two, and so on.

        For that, all that was observed of a unit must be known to be its own.
        """
        model = self.anatomy.model
        densities, rests = zip(*self._steps(draw, log_weights, self.rule), strict=True)
        for name, (before, rest) in zip(self.names, pairwise((0.0, *rests)), strict=True):
            if model[name] in model.observed_RVs and abs(rest - before) > 1e-9:
                raise _refusal(
                    f"some entries of {name!r} belong to none of them. Observe those as a "
                    "variable of their own."
                )
        return np.array(densities)

    def joint(self, draw: int, log_weights: Array) -> Array:
        """Give the log density (K, N) of each component together with all the terms."""
        self._read(draw, len(self.names))
        return self._table(log_weights, self.rule)[0]


def _by_weight(log_weights: Array, least: float) -> Indices:
    """List the components that any unit could be in, the heaviest first."""
    heights = (log_weights - log_weights.max(axis=0)).max(axis=1)
    order = np.argsort(-heights, kind="stable")
    return order[heights[order] > least]


def log_sum(logs: Array) -> Array:
    """Compute log Σ exp along the first axis, several times as fast as SciPy."""
    best = logs.max(axis=0)
    best = np.where(np.isfinite(best), best, 0)
    with np.errstate(divide="ignore"):
        return np.asarray(best + np.log(np.exp(logs - best).sum(axis=0)))
