"""Samples drawn from a fitted model, for the bootstrap: their histories, and their checks."""

import numpy as np

from spldv_py.arrays import Bools, Floats
from spldv_py.errors import EstimationError
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.panel.terms import Past, slopes_in_previous
from spldv_py.inputs.separation import check_separation
from spldv_py.inputs.tables import take
from spldv_py.model.latent import LatentModel


def simulated_history(
    model: LatentModel, inputs: Inputs, theta: Floats, rng: np.random.Generator
) -> LatentModel:
    """Draw a dynamic panel period by period, from each unit's first outcome as it was seen."""
    assert inputs.panel is not None
    origin = inputs.origin
    past, response = Past.of(origin.layout, origin.keep), origin.equation.response
    y, given = np.full(len(inputs.data), np.nan), np.setdiff1d(past.rows, inputs.rows)
    first = response.read(take(inputs.data, response.expression.columns, given))
    y[given] = response.outcome(inputs.data, given).recorded(first)
    outcome, slopes = response.outcome(inputs.data, past.rows), slopes_in_previous(inputs)

    def regressors(drawn: Floats) -> Floats:
        y[inputs.rows], Z = drawn, inputs.Z.copy()
        columns, terms = past.columns(inputs.rows, y, outcome, initial=False)
        for name, own in zip(terms.previous, slopes, strict=True):
            for j, slope in own.items():
                Z[:, j] += slope * (columns[name] - inputs.Z[:, inputs.names.index(name)])
        Z[:, [inputs.names.index(name) for name in columns]] = np.transpose(list(columns.values()))
        return Z

    drawn = model.history(theta, model.shocks(theta, rng), rng, inputs.panel.period, regressors)[1]
    return model.with_regressors(regressors(drawn)).with_outcomes(drawn)


def check_simulated_model(model: LatentModel, inputs: Inputs, free: Bools) -> None:
    """Raise if no estimate exists for these simulated outcomes."""
    seen = np.flatnonzero(~np.isnan(model.y))
    y, Z, outcome = check_simulated(model.y[seen]), model.Z[seen], model.outcome.among(seen)
    outcome.check(y, Z, inputs.response, range(len(y)))
    if (free := free[model.parameters.coef]).any():
        check_separation(y, Z[:, free], np.array(inputs.names)[free].tolist(), "raise", outcome)


def check_simulated(y: Floats) -> Floats:
    """Return simulated outcomes, unless they are all the same."""
    if np.nanmin(y) == np.nanmax(y):
        raise EstimationError("The simulated outcomes were all the same.")
    return y
