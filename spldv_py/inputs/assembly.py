"""From an equation and the rows chosen for it to the bundle of arrays."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Floats, Ints, Sparse
from spldv_py.errors import InputError, InputWarning, listing, naming, warn
from spldv_py.inputs.bundle import Inputs, PastTerms, Regressors
from spldv_py.inputs.formula.design import Design
from spldv_py.inputs.formula.equation import Equation
from spldv_py.inputs.identification import (
    check_finite,
    check_groupings,
    check_rank,
    check_sample,
    check_scale,
)
from spldv_py.inputs.lagged import warn_of_hand_made_lags, warn_of_isolates
from spldv_py.inputs.layout import MOST_LINKS_LOST, GivenWeights, Layout, Options, place
from spldv_py.inputs.panel.terms import Past, check_changes, with_previous
from spldv_py.inputs.row_variables import RowVariable
from spldv_py.inputs.tables import take
from spldv_py.inputs.weights.stacking import for_periods

Note = tuple[str, str]


@dataclass(frozen=True, eq=False)
class Origin:
    """How a fit's inputs were made, so that new data can be treated in the same way."""

    equation: Equation
    options: Options
    source: GivenWeights
    layout: Layout
    keep: Bools  # the data's rows that `subset` and `na_action` left
    reserved: Collection[str] = ()
    intercept: bool = True  # False if the model has a baseline of its own
    adoption: Any = None  # the rules of a risk set
    further: tuple["FurtherWeights", ...] = ()
    effects: str | None = None
    dynamic: bool = False  # with past outcomes; latent dynamics are in `Inputs.timeline`
    row_variables: tuple[RowVariable, ...] = ()  # besides the response's own
    has_previous: bool = False  # whether the formula names last period's outcome


@dataclass(frozen=True, eq=False)
class FurtherWeights:
    """``listw2``, which has no label, or one of ``other_lags``: weights with their own order."""

    label: str | None
    source: GivenWeights
    layout: Layout
    positions: Ints  # for each unit of ``listw``, its position in these weights

    @classmethod
    def match(
        cls, label: str | None, listw: Any, origin: Origin, data: pd.DataFrame, option: str = ""
    ) -> "FurtherWeights":
        """Match the rows to these weights by the rule that matched them to ``listw``."""
        first, placed = origin.layout, origin.layout.unit >= 0
        option, columns = option or option_name(label), origin.equation.columns
        with naming(option):
            source = origin.options.read(listw)
            layout = place(data, source, origin.options, origin.keep, columns=columns)
            if first.by_id and not layout.by_id and not np.array_equal(layout.unit, first.unit):
                raise InputError(
                    "these weights have no ids, and could follow the data's order or that of "
                    "listw, which differ. Give them ids."
                )
        positions = np.full(len(first.units), -1)
        positions[first.unit[placed]] = layout.unit[placed]
        return cls(label, source, layout, positions)

    def among(self, layout: Layout, rows: Ints) -> Sparse:
        """Return these weights among rows that ``layout`` places in ``listw``."""
        return self.in_place_of(layout).weights_among(rows)

    def in_place_of(self, layout: Layout) -> Layout:
        """Return the same rows and periods, placed in these weights."""
        weights = self.layout.weights
        if layout.periods is not None and self.layout.periods is not None:
            weights = for_periods(self.source, layout.periods, like=weights[0])
        unit = np.where(layout.unit < 0, -1, self.positions[layout.unit])
        return replace(layout, unit=unit, units=self.layout.units, weights=weights)

    def warn_of_islands(self, layout: Layout, rows: Ints, W: Sparse, option: str = "") -> None:
        """Name the units that have neighbours in ``W``, and none in these weights."""
        own = self.in_place_of(layout)
        isolated = (np.diff(own.weights_among(rows).indptr) == 0) & (np.diff(W.indptr) > 0)
        with naming(option or option_name(self.label)):
            island_notes(own, rows, isolated)

    def notes(self) -> list[Note]:
        """Say how these weights are scaled and how the rows were matched to them."""
        name = "listw2" if self.label is None else self.label
        return [(f"{label} ({name})", text) for label, text in self.layout.notes()]


def option_name(label: str | None) -> str:
    """Name the argument that gave the further weights with this label."""
    return "listw2" if label is None else f"other_lags[{label!r}]"


@dataclass(frozen=True, eq=False)
class Observations:
    """The rows to model, in computing order, and the rows that supply their regressors."""

    rows: Ints  # (n,) positions in the data
    y: Floats
    W: Sparse
    pool: Ints  # (N,) positions in the data
    sample: Ints  # (n,) positions in `pool`
    lag_weights: Sparse  # (n, N)
    extra: Mapping[str, Floats] = field(default_factory=dict)
    notes: Sequence[Note] = ()
    past: PastTerms | None = None

    def with_past(self, past: PastTerms) -> "Observations":
        """Keep only these of the past outcomes' columns."""
        names = (*past.previous, *past.lag_previous, *past.initial)
        return replace(self, extra={name: self.extra[name] for name in names}, past=past)


