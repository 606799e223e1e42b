"""How the fixed point of expectation propagation moves with the parameters.

Linearising the moment equations gives the Hessian without a fixed point per parameter. With s the
variances, c the change in the cavity precisions and g = τμ − ν the sites' slopes, for each
direction at once:

    M dμ = dg₀ − f,   f = (κ₃c/2 − dm₀)/s
    dτ   = −(κ₃(dμ/s + f) − κ₄c/2 + dv₀)/s²
    c    = (O dτ − ds₀)/s²

κ₃ and κ₄ are the tilted cumulants. A parameter acts directly on the log density's slope (dg₀), on
the variances (ds₀) and, if it moves a site, on the tilted mean and variance (dm₀, dv₀). O holds
the squared covariances between different units, of which we keep those on the pattern of the
precision, and those that a shared effect explains. The rest matter only under very strong
dependence, and then along few directions, for which the caller folds them into ds₀.
"""

from dataclasses import dataclass

import numpy as np

from spldv_py._kernels.pairs import squares_times
from spldv_py.arrays import Floats, Ints
from spldv_py.estimators.likelihood.ep import Approximation
from spldv_py.model.sites import GaussianSites, Sites, TiltedSlopes
from spldv_py.runtime.progress import tick

_MOST_ROUNDS = 40
_MULTIPLIER_TOLERANCE = 0.02


def squared_covariances(state: Approximation, x: Floats) -> Floats:
    """Return Ox, for x of shape (n,) or (n, k)."""
    pattern, covariances = state.selected.pattern, state.selected.values
    columns = x.reshape(len(x), -1)
    ordered = columns.take(pattern.order, axis=0)
    product = squares_times(pattern.entry_start, pattern.entry_row, covariances, ordered)
    product = product.take(pattern.rank, axis=0)
    for levels, shared in state.shared_variances:
        weighted = shared[:, None] * columns[levels.members]
        product[levels.members] += shared[:, None] * levels.distant_sums(weighted)
    return product.reshape(x.shape)


@dataclass(frozen=True, eq=False)
class DirectEffects:
    """dg₀ for every parameter; ds₀ for those at ``moving``; dm₀ and dv₀ for the sites' own."""

    slope: Floats
    moving: Ints
    variance: Floats
    tilted: TiltedSlopes


@dataclass(frozen=True, eq=False)
class LinearResponse:
    """Changes per unit (rows) and parameter (columns).

    One more column, the last, is the change that would take the present sites to the fixed point.
    """

    mean: Floats
    tau: Floats
    cavity_precision: Floats
    slope: Floats

    def cavities(self, state: Approximation, step: Floats) -> tuple[Floats, Floats]:
        """Return the cavities' means and precisions expected after a step in the parameters."""
        move = np.append(step, 1.0)
        growth = np.clip(self.cavity_precision @ move / state.cavity_precision, -0.5, 1)
        precision = state.cavity_precision * (1 + growth)
        mean = state.mean + self.mean @ move + (state.slope + self.slope @ move) / precision
        return mean, precision

    def sites(self, state: Approximation, step: Floats, sites: Sites) -> GaussianSites:
        """Return the Gaussian sites expected after that step, which leads to these true ones."""
        return sites.tilted(*self.cavities(state, step)).sites


def linear_response(
    state: Approximation, direct: DirectEffects, tolerance: float
) -> LinearResponse:
    """Solve the linearised equations by iteration, to a relative ``tolerance``."""
    tilted, s, own = state.tilted, state.variance[:, None], state.target.sites.moving
    kappa3, kappa4 = (cumulant[:, None] for cumulant in _scaled_cumulants(state))
    mean_gap = (tilted.mean - state.mean) / state.variance
    variance_gap = (tilted.variance - state.variance) / state.variance**2

    slope = np.column_stack([direct.slope, np.zeros(len(s))])
    at_fixed_tau = np.zeros_like(slope)
    at_fixed_tau[:, direct.moving] = -direct.variance / s**2
    cavity, share, last = at_fixed_tau, 1.0, np.inf
    for _ in range(_MOST_ROUNDS):
        force = kappa3 / 2 * cavity
        force[:, own] -= direct.tilted.mean / s
        force[:, -1] -= mean_gap
        mean = state.solve(slope - force)
        tau = kappa4 / 2 * cavity - kappa3 / s**2 * mean - kappa3 / s * force
        tau[:, own] -= direct.tilted.variance / s**2
        tau[:, -1] -= variance_gap
        change = squared_covariances(state, tau) / s**2 + at_fixed_tau - cavity
        error = _relative_size(change[:, :-1], tau[:, :-1])
        tick(0)
        if error <= tolerance:
            break
        share = share / 2 if error > last else share
        cavity, last = cavity + share * change, error
    return LinearResponse(mean, tau, cavity, state.sites.tau[:, None] * mean + force)


def cavity_multipliers(state: Approximation, weights: LinearResponse) -> Floats:
    """Return how a weighted sum of the response moves with an error in each equation for c.

    ``weights`` has one column. This solves the transposed equations, by the same iteration.
    """
    s, (kappa3, kappa4) = state.variance, _scaled_cumulants(state)
    by_mean = weights.mean + state.sites.tau * weights.slope
    multipliers, share, last = np.zeros(len(s)), 1.0, np.inf
    for _ in range(_MOST_ROUNDS):
        by_tau = weights.tau + squared_covariances(state, multipliers / s**2)
        by_force = weights.slope - by_tau * kappa3 / s
        by_force -= state.solve(by_mean - by_tau * kappa3 / s**2)
        change = weights.cavity_precision + (kappa4 * by_tau + kappa3 * by_force) / 2 - multipliers
        error = _relative_size(change[:, None], (multipliers + change)[:, None])
        share = share / 2 if error > last else share
        multipliers, last = multipliers + share * change, error
        if error <= _MULTIPLIER_TOLERANCE:
            break
    return multipliers


def _scaled_cumulants(state: Approximation) -> tuple[Floats, Floats]:
    """Return κ₃/s and κ₄/s²."""
    tilted, s = state.tilted, state.variance
    return tilted.skewness * tilted.variance**1.5 / s, tilted.kurtosis * tilted.variance**2 / s**2


def _relative_size(change: Floats, reference: Floats) -> float:
    changes, sizes = (np.einsum("ij,ij->j", x, x) for x in (change, reference))
    return float(np.sqrt((changes / np.maximum(sizes, 1e-300)).max()))
