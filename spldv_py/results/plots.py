"""Plots of estimates with their intervals."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spldv_py.errors import InputError, import_extra
from spldv_py.results.tables import row_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^v"


def axes_for(ax: Axes | None, height: float = 4.0) -> Axes:
    """Return the caller's axes, or those of a new figure."""
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plot", "Plotting")
        return pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
    if not isinstance(ax, import_extra("matplotlib.axes", "plot", "Plotting").Axes):
        raise InputError(f"ax is a {type(ax).__name__}. Give one matplotlib Axes, or None.")
    return ax


def plot_intervals(
    tables: Mapping[str, pd.DataFrame], ax: Axes | None, xlabel: str, reference: float = 0.0
) -> Axes:
    """Draw each row's estimate and interval, one colour per table.

    The tables share an index and have the columns of ``tidy()``. Their keys make a legend if
    there are several. A dashed line marks ``reference``, the value of no effect.
    """
    index = next(iter(tables.values())).index
    rows, count = np.arange(len(index)), len(tables)
    ax = axes_for(ax, height=1.2 + len(rows) * (0.2 + 0.16 * count))
    ax.axvline(reference, color="0.55", linewidth=0.8, linestyle="--", zorder=1)
    for number, (label, table) in enumerate(tables.items()):
        heights = rows + 0.7 * (number - (count - 1) / 2) / count
        marker = _MARKERS[number % len(_MARKERS)]
        (points,) = ax.plot(table["estimate"].to_numpy(), heights, marker, ms=5, label=label)
        ax.hlines(heights, table["conf_low"], table["conf_high"], color=points.get_color())
    ax.set_yticks(rows, row_labels(index), parse_math=False)
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=xlabel)
    ax.spines[["top", "right"]].set_visible(False)
    if count > 1:
        ax.legend(frameon=False, ncols=count, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax
