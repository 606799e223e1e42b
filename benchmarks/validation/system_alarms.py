"""How often `sbinary_system` warns of a clean sample, for docs/data/system_alarms.csv.

    python -m benchmarks.validation.system_alarms

A sample is a cross-section of two outcomes that share their regressors, with the slopes of Baltagi,
Egger and Kesina. Own lags are uniform on (−0.3, 0.6), cross lags on (−0.2, 0.2), and the errors'
correlation on (−0.8, 0.8). The largest samples have no cross lags.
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
REPS = {50: 150, 200: 40, 1000: 4, 5000: 3}
MOST_WITH_CROSS_LAGS = 1000
PHRASES = {"lags against the prior's bound": "piles up", "one outcome implies another": "implies"}


def complaints(W: Sparse, rng: np.random.Generator) -> str:
    own, cross = rng.uniform(-0.3, 0.6, 2), W.shape[0] <= MOST_WITH_CROSS_LAGS
    lam = np.where(np.eye(2), own, rng.uniform(-0.2, 0.2, (2, 2))) if cross else own
    sample = sp.simulate.system(W, periods=1, lam=lam, corr=rng.uniform(-0.8, 0.8), seed=rng)
    run = {"burn": 200, "draws": 500, "chains": 1, "seed": rng}
    with warnings.catch_warnings(record=True, action="always") as caught:
        sp.sbinary_system(sample.formula, sample.data, W, cross_lags=cross, **run)
    return " ".join(str(each.message) for each in caught)


def summary() -> str:
    """Tabulate the warnings by the size of the sample, over all kinds of weights."""
    table = load("system_alarms").groupby(["term", "n"])[["warned", "reps"]].sum()
    rows = [
        [kind, *(f"{row.warned} of {row.reps}" for row in table.loc[kind].itertuples())]
        for kind in PHRASES
    ]
    return markdown(["warning", *(f"n = {n:,}" for n in REPS)], rows)


def main() -> None:
    argparse.ArgumentParser(description="Count a system's warnings on clean samples.").parse_args()
    for n, reps in REPS.items():
        for name, weights in WEIGHTS.items():
            W, rng = weights(n), np.random.default_rng(n)
            said = [complaints(W, rng) for _ in range(reps)]
            warned = {kind: sum(phrase in x for x in said) for kind, phrase in PHRASES.items()}
            save("system_alarms", pd.DataFrame({"warned": warned, "reps": reps}), weights=name, n=n)
    print(summary())


if __name__ == "__main__":
    main()
