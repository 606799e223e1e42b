"""Bias, RMSE and coverage of the multinomial probit and the selection model.

    python -m benchmarks.validation.stacked --reps 500

There are 400 random points, each linked to its six nearest. Samples come from dense inverses here,
and share no code with the estimators. ``total`` is the total impact of x1 on the second
alternative, by the delta method, or on the outcome, with the default interval.
"""

import argparse
from functools import partial
from itertools import combinations
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import spldv_py as sp
from benchmarks.tables import load, markdown, save
from benchmarks.weights import nearest

UNITS = 400
W = nearest(UNITS)
B = {lam: np.linalg.inv(np.eye(UNITS) - lam * W) for lam in (0.3, 0.5)}
DEVIATION = {lam: np.linalg.norm(each, axis=1) for lam, each in B.items()}
# Of the differences from the base, under a free covariance.
SIGMAS = np.array([1, 1.25, 1.1])
CORRELATIONS = np.array([[1, 0.2, 0.6], [0.2, 1, 0.4], [0.6, 0.4, 1]])


def choice(count: int, free: bool, rng: np.random.Generator) -> Any:
    """Draw a choice with a chooser's regressor, and a cost for each alternative."""
    labels, slopes = list("abcdefgh"[:count]), np.linspace(0.8, -0.5, count - 1)
    x, cost = rng.standard_normal(UNITS), rng.standard_normal((UNITS, count))
    mean = B[0.5] @ (np.outer(x, slopes) - 0.7 * (cost[:, 1:] - cost[:, :1]))
    covariance = (CORRELATIONS * np.outer(SIGMAS, SIGMAS))[: count - 1, : count - 1]
    root = np.linalg.cholesky(covariance if free else (1 + np.eye(count - 1)) / 2)
    utility = np.pad(mean + B[0.5] @ rng.standard_normal(mean.shape) @ root.T, [(0, 0), (1, 0)])
    data = pd.DataFrame(cost, columns=labels).assign(
        x1=x, y=np.take(labels, utility.argmax(axis=1))
    )
    truth = {f"{name}~x1": slope for name, slope in zip(labels[1:], slopes, strict=True)}
    truth |= {"cost": -0.7, "lambda": 0.5}
    if free:
        truth |= {f"{name}~sigma": x for name, x in zip(labels[2:], SIGMAS[1:], strict=False)}
        pairs = combinations(enumerate(labels[1:]), 2)
        truth |= {f"corr({a},{b})": CORRELATIONS[i, j] for (i, a), (j, b) in pairs}
    else:
        moved = (share_of_second(mean + side * 2 * slopes) for side in (1e-5, -1e-5))
        truth["total"] = np.subtract(*moved) / 2e-5
    options = {"varying": {"cost": dict(zip(labels, labels, strict=True))}}
    fit = partial(sp.smultinomial, "y ~ x1", data, W, **options)
    return SimpleNamespace(
        fit=partial(fit, covariance="free" if free else "independent"), truth=truth, errors="delta"
    )


def share_of_second(mean: np.ndarray) -> float:
    """Return its mean probability under independent errors, by quadrature over its own."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    leads = np.delete(mean[:, :1] - np.pad(mean, [(0, 0), (1, 0)]), 1, axis=1)
    below = stats.norm.cdf((np.sqrt(2) * leads / DEVIATION[0.5][:, None])[..., None] + nodes)
    return float(np.mean(below.prod(axis=1) @ weights) / weights.sum())


def selection(outcome: str, corr: float, rng: np.random.Generator) -> Any:
    """Draw a selection with an excluded regressor, which keeps about 60% of the rows."""
    x1, x2, first, own = rng.standard_normal((4, UNITS))
    selected, mean = B[0.5] @ (0.25 + 0.5 * x1 + x2 + first) > 0, B[0.3] @ (0.7 * x1)
    y = mean + B[0.3] @ (corr * first + np.sqrt(1 - corr**2) * own)
    truth = {"s~x2": 1, "y~Intercept": 0, "y~x1": 0.7, "s~lambda": 0.5, "y~lambda": 0.3}
    truth |= {"corr(s,y)": corr, "total": 1} | ({"sigma": 1} if outcome == "continuous" else {})
    if outcome == "binary":
        y, truth["total"] = y > 0, stats.norm.pdf(0, mean, DEVIATION[0.3]).mean()
    data = pd.DataFrame({"s": 1 * selected, "y": np.where(selected, y, np.nan), "x1": x1, "x2": x2})
    fit = partial(sp.sselection, ["s ~ x1 + x2", "y ~ x1"], data, W, outcome=outcome)
    return SimpleNamespace(fit=fit, truth=truth, errors="mc")


DESIGNS = {
    "three alternatives": partial(choice, 3, False),
    "five alternatives": partial(choice, 5, False),
    "selection, r = 0.9": partial(selection, "continuous", 0.9),
    "selection, r = -0.5": partial(selection, "continuous", -0.5),
    "three, free covariance": partial(choice, 3, True),
    "binary outcome, r = 0.5": partial(selection, "binary", 0.5),
    "binary outcome, r = -0.9": partial(selection, "binary", -0.9),
    "eight alternatives": partial(choice, 8, False),
    "four, free covariance": partial(choice, 4, True),
}


def estimates(sample: Any) -> pd.DataFrame:
    """Fit by the defaults."""
    fit = sample.fit(n_jobs=1)
    table = fit.tidy()
    table.loc["total"] = fit.impacts(type=sample.errors, variables="x1").total.iloc[1]
    return table.loc[list(sample.truth)]


def summary() -> str:
    """Tabulate the range of each design's coverage, and that of its main terms."""
    rows = []
    for design, table in load("stacked").set_index("term").groupby("design", sort=False):
        kinds = (
            table["coverage"].filter(regex=x)
            for x in ("~[xI]|cost", "lambda", "corr|sigma", "total")
        )
        ranges = [
            dict.fromkeys(f"{x:.2f}" for x in (each.min(), each.max()) if len(each))
            for each in kinds
        ]
        rows.append([str(design), f"{table['reps'].iloc[0]:,}", *map("–".join, ranges)])
    return markdown(["design", "samples", "coefficients", "λ", "σ and r", "total impact"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description="Write docs/data/stacked.csv.")
    parser.add_argument("--reps", type=int, default=500, help="replications of each design")
    parser.add_argument("--only", default="", help="run the designs whose names hold this text")
    given = parser.parse_args()
    for design in (name for name in DESIGNS if given.only in name):
        study = sp.monte_carlo(DESIGNS[design], estimates, reps=given.reps, n_jobs=1)
        found = study.replications["estimate"].unstack("term").filter(like="corr")
        at_boundary = (found.abs() > 0.995).mean()
        table = study.tidy().assign(reps=given.reps, at_boundary=at_boundary)
        save("stacked", table, design=design)
        print(design, study.summary(), sep="\n", flush=True)


if __name__ == "__main__":
    main()
