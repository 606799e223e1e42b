"""What a panel adds to a model: past outcomes or a latent timeline, and the units' averages.

Unit effects may follow those averages (Mundlak 1978) and, with past outcomes, the unit's first
outcome (Wooldridge 2005). The averages then leave out the first period, which only supplies lags
(Rabe-Hesketh and Skrondal 2013).

A formula may name ``previous``, which gives slopes by state. The data hold a stand-in for it until
the rows are linked. Z must be linear in it, or in its dummies, so that simulations and impacts can
move it without evaluating the formula again.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Floats, Ints, Sparse
from spldv_py.errors import InputError, listing
from spldv_py.inputs.bundle import Inputs, PastTerms
from spldv_py.inputs.identification import check_sample
from spldv_py.inputs.layout import Layout, Options
from spldv_py.inputs.options import check_choice, check_flag
from spldv_py.inputs.panel.periods import Calendar
from spldv_py.inputs.weights.ids import locate
from spldv_py.model.outcomes import Outcome
from spldv_py.model.terms.dynamics import Timeline, with_constant
from spldv_py.runtime.lazy import cached_property

_NEGLIGIBLE = 1e-7
_RESTART = 'In a fit by likelihood, gaps="restart" lets a unit start afresh after a gap.'
PREVIOUS = "previous"
# The start-up takes one period's outcomes, and persistence needs two more to be told from it.
_FEWEST_PERIODS = 3


def check_effects(effects: object, unit: Ints, dynamic: bool = False) -> str | None:
    """Return None, "random" or "correlated", if rows of these units can support it."""
    chosen = check_choice("effects", effects, ("auto", None, "random", "correlated"))
    if chosen is None:
        return None
    repeated = np.bincount(unit).max() > 1
    if chosen == "auto":
        return "random" if repeated else None
    if not repeated:
        besides = " besides its first period, which only supplies lags" if dynamic else ""
        raise InputError(
            f"effects={chosen!r} needs units that are observed more than once, and here each has "
            f"one row{besides}. Give a long panel with unit= and time= and more than one period, "
            "or use effects=None."
        )
    return chosen


@dataclass(frozen=True, eq=False)
class Past:
    """For each of the data's rows, the same unit's row a period earlier, and its first; or −1."""

    layout: Layout
    rows: Ints  # those that have a history, in computing order
    previous: Ints
    first: Ints

    @classmethod
    def linked(cls, layout: Layout, keep: Bools) -> "Past":
        """Link each unit's kept rows. A gap among them starts a new run, or is refused."""
        rows = layout.sort(keep)
        by_unit = rows[np.argsort(layout.unit[rows], kind="stable")]
        unit, period = layout.unit[by_unit], layout.period[by_unit]
        follows = np.append(False, unit[1:] == unit[:-1])
        skips = np.append(False, np.diff(period) > 1)
        if layout.after_gaps is not None:
            follows &= ~(skips | np.isin(period, layout.after_gaps))
        elif (gaps := np.flatnonzero(follows & skips) - 1).size:
            raise InputError(
                "A dynamic model needs each unit's periods to follow one another, and there is a "
                f"gap: no outcome for {layout.name_cells(period[gaps] + 1, unit[gaps])}. Fill it "
                f"in, or use subset= to keep one unbroken run of periods for each unit. {_RESTART} "
                'With dynamic="latent" and na_action="latent", a row without an outcome is no gap.'
            )
        previous, first = np.full((2, len(keep)), -1)
        previous[by_unit[follows]] = by_unit[np.flatnonzero(follows) - 1]
        first[by_unit] = by_unit[~follows][np.cumsum(~follows) - 1]
        return cls(layout, rows, previous, first)

    @classmethod
    def of(cls, layout: Layout, keep: Bools) -> "Past":
        """Do the same, where only the rows that have a past are modelled."""
        if ((past := cls.linked(layout, keep)).previous < 0).all():
            raise InputError(
                "dynamic=True needs more than one period for a unit: the first only supplies the "
                "lags, so no row is left. Give a longer panel, or leave dynamic out."
            )
        return past

    @cached_property
    def _weights(self) -> Sparse:
        return self.layout.weights_among(self.rows)

    def columns(
        self, rows: Ints, y: Floats, outcome: Outcome, initial: bool
    ) -> tuple[dict[str, Floats], PastTerms]:
        """Return the added regressors for ``rows``, given ``y`` in each of the data's rows.

        ``outcome`` is that of all the rows with a place in the panel.
        """
        layout, before = self.layout, self.previous[rows]
        suffixes = outcome.as_regressors(y[self.rows])
        own, lagged = np.full((2, len(y), len(suffixes)), np.nan)
        own[self.rows] = np.column_stack(list(suffixes.values()))
        lagged[self.rows] = self._weights @ own[self.rows]
        if np.isnan(own[before]).any() or np.isnan(lagged[before]).any():
            unknown = self.rows[np.isnan(y[self.rows])]
            unknown = unknown[layout.period[unknown] < layout.period[rows].max()]
            raise InputError(
                "With dynamic=True each outcome is a regressor a period later, and it is missing "
                f"for {layout.name_cells(layout.period[unknown], layout.unit[unknown])}. Fill it "
                "in, or use subset= to keep one unbroken run of known outcomes for each unit."
            )
        parts = {"previous": own[before], "lag_previous": lagged[before]}
        if initial:
            parts["initial"] = own[self.first[rows]]
        names = {part: tuple(part + suffix for suffix in suffixes) for part in parts}
        columns = {
            name: column
            for part, values in parts.items()
            for name, column in zip(names[part], values.T, strict=True)
        }
        return columns, PastTerms(**names, discrete=outcome.is_probability)


