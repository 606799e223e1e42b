"""The duration model from its definition: tables of periods by units, and dense matrices."""

import numpy as np
import pandas as pd
from scipy import integrate, stats


def risk_rows(data, W, x_lag=0, y_lag=1, lagged=()):
    """The rows at risk of a balanced panel, sorted by time and unit, with their regressors."""
    wide = data.pivot(index="time", columns="unit")
    y, W = wide["y"].to_numpy(), W.toarray()
    earlier = np.vstack([np.zeros((max(y_lag, 1), len(W))), y])
    rows = data.sort_values(["time", "unit"]).copy()
    for name in ("x1", "x2"):
        rows[name] = wide[name].shift(x_lag).to_numpy().ravel()
    for name in lagged:
        rows[f"lag_{name}"] = (wide[name].shift(x_lag).to_numpy() @ W.T).ravel()
    rows["lag_adopted"] = ((earlier[: len(y)] if y_lag else y) @ W.T).ravel()
    at_risk = np.vstack([np.zeros(len(W)), y[:-1]]).ravel() == 0
    return rows[at_risk & rows["x1"].notna()]


def log_likelihood(y, log_hazard, likelihood="cloglog"):
    """Of each row."""
    hazard = np.exp(log_hazard)
    if likelihood == "poisson":
        return stats.poisson.logpmf(y, hazard)
    return np.where(y > 0, np.log(-np.expm1(-hazard)), -hazard)


def integrated_log_likelihood(y, log_hazard, mean, sd, likelihood="cloglog"):
    """Of one unit's rows, with its frailty integrated over a normal by adaptive quadrature."""

    def integrand(z):
        rows = log_likelihood(y, log_hazard + mean + sd * z, likelihood)
        return np.exp(rows.sum() - z * z / 2) / np.sqrt(2 * np.pi)

    return np.log(integrate.quad(integrand, -9, 9, epsabs=0, epsrel=1e-9)[0])


def conditional_normal(covariance, values, unit):
    """The mean and deviation of one element of a centred normal, given the others."""
    others = np.arange(len(covariance)) != unit
    slopes = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, unit])
    return slopes @ values[others], np.sqrt(
        covariance[unit, unit] - slopes @ covariance[others, unit]
    )


def design(fit, breaks=(), times=None):
    """A fit's regressors, then the indicators of its baseline."""
    span = np.zeros(fit.nobs, int) if times is None else np.searchsorted(breaks, times[fit.X.index])
    return np.column_stack([fit.X, pd.get_dummies(span).to_numpy(float)])
