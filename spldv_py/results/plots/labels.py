"""Labels that matplotlib shows as they are, whatever the user has called a column or a group."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
