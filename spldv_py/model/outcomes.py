"""How the response y follows from its latent value y*. A missing y is one that was not seen."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from spldv_py._kernels import normal
from spldv_py.arrays import Floats, Ints
from spldv_py.model.links import PROBIT, Link
from spldv_py.model.measurement import Measurement, ScaledMeasurement
from spldv_py.model.parameters import Block, Cuts, Deviation
from spldv_py.model.sites import Bounds
from spldv_py.runtime.lazy import cached_property


class Outcome(ABC):
    """A kind of response. ``values`` are its own parameters, on the last axis.

    `expected` and `slope` take y*'s mean and deviation, of shape (n,) or (draws, n), and put an
    axis in front: one entry for each of `categories`, or just one.
    """

    title: str
    names: tuple[str, ...] = ()
    categories: tuple[Hashable, ...] | None = None
    measures: tuple[str, ...] = ("response",)
    """What ``on`` may be."""
    link: Link = PROBIT
    has_scale = False
    """Whether its parameter is σ. Otherwise σ is 1."""
    blocks: tuple[Block, ...] = ()
    """Its own parameters."""
    measurement: type[Measurement] = Measurement

    @abstractmethod
    def bounds(self, y: Floats) -> Bounds:
        """Return the bounds that these outcomes set."""

    @abstractmethod
    def observe(self, latent: Floats, values: Floats) -> Floats:
        """Return the outcomes of these latent values."""

    @abstractmethod
    def expected(self, mean: Floats, sd: Floats, values: Floats, on: str = "response") -> Floats:
        """Return the probabilities, or the expected value."""

    @abstractmethod
    def slope(self, mean: Floats, sd: Floats, values: Floats, on: str = "response") -> Floats:
        """Return the derivative of `expected` in the mean."""

    def quantity(self, on: str = "response") -> str:
        """Say in words what `expected` is."""
        return "probability"

    def index(self, mean: Floats, sd: Floats) -> Floats:
        """Return y*'s mean: in units of y if it has them, and otherwise in deviations."""
        return mean if self.has_scale else mean / sd

    def score(self, mean: Floats, sd: Floats, values: Floats, on: str = "response") -> Floats:
        """Return `expected` on a scale where its error is nearer to normal."""
        return (mean / sd)[None]

    def from_score(self, score: Floats, on: str = "response") -> tuple[Floats, Floats]:
        """Undo `score`, and return the derivative too."""
        return self.link.cdf(score), self.link.pdf(score)

    def log_density(self, y: Floats, mean: Floats, sd: Floats, values: Floats) -> Floats:
        """Return each outcome's log probability, or its log density if it was seen exactly."""
        return self._given(y, mean, sd, values)[0]

    def residual(self, y: Floats, mean: Floats, sd: Floats, values: Floats) -> Floats:
        """Return the generalised residual: the slope of `log_density` in mean/sd."""
        return self._given(y, mean, sd, values)[1]

    def _given(self, y: Floats, mean: Floats, sd: Floats, values: Floats) -> tuple[Floats, Floats]:
        lower, upper = ((self.scale(values) * end - mean) / sd for end in self.interval(y, values))
        exact = self.bounds(y).exact
        log_mass, shift = normal.truncated_moments(lower, np.where(exact, np.inf, upper))[:2]
        log_density = -(lower**2) / 2 - np.log(sd * math.sqrt(2 * math.pi))
        return np.where(exact, log_density, log_mass), np.where(exact, lower, shift)

    def scale(self, values: Floats) -> Floats:
        """Return σ, shaped to multiply a deviation."""
        return values if self.has_scale else np.ones((*values.shape[:-1], 1))

    def interval(self, y: Floats, values: Floats) -> tuple[Floats, Floats]:
        """Return the bounds on y*/σ at given parameters."""
        return self.bounds(y).at(1 / values if self.has_scale else values)

    def among(self, rows: Ints) -> "Outcome":
        """Return the outcome of some of the rows."""
        return self

    def linked(self, link: Link) -> "Outcome":
        """Return this outcome under another distribution of the error, if it takes one."""
        return self


