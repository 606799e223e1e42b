"""What is timed, and its budget."""

import pickle
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from operator import methodcaller
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

import spldv_py as sp
from benchmarks import weights
from benchmarks.speed import dense, problems
from benchmarks.speed.problems import SHAPES, SIZES, standard

NOMINAL_YARDSTICK = 0.045


@dataclass(frozen=True)
class Budget:
    """Seconds, where the yardstick takes its nominal time, and peak gigabytes."""

    must: float
    aim: float | None = None
    must_gb: float | None = None
    aim_gb: float | None = None


BUDGETS = {
    "RIS, 500": Budget(0.025, 0.012),
    "RIS on the same weights again, 500": Budget(0.018, 0.008),
    "RIS, 10,000": Budget(0.14, 0.08),
    "RIS, 100,000": Budget(1.5, 0.85),
    "RIS, 1,000,000": Budget(32, 20, 3, 2),
    "RIS, 30 neighbours": Budget(1.8, 1),
    "two-step GMM, 1,000": Budget(0.018, 0.007),
    "two-step GMM, 1,000,000": Budget(20, 12),
    "RIS, dense, n = 3,000": Budget(5, 2.5),
    "two-step GMM, dense, n = 3,000": Budget(5, 2.5),
    "impacts, 100 draws, dense, n = 3,000": Budget(4, 2),
    "RIS, λ = 0.9, 1,000": Budget(0.15, 0.05),
    "RIS, λ = 0.9, 4,900": Budget(0.35, 0.15),
    "RIS, preferential attachment, 5,000": Budget(10, 4),
    "Tobit, one hub, 4,000": Budget(0.25, 0.1),
    "unit effects, 100 × 50": Budget(0.6, 0.25),
    "unit effects, 180 × 70": Budget(2, 0.6),
    "unit effects, 50 × 400": Budget(5, 1.5, 0.5),
    "impacts of 100 levels, delta, 10,000": Budget(1.2, 0.4),
    "impacts of 100 levels, mc, 10,000": Budget(1.2, 0.4),
    "ordered, 10,000": Budget(0.8, 0.3),
    "ordered, 100,000": Budget(8, 3),
    "Tobit, 10,000": Budget(0.8, 0.3),
    "Tobit, 100,000": Budget(8, 3),
    "Poisson, 1,000": Budget(0.1, 0.03),
    "Poisson, 10,000": Budget(0.6, 0.2),
    "Poisson, 100,000": Budget(6, 2),
    "Poisson, 1,000,000": Budget(90, 35),
    "multinomial, 10,000": Budget(3, 0.8),
    "selection, 10,000": Budget(2, 0.5),
    "SARAR, 1,000": Budget(0.3, 0.08),
    "SARAR, 10,000": Budget(3, 0.8),
    "IV probit, 10,000": Budget(0.8, 0.3),
    "scale and 400 groups, 20,000": Budget(5, 1.2),
    "latent dynamics, 1,000 × 5": Budget(4, 1),
    "latent dynamics, 1,000 × 20": Budget(60, 15),
    "unit effects, 1,000 × 10": Budget(6, 1.5),
    "unit effects, 3,000 × 10": Budget(60, 12),
    "duration, spatial frailty, 1,000 × 39": Budget(60, 15),
    "duration, spatial frailty, 10,000": Budget(60, 20, 2),
    "matching ids, 1,000,000 names, unit=": Budget(2),
    "matching ids, 1,000,000 names, column found": Budget(2),
    "matching ids, 1,000,000 numbers in text, unit=": Budget(2),
    "matching ids, 1,000,000 pupils, stacked from 2,000 schools": Budget(10),
}
# A job's time as a multiple of another's.
RATIOS = {
    ("RIS, λ = 0.9, 4,900", "RIS, λ = 0.9, 5,100"): Budget(2, 1.2),
    ("IV probit, 300 in pairs, 80% unseen", "IV probit, the same, corrected"): Budget(5, 2),
    ("system, 20 outcomes", "system, 10 outcomes"): Budget(8, 4),
    ("sandwich errors, 100,000", "RIS, 100,000"): Budget(1, 0.25),
    ("specification tests, 100,000", "RIS, 100,000"): Budget(5, 2),
    ("five-fold cross-validation, 10,000", "RIS, 10,000"): Budget(7, 3),
    ("WAIC, 1,000", "Bayesian probit, 1,000"): Budget(2, 1),
    ("impacts by source, 100,000", "RIS, 100,000"): Budget(1, 0.2),
    # Ten times the size. A map's factor costs n^1.5 operations, and the rest is linear.
    ("RIS, 100,000", "RIS, 10,000"): Budget(32, 12),
    ("RIS, 1,000,000", "RIS, 100,000"): Budget(32, 20),
    ("unit effects, 50 × 400", "unit effects, 50 × 40"): Budget(12, 10),
    ("RIS, 20 regressors", "RIS, 10,000"): Budget(10, 2),
    ("RIS, 1,000, R = 10,000", "RIS, 1,000, R = 1,000"): Budget(12, 10),
}
# As multiples of the time to import formulaic and scipy.optimize.
IMPORT_BUDGET = Budget(1.3, 1.1)


