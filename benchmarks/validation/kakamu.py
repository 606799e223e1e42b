"""Kakamu and Wago's (2005) Table 1 beside ours, as Markdown.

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

import spldv_py as sp
from benchmarks.tables import MEASURES, losses, markdown, measures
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
PRIORS = {"their prior": "paper", "default": None}


def generate(listw: Any, lam: float, rng: np.random.Generator) -> Any:
    X = rng.normal(-1, 1, (UNITS * PERIODS, 2))
    return sp.simulate.panel(
        listw, periods=PERIODS, coef=[2, 1, 1], lam=lam, sigma2_unit=2, X=X, seed=rng
    )


def fit(sample: Any, **options: Any) -> Any:
    return sp.sbinary_bayes(
        sample.formula, sample.data, sample.listw, unit="unit", time="time", **options
    )


def table(published: dict[float, Any], fixed: Any, reps: int, n_jobs: int | None) -> str:
    rows, studies = [], []
    for lam, theirs in published.items():
        samples = partial(generate, nearest(UNITS, k=4), lam)
        study = partial(sp.monte_carlo, samples, reps=reps, n_jobs=n_jobs)
        ours = [study(partial(fit, prior=prior, fixed=fixed)).tidy() for prior in PRIORS.values()]
        studies += ours
        for term, value in zip(TERMS, theirs, strict=False):
            truth = ours[0].loc[term, "truth"]
            known = [f"{lam}", f"`{term}`", f"{truth:g}", f"{value - truth:+.3f}"]
            rows.append(known + [cell for each in ours for cell in measures(each.loc[term])])
    header = ["λ", "parameter", "truth", "Table 1: error"]
    header += [f"{label}: {measure}" for label in PRIORS for measure in MEASURES]
    count = f"{reps} replications for each λ and prior."
    return f"{markdown(header, rows, labels=2)}\n\n{count} {losses(studies)}"


def main() -> None:
    parser = argparse.ArgumentParser(description="Kakamu and Wago's Table 1 beside ours.")
    parser.add_argument("--reps", type=int, default=200, help="replications for each column")
    parser.add_argument("--n-jobs", type=int, help="processes; by default every core")
    arguments = parser.parse_args()
    # The last line of each table counts what these warnings would say.
    warnings.simplefilter("ignore", sp.SpldvWarning)
    for title, published, fixed in [
        ("With λ estimated", UNRESTRICTED, None),
        ("With λ held at 0", RESTRICTED, {"lambda": 0}),
    ]:
        found = table(published, fixed, arguments.reps, arguments.n_jobs)
        print(f"### {title}\n\n{found}\n", flush=True)


if __name__ == "__main__":
    main()
