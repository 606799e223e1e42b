"""The public `impacts` function."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spldv_py.errors import InputError
from spldv_py.inputs.options import checked_keywords
from spldv_py.results.fits.base import Fit


@checked_keywords
def impacts(
    fit: Any,
    *,
    vcov: Any = None,
    vce: str | None = None,
    het: bool = True,
    atmeans: bool = False,
    type: str = "mc",
    R: int = 100,
    approximation: bool = False,
    pw: int = 5,
    tol: float = 1e-6,
    empirical: bool = False,
    seed: int | np.random.Generator = 0,
    variables: str | Sequence[str] | None = None,
    change: Mapping[str, tuple[Any, Any]] | None = None,
    by: str | None = None,
) -> Any:
    """Return the average total, direct and indirect effect of each variable on the probability.

    A numeric variable gets a slope, through every term of the formula that uses it. A categorical
    or boolean one gets a contrast of each level against the first. ``fit.impacts()`` is the same.
    For `sduration` the effects are hazard ratios.

    Parameters
    ----------
    fit : fitted model
    vcov : (p, p) array or frame, optional
        A covariance of the estimates to use in place of the fit's own.
    vce : str, optional
        Which of the fit's covariances to use.
    het : bool
        If False, ignore that the units' latent variances differ.
    atmeans : bool
        If True, evaluate the probabilities with every regressor at its mean.
    type : {"mc", "delta"}
        Take standard errors and intervals from draws of the parameters, or from the delta method.
        The estimates are the same. A Bayesian fit always uses its posterior draws.
    R : int
        The number of draws. Those with an inadmissible spatial parameter are discarded.
    approximation : bool
        If True, use I + λW + ... + λ^pw W^pw for (I − λW)⁻¹.
    pw : int
        The last power of that series.
    tol : float
        How negative an eigenvalue of the estimates' correlation matrix may be, relative to the
        largest.
    empirical : bool
        If True, the draws have exactly the estimates' mean and covariance.
    seed : int or Generator
    variables : str or sequence of str, optional
        The variables to report; by default all.
    change : mapping, optional
        For a variable, a (from, to) pair of values: report that contrast in place of its slope.
    by : str, optional
        A column of the data. Effects are averaged within each of its groups.

    Returns
    -------
    Impacts
        With the frames ``total``, ``direct`` and ``indirect``, and the methods ``tidy``,
        ``summary``, ``plot``, ``plot_map``, ``by_unit``, ``from_unit`` and ``by_order``.

    Examples
    --------
    >>> import spldv_py
    >>> data, listw = spldv_py.datasets.load_col_old()
    >>> fit = spldv_py.sbinary_lgmm("CRIME > 35 ~ INC + HOVAL", data, listw)
    >>> spldv_py.impacts(fit, type="delta").total[["estimate", "std_error"]].round(4)
              estimate  std_error
    variable
    INC        -0.0699     0.0176
    HOVAL      -0.0079     0.0085
    """
    given = {name: value for name, value in locals().items() if name != "fit"}
    if not isinstance(fit, Fit):
        raise InputError(
            f"fit is a {fit.__class__.__name__}. Give the result of an estimator, like sbinary_ris."
        )
    return fit.impacts(**given)
