"""The baseline: two-step probit GMM in plain NumPy, with a dense inverse at every λ."""

import numpy as np
from scipy import linalg, optimize
from scipy.special import log_ndtr

from spldv_py.arrays import Floats


def two_step_gmm(y: Floats, Z: Floats, W: Floats) -> tuple[Floats, Floats]:
    """Return the estimates and their efficient errors; Z's first column is the intercept."""
    n, q = len(y), 2 * y - 1
    H = np.hstack([Z, W @ Z[:, 1:], W @ (W @ Z[:, 1:])])

    def index(theta: Floats) -> Floats:
        B = linalg.inv(np.eye(n) - theta[-1] * W)
        return B @ (Z @ theta[:-1]) / np.linalg.norm(B, axis=1)

    def solve(S: Floats, start: Floats) -> optimize.OptimizeResult:
        whitened = linalg.solve_triangular(np.linalg.cholesky(S), H.T, lower=True) / n
        return optimize.least_squares(
            lambda theta: whitened @ (q * _mills(q * index(theta))), start, method="lm"
        )

    first = solve(H.T @ H / n, np.append(np.linalg.lstsq(Z, q)[0], 0.3)).x
    a = index(first)
    second = solve(H.T * (_mills(a) * _mills(-a)) @ H / n, first)
    return second.x, np.sqrt(linalg.inv(second.jac.T @ second.jac).diagonal() / n)


def _mills(x: Floats) -> Floats:
    return np.exp(-x * x / 2 - log_ndtr(x)) / np.sqrt(2 * np.pi)
