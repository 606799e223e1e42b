"""Counts: the Poisson and negative binomial with a log link, and the binomial with a logit.

y* is the log of the rate, or of the odds. A row's ``size``, its exposure or its trials, enters
after the multiplier and never through it.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import expit

from spldv_py._kernels.counts import tilted_moments
from spldv_py.arrays import Floats, Ints
from spldv_py.errors import InputError
from spldv_py.model.outcomes.base import Pulls, Regressions
from spldv_py.model.outcomes.binary import BINARY
from spldv_py.model.outcomes.smooth import NO_DEVIATION, Smooth
from spldv_py.model.parameters import Positive, Variance

# Starting values take this many rounds of penalised quasi-likelihood, from this variance of y*.
_ROUNDS, _FIRST_VARIANCE = 6, 0.3
# NumPy draws no Poisson with a mean much beyond this.
_LARGEST_MEAN = 1e18


@dataclass(frozen=True, eq=False)
class Counts(Smooth, ABC):
    """What the three families share. A kernel gives the moments of their sites."""

    size: Floats
    measures = ("response", "rate", "latent")
    dtype = int
    separation = "sets apart rows that have no cases", "Remove the term, or merge rare levels."
    at_zero: ClassVar = {
        "sigma": "the counts vary no more than the rest of the model explains, so y* has no error "
        "term, and a lag acts on its mean alone",
        "alpha": "given y*, the counts vary no more than a Poisson's, so the other estimates are "
        'those of family="poisson", though their errors allow for a larger alpha',
    }
    ratio: ClassVar[str]
    """What exp of a change in y* is a ratio of."""

    @abstractmethod
    def empirical(self, y: Floats) -> Floats:
        """Return the y* that each count suggests, with half a case added so that it is finite."""

    @abstractmethod
    def _given(self, latent: Floats) -> tuple[Floats, Floats]:
        """Return the rate at these values of y*, and its derivative."""

    @abstractmethod
    def _rate(self, mean: Floats, sd: Floats) -> Floats:
        """Return the mean of that rate."""

    @abstractmethod
    def _rate_slope(self, mean: Floats, sd: Floats) -> Floats:
        """Return the mean of its derivative."""

    @abstractmethod
    def rate_given(self, y: Floats, mean: Floats, sd: Floats, values: Floats) -> Floats:
        """Return the mean of the rate, once a row's own count is known too."""

    # The likelihood.

    def start(self, y: Floats, fits: Regressions) -> tuple[Floats, Floats]:
        """Start from penalised quasi-likelihood without dependence (Breslow and Clayton 1993)."""
        latent, variance = self.empirical(y), _FIRST_VARIANCE
        for _ in range(_ROUNDS):
            rate, slope = self._given(latent)
            information = np.maximum(self.size * slope, 1e-12)
            working = latent + (y - self.size * rate) / information
            shrunk = variance * information / (1 + variance * information)
            index = fits.smoothed(working, shrunk)
            latent = index + shrunk * (working - index)
            unknown = variance * np.mean(1 - shrunk)
            variance = np.mean((latent - index) ** 2) + unknown
        coef, residuals = fits.least_squares(latent)
        # The parameters that compete for the overdispersion each start with a share of it.
        share = (residuals.var() + unknown) / len(self.names)
        return coef, np.array([np.sqrt(share), share][: len(self.names)])

    def evidence(self, y: Floats) -> Sequence[Any]:
        """Return the link, and the sizes."""
        return [self.link_name, self.size]

    # Samples.

    def check(self, y: Floats, Z: Floats, label: str, rows: Sequence[Any]) -> None:
        """Refuse a sample without a case."""
        if not y.any():
            raise InputError(
                f"The response {label} is zero in every row used, so no rate can be estimated. "
                "Check the column, and any subset."
            )

    def as_regressors(self, y: Floats) -> dict[str, Floats]:
        """Let a count act a period later on the scale of y*."""
        return {"": self.empirical(y)}

    def among(self, rows: Ints) -> Self:
        """Return the sizes of some of the rows."""
        return replace(self, size=self.size[rows])

    def notes(self, y: Floats) -> list[tuple[str, str]]:
        """Give the total, and the share of zeros."""
        seen = y[~np.isnan(y)]
        zeros = int(np.count_nonzero(seen == 0))
        rows = f"none in {zeros:,} row{'s' * (zeros > 1)}" if zeros else "some in every row"
        return [("Cases", f"{seen.sum():,.0f} in all; {rows}")]

    # Predictions.

    def expected(self, mean: Floats, sd: Floats, values: Floats, on: str = "response") -> Floats:
        """Return the expected count, the rate, or the mean of y*."""
        return (mean if on == "latent" else self._sized(self._rate(mean, sd), on))[None]

    def slope(self, mean: Floats, sd: Floats, values: Floats, on: str = "response") -> Floats:
        """Return the derivative of `expected` in the mean."""
        if on == "latent":
            return np.ones_like(mean)[None]
        return self._sized(self._rate_slope(mean, sd), on)[None]

    def from_score(self, score: Floats, on: str = "response") -> tuple[Floats, Floats]:
        """Undo `score`, and return the derivative too."""
        if on == "latent":
            return score, np.ones_like(score)
        rate, slope = self._given(score)
        return self._sized(rate, on), self._sized(slope, on)

    def quantity(self, on: str = "response") -> str:
        """Say in words what `expected` is."""
        return {"latent": f"log of the {self.ratio}", "rate": "rate"}.get(on, "expected count")

    def _sized(self, rate: Floats, on: str) -> Floats:
        return rate if on == "rate" else self.size * rate


