"""Trace and density plots: a panel for each parameter, a line for each chain."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.errors import InputError, import_extra
from spldv_py.results.plots import axes_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DENSITY_POINTS = 256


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
