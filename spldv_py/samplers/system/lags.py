"""A system's weights as its kernel reads them, the prior on its lags, and the route to log|S|.

Let B hold each lag's absolute value times the size of its weights. S is invertible if B's spectral
radius is below one. The default prior on cross lags asks for more, that each of B's rows sums to
less than one, which bounds its region. A prior's ``spatial_bounds`` bound it instead.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import sparse

from spldv_py._kernels.system import colour_columns
from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.errors import InputError
from spldv_py.runtime.memory import require_memory
from spldv_py.runtime.threads import interruptibly, thread_map
from spldv_py.samplers.support import EVERYWHERE, FEW_DEVIATIONS, Support, tabulate
from spldv_py.samplers.system.parameters import lag_name
from spldv_py.spatial.filter import SpatialFilter
from spldv_py.spatial.system_filter import SystemFilter

# Eigenvalues are dense work. Past that of one period with this many units, S is factored instead.
MOST_DENSE_UNITS = 4000
# A block is taken from this many consecutive rows, so that their weights stay in the cache.
_BLOCK_SPAN = 1024
# Under a flat posterior, d free lags leave 1/(d + 1) of their room unused. They pile up against
# the bound if they leave less than this share of that.
_UNUSED_SHARE = 1 / 3
# Wider bounds cannot help an equation whose own lag takes up this much of the room.
_OWN_SHARE = 0.85


@dataclass(frozen=True, eq=False)
class SystemLags:
    """Each outcome is lagged through one *channel*, or through one for each equation.

    log|S| is a sum of the ``supports``' tables without cross lags, a sum over the ``spectrum``
    when they share one W, and otherwise ``factorised``.
    """

    cross: bool
    columns: sparse.csc_array  # (n, M × channels × n) the weights, each in the order of `visit`
    visit: Ints  # (n,) the rows, in blocks whose latent values are independent given the rest
    block_start: Ints  # where each block starts in `visit`, and last n
    overlap: Floats  # (M, channels, channels, n) the products of their columns
    region: "StableRegion"  # of the prior on cross lags
    supports: tuple[Support, ...]  # of each equation's own lag; none if there is a spectrum
    spectrum: Floats  # (roots, 3) real part, imaginary part, and times that it counts
    factorised: Callable[[Floats], float] | None

    @classmethod
    def of(cls, spatial: SystemFilter, bounds: tuple[float, float] | None = None) -> "SystemLags":
        """Prepare whatever the weights allow to be prepared. ``bounds`` are the prior's."""
        own_bounds, cross_bounds = (None, bounds) if spatial.cross else (bounds, None)
        channels = _channels(spatial)
        dense = np.sum(spatial.periods.sizes.astype(float) ** 3) <= MOST_DENSE_UNITS**3
        by_spectrum = spatial.cross and len(spatial.weights) == 1 and dense
        by_column = [W.tocsc() for row in channels for W in row]
        visit, block_start = _independent_blocks(sparse.hstack(by_column, format="csc"))
        return cls(
            cross=spatial.cross,
            columns=sparse.hstack([W[:, visit] for W in by_column], format="csc"),
            visit=visit,
            block_start=block_start,
            overlap=np.array(
                [[[(a * b).sum(axis=0) for b in row] for a in row] for row in channels]
            ),
            region=StableRegion(lag_radius(spatial), cross_bounds),
            supports=() if by_spectrum else _supports(spatial, own_bounds),
            spectrum=_spectrum(spatial) if by_spectrum else np.empty((0, 3)),
            factorised=spatial.log_det if spatial.cross and not by_spectrum else None,
        )

    @property
    def text(self) -> str:
        """The prior, for a summary."""
        if self.cross:
            return self.region.text
        return "; ".join(dict.fromkeys(support.text for support in self.supports))

    def draw_start(self, rng: np.random.Generator, fixed: Floats) -> Floats:
        """Return a stable Λ, well away from zero in some direction. ``fixed`` is NaN where free."""
        if self.cross:
            return self.region.draw_start(rng, fixed)
        low, high = np.transpose([(own.low, own.high) for own in self.supports])
        weakest = np.clip(0, low, high)
        lags = weakest + rng.uniform(0.5 * (low - weakest), 0.8 * (high - weakest))
        return np.where(np.isnan(fixed), np.diag(lags), fixed)

    def cautions(self, lams: Floats, fixed: Floats, outcomes: Sequence[str]) -> list[str]:
        """Return a warning for each bound of the prior that holds these (draws, M, M) lags in."""
        if self.cross:
            return self.region.cautions(lams, fixed, outcomes)
        found = (
            support.caution(lag_name(outcomes, m, m), lams[:, m, m])
            for m, support in enumerate(self.supports)
            if np.isnan(fixed[m, m])
        )
        return [caution for caution in found if caution]

    def log_det_slope(self, lam: Floats) -> Floats:
        """Return the gradient that the tables lack at Λ, to stand in for a factorised log|S|."""
        log_det_slope = np.zeros_like(lam)
        if self.factorised is not None:
            # Towards zero, so that the steps cannot leave the stable region.
            lam, steps = 0.999 * lam, 1e-5 / self.region.radius
            own, whole = np.diag(np.diag(lam)), self.factorised(lam)
            apart = self.factorised(own)
            for m, l in np.ndindex(lam.shape):
                step = np.zeros_like(lam)
                step[m, l] = steps[m, l]
                known = self.factorised(own + step) - apart if m == l else 0.0
                log_det_slope[m, l] = (self.factorised(lam + step) - whole - known) / steps[m, l]
        return log_det_slope


