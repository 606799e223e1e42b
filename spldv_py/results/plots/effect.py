"""The mean prediction along one variable, and effects along the horizon, with their bands."""

from typing import Any

import numpy as np
import pandas as pd

from spldv_py.results.plots.axes import MARKERS, NO_EFFECT, Axes, axes_for, literal, show_legend
from spldv_py.results.report.tables import row_labels

_DASHES = ("-", "--", ":", "-.")


def plot_curves(table: pd.DataFrame, ax: Axes | None, ylabel: str, numeric: bool) -> Axes:
    """Draw a line and a band for each curve, or points and bars at a factor's levels.

    ``table`` has the columns of ``tidy()``. The variable is the last level of its index, and the
    others tell the curves apart: the first by colour, and a second by the kind of line.
    """
    ax, (*names, variable) = axes_for(ax), table.index.names
    codes = [table.index.get_level_values(level).factorize() for level in range(len(names))]
    keys = [numbers for numbers, _ in codes] or [np.zeros(len(table), int)]
    curves: Any = table.groupby(keys)
    for number, (key, curve) in enumerate(curves):
        words = (str(labels[k]) for (_, labels), k in zip(codes, key, strict=False))
        style: dict[str, Any] = {"color": f"C{key[0]}", "label": literal(", ".join(words))}
        x, second = curve.index.get_level_values(-1), key[1] if len(key) > 1 else 0
        estimate, low, high = curve[["estimate", "conf_low", "conf_high"]].to_numpy().T
        if numeric:
            ax.plot(x, estimate, _DASHES[second % len(_DASHES)], **style)
            ax.fill_between(x, low, high, color=style["color"], alpha=0.18, linewidth=0)
        else:
            places = np.arange(len(x)) + 0.5 * (number - (len(curves) - 1) / 2) / len(curves)
            ax.plot(places, estimate, MARKERS[second % len(MARKERS)], **style)
            ax.vlines(places, low, high, color=style["color"])
            ax.set_xticks(range(len(x)), map(str, x), parse_math=False)
            ax.set_xlim(-0.5, len(x) - 0.5)
    ax.set(xlabel=literal(variable).lstrip(), ylabel=literal(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    if names:
        beside = {"loc": "center left", "bbox_to_anchor": (1, 0.5)} if len(curves) > 3 else {}
        show_legend(ax, frameon=False, title=literal(", ".join(map(str, names))), **beside)
    return ax


def plot_path(table: pd.DataFrame, ax: Axes | None, ylabel: str) -> Axes:
    """Draw effects against the horizon, with the long run apart at the right.

    ``table`` is indexed by effect, then by horizon, and then by whatever tells the curves apart.
    """
    horizons = table.index.get_level_values(1)
    finite = [each for each in horizons.unique() if each != "long"]
    end = max(finite, default=0) + max(1.5, max(finite, default=0) / 6)
    places = pd.Index([end if each == "long" else each for each in horizons], name="horizon")
    index: Any = table.index
    kinds, rest = index.get_level_values(0), index.droplevel([0, 1])
    curves = pd.Index(row_labels(rest), name=", ".join(map(str, rest.names)))
    keys = [curves, kinds] if curves.nunique() > 1 else [kinds]
    table, is_long = table.set_index([*keys, places]), np.asarray(horizons == "long")
    ax = plot_curves(table[~is_long], ax, ylabel, True) if len(finite) > 1 else axes_for(ax)
    apart = table[is_long] if len(finite) > 1 else table
    colours, shapes = (apart.index.get_level_values(k).factorize()[0] for k in (0, len(keys) - 1))
    rows: Any = apart.iterrows()
    for k, (key, row) in enumerate(rows):
        label = None if len(finite) > 1 or key[-1] != places[0] else literal(", ".join(key[:-1]))
        x, colour = key[-1] + 0.12 * (shapes[k] - 1), f"C{colours[k]}"
        ax.plot(x, row["estimate"], MARKERS[shapes[k]], color=colour, label=label)
        ax.vlines(x, row["conf_low"], row["conf_high"], color=colour)
    shown = finite[:: 1 + len(finite) // 15]
    long = int(is_long.any())
    ax.set_xticks([*shown, *[end] * long], [*map(str, shown), *["long"] * long])
    ax.axhline(0, **NO_EFFECT)
    ax.set(xlabel="Periods since the change", ylabel=literal(ylabel))
    show_legend(ax, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax
