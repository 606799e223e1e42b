"""The variance of a sum of rows' scores that are correlated between neighbours and within clusters.

It is Σ KᵢⱼSᵢSⱼ′, where Kᵢⱼ is 1 if the rows belong to units within a radius of links, or to one
cluster. Neighbours' scores are correlated even in a true model, so clusters alone are never enough.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg, sparse

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.memory import require_memory

# Links that join more than this share of all pairs of units are cut down to the strongest.
_DENSE = 0.25


@dataclass(frozen=True, eq=False)
class ScoreKernel:
    """K, as a signed sum of terms. Each adds the rows up by a label, and pairs those sums."""

    terms: Sequence[tuple[Sparse, Sparse]]

    @classmethod
    def of(cls, weights: Sequence[Sparse], unit: Ints, cluster: Ints | None, radius: int) -> Self:
        """Pair the units that any of the weights link in any period, and the rows of a cluster."""
        by_unit = _summing(unit)
        near = _within(radius, weights, by_unit)
        if cluster is None:
            return cls([(by_unit, near)])
        # Rows that are both near and in one cluster would count twice. A cell is a unit's rows in
        # one cluster, and its partners are the cells of the units near it, in the same cluster.
        count = int(cluster.max()) + 1
        cells, cell = np.unique(unit.astype(np.int64) * count + cluster, return_inverse=True)
        own, other = near[cells // count].nonzero()
        wanted = other.astype(np.int64) * count + cells[own] % count
        partner = cells.searchsorted(wanted).clip(max=len(cells) - 1)
        found = cells[partner] == wanted
        twice = sparse.csr_array((np.ones(found.sum()), (own[found], partner[found])))
        alone = sparse.eye_array(count, format="csr")
        return cls([(by_unit, near), (_summing(cluster), alone), (_summing(cell), -twice)])

    @classmethod
    def complete(cls, n: int) -> Self:
        """Pair all of n rows."""
        return cls([(_summing(np.zeros(n, int)), sparse.eye_array(1, format="csr"))])

    @cached_property
    def share(self) -> float:
        """The mean of K."""
        n = self.terms[0][0].shape[1]
        return self.products(np.full((n, 1), 1 / n)).item()

    @property
    def paths(self) -> float:
        """How many ways two steps between paired units lead from a unit, on average."""
        return float(np.square(self.terms[0][1].sum(axis=1)).mean())

    def products(self, scores: Floats) -> Floats:
        """Return S′KS."""
        sums = ((adding @ scores, pairs) for adding, pairs in self.terms)
        return np.sum([each.T @ (pairs @ each) for each, pairs in sums], axis=0)


def sandwich_root(scores: Floats, information: Floats, *kernels: ScoreKernel) -> Floats:
    """Return a root of the sandwich covariance, for the last of some ever wider kernels.

    At the estimate the scores sum to zero, which takes the share of pairs in K from their variance.
    A wide kernel's meat is noisy, and need not be positive. So each is raised to the one before in
    any direction where it is smaller, and the first to the information.
    """
    bread = linalg.solve_triangular(linalg.cholesky(information), np.eye(len(information)))
    root, scores = bread, (scores - scores.mean(axis=0)) @ bread
    for kernel in kernels:
        ratios, directions = np.linalg.eigh(kernel.products(scores) / (1 - kernel.share))
        growth = np.sqrt(np.maximum(ratios, 1))
        root, scores = root @ directions * growth, scores @ directions / growth
    return root


def _summing(label: Ints) -> Sparse:
    return sparse.csr_array((np.ones(len(label)), (label, np.arange(len(label)))))


def _within(radius: int, weights: Sequence[Sparse], by_unit: Sparse) -> Sparse:
    """Mark the pairs of units that are at most so many links apart, in either direction."""
    units = by_unit.shape[0]
    near = step = sparse.eye_array(units, format="csr")
    for W in weights:
        links = sparse.csr_array(by_unit @ abs(W) @ by_unit.T)
        links = _strongest(links) if links.nnz > _DENSE * units**2 else links
        step = step + links + links.T
    step = step.sign()
    for _ in range(radius):
        paths = min(float((near @ step.sum(axis=1)).sum()), units**2)
        require_memory(32 * paths, f"Finding the units within {radius} links", "Lower radius.")
        near, before = (near @ step).sign(), near.nnz
        if near.nnz == before:
            break
    return near


def _strongest(links: Sparse) -> Sparse:
    """Keep each unit's √N strongest links and any that tie with them: ever more, yet ever rarer."""
    dense, count = links.toarray(), math.isqrt(links.shape[0])
    return sparse.csr_array(dense >= np.partition(dense, -count)[:, [-count]]) * links
