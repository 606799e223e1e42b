"""Baltagi, Egger and Kesina's (2016) Tables 1 to 5 beside ours, in docs/data/baltagi.csv.

    python -m benchmarks.validation.baltagi

Their design has two equations on a ring of units, each linked to the five before and the five
behind. They drew 500 sets of errors for each experiment; we draw the regressors and unit effects
afresh as well, so our RMSE of the intercepts includes the spread of the effects' sample mean.
"""

import argparse
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import spldv_py as sp
from benchmarks.tables import load, markdown, save

ROUND = 10
DIAGNOSTICS = ("raftery_lewis_i", "geweke_p")
SLOPES = ("y1~x1", "y1~x2", "y2~x1", "y2~x2")
LAST = ("corr(y1,y2)", "y1~Intercept", "y2~Intercept")
OWN_LAGS = (*SLOPES, "y1~lambda", "y2~lambda", *LAST)
CROSS_LAGS = (
    "y1~x1", "y1~x2", "y2~x3", "y2~x4", "y1~lambda", "y1~lambda_y2", "y2~lambda_y1", "y2~lambda",
    *LAST,
)  # fmt: skip


@dataclass(frozen=True)
class Experiment:
    """One design, with the paper's means and RMSEs in the order of its tables."""

    table: int
    label: str
    mean: tuple[float, ...]
    rmse: tuple[float, ...]
    units: int = 100
    periods: int = 5
    lam: Any = (0.4, 0.6)
    corr: float = 0.5
    endogeneity: float = 0.0
    effects: str = "random"

    @property
    def cross(self) -> bool:
        """Whether the equations lag each other."""
        return np.ndim(self.lam) == 2


EXPERIMENTS = [
    Experiment(
        1, "N = 100, T = 5",
        (-2.168, 1.329, -1.082, 0.517, 0.422, 0.559, 0.440, 0.391, 0.262),
        (0.342, 0.219, 0.162, 0.111, 0.068, 0.094, 0.140, 0.145, 0.079),
    ),
    Experiment(
        1, "N = 100, T = 7",
        (-2.084, 1.305, -1.107, 0.557, 0.409, 0.617, 0.479, 0.380, 0.180),
        (0.205, 0.147, 0.161, 0.111, 0.057, 0.054, 0.106, 0.141, 0.087), periods=7,
    ),
    Experiment(
        1, "N = 500, T = 5",
        (-2.096, 1.292, -1.083, 0.527, 0.407, 0.639, 0.496, 0.531, 0.255),
        (0.158, 0.092, 0.105, 0.057, 0.031, 0.048, 0.057, 0.057, 0.028), units=500,
    ),
    Experiment(
        2, "λ = (0.2, 0.3)",
        (-2.089, 1.296, -1.025, 0.497, 0.215, 0.189, 0.439, 0.400, 0.265),
        (0.264, 0.179, 0.117, 0.093, 0.127, 0.172, 0.144, 0.148, 0.097), lam=(0.2, 0.3),
    ),
    Experiment(
        2, "τ = 0.8",
        (-2.258, 1.398, -1.142, 0.558, 0.443, 0.591, 0.671, 0.394, 0.253),
        (0.424, 0.275, 0.223, 0.141, 0.078, 0.079, 0.151, 0.150, 0.076), corr=0.8,
    ),
    Experiment(
        2, "τ = 0",
        (-2.150, 1.336, -1.059, 0.510, 0.423, 0.549, 0.008, 0.389, 0.261),
        (0.324, 0.219, 0.142, 0.106, 0.069, 0.092, 0.159, 0.150, 0.080), corr=0,
    ),
    Experiment(
        3, "cross lags",
        (-2.095, 1.364, -1.050, 0.538, 0.388, 0.270, 0.114, 0.173, 0.408, 0.561, 0.290),
        (0.336, 0.260, 0.137, 0.111, 0.082, 0.170, 0.082, 0.191, 0.174, 0.158, 0.133),
        lam=((0.4, 0.2), (0.1, 0.3)),
    ),
    Experiment(
        4, "c = 1",
        (-1.901, 1.167, -1.022, 0.517, 0.404, 0.571, 0.429, 0.369, 0.264),
        (0.277, 0.204, 0.141, 0.120, 0.068, 0.081, 0.143, 0.158, 0.077),
        endogeneity=1, effects="correlated",
    ),
    Experiment(
        4, "c = 2",
        (-1.814, 1.107, -1.061, 0.543, 0.384, 0.575, 0.429, 0.367, 0.275),
        (0.320, 0.221, 0.172, 0.135, 0.078, 0.078, 0.153, 0.161, 0.084),
        endogeneity=2, effects="correlated",
    ),
    Experiment(
        4, "c = 4",
        (-1.885, 1.166, -1.160, 0.594, 0.373, 0.616, 0.440, 0.399, 0.302),
        (0.359, 0.220, 0.266, 0.188, 0.090, 0.077, 0.160, 0.148, 0.104),
        endogeneity=4, effects="correlated",
    ),
    Experiment(
        5, "c = 4, unit means left out",
        (-2.234, 1.616, -1.238, 0.768, 0.383, 0.620, 0.474, 0.451, 0.308),
        (0.459, 0.457, 0.347, 0.324, 0.088, 0.080, 0.180, 0.135, 0.106), endogeneity=4,
    ),
]  # fmt: skip


