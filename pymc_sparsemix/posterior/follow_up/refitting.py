"""Refit latent classes by EM: for BIC, and to find which pair of columns is to blame."""

from typing import Any

import numpy as np
import scipy

from pymc_sparsemix.model.classifier import Classifier
from pymc_sparsemix.model.density import Parameters
from pymc_sparsemix.posterior.reading.trace import Array, Indices, MixtureTrace, affordable
from pymc_sparsemix.posterior.relabelling.relabelled import Relabelled

_TOLERANCE = 1e-4  # of the log likelihood
_ROUNDS_FOR_BIC, _ROUNDS_FOR_A_PAIR = 2000, 40


class Refit:
    """EM on ``some`` rows, from these ``parameters``, in those that have a closed form.

    Those are the probabilities of the categorical columns, and weights that all rows share.
    """

    def __init__(self, trace: MixtureTrace, parameters: Parameters, some: Any) -> None:
        rows, self.learns_weights = trace.residuals(0)[some], not trace.mixing.varies
        self.places = np.flatnonzero(np.equal(trace.profile.kinds, "categorical"))
        self.codes, classifier = rows[:, self.places], Classifier(trace, rows, some)
        self.shares = classifier(parameters)[0]
        pairs = zip(classifier.scorers, trace.densities, strict=True)
        classifier.scorers = [scorer for scorer, density in pairs if density.kind != "categorical"]
        if self.learns_weights:
            parameters = {**parameters, "weights": np.ones(len(self.shares))}
        self.fixed_scores = classifier.scores(parameters)[:, : len(rows)]

    def climb(self, codes: Array, rounds: int) -> float:
        """Give the log likelihood with these ``codes`` (N, r), which have NaN in their gaps."""
        sizes = np.nan_to_num(np.fmax.reduce(codes)).astype(int) + 1
        starts, (rows, columns) = sizes.cumsum() - sizes, np.nonzero(~np.isnan(codes))
        places = rows, starts[columns] + codes[rows, columns].astype(int)
        ones = scipy.sparse.csr_array((np.ones(len(rows)), places), (len(codes), sizes.sum()))
        shares, best = self.shares, -np.inf
        for _ in range(rounds):
            counts = shares @ ones + 1e-9
            logs = np.log(counts / np.add.reduceat(counts, starts, axis=1).repeat(sizes, axis=1))
            scores = self.fixed_scores + (ones @ logs.T).T
            if self.learns_weights:
                scores += np.log(shares.mean(axis=1, keepdims=True) + 1e-300)
            shares = np.exp(scores - (peaks := scores.max(axis=0)))
            shares /= (totals := shares.sum(axis=0))
            before, best = best, float(np.sum(peaks + np.log(totals)))
            if best < before + _TOLERANCE:
                break
        return best

    def gains_of_freeing(self, pairs: Indices) -> Array:
        """Let each pair of columns depend on each other within the classes, and give its gain.

        That is in log likelihood, less half the parameters that it adds. Classes bend towards two
        questions that repeat each other, until those look independent and the other questions do
        not. So only a refit shows which pair is to blame.
        """
        codes, gains = self.codes, []
        plain, sizes = self.climb(codes, _ROUNDS_FOR_A_PAIR), np.fmax.reduce(codes) + 1
        for pair in self.places.searchsorted(pairs):
            joint, rest = codes[:, pair] @ [sizes[pair[1]], 1], codes.copy()
            rest[np.ix_(~np.isnan(joint), pair)] = np.nan
            added = len(self.shares) * np.prod(sizes[pair] - 1)
            gains.append(self.climb(np.c_[rest, joint], _ROUNDS_FOR_A_PAIR) - plain - added / 2)
        return np.array(gains)


def bic(identified: Relabelled) -> float:
    """Climb from the posterior mean of a mixture all of whose components are clusters.

    Give NaN for a model without a plain number of parameters.
    """
    trace, K = identified.trace, len(identified.names)
    parameters = {part: draws.mean(axis=0) for part, draws in identified.parameters().items()}
    n_terms = np.nan if trace.mixing.coding.group_labels else len(identified.coefficients[0])
    size = (K - 1) * n_terms + sum(density.n_parameters(K) for density in trace.densities)
    if np.isnan(size):
        return np.nan
    refit = Refit(trace, parameters, slice(None))
    best = refit.climb(refit.codes, affordable(trace.n_rows, _ROUNDS_FOR_BIC))
    return float(size * np.log(trace.n_rows) - 2 * best)
