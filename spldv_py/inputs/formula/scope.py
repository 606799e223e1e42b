"""Decide what each name in a formula refers to: a column, the caller's object, or one of ours."""

import copy
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.errors import InputError, listing
from spldv_py.inputs.formula.caller import Captured, aligned, is_table, member_of
from spldv_py.inputs.formula.functions import CONSTANTS, FOREIGN, FUNCTIONS, REFUSED
from spldv_py.inputs.formula.syntax import Node
from spldv_py.inputs.options import suggestion

# After `from numpy import *`, log(x, 2) and poly(x, 2) must still mean what they do in R.
_LIBRARIES = ("numpy", "math", "builtins", "scipy", "formulaic", "patsy", "statistics", "pandas")
_STATA_PREFIX = re.compile(r"(c|i|ib\w+|[LFDlfd]\d*)\.(.+)")


class Scope:
    """Binds names, and collects what they refer to.

    A vector of the caller's with one value per row becomes a column, so that it is sorted and
    subset along with the data.
    """

    def __init__(self, data: pd.DataFrame, outside: Mapping[str, Any]) -> None:
        self.data, self.outside = data, outside
        self.captured = Captured()
        self.vectors: dict[str, pd.Series] = {}

    def bind(self, node: Node) -> Node:
        """Replace each name by a "column", "captured", "constant" or "function" node.

        A term that is the name of the caller's matrix becomes a "matrix" of columns.
        """
        if node.kind == "name" and not self._is_column(node.value):
            table = self.outside.get(node.value)
            if table is not None and is_table(table) and table.shape[0] == len(self.data):
                return self._matrix(node, table)
        return self._bind(node)

    def _bind(self, node: Node) -> Node:
        if node.kind == "member":
            return self._member(node)
        if node.kind in ("name", "quoted"):
            return self._variable(node)
        if node.kind == "call" and node.parts[0].kind == "name":
            return self._call(node)
        if node.kind == "binary" and node.value in ("%in%", "in"):
            return node._replace(parts=(self._bind(node.parts[0]), self._choices(node.parts[1])))
        return node._replace(parts=tuple(map(self._bind, node.parts)))

    def _matrix(self, node: Node, table: Any) -> Node:
        keys = list(getattr(table, "columns", ()))
        if keys and all(isinstance(key, str) for key in keys):
            suffixes = [f"${key}" for key in keys]
        else:
            keys = list(range(1, table.shape[1] + 1))
            suffixes = [f"[, {key}]" for key in keys]
        members = zip(suffixes, keys, strict=True)
        columns = [self._member(Node("member", node.text + x, key, (node,))) for x, key in members]
        return Node("matrix", node.text, suffixes, tuple(columns))

    def _member(self, node: Node) -> Node:
        """Read ``d$x`` or ``M[, 2]``. The data's own column stays so, for new data to replace."""
        vector = member_of(node, self.outside)
        if not self._is_vector(vector):
            raise InputError(
                f"{node.text} does not have one value for each of the data's {len(self.data):,} "
                "rows. Make it a column of the data, and write that column's name alone."
            )
        vector = aligned(node.text, vector, self.data.index)
        own = self.data.get(node.value) if isinstance(node.value, str) else None
        if isinstance(own, pd.Series) and own.equals(vector):
            return Node("column", node.text, node.value)
        self.vectors[node.text] = vector
        return Node("column", node.text, node.text)

    def _call(self, node: Node) -> Node:
        callee, *arguments = node.parts
        if callee.text == "Q" and [argument.kind for argument in arguments] == ["literal"]:
            return self._variable(Node("quoted", node.text, str(arguments[0].value)))
        return node._replace(parts=(self._function(callee), *map(self._bind, arguments)))

    def _function(self, node: Node) -> Node:
        name = node.value
        if name in REFUSED:
            raise InputError(f"A formula cannot use {name}(). {REFUSED[name]}")
        callers = self.outside.get(name)
        if callable(callers) and not (name in FUNCTIONS and _from_library(callers)):
            return self._capture(node, name)
        if name in FUNCTIONS:
            return node._replace(kind="function")
        if "." in name and (found := self._dotted(node)):
            return found
        advice = FOREIGN.get(name) or (
            f"{suggestion(name, FUNCTIONS)} Define a Python function of that name, or compute the "
            "term as a column of the data."
        )
        raise InputError(f"The formula calls {name}(), which is not known. {advice.strip()}")

    def _choices(self, node: Node) -> Node:
        if node.kind == "name" and not self._is_column(node.value) and node.value in self.outside:
            return self._capture(node, node.value)
        return self._bind(node)

    def _variable(self, node: Node) -> Node:
        if found := self._simple(node, node.value) or self._dotted(node):
            return found
        raise unknown_column(node.value, self.data)

    def _simple(self, node: Node, name: str) -> Node | None:
        if self._is_column(name):
            return Node("column", node.text, name)
        if name in self.outside:
            if self._is_vector(value := self.outside[name]):
                self.vectors[name] = aligned(name, value, self.data.index)
                return Node("column", node.text, name)
            return self._capture(node, name)
        return Node("constant", node.text, name) if name in CONSTANTS else None

    def _dotted(self, node: Node) -> Node | None:
        """Read ``np.log`` or ``x.clip`` as an attribute; ``flood.depth`` was tried as a whole."""
        pieces = node.value.split(".") if node.kind == "name" else []
        for cut in range(len(pieces) - 1, 0, -1):
            owner = self._simple(node, ".".join(pieces[:cut]))
            if owner and (owner.kind != "column" or hasattr(pd.Series, pieces[cut])):
                return Node("attribute", node.text, ".".join(pieces[cut:]), (owner,))
        return None

    def _is_column(self, name: str) -> bool:
        return name in self.data.columns or name in self.data.index.names

    def _is_vector(self, value: Any) -> bool:
        if isinstance(value, list):
            return len(value) == len(self.data) and np.isscalar(value[0])
        return getattr(value, "shape", None) == (len(self.data),)

    def _capture(self, node: Node, name: str) -> Node:
        value = self.outside[name]
        mutable = isinstance(value, list | dict | set | np.ndarray | pd.Series)
        self.captured[name] = copy.copy(value) if mutable else value
        return Node("captured", node.text, name)


