"""Forecasts: the outcomes of later periods, given those of the sample.

An interval for the expected outcome allows for all that the sample leaves unknown: the parameters,
any effects, and the last latent values. One for the outcome itself adds the errors yet to come.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from spldv_py.arrays import Bools, Floats, Ints
from spldv_py.estimators.likelihood.ep_likelihood import EPPoint
from spldv_py.inputs.panel.terms import rows_before
from spldv_py.model.latent import LatentModel
from spldv_py.model.terms.dynamics import PeriodFilters, period_slices
from spldv_py.postestimation.dynamic.past import Forward, forwards
from spldv_py.postestimation.single.effects import EFFECTS_ACCURACY
from spldv_py.postestimation.single.model import IndexModel
from spldv_py.postestimation.single.prediction import Predictor
from spldv_py.postestimation.uncertainty import (
    Estimate,
    ParameterDraws,
    admitted,
    even_draws,
    settled_deviation,
)
from spldv_py.runtime.memory import require_memory
from spldv_py.runtime.progress import tick

# Evenly spread draws, which know the end of an interval to about 1% of its width.
_DRAWS = 1024
# A site with this many times a value's own precision makes it as good as known.
_KNOWN = 1e9
# Under dynamic=True: runs at the estimate, which know a probability to 0.005; and draws of the
# parameters, each with a few runs.
_RUNS, _DRAWS_WITH_RUNS, _RUNS_AT_DRAW = 2048, 256, 32
_TAILS = (0.025, 0.975)


class Forecast(NamedTuple):
    """For the later rows. All but ``value`` are None unless errors are asked for."""

    value: Floats  # (categories, rows)
    expected: Floats | None = None  # (categories, draws, rows)
    outcomes: Floats | None = None  # (draws, rows)

    def table(self, with_outcome: bool) -> Floats:
        """Return each category's values, errors and 95% intervals, and then the outcome's."""
        assert self.expected is not None and self.outcomes is not None
        low, high = np.quantile(self.expected, _TAILS, axis=1)
        ends = np.minimum(low, self.value), np.maximum(high, self.value)
        columns = [self.value, settled_deviation(self.expected.swapaxes(0, 1)), *ends]
        if with_outcome:
            columns += list(
                np.quantile(self.outcomes, _TAILS, axis=0, method="inverted_cdf")[:, None]
            )
        return np.stack(columns, axis=1)


def forecast(model: IndexModel, later: Bools, theta: Floats, estimate: Estimate | None) -> Forecast:
    """Forecast the ``later`` rows. Without an ``estimate`` and its covariance, give no errors."""
    if estimate is not None:
        size = 8.0 * 4 * _DRAWS * later.sum() * len(model.outcome.categories or [None])
        require_memory(size, f"Errors for {later.sum():,} forecasts", "Forecast fewer periods.")
    if model.inputs.past is not None:
        return _by_simulation(model, theta, estimate)
    return _as_unseen(model, later, theta, estimate)


def _as_unseen(
    model: IndexModel, later: Bools, theta: Floats, estimate: Estimate | None
) -> Forecast:
    """Take the later rows as unseen ones of a longer panel, and let EP condition them."""
    whole, parts = model.inputs.latent_model(model.dependence), model.parameters
    latent, kept = whole.without(parts.marked("may_vanish") & (theta == 0))
    phi, outcome = latent.working(theta[kept]), model.outcome.among(np.flatnonzero(later))
    point = EPPoint.at(latent, phi, EFFECTS_ACCURACY)
    at = np.flatnonzero(latent.from_rows(later.astype(float)))
    mean, variance = point.state.mean[at], point.state.variance[at]

    def expected(mean: Floats, variance: Floats, thetas: Floats) -> Floats:
        return outcome.expected(mean, np.sqrt(variance), thetas[:, parts.outcome], model.on)

    centre, spread = latent.latent(phi, mean, variance)
    value = expected(centre[None], spread[None], theta[None])[:, 0]
    if estimate is None:
        return Forecast(value)
    # The rows have no sites, so each is its own cavity, whose slopes EP's response has.
    slopes = (
        point.response.mean[at, :-1],
        -point.response.cavity_precision[at, :-1] * variance[:, None],
    )
    thetas, jacobian = _draws(model, estimate, _DRAWS), latent.reported(phi)[1]
    normal = model.ridge_of_draws(estimate).straightened(thetas)[0]
    moves = np.linalg.solve(jacobian, (normal - theta)[:, kept].T).T
    moved = (
        latent.latent(phi + x, mean + slopes[0] @ x, variance * np.exp(slopes[1] @ x))
        for x in moves
    )
    means, variances = np.stack(list(moved), axis=1)
    to_come = (_variance_to_come(point, later)[at] / variance).clip(0, 1)
    rng = np.random.default_rng(0)  # so that the same call gives the same result
    scores = ndtri((rng.permutation(len(thetas)) + 0.5) / len(thetas))[:, None]
    given_state = means + np.sqrt(variances * (1 - to_come)) * scores
    drawn = zip(means + np.sqrt(variances) * scores, thetas[:, parts.outcome], strict=True)
    outcomes = np.array([outcome.observe(*each, rng) for each in drawn])
    return Forecast(value, expected(given_state, variances * to_come, thetas), outcomes)


def _variance_to_come(point: EPPoint, later: Bools) -> Floats:
    """Return the variance of x, if the latent values and the effects of the sample were known."""
    model: LatentModel = point.model
    known = model.from_rows((~later).astype(float))
    places = model.by_level(np.arange(model.size, dtype=float)) if model.effects else []
    for effects, own in zip(model.effects, places, strict=True):
        known[own[effects.level[~later]].astype(int)] = 1
    return point.state.target.factor(_KNOWN * known / point.state.variance).inverse().diagonal


def _draws(model: IndexModel, estimate: Estimate, count: int) -> Floats:
    draws = even_draws(estimate, model.parameters, count, False, np.random.default_rng(0))[0]
    draws = model.ridge_of_draws(estimate).bent(draws)
    return draws[admitted(draws, model.parameters)]


def _by_simulation(model: IndexModel, theta: Floats, estimate: Estimate | None) -> Forecast:
    """Draw each period's outcomes from the last one's. Here all the rows are later ones."""
    previous, (centre,) = rows_before(model.inputs), forwards(model, theta[None])
    batches = range(_RUNS // _DRAWS_WITH_RUNS)
    each = (_runs(centre, previous, centre.with_effects(0, _DRAWS_WITH_RUNS), k) for k in batches)
    simulated = np.mean([expected for expected, _ in each], axis=0)
    value = np.where(
        previous < 0, Predictor(model).at(ParameterDraws(theta[None])).value, simulated
    )
    if estimate is None:
        return Forecast(value)

    def at_draws() -> Iterator[tuple[Floats, Floats]]:
        for k, at in enumerate(forwards(model, _draws(model, estimate, _DRAWS_WITH_RUNS))):
            means = np.repeat(at.with_effects(k, 1), _RUNS_AT_DRAW, axis=0)
            # The same errors serve every draw, so that the draws differ only in what is unknown.
            yield _runs(at, previous, means, 0)[0], _runs(at, previous, means[:4], 1 + k)[1]
            tick()

    expected, outcomes = zip(*at_draws(), strict=True)
    scored = np.stack(expected, axis=1)
    scored += (value - scored.mean(axis=1))[:, None] * (previous >= 0)
    bounded = model.outcome.is_probability or model.on == "probability"
    return Forecast(value, scored.clip(0, 1) if bounded else scored, np.vstack(outcomes))


def _runs(at: Forward, previous: Ints, means: Floats, seed: int) -> tuple[Floats, Floats]:
    """Return the mean over some runs of the expected outcomes, and each run's own outcomes."""
    inputs, parts, rng = at.model.inputs, at.model.parameters, np.random.default_rng(seed)
    assert inputs.panel is not None and inputs.past is not None
    filters = PeriodFilters(at.model.dependence.lag_matrix(at.theta[parts.spatial]))
    means, noise = means.copy(), at.noise(rng, len(means))
    y, carried = np.zeros(means.shape), np.zeros((len(inputs.past.previous) + 1, *means.shape))
    for rows in period_slices(inputs.panel.period):
        if rows.start:
            moves = at.index(carried[..., previous[rows]], rows) - at.observed[rows]
            means[:, rows] += filters[rows].solve(moves.T).T
        outcome = at.model.outcome.among(np.r_[rows])
        y[:, rows] = outcome.observe(means[:, rows] + noise[:, rows], at.values, rng)
        carried[..., rows] = at.carried(y[:, rows], inputs.W[rows, rows], outcome)
    return at.expected(means).mean(axis=1), y
