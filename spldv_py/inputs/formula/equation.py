"""A formula bound to the data: its response, its terms and the columns that they read."""

import re
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from spldv_py.errors import InputError, InputWarning, listing, warn
from spldv_py.inputs.formula.evaluation import Expression
from spldv_py.inputs.formula.scope import Scope, columns_in, unknown_column
from spldv_py.inputs.formula.syntax import Node
from spldv_py.inputs.formula.terms import Terms, expand, label_of, removed_names, split
from spldv_py.inputs.formula.values import is_categorical, is_text, warn_of_partial_labels
from spldv_py.inputs.responses import base
from spldv_py.inputs.responses.binary import BinaryResponse
from spldv_py.inputs.tables import find_column

_USUAL_KEYS = ("id", "unit", "year", "time", "period", "firm", "state", "country", "region")

Reader = Callable[[str, Expression], base.Response]
"""Makes a response from its label and its expression."""


@dataclass(frozen=True, eq=False)
class Equation:
    """A formula whose names have all been found."""

    formula: str
    response: base.Response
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

    def refuse_outcome(self, response: base.Response) -> None:
        """Raise if a regressor is made from the same columns as this response."""
        outcome = set(response.expression.columns)
        for label, expression in self.expressions.items():
            if outcome and outcome <= set(expression.columns):
                why = (
                    "the model itself supplies the outcome's spatial lag"
                    if response is self.response
                    else "outcomes are tied by their errors and, under cross_lags=True, their "
                    "spatial lags. For the effect of one on another, see sbinary_iv"
                )
                raise InputError(
                    f"The response {response.label} is also on the right of {self.formula!r}, in "
                    f"{label}. Remove it: {why}."
                )

    def _read_by(self, labels: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(x for label in labels for x in self.expressions[label].columns))


def bind(
    formula: str,
    data: pd.DataFrame,
    outside: Mapping[str, Any],
    keys: Collection[Hashable],
    reader: Reader = BinaryResponse,
    scale: object = None,
) -> tuple[Equation, dict[str, pd.Series]]:
    """Return the equation, and those of the caller's variables that count as columns.

    A dot stands for every column but the response, the geometry and the ``keys``.
    """
    scope = Scope(data, outside)
    _warn_of_split_names(formula, data)
    try:
        outcome = scope.bind(split(formula)[0])
        terms = expand(formula, _others(formula, data, {*columns_in(outcome), *keys}), scale)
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
    _warn_of_unmeant_lags(formula, terms, trees, data, keys)
    expressions = {label: Expression(tree, scope.captured) for label, tree in trees.items()}
    response = reader(label_of(terms.response), Expression(outcome, scope.captured))
    if terms.offset is not None:
        response.take_offset(Expression(scope.bind(terms.offset), scope.captured))
    equation = Equation(formula, response, terms, expressions, tuple(scope.vectors))
    equation.refuse_outcome(response)
    return equation, scope.vectors


def _warn_of_split_names(formula: str, data: pd.DataFrame) -> None:
    """Warn if a column such as ``price_t-1`` is written out, and so is read as two terms."""
    split(formula)
    bare = re.sub(r"`[^`]*`|\w\([^()]*\)", " ", formula)
    for name in data.columns:
        if not (isinstance(name, str) and re.search(r"\w ?[-+/] ?\w", name)):
            continue
        if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare):
            warn(
                f"The formula reads {name} as several terms, and the data has a column of that "
                f"name. For the column write `{name}`; for the terms, change the spaces.",
                InputWarning,
            )


def _warn_of_unmeant_lags(
    formula: str,
    terms: Terms,
    trees: Mapping[str, Node],
    data: pd.DataFrame,
    keys: Collection[Hashable],
) -> None:
    """Warn of columns that are only lagged, if a dot or fixest's syntax put them after the bar."""
    own = {name for term in terms.terms for label in term for name in columns_in(trees[label])}
    alone = [trees[term[0]] for term in terms.lagged if len(term) == 1]
    names = [x.value for x in alone if x.kind == "column" and x.value not in own]
    if not names or (lagged := split(formula)[2]) is None:
        return
    if any(node.text == "." for node in lagged.walk()):
        warn(
            f"The dot after | also lags {listing(names)}, which the first part does not have. "
            "List the terms to lag.",
            InputWarning,
        )
        return
    labelled = [x for x in names if x in data and (is_text(data[x]) or is_categorical(data[x]))]
    if groups := [x for x in names if x in (*keys, *labelled) or x.lower() in _USUAL_KEYS]:
        warn(
            f"After |, {listing(groups)} enter as spatial lags, and not as fixest's fixed effects. "
            f"For dummies write + factor({groups[0]}) before the bar; for the units of a panel, "
            f'pass effects="correlated". If the lag is meant, write I({groups[0]}).',
            InputWarning,
        )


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
