"""Predictions given the regressors, or also given the other rows' outcomes.

Intervals are symmetric in a *score*, from which the prediction follows: the index for a link or a
binary outcome, and the probit of any other probability. So they cannot leave (0, 1). The
probability of a range has a peak, and its interval follows the curve over it.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np
from scipy.special import ndtri

from spldv_py.arrays import Bools, Floats
from spldv_py.estimators.likelihood.ep import conditional
from spldv_py.inputs.bundle import Inputs
from spldv_py.model.latent import LatentModel
from spldv_py.model.outcomes import Counts
from spldv_py.postestimation.single.model import IndexModel, LatentMoments
from spldv_py.postestimation.single.reduced_form import tabulate
from spldv_py.postestimation.uncertainty import Estimate, ParameterDraws, Stencil
from spldv_py.runtime.progress import tick

# Expectation propagation stops about 1e-7 from its fixed point, so a difference needs room.
CONDITIONAL_STEP = 1e-3
# Each costs a run of expectation propagation.
_CONDITIONAL_DRAWS = 50
Z_95 = float(ndtri(0.975))
# Half an ellipse is tried at so many points, which find its range to within 1%.
_ANGLES = 13
# In deviations of y*: a step for a slope, and a move past any cut or limit that matters.
_NUDGE, _FAR = 1e-6, 30.0


@dataclass(frozen=True)
class Prediction:
    """Arrays of shape (categories, n). All but ``value`` are None unless errors are asked for."""

    value: Floats
    error: Floats | None = None
    score: Floats | None = None
    score_error: Floats | None = None
    ends: Floats | None = None  # the score's interval, if it is not symmetric

    @property
    def interval(self) -> Floats:
        """The (2, categories, n) ends of the score's 95% interval."""
        assert self.score is not None and self.score_error is not None
        symmetric = self.score + np.multiply.outer([-Z_95, Z_95], self.score_error)
        return symmetric if self.ends is None else self.ends


