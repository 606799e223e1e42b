"""A change in a variable, as what it does through the formula to the columns of Z and of S."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import cycle, islice
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Floats, Ints, Sparse
from spldv_py.inputs.bundle import Regressors
from spldv_py.runtime.lazy import cached_property

# A term such as I(x > z) shows its dependence on z in almost any pair of rows.
_PROBE_ROWS = 4

_FIRST_STEP = 1e-5
_LAST_STEP = 1e-9
_SHRINK = 30.0
# The central difference errs by about the square of this.
_AGREEMENT = 1e-4


@dataclass(frozen=True, eq=False)
class ColumnChange:
    """The change in one column of Z, or of S.

    Attributes
    ----------
    column : int
        The column of Z, and so the coefficient that multiplies the change.
    own : (n,)
        The change in each unit's own value, before any lag.
    spread : (n,)
        The change in the column when every unit changes: ``own``, or its lag.
    lagged : bool
    weights : (n, n), optional
        What lags the column, if not the weights behind WX.
    in_scale : bool
        Whether the column is one of S, which moves the deviation and not the mean.
    by_previous : (k, n), optional
        How ``own`` moves with each column of last period's outcome, if the two are multiplied.
    """

    column: int
    own: Floats
    spread: Floats
    lagged: bool = False
    weights: Sparse | None = None
    in_scale: bool = False
    by_previous: Floats | None = None


Shift: TypeAlias = tuple[ColumnChange, ...]


def shift_of(regressors: Regressors, columns: Iterable[int], changes: Iterable[Floats]) -> Shift:
    """Carry (N,) changes in some columns of X over to Z and S, leaving out what does not move."""
    terms, design = [], regressors.design
    for column, change in zip(columns, changes, strict=True):
        own = change[regressors.sample]
        if column < regressors.width:  # later columns enter Z only as lags
            terms.append(ColumnChange(column, own, own))
        elif design.scale_width and column >= design.scale.start:
            terms.append(ColumnChange(column - design.scale.start, own, own, in_scale=True))
        for position in np.flatnonzero(regressors.lagged == column):
            spread = regressors.lag_weights @ change
            terms.append(ColumnChange(regressors.width + int(position), own, spread, lagged=True))
    return tuple(term for term in terms if term.spread.any())


def is_finite(shift: Shift) -> bool:
    """Say whether the change exists in every row that the model uses, and can be squared."""
    return all(np.abs(part).max() < 1e150 for term in shift for part in (term.own, term.spread))


def at_means(shift: Shift) -> Shift:
    """Return the change in the column means of Z, given to every unit alike."""
    return tuple(
        replace(term, own=_flattened(term.own), spread=_flattened(term.spread)) for term in shift
    )


def only_at(shift: Shift, chosen: Bools, regressors: Regressors) -> Shift:
    """Return the change in Z when only the chosen observations change."""
    lag = regressors.lag_weights[:, regressors.sample]

    def restricted(term: ColumnChange) -> ColumnChange:
        own, weights = term.own * chosen, lag if term.weights is None else term.weights
        slopes = None if term.by_previous is None else term.by_previous * chosen
        return replace(
            term, own=own, spread=weights @ own if term.lagged else own, by_previous=slopes
        )

    return tuple(map(restricted, shift))


def negated(shift: Shift) -> Shift:
    """Return the opposite change."""
    return tuple(replace(term, own=-term.own, spread=-term.spread) for term in shift)


def _flattened(values: Floats) -> Floats:
    return np.full(len(values), values.mean())


@dataclass(frozen=True, eq=False)
class Change:
    """A slope in one variable, or a contrast between two of its values.

    Attributes
    ----------
    label, variable : str
    step : Shift
        The derivative of Z, or for a contrast Z(level) − Z(base).
    to_base : Shift or None
        Z(base) − Z(observed) for a contrast; None for a slope.
    note : str
        What the summary should say about the row.
    one_by_one : bool
        Whether a contrast starts with every unit at the base, and moves one at a time.
    reported : {"effect", "log", "level"}
        The effect on the mean prediction, or on its logarithm; or the prediction at the base.
    """

    label: str
    variable: str
    step: Shift
    to_base: Shift | None = None
    note: str = ""
    one_by_one: bool = False
    reported: Literal["effect", "log", "level"] = "effect"

    @property
    def rescales(self) -> bool:
        """Whether it moves the deviation of y*."""
        return any(term.in_scale for term in (*self.step, *(self.to_base or ())))

    def reshaped(self, reshape: Callable[[Shift], Shift]) -> "Change":
        """Return the change with both of its shifts reshaped."""
        to_base = None if self.to_base is None else reshape(self.to_base)
        return replace(self, step=reshape(self.step), to_base=to_base)


@dataclass(frozen=True)
class Variable:
    """A variable of the formula. Every array here has only the columns of X that use it."""

    name: str
    regressors: Regressors

    @property
    def columns(self) -> list[int]:
        """The columns of X that use the variable."""
        return list(self.regressors.columns_of[self.name])

    @property
    def levels(self) -> tuple[Hashable, ...] | None:
        """The levels, base first, or None for a numeric variable."""
        return self.regressors.variables[self.name]

    @property
    def is_movable(self) -> bool:
        """Whether it has levels or a numeric scale, as the date in ``I(t.dt.day)`` has not."""
        column = self.regressors.frame[self.name]
        return self.levels is not None or pd.api.types.is_numeric_dtype(column)

    @cached_property
    def values(self) -> Floats:
        """The (N,) values of a numeric variable."""
        return self.regressors.frame[self.name].to_numpy(float, na_value=np.nan)

    @cached_property
    def observed(self) -> Floats:
        """The (N, columns) part of X as it was fitted."""
        return self._evaluate(self.regressors.frame)

    def at(self, values: Any) -> Floats:
        """Return the columns with the variable set to ``values``: one, or one for each row."""
        return self._evaluate(self.frame_at(values))

    def at_each(self, values: Sequence[Any]) -> Iterable[Floats]:
        """Do `at` for each value. If no other variable shares a column, one row stands for all."""
        frame, own = self.regressors.frame, set(self.columns)
        others = (
            columns for name, columns in self.regressors.columns_of.items() if name != self.name
        )
        if len(values) > len(frame) or not all(own.isdisjoint(columns) for columns in others):
            return map(self.at, values)
        return self.at(list(islice(cycle(values), len(frame))))[: len(values), None]

    def frame_at(self, values: Any) -> pd.DataFrame:
        """Return the formula's variables, with this one set to ``values``."""
        frame = self.regressors.frame
        kind = frame[self.name].dtype if self.levels else float
        return frame.assign(**{self.name: pd.Series(values, frame.index, kind)})

    def slopes(self) -> Floats:
        """Return the derivative of each column in the variable, row by row."""
        return row_slopes(self.at, self.values, self.observed)

    def jumps(self, slopes: Floats) -> Bools:
        """Mark the columns that are flat at every row, yet differ across the variable's range."""
        flat = np.count_nonzero(np.nan_to_num(slopes), axis=0) == 0
        if not flat.any():
            return flat
        ends = (self.at(end(self.values)) for end in (np.nanmin, np.nanmax))
        low, high = ((np.abs(at_end - self.observed) > 0).any(axis=0) for at_end in ends)
        return np.asarray(flat & (low | high))

    def ranges(self, most: int) -> list[tuple[float, float]] | None:
        """Split the observed values into the ranges within which no column changes.

        Return None if there are more than ``most``, or if they differ from row to row.
        """
        distinct = np.unique(self.values[np.isfinite(self.values)])
        starts = self._range_starts(distinct)
        if not 1 < len(starts) <= most:
            return None
        ranges = list(zip(distinct[starts], distinct[np.append(starts[1:], 0) - 1], strict=True))
        flat = all(_same(self.at(low), self.at(high)) for low, high in ranges)
        return ranges if flat else None

    def _range_starts(self, distinct: Floats) -> Ints:
        """Hold the other variables at a few rows in turn, and see where the columns change."""
        frame, sample = self.regressors.frame, self.regressors.sample
        strongest = np.abs(self.observed[sample]).argmax(axis=0)
        evenly = np.linspace(0, len(sample) - 1, _PROBE_ROWS).astype(int)
        changed = np.zeros(len(distinct) - 1, bool)
        for row in sample[np.union1d(strongest, evenly)]:
            probe = frame.iloc[np.full(len(frame), row)].reset_index(drop=True)
            columns = self._evaluate(probe.assign(**{self.name: np.resize(distinct, len(frame))}))
            changed |= np.diff(columns[: len(distinct)], axis=0).any(axis=1)
        return np.append(0, np.flatnonzero(changed) + 1)

    def _evaluate(self, frame: pd.DataFrame) -> Floats:
        return self.regressors.evaluate(frame)[:, self.columns]


