"""Find the rows of new data among those of a fit that named no unit column.

The rule is that of `weights.matching`, with the fit's rows in place of the weights' units: the
column that the fit was matched on wins, then real labels, then the index, then position.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from spldv_py.arrays import Ints
from spldv_py.errors import InputError, InputWarning, listing, warn
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.weights.evidence import Evidence
from spldv_py.inputs.weights.ids import (
    IdLookup,
    as_tuples,
    counts_from,
    is_default,
    is_name,
    locate,
)
from spldv_py.inputs.weights.matching import weigh
from spldv_py.inputs.weights.pairings import Pairing, column_labels, index_labels

NEW_UNITS = "For other units, pass listw= with weights that cover all of newdata's rows."


def fitted_rows(inputs: Inputs, data: pd.DataFrame) -> Ints:
    """Return each new row's position in the fit's data."""
    if data is inputs.data:
        return np.arange(len(data))
    key = inputs.origin.layout.id_column
    if isinstance(key, tuple) and set(key) <= set(data.columns):  # an id of several columns
        new, old = (as_tuples(rows[name] for name in key) for rows in (data, inputs.data))
        if (rows := locate(new, old)).min() < 0:
            _name_strays(new, rows, strict=True)
        return rows
    columns = column_labels(data) if inputs.origin.options.align != "index" else []
    found = list(_by_labels(inputs, data, columns))
    if decisive := [rows for _, rows, decides in found if decides]:
        return decisive[0]
    rows = _by_index(inputs, data, confirmed=[rows for _, rows, _ in found])
    if not found and is_default(data.index):
        _warn_of_other_names(inputs, columns)
    layout, names = inputs.origin.layout, [name for name, *_ in found]
    kept = Pairing(
        layout.unit[rows], "as the fit's rows were", f"drop {listing(names)} from newdata"
    )
    rivals = [
        Pairing(
            layout.unit[other],
            f"on the column {name}",
            f"sort newdata so that {name} is as in the fit's data, and give it that data's index",
            f"newdata has the values of {name} in another order than the fit's data.",
        )
        for name, other, _ in found
    ]
    evidence = Evidence(data, inputs.origin.equation.columns)
    weigh(kept, rivals, layout.weights[0].matrix, evidence, names)
    return rows


def _by_labels(
    inputs: Inputs, data: pd.DataFrame, columns: list[pd.Index]
) -> Iterator[tuple[object, Ints, bool]]:
    """Yield each name under which newdata has labels of the fit's rows, and whether it decides."""
    if not columns and is_default(data.index):
        return
    origin, plain_index = inputs.origin, is_default(data.index)
    candidates = columns if plain_index else [*index_labels(data.index), *columns]
    index = None if plain_index else candidates[0]
    key, used = origin.layout.id_column, origin.equation.columns
    row_numbers = data.index.name is None and counts_from(data.index) in (0, 1)
    for old in sorted(_identifiers(inputs), key=lambda labels: labels.name != key or key is None):
        lookup, is_key = IdLookup(old), key is not None and old.name == key
        real = _is_text(old) or (old.name is None and not lookup.are_row_numbers)
        for new in candidates:
            same_name = old.name is not None and new.name == old.name
            if not (same_name or (real and new.name not in used)):
                continue
            if not same_name and not _holds_most(lookup, new[:50]):
                continue
            rows = lookup.find(new)
            if rows.min() >= 0 and (new.is_unique or is_key):
                # Text outranks an index of row numbers, but not one that was chosen.
                yield new.name, rows, is_key or (real and (row_numbers or new is index))
            elif (is_key and same_name) or (real and new.is_unique and (rows >= 0).mean() > 0.5):
                _name_strays(new, rows, strict=len(new) != len(old) or new is index)
            elif _is_text(old) and new.is_unique and _holds_most(lookup, new[:50]):
                _name_strays(new, rows, strict=len(new) != len(old), near=lookup.find_loosely(new))


