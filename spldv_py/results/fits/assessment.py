"""How well a fit predicts outcomes: its own, those of new rows, or held-out ones."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import xlogy

from spldv_py.arrays import Bools, Floats, Ints
from spldv_py.errors import InputError, listing
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.options import check_choice, checked_keywords
from spldv_py.inputs.weights.ids import locate
from spldv_py.model.outcomes import BINARY
from spldv_py.postestimation.pointwise import corrected_log_likelihood
from spldv_py.postestimation.single import goodness
from spldv_py.postestimation.single.effects import drawn_for
from spldv_py.postestimation.single.model import LatentMoments
from spldv_py.postestimation.single.prediction import Predictor, obstacle_to_conditioning
from spldv_py.postestimation.uncertainty import ParameterDraws
from spldv_py.results.fits.base import Fit
from spldv_py.results.fits.single_equation import SingleEquationFit
from spldv_py.results.labelling import labelled_values
from spldv_py.results.plots.axes import Axes
from spldv_py.results.plots.maps import by_row, plot_map, require_geometry, with_colours
from spldv_py.runtime.threads import computing

# What a column of predictions holds, of what, and the ends of its colours.
Mapped: TypeAlias = tuple[str, str, tuple[float | None, float | None]]


def seen_before(new: Inputs, fitted: Inputs) -> Bools:
    """Mark the rows whose outcomes the fit learnt from; none, if any of those outcomes differs."""
    units, periods = fitted.ids.unique(), 1
    period: Ints | int = 0
    new_period: Ints | int = 0
    if fitted.panel and new.panel:
        period, periods = fitted.panel.period, len(fitted.panel.periods)
        new_period = locate(new.panel.periods, fitted.panel.periods)[new.panel.period]
    outcomes = np.full((periods + 1, len(units) + 1), np.nan)
    outcomes[period, locate(fitted.ids, units)] = fitted.y
    earlier = outcomes[new_period, locate(new.ids, units)]
    both = new.seen & ~np.isnan(earlier)
    return both & np.array_equal(earlier[both], new.y[both])


class MappedFit(Fit):
    """A fit with maps of its predictions and residuals."""

    predict: Callable[..., Any]
    residuals: Callable[..., Any]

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
        ordered outcome shows the probability of one ``category``, by default the last; that also
        names a choice's alternative, or a response of a selection model or a system.
        ``values`` maps something else: ``"residuals"``, a count's ``"smoothed"`` rates, or a
        Series such as ``fit.residuals("pearson")``. Other keywords, such as ``cmap`` or
        ``markersize``, go to the GeoDataFrame's ``plot``.
        """
        inputs, columns = self._inputs, self._map_columns
        require_geometry(inputs)
        if category is not None and category not in columns:
            check_choice("category", category, columns or [None])
        at = -1 if category is None else columns.index(category)
        quantity, subject, limits = self._mapped(at)
        if values is None:
            values, label = self.predict(conditional=conditional), f"{quantity} of {subject}"
            style = with_colours(style, *limits)
        elif conditional:
            raise InputError("conditional=True is for the map of predictions. Leave it out.")
        elif isinstance(values, str):
            name, compute = self._maps()[check_choice("values", values, self._maps())]
            values, label = compute(), f"{name} of {subject}"
        else:
            if isinstance(values, pd.DataFrame) and "conf_low" in values:
                values = values["estimate"]
            label = str(getattr(values, "name", None) or "")
        if columns and np.shape(values)[1:] == (len(columns),):
            values, label = pd.DataFrame(values).iloc[:, at], label or str(columns[at])
        return plot_map(inputs, by_row(inputs, values), ax, label, period, style, self.plot_map)

    def _maps(self) -> dict[str, tuple[str, Callable[[], Any]]]:
        """Return what `plot_map` knows by name, with its label."""
        return {"residuals": ("Residual", self.residuals)}

    @property
    def _map_columns(self) -> list[Hashable]:
        """The labels of the columns of `predict`, if it has several."""
        return []

    @abstractmethod
    def _mapped(self, at: int) -> Mapped:
        """Describe one of those columns."""


class EventsFit(MappedFit):
    """A fit of binary outcomes that are not one latent equation's: a system, or a duration."""

    @checked_keywords
    def residuals(self, type: str = "response") -> Any:
        """Return y less `predict`; with ``type="pearson"``, over y's standard deviation."""
        check_choice("type", type, ("response", "pearson"))
        fitted = self.predict()
        residuals = self.y - fitted
        if type == "response":
            return residuals
        return residuals / np.sqrt(fitted * (1 - fitted)).mask(residuals == 0, 1)

    @staticmethod
    def _measures(inputs: Sequence[Inputs], fitted: Floats, left_out: float = np.nan) -> pd.Series:
        """Score a row of probabilities for each equation, under its name if there are several."""
        if not any(each.seen.any() for each in inputs):
            names = listing(each.response for each in inputs)
            raise InputError(f"newdata has no outcomes to score. Include {names}.")
        found: dict[str, float] = {}
        for each, p in zip(inputs, fitted, strict=True):
            if each.seen.any():
                llf = (xlogy(each.y, p) + xlogy(1 - each.y, 1 - p))[each.seen].sum()
                prefix = f"{each.response}~" * (len(inputs) > 1)
                own = goodness.measures(BINARY, each.y, p[None], llf)
                found |= {prefix + name: value for name, value in own.items()}
        return pd.Series({**found, "loo_log_score": left_out}, name="goodness", dtype=float)


