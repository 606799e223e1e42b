"""Who adopted when, and the rows at risk, with the weight that each puts on earlier adopters."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from spldv_py.arrays import Bools, Floats, Ints, Sparse
from spldv_py.errors import InputError, InputWarning, listing, warn
from spldv_py.inputs.assembly import (
    Note,
    Observations,
    Origin,
    assemble,
    check_estimable,
    dropped_notes,
    island_notes,
    lost_link_notes,
)
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.layout import Layout, Options, block_diagonal, place, unit_column
from spldv_py.inputs.options import check_count, check_flag
from spldv_py.inputs.prepare import bind_all
from spldv_py.inputs.tables import (
    any_of,
    as_frame,
    find_column,
    has_all,
    missing_in,
    refuse_missing,
    take,
)
from spldv_py.inputs.weights.ids import locate
from spldv_py.inputs.weights.scaling import Weights, row_standardise, submatrix
from spldv_py.runtime.memory import require_memory

BEFORE = np.iinfo(np.int32).min
NEVER = np.iinfo(np.int32).max
# So many adoptions, on three dates or more, do not follow a regressor exactly by chance.
_ENOUGH_ADOPTIONS = 6
_HOW_TO_KEEP = "Keep those units in the sample, and fill in their missing values, if you can."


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


@dataclass(frozen=True, eq=False)
class Adoption:
    """The rules that make a risk set of a panel, and the dates that were found with them."""

    before: pd.Index
    restandardize: bool
    duration: bool
    x_lag: int
    y_lag: int
    copycat: bool
    also_used: tuple[Hashable, ...]
    dates: Ints | None = None
    linked: bool = True  # False if the model was given no weights


def prepare_risk_set(
    formula: str,
    data: Any,
    listw: Any,
    *,
    adopted_before: Collection[Hashable] = (),
    restandardize: bool = False,
    duration: bool = False,
    x_lag: int = 0,
    y_lag: int = 1,
    copycat: bool = True,
    intercept: bool = True,
    also_used: Sequence[Hashable] = (),
    subset: Any = None,
    reserved: Collection[str] = ("lambda",),
    separation: str = "raise",
    optional_weights: bool = False,
    **given: Any,
) -> Inputs:
    """Keep the units that had not adopted before each period; W is the weights among them.

    Z ends with ``lag_adopted`` if ``copycat``, then ``duration`` if asked for. Without
    ``intercept`` the model has a baseline of its own, so factors keep their contrasts. With
    ``optional_weights``, ``listw`` may be None if no term needs it.
    """
    if given["unit"] is None or given["time"] is None:
        raise InputError("This model needs a long panel: name its columns with unit= and time=.")
    options = Options(**given)
    rules = Adoption(
        _as_units(adopted_before),
        check_flag("restandardize", restandardize),
        check_flag("duration", duration),
        check_count("x_lag", x_lag, least=0),
        check_count("y_lag", y_lag, least=0),
        check_flag("copycat", copycat),
        tuple(also_used),
        linked=listw is not None or not optional_weights,
    )
    (equation,), frame, wanted = bind_all([formula], data, options, subset)
    if rules.linked:
        source = options.read(listw)
    else:
        ids = _units_in(frame, options)
        _check_without_weights(equation.lagged_variables, rules, ids)
        source = _without_links(ids)
    keep = options.complete(frame, options.keys, wanted)
    calendar = options.calendar(frame, None, timed=True)
    layout = place(frame, source, options, keep, rules.before, calendar)
    origin = Origin(equation, options, source, layout, keep, tuple(reserved), intercept, rules)
    history = trace(layout, outcomes(origin, frame, learn=True), dates_before(rules, layout))
    check_is_long(history, options.time)
    calendar.warn_of_gaps()
    warn_of_unsure_dates(layout, history)
    warn_of_dates_as_regressors(layout, history, frame, equation.variables)
    risk = RiskSet(origin, frame, history, equation.response.expression.columns)
    found = risk.observations()
    origin = replace(origin, keep=risk.keep, adoption=replace(rules, dates=history.adopted_at))
    inputs = assemble(origin, frame, replace(found, notes=risk.notes(wanted, found.rows)))
    check_estimable(inputs, separation)
    if rules.linked:
        return inputs
    return replace(inputs, notes=tuple(x for x in inputs.notes if x not in layout.notes()))


def admit_units(inputs: Inputs, newdata: Any) -> Inputs:
    """Make room for the new data's units in a fit without weights, where none affects another."""
    origin: Origin = inputs.origin
    if origin.adoption.linked or newdata is None:
        return inputs
    layout, labels = origin.layout, _units_in(as_frame(newdata, "newdata"), origin.options)
    others = labels[locate(labels, layout.units) < 0]
    if others.empty:
        return inputs
    units = layout.units.append(others)
    source = _without_links(units)
    layout = replace(layout, units=units, weights=[source] * len(layout.weights))
    dates = np.append(origin.adoption.dates, np.full(len(others), NEVER))
    origin = replace(
        origin, source=source, layout=layout, adoption=replace(origin.adoption, dates=dates)
    )
    return replace(inputs, origin=origin)


