"""Parameter values that the caller supplies: ``start=`` and ``fixed=``."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats
from spldv_py.errors import InputError, listing
from spldv_py.inputs.keywords import suggestion
from spldv_py.inputs.options import check_number
from spldv_py.spatial.filter import SpatialFilter


def check_start(start: object, names: Sequence[str]) -> Floats:
    """Return one starting value per parameter, NaN where the estimator is to choose.

    >>> check_start({"lambda": 0.3}, ["x", "lambda"])
    array([nan, 0.3])
    """
    if isinstance(start, pd.Series) and pd.api.types.is_integer_dtype(start.index):
        start = start.to_list()
    if start is None or isinstance(start, Mapping | pd.Series):
        return _by_name("start", start, names)
    values = np.ravel(np.array(start, dtype=object))
    if len(values) != len(names):
        raise InputError(
            f"start has {len(values)} value(s), but the model has {len(names)} parameters: "
            f"{listing(names, 30)}. Give one value for each, or a mapping from name to value."
        )
    return _by_name("start", dict(zip(names, values, strict=True)), names)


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