@dataclass(frozen=True)
class Binary(Outcome):
    """y is 1 where y* is positive, and otherwise 0."""

    link: Link = PROBIT
    title = "probit"

    def bounds(self, y: Floats) -> Bounds:
        """Return the bounds that these outcomes set."""
        lower, upper = np.where(y == 1, 0.0, -np.inf), np.where(y == 0, 0.0, np.inf)
        none = np.empty((len(y), 0))
        return Bounds(lower, upper, none, none, np.zeros(len(y), bool))

    def observe(self, latent: Floats, values: Floats) -> Floats:
        """Return the outcomes of these latent values."""
        return (latent > 0).astype(float)

    def expected(self, mean: Floats, sd: Floats, values: Floats, on: str = "response") -> Floats:
        """Return the probability of a 1."""
        return self.link.cdf(mean / sd)[None]

    def slope(self, mean: Floats, sd: Floats, values: Floats, on: str = "response") -> Floats:
        """Return the derivative of `expected` in the mean."""
        return (self.link.pdf(mean / sd) / sd)[None]

    def _given(self, y: Floats, mean: Floats, sd: Floats, values: Floats) -> tuple[Floats, Floats]:
        return self.link.log_cdf((2 * y - 1) * mean / sd), self.link.residual(y, mean / sd)

    def linked(self, link: Link) -> Outcome:
        """Return the probit or the logit."""
        return replace(self, link=link)


class Ordered(Outcome):
    """y is k where y* lies between cuts k − 1 and k. The first cut is zero."""

    title = "ordered probit"
    categories: tuple[Hashable, ...]

    def __init__(self, categories: tuple[Hashable, ...]) -> None:
        self.categories = categories
        self.names = tuple(f"cut[{low},{high}]" for low, high in pairwise(categories[1:]))

    @cached_property
    def blocks(self) -> tuple[Block, ...]:  # type: ignore[override]
        """The cuts."""
        return (Cuts("outcome", self.names),)

    def bounds(self, y: Floats) -> Bounds:
        """Return the bounds that these outcomes set."""
        category = np.arange(1, len(self.categories) - 1)  # whose upper cut is a parameter
        lower = np.where(y > 0, 0.0, -np.inf)
        upper = np.where(y < len(self.categories) - 1, 0.0, np.inf)
        slopes = (1.0 * (y[:, None] == category + shift) for shift in (1, 0))
        return Bounds(lower, upper, *slopes, exact=np.zeros(len(y), bool))  # type: ignore[misc]

    def observe(self, latent: Floats, values: Floats) -> Floats:
        """Return the categories' numbers, from 0."""
        return np.searchsorted(np.append(0, values), latent).astype(float)

    def expected(self, mean: Floats, sd: Floats, values: Floats, on: str = "response") -> Floats:
        """Return the probability of each category."""
        edges = self._edges(mean, sd, values)
        return _mass_between(edges[:-1], edges[1:])

    def slope(self, mean: Floats, sd: Floats, values: Floats, on: str = "response") -> Floats:
        """Return the derivatives of the probabilities, which sum to zero."""
        return -np.diff(PROBIT.pdf(self._edges(mean, sd, values)), axis=0) / sd

    def score(self, mean: Floats, sd: Floats, values: Floats, on: str = "response") -> Floats:
        """Return the probit of each category's probability."""
        edges = self._edges(mean, sd, values)
        return _probit_between(edges[:-1], edges[1:])

    def normal_scores(self, y: Floats) -> tuple[Floats, Floats]:
        """Return the cuts of a standard normal that has y's shares, and its mean in each row."""
        shares = np.bincount(y.astype(int), minlength=len(self.categories)) / len(y)
        cuts = ndtri(np.cumsum(shares)[:-1])
        return cuts, (-np.diff(PROBIT.pdf(cuts), prepend=0, append=0) / shares)[y.astype(int)]

    def _edges(self, mean: Floats, sd: Floats, values: Floats) -> Floats:
        cuts = [-math.inf, 0.0, *np.moveaxis(values, -1, 0)[..., None], math.inf]
        return np.stack([(cut - mean) / sd for cut in cuts])


