"""Changes in Z that follow from a change in X, kept one column at a time."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from spldv_py.arrays import Bools, Floats
from spldv_py.inputs.bundle import Regressors


@dataclass(frozen=True, eq=False)
class Term:
    """The change in one column of Z.

    Attributes
    ----------
    column : int
        The column of Z, and so the coefficient that multiplies the change.
    own : (n,)
        The change in each unit's own value, before any lag.
    spread : (n,)
        The change in the column when every unit changes: ``own``, or its lag.
    lagged : bool
    """

    column: int
    own: Floats
    spread: Floats
    lagged: bool = False


Shift: TypeAlias = tuple[Term, ...]


def shift_of(regressors: Regressors, columns: Iterable[int], changes: Iterable[Floats]) -> Shift:
    """Carry (N,) changes in some columns of X over to Z, leaving out what does not move."""
    terms = []
    for column, change in zip(columns, changes, strict=True):
        own = change[regressors.sample]
        terms.append(Term(column, own, own))
        for position in np.flatnonzero(regressors.lagged == column):
            spread = regressors.lag_weights @ change
            terms.append(Term(regressors.width + int(position), own, spread, lagged=True))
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
    terms = (replace(term, own=term.own * chosen) for term in shift)
    return tuple(
        replace(term, spread=lag @ term.own if term.lagged else term.own) for term in terms
    )


def _flattened(values: Floats) -> Floats:
    return np.full(len(values), values.mean())
