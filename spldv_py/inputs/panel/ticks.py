"""Where a label lies in time. The order of periods and their gaps both follow from that.

A set of labels is read in every way that fits them all: as dates, or as a count such as "wave 7".
Readings that disagree on the order leave it unknown. Otherwise the one with fewest gaps is taken.
"""

import re
from collections.abc import Iterator
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats, Ints
from spldv_py.inputs.formula.values import levels_of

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
