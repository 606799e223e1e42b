"""Plots of estimates with their intervals or bands, and of a sampler's traces and densities."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Floats
from spldv_py.errors import InputError, import_extra
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.tables import find_column
from spldv_py.postestimation.duration import LogHazards, mean_adoption
from spldv_py.postestimation.options import Groups, crossed
from spldv_py.results.plots.axes import MARKERS, NO_EFFECT, Axes, axes_for, literal, show_legend
from spldv_py.results.report.tables import format_number, row_labels
from spldv_py.samplers.diagnostics import density

# More units than this leave no room for their names.
_MOST_LABELS = 60
_DASHES = ("-", "--", ":", "-.")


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
