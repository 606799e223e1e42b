"""The probit and the logit without spatial dependence, and their generalised residuals."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spldv_py._kernels import moments as kernel
from spldv_py.arrays import Floats, Sparse
from spldv_py.model.links import LOGIT, PROBIT, Link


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


@dataclass(frozen=True)
class PlainFit:
    """A maximum-likelihood fit that treats the units as independent."""

    coef: Floats
    index: Floats
    residual: Floats
    curvature: Floats
    """Minus the derivative of each generalised residual in its index."""
    information: Floats
    """Minus the Hessian of the log-likelihood."""
    iterations: int
    converged: bool


def fit_plain(y: Floats, Z: Floats, link: Link = PROBIT, maxiter: int = 100) -> PlainFit:
    """Maximise the likelihood by Newton's method."""
    Z, coef = np.ascontiguousarray(Z, dtype=float), np.zeros(Z.shape[1])
    for iterations in range(maxiter + 1):
        found = moments_at(y, Z, coef, Z, link)
        score, information = found.sums, -found.jacobian
        scale = np.maximum(np.diag(information), 1e-300) ** -0.5
        step = scale * np.linalg.lstsq(information * np.outer(scale, scale), score * scale)[0]
        flat = step @ score < 1e-14
        if flat or iterations == maxiter:
            break
        coef = coef + step
    # Under separation the likelihood flattens while the index still moves.
    converged = bool(flat and np.abs(Z @ step).max() < 1e-3)
    return PlainFit(coef, found.a, found.residual, -found.slope, information, iterations, converged)


def separated_levels(y: Floats, Z: Floats) -> Floats:
    """Return orthonormal columns that span the indices which no seen outcome bounds.

    Newton's method runs along them until the information there is rounding error.
    """
    basis, seen = np.linalg.qr(Z)[0], ~np.isnan(y)
    information, directions = np.linalg.eigh(fit_plain(y[seen], basis[seen]).information)
    return basis @ directions[:, information < 1e-10]


def lag_correlation(y: Floats, W: Sparse) -> float:
    """Return the correlation of the response with its spatial lag, or 0 if that is constant."""
    own, lagged = y - y.mean(), W @ y
    lagged -= lagged.mean()
    spread = np.linalg.norm(own) * np.linalg.norm(lagged)
    return float(own @ lagged / spread) if spread > 0 else 0.0
