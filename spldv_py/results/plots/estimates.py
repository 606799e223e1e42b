"""Plots of estimates with their intervals, and of a sampler's traces and densities."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Floats
from spldv_py.errors import InputError, import_extra
from spldv_py.results.plots.axes import MARKERS, NO_EFFECT, Axes, axes_for, literal, show_legend
from spldv_py.results.report.tables import format_number, row_labels
from spldv_py.samplers.diagnostics import density

# More units than this leave no room for their names.
_MOST_LABELS = 60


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
    ax.axvline(reference, **NO_EFFECT)
    for number, (label, table) in enumerate(tables.items()):
        heights = rows + 0.7 * (number - (count - 1) / 2) / count
        marker = MARKERS[number % len(MARKERS)]
        (points,) = ax.plot(table["estimate"].to_numpy(), heights, marker, ms=5, label=label)
        ax.hlines(heights, table["conf_low"], table["conf_high"], color=points.get_color())
    ax.set_yticks(rows, row_labels(index), parse_math=False)
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=xlabel)
    ax.spines[["top", "right"]].set_visible(False)
    if count > 1:
        ax.legend(frameon=False, ncols=count, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def plot_estimates(
    table: pd.DataFrame, ax: Axes | None, xlabel: str, title: str, scaled: Bools
) -> Axes:
    """Draw a fit's `plot_intervals` on the scale of the ``scaled`` rows, with the numbers beside.

    An estimate beyond that scale gets an arrow at the edge.
    """
    ax = plot_intervals({title: table}, ax, xlabel)
    values = table[["estimate", "conf_low", "conf_high"]].to_numpy(float)
    shown = np.append(values[scaled if scaled.any() else slice(None)], 0)
    low, high = np.nanmin(shown), np.nanmax(shown)
    margin = 0.06 * (high - low or 1)
    ax.set_xlim(low := low - margin, high := high + margin)
    edge = ax.get_yaxis_transform()
    for row, (estimate, *ends) in enumerate(values):
        interval = ", ".join(format_number(end, 3) for end in ends)
        text = format_number(estimate, 3) + (f" ({interval})" if ends[0] < ends[1] else "")
        ax.text(1.03, row, text, transform=edge, va="center", fontsize="small")
        if not low <= estimate <= high:
            arrow = (0.985, ">") if estimate > high else (0.015, "<")
            ax.scatter(arrow[0], row, marker=arrow[1], color="0.4", transform=edge)
    return ax


def plot_units(tables: Mapping[str, pd.DataFrame], ax: Axes | None, sort: bool) -> Axes:
    """Draw each unit's effect and interval side by side, one colour per table of the same units."""
    first, count = next(iter(tables.values())), len(tables)
    places, named = np.arange(len(first)), len(first) <= _MOST_LABELS
    order = np.argsort(first["estimate"].to_numpy(), kind="stable") if sort else places
    ax = axes_for(ax)
    ax.axhline(0, **NO_EFFECT)
    for number, (label, table) in enumerate(tables.items()):
        x = places + 0.7 * (number - (count - 1) / 2) / count
        estimate, low, high = table[["estimate", "conf_low", "conf_high"]].to_numpy()[order].T
        (points,) = ax.plot(x, estimate, "o", ms=3.5 if named else 1.5, label=literal(label))
        ax.vlines(x, low, high, color=points.get_color(), linewidth=1, alpha=0.7 if named else 0.25)
    if named:
        labels = row_labels(first.index[order])
        ax.set_xticks(places, labels, rotation=90, fontsize="x-small", parse_math=False)
    ax.set(xlabel="Units, from the lowest effect" if sort else "Units", xlim=(-1, len(places)))
    ax.set_ylabel("Effect and 95% interval")
    ax.spines[["top", "right"]].set_visible(False)
    if count > 1:
        show_legend(ax, frameon=False, ncols=count, loc="lower center", bbox_to_anchor=(0.5, 1))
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
    for number, chain in enumerate(chains):
        if np.ptp(chain) > 0:
            ax.plot(*density(chain), linewidth=1.2, label=f"chain {number}")
        else:
            ax.axvline(chain[0], color=f"C{number}", label=f"chain {number}")
    ax.set_ylabel("Density")
    ax.set_ylim(bottom=0)
