"""The duration model as arrays: its likelihood, its frailties and their priors."""

import math
from dataclasses import dataclass

import numpy as np

from spldv_py._kernels import hazard
from spldv_py.arrays import Floats, Ints
from spldv_py.samplers.duration.vecchia import Neighbourhoods
from spldv_py.samplers.prior import CoefficientPrior, LogPrior, Prior, VariancePrior


@dataclass(frozen=True)
class RangePrior:
    """A gamma distribution."""

    shape: float
    scale: float

    @property
    def text(self) -> str:
        """Its description for a summary."""
        return f"gamma, shape {self.shape:.4g} and scale {self.scale:.4g}"

    def log_density(self, phi: Floats) -> Floats:
        """Return that of the range's logarithm, up to a constant."""
        return self.shape * np.log(phi) - phi / self.scale


@dataclass(frozen=True, eq=False)
class Frailties:
    """One frailty for each *site*: a unit or a group, or if they are spatial, a location."""

    site: Ints  # (units,)
    variance: VariancePrior
    distance: Floats | Neighbourhoods | None = None  # (sites, sites), or only between neighbours
    phi_prior: RangePrior | None = None

    @property
    def sites(self) -> int:
        """The number of frailties."""
        return int(self.site.max()) + 1 if self.distance is None else len(self.distance)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the covariance's parameters."""
        return ("sigma2_unit",) if self.distance is None else ("sigma2_unit", "range")


@dataclass(frozen=True, eq=False)
class HazardModel:
    """The rows at risk, with log hazard Zθ plus the frailty of the row's unit."""

    y: Floats
    Z: Floats  # (n, k), the baseline's indicators included; Fortran order saves a copy
    unit: Ints  # (n,)
    cloglog: bool
    prior: CoefficientPrior
    frailties: Frailties | None

    @property
    def sites(self) -> int:
        """The number of frailties."""
        return self.frailties.sites if self.frailties else 0

    @property
    def distance(self) -> Floats | Neighbourhoods | None:
        """The distances between the sites, if frailties are spatial."""
        return self.frailties.distance if self.frailties else None

    @property
    def site(self) -> Ints:
        """Each row's site; empty without frailty."""
        return self.frailties.site[self.unit] if self.frailties else np.empty(0, np.int64)

    @property
    def priors(self) -> list[tuple[str, str]]:
        """The (label, text) rows that state the priors in a summary."""
        rows = [("Prior, coefficients", self.prior.text)]
        if self.frailties:
            rows.append(("Prior, sigma2_unit", self.frailties.variance.text))
        if self.frailties and self.frailties.phi_prior:
            rows.append(("Prior, range", self.frailties.phi_prior.text))
        return rows

    def log_prior(self, draws: Floats) -> LogPrior:
        """Evaluate the prior at draws of θ, and then of σ² and φ if the model has them."""
        theta, covariance = np.split(draws, [self.Z.shape[1]], axis=1)
        spread = np.zeros(len(draws))
        if self.frailties:
            spread += self.frailties.variance.log_density(covariance[:, 0])
        if self.frailties and self.frailties.phi_prior:
            spread += self.frailties.phi_prior.log_density(covariance[:, 1])
        return LogPrior(self.prior.log_density(theta), spread)

    def compiled(self) -> hazard.HazardTarget:
        """Return the kernel's view of the model."""
        rows = np.flatnonzero(self.y).astype(np.int64), self.site.astype(np.int64)
        prior = self.prior.mean, self.prior.precision
        Z = np.asfortranarray(self.Z)
        data, distance = (Z, *rows, self.sites, self.cloglog, *prior), self.distance
        if isinstance(distance, Neighbourhoods):
            sparse = distance.columns, distance.distance, distance.slots
            return hazard.HazardTarget(*data, None, sparse)
        return hazard.HazardTarget(*data, distance)


def range_prior(prior: Prior, widest: float, paper: bool) -> RangePrior:
    """Fill the unset fields. The default has 95% between 2% and 78% of the largest distance.

    The paper's mean leaves a correlation of 0.05 at half the largest distance.
    """
    if paper:
        return RangePrior(widest / 2 / math.log(20), 1.0)
    return RangePrior(prior.range_shape or 1.5, prior.range_scale or widest / 6)


def event_log_likelihood(log_hazard: Floats, cloglog: bool) -> Floats:
    """Return the log-likelihood of a row with an adoption. Any other row's is minus its hazard."""
    rate = hazard_of(log_hazard)
    return np.log(-np.expm1(-rate)) if cloglog else log_hazard - rate


def hazard_of(log_hazard: Floats) -> Floats:
    """Exponentiate, staying clear of zero and infinity even after a sum over rows."""
    return np.exp(np.clip(log_hazard, -600, 600))


def adoption_probability(log_hazard: Floats) -> Floats:
    """Return the probability of adopting within a period."""
    return -np.expm1(-hazard_of(log_hazard))


def correlation(distance: Floats, phi: float) -> Floats:
    """Return the frailties' correlation matrix, with the kernel's floor and nugget."""
    matrix = np.exp(np.maximum(distance / -phi, -50))
    matrix[np.diag_indices_from(matrix)] += 1e-10
    return matrix
