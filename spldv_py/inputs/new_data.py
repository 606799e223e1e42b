"""Inputs for prediction: other values of the regressors, or more units with larger weights."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Floats, Ints
from spldv_py.errors import InputError, InputWarning, listing, warn
from spldv_py.inputs.assembly import Observations, Origin, assemble, island_notes
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.layout import Layout, check_cells, place, unit_column
from spldv_py.inputs.panel.history import BEFORE, NEVER, trace
from spldv_py.inputs.panel.periods import for_periods, order_periods
from spldv_py.inputs.panel.risk_set import RiskSet, calendar_of, dates_before, outcomes
from spldv_py.inputs.tables import as_frame, find_column
from spldv_py.inputs.weights.ids import is_default, locate
from spldv_py.inputs.weights.scaling import Weights

_NEW_UNITS = "For other units, pass listw= with weights that cover all of newdata's rows."


def prepare_new(inputs: Inputs, newdata: Any = None, listw: Any = None) -> Inputs:
    """Treat new data as the fit's data was treated. y is NaN where it is not known.

    With the fit's own weights, the rows that the fit dropped are dropped again.
    """
    origin: Origin = inputs.origin
    data = inputs.data if newdata is None else as_frame(newdata, "newdata")
    keep = origin.options.complete(data, origin.options.keys, np.ones(len(data), dtype=bool))
    calendar = _calendar(inputs, data)
    if listw is None:
        layout = _among_fitted(inputs, data, keep, calendar)
        keep = keep & ~_was_dropped(origin, layout)
        data = _with_borrowed(inputs, layout, data)
    else:
        origin = replace(origin, source=origin.options.read(listw))
        before = origin.adoption.before if origin.adoption else None
        layout = place(data, origin.source, origin.options, keep, before, calendar)
    origin = replace(origin, layout=layout, keep=keep)
    found = _at_risk(inputs, origin, data) if origin.adoption else _all_rows(origin, data)
    if listw is not None and not origin.adoption:
        island_notes(layout, found.rows, np.diff(found.W.indptr) == 0)
    for factor in inputs.regressors.design.entangled():
        warn(
            f"{factor.label} reads the other rows too, so it is computed afresh from the new data. "
            "To keep the fit's values, make it a column of the data.",
            InputWarning,
        )
    return assemble(origin, data, found, inputs.regressors.design)


def _calendar(inputs: Inputs, data: pd.DataFrame) -> tuple[Ints, pd.Index] | None:
    """Return the new rows' periods. A risk set's clock goes on from the fit's first period."""
    origin: Origin = inputs.origin
    if not origin.adoption:
        return None
    times = [find_column(frame, origin.options.time) for frame in (data, inputs.data)]
    period, periods = calendar_of(pd.concat(times, ignore_index=True))
    return period[: len(data)], periods


def _among_fitted(
    inputs: Inputs, data: pd.DataFrame, keep: Bools, calendar: tuple[Ints, pd.Index] | None
) -> Layout:
    """Place new rows among the fit's units, however those were matched to the weights."""
    origin: Origin = inputs.origin
    fitted, options = origin.layout, origin.options
    unit: Ints = np.full(len(data), -1)
    period: Ints = np.zeros(len(data), dtype=np.intp)
    if options.unit is None:
        unit = fitted.unit[_fitted_rows(inputs, data)]
    else:
        codes, labels = pd.factorize(unit_column(data, options.unit)[keep])
        if (positions := locate(labels, fitted.units)).min() < 0:
            unknown = listing(labels[positions < 0])
            raise InputError(f"newdata has units that the fit does not: {unknown}. {_NEW_UNITS}")
        unit[keep] = positions[codes]
    layout = replace(fitted, unit=unit, period=period)
    if fitted.periods is not None:
        if calendar is None:
            period[keep], periods = order_periods(
                find_column(data, options.time)[keep], timed=False
            )
        else:
            period, periods = calendar
        by_period = dict(zip(fitted.periods, fitted.weights, strict=True))
        source = origin.source if isinstance(origin.source, Weights) else by_period
        layout = replace(
            layout, period=period, periods=periods, weights=for_periods(source, periods)
        )
    check_cells(layout, None)
    _check_covers(inputs, layout)
    return layout


