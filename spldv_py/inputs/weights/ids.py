"""Compare ids that files and frames spell differently: 1001, 1001.0, "1001" and "01001"."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from spldv_py.arrays import Ints

UNNAMED_ISLAND = "unnamed island "

_WHOLE = re.compile(r"([+-]?\d{1,40})(\.0*)?", re.ASCII)
# R prints the id 100000 as "1e+05".
_SCIENTIFIC = re.compile(r"\d(\.\d+)?e\+\d\d", re.ASCII)


def locate(labels: pd.Index, ids: pd.Index) -> Ints:
    """Return each label's position in ``ids``, which must be unique, or -1.

    >>> locate(pd.Index([2.0, 7.0, 1001.0]), pd.Index(["01001", "2"])).tolist()
    [1, -1, 0]
    """
    labels, ids = labels.to_flat_index(), ids.to_flat_index()
    if labels.dtype == ids.dtype:
        if labels.equals(ids):
            return np.arange(len(ids))
        if (exact := ids.get_indexer(labels)).min(initial=0) >= 0:
            return exact
    label_keys, id_keys = _keys(labels), _keys(ids)
    if not id_keys.is_unique or label_keys.nunique() < labels.nunique():
        # "01" and "1" are different units here, so only the spelling can tell them apart.
        label_keys, id_keys = labels.map(str), ids.map(str)
    if not id_keys.is_unique:
        label_keys, id_keys = labels.astype(object), ids.astype(object)
    return id_keys.get_indexer(label_keys)


def counts_from(ids: pd.Index) -> int | None:
    """Return s if the ids, in any order and spelling, are s, s + 1, ..., s + n - 1."""
    if len(ids) == 0 or not isinstance(_key(ids[0]), int):
        return None
    keys = _keys(ids.to_flat_index())
    if keys.dtype.kind not in "iu" or int(keys.max()) - int(keys.min()) != len(keys) - 1:
        return None
    return int(keys.min()) if keys.is_unique else None


def is_default(index: pd.Index) -> bool:
    """Say whether the labels are just the row numbers, in order."""
    return index.equals(pd.RangeIndex(len(index)))


def in_sorted_order(ids: pd.Index) -> bool:
    """Say whether the ids ascend, as they are or as the numbers they spell."""
    return ids.is_monotonic_increasing or _keys(ids).is_monotonic_increasing


def from_text(ids: list[str]) -> pd.Index:
    """Return a file's ids as integers if no spelling, such as a leading zero, is lost."""
    try:
        numbers = [int(text) for text in ids]
    except ValueError:
        return pd.Index(ids)
    return pd.Index(numbers if list(map(str, numbers)) == ids else ids)


def unnamed_islands(ids: pd.Index) -> int:
    """Count the stand-ins that end the ids of a GWT file, which has no line for an island."""
    count = 0
    while count < len(ids) and str(ids[-1 - count]).startswith(UNNAMED_ISLAND):
        count += 1
    return count


def _keys(ids: pd.Index) -> pd.Index:
    if isinstance(ids.dtype, np.dtype) and ids.dtype.kind in "iu":
        return ids
    values = np.asarray(ids)
    if values.dtype.kind == "f" and (abs(values) < 2**53).all() and (values % 1 == 0).all():
        return pd.Index(values.astype(np.int64))
    items = values.tolist() if values.dtype.kind == "O" else ids.tolist()
    if pd.api.types.infer_dtype(values, skipna=False) == "string" and _are_digits(items):
        return pd.Index(np.fromiter(map(int, items), np.int64, len(items)))
    return pd.Index(list(map(_key, items)), tupleize_cols=False)


def _are_digits(texts: list[str]) -> bool:
    return all(map(str.isdecimal, texts)) and max(map(len, texts), default=0) < 19


def _key(label: Hashable) -> Hashable:
    text = str(label).strip()
    if whole := _WHOLE.fullmatch(text):
        return int(whole[1])
    return int(float(text)) if _SCIENTIFIC.fullmatch(text) else text
