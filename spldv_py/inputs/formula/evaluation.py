"""Evaluate a bound expression on a frame, with R's meaning for each operator."""

import operator
from collections.abc import Callable, Mapping
from functools import reduce
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.errors import InputError, SpldvError
from spldv_py.inputs.formula.functions import (
    CONSTANTS,
    EARLIER_FUNCTIONS,
    FUNCTIONS,
    is_in,
    r_text,
    span,
    truth,
)
from spldv_py.inputs.formula.scope import Captured, columns_in
from spldv_py.inputs.formula.syntax import COMPARISONS, Node
from spldv_py.inputs.formula.transforms import Columns, CountedContrasts, is_stateful, unwrap
from spldv_py.inputs.formula.values import (
    codes_of,
    is_categorical,
    is_text,
    levels_of,
    numbers,
    refuse_numbers_as_text,
)

_ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    **dict.fromkeys(("^", "**"), np.power),
    **dict.fromkeys(("%%", "%"), lambda x, y: np.mod(x, y) + 0.0),  # R has no negative zero here
    **dict.fromkeys(("%/%", "//"), np.floor_divide),
}
_LOGICAL = {
    **dict.fromkeys(("&", "&&", "and"), np.logical_and),
    **dict.fromkeys(("|", "||", "or"), np.logical_or),
}
_ORDERINGS = (operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne)
_COMPARE = dict(zip(COMPARISONS, _ORDERINGS, strict=True))


class Expression:
    """One factor of a term, or a response. It remembers what it first learnt from the data.

    Levels, centres, knots and summaries such as ``mean(x)`` keep their values from the sample.
    Otherwise a change in x would move its own mean, and have no effect.
    """

    earlier = False
    """Whether it comes from a stored fit whose functions and comparisons were not quite R's."""
    categories: Mapping[str, Any] = MappingProxyType({})
    """The types of the sample's categorical columns."""

    def __init__(self, tree: Node, captured: Captured) -> None:
        self.tree, self.captured = tree, captured
        self.columns = columns_in(tree)
        self.states: dict[str, dict[str, Any]] = {}
        self.summaries: dict[str, Any] = {}

    @property
    def is_foreign(self) -> bool:
        """Whether it uses the caller's code or vectors, which might not work row by row."""
        return any(node.kind in ("attribute", "captured", "index") for node in self.tree.walk())

    def __call__(self, frame: pd.DataFrame, *, learn: bool = False) -> Any:
        """Return its value for each row."""
        if self.tree.kind == "column":
            return frame[self.tree.value]
        if learn:
            self.categories = {x: frame[x].dtype for x in self.columns if is_categorical(frame[x])}
        try:
            with np.errstate(all="ignore"):
                return _Evaluation(self, frame, learn).value(self.tree)
        except SpldvError:
            raise
        except Exception as error:  # the caller's functions can raise anything
            for name in self.columns:
                refuse_numbers_as_text(frame[name])
            raise InputError(
                f"{self.tree.text} cannot be evaluated: {error} ({type(error).__name__}). "
                "Correct it, or compute it as a column of the data."
            ) from error


