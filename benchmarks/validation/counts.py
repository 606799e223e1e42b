"""Bias, RMSE and coverage of `scount`.

    python -m benchmarks.validation.counts --reps 500

The units are random points, each linked to its six nearest. The log rate, or the log odds, has
the slopes (0.5, −0.25) on two standard normal regressors, a spatial parameter of 0.5 and σ = 0.5
unless stated. Samples and true impacts come from dense inverses, and share no code with `scount`.
``total`` is the total impact of x1 with its default interval, and ``delta`` by the delta method.
"""

import argparse
from dataclasses import dataclass, replace
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, roots_hermitenorm

import spldv_py as sp
from benchmarks.tables import load, markdown, save
from benchmarks.weights import nearest

SLOPES, SPATIAL = np.array([0.5, -0.25]), 0.5
INTERVAL = ["estimate", "conf_low", "conf_high"]
NODES, WEIGHTS = roots_hermitenorm(40)


@cache
def space(units: int) -> tuple[Any, np.ndarray, np.ndarray]:
    """Return the weights, the multiplier, and the deviation that it gives each unit."""
    W = nearest(units)
    B = np.linalg.inv(np.eye(units) - SPATIAL * W)
    return W, B, np.linalg.norm(B, axis=1)


@dataclass
class Design:
    """Draws one kind of sample. ``size`` is the typical exposure, or the number of trials."""

    family: str = "poisson"
    model: str = "SAR"
    intercept: float = 0.0
    sigma: float = 0.5
    alpha: float = 0.0
    size: int = 1
    units: int = 400

    def __call__(self, rng: np.random.Generator) -> Any:
        n, (W, B, deviation) = self.units, space(self.units)
        data = pd.DataFrame(rng.standard_normal((n, 2)), columns=["x1", "x2"])
        index = self.intercept + data.to_numpy() @ SLOPES
        mean, total = (B @ index, 1 / (1 - SPATIAL)) if self.model == "SAR" else (index, 1)
        latent = mean + self.sigma * (B @ rng.standard_normal(n))
        at_nodes = mean + np.outer(NODES, self.sigma * deviation)
        if self.family == "binomial":
            data["size"], data["y"] = self.size, rng.binomial(self.size, expit(latent))
            slopes = expit(at_nodes) * expit(-at_nodes)
        else:
            data["size"], slopes = self.size * rng.uniform(0.5, 1.5, n), np.exp(at_nodes)
            noise = rng.gamma(1 / self.alpha, self.alpha, n) if self.alpha else 1
            data["y"] = rng.poisson(data["size"] * np.exp(latent) * noise)
        slope = SLOPES[0] * data["size"] * (WEIGHTS @ slopes) / WEIGHTS.sum()
        truth = {"Intercept": self.intercept, "x1": SLOPES[0], "x2": SLOPES[1]}
        truth["lambda" if self.model == "SAR" else "rho"] = SPATIAL
        truth |= {"sigma": self.sigma} if self.size > 1 or self.family != "binomial" else {}
        truth |= {"alpha": self.alpha} if self.alpha else {}
        truth |= dict.fromkeys(["total", "delta"], total * slope.mean())
        return SimpleNamespace(data=data, W=W, truth=truth, zeros=np.mean(data["y"] == 0))

    def estimates(self, zeros: list[float], sample: Any) -> pd.DataFrame:
        """Return the estimates, and the total impact of x1, and note the share of zeros."""
        zeros.append(sample.zeros)
        options: Any = {"trials" if self.family == "binomial" else "exposure": "size"}
        options |= {"family": self.family, "model": self.model}
        fit = sp.scount("y ~ x1 + x2", sample.data, sample.W, **options)
        table = fit.tidy()[INTERVAL]
        for name, kind in {"total": "mc", "delta": "delta"}.items():
            table.loc[name] = fit.impacts(type=kind, variables="x1").total[INTERVAL].iloc[0]
        return table


DESIGNS = {
    "Poisson": Design(),
    "negative binomial": Design("negbin", alpha=0.3, size=10),
    "binomial, 10 trials": Design("binomial", intercept=-0.5, size=10),
    "Poisson, rare": Design(intercept=-1.0, sigma=0.8),
    "Poisson, SEM": Design(model="SEM", size=10),
    "logit": Design("binomial", sigma=1.0),
}
DESIGNS |= {
    f"{name}, 1,600 units": replace(DESIGNS[name], units=1600)
    for name in ("negative binomial", "Poisson, rare")
}


def summary() -> str:
    """Tabulate each design's coverage."""
    terms, rows = ["x1", "lambda", "sigma", "alpha", "total"], []
    for design, table in load("counts").groupby("design", sort=False):
        table = table.replace({"term": {"rho": "lambda"}}).set_index("term")
        coverage = [f"{table['coverage'][x]:.2f}" if x in table.index else "" for x in terms]
        first = table.iloc[0]
        rows.append([str(design), f"{first['reps']:,}", f"{first['zeros']:.0%}", *coverage])
    header = ["design", "samples", "zeros", "slope", "λ or ρ", "σ", "α", "total impact"]
    return markdown(header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description="Write docs/data/counts.csv.")
    parser.add_argument("--reps", type=int, default=500, help="replications of each design")
    parser.add_argument("--only", default="", help="run the designs whose names hold this text")
    given = parser.parse_args()
    for name, design in DESIGNS.items():
        if given.only in name:
            zeros: list[float] = []
            fit = partial(design.estimates, zeros)
            study = sp.monte_carlo(design, fit, reps=given.reps, n_jobs=1)
            at_zero = (study.replications["estimate"] == 0).groupby("term").mean()
            table = study.tidy().assign(reps=given.reps, zeros=np.mean(zeros), at_zero=at_zero)
            save("counts", table, design=name)
            print(name, study.summary(), sep="\n", flush=True)


if __name__ == "__main__":
    main()