@dataclass(frozen=True)
class Predictor:
    """Predicts the model's measure of the outcome, or with ``link`` its index."""

    model: IndexModel
    conditional: bool = False
    link: bool = False

    def latent(self, draw: ParameterDraws) -> LatentMoments:
        """Return the distribution of y* at one value of the parameters."""
        return next(self.latents(draw))

    def at(self, draw: ParameterDraws) -> Prediction:
        """Predict at one value of the parameters."""
        return Prediction(self._value(self.latent(draw))[:, 0])

    def with_errors(self, estimate: Estimate) -> Prediction:
        """Predict at the estimate, with standard errors by the delta method."""
        model = self.model
        around = partial(model.stencil, estimate, model.Z)
        stencil = around(step=CONDITIONAL_STEP, first_stage=True) if self.conditional else around()
        latents = self.latents(ParameterDraws(stencil.points))
        first = next(latents)
        centre = LatentMoments(*(part[:1] for part in first))
        peaked, latents = self._has_peak(centre), chain([first], latents)
        kept = list(latents) if peaked.any() else []
        scores = np.concatenate([self._score(latent) for latent in kept or latents], axis=1)
        score, score_error = scores[:, 0], stencil.std_error(scores.swapaxes(0, 1))
        error = self._from_score(score)[1] * score_error
        if model.effects is not None:
            spread = self._moments(self.latents(model.effects.sampled()))
            error, score_error = np.hypot(error, spread[1]), np.hypot(score_error, spread[3])
        found = Prediction(self._value(centre)[:, 0], error, score, score_error)
        if not kept:
            return found
        # A scale may stretch y* and the cuts together, which moves no prediction.
        unit = np.exp(model.ridge_of_draws(estimate).straightened(stencil.points)[1])[:, None]
        parts = (np.vstack(x) / unit for x in zip(*kept, strict=True))
        slopes = LatentMoments(*map(stencil.slopes, parts))
        return replace(found, ends=np.where(peaked, self._range(centre, slopes), found.interval))

    def _has_peak(self, centre: LatentMoments) -> Bools:
        """Mark the predictions that fall away on both sides, as a middle category's does."""
        far = (centre._replace(mean=centre.mean + side * _FAR * centre.sd) for side in (-1, 1))
        with np.errstate(over="ignore"):
            return np.asarray((np.maximum(*map(self._score, far)) < self._score(centre))[:, 0])

    def _range(self, centre: LatentMoments, slopes: LatentMoments) -> Floats:
        """Return the score's range over a confidence ellipse in y*'s mean and all else.

        A tangent would pass over the peak, to values that no mean gives. So the score is followed
        along the mean, and only the rest is linear. ``slopes`` are along standard normals.
        """
        spread = np.sqrt(np.square(slopes.mean).sum(axis=0) + centre.total_sd**2 - centre.sd**2)
        with_mean, ends = slopes.mean / np.where(spread > 0, spread, np.inf), []
        nudge = _NUDGE * centre.sd.min()
        for angle in np.linspace(0, np.pi, _ANGLES):
            at = centre._replace(mean=centre.mean + Z_95 * np.cos(angle) * spread)
            score = self._score(at)
            rest = (self._score(at._replace(sd=at.sd + nudge)) - score) * slopes.sd
            for own, move in zip(slopes.values.T, nudge * np.eye(at.values.size), strict=True):
                rest += (self._score(at._replace(values=at.values + move)) - score) * own[:, None]
            along, size = ((x / nudge).sum(axis=1) for x in (rest * with_mean, rest**2 / nudge))
            across = np.sin(angle) * np.sqrt(np.maximum(size - along**2, 0))
            ends += [score[:, 0] + Z_95 * (np.cos(angle) * along + x) for x in (-across, across)]
        return np.stack([np.min(ends, axis=0), np.max(ends, axis=0)])

    def over_draws(self, posterior: ParameterDraws, se: bool) -> Prediction:
        """Return posterior means and standard deviations.

        A conditional prediction is too slow to make at every draw. It is made at the posterior
        mean, and its errors come from a few evenly spaced draws.
        """
        if not self.conditional:
            if se:
                return Prediction(*self._moments(self.latents(posterior)))
            total = sum(self._value(latent).sum(axis=1) for latent in self.latents(posterior))
            return Prediction(np.divide(total, len(posterior.draws)))
        centre = self.latent(posterior.mean())
        value = self._value(centre)[:, 0]
        if not se:
            return Prediction(value)
        rows = np.unique(np.linspace(0, len(posterior.draws) - 1, _CONDITIONAL_DRAWS).astype(int))
        _, error, _, score_error = self._moments(self.latents(posterior.take(rows)))
        return Prediction(value, error, self._score(centre)[:, 0], score_error)

    def intervals(self, prediction: Prediction) -> Floats:
        """Return the (categories, 4, n) values, their errors, and the ends of 95% intervals."""
        assert prediction.error is not None
        low, high = (self._from_score(end)[0] for end in prediction.interval)
        return np.stack([prediction.value, prediction.error, low, high], axis=1)

    def _from_score(self, score: Floats) -> tuple[Floats, Floats]:
        """Return the prediction that has this score, and its derivative in the score."""
        if self.link:
            return score, np.ones_like(score)
        return self.model.outcome.from_score(score, self.model.on)

    def _value(self, latent: LatentMoments) -> Floats:
        return self._score(latent) if self.link else self.model.expected(latent)

    def _score(self, latent: LatentMoments) -> Floats:
        outcome = self.model.outcome
        if self.link:
            return outcome.index(latent.mean, latent.sd)[None]
        return outcome.score(latent.mean, latent.sd, latent.values, self.model.on)

    def latents(self, draws: ParameterDraws) -> Iterator[LatentMoments]:
        """Yield the distribution of y* at the draws, a few at a time."""
        if self.conditional:
            yield from given_other_outcomes(self.model, draws)
            return
        for table in tabulate(self.model, draws):
            for batch in table.batches():
                yield batch.latent
                tick()

    def _moments(self, latents: Iterable[LatentMoments]) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the mean and deviation of the value, and then of the score.

        The sums run around the first draw, so that a small variance keeps its digits.
        """
        count, origin, sums, squares = 0, np.empty(0), 0.0, 0.0
        for latent in latents:
            values = np.stack([self._value(latent), self._score(latent)])
            origin = origin if count else values[:, :, 0].copy()
            values -= origin[:, :, None]
            sums += values.sum(axis=2)
            squares += np.einsum("akdn,akdn->akn", values, values)
            count += values.shape[2]
        means = origin + sums / count
        deviations = np.sqrt(np.maximum(squares - sums**2 / count, 0) / max(count - 1, 1))
        return means[0], deviations[0], means[1], deviations[1]


def obstacle_to_conditioning(model: IndexModel) -> str:
    """Say why the model cannot condition on outcomes, or nothing if it can."""
    if model.outcome.link.name != "probit":
        return 'conditional=True needs jointly normal errors. Fit the model with link="probit".'
    if model.parameters.named("first_stage") and model.inputs.first_stage is None:
        return (
            "With an endogenous regressor, conditional=True uses the sample's first stage, so it "
            "takes no new data or weights. Leave those out; to predict rows without an outcome, "
            'fit with na_action="latent".'
        )
    if not model.het:
        return (
            "conditional=True uses each unit's conditional variance, so het=False cannot apply. "
            "Leave it out."
        )
    if not model.inputs.seen.any():
        return (
            f"conditional=True needs observed outcomes, and newdata has none. Include "
            f"{model.inputs.response}, with missing values where it is unknown."
        )
    return ""


def given_other_outcomes(model: IndexModel, draws: ParameterDraws) -> Iterator[LatentMoments]:
    """Yield the distribution of each y* given every outcome but its own, draw by draw.

    Where outcomes are regressors a period later, the later periods would give a row's own away
    through the effects. So they are left out too.
    """
    inputs, parts, found = model.inputs, model.parameters, None
    period = np.zeros(len(inputs.y), int)
    if inputs.panel and inputs.past and parts.named("variances") and draws.effects is None:
        period = inputs.panel.period
    for d, theta in enumerate(draws.draws):
        coef, others = theta[parts.coef], theta[parts.coef.stop :]
        if (effects := model.drawn_effects(draws.take(slice(d, d + 1)))) is not None:
            # Drawn effects are known, so they join the regressors with a coefficient of one.
            inputs = replace(model.inputs, Z=np.column_stack([model.Z, effects.T]), effects=None)
            coef, others = np.append(coef, 1), np.delete(theta, np.r_[parts.coef, parts.variances])
        if found is None or effects is not None:
            latent, triangle = _full_rank_model(inputs, model)
        point, (mean, sd) = np.append(triangle @ coef, others), np.empty((2, 1, len(period)))
        for now in range(period.max() + 1):
            if period.any():
                latent = latent.with_outcomes(np.where(period <= now, inputs.y, np.nan))
            found = conditional(latent, point, found.state.sites if found else None)
            latent, rows = found.model, period == now
            mean[0, rows], sd[0, rows] = found.mean[rows], np.sqrt(found.variance[rows])
        yield LatentMoments(mean, sd, sd, theta[None, parts.outcome])


def _full_rank_model(inputs: Inputs, model: IndexModel) -> tuple[LatentModel, Floats]:
    """Return the latent model, and the matrix that turns δ into its coefficients.

    In new data some regressors may be collinear, and the orthogonal columns that span them never
    are. A first stage needs its own column of Z, and belongs to the sample, which has full rank.
    """
    if inputs.first_stage is not None:
        return inputs.latent_model(model.dependence), np.eye(inputs.Z.shape[1])
    Q, triangle = np.linalg.qr(inputs.Z)
    names = inputs.names if len(inputs.names) == Q.shape[1] else ()
    return replace(inputs, Z=Q, names=names).latent_model(model.dependence), triangle


def smoothed_rates(model: IndexModel, outcome: Counts, estimate: Estimate, alpha: float) -> Floats:
    """Return each rate's mean, deviation and interval given every count, with the shape (n, 4).

    y* has the spread that remains at the estimate, and that which the estimate's own error adds. A
    few cases leave it skewed, so the interval's ends follow Cornish and Fisher's expansion.
    """
    y, layout = model.inputs.y, (model.Z, model.dependence, model.parameters)
    stencil = Stencil.around(estimate, *layout, CONDITIONAL_STEP)
    cavities = given_other_outcomes(model, ParameterDraws(stencil.points))
    first = next(cavities)
    mean, variance, third = _cumulants(outcome, y, first)
    means = np.array([mean, *(_cumulants(outcome, y, cavity)[0] for cavity in cavities)])
    sd = np.sqrt(variance + stencil.std_error(means) ** 2)
    z = ndtri([[alpha / 2], [1 - alpha / 2]])
    skewness = np.divide(third, sd**3, out=np.zeros(len(y)), where=sd > 0)
    ends = outcome.from_score(mean + sd * (z + skewness * (z**2 - 1) / 6), "rate")[0]
    rate = outcome.rate_given(y, first.mean[0], first.sd[0], first.values[0])
    return np.column_stack([rate, outcome.from_score(mean, "rate")[1] * sd, *ends])


def _cumulants(outcome: Counts, y: Floats, cavity: LatentMoments) -> tuple[Floats, Floats, Floats]:
    """Return the first three of y*, once each row's own count joins the others."""
    centre, sd = cavity.mean[0], cavity.sd[0]
    _, shift, shrinkage, skewness, _ = outcome.moments(y, centre, sd, cavity.values[0])
    variance = shrinkage * sd**2
    return centre + shift * sd, variance, skewness * variance**1.5