def _check_without_weights(lagged: Sequence[str], rules: Adoption, ids: pd.Index) -> None:
    if lagged:
        raise InputError(
            f"listw is None, and the formula has the spatial lag of {listing(lagged)}. Give "
            "weights, or drop the part after | and pass copycat=False."
        )
    if rules.copycat:
        raise InputError(
            "listw is None, and lag_adopted needs weights. Give them, or pass copycat=False."
        )
    if len(rules.before) and (unknown := rules.before[locate(rules.before, ids) < 0]).size:
        raise InputError(
            f"adopted_before has units without rows: {listing(unknown)}. Check their spelling, or "
            "leave them out: without weights they play no part."
        )


def _units_in(data: pd.DataFrame, options: Options) -> pd.Index:
    """Return the ids in an order that does not depend on that of the rows."""
    placed = has_all(data, options.keys)
    ids = pd.Index(unit_column(data, options.unit)[placed].unique(), name=options.unit)
    return ids[np.argsort(ids.map(str) if ids.dtype.kind == "O" else ids)]


def _without_links(units: pd.Index) -> Weights:
    return Weights(csr_array((len(units), len(units))), units, standardised=False)


def _as_units(adopted_before: Any) -> pd.Index:
    units = [] if adopted_before is None else adopted_before
    units = list(units) if pd.api.types.is_list_like(units) else [units]
    if any(isinstance(unit, bool | np.bool_) or not isinstance(unit, Hashable) for unit in units):
        raise InputError("adopted_before must list the ids of units, not a mask or a table.")
    return pd.Index(units, tupleize_cols=False).unique()


def dates_before(rules: Adoption, layout: Layout) -> Ints:
    """Return BEFORE for the units that adopted before the sample, and NEVER for the others."""
    dates = np.full(len(layout.units), NEVER)
    if len(rules.before):
        dates[locate(rules.before, layout.units)] = BEFORE
    return dates


def outcomes(origin: Origin, data: pd.DataFrame, *, learn: bool) -> Floats:
    """Return the response in each of the data's rows, or NaN."""
    response, y = origin.equation.response, np.full(len(data), np.nan)
    known = has_all(data, response.expression.columns)
    if (rows := origin.layout.sort(known & (origin.layout.unit >= 0))).size:
        frame = take(data, response.expression.columns, rows)
        y[rows] = response.learn(frame) if learn else response.read(frame)
    return y


