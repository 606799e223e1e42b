"""What the fits with several latent values for each row share: a choice, and a selection."""

from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy.special import ndtri

from spldv_py.arrays import Bools, Floats, Ints
from spldv_py.errors import InputError
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.options import check_choice, checked_keywords
from spldv_py.inputs.stacked import StackedInputs
from spldv_py.model.links import PROBIT
from spldv_py.model.stacked import StackedDependence, StackedModel
from spldv_py.postestimation.changes import changes, held_at
from spldv_py.postestimation.options import Groups, ImpactOptions, check_prediction
from spldv_py.postestimation.single.model import same_weights
from spldv_py.postestimation.single.prediction import CONDITIONAL_STEP, Z_95
from spldv_py.postestimation.stacked.model import StackedEffects, StackedIndex
from spldv_py.postestimation.stacked.outcomes import Choices, Joint, Latents, Selections
from spldv_py.postestimation.system.model import JointDesign
from spldv_py.postestimation.uncertainty import ParameterDraws, Stencil
from spldv_py.results.fits.assessment import Mapped
from spldv_py.results.fits.likelihood import LikelihoodFit
from spldv_py.results.impacts import Impacts
from spldv_py.results.inference.specification import stacked_specification_table
from spldv_py.results.labelling import labelled_columns
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.threads import computing, using_threads

# Errors whose correlation matrix has an eigenvalue this small are as good as collinear.
_SINGULAR = 0.005