def consecutive_periods(data: pd.DataFrame, options: Options, keep: Bools) -> Calendar:
    """Return the kept rows' periods; refuse a gap, unless units restart after it."""
    calendar = options.calendar(data, keep, timed=True)
    gaps = calendar.gaps()
    if options.gaps == "restart":
        return calendar._replace(after_gaps=tuple(map(int, gaps)))
    if gaps:
        raise InputError(
            f"{calendar.describe(gaps)}, and a dynamic model does not lag across one. Use subset= "
            "to keep an unbroken run or, if the periods in use do follow one another, number them "
            f"1, 2, 3 and so on. {_RESTART}"
        )
    return calendar


def check_changes(inputs: Inputs, separation: object) -> None:
    """Refuse a panel whose outcomes do not change enough for its unit effects or past outcomes.

    If ``separation`` is "allow", a prior keeps the estimates finite, so nothing is refused.
    """
    if inputs.panel is None or separation == "allow":
        return
    y, unit = inputs.y[inputs.seen], inputs.panel.unit[inputs.seen]
    last = np.empty(len(inputs.panel.units))
    last[unit] = y
    if inputs.effects and (y == last[unit]).all():
        raise InputError(
            f"The response {inputs.response} never changes within a unit, so the variance of the "
            "unit effects cannot be estimated. Fit one period as a cross-section."
        )
    if inputs.past is not None and inputs.past.discrete and len(inputs.past.previous) == 1:
        previous = inputs.Z[inputs.seen, inputs.names.index(inputs.past.previous[0])]
        if (y > previous).any() and not (y < previous).any():
            raise InputError(
                f"There is separation: once {inputs.response} is 1 it stays 1, so the coefficient "
                "of previous would be infinite. For an outcome that is adopted for good, use "
                "sbinary_transition."
            )


def informative_initial(extra: Mapping[str, Floats], terms: PastTerms) -> PastTerms:
    """Leave out the first outcomes that say nothing new, as when every unit starts at zero."""
    if not terms.initial:
        return terms
    columns = np.column_stack([extra[name] for name in terms.initial])
    kept = new_columns(np.ones((len(columns), 1)), columns, columns)
    return replace(terms, initial=tuple(terms.initial[j] for j in kept))


def with_unit_means(inputs: Inputs) -> Inputs:
    """Add ``mean_x`` for each of the formula's regressors whose unit means say something new.

    That leaves out regressors that never change within a unit, and those whose means are the same
    for every unit, such as period dummies in a balanced panel. In an unbalanced one those means
    only say when a unit was there, and are left out if that separates the outcome.
    """
    assert inputs.panel is not None
    own = inputs.Z[:, : inputs.regressors.columns]
    means = unit_means(own, inputs.panel.unit)[inputs.panel.unit]
    means[:, columns_with_previous(inputs)] = 0  # their means would hold the outcomes themselves
    kept = new_columns(inputs.Z, means, own)
    period = inputs.panel.period
    of_period = (own == own[inputs.panel.offsets[period]]).all(axis=0)

    def with_means(columns: list[int]) -> Inputs:
        return inputs.with_columns([f"mean_{inputs.names[j]}" for j in columns], means[:, columns])

    if not of_period[kept].any() or not _separates(with_means(kept)):
        return with_means(kept)
    names = listing(f"mean_{inputs.names[j]}" for j in kept if of_period[j])
    note = "Means left out", f"{names}, which single out units whose outcome never changes"
    fewer = with_means([j for j in kept if not of_period[j]])
    return with_means(kept) if _separates(fewer) else replace(fewer, notes=(*fewer.notes, note))


