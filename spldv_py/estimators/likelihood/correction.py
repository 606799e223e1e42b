"""What expectation propagation leaves out of the log-likelihood, as a sum over pairs of units.

EP matches two moments of each unit. The next terms of the cumulant expansion (Opper, Paquet and
Winther 2013), over the pairs on the precision's pattern, are

    Σ γ₃ᵢγ₃ⱼ rᵢⱼ³/6  +  Σ γ₄ᵢγ₄ⱼ rᵢⱼ⁴/24,

with the tilted skewness γ₃, the excess kurtosis γ₄ and the correlations r of M⁻¹. The expansion is
asymptotic, and the terms in three units that come next take back more than the second sum adds. So
we stop halfway through that sum, as is usual for an alternating series. Against simulation of
independent blocks at λ = 0.9, that leaves a fifth of the error in the estimate or less.
"""

import math
from dataclasses import dataclass

import numpy as np

from spldv_py._kernels.pairs import pair_terms
from spldv_py.arrays import Floats
from spldv_py.estimators.likelihood.ep import Tilted
from spldv_py.estimators.likelihood.ep_likelihood import EPPoint
from spldv_py.spatial.cholesky import numeric as cholesky

_THIRD, _FOURTH = math.sqrt(1 / 6), math.sqrt(0.5 / 24)
# The correction's relative error grows with the correlations: it is about this much, plus that
# times their mean fourth power. Both are fitted to the same simulations.
_LEAST_ERROR, _ERROR_PER_STRENGTH = 0.01, 1.5
_DIFFERENCE = 1e-6


@dataclass(frozen=True, eq=False)
class Correction:
    """What to add to ℓ_EP and to its gradient, and the relative error to expect of both."""

    value: float
    gradient: Floats
    relative_error: float


def pair_correction(point: EPPoint) -> Correction:
    """Correct a point, at the cost of one factorisation and inverse for any number of parameters.

    The sum changes by tr(G dΣ) = −tr(ΣGΣ dM), and ΣGΣ is the derivative of the inverse along G.
    """
    model, state, response = point.model, point.state, point.response
    selected, tilted = state.selected, state.tilted
    pattern, values = selected.pattern, point.phi[model.moving]
    cumulants = _THIRD * tilted.skewness[pattern.order], _FOURTH * tilted.kurtosis[pattern.order]
    value, strength, by_cumulant, G = pair_terms(
        pattern.entry_start, pattern.entry_row, selected.values, *cumulants
    )
    # Changes along each parameter, and last along the way to the sites' fixed point.
    changes = _through_cumulants(point, by_cumulant[:, pattern.rank] * [[_THIRD], [_FOURTH]])
    if size := float(np.abs(G[pattern.diagonal_entries] * selected.diagonal).max()):
        step = _DIFFERENCE / max(size, 1e-3)
        G *= step
        G += model.precision.entries(values, state.sites.tau)
        by_entry = cholesky.factor(pattern, G).inverse().values
        by_entry -= selected.values
        by_entry /= step
        changes += by_entry[pattern.diagonal_entries] @ response.tau
        changes[model.moving] += model.precision.slope_traces(values, by_entry)
    error = min(_LEAST_ERROR + _ERROR_PER_STRENGTH * strength, 1.0)
    return Correction(value + changes[-1], changes[:-1], error)


def _through_cumulants(point: EPPoint, by_cumulant: Floats) -> Floats:
    """Carry derivatives in each unit's γ₃ and γ₄ through its standardised bounds."""
    state, response, bounds = point.state, point.response, point.model.bounds
    centre, precision = state.cavity_mean, state.cavity_precision
    lower, upper, step = state.target.lower, state.target.upper, _DIFFERENCE / np.sqrt(precision)
    changes, own = np.zeros(len(point.phi) + 1), point.model.parameters.outcome
    here = np.array([state.tilted.skewness, state.tilted.kurtosis])

    def slope(lower: Floats, upper: Floats) -> Floats:
        moved = Tilted(centre, precision, lower, upper)
        return ((np.array([moved.skewness, moved.kurtosis]) - here) * by_cumulant).sum(
            axis=0
        ) / step

    by_lower, by_upper = slope(lower - step, upper), slope(lower, upper + step)
    by_centre, by_log_precision = by_lower - by_upper, np.zeros(len(centre))
    for by_bound, bound, slopes in (
        (-by_lower, lower, bounds.lower_slopes),
        (by_upper, upper, bounds.upper_slopes),
    ):
        changes[own] += by_bound @ slopes
        by_log_precision += by_bound * np.where(np.isfinite(bound), bound - centre, 0) / 2
    # The cavity's mean is μ + g/precision.
    by_precision = (by_log_precision - by_centre * state.slope / precision) / precision
    changes += by_centre @ response.mean + (by_centre / precision) @ response.slope
    return changes + by_precision @ response.cavity_precision
