"""Sites: what each outcome says about its own latent value, as expectation propagation needs it.

A latent value's *cavity* is its normal distribution given all the other outcomes. The cavity times
the site is the *tilted* distribution. Arrays have an entry for each latent value in x.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spldv_py._kernels import normal
from spldv_py.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from spldv_py.model.outcomes.smooth import Smooth

# The step of a forward difference, in deviations of the cavity.
_DIFFERENCE = 1e-6
# The relative step of a central one, whose second derivative then keeps about seven digits.
_CENTRAL_DIFFERENCE = 3e-4


@dataclass(frozen=True, eq=False)
class GaussianSites:
    """The factors exp(−τx²/2 + νx) that stand in for the sites."""

    tau: Floats
    nu: Floats

    def toward(self, other: "GaussianSites", share: float) -> "GaussianSites":
        """Move part of the way to other sites."""
        return GaussianSites(
            self.tau + share * (other.tau - self.tau), self.nu + share * (other.nu - self.nu)
        )


class Tilted:
    """The tilted distributions of given cavities, and the Gaussian sites that would match them.

    ``moments`` are those of (x − centre)√precision: the log mass, mean, variance, skewness and
    excess kurtosis.
    """

    def __init__(self, centre: Floats, precision: Floats, moments: Iterable[Floats]) -> None:
        self.centre, self.precision, root = centre, precision, np.sqrt(precision)
        self.log_mass, shift, shrinkage, self.skewness, self.kurtosis = moments
        self.mean, self.variance = centre + shift / root, shrinkage / precision
        tau = precision * np.maximum(1 / shrinkage - 1, 0)
        self.sites = GaussianSites(tau, tau * self.mean + shift * root)


class TiltedSlopes(NamedTuple):
    """Derivatives in the parameters that move the sites, one to a column, at fixed cavities."""

    log_mass: Floats
    mean: Floats
    variance: Floats
    hessian: Floats  # of the summed log masses


class ShapeSlopes(NamedTuple):
    """The derivatives of a weighted sum of the tilted skewnesses and kurtoses."""

    by_parameter: Floats  # in those that move the sites
    by_centre: Floats
    by_precision: Floats


class Sites(ABC):
    """The sites at one φ. They may move with any parameters, whose positions are ``moving``."""

    moving: Ints

    @abstractmethod
    def take(self, at: Ints) -> "Sites":
        """Return the sites of these latent values, of which any may be given more than once."""

    @abstractmethod
    def tilted(self, centre: Floats, precision: Floats) -> Tilted:
        """Return the tilted distributions of these cavities."""

    @abstractmethod
    def slopes(self, tilted: Tilted) -> TiltedSlopes:
        """Return how they move with the parameters."""

    @abstractmethod
    def shape_slopes(self, tilted: Tilted, weights: Floats) -> ShapeSlopes:
        """Differentiate their shapes. ``weights`` has a row for skewness and one for kurtosis."""


@dataclass(frozen=True, eq=False)
class Bounds:
    """What the outcomes say of y*/σ. It is linear in w, which holds the cuts, or else 1/σ.

    A row lies between ``lower + lower_slopes @ w`` and ``upper + upper_slopes @ w``, either of
    which may be infinite. If it is ``exact``, the two are equal.
    """

    lower: Floats  # (n,)
    upper: Floats
    lower_slopes: Floats  # (n, len(w))
    upper_slopes: Floats
    exact: Bools

    def at(self, w: Floats) -> tuple[Floats, Floats]:
        """Return the lower and the upper bounds."""
        if not len(w):
            return self.lower, self.upper
        return self.lower + self.lower_slopes @ w, self.upper + self.upper_slopes @ w

    def sites(self, w: ArrayLike = (), moving: ArrayLike = ()) -> "Intervals":
        """Return the sites at w, whose positions in φ are ``moving``."""
        ends = self.at(np.asarray(w, float))
        return Intervals(*ends, self.lower_slopes, self.upper_slopes, np.asarray(moving, int))


@dataclass(frozen=True, eq=False)
class Intervals(Sites):
    """Sites that hold each latent value between two bounds, which may be infinite."""

    lower: Floats
    upper: Floats
    lower_slopes: Floats
    upper_slopes: Floats
    moving: Ints

    def take(self, at: Ints) -> "Intervals":
        """Return the intervals of these latent values."""
        arrays = self.lower, self.upper, self.lower_slopes, self.upper_slopes
        lower, upper, lower_slopes, upper_slopes = (x.take(at, axis=0) for x in arrays)
        return Intervals(lower, upper, lower_slopes, upper_slopes, self.moving)

    def tilted(self, centre: Floats, precision: Floats) -> Tilted:
        """Return truncated normals."""
        return Tilted(centre, precision, _truncated(centre, precision, self.lower, self.upper))

    def slopes(self, tilted: Tilted) -> TiltedSlopes:
        """Add up what each bound gains or loses as it moves: the density there."""
        count, precision = len(self.moving), tilted.precision
        log_mass, mean, variance = np.zeros((3, len(precision), count))
        hessian = np.zeros((count, count))
        sides = (self.lower, self.lower_slopes, -1), (self.upper, self.upper_slopes, 1)
        for bound, slopes, sign in sides if count else ():
            finite = np.isfinite(bound)
            bound = np.where(finite, bound, tilted.centre)
            beyond = bound - tilted.centre
            log_density = np.where(finite, -precision * beyond**2 / 2 - tilted.log_mass, -np.inf)
            gained = slopes * (sign * np.sqrt(precision / math.tau) * np.exp(log_density))[:, None]
            log_mass += gained
            mean += gained * (bound - tilted.mean)[:, None]
            variance += gained * ((bound - tilted.mean) ** 2 - tilted.variance)[:, None]
            hessian -= (gained * (precision * beyond)[:, None]).T @ slopes
        return TiltedSlopes(log_mass, mean, variance, hessian - log_mass.T @ log_mass)

    def shape_slopes(self, tilted: Tilted, weights: Floats) -> ShapeSlopes:
        """Take a difference in each bound: the shapes depend on the standardised bounds alone."""
        centre, precision = tilted.centre, tilted.precision
        step, here = _DIFFERENCE / np.sqrt(precision), np.array([tilted.skewness, tilted.kurtosis])

        def slope(lower: Floats, upper: Floats) -> Floats:
            change = _truncated(centre, precision, lower, upper)[3:] - here
            return (change * weights).sum(axis=0) / step

        by_lower = -slope(self.lower - step, self.upper)
        by_upper = slope(self.lower, self.upper + step)
        below, above = (np.where(np.isfinite(x), x - centre, 0) for x in (self.lower, self.upper))
        return ShapeSlopes(
            by_lower @ self.lower_slopes + by_upper @ self.upper_slopes,
            -by_lower - by_upper,
            (by_lower * below + by_upper * above) / (2 * precision),
        )


@dataclass(frozen=True, eq=False)
class SmoothSites(Sites):
    """The sites of a smooth outcome. It gives the moments, and all slopes are their differences.

    They move with at most one parameter: the root of a variance, whose usual size is ``unit``.
    """

    outcome: "Smooth"
    y: Floats  # NaN for a value without a site
    root: Floats
    unit: float
    moving: Ints

    def take(self, at: Ints) -> "SmoothSites":
        """Return the sites of these latent values."""
        return replace(self, outcome=self.outcome.among(at), y=self.y[at])

    def tilted(self, centre: Floats, precision: Floats) -> Tilted:
        """Return the tilted distributions of these cavities."""
        return Tilted(centre, precision, self._moments(centre, precision))

    def slopes(self, tilted: Tilted) -> TiltedSlopes:
        """Return how they move with the parameter."""
        if not len(self.moving):
            return TiltedSlopes(*np.zeros((3, len(self.y), 0)), hessian=np.zeros((0, 0)))  # type: ignore[misc]
        step, precision = self._step, tilted.precision[:, None]
        up, down = (self._moments(tilted.centre, tilted.precision, x) for x in (step, -step))
        log_mass, shift, shrinkage = (up - down)[:3, :, None] / (2 * step)
        hessian = np.sum(up[0] + down[0] - 2 * tilted.log_mass) / step**2
        mean, variance = shift / np.sqrt(precision), shrinkage / precision
        return TiltedSlopes(log_mass, mean, variance, np.array([[hessian]]))

    def shape_slopes(self, tilted: Tilted, weights: Floats) -> ShapeSlopes:
        """Take a difference in the parameter, and in each cavity's centre and precision."""
        centre, precision = tilted.centre, tilted.precision
        step, here = _DIFFERENCE / np.sqrt(precision), np.array([tilted.skewness, tilted.kurtosis])

        def change(moments: Floats) -> Floats:
            return ((moments[3:] - here) * weights).sum(axis=0)

        by_root = [
            change(self._moments(centre, precision, self._step)).sum() / self._step
            for _ in self.moving
        ]
        by_centre = change(self._moments(centre + step, precision)) / step
        by_log = change(self._moments(centre, precision * (1 + _DIFFERENCE))) / _DIFFERENCE
        return ShapeSlopes(np.array(by_root), by_centre, by_log / precision)

    @property
    def _step(self) -> float:
        return _CENTRAL_DIFFERENCE * max(abs(self.root.item()), self.unit)

    def _moments(self, centre: Floats, precision: Floats, move: float = 0.0) -> Floats:
        centre, precision = np.ascontiguousarray(centre), np.ascontiguousarray(precision)
        return self.outcome.tilted(self.y, centre, precision, (self.root + move) ** 2)


def _truncated(centre: Floats, precision: Floats, lower: Floats, upper: Floats) -> Floats:
    root = np.sqrt(precision)
    return normal.truncated_moments((lower - centre) * root, (upper - centre) * root)
