"""The rows of an impacts table: the change in each variable that the options ask for."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats, Sparse
from spldv_py.errors import EstimateWarning, InputError, listing, warn
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.options import check_number, suggestion
from spldv_py.inputs.panel.terms import Past, slopes_in_previous
from spldv_py.postestimation.options import ImpactOptions
from spldv_py.postestimation.shifts import (
    Change,
    ColumnChange,
    Shift,
    Variable,
    at_means,
    is_finite,
    negated,
    shift_of,
)
from spldv_py.runtime.progress import tick

# More ranges of a variable that enters in steps would swamp the table.
_MOST_RANGES = 12
# So many points make a curve look smooth.
_CURVE_POINTS = 25


class _Asked(NamedTuple):
    """What is asked of one variable: a contrast between a ``pair`` of values, or its usual rows."""

    name: str
    pair: Any
    option: str = "change"  # that gave the pair
    proportional: bool = False
    called: str = "change"

    @property
    def note(self) -> str:
        return f"{self.name}: the {self.called} as it goes from {self.pair[0]} to {self.pair[1]}."

    def numbers(self) -> list[float]:
        return [check_number(f"A value in {self.option}[{self.name!r}]", x) for x in self.pair]

    def places(self, levels: Sequence[Hashable]) -> list[int]:
        if unknown := [value for value in self.pair if value not in levels]:
            raise InputError(
                f"{self.option}[{self.name!r}] has {unknown[0]!r}, which is not a level of "
                f"{self.name}. Its levels are {listing(map(repr, levels), 30)}."
            )
        return [levels.index(value) for value in self.pair]


def changes(inputs: Inputs, options: ImpactOptions, called: str = "") -> list[Change]:
    """Return the changes that the options of `impacts` ask for.

    ``called`` is the notes' word for a contrast, where that is no change in a probability.
    """
    if options.along is not None:
        name, values = options.along
        shifts = (setting(inputs, name, value, "values") for value in values)
        return [Change(str(k), name, (), shift, reported="level") for k, shift in enumerate(shifts)]
    known = variable_names(inputs)
    pairs = _check_pairs(options.change, known)
    is_plain = options.elasticity or not inputs.outcome.is_probability
    called = "change" if is_plain else called or "change in probability"
    asked = partial(_Asked, proportional=options.elasticity, called=called)
    found = [
        change
        for name in _chosen(options.variables, known, pairs)
        if name in pairs or name in (options.at or ()) or not _is_constant(inputs, name)
        for change in _changes_in(inputs, asked(name, pairs.get(name)))
    ]
    if not found:
        raise InputError(
            "There is no variable whose effect could be reported. The model needs a regressor "
            "from the data, and a variable that enters in steps needs change=."
        )
    if options.elasticity:
        found = [replace(row, reported="log") for row in found]
    if options.contrast == "spldv":
        found = [_one_by_one(inputs, row) for row in found]
    if options.atmeans:
        # A slope only needs the density at the means. A factor's levels go on sharing one base.
        flatten = cache(at_means)
        found = [row if row.to_base is None else row.reshaped(flatten) for row in found]
    return found


def _is_constant(inputs: Inputs, name: str) -> bool:
    """Say whether a variable only stands for the intercept, as a column of ones does."""
    variable = Variable(name, inputs.regressors)
    is_number = inputs.regressors.variables.get(name, ()) is None and variable.is_movable
    return is_number and not np.ptp(variable.values)


def _changes_in(inputs: Inputs, asked: _Asked) -> list[Change]:
    name = asked.name
    if inputs.past and name == _past_name(inputs):
        return _past_changes(inputs, asked)
    if name not in inputs.regressors.variables:
        return [_added_column(inputs, asked)]
    if not (variable := Variable(name, inputs.regressors)).is_movable:
        warn(
            f"{name} holds neither numbers nor categories, so it is left out. For its effect, "
            "make the term that uses it a column of the data.",
            EstimateWarning,
        )
        return []
    if asked.pair is None:
        return _default_changes(variable, asked.proportional)
    levels = variable.levels
    start, end = asked.numbers() if levels is None else [levels[k] for k in asked.places(levels)]
    return _contrasts(variable, start, {name: end}, asked.note, asked.option)


def setting(inputs: Inputs, name: str, value: object, option: str) -> Shift:
    """Return the change in Z that gives a variable this value in every row."""
    check_variable(name, variable_names(inputs), option)
    found = _changes_in(inputs, _Asked(name, (value, value), option))
    return next((change.to_base for change in found if change.to_base), ())


def values_along(inputs: Inputs, name: object, given: Any) -> tuple[list[Any], bool]:
    """Return the values at which a variable's curve is drawn, and whether they are numbers."""
    name = check_variable(name, variable_names(inputs), "variable")
    levels: Sequence[Hashable] | None
    seen: Any
    if name in inputs.regressors.variables:
        levels = inputs.regressors.variables[name]
        seen = inputs.regressors.frame[name].iloc[inputs.regressors.sample]
    elif inputs.past and name == _past_name(inputs):
        levels = (inputs.outcome.categories or (0, 1)) if inputs.past.discrete else None
        seen = inputs.Z[:, inputs.names.index(inputs.past.previous[0])]
    else:
        levels, seen = None, inputs.Z[:, inputs.names.index(name)]
    if given is not None:
        if np.ndim(given) != 1 or not len(given):
            raise InputError(f"values is {given!r}. Give a list of values of {name}.")
        return list(dict.fromkeys(given)), levels is None
    if levels is not None:
        return list(levels), False
    if not pd.api.types.is_numeric_dtype(seen):
        raise InputError(f"{name} holds neither numbers nor categories, so it has no curve.")
    distinct = np.unique(np.asarray(seen, float))
    grid = np.linspace(distinct[0], distinct[-1], _CURVE_POINTS)
    return (distinct if len(distinct) <= _CURVE_POINTS else grid).tolist(), True


