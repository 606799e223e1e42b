"""The rows that ``subset=`` keeps. A condition means what it means in a formula and in R."""

import ast
import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools
from spldv_py.errors import InputError
from spldv_py.inputs.formula.evaluation import Expression
from spldv_py.inputs.formula.scope import Scope, columns_in
from spldv_py.inputs.formula.syntax import COMPARISONS, Node, parse
from spldv_py.inputs.tables import find_column, take

_QUOTED = r"""'[^']*'|"[^"]*"|`[^`]*`"""
# pandas writes the caller's x as @x. The parser takes this wider sign for a letter.
_AT = "＠"
_AND, _OR, _NOT = ("&", "&&", "and"), ("|", "||", "or"), ("!", "not", "~")


def select(data: pd.DataFrame, subset: Any, outside: Mapping[str, Any]) -> Bools:
    """Return the rows that a mask or a query keeps. Where it is missing they go, as in R."""
    if subset is None:
        return np.ones(len(data), dtype=bool)
    mask = _query(data, subset, outside) if isinstance(subset, str) else subset
    if isinstance(mask, pd.Series) and not mask.index.equals(data.index):
        mask = _reindexed(mask, data.index)
    if np.ndim(mask) != 1 or len(mask) != len(data):
        raise InputError(
            f"subset has shape {np.shape(mask)}, and the data has {len(data):,} rows. Give one "
            "true or false per row, or a query such as 'x > 0'."
        )
    flags = pd.Series(mask if isinstance(mask, pd.Series) else np.asarray(mask))
    if pd.api.types.infer_dtype(flags, skipna=True) != "boolean":
        raise InputError(
            "subset must be true or false for each row, not numbers or labels. For a list of "
            "labels, pass data.index.isin(labels)."
        )
    if not (keep := flags.astype("boolean").to_numpy(bool, na_value=False)).any():
        raise InputError("subset keeps no rows. Check its condition.")
    return keep


def _reindexed(mask: pd.Series, index: pd.Index) -> pd.Series:
    if not (mask.index.is_unique and index.isin(mask.index).all()):
        raise InputError(
            "subset is a Series whose index is not the data's. Pass subset.to_numpy() if its "
            "rows are in the data's order."
        )
    return mask.reindex(index)


def _query(data: pd.DataFrame, query: str, outside: Mapping[str, Any]) -> Any:
    """Evaluate a condition in R's spelling or pandas'. What only pandas can read, it evaluates."""
    theirs = {
        f"{_AT}{name}": outside[name] for name in re.findall(r"@(\w+)", query) if name in outside
    }
    if re.search(r"\bindex\b", query):
        theirs["index"] = data.index.to_numpy()
    condition = _Condition(data, {**outside, **theirs})
    marked = re.sub(f"({_QUOTED})|@", lambda found: found[1] or _AT, query)
    try:
        tree = condition.bind(parse(_from_pandas(marked)))
    except InputError as ours:
        try:
            mask = data.convert_dtypes().eval(
                query, engine="python", local_dict=dict(outside), global_dict={}
            )
        except Exception as error:  # pandas raises several kinds
            if _AT in marked:
                raise InputError(f"The subset {query!r} cannot be evaluated: {error}") from error
            raise ours from None
        if not isinstance(mask, pd.Series):
            raise
        return mask
    return condition.value(tree).set_axis(data.index)


def _from_pandas(query: str) -> str:
    """Spell out ``a < x < b``, ``x not in y`` and ``x == [1, 2]``; leave any other text alone."""
    names: list[str] = []

    def as_python(found: re.Match[str]) -> str:
        if found[0][0] in "'\"":
            return found[0]
        if found[0][0] in "&|":
            return " and " if found[0][0] == "&" else " or "
        names.append(found[0])
        return f"_name{len(names) - 1}_"

    try:
        python = re.sub(rf"{_QUOTED}|{_AT}\w+|&+|\|+", as_python, query)
        comparisons = _PlainComparisons()
        tree = comparisons.visit(ast.parse(python.strip().replace("^", "**"), mode="eval"))
    except (SyntaxError, ValueError, RecursionError):
        return query
    if not comparisons.changed or "%in%" in query:
        return query
    return re.sub(r"_name(\d+)_", lambda found: names[int(found[1])], ast.unparse(tree))


class _PlainComparisons(ast.NodeTransformer):
    """Rewrites Python's comparisons as ones that R has too."""

    changed = False

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        """Split a chain of comparisons, and write ``not in`` as a negated ``in``."""
        self.generic_visit(node)
        parts: list[ast.expr] = []
        for (left, right), test in zip(
            pairwise([node.left, *node.comparators]), node.ops, strict=True
        ):
            if isinstance(right, ast.List | ast.Tuple) and isinstance(test, ast.Eq | ast.NotEq):
                test, self.changed = ast.In() if isinstance(test, ast.Eq) else ast.NotIn(), True
            negated = isinstance(test, ast.NotIn)
            part = ast.Compare(left, [ast.In() if negated else test], [right])
            parts.append(ast.UnaryOp(ast.Not(), part) if negated else part)
            self.changed |= negated or len(parts) > 1
        return ast.BoolOp(ast.And(), parts) if len(parts) > 1 else parts[0]


