"""What ``impacts()`` returns."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import compress
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Floats
from spldv_py.errors import InputError, listing
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.options import (
    check_choice,
    check_count,
    check_flag,
    check_number,
    checked_keywords,
)
from spldv_py.inputs.weights.ids import locate
from spldv_py.postestimation.changes import check_variable
from spldv_py.postestimation.impacts import Breakdown
from spldv_py.postestimation.options import Groups, ImpactOptions, crossed
from spldv_py.results.inference.propagation import (
    Inference,
    MonteCarlo,
    Propagation,
    draws_behind,
    settled_posterior_table,
)
from spldv_py.results.pickles import Stored
from spldv_py.results.plots.axes import Axes
from spldv_py.results.plots.estimates import plot_intervals, plot_path
from spldv_py.results.plots.maps import plot_map, require_geometry
from spldv_py.results.report.rows import EFFECT, ModelColumn
from spldv_py.results.report.summary import Summary
from spldv_py.results.report.tables import (
    INTERVAL_COLUMNS,
    TIDY_COLUMNS,
    estimates_table,
    format_p_value,
    posterior_table,
    row_labels,
)
from spldv_py.results.terms import Term, spellings
from spldv_py.runtime.threads import computing

KINDS = ("total", "direct", "indirect")
_REDEFINING = ("at", "change", "atmeans", "horizon")
_ELASTICITIES = (
    "A numeric variable changes in proportion to its value, so its effect is an elasticity. A "
    "contrast is the logarithm of a ratio of means."
)


@dataclass(frozen=True, repr=False, eq=False)
class Impacts(Stored):
    """Average effects of the variables on the outcome; see `impacts`.

    `total`, `direct` and `indirect` are frames indexed by variable, with the columns of a fit's
    ``tidy()``. An ordered outcome puts the category first, and ``by=`` the group last. An effect
    that the model fixes at zero has no test.
    """

    # alpha -> (3 x rows x groups, 6): the columns of tidy(), for total, direct, then indirect.
    _inference: Inference
    _rows: pd.Index
    _breakdown: Breakdown
    _inputs: Inputs
    _facts: Sequence[tuple[str, str]] = ()
    _notes: Sequence[str] = ()
    _groups: Groups = field(default_factory=Groups)
    _quantity: str = "probability"
    _propagation: Propagation | None = None
    _redefined_by: Sequence[str] = ()  # the options that make these another quantity than the usual
    _warnings: Sequence[str] = ()  # the fit's
    _no_effect: ClassVar[str] = "zero"

    @classmethod
    def _of(
        cls,
        effects: Breakdown,
        propagation: Propagation,
        inputs: Inputs,
        facts: Sequence[tuple[str, str]],
        options: ImpactOptions,
        warnings: Sequence[str],
        notes: Sequence[str] = (),
        quantity: str = "probability",
        outcomes: pd.Index | None = None,
    ) -> Self:
        """Evaluate and label the effects. ``outcomes`` names them, if a row has several."""
        rows = pd.Index([change.label for change in effects.changes], name="variable")
        own = dict.fromkeys(change.note for change in effects.changes if change.note)
        if options.at:
            facts = [*facts, ("Held at", ", ".join(f"{x} = {at}" for x, at in options.at.items()))]
        if isinstance(propagation, MonteCarlo) and not propagation.by_deviation:
            notes = [
                *notes,
                f"A p-value is the level of the interval that ends at {cls._no_effect}.",
            ]
        if options.elasticity:
            quantity, notes = f"log of the mean {quantity}", [*notes, _ELASTICITIES]
        redefining = {x: np.asarray(getattr(options, x), object) for x in _REDEFINING}
        return cls(
            propagation.inference(effects.averages),
            rows if outcomes is None else crossed(outcomes, rows),
            effects,
            inputs,
            facts,
            [*own, *notes],
            effects.groups,
            quantity,
            propagation,
            [option for option, given in redefining.items() if given.astype(bool).any()],
            tuple(warnings),
        )

    @property
    def total(self) -> pd.DataFrame:
        """The effect on a unit of a change in every unit."""
        return self._table("total")

    @property
    def direct(self) -> pd.DataFrame:
        """The effect on a unit of a change in itself alone, feedback included."""
        return self._table("direct")

    @property
    def indirect(self) -> pd.DataFrame:
        """The spillover: total less direct."""
        return self._table("indirect")

    @property
    def draws(self) -> pd.DataFrame | None:
        """The effects at each Monte Carlo or posterior draw; None under the delta method.

        The columns are the rows of `tidy`, so ``draws["total"]`` has one for each variable.
        """
        if (values := draws_behind(self._inference)) is None:
            return None
        index = pd.RangeIndex(len(values), name="draw")
        return pd.DataFrame(self._reported(values), index, self.tidy().index, copy=True)

    @checked_keywords
    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return all three frames, indexed by effect first, with intervals of ``1 - alpha``."""
        return pd.concat(self._tables(alpha), names=["effect"])

    @checked_keywords
    def summary(self, digits: int = 4, *, alpha: float = 0.05) -> Summary:
        """Return a report that prints as text, shows as HTML and has ``to_latex()``."""
        tables = [
            estimates_table(
                self._shown(frame, digits), digits, alpha, f"{kind.capitalize()} effects"
            )
            for kind, frame in self._tables(alpha).items()
        ]
        return Summary(self._title, self._facts, tables, self._remarks)

    @checked_keywords
    def by_unit(self, variable: Hashable = None) -> pd.DataFrame:
        """Return the effects on each row of the data, whose means are the reported estimates.

        The frame has the data's index, so ``data.join(effects.by_unit())`` is ready to map. Its
        columns are ``total_x``, ``direct_x`` and ``indirect_x`` for each x, or for one
        ``variable`` just ``total``, ``direct`` and ``indirect``.
        """
        return self._by_row(self._breakdown.by_unit, variable)

    @checked_keywords
    def by_source(self, variable: Hashable = None) -> pd.DataFrame:
        """Return each row's outgoing effect: that of a change in it alone, summed over all rows.

        The frame is laid out like that of `by_unit`. ``total`` is the sum of `from_unit`,
        ``direct`` the part that stays with the row, and ``indirect`` the part that reaches others.
        The largest are the key players. In a panel, add up a unit's rows.

        A slope takes one solve. A contrast is not linear, and takes a solve for each unit of the
        largest connected network. A variable in ``scale`` takes two factorisations for each row.
        """
        return self._by_row(self._sources, variable)

    @checked_keywords
    def from_unit(self, id: Hashable, variable: Hashable = None, *, se: bool = False) -> Any:
        """Return the effect on each row of the data when ``variable`` changes in one unit alone.

        ``id`` is the unit's value in the ``unit`` column, or else its label in the data's index;
        if that is just 0, 1, 2..., its id in the weights. In a panel it changes in every period.
        ``se=True`` gives a frame of estimate, std_error, conf_low and conf_high (95%), with errors
        made in the same way as those of the averages.
        """
        row, chosen = self._row(variable), self._observations_of(id)
        if check_flag("se", se):
            with computing("Impacts"):
                table = self._from_rows(chosen, row, 0.05)
            return self._inputs.labelled(table[:, [0, 1, 4, 5]], INTERVAL_COLUMNS)
        values = self._compute(self._breakdown.from_unit, chosen, row)
        return self._inputs.labelled(values, self._labels()[row])

    @checked_keywords
    def by_order(self, q: int = 5) -> pd.DataFrame:
        """Split the estimates by the number of links travelled, from 0 (none) to ``q``.

        The frame is indexed by variable and order. Its columns, total, direct and indirect, sum
        over the orders to the reported estimates as ``q`` grows.

        A lagged regressor starts at order 1. For a contrast, each order gets what it adds to those
        before. The time grows with the number of units within ``q`` links.
        """
        orders = np.arange(check_count("q", q, least=0) + 1)
        values = self._compute(self._breakdown.by_order, len(orders) - 1)
        index = crossed(self._rows, pd.Index(orders, name="order"))
        return pd.DataFrame(values.reshape(3, -1).T, self._groups.index(index), list(KINDS))

    @checked_keywords
    def plot(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """Plot the effects with intervals of level ``1 - alpha``, and return the axes."""
        tables = self._tables(alpha)
        label = f"Effect on the {self._quantity}, {100 - 100 * alpha:g}% interval"
        if self._rows.names[0] == "horizon":
            return plot_path(pd.concat(tables, names=["effect"]), ax, label)
        return plot_intervals(tables, ax, label)

    def plot_map(
        self,
        variable: Hashable = None,
        *,
        ax: Axes | None = None,
        effect: str = "total",
        period: Hashable = None,
        by_source: bool = False,
        **style: Any,
    ) -> Axes:
        """Map the total, direct or indirect ``effect`` on each unit, and return the axes.

        With ``by_source=True`` it is each unit's outgoing effect. The data must be a GeoDataFrame.
        A panel shows one ``period``, or each unit's mean. Ratios are shown as their logarithms.
        Other keywords, such as ``cmap`` or ``markersize``, go to the GeoDataFrame's ``plot``.
        """
        require_geometry(self._inputs)
        row, kind = self._row(variable), KINDS.index(check_choice("effect", effect, KINDS))
        outgoing = check_flag("by_source", by_source)
        with computing("Impacts"):
            values = (self._sources if outgoing else self._breakdown.by_unit)([row])[kind, 0]
        label = self._map_label(f"outgoing {effect}" if outgoing else effect, self._labels()[row])
        return plot_map(self._inputs, values, ax, label, period, style, self.plot_map)

    def _map_label(self, effect: str, variable: str) -> str:
        on = "" if self._quantity == "probability" else f" on the {self._quantity}"
        return f"{effect.capitalize()} effect of {variable}{on}"

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    @property
    def _title(self) -> str:
        return f"Average effects on the {self._quantity}"

    @property
    def _remarks(self) -> list[str]:
        return [*(f"Warning: {message}" for message in self._warnings), *self._notes]

    def _column(self) -> ModelColumn:
        """Return what `compare_models` shows of them."""
        facts, least, inputs = dict(self._facts), self._least_p_value, self._inputs
        kinds, frames, terms = ("direct", "indirect", "total"), [], list[Term]()
        for frame, kind in zip(map(self._table, kinds), kinds, strict=True):
            frame["p_value"] = frame["p_value"].clip(lower=np.nextafter(least, 0))
            labels = [f"{kind.capitalize()}: {label}" for label in row_labels(frame.index)]
            frames.append(frame.set_axis(labels))
            terms += self._as_terms(frame.index, labels)
        model = facts.get("Model", "").replace(",", "").removesuffix(" link")
        errors = facts.get("Standard errors") or facts.get("Intervals", "")
        footer = {
            "Response": inputs.response,
            "Model": model,
            "Horizon": facts.get("Horizon", "0" if inputs.past or inputs.timeline else ""),
            "Held at": facts.get("Held at", ""),
        }
        return ModelColumn(
            f"{self._title}; standard errors: {errors}",
            pd.concat(frames),
            {
                x: (kind, EFFECT)
                for kind, rows in zip(kinds, frames, strict=True)
                for x in rows.index
            },
            footer,
            {"nobs": len(inputs.y)},
            inputs,
            self._warnings,
            self._notes,
            least > 0,
            terms,
        )

    def _as_terms(self, index: pd.Index, labels: list[str]) -> Iterator[Term]:
        """Yield the rows of each variable's effects as a term."""
        variable = {change.label: change.variable for change in self._breakdown.changes}
        variables = index.get_level_values("variable").map(variable).astype(str)
        for name in variables.unique():
            levels = self._inputs.regressors.variables.get(name)
            has_levels = levels is not None and not isinstance(levels[0], bool | np.bool_)
            against = f"against {levels[0]}" if levels and has_levels else ""
            own = tuple(compress(labels, variables == name))
            yield Term(name, spellings([name]), own, own, has_levels, against, "")

    @property
    def _least_p_value(self) -> float:
        """The smallest tail probability that posterior draws can show; 0 for any other errors."""
        is_posterior = self._inference.func in (posterior_table, settled_posterior_table)
        return 2 / len(self._inference.args[-1]) if is_posterior else 0.0

    def _shown(self, frame: pd.DataFrame, digits: int) -> pd.DataFrame:
        """Write a p-value that the draws cannot resolve as the bound below which it lies."""
        least, digits = self._least_p_value, check_count("digits", digits)
        texts = [
            f"<{least:.2g}" if p < least and least > 10**-digits else format_p_value(p, digits)
            for p in frame["p_value"]
        ]
        return frame.assign(p_value=texts)

    def _reported(self, effects: Floats) -> Floats:
        """Put effects on the scale that the table reports."""
        return effects

    def _sources(self, rows: Sequence[int]) -> Floats:
        return np.stack([self._breakdown.by_source(row) for row in rows], axis=1)

    def _by_row(self, effects: Callable[..., Floats], variable: Hashable) -> pd.DataFrame:
        if variable is not None:
            values = self._compute(effects, [self._row(variable)])
            return self._inputs.labelled(values[:, 0].T, KINDS)
        values = self._compute(effects, range(len(self._rows)))
        names = [f"{kind}_{label}" for label in self._labels() for kind in KINDS]
        return self._inputs.labelled(values.swapaxes(0, 1).reshape(len(names), -1).T, tuple(names))

    def _from_rows(self, chosen: Bools, row: int, alpha: float) -> Floats:
        """Return the (n, 6) columns of `tidy` for the effects of a change in the chosen rows."""
        if self._propagation is None:
            raise InputError(
                "These impacts hold no errors for a change in one unit. Call the fit's impacts() "
                "again."
            )
        evaluate = partial(self._breakdown.from_unit_draws, chosen, row)
        return self._tabulated(self._propagation.inference(evaluate), alpha)

    def _tabulated(self, inference: Inference, alpha: float) -> Floats:
        return inference(alpha)

    def _table(self, kind: str, alpha: float = 0.05) -> pd.DataFrame:
        parts = np.split(
            self._tabulated(self._inference, check_number("alpha", alpha, 0, 1)), len(KINDS)
        )
        index = self._groups.index(self._rows).copy()
        return pd.DataFrame(parts[KINDS.index(kind)], index, list(TIDY_COLUMNS), copy=True)

    def _tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        return {kind: self._table(kind, alpha) for kind in KINDS}

    def _labels(self) -> list[str]:
        return [_label(row) for row in self._rows]

    def _row(self, variable: Hashable) -> int:
        """Find a row by its label, or by its variable if that has only one row."""
        labels, wanted = self._labels(), _label(variable)
        if wanted in labels:
            return labels.index(wanted)
        variables, stem = self._rows.get_level_values(-1), f"{wanted}["
        rows = [
            label
            for label, own in zip(labels, variables, strict=True)
            if variable is None or label.startswith(stem) or f"{own}[".startswith(stem)
        ]
        if len(rows) > 1:
            raise InputError(f"Say which effect is meant: variable may be {listing(rows, 30)}.")
        return labels.index(rows[0] if rows else check_variable(variable, labels, "variable"))

    def _observations_of(self, unit: Hashable) -> Bools:
        if not isinstance(unit, Hashable):
            raise InputError(f"id is a {type(unit).__name__}. Give the id of one unit.")
        units = self._inputs.ids.unique()
        position = locate(pd.Index([unit], tupleize_cols=False), units)[0]
        if position < 0:
            raise InputError(f"The sample has no unit {unit!r}. Its ids are {listing(units)}.")
        return units.get_indexer(self._inputs.ids) == position

    def _compute(self, breakdown: Callable[..., Floats], *arguments: Any) -> Floats:
        with computing("Impacts"):
            return self._reported(breakdown(*arguments))


def _label(row: Hashable) -> str:
    """Join an outcome or a category to the variable, as a system's parameter names do."""
    return "~".join(map(str, row)) if isinstance(row, tuple) else str(row)
