"""Units with very many neighbours, kept out of the sparse factor.

A row of F with d entries puts a dense d × d block into F′DF. So a few such rows lose their links,
which leaves F̃ = F − UV, and the links come back through Woodbury's identity. If the columns of Q
span those of U, and Q′DQ = I, then

    F′DF = F̃′DF̃ + HH′ − EE′,   with H = F′DQ and E = F̃′DQ.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.runtime.lazy import cached_property
from spldv_py.spatial.cholesky.numeric import Cholesky, NotPositiveDefiniteError
from spldv_py.spatial.polynomial import Terms, combined, filtered

# Each hub costs two right-hand sides a factorisation.
_MOST_HUBS = 64
# A direction of U this much shorter than the longest, when squared, is the rounding error of none.
_NO_DIRECTION = 1e-12


@dataclass(frozen=True, eq=False)
class Hubs:
    """The links left out of F: U is ``spread``, and V the polynomial ``links``."""

    rows: Ints
    spread: Sparse
    links: Terms


def without_hubs(terms: Terms, outer: Terms) -> tuple[Terms, Hubs | None]:
    """Split F = (I + outer) × terms into F̃ and the rest.

    The two are split before they are multiplied. Otherwise ``outer`` would copy a hub's links to
    the row of every unit that has it for a neighbour.
    """
    inner, rows, links = _split(terms)
    kept, more_rows, more_links = _split(filtered(outer, inner)) if outer else (inner, rows[:0], {})
    if not rows.size and not more_rows.size:
        return kept, None
    height, size = next(iter(terms.values())).shape
    identity = sparse.eye_array(height, format="csr")
    parts = [(identity[:, more_rows], more_links)] + [
        (left[:, rows], {(*key, *power): part for key, part in links.items()})
        for power, left in {(): identity, **outer}.items()
    ]
    stacked = {
        key: sparse.vstack(
            [V.get(key, sparse.csr_array((U.shape[1], size))) for U, V in parts], format="csr"
        )
        for key in kept
    }
    spread = sparse.hstack([U for U, _ in parts], format="csr")
    return kept, Hubs(np.union1d(rows, more_rows), spread, stacked)


def _split(terms: Terms) -> tuple[Terms, Ints, Terms]:
    """Return the terms without the hubs' links, the hubs' rows, and the links in those rows."""
    lengths = {key: np.diff(term.indptr) for key, term in terms.items()}
    rows, limit = _longest_rows(np.max(list(lengths.values()), axis=0))
    if not rows.size:
        return terms, rows, {}
    kept = {key: emptied(term, rows[lengths[key][rows] > limit]) for key, term in terms.items()}
    return kept, rows, {key: term[rows] - kept[key][rows] for key, term in terms.items()}


def _longest_rows(lengths: Ints) -> tuple[Ints, float]:
    """Return the rows whose block would cost more than their solves, and the length they exceed."""
    limit = max(2 * np.sqrt(len(lengths)), 10 * np.median(lengths), 100)
    rows = np.flatnonzero(lengths > limit)
    return np.sort(rows[np.argsort(-lengths[rows], kind="stable")[:_MOST_HUBS]]), limit


def emptied(matrix: Sparse, rows: Ints) -> Sparse:
    """Return a matrix without the entries in these rows."""
    kept = np.ones(matrix.shape[0])
    kept[rows] = 0
    return sparse.diags_array(kept, format="csr") @ matrix


class HubUpdate:
    """What the hubs' links change in M = F′DF + diag(τ): M⁻¹ = M̃⁻¹ − ZY′.

    With K = [H, E] and J = diag(I, −I), M = M̃ + KJK′. Then Y = M̃⁻¹K, and Z = M⁻¹KJ.
    ``coefficients`` are those of F's terms, and ``factor`` is that of M̃.
    """

    def __init__(
        self, hubs: Hubs, kept: Terms, coefficients: Floats, D: Floats | None, factor: Cholesky
    ) -> None:
        self._hubs, self._kept, self._factor = hubs, kept, factor
        self._D = np.ones((hubs.spread.shape[0], 1)) if D is None else D[:, None]
        self._F, self._V = self._parts(coefficients)
        weighted = self._D * hubs.spread.toarray()
        squares, axes = np.linalg.eigh(hubs.spread.T @ weighted)
        real = squares > _NO_DIRECTION * squares[-1]
        self._DQ = weighted @ (axes[:, real] / np.sqrt(squares[real]))
        self._K, self._J = self._projected(self._F, self._V), np.repeat([1.0, -1.0], real.sum())
        self._Y = factor.solve(self._K)
        core = np.diag(self._J) + self._K.T @ self._Y
        sign, self.logdet = np.linalg.slogdet(core)
        if sign != self._J.prod():
            raise NotPositiveDefiniteError
        self._Z = self._Y @ np.linalg.inv(core)

    def solve(self, b: Floats) -> Floats:
        """Return M⁻¹b."""
        return self._factor.solve(b) - self._Z @ (self._Y.T @ b)

    @cached_property
    def diagonal(self) -> Floats:
        """What diag(M⁻¹) has beyond diag(M̃⁻¹)."""
        return -_row_dots(self._Z, self._Y)

    def filtered_diagonal(self, other: Sparse, kept: Sparse) -> Floats:
        """Return diag(M⁻¹F′DN − M̃⁻¹F̃′DÑ), for an N that is ``kept`` outside the hubs' rows."""
        return self._forward(kept, np.hstack([other.T @ self._DQ, kept.T @ self._DQ]))

    def slope_diagonal(self, coefficients: Floats, symmetric: bool) -> Floats:
        """Do the same for a sum of F's terms; if ``symmetric``, with (F′DN + N′DF)/2 for F′DN."""
        kept, links = self._parts(coefficients)
        projected = self._projected(kept, links)
        forward = self._forward(kept, projected)
        if not symmetric:
            return forward
        backward = _row_dots(self.solve(projected), self._K * self._J)
        backward -= _row_dots(self._Z, self._F.T @ (self._D * (kept @ self._Y)))
        return (forward + backward) / 2

    def row_variances(self) -> Floats:
        """Return diag(FM⁻¹F′ − F̃M̃⁻¹F̃′)."""
        U, solved = self._hubs.spread, self._factor.solve(self._V.T.toarray())
        gained = _row_dots(U.toarray(), self._times(solved) + self._F @ solved)
        return gained - _row_dots(self._times(self._Z), self._times(self._Y))

    def _parts(self, coefficients: Floats) -> tuple[Sparse, Sparse]:
        return combined(self._kept, coefficients), combined(self._hubs.links, coefficients)

    def _times(self, x: Floats) -> Floats:
        return self._F @ x + self._hubs.spread @ (self._V @ x)

    def _projected(self, kept: Sparse, links: Sparse) -> Floats:
        """Return [N′DQ, Ñ′DQ], for N = Ñ + U × links."""
        short = kept.T @ self._DQ
        return np.hstack([short + links.T @ (self._hubs.spread.T @ self._DQ), short])

    def _forward(self, kept: Sparse, projected: Floats) -> Floats:
        return _row_dots(self._Z, projected - kept.T @ (self._D * (self._F @ self._Y)))


def _row_dots(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->i", a, b)