class Poisson(Counts):
    """y has the mean size × exp(y*)."""

    title, link_name, ratio = "Poisson", "log", "rate"

    @property
    def has_arbitrary_origin(self) -> bool:
        """Whether there is an exposure, which might as well have been in thousands."""
        return bool((self.size != 1).any())

    def tilted(self, y: Floats, centre: Floats, precision: Floats, further: Floats) -> Floats:
        """Return the moments that `Tilted` takes. The negative binomial has α in ``further``."""
        return tilted_moments(y, self.size, centre, precision, False, further.sum())

    def empirical(self, y: Floats) -> Floats:
        """Return the log of the rate. A row without exposure gets that of all rows together."""
        seen, empty = ~np.isnan(y), self.size == 0
        pooled = (np.nansum(y) + 0.5) / max((self.size * seen).sum(), 1e-300)
        return np.log(np.where(empty & seen, pooled, (y + 0.5) / np.where(empty, 1, self.size)))

    def _given(self, latent: Floats) -> tuple[Floats, Floats]:
        rate = np.exp(latent)
        return rate, rate

    def _rate(self, mean: Floats, sd: Floats) -> Floats:
        with np.errstate(over="ignore"):  # a draw of λ next to its bound has no finite mean
            return np.exp(np.minimum(mean + sd**2 / 2, 300))

    _rate_slope = _rate

    def rate_given(self, y: Floats, mean: Floats, sd: Floats, values: Floats) -> Floats:
        """Use that exp(y*) times a normal density is another, moved by its variance."""
        moved, here = (self.log_density(y, centre, sd, values) for centre in (mean + sd**2, mean))
        return np.exp(mean + sd**2 / 2 + moved - here)

    def observe(self, latent: Floats, values: Floats, rng: np.random.Generator) -> Floats:
        """Draw the counts of these latent values."""
        with np.errstate(over="ignore"):
            mean = self.size * np.exp(latent)
        if (alpha := values[1:].sum()) > 0:  # a normal draw of α may fall below zero
            mean = mean * rng.gamma(1 / alpha, alpha, mean.shape)
        if not mean.max() < _LARGEST_MEAN:
            raise InputError(
                f"The log of a simulated rate is {latent.max():.3g}, and no count that large can "
                "be drawn. Use smaller coefficients, or weaker dependence."
            )
        return rng.poisson(mean).astype(float)

    def pulls(self, y: Floats, Z: Floats) -> Pulls:
        """Let a case pull the index up, and any exposure pull it down."""
        return Pulls(Z, y > 0, self.size > 0)

    def score(self, mean: Floats, sd: Floats, values: Floats, on: str = "response") -> Floats:
        """Return the log of the rate."""
        return (mean if on == "latent" else mean + sd**2 / 2)[None]

    def variance(self, mean: Floats, sd: Floats, values: Floats, expected: Floats) -> Floats:
        """Add what y*, and any α, put on top of the Poisson's variance."""
        alpha = values[..., 1:].sum(axis=-1, keepdims=True)
        return expected + expected**2 * (np.expm1(sd**2) + alpha * np.exp(sd**2))


class _Dispersion(Variance):
    """α. At zero it stays in the model, held, so its Jacobian must stay invertible."""

    rule = "alpha cannot be negative"
    interval = Positive.interval  # it trades off against σ², and so is nearly normal as it is

    def reported(self, phi: Floats) -> tuple[Floats, Floats]:
        return phi**2, np.diag(np.where(phi == 0, 1, 2 * phi))