def _same(first: Floats, second: Floats) -> bool:
    return np.allclose(first, second, rtol=1e-12, atol=0, equal_nan=True)


def row_slopes(columns: Callable[[Floats], Floats], x: Floats, at_x: Floats) -> Floats:
    """Differentiate ``columns(x)``, of shape (N, m), each row in its own entry of ``x``.

    A formula can hold any function, so this is numerical. Each row gets its own step, which shrinks
    until the slopes on both sides agree: one step for all would cross zero under a logarithm, or
    take the jump of ``I(x > 3)`` for a steep slope.

    At a jump or at the edge of the domain the slope is one-sided, at a kink it is the mean of
    both sides, and where it is infinite or the row is missing it is NaN.
    """
    step, least = _step_limits(x)
    slopes = np.full(at_x.shape, np.nan)
    pending = np.isfinite(at_x)
    rounding = 8 * np.finfo(float).eps * np.abs(at_x)
    while True:
        up, down = _both_sides(columns, x, at_x, step)
        settled = pending & _agree(up, down, rounding / step[:, None])
        slopes[settled] = (up[settled] + down[settled]) / 2
        pending &= ~settled
        if not (step > least)[pending.any(axis=1)].any():
            break
        step = np.maximum(step / _SHRINK, least)
    if pending.any():
        wider = _both_sides(columns, x, at_x, least * _SHRINK)
        slopes[pending] = _mean_of_steady_sides(np.stack([up, down]), np.stack(wider))[pending]
    return slopes


