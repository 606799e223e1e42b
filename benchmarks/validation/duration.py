"""Bias, RMSE and coverage of `sduration` at the size of its source paper's data.

    python -m benchmarks.validation.duration --reps 200

There are 92 units at random points of the unit square, each with its four nearest as neighbours,
and 39 periods. Of the two regressors one varies over time and one does not. The baseline rises
after period 21, and about three units in four adopt. Every fit has the default prior.

With ``--sparse`` it compares the sparse spatial frailty with the exact one at 500 locations.
The results go to docs/data/duration.csv and sparse_frailty.csv.
"""

import argparse
import warnings
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

import spldv_py as sp
from benchmarks.tables import MEASURES, load, markdown, measures, save
from benchmarks.weights import nearest, points
from spldv_py.inputs.panel import locations

UNITS, PERIODS, BREAKS = 92, 39, (21,)
POINTS = points(UNITS)
SPATIAL = {"sigma2_unit": 0.8, "range": 0.17}
# What is simulated, and how it is then fitted.
DESIGNS: dict[str, tuple[dict[str, float], dict[str, Any]]] = {
    "no frailty": ({"sigma2_unit": 0}, {"frailty": None}),
    "no frailty, Poisson likelihood": (
        {"sigma2_unit": 0},
        {"frailty": None, "likelihood": "poisson"},
    ),
    "independent frailty": ({"sigma2_unit": 0.8}, {"frailty": "iid"}),
    "spatial frailty": (SPATIAL, {"coords": ("east", "north")}),
    "spatial frailty, ignored by the fit": (SPATIAL, {"frailty": None}),
}


def generate(listw: Any, frailty: dict[str, Any], rng: np.random.Generator) -> Any:
    varying, constant = rng.standard_normal(UNITS * PERIODS), rng.standard_normal(UNITS)
    return sp.simulate.duration(
        listw, periods=PERIODS, coef=[0.6, -0.4], lag_adopted=0.4, log_hazard=[-4.2, -3.1],
        breaks=BREAKS, coords=POINTS, X=np.column_stack([varying, np.tile(constant, PERIODS)]),
        seed=rng, **frailty,
    )  # fmt: skip


def fit(options: dict[str, Any], sample: Any) -> Any:
    return sp.sduration(
        sample.formula,
        sample.data,
        sample.listw,
        unit="unit",
        time="time",
        breaks=BREAKS,
        **options,
    )


def study(reps: int, run: dict[str, int], n_jobs: int | None) -> None:
    for label, (frailty, options) in DESIGNS.items():
        steps = partial(generate, nearest(UNITS, k=4), frailty), partial(fit, options | run)
        table = sp.monte_carlo(*steps, reps=reps, n_jobs=n_jobs).tidy()
        save("duration", table.assign(reps=reps), design=label)


def summary() -> str:
    """Return each design's results for ``x1`` and ``lag_adopted``."""
    rows = [
        [row["design"] if row["term"] == "x1" else "", f"`{row['term']}`", *measures(row)]
        for _, row in load("duration").query("term in ['x1', 'lag_adopted']").iterrows()
    ]
    return markdown(["design", "parameter", *MEASURES], rows, labels=2)


def compare_sparse(n_jobs: int | None, units: int = 500) -> None:
    """Save each posterior mean's gap from the exact one, and its Monte Carlo noise, in sds."""
    sample = sp.simulate.duration(
        nearest(units),
        periods=PERIODS,
        breaks=BREAKS,
        log_hazard=[-4.2, -3.1],
        coords=points(units),
        **SPATIAL,
    )
    options = {"coords": ("east", "north"), "draws": 2500, "burn": 200, "n_jobs": n_jobs}
    sparse = fit(options, sample)
    with patch.object(locations, "MOST_DENSE", units):
        exact = fit(options, sample)
    table = pd.DataFrame({"exact": exact.params, "sparse": sparse.params})
    table["gap"] = (sparse.params - exact.params) / exact.bse
    table["noise"] = np.sqrt(sum(1 / x.diagnostics()["ess_bulk"] for x in (sparse, exact)))
    table["sd_ratio"] = sparse.bse / exact.bse
    frailties = (sparse.unit_effects - exact.unit_effects)["estimate"]
    gaps = frailties / exact.unit_effects["std_error"]
    table.loc["widest among the frailties", "gap"] = gaps[gaps.abs().idxmax()]
    save("sparse_frailty", table, locations=units)


def sparse_summary() -> str:
    """Return the comparison of the sparse frailty with the exact one."""
    table = load("sparse_frailty").set_index("term")[["gap", "noise", "sd_ratio"]]
    rows = [
        [str(term), *("" if np.isnan(x) else f"{x:z.2f}" for x in row)]
        for term, row in table.iterrows()
    ]
    return markdown(["parameter", "gap in sd", "its noise", "ratio of sd"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description="Bias, RMSE and coverage of sduration.")
    parser.add_argument("--reps", type=int, default=200, help="replications of each design")
    parser.add_argument("--draws", type=int, default=500, help="kept draws in each of two chains")
    parser.add_argument("--n-jobs", type=int, help="processes; by default every core")
    parser.add_argument("--sparse", action="store_true", help="sparse against exact frailties")
    arguments = parser.parse_args()
    # The tables count what these warnings would say.
    warnings.simplefilter("ignore", sp.SpldvWarning)
    run = {"draws": arguments.draws, "burn": 200, "chains": 2}
    if arguments.sparse:
        compare_sparse(arguments.n_jobs)
        print(sparse_summary())
    else:
        study(arguments.reps, run, arguments.n_jobs)
        print(summary())


if __name__ == "__main__":
    main()
