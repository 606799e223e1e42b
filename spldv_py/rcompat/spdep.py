"""spdep's builders of neighbours and weights.

Units take their ids from ``row_names`` or else from a pandas index, so that a fit finds its rows
in any order. Without ids they are matched by position, as in R.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats, Ints
from spldv_py.errors import InputError, InputWarning, listing, warn
from spldv_py.inputs.options import (
    check_choice,
    check_count,
    check_flag,
    check_number,
    checked_keywords,
)
from spldv_py.inputs.weights import neighbours as links
from spldv_py.inputs.weights.forms import name_units
from spldv_py.inputs.weights.ids import is_default
from spldv_py.inputs.weights.matching import ALIGNMENTS, match_rows
from spldv_py.inputs.weights.neighbours import Neighbours, Points
from spldv_py.inputs.weights.scaling import Weights, as_libpysal, as_weights
from spldv_py.runtime.memory import require_memory

_STYLES = ("W", "B", "C", "U", "S", "minmax")
_SNAP = 2.0**-26  # R's sqrt(.Machine$double.eps)


@dataclass(frozen=True, eq=False)
class NearestNeighbours:
    """What `knearneigh` returns, for `knn2nb`.

    Attributes
    ----------
    nn : array of shape (n, k)
        Each point's neighbours, nearest first, as positions from 0.
    """

    nn: Ints
    _ids: pd.Index | None = field(repr=False)


@checked_keywords
def knearneigh(x: Any, k: int = 1, longlat: bool | None = None) -> NearestNeighbours:
    """Find each point's ``k`` nearest neighbours. As in spdep, a tie goes to the earlier row.

    Parameters
    ----------
    x : array or frame of coordinates, or GeoDataFrame or GeoSeries of points
    k : int
    longlat : bool, optional
        Whether ``x`` holds longitude and latitude, so that distances are kilometres on the earth.
        Geometries follow their CRS by default.

    Raises
    ------
    InputError
        If a coordinate is missing, or there are not more than ``k`` points.

    See Also
    --------
    knn2nb : Make the result a list of neighbours.
    """
    points, k = Points.check("x", x, longlat), check_count("k", k)
    if k >= len(points):
        raise InputError(f"k is {k}, and each point has only {len(points) - 1:,} others. Lower k.")
    if (repeats := np.flatnonzero(points.copies_before())).size:
        warn(
            f"Identical points were found: {name_units(repeats, _index_of(x))} repeat earlier "
            "coordinates. As in spdep, the earlier of two equally near points is chosen, so the "
            "neighbours depend on the order of the rows. dnearneigh has no such ties.",
            InputWarning,
        )
    return NearestNeighbours(points.nearest(k), _index_of(x))


@checked_keywords
def knn2nb(knn: NearestNeighbours, row_names: Any = None, sym: bool = False) -> Neighbours:
    """Return the neighbours that `knearneigh` found. With ``sym``, every link runs both ways.

    Raises
    ------
    InputError
        If ``row_names`` does not give each point an id of its own.

    See Also
    --------
    nb2listw : Put weights on the neighbours.

    Examples
    --------
    >>> knn2nb(knearneigh([[0, 0], [1, 0], [2, 0]], k=1), row_names=["a", "b", "c"]).neighbors
    {'a': ['b'], 'b': ['a'], 'c': ['b']}
    """
    if not isinstance(knn, NearestNeighbours):
        raise InputError(f"knn is a {type(knn).__name__}. Give what knearneigh returned.")
    ids = _ids(row_names, knn._ids, len(knn.nn))
    return links.from_nearest(knn.nn, check_flag("sym", sym), ids)


@checked_keywords
def dnearneigh(
    x: Any,
    d1: float,
    d2: float,
    row_names: Any = None,
    longlat: bool | None = None,
    bounds: tuple[str, str] = ("GE", "LE"),
) -> Neighbours:
    """Link the points that are from ``d1`` to ``d2`` apart.

    ``x`` and ``longlat`` are as in `knearneigh`. ``bounds`` includes each limit (``"GE"``,
    ``"LE"``) or leaves it out (``"GT"``, ``"LT"``).

    Raises
    ------
    InputError
        If a coordinate is missing, or no distance lies between the limits.

    See Also
    --------
    nbdists : The distances to these neighbours.
    """
    points = Points.check("x", x, longlat)
    low, high = check_number("d1", d1), np.inf if d2 == np.inf else check_number("d2", d2)
    if high < max(low, 0):
        raise InputError(f"No distance lies from d1 = {low:g} to d2 = {high:g}. Raise d2.")
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        raise InputError(f'bounds is {bounds!r}. Give a pair, such as ("GT", "LE").')
    closed = (
        check_choice("bounds[0]", bounds[0], ("GE", "GT")) == "GE",
        check_choice("bounds[1]", bounds[1], ("LE", "LT")) == "LE",
    )
    ids = _ids(row_names, _index_of(x), len(points))
    return links.within_band(points, (low, high), closed, ids)


@checked_keywords
def poly2nb(pl: Any, row_names: Any = None, snap: float = _SNAP, queen: bool = True) -> Neighbours:
    """Link the polygons of a GeoDataFrame that share a vertex, or without ``queen`` several.

    Vertices up to ``snap`` apart, in the units of the coordinates, count as shared.

    Raises
    ------
    InputError
        If ``pl`` does not hold polygons.

    See Also
    --------
    knearneigh, dnearneigh : Neighbours of points.
    """
    polygons = links.check_polygons("pl", pl)
    snap = 0.0 if snap == 0 else check_number("snap", snap, 0)
    ids = _ids(row_names, _index_of(pl), len(polygons))
    return links.contiguous(polygons, snap, check_flag("queen", queen), ids)


@checked_keywords
def card(nb: Any) -> Ints:
    """Return each unit's number of neighbours, for any form of weights."""
    return links.link_counts(links.as_neighbours(nb))


