"""Checks on the caller's options: their names, their values, and ``start=`` and ``fixed=``."""

import difflib
import functools
import inspect
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats
from spldv_py.errors import InputError, KeywordError, LimitError, listing
from spldv_py.runtime.memory import explaining_shortage
from spldv_py.spatial.filter import SpatialFilter

Choice = TypeVar("Choice")

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

# Each is far beyond any use. A larger count is a slip, which would fill the memory or never end.
LIMITS: dict[str, float] = {
    "digits": 100,
    **dict.fromkeys(("chains", "df", "degree", "nins", "n_jobs"), 1_000),
    **dict.fromkeys(("pw", "q", "Q", "horizon"), 10_000),
    **dict.fromkeys(("reps", "thin", "periods", "folds", "x_lag", "y_lag"), 1_000_000),
    **dict.fromkeys(("seed", "maxiter"), math.inf),  # a large one costs nothing
}
_OTHER_COUNTS = 100_000_000

# Other programs' keywords, which are no misspelling of ours.
_ELSEWHERE = {
    "weights": "Rows cannot be weighted, and the spatial weights are the argument listw.",
    "link": 'For a logit by likelihood, use scount with family="binomial". sbinary_gmm and '
    'sbinary_lgmm take link="logit".',
}


def check_choice(name: str, value: object, choices: Collection[Choice]) -> Choice:
    """Return ``value`` if it is one of ``choices``."""
    for choice in choices:
        if isinstance(value, type(choice)) and value == choice:
            return choice
    raise InputError(f"{name} is {value!r}. Choose one of {', '.join(map(repr, choices))}.")


def check_flag(name: str, value: object) -> bool:
    """Return ``value`` if it is a boolean: the text "FALSE" would count as true."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise InputError(f"{name} is {value!r}. Choose True or False.")


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return ``value`` as an integer, if it is whole and from ``least`` to the name's limit."""
    whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if not whole or isinstance(value, bool) or value < least:
        raise InputError(f"{name} is {value!r}. Give a whole number, {least} or more.")
    if value > (most := LIMITS.get(name, _OTHER_COUNTS)):
        raise LimitError(f"{name} is past its limit of {most:,}. Lower {name}.")
    return int(value)


def check_number(
    name: str, value: object, above: float = -math.inf, below: float = math.inf
) -> float:
    """Return ``value`` as a float, if it lies strictly between the two limits."""
    if isinstance(value, Real) and not isinstance(value, bool):
        with suppress(OverflowError):  # a whole number beyond any float
            if above < float(value) < below:
                return float(value)
    limits = [
        f"{side} {x:g}" for side, x in (("above", above), ("below", below)) if math.isfinite(x)
    ]
    wanted = f"a finite number {' and '.join(limits)}".strip()
    raise InputError(f"{name} is {value!r}. Give {wanted}.")


def finite_array(given: object) -> Floats | None:
    """Return a copy of ``given`` as floats, or None unless it holds only finite numbers."""
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        return None
    return values if np.isfinite(values).all() else None


def check_seed(seed: object) -> np.random.SeedSequence:
    """Turn a whole number or a generator into the root of a family of random streams."""
    if isinstance(seed, np.random.Generator):
        return np.random.SeedSequence(seed.integers(2**63, size=2).tolist())
    return np.random.SeedSequence(check_count("seed", seed, least=0))


