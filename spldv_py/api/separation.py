"""Judge separation on the model that is fitted by likelihood.

A dummy whose rows all have one outcome separates a plain probit. Under a spatial lag it also moves
its rows' neighbours, whose outcomes may bound it. But as λ nears zero the dummy can still run away,
so its estimate is kept only if it clearly beats that limit.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats
from spldv_py.errors import EstimationError, InputError, listing
from spldv_py.estimators.likelihood.maximise import Maximum
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.identification import check_sample, have_dummies, separating_columns
from spldv_py.model.dependence import Dependence

# Shares of a lag's scale: one at which spillovers are plain to see, and one that stands for zero.
_TYPICAL, _NEARLY_ZERO = 0.5, 1e-3
# A limit that is less than this much lower lies inside the 95% likelihood interval.
_MARGIN = 1.92


def separation_in_doubt(
    inputs: Inputs, dependence: Dependence, held: Floats, options: Mapping[str, Any]
) -> InputError | None:
    """Raise if terms separate in this model. If only the fit can tell, return that error."""
    parameters, count = inputs.parameters(dependence), len(dependence.lags)
    fixed = np.array(inputs.names)[~np.isnan(held[parameters.coef])].tolist()
    action: Any = partial(_adoption_remedy, inputs, fixed) if inputs.origin.adoption else "raise"
    try:
        check_sample(inputs, action, fixed)
    except InputError as error:
        lags = held[parameters.spatial][:count]
        typical = _TYPICAL * dependence.scales[:count] / max(count, 1)
        values = np.where(np.isnan(lags), typical, lags)
        if not values.any() or options["likelihood"] == "spldv":
            raise
        B = dependence.at(np.append(values, np.zeros(len(dependence.names) - count)))
        try:
            check_sample(inputs, "raise", fixed, B.times(inputs.Z))
        except InputError:
            raise error from None
        return error
    return None


def settle_separation(maximum: Maximum, doubt: InputError) -> str:
    """Raise the ``doubt`` unless the estimate is finite, and return a remark for the summary."""
    model, found, free = maximum.model, maximum.found, maximum.settings.free
    lags = np.r_[model.parameters.spatial][: len(model.dependence.lags)]
    typical = zip(lags, model.dependence.scales, strict=False)
    scales = {model.parameters.names[j]: scale for j, scale in typical if free[j]}
    if not found.converged:
        raise doubt
    if (free | (found.theta == 0))[lags].all():
        likelihood = "ep" if maximum.settings.likelihood == "ep" else "corrected"
        for side in (-_NEARLY_ZERO, _NEARLY_ZERO):
            fixed = {name: side * scale for name, scale in scales.items()}
            limit = np.inf  # unless the search finds less: complete separation raises an error
            with suppress(EstimationError):
                limit = maximum.refit(None, fixed, afresh=True, likelihood=likelihood).found.llf
            if limit > found.llf - _MARGIN:
                raise InputError(f"{doubt} The spatial lag is too weak to bound it.")
    return (
        "Without the spatial lag some terms would separate the outcomes. Their coefficients are "
        "finite only through their spillovers, so prefer conf_int(profile=True) for them."
    )


def _adoption_remedy(inputs: Inputs, held: Collection[str]) -> str:
    """Return the end of a transition model's error, with the ``subset`` if periods are at fault.

    Given the past, periods are independent. So as the dummy of a period without adopters goes to
    minus infinity, that period's likelihood goes to one and the others' are unchanged: leaving the
    period out gives exactly the limit of every other estimate.
    """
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
    own_dummy = have_dummies(period, inputs.Z)
    return inputs.panel.periods[own_dummy & ((adopters == 0) | (adopters == size))]


def _subset(time: str, periods: pd.Index) -> str:
    values = periods.tolist()
    if all(isinstance(value, Real | str) for value in values):
        column = time if time.isidentifier() else f"`{time}`"
        return "subset=" + repr(f"{column} not in {values}")
    return f"subset=~data[{time!r}].astype(str).isin({periods.astype(str).tolist()})"
