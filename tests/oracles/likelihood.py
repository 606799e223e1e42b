"""The spatial probit's likelihood, densely and one unit at a time."""

import numpy as np
from scipy import stats
from scipy.special import log_ndtr, ndtr, ndtri_exp


def latent_moments(W, Z, theta, kind):
    """The mean and the precision of the latent vector."""
    A = np.eye(W.shape[0]) - theta[-1] * W.toarray()
    index = Z @ theta[:-1]
    return np.linalg.solve(A, index) if kind == "SAR" else index, A.T @ A


def orthant(y, mean, precision):
    """The log-likelihood, by SciPy's multivariate normal integral."""
    q = 2 * y - 1
    covariance = np.linalg.inv(precision) * np.outer(q, q)
    law = stats.multivariate_normal(cov=covariance, seed=0)
    # Older SciPy does not take these as arguments.
    law.abseps, law.releps, law.maxpts = 1e-7, 1e-4, 100_000
    return np.log(law.cdf(q * mean))


def dense_ep(mean, precision, lower, upper, sweeps=80):
    """Expectation propagation. Returns its log-likelihood, and the cavities' moments."""
    h, tau, nu = precision @ mean, np.zeros(len(mean)), np.zeros(len(mean))
    for _ in range(sweeps):
        inverse = np.linalg.inv(precision + np.diag(tau))
        mu, s = inverse @ (h + nu), np.diag(inverse)
        cavity_tau, cavity_nu = 1 / s - tau, mu / s - nu
        centre, spread = cavity_nu / cavity_tau, cavity_tau**-0.5
        a, b = (lower - centre) / spread, (upper - centre) / spread
        a, b = np.clip([a, b], -50, 50)
        mass = np.where(a > 0, ndtr(-a) - ndtr(-b), ndtr(b) - ndtr(a))
        at_a, at_b = np.exp(-np.square([a, b]) / 2) / (np.sqrt(2 * np.pi) * mass)
        shift = at_a - at_b
        shrinkage = 1 + a * at_a - b * at_b - shift**2
        matched_mean, matched_variance = centre + spread * shift, spread**2 * shrinkage
        tau = tau + 0.7 * (1 / matched_variance - cavity_tau - tau)
        nu = nu + 0.7 * (matched_mean / matched_variance - cavity_nu - nu)
    logdets = np.linalg.slogdet(precision)[1] + np.linalg.slogdet(inverse)[1]
    gaussian = (logdets + mu @ np.linalg.solve(inverse, mu) - mean @ h) / 2
    sites = np.log(mass) + (cavity_nu**2 / cavity_tau - mu**2 / s - np.log(s * cavity_tau)) / 2
    return gaussian + sites.sum(), centre, spread**2


def ep_loglik(y, W, Z, theta, kind):
    lower, upper = np.where(y == 1, 0, -np.inf), np.where(y == 1, np.inf, 0)
    return dense_ep(*latent_moments(W, Z, theta, kind), lower, upper)[0]


def ghk_log_weights(y, mean, precision, tau, nu, uniforms):
    """Log weights, whose exponentials average to the likelihood; ``uniforms`` is units by draws."""
    q, h, M = 2 * y - 1, precision @ mean, precision + np.diag(tau)
    L, mu = np.linalg.cholesky(M), np.linalg.solve(M, h + nu)
    logdets = np.linalg.slogdet(precision)[1] - np.linalg.slogdet(M)[1]
    logs = np.full(uniforms.shape[1], (logdets + mu @ (h + nu) - mean @ h) / 2)
    latent = np.zeros(uniforms.shape)
    for j in reversed(range(len(y))):
        d = L[j, j] ** 2
        c = mu[j] - L[j + 1 :, j] @ (latent[j + 1 :] - mu[j + 1 :, None]) / L[j, j]
        own_d = d - tau[j]
        own_c = (d * c - nu[j]) / own_d
        log_p = log_ndtr(q[j] * own_c * np.sqrt(own_d))
        logs += log_p + (np.log(d / own_d) + own_d * own_c**2 - d * c**2) / 2
        latent[j] = own_c - q[j] * ndtri_exp(np.log(uniforms[j]) + log_p) / np.sqrt(own_d)
    return logs


def differences(function, theta, step):
    """Central differences; the last axis is the parameter's."""
    moves = step * np.eye(len(theta))
    return np.stack([function(theta + h) - function(theta - h) for h in moves], -1) / (2 * step)