def _step_limits(x: Floats) -> tuple[Floats, Floats]:
    known = x[np.isfinite(x)]
    smallest = np.abs(known[known != 0]).min(initial=np.abs(known).max() or 1.0)
    least = _LAST_STEP * np.fmax(np.abs(x), smallest)
    # Far from zero, as years are, a longer step keeps the digits of a high power's slope.
    spread = known.std() or smallest
    scale = np.clip(abs(known.mean()) / 10, spread, 300 * spread)
    return np.maximum(_FIRST_STEP * scale, least), least


def _both_sides(
    columns: Callable[[Floats], Floats], x: Floats, at_x: Floats, step: Floats
) -> tuple[Floats, Floats]:
    with np.errstate(all="ignore"):
        up, down = ((columns(to) - at_x) / (to - x)[:, None] for to in (x + step, x - step))
    return np.where(np.isfinite(up), up, np.nan), np.where(np.isfinite(down), down, np.nan)


def _agree(up: Floats, down: Floats, noise: Floats) -> Bools:
    return np.abs(up - down) <= noise + _AGREEMENT * np.minimum(np.abs(up), np.abs(down))


def _mean_of_steady_sides(narrow: Floats, wide: Floats) -> Floats:
    """Average the one-sided slopes that do not grow as the step shrinks."""
    steady = np.abs(narrow) <= 1.5 * np.abs(wide) + _negligible(np.abs(wide).min(axis=0))
    with np.errstate(invalid="ignore"):
        return np.where(steady, narrow, 0).sum(axis=0) / steady.sum(axis=0)


def _negligible(sizes: Floats) -> Floats:
    """Return each column's slope that is as good as zero, as that of x² is near 0."""
    return 1e-3 * np.median(np.nan_to_num(sizes[:: len(sizes) // 1000 + 1]), axis=0)
