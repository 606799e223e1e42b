"""spldv's ``predict`` and ``impacts``, with the options of its versions 0.1.4 and 0.2."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Floats
from spldv_py.errors import InputError, listing
from spldv_py.inputs.options import (
    check_choice,
    check_count,
    check_flag,
    check_keywords,
    check_number,
    check_start,
    checked_keywords,
    finite_array,
    keywords_of,
    positions_of,
)
from spldv_py.postestimation.options import DEFAULT_DRAWS
from spldv_py.rcompat.arguments import put
from spldv_py.results.fits.base import Fit, check_fit, check_kind
from spldv_py.results.fits.frequentist import FrequentistFit
from spldv_py.results.fits.single_equation import SingleEquationFit
from spldv_py.results.impacts import Impacts
from spldv_py.results.pickles import Stored
from spldv_py.results.report.summary import Summary
from spldv_py.results.report.tables import TIDY_COLUMNS, estimates_table
from spldv_py.runtime.threads import computing

_RESULTS = ("summary", "from.region", "cumulative")
_ASK_FOR_SIMULATION = ("R", "seed", "empirical")


@dataclass(frozen=True, eq=False, repr=False)
class RegionImpacts(Stored):
    """The effect on each row of a change in one: ``result="from.region"`` or ``"cumulative"``."""

    _impacts: tuple[Impacts, ...]  # one, or one for each power from 0 to Q
    _cumulative: bool
    _chosen: Bools

    @checked_keywords
    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the columns of a fit's ``tidy()``, with intervals of level ``1 - alpha``.

        The frame has the data's index. Before it come ``Q`` in a cumulative result, and the
        variable where there are several effects, as for a factor with three levels.
        """
        alpha = check_number("alpha", alpha, 0, 1)
        with computing("Impacts"):
            tables = [self._table(effects, alpha) for effects in self._impacts]
        return pd.concat(dict(enumerate(tables)), names=["Q"]) if self._cumulative else tables[0]

    @checked_keywords
    def summary(self, digits: int = 4, *, alpha: float = 0.05) -> Summary:
        """Return a report that prints as text, shows as HTML and has ``to_latex()``."""
        effects = self._impacts[-1]
        (source,) = effects._inputs.index[self._chosen]
        title = f"Effects on the {effects._quantity} of a change in the row labelled {source}"
        facts = [("Change in", listing(effects._labels())), *effects._facts]
        if self._cumulative:
            facts = [
                (label, "series to the power Q" if label == "Multiplier" else text)
                for label, text in facts
            ]
        table = estimates_table(self.tidy(alpha), digits, alpha)
        return Summary(title, facts, [table], effects._remarks)

    def __repr__(self) -> str:
        return repr(self.tidy())

    def _table(self, effects: Impacts, alpha: float) -> pd.DataFrame:
        frames = [
            effects._inputs.labelled(effects._from_rows(self._chosen, row, alpha), TIDY_COLUMNS)
            for row in range(len(effects._rows))
        ]
        if len(frames) == 1:
            return frames[0]
        return pd.concat(frames, keys=list(effects._rows), names=list(effects._rows.names))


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
    fit, pw = _single_equation("object", object, "predict()"), check_count("pw", pw, least=0)
    if vce is not None:
        _point_estimate(fit, "vce")._vce(vce)
    if theta is not None:
        given = check_start(theta, _point_estimate(fit, "theta")._names, "theta")
        theta = np.where(np.isnan(given), fit._estimate, given)
    return fit._predictions(
        newdata,
        se=check_flag("ses", ses),
        het=het,
        vce=vce if ses else None,
        pw=pw if check_flag("approximation", approximation) else None,
        theta=theta,
    )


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
    draws = _check_draws(fit, draws, options)
    if result is not None:
        spelt = result.replace("_", ".") if isinstance(result, str) else result
        result = check_choice("result", spelt, _RESULTS)
        _add_defaults_of_results(fit, options)
    if Q is not None and result != "cumulative":
        raise InputError('Q is the last power of result="cumulative". Pass that, or leave Q out.')
    if result in ("from.region", "cumulative"):
        last = None if result == "from.region" else check_count("Q", 5 if Q is None else Q, 0)
        return _from_region(fit, from_unit, last, draws, {"vcov": vcov, **options})
    if from_unit is not None:
        raise InputError('from_unit needs result="from.region" or result="cumulative".')
    return _averages(fit, draws, {"vcov": vcov, **options})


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