def _fitted_rows(inputs: Inputs, data: pd.DataFrame) -> Ints:
    """Return each new row's position in the fit's data: by label if the labels are the same."""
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
            raise InputError(f"newdata has units that the fit does not: {unknown}. {_NEW_UNITS}")
        return found
    if len(new) not in (len(old), len(inputs.rows)):
        raise InputError(
            f"newdata has {len(new):,} rows and the fit has {len(inputs.rows):,}. Each prediction "
            f"depends on all the units, so give a row for each. {_NEW_UNITS}"
        )
    return np.arange(len(old)) if len(new) == len(old) else np.sort(inputs.rows)


def _cells(layout: Layout) -> Ints:
    """Return one number for each row's unit and period, or -1 if it has no place."""
    placed = (layout.unit >= 0) & (layout.period >= 0)
    return np.where(placed, layout.period * len(layout.units) + layout.unit, -1)


def _fitted_cells(fitted: Layout, layout: Layout) -> Ints:
    """Return the cells of the fit's rows on the new data's calendar."""
    if fitted.periods is None or layout.periods is None:
        return _cells(fitted)
    return _cells(replace(fitted, period=locate(fitted.periods, layout.periods)[fitted.period]))


def _was_dropped(origin: Origin, layout: Layout) -> Bools:
    dropped = _fitted_cells(origin.layout, layout)[~origin.keep]
    return (layout.unit < 0) | np.isin(_cells(layout), dropped)


def _with_borrowed(inputs: Inputs, layout: Layout, data: pd.DataFrame) -> pd.DataFrame:
    """Supply the caller's vectors that the formula used, if the fit has a value for every row."""
    origin: Origin = inputs.origin
    if not (names := [name for name in origin.equation.borrowed if name not in data.columns]):
        return data
    cells = _fitted_cells(origin.layout, layout)
    rows = np.flatnonzero(cells >= 0)
    found = pd.Index(cells[rows]).get_indexer(pd.Index(_cells(layout)))
    if (found[layout.unit >= 0] < 0).any():
        return data
    return data.assign(**{name: inputs.data[name].array.take(rows[found]) for name in names})


def _check_covers(inputs: Inputs, layout: Layout) -> None:
    """Refuse rows that would change the weights: a unit twice, or a fitted one left out."""
    cells = _cells(layout)[layout.unit >= 0]
    if (twice := cells[pd.Index(cells).duplicated()]).size:
        raise InputError(f"newdata has repeated ids: {listing(layout.units[twice])}. Keep one row.")
    if inputs.origin.adoption:
        return
    absent = np.setdiff1d(_fitted_cells(inputs.origin.layout, layout)[inputs.rows], cells)
    if (absent := absent[absent >= 0]).size:
        period, unit = np.divmod(absent, len(layout.units))
        named = listing(layout.units[unit]) if not inputs.panel else layout.name_cells(period, unit)
        raise InputError(
            f"newdata has no rows for {named}. Each prediction depends on all the units, so give "
            f"a row for each. {_NEW_UNITS}"
        )


def _known_outcomes(origin: Origin, data: pd.DataFrame) -> Floats | None:
    columns = origin.equation.response.expression.columns
    if any(name not in data.columns and name not in data.index.names for name in columns):
        return None
    return outcomes(origin, data, learn=False)


def _all_rows(origin: Origin, data: pd.DataFrame) -> Observations:
    if not origin.keep.any():
        raise InputError("newdata has only rows that the fit dropped. Pass listw= to use them.")
    keep = origin.options.complete(data, origin.equation.variables, origin.keep)
    rows, y = origin.layout.sort(keep), _known_outcomes(origin, data)
    W = origin.layout.weights_among(rows)
    y = np.full(len(rows), np.nan) if y is None else y[rows]
    return Observations(rows, y, W, rows, np.arange(len(rows)), W)


def _at_risk(inputs: Inputs, origin: Origin, data: pd.DataFrame) -> Observations:
    """Take the past from the fit, and all adoptions from it if newdata has no response."""
    layout, y = origin.layout, _known_outcomes(origin, data)
    dates = _fitted_dates(inputs.origin, layout)
    if y is not None:
        dates[dates >= layout.period[origin.keep].min(initial=NEVER)] = NEVER
    history = trace(layout, np.full(len(data), np.nan) if y is None else y, dates)
    return RiskSet(origin, data, history, outcome=()).observations()


def _fitted_dates(fitted: Origin, layout: Layout) -> Ints:
    assert fitted.layout.periods is not None and layout.periods is not None
    dates, old = dates_before(fitted.adoption, layout), fitted.adoption.dates
    units = locate(fitted.layout.units, layout.units)
    dated = (units >= 0) & (old != BEFORE) & (old != NEVER)
    dates[units[dated]] = locate(fitted.layout.periods, layout.periods)[old[dated]]
    return dates
