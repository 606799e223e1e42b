"""The fit that `sbinary_system` returns."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from spldv_py.arrays import Floats
from spldv_py.errors import InputError, SizeError
from spldv_py.inputs.bundle import Inputs, System
from spldv_py.inputs.options import checked_keywords
from spldv_py.inputs.weights.ids import locate
from spldv_py.postestimation.changes import changes, held_at
from spldv_py.postestimation.options import Groups, ImpactOptions, check_prediction
from spldv_py.postestimation.pointwise import DRAWS, Pointwise, given_the_others
from spldv_py.postestimation.system.impacts import SystemEffects, SystemPrediction, latent_target
from spldv_py.postestimation.system.model import (
    JointDesign,
    SystemAtDraw,
    SystemDraw,
    SystemModel,
    evenly,
    new_system,
    with_new_units,
)
from spldv_py.postestimation.system.probabilities import (
    MOST_VARIABLES,
    PROBABILITIES,
    JointProbabilities,
)
from spldv_py.results.fits.assessment import EventsFit, Mapped, seen_before
from spldv_py.results.fits.base import Specification
from spldv_py.results.fits.bayesian import BayesianFit
from spldv_py.results.impacts import Impacts
from spldv_py.results.inference.propagation import OverPosterior
from spldv_py.results.labelling import setting_facts
from spldv_py.results.report.tables import INTERVAL_COLUMNS
from spldv_py.runtime.threads import computing
from spldv_py.samplers.chains import Posterior
from spldv_py.samplers.system.lags import feedback, lag_radius
from spldv_py.samplers.system.parameters import SystemParameters
from spldv_py.spatial.filter import SpatialFilter

# Each draw costs a factorisation, so past this many draws times latent values fewer are used.
_MOST_EVALUATIONS = 3_000_000
_FEWEST_DRAWS = 100


class SystemFit(EventsFit, BayesianFit):
    """The posterior of several spatial probits.

    ``y`` has a column for each outcome, ``X`` one for each coefficient, and ``unit_effects`` is
    indexed by outcome and unit. The frames of ``impacts()`` are indexed by outcome and variable; a
    variable moves in every equation that has it. With ``on="joint"`` the outcomes there are
    patterns like ``y1=1,y2=0``, and with ``on="conditional"`` they are like ``y1=1|y2=0``.
    """

    def __init__(
        self,
        system: System,
        spec: Specification,
        names: Sequence[str],
        posterior: Posterior,
        priors: Sequence[tuple[str, str]],
        cautions: Sequence[str],
    ) -> None:
        first, units = system.equations[0], None
        if first.panel and spec.effects:
            outcomes = pd.Index(system.outcomes, name="outcome")
            units = pd.MultiIndex.from_product([outcomes, first.panel.units])
        inputs = replace(first, response=", ".join(system.outcomes), notes=system.notes)
        self._system = system
        super().__init__(inputs, spec, names, posterior, priors, units, spec.fixed, cautions)

    @property
    def formula(self) -> list[str]:
        """The formulas, as they were given."""
        return [inputs.formula for inputs in self._system.equations]

    @property
    def y(self) -> pd.DataFrame:
        """The responses as 0 and 1, in the data's row order."""
        return self._inputs.labelled(self._system.y.T, columns=self._system.outcomes)

    @property
    def X(self) -> pd.DataFrame:
        """Every equation's regressors, under the names of their coefficients."""
        Z = np.hstack([inputs.Z for inputs in self._system.equations])
        return self._inputs.labelled(Z, columns=self._system.columns)

    def _impact_choices(self) -> tuple[Sequence[str], Sequence[str | None]]:
        return tuple(PROBABILITIES), (None,)

    @property
    def _joint_inputs(self) -> Inputs:
        return JointDesign.of(self._system.equations).inputs

    def _impacts(self, options: ImpactOptions) -> Impacts:
        options.refuse_covariances()
        if options.approximation:
            raise InputError(
                "A system's impacts use the exact multiplier. Leave approximation out."
            )
        model = _model(self._system, het=options.het, atmeans=options.atmeans)
        joint = held_at(model.design.inputs, options.at)
        model = replace(model, design=replace(model.design, inputs=joint))
        rows, groups = changes(joint, options), Groups.of(self._inputs, options.by)
        kind, outcomes = PROBABILITIES[options.on], self._system.outcomes
        if options.on == "joint":
            _check_pattern_count(len(outcomes), "on")
        draws = kind.affordable(self._draws(), len(outcomes), self.nobs)
        effects = SystemEffects(rows, groups, draws, model, options.on)
        errors = "Standard errors", f"{len(draws):,} posterior draws"
        return Impacts._of(
            effects,
            OverPosterior(draws),
            self._inputs,
            [("Formula", "; ".join(self.formula)), *setting_facts(self.nobs, options), errors],
            options,
            self._warnings,
            quantity=kind.quantity,
            outcomes=pd.Index(kind.labels(outcomes), name="outcome"),
        )

    @checked_keywords
    def predict(
        self,
        newdata: Any = None,
        *,
        listw: Any = None,
        pair_weights: Mapping[tuple[str, str], Any] | None = None,
        type: str = "response",
        conditional: bool = False,
        se: bool = False,
        het: bool = True,
    ) -> pd.DataFrame:
        """Return the posterior mean of each row's prediction, with a column for each outcome.

        Parameters
        ----------
        newdata : frame, optional
            The fitted units with other regressors, or with ``listw`` any units.
        listw, pair_weights : optional
            Weights for ``newdata``. A fit that had ``pair_weights`` needs both or neither.
        type : {"response", "link", "class", "joint"}
            The probability of a 1; the index a of which it is Φ(a); 1 where it exceeds a half; or
            the probability of each pattern of up to five outcomes, in columns like ``y1=1,y2=0``.
        conditional : bool
            Also use every observed outcome but the one predicted, the row's other outcomes too.
        se : bool
            Give each column's estimate, std_error, conf_low and conf_high (95%) on a second level.
        het : bool
            If False, give the latent variables the variances and correlations of the errors.
        """
        types = "response", "link", "class", "joint"
        type = check_prediction(type, types, conditional=conditional, se=se, het=het)
        with computing("Prediction"):
            system = new_system(self._system, newdata, listw, pair_weights)
            _check_prediction(system, type, conditional, het)
            kind, observed = type.replace("class", "response"), system.y if conditional else None
            prediction = SystemPrediction(_model(system, het=het), kind, observed)
            draws = self._draws_for(system)
            values = prediction.table(draws) if se else prediction.mean(draws)
        values = (values > 0.5).astype(np.int64) if type == "class" else values
        return _labelled(system, values, type)

    @checked_keywords
    def goodness(
        self,
        newdata: Any = None,
        *,
        listw: Any = None,
        pair_weights: Mapping[tuple[str, str], Any] | None = None,
    ) -> pd.Series:
        """Return a single equation's measures of fit under each response's name, as ``y1~auc``.

        Given ``newdata`` and any weights, as in `predict`, it scores those rows' outcomes. Unit
        effects are learnt from the sample's outcomes, so for its rows they are integrated
        out. ``loo_log_score``, the mean log probability of one outcome given all the others, is NaN
        with unit effects.
        """
        with computing("Measures of fit"):
            system = new_system(self._system, newdata, listw, pair_weights)
            model, draws, left_out = _model(system), self._draws_for(system), np.nan
            predict = SystemPrediction(model, "response", None).mean
            fitted = predict(draws)
            if (effects := draws[0].effects) is not None:
                own = list(map(seen_before, system.equations, self._system.equations))
                unknown = with_new_units(draws, np.full(effects.shape[1], -1))
                fitted = np.where(own, predict(unknown), fitted)
            elif (seen := ~np.isnan(system.y)).any():
                centre = self._as_draws(self._estimate[None], np.empty((1, 0)))
                index = SystemPrediction(model, "link", system.y).mean(centre)
                left_out = log_ndtr((2 * system.y - 1) * index)[seen].mean()
        return self._measures(system.equations, fitted, left_out)

    @property
    def _map_columns(self) -> list[Hashable]:
        return list(self._system.outcomes)

    def _mapped(self, at: int) -> Mapped:
        return "Probability", self._system.outcomes[at], (0, 1)

    def _variances(self) -> Sequence[int]:
        positions = np.arange(len(self._names), dtype=float)[None]
        covariance = self._unpacked(positions).covariance
        return () if covariance is None else covariance[0].diagonal().astype(int).tolist()

    @property
    def _equations(self) -> list[tuple[str, Inputs]]:
        return [(each.response, each) for each in self._system.equations]

    def _title(self) -> str:
        effects = f" with {self._spec.effects} unit effects" if self._spec.effects else ""
        return f"Bayesian system of {len(self._system.equations)} spatial probits{effects}"

    def _unpacked(self, draws: Floats) -> SystemParameters:
        widths = [len(inputs.names) for inputs in self._system.equations]
        return SystemParameters.unpack(draws, widths, self._spec.cross_lags)

    def _as_draws(self, parameters: Floats, effects: Floats) -> list[SystemDraw]:
        values, M = self._unpacked(parameters), len(self._system.equations)
        by_outcome = (own.reshape(M, -1) if own.size else None for own in effects)
        return [SystemDraw(values.take(d), own) for d, own in enumerate(by_outcome)]

    def _draws(self) -> list[SystemDraw]:
        chains, affordable = self._chains, _MOST_EVALUATIONS / self._system.y.size
        draws = self._as_draws(chains.flat[chains.subset], chains.unit_draws)
        return evenly(draws, max(affordable, _FEWEST_DRAWS))

    def _log_likelihoods(self) -> Pointwise:
        system, chains, order = self._system, self._chains, self._inputs.data_order
        model, (kept, places) = _model(system), chains.thinned(DRAWS)
        values = given_the_others(
            lambda draw: latent_target(SystemAtDraw(model, draw), system.y),
            self._as_draws(self._estimate[None], chains.unit_mean[None])[0],
            self._as_draws(chains.flat[chains.subset[places]], chains.unit_draws[places]),
            np.arange(system.y.size).reshape(system.y.shape)[:, order].ravel(),
        )
        outcomes = pd.Index(system.outcomes, name="outcome")
        axes = {"outcome": outcomes, "row": self._inputs.index[order]}
        return Pointwise("outcomes", values, kept, axes)

    def _draws_for(self, system: System) -> list[SystemDraw]:
        draws, fitted, new = self._draws(), self._inputs.panel, system.equations[0].panel
        if system is self._system:
            return draws
        _require_stable(system, np.array([draw.parameters.lam for draw in draws]))
        if fitted is None or new is None or not self._spec.effects:
            return draws
        return with_new_units(draws, locate(new.units, fitted.units))


