"""The layout of a sparse Cholesky factor, found once for a pattern and reused for any values."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spldv_py._kernels import entries, symbolic
from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.memory import require_memory
from spldv_py.spatial.cholesky.ordering import Graph, Runs, fill_reducing_order, superlu_order
from spldv_py.spatial.cholesky.schedule import TaskGraph, plan

# What a supernode costs beside its arithmetic, and what reading one value of L costs a solve, both
# in floating-point operations.
_WORK_PER_SUPERNODE = 3e4
_WORK_PER_ENTRY_OF_FRONT = 20
_WORK_PER_VALUE_READ = 30
# What a zero costs that merging two supernodes would store. Merging also reorders the columns, so
# SuperLU's order keeps a value of its own for good.
_WORK_PER_ZERO, _WORK_PER_ZERO_IN_SUPERLU_ORDER = 150, 20

_SMALLEST_DENSE = 256

Compressed = Sparse | sparse.csc_array


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where the entries of L lie, for M[order][:, order] = LL′.

    Supernode s has the columns ``first[s]:first[s + 1]`` and the rows
    ``rows[row_start[s]:row_start[s + 1]]``, which ascend and begin with those columns. Its values
    start at ``value_start[s]``, column by column, with zeros above the diagonal. A child comes
    before its ``parent``.

    The "entries" are M's lower triangle in the same order: column j has the rows
    ``entry_row[entry_start[j]:entry_start[j + 1]]``, the diagonal first.
    """

    order: Ints
    rank: Ints
    first: Ints
    parent: Ints
    row_start: Ints
    rows: Ints
    value_start: Ints
    slot_in_parent: Ints
    entry_start: Ints
    entry_row: Ints
    entry_slot: Ints

    @property
    def is_dense(self) -> bool:
        """Whether L is a single supernode, of some size."""
        return len(self.parent) == 1 and len(self.order) >= _SMALLEST_DENSE

    @cached_property
    def tallest(self) -> int:
        """The most rows in any supernode."""
        return int(np.diff(self.row_start).max())

    @cached_property
    def largest_block(self) -> int:
        """The most columns that are linked, however indirectly. Each root ends such a block."""
        return int(np.diff(self.first[1:][self.parent < 0], prepend=0).max())

    @cached_property
    def children(self) -> Ints:
        """Supernodes grouped by parent: those of s are at ``child_start[s]:child_start[s + 1]``."""
        return np.argsort(self.parent, kind="stable").astype(np.intc)

    @cached_property
    def child_start(self) -> Ints:
        """Where each supernode's children start; the roots come before them all."""
        return np.bincount(self.parent + 1, minlength=len(self.first)).cumsum().astype(np.intc)

    @cached_property
    def diagonal_entries(self) -> Ints:
        """The place of each unit's diagonal among the entries."""
        return self.entry_start[self.rank]

    @cached_property
    def schedule(self) -> TaskGraph:
        """How threads share a factorisation or an inverse."""
        fronts = np.diff(self.row_start).astype(float) ** 2
        work = (np.diff(self.first) + _WORK_PER_ENTRY_OF_FRONT) * fronts + _WORK_PER_SUPERNODE
        return plan(self.parent, work)

    @cached_property
    def solve_schedule(self) -> TaskGraph:
        """How threads share a solve."""
        return plan(self.parent, _WORK_PER_VALUE_READ * np.diff(self.value_start).astype(float))

    def entries_of(self, matrix: Compressed | Floats) -> Floats:
        """Read an n × n matrix at the entries; its values elsewhere are ignored."""
        n = len(self.order)
        if matrix.shape != (n, n):
            raise ValueError("the matrix does not have the size of the pattern")
        if not isinstance(matrix, np.ndarray) and matrix.nnz < n * n / 2:
            return entries.gather_entries(*_columns(matrix), *self._places)
        dense = np.asarray(matrix if isinstance(matrix, np.ndarray) else matrix.toarray(), float)
        return entries.gather_dense(dense, self.order, self.entry_start, self.entry_row)

    def entries_of_product(self, left: Compressed, right: Compressed) -> Floats:
        """Read ``left @ right`` at the entries without forming it; fastest if both are CSC."""
        if left.shape != right.shape[::-1] or left.shape[0] != len(self.order):
            raise ValueError("the product does not have the size of the pattern")
        return entries.gather_product(*_columns(left), *_columns(right), *self._places)

    def places_of(self, chosen: Ints) -> tuple[Ints, Ints]:
        """Return the row and the column of M that some of the entries lie in."""
        columns = self.entry_start.searchsorted(chosen, side="right") - 1
        return self.order[self.entry_row[chosen]], self.order[columns]

    def row_squares(self, F: Sparse | Floats, symmetric: Floats) -> Floats:
        """Return diag(FSF′), given the entries of a symmetric S. The pattern must hold F′F."""
        if F.shape[1] != len(self.order) or symmetric.shape != self.entry_row.shape:
            raise ValueError("the matrices do not have the size of the pattern")
        if not isinstance(F, np.ndarray):
            return entries.row_squares(
                *_columns(F.T), *_columns(F), *self._places, symmetric, F.shape[0]
            )
        upper = sparse.csr_array((symmetric, self.entry_row, self.entry_start)).toarray()
        np.fill_diagonal(upper, upper.diagonal() / 2)
        F = F[:, self.order]
        return 2 * np.einsum("ij,ij->i", F @ upper, F)

    @property
    def _places(self) -> tuple[Ints, Ints, Ints, Ints]:
        return self.order, self.rank, self.entry_start, self.entry_row


