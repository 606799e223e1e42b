"""Klier and McMillen's GMM, linearised around the model without spatial dependence."""

from dataclasses import dataclass

import numpy as np

from spldv_py.arrays import Floats, Sparse
from spldv_py.errors import EstimationError
from spldv_py.estimators.covariance import invert_information
from spldv_py.estimators.gmm.instruments import (
    OrthogonalCoordinates,
    lambda_shift,
    triangular_inverse,
)
from spldv_py.estimators.plain import PlainFit, fit_plain, weighted_gram
from spldv_py.model.links import Link

_REMEDY = "The instruments are too weak. Add a regressor that matters, or use sbinary_ris."
# The lagged index has a long tail if some row is so many mean distances from its mean. A normal
# one reaches about 6 in a million rows.
_LONG_TAIL = 8.0


@dataclass(frozen=True)
class LGMMEstimate:
    """The estimate of (δ, λ), and its HC3 covariance in the `OrthogonalCoordinates`."""

    params: Floats
    covariance: Floats
    lambda_shift: float  # how far other instruments would move λ, in standard errors


def estimate_lgmm(
    plain: PlainFit,
    coordinates: OrthogonalCoordinates,
    W: Sparse,
    alternative: Floats | None = None,
) -> LGMMEstimate:
    """Regress v + d∘a on d∘[Z, Wa] by two-stage least squares, where d = −∂v/∂a."""
    if not plain.converged:
        raise EstimationError(
            "The model without spatial dependence has no finite estimate, so there is nothing to "
            "linearise around. Look for regressors that predict the response perfectly."
        )
    Q, k, n = coordinates.instruments.Q, coordinates.instruments.k, len(plain.index)
    G = np.column_stack([Q[:, :k], W @ plain.index]) * plain.curvature[:, None]
    projected = Q.T @ G / np.sqrt(n)
    invert_information(projected.T @ projected, coordinates.names, remedy=_REMEDY)
    rotation, triangle = np.linalg.qr(projected)
    fitted_basis = Q @ (rotation / np.sqrt(n))
    response = plain.residual + plain.curvature * plain.index
    loadings = response @ fitted_basis
    residual = response - fitted_basis @ loadings
    leverage = np.einsum("ij,ij->i", fitted_basis, fitted_basis)
    if leverage.max() > 1 - 1e-10:
        raise EstimationError(
            "One observation alone determines a parameter, so the covariance is singular. Drop "
            "the regressor that singles it out, or lower nins."
        )
    bread = triangular_inverse(triangle)
    meat = weighted_gram(fitted_basis, (residual / (1 - leverage)) ** 2)
    found = bread @ loadings
    shift = 0.0 if alternative is None else lambda_shift(G, response - G @ found, Q, alternative)
    return LGMMEstimate(coordinates.basis @ found, bread @ meat @ bread.T, shift)


def linearisation_gap(
    estimate: LGMMEstimate,
    y: Floats,
    plain: PlainFit,
    coordinates: OrthogonalCoordinates,
    W: Sparse,
    link: Link,
) -> float:
    """Measure, in standard errors, how far the neighbours of outlying rows mislead the expansion.

    It takes each residual as linear in λWa. Beside an outlying index the probability reaches 0 or 1
    at once, so those few rows pin λ near zero. A plain fit on [Z, Wa] keeps the link's curve.
    """
    lagged = W @ plain.index
    distance = np.abs(lagged - lagged.mean())
    if distance.max() <= _LONG_TAIL * distance.mean():
        return 0.0
    curved = fit_plain(y, np.column_stack([coordinates.regressors, lagged]), link)
    basis = coordinates.basis
    errors = np.sqrt(np.einsum("ij,jk,ik->i", basis, estimate.covariance, basis))
    return float(np.abs((estimate.params - basis @ curved.coef) / errors).max())
