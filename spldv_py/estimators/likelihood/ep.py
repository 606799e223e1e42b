"""Expectation propagation (EP) for a Gaussian vector with a sparse precision, and a site on each.

Each site is replaced by a Gaussian one, exp(−τx²/2 + νx), chosen so that the value's mean and
variance match those under its true site and all the other Gaussian ones (Minka 2001; for bounds,
Cunningham, Hennig and Lacoste-Julien 2011).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.errors import EstimationError
from spldv_py.model.latent import LatentModel, Target
from spldv_py.model.partition import Partition
from spldv_py.model.sites import GaussianSites
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.progress import tick
from spldv_py.spatial.cholesky.numeric import SelectedInverse
from spldv_py.spatial.precision import Factor, Inverse

_MOST_SWEEPS = 300
_LEAST_DAMPING = 0.1
# From this many values, or 160 MB, only one factor is held at a time.
_LARGE_FACTOR = 20_000_000
# An interval this narrow, in units of σ, stands for a value seen exactly to about seven digits.
NARROW = 1e-3


class NoFixedPointError(EstimationError):
    """The sites found no fixed point; a search can catch this and step back."""


class Approximation:
    """The Gaussian that given sites make: one sweep's factorisation, and what follows from it."""

    def __init__(self, target: Target, sites: GaussianSites) -> None:
        self.target, self.sites = target, sites
        self.factor = target.factor(sites.tau)
        self.inverse = self.factor.inverse()
        self._solver: Factor | None = self.factor
        self.mean = self.solve(target.linear + sites.nu)
        self.variance = self.inverse.diagonal
        # The difference is positive, unless a huge site has taken all its digits.
        self.cavity_precision = np.maximum(1 / self.variance - sites.tau, 1e-15 * sites.tau)
        self.slope = sites.tau * self.mean - sites.nu
        self.cavity_mean = self.mean + self.slope / self.cavity_precision
        self.tilted = target.sites.tilted(self.cavity_mean, self.cavity_precision)

    def solve(self, b: Floats) -> Floats:
        """Return M⁻¹b."""
        self._solver = self._solver or self.target.factor(self.sites.tau)
        return self._solver.solve(b)

    def make_room(self) -> None:
        """Free a large factor before another is made. A later solve has to make it again."""
        kept = self.factor.kept
        if kept.pattern.value_start[-1] >= _LARGE_FACTOR and self.factor.hubs is None:
            kept.free()
            self._solver = None

    def inverse_beside(self, factor: Callable[[], Factor]) -> Inverse:
        """Invert M a finite difference away. That factor stands in for one that made room."""
        self.make_room()
        beside = factor()
        self._solver = self._solver or beside
        return beside.inverse()

    @property
    def selected(self) -> SelectedInverse:
        """The covariances on the pattern of the precision."""
        return self.inverse.selected

    @cached_property
    def shared_variances(self) -> list[tuple[Partition, Floats]]:
        """Each grouping with pairs off the pattern, and the variances that its effects explain."""
        return [
            (each, each.effect_loadings(self.selected) ** 2 * self.variance[each.members])
            for each in self.target.levels
            if not each.complete.all()
        ]

    @property
    def cavity_variance(self) -> Floats:
        """With ``cavity_mean``, each unit's distribution given only the other units' sites."""
        return 1 / self.cavity_precision

    @cached_property
    def mismatch(self) -> float:
        """The summed squared gaps to the tilted moments: about the error of the log mass."""
        mean_gap = self.tilted.mean - self.mean
        variance_gap = self.tilted.variance / self.variance - 1
        return float(mean_gap @ (mean_gap / self.variance) + variance_gap @ variance_gap / 2)

    @property
    def log_mass(self) -> float:
        """The log probability of the outcomes, less the prior's log kernel at ``mean``.

        That kernel is ½ log|P| − ½ (μ − m)′P(μ − m), where m = P⁻¹h.
        """
        precision = self.cavity_precision
        gaussian = self.slope**2 / precision - np.log(self.variance * precision)
        return float(self.tilted.log_mass.sum() + (gaussian.sum() - self.factor.logdet) / 2)


def fixed_point(target: Target, sites: GaussianSites, tolerance: float) -> Approximation:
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
    raise NoFixedPointError(
        "Expectation propagation did not settle, so the likelihood cannot be evaluated at these "
        "parameters. Use values that fit the data better, with the spatial parameter further "
        "inside its admissible interval."
    )


class Conditional(NamedTuple):
    """Normal distributions given the outcomes, in the response's own units."""

    mean: Floats  # (n,) of each row's y*, given every outcome but its own
    variance: Floats
    effects: list[tuple[Floats, Floats]]  # each grouping's means and variances, given every outcome
    model: LatentModel  # with every row in x
    state: Approximation


def conditional(
    model: LatentModel, theta: Floats, sites: GaussianSites | None = None
) -> Conditional:
    """Condition the latent values on the outcomes, at the reported parameters θ."""
    phi = model.working(theta)
    model = model.with_intervals(NARROW)
    state = fixed_point(model.target(phi), sites or first_sites(model, phi), 1e-14 * model.size)
    rows = (part[: model.n] for part in (state.cavity_mean, state.cavity_variance))
    variances = theta[model.parameters.variances]
    levels = zip(variances, model.by_level(state.mean), model.by_level(state.variance), strict=True)
    effects = [(np.sqrt(scale) * mean, scale * variance) for scale, mean, variance in levels]
    return Conditional(*model.latent(phi, *rows), effects, model, state)


def first_sites(model: LatentModel, phi: Floats) -> GaussianSites:
    """Return the sites that each row would have if it were independent of the others."""
    measurement = model.measurement
    return measurement.sites(phi).tilted(*measurement.first_cavities(model, phi)).sites
