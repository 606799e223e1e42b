"""Plots of estimates with their intervals, and of a sampler's traces and densities."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats
from spldv_py.errors import InputError, import_extra
from spldv_py.results.report.tables import row_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^v"

_DENSITY_POINTS = 256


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


def plot_chains(draws: Mapping[str, Floats], kind: str, ax: Any) -> Any:
    """Plot each parameter's (chains, draws) values; return its axes, or an array for several."""
    panels = _panels(ax, len(draws))
    for panel, (name, chains) in zip(panels, draws.items(), strict=True):
        (_trace if kind == "trace" else _density)(panel, chains)
        panel.set_title(name, fontsize="medium", parse_math=False)
        panel.spines[["top", "right"]].set_visible(False)
    return panels[0] if len(panels) == 1 else np.array(panels, dtype=object)


def _panels(ax: Any, count: int) -> list[Axes]:
    if ax is None and count > 1:
        rows = math.ceil(count / 2)
        pyplot = import_extra("matplotlib.pyplot", "plot", "Plotting")
        figure = pyplot.figure(figsize=(9, 0.4 + 2 * rows), layout="constrained")
        return [figure.add_subplot(rows, 2, number + 1) for number in range(count)]
    panels = [axes_for(panel, height=3) for panel in np.ravel(np.array(ax, dtype=object))]
    if len(panels) != count:
        raise InputError(
            f"ax holds {len(panels)} axes for {count} parameters. Give one for each, or choose "
            "parameters with terms=."
        )
    return panels


def _trace(ax: Axes, chains: Floats) -> None:
    for number, chain in enumerate(chains):
        ax.plot(chain, linewidth=0.5, alpha=0.7, label=f"chain {number}")
    ax.set_xlabel("Draw")
    ax.margins(x=0)


def _density(ax: Axes, chains: Floats) -> None:
    """Smooth each chain's histogram, reflecting at the extremes so as to respect any bound."""
    edges = np.histogram_bin_edges(chains, _DENSITY_POINTS)
    spread = np.subtract(*np.quantile(chains, [0.75, 0.25])) / 1.35
    bins = max(spread * chains.shape[1] ** -0.2 / (edges[1] - edges[0]), 0.5)
    reach = math.ceil(4 * bins)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / bins) ** 2)
    for number, chain in enumerate(chains):
        heights = np.pad(np.histogram(chain, edges, density=True)[0], reach, mode="symmetric")
        smooth = np.convolve(heights, kernel / kernel.sum(), mode="valid")
        ax.plot((edges[1:] + edges[:-1]) / 2, smooth, linewidth=1.2, label=f"chain {number}")
    ax.set_ylabel("Density")
    ax.set_ylim(bottom=0)