@checked_keywords
def nbdists(
    nb: Any, coords: Any, longlat: bool | None = None, *, align: str = "auto"
) -> list[Floats]:
    """Return an array for each unit, of the distances to its neighbours.

    ``coords`` and ``longlat`` are as in `knearneigh`. Rows are matched to the units as in a fit,
    with the same ``align``. R's ``lapply(dists, function(d) 1 / d)`` is ``[1 / d for d in dists]``.

    Raises
    ------
    InputError
        If ``coords`` does not have one row for each unit.

    See Also
    --------
    nb2listw : Takes a function of the distances as ``glist``.
    """
    neighbours, points = links.as_neighbours(nb), Points.check("coords", coords, longlat)
    positions = _positions(coords, len(points), neighbours, align)
    in_order = replace(points, coordinates=points.coordinates[np.argsort(positions)])
    return links.link_lengths(neighbours, in_order)


@checked_keywords
def nb2listw(
    neighbours: Any, glist: Any = None, style: str = "W", zero_policy: bool | None = None
) -> Any:
    """Put weights on a list of neighbours, or scale any other form of weights.

    Parameters
    ----------
    neighbours : weights
        Without ``glist``, the values that they carry play its part, except under ``"B"``.
    glist : list of arrays, optional
        The weight of each link before scaling, laid out as `nbdists` returns distances.
    style : {"W", "B", "C", "U", "S", "minmax"}
        As in spdep, where ``"B"`` keeps the values of ``glist``.
    zero_policy : bool, optional
        If False, a unit without neighbours is an error. Otherwise it keeps a row of zeros, and
        the fit warns of it.

    Returns
    -------
    libpysal.weights.W, or a SciPy sparse array if the units have no ids

    Raises
    ------
    InputError
        If ``glist`` does not fit the neighbours, or has a value that is not finite.

    See Also
    --------
    nb2mat : The same weights as a dense matrix.
    """
    return _listw(_weights(neighbours, glist, style, zero_policy), style, zero_policy)


@checked_keywords
def nb2mat(
    neighbours: Any, glist: Any = None, style: str = "W", zero_policy: bool | None = None
) -> Any:
    """Return the weights of `nb2listw` as a dense array, or a frame if the units have ids."""
    return _dense(_weights(neighbours, glist, style, zero_policy))


@checked_keywords
def listw2mat(listw: Any) -> Any:
    """Return any form of weights as a dense array, or a frame if the units have ids."""
    return _dense(as_weights(listw))


@checked_keywords
def mat2listw(
    x: Any, row_names: Any = None, style: str | None = "M", zero_policy: bool | None = None
) -> Any:
    """Return a square matrix as `nb2listw` returns weights. ``"M"`` and ``"B"`` keep its values.

    Raises
    ------
    InputError
        If ``x`` is not square, or has an island under ``zero_policy=False``.

    See Also
    --------
    listw2mat
    """
    style = check_choice("style", "M" if style is None else style, ("M", *_STYLES))
    weights = as_weights(x, "raw" if style in ("M", "B") else style)
    weights = replace(weights, ids=_ids(row_names, weights.ids, weights.size))
    _check_islands(weights, zero_policy)
    return _listw(weights, None if style == "M" else style, zero_policy)


