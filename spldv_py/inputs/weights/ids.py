"""Compare ids that files and frames spell differently: 1001, 1001.0, "1001" and "01001"."""

import re
import unicodedata
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Ints
from spldv_py.runtime.lazy import cached_property

UNNAMED_ISLAND = "unnamed island "

_WHOLE = re.compile(r"([+-]?\d{1,40})(\.0*)?", re.ASCII)
_NUMBERED = re.compile(r"(\D*)(\d{1,9})", re.ASCII)
# R prints the id 100000 as "1e+05".
_SCIENTIFIC = re.compile(r"\d(\.\d+)?[eE]\+\d\d", re.ASCII)
# These two search many ids at once, joined by the null character.
_ANY_NUMBER = re.compile(r"\0[+-]?\d[\d.e+]*\0", re.ASCII)
_NOT_ALPHANUMERIC = re.compile(r"[^\w\0]+|_")


class IdLookup:
    """Finds labels among unique ids, whose other spellings are worked out once, if needed."""

    def __init__(self, ids: pd.Index) -> None:
        self.ids = ids.to_flat_index()

    @cached_property
    def keys(self) -> pd.Index:
        """The ids in their standard spelling."""
        return standard_spelling(self.ids)

    @cached_property
    def start(self) -> int | None:
        """The first of the consecutive numbers that the ids are, if they are."""
        return None if is_name(self.ids[0]) else counts_from(self.keys)

    @property
    def are_row_numbers(self) -> bool:
        """Whether the ids are 0 to n - 1 or 1 to n, in any order, and so may not be ids at all."""
        return self.start in (0, 1)

    def find(self, labels: pd.Index) -> Ints:
        """Return each label's position, or -1."""
        labels, ids = labels.to_flat_index(), self.ids
        if labels.dtype == ids.dtype:
            if labels.equals(ids):
                return np.arange(len(ids))
            if (exact := _as_spelled(ids, labels)).min(initial=0) >= 0:
                return exact
        label_keys, id_keys = standard_spelling(labels), self.keys
        merged = not label_keys.is_unique and label_keys.nunique() < labels.nunique()
        if merged or not id_keys.is_unique:
            # "01" and "1" are different units here, so only the spelling can tell them apart.
            label_keys, id_keys = labels.map(str), ids.map(str)
        if not id_keys.is_unique:
            label_keys, id_keys = labels.astype(object), ids.astype(object)
        return id_keys.get_indexer(label_keys)

    def find_loosely(self, labels: pd.Index) -> Ints:
        """Find labels whatever their letter case, accents, spaces and punctuation."""
        letters, positions = self._letters
        return np.append(positions, -1)[letters.get_indexer(_letters(labels))]

    @cached_property
    def without_prefix(self) -> "IdLookup | None":
        """The numbers, if the ids are all like X1001, which is how R heads a column for 1001."""
        if not re.fullmatch(r"X\d+", str(self.ids[0])):
            return None
        digits = [str(label).removeprefix("X") for label in self.ids.tolist()]
        numbers = pd.Index(digits)
        return IdLookup(numbers) if _are_digits(digits) and numbers.is_unique else None

    @cached_property
    def _letters(self) -> tuple[pd.Index, Ints]:
        letters = _letters(self.ids)
        if letters.is_unique:
            return letters, np.arange(len(letters))
        distinct = ~letters.duplicated(keep=False)
        return letters[distinct], np.flatnonzero(distinct)


def locate(labels: pd.Index, ids: pd.Index) -> Ints:
    """Return each label's position in ``ids``, which must be unique, or -1.

    >>> locate(pd.Index([2.0, 7.0, 1001.0]), pd.Index(["01001", "2"])).tolist()
    [1, -1, 0]
    """
    return IdLookup(ids).find(labels)


def counts_from(ids: pd.Index) -> int | None:
    """Return s if the ids, in any order and spelling, are s, s + 1, ..., s + n - 1."""
    if len(ids) == 0 or is_name(ids[0]):
        return None
    if isinstance(ids, pd.RangeIndex) and ids.step == 1:
        return int(ids.start)
    keys = standard_spelling(ids)
    if keys.dtype.kind not in "iu" or int(keys.max()) - int(keys.min()) != len(keys) - 1:
        return None
    return int(keys.min()) if keys.is_unique else None


def counter_prefix(labels: pd.Index) -> str | None:
    """Return "V" for V1, V2 and so on, "" for bare numbers, and None for other labels."""
    if not (first := _NUMBERED.fullmatch(str(labels[0]))) or int(first[2]) > 2:
        return None
    expected = (f"{first[1]}{int(first[2]) + i}" for i in range(len(labels)))
    return first[1] if all(map(str.__eq__, map(str, labels), expected)) else None


def is_name(label: Hashable) -> bool:
    """Say whether a label is anything but a whole number."""
    return not isinstance(_key(label), int)


def is_default(index: pd.Index) -> bool:
    """Say whether the labels are just the row numbers, in order."""
    return index.equals(pd.RangeIndex(len(index)))


def in_sorted_order(ids: pd.Index) -> bool:
    """Say whether the ids ascend, as they are or as the numbers they spell."""
    return ids.is_monotonic_increasing or standard_spelling(ids).is_monotonic_increasing


