"""How far EP, its correction and the default are from the exact maximum, at 100,000 units.

    python -m benchmarks.validation.blocks

The map is made of independent blocks: uniform points, each linked to its nearest in the block. The
likelihood is then a sum of small ones, and each is simulated on its own with so many draws that the
maximum is exact, but for the noise that the table reports. Distances are the largest over the
parameters, in standard errors.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import sparse

import spldv_py as sp
from benchmarks.tables import load, markdown, save
from spldv_py.arrays import Sparse

UNITS, DRAWS = 100_000, 8192
# The size of a block, its number of neighbours, and the values of λ.
DESIGNS = [
    (100, 6, (0.6, 0.8, 0.9, 0.95)),
    (25, 6, (0.6, 0.8, 0.9)),
    (10, 4, (0.6, 0.8)),
    (2, 1, (0.4, 0.6)),
]
LIKELIHOODS = ("ep", "corrected", "guided")


def block_weights(size: int, neighbours: int) -> Sparse:
    points = np.random.default_rng(0).random((UNITS // size, size, 2))
    distances = np.linalg.norm(points[:, :, None] - points[:, None], axis=3)
    nearest = np.sort(np.argsort(distances, axis=2)[:, :, 1 : neighbours + 1], axis=2)
    columns = (nearest + np.arange(0, UNITS, size)[:, None, None]).ravel()
    starts = np.arange(0, len(columns) + 1, neighbours)
    return sparse.csr_array((np.full(len(columns), 1 / neighbours), columns, starts))


def compare(listw: Sparse, lam: float, n_jobs: int | None) -> pd.DataFrame:
    sample = sp.simulate.binary(listw, coef=[0, 1, -0.5], lam=lam)
    model = sample.formula, sample.data, listw
    fits = {name: sp.sbinary_ris(*model, likelihood=name, n_jobs=n_jobs) for name in LIKELIHOODS}
    exact = sp.sbinary_ris(*model, R=DRAWS, seed=1, start=fits["guided"].params, n_jobs=n_jobs)
    if not exact._found.simulated:
        raise RuntimeError("The draws of the exact fit degenerated.")
    rows = {
        name: {
            "distance": ((fit.params - exact.params) / exact.bse).abs().max(),
            "claimed": fit._found.corrected.estimate_error if fit._found.corrected else np.nan,
            "llf_error": fit.llf - exact.llf,
            "llf_se": fit.llf_se,
            "draws": fit.model.R if fit._found.simulated else 0,
            "exact_noise": exact._found.simulation.noise,
        }
        for name, fit in fits.items()
    }
    return pd.DataFrame(rows).T


def summary() -> str:
    designs = load("blocks").groupby(["block", "neighbours", "lam"], sort=False)
    rows = [
        [*map(str, design), *(f"{x:.3f}" for x in (*fits.distance, fits.exact_noise.iloc[0]))]
        for design, fits in designs
    ]
    header = ["block", "neighbours", "λ", '`"ep"`', '`"corrected"`', "default", "noise"]
    return markdown(header, rows, labels=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--block", type=int, help="run only the designs with blocks of this size")
    parser.add_argument("--n-jobs", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", sp.SpldvWarning)
    for size, neighbours, lams in DESIGNS:
        for lam in lams if options.block in (None, size) else ():
            table = compare(block_weights(size, neighbours), lam, options.n_jobs)
            save("blocks", table, block=size, neighbours=neighbours, lam=lam)
    print(summary())


if __name__ == "__main__":
    main()
