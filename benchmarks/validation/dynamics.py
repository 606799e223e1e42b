"""Bias and coverage under latent dynamics, on short panels cut from a long run.

python -m benchmarks.validation.dynamics [replications]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from libpysal.weights import KNN
from scipy.stats import norm

import spldv_py as sp

UNITS, PERIODS, AHEAD = 100, 5, 2
LAM, PHI, SLOPE = 0.2, 0.5, 0.7
OPTIONS = {"unit": "unit", "time": "time", "dynamic": "latent", "n_jobs": 1}


def replicate(listw: KNN, censored: bool, seed: int) -> dict[str, float]:
    """Fit one sample, and say how far off and how often inside each result is."""
    design = {"coef": [0, SLOPE], "lam": LAM, "persistence": PHI, "periods": PERIODS + AHEAD}
    sample = sp.simulate.censored(listw, **design, seed=seed)
    data = sample.data if censored else sample.data.assign(y=sample.data["y"] > 0)
    later, estimator = data["time"] > PERIODS, sp.stobit if censored else sp.sbinary_ris
    fit = estimator(sample.formula, data[~later], listw, **OPTIONS)
    table, found = fit.tidy(), {}
    for name in ("x1", "lambda", "persistence"):
        found[f"{name}, bias"] = table.loc[name, "estimate"] - sample.truth[name]
        found[f"{name}, coverage"] = _covers(table.loc[name], sample.truth[name])
    forecast = fit.forecast(data[later], se=True)
    if censored:
        total = fit.impacts(horizon="long", on="latent").total.iloc[0]
        found["long run, coverage"] = _covers(total, SLOPE / (1 - LAM - PHI))
        found["forecast, coverage"] = _covers(forecast, data["y"][later], "pred")
    else:
        B, first = np.linalg.inv(np.eye(UNITS) - LAM * listw.sparse.toarray()), forecast[:UNITS]
        last = sample.latent[data["time"] == PERIODS].to_numpy()
        mean = B @ (PHI * last + SLOPE * data["x1"][first.index].to_numpy())
        found["forecast, coverage"] = _covers(first, norm.cdf(mean / np.linalg.norm(B, axis=1)))
    return found


def _covers(table: pd.DataFrame | pd.Series, truth: object, kind: str = "conf") -> float:
    return float(np.mean((table[f"{kind}_low"] <= truth) & (table[f"{kind}_high"] >= truth)))


def main(replications: int) -> None:
    """Print the means over the replications."""
    listw = KNN.from_array(np.random.default_rng(0).random((UNITS, 2)), k=6)
    listw.transform = "r"
    warnings.simplefilter("ignore", sp.SpldvWarning)
    for censored in (False, True):
        rows = pd.DataFrame(replicate(listw, censored, seed) for seed in range(replications))
        print("Tobit" if censored else "Probit", rows.agg(["mean", "sem"]).T.round(3), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 60)
