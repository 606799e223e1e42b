"""A fitted single-equation model less its parameters, on the sample or on new data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from spldv_py.arrays import Bools, Floats, Sparse
from spldv_py.errors import EstimationError, InputError
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.panel.terms import unit_means
from spldv_py.inputs.weights.ids import locate
from spldv_py.model.dependence import Dependence, Spillovers
from spldv_py.model.outcomes import Outcome
from spldv_py.model.parameters import Parameters
from spldv_py.postestimation.shifts import Change, ColumnChange, Shift
from spldv_py.postestimation.single.effects import DRAWS_AT_ONCE, ConditionalEffects, incidence
from spldv_py.postestimation.uncertainty import Estimate, ParameterDraws, Stencil
from spldv_py.runtime.lazy import cached_property
from spldv_py.spatial.precision import Inverse

# In the log deviation. A central difference then errs by about 1e-8, and keeps twelve digits.
_STEP = 1e-4


class Rescaling(NamedTuple):
    """A change in S: a finite one, or the direction of a slope."""

    terms: Shift
    is_slope: bool

    def move(self, gamma: Floats) -> Floats:
        """Return the change in the log of each row's own error variance."""
        return 2 * np.sum([gamma[term.column] * term.own for term in self.terms], axis=0)

    def growth(self, gamma: Floats) -> Floats:
        """Return the relative change in that variance."""
        return self.move(gamma) if self.is_slope else np.expm1(self.move(gamma))


def rescalings(change: Change) -> tuple[Rescaling, Rescaling]:
    """Return what leads from S as observed to where a change starts, and to where it ends."""
    base, step = (
        tuple(x for x in shift if x.in_scale) for shift in (change.to_base or (), change.step)
    )
    return Rescaling(base, False), Rescaling(base + step, change.to_base is None)


class ScaledErrors:
    """s² at given spatial parameters and γ. With ``het`` false it ignores the neighbours.

    With G = (RA)⁻¹ and d = exp(2Sγ), s² = Σⱼ Gᵢⱼ²dⱼ. It is linear in d, so the effect of any change
    is exact. S is centred here: the deviation at its means counts as part of σ.
    """

    def __init__(self, dependence: Dependence, S: Floats, node: Floats, het: bool) -> None:
        self._dependence, self._het = dependence, het
        self._spatial, self._gamma = np.split(node, [len(dependence.names)])
        self._own = np.exp(2 * S @ self._gamma)

    @cached_property
    def variance(self) -> Floats:
        """s²."""
        return self._inverse.diagonal if self._het else self._own

    def growth(self, rescaling: Rescaling) -> Floats:
        """Return the (2, n) relative change in s², as all rows change and as each does alone."""
        move, own = rescaling.move(self._gamma), rescaling.growth(self._gamma)
        if not self._het:
            return np.stack([own, own])
        total = own
        if np.ptp(own) > 0:
            # The weights must stay positive, and by linearity a slope may take a step of any size.
            size = 0.5 / np.abs(own).max() if rescaling.is_slope else 1.0
            moved = self._own * (1 + size * own if rescaling.is_slope else np.exp(move))
            after = self._dependence.precision.factor(self._spatial, weights=1 / moved).inverse()
            total = (after.diagonal / self.variance - 1) / size
        return np.stack([total, own * self._own_share])

    @cached_property
    def _inverse(self) -> Inverse:
        return self._dependence.precision.factor(self._spatial, weights=1 / self._own).inverse()

    @cached_property
    def _own_share(self) -> Floats:
        """The share of s² that comes from the row's own error."""
        diagonal = self._inverse.filtered_diagonal(sparse.eye_array(len(self._own), format="csr"))
        return diagonal**2 * self._own / self.variance


@dataclass(frozen=True, eq=False)
class Ridge:
    """The curve along which γ trades off against σ, or without one against all in units of y*.

    The estimates are stated where S is zero. If that is far from the sample, they are nearly normal
    only in terms of the deviation at the means of S, which is exp(θ′``centre``).
    """

    theta: Floats
    centre: Floats
    power: Floats  # of that deviation, in each parameter's nearly normal form
    of_latent: float  # the same in y* itself

    @classmethod
    def of(cls, theta: Floats, S: Floats, parameters: Parameters, outcome: Outcome) -> "Ridge":
        """Lay the ridge through the estimate."""
        centre, power = np.zeros((2, len(theta)))
        centre[parameters["scale"]] = S.mean(axis=0)
        if outcome.has_scale:
            power[parameters.outcome.start] = 1
        else:
            power[parameters.coef] = power[parameters.outcome] = -1
            power[parameters.variances] = -2
        return cls(theta, centre, power, 0.0 if outcome.has_scale else -1.0)

    def bent(self, draws: Floats) -> Floats:
        """Move draws from the tangent on to the ridge."""
        rise = np.outer((draws - self.theta) @ self.centre, self.power)
        return (draws + rise * self.theta) * np.exp(-rise)

    def straightened(self, draws: Floats) -> tuple[Floats, Floats]:
        """Undo `bent`, and return the log of the factor by which it stretched y* too."""
        rise = (draws - self.theta) @ self.centre
        each = np.outer(rise, self.power)
        return draws * np.exp(each) - each * self.theta, -self.of_latent * rise


