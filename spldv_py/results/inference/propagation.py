"""Three ways from the uncertainty of the parameters to a table of results that depend on them."""

from collections import Counter
from collections.abc import Callable, Sized
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, TypeAlias

import numpy as np
from scipy.special import ndtri

from spldv_py.arrays import Bools, Floats
from spldv_py.errors import EstimateWarning, warn
from spldv_py.model.terms.equations import Correlations
from spldv_py.postestimation.impacts import TOLERANCE
from spldv_py.postestimation.options import DEFAULT_DRAWS, ImpactOptions
from spldv_py.postestimation.single.effects import ConditionalEffects
from spldv_py.postestimation.single.impacts import MarginalEffects
from spldv_py.postestimation.single.model import IndexModel
from spldv_py.postestimation.uncertainty import (
    MOST_DEVIATION,
    Estimate,
    ParameterDraws,
    Stencil,
    admissible_draws,
    calibrated,
    central_error,
    even_draws,
    normal_draws,
    p_values,
    quantile_at,
    settled_deviation,
)
from spldv_py.results.report.tables import normal_table, posterior_table
from spldv_py.runtime.memory import require_memory

# Simulated effects give only the spread, which the draws know to about one percent.
# The tolerance holds for the worst unit, and an average is far more accurate.
_SPREAD_TOLERANCE = 1e-3
# So many evenly spread draws know an error to about 1% even at n = 49; half as many gain nothing
# from being calibrated.
_MOST_DRAWS = 2048
# Effects bend less as the sample grows, so rows times draws need be no more than the first number.
# The second bounds the cost of many contrasts and categories, at about two seconds.
_ROWS_AT_DRAWS, _VALUES_AT_DRAWS = 3e6, 2e7
# With several spatial parameters or a scale, each draw may need factorisations of its own. One
# counts as so many passes over the rows, and for Python's overhead as at least so many values.
_PASSES_IN_FACTOR, _LEAST_VALUES_IN_FACTOR = 15, 6000
# Many levels of a factor lie on one curve, which about so many of them fix.
_PASSES_FOR_LEVELS = 16
_ENOUGH_DRAWS = _MOST_DRAWS // 2
# Fewer draws than this have no quantiles to hold their deviation against.
_FEWEST_TO_JUDGE = 30

Evaluate: TypeAlias = Callable[[Any, float], Floats]
"""From draws, and the error allowed in interpolating between them, to (draws, m) results."""

Inference: TypeAlias = "partial[Floats]"
"""From alpha to the (m, 6) columns of ``tidy()``. Any draws are the last of its arguments."""


@dataclass(frozen=True)
class OverPosterior:
    """Means, deviations and quantiles over posterior draws."""

    posterior: Sized

    def inference(self, evaluate: Evaluate) -> Inference:
        """Evaluate the results, and return what makes their table."""
        return partial(settled_posterior_table, evaluate(self.posterior, TOLERANCE))

    def __str__(self) -> str:
        return f"{len(self.posterior):,} posterior draws"


@dataclass(frozen=True)
class DeltaMethod:
    """Central differences around the estimate, and the variance that random effects add."""

    stencil: Stencil
    effects: ConditionalEffects | None

    def inference(self, evaluate: Evaluate) -> Inference:
        """Evaluate the results, and return what makes their table."""
        values = evaluate(ParameterDraws(self.stencil.points), TOLERANCE)
        error = self.stencil.std_error(values)
        if self.effects is not None:
            error = np.hypot(error, _effect_deviations(self.effects, evaluate).std(axis=0))
        return partial(normal_table, values[0], error)

    def __str__(self) -> str:
        return "delta method"


@dataclass(frozen=True)
class MonteCarlo:
    """Draws from the normal approximation (Krinsky and Robb 1986). The estimate comes first."""

    points: Floats
    discarded: int
    effects: ConditionalEffects | None
    noise: Floats | None = None  # for `calibrated`: behind each draw, the discarded ones too
    kept: Bools | None = None
    by_deviation: bool = False

    @classmethod
    def of(cls, effects: MarginalEffects, estimate: Estimate, options: ImpactOptions) -> Self:
        """Draw the parameters, if there is room for the effects at each draw."""
        model, noise, draws = effects.model, None, options.draws
        count = options.R or _affordable_draws(effects, len(estimate.theta))
        size = 8.0 * 6 * (len(estimate.theta) + effects.size) * count
        require_memory(size, f"R = {count:,}", 'Lower R, or use type="delta".')
        rng = np.random.default_rng(options.seed)
        if draws is None and options.R is None:
            draws, noise = even_draws(estimate, model.parameters, count, options.empirical, rng)
            noise = noise if count < _ENOUGH_DRAWS else None
        elif draws is None:
            draws = normal_draws(estimate, count, options.empirical, rng)
        if options.draws is None:
            draws = model.ridge_of_draws(estimate).bent(draws)
            # Like their intervals, the errors' correlations are normal on the scale of atanh.
            for block, at in model.parameters.blocks.items():
                if isinstance(block, Correlations):
                    centre = estimate.theta[at]
                    draws[:, at] = block.interval(centre, draws[:, at] - centre)
        advice = 'Compare type="delta".'
        if _is_sampled_by_bayes(model):
            advice = "sbinary_bayes gives intervals that respect the boundary."
        kept = admissible_draws(draws, model.parameters, advice, np.inf in options.horizons)
        points = np.vstack([estimate.theta, draws[kept]])
        return cls(points, int((~kept).sum()), model.effects, noise, kept, options.by_deviation)

    def inference(self, evaluate: Evaluate) -> Inference:
        """Evaluate the results, and return what makes their table."""
        values = evaluate(ParameterDraws(self.points), _SPREAD_TOLERANCE)
        point, draws = values[0], values[1:]
        added = np.zeros(1) if self.effects is None else _effect_deviations(self.effects, evaluate)
        if self.noise is not None and self.kept is not None:
            added = np.resize(added, (len(self.noise), len(point)))
            ordered = calibrated(draws, self.noise, self.kept, added)
            return partial(quantile_table, point, ordered, draws + added[self.kept])
        draws = draws + np.resize(added, draws.shape)
        if self.by_deviation:
            _warn_of_outlying_draws(draws)
            return partial(simulated_table, point, draws)
        return partial(quantile_table, point, np.sort(draws, axis=0), draws)

    def __str__(self) -> str:
        words = f"{len(self.points) - 1:,} Monte Carlo draws"
        return f"{words} ({self.discarded:,} more were inadmissible)" if self.discarded else words


