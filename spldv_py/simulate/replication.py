"""One replication of a study: draw a sample, fit it, and set the estimates beside the truth."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats
from spldv_py.errors import EstimationError, InputError, collected_warnings, listing
from spldv_py.results.fits.bayesian import BayesianFit
from spldv_py.results.impacts import Impacts
from spldv_py.results.report.tables import row_labels

INTERVAL = ("estimate", "conf_low", "conf_high")
CHAIN_DIAGNOSTICS = ("raftery_lewis_i", "geweke_p")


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


def replicate(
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
    errors = table["std_error"].to_numpy(float)
    return Replication(tuple(table.index), values, converged, kinds, "", diagnostics, errors)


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
                f"{truth.name}. Leave out on= and elasticity=."
            )
        table = table.set_axis(row_labels(table.index))
        truth = truth.set_axis(row_labels(truth.index))
    table = table.loc[table.index.isin(truth.index)].reindex(columns=[*INTERVAL, "std_error"])
    if table.empty:
        raise InputError(f"the fit has none of the true parameters: {listing(truth.index)}.")
    return table.assign(truth=truth[table.index].to_numpy())
