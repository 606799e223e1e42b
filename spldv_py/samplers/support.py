"""The interval on which a spatial parameter is uniform a priori, and log|I − λW| across it."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spldv_py.arrays import Floats, Sparse
from spldv_py.spatial.filter import SpatialFilter
from spldv_py.spatial.interpolation import LogOdds, log_determinant

_NODES = 1201
_REACH = 12.0
# The log-determinant grows like n, and the posterior narrows like 1/√n. So this relative error,
# over √n, shifts the posterior by the same tiny share of its deviation at any size.
_TOLERANCE = 1e-3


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


def tabulate(spatial: SpatialFilter, whole: bool = False, periods: int = 1) -> Support:
    """Tabulate over the default interval, or with ``whole`` over every admissible value.

    The default is symmetric about zero where it can be: (−1, 1) for row-standardised weights.
    If the weights repeat in each of a panel's ``periods``, one period's work serves for all.
    """
    repeats = periods if _repeats(spatial.W, periods) else 1
    if repeats > 1:
        spatial = SpatialFilter(spatial.W[: spatial.n // periods, : spatial.n // periods])
    if math.isinf(spatial.upper_bound):
        # Where no chain of links returns to its start, the determinant is one for every λ.
        return Support(*spatial.safe_bounds, np.zeros(_NODES))
    low, high = spatial.bounds
    low = low if whole else max(low, -high)
    nodes = LogOdds(low, high).inverse(np.linspace(-_REACH, _REACH, _NODES))
    logdet = log_determinant(spatial, _TOLERANCE / math.sqrt(repeats * spatial.n))
    return Support(low, high, repeats * logdet(nodes))


def _repeats(W: Sparse, periods: int) -> bool:
    if periods == 1 or W.shape[0] % periods:
        return False
    first = W[: W.shape[0] // periods, : W.shape[0] // periods]
    return not (W - sparse.csr_array(sparse.block_diag([first] * periods))).count_nonzero()
