"""Every use of PyMC's private names. If one of them goes, importing this fails."""

from collections.abc import Callable
from typing import Any, ClassVar

from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pymc.step_methods.compound import BlockedStep
from rich.progress import TextColumn
from rich.table import Column

register_log_density = _logprob.register
register_support_point = _support_point.register


class Printed:
    """A random variable that PyMC prints by the name of its ``law``."""

    law: ClassVar[str]

    @property
    def _print_name(self) -> tuple[str, str]:
        return self.law, rf"\operatorname{{{self.law}}}"


class Step(BlockedStep):
    """A step with a ``state_class`` of its own, which may show a column in the progress bar."""

    state_class: ClassVar[type]
    column: str | None = None

    @property
    def _state_class(self) -> type:  # type: ignore[override]
        return self.state_class

    def shown(self, stats: dict[str, Any]) -> str:
        """Give the column's entry for a draw, if these statistics are this step's."""
        return ""

    def _progressbar_config(self, n_chains: int = 1) -> Any:  # type: ignore[override]
        if not self.column:
            return [], {}
        text = TextColumn("{task.fields[ours]}", table_column=Column(self.column, ratio=1))
        return [text], {"ours": [""] * n_chains}

    def _make_progressbar_update_functions(self) -> tuple[Callable[..., Any]]:  # type: ignore[override]
        return (lambda stats: {"ours": entry} if (entry := self.shown(stats)) else {},)


for hook in ("_state_class", "_progressbar_config", "_make_progressbar_update_functions"):
    getattr(BlockedStep, hook)  # PyMC would silently pass over a hook that it has renamed.
