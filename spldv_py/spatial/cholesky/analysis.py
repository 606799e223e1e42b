"""The layout of a sparse Cholesky factor, found once for a pattern and reused for any values."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spldv_py._kernels import symbolic
from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.memory import require_memory
from spldv_py.spatial.cholesky.ordering import fill_reducing_order

# Work is counted in floating-point operations. A task must be long enough to pay for its thread,
# and short enough for Ctrl-C to be felt.
_WORK_PER_SUPERNODE = 2e4
_SHORTEST_TASK = 1e7
_LONGEST_TASK = 2e9
_TASKS_WANTED = 24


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

    @cached_property
    def tallest(self) -> int:
        """The most rows in any supernode."""
        return int(np.diff(self.row_start).max())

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
    def waves(self) -> list[list[Ints]]:
        """Groups of supernodes: each needs only earlier waves, so a wave's can run at once."""
        heights = np.diff(self.row_start).astype(float)
        work = np.diff(self.first) * heights**2 + _WORK_PER_SUPERNODE
        grain = float(np.clip(work.sum() / _TASKS_WANTED, _SHORTEST_TASK, _LONGEST_TASK))
        if work.sum() < 4 * _SHORTEST_TASK:
            return [[np.arange(len(work), dtype=np.intc)]]
        wave, root = symbolic.plan_waves(self.parent, work, grain)
        by_wave = np.lexsort((root, wave)).astype(np.intc)
        waves = np.split(by_wave, np.flatnonzero(np.diff(wave[by_wave])) + 1)
        return [_tasks(nodes, root[nodes], work[nodes], grain) for nodes in waves]

    def entries_of(self, matrix: Sparse | sparse.csc_array) -> Floats:
        """Read an n × n matrix at the entries; its values elsewhere are ignored."""
        if matrix.shape != (len(self.order),) * 2:
            raise ValueError("the matrix does not have the size of the pattern")
        columns = sparse.csc_array(matrix, dtype=float)
        return symbolic.gather_entries(
            *_structure(columns),
            np.ascontiguousarray(columns.data),
            self.order,
            self.rank,
            self.entry_start,
            self.entry_row,
        )


def analyse(matrix: Sparse) -> Pattern:
    """Order the stored entries of a symmetric matrix, and lay out its factor."""
    graph = _structure(matrix)
    order = fill_reducing_order(matrix)
    order, parent, below = _postordered(graph, order)
    lasts, owner = np.unique(symbolic.amalgamate(parent, below), return_inverse=True)
    widths = np.bincount(owner)
    heights = widths + below[lasts]
    value_start, row_start = _offsets(widths * heights), _offsets(heights)
    _require_memory_for(value_start[-1], heights.max())

    above = np.where(parent[lasts] < 0, -1, owner[parent[lasts]]).astype(np.intc)
    grouped = np.argsort(owner, kind="stable")
    order, owner = order[grouped], owner[grouped].astype(np.intc)
    rank, first = _inverse(order), _offsets(widths).astype(np.intc)
    rows = symbolic.supernode_rows(*graph, order, rank, owner, above, row_start)
    slots = symbolic.slots_in_parent(first, above, row_start, rows)
    entries = symbolic.lower_entries(*graph, order, rank, first, row_start, rows)
    return Pattern(order, rank, first, above, row_start, rows, value_start, slots, *entries)


def _postordered(graph: tuple[Ints, Ints], order: Ints) -> tuple[Ints, Ints, Ints]:
    parent, below = symbolic.elimination_tree(*graph, order, _inverse(order))
    number = symbolic.postorder(parent)
    old = _inverse(number)
    return order[old], np.where(parent < 0, parent, number[parent])[old], below[old]


def _require_memory_for(values: int, tallest: int) -> None:
    # Two factors are alive while one replaces the other, beside the largest blocks.
    require_memory(
        8.0 * (2 * float(values) + 3 * float(tallest) ** 2),
        f"The sparse factor for these weights, with {values:,} entries,",
        "Use weights with fewer or more local links, or sbinary_lgmm, which needs no factor.",
    )


def _tasks(nodes: Ints, root: Ints, work: Floats, grain: float) -> list[Ints]:
    """Cut a wave between its subtrees, into tasks of about equal work."""
    starts = np.flatnonzero(np.diff(root, prepend=-1))
    middle = (
        np.cumsum(work)[np.append(starts[1:], len(work)) - 1] - np.add.reduceat(work, starts) / 2
    )
    share = min(grain, work.sum() / 2)
    return np.split(nodes, starts[np.flatnonzero(np.diff(middle // share)) + 1])


def _structure(matrix: Sparse | sparse.csc_array) -> tuple[Ints, Ints]:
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
