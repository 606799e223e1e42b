"""`expand_durations`: survival data with one row for each unit, written out as a long panel."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Floats
from spldv_py.errors import InputError, InputWarning, listing, warn
from spldv_py.inputs.formula.values import plain, refuse_numbers_as_text
from spldv_py.inputs.options import checked_keywords
from spldv_py.inputs.tables import as_frame, find_column
from spldv_py.runtime.memory import require_memory

# No count of periods starts this high for every unit, and calendar years end about there.
_YEARS = (1500, 2100)
# What R's survival package, Stata's stset and textbooks call the start of an episode.
_START = re.compile(r"(t|time)?[_.]?(start|entry|enter|begin)[_.]?(time)?|_?t0|time0", re.I)


@checked_keywords
def expand_durations(data: Any, *, duration: Hashable, event: Hashable) -> pd.DataFrame:
    """Turn one row per unit into a long panel, for `sbinary_transition` or `sduration`.

    Parameters
    ----------
    data : DataFrame
        One row per unit; pandas, GeoPandas, polars or a dict of arrays.
    duration : str
        The column with the number of periods for which the unit was observed, 1 or more. All
        units start in the same period. Where it is missing, the unit gets a row in every period,
        with ``event`` missing: a fit refuses those, or drops them with ``na_action="omit"``.
    event : str
        The column that is 1 if the unit adopted in its last period, and 0 if it was censored.
        Where it is missing, it stays so in that last period.

    Returns
    -------
    DataFrame
        A row for each unit and period, with the other columns repeated. ``event`` is now 1 only in
        the period of adoption. Two columns are added: ``unit``, with the labels of the data's
        index (unless there is such a column already), and ``time``, which counts from 1. A named
        index also becomes a column of that name. If the data has a ``time`` other than
        ``duration``, it is kept as ``time_original``.

    Raises
    ------
    InputError
        If a duration is not a whole number from 1 up, or is a calendar year; if an event is
        neither 0 nor 1; or if the rows are episodes, each with its own start.

    See Also
    --------
    sduration, sbinary_transition : The models for such a panel.

    Notes
    -----
    A unit that never adopted needs the number of periods for which it was observed, and there is a
    warning if all such units lack it. The ``duration`` column stays in the panel, and is the
    outcome in another form. So a fit warns if it is a regressor, as under ``y ~ .``; write ``y ~ .
    - years``.

    Examples
    --------
    >>> spells = pd.DataFrame({"years": [2, 1], "adopted": [1, 0]}, index=["NZ", "CH"])
    >>> expand_durations(spells, duration="years", event="adopted")
      unit  time  years  adopted
    0   NZ     1      2        0
    1   NZ     2      2        1
    2   CH     1      1        0
    """
    frame = as_frame(data)
    lengths, adopted = _numbers(frame, duration), _numbers(frame, event)
    undated, unsure = np.isnan(lengths), np.isnan(adopted)
    whole = np.isfinite(lengths) & (lengths >= 1) & (np.floor(lengths) == lengths)
    _require(frame, duration, whole | undated, "a whole number of periods, 1 or more")
    coded = (adopted == 0) | (adopted == 1) | unsure
    _require(frame, event, coded, "1 for an adoption and 0 for censoring")
    _check_undated(undated, adopted == 0, duration)
    _refuse_years(lengths[~undated], duration)
    _refuse_episodes(frame, lengths, duration, event)
    lengths = np.where(undated, np.nanmax(lengths), lengths)
    require_memory(
        16.0 * lengths.sum() * (frame.shape[1] + 3),
        f"A panel of {lengths.sum():,.0f} rows",
        f"Measure {duration} in longer periods.",
    )
    counts = lengths.astype(np.intp)
    rows = np.repeat(np.arange(len(frame)), counts)
    time = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows] + 1
    y = np.where(undated[rows], np.nan, np.where(time == counts[rows], adopted[rows], 0))
    panel = _with_ids(frame).take(rows).reset_index(drop=True)
    panel[event] = y if np.isnan(y).any() else y.astype(int)
    if duration == "time":
        del panel["time"]
    panel = panel.rename(columns={"time": _free_name("time_original", panel.columns)})
    panel.insert(list(panel.columns).index("unit") + 1, "time", time)
    return panel


def _check_undated(undated: Bools, censored: Bools, duration: Hashable) -> None:
    if undated.all():
        raise InputError(f"The column {duration} has no values. Give each unit's periods.")
    if censored.sum() > 1 and undated[censored].all():
        warn(
            f"{duration} is missing for every unit that did not adopt, so their whole histories "
            "count as unknown, and a fit that omits them would see only adopters. Give them the "
            "number of periods for which they were observed.",
            InputWarning,
        )


def _refuse_years(lengths: Floats, duration: Hashable) -> None:
    if lengths.min() >= _YEARS[0] and np.median(lengths) <= _YEARS[1]:
        raise InputError(
            f"The column {duration} runs from {lengths.min():.0f} to {lengths.max():.0f}, like "
            "calendar years. It must count the periods at risk from 1: subtract the year before "
            f"the first of them, such as {lengths.min() - 1:.0f}."
        )


def _refuse_episodes(frame: pd.DataFrame, stops: Floats, stop: Hashable, event: Hashable) -> None:
    """Refuse start and stop rows, which would each become a unit that enters in period 1."""
    for name, column in frame.items():
        if name == event or column.dtype.kind not in "iuf":
            continue
        starts = column.to_numpy(float, na_value=np.nan)
        late = np.flatnonzero(starts > 0)
        if not (late.size and ((starts >= 0) & (starts < stops)).all()):
            continue
        follow_on = late.size > 1 and (starts[late] == stops[late - 1]).all()
        if follow_on or _START.fullmatch(str(name)):
            raise InputError(
                f"The rows seem to be episodes from {name} to {stop}, and expand_durations takes "
                "one row for each unit, from period 1. Make the panel with: panel = data.assign("
                f"period=[range(a + 1, b + 1) for a, b in zip(data[{name!r}], data[{stop!r}])])"
                f".explode('period'); panel[{event!r}] *= panel['period'] == panel[{stop!r}]. If "
                f"{name} is a regressor, add it after expanding."
            )


def _free_name(name: str, taken: pd.Index) -> str:
    while name in taken:
        name += "_"
    return name


def _numbers(frame: pd.DataFrame, name: Hashable) -> Floats:
    column = plain(find_column(frame, name))
    refuse_numbers_as_text(column)
    if column.dtype.kind not in "biuf":
        raise InputError(f"The column {name} holds {column.dtype} values. Convert it to numbers.")
    return column.to_numpy(float, na_value=np.nan)


def _require(frame: pd.DataFrame, name: Hashable, valid: np.ndarray, wanted: str) -> None:
    if not valid.all():
        cells = find_column(frame, name)[~valid].items()
        found = listing(f"{value} in row {row}" for row, value in cells)
        raise InputError(f"The column {name} must be {wanted}, and has {found}.")


def _with_ids(frame: pd.DataFrame) -> pd.DataFrame:
    labels = frame.index.to_flat_index()
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    table = frame.reset_index(named) if named else frame
    if "unit" not in table.columns:
        table.insert(0, "unit", labels if labels.is_unique else pd.RangeIndex(len(labels)))
        # Joining frames repeats their row numbers, which are no ids.
        if not labels.is_unique and (labels.name is not None or labels.dtype.kind not in "iu"):
            warn(
                f"The index repeats {listing(labels[labels.duplicated()].unique())}, and each row "
                "is taken as a unit of its own. If it is, reset the index; if not, keep one row "
                "for each unit.",
                InputWarning,
            )
    elif (repeated := table["unit"][table["unit"].duplicated()]).size:
        raise InputError(
            f"The column unit has repeated ids: {listing(repeated)}. Keep one row each."
        )
    return table
