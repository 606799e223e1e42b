"""Several fits, or their impacts, side by side."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.errors import InputError, listing
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.options import check_choice, check_count, check_number, checked_keywords
from spldv_py.results.fits.base import Fit, check_fit
from spldv_py.results.fits.frequentist import FrequentistFit
from spldv_py.results.impacts import Impacts
from spldv_py.results.inference.statsmodels_fit import StatsmodelsFit, is_statsmodels
from spldv_py.results.report.rows import (
    OWN,
    Labels,
    ModelColumn,
    SharedRow,
    chosen,
    hidden_factors,
    shared_rows,
)
from spldv_py.results.report.summary import Summary
from spldv_py.results.report.tables import STAR_LEVELS, Row, Table, format_number
from spldv_py.results.report.tables import stars as stars_for

_MEASURES = {
    "nobs": "Observations",
    "llf": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "waic": "WAIC",
    "objective": "GMM objective",
}
_CODING = "Outcome coding"
_SETTINGS = ("Response", _CODING, "Model", "Horizon", "Held at", "Standard errors")
_FOOTER = (*_SETTINGS, *_MEASURES.values(), "Converged")
_STATISTICS = {"std_error": "Standard errors", "t": "t-values", "ci": "95% intervals"}


@checked_keywords
def compare_models(
    fits: Mapping[str, Any] | Sequence[Any],
    *,
    digits: int = 4,
    vce: str | Mapping[str, str] | None = None,
    stars: bool | Sequence[float] = True,
    statistic: str = "std_error",
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    rename: Mapping[str, str] | None = None,
    caption: str | None = None,
) -> Summary:
    """Put the estimates of several fits in one table, as R's ``mtable`` does.

    Parameters
    ----------
    fits : mapping or sequence
        By column heading: fits of any kind, what their ``impacts()`` returned, or a probit or
        logit fitted by statsmodels. A sequence is numbered.
    digits : int
        Decimals shown. Very small and very large numbers keep their significant figures.
    vce : str or mapping, optional
        The standard errors of every frequentist fit, or of some by heading.
    stars : bool or sequence of float
        A p-value earns a star for each of these levels that it is under. True stands for
        ``(0.05, 0.01, 0.001)``; economics journals use ``(0.1, 0.05, 0.01)``.
    statistic : {"std_error", "t", "ci"}
        What goes in brackets below each estimate; ``"ci"`` is the 95% interval.
    keep, drop : str or sequence of str, optional
        The rows to show, in that order, or to leave out. A term's name, such as ``"region"``,
        stands for all its rows. A factor that is not shown becomes one row that says "yes".
        A prefix, such as ``"initial~"``, stands for all the rows that begin with it.
    rename : mapping, optional
        Labels for rows and terms, by name.
    caption : str, optional

    Returns
    -------
    Summary
        It prints as text, shows as HTML in a notebook, and goes to LaTeX, Word and Excel.

    Raises
    ------
    InputError
        If an entry is none of the above, or does not offer the ``vce`` asked of it; or if a name
        is no row of the table.

    See Also
    --------
    lr_test : Test one model against a larger one.

    Notes
    -----
    A row holds one contrast. Columns whose factor has another base level, or whose ``scale``,
    ``poly`` or spline was learnt from another sample, get rows of their own that say so. ``x:z``
    and ``z:x`` share one, and so do ``log(x)`` and statsmodels' ``np.log(x)``. If the response has
    labels, the table says which is 1.

    Examples
    --------
    >>> import spldv_py as sp
    >>> data, listw = sp.datasets.load_col_old()
    >>> formula = "CRIMED ~ INC + HOVAL"
    >>> fits = {k: sp.sbinary_lgmm(formula, data, listw, link=k) for k in ("probit", "logit")}
    >>> sp.compare_models(fits, digits=2)
    ===============...
                          probit       logit
    ---------------...
    Intercept             3.23**       6.70*
                         (1.15)       (3.40)
    ...
    """
    digits, levels = check_count("digits", digits), _star_levels(stars)
    statistic = check_choice("statistic", statistic, _STATISTICS)
    columns = _columns(_labelled(fits), vce)
    rows = shared_rows(columns)
    shown, labels = chosen(rows, keep, drop), Labels(rename, rows)
    cell = partial(_cell, digits=digits, levels=levels, statistic=statistic)
    factors = [
        (labels.of_term(term) or term.label, *("yes" if x in having else "no" for x in columns))
        for term, having in hidden_factors(rows, shown)
    ]
    body = tuple(_body(columns, shown, labels, cell))
    table = Table(("", *columns), body, footer=(*factors, *_footer(columns, digits)))
    title = "" if caption is None else str(caption)
    return Summary(title, (), [table], _notes(columns, levels, statistic))


def _star_levels(stars: object) -> list[float]:
    if isinstance(stars, bool | np.bool_):
        return sorted(STAR_LEVELS) if stars else []
    if not isinstance(stars, list | tuple | np.ndarray):
        raise InputError(
            f"stars is {stars!r}. Choose True or False, or give levels such as (0.1, 0.05, 0.01)."
        )
    return sorted({check_number("A level in stars", level, 0, 1) for level in stars})


def _labelled(fits: object) -> dict[str, Fit | Impacts | StatsmodelsFit]:
    if isinstance(fits, Sequence) and not isinstance(fits, str):
        fits = {f"({number})": fit for number, fit in enumerate(fits, 1)}
    if not isinstance(fits, Mapping) or not fits:
        raise InputError('Give one or more fits by heading: compare_models({"GMM": fit, ...}).')
    return {str(label): _entry(f"fits[{label!r}]", fit) for label, fit in fits.items()}


def _entry(name: str, value: object) -> Fit | Impacts | StatsmodelsFit:
    if is_statsmodels(value):
        return StatsmodelsFit.check(name, value)
    return value if isinstance(value, Impacts) else check_fit(name, value)


def _columns(entries: Mapping[str, Any], vce: object) -> dict[str, ModelColumn]:
    errors = _covariances(entries, vce)
    fits = {x: fit._column(x, errors.get(x)) for x, fit in entries.items() if isinstance(fit, Fit)}
    samples = [column.inputs for column in fits.values() if column.inputs]

    def other(entry: Impacts | StatsmodelsFit) -> ModelColumn:
        return entry._column() if isinstance(entry, Impacts) else _from_statsmodels(entry, samples)

    return {label: fits.get(label) or other(entry) for label, entry in entries.items()}


def _covariances(entries: Mapping[str, Any], vce: object) -> dict[str, str]:
    """Return the ``vce`` of each column that was given one."""
    frequentist = {label: x for label, x in entries.items() if isinstance(x, FrequentistFit)}
    if isinstance(vce, Mapping):
        given = {str(label): choice for label, choice in vce.items()}
    else:
        given = {} if vce is None else dict.fromkeys(frequentist or entries, vce)
    if unknown := [label for label in given if label not in frequentist]:
        has_impacts = any(isinstance(entries.get(label), Impacts) for label in unknown)
        raise InputError(
            f"vce is given for {listing(map(repr, unknown))}, but only the frequentist fits in the "
            f"table take one: {listing(map(repr, frequentist)) or 'there are none'}."
            + (" Give it to impacts() instead." if has_impacts else "")
        )
    return given


def _from_statsmodels(fit: StatsmodelsFit, samples: list[Inputs]) -> ModelColumn:
    estimates = fit.tidy(samples)
    footer = {
        "Response": fit.response,
        "Model": fit.link,
        "Standard errors": str(getattr(fit.results, "cov_type", "")),
        "Converged": "" if fit.converged else "NO",
    }
    title = f"Non-spatial {fit.link} from statsmodels"
    places = dict.fromkeys(estimates.index, ("", OWN))
    return ModelColumn(title, estimates, places, footer, {"nobs": len(fit.y), **fit.statistics()})


def _coding(inputs: Inputs | None) -> str:
    """Say which label of the response is 1, if it has labels. A system names each outcome."""
    found = [
        (label.removeprefix(_CODING).removeprefix(", "), text)
        for label, text in (inputs.notes if inputs else ())
        if label.startswith(_CODING)
    ]
    return "; ".join(f"{outcome}: {text}" if outcome else text for outcome, text in found)


def _body(
    columns: Mapping[str, ModelColumn],
    rows: list[SharedRow],
    labels: Labels,
    cell: Callable[[Any], tuple[str, str]],
) -> Iterator[Row]:
    """Yield two lines for each row: the estimates, and what goes below them."""
    for row in rows:
        cells = [
            cell(column.estimates.loc[row.names[heading]]) if heading in row.names else ("", "")
            for heading, column in columns.items()
        ]
        yield from zip((labels.of_row(row), ""), *cells, strict=True)


def _cell(row: pd.Series, digits: int, levels: Sequence[float], statistic: str) -> tuple[str, str]:
    """Return an estimate with its stars, and what goes below it."""
    estimate = format_number(row["estimate"], digits) + stars_for(row["p_value"], levels)
    if not row["std_error"]:
        return estimate, "(fixed)"
    if statistic == "ci":
        low, high = (format_number(row[end], digits) for end in ("conf_low", "conf_high"))
        return estimate, f"[{low}, {high}]" if low else ""
    if statistic == "t":
        return estimate, "" if np.isnan(row["p_value"]) else f"({row['statistic']:.2f})"
    error = format_number(row["std_error"], digits)
    return estimate, f"({error})" if error else ""


def _footer(columns: Mapping[str, ModelColumn], digits: int) -> tuple[Row, ...]:
    def texts(column: ModelColumn) -> dict[str, str]:
        numbers = {
            _MEASURES.get(x, x): format_number(y, digits) for x, y in column.measures.items()
        }
        return {**column.footer, _CODING: _coding(column.inputs), **numbers}

    footers = list(map(texts, columns.values()))
    rows = [(label, *(footer.get(label, "") for footer in footers)) for label in _FOOTER]
    return tuple(row for row in rows if any(row[1:]))


def _notes(columns: Mapping[str, ModelColumn], levels: list[float], statistic: str) -> list[str]:
    notes = [f"{label}: {column.title}." for label, column in columns.items()]
    notes.append(f"{_STATISTICS[statistic]} in brackets.")
    if levels:
        legend = ", ".join(f"{stars_for(0, levels[i:])} p < {x:g}" for i, x in enumerate(levels))
        notes.append(f"Significance: {legend}.")
    if any(column.bayesian for column in columns.values()):
        spread = {"t": "the mean over its sd", "ci": "quantiles"}.get(
            statistic, "standard deviation"
        )
        notes.append(
            f"Bayesian fits show the posterior mean and {spread}"
            + ("; their p is twice the smaller tail at zero." if levels else ".")
        )
    for remark in dict.fromkeys(x for column in columns.values() for x in column.remarks):
        owners = [label for label, column in columns.items() if remark in column.remarks]
        notes.append(remark if len(owners) == len(columns) else f"{', '.join(owners)}: {remark}")
    for label, column in columns.items():
        notes += [f"Warning, {label}: {text}" for text in column.warnings]
    return notes