def _separates(inputs: Inputs) -> bool:
    try:
        check_sample(inputs, "raise")
    except InputError:
        return True
    return False


def unit_means(Z: Floats, unit: Ints) -> Floats:
    """Return the (N, k) averages of each unit's rows."""
    sums = np.column_stack([np.bincount(unit, column) for column in Z.T])
    return sums / np.bincount(unit)[:, None]


def new_columns(Z: Floats, candidates: Floats, sources: Floats) -> list[int]:
    """Choose, left to right, the candidates that Z, a constant and those chosen do not span.

    What is left of one is measured against its column of ``sources``.
    """
    basis, kept = np.linalg.qr(Z)[0], []
    for j, column in enumerate(candidates.T):
        floor = _NEGLIGIBLE * np.linalg.norm(sources[:, j])
        rest = column - basis @ (basis.T @ column)
        if min(np.linalg.norm(rest), np.linalg.norm(column - column.mean())) > floor:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            kept.append(j)
    return kept


def is_meant(formula: str, data: pd.DataFrame, outside: Mapping[str, Any]) -> bool:
    """Say whether the formula has the name, and no column or variable of the caller's does."""
    is_taken = PREVIOUS in data.columns or PREVIOUS in data.index.names or PREVIOUS in outside
    return not is_taken and bool(re.search(rf"(?<![\w.]){PREVIOUS}(?![\w.])", formula))


def with_stand_in(data: pd.DataFrame) -> pd.DataFrame:
    """Return the data with a column that lets the formula be read."""
    return data.assign(**{PREVIOUS: 0.0})


def with_previous(data: pd.DataFrame, rows: Ints, own: Floats, outcome: Outcome) -> pd.DataFrame:
    """Fill the column in, given these rows' (n, k) past outcomes as regressors."""
    values = np.zeros(len(data))
    values[rows] = own @ np.arange(1, own.shape[1] + 1)
    return data.assign(**{PREVIOUS: _column(values, outcome)})


def _column(values: Floats, outcome: Outcome) -> Any:
    if outcome.categories is None:
        return values
    return pd.Categorical.from_codes(values.astype(int), pd.Index(outcome.categories))


def columns_with_previous(inputs: Inputs) -> Ints:
    """Return the columns of Z that the formula makes from it."""
    found = inputs.regressors.columns_of if inputs.origin.has_previous else {}
    return found.get(PREVIOUS, np.empty(0, int))


def slopes_in_previous(inputs: Inputs) -> list[dict[int, Floats]]:
    """Return, for each of `PastTerms.previous`, how much each column of Z moves with it."""
    assert inputs.past is not None
    regressors, ones = inputs.regressors, np.ones(len(inputs.Z))
    slopes = [{inputs.names.index(name): ones} for name in inputs.past.previous]
    if (columns := columns_with_previous(inputs)).size:
        base, *others = (_evaluated(inputs, k * ones) for k in range(len(slopes) + 1))
        for own, X in zip(slopes, others, strict=True):
            own |= {j: (X - base)[regressors.sample, j] for j in columns.tolist()}
    return slopes


def _evaluated(inputs: Inputs, values: Floats) -> Floats:
    frame = inputs.regressors.frame.assign(**{PREVIOUS: _column(values, inputs.outcome)})
    return inputs.regressors.evaluate(frame)


def check_previous(inputs: Inputs) -> None:
    """Refuse a formula that lags it, gives it to the scale, or bends it."""
    regressors, columns = inputs.regressors, columns_with_previous(inputs)
    if (columns >= regressors.width).any() or np.isin(columns, regressors.lagged).any():
        raise InputError(
            "previous may stand only before the formula's bar, and not in scale=. Its spatial lag "
            "is in the model already, as lag_previous. Name the other terms after the bar."
        )
    if columns.size and inputs.past and not inputs.past.discrete:
        ones = np.ones(len(inputs.Z))
        with np.errstate(all="ignore"):
            zero, one = (_evaluated(inputs, k * ones)[:, columns] for k in (0, 1))
            line = zero + (one - zero) * regressors.frame[[PREVIOUS]].to_numpy()
            errors = np.abs(line - inputs.Z[:, columns])
        if not (errors <= 1e-8 * np.abs(inputs.Z[:, columns]).max(axis=0)).all():
            raise InputError(
                "previous may only multiply other terms, as in x * previous. For another function "
                "of it, make a column of the data from the response shifted within each unit."
            )