def _model(system: System, **options: bool) -> SystemModel:
    return SystemModel(JointDesign.of(system.equations), system.spatial, **options)


def _check_prediction(system: System, type: str, conditional: bool, het: bool) -> None:
    if type == "joint":
        _check_pattern_count(len(system.equations), "type")
    if conditional and (type == "joint" or not het):
        raise InputError(
            "conditional=True predicts one outcome at a time, with its own conditional variance, "
            'so it goes with neither type="joint" nor het=False. Leave one of them out.'
        )
    if conditional and np.isnan(system.y).all():
        raise InputError(
            "conditional=True needs observed outcomes, and newdata has none. Include them, with "
            "missing values where they are unknown."
        )


def _check_pattern_count(M: int, option: str) -> None:
    if M > MOST_VARIABLES:
        raise SizeError(
            f"Joint probabilities are for at most {MOST_VARIABLES} outcomes, and the system has "
            f'{M}. Use {option}="response" for the marginal ones.'
        )


def _require_stable(system: System, lams: Floats) -> None:
    """Refuse new weights that are too large for the fitted lags."""
    spatial = system.spatial
    if spatial.cross:
        stable = feedback(lams, lag_radius(spatial)).max() < 1
    else:
        ends = (
            (W, end(lams[:, m, m])) for (m, _), W in spatial.terms.items() for end in (min, max)
        )
        stable = all(SpatialFilter(W).admits(lam) for W, lam in ends)
    if not stable:
        raise InputError(
            "With the new weights the estimated lags are not stable, so there is no prediction. "
            "Scale the new weights as those of the fit were scaled."
        )


def _labelled(system: System, values: Floats, type: str) -> pd.DataFrame:
    names = JointProbabilities.labels(system.outcomes) if type == "joint" else system.outcomes
    frame = system.equations[0].labelled(values.reshape(-1, values.shape[-1]).T)
    if values.ndim == 2:
        return frame.set_axis(names, axis="columns")
    parts = list(INTERVAL_COLUMNS)
    return frame.set_axis(pd.MultiIndex.from_product([names, parts]), axis="columns")
