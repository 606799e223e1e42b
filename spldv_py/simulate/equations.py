"""`simulate.system`: several binary outcomes, on a balanced panel or a cross-section."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spldv_py.arrays import Floats, Sparse
from spldv_py.errors import InputError, listing
from spldv_py.inputs.options import check_count, check_flag, checked_keywords, finite_array
from spldv_py.inputs.weights.ids import locate
from spldv_py.inputs.weights.scaling import weights_matrix
from spldv_py.runtime.threads import using_threads
from spldv_py.samplers.system.lags import lag_radius
from spldv_py.samplers.system.parameters import SystemParameters, parameter_names
from spldv_py.simulate.sample import (
    Lags,
    Sample,
    check_coefficients,
    check_dependence,
    check_names,
    generator,
    linear_formula,
    long_panel,
    regressor_frame,
    true_values,
)
from spldv_py.spatial.filter import SpatialFilter
from spldv_py.spatial.system_filter import SystemFilter


@checked_keywords
def system(
    listw: Any,
    *,
    periods: int = 5,
    coef: Sequence[Sequence[float]] = ((0.5, -2.0, 1.25), (0.25, -1.0, 0.5)),
    lam: ArrayLike = 0.4,
    corr: ArrayLike = 0.5,
    sigma2_unit: ArrayLike = 1.0,
    cov_unit: ArrayLike = 0.0,
    mean_coef: Mapping[str, ArrayLike] | None = None,
    pair_weights: Mapping[tuple[str, str], Any] | None = None,
    same_regressors: bool = True,
    lag_coef: Sequence[Any] | None = None,
    X: Any = None,
    seed: int | np.random.Generator = 0,
) -> Sample:
    """Simulate the model of `sbinary_system`, with outcomes y1, y2 and so on.

    Parameters
    ----------
    listw : weights
        In any form that the estimators take; the same in every period.
    periods : int
        One period is a cross-section, and has no unit effects.
    coef : sequence of sequences of float
        For each equation, its intercept and then its slopes.
    lam : float, sequence or (M, M) array
        Each equation's own lag. A matrix has cross lags: ``lam[m][l]`` lags outcome l in
        equation m, and the absolute values in a row must sum to less than one.
    corr : float or (M, M) array
        The correlation of every pair of errors, or their matrix.
    sigma2_unit : float or sequence
        The variance of each equation's unit effects; all 0 for none.
    cov_unit : float or (M, M) array
        Their covariances; a matrix's diagonal repeats ``sigma2_unit``, or is zero.
    mean_coef : mapping, optional
        For correlated effects: from a regressor to the coefficient of its unit means, one for
        every equation that has the regressor or one for each equation. ``{"x2": 4}`` is the design
        of the paper's Tables 4 and 5. ``truth`` has the names of ``effects="correlated"``.
    pair_weights : mapping, optional
        As for `sbinary_system`, to which they must be passed again.
    same_regressors : bool
        Whether every equation starts from the first regressor, or each takes the next ones.
    lag_coef : sequence, optional
        For each equation, what `binary` takes.
    X : DataFrame or array of shape (periods × n, regressors), optional
        The regressors, period by period and in the weights' order; by default standard normal.
    seed : int or Generator

    Returns
    -------
    Sample
        Its ``formula`` is a list. Its data has the columns ``unit`` and ``time`` (from 1), the
        outcomes, the regressors, and last any true effects: ``unit_effect_y1``...
        ``latent`` and ``unit_effects`` have a column for each outcome.

    Raises
    ------
    InputError
        If the lags are not stable, or a matrix is not a correlation or covariance matrix.

    See Also
    --------
    sbinary_system : The estimator of this model.
    monte_carlo : Fit many samples.

    References
    ----------
    Baltagi, B. H., Egger, P. H. and Kesina, M. (2016). Bayesian Spatial Bivariate Panel Probit
    Estimation. Center for Policy Research Working Paper 187, Syracuse University.

    Examples
    --------
    >>> import spldv_py as sp
    >>> sample = sp.simulate.system(sp.datasets.load_col_old().listw, lam=[[0.4, 0.2], [0.1, 0.3]])
    >>> sample.formula, float(sample.truth["y1~lambda_y2"])
    (['y1 ~ x1 + x2', 'y2 ~ x1 + x2'], 0.2)
    """
    periods, rng = check_count("periods", periods), generator(seed)
    coefficients = _check_equations(coef)
    M, outcomes = len(coefficients), [f"y{m + 1}" for m in range(len(coefficients))]
    lags = _square("lam", lam, M, on_diagonal=True)
    correlation = _correlation(corr, M)
    covariance = _covariance(sigma2_unit, cov_unit, M) if periods > 1 else None
    W, ids = weights_matrix(listw)
    n, cross = W.shape[0], np.ndim(lam) == 2
    spatial = SystemFilter(_terms(W, ids, pair_weights, outcomes, cross), np.array([0, n]))
    shared = check_flag("same_regressors", same_regressors)
    designs = _designs(coefficients, shared, X, periods * n, rng)
    lagged = _lagged_regressors(lag_coef, designs, W)
    terms = _true_terms(
        [np.append(own, x.coef) for own, x in zip(coefficients, lagged, strict=True)],
        [X.join(x.columns) for X, x in zip(designs, lagged, strict=True)],
        mean_coef,
        periods,
    )
    truth = SystemParameters([own for own, _ in terms], lags, correlation, covariance)
    with using_threads():
        _check_stable(spatial, lags)
        latent, effects = _draw(spatial, truth, [Z for _, Z in terms], rng)

    columns = [["Intercept", *Z.columns] for _, Z in terms]
    names = parameter_names(outcomes, columns, cross, covariance is not None)
    formulas = [
        linear_formula(y, list(X.columns), x.variables)
        for y, X, x in zip(outcomes, designs, lagged, strict=True)
    ]
    values = true_values(dict(zip(names, truth.pack(cross), strict=True)))
    data = _table(ids, (latent > 0).astype(int), designs, effects)
    by_row, by_unit = pd.DataFrame(latent.reshape(M, -1).T, columns=outcomes), None
    if effects is not None:
        by_unit = pd.DataFrame(effects[:, :n].T, pd.Index(data["unit"][:n]), outcomes)
    kind = "correlated" if mean_coef is not None else None if effects is None else "random"
    options = {"cross_lags": cross, "pair_weights": pair_weights, "effects": kind}
    estimator = "sbinary_system", {"unit": "unit", "time": "time", **options}
    return Sample(formulas, data, listw, values, by_row, by_unit, estimator)


def _lagged_regressors(lag_coef: Any, designs: list[pd.DataFrame], W: Sparse) -> list[Lags]:
    given = [None] * len(designs) if lag_coef is None else lag_coef
    if not isinstance(given, list | tuple | np.ndarray) or len(given) != len(designs):
        raise InputError(
            f"lag_coef must be a list, with an entry for each of {len(designs)} equations."
        )
    return [Lags.of(own, X, W) for own, X in zip(given, designs, strict=True)]


def _true_terms(
    coef: list[Floats], designs: list[pd.DataFrame], mean_coef: Any, periods: int
) -> list[tuple[Floats, pd.DataFrame]]:
    """Return each equation's coefficients and regressors, with any unit means added."""
    if mean_coef is None:
        return list(zip(coef, designs, strict=True))
    if periods == 1:
        raise InputError("mean_coef needs a panel. Give two or more periods, or leave it out.")
    slopes, terms = _check_mean_coef(mean_coef, designs), []
    unit = np.tile(np.arange(len(designs[0]) // periods), periods)
    for m, (own, X) in enumerate(zip(coef, designs, strict=True)):
        means = X.groupby(unit).transform("mean").add_prefix("mean_")
        check_names([*X, *means])
        added = [slopes[name][m] if name in slopes else 0.0 for name in X]
        terms.append((np.append(own, added), pd.concat([X, means], axis="columns")))
    return terms


def _check_mean_coef(mean_coef: Any, designs: list[pd.DataFrame]) -> dict[str, Floats]:
    known, M = list(dict.fromkeys(name for X in designs for name in X)), len(designs)
    if not isinstance(mean_coef, Mapping) or any(name not in known for name in mean_coef):
        raise InputError(
            f"mean_coef is {mean_coef!r}. Map some of the regressors, {listing(known)}, to numbers."
        )
    slopes = {}
    for name, value in mean_coef.items():
        owner, each = f"mean_coef[{name!r}]", isinstance(value, list | tuple | np.ndarray)
        slopes[name] = check_coefficients(owner, value if each else [value] * M)
        lacking = [name not in X for X in designs]
        if each and (len(slopes[name]) != M or slopes[name][lacking].any()):
            raise InputError(
                f"{owner} is {value!r}. Give one number, or one for each of the {M} equations, "
                f"with 0 for an equation that lacks {name}."
            )
    return slopes


def _draw(
    spatial: SystemFilter,
    truth: SystemParameters,
    designs: list[pd.DataFrame],
    rng: np.random.Generator,
) -> tuple[Floats, Floats | None]:
    """Return the latent values and the unit effects, each with a row per equation."""
    M, n, rows = spatial.M, spatial.n, len(designs[0])
    index = np.array(
        [b[0] + X.to_numpy() @ b[1:] for b, X in zip(truth.coef, designs, strict=True)]
    )
    index += np.linalg.cholesky(truth.correlation) @ rng.standard_normal((M, rows))
    effects = None
    if truth.covariance is not None:
        values, vectors = np.linalg.eigh(truth.covariance)
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        effects = np.tile(root @ rng.standard_normal((M, n)), rows // n)
        index += effects
    latent = spatial.at(truth.lam, np.eye(M)).times(index.reshape(M, -1, n).swapaxes(1, 2))
    return latent.swapaxes(1, 2), effects


def _table(
    ids: pd.Index | None, y: Floats, designs: list[pd.DataFrame], effects: Floats | None
) -> pd.DataFrame:
    """Lay out the (M, periods, n) outcomes, the regressors, and the effects."""
    outcomes = {f"y{m + 1}": values.ravel() for m, values in enumerate(y)}
    rows = () if effects is None else effects
    last = {f"unit_effect_y{m + 1}": row for m, row in enumerate(rows)}
    regressors = pd.DataFrame({name: X[name] for X in designs for name in X}, designs[0].index)
    lags = ["lambda", *(f"lambda_{name}" for name in outcomes)]
    return long_panel(ids, y.shape[2], outcomes, regressors, last, ["y", "Intercept", *lags])


def _designs(
    coef: list[Floats], shared: bool, X: Any, rows: int, rng: np.random.Generator
) -> list[pd.DataFrame]:
    widths = np.array([len(own) - 1 for own in coef])
    starts = 0 * widths if shared else np.cumsum(widths) - widths
    frame = regressor_frame(X, rows, int((starts + widths).max()), rng)
    check_names(list(frame.columns))
    return [
        frame.iloc[:, start : start + width] for start, width in zip(starts, widths, strict=True)
    ]


def _check_equations(coef: object) -> list[Floats]:
    if not isinstance(coef, list | tuple | np.ndarray) or len(coef) < 2 or np.isscalar(coef[0]):
        raise InputError(
            f"coef is {coef!r}. Give the coefficients of two or more equations, such as "
            "[[0, 1], [0.5, -1]]."
        )
    return [check_coefficients(f"coef[{m}]", own) for m, own in enumerate(coef)]


def _square(name: str, value: Any, M: int, on_diagonal: bool) -> Floats:
    """Return a given matrix, or one with the given values on its diagonal or off it."""
    numbers, shapes = (f"{M} numbers, ", [(), (M,)]) if on_diagonal else ("", [()])
    forms = f"one number, {numbers}or a {M} x {M} matrix"
    if (values := finite_array(value)) is None or values.shape not in [*shapes, (M, M)]:
        raise InputError(f"{name} is {value!r}. For {M} equations give {forms}.")
    return values if values.ndim == 2 else np.where(np.eye(M) == on_diagonal, values, 0.0)


def _correlation(corr: Any, M: int) -> Floats:
    matrix = _square("corr", corr, M, on_diagonal=False) + np.eye(M) * (np.ndim(corr) == 0)
    valid = np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)
    if not valid or np.linalg.eigvalsh(matrix)[0] < 1e-10:
        raise InputError(
            f"corr is {corr!r}, which is not a correlation matrix of {M} errors. Give one that is "
            "symmetric and positive definite, with ones on its diagonal."
        )
    return matrix


def _covariance(sigma2_unit: Any, cov_unit: Any, M: int) -> Floats | None:
    variances = _square("sigma2_unit", sigma2_unit, M, on_diagonal=True)
    between = _square("cov_unit", cov_unit, M, on_diagonal=False)
    matrix = np.where(np.eye(M), variances, between)
    agree = np.ndim(sigma2_unit) < 2 and np.allclose(np.diag(between * (between - variances)), 0)
    if not (agree and np.allclose(matrix, matrix.T)) or np.linalg.eigvalsh(matrix)[0] < -1e-12:
        raise InputError(
            f"sigma2_unit is {sigma2_unit!r} and cov_unit is {cov_unit!r}, which do not make a "
            "covariance matrix. Give variances of 0 or more, and covariances that they allow."
        )
    return matrix if matrix.any() else None


def _terms(
    W: Sparse, ids: pd.Index | None, pair_weights: Any, outcomes: list[str], cross: bool
) -> dict[tuple[int, int], Sparse]:
    numbered = list(enumerate(outcomes))
    pairs = {(a, b): (m, l) for m, a in numbered for l, b in numbered if cross or m == l}
    given = {} if pair_weights is None else pair_weights
    if not isinstance(given, Mapping) or any(pair not in pairs for pair in given):
        raise InputError(
            f"pair_weights must map some of {listing(pairs, 9)} to weights. For lags across "
            "equations, give lam as a matrix."
        )
    return {pairs[pair]: _like(W, ids, given[pair]) if pair in given else W for pair in pairs}


def _like(W: Sparse, ids: pd.Index | None, listw: Any) -> Sparse:
    """Put other weights in the order of W."""
    other, own_ids = weights_matrix(listw)
    order = np.arange(other.shape[0]) if ids is None or own_ids is None else locate(ids, own_ids)
    if other.shape != W.shape or order.min() < 0:
        raise InputError(
            "pair_weights has weights for other units than listw. Give the same units."
        )
    return other[order][:, order]


def _check_stable(spatial: SystemFilter, lam: Floats) -> None:
    if not spatial.cross:
        for (m, _), W in spatial.terms.items():
            check_dependence(f"lam[{m}]", lam[m, m], SpatialFilter(W))
    elif (load := (np.abs(lam) * lag_radius(spatial)).sum(axis=1).max()) >= 1:
        raise InputError(
            f"The absolute values in a row of lam, each times the size of its weights, sum to "
            f"{load:.4g}. Choose smaller ones, so that every row's sum is below 1."
        )
