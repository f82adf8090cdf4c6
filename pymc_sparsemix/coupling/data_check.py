"""Look at the observed data before a chain uses them."""

import pymc as pm

from pymc_sparsemix.coupling.reader import Reader
from pymc_sparsemix.model.changes import check_cells
from pymc_sparsemix.model.declaration import Declaration


class DataCheck:
    """Refuses data, as they are when it is called, that the mixture was not declared for."""

    def __init__(self, model: pm.Model, declaration: Declaration) -> None:
        self.declaration = declaration
        names = {"rows": declaration.name, "allocations": f"{declaration.name}_allocations"}
        observed = {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
        given = {part: observed[name] for part, name in names.items() if name in observed}
        self.parts, self.read = list(given), Reader(model, list(given.values()), None)

    def __call__(self) -> None:
        """Check whatever has changed since the last call."""
        if not self.read.is_stale():
            return
        d, given = self.declaration, dict(zip(self.parts, self.read({}), strict=True))
        self.read.seen, seen = None, self.read.seen  # Data that were refused stay unseen.
        if "rows" in given:
            check_cells(d, given["rows"])
            for density in d.densities:
                density.check_rows(d.name, given["rows"][:, density.columns])
            for family in () if d.has_offset else d.families:
                family.check_sampled(given["rows"][:, family.density.columns])
        if (
            "allocations" in given
            and d.known is not None
            and ((d.known >= 0) & (given["allocations"] != d.known)).any()
        ):
            raise ValueError(
                f"The observed allocations of {d.name!r} contradict its `labels`, whose classes "
                "count from 0 in order of appearance. Leave out `labels`."
            )
        self.read.seen = seen
