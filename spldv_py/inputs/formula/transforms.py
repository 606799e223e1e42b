"""The one place that touches formulaic: its stateful transforms and its contrasts."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS, ContrastsRegistry

from spldv_py.arrays import Floats
from spldv_py.inputs.formula.values import numbers
from spldv_py.inputs.options import check_count

# A step past the sample's range, as an effect or a prediction takes, extends a spline as in R.
_DEFAULTS = {"bs": {"extrapolation": "extend"}}
_CUBIC_SPLINES = ("cr", "cc", "cs")

CONTRASTS = {
    name: TRANSFORMS[name] for name in ("contr", "Treatment", "Poly", "Sum", "Helmert", "Diff")
}


class Columns(NamedTuple):
    """Several numeric columns that make one factor of a term."""

    values: Floats
    suffixes: list[str]


class CountedContrasts(NamedTuple):
    """A call such as ``contr.treatment(3)``. R counts the levels so, and formulaic names a base."""

    kind: Any
    number: int
    arguments: list[Any]
    options: dict[str, Any]

    def for_levels(self, levels: list[Hashable]) -> Any:
        """Take R's meaning if the number is that of the levels."""
        if self.number != len(levels):
            return self.kind(self.number, *self.arguments, **self.options)
        given = [*self.arguments, *self.options.values()]
        if not given:
            return self.kind()
        is_base = self.kind is ContrastsRegistry.treatment and set(self.options) <= {"base"}
        if not (is_base and len(given) == 1 and given[0] in range(1, len(levels) + 1)):
            raise ValueError("of R's arguments, only contr.treatment's base is implemented")
        return self.kind(base=levels[int(given[0]) - 1])


def stateful(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function that keeps what it learns from the sample in its ``_state`` argument."""
    function.__is_stateful_transform__ = True  # type: ignore[attr-defined]
    return function


def is_stateful(function: Any) -> bool:
    """Say whether a function, ours or the caller's, takes ``_state``."""
    return getattr(function, "__is_stateful_transform__", False) is True


def transform(name: str) -> Callable[..., Any]:
    """Return one of formulaic's numeric transforms."""

    @stateful
    def apply(x: Any, *args: Any, **options: Any) -> Any:
        if name in _CUBIC_SPLINES and (df := args[0] if args else options.get("df")) is not None:
            check_count("df", df)
        return TRANSFORMS[name](numbers(x), *args, **(_DEFAULTS.get(name, {}) | options))

    return apply


def unwrap(result: Any) -> Any:
    """Take a transform's result out of formulaic's wrapper."""
    names = None
    if isinstance(result, FactorValues):
        result, names = result.__wrapped__, result.__formulaic_metadata__.column_names
    if isinstance(result, dict) and result:
        result, names = np.column_stack(list(result.values())), list(result)
    if names is None:
        return result
    return Columns(np.asarray(result, dtype=float), [f"[{name}]" for name in names])


def coding(levels: list[Hashable], contrasts: Any) -> Columns:
    """Return the row of each level, under these contrasts, for a model with an intercept."""
    if contrasts is None:
        return Columns(np.eye(len(levels))[:, 1:], [f"[T.{level}]" for level in levels[1:]])
    if isinstance(contrasts, type):
        contrasts = contrasts()
    if not hasattr(contrasts, "get_coding_matrix"):
        contrasts = ContrastsRegistry.custom(contrasts)
    table = contrasts.get_coding_matrix(levels, reduced_rank=True)
    pattern = contrasts.get_factor_format(levels, reduced_rank=True)
    return Columns(table.to_numpy(float), [pattern.format(name="", field=x) for x in table.columns])


def base_level(levels: list[Hashable], contrasts: Any) -> int:
    """Return the position of the level that the others are compared with."""
    if not isinstance(contrasts, ContrastsRegistry.treatment):
        return 0
    return int(np.argmin(coding(levels, contrasts).values.any(axis=1)))
