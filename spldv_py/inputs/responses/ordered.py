"""The reader of an ordered response."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats, Ints
from spldv_py.errors import InputError, listing
from spldv_py.inputs.formula.values import codes_of, is_categorical, is_text, refuse_numbers_as_text
from spldv_py.inputs.responses.base import Response
from spldv_py.inputs.row_variables import as_numbers
from spldv_py.model.outcomes import Ordered, Outcome

MOST_CATEGORIES = 20


class OrderedResponse(Response):
    """An ordered categorical, or evenly spaced whole numbers. y counts its categories from 0."""

    categories: list[Hashable]

    def outcome(self, data: pd.DataFrame, rows: Ints) -> Outcome:
        """Return the categories."""
        return Ordered(tuple(self.categories))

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
        return codes_of(values, self.categories, f"The response {self.label}").astype(float)
