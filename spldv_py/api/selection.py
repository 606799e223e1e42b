"""`sselection`: Heckman's model of sample selection, with dependence in both equations."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np

from spldv_py.api.stacked import fit_stacked
from spldv_py.arrays import Bools
from spldv_py.estimators.likelihood.maximise import MAXITER
from spldv_py.inputs.options import check_choice, checked_keywords
from spldv_py.inputs.stacked import SelectionInputs, exclusions, prepare_selection
from spldv_py.results.fits.selection import SelectionFit


@checked_keywords
def sselection(
    formulas: Sequence[str],
    data: Any,
    listw: Any,
    *,
    outcome: Literal["continuous", "binary"] = "continuous",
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
) -> SelectionFit:
    """Fit an outcome that is seen only in selected rows, by maximum likelihood.

    The selection is a spatial probit, and the outcome a linear spatial model or another probit.
    Each has its own spatial parameters, and a row's two errors are correlated. The outcomes that
    are not seen still affect their neighbours.

    Parameters
    ----------
    formulas : list of two str
        The selection's, whose response is 1 where the outcome is seen, and then the outcome's. The
        regressors of both are needed in every row. An outcome in a row that is not selected is
        ignored.
    data, listw
        As for `sbinary_ris`.
    outcome : {"continuous", "binary"}
        Without dependence these are Stata's ``heckman`` and ``heckprobit``.
    model, listw2, other_lags
        As for `sbinary_ris`, in both equations.
    effects, dynamic, diffusion, gaps, groups, scale
        Not available for this model.
    likelihood, R, seed, start, fixed, maxiter, tol, verbose
        As for `sbinary_ris`, but for ``likelihood="spldv"``.
    unit, time, align, style, subset, na_action, n_jobs, progress
        As for `sbinary_ris`. A panel is pooled. ``na_action="latent"`` keeps a row whose selection
        is unknown, or whose outcome is missing although it was selected.

    Returns
    -------
    SelectionFit
        Its parameters are named like ``works~age``, ``works~lambda``, ``wage~age``,
        ``wage~lambda``, ``sigma`` and ``corr(works,wage)``. The summary and ``glance()`` have the
        likelihood-ratio test of no selection.

    Raises
    ------
    InputError
        If the outcome is missing in a selected row, or one of its regressors in any row; and as
        `sbinary_ris` does.

    See Also
    --------
    stobit : For an outcome that is unseen because of its own value.

    References
    ----------
    Heckman, J. J. (1979). Sample selection bias as a specification error. *Econometrica* 47.

    Flores-Lagunes, A. and Schnier, K. E. (2012). Estimation of sample selection models with spatial
    dependence. *Journal of Applied Econometrics* 27.

    Examples
    --------
    >>> import spldv_py as sp
    >>> data, listw = sp.datasets.load_col_old()
    >>> fit = sp.sselection(["CRIMED ~ INC + OPEN", "HOVAL ~ INC"], data, listw)
    >>> list(fit.predict(given_selection=True).columns)
    ['CRIMED', 'HOVAL']
    """
    given = dict(locals())
    continuous = check_choice("outcome", outcome, ("continuous", "binary")) == "continuous"
    prepare = partial(prepare_selection, formulas, data, listw, continuous)
    return fit_stacked(SelectionFit, prepare, _weakly_identified, given, outcome=outcome)


def _weakly_identified(inputs: SelectionInputs, free: Bools) -> str | None:
    if not free[-1] or exclusions(inputs):
        return None
    selection, outcome = inputs.responses
    return (
        f"Every variable that explains {selection} also explains {outcome}, so only normality "
        "identifies the correlation, and the outcome's coefficients rest on that assumption. Add a "
        "regressor that affects the selection alone."
    )
