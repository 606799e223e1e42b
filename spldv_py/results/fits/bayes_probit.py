"""The fit that `sbinary_bayes` returns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.errors import EstimationError, SizeError
from spldv_py.inputs.bundle import Inputs
from spldv_py.model.dependence import Dependence
from spldv_py.postestimation.pointwise import (
    DRAWS,
    Pointwise,
    corrected_log_likelihood,
    given_the_others,
)
from spldv_py.postestimation.single.prediction import Prediction, Predictor
from spldv_py.postestimation.uncertainty import ParameterDraws
from spldv_py.results.fits.assessment import AssessedFit
from spldv_py.results.fits.base import Specification
from spldv_py.results.fits.bayesian import BayesianFit
from spldv_py.results.labelling import added_terms
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.memory import explaining_shortage
from spldv_py.runtime.threads import computing
from spldv_py.samplers.chains import Posterior
from spldv_py.samplers.support import Support

# Past this many draws times rows, impacts and predictions use an evenly spaced subset of the draws.
_MOST_EVALUATIONS = 5_000_000


class BayesProbitFit(AssessedFit, BayesianFit):
    """The posterior of a spatial probit, with impacts and predictions over its draws."""

    def __init__(
        self,
        inputs: Inputs,
        spec: Specification,
        dependence: Dependence,
        posterior: Posterior,
        priors: Sequence[tuple[str, str]],
        supports: Mapping[str, Support],
        cautions: Sequence[str],
    ) -> None:
        self._dependence, self._parameters = dependence, inputs.parameters(dependence)
        units = inputs.panel.units if inputs.panel and inputs.effects else None
        names = self._parameters.names
        super().__init__(inputs, spec, names, posterior, priors, units, spec.fixed, cautions)
        self._warn_of_bounds(supports)

    @property
    def llf(self) -> float:
        """The log-likelihood at the posterior mean, with any unit effects integrated out.

        It is that of ``sbinary_ris(likelihood="corrected")``, and is computed on first use.
        """
        return self._llf

    @property
    def aic(self) -> float:
        """Akaike's criterion at the posterior mean; fixed parameters are not counted."""
        return 2 * (int(self._free.sum()) - self.llf)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion there; fixed parameters are not counted."""
        return math.log(self.nobs) * int(self._free.sum()) - 2 * self.llf

    @cached_property
    def _llf(self) -> float:
        with computing("Likelihood"), explaining_shortage("llf"):
            model = self._inputs.latent_model(self._dependence)
            return corrected_log_likelihood(model, self._estimate)

    def _log_likelihoods(self) -> Pointwise:
        inputs, chains = self._inputs, self._chains
        model, (kept, places) = inputs.latent_model(self._dependence), chains.thinned(DRAWS)
        rows = inputs.data_order[inputs.seen[inputs.data_order]]
        values = given_the_others(
            lambda theta: model.target(model.working(theta)),
            self._estimate,
            list(chains.flat[chains.subset[places]]),
            rows,
        )
        return Pointwise(inputs.response, values, kept, {"row": inputs.index[rows]})

    def _statistics(self) -> dict[str, float]:
        try:
            return {"llf": self.llf, "aic": self.aic, "bic": self.bic}
        except (EstimationError, SizeError):
            # The sampler needs no factorisation, so it can go where the likelihood cannot.
            return {}

    def _title(self) -> str:
        return f"Bayesian {self._dependence.title.lower()} probit{added_terms(self._inputs)}"

    def _predict(
        self, predictor: Predictor, se: bool, vce: str | None, theta: Floats | None
    ) -> Prediction:
        found, seen = super()._predict(predictor, se, vce, theta), self._inputs.seen
        if seen.all() or theta is not None or not (predictor.conditional and self._inputs.effects):
            return found
        if not np.array_equal(predictor.model.inputs.y, self._inputs.y, equal_nan=True):
            return found  # only the drawn effects carry what the sample says to other outcomes
        # An effect held at its mean would make an unseen row look too certain: integrate it out.
        integrated = predictor.over_draws(ParameterDraws(self._chains.flat), se)
        pairs = zip(astuple(found), astuple(integrated), strict=True)
        return Prediction(*(np.where(seen, *pair) for pair in pairs if pair[0] is not None))

    def _parameter_draws(self) -> ParameterDraws:
        chains = self._chains
        subset = chains.flat[chains.subset]
        if self._inputs.effects:
            return ParameterDraws(subset, chains.unit_draws)
        affordable = len(chains.flat) * len(self._inputs.y) <= _MOST_EVALUATIONS
        return ParameterDraws(chains.flat if affordable else subset)
