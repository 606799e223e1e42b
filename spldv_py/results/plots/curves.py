"""Curves with their bands: the mean prediction, effects along the horizon, and survival."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats
from spldv_py.errors import InputError
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.tables import find_column
from spldv_py.postestimation.duration import LogHazards, mean_adoption
from spldv_py.postestimation.options import Groups, crossed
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


def survival_table(inputs: Inputs, hazards: LogHazards, by: object, alpha: float) -> pd.DataFrame:
    """Return the product-limit survival curves of the observed and of the fitted hazards."""
    assert inputs.panel is not None
    periods, groups = inputs.panel.periods, Groups.of(inputs, by)
    index = (
        periods if groups.labels is None else pd.MultiIndex.from_product([groups.labels, periods])
    )
    cell = groups.cells(len(inputs.y))[0] * len(periods) + inputs.panel.period
    at_risk = np.bincount(cell, minlength=len(index))
    adoptions = np.bincount(cell[inputs.y > 0], minlength=len(index))
    shares = np.column_stack(
        [adoptions / np.maximum(at_risk, 1), mean_adoption(hazards, cell, len(index))]
    )
    curves = np.cumprod(1 - shares.reshape(-1, len(periods), shares.shape[1]), axis=1)
    observed, fitted = np.split(curves.reshape(shares.shape), [1], axis=1)
    low, high = np.quantile(fitted, [alpha / 2, 1 - alpha / 2], axis=1)
    counts = {"at_risk": at_risk, "adoptions": adoptions, "kaplan_meier": observed[:, 0]}
    model = {"estimate": fitted.mean(axis=1), "conf_low": low, "conf_high": high}
    return pd.DataFrame(counts | model, index)[at_risk > 0]


def profile_table(
    curves: Floats, profiles: pd.DataFrame, by: Hashable, periods: pd.Index, alpha: float
) -> pd.DataFrame:
    """Summarise (profiles, periods, draws) curves. Profiles with the same ``by`` are averaged."""
    labels = profiles.index.to_flat_index().rename(profiles.index.name or "profile")
    if by is not None:
        labels = pd.Index(find_column(profiles, by), name=by)
    elif not labels.is_unique:
        raise InputError("newdata's index repeats a label. Give each profile its own, or use by=.")
    codes, distinct = labels.factorize(use_na_sentinel=False)
    means = np.concatenate([curves[codes == k].mean(axis=0) for k in range(len(distinct))])
    low, high = np.quantile(means, [alpha / 2, 1 - alpha / 2], axis=1)
    index = crossed(pd.Index(distinct, name=labels.name, tupleize_cols=False), periods)
    return pd.DataFrame({"estimate": means.mean(axis=1), "conf_low": low, "conf_high": high}, index)


def plot_survival(table: pd.DataFrame, ax: Axes | None, alpha: float) -> Axes:
    """Draw each group's fitted curve and band over its Kaplan-Meier steps, if it has any."""
    ax = axes_for(ax)
    periods = table.index.levels[-1] if isinstance(table.index, pd.MultiIndex) else table.index
    places = pd.Series(_places(periods, ax), periods)
    if table.index.nlevels == 1:
        curves = [(f"Model, with {100 - 100 * alpha:g}% band", table)]
    else:
        parts = table.groupby(level=0, observed=True, sort=False)
        curves = [(f"{table.index.names[0]} = {key}", part) for key, part in parts]
    for label, curve in curves:
        x = places.loc[curve.index.get_level_values(-1)].to_numpy()
        (line,) = ax.plot(x, curve["estimate"].to_numpy(), label=literal(label))
        band = curve["conf_low"].to_numpy(), curve["conf_high"].to_numpy()
        ax.fill_between(x, *band, color=line.get_color(), alpha=0.18, linewidth=0)
        if "kaplan_meier" in table:
            colour = line.get_color() if len(curves) > 1 else "0.15"
            ax.step(x, curve["kaplan_meier"].to_numpy(), "--", where="post", color=colour, lw=1)
    if "kaplan_meier" in table:
        ax.plot([], [], "--", color="0.15", lw=1, label="Kaplan-Meier")
    ax.set(
        ylim=(0, 1.02), xlabel=literal(periods.name).lstrip(), ylabel="Share that has not adopted"
    )
    ax.spines[["top", "right"]].set_visible(False)
    show_legend(ax, frameon=False)
    return ax


def _places(periods: pd.Index, ax: Axes) -> Any:
    """Return where each period goes on the axis; periods that are only labels go at even steps."""
    if isinstance(periods, pd.PeriodIndex):
        return periods.to_timestamp()
    if periods.dtype.kind in "iu":
        ax.locator_params(axis="x", integer=True)
    if periods.dtype.kind in "iufM":
        return periods
    places, stride = np.arange(len(periods)), len(periods) // 8 + 1
    ax.set_xticks(places[::stride], map(str, periods[::stride]), parse_math=False)
    return places
