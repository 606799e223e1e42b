"""Spatial lags that do not mean what they seem to: those made by hand, and those of isolates."""

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.errors import InputWarning, listing, warn
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.identification import have_dummies

# A lag that was rounded, or made before a few rows were dropped, still correlates this well.
_SAME = 0.995
# A column that is nearly its source anyway, as a smooth one is, shows nothing.
_DISTINCT = 0.98
# Candidates are sought in about this many rows, and confirmed in all. A handful show nothing.
_SCREENED_ROWS, _FEWEST_ROWS = 200, 12
# The share of a lagged regressor's variance that may come from the isolates' zeros alone.
_MOST_FROM_ISOLATES = 0.1


def warn_of_hand_made_lags(inputs: Inputs) -> None:
    """Warn of a regressor that is W times the response, or times another regressor."""
    n, width, first = len(inputs.y), inputs.regressors.width, int(inputs.intercept is not None)
    if n < _FEWEST_ROWS or width == first or inputs.origin.adoption:
        return
    X, y = inputs.Z[:, first:width], np.nan_to_num(inputs.y)
    rows = slice(0, n, n // _SCREENED_ROWS + 1)
    some = inputs.W[rows]
    lags = np.column_stack([some @ y, (some @ inputs.Z)[:, first:width]])
    screened = np.abs(_standardised(X[rows]).T @ _standardised(lags)) > _SAME
    for j, k in zip(*np.nonzero(screened), strict=True):
        if j == k - 1 or len(np.unique(X[:, j])) < 3:  # a dummy for the isolates is no lag
            continue
        source = X[:, k - 1] if k else y
        column, lag, own = _standardised(np.column_stack([X[:, j], inputs.W @ source, source])).T
        if abs(column @ lag) <= _SAME or abs(column @ own) > _DISTINCT:
            continue
        name, lagged = inputs.names[first + j], inputs.names[first + k - 1]
        warn(
            f"The regressor {name} is the spatial lag of {lagged}, whose impacts would then "
            f"leave it out. Remove it, and write '| {lagged}' at the end of the formula."
            if k
            else f"The regressor {name} is the spatial lag of the response {inputs.response}. It "
            "depends on the row's own error, which biases every estimate. Remove it: the model "
            "itself supplies the outcome's spatial lag.",
            InputWarning,
        )


def _standardised(columns: Floats) -> Floats:
    """Scale the columns so that their products are correlations; a constant one becomes zero."""
    centred = columns - columns.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    return centred / np.where(lengths > 1e-10 * np.linalg.norm(columns, axis=0), lengths, np.inf)


def warn_of_isolates(inputs: Inputs) -> None:
    """Warn if a lagged regressor is far from zero for all but the rows without neighbours."""
    regressors = inputs.regressors
    if not len(regressors.lagged):
        return
    isolated = np.diff(regressors.lag_weights.indptr) == 0
    if not 0 < (share := isolated.mean()) < 1:
        return
    lags = inputs.Z[:, regressors.width : regressors.columns]
    between = share * (1 - share) * lags[~isolated].mean(axis=0) ** 2
    names = np.array(inputs.names[regressors.width : regressors.columns])
    if not (names := names[between > _MOST_FROM_ISOLATES * lags.var(axis=0)]).size:
        return
    if not have_dummies(1 * isolated, inputs.Z)[1]:
        warn(
            f"The {isolated.sum():,} rows without neighbours have {listing(names)} = 0, far from "
            "the other rows' values, so its coefficient also measures having no neighbours. Add a "
            "dummy for those rows to the formula, or centre the variable before lagging it.",
            InputWarning,
        )


def first_cut_doubt(inputs: Inputs) -> str | None:
    """Say if isolates make an ordered model's first cut at zero a restriction of a spatial lag."""
    isolated = np.diff(inputs.W.indptr) == 0
    if np.nanmax(inputs.y) < 2 or not isolated.any() or have_dummies(1 * isolated, inputs.Z)[1]:
        return None
    return (
        "With islands, the intercept cannot stand for the first cut, so holding that cut at zero "
        'restricts the model, and the fit depends on the direction of the scale. Pass cuts="free".'
    )
