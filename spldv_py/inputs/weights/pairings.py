"""The pairings of rows and weights that the inputs suggest. `matching` chooses among them."""

import difflib
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from itertools import islice, product
from numbers import Number

import numpy as np
import pandas as pd

from spldv_py.arrays import Ints
from spldv_py.errors import InputError, listing
from spldv_py.inputs.weights.ids import (
    IdLookup,
    as_tuples,
    ascend,
    counts_from,
    is_name,
    ranks,
    tuple_parts,
    unnamed_islands,
)
from spldv_py.inputs.weights.scaling import Weights
from spldv_py.runtime.lazy import cached_property

_TO_ADD = "Correct the ids, and drop any rows whose units the weights lack."
_MOST_COMBINATIONS = 200  # of columns, for ids that are tuples
_SAMPLE = 64  # a column is read in full only if this many of its cells look like ids


class Doubt(IntEnum):
    """How much a rival pairing takes to be worth a warning."""

    IF_SUPPORTED = 0  # Moran's I supports it strongly
    UNLESS_REFUTED = 1  # Moran's I does not support the pairing that was kept
    ALWAYS = 2


@dataclass(frozen=True, eq=False)
class Pairing:
    """A position in the weights, or -1, for each of the data's units."""

    positions: Ints
    name: str  # completes "the rows are matched ..."
    remedy: str  # what the caller does to choose it
    reason: str = ""  # a sentence on what suggests it
    doubt: Doubt = Doubt.ALWAYS

    def agrees(self, other: "Pairing") -> bool:
        """Say whether the two are the same for every unit that both place."""
        mine, theirs = self.positions, other.positions
        return bool(((mine == theirs) | (mine < 0) | (theirs < 0)).all())


@dataclass(frozen=True, eq=False)
class Labels:
    """The data's index or one of its columns, looked up among the weights' ids."""

    values: pd.Index
    positions: Ints  # -1 for a label that is not an id
    in_index: bool = False
    loose: bool = False  # found only by ignoring case, accents, punctuation or a prefix

    @property
    def source(self) -> str:
        """Where the labels are, for a message."""
        return (
            "the data's index" if self.in_index else f"the column {column_name(self.values.name)}"
        )

    @cached_property
    def distinct(self) -> int:
        """How many of the ids the labels hold."""
        return int(np.count_nonzero(np.bincount(self.positions + 1)[1:]))

    @property
    def in_order(self) -> bool:
        """Whether each id that the labels hold is in its place in the weights' order."""
        return np.count_nonzero(self.positions == np.arange(len(self.positions))) == self.distinct

    def are_all(self, size: int) -> bool:
        """Say whether the labels are exactly the ids of this many units."""
        return not self.loose and self.distinct == len(self.values) == size


