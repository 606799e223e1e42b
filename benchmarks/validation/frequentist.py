"""Bias, RMSE and coverage of the frequentist estimators, as Markdown.

    python -m benchmarks.validation.frequentist --reps 500
    python -m benchmarks.validation.frequentist --n 2000 --estimators gmm lgmm guided ep
    python -m benchmarks.validation.frequentist --reps 100 --estimators bootstrap

Units are random points, each linked to its 6 nearest. The probit has two standard normal
regressors, drawn anew in each replication, and the coefficients (0, 1, −0.5). Every estimator sees
the same samples. Impacts are those of x1, with delta-method intervals. A simulated likelihood
whose weights degenerate keeps the EP estimate, and counts as warned.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve

import spldv_py as sp
from benchmarks.tables import markdown
from benchmarks.weights import nearest

COEF = np.array([0, 1, -0.5])
IMPACTS = ("direct", "indirect", "total")
TERMS = ("Intercept", "x1", "x2", "lambda", *IMPACTS)
INTERVAL = ["estimate", "conf_low", "conf_high"]
TESTS = ("robust", "spatial")


@dataclass(frozen=True)
class Estimator:
    """A way to fit, and the covariances to judge it with, each with its options."""

    label: str
    fit: Callable[..., Any]
    covariances: dict[str, dict[str, Any]]


def likelihood(name: str, vce: str = "hessian") -> Estimator:
    return Estimator(f"RIS `{name}`", partial(sp.sbinary_ris, likelihood=name), {vce: {}})


two_step = partial(sp.sbinary_gmm, type="twostep")
ESTIMATORS = {
    "gmm": Estimator("GMM", two_step, {"robust": {}, "efficient": {}, "spatial": {}, "ml": {}}),
    "bootstrap": Estimator("GMM", two_step, {"bootstrap": {"reps": 100}}),
    "lgmm": Estimator("LGMM", partial(sp.sbinary_lgmm, link="probit"), {"robust": {}}),
    "guided": likelihood("guided"),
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
        named |= dict.fromkeys(["warned", *(f"J {vce}" for vce in TESTS)], 0.0)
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
        rows |= {f"J {vce}": acceptance(fit, vce) for vce in TESTS}
    return pd.DataFrame(list(rows.values()), list(rows), INTERVAL)


def acceptance(fit: Any, vce: str) -> tuple[float, float, float]:
    """Return an interval that covers zero just when Hansen's test accepts at 5%."""
    try:
        test = fit.overid_test(vce)
    except sp.SpldvError:
        return np.nan, np.nan, np.nan
    return test.statistic, test.statistic - stats.chi2.isf(0.05, test.df), test.statistic


def cells(table: pd.DataFrame, vce: str, measure: str, digits: int) -> list[str]:
    rows = table.reindex([f"{vce} {term}" for term in TERMS])
    pairs = zip(rows[measure], rows[f"{measure}_se"], strict=True)
    return ["none" if np.isnan(x) else f"{x:.{digits}f} ({se:.{digits}f})" for x, se in pairs]


def losses(table: pd.DataFrame, vce: str, reps: int) -> list[str]:
    failures = table["failures"].reindex([f"{vce} lambda", f"{vce} total"], fill_value=reps)
    warned = round(table.loc["warned", "mean"] * (reps - table.loc["warned", "failures"]))
    return [" / ".join(map(str, failures)), str(table["not_converged"].max()), str(warned)]


def report(n: int, lam: float, chosen: list[str], reps: int, n_jobs: int | None) -> Iterator[str]:
    design, accuracy, coverage, sizes = Design(n, lam), {}, [], []
    for estimator in map(ESTIMATORS.__getitem__, chosen):
        kinds = list(estimator.covariances)
        generate, fit = partial(design.draw, kinds), partial(estimates, estimator)
        table = sp.monte_carlo(generate, fit, reps=reps, n_jobs=n_jobs).tidy()
        for measure, word in (("bias", "bias"), ("rmse", "RMSE")):
            accuracy.setdefault(f"{estimator.label}: {word}", cells(table, kinds[0], measure, 3))
        for vce in kinds:
            label = f"{estimator.label}, `{vce}`"
            coverage.append([label, *cells(table, vce, "coverage", 2), *losses(table, vce, reps)])
        for vce in (vce for vce in TESTS if f"J {vce}" in table.index):
            row = table.loc[f"J {vce}"]
            sizes.append(f"{1 - row['coverage']:.3f} ({row['coverage_se']:.3f}) with `{vce}`")
    yield f"### n = {n:,}, λ = {lam}: {reps} replications"
    yield markdown(["accuracy", *TERMS], [[label, *row] for label, row in accuracy.items()])
    yield markdown(["coverage", *TERMS, "failed (λ / impacts)", "unconverged", "warned"], coverage)
    if sizes:
        yield f"Hansen's J at the 5% level rejects {' and '.join(sizes)}."


def main() -> None:
    parser = argparse.ArgumentParser(description="Monte Carlo tables for GMM, LGMM and RIS.")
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
            for part in report(n, lam, given.estimators, given.reps, given.n_jobs):
                print(part, end="\n\n", flush=True)


if __name__ == "__main__":
    main()
