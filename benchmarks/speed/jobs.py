"""What is timed. Budgets are seconds on a machine whose yardstick takes 0.06 s."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

import spldv_py as sp
from benchmarks import weights
from benchmarks.speed import dense
from spldv_py import rcompat
from spldv_py.inputs.layout import Options, place
from spldv_py.runtime.threads import using_threads
from spldv_py.spatial.filter import SpatialFilter

SIZES = (500, 1_000, 10_000, 100_000, 1_000_000)


@dataclass(frozen=True)
class Call:
    """A prepared call, and the parameters that it should recover."""

    run: Callable[[], Any]
    truth: pd.Series = field(default_factory=pd.Series)


@dataclass(frozen=True)
class Job:
    """``rate`` marks a sampler whose budget is in effective draws a second."""

    table: str
    method: str
    case: str
    prepare: Callable[[], Call]
    must: float | None = None
    aim: float | None = None
    rate: bool = False

    @property
    def name(self) -> str:
        """The job's key on the command line and in the results."""
        return f"{self.method}, {self.case}"


def with_errors(estimator: Callable[..., Any], sample: Any, **options: Any) -> Any:
    fit = estimator(sample.formula, sample.data, sample.listw, **options)
    fit.vcov()
    return fit


def standard(
    n: int, shape: Callable[[int], Any] = weights.nearest, lam: float = 0.6, regressors: int = 2
) -> Any:
    slopes = np.resize([1.0, -0.5], regressors) * np.sqrt(2 / regressors)
    return sp.simulate.binary(shape(n), coef=(0, *slopes), lam=lam, seed=1)


def fitting(estimator: Callable[..., Any], **options: Any) -> Callable[[Any], Call]:
    return lambda sample: Call(partial(with_errors, estimator, sample, **options), sample.truth)


def impacts(sample: Any, type: str) -> Call:
    """Time the impacts of a fit held at the truth, where λ is sure to be admissible."""
    fit = with_errors(sp.sbinary_gmm, sample, start=sample.truth, maxiter=0)
    return Call(partial(fit.impacts, type=type))


def dense_gmm(sample: Any) -> Call:
    Z = sample.data.assign(y=1.0).to_numpy()  # the intercept takes the response's place
    arrays = sample.data["y"].to_numpy(), Z, sample.listw.toarray()
    return Call(lambda: pd.Series(dense.two_step_gmm(*arrays)[0], sample.truth.index), sample.truth)


METHODS: dict[str, Callable[[Any], Call]] = {
    "LGMM": fitting(sp.sbinary_lgmm, link="probit"),
    "two-step GMM": fitting(sp.sbinary_gmm, type="twostep"),
    "RIS": fitting(sp.sbinary_ris),
    "RIS ep": fitting(sp.sbinary_ris, likelihood="ep"),
    "RIS spldv": fitting(sp.sbinary_ris, likelihood="spldv"),
    "impacts, delta": partial(impacts, type="delta"),
    "impacts, 100 draws": partial(impacts, type="mc"),
    "Bayesian probit": fitting(sp.sbinary_bayes),
    "dense NumPy GMM": dense_gmm,
}

BUDGETS = {
    ("duration, spatial frailty", 10_000): (60, 20),
    ("two-step GMM", 1_000): (0.10, 0.02),
    ("two-step GMM", 100_000): (15, 5),
    ("two-step GMM", 1_000_000): (300, 90),
    ("LGMM", 100_000): (0.25, 0.09),
    ("RIS", 500): (0.16, 0.04),
    ("RIS", 10_000): (2.5, 1.0),
    ("RIS", 100_000): (50, 16),
    ("RIS spldv", 500): (0.6, 0.15),
    ("RIS ep", 1_000_000): (1200, 300),
    ("impacts, delta", 1_000): (0.04, 0.008),
    ("impacts, 100 draws", 100_000): (8, 2),
}

SIZES_BY_METHOD = {
    "LGMM": SIZES,
    "two-step GMM": SIZES,
    "RIS": SIZES,
    "RIS ep": SIZES,
    "RIS spldv": SIZES[:2],
    "impacts, delta": SIZES,
    "impacts, 100 draws": SIZES,
    "dense NumPy GMM": SIZES[:2],
}

SHAPES: dict[str, Callable[[], Any]] = {
    "standard": partial(standard, 10_000),
    "rook lattice": partial(standard, 10_000, weights.rook),
    "queen lattice": partial(standard, 10_000, weights.queen),
    "30 neighbours": partial(standard, 10_000, partial(weights.nearest, k=30)),
    "2,000 components": partial(standard, 10_000, weights.components),
    "5 hubs": partial(standard, 10_000, weights.hubs),
    "lambda 0.9": partial(standard, 10_000, lam=0.9),
    "lambda -0.5": partial(standard, 10_000, lam=-0.5),
    "20 regressors": partial(standard, 10_000, regressors=20),
    "dense, n = 3,000": partial(standard, 3_000, weights.inverse_distance),
}


def precision(n: int) -> sparse.csc_array:
    A = sparse.eye_array(n) - 0.6 * weights.nearest(n)
    return sparse.csc_array(A.T @ A)


def yardstick() -> Call:
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0}
    return Call(partial(splu, precision(10_000), **options, options={"SymmetricMode": True}))


def cholmod(n: int) -> Call:
    from cvxopt import cholmod, spmatrix  # GPL, and only this job needs it

    lower = sparse.tril(precision(n), format="coo")
    matrix = spmatrix(lower.data, lower.row.astype(int), lower.col.astype(int))
    return Call(partial(cholmod.numeric, matrix, cholmod.symbolic(matrix)))


