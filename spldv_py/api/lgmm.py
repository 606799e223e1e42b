"""`sbinary_lgmm`: the spatial-lag logit or probit by linearised GMM."""

from collections.abc import Hashable, Sequence
from typing import Any, Literal

from spldv_py.api.gmm import instrumented
from spldv_py.estimators.gmm.linearised import estimate_lgmm
from spldv_py.estimators.plain import fit_plain
from spldv_py.inputs.options import (
    check_choice,
    check_count,
    check_flag,
    checked_keywords,
    row_options,
)
from spldv_py.inputs.prepare import prepare
from spldv_py.model.links import LINKS
from spldv_py.results.fits.base import Specification
from spldv_py.results.fits.gmm import LGMMFit
from spldv_py.runtime.threads import computing


@checked_keywords
def sbinary_lgmm(
    formula: str,
    data: Any,
    listw: Any,
    *,
    nins: int = 2,
    center_instruments: bool = False,
    link: Literal["logit", "probit"] = "logit",
    unit: Hashable | Sequence[Hashable] | None = None,
    time: Hashable | None = None,
    align: str = "auto",
    style: str | None = None,
    subset: Any = None,
    na_action: str = "raise",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> LGMMFit:
    """Fit a spatial-lag logit or probit by Klier and McMillen's linearised GMM.

    It is one ordinary logit or probit and one two-stage regression, so it is quick at any size.
    The expansion is around λ = 0: it overshoots when dependence is strong, and then warns.

    Parameters
    ----------
    formula, data, listw
        As for `sbinary_gmm`.
    nins : int
        The instruments are the regressors Z and their lags WZ, ..., up to this power of W.
    center_instruments : bool
        Lag each regressor less its mean, as in `sbinary_gmm`.
    link : {"logit", "probit"}
        Logistic or normal errors. The default differs from that of `sbinary_gmm`, as in R.
    unit, time, align, style, subset, na_action, n_jobs, progress
        As for `sbinary_gmm`, but without ``na_action="latent"``.

    Returns
    -------
    LGMMFit
        Its ``vce`` is ``"robust"`` (HC3, as in R) or ``"bootstrap"``.

    Raises
    ------
    InputError
        If the formula, data, weights or an option cannot be used, or instruments are too few.
    EstimationError
        If the model without dependence has no finite estimate, or the covariance is singular.

    See Also
    --------
    sbinary_gmm : The same moments, without the linearisation.

    Notes
    -----
    For row-standardised weights, the summary has a note if |λ| is above 0.3, and the fit warns
    above 0.6. The expansion also fails beside a row with an outlying index, whose neighbours then
    pin λ near zero. So if the index has a long tail, the fit is checked against an ordinary one
    that adds the lagged index as a regressor, and warns if the two are over three standard errors
    apart.

    References
    ----------
    Klier, T. and McMillen, D. P. (2008). Clustering of auto supplier plants in the United States:
    generalized method of moments spatial logit for large samples. *Journal of Business &
    Economic Statistics* 26, 460-471.

    Examples
    --------
    >>> import spldv_py as sp
    >>> data, listw = sp.datasets.load_col_old()
    >>> sp.sbinary_lgmm("CRIMED ~ INC + HOVAL", data, listw).params.round(3).to_dict()
    {'Intercept': 6.698, 'INC': -0.372, 'HOVAL': -0.042, 'lambda': 0.503}
    """
    rows = row_options(locals())
    options = {
        "nins": check_count("nins", nins),
        "center_instruments": check_flag("center_instruments", center_instruments),
    }
    spec = Specification("SAR", check_choice("link", link, LINKS), options)
    with computing("Linearised GMM", n_jobs, progress):
        inputs = prepare(formula, data, listw, reserved=("lambda",), **rows)
        lag = inputs.dependence("SAR")
        coordinates, alternative, caution = instrumented(inputs, spec, inputs.parameters(lag))
        plain = fit_plain(inputs.y, coordinates.instruments.regressors, LINKS[link])
        estimate = estimate_lgmm(plain, coordinates, inputs.W, alternative)
        return LGMMFit(inputs, spec, estimate, lag, coordinates, plain, caution)
