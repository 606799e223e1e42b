"""Predicted indices and probabilities, given the regressors or also the other units' outcomes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.estimators.likelihood.ep import approximate, outcome_bounds
from spldv_py.postestimation.single.model import IndexModel
from spldv_py.postestimation.single.reduced_form import TabulatedIndex
from spldv_py.postestimation.uncertainty import Estimate, ParameterDraws, Stencil
from spldv_py.runtime.progress import tick

# Expectation propagation stops about 1e-7 from its fixed point, so a difference needs room.
_CONDITIONAL_STEP = 1e-3
# Each costs a run of expectation propagation.
_CONDITIONAL_DRAWS = 50


@dataclass(frozen=True)
class Prediction:
    """Each row's index a and probability F(a); the errors are None unless asked for."""

    index: Floats
    probability: Floats
    index_error: Floats | None = None
    probability_error: Floats | None = None


def predict_at(model: IndexModel, theta: Floats, conditional: bool) -> Prediction:
    """Predict at one value of the parameters."""
    return _predict_once(model, ParameterDraws(theta[None]), conditional)


def predict_with_errors(model: IndexModel, estimate: Estimate, conditional: bool) -> Prediction:
    """Predict at the estimate, with standard errors by the delta method."""
    step = {"step": _CONDITIONAL_STEP} if conditional else {}
    stencil = Stencil.around(estimate, model.Z, model.spatial, **step)
    indices = np.vstack(list(_indices(model, ParameterDraws(stencil.points), conditional)))
    index, error = indices[0], stencil.std_error(indices)
    return Prediction(index, model.link.cdf(index), error, model.link.pdf(index) * error)


def predict_over_draws(
    model: IndexModel, posterior: ParameterDraws, conditional: bool, se: bool
) -> Prediction:
    """Return posterior means and standard deviations.

    A conditional prediction is too slow to make at every draw. It is made at the posterior mean,
    and its errors come from a few evenly spaced draws.
    """
    if not conditional:
        return _moments(model, _indices(model, posterior, conditional))
    centre = _predict_once(model, posterior.mean(), conditional)
    if not se:
        return centre
    rows = np.unique(np.linspace(0, len(posterior.draws) - 1, _CONDITIONAL_DRAWS).astype(int))
    spread = _moments(model, _indices(model, posterior.take(rows), conditional))
    return replace(spread, index=centre.index, probability=centre.probability)


def _predict_once(model: IndexModel, draw: ParameterDraws, conditional: bool) -> Prediction:
    index = next(_indices(model, draw, conditional))[0]
    return Prediction(index, model.link.cdf(index))


def _indices(model: IndexModel, draws: ParameterDraws, conditional: bool) -> Iterator[Floats]:
    """Yield the index at the draws, a few at a time."""
    form = TabulatedIndex(replace(model, het=False) if conditional else model, draws)
    for batch in form.batches():
        index = batch.index()
        if conditional:
            pairs = zip(batch.lam.ravel(), index, strict=True)
            index = np.array([_given_other_outcomes(model, lam, mean) for lam, mean in pairs])
        tick()
        yield index


def _given_other_outcomes(model: IndexModel, lam: float, mean: Floats) -> Floats:
    """Return the index of each unit's cavity, which holds every outcome but its own."""
    state = approximate(model.spatial, lam, mean, *outcome_bounds(model.inputs.y))
    return state.cavity_mean / np.sqrt(state.cavity_variance)


def _moments(model: IndexModel, batches: Iterable[Floats]) -> Prediction:
    """Keep running sums, around the first draw so that a small variance keeps its digits."""
    count = 0
    origin, sums, squares = np.zeros((3, 2, len(model.Z)))
    for index in batches:
        values = np.stack([index, model.link.cdf(index)])
        origin = origin if count else values[:, 0].copy()
        values -= origin[:, None]
        sums += values.sum(axis=1)
        squares += np.einsum("adn,adn->an", values, values)
        count += len(index)
    variances = np.maximum(squares - sums**2 / count, 0) / max(count - 1, 1)
    return Prediction(*(origin + sums / count), *np.sqrt(variances))