def ring(n: int) -> sparse.csr_array:
    rows = np.repeat(np.arange(n), 10)
    columns = (rows + np.tile(np.r_[-5:0, 1:6], n)) % n
    return sparse.csr_array((np.full(10 * n, 0.1), (rows, columns)))


def generate(design: Experiment, rng: np.random.Generator) -> Any:
    return sp.simulate.system(
        ring(design.units), periods=design.periods, lam=design.lam, corr=design.corr,
        sigma2_unit=(1, 1.25), cov_unit=0.4, same_regressors=not design.cross,
        mean_coef={"x2": design.endogeneity} if design.endogeneity else None, seed=rng,
    )  # fmt: skip


def fit(design: Experiment, options: dict[str, Any], sample: Any) -> Any:
    return sp.sbinary_system(
        sample.formula, sample.data, sample.listw, unit="unit", time="time",
        cross_lags=design.cross, effects=design.effects, **options,
    )  # fmt: skip


def run(design: Experiment, options: dict[str, Any], reps: int, n_jobs: int | None) -> pd.DataFrame:
    """Return the design's table. Each round has a seed of its own, so more rounds only add."""
    steps, rounds = (partial(generate, design), partial(fit, design, options)), []
    for number, done in enumerate(range(0, reps, ROUND)):
        study = sp.monte_carlo(*steps, reps=min(ROUND, reps - done), seed=number, n_jobs=n_jobs)
        rounds.append(study.tidy().assign(reps=study.reps))
    return pooled(rounds)


def pooled(rounds: list[pd.DataFrame]) -> pd.DataFrame:
    """Join the rounds' tables into that of all their replications."""
    rows = pd.concat(rounds)
    used = rows["reps"] - rows["failures"]
    count = used.groupby(level=0).sum()
    moments = rows[["truth", "mean", "bias", "coverage", *DIAGNOSTICS]]
    moments = moments.assign(square=rows["rmse"] ** 2)
    table = moments.mul(used.to_numpy(), axis=0).groupby(level=0).sum().div(count, axis=0)
    return table.assign(
        rmse=table["square"] ** 0.5,
        bias_se=((table["square"] - table["bias"] ** 2) / (count - 1)) ** 0.5,
        coverage_se=(table["coverage"] * (1 - table["coverage"]) / (count - 1)) ** 0.5,
    ).join(rows[["reps", "failures", "not_converged"]].groupby(level=0).sum())


def store(design: Experiment, prior: str, ours: pd.DataFrame) -> None:
    """Save the parameters that the paper reports, with its results beside ours."""
    rows = ours.loc[list(CROSS_LAGS if design.cross else OWN_LAGS)].drop(columns="square")
    rows = rows.assign(paper_bias=design.mean - rows["truth"], paper_rmse=design.rmse)
    save("baltagi", rows, paper_table=design.table, design=design.label, prior=prior)


def summary() -> str:
    """Return a row for each design, averaged over its slopes, lags and correlation."""
    stored, rows = load("baltagi").query("prior == 'paper'"), []
    for (table, label), terms in stored.groupby(["paper_table", "design"], sort=False):
        mean = terms[~terms["term"].str.endswith("Intercept")].mean(numeric_only=True)
        figures = [f"{mean['paper_rmse']:.3f}", f"{mean['rmse']:.3f}", f"{mean['coverage']:.2f}"]
        rows.append([f"{table}: {label}", *figures, f"{mean['not_converged']:g}/{mean['reps']:g}"])
    return markdown(["table and design", "paper: RMSE", "RMSE", "coverage", "not converged"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description="Baltagi, Egger and Kesina's tables beside ours.")
    parser.add_argument("--reps", type=int, default=60, help="replications of each design")
    parser.add_argument("--tables", type=int, nargs="+", choices=range(1, 6), default=range(1, 6))
    parser.add_argument("--prior", choices=["paper", "default"], default="paper")
    parser.add_argument("--n-jobs", type=int, help="processes; by default every core")
    arguments = parser.parse_args()
    # The tables count what these warnings would say.
    warnings.simplefilter("ignore", sp.SpldvWarning)
    options = {"prior": None if arguments.prior == "default" else "paper"}
    for design in EXPERIMENTS:
        if design.table in arguments.tables:
            store(design, arguments.prior, run(design, options, arguments.reps, arguments.n_jobs))
    print(summary())


if __name__ == "__main__":
    main()
