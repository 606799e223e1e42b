"""How the unknown vector x stands for y*, and so what sites the outcomes give it.

An `Outcome` names its kind of `Measurement`. That alone knows the response's units: it may rescale
the working parameters, move the index, and take rows that are seen exactly out of x.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from spldv_py.arrays import Floats, Ints
from spldv_py.errors import EstimationError
from spldv_py.model.filter import Varying
from spldv_py.model.sites import Bounds, Sites, SmoothSites
from spldv_py.model.terms.base import Expansion, Index, Part
from spldv_py.runtime.lazy import cached_property

if TYPE_CHECKING:
    from spldv_py.model.latent import LatentModel
    from spldv_py.model.outcomes.bounded import BoundedOutcome
    from spldv_py.model.outcomes.smooth import Smooth


# Where σ is zero, a cavity this narrow gives a site its own slope and curvature.
_LEAST_VARIANCE = 1e-8


class Measurement(Part):
    """x is y* itself, whose σ is 1, and the outcomes hold it between bounds.

    With a ``width``, values seen exactly stay in x, in intervals that wide.
    """

    origin = 0.0
    """The value of y* at which x is zero."""

    def __init__(self, model: LatentModel, width: float = 0.0) -> None:
        self.blocks, self._parameters = model.outcome.blocks, model.parameters
        self._own = model.parameters.positions(self.blocks)
        bounds = self._bounds_of(model)
        if width:
            half, none = width / 2 * bounds.exact, np.zeros(model.n, bool)
            bounds = replace(
                bounds, lower=bounds.lower - half, upper=bounds.upper + half, exact=none
            )
        self.exact = bounds.exact
        """The rows whose y* is known, and so is not in x."""
        self._bounds, self._effects = bounds, model.filter.width - model.n

    def _bounds_of(self, model: LatentModel) -> Bounds:
        return cast("BoundedOutcome", model.outcome).bounds(model.y)

    @cached_property
    def size(self) -> int:
        """The length of x. If nothing is unknown, it has one idle value, so as not to be empty."""
        return max(int(np.count_nonzero(~self.exact)) + self._effects, 1)

    @cached_property
    def _in_x(self) -> Bounds:
        """The bounds of the unknown rows, and then none for the rest of x."""
        bounds = self._bounds
        if self.size == len(self.exact) and not self.exact.any():
            return bounds

        def padded(by_row: Floats, fill: float) -> Floats:
            whole, unknown = np.full((self.size, *by_row.shape[1:]), fill), by_row[~self.exact]
            whole[: len(unknown)] = unknown
            return whole

        ends = padded(bounds.lower, -np.inf), padded(bounds.upper, np.inf)
        slopes = padded(bounds.lower_slopes, 0.0), padded(bounds.upper_slopes, 0.0)
        return Bounds(*ends, *slopes, np.zeros(self.size, bool))

    @property
    def is_linear(self) -> bool:
        """Whether no site bears on x, so that the likelihood has a closed form."""
        return not (np.isfinite(self._in_x.lower) | np.isfinite(self._in_x.upper)).any()

    def sites(self, phi: Floats) -> Sites:
        """Return the sites of x, given all of φ."""
        own = phi[self._own]
        for block in self.blocks:
            if not block.admits(own):
                raise EstimationError(f"{block.rule}.")
        return self._in_x.sites(own, self._own)

    def first_cavities(self, model: LatentModel, phi: Floats) -> tuple[Floats, Floats]:
        """Return a rough centre and precision for each value in x, from which EP can start."""
        centre = model.index(phi).value[: model.n]
        if any(block.names for block in self.blocks):
            # With cuts or limits far from zero, only the mean under the lags is near enough.
            centre = _spread(model, phi, centre)
        return model.from_rows(centre), np.ones(self.size)

    def known(self, phi: Floats) -> Varying | None:
        """Return y*/σ in the rows seen exactly, and zero in the others; None if there are none."""
        return None

    def directions(self, phi: Floats, directions: Floats) -> Floats:
        """Carry the blocks' own directions through `working`."""
        return directions

    def latent(self, phi: Floats, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Turn the mean and variance of x in each row into those of y*."""
        return mean, variance


class CentredMeasurement(Measurement):
    """x is y* less its mean, z̄′δ/(1 − Σλⱼsⱼ), where each row of Wⱼ sums to sⱼ.

    This is for free cuts, which stand in for an intercept and are measured from that mean too.
    Without it, a regressor far from zero, such as the year, would tie them to λ on a curved ridge.
    """

    def __init__(self, model: LatentModel, width: float = 0.0) -> None:
        super().__init__(model, width)
        self._means = model.coefficients.basis[0].mean(axis=0)
        self._sums = cast(Floats, model.dependence.row_sums)
        self._lags = model.parameters.spatial.start + np.arange(len(self._sums))

    @classmethod
    def where_possible(cls, model: LatentModel, width: float = 0.0) -> Measurement:
        """Centre if a constant added to the index moves all of y* alike, and no cut is held."""
        even = model.dependence.row_sums is not None
        static = not any(part.is_square for part in model.parts)
        free = model.free[model.parameters.outcome].all()
        return (cls if even and static and free else Measurement)(model, width)

    def _level(self, phi: Floats) -> tuple[float, Floats]:
        """Return the mean of y*, and its gradient."""
        coef, gradient = self._parameters.coef, np.zeros(len(phi))
        multiplier = 1 / (1 - self._sums @ phi[self._lags])
        level = float(multiplier * self._means @ phi[coef])
        gradient[coef] = multiplier * self._means
        gradient[self._lags] = multiplier * level * self._sums
        return level, gradient

    def working(self, phi: Floats, at: Ints) -> Floats:
        """Measure the cuts from the mean."""
        phi = phi.copy()
        phi[at] -= self._level(phi)[0]
        return phi

    def reported(self, phi: Floats, at: Ints) -> tuple[Floats, Floats]:
        """Undo `working`, and return the Jacobian too."""
        (level, gradient), values, jacobian = self._level(phi), phi.copy(), np.eye(len(phi))
        values[at] += level
        jacobian[at] += gradient
        return values, jacobian

    def latent(self, phi: Floats, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Turn the mean and variance of x in each row into those of y*."""
        return mean + self._level(phi)[0], variance

    def index(self, phi: Floats, at: Ints, inner: Index) -> Index:
        """Centre the regressors."""
        coef = self._parameters.coef
        inner.jacobian[:, coef] -= self._means
        return inner._replace(value=inner.value - self._means @ phi[coef])


class SmoothMeasurement(Measurement):
    """x is y* itself, in its own units, and each outcome has a probability at any value of it.

    The outcome's first parameter is σ, which is a term of the filter. Any other moves the sites.
    """

    is_linear = False

    def __init__(self, model: LatentModel, width: float = 0.0) -> None:
        self.blocks, self.exact = model.outcome.blocks[1:], np.zeros(model.n, bool)
        self._own = model.parameters.positions(self.blocks)
        self._effects = model.filter.width - model.n
        rows = np.pad(np.arange(model.n), (0, self._effects))
        self._outcome = cast("Smooth", model.outcome.among(rows))
        self._y = np.pad(model.y, (0, self._effects), constant_values=np.nan)

    def sites(self, phi: Floats) -> Sites:
        """Return the sites of x, given all of φ."""
        # Overdispersion shows once it rivals the relative variance of the largest count.
        unit = 1 / math.sqrt(1 + np.nanmax(self._y, initial=0))
        return SmoothSites(self._outcome, self._y, phi[self._own], unit, self._own)

    def first_cavities(self, model: LatentModel, phi: Floats) -> tuple[Floats, Floats]:
        """Return the mean of y*, and about the precision that it has before any count is seen."""
        deviations = phi[np.r_[model.parameters.outcome.start, model.parameters.variances]]
        precision = 1 / max(float(deviations @ deviations), _LEAST_VARIANCE)
        centre = _spread(model, phi, model.index(phi).value[: model.n])
        return model.from_rows(centre), np.full(self.size, precision)


def _spread(model: LatentModel, phi: Floats, index: Floats) -> Floats:
    return model.dependence.spread(phi[model.parameters.spatial], index, np.zeros(model.n))


class ScaledMeasurement(Measurement):
    """x is (y* − c)/σ, for a response with units of its own, whose mean is c.

    The working parameters are over σ, and σ itself becomes 1/σ (Olsen 1978). The origin takes cA1/σ
    from the index. As much of that as the free regressors can reproduce goes into their
    coefficients: with an intercept and row-standardised weights, all of it. A response far from
    zero is then as easy to fit as its centred twin.
    """

    def __init__(self, model: LatentModel, width: float = 0.0) -> None:
        self.origin = float(np.nanmean(model.y))
        super().__init__(model, width)
        parts = model.parameters
        self._count, self._sigma = int(self.exact.sum()), parts.outcome.start
        self._scaled = np.flatnonzero(parts.marked("scales_with_y"))
        # cA1 is linear in the lags' parameters. It has a column for its value at zero, and one for
        # its slope in each; so do the coefficients that absorb it, and what they leave.
        origin = np.where(model.filter.is_latent_outcome, self.origin, 0.0)
        slopes, at = model.filter.equation_slopes(origin)
        lags = slopes.any(axis=0)
        columns, self._lags = np.column_stack([origin[: model.n], -slopes[:, lags]]), at[lags]
        self._absorbed, self._left = model.coefficients.absorbing(columns, model.free[parts.coef])

    def _bounds_of(self, model: LatentModel) -> Bounds:
        bounds = super()._bounds_of(model)
        lower = bounds.lower_slopes - self.origin * np.isfinite(bounds.lower)[:, None]
        upper = bounds.upper_slopes - self.origin * np.isfinite(bounds.upper)[:, None]
        return replace(bounds, lower_slopes=lower, upper_slopes=upper)

    @cached_property
    def _known_slopes(self) -> Floats:
        return self._bounds.lower_slopes * self.exact[:, None]

    def known(self, phi: Floats) -> Varying | None:
        """Return (y − c)/σ in the rows seen exactly, and zero in the others."""
        slopes = self._known_slopes
        return Varying(slopes @ phi[self._own], slopes, self._own) if self._count else None

    def working(self, phi: Floats, at: Ints) -> Floats:
        """Centre the coefficients, and divide by σ."""
        phi, sigma = phi.copy(), phi[self._sigma]
        phi[self._parameters.coef] -= self._absorbed @ np.append(1, phi[self._lags])
        phi[self._scaled] /= sigma
        phi[self._sigma] = 1 / sigma
        return phi

    def reported(self, phi: Floats, at: Ints) -> tuple[Floats, Floats]:
        """Undo `working`, and return the Jacobian too."""
        coef, own, scaled = self._parameters.coef, self._sigma, self._scaled
        sigma, values, jacobian = 1 / phi[own], phi.copy(), np.eye(len(phi))
        values[scaled], values[own] = sigma * phi[scaled], sigma
        jacobian[scaled, scaled] = sigma
        jacobian[scaled, own], jacobian[own, own] = -sigma * values[scaled], -(sigma**2)
        values[coef] += self._absorbed @ np.append(1, phi[self._lags])
        jacobian[coef, self._lags] = self._absorbed[:, 1:]
        return values, jacobian

    def directions(self, phi: Floats, directions: Floats) -> Floats:
        """Let a change in σ alone move everything that is over σ."""
        over_sigma = np.append(self._scaled, self._sigma)
        directions[over_sigma, self._sigma] = phi[over_sigma]
        return directions

    def latent(self, phi: Floats, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Turn the mean and variance of x in each row into those of y*."""
        return self.origin + mean / phi[self._sigma], variance / phi[self._sigma] ** 2

    def index(self, phi: Floats, at: Ints, inner: Index) -> Index:
        """Take from the index what the coefficients could not absorb of cA1/σ."""
        left, lags, sigma = self._left, self._lags, self._sigma
        remainder, jacobian = left @ np.append(1, phi[lags]), inner.jacobian
        jacobian[:, lags] -= phi[sigma] * left[:, 1:]
        jacobian[:, sigma] -= remainder

        def curvature(weights: Floats) -> Floats:
            crossed = np.zeros((len(phi),) * 2)
            crossed[sigma, lags] = -weights @ left[:, 1:]
            return crossed + crossed.T + inner.curvature(weights)

        return Index(inner.value - phi[sigma] * remainder, jacobian, curvature)

    def normaliser(self, phi: Floats) -> Expansion:
        """Return the constants of the densities of the rows seen exactly."""
        value = self._count * math.log(phi[0] / math.sqrt(math.tau)) if self._count else 0.0
        return Expansion(value, self._count / phi, np.diag(-self._count / phi**2))

    def normaliser_by_row(self, phi: Floats) -> Floats:
        """Return σ in each row seen exactly."""
        return self.exact[:, None] / phi
