"""The spatial probit with one endogenous regressor h = Qπ + v, where sd(v) = s, corr(ε, v) = r.

Given v, the outcome is a spatial probit with the index (Zδ + rv/s)/√(1 − r²), so the likelihood is
that probit's times the density of v (Rivers and Vuong 1988, without the spatial lag). The working
parameters of the first stage are π on orthogonal columns, log s and atanh r.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg

from spldv_py.arrays import Floats, Ints
from spldv_py.model.dependence import Dependence
from spldv_py.model.latent import Expansion, LatentModel, orthogonalised

# tanh of this is 0.9993: the search stops there on its way to a correlation of ±1.
_LARGEST_ATANH = 4.0


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The column of Z that is endogenous, and Q: Z's other columns, then the excluded ones."""

    column: int
    Q: Floats
    names: tuple[str, ...]  # of π, s and r
    excluded: int

    def f_statistic(self, Z: Floats) -> tuple[float, int]:
        """Return the F of the excluded instruments, and its residual degrees of freedom."""
        basis, h = np.linalg.qr(self.Q)[0], Z[:, self.column]
        parts, spare = h @ basis, len(h) - self.Q.shape[1]
        explained = parts[-self.excluded :] @ parts[-self.excluded :] / self.excluded
        return float(explained / (np.sum((h - basis @ parts) ** 2) / spare)), spare


