"""Spatial dependence: lags, A = I − Σ λⱼWⱼ, and an error's filter, R = I − ρW₂.

Everywhere, ``values`` holds each lag's λ and then ρ, in the order of `Dependence.names`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.model.parameters import Block
from spldv_py.runtime.lazy import cached_property
from spldv_py.spatial.filter import SpatialFilter, solve_once
from spldv_py.spatial.multiplier import Multiplier
from spldv_py.spatial.polynomial import Terms
from spldv_py.spatial.precision import Inverse, Precision
from spldv_py.spatial.spectrum import extreme_real_part

KINDS = ("SAR", "SEM", "SARAR")

# Searches stop this share short of a bound, where A′A still factors accurately.
_MARGIN = 1e-3
# Within this share of the interval that row sums guarantee, no eigenvalue need be found.
_SAFE = 0.9
_ITERATION_TOLERANCE = 1e-13


def spatial_names(kind: str, other_lags: Sequence[str] = ()) -> tuple[str, ...]:
    """Name a model's spatial parameters.

    >>> spatial_names("SARAR", ["trade"])
    ('lambda', 'lambda_trade', 'rho')
    """
    first, last = () if kind == "SEM" else ("lambda",), () if kind == "SAR" else ("rho",)
    return *first, *(f"lambda_{label}" for label in other_lags), *last


@dataclass(frozen=True, eq=False)
class SpatialBlock(Block):
    """The λⱼ of one filter, which must stay non-singular on the straight way from zero."""

    filters: tuple[SpatialFilter, ...]
    rule = "The spatial parameters must be admissible"

    @cached_property
    def scales(self) -> Floats:
        """The size of a large value of each parameter: 1 for row-standardised weights."""
        return np.array([_scale(each) for each in self.filters])

    def admits(self, values: Floats) -> bool:
        """Say whether the filter exists at these values."""
        values = np.where(np.isnan(values), 0, values)
        return self.filters[0].admits(values[0]) if len(values) == 1 else self._reach(values, 1) < 1

    def describe(self, values: Floats, digits: str) -> tuple[str, str]:
        """Return words for these values, and for their admissible region."""
        pairs = zip(self.names, values, strict=True)
        shown = ", ".join(f"{name} = {value:{digits}}" for name, value in pairs)
        if len(values) > 1:
            return shown, "region (the lags together must have no eigenvalue of 1 or more)"
        return shown, "interval ({:.4g}, {:.4g})".format(*self.filters[0].bounds)

    def limited(self, phi: Floats, move: Floats) -> Floats:
        """Cut a move where it would close three quarters of the gap to the edge."""
        longest = np.maximum(self.scales, np.abs(phi)) / 2
        if len(phi) == 1:
            move = move.clip(-longest, longest)
            bound = self._nearest_bound(phi + move)
            if math.isinf(bound) or bound * move[0] <= 0:
                return move
            gap = abs(bound - phi[0])
            allowed = max(min(0.75 * gap, gap - _MARGIN * abs(bound)), 0)
            return move.clip(-allowed, allowed)
        move = move / max((np.abs(move) / longest).max(), 1)
        if (ahead := self._reach(phi + move, _SAFE)) < _SAFE:
            return move
        ceiling = min(1 - (1 - self._reach(phi, _SAFE)) / 4, 1 - _MARGIN)
        # The reach is proportional to the values, so scaling them slides along the edge.
        return move if ahead <= ceiling else (phi + move) * ceiling / ahead - phi

    def room(self, phi: Floats) -> Floats:
        """Return the distance to the end of the usual range."""
        return np.maximum(np.abs(self.scales - np.abs(phi)), self.scales / 20)

    def difference_steps(self, phi: Floats, share: float) -> Floats:
        """Return a step toward zero for each: a share of its scale, or less near a bound."""
        sizes = np.maximum(self.scales, np.abs(phi))
        if len(phi) == 1:
            sizes = np.minimum(sizes, 20 * np.abs(self._nearest_bound(phi) - phi))
        return -np.copysign(share * sizes, phi)

    def interval(self, values: Floats, margins: Floats) -> Floats:
        """Stop at the admissible bounds. Several lags have none but jointly."""
        ends, (spatial, *others) = values + margins, self.filters
        if others or not spatial.admits(values.item()) or not np.isfinite(ends).all():
            return ends
        low, high = ends[0]
        low = low if spatial.admits(low) else spatial.lower_bound
        high = high if spatial.admits(high) else spatial.upper_bound
        return np.array([[low, high]])

    def _nearest_bound(self, phi: Floats) -> float:
        """Return the bound on λ's side of zero, or infinity while λ is too small to near it."""
        (spatial,), (lam,) = self.filters, phi
        if abs(lam) < _SAFE * spatial.safe_bounds[1]:
            return math.copysign(math.inf, lam)
        return spatial.upper_bound if lam > 0 else spatial.lower_bound

    def _reach(self, values: Floats, matters_from: float) -> float:
        """Return the largest real part of an eigenvalue of Σ λⱼWⱼ, or a small enough bound."""
        radii = [1 / each.safe_bounds[1] for each in self.filters]
        if (bound := float(np.abs(values) @ radii)) < matters_from:
            return bound
        pairs = zip(values, self.filters, strict=True)
        together = reduce(add, (lam * each.W for lam, each in pairs))
        return extreme_real_part(sparse.csr_array(together), 1)


