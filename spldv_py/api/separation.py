"""Judge separation on the model that is fitted by likelihood.

A dummy whose rows all have one outcome separates a plain probit. Under a spatial lag it also moves
its rows' neighbours, whose outcomes may bound it. But as λ nears zero the dummy can still run away,
so its estimate is kept only if it clearly beats that limit.
"""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.errors import EstimationError, InputError
from spldv_py.estimators.likelihood.maximise import Maximum
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.panel.separation import separation_remedy
from spldv_py.inputs.separation import check_sample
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
    action: Any = partial(separation_remedy, inputs, fixed) if inputs.origin.adoption else "raise"
    try:
        check_sample(inputs, action, fixed)
    except InputError as error:
        lags = held[parameters.spatial][:count]
        values = np.where(
            np.isnan(lags), _TYPICAL * dependence.scales[:count] / max(count, 1), lags
        )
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
    lags = range(model.parameters.spatial.start, len(model.parameters))[
        : len(model.dependence.lags)
    ]
    scales = {
        model.parameters.names[j]: s for j, s in zip(lags, model.dependence.scales, strict=False)
    }
    if not found.converged:
        raise doubt
    if (free | (found.theta == 0))[lags].all():
        likelihood = "ep" if maximum.settings.likelihood == "ep" else "corrected"
        for side in (-_NEARLY_ZERO, _NEARLY_ZERO):
            fixed = {
                name: side * scales[name] for name, j in zip(scales, lags, strict=True) if free[j]
            }
            limit = np.inf  # unless the search finds less: complete separation raises an error
            with suppress(EstimationError):
                limit = maximum.refit(None, fixed, afresh=True, likelihood=likelihood).found.llf
            if limit > found.llf - _MARGIN:
                raise InputError(f"{doubt} The spatial lag is too weak to bound it.")
    return (
        "Without the spatial lag some terms would separate the outcomes. Their coefficients are "
        "finite only through their spillovers, so prefer conf_int(profile=True) for them."
    )
