"""Expectation propagation for a Gaussian vector with a sparse precision and bounds on each unit.

Each unit's bounds are replaced by a Gaussian site exp(−τy²/2 + νy), chosen so that the unit's
mean and variance match those under its true bounds and all the other sites. Nothing here knows
which model supplied the precision, the linear term or the bounds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from spldv_py._kernels import normal
from spldv_py.arrays import Floats
from spldv_py.errors import EstimationError
from spldv_py.runtime.progress import tick
from spldv_py.spatial.filter import SpatialFilter
from spldv_py.spatial.hubs import HubFactor
from spldv_py.spatial.precision import Factor

_MOST_SWEEPS = 300
_LEAST_DAMPING = 0.1


class UnsettledError(EstimationError):
    """The sites found no fixed point; a search can catch this and step back."""


@dataclass(frozen=True, eq=False)
class Sites:
    """The precision τ and the linear term ν of each unit's site."""

    tau: Floats
    nu: Floats

    def toward(self, other: "Sites", share: float) -> "Sites":
        """Move part of the way to other sites."""
        return Sites(
            self.tau + share * (other.tau - self.tau), self.nu + share * (other.nu - self.nu)
        )


class Tilted:
    """Independent normals, the cavities, each held within its unit's bounds."""

    def __init__(self, center: Floats, precision: Floats, lower: Floats, upper: Floats) -> None:
        root = np.sqrt(precision)
        moments = normal.truncated_moments((lower - center) * root, (upper - center) * root)
        self.log_mass, shift, shrinkage, self.skewness, self.kurtosis = moments
        self.mean, self.variance = center + shift / root, shrinkage / precision
        tau = precision * np.maximum(1 / shrinkage - 1, 0)
        self.sites = Sites(tau, tau * self.mean + shift * root)


@dataclass(frozen=True, eq=False)
class BoundedGaussian:
    """The density exp(−y′Py/2 + h′y) between bounds, which may be infinite."""

    factor: Callable[[Floats], Factor | HubFactor]
    """Factors P + diag(τ)."""
    linear: Floats
    lower: Floats
    upper: Floats


class Approximation:
    """The Gaussian that given sites make: one sweep's factorisation, and what follows from it."""

    def __init__(self, target: BoundedGaussian, sites: Sites) -> None:
        self.target, self.sites = target, sites
        self.factor = target.factor(sites.tau)
        self.inverse = self.factor.inverse()
        self.mean = self.factor.solve(target.linear + sites.nu)
        self.variance = self.inverse.diagonal
        # The difference is positive, unless a huge site has taken all its digits.
        self.cavity_precision = np.maximum(1 / self.variance - sites.tau, 1e-15 * sites.tau)
        self.slope = sites.tau * self.mean - sites.nu
        self.cavity_mean = self.mean + self.slope / self.cavity_precision
        self.tilted = Tilted(self.cavity_mean, self.cavity_precision, target.lower, target.upper)

    @property
    def cavity_variance(self) -> Floats:
        """With ``cavity_mean``, each unit's distribution given only the other units' bounds."""
        return 1 / self.cavity_precision

    @cached_property
    def mismatch(self) -> float:
        """The summed squared gaps to the tilted moments: about the error of the log mass."""
        mean_gap = self.tilted.mean - self.mean
        variance_gap = self.tilted.variance / self.variance - 1
        return float(mean_gap @ (mean_gap / self.variance) + variance_gap @ variance_gap / 2)

    @property
    def log_mass(self) -> float:
        """The log probability of the bounds, less the prior's log kernel at ``mean``.

        That kernel is ½ log|P| − ½ (μ − m)′P(μ − m), where m = P⁻¹h.
        """
        precision = self.cavity_precision
        gaussian = self.slope**2 / precision - np.log(self.variance * precision)
        return float(self.tilted.log_mass.sum() + (gaussian.sum() - self.factor.logdet) / 2)


def settle(target: BoundedGaussian, sites: Sites, tolerance: float) -> Approximation:
    """Update all sites at once, until the mismatch is within ``tolerance``."""
    damping, last = 1.0, np.inf
    for _ in range(_MOST_SWEEPS):
        state = Approximation(target, sites)
        tick()
        if not np.isfinite(state.mismatch):
            break
        # A mismatch this small that no longer falls is rounding error.
        if state.mismatch <= tolerance or last <= state.mismatch < 1e-12 * len(sites.tau):
            return state
        if state.mismatch > last:
            damping = max(damping / 2, _LEAST_DAMPING)
        elif state.mismatch > last / 4:
            damping = min(1.1 * damping, 0.85)
        sites, last = sites.toward(state.tilted.sites, damping), state.mismatch
        del state  # Frees the factor before the next is made.
    raise UnsettledError(
        "Expectation propagation did not settle, so the likelihood cannot be evaluated at these "
        "parameters. Use values that fit the data better, with the spatial parameter further "
        "inside its admissible interval."
    )


def outcome_bounds(y: Floats) -> tuple[Floats, Floats]:
    """Return the bounds that binary outcomes put on latent values; NaN leaves a unit unbounded."""
    return np.where(y == 1, 0.0, -np.inf), np.where(y == 0, 0.0, np.inf)


def approximate(
    spatial: SpatialFilter, lam: float, mean: Floats, lower: Floats, upper: Floats
) -> Approximation:
    """Condition N(mean, (A′A)⁻¹) on the bounds."""
    filtered = mean - lam * (spatial.W @ mean)
    linear = filtered - lam * (spatial.W.T @ filtered)
    target = BoundedGaussian(partial(spatial.factor, lam), linear, lower, upper)
    first = Tilted(mean, np.ones(spatial.n), lower, upper).sites
    return settle(target, first, 1e-14 * spatial.n)