def _first_words(data: pd.DataFrame) -> set[str]:
    """Return the cells of the first rows, whole and split at the usual separators."""
    cells = map(str, data.head(5).reset_index(allow_duplicates=True).to_numpy(object).ravel())
    return {word.strip("\"' ") for cell in cells for word in (cell, *re.split(r"[;,|\t]", cell))}


def unknown_column(name: str, data: pd.DataFrame) -> InputError:
    """Return the error for a name that is not in the data, with the likeliest cause."""
    columns = list(map(str, data.columns))
    if not columns:
        return InputError(f"There is no column, and no vector of yours, called {name!r}.")
    stata = _STATA_PREFIX.fullmatch(name)
    if name in columns:
        advice = " Its name is not text: pass data.rename(columns=str)."
    elif stata and stata[2] in columns:
        ours = {"i": f"factor({stata[2]})", "c": stata[2]}.get(stata[1][0], "a column of its own")
        advice = f" For Stata's {name}, write {ours}."
    elif alike := [x for x in columns if x.strip("\ufeffï»¿ \t\xa0\"'").lower() == name.lower()]:
        advice = f" Did you mean {alike[0]!r}? Case, spaces and invisible marks count."
    elif merged := [mark for x in columns for mark in ";\t|," if mark in x and name in x]:
        advice = f" The names seem to be in one column: read the file with sep={merged[0]!r}."
    elif name in _first_words(data):
        advice = " That name is among its first rows: read the file with header= or skiprows=."
    else:
        advice = suggestion(name, columns)
    return InputError(
        f"The data has no column {name!r}.{advice} Its columns are "
        f"{listing(map(repr, columns), most=10)}."
    )


def columns_in(node: Node) -> list[str]:
    """Return the columns that a bound expression reads."""
    return list(dict.fromkeys(part.value for part in node.walk() if part.kind == "column"))


def _from_library(function: Any) -> bool:
    module = getattr(function, "__module__", None) or ""
    return isinstance(function, np.ufunc) or module.partition(".")[0] in _LIBRARIES
