"""Who adopted when: read from a long panel, or written out from one row per unit."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Floats, Ints
from spldv_py.errors import InputError, InputWarning, listing, warn
from spldv_py.inputs.formula.values import plain, refuse_numbers_as_text
from spldv_py.inputs.layout import Layout
from spldv_py.inputs.options import checked_keywords
from spldv_py.inputs.tables import as_frame, find_column
from spldv_py.runtime.memory import require_memory

BEFORE = np.iinfo(np.int32).min
NEVER = np.iinfo(np.int32).max


@dataclass(frozen=True, eq=False)
class History:
    """The panel as tables of periods by units."""

    row: Ints  # (T, N) positions in the data; -1 where a unit has no row
    outcome: Floats  # (T, N); NaN where it is not known
    adopted_at: Ints  # (N,) a period, BEFORE or NEVER

    @property
    def at_risk(self) -> Bools:
        """(T, N): the unit had not adopted before the period."""
        return np.arange(len(self.row))[:, None] <= self.adopted_at


def trace(layout: Layout, y: Floats, earlier: Ints) -> History:
    """Date each adoption. ``earlier`` has the dates known beforehand, and NEVER elsewhere."""
    shape = len(layout.weights), len(layout.units)
    require_memory(
        64.0 * shape[0] * shape[1],
        f"A risk set of {shape[1]:,} units over {shape[0]:,} periods",
        "Use longer periods, such as years for days.",
    )
    placed = np.flatnonzero(layout.unit >= 0)
    cells = layout.period[placed], layout.unit[placed]
    row, outcome = np.full(shape, -1), np.full(shape, np.nan)
    row[cells], outcome[cells] = placed, y[placed]
    adopted = outcome == 1
    first = np.where(adopted.any(axis=0), adopted.argmax(axis=0), NEVER)
    history = History(row, outcome, np.minimum(first, earlier))
    _refuse_returns(layout, (outcome == 0) & ~history.at_risk & (earlier == NEVER))
    return history


def _refuse_returns(layout: Layout, returned: Bools) -> None:
    if (units := np.flatnonzero(returned.any(axis=0))).size:
        raise InputError(
            f"The response returns from 1 to 0 for "
            f"{layout.name_cells(returned.argmax(axis=0)[units], units)}. Adoption is final: let "
            "the response stay 1, or drop each unit's rows after it adopts. For an outcome that "
            "comes and goes, use sbinary_ris or sbinary_bayes."
        )


def warn_of_unsure_dates(layout: Layout, history: History) -> None:
    """Warn of adoptions that follow a gap, and so may have happened during it."""
    known = ~np.isnan(history.outcome)
    dates = history.adopted_at
    units = np.flatnonzero((dates > known.argmax(axis=0)) & (dates < NEVER))
    if (units := units[~known[dates[units] - 1, units]]).size:
        warn(
            f"Some adoptions follow a gap in the unit's rows: "
            f"{layout.name_cells(dates[units], units)}. They are dated to that period, though "
            "they may have happened during the gap; add the missing rows if you know.",
            InputWarning,
        )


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
        If a duration is not a whole number from 1 up, or an event is neither 0 nor 1.

    See Also
    --------
    sduration, sbinary_transition : The models for such a panel.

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
    elif (repeated := table["unit"][table["unit"].duplicated()]).size:
        raise InputError(
            f"The column unit has repeated ids: {listing(repeated)}. Keep one row each."
        )
    return table
