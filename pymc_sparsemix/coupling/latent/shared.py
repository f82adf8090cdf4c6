"""Move the terms' shared parameters, with the latent rows and their means integrated out.

Given the rows, a fixed effect or a noise level can hardly move, since the rows have absorbed it.
Here the rows and the means keep their noise, and follow.
"""

from typing import TYPE_CHECKING

import numpy as np

from pymc_sparsemix.coupling.latent.rows import Clusters, Placed
from pymc_sparsemix.numerics.linalg import Floats

if TYPE_CHECKING:
    from pymc_sparsemix.coupling.latent.block import LatentBlock

_BEST_ACCEPTANCE = 0.3  # of a walk that avoids short steps (Yang and Rodríguez 2013)


def move_shared(block: "LatentBlock") -> None:
    """Walk along each shared parameter in turn, in steps that warm-up tunes."""
    latent, rng, clusters = block.latent, block.rng, block.clusters()
    evidence, centers, roots = block.absorb(latent.given, clusters.labels, clusters.precisions)
    noise, white = (
        latent.noise(clusters),
        np.linalg.solve(roots, (clusters.means - centers)[..., None]),
    )
    latent.forget()
    present: float = evidence.sum() + latent.residuals.sum() + latent.other_terms

    def follow() -> tuple[float, Clusters, Placed]:
        latent.make_messages()
        evidence, centers, roots = block.absorb(latent.given, clusters.labels, clusters.precisions)
        moved = clusters._replace(means=centers + (roots @ white)[..., 0])
        placed = latent.place(moved, noise)
        return evidence.sum() + placed.residuals.sum() + latent.other_terms, moved, placed

    shared: Floats = latent.shared
    for j in range(len(shared)):
        before = shared[j], latent.H.copy(), latent.h.copy()
        shared[j] += latent.walk[j] * (rng.choice([-0.95, 0.95]) + 0.3 * rng.standard_normal())
        proposed, moved, placed = follow()
        if accepted := bool(block.accepts(proposed - present)):
            present, block.core.components.means[...] = proposed, moved.means
            latent.adopt(placed, True)
        else:
            shared[j], latent.H[...], latent.h[...] = before
        if block.space.tuning[0]:
            latent.walk[j] *= np.exp(
                (accepted - _BEST_ACCEPTANCE) * min(1, 3 / latent.age[0] ** 0.5)
            )
