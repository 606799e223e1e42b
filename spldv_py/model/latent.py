"""The Gaussian density of a model's unknown latent values, and how it moves with the parameters.

The model is scaled by σ: e = R(Ay* − Zδ − Dα)/σ is standard normal. The unknown vector x holds y*/σ
in the rows not seen exactly, and then any standardised unit effects. So e is linear in x, through
a matrix F, and x has the precision P = F′F.

Everything is a function of the *working* parameters φ, laid out like θ. The coefficients are those
of orthogonal regressors, whose scales and origins then cannot matter, and the variance of the unit
effects becomes their deviation. Here σ is 1; `ScaledModel` has it as a parameter.
"""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from spldv_py.arrays import Bools, Floats, Ints
from spldv_py.errors import EstimationError
from spldv_py.model.dependence import Dependence
from spldv_py.model.outcomes import BINARY, Bounds, Outcome
from spldv_py.model.parameters import Parameters
from spldv_py.model.precision import GeneralPrecision, LatentPrecision, OneFilterPrecision
from spldv_py.model.unit_effects import UnitEffects, with_standard_normals
from spldv_py.runtime.lazy import cached_property

# A move of this share of the way to the edge changes a standard error by about as much.
_SHORT_MOVE = 0.02


@dataclass(frozen=True, eq=False)
class BoundedGaussian:
    """The density exp(−x′Px/2 + h′x) between bounds, which may be infinite."""

    factor: Callable[[Floats], Any]
    """Factors P + diag(τ)."""
    linear: Floats
    lower: Floats
    upper: Floats


class Innovations(NamedTuple):
    """The standard normals that would produce given latent values: e, then any unit effects."""

    values: Floats
    jacobian: Floats  # (len(values), p) in φ, at fixed x
    unfiltered: Floats  # (n, p) the Jacobian of R⁻¹e


class Expansion(NamedTuple):
    """A function's value, gradient and Hessian."""

    value: float
    gradient: Floats
    hessian: Floats


