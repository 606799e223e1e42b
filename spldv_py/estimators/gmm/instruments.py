"""GMM's instruments, which are the regressors and their lags, and its orthogonal coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from spldv_py.arrays import Bools, Floats, Sparse
from spldv_py.errors import InputError
from spldv_py.model.parameters import Parameters
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.memory import require_memory

# A column is dropped when the ones before it leave less than this share of its norm.
_INDEPENDENT = 1e-7
# If a regressor keeps less than the first share, its lags are taken from orthogonal columns. Their
# rounding error is at most the second number over that share.
_WELL_CONDITIONED, _ROUNDING = 1e-3, 2e-14
_ROWS_AT_ONCE = 2048


@dataclass(frozen=True)
class Instruments:
    """H = QR in the m rows with an outcome, and Q′Q = mI. The first k columns of H are Z.

    The estimators compute with Q, where the units of the regressors cannot matter.
    """

    H: Floats  # (n, p)
    Q: Floats  # (m, p)
    R: Floats  # (p, p), upper triangular
    names: tuple[str, ...]
    k: int
    seen: Bools | None = None  # None if every row has an outcome

    @property
    def rows(self) -> Bools | slice:
        """An index of the rows that enter the moments."""
        return slice(None) if self.seen is None else self.seen

    @property
    def regressors(self) -> Floats:
        """The orthogonal columns that stand for Z, in all n rows."""
        if self.seen is None:
            return np.ascontiguousarray(self.Q[:, : self.k])
        return self.H[:, : self.k] @ triangular_inverse(self.R[: self.k, : self.k])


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
    Z: Floats,
    W: Sparse,
    names: Sequence[str],
    intercept: int | None,
    nins: int,
    center: bool = False,
    seen: Bools | None = None,
) -> Instruments:
    """Keep, from left to right, the independent columns of [Z, WZ, …]; no intercept is lagged.

    With ``center``, each regressor is lagged less its mean.
    """
    k, seen = Z.shape[1], None if seen is None or seen.all() else seen
    rows = slice(None) if seen is None else seen
    slopes = [column for column in range(k) if column != intercept]
    X = Z[:, slopes] - Z[:, slopes].mean(axis=0) if center else Z[:, slopes]
    H = np.hstack([Z, spatial_lags(W, X, nins)])
    labels = [*names, *lag_names([names[column] for column in slopes], nins)]
    spanning = H[rows]
    R = _triangle(spanning)
    own_share = (abs(R.diagonal()[:k]) / np.linalg.norm(R[:, :k], axis=0)).min()
    if ill_conditioned := own_share < _WELL_CONDITIONED:
        # The lags of a year's powers look like copies of each other. Those of orthogonal columns
        # span the same space, and show which of them add to it.
        if intercept is not None and not _row_sum_spread(W):
            X = X - X.mean(axis=0)
        lags = spatial_lags(W, X @ triangular_inverse(_triangle(X)), nins)
        spanning = np.hstack([Z, lags])[rows]
        R = _triangle(spanning)
    kept = _independent_columns(R, k, max(_INDEPENDENT, _ROUNDING / own_share))
    if len(kept) < len(labels):
        H, spanning, R = H.take(kept, axis=1), spanning.take(kept, axis=1), _triangle(R[:, kept])
    R = R / np.sqrt(len(spanning))
    Q = spanning @ triangular_inverse(R)
    if ill_conditioned:
        R[:, k:] = np.triu(Q.T @ H[rows] / len(Q))[:, k:]
    return Instruments(H, Q, R, tuple(labels[j] for j in kept), k, seen)


def centred_alternative(
    instruments: Instruments, W: Sparse, intercept: int | None, nins: int
) -> Floats | None:
    """Return the Q that centring would give, or None if it is sure to span much the same space."""
    k, R = instruments.k, instruments.R
    if intercept is None or not (spread := _row_sum_spread(W)):
        return None
    # Each lag carries the row sums, times the distance from the regressors' mean to their origin.
    distance = np.linalg.norm(triangular_inverse(R[:k, :k])[intercept, intercept + 1 :])
    if distance * spread < 0.05 * np.linalg.norm(W.data):
        return None
    Z, names = instruments.H[:, :k], instruments.names[:k]
    centred = build_instruments(Z, W, names, intercept, nins, True, instruments.seen)
    return centred.Q if len(centred.names) > k else None


def lambda_shift(jacobian: Floats, residual: Floats, Q: Floats, alternative: Floats) -> float:
    """Measure how far other instruments would move λ, in their standard errors.

    ``jacobian`` holds each residual's derivatives, that in λ last. The result is the first-order
    move in this sample or its standard deviation over samples, whichever is the larger.
    """

    def influence(basis: Floats) -> Floats:
        directions, triangle = np.linalg.qr(basis.T @ jacobian)
        return basis @ directions[:, -1] * residual / triangle[-1, -1]

    with np.errstate(all="ignore"):
        other = influence(alternative)
        gap = other - influence(Q)
        return float(max(abs(gap.sum()), np.linalg.norm(gap)) / np.linalg.norm(other))


def triangular_inverse(R: Floats) -> Floats:
    """Invert an upper triangular matrix."""
    return linalg.solve_triangular(R, np.eye(len(R)), check_finite=False)


def _row_sum_spread(W: Sparse) -> float:
    """Return the norm of the row sums less their mean, or 0 if that is only rounding error."""
    sums = W @ np.ones(W.shape[0])
    return float(np.linalg.norm(sums - sums.mean())) if np.ptp(sums) > 1e-12 * sums.max() else 0.0


def _triangle(H: Floats) -> Floats:
    """Return the R of H = QR, from blocks of rows that fit in cache."""
    rows = max(_ROWS_AT_ONCE, 4 * H.shape[1])
    if len(H) > rows:
        H = np.vstack([np.linalg.qr(H[i : i + rows], mode="r") for i in range(0, len(H), rows)])
    return np.asarray(np.linalg.qr(H, mode="r"))


def _independent_columns(R: Floats, always: int, least: float) -> list[int]:
    kept, basis = list(range(always)), np.eye(len(R), always)
    for number, column in enumerate(R.T[always:], start=always):
        rest = column - basis @ (column @ basis)
        rest -= basis @ (rest @ basis)  # a second pass removes what rounding left
        if (length := linalg.norm(rest)) > least * linalg.norm(column):
            kept.append(number)
            basis = np.column_stack([basis, rest / length])
    return kept


def check_order(instruments: Instruments, parameters: int, intercept: int | None) -> None:
    """Refuse fewer instruments than free parameters (the order condition), or too many."""
    rows, count = instruments.Q.shape
    if count < parameters:
        cause = (
            "Every spatial lag of the regressors is a combination of the regressors themselves"
            if instruments.k > (intercept is not None)
            else "The formula has no regressor to lag"
        )
        raise InputError(
            f"Too few instruments: {count} for {parameters} parameters, so lambda is not "
            f"identified. {cause}. Add a regressor that differs between neighbours, or use "
            "sbinary_ris, which needs no instruments."
        )
    if count >= rows:
        raise InputError(
            f"There are as many instruments as observations ({rows}), so they restrict nothing. "
            "Lower nins, or simplify the formula."
        )


class OrthogonalCoordinates:
    """Coefficients c of orthogonal regressors X, with Xc = Zδ.

    The free columns of Z are orthogonalised first, so fixing some of δ fixes the last entries of c.
    A derivative in these coordinates has a column for each free entry of c, then one for a free λ.
    """

    def __init__(
        self, instruments: Instruments, parameters: Parameters, fixed: Floats | None = None
    ) -> None:
        self.instruments, self.parameters = instruments, parameters
        self.fixed = np.full(len(parameters), np.nan) if fixed is None else fixed
        self.free = np.isnan(self.fixed)
        self.free_lambda = bool(self.free[parameters.lam])
        self.free_coefs = int(self.free[parameters.coef].sum())
        self._order = np.argsort(~self.free[parameters.coef], kind="stable")
        self._triangle = instruments.R[: instruments.k, : instruments.k]
        self._rotation = np.eye(instruments.k)
        if self.free_coefs < instruments.k:
            self._rotation, self._triangle = np.linalg.qr(self._triangle[:, self._order])

    @property
    def regressors(self) -> Floats:
        """X, in every row, whether its outcome was seen or not."""
        return self.instruments.regressors @ self._rotation

    def from_params(self, params: Floats) -> tuple[Floats, float]:
        """Return c and λ."""
        coef = self._triangle @ params[self.parameters.coef][self._order]
        return coef, float(params[self.parameters.lam])

    def to_params(self, coef: Floats, lam: float) -> Floats:
        """Return θ, with the fixed parameters exactly as they were given."""
        params = self.parameters.join(self._to_coefficients @ coef, lam)
        return np.where(self.free, params, self.fixed)

    def nearest(self, plain_coef: Floats, lam: float) -> Floats:
        """Return the θ, fixed values and all, whose index is nearest to that of a plain fit."""
        coef = self.from_params(np.nan_to_num(self.fixed))[0]
        coef[: self.free_coefs] = (plain_coef @ self._rotation)[: self.free_coefs]
        return self.to_params(coef, lam)

    @property
    def basis(self) -> Floats:
        """The derivative of the free parameters in the free coordinates."""
        whole = np.zeros((len(self.free), self.free_coefs + self.free_lambda))
        whole[self.parameters.coef, : self.free_coefs] = self._to_coefficients[:, : self.free_coefs]
        whole[self.parameters.lam, self.free_coefs :] = 1
        return whole[self.free]

    @property
    def moving(self) -> Bools:
        """Mark the free coordinates, laid out as θ is."""
        coefs = np.arange(self.instruments.k) < self.free_coefs
        return self.parameters.join(coefs, self.free_lambda) > 0

    @property
    def names(self) -> list[str]:
        """The names of the free parameters."""
        return [name for name, free in zip(self.parameters.names, self.free, strict=True) if free]

    @cached_property
    def _to_coefficients(self) -> Floats:
        return triangular_inverse(self._triangle)[np.argsort(self._order)]
