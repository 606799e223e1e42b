"""The spatial probit's latent Gaussian, as a function of θ = (δ, λ)."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from spldv_py.arrays import Floats, Sparse
from spldv_py.estimators.likelihood.ep import BoundedGaussian, outcome_bounds
from spldv_py.model.links import Link
from spldv_py.spatial.filter import SpatialFilter, solve_once


@dataclass(frozen=True, eq=False)
class Innovations:
    """The errors e that would produce given latent values, and how they move with θ."""

    values: Floats
    jacobian: Floats
    """∂e/∂θ at fixed latent values, shape (n, k + 1)."""


@dataclass(frozen=True, eq=False)
class LatentModel:
    """Ay* = Zδ + e (``"SAR"``) or A(y* − Zδ) = e (``"SEM"``), with y* > 0 where y is 1."""

    y: Floats
    Z: Floats
    spatial: SpatialFilter
    kind: str

    @cached_property
    def signs(self) -> Floats:
        """Q = 2y − 1."""
        return 2 * self.y - 1

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """The interval in which each latent value lies."""
        return outcome_bounds(self.y)

    @cached_property
    def transposed_weights(self) -> Sparse:
        """W′."""
        return self.spatial.W.T.tocsr()

    @cached_property
    def lagged_regressors(self) -> Floats:
        """WZ."""
        return self.spatial.W @ self.Z

    def transposed_filter(self, lam: float, x: Floats) -> Floats:
        """Return A′x."""
        return x - lam * (self.transposed_weights @ x)

    def target(self, theta: Floats) -> BoundedGaussian:
        """Return the latent density. Its linear term A′Am needs no solve in either model."""
        lam = float(theta[-1])
        linear = self.transposed_filter(lam, self._filtered_regressors(lam) @ theta[:-1])
        return BoundedGaussian(partial(self.spatial.factor, lam), linear, *self.bounds)

    def innovations(self, theta: Floats, latent: Floats) -> Innovations:
        """Return e at these latent values."""
        delta, lam = theta[:-1], theta[-1]
        regressors, lagged = self._filtered_regressors(lam), self.spatial.W @ latent
        values = latent - lam * lagged - regressors @ delta
        if self.kind == "SEM":
            lagged -= self.lagged_regressors @ delta
        return Innovations(values, -np.column_stack([regressors, lagged]))

    def curvature(self, errors: Innovations) -> Floats:
        """Return the second derivatives of e′e/2 in θ, at fixed latent values."""
        curvature = errors.jacobian.T @ errors.jacobian
        if self.kind == "SEM":
            crossed = errors.values @ self.lagged_regressors
            curvature[-1, :-1] += crossed
            curvature[:-1, -1] += crossed
        return curvature

    def pull(self, lam: float, errors: Innovations) -> Floats:
        """Return the derivatives of −A′e in θ, at fixed latent values."""
        pull = -self.transposed_filter(lam, errors.jacobian)
        pull[:, -1] += self.transposed_weights @ errors.values
        return pull

    def mean(self, theta: Floats, pw: int | None = None) -> tuple[Floats, Floats]:
        """Return the latent mean and its derivatives in θ; ``pw`` puts the series for B."""
        delta, lam = theta[:-1], theta[-1]
        if self.kind == "SEM":
            return self.Z @ delta, np.column_stack([self.Z, np.zeros(len(self.y))])
        B = self.spatial.at(lam) if pw is None else self.spatial.series(lam, pw)
        spread = B.times(self.Z)
        return spread @ delta, np.column_stack([spread, B.slope_times(self.Z @ delta)])

    def _filtered_regressors(self, lam: float) -> Floats:
        return self.Z - lam * self.lagged_regressors if self.kind == "SEM" else self.Z


def draw_outcome(
    spatial: SpatialFilter,
    index: Floats,
    lam: float,
    kind: str,
    link: Link,
    rng: np.random.Generator,
) -> Floats:
    """Return 0 or 1 for each unit, where ``index`` is Zδ and ``kind`` is "SAR" or "SEM"."""
    noise = link.noise(rng, spatial.n)
    if kind == "SAR":
        latent = solve_once(spatial, lam, index + noise)
    else:
        latent = index + solve_once(spatial, lam, noise)
    return (latent > 0).astype(float)
