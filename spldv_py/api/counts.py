"""`scount`: the spatial Poisson, negative binomial and binomial by maximum likelihood."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np

from spldv_py.api.likelihood import LikelihoodCall, fit_latent_model
from spldv_py.errors import InputError
from spldv_py.estimators.likelihood.maximise import MAXITER
from spldv_py.inputs.options import check_choice, checked_keywords
from spldv_py.inputs.responses.counts import READERS, size_option
from spldv_py.results.fits.likelihood import LikelihoodFit


@checked_keywords
def scount(
    formula: str,
    data: Any,
    listw: Any,
    *,
    family: Literal["poisson", "negbin", "binomial"] = "poisson",
    exposure: Any = None,
    trials: Any = None,
    model: Literal["SAR", "SEM", "SARAR"] = "SAR",
    listw2: Any = None,
    other_lags: Mapping[str, Any] | None = None,
    effects: Literal["random", "correlated"] | None = None,
    dynamic: bool | Literal["latent"] = False,
    diffusion: bool = False,
    gaps: Literal["raise", "restart"] = "raise",
    groups: Any = None,
    scale: str | None = None,
    likelihood: Literal["guided", "corrected", "ep"] = "guided",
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
    """Fit a spatial Poisson, negative binomial or binomial model by maximum likelihood.

    The latent outcome y* is that of `sbinary_ris`, with errors of deviation ``sigma``. It is the
    log of the rate, or for the binomial the log of the odds. ``sigma`` and ``alpha`` may be
    estimated at zero.

    Parameters
    ----------
    formula, data, listw
        As for `sbinary_ris`. The response is a count. As in R, ``offset(log(births))`` gives an
        exposure, and the response ``cbind(cases, others)`` gives trials.
    family : {"poisson", "negbin", "binomial"}
        Given y*, the negative binomial has the variance μ + ``alpha`` μ². A binomial of single
        trials is the spatial logit, in which ``sigma`` is held at 1 unless ``fixed`` has it.
    exposure, trials : str, array or float, optional
        Each row's population or time at risk, or for the binomial its number of trials; by
        default 1. They multiply the row's own rate, and do not spill over.
    model, listw2, other_lags, effects, dynamic, diffusion, gaps, groups, scale
        As for `sbinary_ris`. A past outcome enters as log((y + ½) / exposure), as the empirical
        logit, or for single trials as it is.
    likelihood, R, seed
        The default is the corrected likelihood, and ``"ep"`` leaves the correction out. Counts
        take no draws, so ``R`` and ``"ghk"`` are refused.
    start, fixed, maxiter, tol, verbose
        As for `sbinary_ris`.
    unit, time, align, style, subset, na_action, n_jobs, progress
        As for `sbinary_ris`.

    Returns
    -------
    LikelihoodFit
        Its predictions and impacts are for the expected count, unless asked for the rate. It also
        gives `~LikelihoodFit.ratios` and `~LikelihoodFit.smoothed` rates.

    Raises
    ------
    InputError
        If a count is negative, exceeds its trials or has no exposure; and as `sbinary_ris` does.

    See Also
    --------
    sbinary_ris, sordered, stobit : The same latent outcome, seen in other ways.

    Notes
    -----
    Counts that are not whole get a warning, and are fitted as they are. A row whose exposure or
    number of trials is zero says nothing, and stays as a neighbour. A ``sigma`` of zero is computed
    as one of at most 0.0001, or 0.001 beside random effects.

    References
    ----------
    Lambert, D. M., Brown, J. P. and Florax, R. J. G. M. (2010). A two-step estimator for a spatial
    lag model of counts. *Regional Science and Urban Economics* 40.

    Liesenfeld, R., Richard, J.-F. and Vogler, J. (2016). Likelihood evaluation of high-dimensional
    spatial latent Gaussian models with non-Gaussian response variables. *Advances in
    Econometrics* 37.

    Examples
    --------
    >>> import spldv_py as sp
    >>> fit = sp.scount("SID74 ~ 1", *sp.datasets.load_sids(), exposure="BIR74", model="SEM")
    >>> fit.params.round(2).to_dict()
    {'Intercept': -6.24, 'rho': 0.73, 'sigma': 0.31}
    """
    given = dict(locals())
    check_choice("family", family, READERS)
    option, size = size_option(family, exposure, trials)
    if R is not None or (isinstance(likelihood, str) and likelihood in ("ghk", "spldv")):
        asked = "R" if R is not None else f'likelihood="{likelihood}"'
        raise InputError(
            f"{asked} asks for draws between bounds, and a count sets none. Leave it out: the "
            "corrected likelihood needs no draws, and its summary states its own error."
        )
    check_choice("likelihood", likelihood, ("guided", "corrected", "ep"))
    call = LikelihoodCall(given | {"likelihood": "ep" if likelihood == "ep" else "corrected"})
    reader = READERS[family]
    response, reserved = partial(reader, size=size), reader.family(np.ones(1)).names
    recorded = {"family": family, option: size if np.isscalar(size) else None}
    return fit_latent_model(call, response, reserved, **recorded)