class _Condition:
    """R's logic of three values: a comparison with a missing value is itself missing.

    So ``k != 3`` and ``!(k == 3)`` both drop a row without k, and ``k != 3 | x > 0`` may keep it.
    """

    def __init__(self, data: pd.DataFrame, outside: Mapping[str, Any]) -> None:
        self.data, self.scope = data, Scope(data, outside)
        self.na_tests: dict[str, Node] = {}  # the argument of each call of is.na

    def bind(self, node: Node) -> Node:
        """Find the names of a condition."""
        return self.scope.bind(self._without_na_tests(node))

    def _without_na_tests(self, node: Node) -> Node:
        """Make ``is.na(x)``, which a formula has no use for, stand for a column."""
        if node.kind == "call" and node.parts[0].text == "is.na" and len(node.parts) == 2:
            self.na_tests[node.text] = self.bind(node.parts[1])
            return Node("column", node.text, node.text)
        return node._replace(parts=tuple(map(self._without_na_tests, node.parts)))

    def value(self, node: Node) -> pd.Series:
        """Return the value of part of the condition in each row, missing where it is unknown."""
        if node.kind == "group":
            return self.value(node.parts[0])
        if node.kind == "unary" and node.value in _NOT:
            return ~self._truth(node.parts[0])
        if node.kind == "binary" and node.value in _AND + _OR:
            left, right = map(self._truth, node.parts)
            return left & right if node.value in _AND else left | right
        if node.kind == "binary" and node.value in (*COMPARISONS, "%in%", "in"):
            return self._comparison(node)
        return self._evaluated(node, self._columns(node))

    def _truth(self, node: Node) -> pd.Series:
        values = self.value(node)
        kind = pd.api.types.infer_dtype(values, skipna=True)
        if kind not in ("boolean", "integer", "floating", "mixed-integer-float", "empty"):
            raise InputError(f"In subset, {node.text} is not true or false. Write a comparison.")
        return values.ne(0).astype("boolean").mask(values.isna())

    def _comparison(self, node: Node) -> pd.Series:
        """Evaluate each side first, since it may be missing where its columns are not."""
        membership = node.value not in COMPARISONS
        sides, columns = list(node.parts), {}
        for i, side in enumerate(sides[: 1 if membership else 2]):
            if columns_in(side):
                columns[side.text] = self.value(side)
                sides[i] = Node("column", side.text, side.text)
        node = node._replace(parts=tuple(sides))
        if membership and columns_in(sides[1]):
            return self._evaluated(node, self._columns(node, columns), all_rows=True)
        found = self._evaluated(node, pd.DataFrame(columns, pd.RangeIndex(len(self.data))))
        return found.astype("boolean").fillna(False) if membership else found

    def _columns(self, node: Node, known: Mapping[str, pd.Series] | None = None) -> pd.DataFrame:
        columns = {name: self._column(name, known or {}) for name in columns_in(node)}
        return pd.DataFrame(columns, pd.RangeIndex(len(self.data)))

    def _column(self, name: str, known: Mapping[str, pd.Series]) -> Any:
        if name in known:
            return known[name]
        if name in self.na_tests:
            return self.value(self.na_tests[name]).isna()
        vectors = self.scope.vectors
        return (vectors[name] if name in vectors else find_column(self.data, name)).array

    def _evaluated(self, node: Node, frame: pd.DataFrame, all_rows: bool = False) -> pd.Series:
        """Evaluate on the complete rows, unless the expression may be about missing values."""
        if node.kind == "column":
            return frame[node.value]
        expression = Expression(node, self.scope.captured)
        tests = any(x.kind == "attribute" or x.text in self.na_tests for x in node.walk())
        calls = any(x.kind == "call" and x.parts[0].kind == "captured" for x in node.walk())
        complete = frame.notna().all(axis=1).to_numpy() | (all_rows or tests or calls)
        rows = np.flatnonzero(complete)
        if not rows.size:
            return pd.Series(pd.NA, frame.index, dtype="boolean")
        part = take(frame, frame.columns, rows).set_axis(self.data.index[rows])
        values = expression(part)
        if np.ndim(values) == 0:  # a summary, such as mean(x), holds for every row
            return pd.Series(np.asarray(values).item(), frame.index)
        if np.shape(values) != rows.shape:
            raise InputError(
                f"In subset, {node.text} does not have one value for each row. Give a condition "
                "such as 'x > 0'."
            )
        found = pd.Series(getattr(values, "array", values), rows)
        return (found.astype("boolean") if found.dtype.kind == "b" else found).reindex(frame.index)
