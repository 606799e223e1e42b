"""Find each of the data's units among the weights' units."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from spldv_py.arrays import Ints
from spldv_py.errors import InputError, InputWarning, listing, warn
from spldv_py.inputs.tables import blank_rows
from spldv_py.inputs.weights.ids import (
    counts_from,
    in_sorted_order,
    is_default,
    locate,
    unnamed_islands,
)

_TO_DROP = 'To leave units out, pass all the rows and use subset= or na_action="omit".'


class Match(NamedTuple):
    """The position in the weights of each unit, and how it was found."""

    positions: Ints
    how: str


def match_rows(data: pd.DataFrame, ids: pd.Index | None, size: int, align: str) -> Match:
    """Match a cross-section that names no unit column."""
    index = data.index
    if align == "position":
        return _by_position(data, ids, size)
    if align == "index":
        known = pd.RangeIndex(size) if ids is None else ids
        return Match(_by_id(index, known, "the data's index"), "by id, on the index")
    if ids is not None and (found := _on_index(index, ids)) is not None:
        return found
    match = _by_position(data, ids, size)
    if not (ids is not None and _check_id_columns(data, ids)) and _was_resorted(index):
        warn(
            "Rows are matched to the weights by position, but the data's index "
            f"({listing(index, 4)}) shows that it was re-sorted. Restore the order, or name the "
            'ids with unit=. If the weights follow the present order, pass align="position".',
            InputWarning,
        )
    return match


def match_units(
    labels: pd.Index, ids: pd.Index | None, size: int, align: str, panel: bool
) -> Match:
    """Match the values of a unit column, given once each in order of first appearance."""
    source = f"the column {labels.name}"
    if align != "position":
        if ids is not None and not (panel and _are_placeholders(ids, labels)):
            return Match(_by_id(labels, ids, source), f"by id, on {labels.name}")
        if len(labels) == size and counts_from(labels) == 0:
            rows = locate(labels, pd.RangeIndex(size))
            return Match(rows, f"by position, {labels.name} being the row number")
    if len(labels) != size:
        raise InputError(
            f"The data has {len(labels):,} units in {source}, and the weights have {size:,}: "
            f"their sizes must agree. {_TO_DROP}"
        )
    if align != "position" and not in_sorted_order(labels):
        warn(
            f"The weights have no ids, so the units of {source} are taken in order of first "
            f"appearance ({listing(labels, 4)}), which is not their sorted order. Give the "
            'weights ids, or pass align="position" if that is their order.',
            InputWarning,
        )
    return Match(np.arange(size), f"by position, in order of first appearance in {labels.name}")


def _are_placeholders(ids: pd.Index, labels: pd.Index) -> bool:
    """Say whether the ids are just libpysal's numbering, with nothing in common with the units."""
    return is_default(ids) and bool((locate(labels, ids) < 0).all())


def _on_index(index: pd.Index, ids: pd.Index) -> Match | None:
    """Match on the index if it holds the ids; None if the two have no ids in common form."""
    start = counts_from(ids)
    if is_default(index) and start != 0:
        return None
    found = locate(index, ids)
    if index.nlevels > 1 and found.min() < 0:
        levels = (index.get_level_values(i) for i in range(index.nlevels))
        return next(filter(None, (_on_index(x, ids) for x in levels if x.is_unique)), None)
    if not (len(index) == len(ids) and index.is_unique and found.min() >= 0):
        # Row numbers overlap with other row numbers by chance, and real ids by mistake.
        by_chance = start == 0 or (start == 1 and index.name is None)
        if by_chance or found.max() < 0:
            return None
    positions = _by_id(index, ids, "the data's index", found)
    if start == 0 and (np.diff(positions) != 1).any():
        raise InputError(
            f"The data's index and the weights' ids both run from 0 to {len(ids) - 1}, in "
            'different orders, so the match is ambiguous. Pass align="index" if the labels name '
            'the same units, or align="position" if the rows are already in the weights\' order.'
        )
    return Match(positions, "by id, on the index")


def _by_id(labels: pd.Index, ids: pd.Index, source: str, found: Ints | None = None) -> Ints:
    if not labels.is_unique:
        raise InputError(
            f"There are repeated ids in {source}: {listing(labels[labels.duplicated()].unique())}. "
            "A cross-section has one row per unit; for a panel, pass unit= and time=."
        )
    positions = np.array(locate(labels, ids) if found is None else found)
    unmatched = np.flatnonzero(positions < 0)
    if 0 < len(unmatched) == unnamed_islands(ids):
        by_name = unmatched[np.argsort(labels[unmatched].map(str))]
        positions[by_name] = np.arange(len(ids) - len(unmatched), len(ids))
    counts = np.bincount(positions[positions >= 0], minlength=len(ids))
    if positions.min() >= 0 and (counts == 1).all():
        return positions
    faults = {
        "Not in the weights": labels[positions < 0],
        "Not in the data": ids[counts == 0],
        "Repeated in different spellings": ids[counts > 1],
    }
    lists = " ".join(f"{what}: {listing(units)}." for what, units in faults.items() if len(units))
    remedy = _TO_DROP
    if len(labels) == len(ids):
        remedy = 'Correct the ids, or pass align="position" if both are in the same order.'
    raise InputError(
        f"The {len(labels):,} ids in {source} do not match the {len(ids):,} of the weights. "
        f"{lists} {remedy}"
    )


def _by_position(data: pd.DataFrame, ids: pd.Index | None, size: int) -> Match:
    if len(data) != size:
        raise InputError(
            f"The data has {len(data):,} rows and the weights have {size:,} units: their sizes "
            f"must agree.{blank_rows(data)} For a panel, pass unit= and time=. {_TO_DROP}"
        )
    if ids is not None and unnamed_islands(ids):
        raise InputError(
            "The GWT file has islands, and does not say which rows they are, so the data cannot "
            "be matched by position. Name the column of ids with unit=."
        )
    return Match(np.arange(size), "by position")


def _check_id_columns(data: pd.DataFrame, ids: pd.Index) -> bool:
    """Say whether a column confirms the match by position; object if one contradicts it."""
    orders = _id_columns(data, ids)
    if not orders or any((np.diff(order) == 1).all() for order in orders.values()):
        return bool(orders)
    name = next(iter(orders))
    message = (
        f"The column {name} holds the weights' ids in another order than the weights, so matching "
        f'rows by position looks wrong. Pass unit={name!r} to match on it, or align="position".'
    )
    # A column of ranks also runs from 1 to n, so that much is no proof.
    if counts_from(ids) not in (0, 1):
        raise InputError(message)
    warn(message, InputWarning)
    return True


def _id_columns(data: pd.DataFrame, ids: pd.Index) -> dict[Hashable, Ints]:
    found = {}
    for name, column in data.items():
        if column.dtype.name == "geometry" or not _could_be_ids(column.iloc[:32].tolist()):
            continue
        if (labels := pd.Index(column)).is_unique and (order := locate(labels, ids)).min() >= 0:
            found[name] = order
    return found


def _could_be_ids(head: list[object]) -> bool:
    whole = (isinstance(x, str | int) or (isinstance(x, float) and x.is_integer()) for x in head)
    return all(whole) and len(set(head)) == len(head)


def _was_resorted(index: pd.Index) -> bool:
    if index.dtype.kind not in "iu" or index.is_monotonic_increasing or not index.is_unique:
        return False
    return index.name is None or counts_from(index) is not None
