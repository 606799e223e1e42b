"""The functions and constants of R that a formula can use."""

import math
from collections.abc import Callable
from functools import reduce
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from spldv_py.inputs.formula.transforms import (
    CONTRASTS,
    Columns,
    basis_spline,
    natural_spline,
    stateful,
    transform,
    unwrap,
)
from spldv_py.inputs.formula.values import (
    codes_of,
    is_categorical,
    is_text,
    levels_of,
    numbers,
    refuse_numbers_as_text,
)


class Coded(NamedTuple):
    """A factor with contrasts of its own."""

    values: Any
    contrasts: Any


def truth(values: Any) -> Any:
    """Return truth values as R reads them: every number but 0 is true."""
    return numbers(values) != 0


def is_in(values: Any, choices: Any) -> Any:
    """Test membership. As in R, numbers that meet text are compared as text."""
    wanted = list(choices) if pd.api.types.is_list_like(choices) else [choices]
    column = pd.Series(values)
    if all(isinstance(choice, str) for choice in wanted):
        column = pd.Series(_as_character(column))
    else:
        refuse_numbers_as_text(column)
    return column.isin(wanted).to_numpy()


def _numeric(function: Callable[..., Any]) -> Callable[[Any], Any]:
    return lambda x: function(numbers(x))


def _summary(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    return lambda x, na_rm=False: function(numbers(x), **options)


def _pooled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Summarise all the arguments together, as R's ``sum``, ``min`` and ``max`` do."""
    return lambda *x, na_rm=False: function([function(numbers(item)) for item in x])


def _mean(x: Any, trim: float = 0, na_rm: bool = False) -> Any:
    x = np.ravel(numbers(x))
    if isinstance(trim, bool) or trim <= 0:
        return x.mean()
    cut = int(len(x) * trim)
    return np.median(x) if trim >= 0.5 else np.sort(x)[cut : len(x) - cut].mean()


def _var(x: Any, y: Any = None, na_rm: bool = False) -> Any:
    return np.var(numbers(x), ddof=1) if y is None else np.cov(numbers(x), numbers(y))[0, 1]


def _round(x: Any, digits: Any = 0) -> Any:
    """Take the nearer of the two candidates as they are stored, and of equals the even one."""
    x, power = numbers(x), 10.0 ** np.floor(numbers(digits) + 0.5)
    size, whole = np.abs(x), np.floor(np.abs(x) * power)
    down, up = whole / power, np.ceil(size * power) / power
    lower = (size - down < up - size) | ((size - down == up - size) & (whole % 2 == 0))
    return np.copysign(np.where(lower, down, up), x)[()]


def _log(x: Any, base: Any = None) -> Any:
    return np.log(numbers(x)) if base is None else np.log(numbers(x)) / np.log(numbers(base))


def _combine(*items: Any) -> Any:
    return [value for item in items for value in np.ravel(item).tolist()]


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    if any(is_text(x) or is_categorical(x) for x in (yes, no)):
        if is_categorical(yes) or is_categorical(no):
            raise TypeError("R would return a factor's codes here; use as.character() on it")
        for branch in (yes, no):
            if isinstance(branch, pd.Series):
                refuse_numbers_as_text(branch)
    return np.where(truth(test), yes, no)


def _as_character(x: Any) -> Any:
    codes, distinct = pd.factorize(pd.Series(x))
    return np.array([r_text(value) for value in distinct.tolist()], dtype=object)[codes]


def r_text(value: Any) -> str:
    """Write a value as R's ``as.character`` does."""
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _declared_levels(x: Any) -> list[Any]:
    return list(pd.Categorical(x).categories) if is_categorical(x) else levels_of(x)


@stateful
def _as_numeric(x: Any, *, _state: dict[str, Any]) -> Any:
    if is_categorical(x):
        levels = _state.setdefault("levels", _declared_levels(x))
        return codes_of(x, levels, "The factor") + 1.0
    if is_text(x):
        try:
            return np.asarray(x, dtype=float)
        except ValueError:
            pass
    return numbers(x)


@stateful
def _factor(
    x: Any, levels: Any = None, labels: Any = None, *, ordered: bool = False, _state: dict[str, Any]
) -> Any:
    if "levels" not in _state:
        _state["levels"] = levels_of(x) if levels is None else pd.Index(list(levels)).tolist()
    codes = codes_of(x, _state["levels"], getattr(x, "name", None) or "The factor")
    if labels is not None and len(labels) != len(_state["levels"]):
        raise ValueError(f"there are {len(labels)} labels for {len(_state['levels'])} levels")
    names = pd.Index(_state["levels"] if labels is None else labels)
    values = pd.Categorical.from_codes(codes, names)
    return Coded(values, CONTRASTS["Poly"]) if ordered else values


@stateful
def _ordered(x: Any, levels: Any = None, labels: Any = None, *, _state: dict[str, Any]) -> Any:
    return _factor(x, levels, labels, ordered=True, _state=_state)


@stateful
def _coded(x: Any, contrasts: Any = None, *, levels: Any = None, _state: dict[str, Any]) -> Any:
    values = _factor(x, levels, _state=_state)
    return values if contrasts is None else Coded(values, contrasts)


@stateful
def _relevel(x: Any, ref: Any, *, _state: dict[str, Any]) -> Any:
    if "levels" not in _state:
        levels = _declared_levels(x)
        # As in R, text names a level and a number counts from one.
        names = list(map(r_text, levels)) if isinstance(ref, str) else range(1, len(levels) + 1)
        if ref not in names:
            raise ValueError(
                f"{ref!r} is not one of the levels {levels}"
                if isinstance(ref, str)
                else f"a number counts the {len(levels)} levels; to name one, write ref = '{ref}'"
            )
        _state["levels"] = [levels.pop(names.index(ref)), *levels]
    return _factor(x, _state=_state)


@stateful
def _interaction(
    *factors: Any,
    drop: bool = False,
    sep: str = ".",
    lex_order: bool = False,
    _state: dict[str, Any],
) -> Any:
    """Cross the factors' levels. The first varies fastest, or under ``lex_order`` the last."""
    values = [x.values if isinstance(x, Coded) else x for x in factors]
    if "levels" not in _state:
        _state["levels"] = list(map(_declared_levels, values))
    levels, step = _state["levels"], 1 if lex_order else -1
    if not values or math.prod(map(len, levels)) > 1e6:
        raise ValueError("it needs factors, with at most a million combinations of levels")
    codes = np.array(
        [
            codes_of(x, known, getattr(x, "name", None) or "The factor")
            for x, known in zip(values, levels, strict=True)
        ]
    )
    sizes = [len(known) for known in levels[::step]]
    joint = np.ravel_multi_index(tuple(codes[::step]), sizes, mode="clip")
    names = [sep.join(map(r_text, cell[::step])) for cell in product(*levels[::step])]
    crossed = pd.Categorical.from_codes(np.where(codes.min(axis=0) < 0, -1, joint), pd.Index(names))
    return _factor(crossed, _state=_state.setdefault("used", {})) if drop else crossed


def _cbind(*unnamed: Any, **named: Any) -> Columns:
    """Put columns side by side. As a response of `scount`, they are successes and failures."""
    values = np.column_stack([numbers(x) for x in (*unnamed, *named.values())])
    return Columns(values, [f"[{name}]" for name in (*range(1, len(unnamed) + 1), *named)])


@stateful
def _cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    *,
    ordered_result: bool = False,
    _state: dict[str, Any],
) -> Any:
    x = numbers(x)
    if "edges" not in _state:
        _state["edges"] = np.sort(numbers(breaks)) if np.ndim(breaks) else _even_edges(x, breaks)
        if len(_state["edges"]) < 2 or not np.diff(_state["edges"]).all():
            raise ValueError(f"it needs two breaks or more, all different: {_state['edges']}")
    edges = _state["edges"]
    codes = np.searchsorted(edges, x, side="left" if right else "right") - 1
    if include_lowest:
        codes[x == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    codes[codes == len(edges) - 1] = -1
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1.0)
    pattern = "({:.6g},{:.6g}]" if right else "[{:.6g},{:.6g})"
    names = [pattern.format(*pair) for pair in pairwise(edges)] if labels is None else labels
    values = pd.Categorical.from_codes(codes, pd.Index(names), ordered=True)
    return Coded(values, CONTRASTS["Poly"]) if ordered_result else values


