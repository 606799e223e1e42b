"""A change in a variable, as what it does to the columns of Z and of S."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from spldv_py.arrays import Bools, Floats, Sparse
from spldv_py.inputs.bundle import Regressors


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
    """

    column: int
    own: Floats
    spread: Floats
    lagged: bool = False
    weights: Sparse | None = None
    in_scale: bool = False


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
        return replace(term, own=own, spread=weights @ own if term.lagged else own)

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
