"""Measures of how well a fit predicts outcomes: its own, those of new rows, or held-out ones."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.errors import InputError
from spldv_py.estimators.likelihood.correction import pair_correction
from spldv_py.estimators.likelihood.ep_likelihood import EPPoint
from spldv_py.inputs.bundle import Inputs
from spldv_py.model.outcomes import Outcome
from spldv_py.postestimation.single.effects import drawn_for
from spldv_py.postestimation.single.goodness import log_scores
from spldv_py.postestimation.single.model import IndexModel, LatentMoments
from spldv_py.postestimation.single.prediction import Predictor, obstacle_to_conditioning
from spldv_py.postestimation.uncertainty import ParameterDraws

if TYPE_CHECKING:
    from spldv_py.results.fits.single_equation import SingleEquationFit


def held_out_scores(fit: SingleEquationFit, y: Floats) -> dict[str, float]:
    """Score the fit's rows on these outcomes, which it did not see. NaN is not scored."""
    outcome = fit._outcome
    scores = _scores(outcome, y, *fit._in_sample())
    given: dict[str, float] = {}
    if found := _given_others(fit, fit._index_model(conditional=True)):
        given = _scores(outcome, y, *found)
    return scores | {f"conditional_{name}": given.get(name, np.nan) for name in scores}


def new_scores(fit: SingleEquationFit, new: Inputs) -> dict[str, float]:
    """Return the measures of ``goodness()`` for new rows, at the fit's estimate."""
    if not new.seen.any():
        raise InputError(f"newdata has no outcomes to score. Include {new.response}.")
    model, centre = fit._index_model(new), fit._centre()
    if len(centre.draws) > 1:
        centre = drawn_for(centre, new, fit._inputs, fit._parameters.variances)
    predictor, outcome = Predictor(model), model.outcome
    latent, fitted = (
        predictor.latent(centre.mean()),
        fit._predict(predictor, False, None, None).value,
    )
    llf, left_out = log_scores(outcome, new.y, latent).sum(), np.nan
    if found := _given_others(fit, fit._index_model(new, conditional=True)):
        left_out = log_scores(outcome, new.y, found[0]).mean()
        if hasattr(type(fit), "llf"):
            joint = new.latent_model(model.dependence)
            point = EPPoint.at(joint, joint.working(fit._estimate))
            llf = point.settled_value + pair_correction(point).value
    return {**_measures(outcome, new.y, fitted, llf), "loo_log_score": left_out}


def _given_others(fit: SingleEquationFit, model: IndexModel) -> tuple[LatentMoments, Floats] | None:
    """Predict each row from the other rows' outcomes too, with any effects integrated out."""
    if obstacle_to_conditioning(model):
        return None
    latent = Predictor(model, conditional=True).latent(ParameterDraws(fit._estimate[None]))
    return latent, model.expected(latent)[:, 0]


def _scores(outcome: Outcome, y: Floats, latent: LatentMoments, fitted: Floats) -> dict[str, float]:
    logs = log_scores(outcome, y, latent)
    return {"log_score": float(logs.mean()), **_measures(outcome, y, fitted, logs.sum())}


def _measures(outcome: Outcome, y: Floats, fitted: Floats, llf: float) -> dict[str, float]:
    """Return the outcome's own measures. Some are not defined where all its values are alike."""
    seen = ~np.isnan(y)
    with np.errstate(all="ignore"):
        found = outcome.goodness(y[seen], fitted[:, seen], np.float64(llf))
    return {name: float(value) if np.isfinite(value) else np.nan for name, value in found.items()}
