"""Race `scount` against TMB's Laplace approximation, for time and for distance from the maximum.

    python -m benchmarks.tmb --units 1000 10000

It needs R with TMB (Debian's r-cran-tmb). Both fit the same samples, with standard errors; TMB's
template is compiled beforehand. The exact maximum is found from the gradient that Hamiltonian
chains give, with code that neither shares.
"""

import argparse
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

import spldv_py as sp
from benchmarks.speed import problems
from benchmarks.tables import save
from spldv_py.arrays import Floats
from spldv_py.spatial.filter import SpatialFilter

HERE, BUILD = Path(__file__).parent, Path("build/tmb").resolve()
# The intercepts that leave about 40% and 80% of the counts at zero.
SAMPLES = {"usual": 0.0, "mostly zeros": -0.9}
# Each draw follows a path this long, in deviations of y* given its neighbours.
CHAINS, BURN_IN, LENGTH = 8, 40, 2.0


def by_tmb(sample: Any) -> tuple[Floats, float, float]:
    """Return TMB's estimate, and its wall and CPU seconds."""
    BUILD.mkdir(parents=True, exist_ok=True)
    shutil.copy2(HERE / "sarlag.cpp", BUILD)
    with tempfile.TemporaryDirectory() as name:
        links, folder = sample.listw.tocoo(), Path(name)
        sample.data.to_csv(folder / "data.csv")
        columns = {"row": links.row, "column": links.col, "weight": links.data}
        pd.DataFrame(columns).to_csv(folder / "links.csv")
        subprocess.run(["Rscript", HERE / "sarlag.R", BUILD, folder], check=True)
        result = pd.read_csv(folder / "tmb.csv")
    return result["estimate"].to_numpy(), result["seconds"][0], result["cpu"][0]


def by_scount(sample: Any) -> tuple[Any, float, float]:
    """Return the fit, and the least wall and CPU seconds of three."""
    clocks = []
    for _ in range(3):
        SpatialFilter.forget()  # TMB analyses its matrix afresh too
        start = np.array([time.perf_counter(), time.process_time()])
        fit = sp.scount(sample.formula, sample.data, sample.listw)
        fit.vcov()
        clocks.append([time.perf_counter(), time.process_time()] - start)
    return fit, *np.min(clocks, axis=0)


def exact_scores(sample: Any, theta: Floats, steps: int) -> Floats:
    """Return the exact gradient at θ, as the mean of the complete data's over y* given y.

    Hamiltonian chains draw y*, and there is a row for each, so their spread shows the noise.
    The complete data may be y* or its errors. The two gradients have one mean, so their difference
    is a control variate, which takes most of the noise away.
    """
    W, y, n = sample.listw, sample.data["y"].to_numpy()[:, None], len(sample.data)
    Z, (lam, sigma) = np.column_stack([np.ones(n), sample.data[["x1", "x2"]]]), theta[-2:]
    index, A = (Z @ theta[:-2])[:, None], sparse.csr_array(sparse.eye_array(n) - lam * W)
    transposed, rng = A.T.tocsr(), np.random.default_rng(0)

    def log_determinant(value: float) -> float:
        factor = splu(sparse.csc_array(sparse.eye_array(n) - value * W))
        return float(np.log(np.abs(factor.U.diagonal())).sum())

    def height(v: Floats) -> Floats:
        return (y * v - np.exp(v) - (A @ v - index) ** 2 / (2 * sigma**2)).sum(axis=0)

    def slope(v: Floats) -> Floats:
        return y - np.exp(v) - transposed @ (A @ v - index) / sigma**2

    root = (y + 1 / sigma**2) ** -0.5
    factor, by_latent, by_errors = splu(sparse.csc_array(A)), [], []
    latent = np.tile(factor.solve(index) + np.log(y + 0.5), CHAINS) / 2
    for step in range(-BURN_IN, steps):
        size, momentum = rng.uniform(0.5, 0.9) * n**-0.25, rng.standard_normal(latent.shape)
        moved, before = latent, height(latent) - (momentum**2).sum(axis=0) / 2
        momentum = momentum + size / 2 * root * slope(moved)
        for left in reversed(range(round(LENGTH / size))):
            moved = moved + size * root * momentum
            momentum += size * (1 if left else 0.5) * root * slope(moved)
        gain = height(moved) - (momentum**2).sum(axis=0) / 2 - before
        # The first steps come from far away, where every move is an improvement.
        taken = (np.log(rng.random(CHAINS)) < gain) | (step < -BURN_IN // 2)
        latent = np.where(taken, moved, latent)
        if step >= 0:
            e, r = (A @ latent - index) / sigma, factor.solve(y - np.exp(latent), "T")
            for scores, pull in ((by_latent, e / sigma), (by_errors, r)):
                others = ((pull * each).sum(axis=0) for each in (W @ latent, e))
                scores.append(np.column_stack([pull.T @ Z, *others]))
    by_lam = (log_determinant(lam + 1e-4) - log_determinant(lam - 1e-4)) / 2e-4
    gradients = np.array(by_errors)
    controls = np.array(by_latent) + np.r_[np.zeros(Z.shape[1]), by_lam, -n / sigma] - gradients
    centred = (np.vstack(x - x.mean(axis=(0, 1))) for x in (controls, gradients))
    return (gradients - controls @ np.linalg.lstsq(*centred)[0]).mean(axis=0)


def race(units: int, name: str, steps: int) -> pd.DataFrame:
    """Return each program's times, and its largest distance in standard errors."""
    sample = problems.counts(units, SAMPLES[name])
    (fit, *ours), (laplace, *theirs) = by_scount(sample), by_tmb(sample)
    theta, errors = fit.params.to_numpy(), fit.bse.to_numpy()
    # One Newton step from so near the maximum reaches it.
    maxima = theta + exact_scores(sample, theta, steps) @ fit.vcov().to_numpy()
    rows = {
        program: [*clocks, np.abs((estimate - maxima.mean(axis=0)) / errors).max()]
        for program, estimate, clocks in (("scount", theta, ours), ("TMB", laplace, theirs))
    }
    table = pd.DataFrame.from_dict(rows, "index", columns=["seconds", "cpu_seconds", "distance"])
    noise = (maxima.std(axis=0, ddof=1) / errors).max() / np.sqrt(CHAINS)
    return table.assign(distance_error=noise, zeros=np.mean(sample.data["y"] == 0))


def main() -> None:
    parser = argparse.ArgumentParser(description="Write docs/data/tmb.csv.")
    parser.add_argument("--units", type=int, nargs="+", default=[1_000, 10_000])
    parser.add_argument("--steps", type=int, default=1_000, help="draws in each chain")
    given = parser.parse_args()
    for units in given.units:
        for name in SAMPLES:
            save("tmb", table := race(units, name, given.steps), units=units, sample=name)
            print(f"{units:,} units, {name}", table.round(3), sep="\n", flush=True)


if __name__ == "__main__":
    main()
