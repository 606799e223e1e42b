"""What follows from a likelihood fit's estimates, by dense algebra on the rows that it used."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtr


@dataclass(frozen=True)
class DenseFit:
    """``weights`` maps each spatial parameter's name to its matrix among the rows.

    ``units`` has a 1 where a row belongs to a unit, and ``y`` holds categories counted from 0, or
    values between ``limits``.
    """

    params: pd.Series
    X: pd.DataFrame
    y: np.ndarray
    weights: dict
    units: np.ndarray
    limits: tuple | None = None

    def at(self, theta):
        return replace(self, params=pd.Series(theta, self.params.index))

    def _inverse(self, prefix):
        terms = (self.params[k] * W for k, W in self.weights.items() if k.startswith(prefix))
        return np.linalg.inv(np.eye(len(self.y)) - sum(terms))

    @cached_property
    def B(self):
        return self._inverse("lambda")

    @cached_property
    def of_errors(self):
        root = self.B @ self._inverse("rho") * self.params.get("sigma", 1)
        return root @ root.T

    @cached_property
    def cuts(self):
        return np.r_[-np.inf, 0, self.params[self.params.index.str.startswith("cut[")], np.inf]

    @cached_property
    def prior(self):
        """The mean and covariance of y*, before any outcome is seen."""
        spread = self.B @ self.units
        covariance = self.of_errors + self.params.get("sigma2_unit", 0) * spread @ spread.T
        return self.B @ (self.X @ self.params[self.X.columns]).to_numpy(), covariance

    @cached_property
    def bounds(self):
        y, seen = self.y, ~np.isnan(self.y)
        if self.limits:
            left, right = self.limits
            ends = np.where(y <= left, -np.inf, y), np.where(y >= right, np.inf, y)
        else:
            codes = np.where(seen, y, 0).astype(int)
            ends = self.cuts[codes], self.cuts[codes + 1]
        return np.where(seen, ends[0], -np.inf), np.where(seen, ends[1], np.inf)

    @cached_property
    def given_outcomes(self):
        """Run expectation propagation, with each site as a noisy observation of its y*.

        Return each y*'s mean and deviation given the other outcomes, and K and r, such that any
        variable with the covariances c to y* gains c K r in mean and loses c K c' in variance.
        """
        (mean, covariance), (lower, upper) = self.prior, self.bounds
        exact, tau, nu = lower == upper, np.full(len(mean), 1e-9), np.zeros(len(mean))
        for _ in range(200):
            noise = np.where(exact, 0, 1 / tau)
            residual = np.where(exact, lower, nu / tau) - mean
            K = np.linalg.inv(covariance + np.diag(noise))
            # The leave-one-out formulas lose digits at a weak site, where no removal is needed.
            weak, gain = noise > 1e4, covariance @ K
            left_out = mean + residual - K @ residual / np.diag(K)
            m = np.where(weak, mean + gain @ residual, left_out)
            v = np.diag(covariance - gain @ covariance)
            s = np.sqrt(np.where(weak, v, 1 / np.diag(K) - noise))
            shift, spread = _truncated((lower - m) / s, (np.where(exact, np.inf, upper) - m) / s)
            new = np.maximum((1 / spread - 1) / s**2, 1e-9)
            step = new - tau, new * m + shift / (spread * s) - nu
            if np.abs(step).max(where=~exact, initial=0) < 1e-7:
                return m, s, K, residual
            tau, nu = tau + 0.8 * step[0], nu + 0.8 * step[1]
        raise AssertionError("The dense expectation propagation did not converge.")

    @cached_property
    def effects(self):
        """The mean and covariance of the unit effects, given the outcomes."""
        count, variance = self.units.shape[1], self.params.get("sigma2_unit", 0)
        if not variance:
            return np.zeros(count), np.zeros((count, count))
        (K, residual), cross = self.given_outcomes[2:], variance * (self.B @ self.units).T
        return cross @ K @ residual, variance * np.eye(count) - cross @ K @ cross.T

    @cached_property
    def moments(self):
        """The mean and deviation of y*, with the unit effects integrated out."""
        spread, (mean, covariance) = self.B @ self.units, self.effects
        variance = np.diag(self.of_errors + spread @ covariance @ spread.T)
        return self.prior[0] + spread @ mean, np.sqrt(variance)

    def expected(self, mean, sd):
        """Return the censored mean, or the probability of the highest category."""
        if not self.limits:
            return ndtr((mean - self.cuts[-2]) / sd)
        left, right = self.limits
        return left + _positive_part(mean - left, sd) - _positive_part(mean - right, sd)

    def given_others(self, rows):
        """Return `expected` given the other outcomes, and the residual of any first stage of h."""
        params, model = self.params, self
        if "corr" in params:
            Q = self.X.drop(columns="h").assign(z=rows.z).add_prefix("h~")
            residual = (self.X.h - Q @ params[Q.columns]) / params["h~sigma"]
            X = self.X.assign(corr=residual) / np.sqrt(1 - params["corr"] ** 2)
            model = replace(self, X=X)
        return model.expected(*model.given_outcomes[:2])

    def slopes(self, move):
        """Return the derivatives of `expected`, where column j of ``move`` is unit j's in Zδ."""
        mean, sd = self.moments
        slope = (self.expected(mean + 1e-5, sd) - self.expected(mean - 1e-5, sd)) / 2e-5
        return slope[:, None] * (self.B @ move)


def _truncated(a, b):
    """Return the mean and variance of a standard normal between a and b."""
    mass = np.where(a > 0, ndtr(-a) - ndtr(-b), ndtr(b) - ndtr(a))
    ends = np.clip([a, b], -40, 40)
    densities = stats.norm.pdf(ends) * [[1], [-1]] / mass
    mean = densities.sum(axis=0)
    return mean, 1 + (ends * densities).sum(axis=0) - mean**2


def _positive_part(mean, sd):
    return mean * ndtr(mean / sd) + sd * stats.norm.pdf(mean / sd)
