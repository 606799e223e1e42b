"""What a column holds: numbers, truth values or labels, and numbers that were read as text."""

import re
import unicodedata
from collections.abc import Hashable
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.errors import InputError, InputWarning, listing, warn

_PLAIN_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", re.ASCII)
# Digits with the signs, separators and units that spreadsheets put around them.
_DRESSED_NUMBER = re.compile(r"[-+−(\s$€£¥']*[.,]?\d[\d\s.,'’]*([eE][-+]?\d+)?[-\s%$€£¥)]*")


def plain(column: pd.Series) -> pd.Series:
    """Give a complete column of numbers or truth values NumPy's type for them."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return column
    if isinstance(dtype, pd.CategoricalDtype | pd.StringDtype):
        return column
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind in ("floating", "mixed-integer-float", "decimal"):
        return column.astype("Float64" if dtype.kind != "O" else object).astype(float)
    if kind in ("integer", "boolean") and not column.hasnans:
        return pd.Series(np.array(column.tolist()), index=column.index, name=column.name)
    return column


def is_text(values: Any) -> bool:
    """Say whether this is a string, or a vector of strings or other objects."""
    kind = getattr(getattr(values, "dtype", None), "kind", "f")
    return isinstance(values, str) or (kind in "OUST" and not is_categorical(values))


def is_categorical(values: Any) -> bool:
    """Say whether this is a vector with levels."""
    return isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)


def numbers(values: Any) -> Any:
    """Return floats, so that small integers cannot overflow and truth values add up."""
    if isinstance(values, pd.Series):
        values = plain(values)
    if is_text(values) or is_categorical(values):
        if isinstance(values, pd.Series):
            refuse_numbers_as_text(values)
        raise TypeError(f"{getattr(values, 'name', None) or 'a value'} holds labels, not numbers")
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{getattr(values, 'name', None) or 'a value'} holds {array.dtype} values")
    return array.astype(float, copy=False)


def refuse_numbers_as_text(column: pd.Series) -> None:
    """Raise if a text column is mostly numbers, naming the cells that made it text."""
    if not is_text(column):
        return
    codes, distinct = pd.factorize(column)
    cells = list(distinct[:5000])
    numeric = np.array([_DRESSED_NUMBER.fullmatch(str(cell)) is not None for cell in cells])
    if numeric[codes[(codes >= 0) & (codes < len(cells))]].sum() * 2 <= min(len(codes), 5000):
        return
    faulty = (i for i, cell in enumerate(distinct) if not _PLAIN_NUMBER.fullmatch(str(cell)))
    shown = [i for i, _ in zip(faulty, range(3), strict=False)] or [0]
    found = [f"{distinct[i]!r} in row {column.index[int(np.argmax(codes == i))]}" for i in shown]
    raise InputError(
        f"The column {column.name} holds numbers that were read as text: {listing(found)}. Read "
        "the file with pandas' decimal=, thousands= or na_values=, or use pandas.to_numeric. If "
        f"they are labels, write factor({column.name})."
    )


def warn_of_partial_labels(column: pd.Series) -> None:
    """Warn of a number with value labels for some values, which pandas reads as a category."""
    if not is_categorical(column):
        return
    levels = column.cat.categories.tolist()
    labels = [repr(level) for level in levels if isinstance(level, str)]
    if labels and any(isinstance(level, Number) for level in levels):
        warn(
            f"The column {column.name} mixes numbers with the value labels {listing(labels)}, and "
            f"is used as a factor of {len(levels):,} levels. If it is a number, read the file with "
            "convert_categoricals=False, and make any code for a missing answer missing. If it is "
            f"a factor, write factor({column.name}).",
            InputWarning,
        )


def levels_of(values: Any) -> list[Hashable]:
    """Return the levels that occur, in the order of R's ``factor`` in an English locale."""
    if is_categorical(values):
        return list(pd.Categorical(values).remove_unused_categories().categories)
    distinct = pd.Series(values).dropna().drop_duplicates().tolist()
    if any(isinstance(level, str) for level in distinct):
        return sorted(distinct, key=_collation)
    return sorted(distinct)


def check_distinct(levels: list[Hashable], name: str, *, strict: bool = False) -> None:
    """Refuse labels that differ only in spaces; those that differ in case too, if ``strict``."""
    for fold, what in ((str, "spaces or type"), (str.casefold, "case")):
        groups: dict[str, list[Hashable]] = {}
        for level in levels:
            text = unicodedata.normalize("NFC", " ".join(str(level).split()))
            groups.setdefault(fold(text), []).append(level)
        if alike := [repr(label) for group in groups.values() if group[1:] for label in group]:
            message = (
                f"{name} has labels that differ only in {what}: {listing(alike)}. If they mean "
                "the same, clean the column with .str.strip() and .str.lower()."
            )
            if strict or fold is str:
                raise InputError(message)
            warn(message, InputWarning)


def codes_of(values: Any, levels: list[Hashable], name: str) -> np.ndarray:
    """Return each value's position among the levels, or -1 where it is missing."""
    codes, distinct = pd.factorize(pd.Series(values))
    position = {level: i for i, level in enumerate(levels)}
    found = distinct.tolist()
    if unseen := [repr(value) for value in found if value not in position]:
        raise InputError(
            f"{name} has levels that the model has not seen: {listing(unseen)}. Its levels are "
            f"{listing(map(repr, levels))}."
        )
    return np.array([*(position[value] for value in found), -1])[codes]


def _collation(label: Hashable) -> tuple[Any, ...]:
    """Sort punctuation before digits before letters; accents, then case, only break ties."""
    text = unicodedata.normalize("NFD", "" if isinstance(label, Number) else str(label).strip())
    letters = [letter for letter in text.casefold() if not unicodedata.combining(letter)]
    order = [(x.isalnum(), " _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$".find(x), x) for x in letters]
    return order, text.casefold(), text.swapcase(), str(label)
