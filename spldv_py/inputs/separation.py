"""Separation: terms along which the likelihood rises for ever, so that no estimate is finite."""

from collections.abc import Callable, Collection, Sequence

import numpy as np
import pandas as pd
from scipy.optimize import linprog
from scipy.special import expit

from spldv_py.arrays import Bools, Floats, Ints
from spldv_py.errors import InputError, listing
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.identification import OWN_SHARE, ROUNDING, have_dummies
from spldv_py.model.outcomes import BINARY, Outcome

_NEWTON_STEPS = 16
_MOST_LEVELS_NAMED = 200


def check_separation(
    y: Floats | Bools,
    Z: Floats,
    names: Sequence[str],
    action: str | Callable[[], str],
    outcome: Outcome = BINARY,
) -> None:
    """Raise if the likelihood rises for ever along some combination of columns.

    ``action`` is "allow", "raise", or a function that words the error's remedy.
    """
    regressors, up, down = outcome.pulls(np.asarray(y, float), Z)
    if action == "allow" or (columns := separating_columns(up, regressors, down)) is None:
        return
    fault, usual = outcome.separation
    found = f"There is separation: {_name_terms(columns[columns < len(names)], Z, names)} {fault}"
    remedy = action() if callable(action) else usual
    raise InputError(f"{found}, so the estimate would be infinite. {remedy}")


def check_sample(
    inputs: Inputs,
    action: str | Callable[[], str],
    held: Collection[str] = (),
    Z: Floats | None = None,
) -> None:
    """Check the rows seen, along the coefficients that are not ``held``, and name levels at fault.

    ``Z`` stands for the regressors, where spillovers change how they reach the outcomes.
    """
    seen, free = np.flatnonzero(inputs.seen), [name not in held for name in inputs.names]
    Z, names = inputs.Z if Z is None else Z, np.array(inputs.names)[free].tolist()
    Z = Z if len(seen) == len(Z) and all(free) else Z[seen][:, free]
    if not inputs.origin.intercept:
        Z, names = np.column_stack([np.ones(len(Z)), Z]), ["the baseline", *names]
    try:
        if names:
            check_separation(inputs.y[seen], Z, names, action, inputs.outcome.among(seen))
    except InputError as error:
        raise InputError(f"{error}{_decided_levels(inputs, seen, Z)}") from None


def _decided_levels(inputs: Inputs, seen: Ints, Z: Floats) -> str:
    """Name every level that has a coefficient to itself, and outcomes that all pull one way."""
    regressors, found = inputs.regressors, []
    for name, levels in regressors.variables.items():
        column = regressors.frame[name].iloc[regressors.sample[seen]]
        codes, labels = pd.factorize(column, sort=True)
        if levels is None and len(labels) > 2:
            continue
        decided = []
        for k in np.flatnonzero(have_dummies(codes, Z)).tolist():
            rows = seen[codes == k]
            _, up, down = inputs.outcome.among(rows).pulls(inputs.y[rows], inputs.Z[rows])
            decided += [] if up.any() and down.any() else [labels[k]]
        found += [f"{name} is {listing(decided, _MOST_LEVELS_NAMED)}"] if decided else []
    where = "; or where ".join(found)
    return where and f" The outcome is at its extreme in every row where {where}."


def _name_terms(columns: Ints, Z: Floats, names: Sequence[str]) -> str:
    """Name these columns, leaving out the intercept unless it is alone."""
    terms = [names[j] for j in columns if np.ptp(Z[:, j]) > 0] or [names[j] for j in columns]
    return terms[0] if len(terms) == 1 else f"a combination of {listing(terms, 10)}"


def separating_columns(below: Floats | Bools, Z: Floats, above: Bools | None = None) -> Ints | None:
    """Return the columns of a d with Zd ≥ 0 where ``below`` and Zd ≤ 0 where ``above``, if any."""
    # Rows that are held from both sides settle it, if they determine every coefficient.
    pinned = Z[:0] if above is None else Z[(below == 1) & above]
    if len(pinned) and np.linalg.matrix_rank(_standardised(pinned), rtol=OWN_SHARE) == Z.shape[1]:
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
    if direction is None:
        return None
    return np.flatnonzero(abs(direction) > 1e-7 * max(abs(direction)))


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
    return np.where((own > ROUNDING) & (own < 0.01), Q * np.sqrt(len(Z)), Z)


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
