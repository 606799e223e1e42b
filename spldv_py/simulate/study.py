"""`monte_carlo`: judge an estimator on many samples whose truth is known."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from spldv_py.arrays import Floats
from spldv_py.errors import (
    EstimateWarning,
    EstimationError,
    InputError,
    collected_warnings,
    listing,
    warn,
)
from spldv_py.inputs.options import check_count, check_seed, checked_keywords
from spldv_py.results.fits.bayesian import BayesianFit
from spldv_py.results.impacts import Impacts
from spldv_py.results.pickles import Stored
from spldv_py.results.report.summary import Summary
from spldv_py.results.report.tables import estimates_table, row_labels
from spldv_py.runtime.jobs import job_map
from spldv_py.runtime.progress import progress_bar

INTERVAL = ("estimate", "conf_low", "conf_high")
CHAIN_DIAGNOSTICS = ("raftery_lewis_i", "geweke_p")
_HEADINGS = {
    "truth": "Truth",
    "mean": "Mean",
    "bias": "Bias",
    "rmse": "RMSE",
    "coverage": "Coverage",
    "median_bias": "Median bias",
    "mean_std_error": "Mean SE",
    "rejection": "Rejection",
    "failures": "Failures",
    "raftery_lewis_i": "Raftery-Lewis I",
    "geweke_p": "Geweke p",
}


@dataclass(frozen=True)
class Replication:
    """What one sample gave: a row of truth, estimate and interval per parameter, or an error."""

    terms: tuple[object, ...] = ()
    values: Floats = field(default_factory=lambda: np.empty((0, 4)))
    converged: bool = True
    warnings: frozenset[str] = frozenset()
    error: str = ""
    diagnostics: Floats | None = None  # a sampler's `CHAIN_DIAGNOSTICS`, a row per parameter
    std_errors: Floats | None = None
    nulls: Floats | None = None  # what each test is of: 0, or 1 for a ratio


def _replicate(
    generate: Callable[[np.random.Generator], Any],
    fits: Sequence[Callable[[Any], Any]],
    stream: np.random.SeedSequence,
) -> list[Replication]:
    """Return what each of the functions makes of one sample."""
    with collected_warnings() as caught:
        try:
            sample = generate(np.random.default_rng(stream))
        except Exception as error:  # the caller's functions can raise anything
            return [_failure(error)] * len(fits)
    return [_fitted(sample, fit, {type(each).__name__ for each in caught}) for fit in fits]


def _failure(error: Exception) -> Replication:
    return Replication(error=f"{type(error).__name__}: {error}")


def _fitted(sample: Any, fit: Callable[[Any], Any], warned: set[str]) -> Replication:
    with collected_warnings() as caught:
        try:
            returned = fit(sample)
            parts = list(returned) if isinstance(returned, list | tuple) else [returned]
            table = pd.concat([_beside_truth(sample, part) for part in parts])
            values = table[["truth", *INTERVAL]].to_numpy(float)
            if not np.isfinite(values).all(axis=1).any():
                raise EstimationError("no parameter had a finite estimate and interval.")
            if not table.index.is_unique:
                raise InputError(
                    "fit returned a parameter twice. Give monte_carlo a function for each."
                )
            diagnostics = _chain_diagnostics(parts[0], table.index)
        except Exception as error:
            return _failure(error)
    kinds = frozenset(warned | {type(each).__name__ for each in caught})
    converged = bool(getattr(parts[0], "converged", "ConvergenceWarning" not in kinds))
    errors, nulls = table[["std_error", "null"]].to_numpy(float).T
    return Replication(tuple(table.index), values, converged, kinds, "", diagnostics, errors, nulls)


def _chain_diagnostics(fitted: Any, terms: pd.Index) -> Floats | None:
    if not isinstance(fitted, BayesianFit):
        return None
    return fitted.diagnostics().reindex(terms)[list(CHAIN_DIAGNOSTICS)].to_numpy()


def _beside_truth(sample: Any, fitted: Any) -> pd.DataFrame:
    if not hasattr(sample, "truth"):
        raise InputError(f"generate returned a {type(sample).__name__}, which has no .truth.")
    table = fitted.tidy() if hasattr(type(fitted), "tidy") else fitted
    if not isinstance(table, pd.DataFrame) or not set(INTERVAL) <= set(table.columns):
        raise InputError(
            f"fit returned a {type(fitted).__name__}. Return a fit, its impacts, or a frame with "
            f"the columns {listing(INTERVAL)}."
        )
    are_impacts = isinstance(fitted, Impacts) or table.index.names[0] == "effect"
    truth = pd.Series(sample.true_impacts if are_impacts else sample.truth, dtype=float)
    if are_impacts:
        if isinstance(fitted, Impacts) and fitted._redefined_by:
            raise InputError(
                "the truth is that of the default impacts, and these are another quantity. Leave "
                f"out {listing(f'{name}=' for name in fitted._redefined_by)}."
            )
        if isinstance(fitted, Impacts) and truth.name not in (None, fitted._quantity):
            raise InputError(
                f"these impacts are on the {fitted._quantity}, and the truth is on the "
                f"{truth.name}. Return impacts(), without on= or elasticity=."
            )
        table = table.set_axis(row_labels(table.index))
        truth = truth.set_axis(row_labels(truth.index))
    table = table.loc[table.index.isin(truth.index)].reindex(columns=[*INTERVAL, "std_error"])
    if table.empty:
        raise InputError(f"the fit has none of the true parameters: {listing(truth.index)}.")
    return table.assign(truth=truth[table.index].to_numpy(), null=truth.name == "hazard")


@dataclass(frozen=True, eq=False, repr=False)
class Study(Stored):
    """The outcome of a Monte Carlo study. Every frame that it hands out is a copy."""

    _replications: Sequence[Replication]

    @property
    def reps(self) -> int:
        """The number of replications, failed ones included."""
        return len(self._replications)

    @property
    def replications(self) -> pd.DataFrame:
        """Truth, estimate, interval and convergence, indexed by replication and parameter.

        Bayesian fits add their ``raftery_lewis_i`` and ``geweke_p``.
        """
        runs = self._replications
        counts = [len(run.terms) for run in runs]
        terms = pd.Index([term for run in runs for term in run.terms], tupleize_cols=False)
        index = pd.MultiIndex.from_arrays(
            [np.repeat(np.arange(len(runs)), counts), terms], names=["replication", "term"]
        )
        frame = pd.DataFrame(np.vstack([run.values for run in runs]), index, ["truth", *INTERVAL])
        frame["converged"] = np.repeat([run.converged for run in runs], counts)
        if any(run.diagnostics is not None for run in runs):
            frame[list(CHAIN_DIAGNOSTICS)] = np.vstack(
                [
                    np.full((count, 2), np.nan) if run.diagnostics is None else run.diagnostics
                    for run, count in zip(runs, counts, strict=True)
                ]
            )
        return frame

    @property
    def failures(self) -> pd.Series:
        """The error of each replication that failed, indexed by its number."""
        errors = {number: run.error for number, run in enumerate(self._replications) if run.error}
        return pd.Series(errors, dtype=object, name="error").rename_axis("replication")

    def tidy(self) -> pd.DataFrame:
        """Return one row per parameter that has both a true value and an estimate.

        The columns are truth, mean, bias, rmse and coverage; failures, the replications that
        gave no finite estimate and interval; not_converged, the others whose fit did not
        converge; bias_se, rmse_se and coverage_se, the Monte Carlo standard errors; median_bias;
        mean_std_error, from the interval if a frame has no std_error; and rejection, the share of
        intervals that exclude zero, or a hazard ratio of 1: a test's size where that is the truth,
        and else its power.
        Bayesian fits add the means of raftery_lewis_i and geweke_p; the latter should be near 0.5.
        """
        errors = [
            np.full(len(run.terms), np.nan) if run.std_errors is None else run.std_errors
            for run in self._replications
        ]
        runs = self.replications.assign(std_error=np.concatenate(errors))
        runs = runs.fillna(
            {"std_error": (runs["conf_high"] - runs["conf_low"]) / (2 * ndtri(0.975))}
        )
        null = np.concatenate(
            [np.zeros(len(x.terms)) if x.nulls is None else x.nulls for x in self._replications]
        )
        runs["rejected"] = (runs["conf_low"] > null) | (runs["conf_high"] < null)
        usable = runs[np.isfinite(runs[["truth", *INTERVAL]]).all(axis=1)]
        error = usable["estimate"] - usable["truth"]
        covered = usable["truth"].between(usable["conf_low"], usable["conf_high"]).astype(float)
        terms = usable.assign(error=error, square=error**2, covered=covered).groupby(
            level="term", sort=False
        )
        mean, count = terms.mean(), terms.size()
        noise = terms[["error", "square", "covered"]].sem()
        rmse = mean["square"] ** 0.5
        columns = {
            "truth": terms["truth"].first().where(terms["truth"].nunique() == 1, mean["truth"]),
            "mean": mean["estimate"],
            "bias": mean["error"],
            "rmse": rmse,
            "coverage": mean["covered"],
            "failures": self.reps - count,
            "not_converged": count - terms["converged"].sum(),
            "bias_se": noise["error"],
            "rmse_se": noise["square"] / (2 * rmse.where(rmse > 0, 1.0)),
            "coverage_se": noise["covered"],
            "median_bias": terms["error"].median(),
            "mean_std_error": mean["std_error"],
            "rejection": mean["rejected"],
        }
        return pd.DataFrame(columns).join(mean.filter(CHAIN_DIAGNOSTICS))

    @checked_keywords
    def summary(self, digits: int = 4) -> Summary:
        """Return a report that prints as text, shows as HTML and has ``to_latex()``."""
        tidy = self.tidy()
        main = tidy.filter(list(_HEADINGS)).astype({"failures": str})
        errors = tidy[["bias_se", "rmse_se", "coverage_se"]].set_axis(
            ["bias", "rmse", "coverage"], axis="columns"
        )
        tables = [estimates_table(main, digits, headings=_HEADINGS)]
        if self.reps > 1:
            caption = "Monte Carlo standard errors"
            tables.append(estimates_table(errors, digits, caption=caption, headings=_HEADINGS))
        facts = [
            ("Replications", f"{self.reps:,}"),
            ("Failed", f"{len(self.failures):,}"),
            ("Not converged", f"{self._unconverged():,}"),
        ]
        return Summary("Monte Carlo study", facts, tables, [*self._trouble(), *self._details()])

    def _unconverged(self) -> int:
        return sum(not run.converged for run in self._replications)

    def _trouble(self) -> list[str]:
        runs, notes = self._replications, []
        if failed := len(self.failures):
            notes.append(f"{failed:,} of {self.reps:,} replications failed, and are left out.")
        if partly := sum(not np.isfinite(run.values).all() for run in runs):
            notes.append(f"{partly:,} gave no finite estimate or interval for some parameter.")
        if unconverged := self._unconverged():
            notes.append(
                f"{unconverged:,} of {self.reps:,} fits did not converge, and are kept in."
            )
        if self.reps > 1 and all(np.array_equal(run.values, runs[0].values) for run in runs):
            notes.append("Every replication gave the same estimates: does generate use its rng?")
        return notes

    def _details(self) -> list[str]:
        errors = Counter(self.failures).most_common(5)
        warned = Counter(kind for run in self._replications for kind in run.warnings)
        return [
            *(f"{count:,} failed with {error}" for error, count in errors),
            *(f"{kind} in {warned[kind]:,} replication(s)." for kind in sorted(warned)),
        ]

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    def __repr__(self) -> str:
        return str(self.summary())


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Study):
    """A study of several estimators on the same samples. Its frames have their level first."""

    _studies: Sequence[tuple[Hashable, Study]]

    @property
    def replications(self) -> pd.DataFrame:
        """Each estimator's replications."""
        return self._stacked(lambda study: study.replications)

    @property
    def failures(self) -> pd.Series:
        """Each estimator's failures."""
        return self._stacked(lambda study: study.failures)

    def tidy(self) -> pd.DataFrame:
        """Return each estimator's rows; one that always failed has none."""
        return self._stacked(
            lambda study: study.tidy() if len(study.failures) < self.reps else None
        )

    def _stacked(self, part: Callable[[Study], Any]) -> Any:
        return pd.concat({name: part(study) for name, study in self._studies}, names=["estimator"])

    def _unconverged(self) -> int:
        return sum(study._unconverged() for _, study in self._studies)

    def _trouble(self) -> list[str]:
        return [f"{name}: {note}" for name, study in self._studies for note in study._trouble()]

    def _details(self) -> list[str]:
        return [f"{name}: {note}" for name, study in self._studies for note in study._details()]


