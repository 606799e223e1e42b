"""Survival curves: the model's, and Kaplan and Meier's."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats
from spldv_py.errors import InputError
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.tables import find_column
from spldv_py.postestimation.duration.hazards import LogHazards, mean_adoption
from spldv_py.postestimation.options import Groups, crossed
from spldv_py.results.plots.axes import Axes, axes_for, literal, show_legend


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
