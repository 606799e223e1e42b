"""The samples that are timed, and the floor under a fit of each."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import spldv_py as sp
from benchmarks import weights
from spldv_py.arrays import Floats, Sparse

SIZES = (500, 1_000, 10_000, 100_000, 1_000_000)
PERIODS = 10
LAMBDA, RHO = 0.6, 0.3


def standard(
    n: int, shape: Callable[[int], Any] = weights.nearest, lam: float = LAMBDA, regressors: int = 2
) -> Any:
    slopes = np.resize([1.0, -0.5], regressors) * np.sqrt(2 / regressors)
    return sp.simulate.binary(shape(n), coef=(0, *slopes), lam=lam, seed=1)


def observed(
    n: int, outcome: Callable[[Floats], Floats], rho: float = 0.0, shape: Any = weights.nearest
) -> Any:
    """Give the standard problem another outcome, or a spatial error too."""
    sample, noise = standard(n, shape), np.random.default_rng(2).standard_normal(n)
    data, W = sample.data, sample.listw
    index = (data["x1"] - 0.5 * data["x2"]).to_numpy()
    latent = spread(W, LAMBDA, index + spread(W, rho, noise))
    return replace(sample, data=data.assign(y=outcome(latent)))


def counts(n: int, intercept: float = 0.0) -> Any:
    """Draw Poisson counts whose log mean is half the standard problem's latent outcome."""
    design: dict[str, Any] = {"coef": (intercept, 0.5, -0.25), "lam": LAMBDA, "sigma": 0.5}
    return sp.simulate.counts(weights.nearest(n), **design, seed=1)


def endogenous(n: int, shape: Callable[[int], Any] = weights.nearest) -> Any:
    """Make x2 endogenous, with the instrument z and a correlation of 0.5 between the errors."""
    sample, (z, v, noise) = standard(n, shape), np.random.default_rng(2).standard_normal((3, n))
    data = sample.data.assign(z=z, x2=z + v)
    index = (data["x1"] - 0.5 * data["x2"]).to_numpy()
    latent = spread(sample.listw, LAMBDA, index + 0.5 * v + np.sqrt(0.75) * noise)
    return replace(sample, formula="y ~ x1 + x2 | 0 | z", data=data.assign(y=1 * (latent > 0)))


def towns(n: int, side: int = 20) -> Any:
    """Give each square of a grid an effect, and the error a deviation that grows with x2."""
    sample, rng = standard(n), np.random.default_rng(2)
    data = sample.data.assign(town=(side * weights.points(n)).astype(int) @ [side, 1])
    index = data["x1"] - 0.5 * data["x2"] + rng.normal(0, 0.5, side**2)[data["town"]]
    noise = np.exp(0.3 * data["x2"]) * rng.standard_normal(n)
    latent = spread(sample.listw, LAMBDA, (index + noise).to_numpy())
    return replace(sample, data=data.assign(y=1 * (latent > 0)))


def mostly_unseen(n: int) -> Any:
    """Put the endogenous problem on mutual pairs, and hide four outcomes in five."""
    sample = endogenous(n, partial(weights.components, size=2))
    seen = np.random.default_rng(3).random(n) < 0.2
    return replace(sample, data=sample.data.assign(y=sample.data["y"].where(seen)))


def choice(n: int) -> Any:
    """Give each of two alternatives beside the base the standard slopes, in either order."""
    coef = [(0, 1, -0.5), (0, -0.5, 1)]
    return sp.simulate.multinomial(weights.nearest(n), coef=coef, lam=LAMBDA, seed=1)


def selection(n: int) -> Any:
    """Select by the standard problem, with a correlation of 0.5 between the errors."""
    return sp.simulate.selection(
        weights.nearest(n), coef=[(0, 1, -0.5), (0, 1)], lam=LAMBDA, seed=1
    )


def with_factor(n: int, levels: int) -> Any:
    """Add a factor that has no effect."""
    sample, level = standard(n), np.random.default_rng(2).integers(levels, size=n)
    data = sample.data.assign(f=pd.Categorical(level))
    return replace(sample, formula="y ~ x1 + x2 + f", data=data)


def panel(units: int, periods: int = PERIODS) -> Any:
    return sp.simulate.panel(weights.nearest(units), periods=periods, lam=LAMBDA, seed=1)


def persistent(units: int, periods: int) -> Any:
    design = {"lam": LAMBDA / 2, "persistence": 0.4, "sigma2_unit": None}
    return sp.simulate.panel(weights.nearest(units), periods=periods, **design, seed=1)


ordered = partial(observed, outcome=partial(np.digitize, bins=[0, 1, 2]))
censored = partial(observed, outcome=partial(np.maximum, 0))
lag_and_error = partial(observed, outcome=lambda latent: 1 * (latent > 0), rho=RHO)

SHAPES: dict[str, Callable[[], Any]] = {
    "rook lattice": partial(standard, 10_000, weights.rook),
    "queen lattice": partial(standard, 10_000, weights.queen),
    "30 neighbours": partial(standard, 10_000, partial(weights.nearest, k=30)),
    "2,000 groups of five": partial(standard, 10_000, weights.components),
    "five hubs": partial(standard, 10_000, weights.hubs),
    "λ = 0.9": partial(standard, 10_000, lam=0.9),
    "λ = −0.5": partial(standard, 10_000, lam=-0.5),
    "20 regressors": partial(standard, 10_000, regressors=20),
    "dense, n = 3,000": partial(standard, 3_000, weights.inverse_distance),
}


def floor_steps(W: Sparse, kind: str = "SAR", periods: int = 1) -> pd.Series:
    """Time the analysis, a factorisation and a selected inverse of a binary model's precision."""
    # Imported here, so that the other jobs can run on a version with another layout.
    from spldv_py.model.dependence import Dependence
    from spldv_py.model.latent import LatentModel
    from spldv_py.model.parameters import UNIT_VARIANCE
    from spldv_py.model.terms.effects import Effects
    from spldv_py.runtime.threads import using_threads
    from spldv_py.spatial.filter import SpatialFilter

    parts = [Effects(UNIT_VARIANCE, np.tile(np.arange(W.shape[0]), periods))] * (periods > 1)
    W = sparse.csr_array(sparse.block_diag([W] * periods)) if periods > 1 else W
    ones = np.ones(W.shape[0])
    model = LatentModel(ones, ones[:, None], Dependence.of(kind, SpatialFilter(W)), parts=parts)
    values, clock = np.full(len(model.moving), LAMBDA), [time.perf_counter()]
    with using_threads():
        precision = model.precision
        clock.append(time.perf_counter())
        for _ in range(2):  # the first pair also plans the passes and maps the memory
            factor = None
            factor = precision.factor(values, 0.5)
            clock.append(time.perf_counter())
            _ = factor.inverse().diagonal
            clock.append(time.perf_counter())
    steps = np.diff(clock)[[0, -2, -1]]
    return pd.Series(steps, ["analysis", "factorisation", "selected inverse"])


def spread(W: Sparse, lam: float, x: Floats) -> Floats:
    total = x
    for _ in range(60):
        total = x + lam * (W @ total)
    return total
