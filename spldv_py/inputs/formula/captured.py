"""The caller's objects that a formula uses, and how they are stored.

cloudpickle stores a function of a script or a notebook as bytecode. Another version of Python can
crash on merely loading that, so there it stays unopened, and only what needs it is refused.
"""

import io
import opcode
import pickle
from importlib.util import MAGIC_NUMBER
from types import CodeType
from typing import Any

import cloudpickle

from spldv_py.errors import InputError


class Captured(dict[str, Any]):
    """The objects by name. It is empty if they could not be stored, or cannot be opened here."""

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
