"""A system of spatial probits in dense algebra. Latent values are stacked equation by equation."""

from functools import cache

import numpy as np
from scipy.stats import invwishart


def dense_filter(terms, lam):
    """S, from {(equation, lagged outcome): weights}."""
    n = terms[0, 0].shape[0]
    S = np.eye(len(lam) * n)
    for (m, l), W in terms.items():
        S[m * n : (m + 1) * n, l * n : (l + 1) * n] -= lam[m, l] * W
    return S


def latent_moments(terms, lam, correlation, index):
    """The mean and covariance of all latent values, given the (M, n) index Z delta + alpha."""
    B = np.linalg.inv(dense_filter(terms, lam))
    return B @ index.ravel(), B @ np.kron(correlation, np.eye(index.shape[1])) @ B.T


def draw_correlation(fixed, shape, rng):
    """LKJ with a shape of one or more, given the entries that are not NaN, by rejection."""
    while True:
        upper = np.triu(rng.uniform(-1, 1, fixed.shape), 1)
        matrix = np.where(np.isnan(fixed), upper + upper.T, fixed)
        values = np.linalg.eigvalsh(matrix)
        if values[0] > 0 and rng.random() < values.prod() ** (shape - 1):
            return matrix


def draw_lags(fixed, rng):
    """Uniform on the stable region of row-standardised weights, given the lags that are not NaN."""
    lam = np.nan_to_num(fixed)
    for row, free in zip(lam, np.isnan(fixed), strict=True):
        shares = rng.dirichlet(np.ones(free.sum() + 1))[1:]
        row[free] = (1 - abs(row).sum()) * shares * rng.choice([-1, 1], len(shares))
    return lam


def draw_bounded_lags(fixed, bounds, rng):
    """Uniform within the bounds, where the absolute values have a spectral radius below one."""
    while True:
        lam = np.where(np.isnan(fixed), rng.uniform(*bounds, fixed.shape), fixed)
        if abs(np.linalg.eigvals(abs(lam))).max() < 1:
            return lam


def draw_covariance(fixed, shape, scale, rng):
    """The inverse Wishart whose variances are inverse gamma, given the entries that are not NaN.

    With every covariance fixed at zero, the variances are still those inverse gammas.
    """
    M, free = len(fixed), np.isnan(fixed)
    if free.all():
        return invwishart.rvs(2 * shape + M - 1, 2 * scale * np.eye(M), random_state=rng)
    if np.array_equal(np.where(free, 1, fixed), np.eye(M)):
        return np.diag(scale / rng.gamma(shape, size=M))
    matrices, chances = _weighted_covariances(fixed.tobytes(), M, shape, scale)
    return matrices[np.searchsorted(chances, rng.random())].copy()


@cache
def _weighted_covariances(fixed, M, shape, scale, size=100_000):
    """Importance sampling, from log-uniform variances and uniform correlations."""
    fixed, rng = np.frombuffer(fixed).reshape(M, M), np.random.default_rng(0)
    free = np.isnan(fixed)
    variances = np.where(np.diag(free), np.exp(rng.uniform(-2.5, 2.5, (size, M))), np.diag(fixed))
    bounds = np.sqrt(variances[:, :, None] * variances[:, None])
    upper = np.triu(rng.uniform(-1, 1, (size, M, M)), 1)
    matrices = np.where(free, bounds * (np.eye(M) + upper + upper.swapaxes(1, 2)), fixed)
    values = np.linalg.eigvalsh(matrices)
    valid = values[:, 0] > 0
    density = np.prod(values[valid] ** -(shape + M) * np.exp(-scale / values[valid]), axis=1)
    weights = density * bounds[valid][:, np.triu(free)].prod(axis=1)
    return matrices[valid], np.cumsum(weights) / weights.sum()
