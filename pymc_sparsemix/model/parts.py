"""Add the random variables of one mixture to the model."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_sparsemix.model.declaration import Declaration, Part
from pymc_sparsemix.model.density import Density, Tensor
from pymc_sparsemix.model.layout import Layout
from pymc_sparsemix.model.variables import MixturePart
from pymc_sparsemix.support.compat import call_random


class Parts:
    """Registers parts under the mixture's name, and notes in its declaration how."""

    def __init__(self, model: pm.Model, declaration: Declaration, layout: Layout) -> None:
        self.model, self.declaration, self.layout = model, declaration, layout
        self.name, self.K = declaration.name, declaration.K
        self.variables: dict[str, Tensor] = {}
        self.component_dim = f"{self.name}_component"
        model.add_coord(self.component_dim, range(self.K))

    def feature_dim(self, density: Density, suffix: str = "") -> str:
        """Name the dimension of a block's features; with a ``suffix``, a second one like it."""
        whole, r = self.layout.dims[1], self.declaration.r
        if density.r == r and not suffix:
            return whole
        dim = f"{self.name}_{'feature' if density.r == r else density.kind}{suffix}"
        labels = self.model.coords[whole] or range(r)
        self.model.add_coord(dim, [labels[place] for place in density.places])
        return dim

    def per_component(self, names: Iterable[str]) -> list[Tensor]:
        """Return these parts with the components first; a common one is repeated for each."""
        common = self.declaration.common
        return [
            pt.repeat(self.variables[part][None], self.K, axis=0)
            if part in common
            else self.variables[part]
            for part in names
        ]

    def make(
        self,
        kind: type[MixturePart],
        part: str,
        *parameters: Any,
        size: tuple[Any, ...] | None = None,
        transform: Any = None,
        constants: Any = None,
    ) -> Tensor:
        """Declare a part, but leave it out of the model. Its operation gets the ``constants``."""
        declaration = self.declaration
        if part in declaration.parts:
            raise ValueError(
                f"Two families of mixture {self.name!r} have a part {part!r}. Start the names of a "
                "new family's parts with its key."
            )
        # Plain Python floats would become float32 constants where they fit.
        exact = [np.float64(value) if isinstance(value, float) else value for value in parameters]
        rv = call_random(kind(declaration, part, constants), *exact, size=size)
        sources = set(ancestors([rv], self.variables.values()))
        parents = frozenset(name for name, parent in self.variables.items() if parent in sources)
        declaration.parts[part] = Part(transform, parents, len(size or ()))
        self.variables[part] = rv
        return rv

    def add(
        self,
        kind: type[MixturePart],
        part: str,
        *parameters: Any,
        dims: tuple[str, ...] | None = None,
        observed: Tensor | None = None,
        **options: Any,
    ) -> Tensor:
        """`make` a part, and add it to the model."""
        return self.model.register_rv(
            self.make(kind, part, *parameters, **options),
            self.declaration.variable_name(part),
            default_transform=options.get("transform"),
            dims=dims,
            observed=observed,
        )
