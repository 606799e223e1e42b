"""A panel's periods: which rows share one, their order, and the gaps between them."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Floats, Ints
from spldv_py.errors import InputError, InputWarning, listing, warn
from spldv_py.inputs.formula.values import check_distinct, is_categorical, is_text, plain
from spldv_py.inputs.panel.ticks import (
    are_sorted_words,
    gaps_between,
    is_alphabetical,
    spans_of_labels,
    ticks_of,
)
from spldv_py.inputs.tables import any_of, missing_in

_YEAR_FIRST = re.compile(r"\d{4}(\D+\d+)*")
# Waves are evident if the pauses between them are this many times as long as any within one.
# Reports in March and December then stay apart, since either could begin the year.
_LONGER_PAUSE = 4
_NUMBER_THEM = "number them 1, 2, 3 and so on"


class Calendar(NamedTuple):
    """The period of each row."""

    period: Ints  # a position in `periods`, or -1
    periods: pd.Index
    times: pd.Series  # the time column, with one label for each period
    after_gaps: tuple[int, ...] | None = None  # such periods, if units start afresh after a gap

    @classmethod
    def of(cls, times: pd.Series, units: pd.Series, keep: Bools | None, timed: bool) -> "Calendar":
        """List the periods of the kept rows, or of all. If ``timed``, their order must be sure."""
        dated = ~any_of(missing_in(times.to_frame(), [times.name]), len(times))
        keep = dated if keep is None else keep
        times = _by_wave(times, units, dated)
        period = np.full(len(times), -1)
        period[keep], periods = order_periods(times[keep], timed=timed)
        if (others := dated & ~keep).any():
            period[others] = periods.get_indexer(pd.Index(times[others]))
        return cls(period, periods, times[dated])

    def gaps(self) -> dict[int, str]:
        """Describe each gap, under the position of the period after it."""
        periods, times = self.periods, self.times
        if len(periods) < 2:
            return {}
        ticks = ticks_of(periods)
        if is_declared(times):
            if ticks is not None and (np.diff(ticks) > 0).all() and gaps_between(ticks).size:
                self._doubt("are not evenly spaced, but are consecutive categories")
            ticks = times.cat.categories.get_indexer(periods).astype(float)
        elif ticks is None:
            self._doubt("do not show how far apart they are")
            ticks = np.arange(len(periods), dtype=float)
        found = {t: f" between {periods[t - 1]} and {periods[t]}" for t in gaps_between(ticks)}
        if len(times) > np.count_nonzero(self.period >= 0):
            every = order_periods(times, timed=False)[1]
            places = every.get_indexer(periods)
            for t in np.flatnonzero(np.diff(places) > 1) + 1:
                unused = listing(every[places[t - 1] + 1 : places[t]])
                found.setdefault(t, f": no row of {unused} is in use")
        return dict(sorted(found.items()))

    def describe(self, gaps: dict[int, str]) -> str:
        """Begin a message about these gaps."""
        found = listing(f"a gap{where}" for where in gaps.values())
        return f"The time column {self.times.name} has {found}"

    def warn_of_gaps(self) -> None:
        """Warn if whole periods seem to be missing, since durations count those present."""
        if gaps := self.gaps():
            warn(
                f"{self.describe(gaps)}. The periods in the data are treated as consecutive; if "
                f"they are, {_NUMBER_THEM}.",
                InputWarning,
            )

    def _doubt(self, fault: str) -> None:
        warn(
            f"The periods of {self.times.name} ({listing(self.periods)}) {fault}, so each is taken "
            f"to follow the one before. If it does, {_NUMBER_THEM}; if not, give dates.",
            InputWarning,
        )


def is_declared(column: pd.Series) -> bool:
    """Say whether the column's type gives the order: it is ordered, and not by mere spelling."""
    if not (is_categorical(column) and column.cat.ordered):
        return False
    labels = column.cat.categories
    ticks = ticks_of(labels) if is_alphabetical(labels) else None
    return ticks is None or bool((np.diff(ticks) > 0).all())


