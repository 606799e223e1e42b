"""The marginal, joint and conditional probabilities of a row's outcomes, and their gradients.

Joint probabilities follow Plackett (1954): the derivative in one correlation is that pair's density
at zero, times the probability of the others' signs given the pair. So we integrate along the line
from independence.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import combinations, permutations, product
from math import comb
from typing import ClassVar

import numpy as np
from scipy.special import log_ndtr

from spldv_py.arrays import Floats
from spldv_py.model.links import PROBIT
from spldv_py.postestimation.system.model import SystemAtDraw, SystemDraw, evenly
from spldv_py.runtime.lazy import cached_property

MOST_VARIABLES = 5

# Gauss-Legendre in u, with t = 1 − u³: the nodes crowd where a high correlation is reached.
_u, _weights = np.polynomial.legendre.leggauss(24)
_NODES, _WEIGHTS = 1 - ((_u + 1) / 2) ** 3, 1.5 * _weights * ((_u + 1) / 2) ** 2

# An event whose index is below this is conditioned on by integrating over its own tail.
_TAIL_INDEX = -5.0
_TAIL_NODES, _TAIL_WEIGHTS = np.polynomial.laguerre.laggauss(32)

# Joint probabilities of many outcomes are too slow for every draw.
_MOST_DENSITIES = 1.5e8
FEWEST_DRAWS = 40


class Probabilities(ABC):
    """K probabilities of each row at one draw, as functions of its M ``fitted`` indices."""

    quantity: ClassVar[str]  # for a table's title

    def __init__(self, solved: SystemAtDraw, fitted: Floats) -> None:
        self._solved, self._fitted = solved, fitted

    @staticmethod
    @abstractmethod
    def labels(outcomes: Sequence[str]) -> list[str]:
        """Name the K probabilities."""

    @classmethod
    def affordable(cls, draws: Sequence[SystemDraw], M: int, n: int) -> Sequence[SystemDraw]:
        """Return as many of the draws as there is time for."""
        return draws

    @abstractmethod
    def at(self, index: Floats) -> Floats:
        """From (..., M, n) indices to (..., K, n) probabilities."""

    def slope(self, move: Floats) -> Floats:
        """Return their (..., K, n) derivatives as the fitted indices move by (..., M, n)."""
        return np.einsum("kmi,...mi->...ki", self._gradient, move)

    @property
    @abstractmethod
    def _gradient(self) -> Floats:
        """The (K, M, n) derivatives at the fitted indices, or the (M, n) that are not zero."""

    @cached_property
    def _correlation(self) -> Floats:
        return self._solved.covariance()


class MarginalProbabilities(Probabilities):
    """That each outcome is 1."""

    quantity = "probability"

    @staticmethod
    def labels(outcomes: Sequence[str]) -> list[str]:
        """Use the outcomes' own names."""
        return list(outcomes)

    def at(self, index: Floats) -> Floats:
        """Return Φ(a)."""
        return PROBIT.cdf(index)

    def slope(self, move: Floats) -> Floats:
        """Each depends on its own index alone."""
        return self._gradient * move

    @cached_property
    def _gradient(self) -> Floats:
        return PROBIT.pdf(self._fitted)


class JointProbabilities(Probabilities):
    """Of each of the 2^M patterns of outcomes."""

    quantity = "joint probabilities"

    @staticmethod
    def labels(outcomes: Sequence[str]) -> list[str]:
        """Write a pattern like ``y1=1,y2=0``."""
        return [",".join(each) for each in product(*([f"{y}=0", f"{y}=1"] for y in outcomes))]

    @classmethod
    def affordable(cls, draws: Sequence[SystemDraw], M: int, n: int) -> Sequence[SystemDraw]:
        """Keep the count of densities within a budget."""
        return evenly(draws, max(_MOST_DENSITIES / (n * orthant_cost(M)), FEWEST_DRAWS))

    def at(self, index: Floats) -> Floats:
        """Return the orthant probabilities."""
        *leading, M, n = index.shape
        found = [orthant_probabilities(a, self._correlation) for a in index.reshape(-1, M, n)]
        return np.reshape(found, (*leading, 2**M, n))

    @cached_property
    def _gradient(self) -> Floats:
        """Index m carries probability across its threshold, where the others are conditional."""
        (M, n), correlation, parts = (index := self._fitted).shape, self._correlation, []
        for m, a in enumerate(index):
            rest = np.delete(np.arange(M), m)
            r = correlation[rest, m]
            given = index[rest] - r * a, correlation[np.ix_(rest, rest)] - r * r[:, None]
            flow = PROBIT.pdf(a) * orthant_probabilities(*given)
            parts.append(np.stack([-flow, flow], axis=m).reshape(-1, n))
        return np.stack(parts, axis=1)


