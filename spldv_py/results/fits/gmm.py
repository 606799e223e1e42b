"""The fits that `sbinary_gmm` and `sbinary_lgmm` return."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from spldv_py.arrays import Floats
from spldv_py.errors import EstimationError, InputError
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
from spldv_py.estimators.gmm.instruments import (
    Instruments,
    OrthogonalCoordinates,
    triangular_inverse,
)
from spldv_py.estimators.gmm.linearised import LGMMEstimate, estimate_lgmm, linearisation_gap
from spldv_py.estimators.gmm.reduced_form import StandardisedIndex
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
from spldv_py.inputs.resampling import check_simulated
from spldv_py.model.dependence import Dependence
from spldv_py.model.latent import LatentModel
from spldv_py.model.links import LINKS, Link
from spldv_py.results.fits.base import Specification
from spldv_py.results.fits.frequentist import FrequentistFit, Optimisation
from spldv_py.results.inference.hypothesis import CovarianceRoot, TestResult, chi_squared_test
from spldv_py.runtime.progress import progress_bar
from spldv_py.runtime.threads import using_threads
from spldv_py.spatial.filter import solve_once

_ADVICE = "Add a regressor that explains the response, or use sbinary_ris."

Seed = int | np.random.Generator

# Shares of the largest λ at which the linearisation's bias earns a note, and then a warning.
_NOTABLE, _LARGE = 0.3, 0.6
# A gap to the fit that keeps the link's curve, in standard errors, which chance does not explain.
_MISLED = 3.0
# GMM is on its ridge beyond this share of λ's bound, if the slopes' joint z-score is below the
# second number. That held in all but one of the simulated fits whose λ was four errors too high.
_NEAR_BOUND, _LOOSE_SCALE = 0.9, 6.0


class InstrumentedFit(FrequentistFit):
    """What the two GMM fits share: instruments that are lags of the regressors."""

    _instruments: Instruments
    _link: Link

    @property
    def H(self) -> pd.DataFrame:
        """The instruments, in the data's row order."""
        return self._inputs.labelled(self._instruments.H, columns=self._instruments.names)

    @property
    def _coordinates(self) -> OrthogonalCoordinates:
        fixed = np.where(self._free, np.nan, self._estimate)
        return OrthogonalCoordinates(self._instruments, self._parameters, fixed)

    @property
    def _lam(self) -> float:
        return float(self._estimate[self._parameters.lam])

    def _facts(self) -> list[tuple[str, str]]:
        centred = ", centred" if self._spec.options.get("center_instruments") else ""
        return [
            ("Instruments", f"{len(self._instruments.names)} (nins={self._spec.nins}{centred})")
        ]

    def _simulated_response(self, rng: np.random.Generator) -> Floats:
        """Draw outcomes from the fit, and hide those that were not seen."""
        inputs, parameters = self._inputs, self._parameters
        index = inputs.Z @ self._estimate[parameters.coef]
        latent = solve_once(self._filter, self._lam, index + self._link.noise(rng, len(index)))
        return check_simulated(np.where(inputs.seen, latent > 0, np.nan))

    def _check_origin(self, shift: float) -> None:
        """Warn if centring the instruments would move λ by over a standard error."""
        if shift > 1:
            self._warn_of(
                "The estimate of lambda depends on where the regressors have their zero. The rows "
                "of the weights have unequal sums (islands, or no row-standardisation), so the lag "
                "of a regressor far from zero mostly measures those sums. Pass "
                "center_instruments=True, which removes this dependence."
            )

    def _check_strength(self, plain: PlainFit) -> None:
        """Warn of weak instruments. A lagged regressor tells of λ only through its coefficient."""
        error = np.sqrt(self._vcov().diagonal()[self._parameters.lam])
        width = 2 * self._filter.safe_bounds[1]
        if (p_value := _relevance(self._inputs, self._link, plain)) > 0.05:
            self._warn_of(
                "Weak instruments: they are lags of the regressors, and those explain little of "
                f"the response (joint p = {p_value:.2f} in a plain {self._spec.link}). The "
                f"estimate of lambda and its standard error are unreliable. {_ADVICE}"
            )
        elif error > width:
            self._warn_of(
                f"Weak instruments: the standard error of lambda, {error:.3g}, exceeds the whole "
                f"range from {-width / 2:.3g} to {width / 2:.3g}. {_ADVICE}"
            )


