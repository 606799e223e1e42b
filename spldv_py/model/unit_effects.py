"""Unit effects as N more latent values, α = sa with a standard normal, which have no bounds.

In s the likelihood is smooth and even, so a variance of zero is an ordinary maximum.
"""

import numpy as np
from scipy import sparse

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.spatial.gram import Terms


class UnitEffects:
    """The effects of a panel in which row i belongs to ``unit[i]``."""

    def __init__(self, unit: Ints) -> None:
        self.unit, self.count = unit, int(unit.max()) + 1
        self.incidence: Sparse = sparse.eye_array(self.count, format="csr")[unit]
        self._transposed: Sparse = self.incidence.T.tocsr()

    def totals(self, by_row: Floats) -> Floats:
        """Sum each unit's rows."""
        totals: Floats = self._transposed @ by_row
        return totals

    def shares(self, by_unit: Floats) -> Floats:
        """Share each unit's values evenly among its rows."""
        return (by_unit / np.bincount(self.unit)[:, None])[self.unit]

    def in_equation(self, terms: Terms, position: int) -> Terms:
        """Add the columns −sD to a polynomial, in which s is the parameter at ``position``."""
        n, width = terms[()].shape
        none = sparse.csr_array((n, self.count))
        wider = {key: sparse.hstack([term, none], format="csr") for key, term in terms.items()}
        own = sparse.hstack([sparse.csr_array((n, width)), -self.incidence], format="csr")
        return {**wider, (position,): own}

    def same_unit(self, rows: Ints) -> tuple[Ints, Sparse]:
        """Return the unit of these rows, then of the effects, and the pairs that share one."""
        units = np.append(self.unit[rows], np.arange(self.count))
        member = sparse.eye_array(self.count, format="csr")[units]
        return units, member @ member.T


def with_standard_normals(terms: Terms, count: int) -> Terms:
    """Add the rows that make a polynomial's last ``count`` columns standard normal."""
    width = terms[()].shape[1]
    own = sparse.eye_array(count, width, k=width - count, format="csr")
    none = sparse.csr_array((count, width))
    return {
        key: sparse.vstack([term, none if key else own], format="csr")
        for key, term in terms.items()
    }
