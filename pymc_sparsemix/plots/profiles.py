"""Each cluster's level on each feature."""

import numpy as np

from pymc_sparsemix.plots.style import MOST_LINES, NEUTRAL, PLAIN, Axes, add_legend, looks, new_axes
from pymc_sparsemix.posterior.clustering import Clustering
from pymc_sparsemix.posterior.prediction import describe


def plot_profiles(clusters: Clustering, ax: Axes = None) -> Axes:
    """Draw the clusters' means, and their probabilities of each level, with 95% intervals.

    Probabilities stand on the lower axis. Means stand on the upper one, in standard deviations from
    the mean of all rows. Of a column with two levels the second is drawn, and of more than 30 lines
    those on which the clusters differ most.
    """
    own_figure, ax = ax is None, new_axes(clusters, ax)
    trace, identified = clusters._trace, clusters._identified
    trace.require_features("This plot")
    profile, weights, means = trace.profile, identified.weights[..., None], identified.means
    center = (weights * means).sum(axis=1).mean(axis=0)
    between = (weights * (means - center) ** 2).sum(axis=1).mean(axis=0)
    total = between + (weights * profile.variances(identified.parameters())).sum(axis=1).mean(
        axis=0
    )
    spare = profile.starts[np.bincount(profile.owners) == 2]
    ranked = np.argsort(-between / total, kind="stable")
    shown = np.sort(ranked[~np.isin(ranked, spare)][:MOST_LINES])
    numeric = np.array([profile.levels[at] is None for at in shown])
    scores = (means[..., shown] - center[shown]) / np.sqrt(total[shown])
    # Both kinds share one axes, on which probabilities run from 0 to 1.
    reach = 1.05 * np.abs(np.quantile(scores[..., numeric], [0.025, 0.975], axis=0)).max(initial=1)
    mixed = numeric.any() and not numeric.all()
    values = np.where(numeric, 0.5 + scores / (2 * reach) if mixed else scores, means[..., shown])
    found, lines = describe(values, 0.95), np.arange(len(shown))
    for c, look in enumerate(looks(clusters)):
        heights = lines + 0.7 * ((c + 0.5) / clusters.n_clusters - 0.5)
        ax.hlines(heights, found["lower"][c], found["upper"][c], color=look["color"], linewidth=1)
        ax.plot(found["mean"][c], heights, linestyle="", markersize=4, **look)
    for line in lines[1::2]:
        ax.axhspan(line - 0.5, line + 0.5, color=NEUTRAL, alpha=0.12, linewidth=0)
    names = profile.names(trace.features)
    label = "mean, in standard deviations from that of all rows"
    ax.set_yticks(lines, [str(names[at]) for at in shown], **PLAIN)
    ax.set(xlabel=label if numeric.all() else "probability of a level", ylabel="feature")
    ax.set_ylim(len(shown) - 0.5, -0.5)
    if not numeric.all():
        ax.set_xlim(-0.02, 1.02)
    if mixed:
        both_ways = (lambda x: (2 * x - 1) * reach), (lambda score: 0.5 + score / (2 * reach))
        ax.secondary_xaxis("top", both_ways).set_xlabel(label)
    if own_figure:
        ax.figure.set_figheight(
            max(2.5, 1.2 + len(shown) * np.clip(0.07 * clusters.n_clusters, 0.25, 0.5))
        )
    add_legend(clusters, ax)
    return ax
