"""Inputs for prediction: other regressors, more units with larger weights, or later periods."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Floats, Ints
from spldv_py.errors import InputError, InputWarning, collected_warnings, listing, warn
from spldv_py.inputs.assembly import (
    FurtherWeights,
    Observations,
    Origin,
    assemble,
    island_notes,
    observations,
)
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.layout import Layout, check_cells, place, unit_column
from spldv_py.inputs.new_rows import NEW_UNITS, fitted_rows
from spldv_py.inputs.panel.periods import Calendar
from spldv_py.inputs.panel.risk_set import BEFORE, NEVER, RiskSet, dates_before, outcomes, trace
from spldv_py.inputs.panel.terms import consecutive_periods, with_stand_in
from spldv_py.inputs.tables import as_frame, find_column, missing_in, refuse_missing
from spldv_py.inputs.weights.ids import locate
from spldv_py.inputs.weights.stacking import for_periods


def prepare_new(
    inputs: Inputs,
    newdata: Any = None,
    listw: Any = None,
    listw2: Any = None,
    other_lags: Mapping[str, Any] | None = None,
) -> Inputs:
    """Treat new data as the fit's data was treated. y is NaN where it is not known.

    With the fit's own weights, the rows that the fit dropped are dropped again.
    """
    origin: Origin = inputs.origin
    data = inputs.data if newdata is None else as_frame(newdata, "newdata")
    data = with_stand_in(data) if origin.has_previous else data
    keep = origin.options.complete(data, origin.options.keys, np.ones(len(data), dtype=bool))
    if inputs.past is not None and newdata is not None:
        data = _with_fitted_past(inputs, data, keep, same_weights=listw is None)
        keep = np.append(keep, np.ones(len(data) - len(keep), dtype=bool))
    calendar = _calendar(inputs, data, keep)
    if listw is None:
        layout = _among_fitted(inputs, data, keep, calendar)
        keep = keep & ~_was_dropped(inputs, layout)
        data = _with_borrowed(inputs, layout, data)
    else:
        origin = replace(origin, source=origin.options.read(listw))
        before, columns = origin.adoption and origin.adoption.before, origin.equation.columns
        layout = place(data, origin.source, origin.options, keep, before, calendar, columns)
    origin = replace(origin, layout=layout, keep=keep)
    further = _further(origin, data, listw2, other_lags, all_new=listw is not None)
    origin = replace(origin, further=further)
    found = (_at_risk if origin.adoption else _all_rows)(inputs, origin, data)
    if listw is not None and not origin.adoption:
        island_notes(layout, found.rows, np.diff(found.W.indptr) == 0)
    for factor in inputs.regressors.design.entangled():
        warn(
            f"{factor.label} reads the other rows too, so it is computed afresh from the new data. "
            "To keep the fit's values, make it a column of the data.",
            InputWarning,
        )
    return assemble(origin, data, found, inputs.regressors.design)


def _further(
    origin: Origin, data: pd.DataFrame, listw2: Any, other_lags: Any, all_new: bool
) -> tuple[FurtherWeights, ...]:
    """Return the fit's further weights, with new ones in place of those that are given."""
    if not isinstance(other_lags, Mapping | None):
        raise InputError("other_lags must map each label to its weights, as it did in the fit.")
    given = {**({} if listw2 is None else {None: listw2}), **(other_lags or {})}
    fitted = {each.label: each for each in origin.further}
    if unknown := [_option(label) for label in given if label not in fitted]:
        raise InputError(f"The model was fitted without {listing(unknown)}. Leave that out.")
    if all_new and (lacking := [_option(label) for label in fitted if label not in given]):
        raise InputError(
            f"The model also has the weights {listing(lacking)}. With a new listw, pass those "
            "again, for the same units."
        )
    return tuple(
        FurtherWeights.match(label, given[label], origin, data) if label in given else each
        for label, each in fitted.items()
    )


def _option(label: str | None) -> str:
    return "listw2=" if label is None else f"other_lags={{{label!r}: ...}}"


def _calendar(inputs: Inputs, data: pd.DataFrame, keep: Bools) -> Calendar | None:
    """Return the new rows' periods. A risk set's clock goes on from the fit's first period."""
    origin: Origin = inputs.origin
    options = origin.options
    if options.time is None:
        return None
    if origin.dynamic or inputs.timeline:
        return consecutive_periods(data, options, keep)
    if not origin.adoption:
        return options.calendar(data, keep)
    joint = options.calendar(_stacked(options.keys, data, inputs.data), None, timed=True)
    return joint._replace(period=joint.period[: len(data)])


