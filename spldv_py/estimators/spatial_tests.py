"""Tests for spatial dependence in the residuals of a plain probit.

Each statistic is a quadratic form u′Wu in one kind of residual, over its standard deviation when
the units are independent. All three are standard normal under that hypothesis. A unit's own periods
need not be independent of each other.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.errors import EstimationError
from spldv_py.model.links import PROBIT

# Persistence below this z-score changes a statistic by about a percent, so the textbook's stands.
_PERSISTENT = 3.0


class ResidualTests(NamedTuple):
    """The three signed statistics."""

    pinkse: float
    kelejian_prucha: float
    pinkse_slade: float


def residual_dependence(
    y: Floats, index: Floats, W: Sparse, unit: Ints | None = None
) -> ResidualTests:
    """Measure the dependence left in a probit whose fitted index is ``index``.

    In a panel, ``unit`` holds each row's unit, and the rows run period by period.
    """
    sign = 2 * y - 1
    seen, unseen = PROBIT.log_cdf(sign * index), PROBIT.log_cdf(-sign * index)
    # Var(u′Wu) = s′(W∘W + W∘W′)s for independent u with variances s, since W has no diagonal.
    pairs = W.multiply(W + W.T)
    if unit is not None and not _persists(sign * np.exp(unseen), unit):
        unit = None

    def standardised(residual: Floats, variance: Floats) -> float:
        spread = variance @ (pairs @ variance) if unit is None else _by_pairs(residual, W, unit)
        if not spread > 0:
            raise EstimationError(
                "The tests do not exist here: no two neighbours both have an uncertain outcome, "
                "or opposite weights cancel. Check the weights, and simplify the formula."
            )
        return float(residual @ (W @ residual) / np.sqrt(spread))

    ones = np.ones(len(y))
    return ResidualTests(
        standardised(PROBIT.residual(y, index), ones * PROBIT.information(index).mean()),
        standardised(sign * np.exp(unseen), np.exp(seen + unseen)),
        standardised(sign * np.exp((unseen - seen) / 2), ones),
    )


def _persists(residual: Floats, unit: Ints) -> bool:
    """Say whether a unit's residuals are correlated, in successive periods or over all of them."""
    order = np.argsort(unit, kind="stable")
    own, sorted_unit = residual[order], unit[order]
    successive = (own[1:] * own[:-1])[sorted_unit[1:] == sorted_unit[:-1]]
    squares = np.bincount(unit, residual**2)
    all_pairs = (np.bincount(unit, residual) ** 2 - squares).sum() / 2
    all_squared = (squares @ squares - (residual**4).sum()) / 2
    return bool(
        successive.sum() ** 2 > _PERSISTENT**2 * (successive @ successive)
        or all_pairs > _PERSISTENT * np.sqrt(max(all_squared, 0)) > 0
    )


def _by_pairs(residual: Floats, W: Sparse, unit: Ints) -> float:
    """Return the variance of u′Wu from each pair of units' own part of it, over all periods."""
    by_unit = sparse.csr_array((residual, (np.arange(len(unit)), unit)))
    parts = by_unit.T @ (W + W.T) @ by_unit
    return float(parts.data @ parts.data) / 2