def _channels(spatial: SystemFilter) -> list[list[Sparse]]:
    equations = range(spatial.M)
    if not spatial.cross or len(spatial.weights) == 1:
        return [[spatial.terms[l, l]] for l in equations]
    return [[spatial.terms[m, l] for m in equations] for l in equations]


def _independent_blocks(columns: sparse.csc_array) -> tuple[Ints, Ints]:
    """Group nearby rows of one colour; a row without a colour is a block of its own."""
    colour = colour_columns(columns)
    span = np.arange(len(colour)) // _BLOCK_SPAN
    # Columns of one length stand together, which lets the processor predict the kernel's loops.
    links = np.diff(columns.indptr).reshape(-1, len(colour)).sum(axis=0)
    visit = np.lexsort((links, colour, span))
    colour, span = colour[visit], span[visit]
    starts = (np.diff(colour) != 0) | (np.diff(span) != 0) | (colour[1:] < 0)
    return visit, np.flatnonzero(np.r_[True, starts, True])


def _supports(spatial: SystemFilter, bounds: tuple[float, float] | None) -> tuple[Support, ...]:
    table = cache(lambda place: tabulate(SpatialFilter(spatial.weights[place]), bounds))
    return tuple(table(spatial.place[m, m]) for m in range(spatial.M))


def _spectrum(spatial: SystemFilter) -> Floats:
    """List each conjugate pair once, and the eigenvalues that count equally often together."""
    periods, W = spatial.periods, spatial.weights[0]
    require_memory(
        24.0 * float(periods.sizes.max()) ** 2,
        f"Finding the eigenvalues of weights for {periods.sizes.max():,} units",
        "Use cross_lags=False.",
    )
    blocks = np.split(periods.rows, np.cumsum(periods.sizes)[:-1])
    solve_all = partial(thread_map, lambda i: np.linalg.eigvals(W[i][:, i].toarray()), blocks)
    roots = np.concatenate(interruptibly(solve_all))
    times = periods.repeats * (1 + np.sign(roots.imag))
    table = np.column_stack([roots.real, roots.imag, times])[times > 0]
    return table[np.argsort(table[:, 2], kind="stable")]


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
    """Where cross lags have their uniform prior. ``fixed`` lags are (M, M), and NaN where free."""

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
