"""Matrices that are polynomials in a few parameters, and products of matrices.

A polynomial's terms map the parameters that multiply a matrix to that matrix: I − λW is
``{(): I, (0,): -W}``, and ``(0, 1)`` would stand for the product of the first two parameters. A
factor may also be a `Reciprocal` of a parameter.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from operator import add
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.runtime.threads import thread_map


class Reciprocal(NamedTuple):
    """The factor 1/(x − pole), where x is the parameter at ``position``."""

    position: int
    pole: float = 0.0


Monomial: TypeAlias = tuple[int | Reciprocal, ...]
Terms: TypeAlias = Mapping[Monomial, Sparse]

# BLAS does a multiplication about this many times faster than a sparse product does.
_DENSE_SPEED = 50
# The rows of a dense product that a thread takes at once.
_STRIP = 256


class Monomials:
    """Some products of ``count`` parameters."""

    def __init__(self, keys: Iterable[Monomial], count: int) -> None:
        keys = list(keys)
        poles = list(dict.fromkeys(x for key in keys for x in key if isinstance(x, Reciprocal)))
        factors: list[int | Reciprocal] = [*range(count), *poles]
        self._of = np.array([*range(count), *(x.position for x in poles)], int)
        self._poles = np.array([0.0] * count + [x.pole for x in poles])
        self._powers = np.array([[key.count(x) for x in factors] for key in keys], int)
        self._powers[:, count:] *= -1
        self._chain = np.eye(count)[self._of].T
        self._lowered = self._lower(self._powers)

    def at(self, values: Floats) -> Floats:
        """Return the value of each."""
        return self._products(values, self._powers)

    def slopes(self, values: Floats) -> Floats:
        """Return their derivatives, with a row for each parameter."""
        return self._chain @ (self._powers.T * self._products(values, self._lowered))

    def bend(self, values: Floats, weights: Floats) -> Floats:
        """Return the Hessian of their weighted sum."""
        multiples = np.moveaxis(self._lowered, 2, 0) * self._powers.T
        by_factor = multiples * self._products(values, self._lower(self._lowered)) @ weights
        return self._chain @ by_factor @ self._chain.T

    def _lower(self, powers: Ints) -> Ints:
        """Lower each factor's power in turn, along a new first axis. Zero stays zero."""
        each = np.eye(len(self._of), dtype=int).reshape(-1, *[1] * (powers.ndim - 1), len(self._of))
        return powers - each * (powers != 0)

    def _products(self, values: Floats, powers: Ints) -> Floats:
        return ((values[self._of] - self._poles) ** powers).prod(axis=-1)


def renumbered(key: Monomial, numbers: Sequence[int]) -> Monomial:
    """Return the same product, where parameter j is now known as ``numbers[j]``."""
    return tuple(
        x._replace(position=numbers[x.position]) if isinstance(x, Reciprocal) else numbers[x]
        for x in key
    )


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