@dataclass(frozen=True, eq=False)
class CutRidge:
    """The curve along which free cuts follow the mean of y*, which is z̄′δ/(1 − Σλⱼsⱼ).

    They are nearly normal only if measured from that mean, as those of ``inner`` are.
    """

    theta: Floats
    means: Floats  # z̄ and the row sums s, each laid out like θ
    sums: Floats
    cuts: Floats  # 1 at the cuts
    inner: Callable[[Floats], Ridge]

    def bent(self, draws: Floats) -> Floats:
        """Move draws from the tangent on to the ridge."""
        centred = self._centred.bent(draws - self._tangent(draws))
        return centred + self._level(centred)

    def straightened(self, draws: Floats) -> tuple[Floats, Floats]:
        """Undo `bent`, and return the log of the factor by which it stretched y* too."""
        centred, stretch = self._centred.straightened(draws - self._level(draws))
        return centred + self._tangent(centred), stretch

    @property
    def _centred(self) -> Ridge:
        return self.inner(self.theta - self._level(self.theta))

    def _level(self, draws: Floats) -> Floats:
        return np.multiply.outer(draws @ self.means / (1 - draws @ self.sums), self.cuts)

    def _tangent(self, draws: Floats) -> Floats:
        room = 1 - self.theta @ self.sums
        rise = self.theta @ self.means / room * ((draws - self.theta) @ self.sums)
        return np.multiply.outer((draws @ self.means + rise) / room, self.cuts)


class LatentMoments(NamedTuple):
    """The normal or logistic distribution of each y*, at some draws. Arrays are (draws, n)."""

    mean: Floats
    sd: Floats  # given the random effects
    total_sd: Floats  # with the spread of effects that are integrated out
    values: Floats  # (draws, m) the outcome's own parameters


