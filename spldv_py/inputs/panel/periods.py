"""A panel's periods: which rows share one, their order, and the gaps between them.

Order and gaps both follow from where each label lies in time. A set of labels is read in every way
that fits them all: as dates, or as a count such as "wave 7". Readings that disagree on the order
leave it unknown. Otherwise the one with fewest gaps is taken.
"""

import re
from collections.abc import Iterator
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Floats, Ints
from spldv_py.errors import InputError, InputWarning, listing, warn
from spldv_py.inputs.formula.values import check_distinct, is_categorical, is_text, levels_of, plain
from spldv_py.inputs.tables import any_of, missing_in

_YEAR_FIRST = re.compile(r"\d{4}(\D+\d+)*")
# Waves are evident if the pauses between them are this many times as long as any within one.
# Reports in March and December then stay apart, since either could begin the year.
_LONGER_PAUSE = 4
_NUMBER_THEM = "number them 1, 2, 3 and so on"
_MONTHS = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_FIELDS = {
    "Y": r"(?P<year>[12]\d{3})",
    "YY": r"(?P<short_year>\d\d)",
    "H": r"(?P<half>[12])",
    "Q": r"(?P<quarter>[1-4])",
    "M": r"(?P<month>\d\d?)",
    "MM": r"(?P<month>\d\d)",
    "W": r"(?P<week>\d\d?)",
    "WW": r"(?P<week>\d\d)",
    "S": r"(?P<stata_week>\d\d?)",
    "D": r"(?P<day>\d\d?)",
}
# Dates as `_words` spells them, where "Jan" is "m 1". Any may follow a word, such as "FY".
_FORMS = [
    re.compile(r"(?:[a-z]{2,} )?" + form.format(**_FIELDS) + "(?: 0+)*")
    for form in (
        *("{Y}", "[a-z] {Y}", "{Y} [hs] {H}", "[hs] {H} {Y}"),
        *("{Y} q {Q}", "q {Q} {Y}", "{Q} q {Y}", "{Y}{Q}"),
        *("{Y} (?:m )?{M}", "(?:m )?{M} {Y}", "m {M} {YY}", "{Y}{MM}"),
        *("{Y} (?:w|week) {W}", "(?:w|week) {W} {Y}", "{Y}{WW}", "{Y} stata {S}"),
        *("{Y} (?:m )?{M} {D}", "{D} (?:m )?{M} {Y}", "(?:m )?{M} {D} {Y}", "{Y}{MM}{D}"),
        r"{Y} ?(?:\d\d|\d{{4}})",  # 2018/19 or 1990-1994, which are placed by their first year
    )
]
_DASH = "[-−–]"
_MINUS = re.compile(rf"(^t\s*{_DASH}\s*|[\s(_=]{_DASH})\d")
_BACKWARDS = {"ago", "before", "prior", "pre", "lag", "minus", "bc", "bce"}
_EPOCH, _DAY = datetime(1970, 1, 1), timedelta(days=1)
# Months and years differ in length by much less than this, and a missing period doubles a step.
_GAP = 1.5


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


class Spans(NamedTuple):
    """The first and last moment of each label: in days if they are ``dated``, or else a count."""

    start: Floats
    end: Floats
    dated: bool

    @property
    def are_days(self) -> bool:
        """Whether each label is a day, or a moment of one."""
        return self.dated and bool((self.end - self.start <= 1).all())


def ticks_of(labels: pd.Index) -> Floats | None:
    """Return the place of each of some distinct labels, or None if their order is not evident.

    >>> ticks_of(pd.Index(["t-2", "t", "t-1"])).tolist()
    [-2.0, 0.0, -1.0]
    """
    spans = spans_of_labels(labels)
    return None if spans is None else spans.start


def is_alphabetical(labels: pd.Index) -> bool:
    """Say whether these are texts in the order that sorting gives."""
    if not all(isinstance(label, str) for label in labels):
        return False
    return list(labels) in (sorted(labels), levels_of(labels))


def are_sorted_words(labels: pd.Index) -> bool:
    """Say whether only spelling orders them. Two are so by chance, and "a", "b", "c" on purpose."""
    if len(labels) < 3 or not is_alphabetical(labels) or ticks_of(labels) is not None:
        return False
    lettered = all(re.search(r"^\W*[^\W\d](\W|$)|\W[^\W\d]$|^\W*\d", label) for label in labels)
    return not lettered


def gaps_between(ticks: Floats) -> Ints:
    """Return the positions of the rising ticks that come just after a gap."""
    steps = np.diff(ticks)
    return np.flatnonzero(steps > _GAP * steps.min(initial=np.inf)) + 1