@checked_keywords
def monte_carlo(
    generate: Callable[[np.random.Generator], Any],
    fit: Callable[[Any], Any] | Mapping[Any, Callable[[Any], Any]],
    *,
    reps: int,
    seed: int | np.random.Generator = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Study:
    """Measure the bias, RMSE and interval coverage of estimators by simulation.

    Parameters
    ----------
    generate : callable
        Takes a NumPy generator and returns a sample, such as those of `simulate`. Its ``truth``
        maps the names of parameters to their true values.
    fit : callable, or mapping of them by name
        Takes the sample and returns a fit; a frame indexed by parameter with the columns estimate,
        conf_low and conf_high, such as ``fit.tidy(vce="spatial")``; a fit's impacts, whose truth is
        the sample's ``true_impacts``; or a list of these. A mapping's functions all get the same
        samples, and the study's frames have an ``estimator`` level.
    reps : int
        The number of replications.
    seed : int or Generator
        Each replication has its own stream, so the result does not depend on the workers.
    n_jobs : int, optional
        The number of processes. By default every core, once the work proves long enough to
        repay starting them. An enclosing `joblib.parallel_config` can name a cluster instead.
    progress : bool, optional
        Show a progress bar; by default only for long work in a terminal or notebook.

    Returns
    -------
    Study
        With ``tidy()``, ``summary()``, ``replications`` and ``failures``. A replication that
        raises an error, or kills its worker, is counted as a failure. A fit that did not converge
        is counted too, and stays in the table. Either gives a warning.

    Raises
    ------
    EstimationError
        If every replication fails.

    See Also
    --------
    simulate : Samples whose truth is known.

    Notes
    -----
    Any object with a ``truth`` serves as a sample. Impacts under ``at``, ``change``, ``atmeans``,
    ``horizon``, ``on`` or ``elasticity`` have no truth, and are refused. A parameter with no finite
    estimate or interval fails alone. The fits' own warnings are only counted. A longer study begins
    with the samples of a shorter one.

    Examples
    --------
    >>> import spldv_py as sp
    >>> from libpysal.weights import lat2W
    >>> listw = lat2W(20, 20)
    >>> listw.transform = "r"
    >>> study = sp.monte_carlo(
    ...     lambda rng: sp.simulate.binary(listw, coef=[0, 1], lam=0.4, seed=rng),
    ...     lambda sample: sp.sbinary_gmm(sample.formula, sample.data, sample.listw),
    ...     reps=10,
    ... )
    >>> bool(abs(study.tidy().loc["lambda", "bias"]) < 0.1)
    True
    """
    several = isinstance(fit, Mapping)
    fits: dict[Any, Any] = dict(fit) if isinstance(fit, Mapping) and fit else {None: fit}
    for name, function in (("generate", generate), *(("fit", each) for each in fits.values())):
        if not callable(function):
            raise InputError(f"{name} is a {type(function).__name__}. Give a function.")
    streams = check_seed(seed).spawn(check_count("reps", reps))
    lost = [Replication(error="Its worker died, as one does when memory runs out.")] * len(fits)
    with progress_bar(progress, "Monte Carlo", len(streams), "replication"):
        runs = job_map(
            partial(_replicate, generate, list(fits.values())), streams, n_jobs, lost=lost
        )
    if all(each.error for run in runs for each in run):
        raise EstimationError(
            f"All {len(streams)} replications failed, the first with {runs[0][0].error}\n"
            "Call fit(generate(numpy.random.default_rng())) to see where."
        )
    studies = [(name, Study(own)) for name, own in zip(fits, zip(*runs, strict=True), strict=True)]
    study = studies[0][1]
    study = Comparison(study._replications, studies) if several else study
    if trouble := study._trouble():
        warn(f"{' '.join(trouble)} See the study's summary().", EstimateWarning)
    return study
