"""What a fit gives under the options of R's spldv, which its own methods do not take."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Floats
from spldv_py.errors import InputError, listing
from spldv_py.inputs.options import (
    check_count,
    check_number,
    check_start,
    checked_keywords,
    finite_array,
    positions_of,
    put,
)
from spldv_py.postestimation.options import DEFAULT_DRAWS
from spldv_py.results.fits.base import Fit, check_fit, check_kind
from spldv_py.results.fits.frequentist import FrequentistFit
from spldv_py.results.fits.single_equation import SingleEquationFit
from spldv_py.results.impacts import Impacts
from spldv_py.results.pickles import Stored
from spldv_py.results.report.summary import Summary
from spldv_py.results.report.tables import TIDY_COLUMNS, estimates_table
from spldv_py.runtime.threads import computing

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


def predictions(
    given: Fit, newdata: Any, het: bool, se: bool, vce: str | None, theta: Any, pw: int | None
) -> Any:
    """Return what the fit's ``predict`` does, at any ``theta``, and with a series up to ``pw``."""
    fit = _single_equation("object", given, "predict()")
    if vce is not None:
        _point_estimate(fit, "vce")._vce(vce)
    if theta is not None:
        values = check_start(theta, _point_estimate(fit, "theta")._names, "theta")
        theta = np.where(np.isnan(values), fit._estimate, values)
    return fit._predictions(newdata, se=se, het=het, vce=vce if se else None, pw=pw, theta=theta)


def term_labels(fit: Fit) -> list[str]:
    """Return the labels of the formula's terms."""
    return list(fit._inputs.regressors.terms)


def check_draws(fit: Fit, draws: Any, options: dict[str, Any]) -> Floats | None:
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


def add_defaults_of_results(fit: Fit, options: dict[str, Any]) -> None:
    """Set what spldv 0.2 assumes once it is given ``result``."""
    if "spldv" in fit._impact_choices()[1]:
        options.setdefault("contrast", "spldv")
    if isinstance(fit, FrequentistFit) and options.keys().isdisjoint(_ASK_FOR_SIMULATION):
        options.setdefault("type", "delta")


def average_impacts(fit: Fit, draws: Floats | None, options: dict[str, Any]) -> Impacts:
    """Return the impacts, with the draws' standard deviations for errors."""
    if draws is not None and options["vcov"] is not None:
        raise InputError("The draws are given, so vcov cannot apply. Leave it out.")
    checked = fit._impact_options(**{"R": int(DEFAULT_DRAWS), **options})
    with computing("Impacts"):
        return fit._impacts(replace(checked, draws=draws, by_deviation=True))


def region_impacts(
    fit: Fit, row: int | None, last: int | None, draws: Floats | None, options: dict[str, Any]
) -> RegionImpacts:
    """Return the effects of a change in one row, from 1; with ``last``, at each power up to it."""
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
        return RegionImpacts((average_impacts(fit, draws, options),), False, chosen)
    series = ({**options, "approximation": True, "pw": power} for power in range(last + 1))
    return RegionImpacts(tuple(average_impacts(fit, draws, each) for each in series), True, chosen)


def _single_equation(name: str, value: object, method: str) -> SingleEquationFit:
    refusal = f"spldv has no model like {{}}. Use the fit's own {method}."
    return check_kind(check_fit(name, value), SingleEquationFit, refusal)  # type: ignore[type-abstract]


def _point_estimate(fit: Fit, option: str) -> FrequentistFit:
    refusal = f"A Bayesian fit uses its posterior draws. Leave {option} out."
    return check_kind(fit, FrequentistFit, refusal)  # type: ignore[type-abstract]
