"""The probability of every pattern of signs of a few correlated normal variables.

Plackett (1954): the derivative in one correlation is that pair's density at zero, times the
probability of the others' signs given the pair. So we integrate along the line from independence.
"""

from itertools import combinations
from math import comb

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.estimators.links import PROBIT

MOST_VARIABLES = 5

# Gauss-Legendre in u, with t = 1 − u³: the nodes crowd where a high correlation is reached.
_u, _weights = np.polynomial.legendre.leggauss(24)
_NODES, _WEIGHTS = 1 - ((_u + 1) / 2) ** 3, 1.5 * _weights * ((_u + 1) / 2) ** 2


def orthant_probabilities(mean: Floats, covariance: Floats) -> Floats:
    """Return the (2, ..., 2, n) probabilities; index 1 on an axis means that variable is positive.

    ``mean`` is (M, n) and ``covariance`` (M, M, n).
    """
    M, deviation = len(mean), np.sqrt(np.diagonal(covariance).T)
    a, correlation = mean / deviation, covariance / deviation / deviation[:, None]
    total = np.ones(mean.shape[1])
    for index in a:
        total = total[..., None, :] * np.stack([PROBIT.cdf(-index), PROBIT.cdf(index)])
    for i, j in combinations(range(M), 2):
        along = sum(
            w * _slope(a, correlation, i, j, t) for t, w in zip(_NODES, _WEIGHTS, strict=True)
        )
        alike = np.multiply.outer([[1, -1], [-1, 1]], correlation[i, j] * along)
        total += np.moveaxis(alike, (0, 1), (i, j))
    return np.maximum(total, 0)


def orthant_cost(M: int) -> int:
    """Count the densities evaluated for one row."""
    return 1 if M < 2 else comb(M, 2) * len(_NODES) * orthant_cost(M - 2)


def _slope(a: Floats, correlation: Floats, i: int, j: int, t: float) -> Floats:
    """Return the pair's density at zero times the others' probabilities, at correlations t R."""
    r = t * correlation[i, j]
    room = 1 - r * r
    pulls = (a[i] - r * a[j]) / room, (a[j] - r * a[i]) / room
    density = np.exp(-(a[i] * pulls[0] + a[j] * pulls[1]) / 2) / (2 * np.pi * np.sqrt(room))
    if len(a) == 2:
        return density
    rest = np.delete(np.arange(len(a)), [i, j])
    x, y = t * correlation[rest, i], t * correlation[rest, j]
    among = np.where(np.eye(len(rest))[:, :, None], 1, t * correlation[np.ix_(rest, rest)])
    explained = (x[:, None] * (x - r * y) + y[:, None] * (y - r * x)) / room
    return density * orthant_probabilities(a[rest] - x * pulls[0] - y * pulls[1], among - explained)
