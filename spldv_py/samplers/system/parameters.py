"""The order and the names of a system's parameters, and the values at which some are held."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from spldv_py.arrays import Bools, Floats
from spldv_py.errors import InputError
from spldv_py.runtime.lazy import cached_property

# The least eigenvalues to aim at, in turn, when completing a correlation matrix.
_FLOORS = (0.1, 0.01, 1e-3, 1e-4, 1e-5)
_PROJECTIONS = 300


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


@dataclass(frozen=True, eq=False)
class Restrictions:
    """Each parameter's fixed value, or NaN where it is free."""

    packed: Floats  # in the order of `parameter_names`
    coef: Sequence[Floats]
    lam: Floats  # (M, M); without cross lags these are fixed at zero
    correlation: Floats  # (M, M)
    covariance: Floats  # (M, M), all NaN without unit effects

    @classmethod
    def of(cls, packed: Floats, widths: Sequence[int], cross: bool) -> "Restrictions":
        """Sort the values by kind, given each equation's number of coefficients."""
        held = SystemParameters.unpack(packed[None], widths, cross).take(0)
        covariance = np.full_like(held.lam, np.nan) if held.covariance is None else held.covariance
        return cls(packed, held.coef, held.lam, held.correlation, covariance)

    @cached_property
    def scalable(self) -> Bools:
        """Whether each equation can be multiplied by a constant without moving a fixed value."""
        cross = np.nan_to_num(self.lam) * (1 - np.eye(len(self.lam)))
        pinned = cross.any(axis=0) | cross.any(axis=1) | np.nan_to_num(self.covariance).any(axis=1)
        return ~np.logical_or(pinned, [np.nan_to_num(own).any() for own in self.coef])

    def require_valid(self) -> None:
        """Refuse values that no correlation matrix, or no covariance matrix, has."""
        if _completed(self.correlation) is None:
            raise InputError(
                "No correlation matrix has the corr values in fixed: it must be positive definite. "
                "Give values strictly between -1 and 1 that agree with each other, or fix fewer."
            )
        if (np.diag(self.covariance) <= 0).any():
            raise InputError(
                "fixed has a sigma2_unit that is not positive. Give a small one, such as 1e-6, or "
                "pass effects=None for no unit effects in any equation."
            )
        if _completed(self.covariance) is None:
            raise InputError(
                "No covariance matrix has the sigma2_unit and cov_unit values in fixed: it must be "
                "positive definite. Give smaller covariances, or fix fewer."
            )


def restricted(drawn: Floats, fixed: Floats) -> Floats:
    """Return a positive definite matrix that has the fixed entries, and is near the one drawn."""
    valid, wanted = _completed(fixed), _with_fixed(drawn, fixed)
    assert valid is not None
    # Step from the valid matrix towards the wanted one, and stop well short of a singular one.
    least = np.linalg.eigvals(np.linalg.solve(valid, wanted - valid)).real.min()
    return wanted if least > -0.95 else valid - 0.95 / least * (wanted - valid)


def _with_fixed(values: Floats, fixed: Floats) -> Floats:
    return np.where(np.isnan(fixed), values, fixed)


def _completed(fixed: Floats) -> Floats | None:
    """Fill the NaNs so as to make a positive definite matrix; None if that fails."""
    variances = np.diag(fixed)
    # Larger free variances make room for any fixed covariance.
    for size in 10.0 ** np.arange(10 if np.isnan(variances).any() else 1):
        sd = np.sqrt(_with_fixed(np.full_like(variances, size), variances))
        scale = np.outer(sd, sd)
        matrix = _completed_correlation(np.where(np.eye(len(sd)), 1, fixed / scale))
        if matrix is not None:
            return _with_fixed(matrix * scale, fixed)
    return None


def _completed_correlation(fixed: Floats) -> Floats | None:
    """Project in turn on the positive definite matrices and on those with the fixed entries."""
    if (np.abs(fixed) > 1).any():
        return None
    matrix = np.nan_to_num(fixed)
    for floor in _FLOORS:
        for _ in range(_PROJECTIONS):
            values, vectors = np.linalg.eigh(matrix)
            if values[0] > floor / 2:
                return matrix
            raised = (vectors * np.maximum(values, floor)) @ vectors.T
            matrix = _with_fixed((raised + raised.T) / 2, fixed)
    return None
