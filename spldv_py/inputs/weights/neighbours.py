"""Points, the distances between them, and lists of neighbours built by spdep's rules.

libpysal's builders break ties in whatever order their tree gives, and measure on a sphere, so
they do not find the neighbours that an R script found.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.errors import InputError, listing
from spldv_py.inputs.options import check_flag
from spldv_py.inputs.weights.forms import name_units
from spldv_py.inputs.weights.scaling import as_weights
from spldv_py.runtime.memory import require_memory

# The equatorial radius in kilometres, and the flattening. spdep measures bare longitudes and
# latitudes on WGS 84, and geometries on the sphere of the s2 library.
_WGS84 = (6378.137, 1 / 298.257223563)
_SPHERE = (6371.010, 0.0)

# The tree's straight lines are never longer than the distances, up to this relative error of the
# geodesic formula and this rounding in kilometres. The exact distances then decide.
_RELATIVE_MARGIN = 1e-4
_ROUNDING_KM = 1e-9
_CANDIDATES_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class Points:
    """Points in a plane, or longitudes and latitudes in degrees on an ``earth``."""

    coordinates: Floats  # (n, 2), or more columns in a plane
    earth: tuple[float, float] | None = None

    @classmethod
    def check(cls, name: str, value: Any, longlat: bool | None) -> Self:
        """Read a table of coordinates, or point geometries, whose CRS decides by default."""
        longlat = None if longlat is None else check_flag("longlat", longlat)
        if hasattr(value, "geom_type") and hasattr(value, "crs"):
            coordinates, earth = _from_geometries(name, value, longlat)
        else:
            coordinates, earth = _from_table(name, value), _WGS84 if longlat else None
        if (unknown := ~np.isfinite(coordinates).all(axis=1)).any():
            raise InputError(
                f"{name} has missing or infinite coordinates in rows "
                f"{listing(np.flatnonzero(unknown))}. Drop those units from it and from the data."
            )
        if earth and (coordinates.shape[1] > 2 or (np.abs(coordinates) > (360, 90)).any()):
            raise InputError(
                f"longlat needs two columns in degrees, longitude and then latitude, which {name} "
                "does not have. Swap them, or pass longlat=False for projected coordinates."
            )
        return cls(coordinates, earth)

    def __len__(self) -> int:
        return len(self.coordinates)

    def distances(self, first: Ints, second: Ints) -> Floats:
        """Return the distances between pairs of points, in kilometres on the earth."""
        start, end = self.coordinates[first], self.coordinates[second]
        if self.earth is None:
            return np.hypot.reduce(start - end, axis=-1)
        return _geodesic(start * (np.pi / 180), end * (np.pi / 180), *self.earth)

    def copies_before(self) -> Ints:
        """Count, for each point, the earlier ones with the same coordinates."""
        order = np.lexsort(self.coordinates.T)
        ordered, place = self.coordinates[order], np.arange(len(self))
        is_first = np.r_[True, (ordered[1:] != ordered[:-1]).any(axis=1)]
        counts = np.empty_like(order)
        counts[order] = place - np.maximum.accumulate(np.where(is_first, place, 0))
        return counts

    def nearest(self, k: int) -> Ints:
        """Return the (n, k) nearest other points, nearest first. Ties go to the earlier point."""
        require_memory(16.0 * len(self) * k, f"Finding {k:,} neighbours of each point", "Lower k.")
        # Of many points in one place, only the first k + 1 can ever win a tie.
        eligible = np.flatnonzero(self.copies_before() <= k)
        cartesian = self._cartesian()
        tree = KDTree(cartesian[eligible])
        found = np.empty((len(self), k), dtype=np.intp)
        pending, count = np.arange(len(self)), k + 2
        while pending.size:
            count, undecided = min(count, len(eligible)), []
            for rows in np.array_split(pending, -(-pending.size * count // _CANDIDATES_AT_ONCE)):
                chords, positions = map(np.asarray, tree.query(cartesian[rows], count))
                candidates = eligible[positions]
                distances = self.distances(rows[:, None], candidates)
                distances[candidates == rows[:, None]] = np.inf
                order = np.lexsort([candidates, distances])[:, :k]
                found[rows] = np.take_along_axis(candidates, order, axis=1)
                radius = np.take_along_axis(distances, order, axis=1)[:, -1]
                # A point that the query left out could tie with the last one chosen.
                undecided.append(rows[chords[:, -1] <= self._longest_chord(radius)])
            if count == len(eligible):
                break
            pending, count = np.concatenate(undecided), 2 * count
        return found

    def pairs_within(self, radius: float, remedy: str) -> tuple[Ints, Ints, Floats]:
        """Return both ends and the distance of each pair, once, that is at most this far apart."""
        tree, reach = KDTree(self._cartesian()), self._longest_chord(radius)
        sample = tree.data[:: max(len(self) // 2000, 1)]
        links = len(self) * np.mean(tree.query_ball_point(sample, reach, return_length=True))
        require_memory(80.0 * links, f"Finding about {links:,.0f} links", remedy)
        first, second = tree.query_pairs(reach, output_type="ndarray").T
        distances = self.distances(first, second)
        near = distances <= radius
        return first[near], second[near], distances[near]

    def _longest_chord(self, distance: Any) -> Any:
        return distance * (1 + _RELATIVE_MARGIN) + (_ROUNDING_KM if self.earth else 0.0)

    def _cartesian(self) -> Floats:
        """Return the points in a space where SciPy's tree can search them."""
        if self.earth is None:
            return self.coordinates
        (radius, flattening), (lon, lat) = self.earth, np.radians(self.coordinates).T
        squared_ratio = (1 - flattening) ** 2
        normal = radius / np.sqrt(np.cos(lat) ** 2 + squared_ratio * np.sin(lat) ** 2)
        axes = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), squared_ratio * np.sin(lat)
        return normal[:, None] * np.column_stack(axes)


