"""`sordered`: the spatial ordered probit by maximum likelihood."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np

from spldv_py.api.likelihood import LikelihoodCall, fit_latent_model
from spldv_py.estimators.likelihood.maximise import MAXITER
from spldv_py.inputs.lagged import first_cut_doubt
from spldv_py.inputs.options import check_choice, checked_keywords
from spldv_py.inputs.responses.ordered import OrderedResponse
from spldv_py.results.fits.likelihood import LikelihoodFit


@checked_keywords
def sordered(
    formula: str,
    data: Any,
    listw: Any,
    *,
    cuts: Literal["zero", "free"] = "zero",
    model: Literal["SAR", "SEM", "SARAR"] = "SAR",
    listw2: Any = None,
    other_lags: Mapping[str, Any] | None = None,
    effects: Literal["random", "correlated"] | None = None,
    dynamic: bool | Literal["latent"] = False,
    diffusion: bool = False,
    gaps: Literal["raise", "restart"] = "raise",
    groups: Any = None,
    scale: str | None = None,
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
    """Fit a spatial ordered probit by maximum likelihood.

    The latent outcome y* is that of `sbinary_ris`, and y is the category between whose cuts it
    lies. ``cut[b,c]`` parts categories b and c.

    Parameters
    ----------
    formula : str
        As for `sbinary_ris`. The response is an ordered categorical, or evenly spaced whole
        numbers, with at most 20 categories and none of them empty.
    data, listw
        As for `sbinary_ris`.
    cuts : {"zero", "free"}
        "zero" holds the first cut there, and keeps the intercept. "free" has no intercept and
        estimates every cut, as R's ``polr`` and Stata's ``oprobit`` do.
    model, listw2, other_lags, effects, dynamic, diffusion, gaps, groups, scale
        As for `sbinary_ris`. Past outcomes enter as dummies of the categories.
    likelihood, R, seed, start, fixed, maxiter, tol, verbose
        As for `sbinary_ris`, but for ``likelihood="spldv"``.
    unit, time, align, style, subset, na_action, n_jobs, progress
        As for `sbinary_ris`.

    Returns
    -------
    LikelihoodFit
        Its predictions and impacts are for the probability of each category.

    Raises
    ------
    InputError
        If the categories have no order, are too many, or one is empty; and as `sbinary_ris` does.

    See Also
    --------
    sbinary_ris : The same model with two categories.
    stobit : For a censored number.

    Notes
    -----
    Labels that were only sorted, as by ``ordered(text)``, are put in their evident order if they
    are numbers, ranges or dates, and are otherwise used with a warning. A category such as "Don't
    know", "Refused" or a far-off code like 98 gives a warning; ``subset`` removes its rows and the
    category. A blank category is missing. A stray code, such as 9 among 1 and 2, is an error that
    names the gap.

    Removing the intercept in the formula is not the same as ``cuts="free"``: the first cut stays at
    zero, and the fit warns.

    References
    ----------
    LeSage, J. and Pace, R. K. (2009). *Introduction to Spatial Econometrics*, chapter 10.

    Examples
    --------
    >>> import pandas as pd
    >>> import spldv_py as sp
    >>> data, listw = sp.datasets.load_col_old()
    >>> data["grade"] = pd.cut(data["CRIME"], [0, 20, 50, 100], labels=["low", "mid", "high"])
    >>> list(sp.sordered("grade ~ INC", data, listw).params.index)
    ['Intercept', 'INC', 'lambda', 'cut[mid,high]']
    """
    call = LikelihoodCall(locals())
    free = check_choice("cuts", cuts, ("zero", "free")) == "free"
    reader = partial(OrderedResponse, free=free)
    fit = fit_latent_model(call, reader, cuts=cuts)
    if not free and model != "SEM":
        fit._warn_of(first_cut_doubt(fit._inputs))
    return fit