def checked_keywords(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Make ``function`` answer an unknown keyword with the list of those it takes.

    Public functions pass through here, so it also turns a shortage of memory into `SizeError`.
    """
    if inspect.getfullargspec(function).varkw:
        return function  # it hands its options on, to be checked by their receiver
    choices = keywords_of(function)

    @functools.wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        check_keywords(f"{function.__name__}()", kwargs, choices)
        if isinstance(workers := kwargs.get("n_jobs"), Integral) and int(workers) > 1:
            check_count("n_jobs", workers)
        with explaining_shortage(f"{function.__name__}()"):
            return function(*args, **kwargs)

    return checked


def keywords_of(function: Callable[..., object]) -> list[str]:
    """List the parameters that can be passed to ``function`` by name."""
    parameters = inspect.signature(function).parameters.values()
    named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    return [each.name for each in parameters if each.kind in named and each.name != "self"]


def check_keywords(owner: str, given: Iterable[str], choices: Collection[str]) -> None:
    """Refuse the first of the ``given`` keywords that is not among ``choices``."""
    for keyword in given:
        if keyword not in choices:
            offer = f"Its options are {', '.join(choices)}." if choices else "It takes none."
            hint = (
                f" {_ELSEWHERE[keyword]}" if keyword in _ELSEWHERE else suggestion(keyword, choices)
            )
            raise KeywordError(f"{owner} has no option {keyword!r}.{hint} {offer}")


def row_options(call: Mapping[str, Any]) -> dict[str, Any]:
    """Pick, from an estimator's arguments, those that choose its rows and match them to weights."""
    return {name: call[name] for name in ("unit", "time", "align", "style", "subset", "na_action")}


def suggestion(word: object, choices: Iterable[str]) -> str:
    """Ask whether the nearest choice was meant, if one is near.

    >>> suggestion("Lamda", ["Intercept", "lambda"])
    " Did you mean 'lambda'?"
    """
    spelled = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(str(word).lower(), spelled, n=1)
    return f" Did you mean {spelled[near[0]]!r}?" if near else ""


def check_start(start: object, names: Sequence[str], owner: str = "start") -> Floats:
    """Return one starting value per parameter, NaN where the estimator is to choose.

    >>> check_start({"lambda": 0.3}, ["x", "lambda"])
    array([nan, 0.3])
    """
    if isinstance(start, pd.Series) and pd.api.types.is_integer_dtype(start.index):
        start = start.to_list()
    if start is None or isinstance(start, Mapping | pd.Series):
        return _by_name(owner, start, names)
    values = np.ravel(np.array(start, dtype=object))
    if len(values) != len(names):
        raise InputError(
            f"{owner} has {len(values)} value(s), but the model has {len(names)} parameters: "
            f"{listing(names, 30)}. Give one value for each, or a mapping from name to value."
        )
    return _by_name(owner, dict(zip(names, values, strict=True)), names)


def check_fixed(fixed: object, names: Sequence[str]) -> Floats:
    """Return the value at which each parameter is held, NaN where it is free.

    >>> check_fixed({"lambda": 0}, ["x", "lambda"])
    array([nan,  0.])
    """
    if fixed is None or isinstance(fixed, Mapping | pd.Series):
        return _by_name("fixed", fixed, names)
    raise InputError(
        f"fixed is {fixed!r}. Give a mapping from name to value, such as {{{names[-1]!r}: 0}}."
    )


def held_values(names: Sequence[str], held: Floats) -> dict[str, float]:
    """Undo `check_fixed`, for a fit's record."""
    return {name: x for name, x in zip(names, held.tolist(), strict=True) if not math.isnan(x)}


def with_values(names: Sequence[str], values: Iterable[float]) -> str:
    """Write values after their names."""
    return ", ".join(f"{name} = {x:.6g}" for name, x in zip(names, values, strict=True))


def check_further_weights(kind: str, listw2: object, other_lags: object) -> Mapping[str, Any]:
    """Check that a model of this kind takes them, and return ``other_lags`` as a mapping."""
    if listw2 is not None and kind != "SARAR":
        raise InputError(
            f'listw2 holds the weights of the error beside a lag, and model is "{kind}". Pass '
            'model="SARAR", or for a second lag other_lags={"name": weights}.'
        )
    lags = {} if other_lags is None else other_lags
    if isinstance(lags, Mapping) and all(isinstance(name, str) and name for name in lags):
        return lags
    raise InputError(
        'other_lags must map a name to weights, as in {"trade": W2}. The name labels the '
        "parameter, here lambda_trade."
    )


def check_spatial_parameter(spatial: SpatialFilter, name: str, value: float, free: bool) -> None:
    """Refuse a ``free`` λ that the weights cannot identify, or a value that they do not admit."""
    if free and spatial.W.nnz == 0:
        raise InputError(
            f"No two rows of the same period are neighbours, so {name} cannot be estimated. Check "
            f"the weights, or pass fixed={{{name!r}: 0}}."
        )
    if not np.isnan(value) and not spatial.admits(value):
        low, high = spatial.bounds
        raise InputError(
            f"{'start' if free else 'fixed'} has {name} = {value:g}, outside the admissible "
            f"interval ({low:.4g}, {high:.4g}) of these weights. Give a value inside."
        )


def position_of(name: object, names: Sequence[str], owner: str) -> int:
    """Find a parameter that the option ``owner`` names; R's ``(Intercept)`` is understood."""
    known = list(names)
    spelled = "Intercept" if name == "(Intercept)" else name
    if spelled not in known:
        raise InputError(
            f"{owner} names {name!r}, which is not a parameter.{suggestion(name, known)} "
            f"The parameters are {listing(known, 30)}."
        )
    return known.index(spelled)


def positions_of(chosen: object, names: Sequence[str], owner: str) -> list[int]:
    """Find one parameter, or each of several."""
    several = (
        list(chosen) if isinstance(chosen, Iterable) and not isinstance(chosen, str) else [chosen]
    )
    if not several:
        raise InputError(f"{owner} is empty. Choose among {listing(names, 30)}.")
    return [position_of(name, names, owner) for name in several]


def _by_name(owner: str, given: Mapping | pd.Series | None, names: Sequence[str]) -> Floats:
    values = np.full(len(names), np.nan)
    for name, value in () if given is None else given.items():
        position = position_of(name, names, owner)
        if not np.isnan(values[position]):
            raise InputError(f"{owner} names {names[position]!r} twice. Give it one value.")
        values[position] = check_number(f"{owner}[{name!r}]", value)
    return values


def put(options: dict[str, Any], name: str, value: Any, given_as: str) -> None:
    """Set an option, unless another argument has set it to something else."""
    if name in options and options[name] != value:
        raise InputError(
            f"{given_as}={value!r} sets {name}, which another argument sets to {options[name]!r}. "
            "Keep one of them."
        )
    options[name] = value
