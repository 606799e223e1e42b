"""Panels in which each unit adopts at most once: `transition` and `duration`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats, Sparse
from spldv_py.errors import InputError
from spldv_py.inputs.options import (
    check_choice,
    check_count,
    check_flag,
    check_number,
    checked_keywords,
    finite_array,
)
from spldv_py.inputs.panel.baseline import check_breaks, spans_of
from spldv_py.inputs.panel.locations import METRICS, Locations, check_degrees
from spldv_py.inputs.resampling import draw_adoptions
from spldv_py.inputs.weights.scaling import row_standardise, weights_matrix
from spldv_py.runtime.memory import require_memory
from spldv_py.runtime.threads import using_threads
from spldv_py.samplers.duration.model import correlation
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

_COORDS = ("east", "north")
_MOST_EXACT = 3000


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
        for period in draw_adoptions([W] * periods, index, np.zeros(n), lam, copying, rescale, rng):
            latent[period.number, period.at_risk] = period.latent
    y = 1 * (np.isnan(latent) | (latent > 0)).ravel()
    data = long_panel(ids, n, {"y": y}, regressors, {}, ["Intercept", *extra])
    truth = true_values(
        {**dict(zip(["Intercept", *regressors], delta, strict=True)), **lags.truth, **extra}
    )
    formula = linear_formula("y", list(regressors.columns), lags.variables)
    options = {"duration": duration is not None, "restandardize": rescale, "likelihood": "ep"}
    estimator = "sbinary_transition", {"unit": "unit", "time": "time", **options}
    by_row = pd.Series(latent.ravel(), name="latent")
    return Sample(formula, data, listw, truth, by_row, None, estimator)


@checked_keywords
def duration(
    listw: Any,
    *,
    periods: int = 20,
    coef: Sequence[float] = (0.6, -0.4),
    lag_adopted: float | None = 0.5,
    log_hazard: float | Sequence[float] = -3.0,
    breaks: Sequence[float] = (),
    sigma2_unit: float = 0.5,
    range: float | None = None,
    coords: Any = None,
    metric: Literal["euclidean", "haversine"] = "euclidean",
    y_lag: int = 1,
    lag_coef: Sequence[float] | Mapping[str, float] | None = None,
    X: Any = None,
    seed: int | np.random.Generator = 0,
) -> Sample:
    """Simulate the model of `sduration`, from a start at which no unit has adopted.

    Parameters
    ----------
    listw : weights
        In any form that the estimators take; the same in every period.
    periods : int
    coef : sequence of float
        One slope per regressor. There is no intercept.
    lag_adopted : float or None
        The effect of the weight on neighbours that have adopted. With None, fit with
        ``copycat=False``.
    log_hazard : float or sequence of float
        The baseline: one value more than there are ``breaks``.
    breaks : sequence
        The periods, counted from 1, after which the baseline changes.
    sigma2_unit : float
        The frailties' variance. With 0, fit with ``frailty=None``.
    range : float, optional
        If given, frailties have the correlation exp(−distance / range); if not, none. Beyond
        3,000 locations they come from the sparse approximation that `sduration` fits.
    coords : array of shape (n, 2), optional
        The units' locations, in the weights' order. Given a ``range``, they are by default
        uniform on the unit square.
    metric : {"euclidean", "haversine"}
    y_lag : int
        The periods, 1 or more, until an adoption affects the neighbours.
    lag_coef : sequence or mapping, optional
        As for `binary`.
    X : DataFrame or array of shape (periods × n, slopes), optional
        The regressors, period by period and in the weights' order; by default standard normal.
    seed : int or Generator

    Returns
    -------
    Sample
        Its data has the columns ``unit``, ``time`` (from 1), ``y``, which stays 1, and the true
        ``frailty``. Any locations are in ``east`` and ``north``. ``latent`` is the log hazard
        plus a Gumbel error: a unit adopts where it is positive, and after that it is NaN.

    Raises
    ------
    InputError
        If an option is out of range, or the weights or ``X`` have the wrong shape.

    See Also
    --------
    spldv_py.sduration : Fit this model.

    References
    ----------
    Čížek, P., Lei, J. and Ligthart, J. E. (2012). The determinants of VAT introduction: a spatial
    duration analysis. CentER Discussion Paper 2012-071, Tilburg University.

    Examples
    --------
    >>> import spldv_py as sp
    >>> sp.simulate.duration(sp.datasets.load_col_old().listw, periods=5, coef=[1], sigma2_unit=0)
    Sample('y ~ x1', 245 rows, truth: x1=1, lag_adopted=0.5, log_hazard[1]=-3)
    """
    periods, y_lag = check_count("periods", periods), check_count("y_lag", y_lag)
    slopes, rng = check_coefficients("coef", coef), generator(seed)
    copying = (
        {} if lag_adopted is None else {"lag_adopted": check_number("lag_adopted", lag_adopted)}
    )
    baseline, by_period = _baseline(log_hazard, breaks, periods)
    covariance = _covariance(sigma2_unit, range)
    W, ids = weights_matrix(listw)
    n = W.shape[0]
    regressors = regressor_frame(X, periods * n, len(slopes), rng)
    with using_threads():
        by_unit = _frailties(n, covariance, coords, check_choice("metric", metric, METRICS), rng)
    lags = Lags.of(lag_coef, regressors, W)
    index = (regressors.to_numpy() @ slopes + lags.values).reshape(periods, n) + by_period
    index += by_unit["frailty"]
    y, latent = _draw_adoptions(W, index, copying.get("lag_adopted", 0.0), y_lag, rng)
    extra = {name: np.tile(values, periods) for name, values in by_unit.items()}
    others = lags.truth | copying | baseline | covariance
    data = long_panel(ids, n, {"y": y.ravel().astype(int)}, regressors, extra, others)
    truth = true_values(dict(zip(regressors.columns, slopes, strict=True)) | others)
    frailties = pd.Series(by_unit["frailty"], pd.Index(data["unit"][:n]), name="unit_effect")
    formula = linear_formula("y", list(regressors.columns), lags.variables)
    by_row = pd.Series(latent.ravel(), name="latent")
    options = {"copycat": bool(copying), "y_lag": y_lag, "frailty": None}
    estimator = "sduration", {"unit": "unit", "time": "time", **options}
    return Sample(formula, data, listw, truth, by_row, frailties if covariance else None, estimator)


def _baseline(log_hazard: Any, breaks: object, periods: int) -> tuple[dict[str, float], Floats]:
    """Return the named levels, and a column with that of each period."""
    cuts = check_breaks(breaks)
    levels = check_coefficients(
        "log_hazard", [log_hazard] if np.isscalar(log_hazard) else log_hazard
    )
    if len(levels) != len(cuts) + 1:
        raise InputError(
            f"log_hazard has {len(levels)} value(s) for {len(cuts)} break(s). Give one for each "
            f"of the {len(cuts) + 1} piece(s)."
        )
    spans = spans_of(pd.RangeIndex(1, periods + 1, name="time"), cuts)
    return {f"log_hazard[{j}]": x for j, x in enumerate(levels, 1)}, levels[spans, None]


def _covariance(variance: object, phi: object) -> dict[str, float]:
    if check_number("sigma2_unit", variance) == 0 and phi is None:
        return {}
    given = {"sigma2_unit": variance} | ({} if phi is None else {"range": phi})
    return {name: check_number(name, value, above=0) for name, value in given.items()}


def _frailties(
    n: int, covariance: dict[str, float], coords: Any, metric: str, rng: np.random.Generator
) -> dict[str, Floats]:
    """Return the units' frailties, and their coordinates if they have any."""
    sd, spatial = math.sqrt(covariance.get("sigma2_unit", 0)), "range" in covariance
    if coords is None and not spatial:
        return {"frailty": sd * rng.standard_normal(n)}
    points = rng.random((n, 2)) if coords is None else finite_array(coords)
    if points is None or points.shape != (n, 2):
        raise InputError(f"coords must be {n:,} rows of two finite numbers, one row for each unit.")
    check_degrees(points, _COORDS, metric)
    values = rng.standard_normal(n)
    if spatial:
        values = _correlated(values, Locations.of(points, metric, _MOST_EXACT), covariance["range"])
    return {"frailty": sd * values, **dict(zip(_COORDS, points.T, strict=True))}


def _correlated(normals: Floats, locations: Locations, phi: float) -> Floats:
    sites = len(locations.points)
    if locations.sparse:
        pattern = locations.neighbourhoods()
        return pattern.solve(pattern.root(phi), normals[None, :sites])[0, locations.site]
    require_memory(
        32 * sites**2, f"The covariance of frailties at {sites:,} locations", "Use fewer units."
    )
    root = np.linalg.cholesky(correlation(locations.distances(), phi))
    return (root @ normals[:sites])[locations.site]


def _draw_adoptions(
    W: Sparse, index: Floats, copying: float, lag: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return who has adopted by the end of each period, and the latent values of those at risk."""
    y, latent = np.zeros((lag + len(index), W.shape[0])), np.empty_like(index)
    for period, own in enumerate(index):
        gumbel, earlier = -np.log(-np.log1p(-rng.random(len(own)))), y[lag + period - 1]
        latent[period] = np.where(earlier, np.nan, own + copying * (W @ y[period]) + gumbel)
        y[lag + period] = np.maximum(earlier, latent[period] > 0)
    return y[lag:], latent
