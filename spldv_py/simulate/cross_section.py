"""`simulate.binary`: one cross-section from a spatial probit or logit."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from spldv_py.estimators.links import LINKS
from spldv_py.estimators.outcomes import draw_outcome
from spldv_py.inputs.keywords import checked_keywords
from spldv_py.inputs.matching import match_rows
from spldv_py.inputs.options import check_choice
from spldv_py.inputs.weights import weights_matrix
from spldv_py.runtime.threads import using_threads
from spldv_py.simulate.sample import (
    Sample,
    check_coefficients,
    check_dependence,
    check_names,
    generator,
    linear_formula,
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
    W, ids = weights_matrix(listw)
    spatial = SpatialFilter(W)
    data = regressor_frame(X, spatial.n, len(delta) - 1, rng)
    if isinstance(X, pd.DataFrame | pd.Series):
        data = data.iloc[np.argsort(match_rows(data, ids, spatial.n, "auto").positions)]
    data = data.set_axis(pd.RangeIndex(spatial.n) if ids is None else ids)
    names = ["Intercept", *data.columns, parameter]
    check_names(["y", *names])
    with using_threads():
        lam = check_dependence("lam", lam, spatial)
        y = draw_outcome(spatial, delta[0] + data.to_numpy() @ delta[1:], lam, model, errors, rng)
    formula = linear_formula("y", list(data.columns))
    data.insert(0, "y", y.astype(int))
    return Sample(formula, data, listw, true_values(dict(zip(names, [*delta, lam], strict=True))))
