"""`monte_carlo`: judge an estimator on many samples whose truth is known."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.errors import (
    EstimateWarning,
    EstimationError,
    InputError,
    collected_warnings,
    listing,
    warn,
)
from spldv_py.inputs.keywords import checked_keywords
from spldv_py.inputs.options import check_count, check_seed
from spldv_py.runtime.jobs import job_map
from spldv_py.runtime.progress import progress_bar
from spldv_py.simulate.study_result import INTERVAL, Replication, Study


@checked_keywords
def monte_carlo(
    generate: Callable[[np.random.Generator], Any],
    fit: Callable[[Any], Any],
    *,
    reps: int,
    seed: int | np.random.Generator = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Study:
    """Measure the bias, RMSE and interval coverage of an estimator by simulation.

    Parameters
    ----------
    generate : callable
        Takes a NumPy generator and returns a sample, such as those of `simulate`. Its ``truth``
        maps the names of parameters to their true values.
    fit : callable
        Takes the sample and returns a fit, or a frame indexed by parameter with the columns
        estimate, conf_low and conf_high, such as ``fit.tidy(vce="spatial")``.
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
        raises an error is counted as a failure. A fit that did not converge is counted too,
        and stays in the table. Either gives a warning.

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
    for name, function in (("generate", generate), ("fit", fit)):
        if not callable(function):
            raise InputError(f"{name} is a {type(function).__name__}. Give a function.")
    streams = check_seed(seed).spawn(check_count("reps", reps))
    with progress_bar(progress, "Monte Carlo", len(streams), "replication"):
        replications = job_map(partial(_replicate, generate, fit), streams, n_jobs)
    if all(each.error for each in replications):
        raise EstimationError(
            f"All {len(streams)} replications failed, the first with {replications[0].error}\n"
            "Call fit(generate(numpy.random.default_rng())) to see where."
        )
    study = Study(replications)
    if trouble := study._trouble():
        warn(f"{' '.join(trouble)} See the study's summary().", EstimateWarning)
    return study


def _replicate(
    generate: Callable[[np.random.Generator], Any],
    fit: Callable[[Any], Any],
    stream: np.random.SeedSequence,
) -> Replication:
    with collected_warnings() as caught:
        try:
            sample = generate(np.random.default_rng(stream))
            fitted = fit(sample)
            table = _beside_truth(sample, fitted)
        except Exception as error:  # the caller's functions can raise anything
            return Replication(error=f"{type(error).__name__}: {error}")
    kinds = frozenset(type(each).__name__ for each in caught)
    converged = bool(getattr(fitted, "converged", "ConvergenceWarning" not in kinds))
    return Replication(tuple(table.index), table.to_numpy(float), converged, kinds)


def _beside_truth(sample: Any, fitted: Any) -> pd.DataFrame:
    if not hasattr(sample, "truth"):
        raise InputError(f"generate returned a {type(sample).__name__}, which has no .truth.")
    table = fitted.tidy() if hasattr(type(fitted), "tidy") else fitted
    if not isinstance(table, pd.DataFrame) or not set(INTERVAL) <= set(table.columns):
        raise InputError(
            f"fit returned a {type(fitted).__name__}. Return a fit, or a frame with the columns "
            f"{listing(INTERVAL)}."
        )
    truth = pd.Series(sample.truth, dtype=float)
    table = table.loc[table.index.isin(truth.index), list(INTERVAL)]
    if table.empty:
        raise InputError(f"the fit has none of the true parameters: {listing(truth.index)}.")
    table.insert(0, "truth", truth[table.index].to_numpy())
    if not np.isfinite(table.to_numpy(float)).all(axis=1).any():
        raise EstimationError("no parameter had a finite estimate and interval.")
    return table
