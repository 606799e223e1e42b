"""Turn the arguments of R's estimators, and of the maxLik package behind them, into ours."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.errors import InputError, InputWarning, collected_warnings, listing, warn
from spldv_py.inputs.options import (
    check_choice,
    check_count,
    check_keywords,
    check_number,
    check_start,
    keywords_of,
    positions_of,
    put,
)
from spldv_py.results.fits.base import Fit

_MAXLIK = ("iterlim", "reltol", "gradtol", "print_level", "printLevel", "method", "control")
_METHODS = ("NR", "BFGS", "BFGSR", "BHHH", "SANN", "CG", "NM", "Newton-Raphson", "Nelder-Mead")
_NA_ACTIONS = {"na_omit": "omit", "na_exclude": "omit", "na_fail": "raise"}


def fit_with(
    owner: str, estimator: Callable[..., Fit], model: tuple[Any, ...], given: dict[str, Any]
) -> Fit:
    """Call the estimator on ``model``, its formula, data and weights, with R's other arguments."""
    options = _translate(owner, estimator, given)
    if not isinstance(options.get("fixed"), Mapping | pd.Series | None):
        # Only the model knows its parameters' names, so evaluate it once without a search.
        unsearched = {**options, "fixed": None, "maxiter": 0, "verbose": False}
        with collected_warnings():
            names = estimator(*model, **unsearched).model.exog_names
        options["fixed"] = _held_at_start(options["fixed"], options.get("start"), names)
    return estimator(*model, **options)


def _held_at_start(fixed: Any, start: Any, names: tuple[str, ...]) -> dict[str, float]:
    """Read maxLik's ``fixed``: names, flags, or positions from 1, of values in ``start``."""
    chosen = np.ravel(fixed)
    if chosen.dtype.kind == "b" and len(chosen) == len(names):
        positions = np.flatnonzero(chosen).tolist()
    elif chosen.dtype.kind in "iuf" and np.isin(chosen, range(1, len(names) + 1)).all():
        positions = (chosen.astype(int) - 1).tolist()
    else:
        positions = positions_of(chosen.tolist(), names, "fixed")
    values = check_start(start, names)
    if unset := [names[at] for at in positions if np.isnan(values[at])]:
        raise InputError(
            f"fixed holds {listing(unset)} at its starting value, and start has none. Give the "
            f"value itself: fixed={{{unset[0]!r}: 0}}."
        )
    return {names[at]: float(values[at]) for at in positions}


def _translate(owner: str, estimator: Callable[..., Fit], given: dict[str, Any]) -> dict[str, Any]:
    """Turn R's and maxLik's arguments into the estimator's."""
    if not isinstance(control := given.pop("control", {}), Mapping):
        raise InputError(f"control is {control!r}. Give a mapping, such as {{'iterlim': 200}}.")
    options: dict[str, Any] = {}
    for name, value in [*given.items(), *control.items()]:
        put(options, str(name).replace(".", "_"), value, name)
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
            put(options, "maxiter", value, name)
        elif name == "method":
            _explain_method(value)
        elif name in ("reltol", "gradtol"):
            # Near an optimum the objective changes with the square of the step, which tol limits.
            tolerances.append(check_number(name, value, 0) ** (0.5 if name == "reltol" else 1))
        elif check_count(name, value, least=0):
            options["verbose"] = True
    if tolerances:
        options.setdefault("tol", min(tolerances))


def _explain_method(method: object) -> None:
    check_choice("method", str(method).lower(), [choice.lower() for choice in _METHODS])
    warn(
        f"method={method!r} has no effect. In R it picks one of maxLik's optimisers; here each "
        "estimator has its own Newton-type search, and the standard errors do not depend on it.",
        InputWarning,
    )
