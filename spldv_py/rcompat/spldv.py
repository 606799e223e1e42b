"""spldv's estimators, and the generic functions of R that read their fits."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

import spldv_py
from spldv_py.errors import InputError, InputWarning, warn
from spldv_py.inputs.options import (
    check_choice,
    check_count,
    check_keywords,
    check_number,
    checked_keywords,
    keywords_of,
)
from spldv_py.results.fits.base import Fit, check_fit
from spldv_py.results.fits.frequentist import FrequentistFit
from spldv_py.results.fits.likelihood import LikelihoodFit
from spldv_py.results.impacts import Impacts
from spldv_py.results.report.summary import Summary

_MAXLIK = ("iterlim", "reltol", "gradtol", "print_level", "printLevel", "method", "control")
_METHODS = ("NR", "BFGS", "BFGSR", "BHHH", "SANN", "CG", "NM", "Newton-Raphson", "Nelder-Mead")
_NA_ACTIONS = {"na_omit": "omit", "na_exclude": "omit", "na_fail": "raise"}


def sbinaryGMM(formula: str, data: Any = None, listw: Any = None, **options: Any) -> Fit:
    """Call `spldv_py.sbinary_gmm`, which has R's options and takes maxLik's as follows.

    ``iterlim`` is ``maxiter``; ``gradtol`` and the square root of ``reltol`` set ``tol``; a
    ``print_level`` above zero is ``verbose``; ``method`` warns and has no effect. They may also
    come in a ``control`` mapping.
    """
    estimator = spldv_py.sbinary_gmm
    return estimator(formula, data, listw, **_translate("sbinaryGMM", estimator, options))


def sbinaryLGMM(formula: str, data: Any = None, listw: Any = None, **options: Any) -> Fit:
    """Call `spldv_py.sbinary_lgmm`. As in R, the default link is the logit."""
    estimator = spldv_py.sbinary_lgmm
    return estimator(formula, data, listw, **_translate("sbinaryLGMM", estimator, options))


def sbinaryRis(
    formula: str, data: Any = None, listw: Any = None, *, likelihood: str = "spldv", **options: Any
) -> Fit:
    """Call `spldv_py.sbinary_ris` with R's objective, which gives R's numbers.

    maxLik's arguments are taken as in `sbinaryGMM`. ``na_action`` may be ``"na.omit"``,
    ``"na.exclude"`` or ``"na.fail"``.
    """
    estimator, options["likelihood"] = spldv_py.sbinary_ris, likelihood
    return estimator(formula, data, listw, **_translate("sbinaryRis", estimator, options))


def impacts(obj: Fit, vcov: Any = None, *, method: str | None = None, **options: Any) -> Any:
    """Call `spldv_py.impacts`. ``method``, which R's manual uses and R ignores, means ``type``."""
    check_keywords("impacts()", options, [*keywords_of(spldv_py.impacts), "method"])
    if method is not None:
        _put(options, "type", check_choice("method", method, ("mc", "delta")), "method")
    return spldv_py.impacts(obj, vcov=vcov, **options)


@checked_keywords
def coef(object: Fit) -> pd.Series:
    """Return the estimates."""
    return check_fit("object", object).params


def vcov(object: Fit, vce: str | None = None, **options: Any) -> pd.DataFrame:
    """Return the covariance of the estimates."""
    return check_fit("object", object).vcov(**_covariance_options(vce, options))


def summary(
    object: Fit | Impacts,
    vce: str | None = None,
    *,
    digits: int = 4,
    eigentol: float | None = None,
    **options: Any,
) -> Summary:
    """Return the report on a fit or on its impacts.

    ``eigentol`` has no effect: a singular covariance is an error that names the parameters.
    """
    reported: Any = object if isinstance(object, Impacts) else check_fit("object", object)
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
    return list(check_fit("x", x)._inputs.regressors.terms)


def getSummary(obj: Fit, alpha: float = 0.05, **options: Any) -> dict[str, Any]:
    """Return what memisc's ``mtable`` reads; `spldv_py.compare_models` makes the table itself.

    ``coef`` is a frame with columns est, se, stat, p, lwr and upr. ``sumstat`` has logLik,
    deviance, AIC, BIC and N, with NaN for those that the fit lacks.
    """
    fit = check_fit("obj", obj)
    table = fit.tidy(alpha, **_covariance_options(options.pop("vce", None), options))
    llf, aic, bic = (fit._statistics().get(name, float("nan")) for name in ("llf", "aic", "bic"))
    measures = {"logLik": llf, "deviance": -2 * llf, "AIC": aic, "BIC": bic, "N": fit.nobs}
    return {
        "coef": table.set_axis(["est", "se", "stat", "p", "lwr", "upr"], axis="columns"),
        "sumstat": pd.Series(measures),
    }


def _translate(owner: str, estimator: Callable[..., Fit], given: dict[str, Any]) -> dict[str, Any]:
    """Turn R's and maxLik's arguments into the estimator's."""
    if not isinstance(control := given.pop("control", {}), Mapping):
        raise InputError(f"control is {control!r}. Give a mapping, such as {{'iterlim': 200}}.")
    options: dict[str, Any] = {}
    for name, value in [*given.items(), *control.items()]:
        _put(options, str(name).replace(".", "_"), value, name)
    own = keywords_of(estimator)
    check_keywords(f"{owner}()", options, [*own, *_MAXLIK] if "maxiter" in own else own)
    if isinstance(action := options.get("na_action"), str):
        options["na_action"] = _NA_ACTIONS.get(action.replace(".", "_"), action)
    maxlik = {name: options.pop(name) for name in _MAXLIK if name in options}
    _add_search_options(options, maxlik)
    return options


def _add_search_options(options: dict[str, Any], maxlik: dict[str, Any]) -> None:
    tolerances = []
    for name, value in maxlik.items():
        if name == "iterlim":
            _put(options, "maxiter", value, name)
        elif name == "method":
            _explain_method(value)
        elif name in ("reltol", "gradtol"):
            # Near an optimum the objective changes with the square of the step, which tol limits.
            tolerances.append(check_number(name, value, 0) ** (0.5 if name == "reltol" else 1))
        elif check_count(name, value, least=0):
            options["verbose"] = True
    if tolerances:
        options.setdefault("tol", min(tolerances))


def _put(options: dict[str, Any], name: str, value: Any, given_as: str) -> None:
    if name in options and options[name] != value:
        raise InputError(
            f"{given_as}={value!r} sets {name}, which another argument sets to {options[name]!r}. "
            "Keep one of them."
        )
    options[name] = value


def _explain_method(method: object) -> None:
    check_choice("method", str(method).lower(), [choice.lower() for choice in _METHODS])
    warn(
        f"method={method!r} has no effect. In R it picks one of maxLik's optimisers; here each "
        "estimator has its own Newton-type search, and the standard errors do not depend on it.",
        InputWarning,
    )


def _covariance_options(vce: str | None, given: Mapping[str, Any]) -> dict[str, Any]:
    options = {name.replace(".", "_"): value for name, value in given.items()}
    if vce in (None, "robust", "efficient"):  # R reads these two for "ml" alone
        options = {name: value for name, value in options.items() if name not in ("method", "R")}
    return options if vce is None else {"vce": vce, **options}


def _with_likelihood(name: str, value: object) -> LikelihoodFit:
    if not isinstance(fit := check_fit(f"The argument of {name}()", value), LikelihoodFit):
        raise InputError(
            f"{name}() needs a maximised likelihood, and this is a fit of '{fit._title()}'. "
            "Fit the model with sbinaryRis."
        )
    return fit
