"""What `sduration` returns."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats, Ints
from spldv_py.errors import InputError
from spldv_py.inputs.bundle import Inputs, Panel
from spldv_py.inputs.new_data import prepare_new
from spldv_py.inputs.options import check_number, checked_keywords
from spldv_py.inputs.panel.baseline import Baseline
from spldv_py.inputs.panel.locations import Locations, frailty_groups, unit_points
from spldv_py.inputs.panel.risk_set import admit_units
from spldv_py.inputs.tables import as_frame
from spldv_py.inputs.weights.ids import locate
from spldv_py.postestimation.changes import changes, held_at
from spldv_py.postestimation.duration import (
    FrailtyDraws,
    LogHazards,
    RatioEffects,
    adoption_given_survival,
    mean_adoption,
    predictions,
    profile_designs,
    profile_survival,
    unit_log_likelihoods,
)
from spldv_py.postestimation.options import Groups, ImpactOptions, check_prediction
from spldv_py.postestimation.pointwise import Pointwise
from spldv_py.postestimation.uncertainty import ParameterDraws
from spldv_py.results.fits.assessment import EventsFit, Mapped, seen_before
from spldv_py.results.fits.base import Specification
from spldv_py.results.fits.bayesian import BayesianFit
from spldv_py.results.hazard_ratios import hazard_ratios
from spldv_py.results.impacts import Impacts
from spldv_py.results.plots.axes import Axes
from spldv_py.results.plots.estimates import plot_survival, profile_table, survival_table
from spldv_py.results.report.tables import INTERVAL_COLUMNS, TIDY_COLUMNS, posterior_table
from spldv_py.runtime.threads import computing
from spldv_py.samplers.chains import Posterior
from spldv_py.samplers.duration.vecchia import NEIGHBOURS

# Up to this many rows times draws, a fit without frailty predicts from every draw.
_MANY_HAZARDS = 1e8


class DurationFit(EventsFit, BayesianFit):
    """The posterior of a duration model. Its observations are the rows at risk.

    ``unit_effects`` holds each unit's frailty, on the scale of the log hazard. ``impacts()`` gives
    hazard ratios, which only its options ``variables``, ``change`` and ``by`` can alter: a ratio
    involves no variance and no multiplier, and is the same at the means.
    """

    def __init__(
        self,
        inputs: Inputs,
        spec: Specification,
        names: Sequence[str],
        posterior: Posterior,
        priors: Sequence[tuple[str, str]],
        baseline: Baseline,
        locations: Locations | None,
    ) -> None:
        self._baseline, self._locations = baseline, locations
        units = _panel(inputs).units if spec.frailty else None
        super().__init__(inputs, spec, names, posterior, priors, units)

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
        """Predict whether each unit at risk adopts in each period.

        Parameters
        ----------
        newdata : frame, optional
            Other regressors or later periods, or with ``listw`` other units. Without the response,
            adoptions are those of the sample. A unit or ``frailty_by`` group that the fit knows
            keeps its frailty. Another's is integrated out, given those around it if they are
            spatial.
        listw : weights, optional
            Weights for ``newdata``. A fit without weights needs none, even for other units.
        type : {"response", "link", "class"}
            The probability 1 − exp(−hazard); the log hazard; or 1 where the probability exceeds
            a half.
        conditional : bool
            Must be False: a hazard already depends on the neighbours' earlier adoptions.
        se : bool
            Add posterior standard deviations and 95% intervals.
        het : bool
            Has no effect, since a hazard has no variance to scale by.

        Returns
        -------
        Series or DataFrame
            Posterior means for the rows at risk, with the data's index. With ``se=True`` the
            columns are estimate, std_error, conf_low and conf_high.
        """
        type = check_prediction(
            type, ("response", "link", "class"), conditional=conditional, se=se, het=het
        )
        if conditional:
            raise InputError(
                "conditional=True does not apply to a duration model, whose predictions already "
                "use the neighbours' earlier adoptions. Leave it out; waic() judges the fit out of "
                "sample."
            )
        with computing("Prediction"):
            inputs = self._new_inputs(newdata, listw)
            table = predictions(self._hazards(inputs), type != "link", se)
        if se:
            return inputs.labelled(table, INTERVAL_COLUMNS)
        values = (table[:, 0] > 0.5).astype(np.int64) if type == "class" else table[:, 0]
        return inputs.labelled(values, type)

    @checked_keywords
    def goodness(self, newdata: Any = None, *, listw: Any = None) -> pd.Series:
        """Return a probit's measures of fit for the rows at risk; ``loo_log_score`` is NaN.

        Given ``newdata``, such as later periods, it scores `predict` on those rows' outcomes.
        Frailties are learnt from the sample's outcomes, so for its rows each is integrated
        out at the posterior mean, given only that its unit has not yet adopted.
        """
        with computing("Measures of fit"):
            inputs = self._new_inputs(newdata, listw)
            fitted = predictions(self._hazards(inputs), probability=True, spread=False)[:, 0]
            if self._spec.frailty:
                theta, covariance = self._split(self._estimate)
                hazards = self._without_frailty(inputs, theta[None])
                unknown = adoption_given_survival(hazards, covariance[0] ** 0.5)
                fitted = np.where(seen_before(inputs, self._inputs), unknown, fitted)
        return self._measures([inputs], fitted[None])

    @checked_keywords
    def survival(
        self, by: str | None = None, *, alpha: float = 0.05, newdata: Any = None
    ) -> pd.DataFrame:
        """Return the share of units that has not adopted by the end of each period.

        The columns are ``at_risk``, ``adoptions``, ``kaplan_meier``, and the model's ``estimate``
        with its interval of level ``1 - alpha``. The model's curve is Kaplan and Meier's, with the
        mean fitted probability of the units at risk in place of the share of them that adopted.
        ``by`` names a column whose groups each get a curve.

        Each row of ``newdata`` is a profile: values of the variables, which a unit and its
        neighbours keep throughout. It gets the model's curve alone, with the frailty integrated
        out, under its label or its value of ``by``. Without a column ``lag_adopted``, that follows
        its mean among the units at risk.
        """
        alpha = check_number("alpha", alpha, 0, 1)
        with computing("Survival"):
            if newdata is not None:
                return self._profile_survival(as_frame(newdata, "newdata"), by, alpha)
            return survival_table(self._inputs, self._hazards(self._inputs), by, alpha)

    @checked_keywords
    def plot_survival(
        self,
        ax: Axes | None = None,
        *,
        by: str | None = None,
        alpha: float = 0.05,
        newdata: Any = None,
    ) -> Axes:
        """Plot the curves of `survival` over Kaplan and Meier's, and return the axes."""
        return plot_survival(self.survival(by, alpha=alpha, newdata=newdata), ax, alpha)

    def _new_inputs(self, newdata: Any, listw: Any) -> Inputs:
        if newdata is None and listw is None:
            return self._inputs
        return prepare_new(admit_units(self._inputs, newdata), newdata, listw)

    def _mapped(self, at: int) -> Mapped:
        return "Probability", "adopting in a period", (0, None)

    def _impacts(self, options: ImpactOptions) -> Impacts:
        options.refuse_covariances()
        inputs = held_at(self._inputs, options.at)
        draws = self._chains.flat[:, : len(inputs.names)]
        centre = ParameterDraws(draws).mean()
        rows = changes(inputs, replace(options, atmeans=False), called="ratio")
        effects = RatioEffects(rows, Groups.of(inputs, options.by), centre, inputs)
        facts = [("Formula", inputs.formula), ("Observations", f"{self.nobs:,}")]
        facts.append(("Intervals", f"{len(draws):,} posterior draws"))
        return hazard_ratios(effects, draws, facts, options, self._warnings)

    def _mean_predictions(self, options: ImpactOptions, alpha: float) -> tuple[pd.DataFrame, str]:
        options.refuse_covariances()
        assert options.along is not None
        (name, values), groups = options.along, Groups.of(self._inputs, options.by)
        inputs, tables = held_at(self._inputs, options.at), []
        for value in values:
            hazards = self._hazards(held_at(inputs, {name: value}))
            tables.append(
                posterior_table(mean_adoption(hazards, *groups.cells(len(inputs.y))).T, alpha)
            )
        index = groups.index(pd.RangeIndex(len(values)))
        return pd.DataFrame(np.vstack(tables), index, list(TIDY_COLUMNS)), "probability of adopting"

    def _profile_survival(self, profiles: pd.DataFrame, by: Any, alpha: float) -> pd.DataFrame:
        theta, covariance = self._split(self._chains.flat)
        sd = np.sqrt(covariance[:, 0]) if self._spec.frailty else np.zeros(len(theta))
        designs = profile_designs(self._inputs, self._baseline, profiles)
        curves = np.stack([profile_survival(Z, theta, sd) for Z in designs])
        return profile_table(curves, profiles, by, _panel(self._inputs).periods, alpha)

    def _title(self) -> str:
        frailty = {None: "no", "iid": "independent", "spatial": "spatial"}[self._spec.frailty]
        return f"Spatial duration model with {frailty} frailty, by MCMC"

    def _facts(self) -> list[tuple[str, str]]:
        spec, facts = self._spec, [("Baseline", self._baseline.text)]
        lags = f"regressors {spec.x_lag}" + (f", adoptions {spec.y_lag}" if spec.copycat else "")
        facts.append(("Lags in periods", lags))
        if self._frailty_by is not None:
            groups = frailty_groups(self._inputs, self._frailty_by)[1]
            facts.append(("Frailties", f"shared by {self._frailty_by}, in {len(groups):,} groups"))
        if self._locations is not None:
            metric = "great-circle km" if spec.metric == "haversine" else "Euclidean distances"
            facts.append(("Locations", f"{len(self._locations.points):,}, with {metric}"))
            if self._locations.sparse:
                facts.append(("Covariance", f"Vecchia's, on {NEIGHBOURS} neighbours"))
        elif spec.coords:
            facts.append(("Coordinates", f"ignored, since frailty={spec.frailty!r}"))
        return facts + super()._facts()

    def _variances(self) -> Sequence[int]:
        return self._split(np.arange(len(self._names)))[1].tolist()

    def _statistics(self) -> dict[str, float]:
        measures = self.waic()
        return {"waic": float(measures["waic"]), "p_waic": float(measures["p_waic"])}

    def _split(self, values: np.ndarray) -> list[np.ndarray]:
        """Split the last axis into θ, with the baseline, and the frailties' σ² and range if any."""
        return np.split(values, [len(self._inputs.names) + len(self._baseline.fitted)], axis=-1)

    @property
    def _frailty_by(self) -> Hashable:
        return self._spec.options.get("frailty_by")  # which older pickles lack

    def _stored(self) -> tuple[Floats, FrailtyDraws | None]:
        """Return the draws of θ that were kept with frailties, and those frailties."""
        chains, locations = self._chains, self._locations
        theta, covariance = self._split(chains.flat[chains.subset])
        if not self._spec.frailty:
            return theta, None
        if locations is None:
            site = frailty_groups(self._inputs, self._frailty_by)[0]
            return theta, FrailtyDraws(chains.unit_draws, site, covariance[:, 0])
        variance, phi = covariance.T
        return theta, FrailtyDraws(chains.unit_draws, locations.site, variance, phi, locations)

    def _same_frailty(self, inputs: Inputs) -> Ints:
        """Return for each of these units a fitted one that has its frailty, or -1."""
        group, labels = frailty_groups(inputs, self._frailty_by)
        fitted_group, fitted_labels = frailty_groups(self._inputs, self._frailty_by)
        members = np.append(np.unique(fitted_group, return_index=True)[1], -1)
        return members[locate(labels, fitted_labels)[group]]

    def _without_frailty(self, inputs: Inputs, theta: Floats) -> LogHazards:
        Z = np.column_stack([inputs.Z, self._baseline.indicators(inputs)])
        return LogHazards(Z, _panel(inputs).unit, theta)

    def _hazards(self, inputs: Inputs) -> LogHazards:
        theta, frailties = self._stored()
        # Centred on the means of all the draws, the stored ones agree with params and unit_effects.
        theta = theta + (self._split(self._estimate)[0] - theta.mean(axis=0))
        if frailties is None:
            few_rows = len(inputs.y) * len(self._chains.flat) <= _MANY_HAZARDS
            return self._without_frailty(inputs, self._chains.flat if few_rows else theta)
        places, points, spec = self._same_frailty(inputs), None, self._spec
        if self._locations is not None and places.min() < 0:
            points = unit_points(inputs, spec.coords, spec.metric, self._frailty_by)
        shift = (self._chains.unit_mean - frailties.values.mean(axis=0))[places] * (places >= 0)
        hazards = self._without_frailty(inputs, theta)
        return replace(hazards, frailties=frailties.of_units(places, points) + shift)

    def _log_likelihoods(self) -> Pointwise:
        """Integrate each unit's own frailty out, given the other units' frailties."""
        inputs, (theta, frailties) = self._inputs, self._stored()
        values = unit_log_likelihoods(
            self._without_frailty(inputs, theta),
            inputs.y,
            self._spec.likelihood == "cloglog",
            frailties.given_the_others() if frailties else None,
        )
        return Pointwise("history", values, self._chains.stored, {"unit": _panel(inputs).units})


def _panel(inputs: Inputs) -> Panel:
    assert inputs.panel is not None
    return inputs.panel
