"""Bias and coverage in dynamic panels, cut from a process that began long before.

    python -m benchmarks.validation.dynamics [--reps N] [--designs NAME ...]

It writes docs/data/dynamics.csv. Each unit has 6 neighbours, and a regressor that persists too. The
samples and the truths come from dense matrices, and share no code with the estimators.

"long run" is the total impact of a lasting change on the expected outcome. "forecast" is the
expected outcome in the next two periods, given the true effects and the last latent values, and
"outcome" is what then happens. Their coverage is the mean over the rows.
"""

import argparse
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_discrete_lyapunov
from scipy.special import ndtr

import spldv_py as sp
from benchmarks.tables import load, markdown, save
from benchmarks.weights import nearest
from spldv_py.arrays import Floats
from spldv_py.runtime.lazy import cached_property

REPS, EARLIER, AHEAD = 100, 60, 2
SLOPE, LAM, X_PERSISTENCE = 0.7, 0.2, 0.5
ESTIMATORS = {"probit": sp.sbinary_ris, "Tobit": sp.stobit, "Poisson": sp.scount}
# The true long run of a chain of outcomes is simulated so often, for so many periods.
RUNS, STEPS = 20, 40


def density(z: Floats) -> Floats:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class Design:
    """A process. Under ``dynamic=True``, ``own`` and ``lagged`` multiply last period's outcomes."""

    family: str = "probit"
    own: float = 0.5
    lagged: float = 0.0
    variance: float = 0.0
    dynamic: bool | str = "latent"
    units: int = 100
    periods: int = 5
    intercept: float = 0.0
    size: float = 1.0  # of the slope and the errors

    @cached_property
    def W(self) -> Floats:
        return nearest(self.units).toarray()

    @cached_property
    def B(self) -> Floats:
        return np.linalg.inv(np.eye(self.units) - LAM * self.W)

    @cached_property
    def G(self) -> Floats:
        """What carries last period's values into this period's y*."""
        return self.B @ (self.own * np.eye(self.units) + self.lagged * self.W)

    @property
    def truth(self) -> dict[str, float]:
        names = ("previous", "lag_previous") if self.is_chain else ("persistence", "diffusion")
        values = {"x": SLOPE * self.size, "lambda": LAM, names[0]: self.own, names[1]: self.lagged}
        return {name: value for name, value in values.items() if value}

    @property
    def is_chain(self) -> bool:
        return self.dynamic is True

    def draw(self, rng: np.random.Generator) -> tuple[Floats, Floats, Floats, Floats]:
        """Return x, B times the index, y* and y, with a row for each period."""
        shape = EARLIER + self.periods + AHEAD, self.units
        x, latent = rng.standard_normal((2, *shape))
        for t in range(1, len(x)):
            x[t] = X_PERSISTENCE * x[t - 1] + np.sqrt(1 - X_PERSISTENCE**2) * x[t]
        effects = rng.normal(0, np.sqrt(self.variance), self.units)
        index = (self.intercept + self.size * (SLOPE * x + effects)) @ self.B.T
        latent = index + self.size * latent @ self.B.T
        for t in range(1, len(x)):
            latent[t] += self.G @ (latent[t - 1] > 0 if self.is_chain else latent[t - 1])
        x, index, latent = x[EARLIER:], index[EARLIER:], latent[EARLIER:]
        if self.family == "Poisson":
            return x, index, latent, rng.poisson(np.exp(latent))
        return x, index, latent, latent.clip(0) if self.family == "Tobit" else 1 * (latent > 0)

    def expected(self, mean: Floats, variance: Floats) -> Floats:
        sd = np.sqrt(variance)
        if self.family == "Poisson":
            return np.exp(mean + variance / 2)
        positive = ndtr(mean / sd)
        return mean * positive + sd * density(mean / sd) if self.family == "Tobit" else positive

    @cached_property
    def shock(self) -> Floats:
        """The covariance of y* given the past."""
        return self.size**2 * self.B @ self.B.T

    @cached_property
    def _before(self) -> tuple[Floats, Floats]:
        """y* before the sample, given the first period's x: its slopes, and each later variance."""
        eye, step = np.eye(self.units), SLOPE * self.size * self.B
        lagged = X_PERSISTENCE * np.linalg.solve(eye - X_PERSISTENCE * self.G, step)
        cross = self.G @ lagged @ step.T
        whole = solve_discrete_lyapunov(self.G, step @ step.T + cross + cross.T + self.shock)
        covariance, variances = whole - lagged @ lagged.T, []
        for _ in range(self.periods):
            covariance = self.G @ covariance @ self.G.T + self.shock
            variances.append(covariance.diagonal())
        return lagged, np.array(variances)

    def long_run(self, x: Floats, index: Floats, rng: np.random.Generator) -> float:
        if self.is_chain:
            means = index[1 : self.periods] + np.reshape([0.1, -0.1], (2, 1, 1, 1)) / (1 - LAM)
            ends = self._run(means, np.zeros((RUNS, *means.shape[2:])), STEPS, rng)
            return float(SLOPE * np.subtract(*ends[STEPS // 3 :].mean(axis=(0, 2, 3, 4))) / 0.2)
        slopes, variances = self._before
        lasting = index[0] - SLOPE * self.size * self.B @ x[0]
        means = [slopes @ x[0] + np.linalg.solve(np.eye(self.units) - self.G, lasting)]
        for each in index[: self.periods]:
            means.append(each + self.G @ means[-1])
        up, down = (self.expected(np.array(means[1:]) + h, variances).mean() for h in (1e-4, -1e-4))
        return float((up - down) / 2e-4 * SLOPE * self.size / (1 - LAM - self.own - self.lagged))

    def forecasts(self, index: Floats, last: Floats, rng: np.random.Generator) -> Floats:
        """Return the expected outcomes of two more periods, given the last y*."""
        first = index[0] + self.G @ (last > 0 if self.is_chain else last)
        if self.is_chain:
            y = first + rng.standard_normal((50 * RUNS, self.units)) @ self.B.T > 0
            second = self._run(index[1], y, 1, rng).mean(axis=(0, 1))
        else:
            covariance = self.G @ self.shock @ self.G.T + self.shock
            second = self.expected(index[1] + self.G @ first, covariance.diagonal())
        return np.append(self.expected(first, self.shock.diagonal()), second)

    def _run(self, index: Floats, y: Floats, steps: int, rng: np.random.Generator) -> Floats:
        """Run a chain on from y, with common errors, and return each period's probabilities."""
        found, shape = [], y.shape
        for _ in range(steps):
            mean = index + y @ self.G.T
            found.append(self.expected(mean, self.shock.diagonal()))
            y = mean + rng.standard_normal(shape) @ self.B.T > 0
        return np.array(found)

    def fit(self, data: pd.DataFrame) -> Any:
        options = {"unit": "unit", "time": "time", "dynamic": self.dynamic, "n_jobs": 1}
        options |= {"diffusion": "diffusion" in self.truth}
        options |= {"effects": "random"} if self.variance else {}
        return ESTIMATORS[self.family]("y ~ x", data, self.W, **options)


DESIGNS = {
    "probit": Design(),
    "probit, 400 units": Design(units=400),
    "probit, diffusion": Design(own=0.4, lagged=0.15),
    "probit, unit effects": Design(variance=0.3),
    "Tobit": Design("Tobit"),
    "Tobit, both": Design("Tobit", 0.4, 0.15, 0.3),
    "Poisson": Design("Poisson", intercept=0.3, size=0.5),
    "Poisson, both": Design("Poisson", 0.4, 0.15, 0.3, intercept=0.25, size=0.5),
    "dynamic=True": Design(own=0.8, lagged=0.4, dynamic=True, periods=6, intercept=-0.6),
    "dynamic=True, unit effects": Design("probit", 0.8, 0.4, 0.3, True, periods=6, intercept=-0.6),
}


def replicate(name: str, number: int) -> pd.DataFrame:
    """Fit one sample, and say how far off each result is, and whether its interval covers."""
    design, rng = DESIGNS[name], np.random.default_rng([list(DESIGNS).index(name), number])
    x, index, latent, y = design.draw(rng)
    time, unit = np.indices(x.shape).reshape(2, -1)
    data = pd.DataFrame({"unit": unit, "time": time, "x": x.ravel(), "y": y.ravel()})
    last, later = design.periods, data[time >= design.periods]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sp.SpldvWarning)
        fit = design.fit(data[time < last])
        total = fit.impacts(horizon="long", variables=["x"]).total.iloc[0]
        forecast = fit.forecast(later, se=True)
    table = fit.tidy()
    rows = {term: _judged(table.loc[term], value) for term, value in design.truth.items()}
    rows["long run"] = _judged(total, design.long_run(x, index, rng))
    rows["forecast"] = _judged(forecast, design.forecasts(index[last:], latent[last - 1], rng))
    if "pred_low" in forecast:
        rows["outcome"] = _judged(forecast, later["y"], "pred")
    return pd.DataFrame(rows).T.assign(warned=float(bool(caught)))


def _judged(table: Any, truth: Any, kind: str = "conf") -> dict[str, float]:
    return {
        "truth": np.mean(truth),
        "bias": np.mean(table["estimate"] - truth),
        "std_error": np.mean(table["std_error"]),
        "coverage": np.mean((table[f"{kind}_low"] <= truth) & (table[f"{kind}_high"] >= truth)),
    }


def record(name: str, samples: list[pd.DataFrame]) -> None:
    by_term = pd.concat(samples).groupby(level=0, sort=False)
    errors = by_term[["bias", "coverage"]].sem().add_suffix("_se")
    table = by_term.mean().join(errors).assign(median_bias=by_term["bias"].median())
    save("dynamics", table.assign(samples=len(samples)), design=name)


def summary() -> str:
    """Tabulate the bias of lambda, and the coverage of each result."""
    found = load("dynamics").replace({"previous": "persistence", "lag_previous": "diffusion"})
    found = found.set_index(["design", "term"])
    terms = ["x", "lambda", "persistence", "diffusion", "long run", "forecast", "outcome"]
    shown = found["coverage"].map("{:.2f}".format).unstack(fill_value="")[terms]
    rows = [[x, f"{found.loc[(x, 'lambda'), 'bias']:+.3f}", *shown.loc[x]] for x in DESIGNS]
    return markdown(["design", "bias of λ", "slope", "λ", "φ", "θ", *terms[4:]], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description="Validate dynamic panels.")
    parser.add_argument("--reps", type=int, default=REPS)
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    options = parser.parse_args()
    for name in options.designs:
        record(name, [replicate(name, number) for number in range(options.reps)])


if __name__ == "__main__":
    main()
