"""Hand draws to ArviZ, whose ``from_dict`` changed its form at version 1."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spldv_py.errors import import_extra

Groups = dict[str, dict[str, np.ndarray]]


def to_arviz(groups: Groups, dims: Mapping[str, list[str]], coords: Mapping[str, Any]) -> Any:
    """Return an ``InferenceData`` on ArviZ 0.x, and a ``DataTree`` on 1.x.

    Either version takes the other's form without complaint, and returns nonsense.
    """
    arviz = import_extra("arviz", "arviz", "to_arviz()")
    taken = {"chain", "draw", *(dim for names in dims.values() for dim in names)}
    named = {
        group: {_variable(name, taken): np.array(values) for name, values in variables.items()}
        for group, variables in groups.items()
    }
    labels = {
        "dims": {_variable(name, taken): names for name, names in dims.items()},
        "coords": dict(coords),
    }
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**named, **labels)
    return arviz.from_dict(named, **labels)


def _variable(name: str, taken: set[str]) -> str:
    """In xarray a slash separates groups, and a variable named after a dimension is lost."""
    return f"{name}_" if name in taken else name.replace("/", "÷")