class Dependence:
    """The weights of a model's spatial terms. Only they are pickled, and no factor."""

    def __init__(
        self, names: tuple[str, ...], lags: Sequence[SpatialFilter], error: SpatialFilter | None
    ) -> None:
        self.names, self.lags, self.error = names, tuple(lags), error
        self.filters = self.lags if error is None else (*self.lags, error)
        self.n = self.filters[0].n

    @classmethod
    def of(
        cls,
        kind: str,
        listw: SpatialFilter,
        listw2: Sparse | None = None,
        other_lags: Mapping[str, Sparse] | None = None,
    ) -> "Dependence":
        """Build the model that the options of the same names describe."""
        others = other_lags or {}
        lags = [*([] if kind == "SEM" else [listw]), *map(SpatialFilter, others.values())]
        error = listw if listw2 is None else SpatialFilter(listw2)
        return cls(spatial_names(kind, list(others)), lags, None if kind == "SAR" else error)

    def __reduce__(self) -> tuple[type, tuple]:
        return type(self), (self.names, self.lags, self.error)

    @property
    def kind(self) -> str:
        """One of `KINDS`."""
        return "SAR" if self.error is None else "SARAR" if self.lags else "SEM"

    @property
    def title(self) -> str:
        """The model's name, to go before the outcome's."""
        titles = {"SAR": "Spatial-lag", "SEM": "Spatial-error", "SARAR": "Spatial lag and error"}
        return titles[self.kind]

    @property
    def only(self) -> SpatialFilter | None:
        """The filter of a model with one spatial parameter."""
        return self.filters[0] if len(self.filters) == 1 else None

    @property
    def shares_weights(self) -> bool:
        """Whether the first lag and the error have the same weights."""
        if self.error is None or not self.lags:
            return False
        return self.error is self.lags[0] or abs(self.error.W - self.lags[0].W).max() < 1e-12

    @cached_property
    def row_sums(self) -> Floats | None:
        """What the rows of each lag's weights sum to; None if some differ from the others."""
        sums = np.reshape([each.W.sum(axis=1) for each in self.lags], (len(self.lags), self.n))
        return sums[:, 0] if (np.ptp(sums, axis=1) < 1e-10).all() else None

    def among(self, rows: Ints) -> "Dependence":
        """Return these terms on some of the rows."""
        parts = {
            each: SpatialFilter(each.W[rows][:, rows].sorted_indices()) for each in self.filters
        }
        error = None if self.error is None else parts[self.error]
        return Dependence(self.names, [parts[each] for each in self.lags], error)

    def split(self, values: Floats) -> tuple[Floats, float]:
        """Return the lags' parameters, and ρ, which is zero if there is no spatial error."""
        return values[: len(self.lags)], 0.0 if self.error is None else float(values[-1])

    # Where the parameters may lie.

    @cached_property
    def blocks(self) -> tuple[SpatialBlock, ...]:
        """The lags' parameters, and the error's, where there are any."""
        count = len(self.lags)
        parts = (self.names[:count], self.lags), (self.names[count:], self.filters[count:])
        return tuple(SpatialBlock("spatial", *part) for part in parts if part[0])

    @cached_property
    def scales(self) -> Floats:
        """The size of a large value of each parameter: 1 for row-standardised weights."""
        return np.concatenate([block.scales for block in self.blocks])

    def admits(self, values: Floats) -> bool:
        """Say whether A and R stay non-singular on the straight way from zero."""
        lams, rho = self.split(values)
        if self.error is not None and not self.error.admits(rho):
            return False
        return not self.lags or self.blocks[0].admits(lams)

    def describe(self, values: Floats, digits: str = ".4f") -> tuple[str, str]:
        """Return words for the values that are nearest to inadmissible, and for their region."""
        lams, rho = self.split(values)
        if self.lags and (self.error is None or self.error.admits(rho / (1 - 10 * _MARGIN))):
            return self.blocks[0].describe(lams, digits)
        return self.blocks[-1].describe(values[-1:], digits)

    # The filters.

    def lag_filter(self, values: Floats, x: Floats, transposed: bool = False) -> Floats:
        """Return Ax, or A′x."""
        pairs = zip(values, (each.operator for each in self.lags), strict=False)
        return x - sum(lam * ((W.T if transposed else W) @ x) for lam, W in pairs)

    def lag_matrix(self, values: Floats) -> Sparse:
        """Return Σ λⱼWⱼ."""
        terms = (lam * each.W for lam, each in zip(values, self.lags, strict=False))
        return reduce(add, terms, sparse.csr_array((self.n, self.n)))

    def errors(self, values: Floats, noise: Floats) -> Floats:
        """Return u = R⁻¹ noise."""
        return noise if self.error is None else solve_once(self.error, values[-1], noise)

    @property
    def _lag_terms(self) -> Terms:
        """A, as a polynomial in the parameters."""
        terms: Terms = {(j,): -each.W for j, each in enumerate(self.lags)}
        return {(): sparse.eye_array(self.n, format="csr"), **terms}

    @cached_property
    def lag_precision(self) -> Precision:
        """A′A, on a pattern that also holds the error's weights, which may be those behind WX."""
        terms, also = self._lag_terms, None
        if self.error is not None:
            also = reduce(add, (abs(term) for term in terms.values())).T @ self.error.W
        return Precision(terms, len(self.names), also)

    @cached_property
    def precision(self) -> Precision:
        """(RA)′RA."""
        if self.error is None:
            return self.lag_precision
        error: Terms = {(len(self.lags),): -self.error.W}
        return Precision(self._lag_terms, len(self.names), outer=error)

    # The reduced form.

    def at(self, values: Floats, pw: int | None = None) -> "Spillovers":
        """Return the reduced form; with ``pw``, power series stand for the inverses."""
        return Spillovers(self, np.asarray(values, dtype=float), pw)

    def reaching(self, weights: Sparse) -> "Dependence | None":
        """Return the lags and one more, on ``weights``; None if B needs no more to reach them.

        With zero for its λ, B is the same, and diag(BN) is known for N = ``weights`` too.
        """
        if not self.lags:
            return None
        links = abs(weights)
        if links.multiply(self.lags[0].W != 0).count_nonzero() == links.count_nonzero():
            return None
        names = (*self.names[: len(self.lags)], "")
        return Dependence(names, (*self.lags, SpatialFilter(weights)), None)

    def spread(self, values: Floats, index: Floats, noise: Floats) -> Floats:
        """Return y* = A⁻¹(index + R⁻¹ noise), by iteration where that converges."""
        lams, right = self.split(values)[0], index + self.errors(values, noise)
        if len(lams) <= 1:
            return solve_once(self.lags[0], lams[0], right) if self.lags else right
        A = LinearOperator((self.n, self.n), lambda x: self.lag_filter(values, x), dtype=float)
        latent, stalled = bicgstab(A, right, x0=right, rtol=_ITERATION_TOLERANCE, maxiter=300)
        return self.at(values).times(right) if stalled else latent


