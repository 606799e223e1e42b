"""Coverage of sandwich errors, and the size and power of the specification tests.

    python -m benchmarks.validation.robustness [coverage | size | power]

It writes docs/data/robustness.csv. Every sample has 6 nearest neighbours and a spatial parameter of
0.5. A wrong model's intervals are judged around the estimator's own mean.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

import spldv_py as sp
from benchmarks.tables import load, markdown, save
from benchmarks.weights import nearest
from spldv_py.arrays import Floats

REPS = {"coverage": 200, "size": 200, "power": 25}
TERMS = ["Intercept", "x", "lambda"]
TESTS = ["lag", "error", "lagged regressors", "heteroskedasticity", "normality", "period shocks"]


class Map:
    """Units with their weights, and one sample's standard normal draws over some periods."""

    def __init__(self, units: int, periods: int, rng: np.random.Generator) -> None:
        self.W, self.rng = nearest(units), rng
        self.x, self.z, self.e = rng.normal(size=(3, periods, units))

    def spread(self, values: Floats, lam: float = 0.5) -> Floats:
        A = sparse.eye_array(self.W.shape[0]) - lam * self.W
        return splu(A.tocsc()).solve(values.T).T

    def by_unit(self) -> Floats:
        return self.rng.normal(size=(1, self.W.shape[0]))

    def fit(self, estimator: str, y: Floats, **options: Any) -> Any:
        time, unit = np.indices(y.shape).reshape(2, -1)
        columns = {"y": y.ravel(), "x": self.x.ravel(), "z": self.z.ravel()}
        data = pd.DataFrame({"unit": unit, "time": time, **columns})
        options |= {"unit": "unit", "time": "time"} if len(y) > 1 else {}
        fit = getattr(sp, estimator)
        return fit("y ~ x + z", data, self.W, likelihood="corrected", n_jobs=1, **options)

    def probit(self, errors: Floats, **options: Any) -> Any:
        return self.fit("sbinary_ris", self.spread(self.index + errors) > 0, **options)

    @property
    def index(self) -> Floats:
        return self.x - 0.5 * self.z


def persistent(m: Map) -> Any:
    m.x = 0.6 * m.x + 0.8 * m.by_unit()
    return m.probit(0.6 * m.e + 0.8 * m.by_unit())


def smooth(m: Map) -> Any:
    omitted = m.spread(m.by_unit(), 0.85)
    return m.probit(m.e + 0.7 * omitted / omitted.std())


def error_model(m: Map, lam: float = 0.0) -> Any:
    return m.fit("sbinary_ris", m.spread(m.index + m.spread(m.e), lam) > 0, model="SEM")


Design = tuple[int, int, Callable[[Map], Any]]
DESIGNS: dict[str, dict[str, Design]] = {
    "coverage": {
        "true probit, 600": (600, 1, lambda m: m.probit(m.e)),
        "pooled 200 × 8, persistent errors and regressor": (200, 8, persistent),
        "heteroskedastic Tobit, 600": (
            600, 1, lambda m: m.fit("stobit", m.spread(m.index + m.e * np.exp(m.x / 2)).clip(0))
        ),
        "omitted smooth regressor, 600": (600, 1, smooth),
    },
    "size": {
        "probit, 500": (500, 1, lambda m: m.probit(m.e)),
        "probit error model, 500": (500, 1, error_model),
    },
    "power": {
        "lag": (500, 1, lambda m: error_model(m, lam=0.4)),
        "error": (500, 1, lambda m: m.probit(m.spread(m.e))),
        "lagged regressors": (500, 1, lambda m: m.probit(m.e + 0.6 * m.x @ m.W.T)),
        "heteroskedasticity": (500, 1, lambda m: m.probit(m.e * np.exp(0.3 * m.z))),
        "normality": (500, 1, lambda m: m.probit((m.rng.chisquare(3, m.e.shape) - 3) / 6**0.5)),
        "period shocks": (120, 5, lambda m: m.probit(m.e + m.rng.normal(0, 0.3, (5, 1)))),
    },
}  # fmt: skip


def covered(fits: list[Any]) -> pd.Series:
    estimates = pd.DataFrame([fit.params[TERMS] for fit in fits])
    shares = {}
    for vce in ("hessian", "spatial"):
        errors = pd.DataFrame([fit.tidy(vce=vce)["std_error"][TERMS] for fit in fits]).to_numpy()
        inside = ((estimates - estimates.mean()).abs() < 1.96 * errors).mean()
        shares |= {f"{vce} {term}": share for term, share in inside.items()}
    return pd.Series(shares)


def rejected(fits: list[Any]) -> pd.Series:
    return (pd.DataFrame([fit.specification_tests()["p_value"] for fit in fits]) < 0.05).mean()


def run(study: str) -> None:
    for number, (name, (units, periods, fit)) in enumerate(DESIGNS[study].items()):
        seeds = np.random.default_rng([len(study), number]).spawn(REPS[study])
        fits = [fit(Map(units, periods, rng)) for rng in seeds]
        shares = (covered if study == "coverage" else rejected)(fits)
        save("robustness", shares.to_frame("share"), kind=study, design=name)


def shares(study: str) -> pd.Series:
    return load("robustness").set_index(["kind", "design", "term"])["share"].sort_index()[study]


def coverage() -> str:
    """Tabulate the coverage for the intercept, the slope and lambda."""
    found = shares("coverage")
    rows = [
        [
            name,
            *(
                ", ".join(f"{found[name, f'{vce} {x}']:.2f}" for x in TERMS)
                for vce in ("hessian", "spatial")
            ),
        ]
        for name in DESIGNS["coverage"]
    ]
    return markdown(["design and rows", "default errors", '`vce="spatial"`'], rows)


def rejections() -> str:
    """Tabulate each test's size in the true models, and its power against its own fault."""
    size, power = shares("size"), shares("power")
    designs = list(DESIGNS["size"])
    rows = [
        [
            test,
            *(f"{size[name, test]:.1%}" if (name, test) in size else "" for name in designs),
            f"{power[test, test]:.0%}",
        ]
        for test in TESTS
    ]
    return markdown(["test", *designs, "power"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description="Validate robust errors and specification tests.")
    parser.add_argument("study", nargs="?", choices=list(DESIGNS))
    chosen = parser.parse_args().study
    warnings.simplefilter("ignore", sp.SpldvWarning)
    for study in [chosen] if chosen else DESIGNS:
        run(study)


if __name__ == "__main__":
    main()