class ConditionalProbabilities(Probabilities):
    """That one outcome is 1, given that another outcome of the same row is 0, or is 1."""

    quantity = "conditional probabilities"

    @staticmethod
    def labels(outcomes: Sequence[str]) -> list[str]:
        """Write each like ``y1=1|y2=0``."""
        pairs = _conditions(len(outcomes))
        return [f"{outcomes[m]}=1|{outcomes[l]}={int(sign > 0)}" for m, l, sign in pairs]

    @classmethod
    def affordable(cls, draws: Sequence[SystemDraw], M: int, n: int) -> Sequence[SystemDraw]:
        """Keep the count of densities within a budget."""
        return evenly(draws, max(_MOST_DENSITIES / (n * M * (M - 1) * len(_NODES)), FEWEST_DRAWS))

    def at(self, index: Floats) -> Floats:
        """Return the ratios of joint to marginal probabilities."""
        m, l, signs = np.transpose(_conditions(index.shape[-2]))
        sign = signs[:, None]
        return conditional_probability(
            index[..., m, :], sign * index[..., l, :], sign * self._correlation[m, l]
        )

    @cached_property
    def _gradient(self) -> Floats:
        index, conditions = self._fitted, _conditions(len(self._fitted))
        gradient = np.zeros((len(conditions), *index.shape))
        for row, value, (m, l, sign) in zip(gradient, self.at(index), conditions, strict=True):
            a, b, r = index[m], sign * index[l], sign * self._correlation[m, l]
            sd = np.sqrt(1 - r * r)
            row[m] = np.exp(
                log_ndtr((b - r * a) / sd) - log_ndtr(b) - (a * a + np.log(2 * np.pi)) / 2
            )
            row[l] = sign * PROBIT.hazard(b) * (PROBIT.cdf((a - r * b) / sd) - value)
        return gradient


PROBABILITIES: dict[str, type[Probabilities]] = {
    "response": MarginalProbabilities,
    "joint": JointProbabilities,
    "conditional": ConditionalProbabilities,
}


def conditional_probability(a: Floats, b: Floats, r: Floats) -> Floats:
    """Return Pr(a + u > 0 | b + v > 0) for standard normal u and v with correlation r.

    The condition's probability is divided out beforehand, so it may be however small.
    """
    a, b, r = np.broadcast_arrays(a, b, r)
    along = np.zeros(a.shape)
    for t, weight in zip(_NODES, _WEIGHTS, strict=True):
        variance = 1 - (t * r) ** 2
        along += weight * np.exp(-((a - t * r * b) ** 2) / (2 * variance)) / np.sqrt(variance)
    found = PROBIT.cdf(a) + PROBIT.hazard(b) * r * along / np.sqrt(2 * np.pi)
    if (tail := b < _TAIL_INDEX).any():
        # There v exceeds -b by nearly an exponential amount, which suits Gauss-Laguerre.
        a, b, r = a[tail], b[tail], r[tail]
        excess = _TAIL_NODES[:, None] / -b
        weights = _TAIL_WEIGHTS[:, None] * np.exp(-(excess**2) / 2)
        given = PROBIT.cdf((a + r * (excess - b)) / np.sqrt(1 - r * r))
        found[tail] = np.average(given, axis=0, weights=weights)
    return np.clip(found, 0, 1)


def _conditions(M: int) -> list[tuple[int, int, int]]:
    """List each outcome, with each other outcome and its two signs."""
    return [(m, l, sign) for m, l in permutations(range(M), 2) for sign in (-1, 1)]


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
