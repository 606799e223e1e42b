"""Samples from the latent model, and its likelihood as a dense marginal Gaussian integral."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from oracles.likelihood import dense_ep
from problems import knn_weights
from scipy import linalg, stats

import spldv_py as sp

DEPENDENCE = {
    "SAR": {"lambda": 0.5},
    "SEM": {"rho": 0.5},
    "SARAR": {"lambda": 0.4, "rho": 0.3},
    "listw2": {"lambda": 0.4, "rho": -0.3},
    "two lags": {"lambda": 0.4, "lambda_far": -0.2},
}
OUTCOMES = {"binary": {}, "ordered": {"cut[1,2]": 0.7, "cut[2,3]": 1.6}, "censored": {"sigma": 1.4}}
RIGHT = 2.0


@dataclass(frozen=True)
class Sample:
    """Several periods mean unit effects, new weights each period, and some units absent."""

    outcome: str = "binary"
    dependence: str = "SAR"
    units: int = 40
    periods: int = 1
    unseen: bool = False
    seed: int = 0
    strength: float = 1.0

    @cached_property
    def truth(self):
        variance = {"sigma2_unit": 0.8} if self.periods > 1 else {}
        coef = {"Intercept": 0.3, "x": 1.0, "lag_x": -0.4}
        spatial = {name: self.strength * x for name, x in DEPENDENCE[self.dependence].items()}
        return pd.Series(coef | spatial | OUTCOMES[self.outcome] | variance)

    @cached_property
    def listws(self):
        return {t: knn_weights(self.units, 3, seed=self.seed + t) for t in range(self.periods)}

    @cached_property
    def second(self):
        return knn_weights(self.units, 4, seed=self.seed + 100)

    @cached_property
    def layout(self):
        rng = np.random.default_rng([self.seed, 1])
        t, unit = np.divmod(np.arange(self.units * self.periods), self.units)
        x, left = rng.standard_normal(len(t)), rng.uniform(-0.5, 0, len(t))
        frame = pd.DataFrame({"id": unit, "t": t, "x": x, "left": left})
        return frame[(t == 0) | (unit % 11 != t)].reset_index(drop=True)

    def stacked(self, by_period):
        """Each period's weights among the units present, standardised again."""
        present = [rows.id.to_numpy() for _, rows in self.layout.groupby("t")]
        W = linalg.block_diag(*(by_period[t].toarray()[p][:, p] for t, p in enumerate(present)))
        return W / W.sum(axis=1, keepdims=True)

    @cached_property
    def matrices(self):
        return self.stacked(self.listws), self.stacked([self.second] * self.periods)

    def moments(self, theta):
        (W, second), x, unit = self.matrices, self.layout.x.to_numpy(), self.layout.id.to_numpy()
        I, get = np.eye(len(W)), theta.get
        B = np.linalg.inv(I - get("lambda", 0) * W - get("lambda_far", 0) * second)
        S = np.linalg.inv(I - get("rho", 0) * (second if self.dependence == "listw2" else W))
        shocks = get("sigma", 1) ** 2 * S @ S.T + get("sigma2_unit", 0) * (unit == unit[:, None])
        return B @ (theta["Intercept"] + theta["x"] * x + theta["lag_x"] * W @ x), B @ shocks @ B.T

    def cuts(self, theta):
        return np.r_[-np.inf, 0, theta.filter(like="cut["), np.inf]

    @cached_property
    def data(self):
        mean, covariance = self.moments(self.truth)
        noise = np.random.default_rng([self.seed, 2]).standard_normal(len(mean))
        latent = mean + np.linalg.cholesky(covariance) @ noise
        if self.outcome == "censored":
            y = np.clip(latent, self.layout.left, RIGHT)
        else:
            y = np.searchsorted(self.cuts(self.truth), latent) - 1.0
        missing = self.unseen & (np.arange(len(y)) % 7 == 3)
        return self.layout.assign(y=np.where(missing, np.nan, y))

    def bounds(self, theta):
        y, left = self.data.y.to_numpy(), self.data.left.to_numpy()
        if self.outcome == "censored":
            lower, upper = np.where(y <= left, -np.inf, y), np.where(y >= RIGHT, np.inf, y)
        else:
            lower, upper = (self.cuts(theta)[np.nan_to_num(y).astype(int) + k] for k in (0, 1))
        return np.where(np.isnan(y), -np.inf, lower), np.where(np.isnan(y), np.inf, upper)

    def loglik(self, theta, integral=None):
        """The density of the values seen exactly, times the probability of the others' bounds."""
        (mean, covariance), (lower, upper) = self.moments(theta), self.bounds(theta)
        exact, density = lower == upper, 0.0
        rest = ~exact & (np.isfinite(lower) | np.isfinite(upper))
        centre, spread = mean[rest], covariance[np.ix_(rest, rest)]
        if exact.any():
            own, across = covariance[np.ix_(exact, exact)], covariance[np.ix_(exact, rest)]
            density = stats.multivariate_normal(mean[exact], own).logpdf(lower[exact])
            gain = np.linalg.solve(own, across).T
            centre, spread = centre + gain @ (lower - mean)[exact], spread - gain @ across
        return density + (integral or by_ep)(centre, spread, lower[rest], upper[rest])

    def fit(self, **options):
        estimator = {"binary": sp.sbinary_ris, "ordered": sp.sordered, "censored": sp.stobit}
        usual = {
            "listw2": {"model": "SARAR", "listw2": self.second},
            "two lags": {"other_lags": {"far": self.second}},
        }.get(self.dependence, {"model": self.dependence})
        if self.outcome == "censored":
            usual |= {"left": "left", "right": RIGHT}
        if self.periods > 1:
            usual |= {"unit": "id", "time": "t", "effects": "random"}
        if self.unseen:
            usual["na_action"] = "latent"
        listw = self.listws if self.periods > 1 else self.listws[0]
        usual |= {"data": self.data, "listw": listw}
        return estimator[self.outcome]("y ~ x | x", **usual | options)


def by_ep(mean, covariance, lower, upper):
    return dense_ep(mean, np.linalg.inv(covariance), lower, upper, sweeps=30)[0]


def by_scipy(mean, covariance, lower, upper):
    law = stats.multivariate_normal(mean, covariance, seed=0)
    # Older SciPy does not take these as arguments.
    law.abseps, law.releps, law.maxpts = 0, 1e-3, 60_000
    return np.log(law.cdf(upper, lower_limit=lower))
