"""Blocks of latent values that move together: the rows that share an effect, or mutual neighbours.

Nearly all that ties a block together is one standard normal factor. A value's *loading* is its
correlation with that factor, so two values' correlation is about the product of their loadings.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.runtime.lazy import cached_property
from spldv_py.spatial.cholesky.analysis import Pattern
from spldv_py.spatial.cholesky.numeric import SelectedInverse

SMALL_BLOCK = 12
"""Up to this size a block's pairs are few enough to lie on the factor's pattern."""


class Partition:
    """Blocks, and where their pairs lie among the entries of a pattern.

    ``label`` gives the block of each value in x, or −1. If the blocks are the levels of an effect,
    ``effects`` are the places of those in x. Arrays by member follow ``members``, block by block.
    """

    def __init__(self, pattern: Pattern, label: Ints, effects: Ints | None = None) -> None:
        members = np.flatnonzero(label >= 0)
        self.members = members[np.argsort(label[members], kind="stable")]
        self.block = label[self.members]
        self.sizes = np.bincount(self.block, minlength=0 if effects is None else len(effects))
        label, place = label.copy(), np.full(len(label), -1)
        place[self.members] = np.arange(len(members))
        if effects is not None:
            label[effects] = np.arange(len(effects))
        ordered = label[pattern.order].astype(np.intc)
        same = ordered[pattern.entry_row] == np.repeat(
            np.where(ordered < 0, -2, ordered), np.diff(pattern.entry_start)
        )
        same[pattern.entry_start[:-1]] = False
        entries = np.flatnonzero(same)
        ends = np.sort(place[np.array(pattern.places_of(entries))], axis=0)
        paired = ends[0] >= 0
        self.pair_entries, self.pairs = entries[paired], ends[:, paired]
        """The entries that join two members of a block, and those members, shape (2, pairs)."""
        self.effect_entries, self.with_effect = entries[~paired], ends[1, ~paired]
        """The entries that join a member to its block's effect, and those members."""
        counts = np.bincount(self.block[self.pairs[0]], minlength=len(self.sizes))
        self.complete = 2 * counts == self.sizes * (self.sizes - 1)
        """The blocks that have every pair on the pattern."""

    def totals(self, by_member: Floats) -> Floats:
        """Give each member the sum over its block."""
        return np.bincount(self.block, by_member, len(self.sizes)).astype(float)[self.block]

    def by_member(self, by_pair: Floats) -> Floats:
        """Give each member the sum over its pairs. ``by_pair`` may have a row for each end."""
        weights = np.broadcast_to(by_pair, self.pairs.shape)
        return np.bincount(self.pairs.ravel(), weights.ravel(), len(self.members)).astype(float)

    def effect_loadings(self, covariances: SelectedInverse) -> Floats:
        """Return the loadings on each block's own effect."""
        loadings = np.zeros(len(self.members))
        loadings[self.with_effect] = covariances.correlations(self.effect_entries)
        return loadings

    def distant_sums(self, x: Floats) -> Floats:
        """Sum x, shape (members, k), over the fellows of each member that the pattern lacks."""
        membership, near = self._matrices
        return (membership @ x)[self.block] - near @ x

    @cached_property
    def _matrices(self) -> tuple[Sparse, Sparse]:
        count, own = len(self.members), np.arange(len(self.members))
        membership = sparse.csr_array((np.ones(count), (self.block, own)), (len(self.sizes), count))
        rows, columns = (np.concatenate([*ends, own]) for ends in (self.pairs, self.pairs[::-1]))
        return membership, sparse.csr_array((np.ones(len(rows)), (rows, columns)), (count, count))


def pairs_within(label: Ints, largest: float) -> Sparse:
    """Mark the pairs that share a label, for labels that no more than ``largest`` values have."""
    kept = np.flatnonzero((label >= 0) & (np.bincount(label + 1)[label + 1] <= largest))
    member = sparse.csr_array(
        (np.ones(len(kept)), (kept, label[kept])), (len(label), label.max() + 2)
    )
    return member @ member.T


def close_circles(weights: Sequence[Sparse]) -> Ints:
    """Label the small sets of mutual neighbours that give each other most of their weight.

    Couples and households are such sets. Any other unit gets −1.
    """
    links = sum((abs(W) for W in weights[1:]), abs(weights[0]))
    heaviest = links.max(axis=1).toarray().ravel()
    strong = links.data > np.repeat(heaviest / 2, np.diff(links.indptr))
    ties = sparse.csr_array((1.0 * strong, links.indices, links.indptr), links.shape)
    label = connected_components(ties.multiply(ties.T), directed=False)[1]
    small = np.bincount(label) <= SMALL_BLOCK
    rows = np.flatnonzero(small[label])
    own = links[rows].tocoo()
    same = label[rows[own.row]] == label[own.col]
    inside = np.bincount(own.row, np.where(same, own.data, -own.data), len(rows))
    small[label[rows[inside <= 0]]] = False
    return np.where(small[label], label, -1)
