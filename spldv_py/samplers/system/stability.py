"""The region on which a system's cross lags have their uniform prior.

Let B hold each lag's absolute value times the size of its weights. S is invertible if B's spectral
radius is below one. The default asks for more, that each of B's rows sums to less than one, which
bounds the region. A prior's ``spatial_bounds`` bound it instead.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.errors import InputError
from spldv_py.samplers.support import EVERYWHERE, FEW_DEVIATIONS, Support
from spldv_py.samplers.system.parameters import lag_name
from spldv_py.spatial.filter import SpatialFilter
from spldv_py.spatial.system_filter import SystemFilter

# Under a flat posterior, d free lags leave 1/(d + 1) of their room unused. They pile up against
# the bound if they leave less than this share of that.
_UNUSED_SHARE = 1 / 3
# Wider bounds cannot help an equation whose own lag takes up this much of the room.
_OWN_SHARE = 0.85


def lag_radius(spatial: SystemFilter) -> Floats:
    """Return the size of each term's weights, for the stability condition: 1 if row-standardised.

    One W has its spectral radius. Several have their largest row sums, which bound any mixture.
    """
    radius = np.zeros((spatial.M, spatial.M))
    W = spatial.weights[0]
    shared = len(spatial.weights) == 1 and W.data.min() > 0
    perron = 1 / SpatialFilter(W).upper_bound if shared else 0.0
    for pair, weights in spatial.terms.items():
        radius[pair] = perron or abs(weights).sum(axis=1).max()
    return radius


def feedback(lam: Floats, radius: Floats) -> Floats:
    """Return B's spectral radius for each of the (..., M, M) lags."""
    return np.abs(np.linalg.eigvals(np.abs(lam) * radius)).max(axis=-1)


@dataclass(frozen=True, eq=False)
class StableRegion:
    """In the methods, ``fixed`` is an (M, M) array of lags, NaN where they are free."""

    radius: Floats  # (M, M) from `lag_radius`
    bounds: tuple[float, float] | None = None  # on every free lag

    @property
    def text(self) -> str:
        """The prior, for a summary."""
        if self.bounds:
            return "uniform on ({:.4g}, {:.4g}), where the system is stable".format(*self.bounds)
        scaled = "" if np.allclose(self.radius, 1) else ", each times the size of its weights,"
        return f"uniform where an equation's absolute values{scaled} sum to less than 1"

    def require_room(self, fixed: Floats, outcomes: Sequence[str]) -> None:
        """Refuse bounds and fixed values that leave no proper prior."""
        if self.bounds is None:
            loads = np.nansum(np.abs(fixed) * self.radius, axis=1)
            if loads.max() >= 1:
                stable = feedback(self._weakest(fixed), self.radius) < 1
                otherwise = f", or pass {self._wider}" if stable else ""
                raise InputError(
                    f"The absolute values of the lags that fixed gives {outcomes[loads.argmax()]}, "
                    f"each times the size of its weights, sum to {loads.max():.4g}. Give smaller "
                    f"ones, so that the sum is below 1{otherwise}."
                )
        elif not all(map(math.isfinite, self.bounds)):
            raise InputError(
                "With cross lags the prior's spatial_bounds must be finite, since a lag that runs "
                f"one way only is stable at any size. Pass {self._wider}, for example."
            )
        elif feedback(self._weakest(fixed), self.radius) >= 1:
            raise InputError(
                "No system with these spatial_bounds and fixed lags is sure to be stable. Give "
                "bounds or values nearer to zero."
            )

    def draw_start(self, rng: np.random.Generator, fixed: Floats) -> Floats:
        """Return a stable Λ, well away from zero in some direction."""
        M, free = len(fixed), np.isnan(fixed)
        if self.bounds is None:
            own, other = rng.uniform(-0.3, 0.6, M), rng.uniform(-0.3, 0.3, (M, M)) / M
            room = 1 - np.nansum(np.abs(fixed) * self.radius, axis=1, keepdims=True)
            return np.where(free, room * np.where(np.eye(M), own, other) / self.radius, fixed)
        weakest = self._weakest(fixed)
        step = free * (rng.uniform(*self.bounds, (M, M)) - weakest)
        while feedback(weakest + step, self.radius) >= 1:
            step /= 2
        return weakest + 0.8 * step

    def cautions(self, lams: Floats, fixed: Floats, outcomes: Sequence[str]) -> list[str]:
        """Return a warning for each bound that holds these (draws, M, M) lags in."""
        if self.bounds is None:
            found = [self._row_caution(m, lams, fixed, outcomes) for m in range(len(fixed))]
        else:
            interval = Support(*self.bounds, np.empty(0), EVERYWHERE)
            free = np.argwhere(np.isnan(fixed))
            found = [interval.caution(lag_name(outcomes, m, l), lams[:, m, l]) for m, l in free]
            found.append(self._feedback_caution(lams, fixed))
        return [caution for caution in found if caution]

    def _row_caution(
        self, m: int, lams: Floats, fixed: Floats, outcomes: Sequence[str]
    ) -> str | None:
        sizes, free = np.abs(lams[:, m]) * self.radius[m], np.isnan(fixed[m])
        room = 1 - sizes[0, ~free].sum()
        if not _piles_up(1 - sizes.sum(axis=1), room, int(free.sum())):
            return None
        remedy = f"Pass {self._wider}, which asks only that the whole system be stable."
        if sizes[:, m].mean() > _OWN_SHARE:
            remedy = (
                f"Most of that is {lag_name(outcomes, m, m)}, which cannot pass it beside cross "
                "lags. Look for a missing regressor or trend, or use cross_lags=False."
            )
        return (
            f"The posterior of the lambdas of {outcomes[m]} piles up against their prior's bound, "
            "where their absolute values, each times the size of its weights, sum to 1. So the "
            f"prior and not the data sets that end of their intervals. {remedy}"
        )

    def _feedback_caution(self, lams: Floats, fixed: Floats) -> str | None:
        room = 1 - float(feedback(self._weakest(fixed), self.radius))
        if not _piles_up(1 - feedback(lams, self.radius), room, int(np.isnan(fixed).sum())):
            return None
        return (
            "The posterior of the lambdas piles up against the bound beyond which the system is "
            "not sure to be stable, so the prior and not the data sets that end of their "
            "intervals. Look for a missing regressor or trend, or fix a cross lag at zero."
        )

    def _weakest(self, fixed: Floats) -> Floats:
        return np.where(np.isnan(fixed), np.clip(0.0, *(self.bounds or EVERYWHERE)), fixed)

    @property
    def _wider(self) -> str:
        end = 3 / self.radius.min()
        return f"prior=Prior(spatial_bounds=({-end:.3g}, {end:.3g}))"


def _piles_up(unused: Floats, room: float, free: int) -> bool:
    limit = min(FEW_DEVIATIONS * unused.std(), _UNUSED_SHARE * room / (free + 1))
    return bool(free and unused.mean() < limit)
