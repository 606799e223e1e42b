"""The moments H′v of the generalised residual, for an index that is linear in its coefficients."""

from typing import NamedTuple

import numpy as np

from spldv_py._kernels import moments as kernel
from spldv_py.arrays import Floats
from spldv_py.estimators.links import LOGIT, Link


class Moments(NamedTuple):
    """Sums over the rows, and the values behind them."""

    sums: Floats  # (p,) H′v
    jacobian: Floats  # (p, k) its derivative in the coefficients
    a: Floats  # (n,) the index
    residual: Floats  # (n,) v
    slope: Floats  # (n,) ∂v/∂a
    bend: Floats  # (n,) ∂²v/∂a²


def moments_at(y: Floats, X: Floats, coef: Floats, H: Floats, link: Link) -> Moments:
    """Evaluate the moments at the index X·coef."""
    y, X, coef, H = (np.ascontiguousarray(each, dtype=float) for each in (y, X, coef, H))
    sums, jacobian, per_row = kernel.moments(y, X, coef, H, link.name == LOGIT.name)
    return Moments(sums, jacobian, *per_row)


def weighted_gram(H: Floats, weights: Floats) -> Floats:
    """Return H′diag(weights)H."""
    return H.T @ (H * weights[:, None])
