"""Responses that are not binary: ordered categories, and numbers censored at limits."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from numbers import Real

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats, Ints
from spldv_py.errors import InputError, InputWarning, listing, warn
from spldv_py.inputs.formula.equation import Response
from spldv_py.inputs.formula.evaluation import Expression
from spldv_py.inputs.formula.factors import commutes, order_error
from spldv_py.inputs.formula.values import (
    codes_of,
    is_categorical,
    is_text,
    numbers,
    refuse_numbers_as_text,
)
from spldv_py.inputs.tables import find_column
from spldv_py.model.outcomes import BINARY, Censored, Ordered, Outcome

MOST_CATEGORIES = 20
# A number with fewer distinct values has ties everywhere, so a heap at one end shows nothing.
_FEWEST_VALUES, _SMALLEST_HEAP = 10, 5


class NonBinaryResponse(Response, ABC):
    """A response that brings its own `Outcome`."""

    @abstractmethod
    def outcome(self, data: pd.DataFrame, rows: Ints) -> Outcome:
        """Return how y follows from y* in these rows."""

    @abstractmethod
    def _learn(self, values: pd.Series) -> None:
        """Check the sample's values, and keep what is needed to code others."""

    def learn(self, frame: pd.DataFrame) -> Floats:
        """Return the sample's outcomes."""
        values = self._values(frame, learn=True)
        self._learn(values)
        y, rotated = self._coded(values), np.roll(np.arange(len(frame)), 1)
        if self.expression.is_foreign and not commutes(self.read, frame, y, rotated):
            raise order_error(self.label)
        return y

    def notes(self) -> list[tuple[str, str]]:
        """Leave the description of the outcome to `outcome_notes`."""
        return []


class OrderedResponse(NonBinaryResponse):
    """An ordered categorical, or evenly spaced whole numbers. y counts its categories from 0."""

    categories: list[Hashable]

    def outcome(self, data: pd.DataFrame, rows: Ints) -> Outcome:
        """Return the categories."""
        return Ordered(tuple(self.categories))

    def check_varies(self, y: Floats) -> None:
        """Refuse an empty category, whose cuts would meet."""
        counts = np.bincount(y.astype(int), minlength=len(self.categories))
        if np.count_nonzero(counts) < 2:
            raise InputError(
                f"The response {self.label} is constant: it is {self.categories[int(y[0])]!r} in "
                "every row used. Check how it is coded, and any subset."
            )
        if empty := [self.categories[k] for k in np.flatnonzero(counts == 0)]:
            raise InputError(
                f"The response {self.label} has an empty category: no row used is "
                f"{listing(map(repr, empty))}, so its cuts cannot be estimated. Merge it with a "
                f"neighbour, or drop it with .cat.remove_categories({empty})."
            )

    def _learn(self, values: pd.Series) -> None:
        if is_categorical(values) and (values.cat.ordered or self._is_factor_of_numbers(values)):
            self.categories = values.cat.categories.tolist()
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

    def _is_factor_of_numbers(self, values: pd.Series) -> bool:
        """Recognise ``factor(y) ~ x``, which is how R's polr is given numbered categories."""
        levels = values.cat.categories
        rising = levels.dtype.kind in "iuf" and levels.is_monotonic_increasing
        return rising and self.expression.tree.kind == "call"

    def _whole_numbers(self, values: pd.Series) -> list[Hashable]:
        distinct = np.unique(_as_numbers(values, self.label))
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
        return codes_of(values, self.categories, f"The response {self.label}").astype(float)


