"""A formula bound to the data: its response, its terms and the columns that they read."""

import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats
from spldv_py.errors import InputError, InputWarning, listing, warn
from spldv_py.inputs.formula.evaluation import Expression
from spldv_py.inputs.formula.factors import commutes, order_error
from spldv_py.inputs.formula.functions import Coded
from spldv_py.inputs.formula.scope import Scope, columns_in, unknown_column
from spldv_py.inputs.formula.terms import Terms, expand, label_of, removed_names, split
from spldv_py.inputs.formula.values import (
    check_distinct,
    codes_of,
    is_categorical,
    is_text,
    levels_of,
    plain,
    refuse_numbers_as_text,
    warn_of_partial_labels,
)
from spldv_py.inputs.tables import find_column

# The first word of a label, after any code: "2. No".
_NO, _YES = (
    re.compile(rf"[\W\d]*({letter}$|({words})($|[ ,_-]))", re.IGNORECASE)
    for letter, words in (
        ("n", "no|not|non|none|never|false|nein|nee|nej|nei|nie|não|nao|(did|does|do) ?n[o']t"),
        ("y", "yes|true|oui|ja|sí|sì|si|sim|tak"),
    )
)


class Response:
    """The outcome: 0 and 1, truth values, or two labels of which R's second is 1."""

    def __init__(self, label: str, expression: Expression) -> None:
        self.label, self.expression = label, expression
        self.levels: list[Hashable] | None = None

    @property
    def limit_columns(self) -> list[str]:
        """The columns that hold each row's limits, if the outcome is censored."""
        return []

    def learn(self, frame: pd.DataFrame) -> Floats:
        """Return the sample's outcomes, and remember which label is 1."""
        values = self._values(frame, learn=True)
        if is_text(values) or is_categorical(values):
            self.levels = levels = levels_of(values)
            check_distinct(levels, f"The response {self.label}", strict=True)
            if len(levels) > 2:
                refuse_numbers_as_text(values)
                raise self._not_binary(levels)
            if len(levels) < 2:
                raise self.constant(repr(levels[0]))
            if self.expression.tree.kind == "column":
                self._warn_if_reversed(*levels)
        y = self._coded(values)
        rotated = np.roll(np.arange(len(frame)), 1)
        if self.expression.is_foreign and not commutes(self.read, frame, y, rotated):
            raise order_error(self.label)
        return y

    def read(self, frame: pd.DataFrame) -> Floats:
        """Return the outcomes in other rows."""
        return self._coded(self._values(frame, learn=False))

    def check_varies(self, y: Floats) -> None:
        """Refuse a sample with only one outcome."""
        if y.min() == y.max():
            raise self.constant(f"{y[0]:g}" if self.levels is None else self.levels[int(y[0])])

    def constant(self, value: object) -> InputError:
        """Return the error for a sample with only one outcome."""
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

    def _values(self, frame: pd.DataFrame, learn: bool) -> pd.Series:
        values = self.expression(frame, learn=learn)
        if isinstance(values, Coded):  # ordered(y): contrasts mean nothing for a response
            values = values.values.as_ordered()
        if getattr(values, "shape", None) != (len(frame),):
            raise InputError(
                f"The response {self.label} does not have one value for each row. Name one column "
                "of the data, or a condition such as 'x > 35'."
            )
        return plain(values if isinstance(values, pd.Series) else pd.Series(values))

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


@dataclass(frozen=True, eq=False)
class Equation:
    """A formula whose names have all been found."""

    formula: str
    response: Response
    terms: Terms
    expressions: dict[str, Expression]  # by factor
    borrowed: tuple[str, ...]  # the caller's vectors, which were added to the data as columns

    @property
    def variables(self) -> list[str]:
        """The columns that the regressors read."""
        return self._read_by(self.expressions)

    @property
    def lagged_variables(self) -> list[str]:
        """The columns that the spatially lagged regressors read."""
        return self._read_by(label for term in self.terms.lagged for label in term)

    @property
    def columns(self) -> list[str]:
        """The columns that the response or the regressors read."""
        return list(dict.fromkeys(self.response.expression.columns + self.variables))

    def refuse_outcome(self, response: Response) -> None:
        """Raise if a regressor is made from the same columns as this response."""
        outcome = set(response.expression.columns)
        for label, expression in self.expressions.items():
            if outcome and outcome <= set(expression.columns):
                raise InputError(
                    f"The response {response.label} is also on the right of {self.formula!r}, in "
                    f"{label}. Remove it: the model itself supplies the outcome's spatial lag."
                )

    def _read_by(self, labels: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(x for label in labels for x in self.expressions[label].columns))


def bind(
    formula: str, data: pd.DataFrame, outside: Mapping[str, Any], keys: Iterable[Hashable]
) -> tuple[Equation, dict[str, pd.Series]]:
    """Return the equation, and those of the caller's variables that count as columns.

    A dot stands for every column but the response, the geometry and the ``keys``.
    """
    scope = Scope(data, outside)
    try:
        outcome = scope.bind(split(formula)[0])
        terms = expand(formula, _others(formula, data, {*columns_in(outcome), *keys}))
        trees = {label: scope.bind(node) for label, node in terms.factors.items()}
    except RecursionError:
        raise InputError("The formula has a term that is too long. Make it a column.") from None
    for node in removed_names(formula):
        Scope(data, outside).bind(node)
    for tree in (outcome, *trees.values()):
        if tree.kind in ("captured", "constant"):
            raise _not_a_column(tree.value, data, outside)
    for tree in trees.values():
        if tree.kind == "column" and tree.value in data.columns:
            warn_of_partial_labels(find_column(data, tree.value))
    expressions = {label: Expression(tree, scope.captured) for label, tree in trees.items()}
    response = Response(label_of(terms.response), Expression(outcome, scope.captured))
    equation = Equation(formula, response, terms, expressions, tuple(scope.vectors))
    equation.refuse_outcome(response)
    return equation, scope.vectors


def _others(formula: str, data: pd.DataFrame, excluded: set[Hashable]) -> list[str]:
    parts = [part for part in split(formula)[1:] if part]
    if not any(node.text == "." for part in parts for node in part.walk()):
        return []
    kinds = data.dtypes.items()
    return [str(name) for name, kind in kinds if name not in excluded and kind.name != "geometry"]


def _not_a_column(name: str, data: pd.DataFrame, outside: Mapping[str, Any]) -> InputError:
    error = unknown_column(name, data)
    if name not in outside:
        return error
    return InputError(
        f"{error} Your variable {name}, of type {type(outside[name]).__name__}, is not a vector "
        f"with one value for each of the {len(data):,} rows."
    )
