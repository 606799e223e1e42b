"""Residuals, log scores and other measures of the outcomes that were seen."""

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.model.outcomes import Outcome
from spldv_py.postestimation.single.model import LatentMoments


def response_residuals(outcome: Outcome, y: Floats, fitted: Floats) -> Floats:
    """Return y, or each category's indicator, less its (categories, n) prediction."""
    if outcome.categories is None:
        return y - fitted
    indicators = y == np.arange(len(outcome.categories))[:, None]
    return np.where(np.isnan(y), np.nan, indicators - fitted)


def pearson_residuals(outcome: Outcome, y: Floats, fitted: Floats, latent: LatentMoments) -> Floats:
    """Divide the response residuals by the outcome's standard deviation."""
    variance = outcome.variance(latent.mean, latent.total_sd, latent.values, fitted)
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


def scores(outcome: Outcome, y: Floats, latent: LatentMoments, fitted: Floats) -> dict[str, float]:
    """Return the mean log score, and the outcome's own measures."""
    logs = log_scores(outcome, y, latent)
    return {"log_score": float(logs.mean()), **measures(outcome, y, fitted, logs.sum())}


def measures(outcome: Outcome, y: Floats, fitted: Floats, llf: float) -> dict[str, float]:
    """Return the outcome's own measures. Some are not defined where all its values are alike."""
    seen = ~np.isnan(y)
    with np.errstate(all="ignore"):
        found = outcome.goodness(y[seen], fitted[:, seen], np.float64(llf))
    return {name: float(value) if np.isfinite(value) else np.nan for name, value in found.items()}
