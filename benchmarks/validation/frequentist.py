"""Bias, RMSE and coverage of the estimators of the binary cross-section.

    python -m benchmarks.validation.frequentist --reps 500 --estimators gmm lgmm guided ep

Units are random points, each linked to its 6 nearest. The probit has two standard normal
regressors, drawn anew in each replication, and the coefficients (0, 1, −0.5). Every estimator sees
the same samples. Impacts are those of x1, with delta-method intervals. A simulated likelihood
whose weights degenerate keeps the corrected estimate.

The results go to docs/data/frequentist.csv. The coverage of its term ``J`` is the share of samples
in which Hansen's test accepts at 5%.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve

import spldv_py as sp
from benchmarks.tables import load, markdown, save
from benchmarks.weights import nearest

COEF = np.array([0, 1, -0.5])
IMPACTS = ("direct", "indirect", "total")
TERMS = ("Intercept", "x1", "x2", "lambda", *IMPACTS)
INTERVAL = ["estimate", "conf_low", "conf_high"]
TESTS = ("robust", "spatial")


@dataclass(frozen=True)
class Estimator:
    """A way to fit, and the covariances to judge it with, each with its options."""

    fit: Callable[..., Any]
    covariances: dict[str, dict[str, Any]]


def likelihood(name: str, vce: str = "hessian") -> Estimator:
    return Estimator(partial(sp.sbinary_ris, likelihood=name), {vce: {}})


two_step = partial(sp.sbinary_gmm, type="twostep")
ESTIMATORS = {
    "gmm": Estimator(two_step, {"robust": {}, "efficient": {}, "spatial": {}, "ml": {}}),
    "bootstrap": Estimator(two_step, {"bootstrap": {"reps": 100}}),
    "lgmm": Estimator(partial(sp.sbinary_lgmm, link="probit"), {"robust": {}}),
    "guided": likelihood("guided"),
    "corrected": likelihood("corrected"),
    "ep": likelihood("ep"),
    "ghk": likelihood("ghk"),
    "spldv": likelihood("spldv", "opg"),
}


class Design:
    """The weights and λ, with the true impacts worked out from a dense inverse."""

    def __init__(self, n: int, lam: float) -> None:
        self.W, self.lam = nearest(n), lam
        self.A = sparse.csc_array(sparse.eye_array(n) - lam * self.W)
        B = np.linalg.inv(self.A.toarray())
        self.sigma, self.own, self.all = np.linalg.norm(B, axis=1), np.diag(B), B.sum(axis=1)

    def draw(self, covariances: list[str], rng: np.random.Generator) -> Any:
        """Return a sample whose truth is listed once for each covariance."""
        sample = sp.simulate.binary(self.W, coef=COEF, lam=self.lam, seed=rng)
        mean = spsolve(self.A, COEF[0] + sample.data[["x1", "x2"]].to_numpy() @ COEF[1:])
        slope = COEF[1] * stats.norm.pdf(mean / self.sigma) / self.sigma
        direct, total = np.mean(slope * self.own), np.mean(slope * self.all)
        truth = {**sample.truth, "direct": direct, "indirect": total - direct, "total": total}
        named = {f"{vce} {term}": truth[term] for vce in covariances for term in TERMS}
        named |= dict.fromkeys(["warned", *(f"{vce} J" for vce in TESTS)], 0.0)
        return SimpleNamespace(arguments=(sample.formula, sample.data, self.W), truth=named)


def estimates(estimator: Estimator, sample: Any) -> pd.DataFrame:
    fit = estimator.fit(*sample.arguments)
    rows = {"warned": (float("Warning:" in fit.summary()),) * 3}
    for vce, options in estimator.covariances.items():
        # What cannot be had, such as impacts at an inadmissible λ, counts as a failure of its own.
        found = dict.fromkeys(TERMS, (np.nan,) * 3)
        try:
            table = fit.tidy(vce=vce, **options)[INTERVAL]
            found |= dict(zip(table.index, table.to_numpy(), strict=True))
            effects = fit.impacts(type="delta", vcov=fit.vcov(vce, **options), variables=["x1"])
            found |= {name: getattr(effects, name)[INTERVAL].to_numpy()[0] for name in IMPACTS}
        except sp.SpldvError:
            pass
        rows |= {f"{vce} {term}": row for term, row in found.items()}
    if "spatial" in estimator.covariances:
        rows |= {f"{vce} J": acceptance(fit, vce) for vce in TESTS}
    return pd.DataFrame(list(rows.values()), list(rows), INTERVAL)


def acceptance(fit: Any, vce: str) -> tuple[float, float, float]:
    """Return an interval that covers zero just when Hansen's test accepts at 5%."""
    try:
        test = fit.overid_test(vce)
    except sp.SpldvError:
        return np.nan, np.nan, np.nan
    return test.statistic, test.statistic - stats.chi2.isf(0.05, test.df), test.statistic


