"""What every fit with one equation offers: impacts and predictions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats
from spldv_py.errors import InputError
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.new_data import prepare_new
from spldv_py.inputs.options import checked_keywords
from spldv_py.inputs.panel.terms import with_fitted_timeline
from spldv_py.model.dependence import Dependence
from spldv_py.model.links import LINKS
from spldv_py.model.outcomes import Outcome
from spldv_py.model.parameters import Parameters
from spldv_py.postestimation.changes import changes, held_at
from spldv_py.postestimation.dynamic.horizons import lasting, over_horizons
from spldv_py.postestimation.dynamic.model import DynamicModel
from spldv_py.postestimation.options import Groups, ImpactOptions, check_prediction, check_vcov
from spldv_py.postestimation.single.effects import ConditionalEffects, drawn_for
from spldv_py.postestimation.single.impacts import MarginalEffects
from spldv_py.postestimation.single.model import IndexModel, same_weights, with_fitted_means
from spldv_py.postestimation.single.prediction import (
    Prediction,
    Predictor,
    obstacle_to_conditioning,
)
from spldv_py.postestimation.uncertainty import Estimate, ParameterDraws
from spldv_py.results.fits.base import Fit
from spldv_py.results.hazard_ratios import Ratios
from spldv_py.results.impacts import Impacts
from spldv_py.results.inference.propagation import (
    DeltaMethod,
    MonteCarlo,
    OverPosterior,
    Propagation,
)
from spldv_py.results.labelling import (
    impact_notes,
    labelled_intervals,
    labelled_values,
    likeliest,
    outcomes_of,
    setting_facts,
)
from spldv_py.results.report.rows import DEPENDENCE, OUTCOME, OWN, Place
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

    def _places(self) -> dict[str, Place]:
        places, parameters = super()._places(), self._parameters
        if self._equations:
            return places
        places |= dict.fromkeys(parameters.named("spatial"), ("", DEPENDENCE))
        places |= dict.fromkeys(parameters.named("outcome"), ("", OUTCOME))
        if (stage := self._inputs.first_stage) is not None:
            places |= dict.fromkeys(stage.names, (self._inputs.names[stage.column], OWN))
        return places

    def _new_inputs(self, newdata: Any, **weights: Any) -> Inputs | None:
        """Treat new data or weights as the sample's were, if there are any."""
        if all(given is None for given in (newdata, *weights.values())):
            return None
        return with_fitted_means(prepare_new(self._inputs, newdata, **weights), self._inputs)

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
        found = lasting(inputs, changes(inputs, options), options)
        groups = Groups.of(inputs, options.by)
        model = self._index_model(het=options.het, atmeans=options.atmeans, pw=pw, on=options.on)
        effects = MarginalEffects(found, groups, self._centre(), replace(model, inputs=inputs))
        if options.horizons != (0,):
            effects = over_horizons(effects, options, self._vcov_root(options.vce))
        kind = f"{self._spec.kind}, {outcome.described(outcome.link.name)}"
        facts = [("Formula", inputs.formula), ("Model", kind)]
        labels = outcome.quantity(options.on), outcomes_of(outcome, options)
        return self._evaluated(effects, options, facts, effects.model, *labels)

    def _evaluated(
        self,
        effects: Any,
        options: ImpactOptions,
        facts: list[tuple[str, str]],
        equation: IndexModel,
        quantity: str,
        outcomes: pd.Index | None,
    ) -> Impacts:
        """Give the effects their errors, and the notes that go with this ``equation``."""
        propagation, inputs = self._propagation(effects, options), equation.inputs
        vce, given = options.vce or (self._chosen and self._chosen[0]), options.vcov is not None
        source = ", given vcov" if given else f", vce={vce!r}" if vce else ""
        facts += [
            *setting_facts(len(inputs.y), options),
            ("Standard errors", f"{propagation}{source}"),
        ]
        notes = self._cautions("vcov" if given else options.vce)
        notes += impact_notes(equation, effects.changes, options)
        kind, labels = Ratios if options.as_ratios else Impacts, (notes, quantity, outcomes)
        return kind._of(effects, propagation, inputs, facts, options, self._warnings, *labels)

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
            model = effects.model
            return DeltaMethod(model.stencil(estimate, model.inputs.Z), model.effects)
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
        if vce is not None and self._parameter_draws() is not None:
            raise InputError("A Bayesian fit predicts at its posterior draws. Leave vce out.")
        types = "response", "link", *others
        type = check_prediction(type, types, vce, conditional=conditional, se=se, het=het)
        on = type if type in self._outcome.measures else "response"
        with computing("Prediction"):
            new = self._new_inputs(newdata, **(weights or {}))
            model = self._index_model(new, conditional, het=het, pw=self._series_power(pw), on=on)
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
