"""Samples of a choice among alternatives, and of an outcome that is seen only where selected."""

from collections.abc import Mapping, Sequence
from string import ascii_lowercase
from typing import Any, Literal

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats
from spldv_py.errors import InputError
from spldv_py.inputs.options import check_choice, check_number, checked_keywords
from spldv_py.inputs.responses.choice import MOST_ALTERNATIVES
from spldv_py.model.stacked import INDEPENDENT
from spldv_py.runtime.threads import using_threads
from spldv_py.simulate.process import LatentProcess
from spldv_py.simulate.sample import Lags, Sample, check_coefficients, linear_formula, true_values
from spldv_py.simulate.single import SpatialValues


@checked_keywords
def multinomial(
    listw: Any,
    *,
    coef: Sequence[Sequence[float]] = ((0.0, 1.0), (0.0, -0.5)),
    lam: SpatialValues = 0.5,
    varying: Mapping[str, float] | None = None,
    covariance: Any = None,
    lag_coef: Sequence[Any] | None = None,
    model: Literal["SAR", "SEM", "SARAR"] = "SAR",
    listw2: Any = None,
    other_lags: Mapping[str, Any] | None = None,
    periods: int | None = None,
    X: Any = None,
    seed: int | np.random.Generator = 0,
) -> Sample:
    """Simulate a choice among the alternatives a, b, c, ..., for `smultinomial`.

    Parameters
    ----------
    listw, lam
        As for `binary`.
    coef : sequence of sequences
        The intercept and the slopes of each alternative after a, which is the base.
    varying : mapping, optional
        The coefficient of each regressor that differs by alternative. ``{"cost": -1}`` draws the
        standard normal columns ``cost_a``, ``cost_b`` and so on.
    covariance : matrix, optional
        That of the errors less the base's, whose first variance is 1. By default the alternatives'
        errors are independent.
    lag_coef : sequence, optional
        For each alternative after the base, what `binary` takes.
    model, listw2, other_lags, X, seed
        As for `binary`.
    periods : int, optional
        Draw a pooled panel, laid out as by `panel`.

    Returns
    -------
    Sample
        Its ``latent`` holds each utility less the base's.

    Raises
    ------
    InputError
        If the rows of ``coef`` differ in length, or ``covariance`` is none; and as `binary` does.

    See Also
    --------
    ordered, selection

    Examples
    --------
    >>> import spldv_py as sp
    >>> sample = sp.simulate.multinomial(sp.datasets.load_col_old().listw, varying={"cost": -1})
    >>> list(sample.truth.index)
    ['b~Intercept', 'b~x1', 'c~Intercept', 'c~x1', 'cost', 'lambda']
    """
    rows = _rows("coef", coef, range(1, MOST_ALTERNATIVES))
    if len({len(row) for row in rows}) > 1:
        raise InputError(f"coef is {coef!r}. Give every alternative as many coefficients.")
    if not isinstance(varying, Mapping | None):
        raise InputError(f"varying is {varying!r}. Give coefficients by name: {{'cost': -1}}.")
    labels = list(ascii_lowercase[: len(rows) + 1])
    matrix, spread = _error_covariance(covariance, labels[1:])
    process = LatentProcess(locals() | {"coef": rows[0], "lag_coef": None})
    index, truth, lagged = _indices(process, labels[1:], rows, lag_coef)
    if len(set(map(tuple, lagged))) > 1:
        raise InputError("lag_coef must lag the same regressors for every alternative.")
    columns: dict[str, Floats] = {}
    for name, value in (varying or {}).items():
        truth[name] = check_number(f"varying[{name!r}]", value)
        values = process.rng.standard_normal((len(labels), index.shape[1]))
        index += truth[name] * (values[1:] - values[0])
        columns |= {f"{name}_{label}": own for label, own in zip(labels, values, strict=True)}
    latent, names = _latent(process, [process.spatial_values] * len(rows), index, matrix)
    truth |= dict(zip(names, process.spatial_values, strict=True)) | spread
    choice = np.array(labels)[np.vstack([np.zeros(index.shape[1]), latent]).argmax(axis=0)]
    options = {
        "varying": {name: {x: f"{name}_{x}" for x in labels} for name in varying or {}} or None,
        "covariance": "independent" if covariance is None else "free",
    }
    data = process.frame({"y": choice}, columns)
    estimator = process.completed("smultinomial", options)
    formula = linear_formula("y", list(process.regressors.columns), lagged[0])
    by_row = pd.DataFrame(latent.T, data.index, labels[1:])
    return Sample(formula, data, listw, true_values(truth), by_row, None, estimator)


