"""Bias, RMSE and coverage of the likelihood beyond the binary cross-section.

    python -m benchmarks.validation.latent --reps 200

Cross-sections have 400 units, and panels 100. Units are random points, each linked to its six
nearest. A second matrix links each to its four nearest on another map. The latent outcome has the
coefficients (0, 1, −0.5) on two standard normal regressors, and λ = 0.5 unless stated.

Samples and true impacts come from dense inverses here, and share no code with the estimators.
"""

import argparse
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.sparse.csgraph import reverse_cuthill_mckee

import spldv_py as sp
from benchmarks.tables import load, markdown, save
from benchmarks.weights import nearest
from spldv_py.errors import collected_warnings

UNITS, PANEL_UNITS = 400, 100
COEF = {"Intercept": 0.0, "x1": 1.0, "x2": -0.5}
CUTS, SIGMA = (0.0, 0.8, 1.8), 1.5
INTERVAL = ["estimate", "conf_low", "conf_high"]
W = nearest(UNITS)
ORDER = np.random.default_rng(1).permutation(UNITS)
SECOND = nearest(UNITS, k=4)[ORDER][:, ORDER]
PANEL_W = nearest(PANEL_UNITS)
TOWNS = 40
TOWN = np.argsort(reverse_cuthill_mckee(W + W.T)) * TOWNS // UNITS


