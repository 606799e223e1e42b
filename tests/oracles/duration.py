"""The duration model from its definition: tables of periods by units, and dense matrices."""

import numpy as np
import pandas as pd
from scipy import integrate, stats
from scipy.special import logsumexp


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


def vecchia_precision(distance, phi, columns):
    """Each site is regressed on its earlier ``columns``, one small dense system at a time."""
    correlation, root = np.exp(-distance / phi), np.eye(len(distance))
    for j in range(1, len(distance)):
        near = columns[j][columns[j] < j]
        slopes = np.linalg.solve(correlation[np.ix_(near, near)], correlation[near, j])
        root[j, near] = -slopes
        root[j] /= np.sqrt(1 - slopes @ correlation[near, j])
    return root.T @ root


def shared_frailty_posterior(y, x, group, grids):
    """The Poisson model's posterior on grids of slope, level and log σ, by quadrature.

    The coefficients have a flat prior, and σ² an inverse gamma of shape 1 and scale 0.25.
    """
    slope, level, log_sd = (grid[..., None, None] for grid in np.ix_(*grids))
    exposure = np.array([np.bincount(group, np.exp(b * x)) for b in grids[0]])
    z = np.linspace(-5, 5, 41)
    shift = level + np.exp(log_sd) * z
    logs = np.bincount(group, y)[:, None] * shift - exposure[:, None, None, :, None] * np.exp(shift)
    density = logsumexp(logs - z**2 / 2, axis=-1).sum(axis=-1)
    density += (slope * (y @ x) - 2 * log_sd - 0.25 * np.exp(-2 * log_sd))[..., 0, 0]
    return np.exp(density - logsumexp(density))