def held_at(inputs: Inputs, at: object) -> Inputs:
    """Return the inputs with each variable in ``at`` set to its value, in every row."""
    if at is None:
        return inputs
    if not isinstance(at, Mapping) or any(np.ndim(value) for value in at.values()):
        raise InputError(
            f"at is {at!r}. Give one value for each variable that is held, as in {{'x': 2}}. For "
            "several values, call impacts once for each and give the results to compare_models."
        )
    for name, value in at.items():
        Z, S, regressors = inputs.Z.copy(), copy(inputs.S), inputs.regressors
        for term in setting(inputs, name, value, "at"):
            (S if S is not None and term.in_scale else Z)[:, term.column] += term.spread
        if name in regressors.variables:
            regressors = replace(regressors, frame=Variable(name, regressors).frame_at(value))
        inputs = replace(inputs, Z=Z, S=S, regressors=regressors)
    return inputs


def _one_by_one(inputs: Inputs, change: Change) -> Change:
    """Apply R's definition to a contrast between levels, and not to one between numbers."""
    if inputs.past and change.variable == _past_name(inputs):
        has_levels = inputs.past.discrete
    else:
        has_levels = inputs.regressors.variables.get(change.variable) is not None
    note = f"{change.note} As in R's spldv, units leave the base level one at a time."
    return replace(change, one_by_one=True, note=note) if has_levels else change


def variable_names(inputs: Inputs) -> list[str]:
    """List the formula's variables, then the regressors that the model adds.

    Unit means and first outcomes are left out: they stand for the unit effects, and stay fixed.
    """
    if inputs.past:
        return list(dict.fromkeys([*inputs.regressors.variables, _past_name(inputs)]))
    added = inputs.names[inputs.regressors.columns :] if inputs.origin.adoption else ()
    return [*inputs.regressors.variables, *added]


def check_variable(name: object, known: Sequence[str], option: str) -> str:
    """Return ``name`` if it is among the ``known`` variables."""
    if isinstance(name, str) and name in known:
        return name
    raise InputError(
        f"{option} names {name!r}, which has no impact of its own.{suggestion(name, known)} "
        f"Choose among {listing(known, 30)}."
    )


def _chosen(variables: object, known: list[str], pairs: Mapping[str, object]) -> list[str]:
    if variables is None:
        return known
    several = isinstance(variables, Iterable) and not isinstance(variables, str)
    names = list(variables) if several else [variables]  # type: ignore[call-overload]
    if not names:
        raise InputError(f"variables is empty. Choose among {listing(known, 30)}.")
    chosen = [check_variable(name, known, "variables") for name in names]
    return list(dict.fromkeys([*chosen, *pairs]))


