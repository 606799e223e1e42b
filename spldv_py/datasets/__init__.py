"""Example data."""

from importlib import resources
from typing import Any, NamedTuple

import pandas as pd

from spldv_py.api.weights import read_weights

__all__ = ["load_col_old", "load_sids"]


class Dataset(NamedTuple):
    """A data frame, and the libpysal weights whose ids are its index."""

    data: pd.DataFrame
    listw: Any


def load_col_old() -> Dataset:
    """Load crime, income and house values for 49 neighbourhoods of Columbus, Ohio, in 1980.

    These are ``COL.OLD`` and ``COL.nb`` of R's spdep 1.2-7, which takes them from Anselin (1988),
    *Spatial Econometrics: Methods and Models*, Table 12.1. libpysal's Columbus example has other
    links and another row order, and does not give R's numbers.

    Returns
    -------
    data : pandas.DataFrame
        Indexed by ``id``, with R's columns, among them ``CRIME``, ``INC`` (household income),
        ``HOVAL`` (house value), ``CP`` (1 in the core) and the coordinates ``X`` and ``Y``.
        ``CRIMED``, which spldv's examples use, is added: 1 where ``CRIME > 35``.
    listw : libpysal.weights.W
        Row-standardised contiguity weights, with 232 links.

    Examples
    --------
    >>> data, listw = load_col_old()
    >>> len(data), listw.nonzero
    (49, 232)
    """
    data, listw = _load("col_old")
    return Dataset(data.assign(CRIMED=(data["CRIME"] > 35).astype(int)), listw)


def load_sids() -> Dataset:
    """Load births and sudden infant deaths in the 100 counties of North Carolina.

    These are ``nc.sids`` and ``ncCR85.nb`` of R's spData 2.2.1 (CC0). The neighbours are those of
    Cressie and Read (1985), "Do sudden infant deaths come in clusters?", *Statistics and
    Decisions*, Supplement 2.

    Returns
    -------
    data : pandas.DataFrame
        Indexed by ``id``, with the ``county``, and for 1974 to 1978 its births ``BIR74``, sudden
        infant deaths ``SID74`` and non-white births ``NWBIR74``. The columns that end in 79 are for
        1979 to 1984. ``NW`` is added: ``NWBIR74 / BIR74``.
    listw : libpysal.weights.W
        Row-standardised contiguity weights.

    Examples
    --------
    >>> data, listw = load_sids()
    >>> len(data), int(data["SID74"].sum())
    (100, 667)
    """
    data, listw = _load("sids")
    return Dataset(data.assign(NW=data["NWBIR74"] / data["BIR74"]), listw)


def _load(name: str) -> Dataset:
    folder = resources.files(__name__)
    with (folder / f"{name}.csv").open() as table:
        data = pd.read_csv(table, index_col="id")
    with resources.as_file(folder / f"{name}.gal") as path:
        return Dataset(data, read_weights(path))