def spans_of_labels(labels: pd.Index) -> Spans | None:
    """Read some distinct labels, of any type."""
    if isinstance(labels, pd.DatetimeIndex):
        days = (labels.tz_localize(None).to_numpy() - np.datetime64(_EPOCH)) / np.timedelta64(_DAY)
        return Spans(days, days, dated=True)
    if isinstance(labels, pd.PeriodIndex):
        first, last = (labels.asfreq("s", end).asi8 / 86_400 for end in ("S", "E"))
        return Spans(first, last, dated=True)
    if labels.dtype.kind in "biufm":  # whole numbers may be dates too, such as 201912
        numbers = pd.to_numeric(labels.to_series()).to_numpy(float)
        if labels.dtype.kind == "m" or not ((numbers % 1 == 0) & (abs(numbers) < 1e9)).all():
            return Spans(numbers, numbers, dated=False)
        labels = pd.Index(numbers.astype(int))
    texts = [str(label).strip() for label in labels]
    words = [_words(text) for text in texts]
    readings = list(_as_dates(texts, words))
    if len({np.argsort(each.start).tobytes() for each in readings}) > 1:
        return None
    counts = _as_counts(texts, words)
    if counts is not None and len(set(counts)) == len(counts):
        readings.append(Spans(counts, counts, dated=False))
    if not readings:
        return None
    order = np.argsort(readings[0].start)
    rising = [each for each in readings if (np.diff(each.start[order]) >= 0).all()]
    return min(rising, key=lambda each: len(gaps_between(each.start[order])))


def _words(text: str) -> list[str]:
    """Split a label into its words and numbers. A month's name becomes "m" and its number."""
    words = []
    for word in re.findall(r"\d{1,15}|[^\W\d_]+", re.sub(r"(?<=\d)w(?=\d)", "stata", text).lower()):
        months = [k for k, name in enumerate(_MONTHS, 1) if word[2:] and name.startswith(word)]
        words += ["m", str(months[0])] if months else [word]
    return words


def _as_dates(texts: list[str], words: list[list[str]]) -> Iterator[Spans]:
    for form in _FORMS:
        found = (form.fullmatch(" ".join(each)) for each in words)
        try:
            spans = [_span(match) for match in found]
        except ValueError:
            continue
        start, after = np.array([[(day - _EPOCH.date()).days for day in x] for x in spans]).T
        if len(set(start)) == len(start):
            yield Spans(start.astype(float), after - 1e-9, dated=True)
    if all(":" in text for text in texts):
        try:
            moments = [datetime.fromisoformat(text).replace(tzinfo=None) for text in texts]
        except ValueError:
            return
        days = np.array([(moment - _EPOCH) / _DAY for moment in moments])
        yield Spans(days, days, dated=True)


def _span(match: re.Match[str] | None) -> tuple[date, date]:
    """Return a label's first day, and the day after its last."""
    if match is None:
        raise ValueError("not of this form")
    field = {name: int(value) for name, value in match.groupdict().items()}
    # Two digits stand for 1969 to 2068, as in POSIX.
    year = field.get("year") or 1969 + (field["short_year"] - 69) % 100
    if "day" in field:
        return (first := date(year, field["month"], field["day"])), first + _DAY
    if "week" in field:
        return (first := date.fromisocalendar(year, field["week"], 1)), first + 7 * _DAY
    if "stata_week" in field:  # these start on 1 January, and the 52nd is a little longer
        return (first := date(year, 1, 1) + 7 * (field["stata_week"] - 1) * _DAY), first + 7 * _DAY
    lengths = {"month": 1, "quarter": 3, "half": 6}
    months, number = next(((lengths[x], field[x]) for x in lengths if x in field), (12, 1))
    years, month = divmod(months * number, 12)
    return date(year, months * (number - 1) + 1, 1), date(year + years, month + 1, 1)


def _as_counts(texts: list[str], words: list[list[str]]) -> Floats | None:
    """Read numbers, or labels that differ only in one number."""
    numbers = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").to_numpy(float)
    if np.isfinite(numbers).all():
        return numbers
    words = [[*each, "0"] if each == ["t"] else each for each in words]
    if len({len(each) for each in words}) > 1:
        return None
    changing = [column for column in zip(*words, strict=True) if len(set(column)) > 1]
    if len(changing) != 1 or not all(map(str.isdecimal, changing[0])):
        return None
    numbers = np.array([int(number) for number in changing[0]], dtype=float)
    if all(map(str.isalpha, texts)):  # the names of months, which may run from autumn to spring
        turns = ((numbers - first) % 12 for first in numbers)
        return next((x for x in turns if x.max() < len(x) < 12), numbers)
    # The dash of "wave-1" is no minus sign. That of "t-1" is, and so is one that some labels lack.
    dashed = np.array([bool(re.search(rf"{_DASH}\s*\d+\D*$", text)) for text in texts])
    signed = not dashed.all() or all(_MINUS.search(text.lower()) for text in texts)
    backwards = (dashed & signed) | bool(_BACKWARDS.intersection(words[0]))
    return np.where(backwards, -numbers, numbers)
