"""Spatial dependence: lags, A = I − Σ λⱼWⱼ, and an error's filter, R = I − ρM.

Everywhere, ``values`` holds each lag's λ and then ρ, in the order of `Dependence.names`.
"""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from operator import add

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.runtime.lazy import cached_property
from spldv_py.spatial.cholesky.numeric import Cholesky, SelectedInverse
from spldv_py.spatial.determinant import FilterDeterminant
from spldv_py.spatial.filter import SpatialFilter, solve_once
from spldv_py.spatial.gram import GramPrecision, Terms
from spldv_py.spatial.multiplier import Multiplier
from spldv_py.spatial.precision import cross_product
from spldv_py.spatial.spectrum import extreme_real_part

KINDS = ("SAR", "SEM", "SARAR")

# Searches stop this share short of a bound, where A′A still factors accurately.
_MARGIN = 1e-3
_ITERATION_TOLERANCE = 1e-13


def spatial_names(kind: str, other_lags: Sequence[str] = ()) -> tuple[str, ...]:
    """Name a model's spatial parameters.

    >>> spatial_names("SARAR", ["trade"])
    ('lambda', 'lambda_trade', 'rho')
    """
    first, last = () if kind == "SEM" else ("lambda",), () if kind == "SAR" else ("rho",)
    return *first, *(f"lambda_{label}" for label in other_lags), *last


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
    def scales(self) -> Floats:
        """The size of a large value of each parameter: 1 for row-standardised weights."""
        return np.array([_scale(each) for each in self.filters])

    def admits(self, values: Floats) -> bool:
        """Say whether A and R stay non-singular on the straight way from zero."""
        lams, rho = self.split(values)
        if self.error is not None and not self.error.admits(rho):
            return False
        return self.lags[0].admits(lams[0]) if len(lams) == 1 else self._reach(lams, 1.0) < 1

    def describe(self, values: Floats, digits: str = ".4f") -> tuple[str, str]:
        """Return words for the values that are nearest to inadmissible, and for their region."""
        lams, rho = self.split(values)
        stretched = np.append(np.zeros(len(lams)), rho / (1 - 10 * _MARGIN))
        if self.error is not None and not (self.lags and self.admits(stretched)):
            chosen, filters = slice(-1, None), (self.error,)
        else:
            chosen, filters = slice(len(lams)), self.lags  # type: ignore[assignment]
        pairs = zip(self.names[chosen], values[chosen], strict=True)
        shown = ", ".join(f"{name} = {value:{digits}}" for name, value in pairs)
        if len(filters) > 1:
            return shown, "region (the lags together must have no eigenvalue of 1 or more)"
        return shown, "interval ({:.4g}, {:.4g})".format(*filters[0].bounds)

    def limited(self, values: Floats, move: Floats) -> Floats:
        """Shorten a move, so that it nears the edge only gradually and never reaches it."""
        lags = len(self.lags)
        allowed = np.array(move)
        for j in range(0 if lags == 1 else lags, len(move)):
            allowed[j] = _limited(self.filters[j], self.scales[j], values[j], move[j])
        if lags > 1:
            allowed[:lags] = self._limited_lags(values[:lags], move[:lags])
        return allowed

    def difference_steps(self, values: Floats, share: float) -> Floats:
        """Return a step toward zero for each: a share of its scale, or less near a bound."""
        sizes = np.maximum(self.scales, np.abs(values))
        for j in range(0 if len(self.lags) == 1 else len(self.lags), len(values)):
            room = abs(_nearest_bound(self.filters[j], values[j]) - values[j])
            sizes[j] = min(sizes[j], 20 * room)
        return -np.copysign(share * sizes, values)

    def _reach(self, lams: Floats, matters_from: float) -> float:
        """Return the largest real part of an eigenvalue of Σ λⱼWⱼ, or a small enough bound."""
        radii = [1 / each.safe_bounds[1] for each in self.lags]
        if (bound := float(np.abs(lams) @ radii)) < matters_from:
            return bound
        together = reduce(add, (lam * each.W for lam, each in zip(lams, self.lags, strict=True)))
        return extreme_real_part(sparse.csr_array(together), 1)

    def _limited_lags(self, lams: Floats, move: Floats) -> Floats:
        """Cut the lags' joint move where it would close three quarters of the gap to the edge."""
        room = np.maximum(self.scales[: len(lams)], np.abs(lams)) / 2
        move = move / max((np.abs(move) / room).max(), 1)
        if (ahead := self._reach(lams + move, 0.9)) < 0.9:
            return move
        ceiling = min(1 - (1 - self._reach(lams, 0.9)) / 4, 1 - _MARGIN)
        if ahead <= ceiling:
            return move
        # The reach is proportional to the values, so scaling them slides along the edge.
        return (lams + move) * ceiling / ahead - lams

    # The filters.

    @cached_property
    def transposes(self) -> list[sparse.csc_array | Floats]:
        """The transpose of each parameter's weights."""
        return [each.operator.T for each in self.filters]

    @cached_property
    def _lag_determinant(self) -> FilterDeterminant:
        if len(self.lags) == 1:
            return self.lags[0].determinant
        return FilterDeterminant([each.W for each in self.lags])

    def log_determinant(self, values: Floats) -> tuple[float, Floats, Floats]:
        """Return log|A| + log|R|, with its gradient and Hessian."""
        parts = [(slice(len(self.lags)), self._lag_determinant)] if self.lags else []
        if self.error is not None:
            parts.append((slice(len(self.lags), None), self.error.determinant))
        total, gradient, hessian = 0.0, np.zeros(len(values)), np.zeros((len(values),) * 2)
        for own, determinant in parts:
            value, gradient[own], hessian[own, own] = determinant.expansion(values[own])
            total += value
        return total, gradient, hessian

    def log_determinant_by_row(self, values: Floats) -> Floats:
        """Return each row's term of that gradient, shape (n, parameters)."""
        lagged = self.at(values)
        columns = [lagged.diagonal_times(each.W) for each in self.lags]
        if self.error is not None:
            columns.append(self.error.at(values[-1]).lag_diagonal)
        return -np.column_stack(columns)

    def lag_filter(self, values: Floats, x: Floats, transposed: bool = False) -> Floats:
        """Return Ax, or A′x."""
        filtered = x
        for j, each in enumerate(self.lags):
            lagged = (self.transposes[j] if transposed else each.operator) @ x
            lagged *= -values[j]
            filtered = np.add(filtered, lagged, out=lagged)
        return filtered

    def error_filter(self, values: Floats, x: Floats, transposed: bool = False) -> Floats:
        """Return Rx, or R′x."""
        if self.error is None:
            return x
        return x - values[-1] * ((self.transposes[-1] if transposed else self.error.W) @ x)

    def lag_terms(self) -> Terms:
        """Return A as a polynomial in the parameters."""
        terms: Terms = {(j,): -each.W for j, each in enumerate(self.lags)}
        return {(): sparse.eye_array(self.n, format="csr"), **terms}

    def after_error_filter(self, terms: Terms) -> Terms:
        """Return R times a polynomial."""
        if self.error is None:
            return terms
        rho, M = len(self.lags), self.error.W
        return {**terms, **{(*powers, rho): -(M @ term) for powers, term in terms.items()}}

    @cached_property
    def lag_precision(self) -> GramPrecision:
        """A′A, on a pattern that also holds the error's weights, which may be those behind WX."""
        terms, also = self.lag_terms(), None
        if self.error is not None:
            also = reduce(add, (abs(term) for term in terms.values())).T @ self.error.W
        return GramPrecision(terms, len(self.names), also)

    @cached_property
    def precision(self) -> GramPrecision:
        """(RA)′RA."""
        if self.error is None:
            return self.lag_precision
        return GramPrecision(self.after_error_filter(self.lag_terms()), len(self.names))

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
        lams, rho = self.split(values)
        right = index + (noise if self.error is None else solve_once(self.error, rho, noise))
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
        return self._factor.solve(self._dependence.lag_filter(self._values, x, transposed=True))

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
        product = other
        for lam, each in zip(self._values, dependence.lags, strict=False):
            product = product - lam * cross_product(each.W, other)
        entries_of = dependence.lag_precision.pattern.entries_of
        return self._inverse.diagonal_times(entries_of(product), entries_of(product.T))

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
    def _factor(self) -> Cholesky:
        return self._dependence.lag_precision.factor(self._values)

    @cached_property
    def _inverse(self) -> SelectedInverse:
        return self._factor.inverse()


def _scale(spatial: SpatialFilter) -> float:
    limit = spatial.safe_bounds[1]
    return limit if math.isfinite(limit) else 1 / (abs(spatial.W.data).max(initial=0) or 1.0)


def _nearest_bound(spatial: SpatialFilter, lam: float) -> float:
    """Return the bound on λ's side of zero, or infinity while λ is too small for it to matter."""
    if abs(lam) < 0.9 * spatial.safe_bounds[1]:
        return math.copysign(math.inf, lam)
    return spatial.upper_bound if lam > 0 else spatial.lower_bound


def _limited(spatial: SpatialFilter, scale: float, lam: float, step: float) -> float:
    length = min(abs(step), max(scale, abs(lam)) / 2)
    bound = _nearest_bound(spatial, lam + math.copysign(length, step))
    if math.isfinite(bound) and bound * step > 0:
        gap = abs(bound - lam)
        length = max(min(length, 0.75 * gap, gap - _MARGIN * abs(bound)), 0)
    return math.copysign(length, step)
