"""A system's indices and its marginal, joint and conditional probabilities.

Joint probabilities follow Plackett (1954): the derivative in one correlation is that pair's density
at zero, times the probability of the others' signs given the pair. So we integrate along the line
from independence.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from math import comb

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.estimators.likelihood.ep import BoundedGaussian, Sites, fixed_point, outcome_bounds
from spldv_py.model.links import PROBIT
from spldv_py.postestimation.system.model import SystemAtDraw, SystemDraw, SystemModel, evenly
from spldv_py.runtime.memory import require_memory

# Joint probabilities of many outcomes, and conditional ones, are too slow for every draw.
_MOST_DENSITIES = 1.5e8
_FEWEST_DRAWS = 40
_SITE_TOLERANCE = 1e-5

MOST_VARIABLES = 5

# Gauss-Legendre in u, with t = 1 − u³: the nodes crowd where a high correlation is reached.
_u, _weights = np.polynomial.legendre.leggauss(24)
_NODES, _WEIGHTS = 1 - ((_u + 1) / 2) ** 3, 1.5 * _weights * ((_u + 1) / 2) ** 2


@dataclass(frozen=True, eq=False)
class SystemPrediction:
    """``kind`` is "link", "response" or "joint". ``observed`` holds outcomes to condition on."""

    model: SystemModel
    kind: str
    observed: Floats | None

    def mean(self, draws: Sequence[SystemDraw]) -> Floats:
        """Return the posterior means, with a row for each outcome or pattern of outcomes."""
        return self.model.mean(self._affordable(draws), self._evaluate)

    def table(self, draws: Sequence[SystemDraw]) -> Floats:
        """Return the means, deviations and ends of 95% intervals, as (rows, 4, n)."""
        draws, spatial = self._affordable(draws), self.model.spatial
        require_memory(
            24.0 * len(draws) * (2**spatial.M if self.kind == "joint" else spatial.M) * spatial.n,
            f"Keeping {len(draws):,} draws of every prediction",
            "Use se=False, or predict for fewer periods at a time.",
        )
        values = self.model.each(draws, self._evaluate)
        ends = np.quantile(values, [0.025, 0.975], axis=0)
        return np.stack([values.mean(axis=0), values.std(axis=0, ddof=1), *ends], axis=1)

    def _affordable(self, draws: Sequence[SystemDraw]) -> Sequence[SystemDraw]:
        if self.observed is not None:
            return evenly(draws, _FEWEST_DRAWS)
        cost = self.model.spatial.n * orthant_cost(self.model.spatial.M)
        joint = self.kind == "joint"
        return evenly(draws, max(_MOST_DENSITIES / cost, _FEWEST_DRAWS)) if joint else draws

    def _evaluate(self, solved: SystemAtDraw) -> Floats:
        if self.kind == "joint":
            patterns = orthant_probabilities(solved.index(), solved.covariance())
            return patterns.reshape(-1, self.model.spatial.n)
        index = solved.index() if self.observed is None else _leave_one_out(solved, self.observed)
        return index if self.kind == "link" else PROBIT.cdf(index)


def _leave_one_out(solved: SystemAtDraw, observed: Floats) -> Floats:
    """Return the index of each cavity, which holds every outcome but that one of that row."""
    parameters = solved.draw.parameters
    factor, linear = solved.model.spatial.gaussian(
        parameters.lam, parameters.correlation, solved.own_index
    )
    target = BoundedGaussian(factor, linear, *outcome_bounds(observed.ravel()))
    state = fixed_point(target, Sites(*np.zeros((2, observed.size))), _SITE_TOLERANCE)
    return (state.cavity_mean / np.sqrt(state.cavity_variance)).reshape(observed.shape)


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
    scores = (a[i] - r * a[j]) / room, (a[j] - r * a[i]) / room
    density = np.exp(-(a[i] * scores[0] + a[j] * scores[1]) / 2) / (2 * np.pi * np.sqrt(room))
    if len(a) == 2:
        return density
    rest = np.delete(np.arange(len(a)), [i, j])
    x, y = t * correlation[rest, i], t * correlation[rest, j]
    among = np.where(np.eye(len(rest))[:, :, None], 1, t * correlation[np.ix_(rest, rest)])
    explained = (x[:, None] * (x - r * y) + y[:, None] * (y - r * x)) / room
    return density * orthant_probabilities(
        a[rest] - x * scores[0] - y * scores[1], among - explained
    )
