"""Impacts as ratios: of a duration model's hazards, or of a count model's rates or odds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats
from spldv_py.errors import EstimateWarning, import_extra, listing, warn
from spldv_py.inputs.options import checked_keywords
from spldv_py.postestimation.duration import RatioEffects
from spldv_py.postestimation.options import ImpactOptions
from spldv_py.postestimation.uncertainty import ParameterDraws, settled_deviation
from spldv_py.results.impacts import Impacts
from spldv_py.results.inference.propagation import Inference, OverPosterior, draws_behind
from spldv_py.results.plots.axes import Axes
from spldv_py.results.plots.estimates import plot_intervals
from spldv_py.results.report.summary import Summary
from spldv_py.results.report.tables import estimates_table

_READING = (
    "A ratio is the exponential of the posterior mean of its logarithm, and 1 is no effect. "
    "Frailties and earlier adoptions are held fixed."
)
# Beyond this a ratio's square, and so its standard deviation, overflows.
_LARGEST_LOG = 350


class Ratios(Impacts):
    """The factors by which each variable multiplies a rate, or the odds.

    They multiply where other impacts add: `total` is `direct` times `indirect`, and an average
    over rows is a geometric mean. ``statistic`` and ``p_value`` refer to a ratio of 1.
    """

    _headings: ClassVar[dict[str, str]] = {"estimate": "Ratio"}
    _no_effect: ClassVar[str] = "1"

    @property
    def _kind(self) -> str:
        """What these are ratios of."""
        return self._quantity

    @checked_keywords
    def summary(self, digits: int = 4, *, alpha: float = 0.05) -> Summary:
        """Return a report that prints as text, shows as HTML and has ``to_latex()``."""
        shown = self._informative(alpha)
        captions = {kind: f"{kind.capitalize()} ratios" if len(shown) > 1 else "" for kind in shown}
        tables = [
            estimates_table(
                self._shown(frame, digits).drop(columns="statistic"),
                digits,
                alpha,
                captions[kind],
                self._headings,
            )
            for kind, frame in shown.items()
        ]
        return Summary(self._title, self._facts, tables, self._remarks)

    @property
    def _title(self) -> str:
        return f"{self._kind.capitalize()} ratios"

    @checked_keywords
    def plot(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """Plot the ratios on a log scale, with intervals of ``1 - alpha``, and return the axes."""
        shown = self._informative(alpha)
        label = f"{self._kind.capitalize()} ratio, {100 - 100 * alpha:g}% interval"
        ax = plot_intervals(shown, ax, label, 1.0)
        ax.set_xscale("log")
        ticker = import_extra("matplotlib.ticker", "plot", "Plotting")
        if np.ptp(np.log10(ax.get_xlim())) < 4:
            ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())
        return ax

    def _map_label(self, effect: str, variable: str) -> str:
        return f"Log of the {effect} {self._kind} ratio of {variable}"

    def _reported(self, effects: Floats) -> Floats:
        with np.errstate(over="ignore"):  # the caller was told of it when the ratios were made
            return np.exp(effects)

    def _tabulated(self, inference: Inference, alpha: float) -> Floats:
        table = inference(alpha)
        table[:, [0, 4, 5]] = self._reported(table[:, [0, 4, 5]])
        table[:, 1] *= table[:, 0]
        return table

    def _informative(self, alpha: float) -> dict[str, pd.DataFrame]:
        """Without spillovers the direct ratios are the total ones."""
        tables = self._tables(alpha)
        return tables if tables["indirect"]["std_error"].any() else {"total": tables["total"]}


class HazardRatios(Ratios):
    """The factors by which each variable multiplies the hazard, over posterior draws.

    They multiply where other impacts add: `total` is `direct` times `indirect`, and an average
    over rows is a geometric mean. ``statistic`` and ``p_value`` refer to a ratio of 1.
    """

    _headings: ClassVar = {"estimate": "Ratio", "std_error": "Std. dev.", "p_value": "Tail prob."}

    @property
    def _kind(self) -> str:
        return "hazard"

    def _tabulated(self, inference: Inference, alpha: float) -> Floats:
        table, logs = inference(alpha), draws_behind(inference)
        assert logs is not None
        table[:, [0, 4, 5]] = self._reported(table[:, [0, 4, 5]])
        finite = logs.max(axis=0) <= _LARGEST_LOG
        table[:, 1] = np.inf
        table[finite, 1] = settled_deviation(np.exp(logs[:, finite]))
        return table


def hazard_ratios(
    effects: RatioEffects,
    draws: Floats,
    facts: Sequence[tuple[str, str]],
    options: ImpactOptions,
    warnings: Sequence[str],
) -> Impacts:
    """Evaluate the ratios at the (D, k) draws of the coefficients. An elasticity is no ratio."""
    posterior = OverPosterior(ParameterDraws(draws))
    if options.elasticity:
        plain = replace(effects, changes=[replace(x, reported="effect") for x in effects.changes])
        found = Impacts._of(plain, posterior, effects.inputs, facts, options, warnings)
        return replace(found, _quantity="log of the hazard")
    ratios = HazardRatios._of(
        effects, posterior, effects.inputs, facts, options, warnings, [_READING], "hazard"
    )
    rows, logs = ratios._rows, ratios._inference.args[-1]
    extremes = np.abs(logs).max(axis=0).reshape(3, len(rows), -1).max(axis=(0, 2))
    if len(wild := rows[extremes > _LARGEST_LOG]):
        warn(
            f"The hazard ratio of {listing(wild)} is beyond the range of floating-point numbers. "
            "If a step of 1 is large for that variable, give a realistic one with change=.",
            EstimateWarning,
        )
    return ratios