def _holds_most(lookup: IdLookup, labels: pd.Index) -> bool:
    """Say whether most of the labels are found, if need be in another letter case."""
    find = lookup.find_loosely if _is_text(labels) else lookup.find
    return bool((find(labels) >= 0).mean() >= 0.5)


def _name_strays(new: pd.Index, rows: Ints, strict: bool, near: Ints | None = None) -> None:
    """Name labels that the fit lacks. They matter unless the others are all where they were.

    ``near`` has the rows that are found if letter case and punctuation are ignored.
    """
    known, places = rows >= 0, rows if near is None else near
    placed = places >= 0
    if strict or not (placed.any() and (places == np.arange(len(places)))[placed].all()):
        raise InputError(
            f"newdata has units that the fit does not: {listing(new[~known])}. Correct their "
            f"spelling. {NEW_UNITS}"
        )
    warn(
        f"newdata is taken to be in the order of the fit's data, but has labels that the fit does "
        f"not: {listing(new[~known])}. Correct their spelling. {NEW_UNITS}",
        InputWarning,
    )


def _warn_of_other_names(inputs: Inputs, columns: list[pd.Index]) -> None:
    """Warn if what named the fit's rows now holds none of those names."""
    names = {x.name: x for x in (inputs.data.index, *_identifiers(inputs)) if x.name is not None}
    for new in columns:
        old = names.get(new.name)
        if old is None or not (old.is_unique and _is_text(old)):
            continue
        if IdLookup(old).find_loosely(new).max() < 0:
            warn(
                f"newdata's column {new.name} ({listing(new, 4)}) has none of the fit's labels "
                f"({listing(old, 4)}), so its rows are taken to be the fit's units, in the same "
                f"order. If they are, drop that column. {NEW_UNITS}",
                InputWarning,
            )
            return


def _is_text(labels: pd.Index) -> bool:
    return isinstance(labels[0], str) and is_name(labels[0])


def _identifiers(inputs: Inputs) -> Iterator[pd.Index]:
    """Yield the sets of labels that tell the fit's rows apart. Only a column's have a name."""
    origin, old = inputs.origin, inputs.data
    if old.index.is_unique and _is_text(old.index):
        yield old.index.to_flat_index().rename(None)
    ids, unit = origin.layout.weights[0].ids, origin.layout.unit
    if ids is not None and origin.options.align != "position" and unit.min() >= 0:
        yield ids.take(unit).rename(None)
    for labels in column_labels(old):
        used = labels.name in origin.equation.columns and labels.name != origin.layout.id_column
        if not used and labels.is_unique:
            yield labels


def _by_index(inputs: Inputs, data: pd.DataFrame, confirmed: list[Ints]) -> Ints:
    """Match on the index if it has the labels of the fit's, and otherwise by position."""
    old, new = inputs.data.index, data.index
    if new.equals(old):
        return np.arange(len(old))
    default = is_default(new)
    found = locate(new, old) if old.is_unique and new.is_unique else np.full(len(new), -1)
    if default and found.min() >= 0 and len(new) == len(old):
        raise InputError(
            "newdata has the labels of the fit's data, 0 to n - 1, in another order, so the match "
            "is ambiguous. Give it the same index as that data."
        )
    if not default and found.max() >= 0:
        if found.min() < 0:
            unknown = listing(new[found < 0])
            raise InputError(f"newdata has units that the fit does not: {unknown}. {NEW_UNITS}")
        return found
    if len(new) not in (len(old), len(inputs.rows)):
        raise InputError(
            f"newdata has {len(new):,} rows and the fit has {len(inputs.rows):,}. Each prediction "
            f"depends on all the units, so give a row for each. {NEW_UNITS}"
        )
    if not (default or confirmed or is_default(old)) and new.is_unique:
        warn(
            f"newdata's index ({listing(new, 4)}) has none of the fit's labels "
            f"({listing(old, 4)}), so its rows are taken to be the fit's units, in the same order. "
            f"If they are, pass newdata.reset_index(drop=True). {NEW_UNITS}",
            InputWarning,
        )
    return np.arange(len(old)) if len(new) == len(old) else np.sort(inputs.rows)