def _even_edges(x: Any, count: int) -> Any:
    if not 2 <= count <= len(x):
        raise ValueError(f"the number of intervals must lie between 2 and {len(x)}")
    edges = np.linspace(x.min(), x.max(), int(count) + 1)
    edges[[0, -1]] += np.ptp(x) / 1000 * np.array([-1, 1])
    return edges


@stateful
def _scale(x: Any, center: Any = True, scale: Any = True, ddof: int = 1, *, _state: Any) -> Any:
    if isinstance(x, Columns):
        return x._replace(values=_scale(x.values, center, scale, ddof, _state=_state))
    x = numbers(x)
    if not _state:
        _state["center"] = x.mean(axis=0) if center is True else float(center)
        spread = np.sqrt(((x - _state["center"]) ** 2).sum(axis=0) / (len(x) - ddof))
        _state["scale"] = spread if scale is True else 1.0 if scale is False else float(scale)
    return (x - _state["center"]) / _state["scale"]


@stateful
def _poly(x: Any, degree: int = 1, raw: bool = False, *, _state: dict[str, Any]) -> Columns:
    x = numbers(x)
    if np.ndim(degree) or np.ndim(raw):
        raise TypeError("poly takes one variable here; multiply two of them with *")
    if not _state and not 1 <= degree < min(len(np.unique(x)), 100):
        raise ValueError(
            "the degree must be at least 1, and less than the count of distinct values"
        )
    _state["checked"] = True
    powers = range(1, int(degree) + 1)
    if raw:
        return Columns(x[:, None] ** np.array(powers), [f"[{power - 1}]" for power in powers])
    return unwrap(transform("poly")(x, int(degree), _state=_state.setdefault("basis", {})))


