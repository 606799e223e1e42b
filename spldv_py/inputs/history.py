"""Who adopted when, from a response that stays 1 or from rows that stop."""

from dataclasses import dataclass

import numpy as np

from spldv_py.arrays import Bools, Floats, Ints
from spldv_py.errors import InputError, InputWarning, warn
from spldv_py.inputs.layout import Layout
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
