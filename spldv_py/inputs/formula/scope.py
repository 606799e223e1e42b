"""Decide what each name in a formula refers to: a column, the caller's object, or one of ours."""

import copy
import inspect
import io
import opcode
import pickle
import re
from collections import ChainMap
from collections.abc import Hashable, Iterable, Mapping, Sequence
from importlib.util import MAGIC_NUMBER
from types import CodeType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from spldv_py.errors import InputError, listing
from spldv_py.inputs.formula.functions import CONSTANTS, FOREIGN, FUNCTIONS, REFUSED
from spldv_py.inputs.formula.syntax import Node, parse
from spldv_py.inputs.options import suggestion
from spldv_py.inputs.weights.ids import is_default

# After `from numpy import *`, log(x, 2) and poly(x, 2) must still mean what they do in R.
_LIBRARIES = ("numpy", "math", "builtins", "scipy", "formulaic", "patsy", "statistics", "pandas")
_STATA_PREFIX = re.compile(r"(c|i|ib\w+|[LFDlfd]\d*)\.(.+)")
_PACKAGE = __name__.partition(".")[0]
_COMPREHENSIONS = ("<listcomp>", "<dictcomp>", "<setcomp>", "<genexpr>")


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
        vector = aligned(node.text, vector, self.data)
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
                self.vectors[name] = aligned(name, value, self.data)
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


