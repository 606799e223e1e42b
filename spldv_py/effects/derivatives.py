"""Derivatives of the columns of X in one variable, through whatever the formula does to it.

A formula can hold any function, so they are numerical. Each row gets its own step, which shrinks
until the slopes on both sides agree: one step for all would cross zero under a logarithm, or take
the jump of ``I(x > 3)`` for a steep slope.
"""

from collections.abc import Callable

import numpy as np

from spldv_py.arrays import Bools, Floats

_FIRST_STEP = 1e-5
_LAST_STEP = 1e-9
_SHRINK = 30.0
# The central difference errs by about the square of this.
_AGREEMENT = 1e-4


def row_slopes(columns: Callable[[Floats], Floats], x: Floats, at_x: Floats) -> Floats:
    """Differentiate ``columns(x)``, of shape (N, m), each row in its own entry of ``x``.

    At a jump or at the edge of the domain the slope is one-sided, at a kink it is the mean of
    both sides, and where it is infinite or the row is missing it is NaN.
    """
    step, least = _step_limits(x)
    slopes = np.full(at_x.shape, np.nan)
    pending = np.isfinite(at_x)
    rounding = 8 * np.finfo(float).eps * np.abs(at_x)
    while True:
        up, down = _both_sides(columns, x, at_x, step)
        settled = pending & _agree(up, down, rounding / step[:, None])
        slopes[settled] = (up[settled] + down[settled]) / 2
        pending &= ~settled
        if not (step > least)[pending.any(axis=1)].any():
            break
        step = np.maximum(step / _SHRINK, least)
    if pending.any():
        wider = _both_sides(columns, x, at_x, least * _SHRINK)
        slopes[pending] = _mean_of_steady_sides(np.stack([up, down]), np.stack(wider))[pending]
    return slopes


def _step_limits(x: Floats) -> tuple[Floats, Floats]:
    known = x[np.isfinite(x)]
    smallest = np.abs(known[known != 0]).min(initial=np.abs(known).max() or 1.0)
    least = _LAST_STEP * np.fmax(np.abs(x), smallest)
    return np.maximum(_FIRST_STEP * (known.std() or smallest), least), least


def _both_sides(
    columns: Callable[[Floats], Floats], x: Floats, at_x: Floats, step: Floats
) -> tuple[Floats, Floats]:
    with np.errstate(all="ignore"):
        up, down = ((columns(to) - at_x) / (to - x)[:, None] for to in (x + step, x - step))
    return np.where(np.isfinite(up), up, np.nan), np.where(np.isfinite(down), down, np.nan)


def _agree(up: Floats, down: Floats, noise: Floats) -> Bools:
    size = np.minimum(np.abs(up), np.abs(down))
    return np.abs(up - down) <= noise + _AGREEMENT * np.maximum(size, _negligible(size))


def _mean_of_steady_sides(narrow: Floats, wide: Floats) -> Floats:
    """Average the one-sided slopes that do not grow as the step shrinks."""
    steady = np.abs(narrow) <= 1.5 * np.abs(wide) + _negligible(np.abs(wide).min(axis=0))
    with np.errstate(invalid="ignore"):
        return np.where(steady, narrow, 0).sum(axis=0) / steady.sum(axis=0)


def _negligible(sizes: Floats) -> Floats:
    """Return each column's slope that is as good as zero, as that of x² is near 0."""
    return 1e-3 * np.median(np.nan_to_num(sizes[:: len(sizes) // 1000 + 1]), axis=0)