def check_dynamics(dynamic: object, diffusion: object, gaps: object, time: object) -> bool | str:
    """Return False, True or "latent", if the other options go with it."""
    if isinstance(dynamic, str):
        kind: bool | str = check_choice("dynamic", dynamic, (False, True, "latent"))
    else:
        kind = check_flag("dynamic", dynamic)
    if check_flag("diffusion", diffusion) and kind != "latent":
        instead = " dynamic=True has its own, as lag_previous." if kind else ""
        raise InputError(
            "diffusion=True adds the spatial lag of last period's latent outcome, so it needs "
            f'dynamic="latent".{instead} Pass that, or leave diffusion out.'
        )
    if check_choice("gaps", gaps, ("raise", "restart")) == "restart" and not kind:
        raise InputError(
            'gaps="restart" is for a dynamic model; no other minds gaps. Leave it out.'
        )
    if kind and time is None:
        shown = '"latent"' if kind == "latent" else True
        raise InputError(f"dynamic={shown} needs a panel. Give unit= and time=.")
    return kind


def with_timeline(inputs: Inputs, diffusion: bool) -> Inputs:
    """Link the rows of a sample, and choose the start-up's regressors."""
    line = _linked(inputs, diffusion, np.empty(0, int))
    longest = int(np.bincount(line.run, inputs.seen).max())
    if longest < _FEWEST_PERIODS:
        raise InputError(
            f'dynamic="latent" needs {_FEWEST_PERIODS} or more periods in a row, and no unit has '
            f"an outcome in more than {longest}. With fewer, persistence cannot be told from the "
            "way that the process started. Give a longer panel, or use dynamic=True."
        )
    return replace(inputs, timeline=_linked(inputs, diffusion, _start_columns(inputs, line)))


def with_fitted_timeline(new: Inputs, fitted: Inputs) -> Inputs:
    """Link new rows. A run that starts where one of the sample did keeps that one's start-up."""
    if (old := fitted.timeline) is None:
        return new
    line = _linked(new, old.diffusion, old.start_columns)
    assert new.panel is not None and fitted.panel is not None
    unit = locate(new.panel.units, fitted.panel.units)[new.panel.unit[line.heads]]
    period = locate(new.panel.periods, fitted.panel.periods)[new.panel.period[line.heads]]
    place = np.full((len(fitted.panel.periods) + 1, len(fitted.panel.units) + 1), -1)
    place[fitted.panel.period[old.heads], fitted.panel.unit[old.heads]] = np.arange(len(old.heads))
    known = place[period, unit]
    start_Z = np.where(known[:, None] < 0, line.start_Z, old.start_Z[known])
    return replace(new, timeline=replace(line, start_Z=start_Z))


def rows_before(inputs: Inputs, restart: bool = False) -> Ints:
    """Return the place of each row's predecessor among the rows, or −1.

    A gap is treated as the fit's options say, unless units ``restart`` after it.
    """
    layout = replace(inputs.origin.layout, after_gaps=()) if restart else inputs.origin.layout
    used, place = np.zeros(len(inputs.data), bool), np.full(len(inputs.data) + 1, -1)
    used[inputs.rows], place[inputs.rows] = True, np.arange(len(inputs.rows))
    return place[Past.linked(layout, used).previous[inputs.rows]]


def _linked(inputs: Inputs, diffusion: bool, columns: Ints) -> Timeline:
    assert inputs.panel is not None
    previous = rows_before(inputs)
    start_Z = with_constant(inputs.Z[previous < 0])[:, columns]
    return Timeline(inputs.panel.period, previous, inputs.W, diffusion, columns, start_Z)


def _start_columns(inputs: Inputs, line: Timeline) -> Ints:
    """Keep the columns that say something new among the heads, and differ within a period.

    A dummy for the first period would undo any intercept, so with one there is none.
    """
    Z, first, opening = inputs.Z, inputs.Z[line.heads], (line.period == 0)[:, None] * 1.0
    varying = np.flatnonzero((np.diff(Z, axis=0)[np.diff(line.period) == 0] != 0).any(axis=0))
    # Free cuts take the place of the equation's intercept, and the start-up has none of those.
    has_constant = inputs.intercept is not None or not inputs.origin.intercept
    constant: Floats = np.ones((len(first), int(has_constant)))
    kept = varying[new_columns(constant, first[:, varying], first[:, varying])]
    spanned = Z if inputs.origin.intercept else with_constant(Z)
    return np.append(-1, kept) if has_constant and new_columns(spanned, opening, opening) else kept
