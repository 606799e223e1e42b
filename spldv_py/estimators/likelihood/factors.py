"""The triangular factors that GHK runs over: the sparse one, and spldv's dense ones."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from spldv_py._kernels.ghk import Layout
from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.errors import EstimationError, SizeError
from spldv_py.model.latent import LatentModel
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.memory import require_memory
from spldv_py.runtime.threads import side_by_side, thread_map
from spldv_py.spatial.cholesky import numeric as cholesky
from spldv_py.spatial.filter import SpatialFilter
from spldv_py.spatial.polynomial import cross_product

DENSE_LIMIT = 5000
"""The most connected units that a dense factor takes: time grows as the cube of that number."""

# How many arrays of each kind are alive at the peak of a search.
_DENSE_COPIES, _SPARSE_COPIES, _ARRAYS_PER_PARAMETER = 8, 3, 16
# A smaller factor is made sooner than a thread starts.
_THREADED_VALUES = 50_000
# The same for the analysis of fewer rows.
_THREADED_ROWS = 20_000
_SPARSE_ALTERNATIVE = 'Use the default likelihood="guided", which needs no dense matrix.'


@dataclass(frozen=True, eq=False)
class Factors:
    """A lower triangular L of the precision. The recursion visits ``order`` from its end."""

    order: Ints
    layout: Layout
    values: Callable[[Floats], Floats]
    """Takes the parameters that move the precision."""

    def with_slopes(self, moving: Floats, steps: Floats) -> tuple[Floats, Floats]:
        """Return L's values, and a row of derivatives for each of those parameters."""
        each = thread_map if self.layout.size > _THREADED_VALUES else map
        values, *beside = each(self.values, [moving, *(moving + np.diag(steps))])
        slopes = np.array(beside) if len(beside) > 1 else beside[0][None]
        slopes -= values
        slopes /= steps[:, None]
        return values, slopes


def sparse_factors(model: LatentModel, tau: Floats | None = None) -> Factors:
    """Factor P + diag(τ) in the fill-reducing order."""
    precision, links = model.precision.for_draws(guided=tau is not None)
    diagonal = 0.0 if tau is None else tau
    pattern = precision.pattern
    members = [pattern.rank[np.append(hub, row.indices)] for hub, row in links.items()]
    layout = Layout(pattern.first, pattern.row_start, pattern.rows, pattern.value_start, members)

    def values(moving: Floats) -> Floats:
        own = cholesky.factor(pattern, precision.entries(moving, diagonal)).values
        return _joined([own, *(-moving[0] * row.data for row in links.values())])

    return Factors(pattern.order, layout, values)


def analyse_side_by_side(model: LatentModel) -> None:
    """Analyse a large model's precision and its determinants at once: each takes one thread."""

    def determinants() -> None:
        for first, *others in (block.filters for block in model.dependence.blocks):
            if not others:
                first.determinant.prepare()

    if model.n >= _THREADED_ROWS:
        side_by_side(lambda: model.precision, determinants)


def require_sparse_room(model: LatentModel) -> None:
    """Refuse a search whose factors and derivatives will not fit in memory."""
    pattern, parameters = model.precision.pattern, len(model.parameters)
    factors = _SPARSE_COPIES * float(pattern.value_start[-1] + len(pattern.entry_row))
    require_memory(
        8 * (factors + _ARRAYS_PER_PARAMETER * model.n * (parameters + 1.0)),
        f"The likelihood of {model.n:,} units and {parameters} parameters",
        "Use weights with fewer links or, for a binary outcome, sbinary_gmm or sbinary_lgmm, "
        "which need less.",
    )


def _joined(parts: list[Floats]) -> Floats:
    return np.concatenate(parts) if len(parts) > 1 else parts[0]


def dense_factors(spatial: SpatialFilter, varcov: str, pw: int | None) -> Factors:
    """Factor each independent block densely, in the weights' own order, as spldv does.

    ``"invsigma"`` factors AA′ and visits the last unit first. ``"sigma"`` factors BB′, with the
    series for B if ``pw`` is given, and visits the first unit first.
    """
    labels = spatial.components
    sizes = np.bincount(labels)
    _require_dense_room(sizes)
    units = np.arange(spatial.n)
    order = np.lexsort((-units if varcov == "sigma" else units, labels, sizes[labels]))
    distinct, starts = np.unique(sizes[labels[order]], return_index=True)
    stacks = [
        _Stack(spatial.W[members][:, members], size, varcov, pw)
        for size, members in zip(distinct, np.split(order, starts[1:]), strict=True)
    ]

    def values(moving: Floats) -> Floats:
        return _joined([stack.upper(float(moving[0])).ravel() for stack in stacks])

    first, value_start = (np.append(0, np.cumsum(np.sort(sizes) ** power)) for power in (1, 2))
    return Factors(order, Layout(first, first, units, value_start), values)


class _Stack:
    """Independent blocks of one size, held as one array of dense matrices."""

    def __init__(self, W: Sparse, size: int, varcov: str, pw: int | None) -> None:
        self._size, self._pw = size, pw if varcov == "sigma" else None
        self._spatial = SpatialFilter(W if varcov == "sigma" else W.T.tocsr())

    def upper(self, lam: float) -> Floats:
        """Return each block's L′, whose rows in memory are the columns of L."""
        if self._pw is not None:
            return self._from_covariance(lam, self._pw)
        linear, square = self._parts
        blocks = lam * square
        blocks -= linear
        blocks *= lam
        blocks.reshape(len(blocks), -1)[:, :: self._size + 1] += 1
        for block in blocks:
            _cholesky(block.T, lam)
        return blocks

    @cached_property
    def _parts(self) -> tuple[Floats, Floats]:
        W = self._spatial.W
        return self._dense(W + W.T), self._dense(cross_product(W, W))

    def _dense(self, matrix: Sparse) -> Floats:
        entries, stacked = matrix.tocoo(), np.zeros((matrix.shape[0], self._size))
        stacked[entries.row, entries.col % self._size] = entries.data
        return stacked.reshape(-1, self._size, self._size)

    def _from_covariance(self, lam: float, pw: int) -> Floats:
        identity = np.tile(np.eye(self._size), (self._spatial.n // self._size, 1))
        blocks = self._spatial.series(lam, pw).times(identity).reshape(-1, self._size, self._size)
        for block in blocks:
            # The units are stored in reverse, so the weights' order is this one read backwards.
            lower = _cholesky((block @ block.T)[::-1, ::-1], lam)
            block[:] = lapack.dtrtri(lower, lower=True, overwrite_c=True)[0][::-1, ::-1]
        return blocks


def _cholesky(matrix: Floats, lam: float) -> Floats:
    """Factor, in place if the matrix is stored by columns."""
    lower, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True)
    if failed:
        raise EstimationError(
            f"The latent covariance is singular at a spatial parameter of {lam:.6g}. Keep it "
            "further inside its admissible interval."
        )
    return lower


def _require_dense_room(sizes: Ints) -> None:
    job = 'likelihood="spldv", like varcov="sigma",'
    if sizes.max() > DENSE_LIMIT:
        raise SizeError(
            f"{job} works on a dense matrix and takes at most {DENSE_LIMIT:,} connected units; "
            f"these weights connect {sizes.max():,}. {_SPARSE_ALTERNATIVE}"
        )
    require_memory(8.0 * _DENSE_COPIES * float(sizes @ sizes), job, _SPARSE_ALTERNATIVE)
