"""How often a fit warns of its prior, for docs/data/prior_bounds.csv.

    python -m benchmarks.validation.prior_bounds

Clean samples have a spatial parameter drawn uniformly from (−0.3, 0.9), and half are error models.
The others have −1.2, outside the default prior, on the weights that admit it.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd

import spldv_py as sp
from benchmarks.tables import load, markdown, save
from benchmarks.weights import components, nearest, queen, rook
from spldv_py.arrays import Sparse

WEIGHTS = {"rook": rook, "queen": queen, "nearest": nearest, "groups": partial(components, size=10)}
REPS = {50: 400, 200: 200, 1000: 40, 5000: 10}
OUTSIDE = -1.2


def warns(W: Sparse, lam: float, model: str, rng: np.random.Generator) -> tuple[bool, bool]:
    """Say whether the fit warns of a bound, and whether of a prior that decides."""
    sample = sp.simulate.binary(W, coef=[0, 1, -0.5], lam=lam, model=model, seed=rng)
    if sample.data["y"].nunique() == 1:
        return warns(W, lam, model, rng)
    with warnings.catch_warnings(record=True, action="always") as caught:
        sp.sbinary_bayes(sample.formula, sample.data, W, model=model, burn=300, chains=1, seed=rng)
    messages = " ".join(str(each.message) for each in caught)
    return "piles up" in messages, "large say" in messages


def run(name: str, n: int, reps: int) -> None:
    W, rng = WEIGHTS[name](n), np.random.default_rng(n)
    models = ["SAR", "SEM"] * (reps // 2)
    clean = [warns(W, rng.uniform(-0.3, 0.9), model, rng) for model in models]
    found = dict(zip(("clean", "decides"), zip(*clean, strict=True), strict=True))
    if name != "rook":
        found["outside"] = tuple(warns(W, OUTSIDE, model, rng)[0] for model in models[: reps // 5])
    rows = {kind: {"warned": sum(flags), "reps": len(flags)} for kind, flags in found.items()}
    save("prior_bounds", pd.DataFrame(rows).T, weights=name, n=n)


def summary() -> str:
    """Tabulate the warnings by the size of the sample."""
    table = load("prior_bounds").set_index(["term", "weights", "n"]).sort_index()
    parts = {f"clean, {name}": table.loc["clean", name] for name in WEIGHTS}
    parts[f"true value {OUTSIDE}"] = table.loc["outside"].groupby("n").sum()
    parts["clean, the prior decides"] = table.loc["decides"].groupby("n").sum()
    rows = [
        [label, *(f"{row.warned} of {row.reps}" for row in part.itertuples())]
        for label, part in parts.items()
    ]
    return markdown(["samples", *(f"n = {n:,}" for n in REPS)], rows)


def main() -> None:
    argparse.ArgumentParser(description="Count the warnings about a prior's bound.").parse_args()
    for n, reps in REPS.items():
        for name in WEIGHTS:
            run(name, n, reps)


if __name__ == "__main__":
    main()
