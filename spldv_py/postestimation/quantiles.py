"""Errors, intervals and p-values from the quantiles of simulated effects.

An effect that holds 1/(1 − λ) has no variance under normal draws of λ that stop at 1, so the draws'
standard deviation never settles. Their quantiles do. Here ``ordered`` has each result's draws in a
column, sorted.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from spldv_py.arrays import Bools, Floats

# A tail is trusted while it holds this many draws: as far as the 95% interval of a hundred.
_DRAWS_IN_TAIL, _WIDEST_TAIL = 2.5, 0.025
# A deviation beyond this many errors is carried by a few draws. A lognormal's is so from σ = 1.
MOST_DEVIATION = 2.0
# Draws beyond this many errors from the median would steer a regression, so they are drawn in.
_OUTLYING = 4.0


def central_error(draws: Floats) -> Floats:
    """Return half the width of the central 68% interval: for a normal, its deviation."""
    low, high = np.quantile(draws, ndtr([-1, 1]), axis=0)
    return np.asarray((high - low) / 2)


def settled_deviation(draws: Floats) -> Floats:
    """Return the standard deviation, but no more than the central draws can account for."""
    return np.minimum((draws - draws[0]).std(axis=0, ddof=1), MOST_DEVIATION * central_error(draws))


def quantile_at(ordered: Floats, score: float) -> Floats:
    """Return the quantile at Φ(score). Beyond the draws' reach it goes on linearly in the score.

    >>> ordered = ndtri(np.linspace(0, 1, 101).clip(0.002, 0.998))[:, None]
    >>> quantile_at(ordered, 4.0).round(1)
    array([4.])
    """
    reach = _reach(ordered)
    median, end = np.quantile(ordered, [0.5, ndtr(np.clip(score, -reach, reach))], axis=0)
    return np.asarray(end + (end - median) * max(abs(score) / reach - 1, 0))


def p_values(ordered: Floats) -> Floats:
    """Return the level of the interval, from `quantile_at`, that ends at zero."""
    rising = np.where(np.median(ordered, axis=0) < 0, -ordered[::-1], ordered)
    reach, last = _reach(ordered), len(ordered) - 1
    median, end = np.quantile(rising, [0.5, ndtr(-reach)], axis=0)
    negative = np.clip((rising < 0).sum(axis=0), 1, last)
    below, above = np.take_along_axis(rising, np.stack([negative - 1, negative]), axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        within = (negative - 1 - below / (above - below)) / last
        return 2 * np.where(end < 0, within, ndtr(-reach * median / (median - end)))


def _reach(ordered: Floats) -> float:
    return -float(ndtri(min(_DRAWS_IN_TAIL / len(ordered), _WIDEST_TAIL)))


def calibrated(draws: Floats, noise: Floats, kept: Bools, added: Floats) -> Floats:
    """Return ``ordered``, less the chance in the draws' linear part (a control variate).

    ``noise`` holds the standard normals behind each draw, those not ``kept`` included, and
    ``added`` a further term of the results that is about normal. A result is nearly an increasing
    function of its regression on them, whose true quantiles are known. So that function is read off
    the two sorted samples, and applied to the true quantiles.
    """
    median, limit = np.median(draws, axis=0), _OUTLYING * central_error(draws)
    design = np.column_stack([np.ones(len(draws)), noise[kept]])
    slopes = np.linalg.lstsq(design, np.clip(draws - median, -limit, limit))[0][1:]
    linear, last = noise @ slopes + added, len(noise) - 1
    # These are the levels at which np.quantile places sorted values, kept off 0 and 1.
    scores = ndtri(np.clip(np.arange(last + 1), 0.25, last - 0.25) / last)
    true = scores[linear.argsort(axis=0).argsort(axis=0)]
    true *= np.hypot(np.linalg.norm(slopes, axis=0), added.std(axis=0))
    true, linear, ordered = (
        np.sort(x, axis=0) for x in (true[kept], linear[kept], draws + added[kept])
    )
    read = [np.interp(*columns) for columns in zip(true.T, linear.T, ordered.T, strict=True)]
    return np.asarray(np.transpose(read) + true - np.clip(true, linear[0], linear[-1]))
