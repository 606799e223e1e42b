"""Kakamu and Wago's (2005) Table 1 beside ours, for docs/data/kakamu.csv.

    python -m benchmarks.validation.kakamu --reps 200

Their design has 50 units, 10 periods, unit effects N(2, 2) and two normal regressors of mean −1
with slopes of 1. They give neither the weights nor the regressors' variance: here these are the
four nearest of 50 random points, and 1. Their figures are posterior means from a single sample.
"""

import argparse
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import spldv_py as sp
from benchmarks.tables import load, markdown, save
from benchmarks.weights import nearest

UNITS, PERIODS = 50, 10
TERMS = ("Intercept", "x1", "x2", "sigma2_unit", "lambda")
UNRESTRICTED = {
    0.3: (1.0882, 1.1245, 1.0506, 5.6786, 0.1738),
    0.6: (0.9831, 0.9270, 0.9452, 3.9357, 0.5783),
    0.9: (1.1755, 1.0021, 1.2644, 6.5967, 0.9147),
}
RESTRICTED = {
    0.3: (1.2120, 0.7118, 0.7006, 0.7611),
    0.6: (0.7735, 0.6409, 0.6737, 1.1832),
    0.9: (0.6868, 0.3044, 0.4609, 1.7338),
}
MODELS = {"free": (UNRESTRICTED, None), "restricted": (RESTRICTED, {"lambda": 0})}
PRIORS = {"paper": "paper", "default": None}


def generate(listw: Any, lam: float, rng: np.random.Generator) -> Any:
    X = rng.normal(-1, 1, (UNITS * PERIODS, 2))
    return sp.simulate.panel(
        listw, periods=PERIODS, coef=[2, 1, 1], lam=lam, sigma2_unit=2, X=X, seed=rng
    )


def fit(sample: Any, **options: Any) -> Any:
    return sp.sbinary_bayes(
        sample.formula, sample.data, sample.listw, unit="unit", time="time", **options
    )


def run(model: str, reps: int, n_jobs: int | None) -> None:
    """Study the model with λ free, or restricted to 0, under each prior."""
    published, fixed = MODELS[model]
    for lam, theirs in published.items():
        samples = partial(generate, nearest(UNITS, k=4), lam)
        for name, prior in PRIORS.items():
            estimator = partial(fit, prior=prior, fixed=fixed)
            table = sp.monte_carlo(samples, estimator, reps=reps, n_jobs=n_jobs).tidy()
            table["paper_error"] = pd.Series(theirs, TERMS[: len(theirs)]) - table["truth"]
            table = table.dropna(subset="paper_error").assign(reps=reps)
            save("kakamu", table, model=model, lam=lam, prior=name)


def summary(lam: float) -> str:
    """Tabulate the model with λ free, under both priors."""
    table = load("kakamu").set_index(["model", "lam", "prior", "term"]).sort_index()
    paper, default = (table.loc["free", lam, prior] for prior in PRIORS)
    rows = [
        [
            *(f"`{term}`", f"{paper.truth[term]:g}", f"{paper.paper_error[term]:+.2f}"),
            *(f"{paper.bias[term]:+.2f}", f"{paper.coverage[term]:.2f}"),
            *(f"{default.bias[term]:+.2f}", f"{default.coverage[term]:.2f}"),
        ]
        for term in TERMS
    ]
    header = ["term", "truth", "their error", "their prior: bias", "coverage"]
    return markdown([*header, "default prior: bias", "coverage"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description="Kakamu and Wago's Table 1 beside ours.")
    parser.add_argument("--reps", type=int, default=200, help="replications for each column")
    parser.add_argument("--n-jobs", type=int, help="processes; by default every core")
    arguments = parser.parse_args()
    # The data file counts what these warnings would say.
    warnings.simplefilter("ignore", sp.SpldvWarning)
    for model in MODELS:
        run(model, arguments.reps, arguments.n_jobs)


if __name__ == "__main__":
    main()
