"""The single-equation simulators: `binary`, `panel`, `ordered`, `censored` and `counts`."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Literal

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.errors import InputError
from spldv_py.inputs.options import check_choice, check_count, check_number, checked_keywords
from spldv_py.inputs.responses.counts import READERS, size_option
from spldv_py.model.links import LINKS
from spldv_py.model.outcomes import BINARY, Binary, Censored, Ordered
from spldv_py.simulate.process import LatentProcess
from spldv_py.simulate.sample import Sample, check_coefficients, check_spread

SpatialValues = float | Sequence[float] | Mapping[str, float]
LagCoefficients = Sequence[float] | Mapping[str, float] | None


@checked_keywords
def binary(
    listw: Any,
    *,
    coef: Sequence[float],
    lam: SpatialValues,
    model: Literal["SAR", "SEM", "SARAR"] = "SAR",
    listw2: Any = None,
    other_lags: Mapping[str, Any] | None = None,
    link: Literal["probit", "logit"] = "probit",
    lag_coef: LagCoefficients = None,
    X: Any = None,
    seed: int | np.random.Generator = 0,
) -> Sample:
    """Simulate a binary outcome for each unit of the weights.

    Parameters
    ----------
    listw : weights
        In any form that the estimators take.
    coef : sequence of float
        The intercept, and then one slope per regressor.
    lam : float, sequence or mapping
        The spatial parameter: ``lambda`` for ``"SAR"``, ``rho`` for ``"SEM"``. Give several by
        name, as in ``{"lambda": 0.4, "lambda_trade": 0.2, "rho": 0.3}``, or in that order.
    model : {"SAR", "SEM", "SARAR"}
        Whether the latent outcome depends on the neighbours', or its error does, or both.
    listw2, other_lags
        As for `sbinary_ris`: the weights of SARAR's error, and of further lags by name.
    link : {"probit", "logit"}
        Standard normal or standard logistic errors.
    lag_coef : sequence or mapping, optional
        The coefficients of the regressors' spatial lags: one for each, or some by name.
    X : DataFrame or array of shape (n, slopes), optional
        The regressors; by default standard normal, called x1, x2, ... A leading column of ones
        is the intercept, and can be left out. A frame is matched to the weights as an
        estimator's data is.
    seed : int or Generator

    Returns
    -------
    Sample
        ``formula``, ``data`` (in the weights' order, with the response y), ``listw``, ``truth``
        and ``latent``.

    Raises
    ------
    InputError
        If the weights do not admit ``lam``, or ``X`` does not fit the weights and ``coef``.

    See Also
    --------
    ordered, censored : The same latent outcome, seen in other ways.
    panel : Several periods, with unit effects and past outcomes.

    Examples
    --------
    >>> import spldv_py as sp
    >>> listw = sp.datasets.load_col_old().listw
    >>> sp.simulate.binary(listw, coef=[0, 1, -0.5], lam=0.6)
    Sample('y ~ x1 + x2', 49 rows, truth: Intercept=0, x1=1, x2=-0.5, lambda=0.6)
    >>> sp.simulate.binary(listw, coef=[0, 1], lam=[0.4, 0.3], model="SARAR")
    Sample('y ~ x1', 49 rows, truth: Intercept=0, x1=1, lambda=0.4, rho=0.3)
    """
    given = dict(locals())
    outcome = Binary(LINKS[check_choice("link", link, LINKS)])
    estimator = ("sbinary_ris", {}) if link == "probit" else ("sbinary_gmm", {"link": link})
    return LatentProcess(given).sample(outcome, estimator)


@checked_keywords
def panel(
    listw: Any,
    *,
    periods: int = 10,
    coef: Sequence[float] = (0.0, 1.0, -0.5),
    lam: SpatialValues = 0.5,
    sigma2_unit: float | None = 1.0,
    dynamic: Mapping[str, float] | None = None,
    persistence: float | None = None,
    diffusion: float | None = None,
    model: Literal["SAR", "SEM", "SARAR"] = "SAR",
    listw2: Any = None,
    other_lags: Mapping[str, Any] | None = None,
    lag_coef: LagCoefficients = None,
    X: Any = None,
    seed: int | np.random.Generator = 0,
) -> Sample:
    """Simulate a panel of binary outcomes, for `sbinary_ris` or `sbinary_bayes`.

    Parameters
    ----------
    listw : weights
        In any form that the estimators take; the same in every period.
    periods : int
    coef, lam
        As for `binary`.
    sigma2_unit : float or None
        The variance of the normal unit effects; None for a pooled model, which has none.
    dynamic : mapping, optional
        The coefficients of past outcomes: ``previous``, ``lag_previous`` and, with unit effects,
        ``initial``. One that is left out is zero. The first period only supplies lags, and is
        drawn without past outcomes or unit effects: so the fitted model is exactly the true one.
    persistence, diffusion : float, optional
        For ``dynamic="latent"``: the coefficients of last period's latent outcome, and of its
        spatial lag. The process starts long before the sample, so ``truth`` has no start-up terms.
        Until then the regressors are drawn too, or stay as in the first period of ``X``.
    model, listw2, other_lags, lag_coef
        As for `binary`.
    X : DataFrame or array of shape (periods × n, slopes), optional
        The regressors, period by period and in the weights' order; by default standard normal.
    seed : int or Generator

    Returns
    -------
    Sample
        Its data has the columns ``unit``, ``time`` (from 1) and ``y``, then the regressors, and
        last the true ``unit_effect``. ``unit_effects`` holds those once for each unit.

    Raises
    ------
    InputError
        If the variance is negative, or ``dynamic`` has one period only; and as `binary` does.

    See Also
    --------
    ordered, censored : They draw panels too, given ``periods``.

    References
    ----------
    Wooldridge, J. M. (2005). Simple solutions to the initial conditions problem in dynamic,
    nonlinear panel data models with unobserved heterogeneity. *Journal of Applied Econometrics* 20.

    Examples
    --------
    >>> import spldv_py as sp
    >>> listw = sp.datasets.load_col_old().listw
    >>> sp.simulate.panel(listw, periods=5, coef=[0, 1])
    Sample('y ~ x1', 245 rows, truth: Intercept=0, x1=1, lambda=0.5, sigma2_unit=1)
    >>> list(sp.simulate.panel(listw, coef=[0, 1], dynamic={"previous": 0.8}).truth.index)
    ['Intercept', 'x1', 'previous', 'lag_previous', 'initial', 'lambda', 'sigma2_unit']
    """
    periods = check_count("periods", periods)
    return LatentProcess(locals()).sample(BINARY, ("sbinary_ris", {}))


@checked_keywords
def ordered(
    listw: Any,
    *,
    coef: Sequence[float],
    lam: SpatialValues,
    cuts: Sequence[float] = (0.0, 1.0),
    model: Literal["SAR", "SEM", "SARAR"] = "SAR",
    listw2: Any = None,
    other_lags: Mapping[str, Any] | None = None,
    periods: int | None = None,
    sigma2_unit: float | None = None,
    dynamic: Mapping[str, Sequence[float]] | None = None,
    persistence: float | None = None,
    diffusion: float | None = None,
    lag_coef: LagCoefficients = None,
    X: Any = None,
    seed: int | np.random.Generator = 0,
) -> Sample:
    """Simulate ordered categories, for `sordered`.

    Parameters
    ----------
    listw, coef, lam
        As for `binary`.
    cuts : sequence of float
        The values of the latent outcome that part the categories 0, 1, 2, ... They rise from a
        first cut of zero, as in `sordered`.
    model, listw2, other_lags, lag_coef
        As for `binary`.
    periods : int, optional
        Draw a panel, laid out as by `panel`.
    sigma2_unit, dynamic, persistence, diffusion
        As for `panel`. Each past outcome has a coefficient for every category but the first.
    X, seed
        As for `binary`, or for `panel`.

    Returns
    -------
    Sample

    Raises
    ------
    InputError
        If the cuts do not rise from zero; and as `binary` and `panel` do.

    See Also
    --------
    binary, censored

    Examples
    --------
    >>> import spldv_py as sp
    >>> sp.simulate.ordered(sp.datasets.load_col_old().listw, coef=[0, 1], lam=0.5, cuts=[0, 1.5])
    Sample('y ~ x1', 49 rows, truth: Intercept=0, x1=1, lambda=0.5, cut[1,2]=1.5)
    """
    every_cut = check_coefficients("cuts", cuts)
    outcome = Ordered(tuple(range(len(every_cut) + 1)))
    if every_cut[0] != 0 or not (np.diff(every_cut) > 0).all():
        raise InputError(
            f"cuts is {cuts!r}. They must rise from a first cut of 0, as in [0, 1, 2.5]. To move "
            "them all, change the intercept."
        )
    process = LatentProcess(locals())
    return process.sample(outcome, ("sordered", {}), every_cut[1:])


@checked_keywords
def censored(
    listw: Any,
    *,
    coef: Sequence[float],
    lam: SpatialValues,
    sigma: float = 1.0,
    left: float | Sequence[float] | None = 0,
    right: float | Sequence[float] | None = None,
    model: Literal["SAR", "SEM", "SARAR"] = "SAR",
    listw2: Any = None,
    other_lags: Mapping[str, Any] | None = None,
    periods: int | None = None,
    sigma2_unit: float | None = None,
    dynamic: Mapping[str, float] | None = None,
    persistence: float | None = None,
    diffusion: float | None = None,
    lag_coef: LagCoefficients = None,
    X: Any = None,
    seed: int | np.random.Generator = 0,
) -> Sample:
    """Simulate a number that is censored at limits, for `stobit`.

    Parameters
    ----------
    listw, coef, lam
        As for `binary`.
    sigma : float
        The errors' standard deviation.
    left, right : float, sequence of float or None
        Each limit is a number, None, or a value for each row of the sample. Those values become
        the column ``left`` or ``right`` of its data. Give `stobit` the same limits.
    model, listw2, other_lags, lag_coef
        As for `binary`.
    periods : int, optional
        Draw a panel, laid out as by `panel`.
    sigma2_unit, dynamic, persistence, diffusion
        As for `panel`. Past outcomes enter as their censored values.
    X, seed
        As for `binary`, or for `panel`.

    Returns
    -------
    Sample

    Raises
    ------
    InputError
        If the limits cross or ``sigma`` is not positive; and as `binary` and `panel` do.

    See Also
    --------
    binary, ordered

    Examples
    --------
    >>> import spldv_py as sp
    >>> sp.simulate.censored(sp.datasets.load_col_old().listw, coef=[0, 1], lam=0.5, sigma=2)
    Sample('y ~ x1', 49 rows, truth: Intercept=0, x1=1, lambda=0.5, sigma=2)
    """
    sigma = check_number("sigma", sigma, above=0)
    process = LatentProcess(locals())
    rows = len(process.regressors)
    outcome = Censored(_limits("left", left, rows, -np.inf), _limits("right", right, rows, np.inf))
    if (outcome.left >= outcome.right).any():
        raise InputError(
            "The limits cross: left must be below right. It is 0 by default; pass left=None for "
            "no lower limit."
        )
    sides = [("left", left, outcome.left), ("right", right, outcome.right)]
    columns = {side: limits for side, given, limits in sides if not isinstance(given, Real | None)}
    limits = {side: side if side in columns else given for side, given, _ in sides}
    return process.sample(outcome, ("stobit", limits), [sigma], columns)


def _limits(side: str, given: Any, rows: int, absent: float) -> Floats:
    """Return one limit for each row."""
    limits = np.asarray(absent if given is None else given)
    fits = limits.dtype.kind in "iuf" and limits.shape in ((), (rows,))
    if not fits or np.isnan(limits).any():
        found = repr(given) if limits.ndim == 0 else f"of shape {limits.shape}"
        raise InputError(
            f"{side} is {found}. Give a number, None for no limit, or one number for each of the "
            f"{rows:,} rows."
        )
    return np.full(rows, limits, dtype=float)


@checked_keywords
def counts(
    listw: Any,
    *,
    coef: Sequence[float],
    lam: SpatialValues,
    sigma: float = 0.5,
    family: Literal["poisson", "negbin", "binomial"] = "poisson",
    alpha: float | None = None,
    exposure: float | Sequence[float] | None = None,
    trials: float | Sequence[float] | None = None,
    model: Literal["SAR", "SEM", "SARAR"] = "SAR",
    listw2: Any = None,
    other_lags: Mapping[str, Any] | None = None,
    periods: int | None = None,
    sigma2_unit: float | None = None,
    dynamic: Mapping[str, float] | None = None,
    persistence: float | None = None,
    diffusion: float | None = None,
    lag_coef: LagCoefficients = None,
    X: Any = None,
    seed: int | np.random.Generator = 0,
) -> Sample:
    """Simulate counts, for `scount`.

    Parameters
    ----------
    listw, coef, lam
        As for `binary`. The latent outcome is the log of the rate, or of the odds.
    sigma : float
        The errors' standard deviation, which may be 0.
    family : {"poisson", "negbin", "binomial"}
    alpha : float, optional
        The negative binomial's dispersion; by default 0.5.
    exposure, trials : float or sequence of float, optional
        A number, or one for each row of the sample. They become the column ``exposure`` or
        ``trials`` of its data: give `scount` that name.
    model, listw2, other_lags, lag_coef
        As for `binary`.
    periods : int, optional
        Draw a panel, laid out as by `panel`.
    sigma2_unit, dynamic, persistence, diffusion
        As for `panel`. Past outcomes enter as they do in `scount`.
    X, seed
        As for `binary`, or for `panel`.

    Returns
    -------
    Sample

    Raises
    ------
    InputError
        If an option belongs to another family or is negative; and as `binary` and `panel` do.

    See Also
    --------
    binary, ordered, censored

    Examples
    --------
    >>> import spldv_py as sp
    >>> data, listw = sp.datasets.load_sids()
    >>> sp.simulate.counts(listw, coef=[-3, 0.2], lam=0.5, exposure=data["BIR74"])
    Sample('y ~ x1', 100 rows, truth: Intercept=-3, x1=0.2, lambda=0.5, sigma=0.5)
    """
    check_choice("family", family, READERS)
    option, given = size_option(family, exposure, trials)
    values = [check_spread("sigma", sigma)]
    if family == "negbin":
        values.append(0.5 if alpha is None else check_spread("alpha", alpha))
    elif alpha is not None:
        raise InputError(f'alpha is for family="negbin", and family is {family!r}. Change one.')
    process = LatentProcess(locals())
    size = _sizes(option, given, len(process.regressors))
    columns = {} if given is None else {option: size}
    options = {"family": family, "fixed": {"sigma": sigma}, **{name: name for name in columns}}
    outcome = READERS[family].family(size)
    return process.sample(outcome, ("scount", options), values, columns)


def _sizes(option: str, given: Any, rows: int) -> Floats:
    sizes, whole = np.asarray(1 if given is None else given), option == "trials"
    fits = sizes.dtype.kind in "iuf" and sizes.shape in ((), (rows,))
    if not (fits and (np.isfinite(sizes) & (sizes >= 0)).all()) or (whole and (sizes % 1).any()):
        raise InputError(
            f"{option} must be a {'whole ' * whole}number, 0 or more, or one for each of the "
            f"{rows:,} rows."
        )
    return np.full(rows, sizes, dtype=float)
