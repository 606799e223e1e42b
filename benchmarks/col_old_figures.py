"""Draw the figures of docs/col-old.md into docs/img."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

import spldv_py as sp
from spldv_py.demo import ESTIMATORS, EXAMPLES, estimates, recorded
from spldv_py.errors import EstimateWarning
from spldv_py.results.plots.estimates import plot_intervals

IMAGES = Path(__file__).parents[1] / "docs" / "img"
FORMULA = "CRIMED ~ INC + HOVAL"
DATA, LISTW = sp.datasets.load_col_old()


def new_axes(height: float) -> Axes:
    ax = pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def against_r() -> Axes:
    """Plot the spatial parameter of each example, here and in R."""
    rows = {}
    for estimator, name, title in EXAMPLES:
        case = recorded(estimator, name)
        with warnings.catch_warnings(action="ignore", category=EstimateWarning):
            fit = ESTIMATORS[estimator](case["formula"], DATA, LISTW, **case["options"])
        rows[title] = estimates(fit, case).iloc[-1].to_numpy()
    ours, theirs, our_error, their_error = np.array(list(rows.values())).T
    tables = {
        label: pd.DataFrame(
            {"estimate": value, "conf_low": value - 1.96 * se, "conf_high": value + 1.96 * se},
            index=list(rows),
        )
        for label, value, se in [("spldv_py", ours, our_error), ("R", theirs, their_error)]
    }
    return plot_intervals(tables, new_axes(4.6), "λ or ρ, and 95% interval")


def profiles() -> Axes:
    """Plot the log-likelihood and R's objective, each maximised over the coefficients."""
    ax, grid = new_axes(3.4), np.linspace(0, 0.85, 35)
    curves = {"log-likelihood": {}, "R's objective, R = 50": {"likelihood": "spldv", "R": 50}}
    for label, options in curves.items():
        fits = [sp.sbinary_ris(FORMULA, DATA, LISTW, fixed={"lambda": x}, **options) for x in grid]
        (line,) = ax.plot(grid, [fit.llf for fit in fits], label=label)
        best = sp.sbinary_ris(FORMULA, DATA, LISTW, **options)
        ax.plot(best.params["lambda"], best.llf, "o", color=line.get_color())
    ax.set(xlabel="λ", ylabel="Maximum over the coefficients")
    ax.legend(frameon=False)
    return ax


def probabilities() -> Axes:
    """Map each neighbourhood's fitted probability, on the graph of neighbours."""
    fit, ax = sp.sbinary_ris(FORMULA, DATA, LISTW), new_axes(4.4)
    points, chance = DATA[["X", "Y"]].to_numpy(), fit.predict()
    links = points[np.column_stack(fit.listw.nonzero())]
    ax.add_collection(LineCollection(links, color="0.8", linewidth=0.7, zorder=0))
    for outcome, marker, label in [(1, "^", "high crime"), (0, "o", "low crime")]:
        rows = (fit.y == outcome).to_numpy()
        dots = ax.scatter(*points[rows].T, 70, chance[rows], marker=marker, vmin=0, vmax=1)
        ax.plot([], [], marker, color="0.4", label=label)
    ax.figure.colorbar(dots, label="Fitted probability of high crime", shrink=0.8)
    ax.set_aspect("equal")
    ax.set_axis_off()
    ax.legend(frameon=False, title="Observed", loc="upper right")
    return ax


def main() -> None:
    figures = {
        "against-r": against_r(),
        "profiles": profiles(),
        "impacts": sp.sbinary_ris(FORMULA, DATA, LISTW).impacts(type="delta").plot(),
        "probabilities": probabilities(),
    }
    for name, ax in figures.items():
        ax.figure.savefig(IMAGES / f"col-old-{name}.png", dpi=120)


if __name__ == "__main__":
    main()
