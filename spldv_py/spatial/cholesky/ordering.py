"""A fill-reducing order for a symmetric sparse pattern.

On the graphs of maps, minimum mean fill gives a factor about as cheap as nested dissection does,
and is found in a tenth of the time. A panel with unit effects is ordered through its map of units.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from spldv_py._kernels import ordering, symbolic
from spldv_py.arrays import Bools, Ints, Sparse
from spldv_py.runtime.lazy import cached_property

Graph = tuple[Ints, Ints]
"""The CSR arrays of a symmetric pattern without its diagonal."""


@dataclass(frozen=True, eq=False)
class Runs:
    """An order, cut into runs of vertices that are eliminated together, and their tree.

    ``run`` is each vertex's run. A run's columns in the factor have ``below`` rows past their own.
    """

    order: Ints
    run: Ints
    widths: Ints
    parent: Ints
    below: Ints

    @classmethod
    def of(cls, graph: Graph, order: Ints, widths: Ints) -> "Runs":
        """Find the tree of an order."""
        order, widths = order.astype(np.intc, copy=False), widths.astype(np.intc, copy=False)
        run = np.empty_like(order)
        run[order] = np.repeat(np.arange(len(widths), dtype=np.intc), widths)
        return cls(order, run, widths, *symbolic.elimination_tree(*graph, order, run))

    @cached_property
    def work(self) -> int:
        """The arithmetic of a factorisation, as an integer so that every platform agrees on it."""
        below = self.below.astype(np.int64)
        return sum(((self.widths * (below + self.widths // 2 + 1) ** 2) >> 4).tolist())


def fill_reducing_order(graph: Graph, rows: Ints, groups: Ints | None = None) -> Runs:
    """Order a graph whose vertices stand for ``rows``; ``groups`` is each row's unit in a panel."""
    if groups is None:
        return _minimum_fill(graph)
    if np.shape(groups) != rows.shape:
        raise ValueError("the groups need one value per row")
    orders = _panel_orders(graph, rows, np.unique(groups, return_inverse=True)[1])
    best = next(orders)
    for runs in orders:
        if runs.work > 1.25 * best.work:
            break
        best = runs if runs.work < best.work else best
    return best


def _minimum_fill(graph: Graph) -> Runs:
    n, crowded = len(graph[0]) - 1, _crowded(graph)
    if not crowded.any():
        order, first = ordering.minimum_fill(*graph)
        return Runs.of(graph, order, np.diff(first))
    rest, first = np.flatnonzero(~crowded), np.zeros(1, np.intc)
    if rest.size:
        order, first = ordering.minimum_fill(*_graph(_matrix(graph)[rest][:, rest]))
        rest = rest[order]
    widths = np.append(np.diff(first), np.ones(n - len(rest), np.intc))
    return Runs.of(graph, np.append(rest, np.flatnonzero(crowded)), widths)


def _crowded(graph: Graph) -> Bools:
    """Mark vertices tied to so many others that they would slow the search, and go last anyway."""
    return np.diff(graph[0]) > max(10 * np.sqrt(len(graph[0]) - 1), 16)


def _panel_orders(graph: Graph, rows: Ints, groups: Ints) -> Iterator[Runs]:
    """Follow the order of the units, but hold their effects back within ever larger regions.

    Only the effects tie the periods together. So while a region's effects wait, each period of it
    is a small problem of its own; the price is a dense block over those effects.
    """
    n, count, unit = len(rows), int(groups.max()) + 1, groups[rows]
    members = sparse.csr_array((np.ones(n, bool), unit, np.arange(n + 1)), (n, count))
    links = members.T.tocsr() @ _matrix(graph) @ members
    units = _minimum_fill(_graph(sparse.csr_array(links > sparse.eye_array(count, dtype=bool))))
    place, sizes = (
        symbolic.postorder(units.parent),
        symbolic.subtree_sums(units.parent, units.widths),
    )
    last_row = np.zeros(count, rows.dtype)
    np.maximum.at(last_row, unit, rows)
    effect, run = rows == last_row[unit], units.run[unit]
    yield Runs.of(graph, np.lexsort((rows, place[run])), np.bincount(place[run]))
    region = 2 * n // count
    while region < 2 * count:
        # A subtree ends with its root, so a region's root is the first at or after each member.
        inside = sizes <= region
        is_root = ~inside | (units.parent < 0) | ~inside[units.parent]
        roots = np.sort(place[is_root])
        turn = np.where(effect, roots[np.searchsorted(roots, place[run])], place[run])
        yield Runs.of(graph, np.lexsort((rows, turn)), np.ones(n, np.intc))
        region *= 2


def superlu_order(pattern: Sparse, graph: Graph) -> Runs:
    """Order by SuperLU's minimum degree, with each subtree in one stretch."""
    crowded, ones = _crowded(graph), np.ones(pattern.shape[0], np.intc)
    rest = np.flatnonzero(~crowded)
    if rest.size:
        rest = rest[_minimum_degree(pattern[rest][:, rest] if crowded.any() else pattern)]
    runs = Runs.of(graph, np.append(rest, np.flatnonzero(crowded)), ones)
    number = symbolic.postorder(runs.parent)
    old = np.argsort(number)
    parent = np.append(number, np.intc(-1))[runs.parent[old]]
    return Runs(runs.order[old], number[runs.run], ones, parent, runs.below[old])


def _minimum_degree(pattern: Sparse) -> Ints:
    n = pattern.shape[0]
    # Numbering neighbours close together first halves the time, through the cache.
    nearby = reverse_cuthill_mckee(pattern, symmetric_mode=True)
    order = np.empty(n, np.intc)
    order[_superlu_places(_triangle(pattern, nearby))] = nearby
    return order


def _superlu_places(matrix: sparse.csc_array) -> Ints:
    # SciPy gives the ordering only with a factorisation: ask for one that drops everything.
    try:
        return spilu(
            matrix,
            drop_tol=1e10,
            fill_factor=1,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            panel_size=1,
            relax=1,
            options={"SymmetricMode": True},
        ).perm_c.copy()
    except RuntimeError as error:  # the diagonal dominates, so only an allocation can fail
        raise MemoryError(*error.args) from error


def _triangle(pattern: Sparse, order: Ints) -> sparse.csc_array:
    """Return the reordered pattern's upper triangle, with a diagonal that dominates it."""
    n = len(order)
    rank = np.empty(n, np.intc)
    rank[order] = np.arange(n)
    links = pattern.tocoo(copy=False)
    rows, columns = rank[links.row], rank[links.col]
    upper = rows < columns
    rows, columns = np.append(rows[upper], rank), np.append(columns[upper], rank)
    return sparse.csc_array((np.where(rows == columns, n, 1.0), (rows, columns)), (n, n))


def _matrix(graph: Graph) -> Sparse:
    n = len(graph[0]) - 1
    return sparse.csr_array((np.ones(len(graph[1]), bool), graph[1], graph[0]), (n, n))


def _graph(matrix: Sparse) -> Graph:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.intc)
