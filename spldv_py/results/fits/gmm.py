"""The fits that `sbinary_gmm` and `sbinary_lgmm` return."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from spldv_py.arrays import Floats
from spldv_py.errors import EstimateWarning, EstimationError, InputError
from spldv_py.estimators.covariance import invert_information
from spldv_py.estimators.gmm.estimate import (
    MAXITER,
    GMMEstimate,
    GMMSettings,
    estimate_gmm,
    influence,
    overidentification,
    simulated_moment_variance,
)
from spldv_py.estimators.gmm.instruments import Instruments, triangular_inverse
from spldv_py.estimators.gmm.linearised import LGMMEstimate, estimate_lgmm
from spldv_py.estimators.gmm.reduced_form import StandardisedIndex
from spldv_py.estimators.likelihood.latent import LatentModel, draw_outcome
from spldv_py.estimators.likelihood.maximise import bhhh_information, hessian_information
from spldv_py.estimators.plain import PlainFit, fit_plain
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.options import (
    check_choice,
    check_count,
    check_number,
    check_seed,
    checked_keywords,
)
from spldv_py.model.links import LINKS, Link
from spldv_py.results.fits.base import Specification
from spldv_py.results.fits.frequentist import FrequentistFit, Optimisation
from spldv_py.results.inference.bootstrap import (
    bootstrap_covariance,
    check_simulated,
    require_admissible,
)
from spldv_py.results.inference.hypothesis import TestResult, chi_squared_test
from spldv_py.runtime.progress import progress_bar
from spldv_py.runtime.threads import using_threads
from spldv_py.spatial.filter import SpatialFilter

_ADVICE = "Add a regressor that explains the response, or use sbinary_ris."

Seed = int | np.random.Generator

# Shares of the largest λ at which the linearisation's bias earns a note, and then a warning.
_NOTABLE, _LARGE = 0.3, 0.6


class GMMFit(FrequentistFit):
    """A spatial-lag probit or logit, fitted by one- or two-step GMM.

    ``vce`` is ``"robust"``, ``"efficient"``, ``"ml"``, ``"spatial"`` or ``"bootstrap"``:
    see `sbinary_gmm`.
    """

    def __init__(
        self,
        inputs: Inputs,
        spec: Specification,
        estimate: GMMEstimate,
        spatial_filter: SpatialFilter,
        instruments: Instruments,
        settings: GMMSettings,
        plain: PlainFit,
    ) -> None:
        gradient = 2 * (estimate.root @ estimate.g) @ estimate.root @ estimate.D
        size = float(np.linalg.norm(gradient @ triangular_inverse(instruments.parameter_map)))
        opt = Optimisation(estimate.converged, estimate.iterations, size, estimate.message)
        lag = inputs.dependence("SAR", spatial_filter)
        super().__init__(inputs, spec, inputs.parameters(lag), estimate.params, lag, opt)
        self._instruments, self._link = instruments, LINKS[spec.link]
        self._gmm, self._settings = estimate, settings
        if estimate.converged:
            _check_strength(self, plain)

    @property
    def H(self) -> pd.DataFrame:
        """The instruments, in the data's row order."""
        return self._inputs.labelled(self._instruments.H, columns=self._instruments.names)

    @property
    def objective(self) -> float:
        """J = g′Ψg at the estimate, where g holds the sample means of the moments."""
        return self._gmm.objective

    @property
    def Psi(self) -> pd.DataFrame:
        """The weighting matrix of the last step, by instrument."""
        names = list(self._instruments.names)
        root = self._gmm.root @ triangular_inverse(self._instruments.R).T
        identity = self._settings.identity_first and not self._settings.two_step
        return pd.DataFrame(np.eye(len(names)) if identity else root.T @ root, names, names)

    @checked_keywords
    def overid_test(self, vce: str = "robust", *, reps: int = 1000, seed: Seed = 0) -> TestResult:
        """Test that the surplus instruments agree with the model (Hansen's J).

        Parameters
        ----------
        vce : {"robust", "spatial"}
            ``"robust"`` gives n times the objective of a two-step fit. It treats the units as
            independent, and rejects a true model too often unless dependence is weak.
            ``"spatial"`` allows for the dependence, and also serves a one-step fit.
        reps, seed : int
            The number of simulated outcomes for ``"spatial"``, and their seed.

        Raises
        ------
        InputError
            If there is no surplus instrument, or ``"robust"`` is asked of a one-step fit.

        References
        ----------
        Hansen, L. P. (1982). Large sample properties of generalized method of moments
        estimators. *Econometrica* 50, 1029-1054.

        Examples
        --------
        >>> import spldv_py as sp
        >>> data, listw = sp.datasets.load_col_old()
        >>> fit = sp.sbinary_gmm("CRIMED ~ INC + HOVAL", data, listw, type="twostep")
        >>> test = fit.overid_test()
        >>> round(test.statistic, 2), test.df
        (3.46, 3)
        """
        check_choice("vce", vce, ("robust", "spatial"))
        if (surplus := self._surplus()) == 0:
            raise InputError(
                "The model has as many instruments as parameters, so there is no surplus to test. "
                "Fit it again with a larger nins."
            )
        name = "Hansen's J test of the overidentifying restrictions"
        if vce == "spatial":
            with using_threads():
                statistic = overidentification(self._gmm, self._moment_variance(reps, seed))
            return chi_squared_test(f"{name}, allowing for dependence", statistic, surplus)
        self._require_two_steps("Hansen's J", 'overid_test(vce="spatial")')
        name += ' (if units are dependent, use vce="spatial")'
        return chi_squared_test(name, self.nobs * self.objective, surplus)

    def _surplus(self) -> int:
        return len(self._instruments.names) - len(self._names)

    def _require_two_steps(self, subject: str, alternative: str) -> None:
        if not self._settings.two_step:
            raise InputError(
                f"{subject} needs a two-step fit, and this is a one-step fit. Fit with "
                f'type="twostep", or use {alternative}.'
            )

    def _title(self) -> str:
        steps = "two" if self._settings.two_step else "one"
        return f"Spatial-lag {self._spec.link} by {steps}-step GMM"

    def _facts(self) -> list[tuple[str, str]]:
        weighting = self._spec.winitial
        if self._settings.two_step:
            weighting += f", then the inverse of the {self._spec.s_matrix} S"
        facts = [_instruments_fact(self), ("Weighting", weighting)]
        if self._settings.pw is not None:
            facts.append(("Multiplier", f"power series (pw={self._settings.pw})"))
        return [*facts, ("Objective J", f"{self.objective:.6g}")]

    def _statistics(self) -> dict[str, float]:
        return {"objective": self.objective}

    def _notes(self) -> list[str]:
        notes = [
            'vce="robust" (R\'s default) and "efficient" treat neighbours\' residuals as '
            'independent, so their intervals are too narrow. vce="spatial" allows for dependence.'
        ]
        if self._settings.identity_first and not self.converged:
            notes.append(
                'Under winitial="identity" a regressor in large units dominates the objective. '
                'Rescale it, or use winitial="optimal".'
            )
        return notes

    def _boundary_advice(self) -> str:
        if self._filter.admits(float(self._estimate[self._parameters.lam])):
            return "Look for a missing regressor or trend, or use sbinary_ris."
        return "Keep it inside with cons_opt=True, or use sbinary_ris."

    def _covariances(self) -> dict[str, Callable[..., Floats]]:
        return {
            "robust": self._robust,
            "efficient": self._efficient,
            "ml": self._from_likelihood,
            "spatial": self._spatial,
            "bootstrap": partial(bootstrap_covariance, self),
        }

    def _tolerance(self, given: float | None) -> float:
        return check_number("tol_solve", self._spec.tol_solve if given is None else given, 0, 1)

    def _sandwich(self, S: Floats, tol_solve: float | None) -> Floats:
        bread = influence(self._gmm, self._instruments, self._names, self._tolerance(tol_solve))
        return bread @ S @ bread.T / self.nobs

    def _robust(self, *, tol_solve: float | None = None) -> Floats:
        return self._sandwich(self._gmm.S, tol_solve)

    def _efficient(self, *, tol_solve: float | None = None) -> Floats:
        self._require_two_steps('vce="efficient"', 'vce="robust"')
        factor = triangular_inverse(self._gmm.root.T)
        return self._sandwich(factor.T @ factor, tol_solve)

    def _spatial(
        self, *, reps: int = 1000, seed: Seed = 0, tol_solve: float | None = None
    ) -> Floats:
        return self._sandwich(self._moment_variance(reps, seed), tol_solve)

    def _moment_variance(self, reps: int, seed: Seed) -> Floats:
        reps = check_count("reps", reps, least=len(self._instruments.names) + 2)
        require_admissible(self, 'vce="spatial"')
        form = StandardisedIndex(self._filter, self._inputs.Z, self._settings.pw)
        B = form.multiplier(float(self._estimate[self._parameters.lam]))
        with progress_bar(None, "Spatial covariance", reps, "draw"):
            return simulated_moment_variance(
                self._gmm, self._instruments, B, self._link, reps, check_seed(seed)
            )

    def _from_likelihood(
        self, *, method: str = "bhhh", R: int = 1000, seed: Seed = 0, tol_solve: float | None = None
    ) -> Floats:
        check_choice("method", method, ("bhhh", "hessian"))
        R, root = check_count("R", R, least=2), check_seed(seed)
        if self._spec.link != "probit":
            raise InputError(
                'vce="ml" uses the likelihood of the spatial probit, and this fit is a logit. '
                'Use vce="spatial" or "bootstrap".'
            )
        require_admissible(self, 'vce="ml"')
        model = LatentModel(self._inputs.y, self._inputs.Z, self._filter, "SAR")
        with progress_bar(None, "Likelihood", unit="pass"):
            if method == "hessian":
                information = hessian_information(model, self._estimate)
            else:
                information = bhhh_information(model, self._estimate, R, root)
        remedy = 'The likelihood need not be concave at a GMM estimate: use vce="spatial".'
        return invert_information(information, self._names, self._tolerance(tol_solve), remedy)

    def _replicate(self, rng: np.random.Generator) -> Floats:
        # The fit itself may have been given its values with maxiter=0.
        settings = replace(self._settings, maxiter=max(self._settings.maxiter, MAXITER))
        y = _simulated_response(self, rng)
        refit = estimate_gmm(y, self._instruments, self._filter, settings, self._estimate)
        if not refit.converged:
            raise EstimationError(f"The search did not converge: {refit.message}.")
        return refit.params