class GMMFit(InstrumentedFit):
    """A spatial-lag probit or logit, fitted by one- or two-step GMM.

    ``vce`` is ``"robust"``, ``"efficient"``, ``"ml"``, ``"spatial"`` or ``"bootstrap"``:
    see `sbinary_gmm`.
    """

    def __init__(
        self,
        inputs: Inputs,
        spec: Specification,
        estimate: GMMEstimate,
        lag: Dependence,
        coordinates: OrthogonalCoordinates,
        settings: GMMSettings,
        plain: PlainFit,
        caution: str | None,
    ) -> None:
        gradient = 2 * (estimate.root @ estimate.g) @ estimate.root @ estimate.D
        size = float(np.linalg.norm(gradient @ triangular_inverse(coordinates.basis)))
        opt = Optimisation(estimate.converged, estimate.iterations, size, estimate.message)
        parameters, free = coordinates.parameters, coordinates.free
        super().__init__(inputs, spec, parameters, estimate.params, lag, opt, free)
        self._instruments, self._link = coordinates.instruments, LINKS[spec.link]
        self._gmm, self._settings = estimate, settings
        if caution:
            self._warnings.insert(0, caution)
        self._check_origin(estimate.lambda_shift)
        if estimate.converged and coordinates.free_lambda:
            self._check_strength(plain)
            self._check_ridge()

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

        Notes
        -----
        The spatial form is n g′N(N′SN)⁻¹N′g, where g holds the moments, S is their simulated
        variance, and N spans the null space of their Jacobian's transpose.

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
                "The model has as many instruments as free parameters, so there is no surplus to "
                "test. Fit it again with a larger nins."
            )
        name = "Hansen's J test of the overidentifying restrictions"
        if vce == "spatial":
            with using_threads():
                statistic = overidentification(self._gmm, self._moment_variance(reps, seed))
            return chi_squared_test(f"{name}, allowing for dependence", statistic, surplus)
        self._require_two_steps("Hansen's J", 'overid_test(vce="spatial")')
        name += ' (if units are dependent, use vce="spatial")'
        return chi_squared_test(name, self.nobs * self.objective, surplus)

    def _check_ridge(self) -> None:
        """Warn if the coefficients' common scale is loose, and λ near its bound rises with it."""
        if self._warnings or self._filter.admits(self._lam / _NEAR_BOUND):
            return
        coef = np.arange(self._instruments.k)
        slopes = coef[self._free[coef] & (coef != self._inputs.intercept)]
        covariance = self._vcov()[np.ix_(slopes, slopes)]
        errors = np.sqrt(covariance.diagonal())
        z = self._estimate[slopes] / errors
        joint = z @ np.linalg.lstsq(covariance / np.outer(errors, errors), z)[0]
        # A coefficient that is held away from zero sets the scale.
        if joint < _LOOSE_SCALE**2 and not self._estimate[coef][~self._free[coef]].any():
            self._warn_of(
                f"lambda = {self._lam:.4f} lies on a ridge near its bound, along which it and the "
                "coefficients grow together while the moments hardly change. Both may be far too "
                "large, and lambda's standard error far too small under every vce. Use "
                "sbinary_ris, whose likelihood has no such ridge."
            )

    def _surplus(self) -> int:
        return len(self._instruments.names) - int(self._free.sum())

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
        facts = [*super()._facts(), ("Weighting", weighting)]
        if self._settings.pw is not None:
            facts.append(("Multiplier", f"power series (pw={self._settings.pw})"))
        return [*facts, ("Objective J", f"{self.objective:.6g}")]

    def _statistics(self) -> dict[str, float]:
        return {"objective": self.objective}

    def _cautions(self, vce: str | None = None) -> list[str]:
        if (vce or self._vce(None)) not in ("robust", "efficient"):
            return []
        return [
            'vce="robust" (R\'s default) and "efficient" treat neighbours\' residuals as '
            'independent, so their intervals are too narrow. vce="spatial" allows for dependence.'
        ]

    def _notes(self) -> list[str]:
        notes = self._cautions()
        if self._settings.identity_first and not self.converged:
            notes.append(
                'Under winitial="identity" a regressor in large units dominates the objective. '
                'Rescale it, or use winitial="optimal".'
            )
        return notes

    def _boundary_advice(self) -> str:
        if self._filter.admits(self._lam):
            return "Look for a missing regressor or trend, or use sbinary_ris."
        return "Keep it inside with cons_opt=True, or use sbinary_ris."

    def _covariances(self) -> dict[str, Callable[..., Floats | CovarianceRoot]]:
        return {
            "robust": self._robust,
            "efficient": self._efficient,
            "ml": self._from_likelihood,
            "spatial": self._spatial,
            "bootstrap": self._bootstrap,
        }

    def _tolerance(self, given: float | None) -> float:
        return check_number("tol_solve", self._spec.tol_solve if given is None else given, 0, 1)

    def _sandwich(self, S: Floats, tol_solve: float | None) -> CovarianceRoot:
        coordinates = self._coordinates
        bread = influence(self._gmm, coordinates.names, self._tolerance(tol_solve))
        return CovarianceRoot.of(bread @ S @ bread.T / self.nobs, coordinates.basis)

    def _robust(self, *, tol_solve: float | None = None) -> CovarianceRoot:
        return self._sandwich(self._gmm.S, tol_solve)

    def _efficient(self, *, tol_solve: float | None = None) -> CovarianceRoot:
        self._require_two_steps('vce="efficient"', 'vce="robust"')
        factor = triangular_inverse(self._gmm.root.T)
        return self._sandwich(factor.T @ factor, tol_solve)

    def _spatial(
        self, *, reps: int = 1000, seed: Seed = 0, tol_solve: float | None = None
    ) -> CovarianceRoot:
        return self._sandwich(self._moment_variance(reps, seed), tol_solve)

    def _moment_variance(self, reps: int, seed: Seed) -> Floats:
        reps = check_count("reps", reps, least=len(self._instruments.names) + 2)
        self._require_admissible('vce="spatial"')
        form = StandardisedIndex(self._filter, self._inputs.Z, self._settings.pw)
        B = form.multiplier(self._lam)
        with progress_bar(None, "Spatial covariance", reps, "draw"):
            return simulated_moment_variance(
                self._gmm, self._coordinates, B, self._link, reps, check_seed(seed)
            )

    def _from_likelihood(
        self, *, method: str = "bhhh", R: int = 1000, seed: Seed = 0, tol_solve: float | None = None
    ) -> CovarianceRoot:
        check_choice("method", method, ("bhhh", "hessian"))
        R, root = check_count("R", R, least=2), check_seed(seed)
        if self._spec.link != "probit":
            raise InputError(
                'vce="ml" uses the likelihood of the spatial probit, and this fit is a logit. '
                'Use vce="spatial" or "bootstrap".'
            )
        self._require_admissible('vce="ml"')
        coordinates = self._coordinates
        model = LatentModel(self._inputs.y, coordinates.regressors, self._dependence)
        theta = self._parameters.join(*coordinates.from_params(self._estimate))
        with progress_bar(None, "Likelihood", unit="pass"):
            if method == "hessian":
                information = hessian_information(model, theta)
            else:
                information = bhhh_information(model, theta, R, root)
        remedy = 'The likelihood need not be concave at a GMM estimate: use vce="spatial".'
        information = information[np.ix_(coordinates.moving, coordinates.moving)]
        tol = self._tolerance(tol_solve)
        covariance = invert_information(information, coordinates.names, tol, remedy)
        return CovarianceRoot.of(covariance, coordinates.basis)

    def _replicate(self, rng: np.random.Generator) -> Floats:
        # The fit itself may have been given its values with maxiter=0.
        settings = replace(self._settings, maxiter=max(self._settings.maxiter, MAXITER))
        y = self._simulated_response(rng)
        refit = estimate_gmm(y, self._coordinates, self._filter, settings, self._estimate)
        if not refit.converged:
            raise EstimationError(f"The search did not converge: {refit.message}.")
        return refit.params


