"""Residuals, and measures of how well the predictions match the outcomes that were seen."""

import numpy as np
from scipy.special import xlogy

from spldv_py.arrays import Floats
from spldv_py.model.outcomes import Censored, Outcome
from spldv_py.postestimation.single.model import LatentMoments


def response_residuals(outcome: Outcome, y: Floats, fitted: Floats) -> Floats:
    """Return y, or each category's indicator, less its (categories, n) prediction."""
    if outcome.categories is None:
        return y - fitted
    indicators = y == np.arange(len(outcome.categories))[:, None]
    return np.where(np.isnan(y), np.nan, indicators - fitted)


def pearson_residuals(outcome: Outcome, y: Floats, fitted: Floats, latent: LatentMoments) -> Floats:
    """Divide the response residuals by the outcome's standard deviation."""
    if isinstance(outcome, Censored):
        variance = outcome.variance(latent.mean, latent.total_sd)
    else:
        variance = fitted * (1 - fitted)
    residuals = response_residuals(outcome, y, fitted)
    # A prediction that is certain to rounding has a residual of zero, or an infinite one.
    with np.errstate(divide="ignore"):
        return residuals / np.sqrt(np.where(residuals == 0, 1, variance))


def generalized_residuals(outcome: Outcome, y: Floats, latent: LatentMoments) -> Floats:
    """Return the expected standardised error of each y*, given its own outcome."""
    residuals = outcome.residual(y, latent.mean[0], latent.total_sd[0], latent.values[0])
    return np.where(np.isnan(y), np.nan, residuals)


def log_scores(outcome: Outcome, y: Floats, latent: LatentMoments) -> Floats:
    """Return the log probability, or log density, of each outcome that was seen."""
    moments = latent.mean[0], latent.total_sd[0], latent.values[0]
    return outcome.log_density(y, *moments)[~np.isnan(y)]


def category_measures(y: Floats, fitted: Floats, llf: float) -> dict[str, float]:
    """Score the (categories, n) probabilities of a binary or ordered y, in which all were seen."""
    probabilities = np.vstack([1 - fitted, fitted]) if len(fitted) == 1 else fitted
    codes = np.arange(len(probabilities))
    indicators = y == codes[:, None]
    counts = indicators.sum(axis=1)
    return {
        "mcfadden_r2": 1 - llf / xlogy(counts, counts / len(y)).sum(),
        "hit_rate": np.mean(probabilities.argmax(axis=0) == y),
        "auc": concordance(y, codes[1:] @ probabilities[1:]),
        "brier": np.square(indicators - probabilities).sum(axis=0).mean() / 2,
    }


def value_measures(y: Floats, fitted: Floats) -> dict[str, float]:
    """Score the expected values of a censored y, in which all were seen."""
    squared_error = np.mean(np.square(y - fitted))
    return {"r2": 1 - squared_error / y.var(), "rmse": np.sqrt(squared_error)}


def concordance(y: Floats, score: Floats) -> float:
    """Return the share of pairs with different outcomes that the score puts in the right order.

    A tie counts as a half. For a binary y this is the area under the ROC curve.

    >>> concordance(np.array([0.0, 0, 1, 1]), np.array([0.1, 0.4, 0.4, 0.8]))
    0.875
    """
    right, pairs = 0.0, 0
    for level in np.unique(y)[1:]:
        lower, own = np.sort(score[y < level]), score[y == level]
        right += (lower.searchsorted(own, "left") + lower.searchsorted(own, "right")).sum() / 2
        pairs += len(lower) * len(own)
    return float(right / pairs)
