"""What every fit with one equation offers: impacts, predictions, residuals and measures of fit."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats
from spldv_py.errors import InputError
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.new_data import prepare_new
from spldv_py.inputs.options import check_choice, checked_keywords
from spldv_py.inputs.panel.dynamics import with_fitted_timeline
from spldv_py.model.dependence import Dependence
from spldv_py.model.links import LINKS
from spldv_py.model.outcomes import Outcome
from spldv_py.model.parameters import Parameters
from spldv_py.postestimation.changes import changes, held_at
from spldv_py.postestimation.dynamic.model import DynamicModel
from spldv_py.postestimation.dynamic.path import lasting, over_horizons
from spldv_py.postestimation.options import Groups, ImpactOptions, check_prediction, check_vcov
from spldv_py.postestimation.single import goodness
from spldv_py.postestimation.single.effects import ConditionalEffects, drawn_for
from spldv_py.postestimation.single.impacts import MarginalEffects
from spldv_py.postestimation.single.model import (
    IndexModel,
    LatentMoments,
    same_weights,
    with_fitted_means,
)
from spldv_py.postestimation.single.prediction import (
    Prediction,
    Predictor,
    obstacle_to_conditioning,
)
from spldv_py.postestimation.uncertainty import Estimate, ParameterDraws
from spldv_py.results.fits.base import Fit
from spldv_py.results.impacts import Impacts
from spldv_py.results.inference.propagation import (
    DeltaMethod,
    MonteCarlo,
    OverPosterior,
    Propagation,
)
from spldv_py.results.inference.scoring import new_scores
from spldv_py.results.labelling import (
    impact_notes,
    labelled_intervals,
    labelled_values,
    likeliest,
    outcomes_of,
    setting_facts,
)
from spldv_py.results.plots.axes import Axes
from spldv_py.results.plots.maps import by_row, plot_map, require_geometry, with_colours
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.threads import computing
from spldv_py.spatial.filter import SpatialFilter


class SingleEquationFit(Fit):
    """A fit of one latent equation.

    A Bayesian fit overrides `_parameter_draws`; any other takes a ``vce`` in ``_vcov`` and in
    ``_vcov_root``.
    """

    _dependence: Dependence
    # The ``vce`` and its options that ``with_errors`` made the default, if it did.
    _chosen: tuple[str, dict[str, Any]] | None = None
    _vcov: Callable[..., Floats]
    _vcov_root: Callable[..., Floats]

    @checked_keywords
    def predict(
        self,
        newdata: Any = None,
        *,
        listw: Any = None,
        listw2: Any = None,
        other_lags: Mapping[str, Any] | None = None,
        type: str = "response",
        conditional: bool = False,
        se: bool = False,
        het: bool = True,
        vce: str | None = None,
    ) -> Any:
        """Predict the outcome of each row.

        Parameters
        ----------
        newdata : frame, optional
            The fitted units with other regressors, or with ``listw`` any units. Neighbours affect
            each other, so it holds all the units of the weights. By default, the sample.
        listw, listw2, other_lags : optional
            Weights for ``newdata``, in any form that the estimator takes.
        type : {"response", "link", "class", "probability", "rate"}
            ``"response"`` is the probability of a 1, that of each category, or the expected value
            of a number. ``"link"`` is the latent mean: over its standard deviation, except for a
            number. ``"class"`` is the likeliest category. ``"probability"`` is that of a censored
            outcome lying between its limits, and ``"rate"`` a count's per exposure or trial.
        conditional : bool
            Also use the observed outcomes of all other rows, but never a row's own. In
            ``newdata`` an unknown outcome is a missing value. For normal errors only.
        se : bool
            Add standard errors and 95% intervals.
        het : bool
            If False, ignore that dependence changes each unit's latent variance.
        vce : str, optional
            Which of the fit's covariances the errors use.

        Returns
        -------
        Series or DataFrame
            With the data's index, and for an ordered outcome a column for each category. With
            ``se=True`` the columns are estimate, std_error, conf_low and conf_high, under each
            category. A Bayesian fit gives posterior means and standard deviations.

        Raises
        ------
        InputError
            If ``newdata`` does not match the weights, or an option does not apply to the fit.
        EstimationError
            If a spatial parameter is inadmissible for the weights.

        See Also
        --------
        impacts, residuals, goodness

        Notes
        -----
        Errors come from the delta method. A probability's interval is a normal one on the scale of
        the link. That of a middle category follows the probability over its peak, and a censored
        mean's is cut at the limits. With ``conditional=True``, the link is the conditional mean
        over the conditional deviation, and errors repeat the computation twice for each parameter.
        With unit effects the link is at their means, while a probability averages over their
        spread, with the correlations between units taken from 256 fixed draws.

        Examples
        --------
        >>> import spldv_py
        >>> data, listw = spldv_py.datasets.load_col_old()
        >>> fit = spldv_py.sbinary_lgmm("CRIME > 35 ~ INC + HOVAL", data, listw, link="probit")
        >>> richer = fit.predict(data.assign(INC=data["INC"] + 1))
        >>> print(f"{(richer - fit.predict()).mean():.2f}")
        -0.07
        """
        weights = {"listw": listw, "listw2": listw2, "other_lags": other_lags}
        return self._predictions(newdata, weights, type, conditional, se, het, vce)

    @property
    def fitted(self) -> Any:
        """What `predict` gives for the sample, without the other rows' outcomes."""
        return self.predict()

    @checked_keywords
    def residuals(self, type: str = "response") -> Any:
        """Return each row's residual from `fitted`; NaN where the outcome was not seen.

        Parameters
        ----------
        type : {"response", "pearson", "generalized"}
            y less its prediction; that over y's standard deviation; or the expected standardised
            latent error, given the row's own outcome. For a count that is the slope of its log
            probability in the latent mean. For an ordered outcome the first two have a column for
            each category, whose indicator is y.

        See Also
        --------
        goodness, predict

        References
        ----------
        Gourieroux, C., Monfort, A., Renault, E. and Trognon, A. (1987). Generalised residuals.
        *Journal of Econometrics* 34, 5-32.
        """
        type = check_choice("type", type, ("response", "pearson", "generalized"))
        inputs, outcome = self._inputs, self._outcome
        with computing("Residuals"):
            latent, fitted = self._in_sample()
        if type == "generalized":
            return inputs.labelled(goodness.generalized_residuals(outcome, inputs.y, latent), type)
        if type == "pearson":
            values = goodness.pearson_residuals(outcome, inputs.y, fitted, latent)
        else:
            values = goodness.response_residuals(outcome, inputs.y, fitted)
        return labelled_values(inputs, values, type)

    @checked_keywords
    def goodness(
        self,
        newdata: Any = None,
        *,
        listw: Any = None,
        listw2: Any = None,
        other_lags: Mapping[str, Any] | None = None,
    ) -> pd.Series:
        """Return measures of how well the model predicts the outcomes that were seen.

        Given ``newdata`` and any weights, as in `predict`, it scores those rows' outcomes instead.

        Returns
        -------
        Series
            ``mcfadden_r2``, against a model with only the categories' shares, and the
            ``hit_rate``, ``auc`` and ``brier`` score of `fitted`; for a number, ``r2``
            and ``rmse``. Then ``loo_log_score``, the mean log probability of an outcome given all
            the others, which is NaN where ``predict(conditional=True)`` does not apply.
            Random effects are learnt from each row's own outcome too, so with them every
            prediction that is scored is given the other rows' outcomes instead.

        See Also
        --------
        glance, residuals
        """
        inputs, outcome = self._inputs, self._outcome
        with computing("Measures of fit"):
            if any(given is not None for given in (newdata, listw, listw2, other_lags)):
                new = prepare_new(inputs, newdata, listw, listw2, other_lags)
                return pd.Series(new_scores(self, with_fitted_means(new, inputs)), name="goodness")
            latent, fitted = self._in_sample()
            left_out = np.nan
            if not obstacle_to_conditioning(model := self._index_model(conditional=True)):
                # Drawn unit effects would leak each row's own outcome, so they are integrated out.
                estimate = ParameterDraws(self._estimate[None])
                given_others = Predictor(model, conditional=True).latent(estimate)
                left_out = goodness.log_scores(outcome, inputs.y, given_others).mean()
                if self._parameters.named("variances"):
                    fitted = model.expected(given_others)[:, 0]
            seen, llf = inputs.seen, self._outcome_llf(latent)
            measures = outcome.goodness(inputs.y[seen], fitted[:, seen], llf)
        return pd.Series({**measures, "loo_log_score": left_out}, name="goodness", dtype=float)

    def plot_map(
        self,
        ax: Axes | None = None,
        *,
        conditional: bool = False,
        period: Hashable = None,
        category: Hashable = None,
        values: Any = None,
        **style: Any,
    ) -> Axes:
        """Map each unit's prediction, as `predict` gives it, and return the axes.

        The data must be a GeoDataFrame. A panel shows one ``period``, or each unit's mean. An
        ordered outcome shows the probability of one ``category``, by default the highest.
        ``values`` maps something else: ``"residuals"``, a count's ``"smoothed"`` rates, or a
        Series such as ``fit.residuals("pearson")``. Other keywords, such as ``cmap`` or
        ``markersize``, go to the GeoDataFrame's ``plot``.
        """
        inputs, outcome = self._inputs, self._outcome
        require_geometry(inputs)
        if category is not None and category not in (outcome.categories or ()):
            check_choice("category", category, outcome.categories or [None])
        if values is None:
            values = self.predict(conditional=conditional)
            label = f"{outcome.quantity().capitalize()} of {inputs.response}"
            limits = (0, 1) if outcome.is_probability else (None, None)
            style = with_colours(style, *limits)
        elif conditional:
            raise InputError("conditional=True is for the map of predictions. Leave it out.")
        elif isinstance(values, str):
            name, compute = self._maps()[check_choice("values", values, self._maps())]
            values, label = compute(), f"{name} of {inputs.response}"
        else:
            if isinstance(values, pd.DataFrame) and "conf_low" in values:
                values = values["estimate"]
            label = str(getattr(values, "name", None) or "")
        if outcome.categories is not None and np.shape(values)[1:] == (len(outcome.categories),):
            category = outcome.categories[-1] if category is None else category
            values = pd.DataFrame(values).iloc[:, outcome.categories.index(category)]
            label = f"{label} = {category}" if label else str(category)
        return plot_map(inputs, by_row(inputs, values), ax, label, period, style, self.plot_map)

    def _maps(self) -> dict[str, tuple[str, Callable[[], Any]]]:
        """Return what `plot_map` knows by name, with its label."""
        return {"residuals": ("Residual", self.residuals)}

    # The model.

    def _parameter_draws(self) -> ParameterDraws | None:
        """Return the posterior draws, if the fit has any."""
        return None

    @cached_property
    def _parameters(self) -> Parameters:
        return self._inputs.parameters(self._dependence)

    @property
    def _filter(self) -> SpatialFilter:
        """The filter of a model with one spatial parameter."""
        assert self._dependence.only is not None
        return self._dependence.only

    @property
    def _outcome(self) -> Outcome:
        outcome = self._inputs.outcome
        return outcome.linked(LINKS.get(self._spec.link, outcome.link))

    def _variances(self) -> Sequence[int]:
        return np.flatnonzero(self._parameters.marked("is_spread")).tolist()

    def _centre(self) -> ParameterDraws:
        return self._parameter_draws() or ParameterDraws(self._estimate[None])

    @cached_property
    def _conditional_effects(self) -> ConditionalEffects | None:
        """The unit effects, unless they were drawn or have no variance."""
        if self._parameter_draws() or not self._estimate[self._parameters.variances].any():
            return None
        return ConditionalEffects.of(self._inputs.latent_model(self._dependence), self._estimate)

    def _index_model(
        self, new: Inputs | None = None, conditional: bool = False, **options: Any
    ) -> IndexModel:
        inputs = with_fitted_timeline(new, self._inputs) if new else self._inputs
        dependence, parameters = self._dependence, self._parameters
        remedy = "Estimate it with sbinary_ris or sbinary_bayes, which keep it inside."
        if new is not None and not same_weights(new, self._inputs):
            dependence = new.dependence(self._spec.kind)
            remedy = "Scale the new weights as those of the fit were scaled."
        outcome = inputs.outcome.linked(self._outcome.link)
        kind = partial(DynamicModel, theta=self._estimate) if inputs.timeline else IndexModel
        model = kind(inputs, dependence, outcome, fitted=self._inputs, **options)
        model.require_admissible(self._centre(), remedy)
        if conditional or (effects := self._conditional_effects) is None:
            return model
        if new is not None:
            effects = effects.carried(new, self._inputs, parameters.variances)
        return replace(model, effects=effects)

    def _with_covariance(self, vce: str | None, tol: float = 1e-6) -> Estimate:
        vcov = check_vcov(self._vcov(vce), self._names, tol)
        return Estimate(self._estimate, vcov, self._vcov_root(vce))

    # Impacts.

    def _impact_choices(self) -> tuple[Sequence[str], Sequence[str | None]]:
        return self._outcome.measures, (None, "spldv")

    def _impacts(self, options: ImpactOptions) -> Impacts:
        inputs, outcome = held_at(self._inputs, options.at), self._outcome
        pw = self._series_power(options.pw if options.approximation else None)
        found, groups = (
            lasting(inputs, changes(inputs, options), options),
            Groups.of(inputs, options.by),
        )
        model = self._index_model(het=options.het, atmeans=options.atmeans, pw=pw, on=options.on)
        effects = MarginalEffects(found, groups, self._centre(), replace(model, inputs=inputs))
        if options.horizons != (0,):
            effects = over_horizons(effects, options, self._vcov_root(options.vce))
        propagation = self._propagation(effects, options)
        vce = options.vce or (self._chosen and self._chosen[0])
        source = f", vce={vce!r}" if vce else ""
        errors = f"{propagation}{source if options.vcov is None else ', given vcov'}"
        kind = outcome.described(outcome.link.name)
        facts = [("Formula", inputs.formula), ("Model", f"{self._spec.kind}, {kind}")]
        return Impacts._of(
            effects,
            propagation,
            inputs,
            [*facts, *setting_facts(len(inputs.y), options), ("Standard errors", errors)],
            options,
            self._warnings,
            [
                *self._cautions("vcov" if options.vcov is not None else options.vce),
                *impact_notes(model, found, options),
            ],
            outcome.quantity(options.on),
            outcomes_of(outcome, options),
        )

    def _series_power(self, pw: int | None) -> int | None:
        if pw is not None and self._dependence.only is None:
            raise InputError(
                "approximation=True is a power series in one spatial parameter, and this model has "
                f"{len(self._dependence.names)}. Leave it out: the exact multiplier is sparse too."
            )
        return pw

    def _propagation(self, effects: MarginalEffects, options: ImpactOptions) -> Propagation:
        if (posterior := self._parameter_draws()) is not None:
            options.refuse_covariances()
            return OverPosterior(posterior)
        vcov, vce = options.vcov, options.vce
        if vcov is None:
            estimate = self._with_covariance(vce, options.tol)
        elif vce is None:
            given, at = check_vcov(vcov, list(self._terms()), options.tol), self._listed.argsort()
            estimate = Estimate(self._estimate, given[np.ix_(at, at)])
        else:
            raise InputError("vcov and vce both set the covariance. Give only one of them.")
        if options.type == "delta":
            return DeltaMethod.of(effects.model, estimate)
        return MonteCarlo.of(effects, estimate, options)

    # Predictions.

    def _predictions(
        self,
        newdata: Any = None,
        weights: Mapping[str, Any] | None = None,
        type: str = "response",
        conditional: bool = False,
        se: bool = False,
        het: bool = True,
        vce: str | None = None,
        pw: int | None = None,
        theta: Floats | None = None,
    ) -> Any:
        """Return what `predict` does, optionally with B's series or at other parameters."""
        others = [on for on in self._outcome.measures[1:] if on != "latent"]
        others += ["class"] if self._outcome.is_probability else []
        type = check_prediction(
            type, ("response", "link", *others), conditional=conditional, se=se, het=het
        )
        if vce is not None and self._parameter_draws() is not None:
            raise InputError("A Bayesian fit predicts at its posterior draws. Leave vce out.")
        if vce is not None and not se:
            raise InputError("vce chooses the standard errors. Give se=True, or leave vce out.")
        given = {name: each for name, each in (weights or {}).items() if each is not None}
        with computing("Prediction"):
            new = None
            if newdata is not None or given:
                new = with_fitted_means(prepare_new(self._inputs, newdata, **given), self._inputs)
            model = self._index_model(
                new,
                conditional,
                het=het,
                pw=self._series_power(pw),
                on=type if type in self._outcome.measures else "response",
            )
            if conditional and (obstacle := obstacle_to_conditioning(model)):
                raise InputError(obstacle)
            predictor = Predictor(model, conditional, link=type == "link")
            prediction = self._predict(predictor, se, vce, theta)
        if type == "class":
            return likeliest(model.inputs, prediction.value)
        if se:
            return labelled_intervals(model.inputs, predictor.intervals(prediction))
        return labelled_values(model.inputs, prediction.value, type)

    def _predict(
        self, predictor: Predictor, se: bool, vce: str | None, theta: Floats | None
    ) -> Prediction:
        if theta is not None:
            predictor.model.require_admissible(ParameterDraws(theta[None]), "Give another theta.")
        elif (posterior := self._parameter_draws()) is not None:
            posterior = drawn_for(
                posterior, predictor.model.inputs, self._inputs, self._parameters.variances
            )
            return predictor.over_draws(posterior, se)
        theta = self._estimate if theta is None else theta
        if se:
            return predictor.with_errors(replace(self._with_covariance(vce), theta=theta))
        return predictor.at(ParameterDraws(theta[None]))

    def _in_sample(self) -> tuple[LatentMoments, Floats]:
        """Return y*'s distribution at the estimate, and the (categories, n) fitted values."""
        predictor, centre = Predictor(self._index_model()), self._centre()
        latent = predictor.latent(centre.mean())
        if len(centre.draws) > 1:
            return latent, predictor.over_draws(centre, se=False).value
        return latent, predictor.model.expected(latent)[:, 0]

    def _outcome_llf(self, latent: LatentMoments) -> float:
        """Return the outcomes' log-likelihood; without one, the sum of each row's own."""
        if not hasattr(self, "llf"):
            return float(goodness.log_scores(self._outcome, self._inputs.y, latent).sum())
        if self._inputs.first_stage is None:
            return float(self.llf)
        model = self._inputs.latent_model(self._dependence)
        return float(self.llf - model.offset(model.working(self._estimate)))