@dataclass(frozen=True)
class Call:
    """A prepared call, and the parameters that it should recover."""

    run: Callable[[], Any]
    truth: pd.Series = field(default_factory=pd.Series)
    reuses: bool = False
    """Whether a repeat may use the analysis of the weights that the call before it made."""


@dataclass(frozen=True)
class Job:
    """One cell of a table. ``floor`` is the case, among the floors, that has its precision."""

    table: str
    method: str
    case: str
    prepare: Callable[[], Call]
    floor: str | None = None

    @property
    def name(self) -> str:
        """The job's key on the command line and in the results."""
        return f"{self.method}, {self.case}"


def with_errors(estimator: str, sample: Any, **options: Any) -> Any:
    fit = getattr(sp, estimator)(sample.formula, sample.data, sample.listw, **options)
    fit.vcov()
    return fit


def fitting(estimator: str, **options: Any) -> Callable[[Any], Call]:
    return lambda sample: Call(partial(with_errors, estimator, sample, **options), sample.truth)


def impacts(sample: Any, type: str) -> Call:
    """Time the impacts of a fit held at the truth, where λ is sure to be admissible."""
    fit = with_errors("sbinary_gmm", sample, start=sample.truth, maxiter=0)
    return Call(partial(fit.impacts, type=type, R=100))


def dense_gmm(sample: Any) -> Call:
    Z = sample.data.assign(y=1.0).to_numpy()  # the intercept takes the response's place
    arrays = sample.data["y"].to_numpy(), Z, sample.listw.toarray()
    return Call(lambda: pd.Series(dense.two_step_gmm(*arrays)[0], sample.truth.index), sample.truth)


PANEL = {"unit": "unit", "time": "time"}
METHODS: dict[str, Callable[[Any], Call]] = {
    "LGMM": fitting("sbinary_lgmm", link="probit"),
    "two-step GMM": fitting("sbinary_gmm", type="twostep"),
    "RIS": fitting("sbinary_ris"),
    "RIS ep": fitting("sbinary_ris", likelihood="ep"),
    "RIS spldv": fitting("sbinary_ris", likelihood="spldv"),
    "ordered": fitting("sordered"),
    "Tobit": fitting("stobit"),
    "Poisson": fitting("scount"),
    "multinomial": fitting("smultinomial"),
    "selection": fitting("sselection"),
    "SARAR": fitting("sbinary_ris", model="SARAR"),
    "IV probit": fitting("sbinary_iv", endog="x2"),
    "scale and 400 groups": fitting("sbinary_ris", groups="town", scale="x2"),
    "latent dynamics": fitting("sbinary_ris", dynamic="latent", **PANEL),
    "unit effects": fitting("sbinary_ris", effects="random", **PANEL),
    "impacts, delta": partial(impacts, type="delta"),
    "impacts, 100 draws": partial(impacts, type="mc"),
    "dense NumPy GMM": dense_gmm,
    "Bayesian probit": fitting("sbinary_bayes"),
    "Bayesian panel": fitting("sbinary_bayes", **PANEL),
}
BY_SIZE = {
    "LGMM": (standard, SIZES),
    "two-step GMM": (standard, SIZES),
    "RIS": (standard, SIZES),
    "RIS ep": (standard, SIZES[:4]),
    "RIS spldv": (standard, SIZES[:2]),
    "ordered": (problems.ordered, SIZES[1:4]),
    "Tobit": (problems.censored, SIZES[1:4]),
    "Poisson": (problems.counts, SIZES[1:]),
    "multinomial": (problems.choice, SIZES[1:3]),
    "selection": (problems.selection, SIZES[1:3]),
    "SARAR": (problems.lag_and_error, SIZES[1:3]),
    "IV probit": (problems.endogenous, SIZES[1:3]),
    "impacts, delta": (standard, SIZES[:4]),
    "impacts, 100 draws": (standard, SIZES),
    "dense NumPy GMM": (standard, SIZES[:2]),
}
WITHOUT_FLOOR = {
    "multinomial",
    "selection",
    "LGMM",
    "RIS spldv",
    "impacts, delta",
    "dense NumPy GMM",
}


