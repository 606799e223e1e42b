"""The triangular factors that the GHK recursion runs over: the sparse one, and spldv's dense ones."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spldv_py._kernels.ghk import Layout
from spldv_py.arrays import Floats, Ints
from spldv_py.errors import EstimationError, SizeError
from spldv_py.estimators.interval import difference_step
from spldv_py.runtime.memory import require_memory
from spldv_py.runtime.threads import thread_map
from spldv_py.spatial.filter import SpatialFilter

DENSE_LIMIT = 5000
"""The most connected units that a dense factor takes: time grows as the cube of that number."""

_DENSE_COPIES = 8
_SPARSE_ALTERNATIVE = 'Use the default likelihood="guided", which needs no dense matrix.'


@dataclass(frozen=True, eq=False)
class Factors:
    """A lower triangular L(λ) of the precision. The recursion visits ``order`` from its end."""

    spatial: SpatialFilter
    order: Ints
    layout: Layout
    values: Callable[[float], Floats]

    def with_slopes(self, lam: float) -> tuple[Floats, Floats]:
        """Return L's values, and their derivatives in λ."""
        step = difference_step(self.spatial, lam, 1e-7)
        values, slopes = thread_map(self.values, (lam, lam + step))
        slopes -= values
        slopes /= step
        return values, slopes


def sparse_factors(spatial: SpatialFilter, tau: Floats | float = 0.0) -> Factors:
    """Factor A′A + diag(τ) in the fill-reducing order."""
    pattern = spatial.precision.pattern
    layout = Layout(pattern.first, pattern.row_start, pattern.rows, pattern.value_start)
    return Factors(
        spatial, pattern.order, layout, lambda lam: spatial.factor(lam, tau).supernodal.values
    )


def dense_factors(spatial: SpatialFilter, varcov: str, pw: int | None) -> Factors:
    """Factor each independent block densely, in the weights' own order, as spldv does.

    ``"invsigma"`` factors AA′ and visits the last unit first. ``"sigma"`` factors BB′, with the
    series for B if ``pw`` is given, and visits the first unit first.
    """
    labels = spatial.components
    sizes = np.bincount(labels)
    _require_room(sizes)
    units = np.arange(spatial.n)
    order = np.lexsort((-units if varcov == "sigma" else units, labels, sizes[labels]))
    distinct, starts = np.unique(sizes[labels[order]], return_index=True)
    stacks = [
        _Stack(SpatialFilter(spatial.W[members][:, members]), size)
        for size, members in zip(distinct, np.split(order, starts[1:]), strict=True)
    ]

    def values(lam: float) -> Floats:
        return np.concatenate([stack.upper(lam, varcov, pw).ravel() for stack in stacks])

    first, value_start = (np.append(0, np.cumsum(np.sort(sizes) ** power)) for power in (1, 2))
    return Factors(spatial, order, Layout(first, first, units, value_start), values)


class _Stack:
    """Independent blocks of one size, factored together."""

    def __init__(self, spatial: SpatialFilter, size: int) -> None:
        self._spatial, self._shape = spatial, (spatial.n // size, size, size)
        self._identity = np.tile(np.eye(size), (self._shape[0], 1))

    def upper(self, lam: float, varcov: str, pw: int | None) -> Floats:
        """Return each block's L′, whose rows in memory are the columns of L."""
        try:
            if varcov == "sigma" and pw is not None:
                return self._from_covariance(lam, pw)
            W = self._spatial.W if varcov == "sigma" else self._spatial.W.T
            filtered = self._identity - lam * (W @ self._identity)
            precision = filtered - lam * (W.T @ filtered)
            return np.linalg.cholesky(precision.reshape(self._shape), upper=True)
        except np.linalg.LinAlgError:
            raise EstimationError(
                f"The latent covariance is singular at a spatial parameter of {lam:.6g}. Keep it "
                "further inside its admissible interval."
            ) from None

    def _from_covariance(self, lam: float, pw: int) -> Floats:
        # The units are stored in reverse, so the weights' order is this one read backwards.
        series = self._spatial.series(lam, pw).times(self._identity).reshape(self._shape)
        lower = np.linalg.cholesky((series @ series.mT)[:, ::-1, ::-1])
        return np.linalg.inv(lower)[:, ::-1, ::-1]


def _require_room(sizes: Ints) -> None:
    job = 'likelihood="spldv", like varcov="sigma",'
    if sizes.max() > DENSE_LIMIT:
        raise SizeError(
            f"{job} works on a dense matrix and takes at most {DENSE_LIMIT:,} connected units; "
            f"these weights connect {sizes.max():,}. {_SPARSE_ALTERNATIVE}"
        )
    require_memory(8.0 * _DENSE_COPIES * float(sizes @ sizes), job, _SPARSE_ALTERNATIVE)
