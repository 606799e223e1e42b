"""Latent dynamics with dense matrices, period by period, and samples from far into a process."""

import numpy as np
import pandas as pd


def nearest(n, k=4, seed=0):
    """Return asymmetric, row-standardised weights."""
    points = np.random.default_rng(seed).random((n, 2))
    order = np.argsort(((points[:, None] - points) ** 2).sum(axis=2), axis=1)[:, 1 : k + 1]
    W = np.zeros((n, n))
    np.put_along_axis(W, order, 1 / k, axis=1)
    return W


def panel(W, periods, seed, lam=0.3, phi=0.4, theta=0.0, effects=0.0, level=0.0, slope=0.7):
    """Cut the last periods from a long run, in which x persists too."""
    rng, n = np.random.default_rng(seed), len(W)
    B, alpha = np.linalg.inv(np.eye(n) - lam * W), np.sqrt(effects) * rng.standard_normal(n)
    x, y, frames = rng.standard_normal(n), np.zeros(n), []
    for t in range(-150, periods):
        x = 0.6 * x + 0.8 * rng.standard_normal(n)
        y = B @ (phi * y + theta * W @ y + slope * x + alpha + rng.standard_normal(n))
        if t >= 0:
            frames.append(pd.DataFrame({"unit": range(n), "time": t, "x": x, "star": y + level}))
    data = pd.concat(frames, ignore_index=True)
    return data.assign(y=(data["star"] > level).astype(int))


def moments(W, x, p):
    """Return the mean and covariance of y* in a balanced panel. ``x`` is (periods, units)."""
    get, (periods, n) = lambda name, default=0.0: p.get(name, default), x.shape
    eye, phi = np.eye(n), p["persistence"]
    B, C = np.linalg.inv(eye - get("lambda") * W), phi * eye + get("diffusion") * W
    errors = get("sigma", 1.0) * np.linalg.inv(eye - get("rho") * W)
    # Each y* as a constant, then loadings on the effects, the start-up and each period's errors.
    alpha, y = np.zeros((2, n, 1 + n * (2 + periods)))
    alpha[:, 1 : 1 + n] = np.sqrt(get("sigma2_unit")) * eye
    y[:, 0] = get("initial~Intercept") + p["initial~x"] * x[0] + get("initial~lag_x") * W @ x[0]
    y[:, 1 + n : 1 + 2 * n] = p["initial~sigma"] * eye
    y, rows = np.linalg.solve(eye - p["initial~lambda"] * W, y + alpha / (1 - phi)), []
    for t in range(periods):
        right = C @ y + alpha
        right[:, 0] += p["Intercept"] + p["x"] * x[t] + get("lag_x") * W @ x[t]
        right[:, 1 + n * (2 + t) :][:, :n] += errors * np.exp(get("scale~x") * x[t])
        rows.append(y := B @ right)
    stacked = np.vstack(rows)
    return stacked[:, 0], stacked[:, 1:] @ stacked[:, 1:].T


def multiplier(W, p, horizon):
    """Return what a lasting change in x does to y*, so many periods on."""
    eye = np.eye(len(W))
    A, C = eye - p.get("lambda", 0) * W, p["persistence"] * eye + p.get("diffusion", 0) * W
    moved, change = np.zeros_like(W), p["x"] * eye + p.get("lag_x", 0) * W
    if horizon == "long":
        return np.linalg.solve(A - C, change)
    for _ in range(horizon + 1):
        moved = np.linalg.solve(A, C @ moved + change)
    return moved