class Finder:
    """Looks for the weights' ids in the data."""

    def __init__(self, weights: Weights) -> None:
        self.weights = weights
        self.ids = weights.labels
        self.lookup = IdLookup(self.ids)

    def look_up(self, values: pd.Index, in_index: bool = False) -> Labels:
        """Find labels among the ids. Those left over are the islands that a file does not name."""
        positions = np.array(self.lookup.find(values))
        if (left := np.flatnonzero(positions < 0)).size:
            free = np.setdiff1d(self._unnamed(), positions)
            if len(free) == len(left) and len(values) == len(self.ids) and not values.hasnans:
                positions[left[np.argsort(values[left].map(str))]] = free
        return Labels(values, positions, in_index)

    def _unnamed(self) -> Ints:
        size, guessed = len(self.ids), self.weights.metadata.guessed
        if not guessed:
            return np.arange(size - unnamed_islands(self.ids), size)
        found = self.lookup.find(pd.Index(guessed))
        return found[found >= 0]

    def holders(self, candidates: list[tuple[pd.Index, bool]]) -> list[Labels]:
        """Return the candidates that hold most of the ids, and an index that holds any."""
        found = [
            self.look_up(values, in_index)
            for values, in_index in candidates
            if in_index or len(values) < 1000 or self._sample_fits(values)
        ]
        found = [x for x in found if self._holds_most(x) or (x.in_index and x.distinct)]
        if any(x.are_all(len(self.ids)) for x in found) or not is_name(self.ids[0]):
            return found
        for values, in_index in candidates:
            if any(labels.values is values for labels in found):
                continue
            if is_name(values[0]) and self._sample_fits(values, loosely=True):
                positions = self.lookup.find_loosely(values)
            elif not is_name(values[0]) and self.lookup.without_prefix is not None:
                positions = self.lookup.without_prefix.find(values)
            else:
                continue
            if self._holds_most(labels := Labels(values, positions, in_index, loose=True)):
                found.append(labels)
        return found

    def _sample_fits(self, values: pd.Index, loosely: bool = False) -> bool:
        sample = values[:: max(1, len(values) // _SAMPLE)]
        if is_name(self.ids[0]) and is_name(self.ids[-1]) and values.dtype.kind in "iuf":
            return bool(unnamed_islands(self.ids))
        found = self.lookup.find_loosely(sample) if loosely else self.lookup.find(sample)
        return bool((found >= 0).mean() > 0.25)

    def _holds_most(self, labels: Labels) -> bool:
        found = int(np.count_nonzero(labels.positions >= 0))
        # A column with many repeats, such as each unit's nearest town, does not name the rows.
        few_repeats = found - labels.distinct <= max(2, found // 10)
        return few_repeats and 2 * labels.distinct > min(len(self.ids), len(labels.values))

    def require(self, labels: Labels) -> Ints:
        """Return the labels' positions, or raise an error that names those that do not match."""
        values, size = labels.values, len(self.ids)
        if labels.are_all(size):
            return labels.positions
        if not values.is_unique:
            raise InputError(
                f"There are repeated ids in {labels.source}: "
                f"{listing(values[values.duplicated()].unique())}. A cross-section has one row "
                "per unit; for a panel, pass unit= and time=."
            )
        remedy = 'Correct the ids, or pass align="position" if both are in the same order.'
        if len(values) != size:
            remedy = how_to_drop(self.weights) if labels.positions.min() >= 0 else _TO_ADD
        raise InputError(
            f"The {len(values):,} ids in {labels.source} do not match the {size:,} of the weights. "
            f"{self.mismatches(labels)} {remedy}"
        )

    def mismatches(self, labels: Labels) -> str:
        """Name the ids that only one side has, and those that are probably misspelt."""
        positions = self.lookup.find(labels.values) if labels.loose else labels.positions
        counts = np.bincount(positions[positions >= 0], minlength=len(self.ids))
        strays, unused = labels.values[positions < 0], self.ids[counts == 0]
        faults = {
            "Not in the weights": strays,
            "Not in the data": unused,
            "Repeated": self.ids[counts > 1],
        }
        sentences = [f"{what}: {listing(units)}." for what, units in faults.items() if len(units)]
        if alike := listing(_alike(strays[:3], unused[:5000])):
            sentences.append(f"Spelling and letter case count: compare {alike}.")
        return " ".join(sentences)


def how_to_drop(weights: Weights) -> str:
    """Word the way to fit a sample that has fewer units than the weights."""
    without = (
        'name the column of ids with unit= and pass na_action="omit"'
        if weights.ids is not None
        else 'keep only their rows and columns of the matrix, and pass style="W"'
    )
    return (
        'To leave units out, pass all the rows and use subset= or na_action="omit". If you have '
        f"rows for only some of the units, {without}."
    )


def _alike(strays: pd.Index, unused: pd.Index) -> Iterator[str]:
    spellings = {str(name).casefold(): name for name in unused}
    for stray in filter(is_name, strays):
        for close in difflib.get_close_matches(str(stray).casefold(), spellings, 1, 0.7):
            yield f"{stray!r} with {spellings[close]!r}"


def column_name(name: Hashable) -> str:
    """Word the name of a column of ids, or those of several that make one id."""
    return " and ".join(map(str, name)) if isinstance(name, tuple) else str(name)


def index_labels(index: pd.Index) -> list[pd.Index]:
    """Return the index and, if it has several levels, those that tell the rows apart."""
    if index.nlevels == 1:
        return [index]
    levels = (index.get_level_values(i) for i in range(index.nlevels))
    return [index.to_flat_index(), *(level for level in levels if level.is_unique)]


def column_labels(data: pd.DataFrame) -> list[pd.Index]:
    """Return the columns whose first cells are text or whole numbers, and nearly all differ."""
    found = []
    for name, column in data.items():
        if not _could_be_ids(column):
            continue
        if column.dtype.name == "str":
            found.append(pd.Index(column.array).rename(name))
            continue
        values = pd.Index(np.asarray(column), tupleize_cols=False).rename(name)
        plain = values.dtype.kind != "O" or values.inferred_type == "string"
        if plain or all(isinstance(x, str | Number | None) for x in values):
            found.append(values)
    return found


def tuple_labels(data: pd.DataFrame, ids: pd.Index) -> list[pd.Index]:
    """Return the sets of columns that may hold the parts of ids that are tuples."""
    parts = tuple_parts(ids[: len(ids) - unnamed_islands(ids)])
    if parts is None:
        return []
    sample = data.iloc[:: max(1, len(data) // _SAMPLE)]
    heads = {j: pd.Index(np.asarray(x)) for j, (_, x) in enumerate(sample.items()) if _is_plain(x)}
    holders = [
        [j for j, head in heads.items() if (lookup.find(head) >= 0).mean() > 0.5]
        for lookup in (IdLookup(part.unique()) for part in parts)
    ]
    whole, found = IdLookup(ids), []
    for chosen in islice(product(*holders), _MOST_COMBINATIONS):
        head = as_tuples(heads[j] for j in chosen)
        distinct = len(set(chosen)) == len(chosen) and head.nunique() > 0.9 * len(head)
        if distinct and (whole.find(head) >= 0).mean() > 0.5:
            labels = as_tuples(data.iloc[:, j] for j in chosen)
            found.append(labels.rename(tuple(data.columns[j] for j in chosen)))
    return found


def _is_plain(column: pd.Series) -> bool:
    return all(isinstance(cell, str | Number | None) for cell in np.asarray(column))


def _could_be_ids(column: pd.Series) -> bool:
    if column.dtype.kind not in "iufOU" or column.dtype.name == "geometry":
        return False
    head = np.asarray(column.array[:_SAMPLE])
    if head.dtype.kind == "f" and (np.floor(head) < head).any():
        return False
    cells = head.tolist()
    if head.dtype.kind == "O":
        cells = [cell for cell in cells if isinstance(cell, str | Number)]
    return len(set(cells)) >= max(2, 0.9 * len(head) - 2)


def is_named_by(header: str | None, column: Hashable) -> bool:
    """Say whether a file's header names this column. A shapefile cuts names to ten capitals."""
    name = str(column).casefold()
    return header is not None and header.casefold() in (name, name[:10])


def restored_order(index: pd.Index) -> Pairing | None:
    """Return the rows' former order, if the index shows that they were re-sorted."""
    if index.dtype.kind not in "iu" or index.is_monotonic_increasing or not index.is_unique:
        return None
    if index.name is not None and counts_from(index) is None:
        return None
    reason = f"The data's index ({listing(index, 4)}) shows that it was re-sorted."
    return Pairing(ranks(index), "in the index's order", "pass data.sort_index()", reason)


def by_row_numbers(values: pd.Index, doubt: Doubt) -> Pairing:
    """Return the pairing in which a column numbers the weights' rows."""
    remedy = f"pass data.sort_values({values.name!r}, ignore_index=True)"
    reason = f"The column {values.name} may number the weights' rows."
    return Pairing(ranks(values), f"in the order of {values.name}", remedy, reason, doubt)


def other_orders(weights: Weights, lookup: IdLookup) -> Iterator[Pairing]:
    """Yield the other orders in which numbered units may be meant to meet the rows."""
    ids, metadata, size = lookup.keys, weights.metadata, weights.size
    name = metadata.id_column or "id"
    remedy = f"add each row's id as a column, and pass unit={name!r}"
    if weights.may_count_from_zero:
        reason = f"No link names unit 0 or unit {size}, so either may be an island."
        yield Pairing(np.roll(np.arange(size), 1), "with units counted from 0", remedy, reason)
    if metadata.listed_order is not None:
        positions, listed = np.arange(size), lookup.find(metadata.listed_order)
        positions[np.sort(listed[listed >= 0])] = listed[listed >= 0]
        reason = f"The links list the units in another order ({listing(metadata.listed_order, 4)})."
        yield Pairing(positions, "in the order of the links", remedy, reason)
    if not ascend(ids):
        reason = f"The weights' ids ({listing(ids, 4)}) may be the numbers of the data's rows."
        doubt = Doubt.ALWAYS if metadata.unordered else Doubt.IF_SUPPORTED
        yield Pairing(np.argsort(ranks(ids)), "with the ids as row numbers", remedy, reason, doubt)
