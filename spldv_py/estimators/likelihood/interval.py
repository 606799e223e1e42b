"""Steps in λ: how far a search may move it, and how far apart to take finite differences."""

import math
from dataclasses import dataclass

from spldv_py.spatial.filter import SpatialFilter

# Searches stop this share short of a bound, where A′A still factors accurately.
_MARGIN = 1e-3


def spatial_scale(spatial: SpatialFilter) -> float:
    """Return the size of a large λ: 1 for row-standardised weights."""
    limit = spatial.safe_bounds[1]
    return limit if math.isfinite(limit) else 1 / (abs(spatial.W.data).max(initial=0) or 1.0)


def nearest_bound(spatial: SpatialFilter, lam: float) -> float:
    """Return the bound on λ's side of zero, or infinity while λ is too small for it to matter."""
    if abs(lam) < 0.9 * spatial.safe_bounds[1]:
        return math.copysign(math.inf, lam)
    return spatial.upper_bound if lam > 0 else spatial.lower_bound


def limited_step(spatial: SpatialFilter, lam: float, step: float) -> float:
    """Shorten a step in λ, so that it nears a bound only gradually and never reaches it."""
    length = min(abs(step), max(spatial_scale(spatial), abs(lam)) / 2)
    bound = nearest_bound(spatial, lam + math.copysign(length, step))
    if math.isfinite(bound) and bound * step > 0:
        gap = abs(bound - lam)
        length = max(min(length, 0.75 * gap, gap - _MARGIN * abs(bound)), 0)
    return math.copysign(length, step)


def difference_step(spatial: SpatialFilter, lam: float, share: float) -> float:
    """Return a step toward zero: a share of λ's scale, or less where a bound is near."""
    room = abs(nearest_bound(spatial, lam) - lam)
    return -math.copysign(share * min(max(spatial_scale(spatial), abs(lam)), 20 * room), lam)


@dataclass(frozen=True)
class LogDeterminant:
    """log|A| near one λ, as a parabola. Three factorisations cost less than an inverse and one."""

    lam: float
    value: float
    slope: float
    curvature: float
    reach: float

    @classmethod
    def at(cls, spatial: SpatialFilter, lam: float) -> "LogDeterminant":
        """Differentiate by central differences."""
        step = difference_step(spatial, lam, 1e-4)
        behind, value, ahead = (spatial.at(lam + h).logdet for h in (-step, 0, step))
        slope, curvature = (ahead - behind) / (2 * step), (ahead - 2 * value + behind) / step**2
        return cls(lam, value, slope, curvature, 2 * abs(step))

    def moved(self, spatial: SpatialFilter, lam: float) -> "LogDeterminant":
        """Return the parabola at another λ, without factoring if that is within reach."""
        step = lam - self.lam
        if abs(step) > self.reach:
            return self.at(spatial, lam)
        slope = self.slope + step * self.curvature
        value = self.value + step * (self.slope + slope) / 2
        return LogDeterminant(lam, value, slope, self.curvature, self.reach - abs(step))
