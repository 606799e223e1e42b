"""The spatial filter A = I − λW: the one way from a weights matrix to the sparse core."""

import math
from collections import deque
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, bicgstab

from spldv_py.arrays import Floats, Ints, Sparse, stored_alike
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.threads import interruptibly
from spldv_py.spatial.determinant import FilterDeterminant
from spldv_py.spatial.filter_precision import FilterPrecision
from spldv_py.spatial.multiplier import ExactMultiplier, PowerSeries, SeriesMultiplier
from spldv_py.spatial.periods import repeated_part
from spldv_py.spatial.precision import Factor
from spldv_py.spatial.spectrum import extreme_real_part, fastest_form, radius_bound

# From about here the analysis takes over a second.
_MANY_LINKS = 500_000

# A study fits the same weights over and over, so the last few filters are kept, with their
# analyses. Larger weights are not, since their analyses would hold much memory.
_KEPT_LINKS = 50_000
_kept: deque["SpatialFilter"] = deque(maxlen=4)

_TOLERANCE = 1e-13
_MOST_STEPS = 300


class SpatialFilter:
    """I − λW for any λ. Nothing is computed until it is needed, and then only once.

    Unless it is ``simulated``, with draws in the factor's order, a small sample is ordered faster.
    """

    def __init__(self, W: Sparse, simulated: bool = True) -> None:
        self.W, self.n, self._simulated = W, W.shape[0], simulated
        self._series: dict[int, PowerSeries] = {}

    @classmethod
    def shared(cls, W: Sparse, simulated: bool = True) -> "SpatialFilter":
        """Return a recent fit's filter with equal weights, or a new one. W must not change."""
        if W.nnz > _KEPT_LINKS:
            return cls(W, simulated)
        for each in _kept.copy():
            if each._simulated == simulated and stored_alike(each.W, W):
                return each
        _kept.appendleft(new := cls(W, simulated))
        return new

    @staticmethod
    def forget() -> None:
        """Drop the filters that `shared` keeps."""
        _kept.clear()

    def __reduce__(self) -> tuple[type, tuple[Sparse, bool]]:
        return type(self), (self.W, self._simulated)

    @cached_property
    def operator(self) -> Sparse | Floats:
        """W in the form that multiplies fastest, which is an array if most pairs are linked."""
        return fastest_form(self.W)

    @cached_property
    def transposed(self) -> sparse.csc_array | Floats:
        """W′, in that same form."""
        return self.operator.T

    @cached_property
    def safe_bounds(self) -> tuple[float, float]:
        """An interval inside the admissible one, found without eigenvalues."""
        limit = _reciprocal(radius_bound(self.W))
        return -limit, limit

    @cached_property
    def lower_bound(self) -> float:
        """The lower end of the admissible interval."""
        return -_reciprocal(-extreme_real_part(self._period[0].W, -1))

    @cached_property
    def upper_bound(self) -> float:
        """The upper end of the admissible interval."""
        return _reciprocal(extreme_real_part(self._period[0].W, 1))

    @property
    def bounds(self) -> tuple[float, float]:
        """The admissible interval: reciprocals of the extreme real parts of W's eigenvalues."""
        return self.lower_bound, self.upper_bound

    def admits(self, lam: float) -> bool:
        """Say whether λ is admissible, finding an eigenvalue only if that is in doubt."""
        if abs(lam) < self.safe_bounds[1]:
            return True
        return bool(lam < self.upper_bound if lam > 0 else lam > self.lower_bound)

    @cached_property
    def components(self) -> Ints:
        """For each unit, the label of its independent block."""
        return connected_components(self.W, connection="weak")[1]

    @cached_property
    def precision(self) -> FilterPrecision:
        """The analysis that every factorisation reuses."""
        analyse = partial(FilterPrecision, self.W, self._simulated)
        return interruptibly(analyse) if self.W.nnz > _MANY_LINKS else analyse()

    @cached_property
    def determinant(self) -> FilterDeterminant:
        """log|I − λW|, with its derivatives in λ."""
        part, copies = self._period
        return FilterDeterminant([part.W], copies, lambda lam: part.factor(lam).log_pivots)

    @property
    def _period(self) -> tuple["SpatialFilter", int]:
        """The part of the weights that repeats, such as one period's, and how often."""
        return self._repeated or (self, 1)

    @cached_property
    def _repeated(self) -> tuple["SpatialFilter", int] | None:
        (W,), copies = repeated_part([self.W])
        return (SpatialFilter(W, simulated=False), copies) if copies > 1 else None

    def factor(self, lam: float, tau: Floats | float = 0.0) -> Factor:
        """Factor A′A + diag(τ)."""
        return self.precision.factor(np.array([lam], float), tau)

    def at(self, lam: float) -> ExactMultiplier:
        """Return the multiplier (I − λW)⁻¹."""
        return ExactMultiplier(self, float(lam))

    def series(self, lam: float, pw: int) -> SeriesMultiplier:
        """Return the multiplier's power series, up to λ^pw W^pw."""
        return SeriesMultiplier(self._series.setdefault(pw, PowerSeries(self.W, pw)), float(lam))


def _reciprocal(value: float) -> float:
    return 1 / value if value > 0 else math.inf


def solve_once(spatial: SpatialFilter, lam: float, b: Floats) -> Floats:
    """Return (I − λW)⁻¹b for one vector; factorise only if the iteration stalls."""
    A = LinearOperator(spatial.W.shape, lambda x: x - lam * (spatial.W @ x), dtype=float)
    x = bicgstab(A, b, x0=b, rtol=_TOLERANCE, maxiter=_MOST_STEPS)[0]
    if np.linalg.norm(A @ x - b) <= 100 * _TOLERANCE * np.linalg.norm(b):
        return x
    return spatial.at(lam).times(b)
