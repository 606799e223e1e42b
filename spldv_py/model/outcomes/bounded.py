"""Outcomes that say only between which bounds y* lies, and among them those that are classes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri, xlogy

from spldv_py._kernels import normal
from spldv_py.arrays import Floats
from spldv_py.model.links import PROBIT
from spldv_py.model.measurement import Measurement
from spldv_py.model.outcomes.base import Outcome, Pulls
from spldv_py.model.sites import Bounds


class BoundedOutcome(Outcome, ABC):
    """y tells the bounds of y*, and nothing more."""

    measurement = Measurement

    @abstractmethod
    def bounds(self, y: Floats) -> Bounds:
        """Return the bounds that these outcomes set."""

    def evidence(self, y: Floats) -> Sequence[Any]:
        """Return the bounds."""
        return list(vars(self.bounds(y)).values())

    def pulls(self, y: Floats, Z: Floats) -> Pulls:
        """Let a lower bound pull the index up, and an upper one down."""
        bounds = self.bounds(y)
        return Pulls(Z, np.isfinite(bounds.lower), np.isfinite(bounds.upper))

    def log_density(self, y: Floats, mean: Floats, sd: Floats, values: Floats) -> Floats:
        """Return each outcome's log probability, or its log density if it was seen exactly."""
        return self._given(y, mean, sd, values)[0]

    def residual(self, y: Floats, mean: Floats, sd: Floats, values: Floats) -> Floats:
        """Return the generalised residual: the slope of `log_density` in mean/sd."""
        return self._given(y, mean, sd, values)[1]

    def _given(self, y: Floats, mean: Floats, sd: Floats, values: Floats) -> tuple[Floats, Floats]:
        bounds, sigma = self.bounds(y), self.scale(values)
        ends, exact = bounds.at(1 / sigma if self.has_scale else values), bounds.exact
        lower, upper = ((sigma * end - mean) / sd for end in ends)
        log_mass, shift = normal.truncated_moments(lower, np.where(exact, np.inf, upper))[:2]
        log_density = -(lower**2) / 2 - np.log(sd * math.sqrt(2 * math.pi))
        return np.where(exact, log_density, log_mass), np.where(exact, lower, shift)


class Classes(BoundedOutcome, ABC):
    """y is the number of a class, and what is predicted is each one's probability."""

    is_probability, dtype = True, int

    def variance(self, mean: Floats, sd: Floats, values: Floats, expected: Floats) -> Floats:
        """Return that of an indicator."""
        return expected * (1 - expected)

    def quantity(self, on: str = "response") -> str:
        """Say in words what `expected` is."""
        return "probability"

    def from_score(self, score: Floats, on: str = "response") -> tuple[Floats, Floats]:
        """Undo `score`, and return the derivative too."""
        return self.link.cdf(score), self.link.pdf(score)

    def goodness(self, y: Floats, expected: Floats, llf: float) -> dict[str, float]:
        """Score the (categories, n) probabilities of outcomes that were all seen."""
        probabilities = np.vstack([1 - expected, expected]) if len(expected) == 1 else expected
        codes = np.arange(len(probabilities))
        indicators = y == codes[:, None]
        counts = indicators.sum(axis=1)
        return {
            "mcfadden_r2": 1 - llf / xlogy(counts, counts / len(y)).sum(),
            "hit_rate": np.mean(probabilities.argmax(axis=0) == y),
            "auc": concordance(y, codes[1:] @ probabilities[1:]),
            "brier": np.square(indicators - probabilities).sum(axis=0).mean() / 2,
        }


def concordance(y: Floats, score: Floats) -> float:
    """Return the share of pairs with different outcomes that the score puts in the right order.

    A tie counts as a half. For a binary y this is the area under the ROC curve.

    >>> concordance(np.array([0.0, 0, 1, 1]), np.array([0.1, 0.4, 0.4, 0.8]))
    0.875
    """
    right, pairs = 0.0, 0
    for level in np.unique(y)[1:]:
        lower, own = np.sort(score[y < level]), score[y == level]
        right += (lower.searchsorted(own, "left") + lower.searchsorted(own, "right")).sum() / 2
        pairs += len(lower) * len(own)
    return float(right / pairs) if pairs else np.nan


def probit_between(a: Floats, b: Floats) -> Floats:
    """Return Φ⁻¹(Φ(b) − Φ(a)), from the smaller of that mass and the rest; always finite."""
    inside, outside = mass_between(a, b), PROBIT.cdf(a) + PROBIT.cdf(-b)
    smaller = np.maximum(np.minimum(inside, outside), np.finfo(float).tiny)
    return np.copysign(ndtri(smaller), inside - outside)


def mass_between(a: Floats, b: Floats) -> Floats:
    """Return Φ(b) − Φ(a), from the tail in which it keeps its digits."""
    side = np.where(a > 0, -1.0, 1.0)
    return side * (PROBIT.cdf(side * b) - PROBIT.cdf(side * a))
