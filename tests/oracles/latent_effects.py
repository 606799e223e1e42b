"""Expected outcomes of the general latent model, from dense matrices and named estimates."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from oracles.effects import Dense
from scipy.special import ndtr


@dataclass(frozen=True)
class DenseLatent(Dense):
    """``lags`` and ``error`` map a parameter's name to its weights; ``names`` label ``theta``."""

    names: tuple = ()
    lags: object = None
    error: object = None
    limits: object = None
    on: str = "response"
    category: int = 1

    def value(self, name):
        return self.theta[self.names.index(name)]

    @cached_property
    def B(self):
        lagged = sum(self.value(name) * W for name, W in self.lags.items())
        return np.linalg.inv(np.eye(len(self.W)) - lagged)

    @cached_property
    def covariance(self):
        R = np.eye(len(self.W)) - (0 if self.error is None else self.value("rho") * self.error)
        root = self.B @ np.linalg.inv(R)
        root = root if self.het else np.eye(len(root))
        return root @ root.T * (self.value("sigma") ** 2 if self.limits else 1)

    @cached_property
    def cuts(self):
        inner = [self.value(name) for name in self.names if name.startswith("cut[")]
        return [-np.inf, 0, *inner, np.inf]

    def mean(self, frame):
        Z = self.Z(frame)
        return self.B @ (Z @ self.theta[: Z.shape[1]] + self.offset)

    def probability(self, frame):
        return self.expected(self.mean(frame), np.sqrt(np.diag(self.covariance)))

    def expected(self, mean, sd):
        if not self.limits:
            low, high = self.cuts[self.category : self.category + 2]
            return ndtr((high - mean) / sd) - ndtr((low - mean) / sd)
        left, right = self.limits
        if self.on == "response":
            return left + _partial_mean(mean - left, sd) - _partial_mean(mean - right, sd)
        return mean if self.on == "latent" else ndtr((right - mean) / sd) - ndtr((left - mean) / sd)

    def one_by_one(self, frame, name, base, level):
        """Return the effect on each i when j alone leaves the base, where all the others stay."""
        at_base = frame.assign(**{name: base})
        return self.switches_alone(at_base, name, base, level)

    def of(self, **changes):
        return replace(self, **changes)


def _partial_mean(mean, sd):
    """Return the mean of max(y, 0) for a normal y."""
    z = mean / sd
    return mean * ndtr(z) + sd * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
