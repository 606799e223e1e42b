"""The fit that `smultinomial` returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Floats
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.options import checked_keywords
from spldv_py.inputs.stacked import ChoiceInputs
from spldv_py.model.outcomes import BINARY
from spldv_py.postestimation.stacked.outcomes import Choices, Joint
from spldv_py.results.fits.stacked import StackedFit


class ChoiceFit(StackedFit):
    """A multinomial probit.

    ``y`` numbers the alternatives from 0. Predictions have a column for each alternative, and the
    frames of ``impacts()`` are indexed by it and by the variable. ``X`` holds the chooser's
    regressors, and then the columns in ``varying``.
    """

    _inputs: ChoiceInputs
    _quantity = "probability"

    @property
    def X(self) -> pd.DataFrame:
        """The chooser's regressors and the alternatives' columns, in the data's row order."""
        designs = self._inputs.designs
        names = [name for each in designs for name in each.names]
        return self._inputs.labelled(np.hstack([each.Z for each in designs]), columns=names)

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
        """Predict each row's choice, with a column for each alternative.

        Parameters
        ----------
        newdata, listw, listw2, other_lags, se, het, vce
            As for a fit of `sordered`.
        type : {"response", "link", "class"}
            The probabilities; each mean utility less the base's, over the row's deviation; or a
            Series of the likeliest alternatives.
        conditional : bool
            Also use the choices of all other rows, but never a row's own.
        """
        weights = {"listw": listw, "listw2": listw2, "other_lags": other_lags}
        model, types = {"newdata": newdata, "weights": weights, "het": het}, ("link", "class")
        return self._stacked_predictions(model, type, ("response", *types), conditional, se, vce)

    @property
    def _labels(self) -> pd.Index:
        return pd.Index(list(self._inputs.alternatives), name="category", tupleize_cols=False)

    @property
    def _measure(self) -> Choices:
        return Choices(self._inputs.base, not self._inputs.free)

    @property
    def _are_probabilities(self) -> Bools:
        return np.ones(len(self._labels), bool)

    def _observed(self, inputs: ChoiceInputs) -> Floats:
        return np.where(inputs.seen, inputs.y == np.arange(len(self._labels))[:, None], np.nan)

    def _log_scores(self, inputs: ChoiceInputs, latent: Joint) -> Floats:
        chances = (self._measure.expected(latent)[:, 0] * self._observed(inputs)).sum(axis=0)
        return np.log(np.maximum(chances[inputs.seen], np.finfo(float).tiny))

    def _scored(self, inputs: ChoiceInputs, latent: Joint, llf: float) -> dict[str, float]:
        chances = self._measure.expected(latent)[:, 0, inputs.seen]
        measures = BINARY.goodness(inputs.y[inputs.seen], chances, llf)
        # The area under the curve needs an order.
        return {name: x for name, x in measures.items() if name != "auc" or len(chances) == 2}

    @property
    def _equations(self) -> list[tuple[str, Inputs]]:
        return [(name, self._inputs.designs[0]) for name in self._inputs.others]

    def _facts(self) -> list[tuple[str, str]]:
        inputs = self._inputs
        errors = "independent, with equal variances"
        if inputs.free:
            errors = f"free, less the base's; that of {inputs.others[0]} has the variance 1"
        return [("Errors", errors), *super()._facts()]

    def _weak_advice(self) -> str:
        return 'Add regressors that vary by alternative, or use covariance="independent".'
