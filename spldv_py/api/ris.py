"""`sbinary_ris`: the spatial probit by maximum likelihood."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from spldv_py.api.likelihood import LikelihoodCall, fit_latent_model
from spldv_py.estimators.likelihood.maximise import MAXITER
from spldv_py.inputs.options import check_flag, checked_keywords
from spldv_py.results.fits.likelihood import LikelihoodFit


@checked_keywords
def sbinary_ris(
    formula: str,
    data: Any,
    listw: Any,
    *,
    R: int | None = None,
    model: Literal["SAR", "SEM", "SARAR"] = "SAR",
    listw2: Any = None,
    other_lags: Mapping[str, Any] | None = None,
    effects: Literal["random", "correlated"] | None = None,
    dynamic: bool | Literal["latent"] = False,
    diffusion: bool = False,
    gaps: Literal["raise", "restart"] = "raise",
    groups: Any = None,
    scale: str | None = None,
    likelihood: Literal["guided", "corrected", "ghk", "ep", "spldv"] = "guided",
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
    unit: Hashable | Sequence[Hashable] | None = None,
    time: Hashable | None = None,
    align: str = "auto",
    style: str | None = None,
    subset: Any = None,
    na_action: str = "raise",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> LikelihoodFit:
    """Fit a spatial probit by maximum likelihood, with recursive importance sampling.

    With Z = [X, WX], the latent outcome is y* = λWy* + Zδ + α + u, with u = ρW₂u + ε, and y = 1
    where y* > 0. ``model`` chooses λ, ρ or both, and ``effects`` adds the unit effects α.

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
        ``fit.model.R`` is the number used, or None if none were made.
    model : {"SAR", "SEM", "SARAR"}
        The spatial lag, with parameter ``lambda``; the spatial error, with ``rho``; or both.
    listw2 : weights, optional
        The error's weights W₂ under ``"SARAR"``; by default ``listw``.
    other_lags : mapping, optional
        Further spatial lags of y*, by name: ``{"trade": W2}`` adds ``lambda_trade``.
    effects : {None, "random", "correlated"}
        In a panel: no unit effects; normal ones, with variance ``sigma2_unit``; or those with the
        units' average regressors added, as ``mean_x``.
    dynamic : {False, True, "latent"}
        In a panel, add the unit's last outcome (``previous``), its neighbours' (``lag_previous``)
        and, with unit effects, its first (``initial``). A unit's first period only supplies them.
        ``"latent"`` adds last period's y* instead, with the parameter ``persistence``. An unseen
        period starts the process, and its parameters are labelled ``initial~``.
    diffusion : bool
        With ``dynamic="latent"``, add the spatial lag of last period's y*.
    gaps : {"raise", "restart"}
        In a dynamic model, refuse a gap in a unit's periods, or start the unit afresh after it.
    groups : str, array or list of those, optional
        A normal effect for each level of a grouping, such as ``"town"``, with the variance
        ``sigma2_town``. Several may be nested or crossed, and the time column gives common shocks.
    scale : str, optional
        A formula's right side, for the log of the error's deviation: ``"size + factor(region)"``.
        It has no intercept, and its coefficients are labelled ``scale~size``.
    likelihood : {"guided", "corrected", "ghk", "ep", "spldv"}
        - ``"guided"``: simulated, with draws guided by expectation propagation (EP). Without
          ``R`` it is ``"corrected"`` wherever that is judged accurate enough, as it is in most
          large samples.
        - ``"corrected"``: EP with a correction for what it leaves out, and no draws.
        - ``"ghk"``: simulated, with textbook draws.
        - ``"ep"``: EP alone.
        - ``"spldv"``: the objective that R's spldv 0.1.4 computes, which gives R's numbers.
    varcov : {"invsigma", "sigma"}
        For ``"spldv"`` and ``"ghk"``: factor the precision, or the dense covariance.
    approximation : bool, optional
        For ``"spldv"`` (where it is the default) and ``"ghk"``: replace (I − λW)⁻¹ by its series.
    pw : int
        The last power in that series.
    start : sequence or mapping, optional
        Starting values, in order or by name. By default they come from the plain probit, and
        from how alike the neighbours are.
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
        The columns of unit ids and of periods. With both, the data is a long panel.
    align : {"auto", "index", "position"}
        How rows are matched to the weights when ``unit`` is not given.
    style : str, optional
        How to scale the weights, such as ``"W"`` to row-standardise them; see `read_weights`.
    subset : mask or str, optional
        The rows to use, or a query that selects them.
    na_action : {"raise", "omit", "latent"}
        Refuse rows that have a missing value, drop them, or keep those whose outcome is missing
        as neighbours.
    n_jobs : int, optional
        Threads to use; by default every core. It never changes the result.
    progress : bool, optional
        Show a progress bar; by default only for long work in a terminal or notebook.

    Returns
    -------
    LikelihoodFit
        Its summary says how the likelihood was computed.

    Raises
    ------
    InputError
        If an input or option cannot be used, or a spatial parameter is not identified.
    EstimationError
        If the regressors predict every outcome, so that no finite estimate exists.
    SizeError
        If the fit needs more memory than can be had.

    See Also
    --------
    sordered, stobit : The same model for ordered and censored outcomes.
    sbinary_iv : With an endogenous regressor.
    sbinary_gmm, sbinary_bayes : Other estimators of the spatial probit.

    Notes
    -----
    The default ``tol`` is 1e-5 for ``"ep"`` and ``"spldv"``, and the finest is 1e-6. The other
    likelihoods stop sooner, the more so the larger the sample, and still take that last step.
    ``fit.opt.gradient_norm`` is its length, in standard errors. A search that presses against a
    bound of a spatial parameter stops 0.1% short of it, and warns.

    Separation is judged on the model that is fitted. A dummy whose rows all have the same outcome
    has no finite coefficient in an error model, and the error names every level at fault. Under a
    lag its neighbours' outcomes may bound it: if the 95% likelihood interval is finite, the fit is
    returned with a note. A coefficient in ``fixed`` is never at fault.

    The likelihood can flatten into a ridge near the edge of a spatial parameter's range, or far
    below −1 under group weights, and the Hessian's errors are then far too small. A fit that ends
    there measures the profile likelihood, widens its covariance to match, and warns. A parameter
    that lies on its edge and could lie anywhere is shown without an error. Where a search ends at a
    point that is not concave, the gradients' outer product stands in for the Hessian, with a note.

    References
    ----------
    Beron, K. J. and Vijverberg, W. P. M. (2004). Probit in a spatial context: a Monte Carlo
    analysis. In *Advances in Spatial Econometrics*. Springer.

    Minka, T. P. (2001). Expectation propagation for approximate Bayesian inference. *UAI 17*.

    Opper, M., Paquet, U. and Winther, O. (2013). Perturbative corrections for approximate
    inference in Gaussian latent variable models. *Journal of Machine Learning Research* 14.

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
    return fit_latent_model(LikelihoodCall(locals()), Qneg=check_flag("Qneg", Qneg))