def observations(origin: Origin, data: pd.DataFrame, y: Floats) -> Observations:
    """Choose the rows to model in a cross-section or a panel, given y in each of the data's."""
    layout, wanted = origin.layout, origin.keep
    past = Past.of(layout, wanted) if origin.dynamic else None
    if past is not None:
        wanted = past.previous >= 0
    rows = layout.sort(origin.options.complete(data, origin.equation.variables, wanted))
    W = layout.weights_among(rows)
    found = Observations(rows, y[rows], W, rows, np.arange(len(rows)), W)
    if past is None:
        return found
    outcome, held = origin.equation.response.outcome(data, past.rows), y.copy()
    held[past.rows] = outcome.recorded(y[past.rows])
    extra, terms = past.columns(rows, held, outcome, initial=bool(origin.effects))
    return replace(found, extra=extra, past=terms)


def assemble(
    origin: Origin, data: pd.DataFrame, found: Observations, design: Design | None = None
) -> Inputs:
    """Build the inputs, learning the design from these rows unless a fitted one is given."""
    equation, layout = origin.equation, origin.layout
    outcome, extra = equation.response.outcome(data, found.rows), dict(found.extra)
    last = found.past.previous if found.past and origin.has_previous else ()
    if last:
        data = with_previous(data, found.rows, np.column_stack([extra[x] for x in last]), outcome)
    pool, own = _frames(equation, data, found)
    fitted = design or Design(equation.terms, equation.expressions, own, pool, origin.intercept)
    X = fitted.matrix(pool)
    check_finite(X, fitted.names, pool.index)
    regressors = Regressors(
        frame=pool.reset_index(drop=True),
        sample=found.sample,
        lag_weights=found.lag_weights,
        lagged=fitted.lagged,
        variables={name: fitted.levels(pool[name]) for name in fitted.columns_of()},
        columns_of=fitted.columns_of(),
        plain=fitted.plain(),
        design=fitted,
    )
    Z = regressors.stack(X)
    extra = {name: x for name, x in extra.items() if name not in last or name not in fitted.names}
    names, renamed = _names(fitted, list(extra), origin.reserved)
    further = {each.label: each.among(layout, found.rows) for each in origin.further}
    listw2 = further.pop(None, None)
    notes = [*layout.notes(), *(note for each in origin.further for note in each.notes())]
    notes += [*found.notes, *equation.response.notes(), *outcome.notes(found.y)]
    if unseen := np.count_nonzero(np.isnan(found.y)):
        notes.append(("Unseen outcomes", f"{unseen:,} more rows, kept as neighbours"))
    return Inputs(
        y=outcome.recorded(found.y),
        Z=np.column_stack([Z, *extra.values()]) if extra else Z,
        W=found.W,
        names=names,
        response=equation.response.label,
        formula=equation.formula,
        intercept=0 if fitted.intercept else None,
        rows=found.rows,
        ids=layout.units.take(layout.unit[found.rows]),
        data=data,
        panel=layout.panel(found.rows),
        regressors=regressors,
        notes=(*notes, *renamed),
        origin=origin,
        outcome=outcome,
        listw2=listw2,
        other_lags={str(label): W for label, W in further.items()} or None,
        effects=origin.effects,
        past=found.past,
        S=X[found.sample, fitted.scale] if fitted.scale_width else None,
        by_row={each.option: each.read(data, found.rows) for each in origin.row_variables},
    )


