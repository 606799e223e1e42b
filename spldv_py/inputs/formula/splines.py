"""R's ``bs`` and ``ns``. formulaic's ``cr`` spans what ``ns`` does, but with another basis."""

from typing import Any

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.inputs.formula.transforms import Columns, stateful, transform
from spldv_py.inputs.formula.values import numbers
from spldv_py.inputs.options import check_count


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
    """Return a basis of the cubic splines that are linear beyond the boundary knots."""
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