def _check_pairs(change: object, known: list[str]) -> dict[str, tuple]:
    if change is None:
        return {}
    example = f"such as {{{(known or ['x'])[0]!r}: (10, 20)}}"
    if not isinstance(change, Mapping):
        raise InputError(f"change is {change!r}. Give a mapping to (from, to) pairs, {example}.")
    for name, pair in change.items():
        check_variable(name, known, "change")
        if np.shape(np.asarray(pair, dtype=object)) != (2,):
            raise InputError(f"change[{name!r}] is {pair!r}. Give a (from, to) pair, {example}.")
    return {name: tuple(pair) for name, pair in change.items()}


def _added_column(inputs: Inputs, asked: _Asked) -> Change:
    name, column, ones = asked.name, inputs.names.index(asked.name), np.ones(len(inputs.Z))
    if asked.pair is None:
        step = inputs.Z[:, column].copy() if asked.proportional else ones
        return Change(name, name, (ColumnChange(column, step, step),))
    start, end = asked.numbers()
    step, to_base = (end - start) * ones, start - inputs.Z[:, column]
    shifts = (ColumnChange(column, step, step),), (ColumnChange(column, to_base, to_base),)
    return Change(name, name, *shifts, asked.note)


def _past_name(inputs: Inputs) -> str:
    """Name last period's outcome, without taking the name of a variable of the formula."""
    taken = "previous" in inputs.regressors.variables and not inputs.origin.has_previous
    return f"previous {inputs.response}" if taken else "previous"


def _past_changes(inputs: Inputs, asked: _Asked) -> list[Change]:
    """Change last period's outcome, in ``previous`` and ``lag_previous`` together."""
    assert inputs.past is not None
    own = [inputs.names.index(column) for column in inputs.past.previous]
    lagged = [inputs.names.index(column) for column in inputs.past.lag_previous]
    (weights, sums), ones = _past_weights(inputs), np.ones(len(inputs.Z))
    slopes = dict(zip(own, slopes_in_previous(inputs), strict=True))

    def moving(values: Floats, observed: bool = False) -> Shift:
        """Return the shift that adds these values to the columns, less any observed ones."""
        terms = []
        for value, first, second in zip(values, own, lagged, strict=True):
            move, spread = value * ones, value * sums
            if observed:
                move, spread = move - inputs.Z[:, first], spread - inputs.Z[:, second]
            terms += [ColumnChange(j, x * move, x * move) for j, x in slopes[first].items()]
            terms.append(ColumnChange(second, move, spread, lagged=True, weights=weights))
        return tuple(term for term in terms if term.spread.any())

    name, proportional = asked.name, asked.proportional
    period = f"{name} is last period's outcome, and acts through lag_previous too."
    if not inputs.past.discrete:
        if asked.pair is None:
            step = (
                negated(moving(np.zeros(1), observed=True)) if proportional else moving(np.ones(1))
            )
            return [Change(name, name, step, note=period)]
        (start, end), note = np.array(asked.numbers())[:, None], f"{period} {asked.note}"
        return [Change(name, name, moving(end - start), moving(start, observed=True), note)]
    levels = inputs.outcome.categories or (0, 1)
    if asked.pair is None and inputs.outcome.categories:
        base, ends = 0, {f"{name}[T.{level}]": k for k, level in enumerate(levels) if k}
        note = f"{name}: each category against {levels[0]}."
    else:
        asked = asked._replace(pair=asked.pair or (0, 1))
        base, last = asked.places(levels)
        ends, note = {name: last}, asked.note
    dummies = np.eye(len(levels))[:, 1:]
    to_base = moving(dummies[base], observed=True)
    return [
        Change(label, name, moving(dummies[k] - dummies[base]), to_base, f"{period} {note}")
        for label, k in ends.items()
    ]


def _past_weights(inputs: Inputs) -> tuple[Sparse, Floats]:
    """Return last period's weights among each period's rows, and their sums over all its units."""
    layout = inputs.origin.layout
    past = Past.of(layout, inputs.origin.keep)
    position = np.zeros(len(past.previous), dtype=np.intp)
    position[past.rows] = np.arange(len(past.rows))
    before = position[past.previous[inputs.rows]]
    weights = layout.weights_among(past.rows)[before]
    return weights[:, before], weights.sum(axis=1)


