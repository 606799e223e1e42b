"""`simulate.transition`: a panel in which each unit adopts at most once."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.inputs.options import check_count, check_flag, check_number, checked_keywords
from spldv_py.inputs.panel.exposure import draw_adoptions
from spldv_py.inputs.weights.scaling import row_standardise, weights_matrix
from spldv_py.runtime.threads import using_threads
from spldv_py.simulate.sample import (
    Lags,
    Sample,
    check_coefficients,
    check_dependence,
    generator,
    linear_formula,
    long_panel,
    regressor_frame,
    true_values,
)
from spldv_py.spatial.filter import SpatialFilter


@checked_keywords
def transition(
    listw: Any,
    *,
    periods: int = 10,
    coef: Sequence[float] = (-1.5, 0.8),
    lam: float = 0.3,
    lag_adopted: float = 0.5,
    duration: float | None = None,
    restandardize: bool = False,
    lag_coef: Sequence[float] | Mapping[str, float] | None = None,
    X: Any = None,
    seed: int | np.random.Generator = 0,
) -> Sample:
    """Simulate the model of `sbinary_transition`, from a start at which no unit has adopted.

    Parameters
    ----------
    listw : weights
        In any form that the estimators take; the same in every period.
    periods : int
    coef : sequence of float
        The intercept, and then one slope per regressor.
    lam : float
        The effect of the latent values of neighbours that have not adopted.
    lag_adopted : float
        The effect of the weight on neighbours that have.
    duration : float, optional
        The effect of the period's number. If given, fit with ``duration=True``.
    restandardize : bool
        Rescale the weights among the units at risk. If true, fit with the same option.
    lag_coef : sequence or mapping, optional
        As for `binary`.
    X : DataFrame or array of shape (periods × n, slopes), optional
        The regressors, period by period and in the weights' order; by default standard normal.
    seed : int or Generator

    Returns
    -------
    Sample
        Its data has the columns ``unit``, ``time`` (from 1) and ``y``, which stays 1.
        ``latent`` is NaN after adoption.

    Raises
    ------
    InputError
        If an option is out of range, or the weights or ``X`` have the wrong shape.

    See Also
    --------
    spldv_py.sbinary_transition : Fit this model.

    References
    ----------
    Elhorst, P., Heijnen, P., Samarina, A. and Jacobs, J. (2013). State transfers at different
    moments in time: a spatial probit approach. Report 13006-EEF, University of Groningen.

    Examples
    --------
    >>> import spldv_py as sp
    >>> sp.simulate.transition(sp.datasets.load_col_old().listw, periods=5)
    Sample('y ~ x1', 245 rows, truth: Intercept=-1.5, x1=0.8, lag_adopted=0.5, lambda=0.3)
    """
    periods, rng = check_count("periods", periods), generator(seed)
    delta, rescale = check_coefficients("coef", coef), check_flag("restandardize", restandardize)
    extra = {"lag_adopted": check_number("lag_adopted", lag_adopted)}
    if duration is not None:
        extra["duration"] = check_number("duration", duration)
    extra["lambda"] = check_number("lam", lam)
    W, ids = weights_matrix(listw)
    n = W.shape[0]
    regressors = regressor_frame(X, periods * n, len(delta) - 1, rng)
    lags = Lags.of(lag_coef, regressors, W)
    index = delta[0] + (regressors.to_numpy() @ delta[1:] + lags.values).reshape(periods, n)
    index += extra.get("duration", 0) * np.arange(1, periods + 1)[:, None]
    with using_threads():
        lam = check_dependence("lam", lam, SpatialFilter(row_standardise(W) if rescale else W))
        latent, copying = np.full_like(index, np.nan), extra["lag_adopted"]
        for period in draw_adoptions(
            [W] * periods, index, np.zeros(W.shape[0]), lam, copying, rescale, rng
        ):
            latent[period.number, period.at_risk] = period.latent
    data = long_panel(ids, np.isnan(latent) | (latent > 0), regressors, ["Intercept", *extra])
    truth = true_values(
        {**dict(zip(["Intercept", *regressors], delta, strict=True)), **lags.truth, **extra}
    )
    formula = linear_formula("y", list(regressors.columns), lags.variables)
    options = {"duration": duration is not None, "restandardize": rescale, "likelihood": "ep"}
    estimator = "sbinary_transition", {"unit": "unit", "time": "time", **options}
    by_row = pd.Series(latent.ravel(), name="latent")
    return Sample(formula, data, listw, truth, by_row, None, estimator)
