"""spldv's ``predict`` and ``impacts``, with the options of its versions 0.1.4 and 0.2."""

from collections.abc import Mapping
from typing import Any

from spldv_py.errors import InputError
from spldv_py.inputs.options import (
    check_choice,
    check_count,
    check_flag,
    check_keywords,
    checked_keywords,
    keywords_of,
    put,
)
from spldv_py.results import as_in_r
from spldv_py.results.as_in_r import RegionImpacts as RegionImpacts  # which pickles name here
from spldv_py.results.fits.base import Fit, check_fit

_RESULTS = ("summary", "from.region", "cumulative")


@checked_keywords
def predict(
    object: Fit,
    newdata: Any = None,
    *,
    het: bool = True,
    ses: bool = False,
    vce: str | None = None,
    theta: Any = None,
    approximation: bool = False,
    pw: int = 5,
) -> Any:
    """Return each row's probability of a 1.

    Parameters
    ----------
    object : fit
    newdata : frame, optional
        The fitted units with other regressors.
    het : bool
        If False, do not divide the index by each unit's standard deviation.
    ses : bool
        Add delta-method standard errors and 95% intervals.
    vce : str, optional
        Which of the fit's covariances the errors use.
    theta : sequence or mapping, optional
        Parameters to use in place of the estimates: all of them in order, or some by name.
    approximation, pw
        Cut the spatial multiplier's series after the power ``pw``.

    Returns
    -------
    Series or DataFrame
        As the fit's own ``predict`` does; ``ses`` is its ``se``.

    Raises
    ------
    InputError
        If ``newdata`` does not match the weights, or ``theta`` the parameters.

    See Also
    --------
    impacts
    """
    pw, ses = check_count("pw", pw, least=0), check_flag("ses", ses)
    power = pw if check_flag("approximation", approximation) else None
    return as_in_r.predictions(object, newdata, het, ses, vce, theta, power)


def impacts(
    obj: Fit,
    vcov: Any = None,
    *,
    method: str | None = None,
    result: str | None = None,
    variable: Any = None,
    from_unit: int | None = None,
    Q: int | None = None,
    dydx: str = "exact",
    draws: Any = None,
    **options: Any,
) -> Any:
    """Call `spldv_py.impacts`, whose options all apply.

    As in R, a simulated error is the standard deviation of ``R=100`` plain draws, and its test is a
    normal one. A warning says when a few draws carry it.

    Parameters
    ----------
    method : {"mc", "delta"}, optional
        R's manual uses it for ``type``, and R ignores it. Here it is ``type``.
    result : {"summary", "from.region", "cumulative"}, optional
        The average effects; the effect on each row of a change in one; or the same with the
        multiplier's series cut after each power from 0 to ``Q``. Passing it selects spldv 0.2's
        contrasts for factors, ``contrast="spldv"``, and the delta method unless an option such
        as ``type`` or ``R`` asks for draws.
    variable : str, optional
        The variable that changes. With it, ``change`` may be a bare (from, to) pair.
    from_unit : int
        The row of the data that changes, counted from 1 as in R.
    Q : int
        The last power of a cumulative result; 5 by default.
    dydx : {"exact", "numeric"}
        R's two ways to a derivative. They agree, and there is one way here.
    draws : array, frame or int, optional
        Values of the parameters for ``type="mc"``, one set in each row; or how many to draw.

    Returns
    -------
    Impacts or RegionImpacts
        Both have ``tidy()`` and ``summary()``.

    Raises
    ------
    InputError
        If an option does not apply to the ``result``.

    See Also
    --------
    predict

    Examples
    --------
    >>> import spldv_py as sp
    >>> fit = sp.sbinary_gmm("CRIMED ~ INC + HOVAL", *sp.datasets.load_col_old())
    >>> effects = impacts(fit, result="from.region", variable="INC", from_unit=20, change=(10, 20))
    >>> int(effects.tidy()["estimate"].idxmin())
    1020
    """
    own = [name for name in keywords_of(impacts) if name not in ("obj", "vcov")]
    check_keywords("impacts()", options, [*keywords_of(Fit.impacts), *own])
    fit = check_fit("fit", obj)
    check_choice("dydx", dydx, ("exact", "numeric"))
    if method is not None:
        put(options, "type", check_choice("method", method, ("mc", "delta")), "method")
    _choose_variable(options, variable)
    draws = as_in_r.check_draws(fit, draws, options)
    if result is not None:
        spelt = result.replace("_", ".") if isinstance(result, str) else result
        result = check_choice("result", spelt, _RESULTS)
        as_in_r.add_defaults_of_results(fit, options)
    if Q is not None and result != "cumulative":
        raise InputError('Q is the last power of result="cumulative". Pass that, or leave Q out.')
    if result in ("from.region", "cumulative"):
        last = None if result == "from.region" else check_count("Q", 5 if Q is None else Q, 0)
        return as_in_r.region_impacts(fit, from_unit, last, draws, {"vcov": vcov, **options})
    if from_unit is not None:
        raise InputError('from_unit needs result="from.region" or result="cumulative".')
    return as_in_r.average_impacts(fit, draws, {"vcov": vcov, **options})


def _choose_variable(options: dict[str, Any], variable: Any) -> None:
    if variable is not None:
        put(options, "variables", variable, "variable")
    if (change := options.get("change")) is None or isinstance(change, Mapping):
        return
    if not isinstance(variable, str):
        raise InputError(
            f"change is {change!r}, for no one variable. Give a (from, to) pair and name the "
            "variable, as in variable='x', change=(10, 20); or a mapping, {'x': (10, 20)}."
        )
    options["change"] = {variable: change}
