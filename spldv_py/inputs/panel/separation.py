"""What to do when a regressor of the transition model predicts adoptions perfectly.

Given the past, periods are independent. So as the dummy of a period without adopters goes to
minus infinity, that period's likelihood goes to one and the others' are unchanged: leaving the
period out gives exactly the limit of every other estimate.
"""

from collections.abc import Collection
from numbers import Real

import numpy as np
import pandas as pd

from spldv_py.errors import listing
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.separation import separating_columns


def separation_remedy(inputs: Inputs, held: Collection[str]) -> str:
    """Return the end of the error, with the ``subset`` to use if periods are at fault."""
    periods = _decided_periods(inputs)
    if periods.empty:
        others = inputs.Z[:, [name not in (*held, "lag_adopted") for name in inputs.names]]
        if others.size and separating_columns(inputs.y, others) is not None:
            return "Remove the term, or merge rare levels."
        return "The formula cannot drop lag_adopted: hold it, as in fixed={'lag_adopted': 0}."
    return (
        f"No unit at risk adopts, or every one does, in the periods {listing(periods)}, and each "
        "has a dummy of its own. Such periods say nothing about the other parameters: leave them "
        f"out with {_subset(str(inputs.origin.options.time), periods)}. Or replace the dummies "
        "with a trend, by duration=True."
    )


def _decided_periods(inputs: Inputs) -> pd.Index:
    """Return the periods with only one outcome whose indicator is a combination of regressors."""
    assert inputs.panel is not None
    period, size = inputs.panel.period, np.bincount(inputs.panel.period)
    adopters = np.bincount(period, inputs.y)
    explained = sum(np.bincount(period, column) ** 2 for column in np.linalg.qr(inputs.Z)[0].T)
    own_dummy = explained > (1 - 1e-6) * size
    return inputs.panel.periods[own_dummy & ((adopters == 0) | (adopters == size))]


def _subset(time: str, periods: pd.Index) -> str:
    values = periods.tolist()
    if all(isinstance(value, Real | str) for value in values):
        column = time if time.isidentifier() else f"`{time}`"
        return "subset=" + repr(f"{column} not in {values}")
    return f"subset=~data[{time!r}].astype(str).isin({periods.astype(str).tolist()})"