def analyse(matrix: Sparse, groups: Ints | None = None) -> Pattern:
    """Order the stored entries of a symmetric matrix, and lay out its factor.

    In a panel, ``groups`` gives each row's unit, whose effect is the last of the unit's rows.
    """
    n = matrix.shape[0]
    if matrix.nnz == n * n:
        return full_pattern(n)
    units, graph = _breadth_first(sparse.csr_array(matrix.shape), matrix)
    return _lay_out(units, graph, fill_reducing_order(graph, units, groups))


def analyse_filter(W: Sparse, transposed: Sparse) -> Pattern:
    """Do `analyse` for (I + W)′(I + W), without forming it."""
    units, graph = _breadth_first(transposed, W)
    return _lay_out(units, graph, fill_reducing_order(graph, units))


def analyse_by_superlu(matrix: Sparse) -> Pattern:
    """Do `analyse` in the slower order that seeded simulations of small samples are tied to."""
    graph = _structure(matrix)
    units = np.arange(matrix.shape[0], dtype=np.intc)
    return _lay_out(units, graph, superlu_order(matrix, graph), _WORK_PER_ZERO_IN_SUPERLU_ORDER)


def full_pattern(n: int) -> Pattern:
    """Lay out the factor of a matrix with no zeros: one supernode, in the units' own order."""
    _require_memory_for(n * n, n)
    units, ends = np.arange(n, dtype=np.intc), np.array([0, n], np.int64)
    rows = np.concatenate([units[j:] for j in range(n)])
    tree = ends.astype(np.intc), np.array([-1], np.intc)
    layout = ends, units, ends * n, np.zeros(n, np.intc)
    return Pattern(units, units, *tree, *layout, _offsets(n - units), rows, rows)


def _breadth_first(left: Sparse, right: Sparse) -> tuple[Ints, Graph]:
    if not left.shape == right.shape == right.shape[::-1]:
        raise ValueError("the pattern is not square")
    units, indptr, indices = symbolic.breadth_first_product(*_structure(left), *_structure(right))
    return units, (indptr, indices)


def _lay_out(units: Ints, graph: Graph, runs: Runs, per_zero: float = _WORK_PER_ZERO) -> Pattern:
    """Lay out the factor of a graph whose vertices stand for ``units``."""
    lasts, merged = _supernodes(runs, per_zero)
    widths = np.bincount(merged, runs.widths).astype(np.int64)
    heights = widths + runs.below[lasts]
    value_start, row_start = _offsets(widths * heights), _offsets(heights)
    _require_memory_for(value_start[-1], heights.max())

    parent = np.append(merged, np.intc(-1))[runs.parent[lasts]]
    owner, first = merged[runs.run], _offsets(widths).astype(np.intc)
    order, rank = symbolic.regroup(runs.order, owner, first)
    rows = symbolic.supernode_rows(*graph, order, owner, parent, row_start)
    slots = symbolic.slots_in_parent(first, parent, row_start, rows)
    lower = symbolic.lower_entries(*graph, order, rank, first, row_start, rows)
    order = units[order]
    return Pattern(
        order, _inverse(order), first, parent, row_start, rows, value_start, slots, *lower
    )


def _supernodes(runs: Runs, work_per_zero: float) -> tuple[Ints, Ints]:
    """Merge runs into supernodes, in postorder; return the last run of each, and each run's."""
    last = symbolic.amalgamate(runs.parent, runs.below, runs.widths, work_per_zero)
    lasts = np.flatnonzero(last == np.arange(len(last)))
    # The extra place at the end gives a root's parent, -1, the number -1.
    number = np.full(len(last) + 1, -1, np.intc)
    number[lasts] = np.arange(len(lasts))
    number[:-1] = number[last]
    postorder = symbolic.postorder(number[runs.parent[lasts]])
    return lasts[_inverse(postorder)], postorder[number[:-1]]


def _require_memory_for(values: int, tallest: int) -> None:
    # Two factors are alive while one replaces the other, beside the largest blocks.
    require_memory(
        8.0 * (2 * float(values) + 3 * float(tallest) ** 2),
        f"The sparse factor for these weights, with {values:,} entries,",
        "Use weights with fewer or more local links, or sbinary_lgmm, which needs no factor.",
    )


def _columns(matrix: Compressed) -> tuple[Ints, Ints, Floats]:
    columns = matrix if matrix.format == "csc" else matrix.tocsc()
    return *_structure(columns), np.ascontiguousarray(columns.data, float)


def _structure(matrix: Compressed) -> Graph:
    return (
        np.ascontiguousarray(matrix.indptr, np.int64),
        np.ascontiguousarray(matrix.indices, np.intc),
    )


def _inverse(permutation: Ints) -> Ints:
    inverse = np.empty_like(permutation)
    inverse[permutation] = np.arange(len(permutation))
    return inverse


def _offsets(sizes: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])