class LatentModel:
    """One sample under one model. ``unit`` gives each row's unit, if there are unit effects."""

    origin = 0.0
    """The value of y* at which x is zero."""

    def __init__(
        self,
        y: Floats,
        Z: Floats,
        dependence: Dependence,
        outcome: Outcome = BINARY,
        unit: Ints | None = None,
    ) -> None:
        self.Z, self.dependence, self.outcome, self.n = Z, dependence, outcome, len(y)
        self.effects = None if unit is None else UnitEffects(unit)
        coefficients = tuple(map(str, range(Z.shape[1])))
        self.parameters = Parameters(
            coefficients, dependence.names, outcome.names, unit is not None
        )
        self.orthogonal, self._triangle = orthogonalised(Z)
        self._observe(y)

    def with_outcomes(self, y: Floats) -> Self:
        """Return this model on other outcomes. It keeps its analysis if the same rows are exact."""
        model = copy(self)
        model._observe(y)
        if not np.array_equal(model._exact, self._exact):
            vars(model).pop("precision", None)
        return model

    def with_regressors(self, Z: Floats) -> Self:
        """Return this model on other values of the regressors."""
        model = copy(self)
        model.Z, (model.orthogonal, model._triangle) = Z, orthogonalised(Z)
        return model

    def among(self, rows: Ints) -> "LatentModel":
        """Return this model on some of the rows, without their links to the others."""
        unit = np.unique(self.effects.unit[rows], return_inverse=True)[1] if self.effects else None
        dependence, outcome = self.dependence.among(rows), self.outcome.among(rows)
        return type(self)(self.y[rows], self.Z[rows], dependence, outcome, unit)

    def pooled(self) -> "LatentModel":
        """Return this model without unit effects. Its θ lacks only their variance."""
        return type(self)(self.y, self.Z, self.dependence, self.outcome)

    def with_intervals(self, width: float) -> Self:
        """Return this model with every row in x: those seen exactly get intervals this wide."""
        if not self._exact_count:
            return self
        model, bounds = copy(self), self._bounds_of(self.y)
        half, none = width / 2 * bounds.exact, np.zeros(self.n, bool)
        widened = replace(bounds, lower=bounds.lower - half, upper=bounds.upper + half, exact=none)
        model._observe(self.y, widened)
        vars(model).pop("precision", None)
        return model

    def _bounds_of(self, y: Floats) -> Bounds:
        return self.outcome.bounds(y)

    def _observe(self, y: Floats, bounds: Bounds | None = None) -> None:
        self.y = y
        bounds = bounds or self._bounds_of(y)
        self._exact, self._exact_count = bounds.exact, int(bounds.exact.sum())
        self._exact_slopes = bounds.lower_slopes * bounds.exact[:, None]
        self.rows = np.flatnonzero(~bounds.exact) if self._exact_count else slice(None)
        self._unknown_rows = self.n - self._exact_count
        # With every row seen exactly, one idle latent value keeps the algebra from being empty.
        self._extra = self.effects.count if self.effects else int(self._unknown_rows == 0)
        self.size = self._unknown_rows + self._extra
        self.bounds = Bounds(
            self._padded(bounds.lower[self.rows], -np.inf),
            self._padded(bounds.upper[self.rows], np.inf),
            self._padded(bounds.lower_slopes[self.rows]),
            self._padded(bounds.upper_slopes[self.rows]),
            np.zeros(self.size, bool),
        )

    @property
    def is_plain(self) -> bool:
        """Whether this is spldv's model: binary, all seen, one spatial parameter, and no more."""
        return len(self.parameters) == self.Z.shape[1] + 1 and not np.isnan(self.y).any()

    @property
    def is_linear(self) -> bool:
        """Whether no latent value is bounded, so that the likelihood has a closed form."""
        return not (np.isfinite(self.bounds.lower) | np.isfinite(self.bounds.upper)).any()

    # Between θ and φ.

    @cached_property
    def moving(self) -> Ints:
        """The positions of the parameters that move the precision."""
        return np.r_[self.parameters.spatial, self.parameters.unit_variance]

    def blank_start(self) -> Floats:
        """Return a θ in which to fill the starting values of the outcome's equation."""
        return np.zeros(len(self.parameters))

    def objection(self, given: Floats) -> str | None:
        """Say which rule these values break, if any; NaN stands for one not given."""
        own = given[self.parameters.outcome]
        rule = (
            "sigma must be positive" if self.outcome.has_scale else "The cuts must rise from zero"
        )
        return None if self.outcome.admits(own[~np.isnan(own)]) else rule

    def holding(self, free: Bools) -> Self:
        """Return this model for a search in which only these parameters move."""
        return self

    def working(self, theta: Floats) -> Floats:
        """Return φ."""
        parts, phi = self.parameters, np.array(theta, dtype=float)
        phi[parts.coef] = self._triangle @ theta[parts.coef]
        phi[parts.unit_variance] = np.sqrt(theta[parts.unit_variance])
        return phi

    def reported(self, phi: Floats) -> tuple[Floats, Floats]:
        """Return θ, and its Jacobian in φ."""
        theta, jacobian = np.array(phi), np.eye(len(phi))
        coef, unit = self.parameters.coef, self.parameters.unit_variance
        jacobian[coef, coef] = np.linalg.inv(self._triangle)
        theta[coef] = jacobian[coef, coef] @ phi[coef]
        theta[unit], jacobian[unit, unit] = phi[unit] ** 2, 2 * phi[unit]
        return theta, jacobian

    def free_directions(self, phi: Floats, free: Bools) -> Floats:
        """Return orthonormal columns along which φ can move while the rest of θ stays fixed.

        They are the same at every φ, because fixing a part of θ is a linear restriction on φ.
        """
        if free.all():
            return np.eye(len(phi))
        directions = self._directions(phi)[:, free]
        return np.linalg.qr(directions / np.linalg.norm(directions, axis=0))[0]

    def _directions(self, phi: Floats) -> Floats:
        """Return a column for each part of θ: the way that φ moves when it alone changes."""
        parts, directions = self.parameters, np.eye(len(phi))
        directions[parts.coef, parts.coef] = self._triangle
        return directions

    def limited(self, phi: Floats, move: Floats) -> Floats:
        """Cut the parts of a move that would go too far, or too near the edge of their range."""
        parts, allowed = self.parameters, np.array(move)
        allowed[parts.spatial] = self.dependence.limited(phi[parts.spatial], move[parts.spatial])
        # The likelihood is level at a deviation of zero, so a search that landed there would stay.
        sd = phi[unit := parts.unit_variance]
        allowed[unit] = np.clip(move[unit], -0.75 * sd, np.maximum(sd, 0.5))
        return allowed

    def is_short(self, phi: Floats, move: Floats) -> bool:
        """Say whether a move leaves the precision nearly as it was.

        A small share of a standard error need not: dense weights determine λ poorly at any n.
        """
        spatial, scales = self.parameters.spatial, self.dependence.scales
        room = np.maximum(np.abs(scales - np.abs(phi[spatial])), scales / 20)
        sizes = np.append(room, np.maximum(np.abs(phi[self.parameters.unit_variance]), 0.1))
        return bool((np.abs(move[self.moving]) <= _SHORT_MOVE * sizes).all())

    def difference_steps(self, phi: Floats, share: float) -> Floats:
        """Return a step for a finite difference in each of the `moving` parameters."""
        spatial = self.dependence.difference_steps(phi[self.parameters.spatial], share)
        return np.append(spatial, share * np.maximum(np.abs(phi[self.parameters.unit_variance]), 1))

    # The density.

    @cached_property
    def precision(self) -> LatentPrecision:
        """P, analysed once."""
        dependence, effects = self.dependence, self.effects
        if dependence.only is not None and self.size == self._unknown_rows == self.n:
            return OneFilterPrecision(dependence.only.precision)
        terms, groups, pairs = dependence.lag_terms(), None, None
        if self._exact_count:
            terms = {key: term[:, np.flatnonzero(~self._exact)] for key, term in terms.items()}
        if effects is not None:
            terms = effects.in_equation(terms, len(dependence.names))
            groups, pairs = effects.same_unit(np.flatnonzero(~self._exact))
        elif self._extra:
            terms = {key: sparse.csr_array((self.n, 1)) for key in terms}
        terms = dependence.after_error_filter(terms)
        if self._extra:
            terms = with_standard_normals(terms, self._extra)
        return GeneralPrecision(terms, len(self.moving), pairs, groups)

    def target(self, phi: Floats) -> BoundedGaussian:
        """Return the density of x, within the bounds that the outcomes set."""
        at_zero = self._filtered(phi, self._residual(phi, np.zeros(self.size)))
        linear = -self.transposed_filter(phi, self._padded(at_zero))
        factor = partial(self.precision.factor, phi[self.moving])
        return BoundedGaussian(factor, linear, *self.bounds_at(phi))

    def bounds_at(self, phi: Floats) -> tuple[Floats, Floats]:
        """Return the lower and the upper bounds on x."""
        if not self.outcome.admits(own := phi[self.parameters.outcome]):
            raise EstimationError("The cuts must rise from zero, and sigma must be positive.")
        return self.bounds.at(own)

    def normaliser(self, phi: Floats) -> Expansion:
        """Return the log-likelihood's terms that x does not enter: log|RA|, and the exact rows'."""
        spatial, own = self.parameters.spatial, self.parameters.outcome
        gradient, hessian = np.zeros(len(phi)), np.zeros((len(phi),) * 2)
        value, gradient[spatial], hessian[spatial, spatial] = self.dependence.log_determinant(
            phi[spatial]
        )
        if count := self._exact_count:
            value += count * math.log(phi[own][0] / math.sqrt(2 * math.pi))
            gradient[own], hessian[own, own] = count / phi[own], -count / phi[own] ** 2
        return Expansion(value, gradient, hessian)

    def offset(self, phi: Floats) -> float:
        """Return the part of the log-likelihood that belongs to other equations; here none."""
        return 0.0

    def normaliser_by_row(self, phi: Floats) -> Floats:
        """Return each row's term of that gradient, shape (n, p)."""
        spatial, own = self.parameters.spatial, self.parameters.outcome
        terms = np.zeros((self.n, len(phi)))
        terms[:, spatial] = self.dependence.log_determinant_by_row(phi[spatial])
        terms[self._exact, own] = 1 / phi[own]
        return terms

    def prior_mean(self, phi: Floats, pw: int | None = None) -> tuple[Floats, Floats]:
        """Return a plain model's latent mean and its Jacobian; ``pw`` puts the series for B."""
        index, jacobian = self.index(phi), self.index_jacobian(phi)
        if not self.dependence.lags:
            return index, jacobian
        (spatial,), coef, lam = self.dependence.lags, self.parameters.coef, self.parameters.lam
        B = spatial.at(phi[lam]) if pw is None else spatial.series(phi[lam], pw)
        jacobian[:, coef], jacobian[:, lam] = B.times(self.orthogonal), B.slope_times(index)
        return jacobian[:, coef] @ phi[coef], jacobian

    def index(self, phi: Floats) -> Floats:
        """Return Zδ/σ."""
        return self.orthogonal @ phi[self.parameters.coef]

    def index_jacobian(self, phi: Floats) -> Floats:
        """Return the derivatives of `index` in φ, shape (n, p)."""
        jacobian = np.zeros((self.n, len(phi)))
        jacobian[:, self.parameters.coef] = self.orthogonal
        return jacobian

    def index_curvature(self, phi: Floats, weights: Floats) -> Floats | float:
        """Return the second derivatives of a weighted sum of `index`, which here is linear."""
        return 0.0

    def filter(self, phi: Floats, x: Floats) -> Floats:
        """Return Fx, for x of shape (size,) or (size, k)."""
        e = self._filtered(phi, self._spatial_residual(phi, self._in_rows(x), x))
        return np.concatenate([e, x[self._unknown_rows :]]) if self._extra else e

    def transposed_filter(self, phi: Floats, errors: Floats) -> Floats:
        """Return F′ times a vector or matrix."""
        product = self._transposed_lags(phi, self._filtered(phi, errors[: self.n], transposed=True))
        if self._extra:
            product[self._unknown_rows :] += errors[self.n :]
        return product

    def innovations(self, phi: Floats, x: Floats) -> Innovations:
        """Return the standard normals behind x, with their derivatives in φ."""
        parts, dependence = self.parameters, self.dependence
        spatial, latent = phi[parts.spatial], self._latent(phi, x)
        residual, slopes = self._residual(phi, x), -self.index_jacobian(phi)
        for j, lag in enumerate(dependence.lags, start=parts.spatial.start):
            slopes[:, j] -= lag.W @ latent
        if self._exact_count:
            slopes[:, parts.outcome] += dependence.lag_filter(spatial, self._exact_slopes)
        if self.effects is not None:
            slopes[:, parts.unit_variance.start] = -self.unit_values(x)[self.effects.unit]
        values, jacobian = self._filtered(phi, residual), self._filtered(phi, slopes)
        if dependence.error is not None:
            jacobian[:, parts.spatial.stop - 1] = -(dependence.error.W @ residual)
        if self._extra:
            values = np.concatenate([values, self.unit_values(x)])
        return Innovations(values, self._padded(jacobian), slopes)

    def curvature(self, phi: Floats, errors: Innovations) -> Floats:
        """Return the second derivatives of e′e/2 in φ, at fixed x."""
        parts, dependence, e = self.parameters, self.dependence, errors.values[: self.n]
        weights, crossed = self._filtered(phi, e, transposed=True), np.zeros((len(phi),) * 2)
        if dependence.error is not None:
            crossed[parts.spatial.stop - 1] = -(dependence.transposes[-1] @ e) @ errors.unfiltered
        if self._exact_count:
            for j, lag in enumerate(dependence.lags, start=parts.spatial.start):
                crossed[j, parts.outcome] = -weights @ (lag.W @ self._exact_slopes)
        curvature = errors.jacobian.T @ errors.jacobian + crossed + crossed.T
        return curvature - self.index_curvature(phi, weights)

    def mixed_derivatives(self, phi: Floats, errors: Innovations) -> Floats:
        """Return the derivatives in φ of −F′e, the log density's slope in x; shape (size, p)."""
        parts, dependence, e = self.parameters, self.dependence, errors.values[: self.n]
        mixed = -self.transposed_filter(phi, errors.jacobian)
        weights = self._filtered(phi, e, transposed=True)
        for j, lag in enumerate(dependence.transposes[: len(dependence.lags)], parts.spatial.start):
            mixed[: self._unknown_rows, j] += (lag @ weights)[self.rows]
        if dependence.error is not None:
            lagged = dependence.transposes[-1] @ e
            mixed[:, parts.spatial.stop - 1] += self._transposed_lags(phi, lagged)
        if self.effects is not None:
            mixed[self._unknown_rows :, parts.unit_variance.start] += self.effects.totals(weights)
        return mixed

    # Between x and the rows.

    def unit_values(self, x: Floats) -> Floats:
        """Return the part of x that belongs to the unit effects."""
        return x[self._unknown_rows :]

    def from_rows(self, by_row: Floats) -> Floats:
        """Return the x that has these values in its rows, and no unit effects."""
        return self._padded(by_row[self.rows])

    def by_row(self, terms: Floats) -> Floats:
        """Give the rows the (size, k) terms of x; those of a unit's effect are shared evenly."""
        rows = self._in_rows(terms)
        return rows + self.effects.shares(self.unit_values(terms)) if self.effects else rows

    def _padded(self, values: Floats, fill: float = 0.0) -> Floats:
        if not self._extra:
            return values
        return np.concatenate([values, np.full((self._extra, *values.shape[1:]), fill)])

    def _in_rows(self, x: Floats) -> Floats:
        if not self._exact_count:
            return x[: self.n]
        rows = np.zeros((self.n, *x.shape[1:]))
        rows[self.rows] = x[: self._unknown_rows]
        return rows

    def _latent(self, phi: Floats, x: Floats) -> Floats:
        rows = self._in_rows(x)
        if self._exact_count:
            rows += self._exact_slopes @ phi[self.parameters.outcome]
        return rows

    def _residual(self, phi: Floats, x: Floats) -> Floats:
        return self._spatial_residual(phi, self._latent(phi, x), x) - self.index(phi)

    def _spatial_residual(self, phi: Floats, latent: Floats, x: Floats) -> Floats:
        """Return (Ay* − Dα)/σ."""
        residual = self.dependence.lag_filter(phi[self.parameters.spatial], latent)
        if self.effects is None:
            return residual
        deviation = phi[self.parameters.unit_variance]
        return residual - deviation * self.unit_values(x)[self.effects.unit]

    def _transposed_lags(self, phi: Floats, weights: Floats) -> Floats:
        """Apply the transpose of `_spatial_residual`."""
        own = self.dependence.lag_filter(phi[self.parameters.spatial], weights, transposed=True)
        product = self.from_rows(own)
        if self.effects is not None:
            deviation = phi[self.parameters.unit_variance]
            product[self._unknown_rows :] = -deviation * self.effects.totals(weights)
        return product

    def _filtered(self, phi: Floats, x: Floats, transposed: bool = False) -> Floats:
        return self.dependence.error_filter(phi[self.parameters.spatial], x, transposed)

    # Simulation.

    def draw(self, theta: Floats, rng: np.random.Generator) -> Self:
        """Return this model on outcomes drawn from it."""
        return self.with_outcomes(self.outcomes(theta, self.Z, self.shocks(theta, rng)))

    def shocks(self, theta: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Draw each row's unit effect and its σε."""
        parts, effects = self.parameters, np.zeros(self.n)
        if self.effects is not None:
            deviation = np.sqrt(theta[parts.unit_variance])
            effects = (deviation * rng.standard_normal(self.effects.count))[self.effects.unit]
        return effects, self.outcome.scale(theta[parts.outcome]) * rng.standard_normal(self.n)

    def outcomes(self, theta: Floats, Z: Floats, shocks: tuple[Floats, Floats]) -> Floats:
        """Return the y that follows from these regressors and shocks. Unseen rows stay unseen."""
        parts = self.parameters
        index = Z @ theta[parts.coef] + shocks[0]
        latent = self.dependence.spread(theta[parts.spatial], index, shocks[1])
        y = self.outcome.observe(latent, theta[parts.outcome])
        return np.where(np.isnan(self.y), np.nan, y)


def orthogonalised(Z: Floats) -> tuple[Floats, Floats]:
    """Return Q and the upper triangular T, with Z = QT and Q′Q = nI."""
    triangle = np.asarray(np.linalg.qr(Z, mode="r")) / math.sqrt(len(Z))
    triangle *= np.copysign(1, np.diag(triangle))[:, None]
    return Z @ np.linalg.inv(triangle), triangle