def caller_variables() -> Mapping[str, Any]:
    """Return the names visible at the first line outside this package."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
        frame = frame.f_back
    layers = []
    while frame and frame.f_code.co_name in _COMPREHENSIONS:
        layers.append(frame.f_locals)
        frame = frame.f_back
    return ChainMap(*layers, frame.f_locals, frame.f_globals) if frame else {}


def is_table(value: Any) -> bool:
    """Say whether this is a frame or a dense matrix."""
    dense = isinstance(value, np.ndarray) or hasattr(type(value), "columns")
    return dense and len(value.shape) == 2 and value.shape[1] > 0


def member_of(node: Node, outside: Mapping[str, Any]) -> Any:
    """Return the column that ``d$x``, ``d[, "x"]`` or ``M[, 2]`` names. R counts from 1."""
    owner, key = node.parts[0], node.value
    table: Any = outside.get(owner.value) if owner.kind in ("name", "quoted") else None
    if not is_table(table) and not isinstance(table, Mapping):
        raise InputError(
            f"The formula has {node.text}, and you have no frame or matrix called {owner.text}. "
            "Write a column of the data by its name alone."
        )
    names = list(table if isinstance(table, Mapping) else getattr(table, "columns", ()))
    count = table.shape[1] if is_table(table) else 0
    if isinstance(key, str) and key in names:
        return table[key]
    if isinstance(key, int) and 1 <= key <= count:
        if isinstance(table, pd.DataFrame):
            return table.iloc[:, key - 1]
        return np.asarray(table[:, key - 1]).ravel()
    raise InputError(
        f"{owner.text} has no column {key!r}. Choose among "
        f"{listing(map(repr, names)) or f'1 to {count}, as R counts them'}."
    )


def caller_frame(
    formulas: Sequence[str], outside: Mapping[str, Any], keys: Iterable[Hashable]
) -> pd.DataFrame:
    """Return what stands for ``data=None``: a row for each value of the response.

    Its index is that of the first pandas object in the formulas. It holds the ``keys``, and what
    the formulas take with ``$`` from that object; binding adds the other vectors.
    """
    nodes = [node for formula in formulas for node in parse(formula).walk()]
    names = [node.value for node in nodes if node.kind in ("name", "quoted")]
    if "." in names:
        raise InputError("A dot stands for the data's columns. Pass data, or name the variables.")
    size = _response_size(parse(formulas[0]).parts[0], outside)
    found = (outside.get(name) for name in names)
    labelled = next(
        (x for x in found if isinstance(x, pd.Series | pd.DataFrame) and len(x) == size), None
    )
    frame = pd.DataFrame(index=pd.RangeIndex(size) if labelled is None else labelled.index)
    for node in nodes:
        taken = node.kind == "member" and isinstance(node.value, str) and node.value not in names
        if taken and labelled is not None and outside.get(node.parts[0].value) is labelled:
            frame[node.value] = member_of(node, outside).array.copy()
    for key in keys:
        vector = outside.get(key) if isinstance(key, str) else None
        if _length(vector) == size and not is_table(vector):
            frame[key] = aligned(str(key), vector, frame).array
    return frame


def aligned(name: str, vector: Any, data: pd.DataFrame) -> pd.Series:
    """Return a copy of the caller's vector with the data's index, paired by position."""
    if isinstance(vector, pd.Series) and not (labels := vector.index).equals(data.index):
        if labels.isin(data.index).all():
            raise InputError(
                f"The variable {name} has the data's index in another order, so its rows could be "
                "matched in two ways. Make it a column with data.assign(), which goes by the index."
            )
        for level in map(labels.get_level_values, range(labels.nlevels)):
            alike = [x for _, x in data.items() if infer_dtype(x) == level.inferred_type]
            holders = [] if is_default(level) else [x for x in alike if level.isin(x).all()]
            if holders and not any(level.equals(pd.Index(x)) for x in holders):
                raise InputError(
                    f"The variable {name} is labelled by the column {holders[0].name}, in another "
                    "order than the data's rows. Make it a column with data.join(..., on=)."
                )
    values = vector.array if isinstance(vector, pd.Series) else vector
    return pd.Series(values, index=data.index, name=name, copy=True)


def _response_size(response: Node, outside: Mapping[str, Any]) -> int:
    for node in response.walk():
        if node.kind == "member":
            return _length(member_of(node, outside))
        if node.kind in ("name", "quoted") and (size := _length(outside.get(node.value))):
            return size
    raise InputError(
        f"data is None, and the response {response.text} is none of your vectors. Pass the frame "
        "that holds it as data."
    )


def _length(value: Any) -> int:
    shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", None)
    return shape[0] if isinstance(shape, tuple) and shape else 0


class Captured(dict[str, Any]):
    """The objects by name. It is empty if they could not be stored, or cannot be opened here.

    cloudpickle stores a function of a script or a notebook as bytecode. Another version of Python
    can crash on merely loading that, so there it stays unopened, and only what needs it is refused.
    """

    unopened: tuple[bytes, bytes | None] | None = None

    def __missing__(self, name: str) -> Any:
        raise InputError(
            f"The formula uses your own {name}, which this stored fit cannot restore here. The "
            "formula's functions must be picklable, and need the version of Python and the modules "
            "that they were stored with. Open the fit there, or fit the model again. Its summary "
            "and its predictions for the sample do not need them."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            return _restore, self.unopened or (cloudpickle.dumps(dict(self)), MAGIC_NUMBER)
        except Exception:  # the caller's objects can raise anything
            return Captured, ()


def _restore(content: bytes, version: bytes | None = None) -> Captured:
    """Open the objects. Formats 1 and 2 did not note the ``version`` of their bytecode."""

    def code(*parts: Any) -> CodeType:
        if not (version == MAGIC_NUMBER if version else _is_well_formed(parts[6])):
            raise pickle.UnpicklingError("the bytecode of another Python")
        return CodeType(*parts)

    class Unpickler(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            found = super().find_class(module, name)
            if name == "_builtin_type":  # cloudpickle's way to the type of code objects
                return lambda kind: code if kind == "CodeType" else found(kind)
            return found

    try:
        return Captured(Unpickler(io.BytesIO(content)).load())
    except Exception:  # a module may be missing too, or have changed
        captured = Captured()
        captured.unopened = content, version
        return captured


def _is_well_formed(bytecode: bytes) -> bool:
    """Say whether each instruction is one of this Python's, with its own number of cache slots."""
    slots: Any = opcode._inline_cache_entries  # type: ignore[attr-defined]
    expected = bytearray()
    for operation in filter(None, operations := bytecode[::2]):
        if (name := opcode.opname[operation]).startswith("<"):
            return False
        count = slots.get(name, 0) if isinstance(slots, dict) else slots[operation]
        expected += bytes([operation]) + bytes(count)
    return expected == operations and opcode.opmap["RESUME"] in operations