def order_periods(column: pd.Series, *, timed: bool) -> tuple[Ints, pd.Index]:
    """Return each row's period and the periods in order. If ``timed``, the order must be sure."""
    if is_declared(column):
        used = column.cat.remove_unused_categories().cat
        if timed:
            _warn_if_sorted_words(used.categories, column.name)
        return used.codes.to_numpy(np.intp), used.categories.rename(column.name)
    codes, labels = _distinct(column)
    if is_text(labels):
        check_distinct(labels.tolist(), f"The time column {column.name}")
    has_text = is_text(labels) and any(isinstance(label, str) for label in labels)
    order = _text_order(labels, column.name, timed) if has_text else labels.argsort()
    return np.argsort(order)[codes], labels[order].rename(column.name)


def _distinct(column: pd.Series) -> tuple[Ints, pd.Index]:
    if is_categorical(column):
        column = column.astype(column.cat.categories.dtype)
    return pd.factorize(plain(column))


def _text_order(labels: pd.Index, name: object, timed: bool) -> Ints:
    if (ticks := ticks_of(labels)) is not None:
        return np.argsort(ticks)
    texts = [str(label).strip() for label in labels]
    # "2001 wave 3" precedes "2002 wave 1", however many waves a year has.
    alike = len({re.sub(r"\d+", "0", text) for text in texts}) == 1
    if len(texts) == 1 or (alike and all(map(_YEAR_FIRST.fullmatch, texts))):
        counts = [[int(digits) for digits in re.findall(r"\d{1,30}", text)] for text in texts]
        return np.array(sorted(range(len(texts)), key=counts.__getitem__))
    if timed:
        raise InputError(
            f"The time column {name} holds text whose order in time is not certain: "
            f"{listing(texts)}. Convert it to numbers, dates or an ordered category."
        )
    return np.argsort(texts)


def _warn_if_sorted_words(labels: pd.Index, name: object) -> None:
    """Warn of what ``ordered=True`` makes of words."""
    if are_sorted_words(labels):
        warn(
            f"The periods of {name} are in alphabetical order ({listing(labels)}), as pandas "
            f"leaves them if no categories are given. If that is their order, {_NUMBER_THEM}; if "
            "not, list the categories in order.",
            InputWarning,
        )


def _by_wave(times: pd.Series, units: pd.Series, dated: Bools) -> pd.Series:
    """Give the rows of each wave its commonest date."""
    if is_categorical(times) and times.cat.ordered:
        return times
    codes, labels = _distinct(times[dated])
    spans = spans_of_labels(labels) if len(labels) > 2 else None
    if spans is None or not spans.are_days:
        return times
    order = np.argsort(spans.start, kind="stable")
    day = np.argsort(order)[codes]
    wave = _waves(np.diff(spans.start[order]), day, pd.factorize(units[dated])[0], times.name)
    if wave[-1] == len(wave) - 1:
        return times
    rows = pd.Series(np.bincount(day))
    commonest = rows.groupby(wave).idxmax().to_numpy()[wave]
    examples = np.flatnonzero(dated)[np.unique(day, return_index=True)[1]]
    source = np.arange(len(times))
    source[dated] = examples[commonest[day]]
    return times.take(source).set_axis(times.index)


def _waves(pauses: Floats, day: Ints, unit: Ints, name: object) -> Ints:
    """Return each date's wave: the fewest runs of dates that no unit appears in twice."""
    count = len(pauses) + 1
    unit, day = np.divmod(np.unique((unit * count + day)[unit >= 0]), count)
    again = np.flatnonzero(unit[1:] == unit[:-1])
    if not again.size:
        return np.arange(count)
    steps = np.column_stack(np.divmod(np.unique(day[again] * count + day[again + 1]), count))
    # Between any two rows of a unit, the longest pause must end a wave.
    between = np.maximum.reduceat(np.append(pauses, 0), steps.ravel())[::2].min()
    within = pauses[pauses < between]
    if within.size and _LONGER_PAUSE * within.max() <= between:
        return np.append(0, np.cumsum(pauses >= between))
    if np.median(day[again + 1] - day[again]) > 1:
        warn(
            f"The time column {name} has {count:,} dates, and most units skip some of them. Each "
            "date is taken as a period, and only rows of the same date are neighbours. If the "
            "dates differ within a wave, give the wave as time=, such as the year from .dt.year; "
            f"if not, {_NUMBER_THEM}.",
            InputWarning,
        )
    return np.arange(count)
