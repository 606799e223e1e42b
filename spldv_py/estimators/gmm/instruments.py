"""The instruments of both GMM estimators: the regressors and their spatial lags."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from spldv_py.arrays import Floats, Sparse
from spldv_py.errors import InputError
from spldv_py.runtime.memory import require_memory

# A column is dropped when the ones before it leave less than this share of its norm.
_INDEPENDENT = 1e-7
_ROWS_AT_ONCE = 2048


@dataclass(frozen=True)
class Instruments:
    """H = QR, with Q′Q = nI. The first k columns of H are Z, so those of Q span Z.

    The estimators compute with Q, where the units of the regressors cannot matter.
    """

    H: Floats  # (n, p)
    Q: Floats  # (n, p)
    R: Floats  # (p, p), upper triangular
    names: tuple[str, ...]
    k: int

    @property
    def regressors(self) -> Floats:
        """The orthogonal columns that stand for Z."""
        return np.ascontiguousarray(self.Q[:, : self.k])

    @property
    def parameter_map(self) -> Floats:
        """The matrix that turns (coefficients of `regressors`, λ) into (those of Z, λ)."""
        return linalg.block_diag(triangular_inverse(self.R[: self.k, : self.k]), np.eye(1))


def spatial_lags(W: Sparse, X: Floats, order: int) -> Floats:
    """Return [WX, W²X, …], up to the given power of W."""
    require_memory(
        32.0 * X.size * order, f"Taking {order:,} lags of the regressors", "Ask for fewer lags."
    )
    lags = [W @ X]
    while len(lags) < order:
        lags.append(W @ lags[-1])
    stacked = np.hstack(lags)
    if not np.isfinite(stacked).all():
        raise InputError(
            f"Taking {order:,} spatial lags overflows. Ask for fewer, or row-standardise the "
            "weights."
        )
    return stacked


def lag_names(names: Sequence[object], order: int) -> list[str]:
    """Name the columns of `spatial_lags`, as R does.

    >>> lag_names(["a", "b"], 2)
    ['W*a', 'W*b', 'WW*a', 'WW*b']
    """
    return [f"{'W' * power}*{name}" for power in range(1, order + 1) for name in names]


def build_instruments(
    Z: Floats, W: Sparse, names: Sequence[str], intercept: int | None, nins: int
) -> Instruments:
    """Keep, from left to right, the independent columns of [Z, WZ, …]; no intercept is lagged."""
    n, k = Z.shape
    slopes = [column for column in range(k) if column != intercept]
    H = np.hstack([Z, spatial_lags(W, Z[:, slopes], nins)])
    labels = [*names, *lag_names([names[column] for column in slopes], nins)]
    R = _triangle(H)
    kept = _independent_columns(R, k)
    _check_number(len(kept), k + 1, n, bool(slopes))
    if len(kept) < len(labels):
        H, R = H.take(kept, axis=1), _triangle(R[:, kept])
    R = R / np.sqrt(n)
    return Instruments(H, H @ triangular_inverse(R), R, tuple(labels[j] for j in kept), k)


def triangular_inverse(R: Floats) -> Floats:
    """Invert an upper triangular matrix."""
    return linalg.solve_triangular(R, np.eye(len(R)), check_finite=False)


def _triangle(H: Floats) -> Floats:
    """Return the R of H = QR, from blocks of rows that fit in cache."""
    rows = max(_ROWS_AT_ONCE, 4 * H.shape[1])
    if len(H) > rows:
        H = np.vstack([np.linalg.qr(H[i : i + rows], mode="r") for i in range(0, len(H), rows)])
    return np.asarray(np.linalg.qr(H, mode="r"))


def _independent_columns(R: Floats, always: int) -> list[int]:
    kept, basis = list(range(always)), np.eye(len(R), always)
    for number, column in enumerate(R.T[always:], start=always):
        rest = column - basis @ (column @ basis)
        rest -= basis @ (rest @ basis)  # a second pass removes what rounding left
        if (length := linalg.norm(rest)) > _INDEPENDENT * linalg.norm(column):
            kept.append(number)
            basis = np.column_stack([basis, rest / length])
    return kept


def _check_number(instruments: int, parameters: int, rows: int, has_slopes: bool) -> None:
    if instruments < parameters:
        cause = (
            "Every spatial lag of the regressors is a combination of the regressors themselves"
            if has_slopes
            else "The formula has no regressor to lag"
        )
        raise InputError(
            f"Too few instruments: {instruments} for {parameters} parameters, so lambda is not "
            f"identified. {cause}. Add a regressor that differs between neighbours, or use "
            "sbinary_ris, which needs no instruments."
        )
    if instruments >= rows:
        raise InputError(
            f"There are as many instruments as observations ({rows}), so they restrict nothing. "
            "Lower nins, or simplify the formula."
        )
