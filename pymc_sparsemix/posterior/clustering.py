"""The result of `identify` and `fit`."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_sparsemix.numerics.variates import spaced
from pymc_sparsemix.posterior.answers import partitions, prediction, report, shares
from pymc_sparsemix.posterior.answers.relevance import relevance
from pymc_sparsemix.posterior.follow_up import three_step
from pymc_sparsemix.posterior.follow_up.dependence import dependence
from pymc_sparsemix.posterior.joining.census import Joining, across_valleys
from pymc_sparsemix.posterior.joining.tree import THRESHOLD
from pymc_sparsemix.posterior.judging import diagnostics
from pymc_sparsemix.posterior.reading import new_rows
from pymc_sparsemix.posterior.reading.trace import Array, Indices, affordable
from pymc_sparsemix.posterior.relabelling.relabelled import Relabelled
from pymc_sparsemix.posterior.with_model import models, workflow
from pymc_sparsemix.posterior.with_model.offsets import without_offset
from pymc_sparsemix.posterior.with_model.units.newcomers import log_densities, memberships
from pymc_sparsemix.support.checks import one_of, positive_number, warn, whole_number
from pymc_sparsemix.support.limits import require_memory
from pymc_sparsemix.table.coding import FEATURE, TOLERANT

_MOST_PAIRED_ROWS = 10_000


class Clustering:
    """An identified mixture, as `identify` and `fit` return it.

    Attributes
    ----------
    n_clusters : int
        The number of clusters: the posterior mode, unless another was asked for.
    n_clusters_posterior : Series
        Pr(K0 = h) for h from 1 to K. After coarsening, from a bootstrap of the subsamples.
    n_draws : int
        The paper's M0: how many draws, over all chains, have ``n_clusters`` filled components.
    non_permutation_rate : float
        The share of those in which two components are nearest to the same cluster.
    diagnostics : Series
        Measures of convergence. ``n_clusters_mcse`` is the Monte Carlo error of the probability of
        ``n_clusters``.
    warnings : tuple of str
        Every reason found to doubt the result.
    trace : InferenceData or DataTree
        What `pm.sample` returned, unchanged.
    """

    def __init__(self, identified: Relabelled, joining: Joining | None = None) -> None:
        self._identified, self._trace = identified, identified.trace
        self._joining, trace = joining, identified.trace
        self._pieces = joining.unjoined if joining else identified
        self._census = census = joining or trace
        self.trace = trace.idata
        self.n_clusters = int(identified.components.shape[1])
        self.n_draws = (
            len(identified.draws) if joining else int(np.sum(trace.n_filled == self.n_clusters))
        )
        self.n_clusters_posterior = pd.Series(
            census.probabilities[1:],
            index=pd.RangeIndex(1, trace.K + 1, name="n_clusters"),
            name="probability",
        )
        self.non_permutation_rate = identified.non_permutation_rate
        self.diagnostics, concerns = diagnostics.diagnose(identified, census)
        self.warnings = tuple(concerns)

    @cached_property
    def _unjoined(self) -> "Clustering":
        return Clustering(self._pieces) if self._joining else self

    @cached_property
    def _valleys(self) -> Joining:
        if self._joining and not self._joining.subsamples:
            return self._joining
        return across_valleys(self._identified, self._census.at(self.n_clusters))

    def merged(
        self, n_clusters: int | None = None, *, threshold: float = THRESHOLD
    ) -> "Clustering":
        """Join clusters that no valley of the density separates, as in a skewed or curved group.

        It starts from those that `fit` or `identify` gave. Real groups that overlap into one hill
        are joined too, so look at `plot_merging`.

        Parameters
        ----------
        n_clusters : int, optional
            Join them until this many clusters are left. By default, take the most probable number.
        threshold : float
            The depth from which a valley separates clusters: the share of the lower peak's density
            that is lost at the pass. A lower one leaves more clusters.

        Returns
        -------
        Clustering
            Its `components` list each cluster's members, and its ``n_clusters_posterior`` says how
            sure the merged number is. Means and covariances are those of the whole clusters.
        """
        if positive_number("threshold", threshold) >= 1:
            raise ValueError(f"`threshold` is a share of a peak, between 0 and 1, not {threshold}.")
        joining = self._valleys.up_to(threshold)
        if n_clusters is None:
            n_clusters = joining.commonest
        identified = joining.identify(whole_number("n_clusters", n_clusters))
        return with_warnings(Clustering(identified, joining))

    def renamed(self, names: Any) -> "Clustering":
        """Give the same result with names of your own, which every table and plot then shows.

        Parameters
        ----------
        names : list or dict
            A name for each cluster in their order, or a dict from present names to new ones. All
            names become text. The trace is not changed, and does not keep them.
        """
        return Clustering(self._identified.renamed(names), self._joining)

    @cached_property
    def components(self) -> pd.Series:
        """For each cluster, a list of the pieces that were joined into it.

        After `merged`, they are the clusters that it started from. After coarsening, they are
        numbered like the clusters of ``identify(clusters.trace, coarsen=False)``.
        """
        names = self._identified.names
        pieces = self._joining.pieces.names if self._joining else names
        if self._joining and len(names) < len(pieces):
            cut = self._joining.cut(len(names))
            lists = [pieces[np.sort(cut.pieces[cut.homes == c])] for c in range(len(names))]
        else:
            lists = [
                (pieces if len(pieces) == len(names) else names)[[c]] for c in range(len(names))
            ]
        return pd.Series([each.tolist() for each in lists], names, name="components")

    @cached_property
    def _row_membership(self) -> Array:
        """With ``frequencies``, this has the repeated rows."""
        return prediction.membership(self._identified)

    @cached_property
    def membership(self) -> pd.DataFrame:
        """Each row's probability of belonging to each cluster."""
        identified, lines = self._identified, self._trace.lines
        values = lines.average(
            self._row_membership,
            lambda rows, units: prediction.probabilities(identified.for_units(units), rows),
        )
        return pd.DataFrame(values, index=lines.index, columns=identified.names)

    @cached_property
    def labels(self) -> pd.Series:
        """Each row's most probable cluster. 0 is the heaviest; known classes keep their names."""
        return _most_probable(self.membership)

    @cached_property
    def entropy(self) -> float:
        """The relative entropy of the memberships: from 0 (no idea) to 1 (certain)."""
        return prediction.entropy(self._row_membership)

    def classification(self) -> pd.DataFrame:
        """Give the mean membership of each cluster (columns) among the rows labelled as each."""
        membership, names = self._row_membership, self._identified.names
        means = pd.DataFrame(membership).groupby(membership.argmax(axis=1)).mean()
        return pd.DataFrame(
            means.reindex(range(len(names))).to_numpy(), names.rename("label"), names
        )

    @cached_property
    def idata(self) -> Any:
        """The relabelled draws, in the container that `pm.sample` returns, ready for ArviZ.

        Chains are thinned to a common length, and one with few such draws may be left out.
        """
        return self._identified.to_idata()

    def summary(self, prob: float = 0.95, *, scores: bool | None = None) -> pd.DataFrame:
        """Tabulate the clusters' weights, means and parameters of your own, one cluster a row.

        Each quantity has four columns: ``mean``, ``sd``, and the ``lower`` and ``upper`` ends of
        its central interval of probability ``prob``. A categorical column has a quantity
        ``"column=level"`` for each level: its probability. With ``scores``, one whose levels are
        numbers has its expected score instead. By default the ratings do that were not in
        ``kinds``.
        """
        identified, profile = self._identified, self._trace.profile
        features, means = profile.shown(
            identified.means, self._trace.features, profile.scored(scores)
        )
        quantities = [
            identified.weights,
            *np.moveaxis(means, -1, 0),
            *np.moveaxis(identified.own.draws, -1, 0),
        ]
        tables = [
            pd.DataFrame(prediction.describe(draws, prob), identified.names) for draws in quantities
        ]
        features += [report.unused(name, features) for name in identified.own.names]
        keys = pd.Index([report.unused("weight", features), *features], tupleize_cols=False)
        return pd.concat(tables, axis=1).set_axis(
            pd.MultiIndex.from_product([keys, tables[0].columns]), axis=1
        )

    def profiles(self, *, scores: bool | None = None) -> pd.DataFrame:
        """Tabulate the means of `summary`, with a line for each feature or level."""
        means = self.summary(scores=scores).xs("mean", axis=1, level=1)
        return means.iloc[:, 1:].T.rename_axis("feature")

    def coefficients(self, reference: Any = 0, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate how the covariates change the log odds of each cluster against the reference.

        The lines are indexed by cluster and term, and the columns are those of `summary`. Slopes
        are in the covariates' own units, and the ``"intercept"`` holds where all are 0, in a group
        without effect. A merged cluster has the mean slopes of its components.
        """
        return shares.coefficients(self._identified, reference, prob)

    def shares(
        self,
        covariates: Any = None,
        groups: Any = None,
        *,
        weights: Any = None,
        strata: Any = None,
        psu: Any = None,
        prob: float | None = None,
        as_is: Any = (),
    ) -> pd.DataFrame:
        """Give the clusters' expected shares at these covariates, in these groups, or in a survey.

        Parameters
        ----------
        covariates : DataFrame, dict or array_like, optional
            One line for each answer. Left out, a group's shares are averaged over its fitted units.
        groups : array_like, optional
            One label for each answer; by default their column among the ``covariates``. A label
            that was not fitted, or none, stands for a new group.
        weights, strata, psu : array_like, optional
            A survey's design, as for `outcomes`. The answer is then the population's shares.
        prob : float, optional
            Give intervals of this probability.
        as_is : list of column names or True, optional
            As for `predict_proba`.

        Returns
        -------
        DataFrame
            One cluster a column. Without arguments the lines are the fitted groups, or if there are
            none the fitted rows. With ``prob`` the clusters are the last level of the index, and
            the columns are ``mean``, ``sd``, ``lower`` and ``upper``.
        """
        identified, survey = self._identified, {"weights": weights, "strata": strata, "psu": psu}
        if all(each is None for each in survey.values()):
            return shares.shares(identified, covariates, groups, as_is, prob)
        if covariates is not None or groups is not None:
            raise TypeError(
                "A survey's design gives the whole population's shares. Leave out `covariates` "
                "and `groups`; for a part of the population, give the other rows a weight of 0."
            )
        draws = three_step.weighted_shares(identified, self._row_membership, survey, as_is)
        return shares.tabulate_overall(draws, identified.names, prob)

    def outcomes(
        self,
        values: Any,
        *,
        weights: Any = None,
        strata: Any = None,
        psu: Any = None,
        reference: Any = None,
        prob: float = 0.95,
        as_is: Any = (),
    ) -> pd.DataFrame:
        """Estimate each cluster's mean of variables that had no part in the fit.

        The estimates are corrected for misclassification, and leave the clusters as they are. They
        assume that within a cluster these variables tell nothing of the features.

        Parameters
        ----------
        values : DataFrame, Series or array_like
            A line for each fitted row, matched by the index. Gaps are allowed. A category gives
            the share of each level, as ``"column=level"``.
        weights, strata, psu : Series or array_like, optional
            A survey's weights, strata and primary sampling units, with an entry for each row.
        reference : optional
            A cluster. The others' differences from it are given.
        prob : float
            The probability of the intervals.
        as_is : list of column names or True, optional
            Columns whose values are meant, although they look like a mistake.

        Returns
        -------
        DataFrame
            By variable and cluster: ``mean``, ``sd``, ``lower`` and ``upper``. They are NaN for a
            cluster in which the variable was seen in fewer than two rows.
        """
        survey = {"weights": weights, "strata": strata, "psu": psu}
        return three_step.outcomes(
            self._identified, self._row_membership, values, survey, reference, prob, as_is
        )

    def dependence(self) -> pd.DataFrame:
        """Find the pairs of columns that go together more than the components explain.

        Of a large table it takes 10,000 random rows, and the 50 most relevant columns.

        Returns
        -------
        DataFrame
            By pair, the worst first. The ``excess`` is on the scale of Cramér's V, from 0 to 1.
            The ``probability`` is that of a replicate in which some pair is as far out, so it
            allows for the number of pairs. Where latent classes have bent towards a repeated
            question, that pair comes first, with the probability of the misfit that it causes.
        """
        return dependence(self._identified)

    def predict_proba(
        self,
        rows: Any = None,
        *,
        model: pm.Model | None = None,
        offset: Any = None,
        covariates: Any = None,
        groups: Any = None,
        as_is: Any = (),
    ) -> pd.DataFrame:
        """Give new units their probability of belonging to each cluster.

        Parameters
        ----------
        rows : array_like or DataFrame, optional
            Their features. A frame's columns are matched by name, and rows may have gaps.
            Beside a ``model``, they are matched with its units by their index, if both have one.
        model : Model, optional
            The sampled model, declared anew on the new units; without ``rows``, by default the one
            in context. All that it observes of a unit counts, and the unit's latent row and random
            effects are integrated out. The other variables take their draws from the trace.
        offset : array_like, optional
            That of the ``rows``. After a fit with an offset it is required, unless the ``model``
            computes it; 0 says that it is already subtracted.
        covariates, groups : optional
            Those of the ``rows``, if the fit had any. By default they are looked up among the
            columns of ``rows`` by their names. A ``model`` brings its own.
        as_is : list of column names or True, optional
            Columns whose values are meant, although they look like a mistake beside the fitted
            ones. For a ``model``'s covariates and groups, pass it where that is declared.

        Returns
        -------
        DataFrame
            One unit a row, and one cluster a column.
        """
        identified, trace = self._identified, self._trace
        if rows is not None and model is None:
            table, trace = new_rows.read_units(
                self._trace, rows, covariates, groups, as_is, FEATURE
            )
            residuals = without_offset(trace, table, offset)
            values = prediction.probabilities(replace(identified, trace=trace), residuals)
            return pd.DataFrame(values, index=table.index, columns=identified.names)
        model = self._model_of_new_units(model, rows, offset, covariates, groups)
        given = None if rows is None else new_rows.read_rows(trace, rows, as_is, FEATURE)
        return memberships(identified, model, given, offset)

    def _model_of_new_units(
        self, model: pm.Model | None, rows: Any, offset: Any, covariates: Any, groups: Any
    ) -> pm.Model:
        _refuse_without_rows(covariates=covariates, groups=groups)
        if rows is None:
            _refuse_without_rows(offset=offset)
        if (model := models.find_model(self._trace, model)) is None:
            raise TypeError(
                "Pass the features of new units as `rows`, or the model declared anew on them "
                "as `model=`. The fitted units' probabilities are in `membership`."
            )
        return model

    def predict(
        self,
        rows: Any = None,
        *,
        model: pm.Model | None = None,
        offset: Any = None,
        covariates: Any = None,
        groups: Any = None,
        as_is: Any = (),
    ) -> pd.Series:
        """Give new units their most probable cluster; see `predict_proba`."""
        return _most_probable(
            self.predict_proba(
                rows, model=model, offset=offset, covariates=covariates, groups=groups, as_is=as_is
            )
        )

    def score_samples(
        self,
        rows: Any = None,
        *,
        model: pm.Model | None = None,
        offset: Any = None,
        covariates: Any = None,
        groups: Any = None,
        as_is: Any = (),
    ) -> pd.Series:
        """Give new units their log posterior predictive density, over all numbers of clusters.

        The arguments are those of `predict_proba`. With a ``model``, it is the density of all that
        depends on a unit's class, latent row or random effects, with those integrated out.
        """
        trace = self._trace
        if rows is not None and model is None:
            table, trace = new_rows.read_units(
                self._trace, rows, covariates, groups, as_is, TOLERANT
            )
            values = prediction.log_density(trace, without_offset(trace, table, offset))
            return pd.Series(values, index=table.index, name="log_density")
        model = self._model_of_new_units(model, rows, offset, covariates, groups)
        given = None if rows is None else new_rows.read_rows(trace, rows, as_is, TOLERANT)
        return log_densities(trace, model, given, offset).rename("log_density")

    def sample_new_units(
        self, model: pm.Model | None = None, random_seed: Any = None, *, draws: int | None = None
    ) -> Any:
        """Draw new units' allocations, latent rows and random effects, given their own data.

        The parameters keep the cohort's draws, and learn nothing from the new units.

        Parameters
        ----------
        model : Model, optional
            The sampled model, declared anew on the new units; by default the one in context.
        random_seed : int or Generator, optional
        draws : int, optional
            Draws to use of each chain. By default all, or as many as fit in about 400 MB.

        Returns
        -------
        InferenceData or DataTree
            Its ``posterior`` has the units' variables and deterministics, beside the parameters
            that they were drawn under. The components are not relabelled. For forecasts, call
            `pm.set_data` and pass it to `pm.sample_posterior_predictive`.
        """
        trace, rng = self._trace, np.random.default_rng(random_seed)
        if (model := models.find_model(trace, model)) is None:
            raise models.needs_model(trace, "New units are those of a model declared anew")
        return workflow.drawn_units(trace, model, draws, rng)

    def outlyingness(
        self,
        rows: Any = None,
        *,
        offset: Any = None,
        covariates: Any = None,
        groups: Any = None,
        as_is: Any = (),
    ) -> pd.Series:
        """Score how far each row lies from its component, under ``family="student-t"``.

        The score is the distance from the component's centre, in units of its scale and as a root
        mean square over the features. An ordinary row has about 1, and few exceed 3 unless the
        tails are heavy. Without ``rows``, the fitted rows are scored; the other arguments are
        those of `predict_proba`.
        """
        if rows is not None:
            table, trace = new_rows.read_units(
                self._trace, rows, covariates, groups, as_is, TOLERANT
            )
            values = prediction.outlyingness(trace, without_offset(trace, table, offset))
            return pd.Series(values, index=table.index, name="outlyingness")
        _refuse_without_rows(offset=offset, covariates=covariates, groups=groups)
        trace = self._trace
        values = trace.lines.average(
            prediction.outlyingness(trace, None),
            lambda rows, units: prediction.outlyingness(trace.for_units(units), rows),
        )
        return pd.Series(values, index=trace.lines.index, name="outlyingness")

    def compute_log_likelihood(
        self, *, model: pm.Model | None = None, draws: int | None = None
    ) -> Any:
        """Compute each unit's log likelihood, for ``az.loo`` and ``az.compare``.

        A unit is whatever has one allocation. That is summed out, and the unit's gaps, latent row
        and random effects are integrated out. Each observed variable has an entry, as has a
        potential that bears on the units. Each is conditional on those before it (the rows, the
        potentials, then the others as declared), so together they add up to the joint.

        Parameters
        ----------
        model : Model, optional
            By default the one in context. It is needed for anything but observed rows, and for an
            offset that has random effects or that the trace lacks. Its `pm.Data` count as the trace
            recorded them.
        draws : int, optional
            Draws to use of each chain. By default all, or as many as fit in about 400 MB.

        Returns
        -------
        InferenceData or DataTree
            The draws of every number of clusters, with the group ``log_likelihood``.

        Raises
        ------
        ValueError
            If the units have no density of their own, as when a term ties them together.
        """
        return workflow.log_likelihood(self._trace, model, draws)

    def sample_posterior_predictive(
        self,
        rows: Any = None,
        *,
        model: pm.Model | None = None,
        random_seed: Any = None,
        offset: Any = None,
        draws: int | None = None,
        new_units: bool = False,
        covariates: Any = None,
        groups: Any = None,
        as_is: Any = (),
    ) -> Any:
        """Replicate the data, simulate new units, or predict from the features of new rows.

        Parameters
        ----------
        rows : array_like or DataFrame, optional
            New rows, as for `predict_proba`. The result then has their allocations, numbered like
            the components of its posterior, and every observed variable that depends on them.
        model : Model, optional
            By default the one in context. It is needed for any variable but the mixture's own.
            Its `pm.Data` count as they are now, so give it new covariates with `pm.set_data`.
        random_seed : int or Generator, optional
        offset : array_like, optional
            The offset of ``rows``, if it differs between rows and the model does not compute it.
        draws : int, optional
            Draws to use of each chain. By default all, or as many as fit in about 400 MB.
        new_units : bool
            Draw the allocations, latent rows and the units' own random effects afresh, for as many
            units as the model has; it may be declared anew. The result has their allocations in
            the group ``predictions``. Otherwise the units keep all those as sampled, except that
            observed rows are always replicated with new allocations.
        covariates, groups, as_is : optional
            Those of the ``rows``, as for `predict_proba`.

        Returns
        -------
        InferenceData or DataTree
            The draws of every number of clusters, with the group ``posterior_predictive``. It has
            the trace's data only if the model still has them.
        """
        trace, rng = self._trace, np.random.default_rng(random_seed)
        if rows is not None:
            table, trace = new_rows.read_units(
                self._trace, rows, covariates, groups, as_is, FEATURE
            )
            return workflow.predictions(trace, table, offset, model, draws, rng)
        _refuse_without_rows(offset=offset, covariates=covariates, groups=groups)
        return workflow.replicates(trace, model, bool(new_units), draws, rng)

    def imputed(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate the missing cells, by row and feature, with the columns of `summary`.

        A categorical cell has its likeliest ``level`` and that level's ``probability`` instead.
        """
        return prediction.imputed(self._trace, prob)

    def relevance(self, threshold: float = 0.05, prob: float = 0.95) -> pd.DataFrame:
        """Say which features separate the clusters.

        Parameters
        ----------
        threshold : float
            The least share of a feature's variance that counts as separating.
        prob : float
            The probability of the interval, and the one needed for the verdict.

        Returns
        -------
        DataFrame
            By feature: the ``effect``, which is the share of its variance that lies between the
            clusters, with ``lower`` and ``upper``; the ``probability`` that it exceeds the
            threshold; the median ``shrinkage`` λ, if there is one; and the verdict ``relevant``.
            With ``covariance="selective"``, ``probability`` is that of being among the features
            that carry the clusters, and ``relevant`` says whether it exceeds ½.
        """
        self._trace.require_features("`relevance`")
        return relevance(self._identified, threshold, prob)

    def coclustering(self, rows: Any = None) -> pd.DataFrame:
        """Give each pair of rows its probability of sharing a cluster, however many there are.

        ``rows`` chooses rows by position; at most 10,000 can be paired.
        """
        lines = self._trace.lines
        chosen = np.arange(len(lines.index))[slice(None) if rows is None else rows]
        chosen = chosen[lines.occurred[chosen]]
        if len(chosen) > _MOST_PAIRED_ROWS:
            raise ValueError(
                f"A matrix of {len(chosen):,} rows by as many is too large. Choose up to "
                f"{_MOST_PAIRED_ROWS:,} with `rows=`, or use `partition()`, which needs no matrix."
            )
        matrix = self._row_coclustering(lines.of_row.searchsorted(chosen))
        return pd.DataFrame(matrix, index=lines.index[chosen], columns=lines.index[chosen])

    def _row_coclustering(self, rows: Indices) -> Array:
        draws = spaced(self._trace.size, affordable(max(1, len(rows) ** 2 // 1000), 4000))
        return partitions.coclustering(self._census.at(self.n_clusters).partitions(draws, rows))

    def partition(
        self, loss: str = "vi", prob: float = 0.95, draws: int | None = None
    ) -> partitions.PartitionEstimate:
        """Find the partition of least expected loss, however many clusters, and its credible ball.

        Parameters
        ----------
        loss : {"vi", "binder"}
            The variation of information, or Binder's loss, which favours small extra clusters.
        prob : float
            The probability of the ball.
        draws : int, optional
            How many draws to use. By default all, unless rows times draws exceed 20 million.
        """
        trace, census = self._trace, self._census.at(self.n_clusters)
        one_of("loss", loss, partitions.LOSSES)
        if not 0 < prob < 1:
            raise ValueError(f"`prob` must lie between 0 and 1, not {prob}.")
        most = (
            affordable(trace.n_rows, trace.size) if draws is None else whole_number("draws", draws)
        )
        chosen = spaced(census.size, most)
        per_draw = 4 * (trace.n_rows + (int(trace.n_filled.max()) + 1) ** 2)
        require_memory(per_draw * len(chosen), "The partition", "Lower `draws`.")
        numbered = np.array([partitions.by_size(labels) for labels in census.partitions(chosen)])
        found = partitions.estimate(numbered, trace.index, loss, prob, trace.watched)
        by_line = trace.lines.commonest
        return replace(found, labels=by_line(found.labels), bounds=found.bounds.apply(by_line))

    def _report(self) -> tuple[str, pd.DataFrame, list[str], tuple[str, ...]]:
        identified, trace = self._identified, self._trace
        error = self.diagnostics["n_clusters_mcse"]
        title = report.headline(
            self.n_clusters, self.n_clusters_posterior, error, trace, self._joining
        )
        notes = [
            report.kinds_of(trace),
            report.predictors_of(trace),
            trace.mixing.in_words(trace.K),
            report.draws_of(trace, identified.chains_left_out),
            report.borders_of(identified, self._census, self.diagnostics["parameters_rhat"]),
        ]
        return title, report.table_of(identified), [note for note in notes if note], self.warnings

    def __repr__(self) -> str:
        return report.as_text(*self._report())

    def _repr_html_(self) -> str:
        return report.as_html(*self._report())


def _refuse_without_rows(**arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise TypeError(
                f"`{name}` belongs to new rows. Pass `rows` too, or leave it out; a model that is "
                "declared anew takes its own."
            )


def _most_probable(probabilities: pd.DataFrame) -> pd.Series:
    labels = probabilities.columns[probabilities.to_numpy().argmax(axis=1)]
    return pd.Series(labels, index=probabilities.index, name="cluster")


def with_warnings(clustering: Clustering) -> Clustering:
    """Issue the warnings of a result that the user is about to get."""
    for message in clustering.warnings:
        warn(message)
    return clustering
