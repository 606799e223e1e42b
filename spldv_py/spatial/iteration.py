"""Solve (I − λW)x = b by iteration, where a few solves would not repay a factorisation."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, bicgstab

from spldv_py.arrays import Floats
from spldv_py.spatial.filter import SpatialFilter

_TOLERANCE = 1e-13
_MOST_STEPS = 300


def solve_once(spatial: SpatialFilter, lam: float, b: Floats) -> Floats:
    """Return (I − λW)⁻¹b for one vector; factorise only if the iteration stalls."""
    A = LinearOperator(spatial.W.shape, lambda x: x - lam * (spatial.W @ x), dtype=float)
    x = bicgstab(A, b, x0=b, rtol=_TOLERANCE, maxiter=_MOST_STEPS)[0]
    if np.linalg.norm(A @ x - b) <= 100 * _TOLERANCE * np.linalg.norm(b):
        return x
    return spatial.at(lam).times(b)
