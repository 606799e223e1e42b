"""Several fits side by side."""

from collections.abc import Mapping, Sequence

from spldv_py.errors import InputError, listing
from spldv_py.inputs.options import check_choice, check_count, check_flag, checked_keywords
from spldv_py.results.fits.base import Fit, check_fit
from spldv_py.results.fits.frequentist import FrequentistFit
from spldv_py.results.report.summary import Summary
from spldv_py.results.report.tables import STAR_LEGEND, Row, Table, format_number
from spldv_py.results.report.tables import stars as stars_for

_MEASURES = {
    "llf": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "waic": "WAIC",
    "objective": "GMM objective",
}


@checked_keywords
def compare_models(
    fits: Mapping[str, Fit] | Sequence[Fit],
    *,
    digits: int = 4,
    vce: str | Mapping[str, str] | None = None,
    stars: bool = True,
) -> Summary:
    """Put the estimates of several fits in one table, as R's ``mtable`` does.

    Parameters
    ----------
    fits : mapping or sequence
        Fits of any kind, by column heading. A sequence is numbered.
    digits : int
        Decimals shown. Very small and very large numbers keep their significant figures.
    vce : str or mapping, optional
        The standard errors of every frequentist fit, or of some by heading.
    stars : bool
        Whether to mark p-values under 0.05, 0.01 and 0.001.

    Returns
    -------
    Summary
        It prints as text, shows as HTML in a notebook, and has ``to_html()`` and ``to_latex()``.

    Raises
    ------
    InputError
        If an entry is not a fit, or a fit does not offer the ``vce`` asked of it.

    See Also
    --------
    lr_test : Test one model against a larger one.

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
    digits, stars = check_count("digits", digits), check_flag("stars", stars)
    labelled = _labelled(fits)
    chosen = _covariances(labelled, vce)
    tables = [fit._claims(**chosen[label]).to_dict("index") for label, fit in labelled.items()]
    rows = [row for term in _terms(labelled) for row in _rows(term, tables, digits, stars)]
    described = [_describe(fit, digits, **chosen[label]) for label, fit in labelled.items()]
    table = Table(("", *labelled), tuple(rows), footer=_footer(described))
    return Summary("", (), [table], _notes(labelled, stars))


def _labelled(fits: object) -> dict[str, Fit]:
    if isinstance(fits, Sequence) and not isinstance(fits, str):
        fits = {f"({number})": fit for number, fit in enumerate(fits, 1)}
    if not isinstance(fits, Mapping) or not fits:
        raise InputError('Give one or more fits by heading: compare_models({"GMM": fit, ...}).')
    return {str(label): check_fit(f"fits[{label!r}]", fit) for label, fit in fits.items()}


def _covariances(fits: Mapping[str, Fit], vce: object) -> dict[str, dict]:
    """Return each fit's keywords for ``tidy``."""
    frequentist = {label: fit for label, fit in fits.items() if isinstance(fit, FrequentistFit)}
    if isinstance(vce, Mapping):
        chosen = {str(label): choice for label, choice in vce.items()}
    else:
        chosen = {} if vce is None else dict.fromkeys(frequentist or fits, vce)
    if unknown := [label for label in chosen if label not in frequentist]:
        raise InputError(
            f"vce is given for {listing(map(repr, unknown))}, but only the frequentist fits in the "
            f"table take one: {listing(map(repr, frequentist)) or 'there are none'}."
        )
    for label, choice in chosen.items():
        check_choice(f"vce for {label!r}", choice, frequentist[label]._covariances())
    return {label: {"vce": chosen[label]} if label in chosen else {} for label in fits}


def _terms(fits: Mapping[str, Fit]) -> list[str]:
    """List every parameter once, by equation: regressors, their lags, dependence, the rest."""
    places = {name: _place(name, fit) for fit in fits.values() for name in fit._names}
    equations = [equation for equation, _ in places.values() if equation is not None] + [None]
    return sorted(places, key=lambda name: (equations.index(places[name][0]), places[name][1]))


def _place(name: str, fit: Fit) -> tuple[str | None, int]:
    """Return a parameter's equation, if it belongs to one, and its rank there."""
    if name in fit._inputs.names:
        return "", name.startswith("lag_")
    equation, _, term = name.rpartition("~")
    if term == "rho" or term.startswith("lambda"):
        return equation, 2
    return equation or None, term.startswith("lag_")


def _rows(term: str, tables: list[dict], digits: int, stars: bool) -> list[Row]:
    cells = [_cells(table.get(term), digits, stars) for table in tables]
    return list(zip((term, ""), *cells, strict=True))


def _cells(row: Mapping[str, float] | None, digits: int, stars: bool) -> tuple[str, str]:
    if row is None:
        return "", ""
    marks = stars_for(row["p_value"]) if stars else ""
    error = format_number(row["std_error"], digits) if row["std_error"] else "fixed"
    return format_number(row["estimate"], digits) + marks, f"({error})"


def _describe(fit: Fit, digits: int, vce: str | None = None) -> dict[str, str]:
    measures = fit._statistics()
    return {
        "Response": fit.model.endog_names,
        "Model": f"{fit.model.kind} {fit.model.link}",
        "Standard errors": fit._vce(vce) if isinstance(fit, FrequentistFit) else "posterior",
        "Observations": format_number(fit.nobs),
        **{
            label: format_number(measures[key], digits) if key in measures else ""
            for key, label in _MEASURES.items()
        },
        "Converged": "" if fit.converged else "NO",
    }


def _footer(described: list[dict[str, str]]) -> tuple[Row, ...]:
    rows = [(label, *(each[label] for each in described)) for label in described[0]]
    return tuple(row for row in rows if any(row[1:]))


def _notes(fits: Mapping[str, Fit], stars: bool) -> list[str]:
    legend = [f"{label}: {fit._title()}." for label, fit in fits.items()]
    legend += ["Standard errors in brackets.", *([STAR_LEGEND] if stars else [])]
    if not all(isinstance(fit, FrequentistFit) for fit in fits.values()):
        legend.append(
            "Bayesian fits show the posterior mean and standard deviation"
            + ("; their p is twice the smaller tail at zero." if stars else ".")
        )
    alerts = [f"Warning, {label}: {text}" for label, fit in fits.items() for text in fit._warnings]
    return legend + alerts