def precision(n: int) -> sparse.csc_array:
    A = sparse.eye_array(n) - problems.LAMBDA * weights.nearest(n)
    return sparse.csc_array(A.T @ A)


def yardstick() -> Call:
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0}
    return Call(partial(splu, precision(10_000), **options, options={"SymmetricMode": True}))


def cholmod(n: int) -> Call:
    from cvxopt import cholmod, spmatrix  # GPL, and only this job needs it

    lower = sparse.tril(precision(n), format="coo")
    matrix = spmatrix(lower.data, lower.row.astype(int), lower.col.astype(int))
    return Call(partial(cholmod.numeric, matrix, cholmod.symbolic(matrix)))


def floor(shape: Callable[[int], Any], n: int, **model: Any) -> Call:
    return Call(partial(problems.floor_steps, shape(n), **model))


FLOORS = {
    **{f"{n:,}": partial(floor, weights.nearest, n) for n in SIZES},
    "30 neighbours": partial(floor, partial(weights.nearest, k=30), 10_000),
    "dense, n = 3,000": partial(floor, weights.inverse_distance, 3_000),
    **{f"SARAR, {n:,}": partial(floor, weights.nearest, n, kind="SARAR") for n in SIZES[1:3]},
    "1,000 × 10": partial(floor, weights.nearest, 1_000, periods=problems.PERIODS),
    "3,000 × 10": partial(floor, weights.nearest, 3_000, periods=problems.PERIODS),
}


def matching(spelling: str, **options: Any) -> Call:
    """Time the pairing of a million shuffled rows with labelled weights, from reading them on."""
    from spldv_py.inputs.layout import Options, place

    n = SIZES[-1]
    ids = [spelling.format(i) for i in range(1, n + 1)]
    listw = SimpleNamespace(sparse=weights.nearest(n), id_order=ids)  # as libpysal's W has them
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": ids, "x": rng.standard_normal(n)}).sample(frac=1, random_state=rng)
    data, chosen, keep = data.reset_index(drop=True), Options(**options), np.ones(n, dtype=bool)
    return Call(lambda: place(data, chosen.read(listw), chosen, keep, columns=["x"]))


def stacking(schools: int = 2_000, size: int = 500) -> Call:
    """Time the stacking of each school's network, and the pairing of shuffled rows with it."""
    from spldv_py.inputs.layout import Options, place

    network = SimpleNamespace(sparse=weights.nearest(size), id_order=list(range(1, size + 1)))
    networks = {f"school {i}": network for i in range(schools)}
    ids = {"school": np.repeat(list(networks), size), "pupil": np.tile(network.id_order, schools)}
    data = pd.DataFrame(ids).sample(frac=1, random_state=1, ignore_index=True)
    chosen, keep = Options(unit=("school", "pupil")), np.ones(len(data), dtype=bool)
    return Call(lambda: place(data, chosen.read(sp.stack_weights(networks)), chosen, keep))


MATCHING = {
    "1,000,000 names, unit=": partial(matching, "town {}", unit="id"),
    "1,000,000 names, column found": partial(matching, "town {}"),
    "1,000,000 numbers in text, unit=": partial(matching, "{:07d}", unit="id"),
    "1,000,000 pupils, stacked from 2,000 schools": stacking,
}


