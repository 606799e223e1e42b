"""The probit and the logit without spatial dependence, from which the spatial fits start."""

from dataclasses import dataclass

import numpy as np

from spldv_py.arrays import Floats, Sparse
from spldv_py.estimators.links import PROBIT, Link
from spldv_py.estimators.moments import moments_at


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


def lag_correlation(y: Floats, W: Sparse) -> float:
    """Return the correlation of the response with its spatial lag, or 0 if that is constant."""
    own, lagged = y - y.mean(), W @ y
    lagged -= lagged.mean()
    spread = np.linalg.norm(own) * np.linalg.norm(lagged)
    return float(own @ lagged / spread) if spread > 0 else 0.0