@dataclass(frozen=True, eq=False)
class Censored(Outcome):
    """y is y* held between two limits, one of each for every row. They may be infinite."""

    left: Floats
    right: Floats
    title = "Tobit"
    names = ("sigma",)
    measures = ("response", "latent", "probability")
    has_scale = True
    blocks = (Deviation("outcome", names),)
    measurement = ScaledMeasurement

    def bounds(self, y: Floats) -> Bounds:
        """Return the bounds that these outcomes set."""
        low, high = y <= self.left, y >= self.right
        exact = ~(low | high | np.isnan(y))
        lower, upper = np.where(high | exact, 0.0, -np.inf), np.where(low | exact, 0.0, np.inf)
        held = np.clip(y, self.left, self.right)
        slopes = (np.where(np.isfinite(side), held, 0)[:, None] for side in (lower, upper))
        return Bounds(lower, upper, *slopes, exact=exact)  # type: ignore[misc]

    def observe(self, latent: Floats, values: Floats) -> Floats:
        """Return the outcomes of these latent values."""
        return np.clip(latent, self.left, self.right)

    def among(self, rows: Ints) -> Outcome:
        """Return the limits of some of the rows."""
        return Censored(self.left[rows], self.right[rows])

    def expected(self, mean: Floats, sd: Floats, values: Floats, on: str = "response") -> Floats:
        """Return the mean of y, the mean of y*, or the probability of lying between the limits."""
        if on == "latent":
            return mean[None]
        a, b = (self.left - mean) / sd, (self.right - mean) / sd
        inside = _mass_between(a, b)
        if on == "probability":
            return inside[None]
        left, right = (np.where(np.isfinite(x), x, 0) for x in (self.left, self.right))
        at_limits = left * PROBIT.cdf(a) + right * PROBIT.cdf(-b)
        return (at_limits + mean * inside + sd * (PROBIT.pdf(a) - PROBIT.pdf(b)))[None]

    def slope(self, mean: Floats, sd: Floats, values: Floats, on: str = "response") -> Floats:
        """Return the derivative of `expected` in the mean."""
        if on == "latent":
            return np.ones_like(mean)[None]
        a, b = (self.left - mean) / sd, (self.right - mean) / sd
        if on == "probability":
            return ((PROBIT.pdf(a) - PROBIT.pdf(b)) / sd)[None]
        return _mass_between(a, b)[None]

    def quantity(self, on: str = "response") -> str:
        """Say in words what `expected` is."""
        others = {"latent": "latent mean", "probability": "probability of being uncensored"}
        return others.get(on, "expected observed value")

    def score(self, mean: Floats, sd: Floats, values: Floats, on: str = "response") -> Floats:
        """Return the probit of the probability, or else `expected` itself."""
        if on == "probability":
            return _probit_between((self.left - mean) / sd, (self.right - mean) / sd)[None]
        return self.expected(mean, sd, values, on)

    def from_score(self, score: Floats, on: str = "response") -> tuple[Floats, Floats]:
        """Undo `score`, and return the derivative too. The mean of y stays within the limits."""
        if on == "probability":
            return super().from_score(score, on)
        held = score if on == "latent" else np.clip(score, self.left, self.right)
        return held, np.ones_like(score)

    def variance(self, mean: Floats, sd: Floats) -> Floats:
        """Return the variance of y, from its three parts: at each limit, and between them."""
        a, b = (self.left - mean) / sd, (self.right - mean) / sd
        moments = normal.truncated_moments(a.ravel(), b.ravel())
        log_mass, shift, spread = moments[:3].reshape(3, *a.shape)
        shares = np.stack([PROBIT.cdf(a), np.exp(log_mass), PROBIT.cdf(-b)])
        places = np.where(shares > 0, [a, shift, b], 0)
        places -= (shares * places).sum(axis=0)
        return sd**2 * ((shares * places**2).sum(axis=0) + shares[1] * spread)


BINARY = Binary()


def _probit_between(a: Floats, b: Floats) -> Floats:
    """Return Φ⁻¹(Φ(b) − Φ(a)), from the smaller of that mass and the rest; always finite."""
    inside, outside = _mass_between(a, b), PROBIT.cdf(a) + PROBIT.cdf(-b)
    smaller = np.maximum(np.minimum(inside, outside), np.finfo(float).tiny)
    return np.copysign(ndtri(smaller), inside - outside)


def _mass_between(a: Floats, b: Floats) -> Floats:
    """Return Φ(b) − Φ(a), from the tail in which it keeps its digits."""
    side = np.where(a > 0, -1.0, 1.0)
    return side * (PROBIT.cdf(side * b) - PROBIT.cdf(side * a))
