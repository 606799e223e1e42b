"""The precision of a latent model's unknown values, as the likelihood needs it.

``values`` are the parameters that move it: the spatial ones, then the unit effects' deviation.
"""

from typing import Any, Protocol

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.spatial.cholesky.analysis import Pattern
from spldv_py.spatial.cholesky.numeric import SelectedInverse
from spldv_py.spatial.gram import GramPrecision
from spldv_py.spatial.hubs import HubPrecision
from spldv_py.spatial.precision import Precision


class LatentPrecision(Protocol):
    """P + diag(τ). Its entries leave out the links of any hubs, which its factor restores."""

    @property
    def pattern(self) -> Pattern:
        """Where the entries lie."""

    def entries(self, values: Floats, tau: Floats | float = 0.0) -> Floats:
        """Return the entries."""

    def slope_traces(self, values: Floats, symmetric: Floats) -> Floats:
        """Return tr(S ∂P) for each parameter, given the entries of a symmetric S."""

    def factor(self, values: Floats, tau: Floats | float = 0.0) -> Any:
        """Return a factor, which has ``solve``, ``logdet`` and ``inverse``."""

    def traces(self, values: Floats, inverse: Any) -> Floats:
        """Return −tr(M⁻¹ ∂P)/2 for each parameter."""

    def row_traces(self, values: Floats, inverse: Any) -> Floats:
        """Return each row's term of those, shape (rows, parameters)."""


class OneFilterPrecision:
    """A′A, for one spatial parameter and nothing else. It shares the filter's own analysis."""

    def __init__(self, whole: Precision | HubPrecision) -> None:
        self.whole = whole
        self._ordinary = whole.ordinary if isinstance(whole, HubPrecision) else whole
        self.pattern = self._ordinary.pattern

    def entries(self, values: Floats, tau: Floats | float = 0.0) -> Floats:
        """Return the entries."""
        return self._ordinary.entries(float(values[0]), tau)

    def slope_traces(self, values: Floats, symmetric: Floats) -> Floats:
        """Return tr(S ∂P), given the entries of a symmetric S."""
        slopes = self._ordinary.entry_slopes(float(values[0]))
        return np.array([SelectedInverse(self.pattern, symmetric).trace_times(slopes)])

    def factor(self, values: Floats, tau: Floats | float = 0.0) -> Any:
        """Factor A′A + diag(τ)."""
        return self.whole.factor(float(values[0]), tau)

    def traces(self, values: Floats, inverse: Any) -> Floats:
        """Return tr(M⁻¹A′W)."""
        return np.array([inverse.lag_trace])

    def row_traces(self, values: Floats, inverse: Any) -> Floats:
        """Return diag(M⁻¹A′W), as a column."""
        return inverse.lag_diagonal[:, None]


class GeneralPrecision(GramPrecision):
    """F′F, for any spatial terms, rows seen exactly and unit effects."""

    def traces(self, values: Floats, inverse: Any) -> Floats:
        """Return −tr(M⁻¹ ∂P)/2 for each parameter."""
        return -self.slope_traces(values, inverse.values) / 2

    def row_traces(self, values: Floats, inverse: Any) -> Floats:
        """Return each row's term of those."""
        rows = [
            inverse.diagonal_times(slopes, slopes)
            for slopes in np.ascontiguousarray(self.entry_slopes(values))
        ]
        return -np.column_stack(rows) / 2
