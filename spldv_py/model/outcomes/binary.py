"""The probit and the logit."""

from dataclasses import dataclass, replace

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.model.links import PROBIT, Link
from spldv_py.model.outcomes.base import Outcome, Regressions
from spldv_py.model.outcomes.bounded import Classes
from spldv_py.model.sites import Bounds


@dataclass(frozen=True)
class Binary(Classes):
    """y is 1 where y* is positive, and otherwise 0."""

    link: Link = PROBIT
    title = "probit"
    separation = (
        "predicts the outcome perfectly, in all rows or some",
        "Remove the term, merge rare levels, or use sbinary_bayes, whose prior keeps it finite.",
    )

    def start(self, y: Floats, fits: Regressions) -> tuple[Floats, Floats]:
        """Start from the probit without dependence."""
        return fits.probit(y), np.empty(0)

    def bounds(self, y: Floats) -> Bounds:
        """Return the bounds that these outcomes set."""
        lower, upper = np.where(y == 1, 0.0, -np.inf), np.where(y == 0, 0.0, np.inf)
        none = np.empty((len(y), 0))
        return Bounds(lower, upper, none, none, np.zeros(len(y), bool))

    def observe(self, latent: Floats, values: Floats, rng: np.random.Generator) -> Floats:
        """Return the outcomes of these latent values."""
        return (latent > 0).astype(float)

    def expected(self, mean: Floats, sd: Floats, values: Floats, on: str = "response") -> Floats:
        """Return the probability of a 1."""
        return self.link.cdf(mean / sd)[None]

    def slope(self, mean: Floats, sd: Floats, values: Floats, on: str = "response") -> Floats:
        """Return the derivative of `expected` in the mean."""
        return (self.link.pdf(mean / sd) / sd)[None]

    def score(self, mean: Floats, sd: Floats, values: Floats, on: str = "response") -> Floats:
        """Return the index."""
        return (mean / sd)[None]

    def _given(self, y: Floats, mean: Floats, sd: Floats, values: Floats) -> tuple[Floats, Floats]:
        return self.link.log_cdf((2 * y - 1) * mean / sd), self.link.residual(y, mean / sd)

    def linked(self, link: Link) -> Outcome:
        """Return the probit or the logit."""
        return replace(self, link=link)

    @property
    def has_sampler(self) -> bool:
        """Whether this is the plain probit."""
        return self == BINARY


BINARY = Binary()
