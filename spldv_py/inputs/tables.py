"""The caller's data as a pandas frame: its columns and its missing values."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Ints
from spldv_py.errors import InputError, listing
from spldv_py.inputs.formula.scope import unknown_column
from spldv_py.inputs.formula.values import is_categorical, is_text, plain

_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """Return a pandas frame that later edits to ``data`` cannot reach."""
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=not _COPIES_ON_WRITE)
    elif isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        frame = _from_columns(data, name)
    elif hasattr(type(data), "column_names"):
        frame = _without_views(data).to_pandas(types_mapper=pd.ArrowDtype)
    elif is_polars_or_arrow(data):
        frame = pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    else:
        raise InputError(
            f"{name} is of type {type(data).__name__}. Give a pandas, GeoPandas or polars frame, "
            "an Arrow table, or a dict of arrays."
        )
    if len(frame) == 0:
        raise InputError(f"{name} has no rows.")
    if frame.columns.nlevels > 1:
        raise InputError(f"{name} has several levels of column names. Flatten them to one.")
    return frame


def is_polars_or_arrow(data: Any) -> bool:
    """Say whether this is a table of polars or Arrow."""
    return hasattr(type(data), "get_columns") or hasattr(type(data), "column_names")


def _without_views(table: Any) -> Any:
    """Give text in Arrow's ``string_view``, which pandas cannot hold, the plain type."""
    for position, field in enumerate(table.schema):
        if str(field.type) in ("string_view", "binary_view"):
            column = table.column(position).cast("large_" + str(field.type).removesuffix("_view"))
            table = table.set_column(position, field.name, column)
    return table


def _from_columns(data: Any, name: str) -> pd.DataFrame:
    names = data if isinstance(data, Mapping) else data.dtype.names
    # A matrix becomes a column of its rows, which is an error only if the model uses it.
    columns = {x: list(data[x]) if getattr(data[x], "ndim", 1) > 1 else data[x] for x in names}
    try:
        return pd.DataFrame(columns, copy=True)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} cannot be made into a table ({error}). Give vectors of one length."
        ) from None


def _from_polars(column: Any) -> Any:
    # polars' own to_pandas needs pyarrow.
    kind = column.dtype.base_type().__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":
        return pd.Categorical(column.to_list())
    if kind in ("Int128", "UInt128"):  # NumPy has no such type
        return pd.Series(column.to_list())
    if zone := getattr(column.dtype, "time_zone", None):  # NumPy's times are in UTC
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(zone)
    if column.dtype.is_nested():
        return np.fromiter(column, object, len(column))
    return column.to_numpy()


def _from_arrow(column: pd.Series) -> pd.Series:
    """Give a column of Arrow's the type that pandas has of its own: a dictionary is a category."""
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    import pyarrow

    values = pyarrow.array(column.array)
    if pyarrow.types.is_nested(values.type) or (column.dtype.kind in "iu" and column.hasnans):
        return column  # as floats, large ids would lose digits
    return values.to_pandas(date_as_object=False).set_axis(column.index).rename(column.name)


def find_column(data: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return the column or index level called ``name``."""
    if not isinstance(name, Hashable):
        raise InputError(f"Expected the name of a column, and got a {type(name).__name__}.")
    if name in data.columns:
        if isinstance(column := data[name], pd.DataFrame):
            raise InputError(f"The data has {column.shape[1]} columns called {name!r}. Keep one.")
        return _from_arrow(column)
    if name is not None and name in data.index.names:
        level = data.index.get_level_values(data.index.names.index(name))
        return _from_arrow(pd.Series(level, index=data.index, name=name))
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
    if not (is_text(column) or is_categorical(column)) or column.dtype.name == "geometry":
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


def has_all(data: pd.DataFrame, names: Sequence[Hashable]) -> Bools:
    """Mark the rows that have a value in each of these columns."""
    return ~any_of(missing_in(data, names), len(data))


def refuse_missing(
    data: pd.DataFrame,
    masks: Mapping[Hashable, Bools],
    needed: Bools,
    why: str = "",
    remedy: str = 'fit with na_action="omit" to drop those rows from the data and the weights '
    "together",
) -> None:
    """Raise if a needed row has a missing value. ``why`` is a further sentence, after a space."""
    found = [
        f"{name} in row{'s' if len(rows) > 1 else ''} {listing(data.index[rows])}"
        for name, mask in masks.items()
        if (rows := np.flatnonzero(mask & needed)).size
    ]
    if not found:
        return
    raise InputError(
        f"There are missing values: {'; '.join(found[:6])}.{why}{blank_rows(data)} Fill them in, "
        f"or {remedy}."
    )


def blank_rows(data: pd.DataFrame) -> str:
    """Return a sentence about the empty rows that a spreadsheet left, if there are any."""
    count = int(data.isna().all(axis=1).sum())
    return f' {count:,} of the rows are blank: see data.dropna(how="all").' if count else ""