def _stacked(names: Sequence[Any], *frames: pd.DataFrame) -> pd.DataFrame:
    """Put these columns of the frames below one another."""
    columns = {x: pd.concat([find_column(frame, x) for frame in frames]).array for x in names}
    return pd.DataFrame(columns)


def _with_fitted_past(
    inputs: Inputs, data: pd.DataFrame, keep: Bools, same_weights: bool
) -> pd.DataFrame:
    """Add the rows of the sample that only supply past outcomes to the new ones.

    Those are the rows that the fit did not model in newdata's periods, and the period before if
    newdata has just one, or goes on from the sample.
    """
    origin: Origin = inputs.origin
    options, old = origin.options, inputs.data[origin.keep]
    with collected_warnings():  # the new rows' own calendar will give them
        both = _stacked(options.keys, data[keep], old)
        joint = options.calendar(both, None, timed=True)
        gaps = joint.gaps()
    new_period, period = np.split(joint.period, [keep.sum()])
    new_unit, unit = np.split(pd.factorize(unit_column(both, options.unit))[0], [keep.sum()])
    first, count = new_period.min(), len(joint.periods)
    lacking = ~np.isin(unit * count + period, new_unit * count + new_period)
    modelled = np.isin(np.flatnonzero(origin.keep), inputs.rows)
    wanted = lacking & ~modelled & np.isin(period, new_period) & same_weights
    given = [x for x in origin.equation.variables if x in data.columns]
    goes_on = first > period.max() and not missing_in(data[keep][new_period == first], given)
    if first not in gaps and (first == new_period.max() or (goes_on and same_weights)):
        wanted |= (period == first - 1) & (same_weights | np.isin(unit, new_unit))
    return _followed_by(data, old[wanted], options.keys) if wanted.any() else data


def _followed_by(data: pd.DataFrame, old: pd.DataFrame, needed: Sequence[Any]) -> pd.DataFrame:
    """Add rows of the sample to the new ones, with the columns that both have."""
    names = [x for x in old.columns[~old.columns.duplicated(keep=False)] if x in data.columns]
    longer = _stacked(list(dict.fromkeys([*needed, *names])), data, old)
    return longer.set_axis(data.index.append(data.index[np.zeros(len(old), dtype=np.intp)]))


def _among_fitted(
    inputs: Inputs, data: pd.DataFrame, keep: Bools, calendar: Calendar | None
) -> Layout:
    """Place new rows among the fit's units, however those were matched to the weights."""
    origin: Origin = inputs.origin
    fitted, options = origin.layout, origin.options
    unit: Ints = np.full(len(data), -1)
    period: Ints = np.zeros(len(data), dtype=np.intp)
    if options.unit is None:
        unit = fitted.unit[fitted_rows(inputs, data)]
    else:
        codes, labels = pd.factorize(unit_column(data, options.unit)[keep])
        if (positions := locate(labels, fitted.units)).min() < 0:
            unknown = listing(labels[positions < 0])
            raise InputError(f"newdata has units that the fit does not: {unknown}. {NEW_UNITS}")
        unit[keep] = positions[codes]
    layout = replace(fitted, unit=unit, period=period)
    if calendar is not None:
        weights = for_periods(origin.source, calendar.periods, like=fitted.weights[0])
        layout = replace(layout, period=calendar.period, periods=calendar.periods, weights=weights)
        layout = replace(layout, after_gaps=calendar.after_gaps)
    check_cells(layout, None)
    _check_covers(inputs, layout)
    return layout


def _cells(layout: Layout) -> Ints:
    """Return one number for each row's unit and period, or -1 if it has no place."""
    placed = (layout.unit >= 0) & (layout.period >= 0)
    return np.where(placed, layout.period * len(layout.units) + layout.unit, -1)


def _fitted_cells(fitted: Layout, layout: Layout) -> Ints:
    """Return the cells of the fit's rows on the new data's calendar."""
    if fitted.periods is None or layout.periods is None:
        return _cells(fitted)
    return _cells(replace(fitted, period=locate(fitted.periods, layout.periods)[fitted.period]))


