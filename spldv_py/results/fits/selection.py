"""The fit that `sselection` returns."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from spldv_py.arrays import Bools, Floats
from spldv_py.errors import EstimationError, InputError
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.options import checked_keywords
from spldv_py.inputs.stacked import SelectionInputs
from spldv_py.postestimation.stacked.outcomes import Joint, Selections
from spldv_py.results.fits.stacked import StackedFit
from spldv_py.results.inference.hypothesis import TestResult, chi_squared_test
from spldv_py.results.labelling import labelled_columns
from spldv_py.results.report.tables import format_p_value
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.threads import computing


class SelectionFit(StackedFit):
    """Heckman's model, with dependence in both equations.

    ``y`` and the predictions have a column for each response, and ``X`` one for each coefficient.
    The frames of ``impacts()`` are indexed by response and variable. They hold the effects on the
    probability of selection, and on the outcome for everyone.
    """

    _inputs: SelectionInputs

    def __init__(self, inputs: SelectionInputs, spec: Any, *arguments: Any) -> None:
        super().__init__(inputs, replace(spec, endog_names=", ".join(inputs.responses)), *arguments)

    @property
    def formula(self) -> list[str]:
        """The formulas, as they were given."""
        return [each.formula for each in self._inputs.designs]

    @property
    def y(self) -> pd.DataFrame:
        """The responses in the data's row order. The outcome is NaN where it is not selected."""
        return labelled_columns(self._inputs, self._inputs.outcomes, self._labels)

    @checked_keywords
    def predict(
        self,
        newdata: Any = None,
        *,
        listw: Any = None,
        listw2: Any = None,
        other_lags: Mapping[str, Any] | None = None,
        type: str = "response",
        given_selection: bool = False,
        conditional: bool = False,
        se: bool = False,
        het: bool = True,
        vce: str | None = None,
    ) -> pd.DataFrame:
        """Predict each row's selection and outcome, with a column for each.

        Parameters
        ----------
        newdata, listw, listw2, other_lags, se, het, vce
            As for a fit of `sbinary_ris`.
        type : {"response", "link"}
            The probability of selection, and the outcome's mean or probability; or their indices.
        given_selection : bool
            Predict the outcome of a row that is known to be selected. By default it is the outcome
            that the row would have, whether or not it is seen.
        conditional : bool
            Also use what was seen of all other rows, but nothing of a row's own.
        """
        if given_selection and type == "link":
            raise InputError('An index does not depend on selection. Use type="response".')
        weights = {"listw": listw, "listw2": listw2, "other_lags": other_lags}
        model = {"newdata": newdata, "weights": weights, "het": het, "given": given_selection}
        return self._stacked_predictions(model, type, ("response", "link"), conditional, se, vce)

    @property
    def _labels(self) -> pd.Index:
        return pd.Index(self._inputs.responses, name="outcome")

    @property
    def _measure(self) -> Selections:
        return Selections(self._inputs.continuous)

    @property
    def _are_probabilities(self) -> Bools:
        return np.array([True, not self._inputs.continuous])

    def _impact_choices(self) -> tuple[Sequence[str], Sequence[str | None]]:
        return ("response", "latent"), super()._impact_choices()[1]

    @property
    def _quantity(self) -> str:
        both = "probability of selection and mean outcome"
        return both if self._inputs.continuous else "probability"

    def _observed(self, inputs: SelectionInputs) -> Floats:
        return inputs.outcomes

    def _log_scores(self, inputs: SelectionInputs, latent: Joint) -> Floats:
        (selected, y), measure = inputs.outcomes, replace(self._measure, given=True)
        index, mean = measure.link(latent)[:, 0]
        scores = log_ndtr((2 * selected - 1) * index)
        if inputs.continuous:
            sd, r = measure.deviations(latent)[1, 0], measure.correlation(latent)[0]
            z = (y - mean) / sd
            both = (
                log_ndtr((index + r * z) / np.sqrt(1 - r**2))
                - (z**2 + np.log(2 * np.pi * sd**2)) / 2
            )
        else:
            chance = measure.expected(latent)[1, 0]
            both = scores + np.log(np.where(y == 1, chance, 1 - chance).clip(np.finfo(float).tiny))
        return np.where(np.isnan(y), scores, both)[inputs.seen]

    def _scored(self, inputs: SelectionInputs, latent: Joint, llf: float) -> dict[str, float]:
        measures: dict[str, float] = {}
        fitted = replace(self._measure, given=True).expected(latent)
        for design, y, own in zip(inputs.designs, inputs.outcomes, fitted, strict=True):
            seen = ~np.isnan(y)
            # Each equation has no likelihood of its own, and so no McFadden's R².
            found = design.outcome.goodness(y[seen], own[:, seen], np.nan) if seen.any() else {}
            found.pop("mcfadden_r2", None)
            measures |= {f"{design.response}~{name}": value for name, value in found.items()}
        return measures

    @cached_property
    def _no_selection(self) -> TestResult | None:
        """The likelihood-ratio test of uncorrelated errors, if the correlation was estimated."""
        if self._free[-1] and self._settings.maxiter and self.converged:
            with computing("Test of no selection"), suppress(EstimationError):
                found = self._maximum.refit(fixed={self._names[-1]: 0.0}).found
                if found.converged:
                    return chi_squared_test("No selection", max(2 * (self.llf - found.llf), 0), 1)
        return None

    def _statistics(self) -> dict[str, float]:
        if (test := self._no_selection) is None:
            return super()._statistics()
        return super()._statistics() | {"selection_lr": test.statistic, "selection_p": test.p_value}

    def _facts(self) -> list[tuple[str, str]]:
        if (test := self._no_selection) is None:
            return super()._facts()
        p_value = format_p_value(test.p_value, 4)
        found = f"likelihood ratio {test.statistic:.2f} on 1 df, p-value {p_value}"
        return [*super()._facts(), ("Test of no selection", found)]

    @property
    def _equations(self) -> list[tuple[str, Inputs]]:
        return [(each.response, each) for each in self._inputs.designs]

    def _weak_advice(self) -> str:
        return (
            "Add a regressor to the selection's formula that the outcome's lacks, or hold the "
            f"correlation at a few values in turn, as with fixed={{{self._names[-1]!r}: 0.5}}."
        )
