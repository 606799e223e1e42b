"""`sbinary_iv`: the spatial-lag probit with an endogenous regressor, by maximum likelihood."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from spldv_py.api.likelihood import LikelihoodCall, fit_likelihood
from spldv_py.estimators.likelihood.maximise import MAXITER
from spldv_py.inputs.endogenous import prepare_instrumented
from spldv_py.inputs.options import checked_keywords, row_options
from spldv_py.results.fits.likelihood import LikelihoodFit


@checked_keywords
def sbinary_iv(
    formula: str,
    data: Any,
    listw: Any,
    *,
    endog: str,
    likelihood: Literal["guided", "corrected", "ghk", "ep"] = "guided",
    R: int | None = None,
    seed: int | np.random.Generator = 0,
    start: Sequence[float] | Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
    maxiter: int = MAXITER,
    tol: float | None = None,
    verbose: bool = False,
    unit: Hashable | Sequence[Hashable] | None = None,
    time: Hashable | None = None,
    align: str = "auto",
    style: str | None = None,
    subset: Any = None,
    na_action: str = "raise",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> LikelihoodFit:
    """Fit a spatial-lag probit with one continuous endogenous regressor, by joint likelihood.

    The outcome follows y* = λWy* + Zδ + ε, where Z holds the regressor h. Its first stage is
    h = Qπ + v, where Q holds Z's other columns and the excluded instruments, and ε and v are
    jointly normal.

    Parameters
    ----------
    formula : str
        ``"y ~ x + h | 0 | z1 + z2"``: the regressors, those to lag (or 0), and the excluded
        instruments.
    data, listw
        As for `sbinary_ris`.
    endog : str
        The endogenous regressor. It is a continuous number, enters one term, and is not lagged.
    likelihood, R, seed, start, fixed, maxiter, tol, verbose
        As for `sbinary_ris`, but for ``likelihood="spldv"``.
    unit, time, align, style, subset, na_action, n_jobs, progress
        As for `sbinary_ris`. A panel is pooled.

    Returns
    -------
    LikelihoodFit
        δ is on the scale Var ε = 1. After ``lambda`` come the first stage (``h~Intercept``, ...,
        ``h~sigma``) and ``corr``, the correlation of ε and v. The summary and `glance` give the
        first stage's F, which earns a warning under 10, and a test of exogeneity.

    Raises
    ------
    InputError
        If ``endog`` is lagged or not continuous, or an instrument is also a regressor; and as
        `sbinary_ris` does.

    See Also
    --------
    sbinary_ris : With exogenous regressors.

    References
    ----------
    Rivers, D. and Vuong, Q. H. (1988). Limited information estimators and exogeneity tests for
    simultaneous probit models. *Journal of Econometrics* 39.

    Examples
    --------
    >>> import spldv_py as sp
    >>> data, listw = sp.datasets.load_col_old()
    >>> fit = sp.sbinary_iv("CRIMED ~ INC | 0 | DISCBD", data, listw, endog="INC")
    >>> list(fit.params.index)
    ['Intercept', 'INC', 'lambda', 'INC~Intercept', 'INC~DISCBD', 'INC~sigma', 'corr']
    """
    call = LikelihoodCall(locals())
    with call.computing():
        inputs = prepare_instrumented(formula, data, listw, endog, **row_options(call.arguments))
        return fit_likelihood(inputs, "SAR", call, endog=endog)
