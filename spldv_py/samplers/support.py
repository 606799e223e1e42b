"""The uniform prior on a spatial parameter, with the log-determinant tabulated over it."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.polynomial import Chebyshev

from spldv_py.arrays import Floats
from spldv_py.errors import EstimationError, InputError
from spldv_py.spatial.filter import SpatialFilter
from spldv_py.spatial.interpolation import LogOdds, at_each, chebyshev_coefficients, chebyshev_nodes

EVERYWHERE = (-math.inf, math.inf)

_NODES = 1201
_REACH = 12.0
# The log-determinant grows like n, and the posterior narrows like 1/√n. So this relative error,
# over √n, shifts the posterior by the same tiny share of its deviation at any size.
_TOLERANCE = 1e-3
# log|A| is fitted to within e^-11 of the admissible ends, and is linear in log-odds past that. A
# repeated eigenvalue at an end can make A′A singular sooner; then the fit stops further away.
_FITTED_REACHES = (11.0, 7.0, 4.0)

# A posterior piles up against a bound if its mean is within so many of its deviations. A normal cut
# at its mode has 1.3, and one cut where its density is half the peak has 1.7.
FEW_DEVIATIONS = 1.7
# So has one that is merely flat. Hence the mean must also lie in this outer share of the interval.
_OUTER_SHARE = 0.15
# At an admissible bound, which strong dependence comes close to anyway, within this share of it.
_EDGE = 0.02


@dataclass(frozen=True)
class Support:
    """The prior's interval, and the table that ``log_determinant`` in ``slicing.pxd`` reads.

    Its nodes are even steps of log((λ − low)/(high − λ)) from −reach to reach. On that scale the
    log-determinant is smooth, and turns straight towards an end where I − λW is singular.
    """

    low: float
    high: float
    values: Floats
    admissible: tuple[float, float]
    reach: float = _REACH

    @property
    def text(self) -> str:
        """The prior, for a summary."""
        return f"uniform on ({self.low:.4g}, {self.high:.4g})"

    def draw_start(self, rng: np.random.Generator) -> float:
        """Draw a start for a chain, pulled in a little toward the value nearest to zero."""
        weakest = min(max(0.0, self.low), self.high)
        return weakest + 0.8 * (rng.uniform(self.low, self.high) - weakest)

    def caution(self, name: str, draws: Floats) -> str | None:
        """Return a warning if these draws of the parameter are held in by either end."""
        mean, width = float(draws.mean()), self.high - self.low
        side = int(self.high - mean < mean - self.low)
        bound, where = (self.low, self.high)[side], ("lower", "upper")[side]
        final = math.isclose(bound, self.admissible[side], rel_tol=_EDGE)
        near = _EDGE * abs(bound) if final else _OUTER_SHARE * width
        if abs(mean - bound) > min(FEW_DEVIATIONS * draws.std(), near):
            return None
        if final:
            return (
                f"The posterior of {name} piles up against the {where} bound of its admissible "
                f"interval, {bound:.4g}, beyond which the model does not exist. Check the weights, "
                "and look for a missing regressor or trend."
            )
        wider = [self.low, self.high]
        wider[side] = self.admissible[side]
        if math.isinf(wider[side]):
            wider[side] = bound + math.copysign(width, wider[side])
        return (
            f"The posterior of {name} piles up against its prior's {where} bound, {bound:.4g}, so "
            "the prior and not the data sets that end of its interval. The weights admit more: "
            f"pass prior=Prior(spatial_bounds=({_outward(wider[0])}, {_outward(wider[1], 1)}))."
        )


def _outward(bound: float, direction: int = -1) -> str:
    """Write a bound to three figures, rounded so that the interval does not shrink."""
    step = 10.0 ** (math.floor(math.log10(abs(bound) or 1)) - 2)
    return f"{direction * math.ceil(direction * bound / step - 1e-6) * step + 0.0:.3g}"


def tabulate(spatial: SpatialFilter, bounds: tuple[float, float] | None = None) -> Support:
    """Tabulate over the admissible values within ``bounds``.

    The default is symmetric about zero where it can be: (−1, 1) for row-standardised weights.
    """
    if math.isinf(spatial.upper_bound):
        # Where no chain of links returns to its start, the determinant is one for every λ.
        given = np.array(bounds or EVERYWHERE)
        low, high = np.where(np.isinf(given), spatial.safe_bounds, given).tolist()
        _check_overlap(low, high, spatial.safe_bounds)
        return Support(low, high, np.zeros(_NODES), EVERYWHERE)
    admissible = spatial.bounds
    low, high = np.clip(bounds or (-admissible[1], admissible[1]), *admissible).tolist()
    _check_overlap(low, high, admissible)
    nodes = LogOdds(low, high).inverse(np.linspace(-_REACH, _REACH, _NODES))
    values = log_determinants(spatial, nodes, _TOLERANCE / math.sqrt(spatial.n))
    return Support(low, high, values, admissible)


def log_determinants(spatial: SpatialFilter, lams: Floats, tol: float) -> Floats:
    """Return log|I − λW| at any number of admissible λ, from a few exact values."""
    scale = LogOdds(*spatial.bounds)
    if math.isinf(scale.high - scale.low):
        raise EstimationError(
            "These weights put no bound on the spatial parameter, since no chain of links returns "
            "to its start. Use weights with links in both directions, or fix the parameter."
        )
    exact = partial(at_each, spatial.n, lambda lam: np.array([spatial.determinant.value(lam)]))

    def within(reach: float) -> Floats:
        values = chebyshev_nodes(exact, scale, (-reach, reach), tol, floor=1.0)[1]
        series = Chebyshev(chebyshev_coefficients(values)[:, 0], (-reach, reach))
        near = np.clip(log_odds := scale(lams), -reach, reach)
        return series(near) + series.deriv()(near) * (log_odds - near)

    for reach in _FITTED_REACHES[:-1]:
        with suppress(EstimationError):
            return within(reach)
    return within(_FITTED_REACHES[-1])


def _check_overlap(low: float, high: float, interval: tuple[float, float]) -> None:
    if not low < high:
        raise InputError(
            "The prior's spatial_bounds leave nothing of the interval ({:.4g}, {:.4g}) that these "
            "weights admit. Give bounds that overlap it.".format(*interval)
        )
