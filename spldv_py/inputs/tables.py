"""The caller's data as a pandas frame: its columns, its missing values and a subset of it."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Ints
from spldv_py.errors import InputError, listing
from spldv_py.inputs.formula.evaluation import Expression
from spldv_py.inputs.formula.scope import Scope, unknown_column
from spldv_py.inputs.formula.syntax import parse
from spldv_py.inputs.formula.values import is_text, plain

_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """Return a pandas frame that later edits to ``data`` cannot reach."""
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=not _COPIES_ON_WRITE)
    elif isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        frame = _from_columns(data, name)
    elif hasattr(data, "get_columns"):
        frame = pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    else:
        raise InputError(
            f"{name} is of type {type(data).__name__}. Give a pandas, GeoPandas or polars frame, "
            "or a dict of arrays."
        )
    if len(frame) == 0:
        raise InputError(f"{name} has no rows.")
    if frame.columns.nlevels > 1:
        raise InputError(f"{name} has several levels of column names. Flatten them to one.")
    return frame


def _from_columns(data: Any, name: str) -> pd.DataFrame:
    try:
        return pd.DataFrame(dict(data) if isinstance(data, Mapping) else data, copy=True)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} cannot be made into a table ({error}). Give vectors of one length."
        ) from None


def _from_polars(column: Any) -> Any:
    # polars' own to_pandas needs pyarrow.
    if column.dtype.base_type().__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if column.dtype.base_type().__name__ == "Categorical":
        return pd.Categorical(column.to_list())
    return column.to_numpy()


def find_column(data: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return the column or index level called ``name``."""
    if not isinstance(name, Hashable):
        raise InputError(f"Expected the name of a column, and got a {type(name).__name__}.")
    if name in data.columns:
        if isinstance(column := data[name], pd.DataFrame):
            raise InputError(f"The data has {column.shape[1]} columns called {name!r}. Keep one.")
        return column
    if name is not None and name in data.index.names:
        level = data.index.get_level_values(data.index.names.index(name))
        return pd.Series(level, index=data.index, name=name)
    raise unknown_column(str(name), data)


def take(data: pd.DataFrame, names: Iterable[str], rows: Ints) -> pd.DataFrame:
    """Return some columns and rows, with NumPy's types wherever they fit."""
    columns = {name: _take_column(find_column(data, name), rows) for name in names}
    return pd.DataFrame(columns, index=data.index.take(rows), copy=False)


def _take_column(column: pd.Series, rows: Ints) -> Any:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        return column.to_numpy().take(rows)
    return plain(column.take(rows)).array


def missing_in(data: pd.DataFrame, names: Iterable[Hashable]) -> dict[Hashable, Bools]:
    """Return the rows where each column is missing or blank, for the columns that have any."""
    masks = {name: _missing(find_column(data, name)) for name in names}
    return {name: mask for name, mask in masks.items() if mask.any()}


def _missing(column: pd.Series) -> Bools:
    if not is_text(column) or column.dtype.name == "geometry":
        return np.asarray(pd.isna(column.array))
    try:
        codes, distinct = pd.factorize(column)
    except TypeError as error:
        raise InputError(
            f"The column {column.name} holds neither numbers nor labels ({error})."
        ) from None
    blank = [isinstance(cell, str) and not cell.strip() for cell in distinct.tolist()]
    return np.array([*blank, True])[codes]


def any_of(masks: Mapping[Hashable, Bools], size: int) -> Bools:
    """Return the rows that are marked in any of the masks."""
    return np.logical_or.reduce([np.zeros(size, dtype=bool), *masks.values()])


def refuse_missing(
    data: pd.DataFrame, masks: Mapping[Hashable, Bools], needed: Bools, why: str = ""
) -> None:
    """Raise if a needed row has a missing value."""
    found = [
        f"{name} in row{'s' if len(rows) > 1 else ''} {listing(data.index[rows])}"
        for name, mask in masks.items()
        if (rows := np.flatnonzero(mask & needed)).size
    ]
    if not found:
        return
    raise InputError(
        f"There are missing values: {'; '.join(found[:6])}.{why}{blank_rows(data)} Fill them in, "
        'or fit with na_action="omit" to drop those rows from the data and the weights together.'
    )


def blank_rows(data: pd.DataFrame) -> str:
    """Return a sentence about the empty rows that a spreadsheet left, if there are any."""
    count = int(data.isna().all(axis=1).sum())
    return f' {count:,} of the rows are blank: see data.dropna(how="all").' if count else ""


def select(data: pd.DataFrame, subset: Any, outside: Mapping[str, Any]) -> Bools:
    """Return the rows that a mask or a query keeps. Where it is missing they go, as in R."""
    if subset is None:
        return np.ones(len(data), dtype=bool)
    mask = _query(data, subset, outside) if isinstance(subset, str) else subset
    if isinstance(mask, pd.Series) and not mask.index.equals(data.index):
        mask = _reindexed(mask, data.index)
    if np.ndim(mask) != 1 or len(mask) != len(data):
        raise InputError(
            f"subset has shape {np.shape(mask)}, and the data has {len(data):,} rows. Give one "
            "true or false per row, or a query such as 'x > 0'."
        )
    flags = pd.Series(mask if isinstance(mask, pd.Series) else np.asarray(mask))
    if pd.api.types.infer_dtype(flags, skipna=True) != "boolean":
        raise InputError(
            "subset must be true or false for each row, not numbers or labels. For a list of "
            "labels, pass data.index.isin(labels)."
        )
    if not (keep := flags.astype("boolean").to_numpy(bool, na_value=False)).any():
        raise InputError("subset keeps no rows. Check its condition.")
    return keep


def _reindexed(mask: pd.Series, index: pd.Index) -> pd.Series:
    if not (mask.index.is_unique and index.isin(mask.index).all()):
        raise InputError(
            "subset is a Series whose index is not the data's. Pass subset.to_numpy() if its "
            "rows are in the data's order."
        )
    return mask.reindex(index)


def _query(data: pd.DataFrame, query: str, outside: Mapping[str, Any]) -> Any:
    """Evaluate a condition as pandas' ``query`` spells it, or else as R does."""
    pandas_only = "@" in query
    if "^" in query and not pandas_only:  # pandas reads it as exclusive or
        return _r_condition(data, query, outside)
    try:
        mask = data.eval(query, engine="python", local_dict=dict(outside), global_dict={})
    except Exception as error:  # pandas raises several kinds
        if pandas_only:
            raise InputError(f"The subset {query!r} cannot be evaluated: {error}") from error
        mask = None
    return mask if isinstance(mask, pd.Series) else _r_condition(data, query, outside)


def _r_condition(data: pd.DataFrame, query: str, outside: Mapping[str, Any]) -> Any:
    scope = Scope(data, outside)
    expression = Expression(scope.bind(parse(query)), scope.captured)
    table = data.assign(**scope.vectors)
    rows = np.flatnonzero(~any_of(missing_in(table, expression.columns), len(data)))
    values = np.asarray(expression(take(table, expression.columns, rows), learn=True))
    if values.shape != rows.shape:
        return values
    mask = np.zeros(len(data), dtype=values.dtype)
    mask[rows] = values
    return mask