class Spillovers:
    """B = A⁻¹, which is I without a lag, and the variances of y*/σ, at given parameters."""

    def __init__(self, dependence: Dependence, values: Floats, pw: int | None) -> None:
        self._dependence, self._values = dependence, values
        self._single: Multiplier | None = None
        first, lam = dependence.filters[0], float(values[0])
        if dependence.only is not None:
            self._single = first.at(lam) if pw is None else first.series(lam, pw)
        elif pw is not None:
            raise ValueError("the power series is for models with one spatial parameter")
        elif dependence.names[:2] == spatial_names("SARAR"):
            self._single = first.at(lam)

    def times(self, x: Floats) -> Floats:
        """Return Bx, for x of shape (n,) or (n, k)."""
        if not self._dependence.lags:
            return x
        if self._single is not None:
            return self._single.times(x)
        right = self._dependence.lag_filter(self._values, x, transposed=True)
        return self._inverse.factor.solve(right)

    def transposed_times(self, x: Floats) -> Floats:
        """Return B′x."""
        if not self._dependence.lags:
            return x
        if self._single is not None:
            return self._single.transposed_times(x)
        return self._dependence.lag_filter(self._values, self._inverse.factor.solve(x))

    @cached_property
    def diagonal(self) -> Floats:
        """diag(B)."""
        if self._single is not None and self._dependence.lags:
            return self._single.diagonal
        return self.diagonal_times(sparse.eye_array(self._dependence.n, format="csr"))

    def diagonal_times(self, other: Sparse) -> Floats:
        """Return diag(BN), where N's entries lie on the diagonal or among the model's weights."""
        dependence = self._dependence
        if not dependence.lags:
            return other.diagonal()
        if self._single is not None:
            return self._single.diagonal_times(other)
        return self._inverse.filtered_diagonal(other)

    @cached_property
    def variance(self) -> Floats:
        """The diagonal of ((RA)′RA)⁻¹."""
        dependence = self._dependence
        if dependence.only is not None and self._single is not None:
            return self._single.variance
        if dependence.error is None:
            return self._inverse.diagonal
        return dependence.precision.factor(self._values).inverse().diagonal

    @cached_property
    def _inverse(self) -> Inverse:
        return self._dependence.lag_precision.factor(self._values).inverse()


def _scale(spatial: SpatialFilter) -> float:
    limit = spatial.safe_bounds[1]
    return limit if math.isfinite(limit) else 1 / (abs(spatial.W.data).max(initial=0) or 1.0)
