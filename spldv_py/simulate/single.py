"""Samples from the single-equation model: `simulate.binary` and `simulate.panel`."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from spldv_py.errors import InputError
from spldv_py.inputs.options import check_choice, check_count, check_number, checked_keywords
from spldv_py.inputs.weights.matching import match_rows
from spldv_py.inputs.weights.scaling import checked_weights, weights_matrix
from spldv_py.model.dependence import Dependence
from spldv_py.model.links import LINKS, PROBIT
from spldv_py.runtime.threads import using_threads
from spldv_py.simulate.sample import (
    Sample,
    check_coefficients,
    check_dependence,
    check_names,
    generator,
    linear_formula,
    long_panel,
    regressor_frame,
    true_values,
)
from spldv_py.spatial.filter import SpatialFilter

_SPATIAL_PARAMETER = {"SAR": "lambda", "SEM": "rho"}


@checked_keywords
def binary(
    listw: Any,
    *,
    coef: Sequence[float],
    lam: float,
    model: Literal["SAR", "SEM"] = "SAR",
    link: Literal["probit", "logit"] = "probit",
    X: Any = None,
    seed: int | np.random.Generator = 0,
) -> Sample:
    """Simulate a binary outcome for each unit of the weights.

    Parameters
    ----------
    listw : weights
        In any form that the estimators take.
    coef : sequence of float
        The intercept, and then one slope per regressor.
    lam : float
        The spatial parameter: ``lambda`` for ``"SAR"``, ``rho`` for ``"SEM"``.
    model : {"SAR", "SEM"}
        Whether the latent outcome depends on the neighbours', or only its error does.
    link : {"probit", "logit"}
        Standard normal or standard logistic errors.
    X : DataFrame or array of shape (n, slopes), optional
        The regressors; by default standard normal, called x1, x2, ... A leading column of ones
        is the intercept, and can be left out. A frame is matched to the weights as an
        estimator's data is.
    seed : int or Generator

    Returns
    -------
    Sample
        ``formula``, ``data`` (in the weights' order, with the response y), ``listw``, ``truth``.

    Examples
    --------
    >>> import spldv_py as sp
    >>> listw = sp.datasets.load_col_old().listw
    >>> sp.simulate.binary(listw, coef=[0, 1, -0.5], lam=0.6)
    Sample('y ~ x1 + x2', 49 rows, truth: Intercept=0, x1=1, x2=-0.5, lambda=0.6)
    """
    parameter = _SPATIAL_PARAMETER[check_choice("model", model, _SPATIAL_PARAMETER)]
    errors = LINKS[check_choice("link", link, LINKS)]
    delta, rng = check_coefficients("coef", coef), generator(seed)
    weights = checked_weights(listw)
    spatial, ids = SpatialFilter(weights.matrix), weights.ids
    data = regressor_frame(X, spatial.n, len(delta) - 1, rng)
    if isinstance(X, pd.DataFrame | pd.Series):
        data = data.iloc[np.argsort(match_rows(data, weights, takes_unit=False).positions)]
    data = data.set_axis(pd.RangeIndex(spatial.n) if ids is None else ids)
    names = ["Intercept", *data.columns, parameter]
    check_names(["y", *names])
    with using_threads():
        lam = check_dependence("lam", lam, spatial)
        index, noise = delta[0] + data.to_numpy() @ delta[1:], errors.noise(rng, spatial.n)
        y = Dependence.of(model, spatial).spread(np.array([lam]), index, noise) > 0
    formula = linear_formula("y", list(data.columns))
    data.insert(0, "y", y.astype(int))
    return Sample(formula, data, listw, true_values(dict(zip(names, [*delta, lam], strict=True))))


@checked_keywords
def panel(
    listw: Any,
    *,
    periods: int = 10,
    coef: Sequence[float] = (0.0, 1.0, -0.5),
    lam: float = 0.5,
    sigma2_unit: float = 1.0,
    model: Literal["SAR", "SEM"] = "SAR",
    X: Any = None,
    seed: int | np.random.Generator = 0,
) -> Sample:
    """Simulate the panel model of `sbinary_bayes`.

    Parameters
    ----------
    listw : weights
        In any form that the estimators take; the same in every period.
    periods : int
    coef : sequence of float
        The intercept, and then one slope per regressor.
    lam : float
        The spatial parameter: ``lambda`` for ``"SAR"``, ``rho`` for ``"SEM"``.
    sigma2_unit : float
        The variance of the normal unit effects; 0 for none.
    model : {"SAR", "SEM"}
        Whether the latent outcome depends on the neighbours', or only its error does.
    X : DataFrame or array of shape (periods × n, slopes), optional
        The regressors, period by period and in the weights' order; by default standard normal.
    seed : int or Generator

    Returns
    -------
    Sample
        Its data has the columns ``unit``, ``time`` (from 1) and ``y``, then the regressors, and
        last the true ``unit_effect``.

    Examples
    --------
    >>> import spldv_py as sp
    >>> sp.simulate.panel(sp.datasets.load_col_old().listw, periods=5, coef=[0, 1])
    Sample('y ~ x1', 245 rows, truth: Intercept=0, x1=1, lambda=0.5, sigma2_unit=1)
    """
    dependence = "lambda" if check_choice("model", model, ("SAR", "SEM")) == "SAR" else "rho"
    periods, rng = check_count("periods", periods), generator(seed)
    delta, variance = check_coefficients("coef", coef), check_number("sigma2_unit", sigma2_unit)
    if variance < 0:
        raise InputError(f"sigma2_unit is {variance:g}. Give a variance, 0 or more.")
    W, ids = weights_matrix(listw)
    spatial = SpatialFilter(W)
    data = regressor_frame(X, periods * spatial.n, len(delta) - 1, rng)
    effects = np.sqrt(variance) * rng.standard_normal(spatial.n)
    index = (delta[0] + data.to_numpy() @ delta[1:]).reshape(periods, -1) + effects
    with using_threads():
        lam = check_dependence("lam", lam, spatial)
        spread = Dependence.of(model, spatial).spread
        y = 1.0 * np.array(
            [spread(np.array([lam]), x, PROBIT.noise(rng, spatial.n)) > 0 for x in index]
        )
    others = [dependence, "sigma2_unit"]
    frame = long_panel(ids, y, data, taken=["unit_effect", "Intercept", *others])
    frame["unit_effect"] = np.tile(effects, periods)
    names = ["Intercept", *data.columns, *others]
    truth = true_values(dict(zip(names, [*delta, lam, variance], strict=True)))
    return Sample(linear_formula("y", list(data.columns)), frame, listw, truth)
