"""A precision F′DF whose first rows have the weights exp(−2Sγ), as a model for a scale gives them.

Its ``values`` are those of F and then γ, so a likelihood can treat the two alike.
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
        return np.append(self.plain.slope_traces(own, symmetric, weights), -2 * by_row @ self.S)

    def for_draws(self, guided: bool) -> tuple["WeightedPrecision", dict[int, Sparse]]:
        """Return a precision to draw from, which keeps any hubs inside."""
        return WeightedPrecision(self.plain.for_draws(guided=False)[0], self.S), {}

    def _split(self, values: Floats, rise: float = 0.0) -> tuple[Floats, Floats]:
        own, gamma = np.split(values, [-self.S.shape[1]])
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
        return np.append(super().traces(), self.error_variances @ self.factor.S)
