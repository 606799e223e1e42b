"""Matrices that are polynomials in a few parameters, and products of matrices.

A polynomial's terms map the parameters that multiply a matrix to that matrix: I − λW is
``{(): I, (0,): -W}``, and ``(0, 1)`` would stand for the product of the first two parameters.
"""

from collections.abc import Iterable, Mapping
from functools import reduce
from operator import add
from typing import TypeAlias

import numpy as np
from scipy import sparse

from spldv_py.arrays import Floats, Sparse
from spldv_py.runtime.threads import thread_map

Monomial: TypeAlias = tuple[int, ...]
Terms: TypeAlias = Mapping[Monomial, Sparse]

# BLAS does a multiplication about this many times faster than a sparse product does.
_DENSE_SPEED = 50
# The rows of a dense product that a thread takes at once.
_STRIP = 256


class Monomials:
    """Some products of ``count`` parameters."""

    def __init__(self, keys: Iterable[Monomial], count: int) -> None:
        self._powers = np.array([[key.count(j) for j in range(count)] for key in keys], int)
        self._lowered = np.maximum(self._powers - np.eye(count, dtype=int)[:, None], 0)

    def at(self, values: Floats) -> Floats:
        """Return the value of each."""
        return (values**self._powers).prod(axis=1)

    def slopes(self, values: Floats) -> Floats:
        """Return their derivatives, with a row for each parameter."""
        return self._powers.T * (values**self._lowered).prod(axis=2)


def combined(terms: Terms, coefficients: Floats) -> Sparse:
    """Return the sum of the terms' matrices, each times its coefficient."""
    return reduce(add, (c * term for c, term in zip(coefficients, terms.values(), strict=True)))


def filtered(outer: Terms, terms: Terms) -> Terms:
    """Return (I + outer) times a polynomial. The two have no parameter in common."""
    products = {(*a, *b): left @ right for b, left in outer.items() for a, right in terms.items()}
    return {**terms, **products}


def enlarged(matrix: Sparse, rows: int, columns: int) -> Sparse:
    """Return a matrix with empty rows and columns added, up to this shape."""
    ends = np.pad(matrix.indptr, (0, rows - matrix.shape[0]), mode="edge")
    return sparse.csr_array((matrix.data, matrix.indices, ends), (rows, columns))


def is_dense(left: Sparse, right: Sparse) -> bool:
    """Say whether left′ right is found faster by BLAS."""
    products = float(np.diff(left.indptr).astype(float) @ np.diff(right.indptr))
    return bool(products > left.shape[0] ** 3 / _DENSE_SPEED)


def cross_product(left: Sparse, right: Sparse) -> Sparse:
    """Return left′ right, by BLAS where the weights are so dense that it is faster."""
    if not is_dense(left, right):
        return sparse.csr_array(left.T) @ right
    dense = left.toarray()
    return sparse.csr_array(dense_cross_product(dense, dense if right is left else right.toarray()))


def dense_cross_product(left: Floats, right: Floats) -> Floats:
    """Return left′ right, with the same digits on any number of threads."""
    product = np.empty((left.shape[1], right.shape[1]))

    def fill(start: int) -> None:
        stop = start + _STRIP
        strip = left[:, start:stop]
        if right is not left:
            np.matmul(strip.T, right, out=product[start:stop])
            return
        product[start:stop, start:stop] = strip.T @ strip
        np.matmul(strip.T, left[:, stop:], out=product[start:stop, stop:])
        product[stop:, start:stop] = product[start:stop, stop:].T

    thread_map(fill, range(0, len(product), _STRIP))
    return product
