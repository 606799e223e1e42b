"""`smultinomial`: the spatial multinomial probit by maximum likelihood."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np

from spldv_py.api.stacked import fit_stacked
from spldv_py.arrays import Bools
from spldv_py.estimators.likelihood.maximise import MAXITER
from spldv_py.inputs.options import check_choice, checked_keywords
from spldv_py.inputs.stacked import ChoiceInputs, prepare_choice
from spldv_py.results.fits.choice import ChoiceFit


@checked_keywords
def smultinomial(
    formula: str,
    data: Any,
    listw: Any,
    *,
    base: Hashable = None,
    varying: Mapping[str, Mapping[Hashable, str]] | None = None,
    covariance: Literal["independent", "free"] = "independent",
    model: Literal["SAR", "SEM", "SARAR"] = "SAR",
    listw2: Any = None,
    other_lags: Mapping[str, Any] | None = None,
    effects: None = None,
    dynamic: bool = False,
    diffusion: bool = False,
    gaps: Literal["raise"] = "raise",
    groups: None = None,
    scale: None = None,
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
) -> ChoiceFit:
    """Fit a spatial multinomial probit, for a choice among alternatives that have no order.

    Each row takes the alternative with the highest utility. Every utility follows the model of
    `sbinary_ris`, with its own coefficients and the same spatial parameters. Only differences
    matter, so the coefficients compare each alternative with the base.

    Parameters
    ----------
    formula, data, listw
        As for `sbinary_ris`, with one row for each chooser. The response holds up to twelve labels
        or numbers. Each regressor has a coefficient for every alternative but the base.
    base : label, optional
        The reference alternative; by default the first, in the order of R's ``factor``. Another
        changes the coefficients, and no probability, impact, spatial parameter or likelihood.
    varying : mapping, optional
        Regressors that differ by alternative and share a coefficient, with each alternative's
        column: ``{"cost": {"bus": "fare", "car": "fuel"}}``. One that is left out has zero.
    covariance : {"independent", "free"}
        The utilities' errors are independent and have equal variances, or have any covariance.
        Either way, the first difference from the base has the variance 1.
    model, listw2, other_lags
        As for `sbinary_ris`.
    effects, dynamic, diffusion, gaps, groups, scale
        Not available for this model.
    likelihood, R, seed, start, fixed, maxiter, tol, verbose
        As for `sbinary_ris`, but for ``likelihood="spldv"``.
    unit, time, align, style, subset, na_action, n_jobs, progress
        As for `sbinary_ris`. A panel is pooled.

    Returns
    -------
    ChoiceFit
        Its parameters are named like ``bus~income``, ``cost`` and ``lambda``. A free covariance
        adds ``car~sigma`` and ``corr(bus,car)``, for the errors' differences from the base's.

    Raises
    ------
    InputError
        If nobody chose an alternative, or two labels differ only in case; and as `sbinary_ris`
        does.

    See Also
    --------
    sordered : For categories that have an order.

    Notes
    -----
    A predicted probability is an integral over one dimension fewer than there are alternatives. It
    is exact to about 1e-7 under independent errors, or with up to four alternatives. Otherwise it
    comes from Genz's method on 256 fixed points, and errs by about 0.001. With J alternatives a
    free covariance has J(J − 1)/2 − 1 parameters, and each costs a factorisation at every step.

    References
    ----------
    Keane, M. P. (1992). A note on identification in the multinomial probit model. *Journal of
    Business and Economic Statistics* 10.

    Examples
    --------
    >>> import pandas as pd
    >>> import spldv_py as sp
    >>> data, listw = sp.datasets.load_col_old()
    >>> data["kind"] = pd.cut(data["CRIME"], [0, 25, 45, 100], labels=["calm", "mixed", "rough"])
    >>> list(sp.smultinomial("kind ~ INC", data, listw).params.index)
    ['mixed~Intercept', 'mixed~INC', 'rough~Intercept', 'rough~INC', 'lambda']
    """
    given = dict(locals())
    free = check_choice("covariance", covariance, ("independent", "free")) == "free"
    prepare = partial(prepare_choice, formula, data, listw, base, varying, free)
    own = {"base": base, "varying": varying, "covariance": covariance}
    return fit_stacked(ChoiceFit, prepare, _weakly_identified, given, **own)


def _weakly_identified(inputs: ChoiceInputs, free: Bools) -> str | None:
    if not free.any() or len(inputs.designs) > 1:
        return None
    return (
        "Without regressors that vary by alternative, only normality identifies a free covariance, "
        "so the estimates are fragile and their errors unreliable. Give some with varying=, or use "
        'covariance="independent".'
    )