class AssessedFit(SingleEquationFit, MappedFit):
    """A fit with residuals, measures of fit and maps."""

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
        Its ``mcfadden_r2`` and ``loo_log_score`` then learn any random effects from those rows.

        Returns
        -------
        Series
            ``mcfadden_r2``, against a model with only the categories' shares, and the
            ``hit_rate``, ``auc`` and ``brier`` score of `fitted`; for a number, ``r2``
            and ``rmse``. Then ``loo_log_score``, the mean log probability of an outcome given all
            the others, which is NaN where ``predict(conditional=True)`` does not apply.
            Random effects are learnt from each row's own outcome too, so with them every
            row of the sample, even in ``newdata``, is predicted from the other rows' outcomes.

        See Also
        --------
        glance, residuals
        """
        inputs, outcome = self._inputs, self._outcome
        with computing("Measures of fit"):
            new = self._new_inputs(newdata, listw=listw, listw2=listw2, other_lags=other_lags)
            if new is not None:
                return pd.Series(self._new_scores(new), name="goodness")
            (latent, fitted), left_out = self._in_sample(), np.nan
            if found := self._given_others():
                left_out = goodness.log_scores(outcome, inputs.y, found[0]).mean()
                fitted = found[1] if self._parameters.named("variances") else fitted
            seen, llf = inputs.seen, self._outcome_llf(latent)
            measures = outcome.goodness(inputs.y[seen], fitted[:, seen], llf)
        return pd.Series({**measures, "loo_log_score": left_out}, name="goodness", dtype=float)

    @property
    def _map_columns(self) -> list[Hashable]:
        return list(self._outcome.categories or ())

    def _mapped(self, at: int) -> Mapped:
        outcome, subject = self._outcome, self._inputs.response
        subject += f" = {outcome.categories[at]}" if outcome.categories else ""
        return (
            outcome.quantity().capitalize(),
            subject,
            (0, 1) if outcome.is_probability else (None, None),
        )

    def _in_sample(self) -> tuple[LatentMoments, Floats]:
        """Return y*'s distribution at the estimate, and the (categories, n) fitted values."""
        predictor, centre = Predictor(self._index_model()), self._centre()
        latent = predictor.latent(centre.mean())
        if len(centre.draws) > 1:
            return latent, predictor.over_draws(centre, se=False).value
        return latent, predictor.model.expected(latent)[:, 0]

    def _given_others(self, new: Inputs | None = None) -> tuple[LatentMoments, Floats] | None:
        """Return the same given the other rows' outcomes, if the model can condition on them."""
        if obstacle_to_conditioning(model := self._index_model(new, conditional=True)):
            return None
        # Drawn unit effects would leak each row's own outcome, so they are integrated out.
        latent = Predictor(model, conditional=True).latent(ParameterDraws(self._estimate[None]))
        return latent, model.expected(latent)[:, 0]

    def _held_out_scores(self, y: Floats) -> dict[str, float]:
        """Score the fit's rows on these outcomes, which it did not see. NaN is not scored."""
        scores, found = goodness.scores(self._outcome, y, *self._in_sample()), self._given_others()
        given = goodness.scores(self._outcome, y, *found) if found else {}
        return scores | {f"conditional_{name}": given.get(name, np.nan) for name in scores}

    def _new_scores(self, new: Inputs) -> dict[str, float]:
        if not new.seen.any():
            raise InputError(f"newdata has no outcomes to score. Include {new.response}.")
        model, centre = self._index_model(new), self._centre()
        if len(centre.draws) > 1:
            centre = drawn_for(centre, new, self._inputs, self._parameters.variances)
        predictor, outcome = Predictor(model), model.outcome
        fitted = self._predict(predictor, False, None, None).value
        llf = goodness.log_scores(outcome, new.y, predictor.latent(centre.mean())).sum()
        left_out = np.nan
        if found := self._given_others(new):
            left_out = goodness.log_scores(outcome, new.y, found[0]).mean()
            if self._parameters.named("variances"):
                fitted = np.where(seen_before(new, self._inputs), found[1], fitted)
            if hasattr(type(self), "llf"):
                joint = model.inputs.latent_model(model.dependence)
                llf = corrected_log_likelihood(joint, self._estimate)
        return {**goodness.measures(outcome, new.y, fitted, llf), "loo_log_score": left_out}

    def _outcome_llf(self, latent: LatentMoments) -> float:
        """Return the outcomes' log-likelihood; without one, the sum of each row's own."""
        if not hasattr(self, "llf"):
            return float(goodness.log_scores(self._outcome, self._inputs.y, latent).sum())
        if self._inputs.first_stage is None:
            return float(self.llf)
        model = self._inputs.latent_model(self._dependence)
        return float(self.llf - model.offset(model.working(self._estimate)))