class StackedFit(LikelihoodFit):
    """A fit whose predictions have a column for each of its `_labels`."""

    _inputs: StackedInputs
    _dependence: StackedDependence
    _model: StackedModel

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._check_correlations()

    @property
    @abstractmethod
    def _labels(self) -> pd.Index:
        """The things that are predicted of each row."""

    @property
    @abstractmethod
    def _measure(self) -> Choices | Selections:
        """What predicts them."""

    @property
    @abstractmethod
    def _are_probabilities(self) -> Bools:
        """Which of them are probabilities."""

    @property
    @abstractmethod
    def _quantity(self) -> str:
        """What they are, in words."""

    @abstractmethod
    def _observed(self, inputs: Any) -> Floats:
        """Return the (labels, n) outcomes that were seen, with NaN for the rest."""

    @abstractmethod
    def _scored(self, inputs: Any, latent: Joint, llf: float) -> dict[str, float]:
        """Return the measures of fit, given the log-likelihood of these outcomes."""

    @abstractmethod
    def _log_scores(self, inputs: Any, latent: Joint) -> Floats:
        """Return the log probability, or density, of each row whose outcome was seen."""

    @checked_keywords
    def residuals(self, type: str = "response") -> pd.DataFrame:
        """Return each outcome, or a choice's indicator, less its prediction; NaN if not seen.

        The outcome of a selection model is compared with its prediction given selection.
        """
        check_choice("type", type, ["response"])
        with computing("Residuals"):
            model = self._stacked_model(given=True)
            fitted = model.measure.expected(next(model.latents(self._centre())))[:, 0]
        return labelled_columns(self._inputs, self._observed(self._inputs) - fitted, self._labels)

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

        They are those of a single equation, and score the prediction from the regressors. A
        selection model has them under each response's name, and scores the outcome given selection.
        ``loo_log_score`` is the mean log probability of a row's outcomes given all the other rows'.
        ``newdata`` and the weights are as for `predict`, with the outcomes to score.
        """
        weights = {"listw": listw, "listw2": listw2, "other_lags": other_lags}
        with computing("Measures of fit"):
            model = self._stacked_model(newdata, weights, given=True)
            inputs, centre = model.inputs, self._centre()
            if not inputs.seen.any():
                raise InputError(f"newdata has no outcome to score. Include {inputs.response}.")
            llf = self.llf if inputs is self._inputs else model.log_likelihood(self._estimate)
            measures = self._scored(inputs, next(model.latents(centre)), llf)
            left_out = self._log_scores(inputs, next(model.given_others(centre))).mean()
        return pd.Series({**measures, "loo_log_score": left_out}, name="goodness", dtype=float)

    def specification_tests(self) -> pd.DataFrame:
        """Test the model against larger ones, and name the option that would fit each.

        The rows are those of a single equation, but for ``heteroskedasticity`` and
        ``serial correlation``. Each tests all the equations at once.
        """
        self._require_maximum("specification_tests()")
        designs = [design for _, design in self._equations]
        with computing("Specification tests"):
            model = self._model.holding(self._free)
            return stacked_specification_table(designs, model, self._estimate)

    @property
    def _map_columns(self) -> list[Hashable]:
        return self._labels.tolist()

    def _mapped(self, at: int) -> Mapped:
        if self._are_probabilities[at]:
            return "Probability", str(self._labels[at]), (0, 1)
        return "Mean", str(self._labels[at]), (None, None)

    # The model.

    def _stacked_model(
        self,
        newdata: Any = None,
        weights: Mapping[str, Any] | None = None,
        given: bool = False,
        **options: Any,
    ) -> StackedIndex:
        inputs, dependence, measure = self._inputs, self._dependence, self._measure
        weights = {name: each for name, each in (weights or {}).items() if each is not None}
        if newdata is not None or weights:
            inputs = inputs.for_new(newdata, weights)
            if not same_weights(inputs, self._inputs):
                dependence = inputs.dependence(self._spec.kind)
        model = StackedIndex(
            inputs=inputs,
            dependence=dependence,
            outcome=inputs.outcome,
            fitted=self._inputs,
            design=JointDesign.of(inputs.designs),
            measure=replace(measure, given=given) if isinstance(measure, Selections) else measure,
            **options,
        )
        model.require_admissible(self._centre(), "Scale new weights as the fit's were scaled.")
        return model

    def forecast(self, *arguments: Any, **options: Any) -> NoReturn:
        """Refuse: nothing in this model ties a period to the last."""
        raise InputError("This model has no dynamics or effects to carry on. Use predict(newdata).")

    def _index_model(self, *arguments: Any, **options: Any) -> NoReturn:
        raise InputError(
            "This is for a model with one latent value in each row, and this fit has several. Use "
            "its own predict() and impacts()."
        )

    @property
    def _listed(self) -> Ints:
        return self._inputs.listed(self._names)

    @property
    def _joint_inputs(self) -> Inputs:
        return JointDesign.of(self._inputs.designs).inputs

    @cached_property
    def _scores(self) -> Floats:
        with using_threads():
            scores = self._maximum.scores()
        return scores.reshape(self._model.equations, self._model.units, -1).sum(axis=0)

    def _check_sample(self, model: Any) -> None:
        self._inputs.check_estimable(model.holding(self._free))

    def _held_out_scores(self, y: Floats) -> dict[str, float]:
        """Score the rows where y is not NaN, which this fit did not see."""
        model, inputs = self._stacked_model(given=True), replace(self._inputs, y=y)
        scores: dict[str, float] = {}
        for prefix, latents in {"": model.latents, "conditional_": model.given_others}.items():
            logs = self._log_scores(inputs, latent := next(latents(self._centre())))
            with np.errstate(all="ignore"):  # a fold may lack some outcome
                found = {"log_score": logs.mean(), **self._scored(inputs, latent, logs.sum())}
            scores |= {prefix + name: x if np.isfinite(x) else np.nan for name, x in found.items()}
        return scores

    def _claims(self, **options: Any) -> pd.DataFrame:
        """Give a correlation no p-value, which would contradict its interval on the atanh scale."""
        table = super()._claims(**options)
        table.loc[list(self._model.covariance.correlations.names), "p_value"] = np.nan
        return table

    def _check_correlations(self) -> None:
        block = self._model.covariance.correlations
        if not block.names or not self._settings.maxiter:
            return
        at = self._model.parameters.blocks[block]
        if self._free[at].any() and block.least_eigenvalue(self._estimate[at]) < _SINGULAR:
            self._warn_of(
                "The errors' correlations are estimated at the boundary, where one error is a "
                "combination of the others, so standard errors and tests are unreliable: "
                f"conf_int(profile=True) gives intervals that hold there. {self._weak_advice()}"
            )

    @abstractmethod
    def _weak_advice(self) -> str:
        """Say what to do if the sample hardly determines the errors' covariance."""

    # Impacts.

    def _impact_choices(self) -> tuple[Sequence[str], Sequence[str | None]]:
        return ("response",), (None,)

    def _impacts(self, options: ImpactOptions) -> Impacts:
        if options.approximation:
            raise InputError("These impacts use the exact multiplier. Leave approximation out.")
        model = self._stacked_model(het=options.het, atmeans=options.atmeans)
        joint = held_at(model.design.inputs, options.at)
        model = replace(model, design=replace(model.design, inputs=joint))
        quantity, has_units = self._quantity, not self._are_probabilities.all()
        if options.on == "latent":
            model, quantity = replace(model, measure=Latents()), "latent mean"
        found = changes(joint, options, "change" if has_units else "")
        effects = StackedEffects(found, Groups.of(joint, options.by), self._centre(), model)
        facts = [("Formula", "; ".join(np.atleast_1d(self.formula)))]
        return self._evaluated(effects, options, facts, model.equation, quantity, self._labels)

    # Predictions.

    def _stacked_predictions(
        self,
        model_of: Mapping[str, Any],
        type: str,
        types: Sequence[str],
        conditional: bool,
        se: bool,
        vce: str | None,
    ) -> Any:
        """Return what `predict` does. ``model_of`` holds the arguments of `_stacked_model`."""
        flags = {"het": model_of["het"], "given_selection": model_of.get("given", False)}
        type = check_prediction(type, types, vce, conditional=conditional, se=se, **flags)
        with computing("Prediction"):
            model = self._stacked_model(**model_of)
            inputs, points = model.inputs, self._estimate[None]
            if conditional and not (model.het and inputs.seen.any()):
                raise InputError(
                    "conditional=True uses the other rows' outcomes and each row's own variance. "
                    f"Include {inputs.response} in newdata, and leave het out."
                )
            if se:
                around = self._with_covariance(vce), model.Z, model.dependence, model.parameters
                step: Any = {"step": CONDITIONAL_STEP} if conditional else {}
                stencil = Stencil.around(*around, **step)
                points = stencil.points
            latents = (model.given_others if conditional else model.latents)(ParameterDraws(points))
            predict = model.measure.link if type == "link" else model.measure.expected
            values = np.concatenate([predict(each) for each in latents], axis=1).swapaxes(0, 1)
        if type == "class":
            codes = inputs.labelled(values[0].argmax(axis=0))
            classes = pd.Categorical.from_codes(codes, self._labels.rename(None))
            return pd.Series(classes, codes.index, name="class")
        if not se:
            return labelled_columns(inputs, values[0], self._labels)
        shares = self._are_probabilities & (type != "link")
        table = _with_intervals(values[0], stencil.std_error(values), shares)
        return labelled_columns(inputs, table, self._labels)


def _with_intervals(values: Floats, errors: Floats, shares: Bools) -> Floats:
    """Return (labels, 4, n) columns. A probability's interval is symmetric in its probit."""
    sides = np.array([-Z_95, Z_95])[:, None, None]
    ends, score = values + sides * errors, ndtri(values[shares].clip(1e-100, 1 - 1e-15))
    ends[:, shares] = PROBIT.cdf(score + sides * errors[shares] / PROBIT.pdf(score))
    return np.stack([values, errors, np.minimum(ends[0], values), np.maximum(ends[1], values)], 1)
