"""Where the units are, and how far apart."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from spldv_py.arrays import Floats, Ints
from spldv_py.errors import InputError, SizeError, listing
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.formula.values import is_categorical, is_text, numbers
from spldv_py.inputs.tables import take
from spldv_py.runtime.memory import require_memory

METRICS = ("euclidean", "haversine")
MOST_LOCATIONS = 3000
EARTH_RADIUS_KM = 6371.0088


@dataclass(frozen=True, eq=False)
class Locations:
    """The distinct points at which units lie, in the order of their first unit."""

    points: Floats  # (sites, 2)
    site: Ints  # (units,) each unit's point
    metric: str

    @classmethod
    def of(cls, points: Floats, metric: str) -> Self:
        """Merge the units that coincide, and refuse more locations than a dense matrix can take."""
        site, distinct = pd.factorize(points[:, 0] + 1j * points[:, 1])
        if len(distinct) > MOST_LOCATIONS:
            raise SizeError(
                f"Spatial frailties have a dense covariance, so they are limited to "
                f"{MOST_LOCATIONS:,} distinct locations, and there are {len(distinct):,}. Use "
                'frailty="iid", or round the coordinates so that nearby units share a location.'
            )
        require_memory(
            48 * len(distinct) ** 2,
            f"The covariance of frailties at {len(distinct):,} locations",
            'Use frailty="iid", or round the coordinates so that nearby units share a location.',
        )
        return cls(np.column_stack([distinct.real, distinct.imag]), site, metric)

    def distances(self, to: Floats | None = None) -> Floats:
        """Return the distance from each location to each of some points; by default, each other."""
        others = self.points if to is None else to
        if self.metric == "euclidean":
            return cdist(self.points, others)
        chords = cdist(_on_sphere(self.points), _on_sphere(others))
        return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chords / 2, 1))


def check_coords(coords: Any) -> tuple[Hashable, ...]:
    """Return the names of the two columns, or none."""
    if coords is None:
        return ()
    names = tuple(coords) if isinstance(coords, list | tuple | pd.Index) else ()
    if len(names) != 2 or not all(map(pd.api.types.is_scalar, names)) or names[0] == names[1]:
        shown = repr(coords) if isinstance(coords, str) or len(names) in (1, 2, 3) else "not a pair"
        raise InputError(
            f'coords is {shown}. Give the names of two columns of the data, as in ("lon", "lat").'
        )
    return names


def unit_points(inputs: Inputs, coords: tuple[Any, ...], metric: str) -> Floats:
    """Return the (units, 2) coordinates of a panel's units."""
    assert inputs.panel is not None
    frame, unit = take(inputs.data, coords, inputs.rows), inputs.panel.unit
    by_row = np.column_stack([_coordinate(frame[name]) for name in coords])
    points = by_row[np.unique(unit, return_index=True)[1]]
    if (moved := (by_row != points[unit]).any(axis=1)).any():
        raise InputError(
            f"The coordinates {listing(coords)} change over time for the units "
            f"{listing(inputs.panel.units[np.unique(unit[moved])])}. A frailty belongs to one "
            "place: give each unit the same coordinates in every row."
        )
    check_degrees(points, coords, metric)
    return points


def check_degrees(points: Floats, coords: tuple[Any, ...], metric: str) -> None:
    """Refuse what cannot be a longitude and a latitude, if they must be."""
    if metric == "haversine" and (np.abs(points) > (360, 90)).any():
        low, high = points.min(axis=0), points.max(axis=0)
        found = [f"{x} runs from {a:g} to {b:g}" for x, a, b in zip(coords, low, high, strict=True)]
        raise InputError(
            f'metric="haversine" needs longitude and then latitude, in degrees, but '
            f'{" and ".join(found)}. Swap them, or use "euclidean" for projected coordinates.'
        )


def _coordinate(column: pd.Series) -> Floats:
    if is_text(column) or is_categorical(column) or column.dtype.kind not in "iuf":
        raise InputError(
            f"The coordinate {column.name} holds values such as {column.iloc[0]!r}, which are not "
            "numbers. Convert it with pandas.to_numeric, or read it with pandas' decimal=."
        )
    values = numbers(column)
    if (wild := ~(np.abs(values) < 1e100)).any():
        raise InputError(
            f"The coordinate {column.name} is infinite, or nearly so, in rows "
            f"{listing(column.index[wild])}. Correct them."
        )
    return values


def _on_sphere(points: Floats) -> Floats:
    lon, lat = np.radians(points).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
