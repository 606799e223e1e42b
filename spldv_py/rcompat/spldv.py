"""spldv's estimators, and the generic functions of R that read their fits."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

import spldv_py
from spldv_py.errors import InputError
from spldv_py.inputs.options import check_flag, checked_keywords
from spldv_py.rcompat.arguments import fit_with
from spldv_py.results.as_in_r import RegionImpacts, term_labels
from spldv_py.results.fits.base import Fit, check_fit, check_kind
from spldv_py.results.fits.frequentist import FrequentistFit
from spldv_py.results.fits.likelihood import LikelihoodFit
from spldv_py.results.impacts import Impacts
from spldv_py.results.report.summary import Summary


def sbinaryGMM(formula: str, data: Any = None, listw: Any = None, **options: Any) -> Fit:
    """Call `spldv_py.sbinary_gmm`, which has R's options and takes maxLik's as follows.

    ``iterlim`` is ``maxiter``; ``gradtol`` and the square root of ``reltol`` set ``tol``; a
    ``print_level`` above zero is ``verbose``; ``method`` warns and has no effect. They may also
    come in a ``control`` mapping. ``fixed`` maps names to values or, as in maxLik, picks values of
    ``start`` by name, by flag or by position from 1. ``fastmom`` chooses between two ways to the
    same moments in R; there is one way here.

    Raises
    ------
    InputError
        If an argument has no counterpart here; the message lists those that do.

    See Also
    --------
    sbinaryLGMM, sbinaryRis
    """
    check_flag("fastmom", options.pop("fastmom", True))
    return fit_with("sbinaryGMM", spldv_py.sbinary_gmm, (formula, data, listw), options)


def sbinaryLGMM(formula: str, data: Any = None, listw: Any = None, **options: Any) -> Fit:
    """Call `spldv_py.sbinary_lgmm`. As in R, the default link is the logit.

    Raises
    ------
    InputError
        If an argument has no counterpart here; the message lists those that do.

    See Also
    --------
    sbinaryGMM, sbinaryRis
    """
    return fit_with("sbinaryLGMM", spldv_py.sbinary_lgmm, (formula, data, listw), options)


def sbinaryRis(
    formula: str, data: Any = None, listw: Any = None, *, likelihood: str = "spldv", **options: Any
) -> Fit:
    """Call `spldv_py.sbinary_ris` with R's objective, which gives R's numbers.

    maxLik's arguments are taken as in `sbinaryGMM`. ``na_action`` may be ``"na.omit"``,
    ``"na.exclude"`` or ``"na.fail"``.

    Raises
    ------
    InputError
        If an argument has no counterpart here; the message lists those that do.

    See Also
    --------
    sbinaryGMM, sbinary_iv_ml
    """
    options["likelihood"] = likelihood
    return fit_with("sbinaryRis", spldv_py.sbinary_ris, (formula, data, listw), options)


def sbinary_iv_ml(
    formula: str, data: Any = None, listw: Any = None, *, endog: Any = None, **options: Any
) -> Fit:
    """Call `spldv_py.sbinary_iv`, which fits the model of this name in spldv's development branch.

    The formula is ``"y ~ regressors | lagged or 0 | excluded instruments"``, and ``endog`` names
    the endogenous regressor. R's ``rho``, the correlation of the two errors, is reported as
    ``corr``; ``start`` and ``fixed`` take either name. maxLik's arguments and ``na_action`` are
    taken as in `sbinaryRis`.

    Raises
    ------
    InputError
        If an argument has no counterpart here; the message lists those that do.

    See Also
    --------
    sbinaryRis
    """
    rho_is_a_regressor = re.search(r"\brho\b", str(formula))
    for option in ("start", "fixed"):
        if option in options and not rho_is_a_regressor:
            options[option] = _with_our_correlation(options[option])
    options["endog"] = endog
    return fit_with("sbinary_iv_ml", spldv_py.sbinary_iv, (formula, data, listw), options)


def _with_our_correlation(given: Any) -> Any:
    if isinstance(given, Mapping | pd.Series) and "rho" in given and "corr" not in given:
        return {"corr" if name == "rho" else name: value for name, value in given.items()}
    return given


@checked_keywords
def coef(object: Fit) -> pd.Series:
    """Return the estimates."""
    return check_fit("object", object).params


def vcov(object: Fit, vce: str | None = None, **options: Any) -> pd.DataFrame:
    """Return the covariance of the estimates."""
    return check_fit("object", object).vcov(**_covariance_options(vce, options))


def summary(
    object: Fit | Impacts | RegionImpacts,
    vce: str | None = None,
    *,
    digits: int = 4,
    eigentol: float | None = None,
    **options: Any,
) -> Summary:
    """Return the report on a fit or on its impacts.

    ``eigentol`` has no effect: a singular covariance is an error that names the parameters.
    """
    is_impacts = isinstance(object, Impacts | RegionImpacts)
    reported: Any = object if is_impacts else check_fit("object", object)
    return reported.summary(digits=digits, **_covariance_options(vce, options))


@checked_keywords
def logLik(object: Fit) -> float:
    """Return the log-likelihood. For R's ``AIC`` and ``BIC``, see the fit's aic and bic."""
    return _with_likelihood("logLik", object).llf


@checked_keywords
def estfun(x: Fit) -> pd.DataFrame:
    """Return each observation's term of the log-likelihood's gradient."""
    return _with_likelihood("estfun", x).estfun()


@checked_keywords
def bread(x: Fit) -> pd.DataFrame:
    """Return the covariance of the estimates times the number of observations."""
    return _with_likelihood("bread", x).bread()


@checked_keywords
def df_residual(object: Fit) -> int:
    """Return the number of observations less the number of estimated parameters."""
    if not isinstance(fit := check_fit("object", object), FrequentistFit):
        raise InputError("A Bayesian fit has no residual degrees of freedom. See its nobs.")
    return fit.df_resid


@checked_keywords
def terms(x: Fit) -> list[str]:
    """Return the labels of the formula's terms, as R's ``labels(terms(x))`` does."""
    return term_labels(check_fit("x", x))


def getSummary(obj: Fit, alpha: float = 0.05, **options: Any) -> dict[str, Any]:
    """Return what memisc's ``mtable`` reads; `spldv_py.compare_models` makes the table itself.

    ``coef`` is a frame with columns est, se, stat, p, lwr and upr. ``sumstat`` has logLik,
    deviance, AIC, BIC and N, with NaN for those that the fit lacks.
    """
    fit = check_fit("obj", obj)
    table = fit.tidy(alpha, **_covariance_options(options.pop("vce", None), options))
    llf, aic, bic = fit.glance().reindex(columns=["llf", "aic", "bic"]).iloc[0]
    measures = {"logLik": llf, "deviance": -2 * llf, "AIC": aic, "BIC": bic, "N": fit.nobs}
    return {
        "coef": table.set_axis(["est", "se", "stat", "p", "lwr", "upr"], axis="columns"),
        "sumstat": pd.Series(measures),
    }


def _covariance_options(vce: str | None, given: Mapping[str, Any]) -> dict[str, Any]:
    options = {name.replace(".", "_"): value for name, value in given.items()}
    if vce in (None, "robust", "efficient"):  # R reads these two for "ml" alone
        options = {name: value for name, value in options.items() if name not in ("method", "R")}
    return options if vce is None else {"vce": vce, **options}


def _with_likelihood(name: str, value: object) -> LikelihoodFit:
    refusal = f"{name}() needs a maximised likelihood, and this is a fit of {{}}."
    refusal += " Fit the model with sbinaryRis."
    return check_kind(check_fit(f"The argument of {name}()", value), LikelihoodFit, refusal)
