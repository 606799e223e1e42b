"""The filter F, which takes the latent values to standard normal errors, and its derivatives.

F is a product of stages, each of which is I − Σ N with one N from each of its terms. So the chain
rule gives every derivative that the likelihood needs from each term's own slopes.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spldv_py.arrays import Bools, Floats, Ints
from spldv_py.model.parameters import Parameters
from spldv_py.model.terms.base import Index, Stage, Term
from spldv_py.spatial.polynomial import Terms, enlarged, filtered, renumbered

# The stages that reach the precision as weights on the rows of F, and not in its polynomial.
_WEIGHTING = {Stage.SCALE, Stage.DEVIATION}


class Placed(NamedTuple):
    """A term, the positions of its parameters in φ, the values that it acts on, and its rows."""

    term: Term
    at: Ints
    columns: slice
    rows: slice


class Varying(NamedTuple):
    """A vector, and its derivatives in the parameters at ``at``."""

    value: Floats
    jacobian: Floats
    at: Ints


class Innovations(NamedTuple):
    """The errors e that given latent values imply, and the way that they were reached."""

    values: Floats
    jacobian: Floats  # (height, p) in φ
    entering: list[Varying]  # what each stage was given
    regression: Index


class Filter:
    """F, which acts on v: y*/σ in each of n rows, and then the values that the terms bring."""

    def __init__(self, n: int, terms: Sequence[Term], parameters: Parameters) -> None:
        ends = list(accumulate((term.count for term in terms), initial=n))
        self.n, self.width = n, ends[-1]
        self.height = self.width if any(term.is_square for term in terms) else n
        """The rows of F. Any values past them are their own errors."""
        self.terms = [
            Placed(term, parameters.positions(term.arguments), *self._place(term, a, b))
            for term, a, b in zip(terms, ends, ends[1:], strict=False)
        ]
        linear = [each.at for each in self.terms if each.term.stage not in _WEIGHTING]
        self.linear = np.unique(np.concatenate(linear))
        """The positions of the parameters in which F is a polynomial, but for its scale."""
        stages = sorted({Stage.EQUATION, *(term.stage for term in terms)})
        self._stages = {s: [each for each in self.terms if each.term.stage == s] for s in stages}

    def _place(self, term: Term, start: int, stop: int) -> tuple[slice, slice]:
        if term.is_square:
            return slice(self.width), slice(self.width)
        return slice(start, stop) if term.count else slice(self.n), slice(self.n)

    def times(self, phi: Floats, v: Floats, index: Floats | None = None) -> Floats:
        """Return Fv, for a vector or a matrix; with an index, the errors e."""
        for stage in self._stages:
            v = self._forward(stage, phi, v)
            if index is not None and stage == Stage.EQUATION:
                v = v - index
        return v

    def transposed(self, phi: Floats, e: Floats) -> Floats:
        """Return F′e, for a vector or a matrix."""
        for stage in reversed(self._stages):
            e = self._backward(stage, phi, e)
        return e

    @property
    def is_latent_outcome(self) -> Bools:
        """Mark the values in v that are a y*, and not an effect."""
        marks = np.ones(self.width, bool)
        for term, _, columns, _ in self.terms:
            marks[columns] &= term.is_square or not term.count
        return marks

    def equation_slopes(self, v: Floats) -> tuple[Floats, Ints]:
        """Return the derivatives of the rows' equations at v, and the parameters they are in."""
        terms = self._stages[Stage.EQUATION]
        # Those equations are linear in the parameters, so any values that are not a pole will do.
        slopes = [x.term.slopes(np.full(len(x.at), 0.5), v[x.columns])[: self.n] for x in terms]
        at = np.array([j for each in terms for j in each.at], int)
        return np.column_stack([np.empty((self.n, 0)), *slopes]), at

    def innovations(self, phi: Floats, v: Varying, index: Index) -> Innovations:
        """Carry v and its derivatives through the stages."""
        entering, every = [], np.arange(len(phi))
        for stage, terms in self._stages.items():
            entering.append(v)
            value, carried = (self._forward(stage, phi, part) for part in v[:2])
            if stage == Stage.EQUATION:
                value, jacobian = value - index.value, -index.jacobian
                jacobian[:, v.at] += carried
            else:
                jacobian = carried
            for term, at, columns, rows in terms:
                jacobian[rows, at] -= term.slopes(phi[at], v.value[columns])
            v = Varying(value, jacobian, every)
        return Innovations(v.value, v.jacobian, entering, index)

    def second_derivatives(self, phi: Floats, errors: Innovations) -> tuple[Floats, Floats]:
        """Differentiate e′e/2 twice in φ, (p, p), and once each in v and φ, (width, p)."""
        weights, mixed = errors.values[: self.height], errors.jacobian
        curvature, crossed = mixed.T @ mixed, np.zeros((len(phi),) * 2)
        for stage, v in zip(reversed(self._stages), reversed(errors.entering), strict=True):
            mixed = self._backward(stage, phi, mixed)
            for term, at, columns, rows in self._stages[stage]:
                slopes = term.slopes(phi[at], weights[rows], transposed=True)
                mixed[columns, at] -= slopes
                crossed[at[:, None], v.at] -= slopes.T @ v.jacobian[columns]
                curvature[at[:, None], at] -= term.bend(phi[at], weights[rows], v.value[columns])
            if stage == Stage.EQUATION:
                curvature -= errors.regression.curvature(weights)
            else:
                weights = self._backward(stage, phi, weights)
        return curvature + crossed + crossed.T, mixed

    def polynomials(self) -> tuple[Terms, Terms]:
        """Return the equation's stage, and the product of the later ones less I.

        They are polynomials in the `linear` parameters, and leave out the scale.
        """
        equation: Terms = {(): sparse.eye_array(self.height, self.width, format="csr")}
        later: Terms = {}
        for stage in sorted(self._stages.keys() - _WEIGHTING):
            if stage == Stage.EQUATION:
                equation = self._less(equation, stage, self.width)
            else:
                own = self._less({}, stage, self.height)
                later = {**filtered(own, later), **own}
        return equation, later

    def _less(self, terms: Terms, stage: Stage, width: int) -> Terms:
        """Return a polynomial less the stage's Σ N."""
        total = dict(terms)
        for term, at, columns, _ in self._stages[stage]:
            for own, N in term.polynomial.items():
                key = renumbered(own, self.linear.searchsorted(at).tolist())
                parts = -N.data, N.indices + (columns.start or 0), N.indptr
                N = enlarged(sparse.csr_array(parts, (N.shape[0], width)), self.height, width)
                total[key] = total[key] + N if key in total else N
        return total

    def _forward(self, stage: Stage, phi: Floats, v: Floats) -> Floats:
        rest = v[: self.height]
        for term, at, columns, rows in self._stages[stage] if v.size else ():
            taken = term.times(phi[at], v[columns])
            taken = np.subtract(rest[rows], taken, out=taken)
            rest = taken if len(taken) == len(rest) else np.concatenate([taken, rest[len(taken) :]])
        return rest

    def _backward(self, stage: Stage, phi: Floats, e: Floats) -> Floats:
        product = np.zeros((self.width if stage == Stage.EQUATION else self.height, *e.shape[1:]))
        product[: self.height] = e
        for term, at, columns, rows in self._stages[stage]:
            product[columns] -= term.times(phi[at], e[rows], transposed=True)
        return product