def run(n: int, lam: float, name: str, reps: int, n_jobs: int | None) -> None:
    """Study one estimator on one design, and store a table for each of its covariances."""
    estimator = ESTIMATORS[name]
    generate = partial(Design(n, lam).draw, list(estimator.covariances))
    table = sp.monte_carlo(generate, partial(estimates, estimator), reps=reps, n_jobs=n_jobs).tidy()
    warned = round(table.loc["warned", "mean"] * (reps - table.loc["warned", "failures"]))
    table = table.drop(columns=["truth", "mean", "not_converged"]).assign(warned=warned, reps=reps)
    for vce in estimator.covariances:
        rows = table.filter(regex=f"^{vce} ", axis=0).rename(lambda label: label.split()[1])
        save("frequentist", rows, n=n, lam=lam, estimator=name, vce=vce)


def extract(rows: dict[str, tuple[str, str]], columns: dict[str, tuple[str, str]]) -> str:
    """Tabulate n = 400: estimators and covariances by terms and measures, each at every λ."""
    table = load("frequentist").query("n == 400").set_index(["estimator", "vce", "term"])
    formats = {"bias": "{:+.3f}", "rmse": "{:.3f}", "coverage": "{:.2f}"}

    def cell(estimator: str, vce: str, term: str, measure: str) -> str:
        values = table.loc[table.index == (estimator, vce, term)].sort_values("lam")[measure]
        return ", ".join(map(formats[measure].format, values))

    lines = [
        [f"`{name}`", *(cell(*row, *x) for x in columns.values())] for name, row in rows.items()
    ]
    return markdown(["", *columns], lines)


def accuracy() -> str:
    rows = {name: (name, "hessian") for name in ("guided", "corrected", "ep", "ghk")}
    rows |= {"spldv": ("spldv", "opg"), "gmm": ("gmm", "spatial"), "lgmm": ("lgmm", "robust")}
    return extract(rows, {name: ("lambda", name.lower()) for name in ("bias", "RMSE", "coverage")})


def gmm_errors() -> str:
    rows = {vce: ("gmm", vce) for vce in ESTIMATORS["gmm"].covariances}
    rows["bootstrap"] = ("bootstrap", "bootstrap")
    return extract(rows, {term: (term, "coverage") for term in ("Intercept", "x1", "lambda", "J")})


def main() -> None:
    parser = argparse.ArgumentParser(description="Write docs/data/frequentist.csv.")
    parser.add_argument("--reps", type=int, default=200, help="replications for each table")
    parser.add_argument("--n", type=int, nargs="+", default=[400], help="numbers of units")
    parser.add_argument("--lam", type=float, nargs="+", default=[0.3, 0.6, 0.85])
    parser.add_argument(
        "--estimators",
        nargs="+",
        choices=ESTIMATORS,
        default=list(ESTIMATORS),
        help="by default all; bootstrap, at 100 refits a replication, takes most of the time",
    )
    parser.add_argument("--n-jobs", type=int, help="processes; by default every core")
    given = parser.parse_args()
    # The tables count what these warnings would say.
    warnings.simplefilter("ignore", sp.SpldvWarning)
    for n in given.n:
        for lam in given.lam:
            for name in given.estimators:
                run(n, lam, name, given.reps, given.n_jobs)


if __name__ == "__main__":
    main()