class EndogenousModel(LatentModel):
    """A binary `LatentModel` with a first stage."""

    def __init__(self, y: Floats, Z: Floats, dependence: Dependence, stage: FirstStage) -> None:
        super().__init__(y, Z, dependence)
        self.stage = stage
        self.parameters = replace(self.parameters, first_stage_names=stage.names)
        own = self.parameters.first_stage
        self._pi, self._s, self._r = slice(own.start, own.stop - 2), own.stop - 2, own.stop - 1
        # h is measured in its own deviation, so that π has no units either.
        self._unit = float(Z[:, stage.column].std())
        self._Q, triangle = orthogonalised(stage.Q)
        self._stage_triangle = triangle / self._unit

    def among(self, rows: Ints) -> LatentModel:
        """Return this model on some of the rows, without their links to the others."""
        stage = replace(self.stage, Q=self.stage.Q[rows])
        return EndogenousModel(self.y[rows], self.Z[rows], self.dependence.among(rows), stage)

    def blank_start(self) -> Floats:
        """Return θ with the first stage at least squares, and no correlation."""
        theta, h = np.zeros(len(self.parameters)), self.Z[:, self.stage.column] / self._unit
        coef = h @ self._Q / self.n
        theta[self._pi] = linalg.solve_triangular(self._stage_triangle, coef)
        theta[self._s] = self._unit * np.sqrt(np.mean((h - self._Q @ coef) ** 2))
        return theta

    def objection(self, given: Floats) -> str | None:
        """Say which rule these values break, if any; NaN stands for one not given."""
        if given[self._s] <= 0 or abs(given[self._r]) >= 1:
            return "The first stage's sigma must be positive, and corr between -1 and 1"
        return None

    def working(self, theta: Floats) -> Floats:
        """Return φ."""
        phi = super().working(theta)
        phi[self._pi] = self._stage_triangle @ theta[self._pi]
        phi[self._s], phi[self._r] = np.log(theta[self._s] / self._unit), np.arctanh(theta[self._r])
        return phi

    def reported(self, phi: Floats) -> tuple[Floats, Floats]:
        """Return θ, and its Jacobian in φ."""
        (theta, jacobian), pi, s, r = super().reported(phi), self._pi, self._s, self._r
        jacobian[pi, pi] = linalg.solve_triangular(self._stage_triangle, jacobian[pi, pi])
        theta[pi] = jacobian[pi, pi] @ phi[pi]
        theta[s] = jacobian[s, s] = self._unit * np.exp(phi[s])
        theta[r], jacobian[r, r] = np.tanh(phi[r]), np.cosh(phi[r]) ** -2
        return theta, jacobian

    def _directions(self, phi: Floats) -> Floats:
        directions = super()._directions(phi)
        directions[self._pi, self._pi] = self._stage_triangle
        return directions

    def limited(self, phi: Floats, move: Floats) -> Floats:
        """Cut the parts of a move that would go too far, or too near the edge of their range."""
        allowed, r = super().limited(phi, move), self._r
        allowed[self._s] = np.clip(move[self._s], -1, 1)
        low, high = max(-_LARGEST_ATANH - phi[r], -0.75), min(_LARGEST_ATANH - phi[r], 0.75)
        allowed[r] = np.clip(move[r], low, high)
        return allowed

    def _standardised(self, phi: Floats) -> tuple[Floats, float]:
        """Return v/s, and minus its derivative in the fitted value of h."""
        precision = math.exp(-phi[self._s])
        h = self.Z[:, self.stage.column] / self._unit
        return (h - self._Q @ phi[self._pi]) * precision, precision

    def index(self, phi: Floats) -> Floats:
        """Return the index given v."""
        a = phi[self._r]
        return np.cosh(a) * super().index(phi) + np.sinh(a) * self._standardised(phi)[0]

    def index_jacobian(self, phi: Floats) -> Floats:
        """Return the derivatives of `index` in φ, shape (n, p)."""
        u, precision = self._standardised(phi)
        cosh, sinh = np.cosh(phi[self._r]), np.sinh(phi[self._r])
        jacobian = cosh * super().index_jacobian(phi)
        jacobian[:, self._pi], jacobian[:, self._s] = -sinh * precision * self._Q, -sinh * u
        jacobian[:, self._r] = sinh * super().index(phi) + cosh * u
        return jacobian

    def index_curvature(self, phi: Floats, weights: Floats) -> Floats:
        """Return the second derivatives of a weighted sum of `index`."""
        u, precision = self._standardised(phi)
        cosh, sinh = np.cosh(phi[self._r]), np.sinh(phi[self._r])
        pi, s, r, by_pi = self._pi, self._s, self._r, precision * weights @ self._Q
        lower = np.zeros((len(phi),) * 2)
        lower[s, pi], lower[s, s] = sinh * by_pi, sinh * weights @ u
        lower[r, self.parameters.coef] = sinh * weights @ self.orthogonal
        lower[r, pi], lower[r, s] = -cosh * by_pi, -cosh * weights @ u
        lower[r, r] = weights @ self.index(phi)
        return lower + np.tril(lower, -1).T

    def offset(self, phi: Floats) -> float:
        """Return the first stage's log-likelihood."""
        u = self._standardised(phi)[0]
        return float(-self.n * (phi[self._s] + math.log(self._unit * math.tau**0.5)) - u @ u / 2)

    def normaliser(self, phi: Floats) -> Expansion:
        """Return the log-likelihood's terms that x does not enter: log|A|, and the first stage."""
        value, gradient, hessian = super().normaliser(phi)
        (u, precision), pi, s = self._standardised(phi), self._pi, self._s
        gradient[pi], gradient[s] = precision * u @ self._Q, u @ u - self.n
        hessian[pi, pi] = -self.n * precision**2 * np.eye(self._Q.shape[1])
        hessian[s, pi] = hessian[pi, s] = -2 * gradient[pi]
        hessian[s, s] = -2 * u @ u
        return Expansion(value + self.offset(phi), gradient, hessian)

    def normaliser_by_row(self, phi: Floats) -> Floats:
        """Return each row's term of that gradient, shape (n, p)."""
        terms, (u, precision) = super().normaliser_by_row(phi), self._standardised(phi)
        terms[:, self._pi], terms[:, self._s] = precision * u[:, None] * self._Q, u**2 - 1
        return terms

    def draw(self, theta: Floats, rng: np.random.Generator) -> Self:
        """Return this model on an h and outcomes drawn from it."""
        effects, noise = self.shocks(theta, rng)
        u, r = rng.standard_normal(self.n), theta[self._r]
        Z = self.Z.copy()
        Z[:, self.stage.column] = self.stage.Q @ theta[self._pi] + theta[self._s] * u
        y = self.outcomes(theta, Z, (effects, r * u + math.sqrt(1 - r**2) * noise))
        return self.with_regressors(Z).with_outcomes(y)
