"""How much of each posterior is the prior's doing, measured from the draws by power scaling.

Raise the prior to a power α. The derivative in α of any posterior expectation is then a covariance
with the log prior, so neither a refit nor importance weights are needed.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from spldv_py.arrays import Floats
from spldv_py.samplers.diagnostics import ess_bulk


class LogPrior(NamedTuple):
    """The log density of the prior at each draw, up to a constant, in two parts."""

    coefficients: Floats
    covariance: Floats  # of the variances, the correlations and the range


def sensitivity(draws: Floats, log_prior: Floats, least: float) -> dict[int, float]:
    """Return the parameters whose sensitivity is clearly above ``least``, the highest first.

    ``draws`` are (chains, draws, parameters). A sensitivity is the rate at which α moves the
    posterior's centre, in its standard deviations, or its log variance, whichever is the larger.
    For a normal posterior those are the prior's pull, and its share of the precision. They are
    taken on normal scores, so that a variance and its logarithm get the same answer.
    """
    centred, count = log_prior - log_prior.mean(), len(log_prior)
    # No covariance below can exceed this, which settles nearly every fit at once.
    if (most := np.sqrt(2) * centred.std()) <= least:
        return {}
    scores = ndtri((np.arange(count) + 0.5) / count)
    in_order = centred[np.argsort(draws.reshape(count, -1), axis=0)]
    rates = np.abs(np.array([scores, scores**2]) @ in_order).max(axis=0) / count
    noise = np.where(np.ptp(draws, axis=(0, 1)) > 0, most / np.sqrt(ess_bulk(draws)), np.inf)
    return {int(j): float(rates[j]) for j in np.argsort(-rates) if rates[j] - noise[j] > least}
