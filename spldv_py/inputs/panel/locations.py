"""Where the units are, how far apart, and which of them share a frailty."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from spldv_py.arrays import Floats, Ints
from spldv_py.errors import InputError, listing
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.formula.values import check_distinct, is_categorical, is_text, numbers
from spldv_py.inputs.layout import unit_column
from spldv_py.inputs.tables import take
from spldv_py.inputs.weights.neighbours import by_name
from spldv_py.runtime.memory import require_memory
from spldv_py.samplers.duration.vecchia import (
    Neighbourhoods,
    around,
    earlier_neighbours,
    max_min_order,
)

METRICS = ("euclidean", "haversine")
MOST_DENSE = 250
EARTH_RADIUS_KM = 6371.0088


@dataclass(frozen=True, eq=False)
class Locations:
    """The distinct points at which units lie.

    If ``sparse``, there are too many for a dense covariance, and they are in max-min order.
    """

    points: Floats  # (sites, 2)
    site: Ints  # (units,) each unit's point
    metric: str
    sparse: bool = False

    @classmethod
    def of(cls, points: Floats, metric: str, most_dense: int | None = None) -> Self:
        """Merge the units that coincide. By default `MOST_DENSE` locations are treated exactly."""
        site, distinct = pd.factorize(points[:, 0] + 1j * points[:, 1])
        points = np.column_stack([distinct.real, distinct.imag])
        if len(points) <= (most_dense or MOST_DENSE):
            return cls(points, site, metric)
        require_memory(
            2000 * len(points),
            f"The covariance of frailties at {len(points):,} locations",
            'Use frailty="iid", or let nearby units share a frailty with frailty_by=.',
        )
        order = max_min_order(_cartesian(points, metric))
        return cls(points[order], np.argsort(order)[site], metric, sparse=True)

    def distances(self, to: Floats | None = None) -> Floats:
        """Return the distance from each location to each of some points; by default, each other."""
        others = self._placed if to is None else _cartesian(to, self.metric)
        return self._measure(cdist(self._placed, others))

    def neighbourhoods(self, of: Floats | None = None) -> Neighbourhoods:
        """Return the neighbours of some points; by default, each location's earlier ones."""
        if of is not None:
            return around(self._placed, _cartesian(of, self.metric), self._measure)
        return Neighbourhoods.of(self._placed, earlier_neighbours(self._placed), self._measure)

    def widest(self) -> float:
        """Return the largest distance, from the few points that are far enough out to have it."""
        points = self._placed
        radius = np.linalg.norm(points - (points.min(axis=0) + points.max(axis=0)) / 2, axis=1)
        reached = np.linalg.norm(points - points[radius.argmax()], axis=1).max()
        rim = points[radius + radius.max() >= reached * (1 - 1e-9)]
        parts = np.array_split(rim, min(len(rim) ** 2 // 1_000_000 + 1, len(rim)))
        return float(self._measure(np.array([cdist(part, rim).max() for part in parts])).max())

    @property
    def _placed(self) -> Floats:
        return _cartesian(self.points, self.metric)

    def _measure(self, chords: Floats) -> Floats:
        if self.metric == "euclidean":
            return chords
        return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chords / 2, 1))


def check_coords(coords: Any, metric: str) -> tuple[Hashable, ...]:
    """Return the names of the two columns, or none."""
    if coords is None:
        return ()
    names = tuple(coords) if isinstance(coords, list | tuple | pd.Index) else ()
    if len(names) != 2 or not all(map(pd.api.types.is_scalar, names)) or names[0] == names[1]:
        shown = repr(coords) if isinstance(coords, str) or len(names) in (1, 2, 3) else "not a pair"
        raise InputError(
            f'coords is {shown}. Give the names of two columns of the data, as in ("lon", "lat").'
        )
    # A great circle needs the longitude first. In a plane the order does not matter.
    return tuple(by_name(pd.DataFrame(columns=names)).columns) if metric == "haversine" else names


def frailty_groups(inputs: Inputs, by: Hashable) -> tuple[Ints, pd.Index]:
    """Return each unit's group, and the groups' labels. Without ``by`` each unit is a group."""
    assert inputs.panel is not None
    unit, units = inputs.panel.unit, inputs.panel.units
    if by is None:
        return np.arange(len(units)), units
    by_row, labels = pd.factorize(unit_column(inputs.data, by).iloc[inputs.rows])
    check_distinct([x for x in labels if isinstance(x, str)], f"The frailty_by column {by}")
    group = by_row[np.unique(unit, return_index=True)[1]]
    if (moved := by_row != group[unit]).any():
        raise InputError(
            f"The frailty_by column {by} changes over time for the units "
            f"{listing(units[np.unique(unit[moved])])}. A unit has one frailty: give it the same "
            "group in every row, such as its first."
        )
    return group, labels


def unit_points(inputs: Inputs, coords: tuple[Any, ...], metric: str, by: Hashable) -> Floats:
    """Return the (units, 2) places of the frailties: with ``by``, the centres of the groups."""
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
    if by is None:
        return points
    group = frailty_groups(inputs, by)[0]
    centres = pd.DataFrame(_cartesian(points, metric)).groupby(group).mean().to_numpy()
    if metric == "haversine":
        x, y, z = centres.T
        centres = np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))
    return centres[group]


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


def _cartesian(points: Floats, metric: str) -> Floats:
    """Put longitudes and latitudes on the unit sphere, where chords rank as great circles do."""
    if metric == "euclidean":
        return points
    lon, lat = np.radians(points).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
