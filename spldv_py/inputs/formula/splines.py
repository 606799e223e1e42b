"""R's ``ns``. formulaic's ``cr`` spans such splines too, but with other knots and coefficients."""

from typing import Any

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.inputs.formula.transforms import Columns, stateful
from spldv_py.inputs.formula.values import numbers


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
