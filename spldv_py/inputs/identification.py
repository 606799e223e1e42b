"""Find the parameters that a sample cannot determine, and name the terms or weights at fault."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy.optimize import linprog
from scipy.special import expit

from spldv_py.arrays import Bools, Floats, Ints, Sparse
from spldv_py.errors import EstimateWarning, InputError, listing, warn
from spldv_py.model.outcomes import BINARY, Outcome

# R's rule: a column is redundant if less than this share of its length is its own.
_OWN_SHARE = 1e-7
# What rounding can leave of a column that is an exact combination of others.
_ROUNDING = 1e-13
_NEWTON_STEPS = 16
# So many hubs, each with about so many units around it or more, are too few to learn from.
_HANDFUL, _SPOKES = 4, 10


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


def check_rank(Z: Floats, names: Sequence[str], where: str = "") -> None:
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
            f"The regressors are collinear{where}: {'; '.join(faults[:6])}. Remove the redundant "
            "terms from the formula."
        )


def _check_magnitude(Z: Floats, names: Sequence[str]) -> None:
    largest = abs(Z).max(axis=0)
    if (extreme := np.flatnonzero((largest > 1e140) | ((largest < 1e-140) & (largest > 0)))).size:
        raise InputError(
            f"The squares of {listing(names[j] for j in extreme.tolist())} are beyond the range of "
            "floating-point numbers. Rescale those terms."
        )


def _dependencies(Z: Floats, names: Sequence[str]) -> list[str]:
    """Describe each column that the ones before it leave nothing of."""
    R = np.linalg.qr(Z, mode="r")
    R /= np.maximum(np.linalg.norm(R, axis=0), np.finfo(float).tiny)
    # Column j of the orthonormal basis is R @ inverse[:, j]; both stay zero if j is redundant.
    basis, inverse, faults = np.zeros_like(R), np.zeros_like(R), []
    for j, column in enumerate(R.T):
        own = column - basis @ (along := column @ basis)
        own -= basis @ (own @ basis)
        length, shares = np.linalg.norm(own), inverse @ along
        noise = max(length, _ROUNDING / 100) * np.linalg.norm(inverse, axis=1)
        needed = np.flatnonzero(abs(shares) > np.maximum(noise, 1e-6))
        # The powers of a variable far from zero keep ever smaller shares: s, then about s², s³...
        # That is no fault, so long as what is left stands clear of rounding error.
        least = min(_OWN_SHARE, inverse[needed, needed].max(initial=1) ** -2 / 10)
        if length >= max(least, _ROUNDING * (1 + abs(shares).sum())):
            basis[:, j], inverse[:, j], inverse[j, j] = own / length, -shares / length, 1 / length
        elif np.ptp(Z[:, j]) <= _OWN_SHARE * abs(Z[0, j]):
            faults.append(f"{names[j]} is constant")
        else:
            others = listing(names[i] for i in needed.tolist())
            hint = " (centre a variable before taking high powers)" if least < _ROUNDING else ""
            faults.append(f"{names[j]} is a combination of {others}{hint}")
    return faults


def check_dependence(W: Sparse, Z: Floats, name: str, action: str = "raise") -> str | None:
    """Say so if W and Z leave the spatial parameter ``name`` unidentified, or nearly.

    An exact failure is an error unless ``action`` is "warn". Any other is a warning, whose text
    is returned for the fit's summary. The test is the same for a spatial lag and a spatial error.
    """
    # Either fault puts W close to a matrix of low rank, whose squared entries sum to at most its
    # rank times its squared norm. That clears most weights in one pass.
    links = W if W.data.min(initial=0) >= 0 else abs(W)
    ones, total = np.ones(len(Z)), W.data @ W.data
    outward, inward = (links @ ones).max(), (ones @ links).max()
    if total == 0 or total > 4 * max(Z.shape[1], _HANDFUL) * outward * inward:
        return None
    # Sums of squares count as information about the parameter in units of W's squared radius.
    squares, unit = type(W)((W.data**2, W.indices, W.indptr), W.shape), min(outward, inward) ** 2
    if hubs := _dominant_hubs(squares, min(0.02 * total, 2 * unit)):
        message = (
            f"{name} is barely identified: nearly all the weight is on links to or from "
            f"{'one hub' if hubs == 1 else f'{hubs} hubs'}, so it rests on that few units however "
            "large the sample is. Do not rely on its estimate or interval. Use weights that also "
            "link the other units to each other."
        )
    else:
        left, own = _beyond_regressors(W, Z, ones @ squares)
        if left > min(0.1 * total, Z.shape[1] * unit):
            return None
        exact = left < 1e-9 * total and np.ptp(own) < 1e-6 * np.sqrt(unit)
        message = (
            f"{name} is {'not' if exact else 'barely'} identified: the regressors absorb "
            f"{'all' if exact else 'nearly all'} that neighbours have in common, as group dummies "
            "do when each unit neighbours its whole group, or the intercept when it neighbours "
            "everyone. Drop those dummies, or use weights in which each unit has its own few "
            "neighbours."
        )
        if exact and action != "warn":
            raise InputError(message)
    warn(message, EstimateWarning)
    return message


def _dominant_hubs(squares: Sparse, negligible: float) -> int:
    """Count the hubs without which a negligible sum is left; 0 if a handful is not enough."""
    others = np.ones(squares.shape[0])
    touching = squares @ others + others @ squares
    if touching.sum() / 2 - _HANDFUL * touching.max() > negligible:
        return 0
    for count in range(1, min(_HANDFUL, len(others) // _SPOKES) + 1):
        others[np.argmax(others * (squares @ others + others @ squares))] = 0
        if others @ (squares @ others) < negligible:
            return count
    return 0


def _beyond_regressors(W: Sparse, Z: Floats, column_squares: Floats) -> tuple[float, Floats]:
    """Regress each column j of W on Z and on unit j's indicator.

    Return the residual sum of squares, and the indicators' coefficients. If the sum is zero, then
    apart from what Z absorbs, I − λW only rescales each unit. If the coefficients are equal too,
    it rescales all alike, which no outcome can reveal (Martellosio 2022, *Econometric Theory*).
    """
    gram = Z.T @ Z
    scale = 1 / np.sqrt(gram.diagonal())
    values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
    if values[0] > 1e-6:
        Q = Z @ (scale[:, None] * vectors / np.sqrt(values))
    else:
        Q = np.linalg.qr(Z)[0]
    projected = W.T @ Q
    cross, free = -np.einsum("ij,ij->i", projected, Q), 1 - np.einsum("ij,ij->i", Q, Q)
    used = free > 1e-8
    own = cross[used] / free[used]
    return float(column_squares.sum() - np.vdot(projected, projected) - own @ cross[used]), own


def check_separation(
    y: Floats | Bools,
    Z: Floats,
    names: Sequence[str],
    action: str | Callable[[], str],
    outcome: Outcome = BINARY,
) -> None:
    """Raise or warn if the likelihood rises for ever along some combination of columns.

    ``action`` is "warn", "raise", or a function that words the error's remedy.
    """
    regressors, up, down = outcome.pulls(np.asarray(y, float), Z)
    if (columns := separating_columns(up, regressors, down)) is None:
        return
    fault, usual = outcome.separation
    found = f"There is separation: {_name_terms(columns[columns < len(names)], Z, names)} {fault}"
    if action == "warn":
        warn(f"{found}, so only the prior keeps the coefficients finite.", EstimateWarning)
        return
    remedy = action() if callable(action) else usual
    raise InputError(f"{found}, so the estimate would be infinite. {remedy}")


def _name_terms(columns: Ints, Z: Floats, names: Sequence[str]) -> str:
    """Name these columns, leaving out the intercept unless it is alone."""
    terms = [names[j] for j in columns if np.ptp(Z[:, j]) > 0] or [names[j] for j in columns]
    return terms[0] if len(terms) == 1 else f"a combination of {listing(terms, 10)}"


def separating_columns(below: Floats | Bools, Z: Floats, above: Bools | None = None) -> Ints | None:
    """Return the columns of a d with Zd ≥ 0 where ``below`` and Zd ≤ 0 where ``above``, if any."""
    # Rows that are held from both sides settle it, if they determine every coefficient.
    pinned = Z[:0] if above is None else Z[(below == 1) & above]
    if len(pinned) and np.linalg.matrix_rank(_standardised(pinned), rtol=_OWN_SHARE) == Z.shape[1]:
        return None
    sides = np.flatnonzero(below == 1), np.flatnonzero(below == 0 if above is None else above)
    rows, signs = np.concatenate(sides), np.repeat([1.0, -1.0], [len(side) for side in sides])
    # If some of the rows overlap then all do, and a few hundred nearly always show it.
    each = 150 + 10 * Z.shape[1]
    spans = (0, len(sides[0])), (len(sides[0]), len(rows))
    some = np.concatenate([np.arange(a, b, max((b - a) // each, 1)) for a, b in spans])
    if _overlap(signs[some, None] * _standardised(Z[rows[some]])):
        return None
    signed = signs[:, None] * _well_conditioned(_standardised(Z[rows]))
    if _overlap(signed):
        return None
    direction = _sparse_direction(signed, some)
    return (
        None if direction is None else np.flatnonzero(abs(direction) > 1e-7 * max(abs(direction)))
    )


def _standardised(Z: Floats) -> Floats:
    """Return Z on a common scale, centred if it has a constant column."""
    columns = np.array(Z.T, order="C")
    constant = columns.min(axis=1) == columns.max(axis=1)
    if columns[constant].any():
        # The median keeps a dummy's zeros, so that it can separate without the intercept.
        middle = np.sort(columns[~constant, :: max(len(Z) // 200, 1)], axis=1)
        columns[~constant] -= middle[:, [middle.shape[1] // 2]]
    size = np.sqrt(np.einsum("ij,ij->i", columns, columns) / len(Z))
    return (columns / np.where(size > 0, size, 1)[:, None]).T


def _well_conditioned(Z: Floats) -> Floats:
    """Replace each column that nearly repeats earlier ones by its own part, at the same scale."""
    if np.linalg.eigvalsh(Z.T @ Z)[0] > 1e-6 * len(Z) or len(Z) < Z.shape[1]:
        return Z
    Q, R = np.linalg.qr(Z / np.sqrt(len(Z)))
    own = abs(R.diagonal())
    return np.where((own > _ROUNDING) & (own < 0.01), Q * np.sqrt(len(Z)), Z)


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
