"""The caller's own variables, which a formula may use beside the data, and how they are stored."""

import inspect
import io
import opcode
import pickle
from collections import ChainMap
from collections.abc import Hashable, Iterable, Mapping, Sequence
from importlib.util import MAGIC_NUMBER
from types import CodeType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from spldv_py.errors import InputError, listing
from spldv_py.inputs.formula.syntax import Node, parse

_PACKAGE = __name__.partition(".")[0]
_COMPREHENSIONS = ("<listcomp>", "<dictcomp>", "<setcomp>", "<genexpr>")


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
            frame[key] = aligned(str(key), vector, frame.index).array
    return frame


def aligned(name: str, vector: Any, index: pd.Index) -> pd.Series:
    """Return a copy of the caller's vector with the data's index, paired by position."""
    if isinstance(vector, pd.Series):
        if not vector.index.equals(index) and vector.index.isin(index).all():
            raise InputError(
                f"The variable {name} has the data's index in another order, so its rows could be "
                "matched in two ways. Make it a column with data.assign(), which goes by the index."
            )
        vector = vector.array
    return pd.Series(vector, index=index, name=name, copy=True)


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
