"""The reader of an ordered response."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Floats, Ints
from spldv_py.errors import InputError, InputWarning, listing, warn
from spldv_py.inputs.formula.evaluation import Expression
from spldv_py.inputs.formula.values import codes_of, is_categorical, is_text, refuse_numbers_as_text
from spldv_py.inputs.panel.periods import are_sorted_words, is_alphabetical, ticks_of
from spldv_py.inputs.responses.base import Response
from spldv_py.inputs.row_variables import as_numbers
from spldv_py.model.outcomes import Ordered, Outcome

MOST_CATEGORIES = 20

_NO_ANSWER = re.compile(
    r"\W*(-?\d+\W+)?(n/?a|nan|dk\b.*|(do ?n.?t|does ?n.?t) (know|apply).*|can ?n?.?t (say|choose)"
    r"|refus.*|declined.*|prefer not.*|no (answer|response|opinion)|missing.*|unknown|unsure|iap"
    r"|not (sure|applicable|asked|answered|stated|ascertained)|inapplicable|skipped.*|)\W*",
    re.IGNORECASE,
)
# Surveys code a missing answer as a negative number, or in sevens, eights and nines.
_CODE = re.compile(r"-\d+|[789]+|9+[56]")
_LEADING_NUMBER = r"^\D*?(-?\d+(?:\.\d+)?)"
# Numbers in different units do not compare: "6 months" and "1 year", "500" and "2k" or "1.000".
_UNIT = re.compile(
    r"(?<![a-z])(k|k?m|bn|thousand|[mb]illion|minute|hour|day|week|month|year|\.(?=000))s?(?![a-z])"
)


class OrderedResponse(Response):
    """An ordered categorical, or evenly spaced whole numbers. y counts its categories from 0."""

    categories: list[Hashable]

    def __init__(self, label: str, expression: Expression, *, free: bool = False) -> None:
        super().__init__(label, expression)
        self.has_constant = free

    def outcome(self, data: pd.DataFrame, rows: Ints) -> Outcome:
        """Return the categories."""
        return Ordered(tuple(self.categories), self.has_constant)

    def check(self, outcome: Outcome, y: Floats, Z: Floats, rows: pd.Index) -> None:
        """Check the outcomes, and that the model has a level of its own."""
        super().check(outcome, y, Z, rows)
        if Z.size and (Z[:, 0] == 1).all():
            return
        if not np.allclose(Z @ np.linalg.lstsq(Z, np.ones(len(Z)))[0], 1):
            warn(
                "The formula has no intercept, and the first cut is still held at zero, which "
                'restricts the model. For that of polr and oprobit, pass cuts="free".',
                InputWarning,
            )

    def _learn(self, values: pd.Series) -> None:
        if is_categorical(values) and (values.cat.ordered or self._is_ordered_by_call(values)):
            self.categories = self._in_order(self._in_use(values))
            self._warn_of_non_answers()
        elif is_text(values) or is_categorical(values):
            refuse_numbers_as_text(values)
            shown = listing(map(repr, values.drop_duplicates()))
            raise InputError(
                f"The response {self.label} holds labels without an order: {shown}. Give them "
                "one, with pandas.Categorical(column, categories=[lowest, ..., highest], "
                "ordered=True)."
            )
        else:
            self.categories = self._whole_numbers(values)
        if len(self.categories) > MOST_CATEGORIES:
            raise self._too_many(len(self.categories))

    def _is_ordered_by_call(self, values: pd.Series) -> bool:
        """Recognise ``factor(y)`` of numbers and ``factor(y, levels)``, as given to polr."""
        levels = values.cat.categories
        rising = levels.dtype.kind in "iuf" and levels.is_monotonic_increasing
        return self._lists_levels or (rising and self.expression.tree.kind == "call")

    @property
    def _lists_levels(self) -> bool:
        tree = self.expression.tree
        if tree.kind != "call" or tree.parts[0].text not in ("factor", "ordered", "C", "cut"):
            return False
        return any(x.kind != "keyword" or x.value in ("levels", "breaks") for x in tree.parts[2:])

    def _in_use(self, values: pd.Series) -> pd.Index:
        """Leave out the categories for a missing answer that no row has."""
        levels = values.cat.categories
        return levels[levels.isin(values.unique()) | ~_are_no_answers(levels)]

    def _in_order(self, levels: pd.Index) -> list[Hashable]:
        """Put labels that were only sorted as text in their evident order, or warn."""
        if self._lists_levels or not is_alphabetical(levels):
            return levels.tolist()
        leading = _leading_numbers(levels)
        places = leading if np.unique(leading[~np.isnan(leading)]).size == len(levels) else None
        units = {frozenset(_UNIT.findall(str(x).lower())) for x in levels[np.abs(leading) > 0]}
        mixed = len(units) > 1 and (np.diff(np.sort(leading)) != 1).any()  # unless they are codes
        if not mixed and (places := ticks_of(levels) if places is None else places) is not None:
            return levels[np.argsort(places)].tolist()
        if mixed or are_sorted_words(levels):
            warn(
                f"The categories of {self.label} are in alphabetical order: "
                f"{' < '.join(levels)}. Give their real order, even if it is this one, as in "
                '\'ordered(y, levels = c("low", "mid", "high")) ~ x\'.',
                InputWarning,
            )
        return levels.tolist()

    def _warn_of_non_answers(self) -> None:
        levels = pd.Index(self.categories)
        found = levels[_are_no_answers(levels)].tolist()
        if found and self.expression.columns:
            warn(
                f"The response {self.label} has {listing(map(repr, found))} among its ordered "
                "categories, which looks like a missing answer. If it is one, leave those rows out "
                f'with subset="!({self.expression.columns[0]} %in% {found})", or make them missing '
                'and pass na_action="latent". If not, give the category another label.',
                InputWarning,
            )

    def _whole_numbers(self, values: pd.Series) -> list[Hashable]:
        distinct = np.unique(as_numbers(values, f"The response {self.label}"))
        if len(distinct) > MOST_CATEGORIES:
            raise self._too_many(len(distinct))
        as_ordered = "make it an ordered categorical: pandas.Categorical(column, ordered=True)"
        if not (np.isfinite(distinct) & (distinct == distinct.round())).all():
            raise InputError(
                f"The response {self.label} has values that are not whole numbers: "
                f"{listing(f'{x:g}' for x in distinct)}. If they are categories, {as_ordered}."
            )
        steps = np.diff(distinct)
        if (wide := np.flatnonzero(steps > steps.min(initial=np.inf))).size:
            gaps = listing(f"between {distinct[k]:.0f} and {distinct[k + 1]:.0f}" for k in wide)
            raise InputError(
                f"The response {self.label} has an empty category: no row lies {gaps}. If a number "
                "is a code for a missing answer, replace it by a missing value. If the values are "
                f"right as they are, {as_ordered}."
            )
        return [bool(x) if values.dtype.kind == "b" else int(x) for x in distinct]

    def _too_many(self, count: int) -> InputError:
        return InputError(
            f"The response {self.label} has {count:,} categories, and an ordered model takes at "
            f"most {MOST_CATEGORIES}. Merge some with pandas.cut, or model it as a number with "
            "stobit (left=None if it is not censored)."
        )

    def _coded(self, values: pd.Series) -> Floats:
        codes = codes_of(values, self.categories, f"The response {self.label}")
        if (codes < 0).any():
            raise InputError(
                f"The response {self.label} has no category in {(codes < 0).sum():,} rows. If it "
                "is made by cut, let the breaks cover every value: use -Inf and Inf, or "
                "include.lowest = TRUE."
            )
        return codes.astype(float)


def _are_no_answers(levels: pd.Index) -> Bools:
    texts = [str(label).lower().replace("do not", "dont") for label in levels]
    return _far_codes(levels) | [_NO_ANSWER.fullmatch(text) is not None for text in texts]


def _leading_numbers(levels: pd.Index) -> Floats:
    """Return the first number of each label, with "under 5" before "5-9"; NaN if it has none."""
    texts = pd.Series(levels.map(str)).str.replace(r"(?<=\d),(?=\d{3})", "", regex=True)
    numbers = texts.str.extract(_LEADING_NUMBER)[0].to_numpy(float, na_value=np.nan)
    below = texts.str.contains(r"^\s*(?:<|≤|under|below|less|up to)", case=False).to_numpy(bool)
    above = texts.str.contains(r"^\s*(?:>|over|above|more)", case=False).to_numpy(bool)
    return np.nextafter(numbers, np.select([below, above], [-np.inf, np.inf], numbers))


def _far_codes(levels: pd.Index) -> Bools:
    """Mark the numbers that are spelt like codes, and lie well away from all the answers."""
    numbers = pd.to_numeric(pd.Series(levels.map(str)), errors="coerce").to_numpy(float)
    coded = np.array([bool(_CODE.fullmatch(f"{x:g}")) for x in numbers])
    answers = np.sort(numbers[~coded & ~np.isnan(numbers)])
    if len(answers) < 2:
        return coded & np.isnan(numbers).any()  # a number that value labels left out
    step = np.diff(answers).max()
    low, high = answers[[0, -1]]
    for value in np.sort(numbers[numbers > high]):  # a scale may itself run on to 7, 8 and 9
        high = value if value - high <= step else high
    for value in np.sort(numbers[numbers < low])[::-1]:
        low = value if low - value <= step else low
    return coded & ((numbers < low) | (numbers > high))
