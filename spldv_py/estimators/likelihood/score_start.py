"""A start near the maximum, from the score of a fit that ignores dependence.

At λ = 0 the rows are independent, so the score for λ and its information need no factorisation.
Their ratio Δ overshoots, because dependence also reaches a unit through its neighbours' neighbours:
Δ ≈ λ/(1 − rλ), where r is the residuals' covariance at two links over that at one. On lattices and
nearest neighbours, with λ from 0 to 0.9, solving that for λ comes within about 0.05 of the truth.
"""

from typing import Any

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.estimators.likelihood.start import clear_sign, is_concentrated
from spldv_py.model.latent import LatentModel
from spldv_py.model.sites import GaussianSites

# The start stays within this share of the parameter's scale.
_FURTHEST = 0.9
# The neighbours are taken to explain at most this share of the variance of y*.
_MOST_SHARED = 0.75
# Each round brings the sites about three times nearer to EP's, and these spare its first sweep.
_MEAN_FIELD_ROUNDS = 4


def has_score_start(model: LatentModel) -> bool:
    """Say whether this is a binary or ordered probit whose one λ or ρ does not rest on hubs."""
    spatial = model.dependence.only
    if spatial is None or spatial.n != model.n or model.parts or model.outcome.has_scale:
        return False
    return bool(model.free.all()) and (not is_concentrated(spatial.W) or clear_sign(model) != 0)


def score_start(model: LatentModel, plain: Floats) -> tuple[Floats, GaussianSites]:
    """Improve a φ whose coefficients and cuts ignore dependence, and guess the sites there."""
    W, coef = model.dependence.filters[0].operator, model.parameters.coef
    index, jacobian, _ = model.index(plain)
    Q, (scale,) = jacobian[:, coef], model.dependence.scales
    alone = model.measurement.sites(plain).tilted(index, np.ones(model.n))
    residual, weight = alone.mean - index, 1 - alone.variance

    # The part of the neighbours' index that a row's own regressors explain says nothing of λ.
    lagged = W @ index if model.dependence.lags else np.zeros(model.n)
    explained = np.linalg.lstsq((Q.T * weight) @ Q, Q.T @ (weight * lagged))[0]
    lagged -= Q @ explained
    both_ways: Any = W + W.T  # sparse, or an array if most pairs are linked
    around, squares = both_ways @ residual, both_ways**2
    one_link = residual @ around / 2
    two_links = weight @ (around**2 - squares @ residual**2) / 4
    information = weight @ (lagged**2 + squares @ weight / 2)
    if not information * abs(one_link) > 0:
        return plain, alone.sites

    step = (residual @ lagged + one_link) / information
    dense = isinstance(W, np.ndarray)  # its links close triangles, so a negative r is noise
    r = np.clip(two_links / (one_link * weight.mean()), 0 if dense else -1 / scale, 1 / scale)
    share = step / max(1 + r * step, 0.5) / scale
    if dense:
        share = _short_of_pole(share, information * scale**2)
    lam = np.clip(share, -_FURTHEST, _FURTHEST) * scale
    # The plain fit's coefficients and cuts are in deviations of y*, and not of the error.
    deviation = (1 - min(lam * step * squares.sum() / (2 * model.n), _MOST_SHARED)) ** -0.5
    phi = deviation * plain
    phi[coef] -= deviation * lam * explained
    phi[model.parameters.spatial] = lam
    return phi, mean_field(model, phi, deviation * alone.mean)


def _short_of_pole(share: float, information: float) -> float:
    """Return the top of a parabola in λ plus the terms of log(1 − λ) past the second.

    That is the largest eigenvalue's part of the determinant. Dense weights say so little about λ
    that it rivals all the rest.
    """
    spread = (1 - share) ** 2 + 4 * max(share, 0) / information
    return min(share, 2 * share / (1 + share + spread**0.5))


def mean_field(model: LatentModel, phi: Floats, mean: Floats | None = None) -> GaussianSites:
    """Return the sites that each row would have if the others' y* were known to be their means."""
    (spatial,), lam = model.dependence.filters, phi[model.parameters.lam]
    index = model.index(phi).value
    sites, W = model.measurement.sites(phi), spatial.W
    # The units that a hub influences hold it in place. For the rest, a precision of 1 is nearer.
    precision = np.maximum(lam**2 * np.bincount(W.indices, W.data**2, model.n), 1)
    mean = sites.tilted(index, precision).mean if mean is None else mean
    for _ in range(_MEAN_FIELD_ROUNDS):
        centre = index + lam * (
            spatial.operator @ (mean if model.dependence.lags else mean - index)
        )
        centre += lam * (spatial.transposed @ (mean - centre))
        tilted = sites.tilted(mean + (centre - mean) / precision, precision)
        mean = tilted.mean
    return tilted.sites