def nearest_neighbours(n: int) -> Call:
    from spldv_py import rcompat

    points = weights.points(n)
    return Call(lambda: rcompat.knn2nb(rcompat.knearneigh(points, k=6)))


def system(units: int, **options: Any) -> Call:
    sample = sp.simulate.system(weights.nearest(units, k=10), periods=5, seed=1)
    return fitting("sbinary_system", **PANEL, **options)(sample)


def duration(units: int, **options: Any) -> Call:
    places = {"coords": weights.points(units), "range": 0.2} if "coords" in options else {}
    sample = sp.simulate.duration(weights.nearest(units), periods=39, seed=1, **places)
    return fitting("sduration", **PANEL, **options)(sample)


def inflation(folder: Path) -> Call:
    data = pd.read_csv(folder / "inflation.csv")
    listw = sp.read_weights(folder / "inflation_legal_origin.gal")
    options = {"unit": "country", "time": "year", "restandardize": True}
    return Call(lambda: sp.sbinary_transition("adopted ~ .", data, listw, **options).vcov())


spatial_frailty = partial(duration, coords=("east", "north"))
# Without a burn-in nothing is tuned, so an iteration is the same work at every size.
PLAIN_RUN = {"chains": 1, "burn": 0, "draws": 1_000}
SAMPLERS = {
    "system": (system, (100, 1_000, 10_000)),
    "system, cross lags": (partial(system, cross_lags=True), (100, 1_000)),
    "duration, independent frailty": (duration, (100, 1_000, 10_000)),
    "duration, spatial frailty": (spatial_frailty, (100, 1_000, 10_000)),
}


def prepared(method: str, make_sample: Callable[..., Any], *size: int) -> Callable[[], Call]:
    return lambda: METHODS[method](make_sample(*size))


def cross_sections() -> Iterator[Job]:
    for method, (make_sample, sizes) in BY_SIZE.items():
        for n in sizes:
            own = f"SARAR, {n:,}" if method == "SARAR" else f"{n:,}"
            call = prepared(method, make_sample, n)
            yield Job("sizes", method, f"{n:,}", call, None if method in WITHOUT_FLOOR else own)
    for shape, make_sample in SHAPES.items():
        for method in ("two-step GMM", "RIS", "impacts, 100 draws"):
            yield Job("shapes", method, shape, prepared(method, make_sample), shape)


def panels_and_samplers(data_folder: Path | None) -> Iterator[Job]:
    for units in (1_000, 3_000):
        case = f"{units:,} × 10"
        yield Job(
            "calls", "unit effects", case, prepared("unit effects", problems.panel, units), case
        )
    if data_folder:
        yield Job("calls", "transition", "inflation data", partial(inflation, data_folder))
    experiment = partial(system, 100, chains=1, burn=4_000, draws=2_600, thin=10)
    for method, case, call in [
        ("Bayesian probit", "1,000", prepared("Bayesian probit", standard, 1_000)),
        ("Bayesian probit", "10,000", prepared("Bayesian probit", standard, 10_000)),
        ("Bayesian panel", "1,000 × 10", prepared("Bayesian panel", problems.panel, 1_000)),
        ("system", "100 × 5, one chain of 30,000", experiment),
        ("duration, spatial frailty", "92 × 39", partial(spatial_frailty, 92)),
        ("duration, spatial frailty", "1,000 × 39", partial(spatial_frailty, 1_000)),
    ]:
        yield Job("calls", method, case, call)
    for method, (make_call, sizes) in SAMPLERS.items():
        for n in sizes:
            yield Job("samplers", method, f"{n:,}", partial(make_call, n, **PLAIN_RUN))


def factor_impacts(type: str) -> Call:
    return Call(
        partial(with_errors("sbinary_ris", problems.with_factor(10_000, 100)).impacts, type=type)
    )


def with_draws(n: int, R: int) -> Call:
    return fitting("sbinary_ris", R=R)(standard(n))


