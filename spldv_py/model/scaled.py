"""The latent model of a response that has units of its own: a scale σ, and an origin.

The working parameters are over σ, and σ itself becomes 1/σ (Olsen 1978). The latent values are
measured from the response's mean c, which takes cA1/σ from the index. As much of that as the free
regressors can reproduce goes into their coefficients: with an intercept and row-standardised
weights, all of it. A response far from zero is then as easy to fit as its centred twin.
"""

from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from spldv_py.arrays import Bools, Floats
from spldv_py.model.latent import LatentModel
from spldv_py.model.outcomes import Bounds
from spldv_py.runtime.lazy import cached_property


class ScaledModel(LatentModel):
    """A `LatentModel` whose outcome has the parameter σ."""

    _free_coef: Bools | slice = slice(None)

    def holding(self, free: Bools) -> Self:
        """Return this model for a search in which only these parameters move."""
        model = copy(self)
        model._free_coef = free[self.parameters.coef]
        vars(model).pop("_constant", None)
        return model

    def with_regressors(self, Z: Floats) -> Self:
        """Return this model on other values of the regressors."""
        model = super().with_regressors(Z)
        vars(model).pop("_constant", None)
        return model

    @cached_property
    def origin(self) -> float:  # type: ignore[override]
        """The value of y* at which x is zero."""
        return float(np.nanmean(self.y))

    def _bounds_of(self, y: Floats) -> Bounds:
        bounds = self.outcome.bounds(y)
        lower, upper = (
            slopes - self.origin * np.isfinite(side)[:, None]
            for side, slopes in (
                (bounds.lower, bounds.lower_slopes),
                (bounds.upper, bounds.upper_slopes),
            )
        )
        return replace(bounds, lower_slopes=lower, upper_slopes=upper)

    @cached_property
    def _constant(self) -> tuple[Floats, Floats]:
        """Split cA1 into coefficients on the orthogonal regressors, and a remainder.

        A1 is linear in the spatial parameters. Each part has a column for its value at zero, and
        one for its slope in each.
        """
        columns = np.zeros((self.n, 1 + len(self.dependence.names)))
        columns[:, 0] = self.origin
        for j, lag in enumerate(self.dependence.lags, start=1):
            columns[:, j] = -(lag.W @ columns[:, 0])
        basis = np.linalg.qr(self._triangle[:, self._free_coef])[0]
        absorbed = basis @ (basis.T @ (self.orthogonal.T @ columns)) / self.n
        return absorbed, columns - self.orthogonal @ absorbed

    def _at(self, part: Floats, phi: Floats) -> Floats:
        return part @ np.append(1, phi[self.parameters.spatial])

    def working(self, theta: Floats) -> Floats:
        """Return φ."""
        parts, phi = self.parameters, super().working(theta)
        (sigma,) = theta[parts.outcome]
        phi[parts.coef] -= self._at(self._constant[0], phi)
        phi[np.r_[parts.coef, parts.unit_variance]] /= sigma
        phi[parts.outcome] = 1 / sigma
        return phi

    def reported(self, phi: Floats) -> tuple[Floats, Floats]:
        """Return θ, and its Jacobian in φ."""
        parts, absorbed = self.parameters, self._constant[0]
        own, scaled = parts.outcome.start, np.r_[parts.coef, parts.unit_variance]
        sigma, unscaled, inner = 1 / phi[own], np.array(phi), np.eye(len(phi))
        unscaled[scaled], unscaled[own] = sigma * phi[scaled], sigma
        inner[scaled, scaled] = sigma
        inner[scaled, own], inner[own, own] = -sigma * unscaled[scaled], -(sigma**2)
        unscaled[parts.coef] += self._at(absorbed, phi)
        inner[parts.coef, parts.spatial] = absorbed[:, 1:]
        theta, outer = super().reported(unscaled)
        return theta, outer @ inner

    def _directions(self, phi: Floats) -> Floats:
        parts, directions = self.parameters, super()._directions(phi)
        directions[:, parts.outcome.start] = phi
        directions[parts.spatial, parts.outcome] = 0
        return directions

    def index(self, phi: Floats) -> Floats:
        """Return (Zδ − cA1)/σ."""
        return super().index(phi) - phi[self.parameters.outcome] * self._at(self._constant[1], phi)

    def index_jacobian(self, phi: Floats) -> Floats:
        """Return the derivatives of `index` in φ, shape (n, p)."""
        parts, remainder, jacobian = self.parameters, self._constant[1], super().index_jacobian(phi)
        jacobian[:, parts.spatial] = -phi[parts.outcome] * remainder[:, 1:]
        jacobian[:, parts.outcome.start] = -self._at(remainder, phi)
        return jacobian

    def index_curvature(self, phi: Floats, weights: Floats) -> Floats:
        """Return the second derivatives of a weighted sum of `index`."""
        crossed = np.zeros((len(phi),) * 2)
        crossed[self.parameters.outcome, self.parameters.spatial] = (
            -weights @ self._constant[1][:, 1:]
        )
        return crossed + crossed.T
