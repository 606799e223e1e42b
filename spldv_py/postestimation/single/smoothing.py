"""Smoothed rates: each row's rate given every count, its own included."""

import numpy as np
from scipy.special import ndtri

from spldv_py.arrays import Floats
from spldv_py.model.outcomes import Counts
from spldv_py.postestimation.single.model import IndexModel, LatentMoments
from spldv_py.postestimation.single.prediction import CONDITIONAL_STEP, given_other_outcomes
from spldv_py.postestimation.uncertainty import Estimate, ParameterDraws, Stencil


def smoothed_rates(model: IndexModel, outcome: Counts, estimate: Estimate, alpha: float) -> Floats:
    """Return each rate's mean, deviation and interval, with the shape (n, 4).

    y* has the spread that remains at the estimate, and that which the estimate's own error adds. A
    few cases leave it skewed, so the interval's ends follow Cornish and Fisher's expansion.
    """
    y, layout = model.inputs.y, (model.Z, model.dependence, model.parameters)
    stencil = Stencil.around(estimate, *layout, CONDITIONAL_STEP)
    cavities = given_other_outcomes(model, ParameterDraws(stencil.points))
    first = next(cavities)
    mean, variance, third = _cumulants(outcome, y, first)
    means = np.array([mean, *(_cumulants(outcome, y, cavity)[0] for cavity in cavities)])
    sd = np.sqrt(variance + stencil.std_error(means) ** 2)
    z = ndtri([[alpha / 2], [1 - alpha / 2]])
    skewness = np.divide(third, sd**3, out=np.zeros(len(y)), where=sd > 0)
    ends = outcome.from_score(mean + sd * (z + skewness * (z**2 - 1) / 6), "rate")[0]
    rate = outcome.rate_given(y, first.mean[0], first.sd[0], first.values[0])
    return np.column_stack([rate, outcome.from_score(mean, "rate")[1] * sd, *ends])


def _cumulants(outcome: Counts, y: Floats, cavity: LatentMoments) -> tuple[Floats, Floats, Floats]:
    """Return the first three of y*, once each row's own count joins the others."""
    centre, sd = cavity.mean[0], cavity.sd[0]
    _, shift, shrinkage, skewness, _ = outcome.moments(y, centre, sd, cavity.values[0])
    variance = shrinkage * sd**2
    return centre + shift * sd, variance, skewness * variance**1.5