Propagation: TypeAlias = OverPosterior | DeltaMethod | MonteCarlo
"""One of the ways. As text, it is the summary's words for it."""


def _affordable_draws(effects: MarginalEffects, parameters: int) -> int:
    """Take many draws in a small sample, where they are cheap and the effects far from linear.

    In a large one `calibrated` does the rest, for which the draws must outnumber the parameters.
    """
    contrasts = [change for change in effects.changes if change.to_base is not None]
    # A contrast made one unit at a time follows each unit's change to about a hundred others.
    passes = 1 + 100 * sum(change.one_by_one for change in contrasts)
    levels = Counter(change.variable for change in contrasts)
    passes += sum(min(count, _PASSES_FOR_LEVELS) for count in levels.values())
    model, n = effects.model, len(effects.model.Z)
    values = passes * effects.outcomes * n
    if model.nodes(np.empty(parameters)).size > 1:
        factors = 2 + sum(change.rescales for change in effects.changes)
        values += factors * max(_PASSES_IN_FACTOR * n, _LEAST_VALUES_IN_FACTOR)
    most = min(_ROWS_AT_DRAWS / n, _VALUES_AT_DRAWS / values, _MOST_DRAWS)
    return max(2 ** int(np.log2(max(most, 1))), int(DEFAULT_DRAWS), 3 * parameters // 2)


def _warn_of_outlying_draws(draws: Floats) -> None:
    carried = (draws - draws[0]).std(axis=0) > MOST_DEVIATION * central_error(draws)
    if carried.any() and len(draws) >= _FEWEST_TO_JUDGE:
        warn(
            "A few draws carry some of these standard errors, which are standard deviations as in "
            "R, so they and their p-values change with the seed. spldv_py.impacts takes both from "
            "quantiles, which settle.",
            EstimateWarning,
        )


def _is_sampled_by_bayes(model: IndexModel) -> bool:
    """Say whether `sbinary_bayes` fits this same model."""
    inputs = model.inputs
    probit = model.outcome.has_sampler and model.dependence.only is not None
    has_more = inputs.first_stage or inputs.origin.adoption or inputs.timeline
    return probit and not has_more and inputs.S is None


def quantile_table(point: Floats, ordered: Floats, draws: Floats, alpha: float) -> Floats:
    """Return the columns of ``tidy()``, all from the same quantiles, so that they agree."""
    table, score = normal_table(point, central_error(ordered), alpha), ndtri(alpha / 2)
    table[:, 3] = np.where(table[:, 1] > 0, p_values(ordered), np.nan)
    table[:, 4], table[:, 5] = quantile_at(ordered, score), quantile_at(ordered, -score)
    return table


def simulated_table(point: Floats, draws: Floats, alpha: float) -> Floats:
    """Return them as R does: a normal test on the draws' deviation, beside their quantiles."""
    table = normal_table(point, (draws - draws[0]).std(axis=0, ddof=1), alpha)
    table[:, 4:] = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0).T
    return table


def settled_posterior_table(draws: Floats, alpha: float) -> Floats:
    """Return them for posterior draws, with a deviation that a few draws cannot carry."""
    table = posterior_table(draws, alpha)
    table[:, :3] = normal_table(table[:, 0], settled_deviation(draws), alpha)[:, :3]
    return table


def draws_behind(inference: Inference) -> Floats | None:
    """Return the (D, m) draws that a table summarises; the delta method has none."""
    return None if inference.func is normal_table else inference.args[-1]


def _effect_deviations(effects: ConditionalEffects, evaluate: Evaluate) -> Floats:
    """Return how the results vary with the random effects, at the estimate of the parameters."""
    values = evaluate(effects.sampled(), TOLERANCE)
    values = values - values[0]
    return values - values.mean(axis=0)
