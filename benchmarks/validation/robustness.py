"""Coverage of sandwich errors, and the size and power of the specification tests.

    python -m benchmarks.validation.robustness [coverage | size | power] [--reps N]

It writes docs/data/robustness.csv. Every sample has 6 nearest neighbours and a spatial parameter of
0.5. A wrong model's intervals are judged around the estimator's own mean.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

import spldv_py as sp
from benchmarks.tables import load, markdown, save
from benchmarks.weights import nearest
from spldv_py.arrays import Floats

REPS = {"coverage": 1000, "size": 500, "power": 100}
TERMS = ["Intercept", "x", "lambda"]
ERRORS = {"hessian": {}, "radius 1": {"radius": 1}, "spatial": {}}

_nearest = cache(nearest)


class Map:
    """Units with their weights, and one sample's standard normal draws over some periods."""

    def __init__(self, units: int, periods: int, rng: np.random.Generator) -> None:
        self.W, self.rng = _nearest(units), rng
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

    def latent(self) -> Floats:
        return self.spread(self.index + self.e)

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


def counts(m: Map) -> Any:
    return m.fit("scount", m.rng.poisson(np.exp(1 + m.latent() / 2)))


def serial(m: Map) -> Any:
    latent = m.latent()
    for t in range(1, len(latent)):
        latent[t] += m.spread(0.15 * latent[t - 1])
    return m.fit("sbinary_ris", latent > 0)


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
        "Tobit, 500": (500, 1, lambda m: m.fit("stobit", m.latent().clip(0))),
        "ordered, 500": (500, 1, lambda m: m.fit("sordered", np.digitize(m.latent(), [0, 1, 2]))),
        "Poisson, 500": (500, 1, counts),
        "pooled probit, 100 × 5": (100, 5, lambda m: m.probit(m.e)),
        "unit effects, 100 × 5": (
            100, 5, lambda m: m.probit(m.e + m.by_unit(), effects="random")
        ),
    },
    "power": {
        "lag": (500, 1, lambda m: error_model(m, lam=0.4)),
        "error": (500, 1, lambda m: m.probit(m.spread(m.e))),
        "lagged regressors": (500, 1, lambda m: m.probit(m.e + 0.6 * m.x @ m.W.T)),
        "heteroskedasticity": (500, 1, lambda m: m.probit(m.e * np.exp(0.3 * m.z))),
        "normality": (500, 1, lambda m: m.probit((m.rng.chisquare(3, m.e.shape) - 3) / 6**0.5)),
        "period shocks": (100, 5, lambda m: m.probit(m.e + m.rng.normal(0, 0.3, (5, 1)))),
        "serial correlation": (100, 5, serial),
    },
}  # fmt: skip


def replicate(study: str, name: str, number: int) -> pd.Series:
    """Fit one sample, and return its estimates and errors, or its p-values."""
    units, periods, fitted = DESIGNS[study][name]
    rng = np.random.default_rng([len(study), list(DESIGNS[study]).index(name), number])
    fit = fitted(Map(units, periods, rng))
    if study != "coverage":
        return fit.specification_tests()["p_value"]
    errors = {
        label: fit.with_errors("spatial", **options).bse if label != "hessian" else fit.bse
        for label, options in ERRORS.items()
    }
    return pd.concat({"estimate": fit.params, **errors}).loc[:, TERMS]


def record(study: str, name: str, samples: list[pd.Series]) -> None:
    """Store the share of the samples that cover, or reject."""
    found = pd.DataFrame(samples)
    if study == "coverage":
        misses = (found["estimate"] - found["estimate"].mean()).abs()
        hits = pd.concat([(misses < 1.96 * found[x]).add_prefix(f"{x} ") for x in ERRORS], axis=1)
    else:
        hits = (found < 0.05).astype(float).where(found.notna())
    table = pd.DataFrame({"share": hits.mean(), "samples": hits.count()})
    save("robustness", table, kind=study, design=name)


def shares(study: str) -> pd.Series:
    return load("robustness").set_index(["kind", "design", "term"])["share"].sort_index()[study]


def coverage() -> str:
    """Tabulate the coverage for the intercept, the slope and lambda."""
    found = shares("coverage")
    rows = [
        [name, *(", ".join(f"{found[name, f'{vce} {x}']:.3f}" for x in TERMS) for vce in ERRORS)]
        for name in DESIGNS["coverage"]
    ]
    return markdown(["design", "default errors", "`radius=1`", '`vce="spatial"`'], rows)


def rejections() -> str:
    """Tabulate each test's size in the true models, and its power against its own fault."""
    size, power = shares("size").groupby("term").agg(["min", "max"]), shares("power")
    rows = [
        [test, *(f"{x:.1%}" for x in size.loc[test]), f"{power[test, test]:.0%}"]
        for test in DESIGNS["power"]
    ]
    return markdown(["test", "least size", "largest size", "power"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description="Validate robust errors and specification tests.")
    parser.add_argument("study", nargs="?", choices=list(DESIGNS))
    parser.add_argument("--reps", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", sp.SpldvWarning)
    for study in [options.study] if options.study else DESIGNS:
        for name in DESIGNS[study]:
            numbers = range(options.reps or REPS[study])
            record(study, name, [replicate(study, name, number) for number in numbers])


if __name__ == "__main__":
    main()
