"""A system of spatial probits in dense algebra. Latent values are stacked equation by equation."""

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


def draw_correlation(M, shape, rng):
    """LKJ with a shape of one or more, by rejection from the cube."""
    while True:
        upper = np.triu(rng.uniform(-1, 1, (M, M)), 1)
        matrix = np.eye(M) + upper + upper.T
        values = np.linalg.eigvalsh(matrix)
        if values[0] > 0 and rng.random() < values.prod() ** (shape - 1):
            return matrix


def draw_lags(M, cross, rng):
    """Uniform on the stable region of row-standardised weights."""
    if not cross:
        return np.diag(rng.uniform(-1, 1, M))
    return rng.dirichlet(np.ones(M + 1), M)[:, :M] * rng.choice([-1, 1], (M, M))


def draw_covariance(M, shape, scale, rng):
    """The inverse Wishart whose variances are inverse gamma."""
    return invwishart.rvs(2 * shape + M - 1, 2 * scale * np.eye(M), random_state=rng)
