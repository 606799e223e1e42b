"""``previous`` in a formula: last period's outcome as a variable, which gives slopes by state.

The data hold a stand-in for it until the rows are linked. Z must be linear in it, or in its
dummies, so that simulations and impacts can move it without evaluating the formula again.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats, Ints
from spldv_py.errors import InputError
from spldv_py.inputs.bundle import Inputs
from spldv_py.model.outcomes import Outcome

PREVIOUS = "previous"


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
