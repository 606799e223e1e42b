"""Inputs for a forecast: later periods, joined to what they need of the sample."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools
from spldv_py.errors import InputError, collected_warnings, listing
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.new_data import prepare_new, stacked
from spldv_py.inputs.panel.previous import with_stand_in
from spldv_py.inputs.tables import as_frame, find_column, missing_in, refuse_missing


def prepare_future(fitted: Inputs, newdata: Any) -> tuple[Inputs, Bools]:
    """Return the inputs, and mark newdata's rows among them. Their outcomes are never read.

    Past outcomes are all that ``dynamic=True`` needs of the sample. Any other model needs it whole.
    """
    origin = fitted.origin
    if fitted.panel is None or origin.adoption or fitted.first_stage:
        raise InputError(
            "forecast() is for a panel, fitted with unit= and time= by sbinary_ris, sordered, "
            "stobit or scount. For other rows or regressors, use predict(newdata)."
        )
    data, keys = as_frame(newdata, "newdata"), origin.options.keys
    data = with_stand_in(data) if origin.has_previous else data
    read = [*origin.equation.variables, *keys]
    why, remedy = " A forecast needs them.", "leave those rows out of newdata"
    refuse_missing(data, missing_in(data, read), np.ones(len(data), bool), why, remedy)
    _check_periods(fitted, data)
    # The response may also give each row's trials, so it keeps its place, with a harmless value.
    least = np.full(len(data), fitted.rows[np.nanargmin(fitted.y)])
    for name in set(origin.equation.response.expression.columns) - set(read):
        if name not in data.columns or data[name].isna().any():
            data[name] = find_column(fitted.data, name).array.take(least)
    if fitted.past is not None:
        new = prepare_new(fitted, data)
        if (lacking := np.setdiff1d(np.arange(len(data)), new.rows)).size:
            raise InputError(
                f"With dynamic=True a forecast goes on from each unit's last outcome, and rows "
                f"{listing(data.index[lacking])} of newdata have no period before them. Drop those "
                "units, or give them a row in every period from the sample's last."
            )
        return new, np.ones(len(data), bool)
    old = fitted.data.iloc[fitted.rows]
    names = [x for x in old.columns[~old.columns.duplicated(keep=False)] if x in data.columns]
    longer = stacked(list(dict.fromkeys([*read, *names])), data, old)
    labels = data.index.append(data.index[np.zeros(len(old), dtype=np.intp)])
    new = prepare_new(fitted, longer.set_axis(labels))
    later = new.rows < len(data)
    y = np.where(later, np.nan, fitted.y[(new.rows - len(data)).clip(0)])
    return replace(new, y=y), later


def _check_periods(fitted: Inputs, data: pd.DataFrame) -> None:
    options, old = fitted.origin.options, fitted.data.iloc[fitted.rows]
    if not len(data):
        raise InputError("newdata has no rows. Give one for each unit and period to forecast.")
    is_dynamic = bool(fitted.past or fitted.timeline)
    with collected_warnings():  # the rows' own calendar will give them
        calendar = options.calendar(stacked(options.keys, data, old), None, timed=True)
        gaps = calendar.gaps() if is_dynamic else {}
    period, last = calendar.period[: len(data)], calendar.period[len(data) :].max()
    if (early := np.unique(period[period <= last])).size:
        raise InputError(
            f"newdata has the periods {listing(calendar.periods[early])}, and a forecast is for "
            f"those after the sample's last, {calendar.periods[last]}. Leave those rows out, or "
            "use predict(newdata) for them."
        )
    if gaps := {t: words for t, words in gaps.items() if t > last}:
        raise InputError(
            f"{calendar.describe(gaps)}, and a forecast goes one period at a time. Give newdata "
            f"the regressors of every period after {calendar.periods[last]}."
        )
