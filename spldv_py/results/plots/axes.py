"""The axes of every plot, and labels that matplotlib shows as they are, whatever they hold."""

from typing import TYPE_CHECKING, Any

from spldv_py.errors import InputError, import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:
    Axes = Any  # matplotlib is optional, and slow to import

MARKERS = "osD^v"
NO_EFFECT: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "linestyle": "--", "zorder": 1}


def literal(label: object) -> str:
    r"""Keep dollar signs from starting mathematics, and a leading underscore from hiding a label.

    >>> literal("_cost in $")
    ' _cost in \\$'
    """
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def show_legend(ax: Axes, **options: Any) -> None:
    """Draw the legend of labels that went through `literal`."""
    for text in ax.legend(**options).get_texts():
        if text.get_text().startswith(" _"):
            text.set_text(text.get_text()[1:])


def axes_for(ax: Axes | None, height: float = 4.0) -> Axes:
    """Return the caller's axes, or those of a new figure."""
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plot", "Plotting")
        return pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
    if not isinstance(ax, import_extra("matplotlib.axes", "plot", "Plotting").Axes):
        raise InputError(f"ax is a {type(ax).__name__}. Give one matplotlib Axes, or None.")
    return ax
