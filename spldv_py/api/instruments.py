"""`make_instruments`: successive spatial lags of some variables."""

from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats
from spldv_py.errors import InputError, listing
from spldv_py.estimators.gmm.instruments import lag_names, spatial_lags
from spldv_py.inputs.options import check_choice, check_count, checked_keywords
from spldv_py.inputs.tables import as_frame
from spldv_py.inputs.weights.matching import match_rows
from spldv_py.inputs.weights.scaling import checked_weights


@checked_keywords
def make_instruments(
    listw: Any, x: Any, q: int = 3, *, align: str = "auto", style: str | None = None
) -> pd.DataFrame:
    """Return the spatial lags [Wx, W²x, ..., W^q x], without x itself.

    Parameters
    ----------
    listw : weights
        In any form that the estimators take.
    x : DataFrame, Series, or array of shape (n,) or (n, k)
        The variables to lag. A column of ones is an intercept, and is left out, as is a column
        of text that holds the weights' ids.
    q : int
        The highest power of W.
    align, style
        As for `sbinary_gmm`.

    Returns
    -------
    DataFrame
        With the rows of ``x``, and R's names for the columns.

    Raises
    ------
    InputError
        If ``x`` is not numeric and complete, or its rows cannot be matched to the weights.

    See Also
    --------
    sbinary_gmm, sbinary_lgmm : Build these instruments themselves.

    References
    ----------
    Kelejian, H. H. and Prucha, I. R. (1998). A generalized spatial two-stage least squares
    procedure for estimating a spatial autoregressive model with autoregressive disturbances.
    *Journal of Real Estate Finance and Economics*, 17, 99-121.

    Examples
    --------
    >>> import spldv_py as sp
    >>> data, listw = sp.datasets.load_col_old()
    >>> list(sp.make_instruments(listw, data[["INC", "HOVAL"]], q=2))
    ['W*INC', 'W*HOVAL', 'WW*INC', 'WW*HOVAL']
    """
    q = check_count("q", q)
    check_choice("align", align, ("auto", "index", "position"))
    weights, frame = checked_weights(listw, style), _as_table(x)
    weights = weights.for_units(len(frame))
    positions, _, id_column = match_rows(frame, weights, align, takes_unit=False)
    if id_column is not None and frame[id_column].dtype.kind not in "iuf":
        frame = frame.drop(columns=[id_column])
    values = _as_numbers(frame)
    varying = ~(values == 1).all(axis=0)
    if not varying.any():
        raise InputError("x has no column other than an intercept. Give a variable to lag.")
    lags = spatial_lags(weights.matrix, values[np.argsort(positions)][:, varying], q)
    return pd.DataFrame(lags[positions], frame.index, lag_names(frame.columns[varying], q))


def _as_table(x: Any) -> pd.DataFrame:
    if isinstance(x, pd.Series):
        return x.to_frame("x1" if x.name is None else x.name)
    if hasattr(x, "columns") or hasattr(x, "keys"):
        return as_frame(x)
    try:
        frame = pd.DataFrame(np.asarray(x))
    except ValueError:
        raise InputError(
            "x must be a table, or an array with one row per unit, such as data[['INC']]."
        ) from None
    return frame.rename(columns=lambda number: f"x{number + 1}")


def _as_numbers(frame: pd.DataFrame) -> Floats:
    frame = frame.infer_objects()
    if others := [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]:
        raise InputError(
            f"x has columns that are not numeric: {listing(others)}. Leave them out, or code "
            "categories with pandas.get_dummies."
        )
    values = frame.to_numpy(dtype=float, na_value=np.nan)
    if (bad := ~np.isfinite(values)).any():
        raise InputError(
            f"x has missing or infinite values in {listing(frame.columns[bad.any(axis=0)])}, in "
            f"rows {listing(frame.index[bad.any(axis=1)])}. Fill them in."
        )
    return values
