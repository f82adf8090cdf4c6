"""A sweep, tied to one workspace."""

from collections.abc import Mapping

from pymc_sparsemix.kernels.program import Call, Program, fuse, program
from pymc_sparsemix.kernels.split_merge import split_or_merge
from pymc_sparsemix.steps.corrections import Corrected
from pymc_sparsemix.steps.graph import Reader
from pymc_sparsemix.steps.outcomes import OutcomeAllocations
from pymc_sparsemix.steps.sweep import Stage
from pymc_sparsemix.steps.workspace import Workspace


class Runner:
    """Runs stages, each corrected for the ``terms`` that depend on its part."""

    def __init__(self, space: Workspace, stages: list[Stage], terms: Mapping[str, Reader]) -> None:
        self.space, self.stages, self.terms = space, stages, terms
        self.calls = fuse(call for stage in stages for call in self._bind(stage))
        only = self.calls[0] if len(self.calls) == 1 else None
        self.whole = only if isinstance(only, Program) else None  # if no stage needs Python
        self.splits = any(stage.kernel is split_or_merge for stage in stages)

    def _bind(self, stage: Stage) -> list[Call]:
        corrected = [part for part in stage.parts if part in self.terms]
        if corrected == ["allocations"]:
            return [OutcomeAllocations(self.space, self.terms["allocations"])]
        if isinstance(stage.kernel, str):
            return self.space.passes.calls[stage.kernel]
        kernel = program(self.space.state, [stage.kernel])
        if not corrected:
            return [kernel]
        return [Corrected(self.space, corrected[0], kernel, self.terms[corrected[0]])]

    def run(self, n_sweeps: int) -> None:
        """Sweep."""
        if self.whole:
            self.whole.repeat(n_sweeps)
            return
        for _ in range(n_sweeps):
            for call in self.calls:
                call()
