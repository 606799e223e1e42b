"""The result of `monte_carlo`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats
from spldv_py.inputs.keywords import checked_keywords
from spldv_py.results.summary import Summary
from spldv_py.results.tables import estimates_table

INTERVAL = ("estimate", "conf_low", "conf_high")

_HEADINGS = {
    "truth": "Truth",
    "mean": "Mean",
    "bias": "Bias",
    "rmse": "RMSE",
    "coverage": "Coverage",
    "failures": "Failures",
}


@dataclass(frozen=True)
class Replication:
    """What one sample gave: a row of truth, estimate and interval per parameter, or an error."""

    terms: tuple[object, ...] = ()
    values: Floats = field(default_factory=lambda: np.empty((0, 4)))
    converged: bool = True
    warnings: frozenset[str] = frozenset()
    error: str = ""


class Study:
    """The outcome of a Monte Carlo study. Every frame that it hands out is a copy."""

    __slots__ = ("_replications",)

    def __init__(self, replications: Sequence[Replication]) -> None:
        self._replications = tuple(replications)

    @property
    def reps(self) -> int:
        """The number of replications, failed ones included."""
        return len(self._replications)

    @property
    def replications(self) -> pd.DataFrame:
        """Truth, estimate, interval and convergence, indexed by replication and parameter."""
        runs = self._replications
        counts = [len(run.terms) for run in runs]
        terms = pd.Index([term for run in runs for term in run.terms], tupleize_cols=False)
        index = pd.MultiIndex.from_arrays(
            [np.repeat(np.arange(len(runs)), counts), terms], names=["replication", "term"]
        )
        frame = pd.DataFrame(np.vstack([run.values for run in runs]), index, ["truth", *INTERVAL])
        return frame.assign(converged=np.repeat([run.converged for run in runs], counts))

    @property
    def failures(self) -> pd.Series:
        """The error of each replication that failed, indexed by its number."""
        errors = {number: run.error for number, run in enumerate(self._replications) if run.error}
        return pd.Series(errors, dtype=object, name="error").rename_axis("replication")

    def tidy(self) -> pd.DataFrame:
        """Return one row per parameter that has both a true value and an estimate.

        The columns are truth, mean, bias, rmse and coverage; failures, the replications that
        gave no finite estimate and interval; not_converged, the others whose fit did not
        converge; and bias_se, rmse_se and coverage_se, the Monte Carlo standard errors.
        """
        runs = self.replications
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
        }
        return pd.DataFrame(columns)

    @checked_keywords
    def summary(self, digits: int = 4) -> Summary:
        """Return a report that prints as text, shows as HTML and has ``to_latex()``."""
        tidy = self.tidy()
        main = tidy[list(_HEADINGS)].astype({"failures": str})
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