def _sequence(start: float, to: float, by: float = 1) -> Any:
    if not 0 <= (steps := (to - start) / by) < 1e6:
        raise ValueError("the sequence is empty or too long")
    return start + by * np.arange(int(steps + 1e-10) + 1)


def span(start: Any, to: Any) -> Any:
    """Return R's ``start:to``."""
    return _sequence(start, to, 1 if to >= start else -1)


_ELEMENTWISE = {
    **{name: getattr(np, name) for name in ("sqrt", "exp", "exp2", "expm1", "abs", "sign")},
    **{name: getattr(np, name) for name in ("log1p", "log2", "log10", "floor", "trunc")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(np, name) for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh")},
    "ceiling": np.ceil,
    "exp10": special.exp10,
    "pnorm": special.ndtr,
    "qnorm": special.ndtri,
    "plogis": special.expit,
    "qlogis": special.logit,
}

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _numeric(function) for name, function in _ELEMENTWISE.items()},
    **{name: _pooled(getattr(np, name)) for name in ("sum", "min", "max")},
    **{name: transform(name) for name in ("cc", "cr", "cs", "center", "standardize")},
    **{name: value for name, value in CONTRASTS.items() if name != "contr"},
    "sd": _summary(np.std, ddof=1),
    "median": _summary(np.median),
    "mean": _mean,
    "var": _var,
    "quantile": lambda x, probs=(0, 0.25, 0.5, 0.75, 1), na_rm=False: np.quantile(
        numbers(x), probs
    ),
    "pmin": lambda *x: reduce(np.minimum, map(numbers, x)),
    "pmax": lambda *x: reduce(np.maximum, map(numbers, x)),
    "round": _round,
    "xor": lambda x, y: truth(x) != truth(y),
    "I": lambda x: x,
    "c": _combine,
    "seq": _sequence,
    "log": _log,
    "ifelse": _ifelse,
    "as.numeric": _as_numeric,
    "as.double": _as_numeric,
    "as.integer": stateful(lambda x, *, _state: np.trunc(_as_numeric(x, _state=_state))),
    "as.logical": truth,
    "as.character": _as_character,
    "factor": _factor,
    "as.factor": _factor,
    "ordered": _ordered,
    "as.ordered": _ordered,
    "C": _coded,
    "relevel": _relevel,
    "interaction": _interaction,
    "cbind": _cbind,
    "cut": _cut,
    "scale": _scale,
    "poly": _poly,
    "ns": natural_spline,
    "bs": basis_spline,
}

EARLIER_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **FUNCTIONS,
    "round": lambda x, digits=0: np.round(numbers(x), digits),
    "factor": stateful(
        lambda x, levels=None, labels=None, ordered=False, *, _state: _factor(
            x, levels, labels, ordered=ordered, _state=_state
        )
    ),
}
"""What they mean to a fit stored in format 1 or 2, which must predict as it was fitted."""

CONSTANTS: dict[str, Any] = {
    **dict.fromkeys(("TRUE", "True", "T"), True),
    **dict.fromkeys(("FALSE", "False", "F"), False),
    **dict.fromkeys(("NULL", "None"), None),
    **{kind.__name__: kind for kind in (bool, float, int, str)},
    **CONTRASTS,
    "Inf": np.inf,
    "pi": np.pi,
    "np": np,
}

REFUSED = {
    "offset": "In scount it is a term of its own before any |, as in 'y ~ x + offset(log(n))'.",
    "lag": "Put the terms to be lagged in space after |, as in 'y ~ x | x'. A lag in time must be "
    "a column of the data.",
    "is.na": 'A used column cannot have missing values. Fill them first, or pass na_action="omit".',
}

FOREIGN = {
    **dict.fromkeys(("i", "fe", "absorb"), "Write factor(g) for a dummy for each level."),
    **dict.fromkeys(("l", "L", "d", "f"), "A lag, lead or difference in time must be a column."),
    **dict.fromkeys(("s", "rcs", "te"), "For a smooth term write ns(x, df = 4)."),
    "ln": "Write log(x).",
    "Surv": "Make a long panel with expand_durations, and give its event as the response.",
}
"""Our spelling of other programs' functions."""
