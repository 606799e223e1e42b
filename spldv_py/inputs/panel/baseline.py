"""The pieces of a baseline hazard: spans of time, within each region if there are regions."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats, Ints
from spldv_py.errors import InputError, listing
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.formula.values import check_distinct, codes_of, levels_of
from spldv_py.inputs.panel.periods import Spans, is_declared, order_periods, spans_of_labels
from spldv_py.inputs.tables import find_column, take


@dataclass(frozen=True, eq=False)
class Baseline:
    """Cells are numbered span by span, and by region within a span."""

    breaks: tuple[Any, ...]
    region: Hashable = None
    regions: tuple[Hashable, ...] = ()
    fitted: tuple[int, ...] = ()  # the cells with rows at risk: each has a parameter

    @classmethod
    def of(cls, inputs: Inputs, breaks: object, region: Hashable) -> Self:
        """Find the regions and the cells that the sample has."""
        levels = [] if region is None else levels_of(_column(inputs, region))
        check_distinct([x for x in levels if isinstance(x, str)], f"The region column {region}")
        baseline = cls(check_breaks(breaks), region, tuple(levels))
        return replace(baseline, fitted=tuple(np.unique(baseline._cells(inputs)).tolist()))

    @property
    def names(self) -> list[str]:
        """The parameters' names."""
        return [self._name(cell) for cell in self.fitted]

    @property
    def unused(self) -> list[str]:
        """The names of the cells in which no unit is at risk."""
        cells = range((len(self.breaks) + 1) * max(len(self.regions), 1))
        return [self._name(cell) for cell in np.setdiff1d(cells, self.fitted)]

    @property
    def text(self) -> str:
        """Its description for a summary."""
        ends = [f"[{number}] up to {end}" for number, end in enumerate(self.breaks, 1)]
        spans = f"{', '.join(ends)}, [{len(ends) + 1}] later" if ends else "constant"
        return spans if self.region is None else f"{spans}; by {self.region}"

    def pieces(self, inputs: Inputs) -> Ints:
        """Return the position, among `names`, of each row's parameter."""
        cells = self._cells(inputs)
        if (unseen := np.setdiff1d(cells, self.fitted)).size:
            raise InputError(
                f"newdata has rows that need {listing(map(self._name, unseen))}, which the fit "
                "could not estimate: it had no unit at risk there. Drop those rows, or fit again "
                "with fewer breaks."
            )
        return np.searchsorted(self.fitted, cells)

    def indicators(self, inputs: Inputs) -> Floats:
        """Return a column for each parameter."""
        return np.eye(len(self.fitted))[self.pieces(inputs)]

    def _cells(self, inputs: Inputs) -> Ints:
        assert inputs.panel is not None
        times, periods = find_column(inputs.data, inputs.origin.options.time), inputs.panel.periods
        if is_declared(times):
            periods = pd.CategoricalIndex(periods, dtype=times.dtype, name=periods.name)
        span = spans_of(periods, self.breaks)[inputs.panel.period]
        if self.region is None:
            return span
        levels = list(self.regions)
        return span * len(levels) + codes_of(_column(inputs, self.region), levels, str(self.region))

    def _name(self, cell: int) -> str:
        if self.region is None:
            return f"log_hazard[{cell + 1}]"
        span, region = divmod(cell, len(self.regions))
        return f"log_hazard[{span + 1},{self.regions[region]}]"


def check_breaks(breaks: Any) -> tuple[Any, ...]:
    """Return the breaks as a tuple; a lone value is one break."""
    given = (
        [] if breaks is None else list(breaks) if pd.api.types.is_list_like(breaks) else [breaks]
    )
    for value in given:
        if (
            not pd.api.types.is_scalar(value)
            or pd.isna(value)
            or isinstance(value, bool | np.bool_)
        ):
            raise InputError(f"breaks has {value!r}. Give values of the time column, in order.")
    return tuple(
        x.item() if isinstance(x, np.generic) and isinstance(x, Real) else x for x in given
    )


def spans_of(periods: pd.Index, breaks: tuple[Any, ...]) -> Ints:
    """Count the breaks before each period: a span includes the break that ends it.

    >>> spans_of(pd.Index([1989, 1990, 1991]), (1990,)).tolist()
    [0, 0, 1]
    """
    if not breaks:
        return np.zeros(len(periods), dtype=np.intp)
    try:
        times, cuts = _comparable(periods, breaks)
        spans = np.sum([times > cut for cut in cuts], axis=0)
    except (TypeError, ValueError, KeyError):
        raise InputError(
            f"The breaks {listing(map(repr, breaks))} are not values like those of {periods.name}, "
            f"which runs from {periods[0]} to {periods[-1]}. Give the last period of each piece of "
            "the baseline but the final one."
        ) from None
    if not (cuts.is_monotonic_increasing and cuts.is_unique):
        raise InputError(f"breaks is {listing(breaks, 20)}. Give each once, in increasing order.")
    return spans


def _comparable(periods: pd.Index, breaks: tuple[Any, ...]) -> tuple[pd.Index, pd.Index]:
    """Put the periods' starts and the breaks' ends on one ordered scale."""
    if isinstance(periods, pd.CategoricalIndex):
        return pd.Index(periods.codes), pd.Index([periods.categories.get_loc(x) for x in breaks])
    if periods.dtype.kind in "biufm":
        return periods, pd.Index(breaks)
    if (spans := spans_of_labels(periods)) is not None and spans.dated:
        return pd.Index(spans.start), pd.Index([_end_of(x, periods, spans) for x in breaks])
    ranks = order_periods(pd.Series([*map(str, periods), *map(str, breaks)]), timed=True)[0]
    return pd.Index(ranks[: len(periods)]), pd.Index(ranks[len(periods) :])


def _end_of(label: Any, periods: pd.Index, spans: Spans) -> float:
    """Return the last moment of a break, so that "2006" covers the whole year."""
    if str(label) in (texts := list(map(str, periods))):
        return float(spans.end[texts.index(str(label))])
    if getattr(label, "tzinfo", None) and (zone := getattr(periods, "tz", None)):
        label = label.astimezone(zone)
    own = spans_of_labels(pd.Index([label]))
    if own is None or not own.dated:
        raise ValueError("not a date")
    return float(own.end[0])


def _column(inputs: Inputs, name: Any) -> pd.Series:
    return take(inputs.data, [name], inputs.rows)[name]
