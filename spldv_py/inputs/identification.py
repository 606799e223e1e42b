"""Find the parameters that a sample cannot determine, and name the terms or weights at fault.

Among them is separation: a term along which the likelihood rises for ever.
"""

from collections.abc import Callable, Collection, Hashable, Sequence

import numpy as np
import pandas as pd
from scipy.optimize import linprog
from scipy.special import expit

from spldv_py.arrays import Bools, Floats, Ints, Sparse
from spldv_py.errors import EstimateWarning, InputError, listing, warn
from spldv_py.inputs.bundle import Inputs
from spldv_py.model.outcomes import BINARY, Outcome
from spldv_py.spatial.spectrum import link_sums

# R's rule: a column is redundant if less than this share of its length is its own.
OWN_SHARE = 1e-7
# What rounding can leave of a column that is an exact combination of others.
ROUNDING = 1e-13
# So many hubs, each with about so many units around it or more, are too few to learn from.
_HANDFUL, _SPOKES = 4, 10
_NEWTON_STEPS = 16
_MOST_LEVELS_NAMED = 200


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
        noise = max(length, ROUNDING / 100) * np.linalg.norm(inverse, axis=1)
        needed = np.flatnonzero(abs(shares) > np.maximum(noise, 1e-6))
        # The powers of a variable far from zero keep ever smaller shares: s, then about s², s³...
        # That is no fault, so long as what is left stands clear of rounding error.
        least = min(OWN_SHARE, inverse[needed, needed].max(initial=1) ** -2 / 10)
        if length >= max(least, ROUNDING * (1 + abs(shares).sum())):
            basis[:, j], inverse[:, j], inverse[j, j] = own / length, -shares / length, 1 / length
        elif np.ptp(Z[:, j]) <= OWN_SHARE * abs(Z[0, j]):
            faults.append(f"{names[j]} is constant")
        else:
            others = listing(names[i] for i in needed.tolist())
            hint = " (centre a variable before taking high powers)" if least < ROUNDING else ""
            faults.append(f"{names[j]} is a combination of {others}{hint}")
    return faults


def unexplained(columns: Floats, Z: Floats) -> Floats:
    """Return the residuals of these columns on Z."""
    basis = np.linalg.qr(Z)[0]
    return np.asarray(columns - basis @ (basis.T @ columns))


def lie_outside(columns: Floats, Z: Floats, share: float = 1e-6) -> Bools:
    """Mark the columns of which Z leaves more than this share."""
    return np.linalg.norm(unexplained(columns, Z), axis=0) > share * np.linalg.norm(columns, axis=0)


def have_dummies(codes: Ints, Z: Floats) -> Bools:
    """Mark each level whose rows a combination of the regressors singles out."""
    explained = sum(np.bincount(codes, column) ** 2 for column in np.linalg.qr(Z)[0].T)
    return np.asarray(explained > (1 - 1e-6) * np.bincount(codes))


def check_groupings(inputs: Inputs) -> None:
    """Refuse effects that cannot be told from the intercept, the error or each other."""
    seen = inputs.seen
    known: dict[bytes | str, Hashable] = {}  # by partition, and by the variance's name
    for variance, labels, level in inputs.groupings:
        name, codes = labels.name, pd.factorize(level[seen])[0]
        if twin := known.get(codes.tobytes()) or known.get(variance):
            raise InputError(
                f"The effects of {name} and of {twin} group the rows in the same way or have the "
                "same name, so only the sum of their variances is identified. Keep one of them."
            )
        known[codes.tobytes()] = known[variance] = name
        if inputs.effects and len(known) == 2:
            continue  # the panel's own checks cover its units
        last = np.empty(codes.max() + 1)
        last[codes] = inputs.y[seen]
        if len(last) == 1:
            fault = "has one level, so its effect cannot be told from the intercept"
        elif len(last) == len(codes):
            fault = "has one row in each level, so its effects cannot be told from the errors"
        elif (inputs.y[seen] == last[codes]).all():
            fault = f"has one value of {inputs.response} in each level, so its variance is infinite"
        else:
            continue
        raise InputError(f"The grouping {name} {fault}. Remove it from groups.")


def check_scale(inputs: Inputs) -> None:
    """Refuse a model for the deviation that spans a constant, which σ already is."""
    assert inputs.S is not None
    design, S = inputs.regressors.design, inputs.S[inputs.seen]
    columns = np.column_stack([np.ones(len(S)), S])
    if faults := _dependencies(columns, ["a constant", *design.names[design.scale]]):
        raise InputError(
            f"The terms of scale are collinear: {'; '.join(faults[:6])}. It has no intercept, "
            "because sigma is the deviation where its columns are zero. Remove the redundant terms."
        )


def check_dependence(W: Sparse, Z: Floats, name: str, action: str = "raise") -> str | None:
    """Say so if W and Z leave the spatial parameter ``name`` unidentified, or nearly.

    An exact failure is an error unless ``action`` is "warn". Any other is a warning, whose text
    is returned for the fit's summary. The test is the same for a spatial lag and a spatial error.
    """
    # Either fault puts W close to a matrix of low rank, whose squared entries sum to at most its
    # rank times its squared norm. That clears most weights in one pass.
    ones, total = np.ones(len(Z)), W.data @ W.data
    outward, inward = (sums.max() for sums in link_sums(W))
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
        left, own = _beyond_regressors(W, Z if Z.size else ones[:, None], ones @ squares)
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
