"""Dense versions of the choice and selection models, written without the package."""

import numpy as np
from scipy import linalg, stats


def reduced_form(W, spatial, index, covariance):
    """The mean and covariance of y*, equation by equation, given each one's λ and ρ."""
    W, I = W.toarray(), np.eye(W.shape[0])
    B = [np.linalg.inv(I - lam * W) for lam, _ in spatial]
    root = linalg.block_diag(
        *(b @ np.linalg.inv(I - rho * W) for b, (_, rho) in zip(B, spatial, strict=True))
    )
    return linalg.block_diag(*B) @ np.ravel(index), root @ np.kron(covariance, I) @ root.T


def positive(mean, covariance):
    """The chance that every one of these normals is positive."""
    normal = stats.multivariate_normal(-mean, covariance, seed=0)
    normal.maxpts, normal.abseps = 30_000, 1e-8
    return normal.cdf(np.zeros(len(mean)))


def leads(chosen, count):
    """From the utilities less the first's, to the chosen one's less each of the others."""
    return np.delete(np.eye(count)[chosen] - np.eye(count), chosen, axis=0)[:, 1:]


def choice_likelihood(choices, mean, covariance):
    """The log probability of choices among 0, 1, ..., with −1 for one that was not seen."""
    n = len(choices)
    count = len(mean) // n + 1
    T = np.vstack([np.kron(leads(c, count), np.eye(n)[i]) for i, c in enumerate(choices) if c >= 0])
    return np.log(positive(T @ mean, T @ covariance @ T.T))


def choice_probabilities(mean, covariance, n, rows):
    """The (rows, alternatives) marginal probabilities."""
    count = len(mean) // n + 1
    contrasts = [leads(c, count) for c in range(count)]
    return np.array(
        [
            [positive(T @ mean[i::n], T @ covariance[i::n, i::n] @ T.T) for T in contrasts]
            for i in rows
        ]
    )


def selection_likelihood(s, y, mean, covariance, continuous):
    """The log density of the outcomes seen, and the log probability of the signs given them."""
    values = np.append(s, y)
    exact = (np.arange(len(values)) >= len(s)) & continuous & ~np.isnan(values)
    signed, total = ~np.isnan(values) & ~exact, 0.0
    if exact.any():
        known = covariance[np.ix_(exact, exact)]
        total = stats.multivariate_normal(mean[exact], known).logpdf(values[exact])
        gain = np.linalg.solve(known, covariance[exact]).T
        mean, covariance = (
            mean + gain @ (values - mean)[exact],
            covariance - gain @ covariance[exact],
        )
    signs = 2 * values[signed] - 1
    given = covariance[np.ix_(signed, signed)] * np.outer(signs, signs)
    return total + np.log(positive(signs * mean[signed], given))


def maximum(function, start):
    """Take Newton steps on central differences; return the estimate, its errors and the height."""
    theta, steps = np.array(start, float), 1e-4 * np.eye(len(start))

    def gradient(at):
        return np.array([function(at + h) - function(at - h) for h in steps]) / 2e-4

    hessian = np.array([gradient(theta + h) - gradient(theta - h) for h in steps]) / 2e-4
    for _ in range(4):
        theta -= np.linalg.solve(hessian, gradient(theta))
    return theta, np.sqrt(np.diag(np.linalg.inv(-hessian))), function(theta)
