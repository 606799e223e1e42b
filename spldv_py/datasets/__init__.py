"""Example data."""

from importlib import resources
from typing import Any, NamedTuple

import pandas as pd

from spldv_py.api.weights import read_weights

__all__ = ["load_col_old"]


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
    folder = resources.files(__name__)
    with (folder / "col_old.csv").open() as table:
        data = pd.read_csv(table, index_col="id")
    with resources.as_file(folder / "col_old.gal") as path:
        return Dataset(data.assign(CRIMED=(data["CRIME"] > 35).astype(int)), read_weights(path))