@checked_keywords
def lag_listw(
    x: Any, var: Any, zero_policy: bool | None = None, NAOK: bool = False, *, align: str = "auto"
) -> Any:
    """Return the spatial lag of a vector, or of each column of a table, labelled as it is.

    As in spdep, a unit without neighbours gets NaN and a warning, or 0 under ``zero_policy``,
    which by default is the one that the weights were built with. Missing values are an error,
    unless ``NAOK`` lets them spread to their neighbours. Rows are matched to the units as in a fit,
    with the same ``align``.

    Raises
    ------
    InputError
        If ``var`` does not have one row of numbers for each unit.

    See Also
    --------
    nb2listw
    """
    weights, values = as_weights(x), _numbers(var, check_flag("NAOK", NAOK))
    positions = _positions(var, len(values), weights, align)
    lags = weights.matrix @ values[np.argsort(positions)]
    zero_policy = getattr(x, "spdep_zero_policy", None) if zero_policy is None else zero_policy
    zero_allowed = zero_policy is not None and check_flag("zero_policy", zero_policy)
    if not zero_allowed and (islands := weights.islands).size:
        lags[islands] = np.nan
        warn(
            f"The lag is NaN for {name_units(islands, weights.ids)}, without neighbours. Pass "
            "zero_policy=True to make it 0.",
            InputWarning,
        )
    if isinstance(var, pd.Series):
        return pd.Series(lags[positions], var.index, name=var.name)
    if isinstance(var, pd.DataFrame):
        return pd.DataFrame(lags[positions], var.index, var.columns)
    return lags[positions]


def _index_of(table: Any) -> pd.Index | None:
    """Return a pandas object's index, if it can serve as ids and is more than row numbers."""
    index = table.index if isinstance(table, pd.Series | pd.DataFrame) else pd.RangeIndex(0)
    return index if index.is_unique and not is_default(index) else None


def _ids(row_names: Any, default: pd.Index | None, size: int) -> pd.Index | None:
    if row_names is None:
        return default
    is_vector = pd.api.types.is_list_like(row_names, allow_sets=False)
    ids = pd.Index(list(row_names) if is_vector else [], tupleize_cols=False)
    if len(ids) != size:
        raise InputError(
            f"row_names must have one id for each of the {size:,} units, such as data['FIPS']."
        )
    if (faulty := ids.duplicated() | ids.isna()).any():
        raise InputError(
            f"row_names has missing or repeated ids: {listing(ids[faulty].unique())}. Give each "
            "unit an id of its own."
        )
    return ids


def _positions(table: Any, rows: int, units: Weights | Neighbours, align: str) -> Ints:
    """Return the position in the weights of each row of an array or a pandas object."""
    check_choice("align", align, ALIGNMENTS)
    if rows != (size := units.size if isinstance(units, Weights) else units.n):
        raise InputError(f"There are {rows:,} rows for {size:,} units. Give one row for each.")
    if not isinstance(table, pd.Series | pd.DataFrame):
        return np.arange(size)
    if isinstance(units, Neighbours):
        units = Weights(units.sparse, units._ids, standardised=False)
    return match_rows(pd.DataFrame(table), units, align, takes_unit=False).positions


def _weights(neighbours: Any, glist: Any, style: str, zero_policy: bool | None) -> Weights:
    check_choice("style", style, _STYLES)
    if glist is None:
        weights = as_weights(neighbours, style)
    else:
        found = links.as_neighbours(neighbours)
        matrix = links.link_matrix(found, links.link_values(found, glist))
        weights = replace(as_weights(matrix, "raw" if style == "B" else style), ids=found._ids)
    _check_islands(weights, zero_policy)
    return weights


def _check_islands(weights: Weights, zero_policy: bool | None) -> None:
    allowed = zero_policy is None or check_flag("zero_policy", zero_policy)
    if not allowed and (islands := weights.islands).size:
        raise InputError(
            f"There are no neighbours for {name_units(islands, weights.ids)}. Pass "
            "zero_policy=True to give them a row of zeros."
        )


def _listw(weights: Weights, style: str | None, zero_policy: bool | None) -> Any:
    listw: Any = weights.matrix if weights.ids is None else as_libpysal(weights)
    listw.spdep_style = style  # a fit does not query a style that was chosen
    listw.spdep_zero_policy = zero_policy
    return listw


def _dense(weights: Weights) -> Any:
    require_memory(
        8.0 * weights.size**2,
        f"A dense matrix for {weights.size:,} units",
        "Keep the weights sparse with nb2listw; every estimator takes them so.",
    )
    matrix, ids = weights.matrix.toarray(), weights.ids
    return matrix if ids is None else pd.DataFrame(matrix, ids, ids, copy=False)


def _numbers(var: Any, missing_allowed: bool) -> Floats:
    labelled = isinstance(var, pd.Series | pd.DataFrame)
    try:
        values = var.to_numpy(float, na_value=np.nan) if labelled else np.asarray(var, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(())
    if values.ndim not in (1, 2):
        raise InputError("var must be a vector or a table of numbers, with a row for each unit.")
    if not missing_allowed and not np.isfinite(values).all():
        raise InputError("var has missing or infinite values. Fill them in, or pass NAOK=True.")
    return np.where(np.isfinite(values), values, np.nan)