def many_outcomes(outcomes: int) -> Call:
    coef = np.tile([0, 1, -0.5], (outcomes, 1))
    sample = sp.simulate.system(weights.nearest(100), coef=coef, lam=0.3, corr=0.2, seed=1)
    return fitting("sbinary_system", **PANEL, **PLAIN_RUN | {"draws": 200})(sample)


def after_the_fit() -> Iterator[Job]:
    """Time what a fit computes on first use. Each call opens a stored fit, which has none."""

    def afresh(estimator: str, n: int, use: Callable[[Any], Any]) -> Call:
        stored = pickle.dumps(with_errors(estimator, standard(n)))
        return Call(lambda: use(pickle.loads(stored)))

    for method, estimator, n, use in [
        ("sandwich errors", "sbinary_ris", 100_000, methodcaller("vcov", "spatial")),
        ("specification tests", "sbinary_ris", 100_000, methodcaller("specification_tests")),
        ("five-fold cross-validation", "sbinary_ris", 10_000, lambda fit: sp.cross_validate(fit)),
        ("WAIC", "sbinary_bayes", 1_000, methodcaller("waic")),
    ]:
        yield Job("calls", method, f"{n:,}", partial(afresh, estimator, n, use))

    def by_source(n: int) -> Call:
        stored = pickle.dumps(with_errors("sbinary_ris", standard(n)).impacts(type="delta"))
        return Call(lambda: pickle.loads(stored).by_source("x1"))

    yield Job("calls", "impacts by source", "100,000", partial(by_source, 100_000))
    again = prepared("RIS", standard, 500)
    yield Job(
        "calls", "RIS on the same weights again", "500", lambda: replace(again(), reuses=True)
    )


def cliffs() -> Iterator[Job]:
    """List the variations on which a method could be far slower than the size explains."""
    strong, unseen = partial(standard, lam=0.9), partial(problems.mostly_unseen, 300)
    iv = partial(fitting, "sbinary_iv", endog="x2", na_action="latent")
    network = partial(standard, shape=weights.preferential)
    hub = partial(problems.censored, shape=weights.one_hub)
    calls = [
        *(("RIS", f"λ = 0.9, {n:,}", prepared("RIS", strong, n)) for n in (1_000, 4_900, 5_100)),
        ("RIS", "preferential attachment, 5,000", prepared("RIS", network, 5_000)),
        *(("RIS", f"1,000, R = {R:,}", partial(with_draws, 1_000, R)) for R in (1_000, 10_000)),
        ("Tobit", "one hub, 4,000", prepared("Tobit", hub, 4_000)),
        *(
            ("unit effects", f"{N} × {T}", prepared("unit effects", problems.panel, N, T))
            for N, T in ((100, 50), (180, 70), (50, 40), (50, 400))
        ),
        *(
            ("impacts of 100 levels", f"{x}, 10,000", partial(factor_impacts, x))
            for x in ("delta", "mc")
        ),
        ("IV probit", "300 in pairs, 80% unseen", lambda: iv()(unseen())),
        ("IV probit", "the same, corrected", lambda: iv(likelihood="corrected")(unseen())),
        *(("system", f"{m} outcomes", partial(many_outcomes, m)) for m in (10, 20)),
    ]
    return (Job("cliffs", *call) for call in calls)


def all_jobs(data_folder: Path | None = None) -> list[Job]:
    """List the jobs, the yardstick first."""
    grouped, latent = "scale and 400 groups", "latent dynamics"
    return [
        Job("other", "yardstick", "10,000", yardstick),
        *cross_sections(),
        *cliffs(),
        *after_the_fit(),
        *panels_and_samplers(data_folder),
        *(Job("floors", "floor", case, call) for case, call in FLOORS.items()),
        *(Job("other", "CHOLMOD", f"{n:,}", partial(cholmod, n)) for n in SIZES[2:4]),
        *(Job("other", "matching ids", case, call) for case, call in MATCHING.items()),
        Job("calls", grouped, "20,000", prepared(grouped, problems.towns, 20_000)),
        *(
            Job("calls", latent, f"1,000 × {T}", prepared(latent, problems.persistent, 1000, T))
            for T in (5, 20)
        ),
        Job("calls", "knearneigh", "1,000,000", partial(nearest_neighbours, SIZES[-1])),
    ]