def ranks(ids: pd.Index) -> Ints:
    """Return each id's place in sorted order, with numbers sorted as numbers."""
    keys = standard_spelling(ids)
    order = (keys if keys.dtype.kind in "iu" else keys.map(str)).argsort()
    places = np.empty(len(ids), dtype=np.intp)
    places[order] = np.arange(len(ids))
    return places


def ascend(numbers: pd.Index) -> bool:
    """Say whether whole numbers, however they are spelled, are in ascending order."""
    return bool(standard_spelling(numbers).is_monotonic_increasing)


def from_text(ids: list[str]) -> pd.Index:
    """Return a file's ids as integers if no spelling, such as a leading zero, is lost."""
    try:
        numbers = [int(text) for text in ids]
    except ValueError:
        return pd.Index(ids)
    return pd.Index(numbers if list(map(str, numbers)) == ids else ids)


def unnamed_islands(ids: pd.Index) -> int:
    """Count the stand-ins that end the ids of a list of links, which has no line for an island."""
    count = 0
    while count < len(ids) and str(ids[-1 - count]).startswith(UNNAMED_ISLAND):
        count += 1
    return count


def are_distinct(ids: pd.Index) -> bool:
    """Say whether no id is repeated."""
    return len(ids.array.unique()) == len(ids) if _in_arrow(ids) else ids.is_unique


def _in_arrow(ids: pd.Index) -> bool:
    """Recognise text that Arrow holds, which an index's own methods would first copy to Python."""
    return isinstance(ids.dtype, pd.StringDtype) and ids.dtype.storage == "pyarrow"


def _as_spelled(ids: pd.Index, labels: pd.Index) -> Ints:
    """Find labels of the ids' own type."""
    if not _in_arrow(ids) or ids.hasnans:
        return ids.get_indexer(labels)
    if len(labels) < len(ids) // 100:
        hits = np.flatnonzero(ids.isin(labels))
        return np.append(hits, -1)[ids[hits].get_indexer(labels)]
    codes = ids.append(labels).array.factorize()[0][len(ids) :]
    return np.where(codes < len(ids), codes, -1)


def standard_spelling(ids: pd.Index) -> pd.Index:
    """Return whole numbers as integers, however they are spelled, and the rest as trimmed text."""
    if isinstance(ids.dtype, np.dtype) and ids.dtype.kind in "iu":
        return ids
    if _in_arrow(ids) and not ids.hasnans and ids.str.fullmatch("[0-9]{1,18}").all():
        return pd.Index(ids.array.astype("int64[pyarrow]").to_numpy(np.int64))
    values = np.asarray(ids)
    if values.dtype.kind in "iu":
        return pd.Index(values)
    if values.dtype.kind == "f" and (abs(values) < 2**53).all() and (values % 1 == 0).all():
        return pd.Index(values.astype(np.int64))
    items = values.tolist() if values.dtype.kind == "O" else ids.tolist()
    if (parts := tuple_parts(ids)) is not None:
        return as_tuples([_spelled_once(part) for part in parts])
    if pd.api.types.infer_dtype(values, skipna=False) == "string":
        if _are_digits(items):
            return pd.Index(np.fromiter(map(int, items), np.int64, len(items)))
        items = list(map(str.strip, items))
        joined = "\0".join(["", *items, ""])
        if unicodedata.is_normalized("NFC", joined) and not _ANY_NUMBER.search(joined):
            return pd.Index(items, dtype=object)
    keys = pd.Index(list(map(_key, items)), tupleize_cols=False)
    return keys if keys.dtype.kind in "iu" else keys.astype(object)


def tuple_parts(ids: pd.Index) -> list[pd.Index] | None:
    """Split ids that are all tuples of one length, such as (school, pupil), into their parts."""
    if not len(ids) or not isinstance(ids[0], tuple):
        return None
    items = ids.tolist()
    if set(map(type, items)) != {tuple} or len(set(map(len, items))) > 1:
        return None
    return [pd.Index([x[j] for x in items], tupleize_cols=False) for j in range(len(ids[0]))]


def as_tuples(parts: Iterable[Any]) -> pd.Index:
    """Join vectors of one length into ids that are tuples."""
    return pd.Index(list(zip(*(x.tolist() for x in parts), strict=True)), tupleize_cols=False)


def _spelled_once(labels: pd.Index) -> pd.Index:
    codes, distinct = pd.factorize(labels, use_na_sentinel=False)
    return standard_spelling(distinct)[codes]


def _are_digits(texts: list[str]) -> bool:
    return all(map(str.isdecimal, texts)) and max(map(len, texts), default=0) < 19


def _key(label: Hashable) -> Hashable:
    if isinstance(label, tuple):
        return tuple(map(_key, label))
    text = str(label).strip()
    if whole := _WHOLE.fullmatch(text):
        return int(whole[1])
    return int(float(text)) if _SCIENTIFIC.fullmatch(text) else unicodedata.normalize("NFC", text)


def _letters(labels: pd.Index) -> pd.Index:
    texts = [str(label).replace("\0", "") for label in labels.tolist()]
    joined = unicodedata.normalize("NFKD", "\0".join(texts)).casefold()
    return pd.Index(_NOT_ALPHANUMERIC.sub("", joined).split("\0")[: len(texts)], dtype=object)
