"""A fitted single-equation model less its parameters, on the sample or on new data."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spldv_py.arrays import Floats, Sparse
from spldv_py.errors import EstimationError
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.panel.terms import unit_means
from spldv_py.inputs.weights.ids import locate
from spldv_py.model.dependence import Dependence, Spillovers
from spldv_py.model.outcomes import Outcome
from spldv_py.model.parameters import Parameters
from spldv_py.postestimation.changes import ColumnChange
from spldv_py.postestimation.single.effects import DRAWS_AT_ONCE, ConditionalEffects, incidence
from spldv_py.postestimation.uncertainty import ParameterDraws
from spldv_py.runtime.lazy import cached_property


class LatentMoments(NamedTuple):
    """The normal or logistic distribution of each y*, at some draws. Arrays are (draws, n)."""

    mean: Floats
    sd: Floats  # given the random effects
    total_sd: Floats  # with the spread of effects that are integrated out
    values: Floats  # (draws, m) the outcome's own parameters


@dataclass(frozen=True, eq=False)
class IndexModel:
    """Each y* has the mean B(Zδ + Dα) and the deviation σs, where s follows from the dependence.

    It alone knows how the random effects α enter. Draws may bring their own; if not, α's mean is
    among the `columns`, and its spread widens the deviation.

    Attributes
    ----------
    het : bool
        If False, s is 1.
    atmeans : bool
        If True, every row of Z and of Dα, is at its mean.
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
        return np.hstack([delta, self.effects.term_weights(draws.draws)])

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

    def spillovers(self, spatial: Floats) -> Spillovers:
        """Return B, or its series, at these spatial parameters."""
        return self.dependence.at(spatial, self.pw)

    def drawn_effects(self, draws: ParameterDraws) -> Floats | None:
        """Return the (draws, n) values of Dα, if the draws bring their own α."""
        return None if draws.effects is None else self._by_row(draws.effects)

    def moments(self, index: Floats, deviation: Floats, draws: ParameterDraws) -> LatentMoments:
        """Return the distribution of y*, given its mean over s, and s."""
        values = draws.draws[:, self.parameters.outcome]
        sigma = total = self.outcome.scale(values)
        if self.effects is not None and draws.effects is None:
            spread = self._spread_of_effects * self._by_row(self.effects.variances(draws.draws))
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

    def admits(self, theta: Floats) -> bool:
        """Say whether the model exists at these parameters."""
        # The effects are linear in their variances and no first stage enters, so any will do.
        values = theta.copy()
        values[self.parameters.variances] = values[self.parameters["first_stage"]] = np.nan
        return self.parameters.objection(values) is None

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
        B, squares = self.spillovers(effects.theta[self.parameters.spatial]), 0.0
        for deviations in np.array_split(
            effects.deviations, len(effects.deviations) // DRAWS_AT_ONCE
        ):
            squares += np.square(B.times(self._by_row(deviations).T)).sum(axis=1)
        own = self._by_row(effects.variance_terms[:1])[0] * (B.variance if self.het else 1)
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
    known = places >= 0
    Z[np.ix_(np.flatnonzero(known), np.array(columns))] = unit_means(
        fitted.Z[:, columns], fitted.panel.unit
    )[places[known]]
    return replace(new, Z=Z)
