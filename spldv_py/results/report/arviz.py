"""Hand a posterior to ArviZ, whose containers differ between its versions 0.x and 1.x."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Ints
from spldv_py.errors import import_extra

ArvizGroups = dict[str, dict[str, np.ndarray]]

_DIMENSIONS = ("chain", "draw", "row")


def to_arviz(
    groups: ArvizGroups,
    dims: Mapping[str, Sequence[str]],
    coords: Mapping[str, Any],
    stored: Ints,
) -> Any:
    """Return an ``InferenceData`` on ArviZ 0.x, and a ``DataTree`` on 1.x.

    The posterior holds one number for each draw, and the observed data one for each row. Any other
    group holds the ``stored`` draws, of variables whose further dimensions are in ``dims``.
    """
    arviz = import_extra("arviz", "arviz", "to_arviz()")
    xarray = import_extra("xarray", "arviz", "to_arviz()")
    plain = {"posterior": ["chain", "draw"], "observed_data": ["row"]}
    datasets = {}
    for group, variables in groups.items():
        arrays = {}
        for name, label in _variable_names(variables).items():
            axes = plain.get(group) or ["chain", "draw", *dims[name]]
            arrays[label] = axes, np.array(variables[name])
        dataset = xarray.Dataset(arrays)
        known = {} if group in plain else {"draw": stored, **coords}
        labels = {axis: known.get(axis, range(size)) for axis, size in dataset.sizes.items()}
        datasets[group] = dataset.assign_coords({x: _flat(each) for x, each in labels.items()})
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)


def _flat(labels: Any) -> np.ndarray:
    return np.array(pd.Index(labels, tupleize_cols=False).to_numpy())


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