def regressors(rng: np.random.Generator, n: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Return x1 and x2, and their part of the latent outcome."""
    data = pd.DataFrame(rng.standard_normal((n, 2)), columns=["x1", "x2"])
    return data, COEF["Intercept"] + data.to_numpy() @ [COEF["x1"], COEF["x2"]]


def observe(outcome: str, latent: np.ndarray) -> tuple[np.ndarray, dict[str, float]]:
    """Return what is seen of the latent outcome, and the parameters of that."""
    if outcome == "ordered":
        return np.searchsorted(CUTS, latent), {"cut[1,2]": CUTS[1], "cut[2,3]": CUTS[2]}
    if outcome == "censored":
        return latent.clip(0), {"sigma": SIGMA}
    return (latent > 0).astype(float), {}


def sensitivity(outcome: str, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Return the slope in the latent mean of the expected outcome, or of the top category."""
    if outcome == "censored":
        return stats.norm.cdf(mean / sd)
    return stats.norm.pdf(CUTS[-1] if outcome == "ordered" else 0, mean, sd)


@dataclass
class CrossSection:
    """Draws one kind of cross-section. ``corr`` makes x1 endogenous, with the instrument z.

    ``scale`` is the slope of the error's log deviation in x2, and ``towns`` the variance of the
    effects of 40 towns, which are strips of the map. Impacts are those of the towns drawn.
    """

    outcome: str = "binary"
    spatial: dict[str, float] = field(default_factory=lambda: {"lambda": 0.5})
    error_weights: Any = None
    unseen: float = 0
    corr: float = 0
    scale: float = 0
    towns: float = 0

    def __post_init__(self) -> None:
        I, value = np.eye(UNITS), self.spatial.get
        self.B = np.linalg.inv(I - value("lambda", 0) * W - value("lambda_second", 0) * SECOND)
        M = W if self.error_weights is None else self.error_weights
        self.root = self.B @ np.linalg.inv(I - value("rho", 0) * M)
        self.root *= SIGMA if self.outcome == "censored" else 1

    def __call__(self, rng: np.random.Generator) -> Any:
        (data, index), noise = regressors(rng, UNITS), rng.standard_normal(UNITS)
        truth = COEF | self.spatial
        if self.corr:
            data["z"], own = rng.standard_normal((2, UNITS))
            x1 = 0.7 * data["z"] + self.corr * noise + np.sqrt(1 - self.corr**2) * own
            index = index + COEF["x1"] * (x1 - data["x1"]).to_numpy()
            data["x1"] = x1
            truth |= {"x1~z": 0.7, "x1~sigma": 1, "corr": self.corr}
        mean, root = self.B @ index, self.root * np.exp(self.scale * data["x2"].to_numpy())
        if self.scale:
            truth["scale~x2"] = self.scale
        if self.towns:
            data["town"], truth["sigma2_town"] = TOWN, self.towns
            mean += self.B @ rng.normal(0, np.sqrt(self.towns), TOWNS)[TOWN]
        data["y"], of_outcome = observe(self.outcome, mean + root @ noise)
        if self.unseen:
            data["y"] = data["y"].mask(rng.random(UNITS) < self.unseen)
        slope = COEF["x1"] * sensitivity(self.outcome, mean, np.linalg.norm(root, axis=1))
        truth |= of_outcome | {"direct": np.mean(slope * np.diag(self.B))}
        truth |= {"total": np.mean(slope * self.B.sum(axis=1))}
        formula = "y ~ x1 + x2 | 0 | z" if self.corr else "y ~ x1 + x2"
        return SimpleNamespace(arguments=(formula, data, W), truth=truth)


@dataclass
class Panel:
    """Draws a panel with unit effects of variance 1.

    ``mean_x1`` ties a unit's effect to its mean of x1. With ``previous``, the process has run for
    20 periods before it is first seen, so Wooldridge's initial condition is only an approximation.
    """

    periods: int
    outcome: str = "binary"
    mean_x1: float = 0
    previous: float = 0

    def __call__(self, rng: np.random.Generator) -> Any:
        unseen = 20 if self.previous else 0
        B = np.linalg.inv(np.eye(PANEL_UNITS) - 0.5 * PANEL_W)
        drawn = [regressors(rng, PANEL_UNITS) for _ in range(unseen + self.periods)]
        means = np.mean([data["x1"] for data, _ in drawn], axis=0)
        effects = rng.standard_normal(PANEL_UNITS) + self.mean_x1 * means
        y, sd = np.zeros(PANEL_UNITS), SIGMA if self.outcome == "censored" else 1
        for time, (data, index) in enumerate(drawn):
            noise = sd * rng.standard_normal(PANEL_UNITS)
            past = self.previous * (y - PANEL_W @ y / 2)
            y, of_outcome = observe(self.outcome, B @ (index + past + effects + noise))
            data[["y", "unit", "time"]] = pd.DataFrame({"y": y, "unit": data.index, "time": time})
        truth = COEF | {"lambda": 0.5, "sigma2_unit": 1} | of_outcome
        if self.mean_x1:
            truth["mean_x1"] = self.mean_x1
        if self.previous:
            # The first outcome takes over a part of these two, which then have no true value.
            del truth["Intercept"], truth["sigma2_unit"]
            truth |= {"previous": self.previous, "lag_previous": -self.previous / 2}
        data = pd.concat([data for data, _ in drawn[unseen:]], ignore_index=True)
        return SimpleNamespace(arguments=("y ~ x1 + x2", data, PANEL_W), truth=truth)


PANEL = {"unit": "unit", "time": "time"}
RANDOM = PANEL | {"effects": "random"}
SARAR = {"lambda": 0.5, "rho": 0.3}
probit = partial(partial, sp.sbinary_ris)
# Each design: how its samples are drawn, and how they are fitted.
DESIGNS: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "ordered": (CrossSection("ordered"), sp.sordered),
    "ordered, SEM": (CrossSection("ordered", {"rho": 0.5}), partial(sp.sordered, model="SEM")),
    "censored": (CrossSection("censored"), sp.stobit),
    "censored, SEM": (CrossSection("censored", {"rho": 0.5}), partial(sp.stobit, model="SEM")),
    "30% unseen, kept": (CrossSection(unseen=0.3), probit(na_action="latent")),
    "30% unseen, dropped": (CrossSection(unseen=0.3), probit(na_action="omit")),
    "SARAR, one matrix": (CrossSection(spatial=SARAR), probit(model="SARAR")),
    "SARAR, two matrices": (
        CrossSection(spatial=SARAR, error_weights=SECOND),
        probit(model="SARAR", listw2=SECOND),
    ),
    "two lags": (
        CrossSection(spatial={"lambda": 0.4, "lambda_second": 0.25}),
        probit(other_lags={"second": SECOND}),
    ),
    "endogenous x1": (CrossSection(corr=0.5), partial(sp.sbinary_iv, endog="x1")),
    "endogenous x1, ignored": (
        CrossSection(corr=0.5),
        lambda formula, *rest: sp.sbinary_ris(formula.partition("|")[0], *rest),
    ),
    "towns": (CrossSection(towns=0.5), probit(groups="town")),
    "towns, ordered": (CrossSection("ordered", towns=0.5), partial(sp.sordered, groups="town")),
    "towns, ignored": (CrossSection(towns=0.5), sp.sbinary_ris),
    "scale": (CrossSection(scale=0.4), probit(scale="x2")),
    "scale, censored": (CrossSection("censored", scale=0.4), partial(sp.stobit, scale="x2")),
    "scale, censored, ignored": (CrossSection("censored", scale=0.4), sp.stobit),
    **{f"unit effects, {T} periods": (Panel(T), probit(**RANDOM)) for T in (3, 5, 10)},
    "unit effects, ignored": (Panel(5), probit(**PANEL)),
    "unit effects, correlated": (Panel(5, mean_x1=1), probit(**PANEL, effects="correlated")),
    "unit effects, ordered": (Panel(5, "ordered"), partial(sp.sordered, **RANDOM)),
    "unit effects, censored": (Panel(5, "censored"), partial(sp.stobit, **RANDOM)),
    "dynamic": (Panel(6, previous=0.6), probit(**PANEL, effects="correlated", dynamic=True)),
    "dynamic, no unit effects": (Panel(6, previous=0.6), probit(**PANEL, dynamic=True)),
}


