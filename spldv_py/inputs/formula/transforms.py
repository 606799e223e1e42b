"""The one place that touches formulaic: its stateful transforms, its contrasts, and R's splines."""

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


@stateful
def basis_spline(
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: int = 3,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    _state: dict[str, Any],
    **options: Any,
) -> Any:
    """Return formulaic's B-splines, with R's arguments as well as its own ``options``."""
    x, degree = numbers(x), check_count("degree", degree, least=0)
    options.setdefault("include_intercept", bool(intercept))
    if "knots" not in _state and Boundary_knots is not None:
        # R puts the quantiles among the values within the boundary.
        low, high = options["lower_bound"], options["upper_bound"] = np.sort(Boundary_knots)
        if knots is None and df is not None:
            count = check_count("df", df, degree + intercept) - degree - intercept
            knots = np.quantile(x[(low <= x) & (x <= high)], np.linspace(0, 1, count + 2)[1:-1])
    if knots is not None:
        options["knots"] = np.sort(numbers(knots), axis=None).tolist()
    elif df is not None:
        options["df"] = check_count("df", df)
    return transform("bs")(x, degree=degree, _state=_state, **options)


@stateful
def natural_spline(
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    _state: dict[str, Any],
) -> Columns:
    """Return a basis of the cubic splines that are linear beyond the boundary knots.

    formulaic's ``cr`` spans what R's ``ns`` does, but with another basis.
    """
    from scipy.interpolate import BSpline  # it is slow to import

    x = numbers(x)
    if "knots" not in _state:
        _state["knots"] = _knots(x, df, knots, bool(intercept), Boundary_knots)
    ends = _state["knots"][[0, -1]]
    padded = np.pad(_state["knots"], 3, mode="edge")
    basis = BSpline(padded, np.eye(len(padded) - 4)[:, 0 if intercept else 1 :], 3)
    # Keep the combinations of B-splines that have no curvature at either end.
    natural = np.linalg.qr(basis(ends, nu=2).T, mode="complete")[0][:, 2:]
    inside = np.clip(x, *ends)
    slopes = basis(ends, nu=1)[(x > ends[1]).astype(int)]
    values = (basis(inside) + (x - inside)[:, None] * slopes) @ natural
    return Columns(values, [f"[{column + 1}]" for column in range(values.shape[1])])


def _knots(x: Floats, df: Any, knots: Any, intercept: bool, boundary: Any) -> Floats:
    """Return the knots in order, the boundary ones included. ``df`` puts them at quantiles."""
    if not np.isfinite(x).all():
        raise ValueError("its variable is not finite in some rows")
    low, high = (x.min(), x.max()) if boundary is None else np.sort(numbers(boundary))
    if knots is None:
        count = 0 if df is None else df - 1 - intercept
        if not 0 <= count < len(x) or count % 1:
            raise ValueError(f"df must be a whole number from {1 + intercept} to {len(x)}")
        shares = np.linspace(0, 1, int(count) + 2)[1:-1]
        knots = np.quantile(x[(low <= x) & (x <= high)], shares)
    inner = np.sort(np.ravel(numbers(knots)))
    if not (low < high and (low < inner).all() and (inner < high).all()):
        raise ValueError(
            f"the knots {inner.tolist()} are not all strictly between {low:g} and {high:g}; "
            "lower df, or choose others with knots="
        )
    return np.r_[low, inner, high]
