"""The public `impacts` function."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spldv_py.errors import InputError
from spldv_py.inputs.options import checked_keywords
from spldv_py.postestimation.options import DEFAULT_DRAWS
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
    R: int = DEFAULT_DRAWS,
    approximation: bool = False,
    pw: int = 5,
    tol: float = 1e-6,
    empirical: bool = False,
    seed: int | np.random.Generator = 0,
    variables: str | Sequence[str] | None = None,
    change: Mapping[str, tuple[Any, Any]] | None = None,
    by: str | None = None,
    on: str = "response",
    contrast: str | None = None,
    at: Mapping[str, Any] | None = None,
    elasticity: bool = False,
    horizon: int | str | Sequence[int | str] = 0,
) -> Any:
    """Return the average total, direct and indirect effect of each variable on the outcome.

    A numeric variable gets a slope, through every term of the formula that uses it. A categorical
    or boolean one gets a contrast of each level against the first. ``fit.impacts()`` is the same.
    The effects are on the probability of a 1; for `sordered` on that of each category; for `stobit`
    on the expected observed value; and for `sduration` they are hazard ratios.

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
        The estimates are the same. The draws' quantiles give the interval, the p-value and the
        error, which is half the width of the central 68%. A Bayesian fit always uses its
        posterior draws.
    R : int
        The number of plain random draws. If it is not given, 100 to 2,048 evenly spread ones are
        taken, which know an error to a few percent. Those with inadmissible parameters are
        discarded.
    approximation : bool
        If True, use I + λW + ... + λ^pw W^pw for (I − λW)⁻¹. For one spatial parameter only.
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
    on : {"response", "latent", "probability", "joint", "conditional"}
        For `stobit`: the expected observed value, the latent mean, or the probability of being
        uncensored. For `sbinary_system`: each outcome's probability, each pattern's ("joint"), or
        each outcome's given another ("conditional").
    contrast : {None, "spldv"}
        By default a factor's total effect moves all units from the base level together. R's spldv
        0.2 puts all at the base, moves one at a time, and adds up; that takes time in n².
    at : mapping, optional
        For a variable, a value that it takes in every row, as in ``{"x": 2}``. The others stay as
        observed.
    elasticity : bool
        If True, each numeric variable changes in proportion to its value, and the effects are on
        the logarithm of the mean prediction.
    horizon : int, "long" or a list of those
        In a dynamic panel, the effect of a lasting change so many periods on, or in the steady
        state. 0 is the same period. A list gives a path, with a ``horizon`` level in the index.

    Returns
    -------
    Impacts
        With the frames ``total``, ``direct``, ``indirect`` and ``draws``, and the methods ``tidy``,
        ``summary``, ``plot``, ``plot_map``, ``by_unit``, ``by_source``, ``from_unit`` and
        ``by_order``.

    Raises
    ------
    InputError
        If an option does not apply to the fit, or names a variable that it does not have.
    EstimationError
        If the estimate of a spatial parameter is inadmissible.

    See Also
    --------
    compare_models : Put the impacts of several fits in one table.

    Notes
    -----
    A numeric variable that enters only in steps, such as ``I(x > 3)`` or ``cut(x, ...)``, gets a
    row like ``x[4 to 6]`` for each range of observed values, against the lowest. With over 12
    ranges, or steps that move with another variable, it gets a warning instead: use ``change``. ``x
    + I(x > 3)`` gets the slope, and a warning that it omits the jump. A slope that is infinite in
    some row, as for ``sqrt(x)`` at 0, is an error.

    Without ``R`` the draws are Sobol points: 2,048 in a small sample, down to 100 in a large one or
    with many contrasts, where a regression on the parameters removes most of their noise. Over six
    seeds an error typically ranged by 3 to 4%, and at worst by 8%, in four models with categories,
    a factor of 20 levels, two spatial parameters or a scale. Beyond the reach of the draws the
    quantiles go on as a normal's would. Draws with an inadmissible spatial parameter, cuts out of
    order or a negative ``sigma`` are discarded. The summary counts them, and more than 10% gives a
    warning.

    A Bayesian fit reports the mean, standard deviation and quantiles over its posterior draws, so
    ``R`` and ``seed`` play no part. A deviation that a few draws carry is cut to the full width of
    the central 68%.

    ``atmeans`` uses the whole sample's means also under ``by``. Contrasts then move those means,
    while each unit keeps its own slopes of the terms. Under ``elasticity`` a contrast becomes the
    logarithm of a ratio of means. ``horizon`` is at most 200. The row ``previous`` moves last
    period's outcome in the unit's own term and in its neighbours' ``lag_previous``: from 0 to 1,
    from the lowest category to each other, or by a slope for a number.

    References
    ----------
    LeSage, J. P. and Pace, R. K. (2009). *Introduction to Spatial Econometrics*. CRC Press.

    Krinsky, I. and Robb, A. L. (1986). On approximating the statistical properties of
    elasticities. *Review of Economics and Statistics* 68, 715-719.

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
