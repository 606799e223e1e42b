"""F′F for a polynomial F. It is a polynomial too, whose terms are laid out once on a pattern."""

from collections import defaultdict
from functools import reduce
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.runtime.threads import thread_map
from spldv_py.spatial.cholesky.analysis import Pattern
from spldv_py.spatial.polynomial import Monomial, Monomials, Terms, dense_cross_product, is_dense

# From here on, laying out the terms takes longer than starting threads.
_THREADED_ENTRIES = 100_000
# A term that fills this share of the pattern is smaller without its indices.
_FULL_SHARE = 2 / 3


class Products:
    """F's terms in the forms that multiply fastest: as arrays if dense, and else by columns.

    ``squares`` holds each dense term's own square, which the analysis needs first.
    """

    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        self.arrays = {key: term.toarray() for key, term in terms.items() if is_dense(term, term)}
        self.squares = {key: dense_cross_product(x, x) for key, x in self.arrays.items()}
        self.columns = {key: term.tocsc() for key, term in terms.items() if key not in self.arrays}

    def entries(self, pattern: Pattern, a: Monomial, b: Monomial) -> Floats:
        """Return the entries of a′b, plus those of b′a if the two terms differ."""
        if a in self.columns and b in self.columns:
            pairs = dict.fromkeys([(a, b), (b, a)])
            parts = (pattern.entries_of_product(self.terms[i].T, self.columns[j]) for i, j in pairs)
            return reduce(np.add, parts)
        if a == b:
            return pattern.entries_of(self.squares.pop(a).T)
        a, b = (a, b) if b in self.arrays else (b, a)
        left, right = self.arrays.get(a), self.arrays[b]
        product = self.terms[a].T @ right if left is None else dense_cross_product(left, right)
        return pattern.entries_of(product) + pattern.entries_of(product.T)


class Gram:
    """The entries of each term of F′F. Most terms fill only part of the pattern."""

    def __init__(self, products: Products, pattern: Pattern, count: int) -> None:
        pairs, size = defaultdict(list), len(pattern.entry_row)
        for a, b in combinations_with_replacement(products.terms, 2):
            pairs[tuple(sorted(a + b, key=str))].append((a, b))

        def term(factors: list[tuple[Monomial, Monomial]]) -> Floats | Sparse:
            entries = reduce(np.add, (products.entries(pattern, a, b) for a, b in factors))
            if np.count_nonzero(present := entries != 0) > _FULL_SHARE * size:
                return entries
            places: Ints = np.flatnonzero(present).astype(np.intc if size < 2**31 else np.intp)
            ends = np.array([0, len(places)], places.dtype)
            return sparse.csr_array((entries[places], places, ends), (1, size))

        rows = list((thread_map if size > _THREADED_ENTRIES else map)(term, pairs.values()))
        self.monomials = Monomials(pairs, count)
        self._is_full = np.array([isinstance(row, np.ndarray) for row in rows])
        self._full = np.reshape([row for row in rows if isinstance(row, np.ndarray)], (-1, size))
        rest = [row for row in rows if not isinstance(row, np.ndarray)]
        self._rest: Sparse = sparse.vstack([sparse.csr_array((0, size)), *rest], format="csr")
        self._rest_by_entry = self._rest.T

    def combined(self, coefficients: Floats) -> Floats:
        """Return the entries of the sum of the terms, each times its coefficient."""
        entries = self._rest_by_entry @ coefficients[~self._is_full]
        if len(self._full):
            entries += np.dot(coefficients[self._is_full], self._full)
        return entries

    def dots(self, entries: Floats) -> Floats:
        """Return the inner product of each term's entries with these."""
        dots = np.empty(len(self._is_full))
        dots[self._is_full], dots[~self._is_full] = self._full @ entries, self._rest @ entries
        return dots
