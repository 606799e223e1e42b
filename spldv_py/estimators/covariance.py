"""Inverses of information matrices, whatever the scales of the parameters."""

from collections.abc import Sequence

import numpy as np

from spldv_py.arrays import Bools, Floats
from spldv_py.errors import EstimationError, listing

_REMEDY = (
    "Look for regressors that are nearly collinear or that predict the response perfectly, "
    "and simplify the formula. Centre a variable such as the year before taking its powers."
)


def invert_information(
    information: Floats, names: Sequence[str], tol: float = 1e-13, remedy: str = _REMEDY
) -> Floats:
    """Invert a symmetric positive definite matrix, or name the parameters that prevent it.

    The matrix counts as singular when, scaled to a unit diagonal, its smallest eigenvalue is
    under ``tol`` times its largest.
    """
    diagonal = np.diag(information)
    unusable = ~np.isfinite(information).all(axis=1) | (diagonal <= 0)
    if unusable.any():
        raise singular_covariance(names, unusable, remedy)
    scale = np.outer(diagonal**-0.5, diagonal**-0.5)
    values, vectors = np.linalg.eigh(scale * (information + information.T) / 2)
    flat = values <= tol * values.max(initial=0)
    if flat.any():
        raise singular_covariance(names, involved(vectors[:, flat]), remedy)
    root = vectors / np.sqrt(values)
    return scale * (root @ root.T)


def involved(directions: Floats) -> Bools:
    """Mark the parameters that take a real part in any of these unit columns."""
    share = np.abs(directions).max(axis=1)
    return share > 0.1 * share.max()


def singular_covariance(names: Sequence[str], culprits: Bools, remedy: str) -> EstimationError:
    """Make the error for parameters that the sample cannot tell apart."""
    shown = listing(name for name, culprit in zip(names, culprits, strict=True) if culprit)
    return EstimationError(
        f"The covariance of the estimates is singular: the sample does not determine {shown}. "
        f"{remedy}"
    )
