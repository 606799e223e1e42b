"""A result is stored as a plain, versioned record, which every later release opens.

The record holds arrays, frames, options and dicts. Each of our objects becomes a dict of its
attributes, with its class as text, so a pickle names only the module of the result itself. A class
is found again by its name wherever it has moved, and a field that a record lacks takes its default.
What a `cached_property` holds is left out, and computed again.
"""

import dataclasses
import pickle
import pkgutil
import sys
from collections.abc import Iterator, Mapping
from copy import deepcopy
from enum import Enum
from functools import cache, partial
from importlib import import_module
from types import FunctionType, ModuleType
from typing import Any

import pandas as pd

from spldv_py.errors import InputError
from spldv_py.results.old_pickles import OLD_MODULES, RENAMED, upgrade
from spldv_py.runtime.lazy import cached_property

FORMAT = 3

_PREFIX = "spldv_py."
# The keys that mark a record of one of our objects. No caller's label is such a tuple.
_NAME, _FIELDS, _CALL = ("name",), ("fields",), ("call",)


class Stored:
    """A result that pickles as a record."""

    def __getstate__(self) -> dict[str, Any]:
        return {**_Writer().fields(self), "_format": FORMAT}

    def __setstate__(self, state: Any) -> None:
        fields = dict(state[1] if isinstance(state, tuple) else state)  # a study had slots
        written = fields.pop("_format", 1)
        if written > FORMAT:
            raise InputError(
                f"This was pickled in format {written}, and this release of spldv_py reads formats "
                f"up to {FORMAT}. Upgrade spldv_py."
            )
        if written < 3:
            # These held the objects themselves. Nothing but their attributes is relied on.
            fields = _Writer().record(_uncached(type(self), fields))
        reader = _Reader(written)
        reader.fill(self, reader.restored(fields))


class _Writer:
    """Turns objects into records. What is shared stays shared."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Any, Any]] = {}  # the object is kept, so that its id is too

    def record(self, value: Any) -> Any:
        if id(value) not in self._known:
            self._known[id(value)] = value, self._new_record(value)
        return self._known[id(value)][1]

    def fields(self, value: object) -> Any:
        return self.record(_uncached(type(value), vars(value)))

    def _new_record(self, value: Any) -> Any:
        kind = type(value)
        if kind in (list, tuple):
            return kind(map(self.record, value))
        if kind is dict:
            return {key: self.record(each) for key, each in value.items()}
        if isinstance(value, pd.DataFrame):
            return _without_unpicklable_columns(value)
        if isinstance(value, type | FunctionType) and value.__module__.startswith(_PREFIX):
            return {_NAME: f"{value.__module__.removeprefix(_PREFIX)}.{value.__name__}"}
        # A result within another stores itself.
        if kind is partial or (
            kind.__module__.startswith(_PREFIX) and not isinstance(value, Stored)
        ):
            return self._object(value)
        return value

    def _object(self, value: Any) -> Any:
        kind = type(value)
        call: tuple[Any, ...]
        if kind is partial:
            call = partial, (value.func, *value.args), value.keywords
        elif isinstance(value, Enum):
            call = getattr, (kind, value.name), {}
        elif isinstance(value, tuple):
            call = kind, (), value._asdict()  # type: ignore[attr-defined]
        elif kind.__reduce__ is not object.__reduce__:
            call = *value.__reduce__(), {}
        else:
            return {**self.record(kind), _FIELDS: self.fields(value)}
        return {_CALL: self.record(call)}


def _uncached(kind: type, fields: dict[str, Any]) -> dict[str, Any]:
    return {
        name: value
        for name, value in fields.items()
        if not isinstance(getattr(kind, name, None), cached_property)
    }


def _without_unpicklable_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Keep all that can be kept: ``impacts(by=)`` and maps may ask for any column later."""

    def pickles(column: pd.Series) -> bool:
        if column.dtype == object and pd.api.types.infer_dtype(column) != "string":
            try:
                pickle.dumps(column.to_numpy())
            except Exception:  # the caller's objects can raise anything
                return False
        return True

    kept = [pickles(column) for _, column in frame.items()]
    return frame if all(kept) else frame.loc[:, kept]


class _Reader:
    """Turns records of the format ``written`` into objects."""

    def __init__(self, written: int) -> None:
        self._written = written
        self._known: dict[int, Any] = {}

    def restored(self, record: Any) -> Any:
        if type(record) not in (list, tuple, dict):
            return record
        if id(record) not in self._known:
            self._known[id(record)] = self._new_object(record)
        return self._known[id(record)]

    def fill(self, target: Any, fields: dict[str, Any]) -> Any:
        if self._written < FORMAT:
            upgrade(type(target), fields)
        for field in getattr(target, "__dataclass_fields__", {}).values():
            if field.name not in fields and field.default_factory is not dataclasses.MISSING:
                fields[field.name] = field.default_factory()
        vars(target).update(fields)
        return target

    def _new_object(self, record: Any) -> Any:
        if not isinstance(record, dict):
            return type(record)(map(self.restored, record))
        if _CALL in record:
            function, arguments, keywords = self.restored(record[_CALL])
            return function(*arguments, **keywords)
        if _FIELDS in record:
            return self.fill(object.__new__(_find(record[_NAME])), self.restored(record[_FIELDS]))
        if _NAME in record:
            return _find(record[_NAME])
        return {key: self.restored(each) for key, each in record.items()}


@cache
def _find(path: str) -> Any:
    """Return our class or function of this name; of several, the nearest to where it was."""
    path = RENAMED.get(path, path)
    module, _, name = path.rpartition(".")
    if found := vars(sys.modules.get(_PREFIX + module, object)).get(name):
        return found
    package = import_module(_PREFIX.rstrip("."))
    modules = (each.name for each in pkgutil.walk_packages(package.__path__, _PREFIX))
    homes = [
        each
        for each in modules
        if getattr(vars(import_module(each)).get(name), "__module__", None) == each
    ]
    shared = {home: len(set(home.split(".")) & set(path.split("."))) for home in homes}
    nearest, *tied = [home for home in homes if shared[home] == max(shared.values())] or [""]
    if tied or not nearest:
        found = f"is in each of {', '.join(homes)}" if tied else "is unknown"
        raise AttributeError(f"The stored {path} {found}. A later release may have stored it.")
    return vars(sys.modules[nearest])[name]


def keep_old_names() -> None:
    """Make every module that a pickle may name answer for what has moved out of it."""

    def moved(module: str, name: str) -> Any:
        # Python also asks a package for its submodules and for special names.
        if not (name.lstrip("_")[0].isupper() or name.endswith(("_table", "_restore"))):
            raise AttributeError(f"module '{_PREFIX}{module}' has no attribute {name!r}")
        return _find(f"{module}.{name}")

    for package, names in OLD_MODULES.items():
        if _PREFIX + package not in sys.modules:
            sys.modules[_PREFIX + package] = ModuleType(_PREFIX + package)
        for old in (f"{package}.{name}" for name in names.split()):
            try:
                module = import_module(_PREFIX + old)
            except ModuleNotFoundError:
                module = sys.modules[_PREFIX + old] = ModuleType(_PREFIX + old)
            vars(module)["__getattr__"] = partial(moved, old)


class FrozenOptions(Mapping[str, Any]):
    """A read-only mapping that, unlike ``MappingProxyType``, can be pickled."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self._options = deepcopy(dict(options))

    def __getitem__(self, name: str) -> Any:
        return deepcopy(self._options[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._options)

    def __len__(self) -> int:
        return len(self._options)

    def __repr__(self) -> str:
        return repr(self._options)
