"""From uncertainty about the parameters to uncertainty about any function of them.

An effect that holds 1/(1 − λ) has no variance under normal draws of λ that stop at 1, so the draws'
standard deviation never settles. Their quantiles do, and give the errors, intervals and p-values.
``ordered`` has each result's draws in a column, sorted.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from spldv_py.arrays import Bools, Floats, Ints
from spldv_py.errors import EstimateWarning, EstimationError, InputError, warn
from spldv_py.model.dependence import Dependence
from spldv_py.model.parameters import Parameters

# Near the cube root of machine precision, where a central difference is most accurate.
_RELATIVE_STEP = 1e-5
_LONGEST_STEP = 5e-3
# Beyond this share of discarded draws, the rest no longer centre on the estimate.
_MANY_DISCARDED = 0.1
_SOBOL_BITS = 30
# A tail is trusted while it holds this many draws: as far as the 95% interval of a hundred.
_DRAWS_IN_TAIL, _WIDEST_TAIL = 2.5, 0.025
# A deviation beyond this many errors is carried by a few draws. A lognormal's is so from σ = 1.
MOST_DEVIATION = 2.0
# Draws beyond this many errors from the median would steer a regression, so they are drawn in.
_OUTLYING = 4.0


@dataclass(frozen=True)
class Estimate:
    """A point estimate of θ, and its covariance. Fixed parameters have zero variance.

    ``root`` is a matrix R with RR′ = vcov. It keeps digits that ``vcov`` has lost when regressors
    are nearly collinear, as the raw powers of a year are.
    """

    theta: Floats
    vcov: Floats
    root: Floats | None = None


@dataclass(frozen=True)
class ParameterDraws:
    """Values of the parameters, one set a row: posterior draws, or any others.

    Attributes
    ----------
    draws : (D, p)
        θ.
    effects : (D, levels), optional
        The random effects α, if they are drawn too.
    """

    draws: Floats
    effects: Floats | None = None

    def __len__(self) -> int:
        return len(self.draws)

    def mean(self) -> "ParameterDraws":
        """Return the mean as a single draw."""
        return self._map(lambda values: values.mean(axis=0, keepdims=True))

    def take(self, rows: slice | Ints) -> "ParameterDraws":
        """Return some of the draws."""
        return self._map(lambda values: values[rows])

    def _map(self, change: Callable[[Floats], Floats]) -> "ParameterDraws":
        effects = None if self.effects is None else change(self.effects)
        return ParameterDraws(change(self.draws), effects)


@dataclass(frozen=True)
class Stencil:
    """The parameter vectors at which the delta method evaluates a function.

    The estimate comes first, then a step up and a step down along each column of a root of the
    covariance. Steps in one parameter at a time would leave errors that do not cancel when the
    regressors are nearly collinear, as a year and its square are.
    """

    points: Floats
    steps: Floats

    @classmethod
    def around(
        cls,
        estimate: Estimate,
        Z: Floats,
        dependence: Dependence,
        parameters: Parameters,
        step: float = _RELATIVE_STEP,
        first_stage: bool = False,
        units: Floats | float = 1.0,
    ) -> "Stencil":
        """Choose steps that move the index alike, whatever the units of y, Z and W.

        A first stage is held still unless ``first_stage`` says that the function depends on it.
        Steps are judged on θ times ``units``, which restate it for a typical row's deviation.
        """
        columns = _triangular_root(estimate, parameters, first_stage)
        theta, root = estimate.theta * units, (columns.T * units).T
        # A parameter's room is the move that changes the function out of recognition. Where no
        # more is known, that is its standard error.
        errors, own = np.linalg.norm(root, axis=1), theta[parameters.outcome]
        room, spread = np.where(errors > 0, errors, np.inf), parameters.marked("is_spread")
        room[parameters.coef] = np.inf
        room[parameters.spatial] = _spatial_room(dependence, theta[parameters.spatial])
        # The gaps between the cuts, or σ: either sets the scale on which the outcome bends.
        gaps = np.abs(np.diff(own, prepend=0))
        gaps = gaps[gaps > 0]
        room[parameters.outcome], scale = gaps.min(initial=np.inf), gaps.max() if len(gaps) else 1.0
        room[spread] = np.where(theta > 0, theta, np.inf)[spread]
        in_index = column_sizes(Z @ root[parameters.coef], fill=0) / scale
        reach = np.maximum(in_index, (np.abs(root) / room[:, None]).max(axis=0))
        # Large terms that cancel leave rounding error in the index, which a step must exceed.
        rounding = np.finfo(float).eps * (column_sizes(Z) @ np.abs(theta[parameters.coef])) / scale
        steps = np.clip(np.cbrt(rounding), step, _LONGEST_STEP) / reach[reach > 0]
        moves = (columns[:, reach > 0] * steps).T
        return cls(estimate.theta + np.vstack([0 * theta, moves, -moves]), steps)

    def slopes(self, values: Floats) -> Floats:
        """Return the slopes along each column of the root, given values at each point in turn."""
        up, down = np.split(values[1:], 2)
        return ((up - down).T / (2 * self.steps)).T

    def std_error(self, values: Floats) -> Floats:
        """Return the standard errors of the same quantities."""
        return np.asarray(np.linalg.norm(self.slopes(values), axis=0))


def _triangular_root(estimate: Estimate, parameters: Parameters, first_stage: bool) -> Floats:
    """Return R with RR′ = vcov, or without ``first_stage`` with zeros in the rows of one.

    Few columns move the spatial parameters, since each new value of them costs a factorisation.
    """
    root, moves = _root(estimate), np.ones(len(parameters), bool)
    moves[parameters["first_stage"]] = first_stage
    order = np.flatnonzero(moves & root.any(axis=1))[::-1]
    order = order[np.argsort(~np.isin(order, np.r_[parameters.spatial]), kind="stable")]
    triangle = np.linalg.qr(root[order].T).R.T if len(order) else np.empty((0, 0))
    root = np.zeros((len(root), triangle.shape[1]))
    # LAPACK's builds differ in the columns' signs, and seeded draws must not.
    root[order] = triangle * np.where(triangle.diagonal() < 0, -1, 1)
    return root


def _root(estimate: Estimate) -> Floats:
    if estimate.root is not None:
        return estimate.root
    vcov = estimate.vcov
    free = np.flatnonzero(np.diag(vcov))
    values, vectors = correlation_spectrum(vcov)
    root = np.zeros((len(vcov), len(free)))
    root[free] = np.sqrt(np.diag(vcov)[free, None]) * vectors * np.sqrt(np.maximum(values, 0))
    return root


def column_sizes(Z: Floats, fill: float = 1.0) -> Floats:
    """Return the root mean square of each column, or ``fill`` where that is zero."""
    sizes = np.sqrt(np.einsum("ij,ij->j", Z, Z) / len(Z))
    return np.where(sizes > 0, sizes, fill)


def _spatial_room(dependence: Dependence, values: Floats) -> Floats:
    """Return each parameter's scale, or less near the boundary, where B has a pole."""
    room = np.diag(0.01 * dependence.scales)
    for move in room:
        while not (dependence.admits(values - move) and dependence.admits(values + move)):
            move /= 4
    return 100 * np.diag(room)