def core(n: int, step: str) -> Call:
    spatial = SpatialFilter(weights.nearest(n))
    steps = {
        "analysis": lambda: SpatialFilter(spatial.W).precision,
        "factorisation": lambda: spatial.factor(0.6),
        "selected inverse": spatial.factor(0.6).inverse,
    }
    return Call(using_threads()(steps[step]))


def matching(spelling: str, **options: Any) -> Call:
    """Time the pairing of a million shuffled rows with labelled weights, from reading them on."""
    n = SIZES[-1]
    ids = [spelling.format(i) for i in range(1, n + 1)]
    listw = SimpleNamespace(sparse=weights.nearest(n), id_order=ids)  # as libpysal's W has them
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": ids, "x": rng.standard_normal(n)}).sample(frac=1, random_state=rng)
    data, chosen, keep = data.reset_index(drop=True), Options(**options), np.ones(n, dtype=bool)
    return Call(lambda: place(data, chosen.read(listw), chosen, keep, columns=["x"]))


MATCHING = {
    "1,000,000 names, unit=": partial(matching, "town {}", unit="id"),
    "1,000,000 names, column found": partial(matching, "town {}"),
    "1,000,000 numbers in text, unit=": partial(matching, "{:07d}", unit="id"),
}


def nearest_neighbours(n: int) -> Call:
    points = weights.points(n)
    return Call(lambda: rcompat.knn2nb(rcompat.knearneigh(points, k=6)))


def bayes_panel() -> Call:
    sample = sp.simulate.panel(weights.nearest(1_000), periods=10, lam=0.6, seed=1)
    return fitting(sp.sbinary_bayes, unit="unit", time="time")(sample)


def system(units: int, **options: Any) -> Call:
    sample = sp.simulate.system(weights.nearest(units, k=10), periods=5, seed=1)
    return fitting(sp.sbinary_system, unit="unit", time="time", **options)(sample)


def duration(units: int, **options: Any) -> Call:
    places = {"coords": weights.points(units), "range": 0.2} if "coords" in options else {}
    sample = sp.simulate.duration(weights.nearest(units), periods=39, seed=1, **places)
    return fitting(sp.sduration, unit="unit", time="time", **options)(sample)


def inflation(folder: Path) -> Call:
    data = pd.read_csv(folder / "inflation.csv")
    listw = sp.read_weights(folder / "inflation_legal_origin.gal")
    options = {"unit": "country", "time": "year", "restandardize": True}
    return Call(lambda: sp.sbinary_transition("adopted ~ .", data, listw, **options).vcov())


SPATIAL_FRAILTY = {"coords": ("east", "north")}
# Without a burn-in nothing is tuned, so an iteration is the same work at every size.
PLAIN_RUN = {"chains": 1, "burn": 0, "draws": 1_000}
SAMPLERS = {
    "system": (system, (100, 1_000, 10_000)),
    "system, cross lags": (partial(system, cross_lags=True), (100, 1_000)),
    "duration, independent frailty": (duration, (100, 1_000, 10_000)),
    "duration, spatial frailty": (partial(duration, **SPATIAL_FRAILTY), (100, 1_000, 10_000)),
}


def prepared(method: str, make_sample: Callable[[], Any]) -> Callable[[], Call]:
    return lambda: METHODS[method](make_sample())


def all_jobs(data_folder: Path | None) -> list[Job]:
    jobs = [Job("core", "yardstick", "10,000", yardstick)]
    for n in SIZES[2:]:
        for step in ("analysis", "factorisation", "selected inverse"):
            jobs.append(Job("core", step, f"{n:,}", partial(core, n, step)))
        jobs.append(Job("core", "CHOLMOD", f"{n:,}", partial(cholmod, n)))
    jobs += [Job("core", "matching ids", case, call, 2) for case, call in MATCHING.items()]
    jobs.append(Job("core", "knearneigh", "1,000,000", partial(nearest_neighbours, 1_000_000)))
    for method, sizes in SIZES_BY_METHOD.items():
        for n in sizes:
            call = prepared(method, partial(standard, n))
            jobs.append(Job("sizes", method, f"{n:,}", call, *BUDGETS.get((method, n), ())))
    for shape, make_sample in SHAPES.items():
        for method in ("two-step GMM", "RIS", "impacts, 100 draws"):
            jobs.append(Job("shapes", method, shape, prepared(method, make_sample)))
    for method, (make_call, sizes) in SAMPLERS.items():
        for n in sizes:
            call = partial(make_call, n, **PLAIN_RUN)
            jobs.append(Job("samplers", method, f"{n:,}", call, *BUDGETS.get((method, n), ())))
    experiment = partial(system, 100, chains=1, burn=4_000, draws=2_600, thin=10)
    countries = partial(duration, 92, **SPATIAL_FRAILTY)
    counties = partial(duration, 1_000, **SPATIAL_FRAILTY)
    cross_section = prepared("Bayesian probit", SHAPES["standard"])
    jobs += [
        Job("papers", "Bayesian probit", "n = 10,000", cross_section, 50, 150, rate=True),
        Job("papers", "Bayesian panel", "N = 1,000, T = 10", bayes_panel, 70, 300, rate=True),
        Job("papers", "system", "N = 100, T = 5, 30,000 iterations", experiment, 4, 1.5),
        Job("papers", "duration", "N = 92, T = 39", countries, 400 / 30, 1000 / 5, rate=True),
        Job("papers", "duration", "N = 1,000, T = 39", counties, 60, 15),
    ]
    if data_folder:
        call = partial(inflation, data_folder)
        jobs.append(Job("papers", "transition", "inflation data", call, 0.5, 0.1))
    return jobs