def _check_draws(fit: Fit, draws: Any, options: dict[str, Any]) -> Floats | None:
    """Return the (D, p) given parameters. A number is only how many to draw."""
    if draws is None:
        return None
    names = _point_estimate(fit, "draws")._names
    put(options, "type", "mc", "draws")
    if np.isscalar(draws):
        put(options, "R", check_count("draws", draws, least=2), "draws")
        return None
    if unused := [name for name in (*_ASK_FOR_SIMULATION, "vce") if name in options]:
        raise InputError(f"The draws are given, so {listing(unused)} cannot apply. Leave it out.")
    values = finite_array(draws)
    if values is None or values.shape[1:] != (len(names),) or len(values) < 2:
        raise InputError(
            f"draws must be two or more rows of numbers, with a column for each of "
            f"{listing(names, 30)}."
        )
    if isinstance(draws, pd.DataFrame) and not isinstance(draws.columns, pd.RangeIndex):
        positions = positions_of(draws.columns, names, "draws")
        if len(set(positions)) < len(names):
            raise InputError("draws names a parameter twice. Give each one column.")
        return values[:, np.argsort(positions)]
    return values


def _add_defaults_of_results(fit: Fit, options: dict[str, Any]) -> None:
    if "spldv" in fit._impact_choices()[1]:
        options.setdefault("contrast", "spldv")
    if isinstance(fit, FrequentistFit) and options.keys().isdisjoint(_ASK_FOR_SIMULATION):
        options.setdefault("type", "delta")


def _averages(fit: Fit, draws: Floats | None, options: dict[str, Any]) -> Impacts:
    if draws is not None and options["vcov"] is not None:
        raise InputError("The draws are given, so vcov cannot apply. Leave it out.")
    checked = fit._impact_options(**{"R": int(DEFAULT_DRAWS), **options})
    with computing("Impacts"):
        return fit._impacts(replace(checked, draws=draws, by_deviation=True))


def _from_region(
    fit: Fit, row: int | None, last: int | None, draws: Floats | None, options: dict[str, Any]
) -> RegionImpacts:
    fit = _single_equation("obj", fit, "impacts().from_unit()")
    inputs = fit._inputs
    if last is not None and fit._dependence.only is None:
        raise InputError(
            'result="cumulative" is a power series in one spatial parameter, and this model has '
            'several. Use result="from.region", or fit.impacts().by_order().'
        )
    if row is None:
        raise InputError("Say which row of the data changes with from_unit=, counting from 1.")
    if not (chosen := inputs.rows == check_count("from_unit", row) - 1).any():
        raise InputError(
            f"from_unit is {row}, and the fit does not use that row. It counts the data's "
            f"{len(inputs.data):,} rows from 1; for an id, use fit.impacts().from_unit(id)."
        )
    barred = ["by", *(() if last is None else ("approximation", "pw"))]
    if given := [name for name in barred if options.get(name)]:
        raise InputError(f"{listing(given)} cannot apply to this result. Leave it out.")
    if last is None:
        return RegionImpacts((_averages(fit, draws, options),), False, chosen)
    series = ({**options, "approximation": True, "pw": power} for power in range(last + 1))
    return RegionImpacts(tuple(_averages(fit, draws, each) for each in series), True, chosen)


def _single_equation(name: str, value: object, method: str) -> SingleEquationFit:
    refusal = f"spldv has no model like {{}}. Use the fit's own {method}."
    return check_kind(check_fit(name, value), SingleEquationFit, refusal)  # type: ignore[type-abstract]


def _point_estimate(fit: Fit, option: str) -> FrequentistFit:
    refusal = f"A Bayesian fit uses its posterior draws. Leave {option} out."
    return check_kind(fit, FrequentistFit, refusal)  # type: ignore[type-abstract]
