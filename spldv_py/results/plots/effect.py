"""The mean prediction along one variable, with its band."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spldv_py.results.plots.estimates import axes_for
from spldv_py.results.plots.labels import literal, show_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DASHES = ("-", "--", ":", "-.")
_MARKERS = "osD^v"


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
            ax.plot(places, estimate, _MARKERS[second % len(_MARKERS)], **style)
            ax.vlines(places, low, high, color=style["color"])
            ax.set_xticks(range(len(x)), map(str, x), parse_math=False)
            ax.set_xlim(-0.5, len(x) - 0.5)
    ax.set(xlabel=literal(variable).lstrip(), ylabel=literal(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    if names:
        beside = {"loc": "center left", "bbox_to_anchor": (1, 0.5)} if len(curves) > 3 else {}
        show_legend(ax, frameon=False, title=literal(", ".join(map(str, names))), **beside)
    return ax
