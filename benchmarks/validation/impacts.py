"""Coverage and size of the default intervals and p-values of the three impacts.

    python -m benchmarks.validation.impacts

The weights are the 6 nearest neighbours. x1 has the coefficient 1, and in the lagged designs its
lag has 0.5; x2 has no effect at all. The true impacts come from dense inverses, and share no code
with the estimators.
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy.stats import norm

import spldv_py as sp
from benchmarks import weights
from benchmarks.tables import load, markdown, save

LAMBDAS, REPS = (-0.5, 0.0, 0.5, 0.9), {100: 300, 1_000: 200}
ESTIMATORS = {"probit": sp.sbinary_ris, "Tobit": sp.stobit}
KINDS = ["total", "direct", "indirect"]


def cell(model: str, n: int, lam: float, lagged: bool, reps: int) -> pd.DataFrame:
    W = weights.nearest(n)
    B = np.linalg.inv(np.eye(n) - lam * W.toarray())
    moves, sd = B + 0.5 * lagged * (B @ W), np.linalg.norm(B, axis=1)
    formula, rows = "y ~ x1 + x2" + " | x1 + x2" * lagged, []
    for seed in range(reps):
        x1, x2, noise = np.random.default_rng([seed, n, lagged]).standard_normal((3, n))
        mean = moves @ x1
        latent = mean + B @ noise
        slope = norm.pdf(mean / sd) / sd if model == "probit" else norm.cdf(mean / sd)
        total, direct = slope @ moves.sum(axis=1) / n, slope @ moves.diagonal() / n
        truth = np.array([total, direct, total - direct])
        y = latent > 0 if model == "probit" else latent.clip(0)
        data = pd.DataFrame({"y": y, "x1": x1, "x2": x2})
        try:
            fit = ESTIMATORS[model](formula, data, W, likelihood="corrected", n_jobs=1)
            table = fit.impacts(seed=seed).tidy()
        except sp.SpldvError:  # such as an outcome that never varies
            continue
        real, null = (table.xs(name, level="variable") for name in ("x1", "x2"))
        covered = (real["conf_low"] <= truth) & (truth <= real["conf_high"])
        rows.append([covered, null["p_value"] < 0.05])
    coverage, size = np.mean(rows, axis=0)
    return pd.DataFrame({"coverage": coverage, "size": size, "fits": len(rows)}, KINDS)


def summary() -> str:
    """Give each coverage without and with lagged regressors, and the largest size of the six."""
    rows = []
    for design, cells in load("impacts").groupby(["model", "n", "lam"]):
        pairs = (cells.loc[cells.term == kind].sort_values("lagged").coverage for kind in KINDS)
        coverage = [", ".join(f"{x:.2f}" for x in pair) for pair in pairs]
        size, fits = f"{cells['size'].max():.3f}", str(cells.fits.max())
        rows.append([*map(str, design), fits, *coverage, size])
    return markdown(["model", "n", "λ", "samples", *KINDS, "largest size"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, nargs="+", default=list(REPS))
    parser.add_argument("--models", nargs="+", choices=ESTIMATORS, default=list(ESTIMATORS))
    parser.add_argument("--lam", type=float, nargs="+", default=LAMBDAS)
    parser.add_argument("--reps", type=int)
    given = parser.parse_args()
    warnings.simplefilter("ignore", sp.SpldvWarning)
    for n, model, lam, lagged in product(given.n, given.models, given.lam, (False, True)):
        table = cell(model, n, lam, lagged, given.reps or REPS[n])
        save("impacts", table, model=model, n=n, lam=lam, lagged=lagged)
    print(summary())


if __name__ == "__main__":
    main()
