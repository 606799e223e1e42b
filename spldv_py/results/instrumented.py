"""What the fits of both GMM estimators have in common: instruments, and their strength."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from spldv_py.arrays import Floats
from spldv_py.errors import EstimateWarning
from spldv_py.estimators.instruments import Instruments
from spldv_py.estimators.links import LINKS
from spldv_py.estimators.outcomes import draw_outcome
from spldv_py.estimators.plain import PlainFit
from spldv_py.inputs.bundle import Inputs
from spldv_py.results.bootstrap import check_simulated
from spldv_py.results.frequentist import FrequentistFit, Optimisation
from spldv_py.results.specification import Specification
from spldv_py.spatial.filter import SpatialFilter

_ADVICE = "Add a regressor that explains the response, or use sbinary_ris."


class InstrumentedFit(FrequentistFit):
    """A fit whose λ is identified by spatial lags of the regressors."""

    def __init__(
        self,
        inputs: Inputs,
        spec: Specification,
        estimate: Floats,
        spatial_filter: SpatialFilter,
        instruments: Instruments,
        opt: Optimisation,
    ) -> None:
        super().__init__(inputs, spec, parameter_names(inputs), estimate, spatial_filter, opt)
        self._instruments = instruments
        self._link = LINKS[spec.link]

    @property
    def H(self) -> pd.DataFrame:
        """The instruments, in the data's row order."""
        return self._inputs.labelled(self._instruments.H, columns=self._instruments.names)

    def _facts(self) -> list[tuple[str, str]]:
        return [("Instruments", f"{len(self._instruments.names)} (nins={self._spec.nins})")]

    def _simulated_response(self, rng: np.random.Generator) -> Floats:
        index, lam = self._inputs.Z @ self._estimate[:-1], float(self._estimate[-1])
        return check_simulated(draw_outcome(self._filter, index, lam, "SAR", self._link, rng))

    def _check_strength(self, plain: PlainFit) -> None:
        """Warn of weak instruments. A lagged regressor tells of λ only through its coefficient."""
        error, width = np.sqrt(self._vcov()[-1, -1]), 2 * self._filter.safe_bounds[1]
        if (p_value := self._relevance(plain)) > 0.05:
            self._warn(
                "Weak instruments: they are lags of the regressors, and those explain little of "
                f"the response (joint p = {p_value:.2f} in a plain {self._spec.link}). The "
                f"estimate of lambda and its standard error are unreliable. {_ADVICE}",
                EstimateWarning,
            )
        elif error > width:
            self._warn(
                f"Weak instruments: the standard error of lambda, {error:.3g}, exceeds the whole "
                f"range from {-width / 2:.3g} to {width / 2:.3g}. {_ADVICE}",
                EstimateWarning,
            )

    def _relevance(self, plain: PlainFit) -> float:
        """Return the p-value of the likelihood ratio of the plain model to one with no slopes."""
        y, has_intercept = self._inputs.y, self._inputs.intercept is not None
        share = y.mean() if has_intercept else 0.5
        null = y.sum() * np.log(share) + (1 - y).sum() * np.log1p(-share)
        gain = self._link.log_cdf((2 * y - 1) * plain.index).sum() - null
        return float(chdtrc(len(plain.coef) - has_intercept, max(2 * gain, 0)))


def parameter_names(inputs: Inputs) -> Sequence[str]:
    """Name the coefficients and then λ."""
    return (*inputs.names, "lambda")
