"""What every fit with one equation offers: its impacts and its predictions."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats
from spldv_py.errors import InputError
from spldv_py.inputs.new_data import prepare_new
from spldv_py.inputs.options import check_choice, check_flag, checked_keywords
from spldv_py.model.dependence import Dependence
from spldv_py.model.links import LINKS
from spldv_py.model.parameters import Parameters
from spldv_py.postestimation.changes import changes
from spldv_py.postestimation.options import (
    Groups,
    ImpactOptions,
    check_vcov,
    refuse_covariance_options,
)
from spldv_py.postestimation.single.impacts import MarginalEffects, contrasts_at_means
from spldv_py.postestimation.single.model import IndexModel, with_fitted_means, with_unit_effects
from spldv_py.postestimation.single.prediction import (
    Prediction,
    predict_at,
    predict_over_draws,
    predict_with_errors,
)
from spldv_py.postestimation.uncertainty import (
    Estimate,
    ParameterDraws,
    Stencil,
    admissible_draws,
    normal_draws,
)
from spldv_py.results.fits.base import Fit
from spldv_py.results.impacts import Impacts
from spldv_py.results.plots.maps import plot_map, require_geometry
from spldv_py.results.report.tables import normal_table, posterior_table
from spldv_py.runtime.memory import require_memory
from spldv_py.runtime.threads import computing
from spldv_py.spatial.filter import SpatialFilter

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Inference = Callable[[float], Floats]

# Simulated effects give only the spread, which a hundred draws know to within several percent.
# The tolerance holds for the worst unit, and an average is far more accurate.
_SPREAD_TOLERANCE = 1e-3


class SingleEquationFit(Fit):
    """A fit of one latent equation.

    A Bayesian fit overrides `_parameter_draws`; any other takes a ``vce`` in ``_vcov``.
    """

    _parameters: Parameters
    _dependence: Dependence
    _vcov: Callable[..., Floats]

    @property
    def _filter(self) -> SpatialFilter:
        """The filter of a model with one spatial parameter."""
        assert self._dependence.only is not None
        return self._dependence.only

    def _parameter_draws(self) -> ParameterDraws | None:
        """Return the posterior draws, if the fit has any."""
        return None

    def _impacts(
        self,
        options: ImpactOptions,
        vcov: Any,
        vce: str | None,
        variables: Any,
        change: Any,
        by: Any,
    ) -> Impacts:
        effects = self._effects(options, variables, change, by)
        inference, errors = self._effects_inference(effects, options, vcov, vce)
        rows = pd.Index([each.label for each in effects.changes], name="variable")
        notes = [f"Warning: {message}" for message in self._warnings]
        notes += dict.fromkeys(each.note for each in effects.changes if each.note)
        facts = [*self._effects_facts(effects.model), ("Standard errors", errors)]
        return Impacts(inference, rows, effects, self._inputs, facts, notes, effects.groups)

    @checked_keywords
    def predict(
        self,
        newdata: Any = None,
        *,
        listw: Any = None,
        type: str = "response",
        conditional: bool = False,
        se: bool = False,
        het: bool = True,
    ) -> Any:
        """Predict the outcome of each row.

        Parameters
        ----------
        newdata : frame, optional
            The fitted units with other regressors, or with ``listw`` any units. Neighbours affect
            each other, so it holds all the units of the weights. By default, the sample.
        listw : weights, optional
            Weights for ``newdata``, in any form that the estimator takes.
        type : {"response", "link", "class"}
            The probability of a 1; the index a of which it is F(a); or 1 where it exceeds a half.
        conditional : bool
            Also use the observed outcomes of all other units, but never a unit's own. In
            ``newdata`` an unknown outcome is a missing value. For the probit link only.
        se : bool
            Add standard errors and 95% intervals.
        het : bool
            If False, do not divide the index by each unit's standard deviation.

        Returns
        -------
        Series or DataFrame
            With the data's index. With ``se=True`` the columns are estimate, std_error, conf_low
            and conf_high. A Bayesian fit gives posterior means and standard deviations.

        Examples
        --------
        >>> import spldv_py
        >>> data, listw = spldv_py.datasets.load_col_old()
        >>> fit = spldv_py.sbinary_lgmm("CRIME > 35 ~ INC + HOVAL", data, listw, link="probit")
        >>> richer = fit.predict(data.assign(INC=data["INC"] + 1))
        >>> print(f"{(richer - fit.predict()).mean():.2f}")
        -0.07
        """
        type = check_choice("type", type, ("response", "link", "class"))
        if check_flag("se", se) and type == "class":
            raise InputError('A class has no standard error. Use type="response" with se=True.')
        with computing("Prediction"):
            model = self._index_model(newdata, listw, het=check_flag("het", het))
            prediction = self._predict(model, check_flag("conditional", conditional), se)
        return _labelled(prediction, model, type, se)

    @checked_keywords
    def plot_map(
        self, ax: Axes | None = None, *, conditional: bool = False, period: Hashable = None
    ) -> Axes:
        """Map each unit's probability, as `predict` gives it, and return the axes.

        The data must be a GeoDataFrame. A panel shows one ``period``, or each unit's mean.
        """
        require_geometry(self._inputs)
        values = np.empty(len(self._inputs.y))
        values[self._inputs.data_order] = self.predict(conditional=conditional)
        label = f"Probability of {self._inputs.response}"
        return plot_map(self._inputs, values, ax, label, period, cmap="viridis", vmin=0, vmax=1)

    def _index_model(self, newdata: Any = None, listw: Any = None, **options: Any) -> IndexModel:
        inputs, spatial = self._inputs, self._filter
        if newdata is not None or listw is not None:
            inputs = with_fitted_means(prepare_new(inputs, newdata, listw), inputs)
            if inputs.W.shape != spatial.W.shape or (inputs.W - spatial.W).count_nonzero():
                spatial = SpatialFilter(inputs.W)
        error_model = self._names[len(inputs.names)] == "rho"
        model = IndexModel(inputs, spatial, LINKS[self._spec.link], error_model, **options)
        remedy = (
            "Estimate it with sbinary_ris or sbinary_bayes, which keep it inside."
            if spatial is self._filter
            else "Scale the new weights as those of the fit were scaled."
        )
        model.require_admissible(self._centre().draws[:, -1], remedy)
        return model

    def _centre(self) -> ParameterDraws:
        return self._parameter_draws() or ParameterDraws(self._estimate[None])

    def _effects(
        self, options: ImpactOptions, variables: object, change: object, by: object
    ) -> MarginalEffects:
        pw = options.pw if options.approximation else None
        model = self._index_model(het=options.het, atmeans=options.atmeans, pw=pw)
        rows = changes(self._inputs, variables, change)
        rows = contrasts_at_means(rows) if options.atmeans else rows
        return MarginalEffects(model, rows, Groups.of(self._inputs, by), self._centre())

    def _effects_inference(
        self, effects: MarginalEffects, options: ImpactOptions, vcov: Any, vce: str | None
    ) -> tuple[Inference, str]:
        """Return what makes the table for a given alpha, and words for how it was made."""
        if (posterior := self._parameter_draws()) is not None:
            refuse_covariance_options(options, vcov, vce)
            words = f"{len(posterior.draws):,} posterior draws"
            return partial(posterior_table, effects.averages(posterior)), words
        if vcov is not None and vce is not None:
            raise InputError("vcov and vce both set the covariance. Give only one of them.")
        covariance = check_vcov(self._vcov(vce) if vcov is None else vcov, self._names, options.tol)
        method = _by_delta_method if options.type == "delta" else _by_simulation
        inference, words = method(effects, Estimate(self._estimate, covariance), options)
        source = ", given vcov" if vcov is not None else f", vce={vce!r}" if vce else ""
        return inference, words + source

    def _effects_facts(self, model: IndexModel) -> list[tuple[str, str]]:
        where = "the means of the regressors" if model.atmeans else "each observation"
        facts = [
            ("Formula", self._inputs.formula),
            ("Model", f"{self._spec.kind}, {self._spec.link} link"),
            ("Observations", f"{len(self._inputs.y):,}"),
            ("Evaluated at", where),
            ("Heteroskedasticity", "included" if model.het else "ignored"),
        ]
        return facts + [("Multiplier", f"series to the power {model.pw}")] * (model.pw is not None)

    def _predict(self, model: IndexModel, conditional: bool, se: bool) -> Prediction:
        if conditional:
            _require_conditioning(model)
        if (posterior := self._parameter_draws()) is not None:
            if model.inputs is not self._inputs:
                posterior = with_unit_effects(posterior, model.inputs, self._inputs)
            return predict_over_draws(model, posterior, conditional, se)
        if se:
            return predict_with_errors(model, Estimate(self._estimate, self._vcov()), conditional)
        return predict_at(model, self._estimate, conditional)


def _by_delta_method(
    effects: MarginalEffects, estimate: Estimate, options: ImpactOptions
) -> tuple[Inference, str]:
    stencil = Stencil.around(estimate, effects.model.inputs.Z, effects.model.spatial)
    values = effects.averages(ParameterDraws(stencil.points))
    return partial(normal_table, values[0], stencil.std_error(values)), "delta method"


def _by_simulation(
    effects: MarginalEffects, estimate: Estimate, options: ImpactOptions
) -> tuple[Inference, str]:
    per_draw = 4 * len(estimate.theta) + 12 * len(effects.changes)
    require_memory(
        8.0 * per_draw * options.R, f"R = {options.R:,}", 'Lower R, or use type="delta".'
    )
    rng = np.random.default_rng(options.seed)
    draws = normal_draws(estimate, options.R, options.empirical, rng)
    kept = admissible_draws(draws, effects.model.spatial)
    values = effects.averages(ParameterDraws(np.vstack([estimate.theta, kept])), _SPREAD_TOLERANCE)
    lost = f" ({options.R - len(kept):,} more were inadmissible)" * (len(kept) < options.R)
    return partial(
        _simulated_table, values[0], values[1:]
    ), f"{len(kept):,} Monte Carlo draws{lost}"


def _simulated_table(point: Floats, draws: Floats, alpha: float) -> Floats:
    table = normal_table(point, (draws - draws[0]).std(axis=0, ddof=1), alpha)
    table[:, 4:] = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0).T
    return table


def _require_conditioning(model: IndexModel) -> None:
    if model.link.name != "probit":
        raise InputError(
            'conditional=True needs jointly normal errors. Fit the model with link="probit".'
        )
    if not model.het:
        raise InputError(
            "conditional=True uses each unit's conditional variance, so het=False cannot apply. "
            "Leave it out."
        )
    if np.isnan(model.inputs.y).all():
        raise InputError(
            f"conditional=True needs observed outcomes, and newdata has none. Include "
            f"{model.inputs.response}, with missing values where it is unknown."
        )


def _labelled(prediction: Prediction, model: IndexModel, type: str, se: bool) -> Any:
    inputs = model.inputs
    if type == "class":
        return inputs.labelled((prediction.probability > 0.5).astype(np.int64), type)
    values = prediction.index if type == "link" else prediction.probability
    if not se:
        return inputs.labelled(values, type)
    assert prediction.index_error is not None and prediction.probability_error is not None
    table = normal_table(prediction.index, prediction.index_error, 0.05)[:, [0, 1, 4, 5]]
    if type == "response":
        # The index's interval, carried through F, cannot leave (0, 1).
        table = np.column_stack(
            [values, prediction.probability_error, model.link.cdf(table[:, 2:])]
        )
    return inputs.labelled(table, ("estimate", "std_error", "conf_low", "conf_high"))
