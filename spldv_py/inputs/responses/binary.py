"""The reader of a binary response."""

import re
from collections.abc import Hashable
from typing import Any

import pandas as pd

from spldv_py.arrays import Floats, Ints
from spldv_py.errors import InputError, InputWarning, listing, warn
from spldv_py.inputs.formula.values import (
    check_distinct,
    codes_of,
    is_categorical,
    is_text,
    levels_of,
    refuse_numbers_as_text,
)
from spldv_py.inputs.responses.base import Response
from spldv_py.model.outcomes import BINARY, Outcome

# The first word of a label, after any code: "2. No".
_NO, _YES = (
    re.compile(rf"[\W\d]*({letter}$|({words})($|[ ,_-]))", re.IGNORECASE)
    for letter, words in (
        ("n", "no|not|non|none|never|false|nein|nee|nej|nei|nie|não|nao|(did|does|do) ?n[o']t"),
        ("y", "yes|true|oui|ja|sí|sì|si|sim|tak"),
    )
)


class BinaryResponse(Response):
    """0 and 1, truth values, or two labels of which R's second is 1."""

    levels: list[Hashable] | None = None

    def outcome(self, data: pd.DataFrame, rows: Ints) -> Outcome:
        """Return the binary outcome."""
        return BINARY

    def _learn(self, values: pd.Series) -> None:
        if is_text(values) or is_categorical(values):
            self.levels = levels = levels_of(values)
            check_distinct(levels, f"The response {self.label}", strict=True)
            if len(levels) > 2:
                refuse_numbers_as_text(values)
                raise self._not_binary(levels)
            if len(levels) < 2:
                raise self._constant(repr(levels[0]))
            if self.expression.tree.kind == "column":
                self._warn_if_reversed(*levels)

    def check(self, outcome: Outcome, y: Floats, Z: Floats, rows: pd.Index) -> None:
        """Refuse a sample with only one outcome."""
        if y.min() == y.max():
            raise self._constant(f"{y[0]:g}" if self.levels is None else self.levels[int(y[0])])

    def _constant(self, value: object) -> InputError:
        return InputError(
            f"The response {self.label} is constant: it is {value} in every row used. A binary "
            "model needs both outcomes; check how it is coded, and any subset."
        )

    def notes(self) -> list[tuple[str, str]]:
        """Say which label is 1."""
        if self.levels is None:
            return []
        return [("Outcome coding", f"1 is {self.levels[1]!r}, 0 is {self.levels[0]!r}")]

    def _warn_if_reversed(self, zero: Hashable, one: Hashable) -> None:
        """Surveys code Yes as 1 and No as 2, which makes No the second label."""
        denies, affirms = (
            [bool(word.match(str(label))) for label in (zero, one)] for word in (_NO, _YES)
        )
        if denies == [False, True] or affirms == [True, False]:
            warn(
                f"The model is for the probability that {self.label} is {one!r}, its second label "
                f'as in R, and not {zero!r}. Write "{self.label} == {zero!r} ~ ..." to model '
                f'that instead, or "{self.label} == {one!r} ~ ..." to keep this without a warning.',
                InputWarning,
            )

    def _coded(self, values: pd.Series) -> Floats:
        if self.levels is not None:
            y = codes_of(values, self.levels, f"The response {self.label}").astype(float)
        elif values.dtype.kind in "biuf":
            y = values.to_numpy(float, copy=True)
        else:
            raise self._not_binary(values.drop_duplicates().tolist())
        if not ((y == 0) | (y == 1)).all():
            raise self._not_binary(values.drop_duplicates().sort_values().tolist())
        return y

    def _not_binary(self, values: list[Any]) -> InputError:
        return InputError(
            f"The response {self.label} must be binary (0 and 1, true and false, or two labels), "
            f"and has the values {listing(map(repr, values))}. Recode it, or write a condition "
            "such as 'y > 0 ~ x'."
        )