class RiskSet:
    """Which cells of the periods-by-units table are modelled, and which supply their regressors.

    A unit that is absent from some periods stays in the weights, as a neighbour that has or has
    not adopted. Only a unit that ``subset`` or ``na_action`` removes altogether leaves them.
    """

    def __init__(
        self, origin: Origin, data: pd.DataFrame, history: History, outcome: Sequence[Hashable]
    ) -> None:
        self.origin, self.data, self.history = origin, data, history
        self.layout: Layout = origin.layout
        self.rules: Adoption = origin.adoption
        self.source = self._shifted(history.row)
        wanted = self._by_cell(origin.keep, history.row)
        self.candidates = wanted & history.at_risk & (self.source >= 0)
        self.cells = (
            self.candidates
            & self._complete([*outcome, *self.rules.also_used], history.row, self.candidates)
            & self._complete(origin.equation.variables, self.source, self.candidates)
        )
        if not self.candidates.any() and (wanted & history.at_risk).any():
            raise InputError(
                f"No rows are at risk with regressors from x_lag={self.rules.x_lag} periods "
                "before. Add the earlier rows, or fit with a lower x_lag."
            )
        if not self.cells.any():
            raise InputError(
                "No rows are at risk of adopting. Check adopted_before, the subset and the "
                "coding of the response."
            )
        self.keep = origin.keep.copy()
        self.keep[history.row[self.candidates & ~self.cells]] = False
        self.units = self._remaining_units(wanted)
        among = {x: x.among(self.units) for x in dict.fromkeys(self.layout.weights)}
        self.weights = [among[weights] for weights in self.layout.weights]

    def observations(self) -> Observations:
        """Return the modelled rows, period by period."""
        cells = self.cells[:, self.units]
        periods = np.flatnonzero(cells.any(axis=1))
        own = np.flatnonzero(cells[periods])
        # From each modelled cell to all of its period's units, at risk or not.
        links = block_diagonal([self.weights[t].matrix for t in periods])[own]
        W = submatrix(links, None, own)
        if self.rules.restandardize:
            W = row_standardise(W)
        rows = self.history.row[self.cells]
        pool, sample, lag_weights = self._suppliers(links, periods, own)
        y = self.history.outcome[self.cells]
        return Observations(rows, y, W, pool, sample, lag_weights, self._extra(links, periods))

    def notes(self, wanted: Bools, rows: Ints) -> list[Note]:
        """Describe the risk set, and warn of lost links and of islands."""
        adopters, before = int(self.history.outcome[self.cells].sum()), len(self.rules.before)
        shape = (
            f"{self.cells.any(axis=0).sum():,} units, {self.cells.any(axis=1).sum():,} periods, "
            f"{adopters:,} adoptions" + (f"; {before:,} adopted before" if before else "")
        )
        rescaled = self.weights[0].standardised and len(self.units) < len(self.layout.units)
        notes = [("Risk set", shape), *dropped_notes(wanted, self.keep, rescaled)]
        if self.rules.restandardize:
            notes.append(("Weights at risk", "re-standardised in each period"))
        if not self.rules.linked:
            return notes
        if self.rules.copycat and len(self.units) < len(self.layout.units):
            gone = (self.layout.unit >= 0) & ~np.isin(self.layout.unit, self.units)
            notes += lost_link_notes(self.origin, rows, gone, _HOW_TO_KEEP)
        counts = np.array([np.diff(weights.matrix.indptr) for weights in self.weights])
        return notes + island_notes(self.layout, rows, counts[self.cells[:, self.units]] == 0)

    def _shifted(self, table: Ints) -> Ints:
        lag = min(self.rules.x_lag, len(table))
        return np.vstack([np.full_like(table[:lag], -1), table[: len(table) - lag]])

    @staticmethod
    def _by_cell(by_row: Bools, rows: Ints) -> Bools:
        return np.append(by_row, False)[rows]

    def _complete(
        self, names: Sequence[Hashable], rows: Ints, needed: Bools, why: str = ""
    ) -> Bools:
        """Mark the cells whose row has these columns; raise if one that is needed does not."""
        masks = missing_in(self.data, names)
        if masks and self.origin.options.na_action == "raise":
            refuse_missing(self.data, masks, np.isin(np.arange(len(self.data)), rows[needed]), why)
        return self._by_cell(~any_of(masks, len(self.data)), rows)

    def _remaining_units(self, wanted: Bools) -> Ints:
        seen = (self.history.row[wanted.any(axis=1)] >= 0).any(axis=0)
        excluded = seen & ~wanted.any(axis=0)
        omitted = self.candidates.any(axis=0) & ~self.cells.any(axis=0)
        return np.flatnonzero(~excluded & ~omitted)

    def _extra(self, links: Sparse, periods: Ints) -> dict[str, Floats]:
        extra = {}
        if self.rules.copycat:
            adopted = self.history.adopted_at[self.units] <= periods[:, None] - self.rules.y_lag
            extra["lag_adopted"] = links @ adopted.ravel().astype(float)
        if self.rules.duration:
            extra["duration"] = np.nonzero(self.cells)[0] + 1.0
        return extra

    def _suppliers(self, links: Sparse, periods: Ints, own: Ints) -> tuple[Ints, Ints, Sparse]:
        """Return the rows that supply regressors, the own ones among them, and WX's weights."""
        source = self.source[periods][:, self.units].ravel()
        if not (names := self.origin.equation.lagged_variables):
            return source[own], np.arange(len(own)), submatrix(links, None, own)
        needed = np.bincount(links.indices, minlength=len(source)) > 0
        if (absent := needed & (source < 0)).any():
            source = np.where(absent, np.tile(self._constant_rows(names), len(periods)), source)
            self._refuse_stopped(names, needed & (source < 0), periods)
        why = " The spatial lag needs the neighbours' values, even after they adopt."
        supplies = needed & self._complete(names, source, needed, why)
        rescale = self.weights[0].standardised and (needed & ~supplies).any()
        supplies[own] = True
        cells = np.flatnonzero(supplies)
        lag_weights = submatrix(links, None, cells)
        sample = np.searchsorted(cells, own)
        return source[cells], sample, row_standardise(lag_weights) if rescale else lag_weights

    def _constant_rows(self, names: list[str]) -> Ints:
        """Return a row for each unit if the variables never change within a unit; else -1."""
        table = self.history.row[:, self.units]
        known = self._by_cell(has_all(self.data, names), table)
        first = np.where(known, table, -1)[known.argmax(axis=0), np.arange(len(self.units))]
        values = take(self.data, names, table[known]).to_numpy(object)
        same = values == take(self.data, names, first[np.nonzero(known)[1]]).to_numpy(object)
        return first if same.all() and known.sum(axis=0).max() > 1 else np.full(len(first), -1)

    def _refuse_stopped(self, names: list[str], lacking: Bools, periods: Ints) -> None:
        """Leaving out the neighbours that adopted would make WX depend on the outcome."""
        block, position = np.divmod(np.flatnonzero(lacking), len(self.units))
        period, unit = periods[block] - self.rules.x_lag, self.units[position]
        stopped = self.history.adopted_at[unit] < period
        if stopped.any() and self.origin.options.na_action == "raise":
            raise InputError(
                f"The spatial lag of {listing(names)} needs the neighbours' values after they "
                f"adopt, and the rows are missing for "
                f"{self.layout.name_cells(period[stopped], unit[stopped])}. Add them with the "
                'response at 1, drop the lagged term, or pass na_action="omit" to average over '
                "the neighbours that have rows."
            )
