"""The fit that `sbinary_bayes` returns."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from spldv_py.inputs.bundle import Inputs
from spldv_py.postestimation.uncertainty import ParameterDraws
from spldv_py.results.fits.base import Specification
from spldv_py.results.fits.bayesian import BayesianFit
from spldv_py.results.fits.single_equation import SingleEquationFit
from spldv_py.samplers.chains import Posterior
from spldv_py.spatial.filter import SpatialFilter

# Past this many draws times rows, impacts and predictions use an evenly spaced subset of the draws.
_MOST_EVALUATIONS = 5_000_000


class BayesProbitFit(SingleEquationFit, BayesianFit):
    """The posterior of a spatial probit, with impacts and predictions over its draws."""

    def __init__(
        self,
        inputs: Inputs,
        spec: Specification,
        names: Sequence[str],
        posterior: Posterior,
        priors: Sequence[tuple[str, str]],
        fixed: Collection[str],
        spatial: SpatialFilter,
    ) -> None:
        units = inputs.panel.units if inputs.panel and spec.effects else None
        super().__init__(inputs, spec, names, posterior, priors, units, fixed)
        self._dependence = inputs.dependence(spec.kind, spatial)
        self._parameters = replace(
            inputs.parameters(self._dependence), unit_effects=bool(spec.effects)
        )

    def _title(self) -> str:
        model = "spatial-lag" if self._spec.kind == "SAR" else "spatial-error"
        effects = f" with {self._spec.effects} unit effects" if self._spec.effects else ""
        return f"Bayesian {model} probit{effects}"

    def _parameter_draws(self) -> ParameterDraws:
        chains = self._chains
        subset = chains.flat[chains.subset]
        if self._spec.effects:
            return ParameterDraws(subset[:, :-1], chains.unit_draws, subset[:, -1])
        affordable = len(chains.flat) * self.nobs <= _MOST_EVALUATIONS
        return ParameterDraws(chains.flat if affordable else subset)