class CensoredResponse(NonBinaryResponse):
    """Numbers. Each limit is a number, the name of a column, or None."""

    def __init__(self, label: str, expression: Expression, *, left: object, right: object) -> None:
        super().__init__(label, expression)
        self.limits = {"left": left, "right": right}
        for side, limit in self.limits.items():
            is_number = isinstance(limit, Real) and not isinstance(limit, bool) and limit == limit
            if not (limit is None or isinstance(limit, str) or is_number):
                found = repr(limit) if np.isscalar(limit) else f"a {type(limit).__name__}"
                raise InputError(
                    f"{side} is {found}. Give a number, the name of a column that holds each "
                    "row's limit, or None for no limit."
                )

    @property
    def limit_columns(self) -> list[str]:
        """The limits that were given as names."""
        return [limit for limit in self.limits.values() if isinstance(limit, str)]

    def outcome(self, data: pd.DataFrame, rows: Ints) -> Outcome:
        """Return the limits of these rows."""
        left, right = (self._limit(side, data, rows) for side in self.limits)
        if (crossed := np.flatnonzero(left >= right)).size:
            where = f" in rows {listing(data.index[rows[crossed]])}"
            raise InputError(
                f"The limits cross{where if crossed.size < len(rows) else ''}: left is "
                f"{left[crossed[0]]:g} and right is {right[crossed[0]]:g}. left must be below "
                "right. It is 0 by default; pass left=None for no lower limit."
            )
        return Censored(left, right)

    def warn_of_heaps(self, outcome: Censored, y: Floats) -> None:
        """Warn if many rows share the least or the greatest value, and no limit censors them."""
        values, counts = np.unique(y[outcome.bounds(y).exact], return_counts=True)
        if len(values) < _FEWEST_VALUES:
            return
        heap = max(_SMALLEST_HEAP, len(y) / 50, 3 * counts[1:-1].max())
        ends = {
            "left": (0, "least", y <= outcome.left),
            "right": (-1, "greatest", y >= outcome.right),
        }
        for side, (end, extreme, censored) in ends.items():
            limit = self.limits[side]
            declined = limit in (-np.inf, np.inf) or (side == "left" and limit is None)
            if counts[end] >= heap and counts[end] > censored.sum() and not declined:
                value, none = repr(float(values[end])), "-inf" if end == 0 else "inf"
                warn(
                    f"The response {self.label} is {value}, its {extreme} uncensored value, in "
                    f"{counts[end]:,} rows. If it is censored there, pass {side}={value}. If not, "
                    f"{side}=float('{none}') says so.",
                    InputWarning,
                )

    def check_varies(self, y: Floats) -> None:
        """Leave the checks to `check_censoring`, which knows the limits."""

    def _limit(self, side: str, data: pd.DataFrame, rows: Ints) -> Floats:
        limit, absent = self.limits[side], -np.inf if side == "left" else np.inf
        if not isinstance(limit, str):
            return np.full(len(rows), absent if limit is None else limit, dtype=float)
        column = find_column(data, limit).iloc[rows]
        if (missing := column.isna().to_numpy()).any():
            raise InputError(
                f"The column {limit}, given as {side}, is missing in rows "
                f"{listing(column.index[missing])}. Fill it in; for a row without that limit, "
                f"with float('{absent}')."
            )
        return _as_numbers(column, limit, f"The column given as {side},")

    def _learn(self, values: pd.Series) -> None:
        """Keep nothing: numbers need no coding."""

    def _coded(self, values: pd.Series) -> Floats:
        y = np.array(_as_numbers(values, self.label))
        if np.isnan(y).any():
            raise InputError(
                f"The response {self.label} is not a number in rows "
                f"{listing(values.index[np.isnan(y)])}. Check the domain of its functions."
            )
        return y


def outcome_of(response: Response, data: pd.DataFrame, rows: Ints) -> Outcome:
    """Return how this response follows from its latent value."""
    return response.outcome(data, rows) if isinstance(response, NonBinaryResponse) else BINARY


def check_censoring(outcome: Censored, y: Floats, label: str, index: pd.Index) -> None:
    """Refuse a sample in which σ cannot be learnt from values seen exactly."""
    if (infinite := np.isinf(y)).any():
        raise InputError(
            f"The response {label} is infinite in rows {listing(index[infinite])}. Give a finite "
            "limit on that side, at which they are censored."
        )
    exact = y[outcome.bounds(y).exact]
    if not exact.size:
        raise InputError(
            f"Every row is censored: no value of {label} lies strictly between left and right. "
            "Check the limits (left is 0 by default), or for two outcomes use sbinary_ris."
        )
    if exact.min() == exact.max():
        raise InputError(
            f"The response {label} is {exact[0]:g} wherever it is not censored, so sigma cannot "
            "be estimated. Check the limits, or for two outcomes use sbinary_ris."
        )


def outcome_notes(outcome: Outcome, y: Floats) -> list[tuple[str, str]]:
    """Count the rows in each category, at each limit, and not seen."""
    unseen, notes = np.isnan(y), []
    if isinstance(outcome, Ordered):
        counts = np.bincount(y[~unseen].astype(int), minlength=len(outcome.categories))
        pairs = zip(outcome.categories, counts, strict=True)
        notes.append(("Categories", " < ".join(f"{name} ({count:,})" for name, count in pairs)))
    elif isinstance(outcome, Censored):
        sides = [("left", outcome.left, y <= outcome.left)]
        sides.append(("right", outcome.right, y >= outcome.right))
        parts = [
            f"{at.sum():,} on the {side}, at "
            + (f"{limit[0]:g}" if (limit == limit[0]).all() else "each row's own limit")
            for side, limit, at in sides
            if np.isfinite(limit).any()
        ]
        notes.append(("Censored rows", "; ".join(parts) or "none"))
        if beyond := np.count_nonzero((y < outcome.left) | (y > outcome.right)):
            notes.append(("Beyond a limit", f"{beyond:,} values, taken as censored at it"))
    if unseen.any():
        notes.append(("Unseen outcomes", f"{unseen.sum():,} more rows, kept as neighbours"))
    return notes


def _as_numbers(values: pd.Series, name: str, role: str = "The response") -> Floats:
    try:
        return numbers(values)
    except TypeError:
        raise InputError(
            f"{role} {name} must hold numbers, and has {listing(map(repr, values.unique()), 3)}. "
            "Convert it with pandas.to_numeric; for ordered labels use sordered."
        ) from None
