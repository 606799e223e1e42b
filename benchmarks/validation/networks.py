"""Peer effects in schools that differ: group effects against dummies.

    python -m benchmarks.validation.networks

A school has 30 pupils. Each names three of the eight who sit nearest, and one in eight names
nobody. A school's effect is half its mean of x, plus a normal part of variance 0.25.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

import spldv_py as sp
from benchmarks.tables import MEASURES, load, losses, markdown, measures, save
from spldv_py.simulate.sample import Sample

SIZE, UNIT = 30, ["school", "pupil"]
TRUTH = pd.Series({"x": 0.7, "lag_x": 0.3, "lambda": 0.4})
REPS = {20: 300, 100: 120}


def classroom(rng: np.random.Generator) -> sparse.csr_array:
    steps = rng.permuted(np.tile(np.r_[-4:0, 1:5], (SIZE, 1)), axis=1)[:, :3]
    rows = np.flatnonzero(rng.random(SIZE) > 1 / 8)
    ends = np.repeat(rows, 3), ((rows[:, None] + steps[rows]) % SIZE).ravel()
    return sparse.csr_array((np.full(3 * len(rows), 1 / 3), ends), shape=(SIZE, SIZE))


def generate(schools: int, rng: np.random.Generator) -> Sample:
    listw = sp.stack_weights([classroom(rng) for _ in range(schools)])
    W, data = listw.sparse, pd.DataFrame(listw.id_order, columns=UNIT)
    data["x"] = rng.standard_normal(len(data)) + rng.normal(0, 0.5, schools).repeat(SIZE)
    data["mean_x"] = data.groupby("school")["x"].transform("mean")
    index = TRUTH["x"] * data["x"] + TRUTH["lag_x"] * (W @ data["x"]) + 0.5 * data["mean_x"]
    index += rng.normal(0, 0.5, schools).repeat(SIZE) + rng.standard_normal(len(data))
    latent = spsolve(sparse.csc_array(sparse.eye(len(data)) - TRUTH["lambda"] * W), index)
    return Sample("", data.assign(y=1 * (latent > 0)), listw, TRUTH)


def with_groups(sample: Sample) -> object:
    formula = "y ~ x + mean_x | x"
    return sp.sbinary_ris(formula, sample.data, sample.listw, unit=UNIT, groups="school")


def mixed_schools(sample: Sample) -> dict[str, object]:
    """Leave out the schools whose outcomes are all alike, which their dummies would separate."""
    mixed = sample.data.groupby("school")["y"].transform("nunique") > 1
    return {"data": sample.data, "listw": sample.listw, "unit": UNIT, "subset": mixed}


def dummies_by_likelihood(sample: Sample) -> object:
    return sp.sbinary_ris("y ~ x + factor(school) | x", **mixed_schools(sample), likelihood="ep")


def dummies_by_gmm(sample: Sample) -> object:
    fit = sp.sbinary_gmm("y ~ x + factor(school) | x", **mixed_schools(sample), type="twostep")
    return fit.tidy(vce="spatial")


ESTIMATORS = {
    "group effects and means": with_groups,
    "dummies, by likelihood": dummies_by_likelihood,
    "dummies, by GMM": dummies_by_gmm,
}


def summary() -> str:
    table = load("networks")
    rows = [
        [str(row["schools"]), row["estimator"], f"`{row['term']}`", *measures(row)]
        for _, row in table[table["term"] != "x"].iterrows()
    ]
    studies = (each for _, each in table.groupby(["schools", "estimator"]))
    header = ["schools", "estimator", "term", *MEASURES]
    return f"{markdown(header, rows, labels=3)}\n\n{losses(studies)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--schools", type=int, nargs="+", choices=REPS, default=list(REPS))
    parser.add_argument("--reps", type=int)
    parser.add_argument("--n-jobs", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", sp.SpldvWarning)
    for schools in options.schools:
        reps = options.reps or REPS[schools]
        study = sp.monte_carlo(
            partial(generate, schools), ESTIMATORS, reps=reps, n_jobs=options.n_jobs
        )
        for name, table in study.tidy().groupby(level="estimator", sort=False):
            save("networks", table.droplevel("estimator"), schools=schools, estimator=name)
        print(study.summary())
    print(summary())


if __name__ == "__main__":
    main()
