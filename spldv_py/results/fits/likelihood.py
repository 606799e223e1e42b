"""The latent model, fitted by maximum likelihood."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from spldv_py.arrays import Bools, Floats
from spldv_py.errors import EstimationError, InputError, listing
from spldv_py.estimators.covariance import invert_information
from spldv_py.estimators.likelihood.ep import conditional
from spldv_py.estimators.likelihood.maximise import LikelihoodEstimate, LikelihoodSettings, Maximum
from spldv_py.estimators.likelihood.profile import Ridge, profile_intervals
from spldv_py.estimators.likelihood.sandwich import sandwich_root
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.options import check_count, check_flag, check_number
from spldv_py.inputs.resampling import (
    Exposure,
    check_simulated_model,
    exposure_of,
    simulated_history,
)
from spldv_py.model.dependence import Dependence
from spldv_py.model.latent import LatentModel
from spldv_py.results.fits.base import Specification, UnitEffectsFit
from spldv_py.results.fits.forecasting import ForecastingFit
from spldv_py.results.fits.frequentist import FrequentistFit, Optimisation
from spldv_py.results.fits.likelihood_accuracy import (
    dummies_caution,
    edge_caution,
    integration_caution,
    integration_facts,
    ridge_caution,
    scale_caution,
    second_maximum,
)
from spldv_py.results.fits.rates import RatesFit
from spldv_py.results.inference.exogeneity import FirstStageReport
from spldv_py.results.inference.hypothesis import CovarianceRoot
from spldv_py.results.inference.robust import score_kernels
from spldv_py.results.inference.specification import specification_table
from spldv_py.results.labelling import added_terms
from spldv_py.results.report.tables import INTERVAL_COLUMNS, normal_table
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.threads import computing, using_threads
from spldv_py.spatial.filter import SpatialFilter

# With an error of this share of its scale, a parameter's ±3 errors span all of its range.
_ANYWHERE = 1 / 3
# Zero is far from a term of the scale at this many of its deviations from its mean.
_FAR_SPREADS = 5.0
_METHODS = {
    "guided": "simulated maximum likelihood (guided draws)",
    "corrected": "maximum likelihood (corrected expectation propagation)",
    "ghk": "simulated maximum likelihood (textbook GHK)",
    "ep": "maximum likelihood (expectation propagation)",
    "spldv": "the objective of R's spldv 0.1.4",
}


class LikelihoodFit(FrequentistFit, ForecastingFit, RatesFit, UnitEffectsFit):
    """What `sbinary_ris`, `sordered`, `stobit`, `scount` and the other likelihoods return.

    The default ``vce`` is ``"hessian"``, the inverse of minus the Hessian of the EP
    log-likelihood; under ``likelihood="spldv"`` it is ``"opg"``, the inverse outer product of the
    units' gradients, as in R. ``vce="spatial"`` is a sandwich, which allows for correlation within
    a unit, between units at most ``radius`` links apart (2 by default, but 1 on a small or dense
    map), and within a ``cluster`` (a column's name or an array). ``vce="bootstrap"`` (``reps``,
    ``seed``, ``n_jobs``) refits to outcomes simulated from the estimate. A transition model is
    simulated forward through its periods, unless its regressors stop at adoption: then the observed
    risk sets are kept.

    Intervals stay in their parameter's range. A variance's is taken on the scale of its root, and a
    correlation's on that of atanh.
    """

    _doubts: tuple[str, ...] = ()  # about the estimate, where `_remarks` are about the options

    def __init__(
        self,
        inputs: Inputs,
        spec: Specification,
        dependence: Dependence,
        found: LikelihoodEstimate,
        settings: LikelihoodSettings,
        remarks: Sequence[str] = (),
        cautions: Sequence[str] = (),
        ridges: Sequence[Ridge] = (),
    ) -> None:
        opt = Optimisation(found.converged, found.iterations, found.distance, found.message)
        self._found, self._settings, self._remarks = found, settings, list(remarks)
        parameters = inputs.parameters(dependence)
        self._ridge_cautions = [
            ridge_caution(parameters.names[each.at], found.theta[each.at], each) for each in ridges
        ]
        super().__init__(inputs, spec, parameters, found.theta, dependence, opt, settings.free)
        self._warnings += cautions
        self._warn_of(integration_caution(found, settings))
        if settings.maxiter:
            self._warn_of(edge_caution(parameters, found.theta, settings.free))
        self._check_other_maximum()
        self._check_variances()
        if not self._is_at_edge:
            self._warn_of(*self._ridge_cautions)
        self._outer_product = settings.likelihood == "spldv" or not self._check_curvature()
        self._check_dummies()
        self._check_scale()
        if stage := self._first_stage:
            self._warn_of(*stage.cautions(inputs))

    @property
    def params(self) -> pd.Series:
        """The estimates. One that has no bearing on the model, as ρ where σ is zero, is NaN."""
        return super().params.mask(self._by_term(self._idle))

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return float(self._found.llf)

    @property
    def llf_se(self) -> float:
        """The error of `llf`: that of the simulation, or the one expected of the correction.

        It is zero for ``"ep"`` and ``"spldv"``, which are exactly what they claim to be.
        """
        if self._found.corrected is not None:
            return self._found.corrected.llf_error
        return self._found.simulation.llf_se if self._found.simulation else 0.0

    @property
    def aic(self) -> float:
        """Akaike's criterion; fixed parameters are not counted."""
        return 2 * (int(self._free.sum()) - self.llf)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion; fixed parameters are not counted."""
        return math.log(self.nobs) * int(self._free.sum()) - 2 * self.llf

    def conf_int(
        self, alpha: float = 0.05, *, vce: str | None = None, profile: bool = False, **options: Any
    ) -> pd.DataFrame:
        """Return the ends, conf_low and conf_high, of intervals of level ``1 - alpha``.

        With ``profile=True`` they hold the values that a likelihood-ratio test does not reject.
        Those need not be symmetric, and suit small samples and estimates near a bound. Each end
        costs a few fits.
        """
        table = super().conf_int(alpha, vce=vce, **options)
        if not check_flag("profile", profile):
            return table
        if vce or self._chosen or self._settings.likelihood == "spldv" or not self.converged:
            raise InputError(
                "profile=True follows the likelihood down from its maximum, so it takes no vce, "
                'and needs a converged fit by a likelihood other than "spldv". Leave it out.'
            )
        z = ndtri(1 - check_number("alpha", alpha, 0, 1) / 2)
        with computing("Profile likelihood"):
            errors = np.sqrt(self._vcov().diagonal())
            table[:] = profile_intervals(self._maximum, errors, z)[self._listed]
        return table

    def estfun(self) -> pd.DataFrame:
        """Return each observation's term of the gradient, one column per free parameter.

        The terms of neighbouring units are correlated, so a sandwich that treats them as
        independent is not valid: use ``vce="spatial"``.
        """
        names = np.array(self._names)[self._free].tolist()
        return self._inputs.labelled(self._scores, columns=names)[self._free_names]

    def bread(self) -> pd.DataFrame:
        """Return the model's own covariance times the rows of `estfun`, as R's sandwich does."""
        own = self.vcov(next(iter(self._covariances())))
        return len(self._inputs.y) * own.loc[self._free_names, self._free_names]

    def specification_tests(self) -> pd.DataFrame:
        """Test the model against larger ones, and name the option that would fit each.

        The rows are ``lag`` (in an error model), ``error`` (in a lag model), ``lagged regressors``,
        ``heteroskedasticity``, ``normality``, ``period shocks`` and ``serial correlation``,
        wherever each applies. They are score tests, so nothing is refitted. Each assumes that the
        rest of the model is right, and one fault can set off several: follow the strongest remedy,
        and test again.

        Returns
        -------
        pandas.DataFrame
            With the chi-squared ``statistic``, its ``df`` and ``p_value``, and the ``remedy``.

        Raises
        ------
        InputError
            If the estimate is not a maximum of the likelihood.

        Examples
        --------
        >>> import spldv_py as sp
        >>> fit = sp.sbinary_ris("CRIMED ~ INC + HOVAL", *sp.datasets.load_col_old())
        >>> fit.specification_tests()["remedy"].head(3).tolist()
        ['model="SARAR"', 'add "| INC + HOVAL" to the formula', 'scale="INC + HOVAL"']
        """
        self._require_maximum("specification_tests()")
        with computing("Specification tests"):
            return specification_table(self._inputs, *self._maximum.reduced())

    @property
    def unit_effects(self) -> pd.DataFrame | None:
        """Each unit's effect given all the outcomes; None if the model has none.

        The columns are estimate, std_error, conf_low and conf_high (95%). They are the mean and
        the spread of the effect's conditional distribution, with the parameters at their estimates.
        """
        return self._effect_tables()[0] if self._inputs.effects else None

    @property
    def group_effects(self) -> dict[Hashable, pd.DataFrame]:
        """A frame like `unit_effects` for each grouping in ``groups``, by its name."""
        tables = self._effect_tables()[bool(self._inputs.effects) :]
        return {table.index.name: table for table in tables}

    def _effect_tables(self) -> list[pd.DataFrame]:
        groupings = self._inputs.groupings
        tables = (
            (normal_table(*x, 0.05)[:, [0, 1, 4, 5]] for x in self._effects) if groupings else ()
        )
        return [
            pd.DataFrame(table, each.labels.copy(deep=True), list(INTERVAL_COLUMNS))
            for each, table in zip(groupings, tables, strict=True)
        ]

    @cached_property
    def _effects(self) -> list[tuple[Floats, Floats]]:
        """The mean and the deviation of each grouping's effects."""
        with using_threads():
            found = conditional(self._model, self._estimate)
        return [(mean, np.sqrt(variance)) for mean, variance in found.effects]

    @property
    def _free_names(self) -> list[str]:
        return list(self._terms()[self._free[self._listed]])

    @cached_property
    def _maximum(self) -> Maximum:
        return Maximum(self._inputs.latent_model(self._dependence), self._settings, self._found)

    @property
    def _model(self) -> LatentModel:
        return self._maximum.model

    @cached_property
    def _scores(self) -> Floats:
        """Each row's gradient in the free parameters."""
        with using_threads():
            return self._maximum.scores()

    def _covariances(self) -> dict[str, Callable[..., Floats | CovarianceRoot]]:
        usual = {"opg": self._from_scores} if self._outer_product else {"hessian": self._hessian}
        return {**usual, "spatial": self._spatial, "bootstrap": self._bootstrap}

    def _errors(self, vce: str | None = None, **options: Any) -> Floats:
        """Give no error to a spatial parameter that lies at its edge, and could lie anywhere."""
        errors, spatial = super()._errors(vce, **options), self._parameters.spatial
        if self._is_at_edge:
            errors[spatial][errors[spatial] > _ANYWHERE * self._dependence.scales] = np.nan
        return np.where(self._idle, np.nan, errors)

    def _inference(self, alpha: float, vce: str | None = None, **options: Any) -> Floats:
        table = super()._inference(alpha, vce, **options)
        for at, move in self._found.beyond_zero:
            table[at, 5] = max(table[at, 5], move[at] * ndtri(1 - alpha / 2))
        return np.where(self._idle[:, None], np.nan, table)

    @property
    def _idle(self) -> Bools:
        return self._model.idle(self._estimate, self._free)

    def _hessian(self) -> CovarianceRoot:
        return self._inverted(self._found.information)

    def _from_scores(self) -> CovarianceRoot:
        scores = self._scores @ self._found.basis
        return self._inverted(scores.T @ scores)

    def _spatial(self, *, cluster: Any = None, radius: int | None = None) -> CovarianceRoot:
        self._require_maximum('vce="spatial"')
        model, theta = self._maximum.reduced()
        # Only without dependence are neighbours' scores uncorrelated in a true model.
        if radius is not None:
            radius = check_count("radius", radius, least=int(theta[model.parameters.spatial].any()))
        kernels = score_kernels(self._inputs, model, cluster, radius)
        scores = self._scores @ self._found.basis
        return self._in_parameters(sandwich_root(scores, self._found.information, *kernels))

    def _require_maximum(self, subject: str) -> None:
        if self._outer_product or not self.converged or self._is_at_edge:
            raise InputError(
                f"{subject} needs an estimate at a maximum of the likelihood, inside the "
                "parameters' range. Follow the fit's warnings, and leave out maxiter=0 or "
                'likelihood="spldv".'
            )

    def _inverted(self, information: Floats) -> CovarianceRoot:
        searched = np.array(self._names)[self._free & ~self._maximum.at_zero].tolist()
        return self._in_parameters(CovarianceRoot.of(invert_information(information, searched)).L)

    def _in_parameters(self, root: Floats) -> CovarianceRoot:
        """Carry a root out of the search's coordinates, and add any doubt about a zero."""
        moves = [(x * ~self._maximum.at_zero)[self._free] for _, x in self._found.beyond_zero]
        root = np.column_stack([self._found.basis @ root, *moves])
        return CovarianceRoot(np.pad(root, ((0, 0), (0, len(root) - root.shape[1]))))

    def _replicate(self, rng: np.random.Generator) -> Floats:
        self._check_sample(model := self._simulated_model(rng))
        refit = self._maximum.refit(model).found
        if not refit.converged:
            raise EstimationError(f"The search did not converge: {refit.message}.")
        return refit.theta

    def _check_sample(self, model: LatentModel) -> None:
        """Raise if no estimate exists for these simulated outcomes."""
        check_simulated_model(model, self._inputs, self._free)

    def _simulated_model(self, rng: np.random.Generator) -> LatentModel:
        theta, parts = self._estimate, self._parameters
        if self._exposure is not None:
            y, Z, W = self._exposure.draw(theta[parts.coef], theta[parts.lam], rng)
            dependence = Dependence.of(self._spec.kind, SpatialFilter(W))
            return LatentModel(y, Z, dependence, names=self._inputs.names)
        if self._inputs.past is not None:
            return simulated_history(self._model, self._inputs, theta, rng)
        return self._model.draw(theta, rng)

    @cached_property
    def _exposure(self) -> Exposure | None:
        return exposure_of(self._inputs)

    def _boundary_advice(self) -> str:
        return " ".join([super()._boundary_advice(), *self._ridge_cautions])

    def _check_dummies(self) -> None:
        at = self._parameters.spatial.start
        if self._free[at] and self._settings.maxiter and self.converged and not self._warnings:
            arguments = self._names[at], self._estimate[at], math.sqrt(self._vcov()[at, at])
            self._warn_of(dummies_caution(self._inputs, self._dependence.filters[0].W, *arguments))

    def _check_scale(self) -> None:
        if (S := self._inputs.S) is None or not self._settings.maxiter:
            return
        at, centre = self._parameters["scale"], S.mean(axis=0)
        # Without σ, start-up terms that are held pin the deviation at zero, and so γ as well.
        pinned = not (self._outcome.has_scale or self._free[self._parameters["start"]].all())
        is_far = pinned and (np.abs(centre) > _FAR_SPREADS * S.std(axis=0))[self._free[at]].any()
        vcov = self._vcov()[at, at] if self.converged else None
        self._warn_of(scale_caution(S, self._estimate[at], vcov, bool(is_far)))

    def _check_other_maximum(self) -> None:
        if (other := self._found.runner_up) is not None:
            values = other.theta[self._parameters.spatial]
            message, is_close = second_maximum(self._dependence, values, other.gap)
            if is_close:
                self._warn_of(message)
            else:
                self._doubts += (message,)

    def _check_variances(self) -> None:
        vanished, zeros = np.array(self._names)[self._maximum.at_zero], self._inputs.outcome.at_zero
        self._remarks += [f"{x} is estimated at zero: {zeros[x]}." for x in vanished if x in zeros]
        if idle := np.array(self._names)[self._idle].tolist():
            self._warn_of(
                f"With sigma estimated at zero there is no error term, so {listing(idle)} cannot "
                "be estimated, and none is reported. The same fit results from "
                f"fixed={dict.fromkeys(['sigma', *idle], 0)}."
            )
        for place, each in enumerate(self._inputs.groupings):
            if each.variance not in vanished:
                continue
            units = place == 0 and self._inputs.effects
            alike = (
                "a unit's outcomes"
                if units
                else f"the outcomes within a level of {each.labels.name}"
            )
            rest = (
                "pooled model. Use effects=None."
                if units
                else "model without it. Remove it from groups."
            )
            self._warn_of(
                f"{each.variance} is estimated at zero: {alike} are no more alike than the "
                "regressors explain. It has no standard error, and the other estimates are those "
                f"of the {rest}"
            )

    def _check_curvature(self) -> bool:
        """Tell whether the Hessian gives a covariance. Away from a maximum it need not."""
        try:
            self._hessian()
        except EstimationError as error:
            if self.converged and not self._warnings:
                self._warn_of(f"{error} The errors shown use the outer product.")
            self._doubts += (
                "The log-likelihood is not concave here, so the standard errors come from the "
                "outer product of the units' gradients and are only a rough guide.",
            )
            return False
        return True

    @property
    def _first_stage(self) -> FirstStageReport | None:
        if (stage := self._inputs.first_stage) is None:
            return None
        correlation = self._parameters["first_stage"].stop - 1
        error = math.sqrt(self._vcov()[correlation, correlation])
        return FirstStageReport.of(stage, self._inputs.Z, self._estimate[correlation], error)

    @property
    def _is_linear(self) -> bool:
        return self._model.measurement.is_linear

    def _title(self) -> str:
        is_transition, terms = self._inputs.origin.adoption, added_terms(self._inputs)
        dependence = "Spatial transition" if is_transition else self._dependence.title
        method = _METHODS["corrected" if self._found.corrected else self._settings.likelihood]
        method = "maximum likelihood" if self._is_linear else method
        return f"{dependence} {self._inputs.outcome.title}{terms and f'{terms},'} by {method}"

    def _statistics(self) -> dict[str, float]:
        stage = self._first_stage.statistics() if self._first_stage else {}
        return {"llf": self.llf, "aic": self.aic, "bic": self.bic, **stage}

    def _facts(self) -> list[tuple[str, str]]:
        llf, *facts = integration_facts(self._found, self._settings)
        if self._is_linear:
            llf, facts = (llf[0], f"{self.llf:,.4f} (exact)"), []
        groups = self._inputs.groupings[bool(self._inputs.effects) :]
        facts += [(f"Groups ({x.labels.name})", f"{len(x.labels):,} levels") for x in groups]
        facts += self._first_stage.facts() if self._first_stage else []
        return [llf, ("AIC, BIC", f"{self.aic:,.2f}, {self.bic:,.2f}"), *facts]

    def _cautions(self, vce: str | None = None) -> list[str]:
        notes = list(self._doubts)
        if self._settings.maxiter == 0:
            notes.append("maxiter=0: the model was evaluated at its starting values, not fitted.")
        if self._settings.likelihood == "spldv":
            notes.append(
                "This objective reproduces R's numbers, and is not the model's likelihood; "
                'likelihood="guided" maximises that.'
            )
        return notes

    def _notes(self) -> list[str]:
        notes = [*self._remarks, *self._cautions()]
        if self._settings.likelihood != "spldv" and self._is_in_spldv():
            notes.append(
                'R\'s sbinaryRis maximises another objective: likelihood="spldv" gives it.'
            )
        return notes

    def _is_in_spldv(self) -> bool:
        inputs = self._inputs
        return self._model.is_plain and not inputs.origin.adoption and not inputs.outcome.categories


class Maximised(NamedTuple):
    """What the likelihood-ratio test reads of a fit."""

    inputs: Inputs
    spec: Specification
    model: LatentModel
    estimate: Floats
    free: Bools
    nobs: int
    llf: float
    llf_se: float
    corrected: bool

    @classmethod
    def of(cls, fit: LikelihoodFit) -> "Maximised":
        """Return that of this fit."""
        numbers = fit.nobs, fit.llf, fit.llf_se, fit._found.corrected is not None
        return cls(fit._inputs, fit._spec, fit._model, fit._estimate, fit._free, *numbers)
