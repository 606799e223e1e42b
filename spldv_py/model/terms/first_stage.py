"""The first stage of one endogenous regressor: h = Qπ + v, where sd(v) = s and corr(ε, v) = r.

Given v, the outcome is a spatial probit with the index (Zδ + rv/s)/√(1 − r²), so the likelihood is
that probit's times the density of v (Rivers and Vuong 1988, without the spatial lag).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from spldv_py.arrays import Floats, Ints
from spldv_py.model.parameters import Coefficients, Correlation, LogDeviation
from spldv_py.model.terms.base import Expansion, Index, Part, Shocks
from spldv_py.runtime.lazy import cached_property

# Where π, s and r lie among the part's parameters.
_PI, _S, _R = slice(-2), -2, -1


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


class _LogDeviation(LogDeviation):
    rule = "The first stage's sigma must be positive"


class Endogenous(Part):
    """A first stage as a part of the model. h is measured in its deviation, so φ has no units."""

    def __init__(self, stage: FirstStage, Z: Floats) -> None:
        self.stage, self._Z, self._unit = stage, Z, float(Z[:, stage.column].std())
        self._h = Z[:, stage.column] / self._unit
        self._pi = Coefficients("first_stage", stage.names[_PI], stage.Q / self._unit)
        deviation = _LogDeviation("first_stage", (stage.names[_S],), self._unit)
        self.blocks = self._pi, deviation, Correlation("first_stage", (stage.names[_R],))

    @cached_property
    def _Q(self) -> Floats:
        return self._pi.basis[0]

    def start(self) -> Floats:
        """Return least squares, and no correlation."""
        coef = self._h @ self._Q / len(self._h)
        deviation = self._unit * np.sqrt(np.mean((self._h - self._Q @ coef) ** 2))
        return np.r_[self._pi.reported(coef)[0], deviation, 0]

    def among(self, rows: Ints) -> "Endogenous":
        """Return the first stage of some of the rows."""
        return Endogenous(replace(self.stage, Q=self.stage.Q[rows]), self._Z[rows])

    def with_regressors(self, Z: Floats) -> "Endogenous":
        """Return the first stage of other values of h."""
        return Endogenous(self.stage, Z)

    def _standardised(self, phi: Floats) -> tuple[Floats, float]:
        """Return v/s, and minus its derivative in the fitted value of h."""
        precision = math.exp(-phi[_S])
        return (self._h - self._Q @ phi[_PI]) * precision, precision

    def index(self, phi: Floats, at: Ints, inner: Index) -> Index:
        """Return the index given v."""
        (v, precision), pi, s, r = self._standardised(phi[at]), at[_PI], at[_S], at[_R]
        cosh, sinh = np.cosh(phi[r]), np.sinh(phi[r])
        value, jacobian = cosh * inner.value + sinh * v, cosh * inner.jacobian
        jacobian[:, pi], jacobian[:, s] = -sinh * precision * self._Q, -sinh * v
        jacobian[:, r] = sinh * inner.value + cosh * v

        def curvature(weights: Floats) -> Floats:
            by_pi, lower = precision * weights @ self._Q, np.zeros((len(phi),) * 2)
            lower[r] = sinh * weights @ inner.jacobian
            lower[s, pi], lower[s, s] = sinh * by_pi, sinh * weights @ v / 2
            lower[r, pi], lower[r, s] = -cosh * by_pi, -cosh * weights @ v
            lower[r, r] = weights @ value / 2
            return lower + lower.T + cosh * inner.curvature(weights)

        return Index(value, jacobian, curvature)

    def offset(self, phi: Floats) -> float:
        """Return the first stage's log-likelihood."""
        v = self._standardised(phi)[0]
        return float(-len(v) * (phi[_S] + math.log(self._unit * math.tau**0.5)) - v @ v / 2)

    def normaliser(self, phi: Floats) -> Expansion:
        """Return that log-likelihood, with its derivatives."""
        (v, precision), gradient = self._standardised(phi), np.zeros(len(phi))
        gradient[_PI], gradient[_S] = precision * v @ self._Q, v @ v - len(v)
        hessian = np.zeros((len(phi),) * 2)
        hessian[_PI, _PI] = -len(v) * precision**2 * np.eye(self._Q.shape[1])
        hessian[_S, _PI] = hessian[_PI, _S] = -2 * gradient[_PI]
        hessian[_S, _S] = -2 * v @ v
        return Expansion(self.offset(phi), gradient, hessian)

    def normaliser_by_row(self, phi: Floats) -> Floats:
        """Return each row's term of its gradient."""
        v, precision = self._standardised(phi)
        return np.column_stack([precision * v[:, None] * self._Q, v**2 - 1, np.zeros(len(v))])

    def disturbed(self, values: Floats, shocks: Shocks, rng: np.random.Generator) -> Shocks:
        """Draw h again, and correlate the outcome's error with it."""
        v, r, Z = rng.standard_normal(len(self._h)), values[_R], shocks.Z.copy()
        Z[:, self.stage.column] = self.stage.Q @ values[_PI] + values[_S] * v
        return shocks._replace(Z=Z, noise=r * v + math.sqrt(1 - r**2) * shocks.noise)
