"""Lists of neighbours without weights, built from points or polygons by spdep's rules.

libpysal's builders break ties in whatever order their tree gives, and measure on a sphere, so
they do not find the neighbours that an R script found.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.errors import InputError, listing
from spldv_py.inputs.weights.forms import name_units
from spldv_py.inputs.weights.points import Points
from spldv_py.inputs.weights.scaling import as_weights


@dataclass(frozen=True, eq=False, repr=False)
class Neighbours:
    """Who neighbours whom: spdep's ``nb``. As ``listw``, it is row-standardised.

    ``n``, ``neighbors``, ``id_order`` and ``sparse`` are as in libpysal's ``W``.
    """

    _offsets: Ints  # unit i has the links _offsets[i]:_offsets[i + 1]
    _others: Ints  # the position of each link's neighbour
    _ids: pd.Index | None

    is_neighbour_list = True

    @property
    def n(self) -> int:
        """The number of units."""
        return len(self._offsets) - 1

    @property
    def id_order(self) -> list[Hashable] | None:
        """The units' ids, if they have any."""
        return None if self._ids is None else self._ids.tolist()

    @property
    def neighbors(self) -> dict[Hashable, list[Hashable]]:
        """Each unit's neighbours, by id or else by position from 0."""
        ids = pd.RangeIndex(self.n) if self._ids is None else self._ids
        lists = np.split(ids.to_numpy()[self._others], self._offsets[1:-1])
        return {unit: others.tolist() for unit, others in zip(ids, lists, strict=True)}

    @property
    def sparse(self) -> Sparse:
        """The matrix with a 1 for each link."""
        return link_matrix(self, np.ones(len(self._others)))

    def __len__(self) -> int:
        return self.n

    def __repr__(self) -> str:
        links, islands = len(self._others), np.flatnonzero(link_counts(self) == 0)
        alone = f"; no neighbours for {name_units(islands, self._ids)}" if islands.size else ""
        return f"<Neighbours: {self.n:,} units, {links:,} links, {links / self.n:.2f} each{alone}>"


def as_neighbours(listw: Any) -> Neighbours:
    """Return the links of any form of weights. A libpysal ``W`` keeps the order of its lists."""
    if isinstance(listw, Neighbours):
        return listw
    weights = as_weights(listw, "B")
    if hasattr(type(listw), "neighbor_offsets"):
        lists = [listw.neighbor_offsets[unit] for unit in listw.id_order]
        if list(map(len, lists)) == np.diff(weights.matrix.indptr).tolist():
            others = np.array([other for each in lists for other in each], dtype=np.intp)
            return Neighbours(weights.matrix.indptr, others, weights.ids)
    return Neighbours(weights.matrix.indptr, weights.matrix.indices, weights.ids)


def from_nearest(nearest: Ints, symmetric: bool, ids: pd.Index | None) -> Neighbours:
    """Link each unit to the units in its row of ``nearest``, and perhaps those back to it."""
    size, k = nearest.shape
    return _of_pairs(np.repeat(np.arange(size), k), nearest.ravel(), size, ids, symmetric)


def within_band(
    points: Points, limits: tuple[float, float], closed: tuple[bool, bool], ids: pd.Index | None
) -> Neighbours:
    """Link the points whose distance lies between two limits, each included if ``closed``."""
    first, second, distances = points.pairs_within(limits[1], "Lower d2, or use knearneigh.")
    inside = distances >= limits[0] if closed[0] else distances > limits[0]
    if not closed[1]:
        inside &= distances < limits[1]
    return _of_pairs(first[inside], second[inside], len(points), ids)


def contiguous(polygons: Any, snap: float, queen: bool, ids: pd.Index | None) -> Neighbours:
    """Link polygons with one pair of vertices within ``snap`` (queen), or more than one (rook)."""
    import shapely  # it is slow to import, and comes with libpysal

    vertices, owner = shapely.get_coordinates(polygons, return_index=True)
    # A ring ends where it starts. As in spdep, only a polygon's first ring loses the repeat.
    kept = np.r_[False, owner[1:] == owner[:-1]]
    first, second, _ = Points(vertices[kept]).pairs_within(snap, "Lower snap.")
    ends = np.sort(owner[kept][np.column_stack([first, second])], axis=1)
    ends = ends[ends[:, 0] != ends[:, 1]]
    size = len(polygons)
    pairs, shared = np.unique(ends[:, 0] * size + ends[:, 1], return_counts=True)
    return _of_pairs(*np.divmod(pairs[shared >= (1 if queen else 2)], size), size, ids)


def check_polygons(name: str, value: Any) -> np.ndarray:
    """Return the shapes in a GeoDataFrame, a GeoSeries or a list, if all are polygons."""
    shapes = getattr(value, "geometry", value)
    shapes = list(shapes) if isinstance(shapes, pd.Series | np.ndarray | list | tuple) else []
    kinds = [getattr(shape, "geom_type", None) for shape in shapes]
    if not any(kind in ("Polygon", "MultiPolygon") for kind in kinds):
        raise InputError(
            f"{name} holds no polygons. Give a GeoDataFrame of them, as geopandas.read_file "
            "returns. For points, use knearneigh or dnearneigh."
        )
    faulty = [
        row
        for row, (shape, kind) in enumerate(zip(shapes, kinds, strict=True))
        if kind not in ("Polygon", "MultiPolygon") or shape.is_empty
    ]
    if faulty:
        raise InputError(
            f"{name} has no polygon in rows {listing(faulty)}. Drop those units from the data."
        )
    return np.array(shapes, dtype=object)


def link_counts(neighbours: Neighbours) -> Ints:
    """Return each unit's number of neighbours."""
    return np.diff(neighbours._offsets).astype(np.intp)


def link_lengths(neighbours: Neighbours, points: Points) -> list[Floats]:
    """Return each unit's distances to its neighbours, in the order of its list."""
    units = np.repeat(np.arange(neighbours.n), link_counts(neighbours))
    return np.split(points.distances(units, neighbours._others), neighbours._offsets[1:-1])


def link_values(neighbours: Neighbours, glist: Any) -> Floats:
    """Join one vector per unit, as long as its list of neighbours, into one value per link."""
    advice = "Give a list with a vector for each unit: [1 / d for d in nbdists(nb, coords)]."
    try:
        vectors = [np.asarray(() if x is None else x, dtype=float).ravel() for x in glist]
    except (TypeError, ValueError):
        raise InputError(f"glist does not hold vectors of numbers. {advice}") from None
    if isinstance(glist, dict) or len(vectors) != neighbours.n:
        raise InputError(f"glist is not a list of {neighbours.n:,} vectors. {advice}")
    if (wrong := np.flatnonzero(list(map(len, vectors)) != link_counts(neighbours))).size:
        raise InputError(
            f"glist does not have one value for each neighbour of "
            f"{name_units(wrong, neighbours._ids)}. {advice}"
        )
    return np.concatenate(vectors)


def link_matrix(neighbours: Neighbours, values: Floats) -> Sparse:
    """Return the matrix that has these values on the links."""
    parts = values, neighbours._others, neighbours._offsets
    return csr_array(parts, shape=(neighbours.n,) * 2).sorted_indices()


def _of_pairs(
    units: Ints, others: Ints, size: int, ids: pd.Index | None, mutual: bool = True
) -> Neighbours:
    ends = (np.r_[units, others], np.r_[others, units]) if mutual else (units, others)
    links = csr_array((np.ones(len(ends[0])), ends), shape=(size, size))
    return Neighbours(links.indptr, links.indices, ids)