class LGMMFit(InstrumentedFit):
    """A spatial-lag probit or logit, fitted by linearised GMM.

    ``vce`` is ``"robust"`` (HC3, as in R) or ``"bootstrap"``.
    """

    def __init__(
        self,
        inputs: Inputs,
        spec: Specification,
        estimate: LGMMEstimate,
        lag: Dependence,
        coordinates: OrthogonalCoordinates,
        plain: PlainFit,
        caution: str | None,
    ) -> None:
        score = float(np.linalg.norm(plain.residual @ inputs.Z))
        opt = Optimisation(True, plain.iterations, score, f"the plain {spec.link} converged")
        super().__init__(inputs, spec, coordinates.parameters, estimate.params, lag, opt)
        self._instruments, self._link = coordinates.instruments, LINKS[spec.link]
        self._hc3 = CovarianceRoot.of(estimate.covariance, coordinates.basis)
        if not self._warnings and self._strength() > _LARGE:
            self._warn_of(f"lambda = {self._lam:.4f} is large. {self._boundary_advice()}")
        if caution:
            self._warnings.insert(0, caution)
        self._check_origin(estimate.lambda_shift)
        self._check_strength(plain)
        gap = linearisation_gap(estimate, inputs.y, plain, coordinates, inputs.W, self._link)
        if gap > _MISLED:
            self._warn_of(
                "A regressor has a long tail, and the linearisation fails beside its largest "
                f"values: that moves an estimate by about {gap:,.0f} standard errors. Use "
                'sbinary_gmm with type="twostep" or sbinary_ris, or take the regressor\'s log.'
            )

    def _title(self) -> str:
        return f"Spatial-lag {self._spec.link} by linearised GMM"

    def _covariances(self) -> dict[str, Callable[..., Floats | CovarianceRoot]]:
        return {"robust": lambda: self._hc3, "bootstrap": self._bootstrap}

    def _boundary_advice(self) -> str:
        return (
            "Linearised GMM expands the model around lambda = 0, and overshoots when dependence "
            "is strong. Use sbinary_gmm or sbinary_ris."
        )

    def _cautions(self, vce: str | None = None) -> list[str]:
        return [self._boundary_advice()] if _NOTABLE < self._strength() <= _LARGE else []

    def _strength(self) -> float:
        return abs(self._lam) / self._filter.safe_bounds[1]

    def _replicate(self, rng: np.random.Generator) -> Floats:
        plain = fit_plain(self._simulated_response(rng), self._instruments.regressors, self._link)
        return estimate_lgmm(plain, self._coordinates, self._inputs.W).params


def _relevance(inputs: Inputs, link: Link, plain: PlainFit) -> float:
    """Return the p-value of the likelihood ratio of the plain model to one with no slopes."""
    y, has_intercept = inputs.y[inputs.seen], inputs.intercept is not None
    share = y.mean() if has_intercept else 0.5
    null = y.sum() * np.log(share) + (1 - y).sum() * np.log1p(-share)
    gain = link.log_cdf((2 * y - 1) * plain.index).sum() - null
    return float(chdtrc(len(plain.coef) - has_intercept, max(2 * gain, 0)))
