"""Three ways from the uncertainty of the parameters to a table of results that depend on them."""

from collections.abc import Callable, Sized
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeAlias

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.model.outcomes import BINARY
from spldv_py.postestimation.impacts import TOLERANCE
from spldv_py.postestimation.options import ImpactOptions
from spldv_py.postestimation.single.effects import ConditionalEffects
from spldv_py.postestimation.single.model import IndexModel
from spldv_py.postestimation.uncertainty import (
    Estimate,
    ParameterDraws,
    Stencil,
    admissible_draws,
    normal_draws,
)
from spldv_py.results.report.tables import normal_table, posterior_table
from spldv_py.runtime.memory import require_memory

# Simulated effects give only the spread, which a hundred draws know to within several percent.
# The tolerance holds for the worst unit, and an average is far more accurate.
_SPREAD_TOLERANCE = 1e-3

Evaluate: TypeAlias = Callable[[Any, float], Floats]
"""From draws, and the error allowed in interpolating between them, to (draws, m) results."""

Inference: TypeAlias = "partial[Floats]"
"""From alpha to the (m, 6) columns of ``tidy()``. Any draws are the last of its arguments."""


class Propagation(Protocol):
    """One of the ways. As text, it is the summary's words for it."""

    def inference(self, evaluate: Evaluate) -> Inference:
        """Evaluate the results, and return what makes their table."""


@dataclass(frozen=True)
class OverPosterior:
    """Means, deviations and quantiles over posterior draws."""

    posterior: Sized

    def inference(self, evaluate: Evaluate) -> Inference:
        """Evaluate the results, and return what makes their table."""
        return partial(posterior_table, evaluate(self.posterior, TOLERANCE))

    def __str__(self) -> str:
        return f"{len(self.posterior):,} posterior draws"


@dataclass(frozen=True)
class DeltaMethod:
    """Central differences around the estimate, and the variance that random effects add."""

    stencil: Stencil
    effects: ConditionalEffects | None

    @classmethod
    def of(cls, model: IndexModel, estimate: Estimate) -> "DeltaMethod":
        """Choose the differences."""
        stencil = Stencil.around(estimate, model.inputs.Z, model.dependence, model.parameters)
        return cls(stencil, model.effects)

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

    @classmethod
    def of(
        cls, model: IndexModel, estimate: Estimate, options: ImpactOptions, results: int
    ) -> "MonteCarlo":
        """Draw the parameters, if there is room for this many results at each draw."""
        size = 8.0 * 4 * (len(estimate.theta) + results) * options.R
        require_memory(size, f"R = {options.R:,}", 'Lower R, or use type="delta".')
        if (draws := options.draws) is None:
            rng = np.random.default_rng(options.seed)
            draws = normal_draws(estimate, options.R, options.empirical, rng)
        advice = 'Compare type="delta".'
        if _is_sampled_by_bayes(model):
            advice = "sbinary_bayes gives intervals that respect the boundary."
        kept = admissible_draws(draws, model.admits, advice)
        return cls(np.vstack([estimate.theta, kept]), len(draws) - len(kept), model.effects)

    def inference(self, evaluate: Evaluate) -> Inference:
        """Evaluate the results, and return what makes their table."""
        values = evaluate(ParameterDraws(self.points), _SPREAD_TOLERANCE)
        point, draws = values[0], values[1:]
        if self.effects is not None:
            draws = draws + np.resize(_effect_deviations(self.effects, evaluate), draws.shape)
        return partial(simulated_table, point, draws)

    def __str__(self) -> str:
        words = f"{len(self.points) - 1:,} Monte Carlo draws"
        return f"{words} ({self.discarded:,} more were inadmissible)" if self.discarded else words


def _is_sampled_by_bayes(model: IndexModel) -> bool:
    """Say whether `sbinary_bayes` fits this same model."""
    inputs = model.inputs
    probit = model.outcome == BINARY and model.dependence.only is not None
    return probit and inputs.first_stage is None and not inputs.origin.adoption


def simulated_table(point: Floats, draws: Floats, alpha: float) -> Floats:
    """Return the columns of ``tidy()`` with the draws' deviation and quantiles."""
    table = normal_table(point, (draws - draws[0]).std(axis=0, ddof=1), alpha)
    table[:, 4:] = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0).T
    return table


def draws_behind(inference: Inference) -> Floats | None:
    """Return the (D, m) draws that a table summarises; the delta method has none."""
    return None if inference.func is normal_table else inference.args[-1]


def _effect_deviations(effects: ConditionalEffects, evaluate: Evaluate) -> Floats:
    """Return how the results vary with the random effects, at the estimate of the parameters."""
    values = evaluate(effects.sampled(), TOLERANCE)
    values = values - values[0]
    return values - values.mean(axis=0)
