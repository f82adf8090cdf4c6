"""A clustering in a few lines, as text and as HTML."""

from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from pymc_sparsemix.posterior.joining.census import Joining
from pymc_sparsemix.posterior.judging.convergence import note_on_budget
from pymc_sparsemix.posterior.reading.trace import Array, Census, MixtureTrace
from pymc_sparsemix.posterior.relabelling.relabelled import Relabelled
from pymc_sparsemix.support.checks import quoted

_MOST_FEATURES, _MOST_NAMES = 12, 40
_PLAIN_RHAT = 1.1


def headline(
    n_clusters: int,
    posterior: pd.Series,
    error: float,
    trace: MixtureTrace,
    joining: Joining | None,
) -> str:
    """Say how many clusters there are, from how many components, and how sure that is."""
    count = f"{n_clusters} cluster{'s' * (n_clusters != 1)} in {trace.n_rows:,} rows"
    if trace.mixing.imposed and n_clusters == trace.K:
        return f"{count}, as imposed"
    if joining:
        count += f", joined from {len(joining.pieces.names)} {joining.piece}s"
    if joining and (subsamples := joining.subsamples):
        least, most = posterior.index[posterior > 0][[0, -1]]
        spread = f"give {least}" if least == most else f"give {least} to {most}"
        return f"{count}; {len(subsamples.labels)} subsamples of {subsamples.size:,} rows {spread}"
    rivals = posterior.drop(n_clusters).nlargest(3)
    others = ", ".join(f"{h}: {p:.0%}" for h, p in rivals[rivals > 0.005].items())
    margin = "" if np.isnan(error) else f" ± {max(error, 0.001):.{int(error < 0.01)}%}"
    sureness = f"with posterior probability {posterior[n_clusters]:.0%}{margin}"
    return f"{count}, {sureness}" + (f" ({others})" if others else "")


def unused(name: str, taken: list[Any]) -> str:
    """Give a column of ours a name that none of the user's has."""
    return unused(f"cluster {name}", taken) if name in taken else name


def table_of(identified: Relabelled) -> pd.DataFrame:
    """Describe each cluster in a line: its size, its features and the user's parameters."""
    names = [str(feature) for feature in identified.trace.features]
    names += [unused(name, names) for name in identified.own.names]
    columns = [
        *_columns_of(identified.trace, identified.means.mean(axis=0)),
        *identified.own.draws.mean(axis=0).T,
    ]
    table = pd.DataFrame(dict(enumerate(columns)), identified.names).set_axis(names, axis=1)
    table.insert(0, unused("weight", names), identified.weights.mean(axis=0).round(3))
    sizes = identified.sizes.mean(axis=0).round().astype(int)
    table.insert(0, unused("expected rows", names), sizes)
    return table


def _columns_of(trace: MixtureTrace, means: Array) -> list[Any]:
    """Describe each column by the clusters' means, or by their likeliest levels."""
    profile, columns = trace.profile, []
    levels, scored = profile.levels_by_column(), profile.scored(None)
    weighted = means * profile.sizes(scored)
    for place, entries in enumerate(np.split(weighted, profile.starts, axis=1)[1:]):
        likeliest = (f"{levels[place][each.argmax()]} ({each.max():.0%})" for each in entries)
        is_number = place in scored or place not in levels
        columns.append(entries.sum(axis=1) if is_number else list(likeliest))
    return columns


def kinds_of(trace: MixtureTrace) -> str:
    """Say which kind each column was taken as."""
    lists = (
        f"{d.kind.capitalize()}: {quoted(trace.features[d.places], _MOST_NAMES)}."
        for d in trace.densities
    )
    return " ".join(lists)


def predictors_of(trace: MixtureTrace) -> str:
    """Say what the weights depend on."""
    coding, notes = trace.mixing.coding, []
    if coding.names:
        notes.append(f"Covariates: {quoted(coding.names, _MOST_NAMES)}; see `coefficients()`.")
    if coding.group_labels:
        notes.append(f"{len(coding.group_labels):,} groups; see `shares()`.")
    return " ".join(notes)


def draws_of(trace: MixtureTrace, left_out: list[Any]) -> str:
    """Say how long the run was, and which of its chains the relabelled draws lack."""
    text = f"From {trace.n_chains} chain{'s' * (trace.n_chains != 1)} of {trace.n_draws:,} draws."
    if left_out:
        chains = f"chain{'s' * (len(left_out) > 1)} {', '.join(map(str, left_out))}"
        text += f" `idata` leaves out {chains}, in which fewer draws have this many clusters."
    return f"{text} {note}" if (note := note_on_budget(trace)) else text


def borders_of(identified: Relabelled, census: Census, rhat: float) -> str:
    """Say how far the chains differ, where that is more than their draws vary."""
    if not (census.n_subsamples and rhat > _PLAIN_RHAT):
        return ""
    gap = np.ptp(identified.weights[identified.rectangle].mean(axis=1), axis=0).max()
    return (
        f"The chains cut the clusters in different ways (r-hat {rhat:.2f}), and their weights "
        f"differ by up to {max(gap, 0.001):.3f}. The intervals cover all these cuts."
    )


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.4g}"


def as_text(title: str, table: pd.DataFrame, notes: Sequence[str], warnings: Sequence[str]) -> str:
    """Lay out the report for a terminal."""
    body = table.to_string(float_format=_number, max_cols=_MOST_FEATURES + 2, line_width=100)
    return "\n".join([title, body, *notes, *(f"Warning: {message}" for message in warnings)])


def as_html(title: str, table: pd.DataFrame, notes: Sequence[str], warnings: Sequence[str]) -> str:
    """Lay out the report for a notebook, where names must be read neither as HTML nor as TeX."""
    body = table.to_html(float_format=_number, max_cols=_MOST_FEATURES + 2, border=0)
    above, below = f"<b>{escape(title)}</b>", "<br>".join(map(escape, notes))
    doubts = "".join(f"<p><b>Warning:</b> {escape(message)}</p>" for message in warnings)
    content = f"<p>{above}</p>{body}<p>{below}</p>{doubts}"
    return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'