@dataclass(frozen=True, eq=False)
class IndexModel:
    """Each y* has the mean B(Zδ + Dα) and the deviation σs; the dependence and the scale set s.

    It alone knows how the random effects α enter. Draws may bring their own; if not, α's mean is
    among the `columns`, and its spread widens the deviation.

    Attributes
    ----------
    het : bool
        If False, s is 1, or else follows from the scale alone.
    atmeans : bool
        If True, every row of Z, S and Dα, is at its mean.
    pw : int or None
        The last power of the series that stands for B; None for B itself.
    on : str
        Which of the outcome's measures is wanted.
    effects : ConditionalEffects, optional
        What α is integrated over, at draws that do not bring their own.
    fitted : Inputs, optional
        The sample, where ``inputs`` are new data.
    """

    inputs: Inputs
    dependence: Dependence
    outcome: Outcome
    het: bool = True
    atmeans: bool = False
    pw: int | None = None
    on: str = "response"
    effects: ConditionalEffects | None = None
    fitted: Inputs | None = None

    @cached_property
    def parameters(self) -> Parameters:
        """The layout of θ."""
        return (self.fitted or self.inputs).parameters(self.dependence)

    @property
    def Z(self) -> Floats:
        """The regressors at which the model is evaluated."""
        Z = self.inputs.Z
        return np.broadcast_to(Z.mean(axis=0), Z.shape) if self.atmeans else Z

    @property
    def S(self) -> Floats | None:
        """The same for those of the scale."""
        S = self.inputs.S
        return np.broadcast_to(S.mean(axis=0), S.shape) if self.atmeans and S is not None else S

    @property
    def columns(self) -> Floats:
        """The columns that `coefficients` combines into Zδ, plus the mean of α if it has one."""
        if self.effects is None:
            return self.Z
        return np.column_stack([self.Z, self._by_row(self.effects.mean_terms).T])

    def coefficients(self, draws: ParameterDraws) -> Floats:
        """Return the coefficients of `columns` in each draw."""
        delta = draws.draws[:, self.parameters.coef]
        if self.effects is None or draws.effects is not None:
            return delta
        return np.hstack([delta, self._term_weights(draws.draws, degree=1)])

    @cached_property
    def lag_weights(self) -> Sparse:
        """The weights behind WX, among the observations. A risk set may rescale W, but not them."""
        regressors = self.inputs.regressors
        return regressors.lag_weights[:, regressors.sample]

    def weights_of(self, term: ColumnChange) -> Sparse | None:
        """Return the weights that lag a column, or None for a plain column."""
        if not term.lagged:
            return None
        return self.lag_weights if term.weights is None else term.weights

    def nodes(self, thetas: Floats) -> Floats:
        """Return the parameters that B and s depend on: the spatial ones, and then γ."""
        return thetas[..., np.r_[self.parameters.spatial, self.parameters["scale"]]]

    def spillovers(self, node: Floats) -> Spillovers:
        """Return B, or its series, at one of the `nodes`."""
        return self.dependence.at(node[: len(self.dependence.names)], self.pw)

    def scaled_errors(self, node: Floats) -> ScaledErrors | None:
        """Return what gives s there, if the model has a scale."""
        if self.inputs.S is None:
            return None
        if self.pw is not None:
            raise InputError(
                "R's power series has no model for the scale. Leave approximation out."
            )
        return ScaledErrors(self.dependence, self._centred_scale, node, self.het)

    def variance(self, B: Spillovers, errors: ScaledErrors | None) -> Floats | float:
        """Return s², given those two."""
        return errors.variance if errors else B.variance if self.het else 1.0

    def ridge(self, theta: Floats) -> Ridge | None:
        """Return the curve on which the estimates of a model with a scale are nearly normal."""
        S = (self.fitted or self.inputs).S
        return None if S is None else Ridge.of(theta, S, self.parameters, self.outcome)

    def stencil(self, estimate: Estimate, Z: Floats, **options: Any) -> Stencil:
        """Return the delta method's points, for an index with these regressors."""
        if (ridge := self.ridge(estimate.theta)) is not None:
            options["units"] = np.exp(ridge.power * (ridge.centre @ ridge.theta))
        return Stencil.around(estimate, Z, self.dependence, self.parameters, **options)

    def ridge_of_draws(self, estimate: Estimate) -> Ridge | CutRidge:
        """Return it for drawing. It is straight if there is none, or it would move what is held."""
        return self._ridges(estimate.theta, np.diag(estimate.vcov) == 0)

    def _ridges(self, estimate: Floats, held: Bools | bool = False) -> Ridge | CutRidge:
        def of_scale(theta: Floats) -> Ridge:
            if (ridge := self.ridge(theta)) is None or (ridge.power * theta * held).any():
                return Ridge(theta, 0 * theta, 0 * theta, 0.0)
            return ridge

        parts, fitted = self.parameters, self.fitted or self.inputs
        cuts = parts.marked("follows_mean")
        if not cuts.any() or fitted.timeline or (row_sums := self.dependence.row_sums) is None:
            return of_scale(estimate)
        means, sums = np.zeros((2, len(parts)))
        means[parts.coef], sums[parts.spatial][: len(row_sums)] = fitted.Z.mean(axis=0), row_sums
        return CutRidge(estimate, means, sums, cuts.astype(float), of_scale)

    def drawn_effects(self, draws: ParameterDraws) -> Floats | None:
        """Return the (draws, n) values of Dα, if the draws bring their own α."""
        return None if draws.effects is None else self._by_row(draws.effects)

    def moments(self, index: Floats, deviation: Floats, draws: ParameterDraws) -> LatentMoments:
        """Return the distribution of y*, given its mean over s, and s."""
        values = draws.draws[:, self.parameters.outcome]
        sigma, gamma = self.outcome.scale(values), draws.draws[:, self.parameters["scale"]]
        if self.inputs.S is not None:
            sigma = sigma * np.exp(gamma @ self.inputs.S.mean(axis=0))[:, None]
        total = sigma
        if self.effects is not None and draws.effects is None:
            variances = self._term_weights(draws.draws, degree=2) @ self.effects.variance_terms
            spread = self._spread_of_effects * self._by_row(np.maximum(variances, 0))
            if self.inputs.S is not None:  # s moves with γ, and the effects' spread does not
                estimate = self.effects.theta[self.parameters["scale"]]
                spread = spread * np.exp(2 * (estimate - gamma) @ self._centred_scale.T)
            total = np.sqrt(sigma**2 + spread)
        sd = deviation * sigma
        return LatentMoments(
            index * deviation, sd, sd if total is sigma else deviation * total, values
        )

    def expected(self, latent: LatentMoments) -> Floats:
        """Return the (categories, draws, n) probabilities or expected values."""
        return self.outcome.expected(latent.mean, latent.total_sd, latent.values, self.on)

    def slope(self, latent: LatentMoments) -> Floats:
        """Return the derivative of `expected` in the mean."""
        return self.outcome.slope(latent.mean, latent.total_sd, latent.values, self.on)

    def slope_in_variance(self, latent: LatentMoments) -> Floats:
        """Return the derivative of `expected` in the log of y*'s variance given the effects."""
        up, down = (latent._replace(total_sd=latent.total_sd * np.exp(x)) for x in (_STEP, -_STEP))
        share = np.square(latent.sd / np.where(latent.sd == 0, 1, latent.total_sd))
        return (self.expected(up) - self.expected(down)) * share / (4 * _STEP)

    def require_admissible(self, draws: ParameterDraws, remedy: str) -> None:
        """Refuse spatial parameters at which the model does not exist."""
        spatial = draws.draws[:, self.parameters.spatial]
        for values in spatial[np.union1d(spatial.argmin(axis=0), spatial.argmax(axis=0))]:
            if not self.dependence.admits(values):
                shown, region = self.dependence.describe(values)
                raise EstimationError(
                    f"{shown} is inadmissible: it lies outside the {region}, so the model has no "
                    f"impacts or predictions. {remedy}"
                )

    def _term_weights(self, thetas: Floats, degree: int) -> Floats:
        """Return the (draws, 1 + p) weights of the effects' terms for a mean or a variance."""
        assert self.effects is not None
        theta = self.effects.theta
        thetas, stretch = self._ridges(theta).straightened(thetas)
        weights = np.column_stack([1 - degree * stretch, thetas - theta])
        return weights * np.exp(degree * stretch)[:, None]

    @cached_property
    def _centred_scale(self) -> Floats:
        assert self.inputs.S is not None
        return (self.inputs.S - self.inputs.S.mean(axis=0)) * (not self.atmeans)

    def _by_row(self, by_level: Floats) -> Floats:
        """Add up each row's levels: (draws, levels) to (draws, n)."""
        rows = (self._incidence @ by_level.T).T
        return np.broadcast_to(rows.mean(axis=1)[:, None], rows.shape) if self.atmeans else rows

    @cached_property
    def _incidence(self) -> Sparse:
        return incidence(self.inputs)

    @cached_property
    def _spread_of_effects(self) -> Floats:
        """Each row's variance of BDα at the estimate, over s² and its own levels' variances."""
        effects = self.effects
        assert effects is not None
        B, squares = self.spillovers(node := self.nodes(effects.theta)), 0.0
        parts = np.array_split(effects.deviations, len(effects.deviations) // DRAWS_AT_ONCE)
        for deviations in parts:
            squares += np.square(B.times(self._by_row(deviations).T)).sum(axis=1)
        variance = self.variance(B, self.scaled_errors(node))
        own = self._by_row(effects.variance_terms[:1])[0] * variance
        return np.asarray(squares / len(effects.deviations) / own)


def same_weights(new: Inputs, fitted: Inputs) -> bool:
    """Say whether new data has the fit's matrices, so that their analysis can be used again."""

    def matrices(inputs: Inputs) -> list[Sparse]:
        error = [] if inputs.listw2 is None else [inputs.listw2]
        return [inputs.W, *error, *(inputs.other_lags or {}).values()]

    pairs = zip(matrices(new), matrices(fitted), strict=True)
    return all(a.shape == b.shape and not (a - b).count_nonzero() for a, b in pairs)


def with_fitted_means(new: Inputs, fitted: Inputs) -> Inputs:
    """Give known units the fit's ``mean_`` and ``initial`` columns, which belong to their effects.

    Only a unit that the fit never saw takes them from the new rows.
    """
    names = [name for name in fitted.names if name not in new.names]
    fixed = [*names, *(fitted.past.initial if fitted.past else ())]
    if not fixed:
        return new
    assert new.panel is not None and fitted.panel is not None
    if names:
        sources = [new.names.index(name.removeprefix("mean_")) for name in names]
        new = new.with_columns(names, unit_means(new.Z[:, sources], new.panel.unit)[new.panel.unit])
    columns, Z = [fitted.names.index(name) for name in fixed], new.Z.copy()
    places = locate(new.panel.units, fitted.panel.units)[new.panel.unit]  # type: ignore[union-attr]
    known, means = np.flatnonzero(places >= 0), unit_means(fitted.Z[:, columns], fitted.panel.unit)
    Z[np.ix_(known, np.array(columns))] = means[places[known]]
    return replace(new, Z=Z)
