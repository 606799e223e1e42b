"""Tests for spatial dependence in the residuals of a plain probit.

Each statistic is a quadratic form u′Wu in one kind of residual, over its standard deviation when
the units are independent. All three are standard normal under that hypothesis.
"""

from typing import NamedTuple

import numpy as np

from spldv_py.arrays import Floats, Sparse
from spldv_py.errors import EstimationError
from spldv_py.model.links import PROBIT


class ResidualTests(NamedTuple):
    """The three signed statistics."""

    pinkse: float
    kelejian_prucha: float
    pinkse_slade: float


def residual_dependence(y: Floats, index: Floats, W: Sparse) -> ResidualTests:
    """Measure the dependence left in a probit whose fitted index is ``index``."""
    sign = 2 * y - 1
    seen, unseen = PROBIT.log_cdf(sign * index), PROBIT.log_cdf(-sign * index)
    # Var(u′Wu) = s′(W∘W + W∘W′)s for independent u with variances s, since W has no diagonal.
    pairs = W.multiply(W + W.T)

    def standardised(residual: Floats, variance: Floats) -> float:
        spread = variance @ (pairs @ variance)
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