def _frames(
    equation: Equation, data: pd.DataFrame, found: Observations
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the variables in the pool's rows, and in the observations' own."""
    if len(found.pool) == len(found.sample):
        pool = take(data, equation.variables, found.pool)
        return pool, pool
    # A row that only supplies a lag may lack the other variables. It borrows an observation's,
    # which Z never reads, so that the formula can be evaluated on all rows at once.
    borrowed = np.full(len(found.pool), found.pool[found.sample[0]])
    borrowed[found.sample] = found.pool[found.sample]
    pool = take(data, equation.lagged_variables, found.pool)
    rest = take(data, [name for name in equation.variables if name not in pool], borrowed)
    pool = pool.assign(**{str(name): column.array for name, column in rest.items()})
    return pool, pool.iloc[found.sample]


def _names(
    design: Design, extra: list[str], reserved: Collection[str]
) -> tuple[tuple[str, ...], list[Note]]:
    """Name Z's columns. A regressor that is called like a parameter gets backticks."""
    lags = [f"lag_{design.names[j]}" for j in design.lagged]
    taken = {*reserved, *extra}
    labels, renamed = [*design.names[: design.width], *lags], []
    # The intercept and the lags have the first claim on their names.
    lagged = range(design.width, len(labels))
    for j in (*range(design.intercept), *lagged, *range(design.intercept, design.width)):
        while labels[j] in taken:
            labels[j] = f"`{labels[j]}`"
            renamed.append(labels[j])
        taken.add(labels[j])
    note = f"{listing(renamed)}, because a parameter has the plain name"
    return (*labels, *extra), [("Renamed regressors", note)] if renamed else []


def check_estimable(inputs: Inputs, separation: str) -> None:
    """Refuse a sample from which the coefficients cannot be learnt.

    ``separation="later"`` leaves that check to an estimator that knows its spillovers.
    """
    y, Z, names, outcome, labels = inputs.y, inputs.Z, inputs.names, inputs.outcome, inputs.index
    if not (seen := inputs.seen).all():
        y, Z, outcome, labels = y[seen], Z[seen], outcome.among(np.flatnonzero(seen)), labels[seen]
    if not inputs.origin.intercept:
        constant = "the baseline" if inputs.origin.adoption else "the cuts"
        Z, names = np.column_stack([np.ones(len(Z)), Z]), (constant, *names)
    inputs.origin.equation.response.check(outcome, y, Z, labels)
    check_groupings(inputs)
    check_changes(inputs, separation)
    if inputs.origin.adoption and inputs.origin.adoption.copycat:
        _check_copying(inputs.Z[:, inputs.names.index("lag_adopted")])
    check_rank(Z, names, "" if seen.all() else " in the rows whose outcome is seen")
    warn_of_hand_made_lags(inputs)
    warn_of_isolates(inputs)
    if inputs.S is not None:
        check_scale(inputs)
    if separation != "later":
        check_sample(inputs, separation)


def _check_copying(lag_adopted: Floats) -> None:
    if not lag_adopted.any():
        raise InputError(
            "lag_adopted is constant at zero: no unit at risk has a neighbour that adopted early "
            "enough. Use more periods; in sduration, lower y_lag or pass copycat=False."
        )


def dropped_notes(wanted: Bools, keep: Bools, rescaled: bool) -> list[Note]:
    """Say how many rows went, and why."""
    counts = {"by subset": (~wanted).sum(), "for missing values": (wanted & ~keep).sum()}
    if not (reasons := [f"{count:,} {why}" for why, count in counts.items() if count]):
        return []
    scaling = "; weights re-standardised" if rescaled else ""
    return [("Rows dropped", ", ".join(reasons) + scaling)]


def lost_link_notes(origin: Origin, rows: Ints, dropped: Bools, remedy: str) -> list[Note]:
    """Say how much of these rows' link weight went with the ``dropped`` ones, and warn of much.

    A dropped unit still affects its neighbours, and the fit takes that for noise.
    """
    layouts = [origin.layout, *(each.in_place_of(origin.layout) for each in origin.further)]
    if not (share := max(layout.share_of_links(rows, dropped) for layout in layouts)):
        return []
    lost = f"{share:.0%} of the weight" if share >= 0.01 else "under 1% of the weight"
    if share <= MOST_LINKS_LOST:
        return [("Links lost", lost)]
    warn(
        f"The rows in use lose {share:.0%} of their link weight with the "
        f"{np.count_nonzero(dropped):,} rows that were dropped. That biases the spatial parameter "
        f"towards zero, and the indirect impacts with it. {remedy}",
        InputWarning,
    )
    return [("Links lost", f"{lost}, which biases the spatial parameter towards zero")]


def island_notes(layout: Layout, rows: Ints, isolated: Bools) -> list[Note]:
    """Warn once of the units that have no neighbour, telling apart those that lost theirs."""
    if not isolated.any():
        return []
    unit, period = layout.unit[rows[isolated]], layout.period[rows[isolated]]
    always = np.zeros(len(unit), dtype=bool)
    for t in np.unique(period):
        always[period == t] = np.diff(layout.weights[t].matrix.indptr)[unit[period == t]] == 0
    old, new = np.unique(unit[always]), np.setdiff1d(unit[~always], unit[always])
    found = [listing(layout.units[old], 10)] if old.size else []
    if new.size:
        found.append(f"{listing(layout.units[new], 10)} (new: no neighbour is left in the sample)")
    warn(
        f"Some units are islands, without neighbours: {'; '.join(found)}. They stay in the model "
        "with a zero row of weights, so no other unit affects them. A spatial lag then does not "
        "multiply their intercept, which shifts their predictions; a dummy for them allows for it.",
        InputWarning,
    )
    return [("Islands", "; ".join(found))]
