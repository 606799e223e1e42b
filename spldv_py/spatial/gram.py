"""The precision F′F + diag(τ), where the matrix F is a polynomial in a few parameters.

F's terms map the parameters that multiply a matrix to that matrix: I − λW is ``{(): I, (0,): -W}``.
Then F′F is a polynomial too, and each of its terms is laid out once on the factor's pattern.
"""

from collections import defaultdict
from collections.abc import Mapping
from functools import reduce
from itertools import combinations_with_replacement
from operator import add
from typing import TypeAlias

import numpy as np
from scipy import sparse

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.runtime.memory import require_memory
from spldv_py.runtime.threads import thread_map
from spldv_py.spatial.cholesky import numeric as cholesky
from spldv_py.spatial.cholesky.analysis import analyse
from spldv_py.spatial.precision import cross_product, is_dense

Monomial: TypeAlias = tuple[int, ...]
Terms: TypeAlias = Mapping[Monomial, Sparse]

# Peak memory of the analysis, per stored entry of F′F.
_BYTES_PER_ENTRY = 96
_THREADED_ENTRIES = 100_000


class GramPrecision:
    """F′F for any values of ``count`` parameters.

    ``also`` marks more pairs at which the inverse is wanted. ``groups`` labels the columns that
    belong to one place on the map, which helps to order them.
    """

    def __init__(
        self, terms: Terms, count: int, also: Sparse | None = None, groups: Ints | None = None
    ) -> None:
        links = sparse.csr_array(reduce(add, (abs(term) for term in terms.values())))
        _require_memory_for(links)
        structure = cross_product(links, links)
        if also is not None:
            structure = structure + abs(also) + abs(also).T
        self.pattern = analyse(sparse.csr_array(structure), groups)
        pairs = defaultdict(list)
        for first, second in combinations_with_replacement(terms, 2):
            pairs[tuple(np.bincount([*first, *second], minlength=count))].append((first, second))
        self._powers = np.array(list(pairs))
        columns = {key: term.tocsc() for key, term in terms.items()}

        def coefficient(keys: list[tuple[Monomial, Monomial]]) -> Sparse:
            entries = np.zeros(len(self.pattern.entry_row))
            for first, second in keys:
                if is_dense(terms[first], terms[second]):
                    product = cross_product(terms[first], terms[second])
                    both = product if first == second else product + product.T
                    entries += self.pattern.entries_of(both)
                    continue
                for left, right in dict.fromkeys([(first, second), (second, first)]):
                    entries += self.pattern.entries_of_product(terms[left].T, columns[right])
            # Most coefficients fill only part of the pattern.
            places: Ints = np.flatnonzero(entries)
            places = places.astype(np.intc) if len(entries) < 2**31 else places
            ends = np.array([0, len(places)], places.dtype)
            return sparse.csr_array((entries[places], places, ends), (1, len(entries)))

        threaded = len(self.pattern.entry_row) > _THREADED_ENTRIES
        rows = (thread_map if threaded else map)(coefficient, pairs.values())
        self._entries = sparse.csr_array(sparse.vstack(list(rows)))

    def entries(self, values: Floats, tau: Floats | float = 0.0) -> Floats:
        """Return F′F + diag(τ) at the pattern's entries."""
        entries = self._entries.T @ np.prod(values**self._powers, axis=1)
        entries[self.pattern.diagonal_entries] += tau
        return entries

    def entry_slopes(self, values: Floats) -> Floats:
        """Return the derivatives of the entries, one row for each parameter."""
        return (self._entries.T @ self._monomial_slopes(values).T).T

    def factor(self, values: Floats, tau: Floats | float = 0.0) -> cholesky.Cholesky:
        """Factor F′F + diag(τ)."""
        return cholesky.factor(self.pattern, self.entries(values, tau))

    def slope_traces(self, values: Floats, symmetric: Floats) -> Floats:
        """Return tr(S ∂F′F) for each parameter, given the entries of a symmetric S."""
        doubled = 2 * symmetric
        doubled[self.pattern.diagonal_entries] /= 2
        return self._monomial_slopes(values) @ (self._entries @ doubled)

    def _monomial_slopes(self, values: Floats) -> Floats:
        lowered = np.maximum(self._powers - np.eye(len(values), dtype=int)[:, None], 0)
        return self._powers.T * np.prod(values**lowered, axis=2)


def _require_memory_for(links: Sparse) -> None:
    n, reached = links.shape[1], np.diff(links.indptr).astype(float)
    # Neighbourhoods overlap, so this is nearer the least that F′F can hold than the most.
    entries = min(max(2 * reached.sum(), reached.max(initial=0) ** 2), float(n) ** 2)
    require_memory(
        _BYTES_PER_ENTRY * entries,
        f"Analysing a precision of {n:,} latent values and about {entries:,.0f} entries",
        "Use weights with fewer links, or a model with fewer spatial terms.",
    )
