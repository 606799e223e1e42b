"""`sbinary_ris`: the spatial-lag or spatial-error probit by maximum likelihood."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from spldv_py.api.likelihood import check_request, fit_likelihood
from spldv_py.estimators.likelihood.maximise import MAXITER
from spldv_py.inputs.options import check_choice, check_flag, checked_keywords
from spldv_py.inputs.prepare import prepare
from spldv_py.results.fits.likelihood import LikelihoodFit
from spldv_py.runtime.threads import computing


@checked_keywords
def sbinary_ris(
    formula: str,
    data: Any,
    listw: Any,
    *,
    R: int | None = None,
    model: Literal["SAR", "SEM"] = "SAR",
    likelihood: Literal["guided", "ghk", "ep", "spldv"] = "guided",
    varcov: Literal["invsigma", "sigma"] = "invsigma",
    approximation: bool | None = None,
    pw: int = 5,
    start: Sequence[float] | Mapping[str, float] | None = None,
    Qneg: bool = False,
    fixed: Mapping[str, float] | None = None,
    seed: int | np.random.Generator = 0,
    verbose: bool = False,
    print_init: bool = False,
    maxiter: int = MAXITER,
    tol: float | None = None,
    unit: Hashable | None = None,
    time: Hashable | None = None,
    align: str = "auto",
    style: str | None = None,
    subset: Any = None,
    na_action: str = "raise",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> LikelihoodFit:
    """Fit a spatial probit by maximum likelihood, with recursive importance sampling.

    With Z = [X, WX], the lag model is y* = λWy* + Zδ + ε, and the error model is y* = Zδ + u with
    u = ρWu + ε. In both, y = 1 where y* > 0.

    Parameters
    ----------
    formula : str
        ``"y ~ x1 + x2"``, or ``"y ~ x1 + x2 | x1"`` to add the spatial lag of x1.
    data : DataFrame
        One row per unit, or per unit and period.
    listw : weights
        libpysal weights, a sparse or dense matrix, or the path of a weights file.
    R : int, optional
        The number of draws, which come in antithetic pairs. By default 20 for ``"spldv"``, and
        otherwise enough to hold the noise in the estimates near 0.02 standard errors or less.
        ``fit.model.R`` is the number used.
    model : {"SAR", "SEM"}
        The spatial lag, with parameter ``lambda``, or the spatial error, with ``rho``.
    likelihood : {"guided", "ghk", "ep", "spldv"}
        The simulated likelihood with draws guided by expectation propagation; the same with
        textbook draws; expectation propagation alone, with no draws; or the objective that R's
        spldv 0.1.4 computes, which gives R's numbers and takes at most 5,000 connected units.
    varcov : {"invsigma", "sigma"}
        For ``"spldv"`` and ``"ghk"``: factor the precision, or the dense covariance.
    approximation : bool, optional
        For ``"spldv"`` (where it is the default) and ``"ghk"``: replace (I − λW)⁻¹ by its series.
    pw : int
        The last power in that series.
    start : sequence or mapping, optional
        Starting values, in order or by name. By default, the plain probit and the correlation
        of y with Wy.
    Qneg : bool
        R's choice of a sign convention. It changes no result, there or here.
    fixed : mapping, optional
        Parameters to hold at given values, such as ``{"lambda": 0}``.
    seed : int or Generator
        The source of the draws.
    verbose, print_init : bool
        Print each iteration; print the starting values.
    maxiter : int
        The most Newton steps. Zero evaluates the model at ``start``.
    tol : float, optional
        Stop when the next step is shorter than this, in standard errors. By default 1e-5, or
        less strict where simulation noise would make that pointless.
    unit, time : str, optional
        The columns of unit ids and of periods. With both, the periods are pooled.
    align : {"auto", "index", "position"}
        How rows are matched to the weights when ``unit`` is not given.
    style : {None, "W", "B", "raw"}
        Row-standardise the weights, make them binary, or keep them.
    subset : mask or str, optional
        The rows to use, or a query that selects them.
    na_action : {"raise", "omit"}
        What to do with rows that have a missing value.
    n_jobs : int, optional
        Threads to use; by default every core. It never changes the result.
    progress : bool, optional
        Show a progress bar; by default only for long work in a terminal or notebook.

    Returns
    -------
    LikelihoodFit
        If the importance weights degenerate, it warns and holds the estimate of ``"ep"``.

    Examples
    --------
    >>> import spldv_py as sp
    >>> data, listw = sp.datasets.load_col_old()
    >>> fit = sp.sbinary_ris("CRIMED ~ INC + HOVAL", data, listw)
    >>> print(f"{fit.params['lambda']:.2f}, {fit.llf:.2f}")
    0.54, -16.41
    >>> as_in_r = sp.sbinary_ris("CRIMED ~ INC + HOVAL", data, listw, likelihood="spldv", R=50)
    >>> print(f"{as_in_r.params['lambda']:.3f}, {as_in_r.llf:.3f}")
    0.467, -16.944
    """
    kind, flipped = check_choice("model", model, ("SAR", "SEM")), check_flag("Qneg", Qneg)
    request = check_request(
        likelihood=likelihood,
        R=R,
        seed=seed,
        maxiter=maxiter,
        tol=tol,
        verbose=verbose,
        print_init=print_init,
        varcov=varcov,
        approximation=approximation,
        pw=pw,
    )
    with computing("Likelihood", n_jobs, progress, unit="pass"):
        inputs = prepare(
            formula,
            data,
            listw,
            unit=unit,
            time=time,
            align=align,
            style=style,
            subset=subset,
            na_action=na_action,
        )
        return fit_likelihood(inputs, kind, request, start, fixed, Qneg=flipped)