def estimates(estimator: Callable[..., Any], notes: Counter[str], sample: Any) -> pd.DataFrame:
    """Return a fit's estimates and x1's impacts, and count its warnings."""
    with collected_warnings() as caught:  # inside a study, Python's own filters see none
        fit = estimator(*sample.arguments)
        table = fit.tidy()[INTERVAL]
        if "total" in sample.truth:
            impacts = fit.impacts(type="delta", variables=["x1"])
            for name in ("direct", "total"):
                table.loc[name] = getattr(impacts, name)[INTERVAL].iloc[-1]
    notes.update({"warned": bool(caught), "not_converged": not fit.converged})
    notes.update({str(warning)[:60] for warning in caught})
    return table


def run(design: str, reps: int) -> None:
    """Run one design in this process, and store its table."""
    (generate, estimator), notes = DESIGNS[design], Counter[str]()
    study = sp.monte_carlo(generate, partial(estimates, estimator, notes), reps=reps, n_jobs=1)
    counts = {name: notes.pop(name) for name in ("not_converged", "warned")}
    save("latent", study.tidy().assign(reps=reps, **counts), design=design)
    print(design, counts, *notes.items(), *study.failures.items(), sep="\n  ", flush=True)


def summary(*shown: tuple[str, ...], study: str = "latent") -> str:
    """Tabulate some terms of some designs, each given as (design, term, ...)."""
    table, rows = load(study).set_index(["design", "term"]), []
    for design, *terms in shown:
        for term in terms:
            row = table.loc[design, term]
            rows.append(
                [
                    design if term == terms[0] else "",
                    f"`{term}`",
                    *(f"{row['truth']:.2f}", f"{row['bias']:+.3f}"),
                    *(f"{row['rmse']:.3f}", f"{row['coverage']:.2f}"),
                ]
            )
    return markdown(["design", "term", "truth", "bias", "RMSE", "coverage"], rows, labels=2)


def main() -> None:
    parser = argparse.ArgumentParser(description="Write docs/data/latent.csv.")
    parser.add_argument("--reps", type=int, default=200, help="replications of each design")
    parser.add_argument("--only", default="", help="run the designs whose names hold this text")
    given = parser.parse_args()
    for design in DESIGNS:
        if given.only in design:
            run(design, given.reps)


if __name__ == "__main__":
    main()
