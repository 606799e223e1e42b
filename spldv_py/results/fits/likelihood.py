"""A spatial probit fitted by maximum likelihood."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats
from spldv_py.errors import EstimateWarning, EstimationError
from spldv_py.estimators.covariance import invert_information
from spldv_py.estimators.likelihood.ep_likelihood import EPPoint
from spldv_py.estimators.likelihood.latent import LatentModel, draw_outcome
from spldv_py.estimators.likelihood.maximise import MAXITER, LikelihoodEstimate, Settings, maximise
from spldv_py.inputs.identification import check_separation
from spldv_py.inputs.panel.exposure import Exposure, exposure_of
from spldv_py.model.links import PROBIT
from spldv_py.results.fits.base import Specification
from spldv_py.results.fits.frequentist import FrequentistFit, Optimisation
from spldv_py.results.inference.bootstrap import bootstrap_covariance, check_simulated
from spldv_py.runtime.threads import using_threads
from spldv_py.spatial.filter import SpatialFilter

if TYPE_CHECKING:
    from spldv_py.inputs.bundle import Inputs

_METHODS = {
    "guided": "simulated maximum likelihood (guided draws)",
    "ghk": "simulated maximum likelihood (textbook GHK)",
    "ep": "maximum likelihood (expectation propagation)",
    "spldv": "the objective of R's spldv 0.1.4",
}


class LikelihoodFit(FrequentistFit):
    """What `sbinary_ris` and `sbinary_transition` return.

    The default ``vce`` is ``"hessian"``, the inverse of minus the Hessian of the EP
    log-likelihood; under ``likelihood="spldv"`` it is ``"opg"``, the inverse outer product of the
    units' gradients, as in R. ``vce="bootstrap"`` (``reps``, ``seed``, ``n_jobs``) refits to
    outcomes simulated from the estimate. A transition model is simulated forward through its
    periods, unless its regressors stop at adoption: then the observed risk sets are kept.
    """

    def __init__(
        self,
        inputs: Inputs,
        spec: Specification,
        names: Sequence[str],
        found: LikelihoodEstimate,
        spatial: SpatialFilter,
        settings: Settings,
        remarks: Sequence[str] = (),
    ) -> None:
        opt = Optimisation(found.converged, found.iterations, found.distance, found.message)
        self._found, self._settings, self._remarks = found, settings, list(remarks)
        dependence = inputs.dependence(spec.kind, spatial)
        super().__init__(
            inputs, spec, inputs.parameters(dependence), found.theta, dependence, opt, settings.free
        )
        self._check_weights()
        self._outer_product = settings.likelihood == "spldv" or not self._check_curvature()

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return float(self._found.llf)

    @property
    def llf_se(self) -> float:
        """The simulation error of `llf`: zero for ``"ep"``, and for ``"spldv"``'s fixed points."""
        return self._found.simulation.llf_se if self._found.simulation else 0.0

    @property
    def aic(self) -> float:
        """Akaike's criterion; fixed parameters are not counted."""
        return 2 * (int(self._free.sum()) - self.llf)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion; fixed parameters are not counted."""
        return math.log(self.nobs) * int(self._free.sum()) - 2 * self.llf

    def estfun(self) -> pd.DataFrame:
        """Return each observation's term of the gradient, one column per free parameter.

        The terms of neighbouring units are correlated, so a sandwich that treats them as
        independent is not valid; clustering by period, in a panel, is.
        """
        return self._inputs.labelled(self._scores[:, self._free], columns=self._free_names)

    def bread(self) -> pd.DataFrame:
        """Return n times the covariance of the free parameters, as R's sandwich package does."""
        return self.nobs * self.vcov().loc[self._free_names, self._free_names]

    @property
    def _free_names(self) -> list[str]:
        return [name for name, free in zip(self._names, self._free, strict=True) if free]

    @cached_property
    def _scores(self) -> Floats:
        if self._found.scores is not None:
            return self._found.scores
        with using_threads():
            return EPPoint.at(self._latent(self._inputs.y), self._estimate).scores()

    def _latent(self, y: Floats) -> LatentModel:
        return LatentModel(y, self._inputs.Z, self._filter, self._spec.kind)

    def _covariances(self) -> dict[str, Callable[..., Floats]]:
        usual = {"opg": self._from_scores} if self._outer_product else {"hessian": self._hessian}
        return {**usual, "bootstrap": partial(bootstrap_covariance, self)}

    def _hessian(self) -> Floats:
        information = self._found.information[np.ix_(self._free, self._free)]
        return invert_information(information, self._free_names)

    def _from_scores(self) -> Floats:
        scores = self._scores[:, self._free]
        return invert_information(scores.T @ scores, self._free_names)

    def _replicate(self, rng: np.random.Generator) -> Floats:
        model = self._simulated_model(rng)
        check_separation(check_simulated(model.y), model.Z, self._inputs.names, "raise")
        settings = replace(self._settings, maxiter=max(self._settings.maxiter, MAXITER))
        refit = maximise(model, self._estimate, settings)
        if not refit.converged:
            raise EstimationError(f"The search did not converge: {refit.message}.")
        return refit.theta

    def _simulated_model(self, rng: np.random.Generator) -> LatentModel:
        if self._exposure is not None:
            y, Z, W = self._exposure.draw(self._estimate, rng)
            return LatentModel(y, Z, SpatialFilter(W), self._spec.kind)
        index, lam = self._inputs.Z @ self._estimate[:-1], self._estimate[-1]
        return self._latent(draw_outcome(self._filter, index, lam, self._spec.kind, PROBIT, rng))

    @cached_property
    def _exposure(self) -> Exposure | None:
        return exposure_of(self._inputs)

    def _check_weights(self) -> None:
        simulation, kept = self._found.simulation, self._found.simulated
        if simulation is None or (kept and not simulation.degenerate):
            return
        cause = (
            f"The importance weights are degenerate: {simulation.draws:,} draws count as only "
            f"{simulation.effective:.1f} effective ones."
            if simulation.degenerate
            else "The simulated likelihood is too noisy to have a maximum near the EP estimate."
        )
        outcome = (
            "The simulated log-likelihood is biased downward."
            if kept
            else "The fit holds the estimates and the log-likelihood of expectation propagation "
            "(EP) instead; llf_se is the error of the discarded simulation."
        )
        better = "guided" if self._settings.likelihood == "ghk" else "ep"
        advice = f'Use likelihood="{better}", or a much larger R.'
        self._warn(f"{cause} {outcome} {advice}", EstimateWarning)

    def _check_curvature(self) -> bool:
        """Tell whether the Hessian gives a covariance. Away from a maximum it need not."""
        try:
            self._hessian()
        except EstimationError as error:
            if self.converged and not self._warnings:
                self._warn(f"{error} The errors shown use the outer product.", EstimateWarning)
            self._remarks.append(
                "The log-likelihood is not concave here, so the standard errors come from the "
                "outer product of the units' gradients and are only a rough guide."
            )
            return False
        return True

    def _title(self) -> str:
        models = {"SAR": "Spatial-lag probit", "SEM": "Spatial-error probit"}
        transition = "restandardize" in self._spec.options
        model = "Spatial transition probit" if transition else models[self._spec.kind]
        return f"{model} by {_METHODS[self._settings.likelihood]}"

    def _statistics(self) -> dict[str, float]:
        return {"llf": self.llf, "aic": self.aic, "bic": self.bic}

    def _facts(self) -> list[tuple[str, str]]:
        simulation, settings = self._found.simulation, self._settings
        llf, facts = f"{self.llf:,.4f}", []
        if simulation:
            draws = f"R = {simulation.draws:,}, effective {simulation.effective:,.0f}"
            if not self._found.simulated:
                draws += "; discarded, and the EP estimate kept"
            elif settings.maxiter and not math.isnan(simulation.noise):
                draws += f"; noise in the estimates {simulation.noise:.3f} standard errors"
            llf += f" (simulation error {self.llf_se:.4f})" if self._found.simulated else " (EP)"
            facts.append(("Draws", draws))
        elif settings.likelihood == "spldv":
            facts.append(("Draws", f"R = {settings.draws:,}, Halton"))
        if settings.likelihood in ("spldv", "ghk"):
            inverse = "exact" if settings.pw is None else f"series to power {settings.pw}"
            facts.append(("Inverse", f"{inverse}; varcov={settings.varcov!r}"))
        return [("Log-likelihood", llf), ("AIC, BIC", f"{self.aic:,.2f}, {self.bic:,.2f}"), *facts]

    def _notes(self) -> list[str]:
        notes = list(self._remarks)
        if self._settings.maxiter == 0:
            notes.append("maxiter=0: the model was evaluated at its starting values, not fitted.")
        if self._settings.likelihood == "spldv":
            notes.append(
                "This objective reproduces R's numbers, and is not the model's likelihood; "
                'likelihood="guided" maximises that.'
            )
        elif "restandardize" not in self._spec.options:
            notes.append(
                'R\'s sbinaryRis maximises another objective: likelihood="spldv" gives it.'
            )
        return notes
