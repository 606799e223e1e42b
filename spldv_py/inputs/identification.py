"""Refuse regressors whose coefficients cannot be estimated, naming the terms at fault."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.optimize import linprog
from scipy.special import expit

from spldv_py.arrays import Floats, Ints
from spldv_py.errors import EstimateWarning, InputError, listing, warn

# R's rule: a column is redundant if less than this share of its length is its own.
_OWN_SHARE = 1e-7
_NEWTON_STEPS = 16


def check_finite(X: Floats, names: Sequence[str], labels: pd.Index) -> None:
    """Refuse NaN and infinite entries."""
    if (finite := np.isfinite(X)).all():
        return
    found = [
        f"{names[j]} in rows {listing(labels[~finite[:, j]])}"
        for j in np.flatnonzero(~finite.all(axis=0)).tolist()
    ]
    raise InputError(
        f"Some terms are infinite or undefined: {'; '.join(found[:6])}. Look for log(0), a root "
        "of a negative number, a division by zero or a value outside the breaks of cut(); change "
        "the term, or drop the rows with subset=."
    )


def check_rank(Z: Floats, names: Sequence[str]) -> None:
    """Refuse too few rows, and columns that are constant or combinations of earlier ones."""
    n, k = Z.shape
    if k == 0:
        raise InputError("The formula has no regressors. Add one, or keep the intercept.")
    if n <= k + 1:
        raise InputError(
            f"There are too few observations: {n} rows for the spatial parameter and the "
            f"coefficients of {listing(names)}. Use more rows or fewer terms."
        )
    with np.errstate(all="ignore"):
        gram = Z.T @ Z
        lengths = np.sqrt(gram.diagonal())
        cosines = gram / np.outer(lengths, lengths)
    # The cross products lose half the digits, so they can only clear a design, not condemn it.
    if np.isfinite(cosines).all() and np.linalg.eigvalsh(cosines)[0] > 1e-10:
        return
    _check_magnitude(Z, names)
    if faults := _dependencies(Z, names):
        raise InputError(
            f"The regressors are collinear: {'; '.join(faults[:6])}. Remove the redundant terms "
            "from the formula."
        )


def _check_magnitude(Z: Floats, names: Sequence[str]) -> None:
    largest = abs(Z).max(axis=0)
    if (extreme := np.flatnonzero((largest > 1e140) | ((largest < 1e-140) & (largest > 0)))).size:
        raise InputError(
            f"The squares of {listing(names[j] for j in extreme.tolist())} are beyond the range of "
            "floating-point numbers. Rescale those terms."
        )


def _dependencies(Z: Floats, names: Sequence[str]) -> list[str]:
    R = np.linalg.qr(Z, mode="r")
    R /= np.maximum(np.linalg.norm(R, axis=0), np.finfo(float).tiny)
    basis, kept, faults = np.zeros((len(R), 0)), [], []
    for j, column in enumerate(R.T):
        own = column - basis @ (basis.T @ column)
        own -= basis @ (basis.T @ own)
        if (length := np.linalg.norm(own)) >= _OWN_SHARE:
            basis = np.column_stack([basis, own / length])
            kept.append(j)
        elif np.ptp(Z[:, j]) <= _OWN_SHARE * abs(Z[0, j]):
            faults.append(f"{names[j]} is constant")
        else:
            shares = abs(solve_triangular(basis.T @ R[:, kept], basis.T @ column))
            others = [names[i] for i, share in zip(kept, shares, strict=True) if share > 1e-6]
            faults.append(f"{names[j]} is a combination of {listing(others)}")
    return faults


def check_separation(y: Floats, Z: Floats, names: Sequence[str], action: str) -> None:
    """Raise or warn if some combination of columns never contradicts the outcome."""
    if (columns := separating_columns(y, Z)) is None:
        return
    terms = [names[j] for j in columns if np.ptp(Z[:, j]) > 0] or [names[j] for j in columns]
    subject = terms[0] if len(terms) == 1 else f"a combination of {listing(terms, 10)}"
    found = f"There is separation: {subject} predicts the outcome perfectly, in all rows or some"
    if action == "warn":
        warn(f"{found}, so only the prior keeps the coefficients finite.", EstimateWarning)
    else:
        raise InputError(
            f"{found}, so the estimate would be infinite. Remove the term, merge rare levels, or "
            "use sbinary_bayes, whose prior keeps it finite."
        )


def separating_columns(y: Floats, Z: Floats) -> Ints | None:
    """Return the columns of a direction d with (2y - 1) Z d >= 0, or None if there is none."""
    # If some of the rows overlap then all do, and a few hundred nearly always show it.
    some = _both_outcomes(y, 150 + 10 * Z.shape[1])
    if _overlap(_signed(y[some], Z[some])):
        return None
    signed = _signed(y, Z)
    if len(some) < len(y) and _overlap(signed):
        return None
    direction = _sparse_direction(signed, some)
    return (
        None if direction is None else np.flatnonzero(abs(direction) > 1e-7 * max(abs(direction)))
    )


def _both_outcomes(y: Floats, each: int) -> Ints:
    groups = np.flatnonzero(y == 0), np.flatnonzero(y == 1)
    return np.concatenate([rows[:: max(len(rows) // each, 1)] for rows in groups])


def _signed(y: Floats, Z: Floats) -> Floats:
    """Return (2y - 1) Z on a common scale, centred if it has a constant column."""
    columns = np.array(Z.T, order="C")
    constant = columns.min(axis=1) == columns.max(axis=1)
    if columns[constant].any():
        # The median keeps a dummy's zeros, so that it can separate without the intercept.
        middle = np.sort(columns[~constant, :: max(len(y) // 200, 1)], axis=1)
        columns[~constant] -= middle[:, [middle.shape[1] // 2]]
    size = np.sqrt(np.einsum("ij,ij->i", columns, columns) / len(y))
    return (columns * (2 * y - 1) / np.where(size > 0, size, 1)[:, None]).T


def _overlap(signed: Floats) -> bool:
    """Prove that there is no separation, by positive weights under which the rows sum to zero.

    With p the logit's probabilities of the wrong outcome, and s the change that a Newton step
    makes in the index, p (1 - (1 - p) s) are such weights as soon as no s reaches 1.
    """
    index = np.zeros(len(signed))
    for _ in range(_NEWTON_STEPS):
        wrong = expit(-index)
        values, vectors = np.linalg.eigh((signed.T * (wrong * (1 - wrong))) @ signed)
        if not values[0] > 1e-11 * values[-1]:
            return False
        step = signed @ (vectors @ (vectors.T @ (wrong @ signed) / values))
        if ((1 - wrong) * step).max() < 0.5:
            return True
        index += step
    return False


def _sparse_direction(signed: Floats, rows: Ints) -> Floats | None:
    """Find the separating direction of least absolute sum, adding rows as they are violated."""
    total = signed.sum(axis=0)
    while True:
        part = np.vstack([signed[rows], total])
        limits = np.append(np.zeros(len(rows)), -float(len(signed)))
        solution = linprog(np.ones(2 * len(total)), np.hstack([-part, part]), limits)
        if solution.x is None or not solution.success:
            return None
        direction = np.subtract(*np.split(solution.x, 2))
        margins = signed @ direction
        violated = np.setdiff1d(np.flatnonzero(margins < -1e-7), rows)
        if violated.size == 0:
            return direction
        rows = np.append(rows, violated[np.argsort(margins[violated])[:500]])