class LGMMFit(FrequentistFit):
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
        lag = inputs.dependence("SAR")
        super().__init__(inputs, spec, inputs.parameters(lag), estimate.params, lag, opt)
        self._instruments, self._link = instruments, LINKS[spec.link]
        self._hc3 = estimate.covariance
        if not self._warnings and self._strength() > _LARGE:
            self._warn(
                f"lambda = {estimate.params[self._parameters.lam]:.4f} is large. {self._boundary_advice()}",
                EstimateWarning,
            )
        _check_strength(self, plain)

    @property
    def H(self) -> pd.DataFrame:
        """The instruments, in the data's row order."""
        return self._inputs.labelled(self._instruments.H, columns=self._instruments.names)

    def _title(self) -> str:
        return f"Spatial-lag {self._spec.link} by linearised GMM"

    def _facts(self) -> list[tuple[str, str]]:
        return [_instruments_fact(self)]

    def _covariances(self) -> dict[str, Callable[..., Floats]]:
        return {"robust": lambda: self._hc3, "bootstrap": partial(bootstrap_covariance, self)}

    def _boundary_advice(self) -> str:
        return (
            "Linearised GMM expands the model around lambda = 0, and overshoots when dependence "
            "is strong. Use sbinary_gmm or sbinary_ris."
        )

    def _notes(self) -> list[str]:
        return [self._boundary_advice()] if _NOTABLE < self._strength() <= _LARGE else []

    def _strength(self) -> float:
        return abs(float(self._estimate[self._parameters.lam])) / self._filter.safe_bounds[1]

    def _replicate(self, rng: np.random.Generator) -> Floats:
        plain = fit_plain(_simulated_response(self, rng), self._instruments.regressors, self._link)
        return estimate_lgmm(plain, self._instruments, self._inputs.W, self._names).params


