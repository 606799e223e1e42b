"""`sbinary_transition`: who adopts when, by the probit of Elhorst, Heijnen, Samarina and Jacobs."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from spldv_py.api.likelihood import LikelihoodCall, fit_likelihood
from spldv_py.estimators.likelihood.maximise import MAXITER
from spldv_py.inputs.options import checked_keywords, row_options
from spldv_py.inputs.panel.risk_set import prepare_risk_set
from spldv_py.results.fits.likelihood import LikelihoodFit


@checked_keywords
def sbinary_transition(
    formula: str,
    data: Any,
    listw: Any,
    *,
    unit: Hashable | Sequence[Hashable],
    time: Hashable,
    duration: bool = False,
    restandardize: bool = False,
    x_lag: int = 0,
    adopted_before: Collection[Hashable] = (),
    R: int | None = None,
    likelihood: Literal["guided", "ghk", "ep", "spldv"] = "guided",
    seed: int | np.random.Generator = 0,
    start: Sequence[float] | Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
    verbose: bool = False,
    maxiter: int = MAXITER,
    tol: float | None = None,
    align: str = "auto",
    style: str | None = None,
    subset: Any = None,
    na_action: str = "raise",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> LikelihoodFit:
    """Fit a spatial probit for the period in which each unit moves from 0 to 1 for good.

    In each period the units that have not yet adopted follow a spatial-lag probit. ``lambda``
    multiplies the latent values of neighbours that are also still at risk, and ``lag_adopted``
    the weight on neighbours that adopted earlier.

    Parameters
    ----------
    formula : str
        ``"y ~ x1 + x2"``, or ``"y ~ x1 + x2 | x1"`` to add the lag of x1 over all neighbours.
    data : DataFrame
        One row per unit and period. After adoption the response stays 1, or the rows stop;
        regressors may then be missing, unless their spatial lag is used.
    listw : weights
        Weights among all units, or a mapping from period to weights.
    unit, time : str
        The columns of unit ids and of periods.
    duration : bool
        Add the regressor ``duration``, which counts the periods from 1.
    restandardize : bool
        Rescale the weights among the units at risk to sum to one in each period, as the
        authors' published estimates do.
    x_lag : int
        The periods by which the formula's regressors, spatial lags included, precede the outcome.
        The first ``x_lag`` periods only supply lags, and adopters for ``lag_adopted``.
    adopted_before : collection
        Units that adopted before the sample began. They are never at risk.
    R, likelihood, seed, start, fixed, verbose, maxiter, tol
        As for `sbinary_ris`.
    align, style, subset, na_action, n_jobs, progress
        As for `sbinary_ris`.

    Returns
    -------
    LikelihoodFit
        Its observations are the rows at risk.

    Raises
    ------
    InputError
        If an option, the panel or the weights cannot be used, a response returns from 1 to 0, or
        a term predicts adoptions perfectly, as the dummy of a period without adopters does.

    See Also
    --------
    sduration : A hazard model of adoption, with frailties.
    expand_durations : Make the long panel from one row per unit.

    Notes
    -----
    A unit that ``subset`` or ``na_action="omit"`` removes altogether leaves the weights too. The
    summary gives the share of link weight lost, and the fit warns if that is large. If no unit with
    an adopted neighbour adopts, ``lag_adopted`` would be infinite, which is an error: hold it with
    ``fixed={"lag_adopted": 0}``.

    ``vce="bootstrap"`` simulates the adoptions forward through the periods, which needs the
    regressors after the observed adoptions. If over a tenth of those are missing, as when rows stop
    at adoption, each period is redrawn on its observed risk set.

    References
    ----------
    Elhorst, P., Heijnen, P., Samarina, A. and Jacobs, J. (2013). State transfers at different
    moments in time: a spatial probit approach. Report 13006-EEF, University of Groningen.

    Examples
    --------
    >>> import spldv_py as sp
    >>> listw = sp.datasets.load_col_old().listw
    >>> sample = sp.simulate.transition(listw, periods=12)
    >>> fit = sp.sbinary_transition(sample.formula, sample.data, listw, unit="unit", time="time")
    >>> list(fit.params.index)
    ['Intercept', 'x1', 'lag_adopted', 'lambda']
    """
    call = LikelihoodCall(locals())
    rules: Any = {"duration": duration, "restandardize": restandardize, "x_lag": x_lag}
    asked = {"adopted_before": adopted_before, **rules, **row_options(call.arguments)}
    with call.computing():
        inputs = prepare_risk_set(formula, data, listw, separation="later", **asked)
        checked = {name: getattr(inputs.origin.adoption, name) for name in rules}
        return fit_likelihood(inputs, "SAR", call, **checked)
