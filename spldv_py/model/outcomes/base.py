"""What every family of outcomes supplies. A missing y is one that was not seen."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from spldv_py.arrays import Bools, Floats, Ints
from spldv_py.errors import InputError
from spldv_py.model.links import PROBIT, Link
from spldv_py.model.measurement import Measurement
from spldv_py.model.parameters import Block
from spldv_py.model.terms.base import Term


class Regressions(Protocol):
    """Quick fits to the rows seen, from which an outcome makes its starting values."""

    def probit(self, y: Floats) -> Floats:
        """Return the coefficients of a probit that ignores dependence."""

    def smoothed(self, values: Floats, weights: Floats) -> Floats:
        """Return the fitted values of weighted least squares, which ignores dependence."""

    def least_squares(self, latent: Floats) -> tuple[Floats, Floats]:
        """Regress a stand-in for y*, less its spatial lags; return coefficients and residuals."""


class Pulls(NamedTuple):
    """Regressors, and the rows that would suffer from a much lower index, or a much higher."""

    Z: Floats
    up: Bools
    down: Bools


class Outcome(ABC):
    """A family of responses. ``values`` are its own parameters, on the last axis.

    `expected`, `slope` and `variance` take y*'s mean and deviation, of shape (n,) or (draws, n).
    The first two put an axis in front: one entry for each of `categories`, or just one.
    """

    title: str
    blocks: tuple[Block, ...] = ()
    """Its own parameters."""
    terms: tuple[Term, ...] = ()
    """The terms of the filter that any of them need."""
    measurement: type[Measurement]
    """How the likelihood sees y* through it."""
    categories: tuple[Hashable, ...] | None = None
    measures: tuple[str, ...] = ("response",)
    """What ``on`` may be."""
    link: Link = PROBIT
    has_scale = False
    """Whether its first parameter is σ. Otherwise σ is 1."""
    is_probability = False
    """Whether `expected` is the probability of a class, and not a quantity."""
    dtype: type = float
    at_zero: ClassVar[dict[str, str]] = {}
    """What it means if one of its parameters is estimated at zero."""
    separation: tuple[str, str]
    """What a term that separates the outcomes does to them, and the remedy."""

    # The likelihood.

    @abstractmethod
    def start(self, y: Floats, fits: Regressions) -> tuple[Floats, Floats]:
        """Return starting values for the coefficients and for its own parameters."""

    def empirical(self, y: Floats) -> Floats:
        """Return values that rise and fall with y*, from which the spatial parameters start."""
        return y

    def held(self, y: Floats) -> dict[str, tuple[float, str]]:
        """Return the parameters that are fixed unless the caller fixes them, with the reasons."""
        return {}

    @abstractmethod
    def log_density(self, y: Floats, mean: Floats, sd: Floats, values: Floats) -> Floats:
        """Return each outcome's log probability, or its log density if it was seen exactly."""

    @abstractmethod
    def residual(self, y: Floats, mean: Floats, sd: Floats, values: Floats) -> Floats:
        """Return the generalised residual: the slope of `log_density` in mean/sd."""

    @abstractmethod
    def evidence(self, y: Floats) -> Sequence[Any]:
        """Return arrays that two fits must share for their likelihoods to be of the same data."""

    # Samples.

    @abstractmethod
    def observe(self, latent: Floats, values: Floats, rng: np.random.Generator) -> Floats:
        """Return the outcomes of these latent values."""

    @abstractmethod
    def pulls(self, y: Floats, Z: Floats) -> Pulls:
        """Say which way each outcome resists its index, which decides whether a term separates."""

    def check(self, y: Floats, Z: Floats, label: str, rows: Sequence[Any]) -> None:
        """Refuse outcomes, all of them seen, from which its parameters cannot be learnt."""
        if y.min() == y.max():
            raise InputError(
                f"The response {label} is constant: it is {self.shown(y[0])} in every row used. "
                "Check how it is coded, and any subset."
            )

    def shown(self, value: float) -> str:
        """Write one value of y as the caller knows it."""
        return f"{value:g}"

    def recorded(self, y: Floats) -> Floats:
        """Return the values that the model takes the caller's to be."""
        return y

    def as_regressors(self, y: Floats) -> dict[str, Floats]:
        """Return the columns through which an outcome acts a period later, by their suffixes."""
        return {"": y}

    def notes(self, y: Floats) -> list[tuple[str, str]]:
        """Return the summary's rows about these outcomes."""
        return []

    # Predictions.

    @abstractmethod
    def expected(self, mean: Floats, sd: Floats, values: Floats, on: str = "response") -> Floats:
        """Return the probabilities, or the expected value."""

    @abstractmethod
    def slope(self, mean: Floats, sd: Floats, values: Floats, on: str = "response") -> Floats:
        """Return the derivative of `expected` in the mean."""

    @abstractmethod
    def variance(self, mean: Floats, sd: Floats, values: Floats, expected: Floats) -> Floats:
        """Return the variance of y, or of each category's indicator."""

    @abstractmethod
    def quantity(self, on: str = "response") -> str:
        """Say in words what `expected` is."""

    @abstractmethod
    def score(self, mean: Floats, sd: Floats, values: Floats, on: str = "response") -> Floats:
        """Return `expected` on a scale where its error is nearer to normal."""

    @abstractmethod
    def from_score(self, score: Floats, on: str = "response") -> tuple[Floats, Floats]:
        """Undo `score`, and return the derivative too."""

    def goodness(self, y: Floats, expected: Floats, llf: float) -> dict[str, float]:
        """Score the predictions of outcomes that were all seen."""
        squared_error = np.mean(np.square(y - expected[0]))
        return {"r2": 1 - squared_error / y.var(), "rmse": np.sqrt(squared_error)}

    # The rest follows from those.

    @property
    def names(self) -> tuple[str, ...]:
        """The names of its own parameters."""
        return tuple(name for block in self.blocks for name in block.names)

    @property
    def link_name(self) -> str:
        """The link, as a fit's ``model`` names it."""
        return self.link.name

    @property
    def has_sampler(self) -> bool:
        """Whether `sbinary_bayes` takes it."""
        return False

    @property
    def has_arbitrary_origin(self) -> bool:
        """Whether the caller's choice of a unit adds a constant to y*."""
        return False

    def described(self, link: str) -> str:
        """Name it in a summary. Without parameters of its own, it is known by the model's link."""
        return self.title if self.names else f"{link} link"

    def scale(self, values: Floats) -> Floats:
        """Return σ, shaped to multiply a deviation."""
        return values[..., :1] if self.has_scale else np.ones((*values.shape[:-1], 1))

    def index(self, mean: Floats, sd: Floats) -> Floats:
        """Return y*'s mean: in units of y if it has them, and otherwise in deviations."""
        return mean if self.has_scale else mean / sd

    def among(self, rows: Ints) -> Self:
        """Return the outcome of some of the rows."""
        return self

    def linked(self, link: Link) -> "Outcome":
        """Return this outcome under another distribution of the error, if it takes one."""
        return self