class _Evaluation:
    def __init__(self, expression: Expression, frame: pd.DataFrame, learn: bool) -> None:
        self.expression, self.frame, self.learn = expression, frame, learn

    def value(self, node: Node) -> Any:
        if node.text in self.expression.summaries and node.kind == "call":
            return self.expression.summaries[node.text]
        return getattr(self, f"_{node.kind}")(node)

    def _literal(self, node: Node) -> Any:
        return node.value

    def _column(self, node: Node) -> Any:
        """Give new labels the sample's categories, with their order and their numbers."""
        column, kind = self.frame[node.value], self.expression.categories.get(node.value)
        if kind is None or self.learn:
            return column
        if not (kind.ordered or column.dropna().isin(kind.categories).all()):
            return column
        codes = codes_of(column, kind.categories.tolist(), node.value)
        return pd.Series(
            pd.Categorical.from_codes(codes, dtype=kind), column.index, name=node.value
        )

    def _matrix(self, node: Node) -> Any:
        return Columns(np.column_stack([numbers(self.value(x)) for x in node.parts]), node.value)

    def _captured(self, node: Node) -> Any:
        return self.expression.captured[node.value]

    def _constant(self, node: Node) -> Any:
        return CONSTANTS[node.value]

    def _function(self, node: Node) -> Any:
        return (EARLIER_FUNCTIONS if self.expression.earlier else FUNCTIONS)[node.value]

    def _group(self, node: Node) -> Any:
        return self.value(node.parts[0])

    _braces = _group

    def _keyword(self, node: Node) -> Any:
        raise ValueError(f"{node.text} is not a function's argument; equality is written ==")

    def _list(self, node: Node) -> Any:
        return list(map(self.value, node.parts))

    def _index(self, node: Node) -> Any:
        return self.value(node.parts[0])[self.value(node.parts[1])]

    def _attribute(self, node: Node) -> Any:
        return reduce(getattr, node.value.split("."), self.own_copy(self.value(node.parts[0])))

    def _unary(self, node: Node) -> Any:
        operand = self.value(node.parts[0])
        if node.value in ("+", "-"):
            if isinstance(operand, int):
                return -operand if node.value == "-" else +operand
            return numbers(operand) * (-1.0 if node.value == "-" else 1.0)
        return ~truth(self.refuse_nan(operand, node.parts[0]))

    def _binary(self, node: Node) -> Any:
        symbol, (left, right) = node.value, map(self.value, node.parts)
        if symbol in _ARITHMETIC:
            result = _ARITHMETIC[symbol](numbers(left), numbers(right))
            whole = isinstance(left, int) and isinstance(right, int) and result.is_integer()
            return int(result) if whole and symbol != "/" else result
        if symbol == ":":
            return span(left, right)
        self.refuse_nan(left, node.parts[0])
        self.refuse_nan(right, node.parts[1])
        if symbol in _LOGICAL:
            return _LOGICAL[symbol](truth(left), truth(right))
        if symbol in COMPARISONS[:4] and not self.expression.earlier:
            left, right = _collated(left, right)
        return _compare(symbol, left, right) if symbol in _COMPARE else is_in(left, right)

    def _call(self, node: Node) -> Any:
        callee, *arguments = node.parts
        function = self.value(callee)
        protect = self.own_copy if callee.kind != "function" else lambda value: value
        positional = [protect(self.value(x)) for x in arguments if x.kind != "keyword"]
        named = {
            x.value.replace(".", "_"): protect(self.value(x.parts[0]))
            for x in arguments
            if x.kind == "keyword"
        }
        if callee.text.startswith("contr.") and positional and isinstance(positional[0], int):
            return CountedContrasts(function, positional[0], positional[1:], named)
        if is_stateful(function):
            named["_state"] = self.expression.states.setdefault(node.text, {})
        result = unwrap(function(*positional, **named))
        if self.learn and self.is_summary(result):
            self.expression.summaries[node.text] = result
        return result

    def is_summary(self, result: Any) -> bool:
        if isinstance(result, np.ndarray | pd.Series | list):
            return np.shape(result)[:1] != (len(self.frame),)
        return bool(np.isscalar(result))

    def own_copy(self, value: Any) -> Any:
        """Copy a column for the caller's own function, which might change it in place."""
        if getattr(value, "shape", None) != (len(self.frame),):
            return value
        return pd.Series(value, index=self.frame.index, copy=True)

    def refuse_nan(self, value: Any, node: Node) -> Any:
        """Refuse a NaN where a test would quietly turn it into false."""
        if self.learn and node.kind != "column" and np.any(pd.isna(value)):
            raise ValueError(f"{node.text} is not a number in some rows")
        return value


def _collated(left: Any, right: Any) -> tuple[Any, Any]:
    """Replace two texts by their ranks, so that they compare as a factor's levels sort."""
    if not (is_text(left) and is_text(right)):
        return left, right
    sides = [pd.Series(np.ravel(side), dtype=object) for side in (left, right)]
    if not all(pd.api.types.infer_dtype(side) == "string" for side in sides):
        return left, right
    levels = levels_of(pd.concat(sides))
    first, second = (codes_of(side, levels, "The text") for side in sides)
    return first, second


def _compare(symbol: str, left: Any, right: Any) -> Any:
    labelled = [is_text(side) or is_categorical(side) for side in (left, right)]
    dated = any(getattr(getattr(x, "dtype", None), "kind", "") in ("M", "m") for x in (left, right))
    if symbol in ("==", "!=") and not dated:
        # As in R, a factor or a text is compared with a number as text.
        for vector, value in ((left, right), (right, left)):
            if np.isscalar(value) and np.ndim(vector) and _compares_as_text(vector, value):
                return is_in(vector, r_text(value)) == (symbol == "==")
    if dated or all(labelled) or is_categorical(left) or is_categorical(right):
        return np.asarray(_COMPARE[symbol](left, right), dtype=bool)
    return _COMPARE[symbol](numbers(left), numbers(right))


def _compares_as_text(vector: Any, value: Any) -> bool:
    if not is_text(vector):
        return is_categorical(vector) or isinstance(value, str)
    if isinstance(value, str):
        return False
    # Codes such as "1" match a number. In R, "01" and "1.0" quietly match none.
    cells = pd.Series(vector).dropna().drop_duplicates()
    return bool(cells.astype(str).str.fullmatch(r"0|-?[1-9]\d*").all())
