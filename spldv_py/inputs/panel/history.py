"""Who adopted when, as a long panel shows it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Floats, Ints
from spldv_py.errors import InputError, InputWarning, warn
from spldv_py.inputs.layout import Layout
from spldv_py.inputs.tables import find_column
from spldv_py.runtime.memory import require_memory

BEFORE = np.iinfo(np.int32).min
NEVER = np.iinfo(np.int32).max
# So many adoptions, on three dates or more, do not follow a regressor exactly by chance.
_ENOUGH_ADOPTIONS = 6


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


def check_is_long(history: History, time: object) -> None:
    """Refuse one row for each unit, at the time when it ends: all would seem to enter late."""
    rows = (history.row >= 0).sum(axis=0)
    late = (rows == 1) & (history.row[0] < 0)
    if 2 * late.sum() <= np.count_nonzero(rows):
        return
    message = (
        f"{np.count_nonzero(rows == 1):,} of the {np.count_nonzero(rows):,} units have only one "
        f"row, so they would be at risk only in that period. If {time} is a unit's duration, or "
        "the period in which it ends, expand_durations makes the row for each period that the "
        "model needs."
    )
    if rows.max() == 1:
        raise InputError(message)
    warn(message, InputWarning)


def warn_of_dates_as_regressors(
    layout: Layout, history: History, data: pd.DataFrame, variables: Sequence[str]
) -> None:
    """Warn of a variable that holds each unit's duration or date of adoption in all its rows."""
    assert layout.periods is not None
    units = np.flatnonzero((history.adopted_at > 0) & (history.adopted_at < NEVER))
    dates, rows = history.adopted_at[units], history.row[:, units]
    if len(units) < _ENOUGH_ADOPTIONS or len(set(dates)) < 3:
        return
    entries, columns = (rows >= 0).argmax(axis=0), np.arange(len(units))
    clocks = [dates, dates - entries]
    if layout.periods.dtype.kind in "iuf":
        clocks.append(layout.periods.to_numpy(float)[dates])
    for name in variables:
        if (column := find_column(data, name)).dtype.kind not in "iuf":
            continue
        values = column.to_numpy(float, na_value=np.nan)
        first, last = values[rows[entries, columns]], values[rows[dates, columns]]
        if np.ptp(first) and (first == last).all() and any(np.ptp(first - x) == 0 for x in clocks):
            warn(
                f"The regressor {name} tells when each unit adopts, so it is the outcome in "
                f'another form, and the estimates mean nothing. Remove it, as in ". - {name}".',
                InputWarning,
            )
