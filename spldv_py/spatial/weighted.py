"""A precision F′DF whose first rows have the weights exp(−2Sγ), as a model for a scale gives them.

Its ``values`` are those of F and then γ, so a likelihood can treat the two alike. A count model
also divides those rows by a common σ, which is then the last of the values.
"""

from dataclasses import dataclass

import numpy as np

from spldv_py.arrays import Floats, Sparse
from spldv_py.runtime.lazy import cached_property
from spldv_py.spatial.precision import Factor, Inverse, Precision


class WeightedPrecision:
    """Does what `Precision` does, on the same analysis."""

    def __init__(self, plain: Precision, S: Floats) -> None:
        self.plain, self.S, self.pattern = plain, S, plain.pattern
        self._later_rows = plain.terms[()].shape[0] - len(S)

    def factor(
        self, values: Floats, tau: Floats | float = 0.0, rise: float = 0.0
    ) -> "WeightedFactor":
        """Factor M, with ``rise`` added to Sγ in every row."""
        own, weights = self._split(values, rise)
        return WeightedFactor(**vars(self.plain.factor(own, tau, weights)), S=self.S)

    def entries(self, values: Floats, tau: Floats | float = 0.0) -> Floats:
        """Return the entries of M."""
        own, weights = self._split(values)
        return self.plain.entries(own, tau, weights)

    def slope_traces(self, values: Floats, symmetric: Floats) -> Floats:
        """Return tr(Σ ∂M) for each parameter, given the entries of a symmetric Σ."""
        own, weights = self._split(values)
        by_row = (weights * self.plain.weight_traces(own, symmetric))[: len(self.S)]
        by_weights = -2 * by_row @ self._jacobian(values)
        return np.append(self.plain.slope_traces(own, symmetric, weights), by_weights)

    def for_draws(self, guided: bool) -> tuple["WeightedPrecision", dict[int, Sparse]]:
        """Return a precision to draw from, which keeps any hubs inside."""
        return WeightedPrecision(self.plain.for_draws(guided=False)[0], self.S), {}

    def _jacobian(self, values: Floats) -> Floats:
        """Return the slopes of each weighted row's log deviation."""
        return self.S

    def _split(self, values: Floats, rise: float = 0.0) -> tuple[Floats, Floats]:
        own, gamma = np.split(values, [len(values) - self.S.shape[1]])
        return own, np.append(np.exp(-2 * (self.S @ gamma + rise)), np.ones(self._later_rows))


@dataclass(frozen=True, eq=False)
class WeightedFactor(Factor):
    """Such a precision, factored."""

    S: Floats

    def inverse(self) -> "WeightedInverse":
        """Return what gives variances and traces."""
        return WeightedInverse(self)


@dataclass(frozen=True, eq=False)
class WeightedInverse(Inverse):
    """The traces in all of γ follow from one number a row, so they cost no more than one."""

    factor: WeightedFactor

    @cached_property
    def error_variances(self) -> Floats:
        """The variance of each weighted row of Fx, when x has the covariance M⁻¹."""
        assert self.factor.weights is not None
        return (self.row_variances() * self.factor.weights)[: len(self.factor.S)]

    def traces(self) -> Floats:
        """Return −tr(M⁻¹ ∂M)/2, for the parameters of F and then for γ."""
        S = self.factor.S
        return np.append(super().traces(), self.error_variances @ S) if S.size else super().traces()

    def weight_row_traces(self) -> Floats:
        """Return each weighted row's term of the traces that follow those of F."""
        return self.error_variances[:, None] * self.factor.S


class DeviationPrecision(WeightedPrecision):
    """The same, with the first rows also over √(σ² + floor²).

    Its log-determinant and traces are net of that divisor's own. Near zero each is huge, and only
    their small difference has any digits.
    """

    def __init__(self, plain: Precision, S: Floats, floor: float) -> None:
        super().__init__(plain, S)
        self._floor = floor

    def factor(
        self, values: Floats, tau: Floats | float = 0.0, rise: float = 0.0
    ) -> "DeviationFactor":
        """Factor M, with ``rise`` added to Sγ in every row."""
        factor, variance = super().factor(values, tau, rise), self._variance(values)
        return DeviationFactor(**vars(factor), tau=tau, sigma=values[-1], variance=variance)

    def _jacobian(self, values: Floats) -> Floats:
        by_sigma = np.full(len(self.S), values[-1] / self._variance(values))
        return np.column_stack([self.S, by_sigma])

    def _split(self, values: Floats, rise: float = 0.0) -> tuple[Floats, Floats]:
        return super()._split(values[:-1], rise + np.log(self._variance(values)) / 2)

    def _variance(self, values: Floats) -> float:
        return float(values[-1] ** 2 + self._floor**2)


@dataclass(frozen=True, eq=False)
class DeviationFactor(WeightedFactor):
    """Such a precision, factored."""

    tau: Floats | float
    sigma: float
    variance: float

    @property
    def logdet(self) -> float:
        """The logarithm of M's determinant, less that of the weights that σ gives."""
        return float(self.log_pivots.sum() + len(self.S) * np.log(self.variance))

    def inverse(self) -> "DeviationInverse":
        """Return what gives variances and traces."""
        return DeviationInverse(self)


@dataclass(frozen=True, eq=False)
class DeviationInverse(WeightedInverse):
    """The trace in σ is that of one more column of S, less the divisor's own."""

    factor: DeviationFactor

    def traces(self) -> Floats:
        """Return the slopes of −`DeviationFactor.logdet`/2."""
        factor = self.factor
        if len(self.diagonal) == len(factor.S):  # all rows are weighted, and tr(M⁻¹M) is n
            excess = -np.sum(factor.tau * self.diagonal)
        else:
            excess = np.sum(self.error_variances - 1)
        return np.append(super().traces(), excess * factor.sigma / factor.variance)

    def weight_row_traces(self) -> Floats:
        """Return each weighted row's term of the traces that follow those of F."""
        by_sigma = (self.error_variances - 1) * self.factor.sigma / self.factor.variance
        return np.column_stack([super().weight_row_traces(), by_sigma])