def parameter_names(inputs: Inputs) -> Sequence[str]:
    """Name the coefficients and then λ."""
    return (*inputs.names, "lambda")


def _instruments_fact(fit: GMMFit | LGMMFit) -> tuple[str, str]:
    return "Instruments", f"{len(fit._instruments.names)} (nins={fit._spec.nins})"


def _simulated_response(fit: GMMFit | LGMMFit, rng: np.random.Generator) -> Floats:
    index, lam = (
        fit._inputs.Z @ fit._estimate[fit._parameters.coef],
        float(fit._estimate[fit._parameters.lam]),
    )
    return check_simulated(draw_outcome(fit._filter, index, lam, "SAR", fit._link, rng))


def _check_strength(fit: GMMFit | LGMMFit, plain: PlainFit) -> None:
    """Warn of weak instruments. A lagged regressor tells of λ only through its coefficient."""
    error, width = (
        np.sqrt(fit._vcov().diagonal()[fit._parameters.lam]),
        2 * fit._filter.safe_bounds[1],
    )
    if (p_value := _relevance(fit._inputs, fit._link, plain)) > 0.05:
        fit._warn(
            "Weak instruments: they are lags of the regressors, and those explain little of "
            f"the response (joint p = {p_value:.2f} in a plain {fit._spec.link}). The "
            f"estimate of lambda and its standard error are unreliable. {_ADVICE}",
            EstimateWarning,
        )
    elif error > width:
        fit._warn(
            f"Weak instruments: the standard error of lambda, {error:.3g}, exceeds the whole "
            f"range from {-width / 2:.3g} to {width / 2:.3g}. {_ADVICE}",
            EstimateWarning,
        )


def _relevance(inputs: Inputs, link: Link, plain: PlainFit) -> float:
    """Return the p-value of the likelihood ratio of the plain model to one with no slopes."""
    y, has_intercept = inputs.y, inputs.intercept is not None
    share = y.mean() if has_intercept else 0.5
    null = y.sum() * np.log(share) + (1 - y).sum() * np.log1p(-share)
    gain = link.log_cdf((2 * y - 1) * plain.index).sum() - null
    return float(chdtrc(len(plain.coef) - has_intercept, max(2 * gain, 0)))
