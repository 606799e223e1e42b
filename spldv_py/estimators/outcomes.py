"""Draw outcomes from the spatial-lag or the spatial-error model."""

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.estimators.links import Link
from spldv_py.spatial.filter import SpatialFilter
from spldv_py.spatial.iteration import solve_once


def draw_outcome(
    spatial: SpatialFilter,
    index: Floats,
    lam: float,
    kind: str,
    link: Link,
    rng: np.random.Generator,
) -> Floats:
    """Return 0 or 1 for each unit, where ``index`` is Zδ and ``kind`` is "SAR" or "SEM"."""
    noise = link.noise(rng, spatial.n)
    if kind == "SAR":
        latent = solve_once(spatial, lam, index + noise)
    else:
        latent = index + solve_once(spatial, lam, noise)
    return (latent > 0).astype(float)
