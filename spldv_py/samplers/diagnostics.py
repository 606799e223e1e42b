"""Whether the chains have converged, and how much of each posterior is the prior's doing.

Each function takes draws of shape (chains, draws, parameters).
"""

import importlib
import math
import threading
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtri, xlogy

from spldv_py.arrays import Bools, Floats

MOST_R_HAT = 1.05
LEAST_ESS = 100

# Raftery and Lewis's own example, and coda's default: the 2.5% quantile, to within 0.005 with
# probability 0.95, after a burn-in that comes within 0.001 of equilibrium.
_QUANTILE, _ACCURACY, _CONFIDENCE, _EQUILIBRIUM = 0.025, 0.005, 0.95, 0.001
_SHORTEST_SERIES = 20
# arviz-stats silences warnings while it works. Two threads doing so can leave them off for good.
_ONE_AT_A_TIME = threading.Lock()


def r_hat(draws: Floats) -> Floats:
    """Return the rank-normalised split R-hat. A lone chain's two halves stand in for two chains."""
    half = draws.shape[1] // 2
    if len(draws) == 1 and half >= 4:
        draws = np.stack([draws[0, :half], draws[0, -half:]])
    return _from_arviz("rhat", draws) if len(draws) > 1 else np.full(draws.shape[2], np.nan)


def ess_bulk(draws: Floats) -> Floats:
    """Return the effective number of draws for the centre of each posterior."""
    return _from_arviz("ess", draws, method="bulk")


def ess_tail(draws: Floats) -> Floats:
    """Return the effective number of draws for the worse of the 5% and 95% quantiles."""
    return _from_arviz("ess", draws, method="tail", prob=(0.05, 0.95))


def mcse(draws: Floats) -> Floats:
    """Return the Monte Carlo standard error of each posterior mean."""
    # arviz-stats takes draws that span less than 1e-15 for a constant, whatever their units.
    spread = draws.std(axis=(0, 1))
    return spread * _from_arviz("mcse", draws / np.where(spread > 0, spread, 1), method="mean")


def geweke_p(draws: Floats) -> Floats:
    """Test that each chain's first tenth and last half have the same mean (Geweke 1992).

    The chains' squared z-scores add up to a chi-squared; for one chain this is his two-sided test.
    """
    scores = np.apply_along_axis(geweke_z, 1, draws)
    return chdtrc(len(draws), (scores**2).sum(axis=0))


def raftery_lewis_i(draws: Floats) -> Floats:
    """Return the dependence factor of Raftery and Lewis (1992), pooling the chains' transitions.

    It is the run that a 2.5% quantile needs, over the run that independent draws would need.
    """
    below = draws <= np.quantile(draws, _QUANTILE, axis=(0, 1))
    return np.array([_dependence_factor(flags) for flags in np.moveaxis(below, 2, 0)])


def geweke_z(chain: Floats) -> float:
    """Return the z-score for one chain of one parameter."""
    if len(chain) < _SHORTEST_SERIES:
        return math.nan
    last = len(chain) - 1
    early, late = chain[: math.ceil(1 + 0.1 * last)], chain[last // 2 :]
    variance = _variance_of_mean(early) + _variance_of_mean(late)
    return (early.mean() - late.mean()) / math.sqrt(variance) if variance > 0 else math.nan


def density(chain: Floats) -> tuple[Floats, Floats]:
    """Return a grid over one chain's range, and the kernel density estimate on it."""
    centre, spread = chain.mean(), chain.std()
    grid, heights, _ = _arviz_stats().kde((chain - centre) / spread)
    return centre + spread * grid, heights / spread


def _arviz_stats() -> Any:
    # Imported on first use: it loads scipy.stats and scipy.signal, which take a second.
    return importlib.import_module("arviz_stats.base").array_stats


def _from_arviz(statistic: str, draws: Floats, **options: Any) -> Floats:
    function = getattr(_arviz_stats(), statistic)
    with _ONE_AT_A_TIME, np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(function(draws, chain_axis=0, draw_axis=1, **options), dtype=float)


def _variance_of_mean(series: Floats) -> float:
    """Fit autoregressions by Levinson's recursion; use the spectrum at zero of the best by AIC."""
    n, centred = len(series), series - series.mean()
    longest = min(n - 2, int(10 * math.log10(n)))
    covariance = np.array([centred[lag:] @ centred[: n - lag] for lag in range(longest + 1)]) / n
    if covariance[0] == 0:
        return 0.0
    coef, noise, candidates = np.empty(0), covariance[0], []
    for order in range(longest + 1):
        if order:
            partial = (covariance[order] - coef @ covariance[order - 1 : 0 : -1]) / noise
            coef, noise = np.append(coef - partial * coef[::-1], partial), noise * (1 - partial**2)
        aic = n * math.log(noise) + 2 * order
        candidates.append((aic, noise / (n - order - 1) / (1 - coef.sum()) ** 2))
    return min(candidates)[1]


def _dependence_factor(below: Bools) -> float:
    """Thin the (chains, draws) flags until they are a Markov chain, and size a run from that."""
    for thin in range(1, below.shape[1] // _SHORTEST_SERIES + 1):
        if _is_first_order(below[:, ::thin]):
            return _run_length_ratio(_pattern_counts(below[:, ::thin], 2), thin)
    return math.nan


def _pattern_counts(flags: Bools, length: int) -> Floats:
    windows = np.lib.stride_tricks.sliding_window_view(flags, length, axis=1)
    codes = windows @ 2 ** np.arange(length)[::-1]
    return np.bincount(codes.ravel(), minlength=2**length).reshape((2,) * length).astype(float)


def _is_first_order(flags: Bools) -> bool:
    """Say whether BIC prefers a first-order chain to a second-order one."""
    triples = _pattern_counts(flags, 3)
    tables = (triples, triples.sum(axis=(0, 2)), triples.sum(axis=0), triples.sum(axis=2))
    whole, middle, later, earlier = (xlogy(table, table).sum() for table in tables)
    return bool(whole + middle - later - earlier < math.log(triples.sum()))


def _run_length_ratio(pairs: Floats, thin: int) -> float:
    if pairs[0, 1] == 0 or pairs[1, 0] == 0:
        return math.nan
    enter, leave = pairs[0, 1] / pairs[0].sum(), pairs[1, 0] / pairs[1].sum()
    both, demand = enter + leave, (ndtri((1 + _CONFIDENCE) / 2) / _ACCURACY) ** 2
    with np.errstate(divide="ignore"):
        burn = np.log(_EQUILIBRIUM * both / max(enter, leave)) / np.log(abs(1 - both))
    keep = demand * enter * leave * (2 - both) / both**3
    return thin * (np.ceil(burn) + np.ceil(keep)) / np.ceil(demand * _QUANTILE * (1 - _QUANTILE))


def sensitivity(draws: Floats, log_prior: Floats, least: float) -> dict[int, float]:
    """Return the parameters whose sensitivity is clearly above ``least``, the highest first.

    Raise the prior to a power α. The derivative in α of any posterior expectation is then a
    covariance with the log prior, so neither a refit nor importance weights are needed.

    A sensitivity is the rate at which α moves the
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
