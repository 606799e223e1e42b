"""Counts by brute force: SciPy's probabilities on a fine grid, and dense Gauss-Hermite sums."""

import itertools

import numpy as np
from scipy import optimize, special, stats


def log_probability(family, y, latent, size=1.0, alpha=0.0):
    if family == "binomial":
        ways = -np.log(size + 1) - special.betaln(y + 1, size - y + 1)
        return ways + y * special.log_expit(latent) + (size - y) * special.log_expit(-latent)
    mean = size * np.exp(latent)
    if alpha == 0:
        return stats.poisson.logpmf(y, mean)
    return stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * mean))


def tilted_moments(family, y, size, alpha, centre, sd):
    """The kernel's twin, for one row."""

    def log_weight(z):
        with np.errstate(all="ignore"):
            value = log_probability(family, y, centre + sd * z, size, alpha) + stats.norm.logpdf(z)
        return np.nan_to_num(value, nan=-1e300, neginf=-1e300)

    z = np.linspace(-60, 60, 4001)
    for _ in range(3):  # each pass narrows the grid to where the weight is
        logs = log_weight(z)
        first, last = np.flatnonzero(logs > logs.max() - 50)[[0, -1]]
        z = np.linspace(z[max(first - 1, 0)], z[min(last + 1, len(z) - 1)], 4001)
    logs = log_weight(z)
    shares = special.softmax(logs)
    mean = shares @ z
    variance, third, fourth = (shares @ (z - mean) ** k for k in (2, 3, 4))
    log_mass = special.logsumexp(logs) + np.log(z[1] - z[0])
    return np.array([log_mass, mean, variance, third / variance**1.5, fourth / variance**2 - 3])


def posterior(log_site, mean, covariance, nodes=8):
    """Return the log-likelihood, and weighted points of y* given y, for a few dimensions."""
    prior = stats.multivariate_normal(mean, covariance)
    top = optimize.minimize(lambda v: -log_site(v).sum() - prior.logpdf(v), mean).x
    bend = (2 * log_site(top) - log_site(top + 1e-3) - log_site(top - 1e-3)) / 1e-6
    spread = np.linalg.inv(np.linalg.inv(covariance) + np.diag(bend))
    z, weights = special.roots_hermitenorm(nodes)
    grid = np.array(list(itertools.product(range(nodes), repeat=len(mean))))
    points = top + z[grid] @ np.linalg.cholesky(spread).T
    logs = log_site(points).sum(axis=1) + prior.logpdf(points)
    logs += np.log(weights / weights.sum())[grid].sum(axis=1)
    logs -= stats.multivariate_normal(top, spread).logpdf(points)
    return special.logsumexp(logs), points, special.softmax(logs)