def _default_changes(variable: Variable, proportional: bool) -> list[Change]:
    name, regressors = variable.name, variable.regressors
    if variable.levels is not None:
        return _level_contrasts(variable, *variable.levels)
    pace = variable.values if proportional else np.ones(len(regressors.frame))
    if name in regressors.plain:
        return [Change(name, name, shift_of(regressors, [regressors.plain[name]], [pace]))]
    slopes = variable.slopes()
    jumps = variable.jumps(slopes)
    if jumps.any() and not np.nan_to_num(slopes).any():
        return _step_contrasts(variable)
    slopes[:, jumps] = 0  # I(x == 0) jumps on both sides of zero, and is flat elsewhere
    # A value of zero does not move in proportion, even where its slope is infinite.
    slopes = np.where(pace[:, None] == 0, 0, slopes * pace[:, None])
    return [_slope(variable, slopes, bool(jumps.any()))]


def _level_contrasts(variable: Variable, base: Hashable, *others: Hashable) -> list[Change]:
    name = variable.name
    if isinstance(base, bool | np.bool_):
        return _contrasts(variable, False, {name: True}, f"{name}: True against False.")
    levels = {f"{name}[T.{level}]": level for level in others}
    return _contrasts(variable, base, levels, f"{name}: each level against {base}.")


def _slope(variable: Variable, slopes: Floats, jumps: bool) -> Change:
    name = variable.name
    step = shift_of(variable.regressors, variable.columns, slopes.T)
    if not is_finite(step):
        values = np.unique(variable.values[np.isnan(slopes).any(axis=1)])
        raise InputError(
            f"The formula has no finite slope in {name} at {listing(f'{x:g}' for x in values)}, "
            f"so its average marginal effect does not exist. {_use_change(name)}"
        )
    if not jumps:
        return Change(name, name, step)
    note = f"The effect of {name} is a slope, and leaves out its terms that jump."
    warn(f"{note} {_use_change(name)}", EstimateWarning)
    return Change(name, name, step, note=note)


def _step_contrasts(variable: Variable) -> list[Change]:
    """Treat the ranges between the steps as levels: the slope is zero wherever it exists."""
    name, ranges = variable.name, variable.ranges(_MOST_RANGES)
    if ranges is None:
        warn(
            f"{name} enters the formula only in steps, so it has no slope, and they are too many "
            f"or depend on another variable. It is left out. {_use_change(name)}",
            EstimateWarning,
        )
        return []
    texts = [f"{low:g}" if low == high else f"{low:g} to {high:g}" for low, high in ranges]
    levels = {f"{name}[{text}]": low for text, (low, _) in zip(texts[1:], ranges[1:], strict=True)}
    note = f"{name} enters in steps: each range of it against {texts[0]}."
    return _contrasts(variable, ranges[0][0], levels, note)


def _use_change(name: str) -> str:
    return f"Use change={{{name!r}: (from, to)}} for the whole effect of a given change."


def _contrasts(
    variable: Variable, base: Hashable, levels: Mapping[str, Any], note: str, option: str = "change"
) -> list[Change]:
    def difference(after: Floats, before: Floats, value: Hashable) -> Shift:
        with np.errstate(invalid="ignore"):
            moves = after - before
        moved = moves.any(axis=0)
        by_row = np.broadcast_to(moves.T[moved], (moved.sum(), len(variable.regressors.frame)))
        shift = shift_of(variable.regressors, np.compress(moved, variable.columns), by_row)
        if not is_finite(shift):
            raise InputError(
                f"The formula is not finite at {variable.name} = {value}. "
                f"Give {option}= values within the domain of its terms."
            )
        return shift

    columns = iter(variable.at_each([base, *levels.values()]))
    at_base = next(columns)
    to_base, found = difference(at_base, variable.observed, base), []
    for (label, level), at_level in zip(levels.items(), columns, strict=True):
        step = difference(at_level, at_base, level)
        found.append(Change(label, variable.name, step, to_base, note))
        tick()
    return found
