"""A clustering in a few lines, as text and as HTML."""

from collections.abc import Sequence
from html import escape

import pandas as pd

_MOST_FEATURES = 12


def headline(n_clusters: int, posterior: pd.Series, n_rows: int) -> str:
    """Say how many clusters there are, and how sure that is."""
    rivals = posterior.drop(n_clusters).nlargest(3)
    others = ", ".join(f"{h}: {p:.0%}" for h, p in rivals[rivals > 0.005].items())
    return (
        f"{n_clusters} cluster{'s' * (n_clusters != 1)} in {n_rows:,} rows, with posterior "
        f"probability {posterior[n_clusters]:.0%}" + (f" ({others})" if others else "")
    )


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.4g}"


def as_text(lines: Sequence[str], table: pd.DataFrame, warnings: Sequence[str]) -> str:
    """Lay out the report for a terminal."""
    body = table.to_string(float_format=_number, max_cols=_MOST_FEATURES + 2, line_width=100)
    return "\n".join([*lines, body, *(f"Warning: {message}" for message in warnings)])


def as_html(lines: Sequence[str], table: pd.DataFrame, warnings: Sequence[str]) -> str:
    """Lay out the report for a notebook, where names must be read neither as HTML nor as TeX."""
    body = table.to_html(float_format=_number, max_cols=_MOST_FEATURES + 2, border=0)
    notes = "".join(f"<p><b>Warning:</b> {escape(message)}</p>" for message in warnings)
    title, *more = map(escape, lines)
    content = f"<p>{'<br>'.join([f'<b>{title}</b>', *more])}</p>{body}{notes}"
    return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'
