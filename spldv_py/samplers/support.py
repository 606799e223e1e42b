"""The interval on which a spatial parameter is uniform a priori, and log|I − λW| across it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from spldv_py.arrays import Floats
from spldv_py.spatial.filter import SpatialFilter
from spldv_py.spatial.interpolation import log_determinant

_NODES = 1201
_REACH = 12.0


@dataclass(frozen=True)
class Support:
    """The table that ``log_determinant`` in ``slicing.pxd`` reads.

    Its nodes are even steps of log((λ − low)/(high − λ)) from −reach to reach. On that scale the
    log-determinant is smooth, and turns straight towards an end where I − λW is singular.
    """

    low: float
    high: float
    values: Floats
    reach: float = _REACH

    @property
    def text(self) -> str:
        """The prior, for a summary."""
        return f"uniform on ({self.low:.4g}, {self.high:.4g})"


def tabulate(spatial: SpatialFilter, whole: bool = False) -> Support:
    """Tabulate over the default interval, or with ``whole`` over every admissible value.

    The default is symmetric about zero where it can be: (−1, 1) for row-standardised weights.
    """
    low, high = _interval(spatial, whole)
    nodes = low + (high - low) * expit(np.linspace(-_REACH, _REACH, _NODES))
    return Support(low, high, np.ascontiguousarray(log_determinant(spatial)(nodes), dtype=float))


def _interval(spatial: SpatialFilter, whole: bool) -> tuple[float, float]:
    # Weights without cycles admit every λ, and a uniform prior needs ends.
    low, high = np.where(np.isfinite(spatial.bounds), spatial.bounds, spatial.safe_bounds)
    return float(low if whole else max(low, -high)), float(high)