def _geodesic(start: Floats, end: Floats, radius: float, flattening: float) -> Floats:
    """Andoyer's formula, in the notation of Meeus's Astronomical Algorithms; angles in radians."""
    F, G = (start[..., 1] + end[..., 1]) / 2, (start[..., 1] - end[..., 1]) / 2
    L = (start[..., 0] - end[..., 0]) / 2
    (sin2F, cos2F), (sin2G, cos2G), (sin2L, cos2L) = (
        (np.sin(angle) ** 2, np.cos(angle) ** 2) for angle in (F, G, L)
    )
    S, C = sin2G * cos2L + cos2F * sin2L, cos2G * cos2L + sin2F * sin2L
    with np.errstate(all="ignore"):  # S is zero where the points coincide
        omega = np.arctan(np.sqrt(S / C))
        R = np.sqrt(S * C) / omega
        H1, H2 = (3 * R - 1) / (2 * C), (3 * R + 1) / (2 * S)
        factor = 1 + flattening * H1 * sin2F * cos2G - flattening * H2 * cos2F * sin2G
    return np.where(S > 0, 2 * omega * radius * factor, 0.0)


def _from_geometries(
    name: str, value: Any, longlat: bool | None
) -> tuple[Floats, tuple[float, float] | None]:
    if others := set(value.geom_type.dropna()) - {"Point"}:
        raise InputError(
            f"{name} holds geometries of type {listing(sorted(others))}. Give points, such as "
            "its .centroid, or use poly2nb for neighbours that share a border."
        )
    geographic = value.crs is not None and value.crs.is_geographic
    if longlat and value.crs is not None and not geographic:
        raise InputError(f"{name} is in a projected CRS, not in degrees. Leave longlat out.")
    coordinates = np.column_stack([value.geometry.x, value.geometry.y])
    if geographic and longlat is not False:
        return coordinates, _SPHERE
    return coordinates, _WGS84 if longlat else None


def by_name(table: Any) -> Any:
    """Put a frame's longitude before its latitude, if the names of its two columns tell them."""
    names = [str(name).lower() for name in getattr(table, "columns", ())]
    swapped = len(names) == 2 and "lat" in names[0] and ("lon" in names[1] or "lng" in names[1])
    return table[list(table.columns)[::-1]] if swapped else table


def _from_table(name: str, value: Any) -> Floats:
    value = by_name(value)
    try:
        if isinstance(value, pd.DataFrame):
            value = value.to_numpy(float, na_value=np.nan)
        coordinates = np.array(value, dtype=float)
    except (TypeError, ValueError):
        coordinates = np.empty(0)
    if coordinates.ndim != 2 or min(coordinates.shape) < 2:
        raise InputError(
            f"{name} must have a row of numbers for each of two or more points, such as "
            "data[['X', 'Y']], or be a GeoDataFrame of points."
        )
    return coordinates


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
