"""A system's weights as its kernel reads them, the prior on its lags, and the route to log|S|."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import sparse

from spldv_py._kernels.system import colour_columns
from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.runtime.memory import require_memory
from spldv_py.runtime.threads import interruptibly, thread_map
from spldv_py.samplers.support import Support, tabulate
from spldv_py.samplers.system.parameters import lag_name
from spldv_py.samplers.system.stability import StableRegion, lag_radius
from spldv_py.spatial.filter import SpatialFilter
from spldv_py.spatial.system_filter import SystemFilter

# Eigenvalues are dense work. Past that of one period with this many units, S is factored instead.
MOST_DENSE_UNITS = 4000
# A block is taken from this many consecutive rows, so that their weights stay in the cache.
_BLOCK_SPAN = 1024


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
    region: StableRegion  # of the prior on cross lags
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
