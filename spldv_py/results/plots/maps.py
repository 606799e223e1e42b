"""A map of one value per unit, for data with geometry."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats, Ints
from spldv_py.errors import InputError, listing
from spldv_py.inputs.bundle import Inputs
from spldv_py.results.plots.estimates import axes_for
from spldv_py.results.plots.labels import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def require_geometry(inputs: Inputs) -> Any:
    """Return the data's GeoSeries."""
    geometry = getattr(inputs.data, "geometry", None)
    if not hasattr(geometry, "geom_type"):
        raise InputError(
            "A map needs geometry, and the model was not fitted to a GeoDataFrame. Fit it to one, "
            "or join by_unit() or predict() to your shapes and plot those."
        )
    return geometry


def plot_map(
    inputs: Inputs, values: Floats, ax: Axes | None, label: str, period: Hashable, **style: Any
) -> Axes:
    """Colour each unit by its value; in a panel, by that of one period or the mean over all.

    ``values`` are in computing order. Unless ``style`` says otherwise, zero is the middle of the
    colours when there are both signs.
    """
    geometry = require_geometry(inputs)
    rows, values = _one_per_unit(inputs, values, period)
    shapes = geometry.iloc[inputs.rows[rows]].to_frame()
    ax = axes_for(ax, height=4.8)
    legend = {"label": literal(label).lstrip(), "shrink": 0.8}
    outline = {"edgecolor": "0.4", "linewidth": 0.3 if len(rows) <= 5000 else 0}
    style = {**_colours(values), **outline, **style}
    shapes.plot(column=values, ax=ax, legend=True, legend_kwds=legend, **style)
    ax.set_axis_off()
    return ax


def _one_per_unit(inputs: Inputs, values: Floats, period: Hashable) -> tuple[Ints, Floats]:
    panel = inputs.panel
    if panel is None:
        if period is not None:
            raise InputError(f"period is {period!r}, but the data is not a panel. Leave it out.")
        return np.arange(len(values)), values
    if period is None:
        first = np.unique(panel.unit, return_index=True)[1]
        return first, np.bincount(panel.unit, values) / np.bincount(panel.unit)
    position = panel.periods.get_indexer(pd.Index([period]))[0]
    if position < 0:
        raise InputError(f"period is {period!r}. Choose among {listing(panel.periods, 30)}.")
    rows = np.flatnonzero(panel.period == position)
    return rows, values[rows]


def _colours(values: Floats) -> dict[str, Any]:
    """Show positive values in red and negative ones in blue, darker as they grow."""
    largest = np.abs(values).max() or 1.0
    if values.min() >= 0:
        return {"cmap": "Reds", "vmin": 0, "vmax": largest}
    if values.max() <= 0:
        return {"cmap": "Blues_r", "vmin": -largest, "vmax": 0}
    return {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
