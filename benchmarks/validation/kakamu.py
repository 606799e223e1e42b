"""Kakamu and Wago's (2005) Table 1 beside ours, as Markdown.

    python benchmarks/validation/kakamu.py --reps 200

Their design has 50 units, 10 periods, unit effects N(2, 2) and two normal regressors of mean −1
with slopes of 1. They give neither the weights nor the regressors' variance: here these are the
four nearest of 50 random points, and 1. Their figures are posterior means from a single sample.
"""

import argparse
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from libpysal.weights import KNN

import spldv_py as sp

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
PRIORS = {"paper's prior": "paper", "default prior": None}
MEASURES = ("mean", "bias (MC error)", "RMSE", "coverage (MC error)")


def weights() -> Any:
    listw = KNN.from_array(np.random.default_rng(0).random((UNITS, 2)), k=4, silence_warnings=True)
    listw.transform = "r"
    return listw.sparse


def generate(listw: Any, lam: float, rng: np.random.Generator) -> Any:
    X = rng.normal(-1, 1, (UNITS * PERIODS, 2))
    return sp.simulate.panel(
        listw, periods=PERIODS, coef=[2, 1, 1], lam=lam, sigma2_unit=2, X=X, seed=rng
    )


def fit(sample: Any, **options: Any) -> Any:
    return sp.sbinary_bayes(
        sample.formula, sample.data, sample.listw, unit="unit", time="time", **options
    )


def measures(row: Any) -> list[str]:
    return [
        f"{row['mean']:.3f}",
        f"{row['bias']:+.3f} ({row['bias_se']:.3f})",
        f"{row['rmse']:.3f}",
        f"{row['coverage']:.2f} ({row['coverage_se']:.2f})",
    ]


def markdown(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"


def table(published: dict[float, Any], fixed: Any, reps: int, n_jobs: int | None) -> Iterator[str]:
    header = ["λ", "parameter", "truth", "Table 1"]
    header += [f"{label}: {measure}" for label in PRIORS for measure in MEASURES]
    yield markdown(header)
    yield markdown(["---"] * 2 + ["---:"] * (len(header) - 2))
    failed = unconverged = 0
    for lam, theirs in published.items():
        study = partial(sp.monte_carlo, partial(generate, weights(), lam), reps=reps, n_jobs=n_jobs)
        ours = [study(partial(fit, prior=prior, fixed=fixed)).tidy() for prior in PRIORS.values()]
        failed += sum(each["failures"].max() for each in ours)
        unconverged += sum(each["not_converged"].max() for each in ours)
        for term, value in zip(TERMS, theirs, strict=False):
            known = [f"{lam}", f"`{term}`", f"{ours[0].loc[term, 'truth']:g}", f"{value:.3f}"]
            yield markdown(known + [cell for each in ours for cell in measures(each.loc[term])])
    yield (
        f"\n{reps} replications for each λ and prior. Of all these fits {failed} failed, and "
        f"{unconverged} did not converge and stay in the table."
    )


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
        print(f"### {title}\n")
        for line in table(published, fixed, arguments.reps, arguments.n_jobs):
            print(line, flush=True)
        print()


if __name__ == "__main__":
    main()