def _rows_of_fit(fitted: Layout, layout: Layout) -> Ints:
    """Return the fit's row for the unit and period of each new one, or -1."""
    cells = _fitted_cells(fitted, layout)
    rows = np.flatnonzero(cells >= 0)
    return np.append(rows, -1)[pd.Index(cells[rows]).get_indexer(pd.Index(_cells(layout)))]


def _was_dropped(inputs: Inputs, layout: Layout) -> Bools:
    """Mark the rows that the fit dropped, but for later periods that it held out."""
    origin: Origin = inputs.origin
    fitted, gone = origin.layout, ~origin.keep
    has_dummies = inputs.regressors.variables.get(str(origin.options.time)) is not None
    if not has_dummies:
        gone &= fitted.period <= fitted.period[origin.keep].max()
    return (layout.unit < 0) | np.isin(_cells(layout), _fitted_cells(fitted, layout)[gone])


def _with_borrowed(inputs: Inputs, layout: Layout, data: pd.DataFrame) -> pd.DataFrame:
    """Supply the caller's vectors that the formula used, if the fit has a value for every row."""
    origin: Origin = inputs.origin
    if not (names := [name for name in origin.equation.borrowed if name not in data.columns]):
        return data
    found = _rows_of_fit(origin.layout, layout)
    if (found[layout.unit >= 0] < 0).any():
        return data
    return data.assign(**{name: inputs.data[name].array.take(found) for name in names})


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
            f"a row for each. {NEW_UNITS}"
        )


def _known_outcomes(origin: Origin, data: pd.DataFrame) -> Floats | None:
    columns = origin.equation.response.expression.columns
    if any(name not in data.columns and name not in data.index.names for name in columns):
        return None
    return outcomes(origin, data, learn=False)


def _all_rows(inputs: Inputs, origin: Origin, data: pd.DataFrame) -> Observations:
    if not origin.keep.any():
        raise InputError("newdata has only rows that the fit dropped. Pass listw= to use them.")
    y = _known_outcomes(origin, data)
    if not origin.dynamic:
        return observations(origin, data, np.full(len(data), np.nan) if y is None else y)
    found = observations(origin, data, _fitted_outcomes(inputs, origin.layout) if y is None else y)
    return _with_fitted_start(inputs, origin, found)


def _fitted_outcomes(inputs: Inputs, layout: Layout) -> Floats:
    """Return the fit's outcome in the unit and period of each new row, or NaN."""
    origin: Origin = inputs.origin
    fitted, y = origin.layout, _known_outcomes(origin, inputs.data)
    assert y is not None
    unit = np.where(fitted.unit < 0, -1, locate(fitted.units, layout.units)[fitted.unit])
    return np.append(y, np.nan)[
        _rows_of_fit(replace(fitted, unit=unit, units=layout.units), layout)
    ]


def _with_fitted_start(inputs: Inputs, origin: Origin, found: Observations) -> Observations:
    """Keep a unit's initial outcome from the fit, unless newdata has that period too."""
    if inputs.past is None:
        return found
    found = found.with_past(inputs.past)
    fitted, layout = inputs.origin.layout, origin.layout
    assert layout.periods is not None
    units, first = np.unique(fitted.unit[inputs.rows], return_index=True)
    start = locate(fitted.periods, layout.periods)[fitted.period[inputs.rows[first]] - 1]
    source = np.append(np.where(start < 0, first, -1), -1)
    row = source[locate(layout.units, fitted.units[units])][layout.unit[found.rows]]
    initial = {
        name: np.where(row < 0, found.extra[name], inputs.Z[row, inputs.names.index(name)])
        for name in inputs.past.initial
    }
    return replace(found, extra={**found.extra, **initial})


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
    new = prepare_new(fitted, _followed_by(data, fitted.data.iloc[fitted.rows], read))
    later = new.rows < len(data)
    y = np.where(later, np.nan, fitted.y[(new.rows - len(data)).clip(0)])
    return replace(new, y=y), later


def _check_periods(fitted: Inputs, data: pd.DataFrame) -> None:
    options, old = fitted.origin.options, fitted.data.iloc[fitted.rows]
    if not len(data):
        raise InputError("newdata has no rows. Give one for each unit and period to forecast.")
    is_dynamic = bool(fitted.past or fitted.timeline)
    with collected_warnings():  # the rows' own calendar will give them
        calendar = options.calendar(_stacked(options.keys, data, old), None, timed=True)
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