def correlation_spectrum(vcov: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues and vectors of the free parameters' correlation matrix."""
    free = np.flatnonzero(np.diag(vcov))
    sd = np.sqrt(np.diag(vcov)[free])
    return np.linalg.eigh(vcov[np.ix_(free, free)] / np.outer(sd, sd))


def normal_draws(
    estimate: Estimate, count: int, empirical: bool, rng: np.random.Generator
) -> Floats:
    """Draw θ from its normal approximation; with ``empirical``, match its moments exactly."""
    free = np.flatnonzero(np.diag(estimate.vcov))
    sd = np.sqrt(np.diag(estimate.vcov)[free])
    # The symmetric root of the correlations, which is the same for every root of the covariance.
    vectors, values, _ = np.linalg.svd(_root(estimate)[free] / sd[:, None], full_matrices=False)
    root = (vectors * values) @ vectors.T
    noise = rng.standard_normal((count, len(free)))
    draws = np.tile(estimate.theta, (count, 1))
    draws[:, free] += (_whitened(noise) if empirical else noise) @ root * sd
    return draws


def even_draws(
    estimate: Estimate,
    parameters: Parameters,
    count: int,
    empirical: bool,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Return such draws from a scrambled Sobol sequence, and the standard normals behind them.

    The spatial parameters bend an effect most, and get the first coordinates, the evenest ones.
    """
    from scipy.stats import qmc

    root = _triangular_root(estimate, parameters, first_stage=False)
    sequence = qmc.Sobol(root.shape[1], bits=_SOBOL_BITS, seed=rng)
    uniform = sequence.random_base2((count - 1).bit_length())[:count]
    noise = ndtri(uniform + 0.5 ** (_SOBOL_BITS + 1))  # the middle of each cell, so never 0
    noise = _whitened(noise) if empirical else noise
    return estimate.theta + noise @ root.T, noise


def _whitened(noise: Floats) -> Floats:
    count, free = noise.shape
    if count <= free:
        raise InputError(
            f"empirical=True needs more draws than the {free} free parameters, and R is {count}. "
            "Raise R."
        )
    left, _, right = np.linalg.svd(noise - noise.mean(axis=0), full_matrices=False)
    return np.sqrt(count - 1) * left @ right


def admitted(draws: Floats, parameters: Parameters, stable: bool = False) -> Bools:
    """Mark the draws at which the model exists. Only the long run needs a ``stable`` process."""
    kept: Bools = np.asarray((draws @ parameters.edges.T < 1).all(axis=1) | (not stable))
    if stable and parameters.edges.size:
        kept[kept] = [parameters.reach(each) < 1 for each in draws[kept]]
    for block, at in parameters.blocks.items():
        values = draws[:, at]
        # No first stage enters. A start-up and whatever may vanish enter as squares or linearly.
        if block.role in ("coef", "start", "first_stage") or block.may_vanish:
            continue
        # One parameter's range is an interval, so its extremes may speak for all the draws.
        if values.shape[1] > 1 or not all(map(block.admits, (values.min(0), values.max(0)))):
            kept &= np.array([block.admits(each) for each in values])
    return kept


def admissible_draws(
    draws: Floats, parameters: Parameters, advice: str, stable: bool = False
) -> Bools:
    """Do the same, and warn if many are not."""
    kept = admitted(draws, parameters, stable)
    lost = len(draws) - kept.sum()
    found = f"{lost:,} of {len(draws):,} draws of the parameters are inadmissible"
    if kept.sum() < 2:
        raise EstimationError(f'{found}, which leaves too few. Raise R, or use type="delta".')
    if lost > _MANY_DISCARDED * len(draws):
        warn(
            f"{found} and were discarded, so the normal approximation behind these standard "
            f"errors is poor. {advice}",
            EstimateWarning,
        )
    return kept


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
