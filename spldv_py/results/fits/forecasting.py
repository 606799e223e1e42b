"""What a panel fitted by likelihood says of later periods."""

from dataclasses import replace
from typing import Any

from spldv_py.inputs.new_data import prepare_future
from spldv_py.inputs.options import checked_keywords
from spldv_py.postestimation.dynamic.forecast import forecast
from spldv_py.postestimation.options import check_prediction
from spldv_py.postestimation.single.model import with_fitted_means
from spldv_py.results.fits.single_equation import SingleEquationFit
from spldv_py.results.labelling import labelled_intervals, labelled_values, likeliest
from spldv_py.runtime.threads import computing


class ForecastingFit(SingleEquationFit):
    """A fit with `forecast`, and with impacts at later horizons if it is dynamic."""

    @checked_keywords
    def forecast(
        self, newdata: Any, *, type: str = "response", se: bool = False, vce: str | None = None
    ) -> Any:
        """Predict the outcomes of later periods, given all those of the sample.

        Parameters
        ----------
        newdata : frame
            The unit, the period and the regressors of each row to forecast, for one or more periods
            that follow the sample. Any outcomes in it are ignored.
        type : {"response", "class", "probability"}
            As for `predict`.
        se : bool
            Add standard errors and 95% intervals.
        vce : str, optional
            Which of the fit's covariances the errors use.

        Returns
        -------
        Series or DataFrame
            Laid out as by `predict`. conf_low and conf_high bound the expected outcome, and allow
            for the parameters, the effects and the last latent values being unknown. An outcome
            that is a number also gets pred_low and pred_high, which bound the outcome itself.

        Raises
        ------
        InputError
            If the fit is not a panel, or ``newdata`` does not go on from its last period.

        See Also
        --------
        predict, impacts

        Examples
        --------
        >>> import spldv_py as sp
        >>> listw = sp.datasets.load_col_old().listw
        >>> data = sp.simulate.panel(listw, periods=7, lam=0.2, persistence=0.5).data
        >>> options = {"unit": "unit", "time": "time", "dynamic": "latent", "subset": "time <= 5"}
        >>> fit = sp.sbinary_ris("y ~ x1 + x2", data, listw, **options)
        >>> fit.forecast(data[data["time"] > 5], se=True).shape
        (98, 4)
        """
        outcome = self._outcome
        types = [on for on in outcome.measures if on != "latent"]
        type = check_prediction(type, types + ["class"] * outcome.is_probability, vce, se=se)
        with computing("Forecast"):
            new, later = prepare_future(self._inputs, newdata)
            on = type if type in outcome.measures else "response"
            new = with_fitted_means(new, self._inputs)
            model = self._index_model(new, conditional=new.past is None, on=on)
            found = forecast(
                model, later, self._estimate, self._with_covariance(vce) if se else None
            )
        inputs = replace(new, rows=new.rows[later])
        if type == "class":
            return likeliest(inputs, found.value)
        if not se:
            return labelled_values(inputs, found.value, type)
        with_outcome = on == "response" and not outcome.is_probability
        return labelled_intervals(inputs, found.table(with_outcome))

    def _require_dynamics(self) -> None:
        if not (self._inputs.past or self._inputs.timeline):
            super()._require_dynamics()
