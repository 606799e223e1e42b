"""The result of `sbinary_lgmm`."""

from collections.abc import Callable
from functools import partial

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.errors import EstimateWarning
from spldv_py.estimators.instruments import Instruments
from spldv_py.estimators.lgmm import LGMMEstimate, estimate_lgmm
from spldv_py.estimators.plain import PlainFit, fit_plain
from spldv_py.inputs.bundle import Inputs
from spldv_py.results.bootstrap import bootstrap_covariance
from spldv_py.results.frequentist import Optimisation
from spldv_py.results.instrumented import InstrumentedFit
from spldv_py.results.specification import Specification
from spldv_py.spatial.filter import SpatialFilter

# Shares of the largest λ at which the linearisation's bias earns a note, and then a warning.
_NOTABLE, _LARGE = 0.3, 0.6


class LGMMFit(InstrumentedFit):
    """A spatial-lag probit or logit, fitted by linearised GMM.

    ``vce`` is ``"robust"`` (HC3, as in R) or ``"bootstrap"``.
    """

    def __init__(
        self,
        inputs: Inputs,
        spec: Specification,
        estimate: LGMMEstimate,
        instruments: Instruments,
        plain: PlainFit,
    ) -> None:
        score = float(np.linalg.norm(plain.residual @ inputs.Z))
        opt = Optimisation(True, plain.iterations, score, f"the plain {spec.link} converged")
        super().__init__(inputs, spec, estimate.params, SpatialFilter(inputs.W), instruments, opt)
        self._hc3 = estimate.covariance
        if not self._warnings and self._dependence() > _LARGE:
            self._warn(
                f"lambda = {estimate.params[-1]:.4f} is large. {self._boundary_advice()}",
                EstimateWarning,
            )
        self._check_strength(plain)

    def _title(self) -> str:
        return f"Spatial-lag {self._spec.link} by linearised GMM"

    def _covariances(self) -> dict[str, Callable[..., Floats]]:
        return {"robust": lambda: self._hc3, "bootstrap": partial(bootstrap_covariance, self)}

    def _boundary_advice(self) -> str:
        return (
            "Linearised GMM expands the model around lambda = 0, and overshoots when dependence "
            "is strong. Use sbinary_gmm or sbinary_ris."
        )

    def _notes(self) -> list[str]:
        return [self._boundary_advice()] if _NOTABLE < self._dependence() <= _LARGE else []

    def _dependence(self) -> float:
        return abs(float(self._estimate[-1])) / self._filter.safe_bounds[1]

    def _replicate(self, rng: np.random.Generator) -> Floats:
        plain = fit_plain(self._simulated_response(rng), self._instruments.regressors, self._link)
        return estimate_lgmm(plain, self._instruments, self._inputs.W, self._names).params
