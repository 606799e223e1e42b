"""Hand a posterior to ArviZ, whose containers differ between its versions 0.x and 1.x."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spldv_py.errors import import_extra

_DIMENSIONS = ("chain", "draw", "row")


class Group(NamedTuple):
    """Variables that have the same axes, and the labels along each of those."""

    variables: Mapping[str, np.ndarray]
    axes: Mapping[str, Any]


def to_arviz(groups: Mapping[str, Group]) -> Any:
    """Return an ``InferenceData`` on ArviZ 0.x, and a ``DataTree`` on 1.x."""
    arviz = import_extra("arviz", "arviz", "to_arviz()")
    xarray = import_extra("xarray", "arviz", "to_arviz()")
    datasets = {}
    for group, (variables, axes) in groups.items():
        shape = [len(labels) for labels in axes.values()]
        arrays = {
            label: (list(axes), np.array(variables[name]).reshape(shape))
            for name, label in _variable_names(variables).items()
        }
        datasets[group] = xarray.Dataset(arrays, {x: _flat(each) for x, each in axes.items()})
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)


def _flat(labels: Any) -> np.ndarray:
    """Turn labels that netCDF cannot store, such as tuples, into text."""
    flat = np.array(pd.Index(labels, tupleize_cols=False).to_numpy())
    return np.array(list(map(str, flat)), object) if flat.dtype == object else flat


def _variable_names(names: Collection[str]) -> dict[str, str]:
    """In xarray a slash separates groups, and a variable named after a dimension is lost.

    >>> _variable_names(["draw", "draw_", "a/b"])
    {'draw': 'draw__', 'draw_': 'draw_', 'a/b': 'a÷b'}
    """
    chosen: dict[str, str] = {}
    for name in names:
        label = name.replace("/", "÷")
        while (
            label in _DIMENSIONS or label in chosen.values() or (label != name and label in names)
        ):
            label += "_"
        chosen[name] = label
    return chosen