@checked_keywords
def selection(
    listw: Any,
    *,
    coef: Sequence[Sequence[float]] = ((0.25, 0.5, 1.0), (1.0, 1.0)),
    lam: Any = 0.5,
    corr: float = 0.5,
    sigma: float = 1.0,
    outcome: Literal["continuous", "binary"] = "continuous",
    lag_coef: Sequence[Any] | None = None,
    model: Literal["SAR", "SEM", "SARAR"] = "SAR",
    listw2: Any = None,
    other_lags: Mapping[str, Any] | None = None,
    periods: int | None = None,
    X: Any = None,
    seed: int | np.random.Generator = 0,
) -> Sample:
    """Simulate an outcome ``y`` that is seen only where ``s`` is 1, for `sselection`.

    Parameters
    ----------
    listw
        As for `binary`.
    coef : pair of sequences
        The intercept and the slopes of the selection, and of the outcome. Each takes the first of
        the regressors, so a longer selection has excluded ones.
    lam : float, or pair
        The spatial parameter of both equations, or for each what `binary` takes.
    corr : float
        The correlation of a row's two errors.
    sigma : float
        The deviation of a continuous outcome's error.
    outcome : {"continuous", "binary"}
    lag_coef : pair, optional
        For each equation, what `binary` takes.
    model, listw2, other_lags, X, seed
        As for `binary`.
    periods : int, optional
        Draw a pooled panel, laid out as by `panel`.

    Returns
    -------
    Sample
        Its ``formula`` is a list of two, and ``latent`` has the outcome of every row.

    Raises
    ------
    InputError
        If ``corr`` or ``sigma`` is out of range; and as `binary` does.

    See Also
    --------
    censored, multinomial

    Examples
    --------
    >>> import spldv_py as sp
    >>> sp.simulate.selection(sp.datasets.load_col_old().listw).formula
    ['s ~ x1 + x2', 'y ~ x1']
    """
    continuous = check_choice("outcome", outcome, ("continuous", "binary")) == "continuous"
    rows, corr = _rows("coef", coef, [2]), check_number("corr", corr, -1, 1)
    if (sigma := check_number("sigma", sigma, above=0)) != 1 and not continuous:
        raise InputError("A binary outcome's error has the deviation 1. Leave sigma out.")
    lams = list(lam) if isinstance(lam, Sequence | np.ndarray) else [lam, lam]
    if len(lams) != 2:
        raise InputError(f"lam is {lam!r}. Give one value, or one for each of the two equations.")
    process = LatentProcess(
        locals() | {"coef": max(rows, key=len), "lam": lams[0], "lag_coef": None}
    )
    spatial = [process.spatial_values, process.checked_spatial(lams[1])]
    index, coefficients, lagged = _indices(process, "sy", rows, lag_coef)
    matrix = np.array([[1, corr * sigma], [corr * sigma, sigma**2]])
    latent, names = _latent(process, spatial, index, matrix)
    truth: dict[str, float] = {}
    for label, values in zip("sy", spatial, strict=True):
        truth |= {name: x for name, x in coefficients.items() if name.startswith(f"{label}~")}
        truth |= {f"{label}~{name}": value for name, value in zip(names, values, strict=True)}
    truth |= ({"sigma": sigma} if continuous else {}) | {"corr(s,y)": corr}
    y = np.where(latent[0] > 0, latent[1] if continuous else latent[1] > 0, np.nan)
    data = process.frame({"s": 1 * (latent[0] > 0), "y": y}, {})
    formulas = [
        linear_formula(label, list(process.regressors.columns[: len(row) - 1]), own)
        for label, row, own in zip("sy", rows, lagged, strict=True)
    ]
    by_row = pd.DataFrame(latent.T, data.index, ["s", "y"])
    estimator = process.completed("sselection", {"outcome": outcome})
    return Sample(formulas, data, listw, true_values(truth), by_row, None, estimator)


def _rows(name: str, given: Any, counts: Sequence[int]) -> list[Floats]:
    if not isinstance(given, Sequence | np.ndarray) or len(given) not in counts:
        number = f"{counts[0]} to {counts[-1]}" if len(counts) > 1 else counts[0]
        raise InputError(f"{name} is {given!r}. Give {number} rows of coefficients.")
    return [check_coefficients(f"Each row of {name}", row) for row in given]


def _error_covariance(given: Any, labels: list[str]) -> tuple[Floats, dict[str, float]]:
    """Return the matrix, and its parameters under a fit's names."""
    size = len(labels)
    if given is None:
        return INDEPENDENT + (1 - INDEPENDENT) * np.eye(size), {}
    rows = _rows("covariance", given, [size])
    matrix = np.array(rows) if {len(row) for row in rows} == {size} else np.zeros((1, 1))
    if matrix[0, 0] != 1 or not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise InputError(
            f"covariance must be a symmetric, positive definite {size} x {size} matrix whose first "
            "entry is 1: that of each alternative's error less the base's."
        )
    sd, pairs = np.sqrt(matrix.diagonal()), zip(*np.triu_indices(size, 1), strict=True)
    return matrix, {f"{labels[j]}~sigma": sd[j] for j in range(1, size)} | {
        f"corr({labels[a]},{labels[b]})": matrix[a, b] / sd[a] / sd[b] for a, b in pairs
    }


def _indices(
    process: LatentProcess, labels: Sequence[str], rows: list[Floats], lag_coef: Any
) -> tuple[Floats, dict[str, float], list[list[str]]]:
    """Return each equation's Zδ, the named coefficients, and each one's lagged variables."""
    lag_coef = [None] * len(rows) if lag_coef is None else lag_coef
    if not isinstance(lag_coef, Sequence | np.ndarray) or len(lag_coef) != len(rows):
        raise InputError(f"lag_coef is {lag_coef!r}. Give an entry for each row of coef.")
    truth: dict[str, float] = {}
    index, lagged = [], []
    for label, row, given in zip(labels, rows, lag_coef, strict=True):
        X = process.regressors.iloc[:, : len(row) - 1]
        lags = Lags.of(given, X, process.W)
        index.append(row[0] + X.to_numpy() @ row[1:] + lags.values)
        own = dict(zip(["Intercept", *X.columns], row, strict=True)) | lags.truth
        truth |= {f"{label}~{name}": value for name, value in own.items()}
        lagged.append(lags.variables)
    return np.array(index), truth, lagged


def _latent(
    process: LatentProcess, spatial: list[Floats], index: Floats, covariance: Floats
) -> tuple[Floats, tuple[str, ...]]:
    """Draw the (equations, rows) y*, and name one equation's spatial parameters."""
    noise = np.linalg.cholesky(covariance) @ process.rng.standard_normal(index.shape)
    dependence = process.dependence(process.periods or 1)
    with using_threads():
        latent = [dependence.spread(*each) for each in zip(spatial, index, noise, strict=True)]
    return np.array(latent), dependence.names
