"""Checks on keyword options, shared by every public function."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from spldv_py.errors import InputError

Choice = TypeVar("Choice")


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
    """Return ``value`` as an integer, if it is a whole number of at least ``least``."""
    whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if whole and not isinstance(value, bool) and value >= least:
        return int(value)
    raise InputError(f"{name} is {value!r}. Give a whole number, {least} or more.")


def check_number(
    name: str, value: object, above: float = -math.inf, below: float = math.inf
) -> float:
    """Return ``value`` as a float, if it lies strictly between the two limits."""
    if isinstance(value, Real) and not isinstance(value, bool) and above < float(value) < below:
        return float(value)
    limits = [f"above {above:g}"] * (above > -math.inf) + [f"below {below:g}"] * (below < math.inf)
    wanted = f"a finite number {' and '.join(limits)}".strip()
    raise InputError(f"{name} is {value!r}. Give {wanted}.")


def check_seed(seed: object) -> np.random.SeedSequence:
    """Turn a whole number or a generator into the root of a family of random streams."""
    if isinstance(seed, np.random.Generator):
        return np.random.SeedSequence(seed.integers(2**63, size=2).tolist())
    return np.random.SeedSequence(check_count("seed", seed, least=0))
