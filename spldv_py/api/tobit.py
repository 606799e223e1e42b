"""`stobit`: the spatial Tobit by maximum likelihood."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np

from spldv_py.api.likelihood import LikelihoodCall, fit_latent_model
from spldv_py.estimators.likelihood.maximise import MAXITER
from spldv_py.inputs.options import checked_keywords
from spldv_py.inputs.responses.censored import CensoredResponse
from spldv_py.results.fits.likelihood import LikelihoodFit


@checked_keywords
def stobit(
    formula: str,
    data: Any,
    listw: Any,
    *,
    left: float | str | None = 0,
    right: float | str | None = None,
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
    """Fit a spatial Tobit by maximum likelihood.

    The latent outcome y* is that of `sbinary_ris`, with errors of deviation ``sigma``. It is seen
    exactly between two limits. With nothing censored this is the linear spatial model.

    Parameters
    ----------
    formula, data, listw
        As for `sbinary_ris`. The response is a number.
    left, right : float, str or None
        Each limit is a number, the name of a column that holds each row's own, or None. A value at
        or beyond a limit is censored there.
    model, listw2, other_lags, effects, dynamic, diffusion, gaps, groups, scale
        As for `sbinary_ris`. Past outcomes enter as their values.
    likelihood, R, seed, start, fixed, maxiter, tol, verbose
        As for `sbinary_ris`, but for ``likelihood="spldv"``.
    unit, time, align, style, subset, na_action, n_jobs, progress
        As for `sbinary_ris`.

    Returns
    -------
    LikelihoodFit
        Its predictions and impacts are for the expected observed value, unless asked otherwise.

    Raises
    ------
    InputError
        If every row is censored or the limits cross; and as `sbinary_ris` does.

    See Also
    --------
    sbinary_ris, sordered : For outcomes that are never seen exactly.

    Notes
    -----
    A value that differs from its limit only by rounding, or by being stored in single precision, is
    censored. The fit warns if many values lie beyond a limit and none on it, as when the default
    ``left=0`` does not apply, or the response is logged and the limit is not. It also warns of a
    heap of rows at the least or the greatest value that no limit censors, as when ``right`` is
    forgotten or a limit is rounded.

    References
    ----------
    LeSage, J. and Pace, R. K. (2009). *Introduction to Spatial Econometrics*, chapter 10.

    Olsen, R. J. (1978). Note on the uniqueness of the maximum likelihood estimator for the Tobit
    model. *Econometrica* 46.

    Examples
    --------
    >>> import spldv_py as sp
    >>> fit = sp.stobit("pmax(CRIME, 25) ~ INC + HOVAL", *sp.datasets.load_col_old(), left=25)
    >>> fit.params[["INC", "lambda"]].round(1).to_dict()
    {'INC': -1.2, 'lambda': 0.6}
    """
    call = LikelihoodCall(locals())
    response = partial(CensoredResponse, left=left, right=right)
    return fit_latent_model(call, response, reserved=["sigma"], left=left, right=right)
