"""Fits that are a point estimate with a covariance."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Floats
from spldv_py.errors import ConvergenceWarning, EstimationError, SpldvError, collected_warnings
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.options import (
    check_choice,
    check_count,
    check_keywords,
    check_number,
    check_seed,
    keywords_of,
)
from spldv_py.model.dependence import Dependence
from spldv_py.model.parameters import Parameters
from spldv_py.results.fits.assessment import AssessedFit
from spldv_py.results.fits.base import Specification
from spldv_py.results.inference.hypothesis import CovarianceRoot, TestResult, wald_test
from spldv_py.results.plots.axes import Axes
from spldv_py.results.report.summary import Summary
from spldv_py.results.report.tables import estimates_table, normal_table
from spldv_py.runtime.jobs import job_map
from spldv_py.runtime.progress import progress_bar
from spldv_py.runtime.threads import using_threads

# An estimate within this share of a bound is as good as on it.
_EDGE = 0.005
Replicate = Callable[[np.random.Generator], Floats]
"""Returns every parameter of a refit to simulated outcomes, or raises `SpldvError`."""


@dataclass(frozen=True)
class Optimisation:
    """How the search for the estimate ended: a fit's ``opt``.

    Attributes
    ----------
    converged : bool
    iterations : int
    gradient_norm : float
        The size of the objective's gradient at the estimate.
    message : str
        Why the search stopped.
    """

    converged: bool
    iterations: int
    gradient_norm: float
    message: str


class FrequentistFit(AssessedFit):
    """A point estimate with a choice of covariances."""

    def __init__(
        self,
        inputs: Inputs,
        spec: Specification,
        parameters: Parameters,
        estimate: Floats,
        dependence: Dependence,
        opt: Optimisation | None = None,
        free: Bools | None = None,
    ) -> None:
        super().__init__(inputs, spec, parameters.names, estimate)
        self._parameters, self._dependence = parameters, dependence
        self._opt = opt
        self._free = np.ones(len(estimate), bool) if free is None else np.array(free, bool)
        self._known_covariances: dict[str, Floats | CovarianceRoot] = {}
        self._check_convergence()
        self._check_spatial_parameter()

    @abstractmethod
    def _covariances(self) -> dict[str, Callable[..., Floats | CovarianceRoot]]:
        """Map each ``vce``, the default first, to what computes it for the free parameters.

        The keywords of each callable are the options of that ``vce``. An estimator that computes in
        orthogonal coordinates returns a root, which keeps the digits that the matrix would lose.
        """

    @abstractmethod
    def _replicate(self, rng: np.random.Generator) -> Floats:
        """Return every parameter of a refit to simulated outcomes, or raise `SpldvError`."""

    def _bootstrap(
        self,
        *,
        reps: int = 200,
        seed: int | np.random.Generator = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> CovarianceRoot:
        reps = check_count("reps", reps, least=2)
        self._require_admissible("the bootstrap")
        with progress_bar(progress, "Bootstrap", reps, "refit"):
            streams = check_seed(seed).spawn(reps)
            root, caution = bootstrap_root(self._replicate, self._free, streams, n_jobs)
        self._warn_of(caution)
        return root

    def _require_admissible(self, purpose: str) -> None:
        if not self._dependence.admits(values := self._estimate[self._parameters.spatial]):
            raise EstimationError(
                f"{self._dependence.describe(values)[0]} is inadmissible, so it defines no model "
                f"for {purpose}. Use sbinary_ris, or sbinary_gmm with cons_opt=True."
            )

    def _boundary_advice(self) -> str:
        """Say what to do about a spatial parameter at or past its bound."""
        return "Check the weights, and look for a missing regressor or trend."

    def _check_convergence(self) -> None:
        # With maxiter=0 the caller asked for the model at given values, not for a search.
        if self._opt and not self._opt.converged and self._spec.options.get("maxiter") != 0:
            self._warn(
                f"The fit did not converge in {self._opt.iterations} iteration(s): "
                f"{self._opt.message.rstrip('.')}. Do not rely on the estimates. Raise maxiter, "
                "or try other values for start.",
                ConvergenceWarning,
            )

    @property
    def _is_at_edge(self) -> bool:
        """Whether the spatial parameters were estimated at the edge of their range, or past it."""
        values, free = (x[self._parameters.spatial] for x in (self._estimate, self._free))
        stretched = np.where(free, values / (1 - _EDGE), values)
        return bool(free.any()) and not self._dependence.admits(stretched)

    def _errors(self, vce: str | None = None, **options: Any) -> Floats:
        return np.sqrt(self._vcov(vce, **options).diagonal())

    def _check_spatial_parameter(self) -> None:
        if not self._is_at_edge:
            return
        dependence, values = self._dependence, self._estimate[self._parameters.spatial]
        shown, region = dependence.describe(values)
        where, consequence = (
            ("at the boundary of", "standard errors and tests are unreliable")
            if dependence.admits(values)
            else ("inadmissible: it lies outside", "it gives no impacts or predictions")
        )
        self._warn_of(
            f"{shown} is {where} its admissible {region}, so {consequence}. "
            f"{self._boundary_advice()}"
        )

    def _vce(self, vce: str | None, option: str = "vce") -> str:
        choices = self._covariances()
        if vce is None:
            return self._chosen[0] if self._chosen else next(iter(choices))
        return check_choice(option, vce, choices)

    def _vce_options(self, vce: str | None, options: dict[str, Any]) -> dict[str, Any]:
        return self._chosen[1] | options if self._chosen and vce is None else options

    def _check_options(
        self, method: Callable[..., object], vce: str | None, options: dict[str, Any]
    ) -> None:
        """Refuse a keyword that is neither the method's own nor an option of this ``vce``."""
        vce = self._vce(vce)
        if options:
            choices = [*keywords_of(method), *keywords_of(self._covariances()[vce])]
            check_keywords(f"{method.__name__}(vce={vce!r})", options, choices)

    def _vcov(self, vce: str | None = None, **options: Any) -> Floats:
        found = self._covariance(vce, **options)
        return found.L @ found.L.T if isinstance(found, CovarianceRoot) else found

    def _vcov_root(self, vce: str | None = None, **options: Any) -> Floats:
        """Return a square L with LL′ the covariance. A fixed parameter has a row of zeros."""
        found = self._covariance(vce, **options)
        return found.L if isinstance(found, CovarianceRoot) else CovarianceRoot.of(found).L

    def _covariance(self, vce: str | None, **options: Any) -> Floats | CovarianceRoot:
        vce, options = self._vce(vce), self._vce_options(vce, options)
        compute = self._covariances()[vce]
        self._check_options(self.vcov, vce, options)
        marks = {name: x if np.isscalar(x) else _digest(x) for name, x in options.items()}
        key = repr((vce, sorted(marks.items())))
        # A generator must move on with every call.
        drawn = isinstance(options.get("seed"), np.random.Generator)
        if drawn or key not in self._known_covariances:
            with using_threads():
                found = compute(**options) if self._free.any() else np.empty((0, 0))
            whole, free = np.zeros((len(self._names),) * 2), np.ix_(self._free, self._free)
            if isinstance(found, CovarianceRoot):
                whole[free], self._known_covariances[key] = found.L, CovarianceRoot(whole)
            else:
                whole[free], self._known_covariances[key] = found, whole
        return self._known_covariances[key]

    def _inference(self, alpha: float, vce: str | None = None, **options: Any) -> Floats:
        table = normal_table(self._estimate, self._errors(vce, **options), alpha)
        table[:, 4:] = self._parameters.kept_in_range(self._estimate, table[:, 4:])
        return table

    def _claims(self, **options: Any) -> pd.DataFrame:
        """Give a cut no p-value, and a variance that was estimated at zero no error."""
        table = self.tidy(**options)
        on_boundary = self._by_term(self._free) & (table["std_error"] == 0)
        table.loc[on_boundary, "std_error"] = np.nan
        table.loc[on_boundary & (table["conf_high"] == 0), ["conf_low", "conf_high"]] = np.nan
        # A cut lies above the first, which is zero, by construction.
        table.loc[list(self._parameters.named("outcome")), "p_value"] = np.nan
        return table

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._by_term(self._errors(), "std_error")

    @property
    def converged(self) -> bool:
        """Whether the search for the estimate reached its goal."""
        return self._opt is None or bool(self._opt.converged)

    @property
    def opt(self) -> Optimisation | None:
        """How the search ended: iterations, gradient_norm and message."""
        return self._opt

    @property
    def df_resid(self) -> int:
        """The number of observations less the number of estimated parameters."""
        return self.nobs - int(self._free.sum())

    def vcov(self, vce: str | None = None, **options: Any) -> pd.DataFrame:
        """Return the covariance of the estimates. A fixed parameter has zeros.

        Parameters
        ----------
        vce : str, optional
            How it is estimated; the estimator's documentation lists the choices.
        **options
            Options of that choice, such as ``method`` for ``vce="ml"``.
        """
        return self._square(self._vcov(vce, **options))

    def with_errors(self, vce: str, **options: Any) -> Self:
        """Return a copy whose default errors are these, which are computed at once.

        Its summary, tests, impacts and predictions all use them, as do `compare_models` and other
        libraries. See `vcov` for the arguments.

        Examples
        --------
        >>> import spldv_py as sp
        >>> fit = sp.sbinary_ris("CRIMED ~ INC + HOVAL", *sp.datasets.load_col_old())
        >>> robust = fit.with_errors("spatial", radius=2)
        >>> bool((robust.bse >= fit.bse).all())
        True
        """
        check_choice("vce", vce, self._covariances())
        self._check_options(self.with_errors, vce, options)
        if isinstance(seed := options.get("seed"), np.random.Generator):
            options["seed"] = int(seed.integers(2**63))
        self._covariance(vce, **options)
        fit = object.__new__(type(self))
        vars(fit).update(vars(self), _chosen=(vce, deepcopy(options)))
        return fit

    def tidy(self, alpha: float = 0.05, *, vce: str | None = None, **options: Any) -> pd.DataFrame:
        """Return one row per parameter, with an interval of level ``1 - alpha``.

        The columns are estimate, std_error, statistic, p_value, conf_low and conf_high.
        Tests and intervals use the normal distribution. See `vcov` for ``vce``.
        """
        self._check_options(self.tidy, vce, options)
        return self._tidy(self._inference(check_number("alpha", alpha, 0, 1), vce, **options))

    def conf_int(
        self, alpha: float = 0.05, *, vce: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """Return the ends, conf_low and conf_high, of intervals of level ``1 - alpha``."""
        self._check_options(self.conf_int, vce, options)
        return self.tidy(alpha, vce=vce, **options)[["conf_low", "conf_high"]]

    def summary(
        self, digits: int = 4, *, alpha: float = 0.05, vce: str | None = None, **options: Any
    ) -> Summary:
        """Return a report that prints as text, shows as HTML and has ``to_latex()``."""
        self._check_options(self.summary, vce, options)
        table = self._claims(alpha=alpha, vce=vce, **options).astype(object)
        held = self._by_term(~self._free)
        table.loc[held, ["std_error", "conf_low", "conf_high"]] = ["fixed", "", ""]
        settings = [
            f"{name}={value!r}" if np.ndim(value) == 0 else f"{name} as given"
            for name, value in self._vce_options(vce, options).items()
        ]
        errors = ("Standard errors", ", ".join([self._vce(vce), *settings]))
        return self._summary([estimates_table(table, digits, alpha)], [*self._facts(), errors])

    def wald_test(
        self, hypotheses: str | Iterable[str], *, vce: str | None = None, **options: Any
    ) -> TestResult:
        """Test linear restrictions jointly, against the chi-squared distribution.

        Parameters
        ----------
        hypotheses : str or list of str
            Equations in the parameters' names, separated by commas: ``"lambda = 0"``,
            ``"INC = HOVAL = 0"``, ``"2*INC + lag_INC = 1, C(g)[T.b] = 0"``. A side alone is
            set to zero. Restrictions that follow from the others are not counted. A term of
            the formula, such as ``"region"``, sets all its coefficients to zero.
        vce : str, optional
            As for `vcov`, with its options.

        Examples
        --------
        >>> import spldv_py as sp
        >>> fit = sp.sbinary_lgmm("CRIMED ~ INC + HOVAL", *sp.datasets.load_col_old())
        >>> fit.wald_test("INC = HOVAL = 0").df
        2
        """
        self._check_options(self.wald_test, vce, options)
        covariance = self._covariance(vce, **options)
        variances, terms = self._variances(), self._formula_terms()
        return wald_test(hypotheses, self._names, self._estimate, covariance, variances, terms)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        terms: Sequence[str] | None = None,
        alpha: float = 0.05,
        vce: str | None = None,
        **options: Any,
    ) -> Axes:
        """Plot the estimates with intervals of level ``1 - alpha``, and return the axes.

        ``terms`` chooses the parameters and their order; by default all are shown.
        """
        self._check_options(self.plot, vce, options)
        return self._plot(self.tidy(alpha, vce=vce, **options), ax, terms, alpha)


