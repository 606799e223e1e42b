"""The distribution of the latent error: standard normal (probit) or logistic (logit)."""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from spldv_py._kernels import normal
from spldv_py.arrays import Floats


class Link(ABC):
    """A symmetric error distribution with cdf G and density G′."""

    name: str

    @abstractmethod
    def cdf(self, index: Floats) -> Floats:
        """Return G."""

    @abstractmethod
    def log_cdf(self, index: Floats) -> Floats:
        """Return log G, accurate far into both tails."""

    @abstractmethod
    def pdf(self, index: Floats) -> Floats:
        """Return G′."""

    @abstractmethod
    def hazard(self, index: Floats) -> Floats:
        """Return G′/G, accurate far into both tails."""

    @abstractmethod
    def noise(self, rng: np.random.Generator, shape: int | tuple[int, ...]) -> Floats:
        """Draw independent errors."""

    def residual(self, y: Floats, index: Floats) -> Floats:
        """Return the generalised residual: the derivative of each log-probability in its index."""
        sign = 2 * y - 1
        return sign * self.hazard(sign * index)

    def information(self, index: Floats) -> Floats:
        """Return G′²/(G(1 − G)), the variance of the generalised residual."""
        return self.hazard(index) * self.hazard(-index)


class _Probit(Link):
    name = "probit"

    def cdf(self, index: Floats) -> Floats:
        return normal.cdf(index)

    def log_cdf(self, index: Floats) -> Floats:
        return special.log_ndtr(index)

    def pdf(self, index: Floats) -> Floats:
        return np.exp(-0.5 * index * index) / math.sqrt(2 * math.pi)

    def hazard(self, index: Floats) -> Floats:
        return math.sqrt(2 / math.pi) / special.erfcx(index * -math.sqrt(0.5))

    def noise(self, rng: np.random.Generator, shape: int | tuple[int, ...]) -> Floats:
        return rng.standard_normal(shape)


class _Logit(Link):
    name = "logit"

    def cdf(self, index: Floats) -> Floats:
        return special.expit(index)

    def log_cdf(self, index: Floats) -> Floats:
        return special.log_expit(index)

    def pdf(self, index: Floats) -> Floats:
        return self.information(index)

    def hazard(self, index: Floats) -> Floats:
        return special.expit(-index)

    def noise(self, rng: np.random.Generator, shape: int | tuple[int, ...]) -> Floats:
        return rng.logistic(size=shape)


PROBIT: Link = _Probit()
LOGIT: Link = _Logit()
LINKS = {link.name: link for link in (PROBIT, LOGIT)}