class NegativeBinomial(Poisson):
    """Given y*, y has the variance μ + αμ²."""

    title = "negative binomial"
    blocks = (*Counts.blocks, _Dispersion("outcome", ("alpha",)))


class Binomial(Counts):
    """y counts the successes in ``size`` trials, each with the probability logistic(y*)."""

    title, link_name, ratio = "binomial logit", "logit", "odds"
    separation = (
        "sets apart rows that have no cases, or nothing else",
        "Remove the term, or merge rare levels.",
    )

    @property
    def _is_binary(self) -> bool:
        return bool((self.size == 1).all())

    def held(self, y: Floats) -> dict[str, tuple[float, str]]:
        """Hold σ at 1 for single trials, as the literature on the spatial logit does."""
        why = "single trials can hardly tell it from the size of the coefficients"
        return {"sigma": (1.0, why)} if self.size[~np.isnan(y)].max() <= 1 else {}

    def tilted(self, y: Floats, centre: Floats, precision: Floats, further: Floats) -> Floats:
        """Return the moments that `Tilted` takes."""
        return tilted_moments(y, self.size, centre, precision, True, 0.0)

    def empirical(self, y: Floats) -> Floats:
        """Return the empirical logit."""
        return np.log((y + 0.5) / (self.size - y + 0.5))

    def as_regressors(self, y: Floats) -> dict[str, Floats]:
        """Let a single trial act a period later as it is."""
        return {"": y} if self._is_binary else super().as_regressors(y)

    def _given(self, latent: Floats) -> tuple[Floats, Floats]:
        share = expit(latent)
        return share, share * expit(-latent)

    def _rate(self, mean: Floats, sd: Floats) -> Floats:
        return np.exp(_log_chance(1, 1, mean, sd))

    def _rate_slope(self, mean: Floats, sd: Floats) -> Floats:
        return np.exp(_log_chance(1, 2, mean, sd)) / 2

    def rate_given(self, y: Floats, mean: Floats, sd: Floats, values: Floats) -> Floats:
        """Return the chance that one more trial would succeed."""
        cases, trials = np.nan_to_num(y), np.where(np.isnan(y), 0, self.size)
        more, here = (_log_chance(cases + x, trials + x, mean, sd) for x in (1, 0))
        return np.exp(more - here) * (cases + 1) / (trials + 1)

    def observe(self, latent: Floats, values: Floats, rng: np.random.Generator) -> Floats:
        """Draw the counts of these latent values."""
        return rng.binomial(self.size.round().astype(np.int64), expit(latent)).astype(float)

    def pulls(self, y: Floats, Z: Floats) -> Pulls:
        """Let a success pull the index up, and a failure pull it down."""
        return Pulls(Z, y > 0, y < self.size)

    def check(self, y: Floats, Z: Floats, label: str, rows: Sequence[Any]) -> None:
        """Refuse a sample without a success, or without a failure."""
        super().check(y, Z, label, rows)
        if (y == self.size).all():
            raise InputError(
                f"The response {label} equals its trials in every row used, so no odds can be "
                "estimated. Check both columns, and any subset."
            )

    def score(self, mean: Floats, sd: Floats, values: Floats, on: str = "response") -> Floats:
        """Return the logit of the rate."""
        if on == "latent":
            return mean[None]
        return (_log_chance(1, 1, mean, sd) - _log_chance(0, 1, mean, sd))[None]

    def variance(self, mean: Floats, sd: Floats, values: Floats, expected: Floats) -> Floats:
        """Add the variance of the probability to the binomial's own."""
        rate, within = self._rate(mean, sd), self._rate_slope(mean, sd)
        return self.size * within + self.size**2 * np.maximum(rate * (1 - rate) - within, 0)

    def goodness(self, y: Floats, expected: Floats, llf: float) -> dict[str, float]:
        """Score single trials as any binary outcome."""
        measure = BINARY.goodness if self._is_binary else super().goodness
        return measure(y, expected, llf)


def _log_chance(cases: Floats | int, trials: Floats | int, mean: Floats, sd: Floats) -> Floats:
    """Return the log probability of so many successes, under normal log odds."""
    arrays = np.broadcast_arrays(cases, trials, mean, np.maximum(np.abs(sd), NO_DEVIATION) ** -2.0)
    y, size, centre, precision = (np.array(x, float).ravel() for x in arrays)
    return tilted_moments(y, size, centre, precision, True, 0.0)[0].reshape(arrays[0].shape)
