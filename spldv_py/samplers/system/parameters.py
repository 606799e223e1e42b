"""The order and the names of a system's parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from spldv_py.arrays import Floats


@dataclass(frozen=True, eq=False)
class SystemParameters:
    """Those of M equations. Every array may have a leading axis of draws."""

    coef: Sequence[Floats]  # for each equation
    lam: Floats  # (M, M): [m, l] lags outcome l in equation m
    correlation: Floats  # (M, M) of the errors
    covariance: Floats | None  # (M, M) of the unit effects

    def pack(self, cross: bool) -> Floats:
        """Lay the parameters side by side, in the order of `parameter_names`."""
        M = len(self.coef)
        above = (..., *np.triu_indices(M, 1))
        parts = []
        for m, coef in enumerate(self.coef):
            parts += [coef, self.lam[..., m, lagged_outcomes(m, M, cross)]]
        parts.append(self.correlation[above])
        if self.covariance is not None:
            parts += [np.diagonal(self.covariance, axis1=-2, axis2=-1), self.covariance[above]]
        return np.concatenate(parts, axis=-1)

    @classmethod
    def unpack(cls, draws: Floats, widths: Sequence[int], cross: bool) -> "SystemParameters":
        """Undo `pack` for a row per draw, given each equation's number of coefficients."""
        M = len(widths)
        sizes = [size for width in widths for size in (width, M if cross else 1)]
        ends = np.cumsum([*sizes, M * (M - 1) // 2, M])
        *parts, between, variances, covariances = np.split(draws, ends, axis=1)
        lam = np.zeros((len(draws), M, M))
        for m, lags in enumerate(parts[1::2]):
            lam[:, m, lagged_outcomes(m, M, cross)] = lags
        covariance = _symmetric(variances, covariances) if variances.size else None
        return cls(parts[::2], lam, _symmetric(np.ones((len(draws), M)), between), covariance)

    def take(self, draw: int) -> "SystemParameters":
        """Return one of the draws."""
        coef = [own[draw] for own in self.coef]
        covariance = None if self.covariance is None else self.covariance[draw]
        return SystemParameters(coef, self.lam[draw], self.correlation[draw], covariance)


def parameter_names(
    outcomes: Sequence[str], columns: Sequence[Sequence[str]], cross: bool, effects: bool
) -> list[str]:
    """Name the parameters, given each equation's outcome and regressors.

    >>> parameter_names(["a", "b"], [["x"], ["x"]], cross=True, effects=False)
    ['a~x', 'a~lambda', 'a~lambda_b', 'b~x', 'b~lambda', 'b~lambda_a', 'corr(a,b)']
    """
    names = []
    for m, outcome in enumerate(outcomes):
        names += [f"{outcome}~{column}" for column in columns[m]]
        names += [lag_name(outcomes, m, l) for l in lagged_outcomes(m, len(outcomes), cross)]
    pairs = [",".join(pair) for pair in combinations(outcomes, 2)]
    names += [f"corr({pair})" for pair in pairs]
    if effects:
        names += [f"sigma2_unit({outcome})" for outcome in outcomes]
        names += [f"cov_unit({pair})" for pair in pairs]
    return names


def lag_name(outcomes: Sequence[str], m: int, l: int) -> str:
    """Name the lag of outcome l in equation m."""
    return f"{outcomes[m]}~lambda" if l == m else f"{outcomes[m]}~lambda_{outcomes[l]}"


def lagged_outcomes(m: int, M: int, cross: bool) -> list[int]:
    """List the outcomes that equation m lags, its own first."""
    return [m, *(l for l in range(M) if cross and l != m)]


def _symmetric(diagonal: Floats, above: Floats) -> Floats:
    matrix = diagonal[:, :, None] * np.eye(diagonal.shape[1])
    rows, columns = np.triu_indices(diagonal.shape[1], 1)
    matrix[:, rows, columns] = matrix[:, columns, rows] = above
    return matrix
