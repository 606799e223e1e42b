"""A map of one value per unit, for data with geometry."""

from collections.abc import Callable, Hashable, Mapping
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats, Ints
from spldv_py.errors import InputError, import_extra, listing
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.options import check_keywords, keywords_of
from spldv_py.results.plots.axes import Axes, axes_for, literal

# The outlines of more shapes than this would hide their colours.
_MOST_OUTLINES = 5000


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
    inputs: Inputs,
    values: Floats,
    ax: Axes | None,
    label: str,
    period: Hashable,
    style: Mapping[str, Any],
    caller: Callable[..., Any],
) -> Axes:
    """Colour each unit by its value; in a panel, by that of one period or the mean over all.

    ``values`` are in computing order. Unless ``style`` says otherwise, zero is the middle of the
    colours when there are both signs. ``caller`` is the public method, for its list of options.
    """
    geometry = require_geometry(inputs)
    rows, values = _one_per_unit(inputs, values, period)
    shapes = geometry.iloc[inputs.rows[rows]].to_frame()
    check_keywords("plot_map()", style, [*keywords_of(caller), *_style_options(style)])
    ax = axes_for(ax, height=4.8)
    usual = {
        **_colours(values),
        "edgecolor": "0.4",
        "linewidth": 0.3 if len(rows) <= _MOST_OUTLINES else 0,
    }
    usual |= {"legend": True, "missing_kwds": {"color": "0.85"}}
    if _sets_limits(style):
        del usual["vmin"], usual["vmax"]
    legend = (
        {"title": literal(label)} if "scheme" in style else {"label": literal(label), "shrink": 0.8}
    )
    aliases = import_extra("matplotlib.collections", "plot", "Plotting").Collection
    style = import_extra("matplotlib.cbook", "plot", "Plotting").normalize_kwargs(style, aliases)
    options = {**usual, **style, "legend_kwds": legend | style.get("legend_kwds", {})}
    shapes.plot(column=values, ax=ax, **options)
    ax.set_axis_off()
    return ax


def with_colours(style: Mapping[str, Any], low: float | None, high: float | None) -> dict[str, Any]:
    """Return the caller's style over that of a map of predictions, which has no middle."""
    limits = {} if _sets_limits(style) else {"vmin": low, "vmax": high}
    return {"cmap": "viridis", **limits, **style}


def _sets_limits(style: Mapping[str, Any]) -> bool:
    return "norm" in style or "scheme" in style


def by_row(inputs: Inputs, values: Any) -> Floats:
    """Return the caller's numbers for the fit's rows, in computing order."""
    if isinstance(values, pd.DataFrame) and "estimate" in values.columns:
        values = values["estimate"]
    index = inputs.index[inputs.data_order]
    if isinstance(values, pd.Series) and not values.index.equals(index):
        labelled = values.index.is_unique and index.isin(values.index).all()
        values = values.reindex(index) if labelled else None
    if np.shape(values) != index.shape or not pd.api.types.is_numeric_dtype(pd.Series(values)):
        raise InputError(
            f"values must be a Series of numbers with the labels of the fit's {len(index):,} rows, "
            "such as fit.residuals(). Of a frame, choose one column."
        )
    ordered = np.empty(len(index))
    ordered[inputs.data_order] = pd.Series(values).to_numpy(float, na_value=np.nan)
    return ordered


def _style_options(given: Mapping[str, Any]) -> list[str]:
    """List GeoPandas' own options, and those given that are properties of matplotlib's shapes."""
    own = keywords_of(import_module("geopandas.plotting").plot_dataframe)
    drawn = import_extra("matplotlib.collections", "plot", "Plotting").PathCollection
    properties = [name for name in given if hasattr(drawn, f"set_{name}")]
    return [*(x for x in own if x not in ("df", "column", "ax")), "marker", "norm", *properties]


def _one_per_unit(inputs: Inputs, values: Floats, period: Hashable) -> tuple[Ints, Floats]:
    panel = inputs.panel
    if panel is None:
        if period is not None:
            raise InputError(f"period is {period!r}, but the data is not a panel. Leave it out.")
        return np.arange(len(values)), values
    if period is None:
        first = np.unique(panel.unit, return_index=True)[1]
        return first, np.asarray(pd.Series(values).groupby(panel.unit).mean(), float)
    position = panel.periods.get_indexer(pd.Index([period]))[0]
    if position < 0:
        raise InputError(f"period is {period!r}. Choose among {listing(panel.periods, 30)}.")
    rows = np.flatnonzero(panel.period == position)
    return rows, values[rows]


def _colours(values: Floats) -> dict[str, Any]:
    """Show positive values in red and negative ones in blue, darker as they grow."""
    values = values[np.isfinite(values)]
    largest = np.abs(values).max(initial=0) or 1.0
    if (values >= 0).all():
        return {"cmap": "Reds", "vmin": 0, "vmax": largest}
    if (values <= 0).all():
        return {"cmap": "Blues_r", "vmin": -largest, "vmax": 0}
    return {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