def _digest(value: Any) -> str:
    """Stand for an array in a key: its repr shows only the ends."""
    import joblib  # on first use, since it is slow to import

    return str(joblib.hash(value))


def bootstrap_root(
    replicate: Replicate,
    free: Bools,
    streams: Sequence[np.random.SeedSequence],
    n_jobs: int | None,
) -> tuple[CovarianceRoot, str]:
    """Return the covariance of the ``free`` parameters over the refits, and any caution."""
    outcomes, reps = job_map(partial(_attempt, replicate), streams, n_jobs), len(streams)
    caution, refits = "", [each[free] for each in outcomes if not isinstance(each, str)]
    if len(refits) < reps:
        reason = Counter(each for each in outcomes if isinstance(each, str)).most_common(1)[0][0]
        report = (
            f"{reps - len(refits)} of {reps} bootstrap refits failed, most often with: {reason}"
        )
        if len(refits) < max(reps / 2, 2):
            raise EstimationError(f"{report} Too few are left for a covariance: use another vce.")
        caution = (
            f"{report} Their covariance rests on the other {len(refits)}, and may be too small."
        )
    deviations = (refits - np.mean(refits, axis=0)) / np.sqrt(len(refits) - 1)
    triangle = np.asarray(np.linalg.qr(deviations, mode="r"))
    root = np.pad(triangle.T, [(0, 0), (0, deviations.shape[1] - len(triangle))])
    return CovarianceRoot(root), caution


def _attempt(replicate: Replicate, stream: np.random.SeedSequence) -> Floats | str:
    try:
        with collected_warnings():
            return replicate(np.random.default_rng(stream))
    except SpldvError as error:
        return str(error)
