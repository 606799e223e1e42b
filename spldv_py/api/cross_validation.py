"""`cross_validate`: score a model on outcomes that it was fitted without."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.api.bayes import sample_probit
from spldv_py.api.gmm import fit_gmm
from spldv_py.arrays import Bools
from spldv_py.errors import (
    EstimateWarning,
    EstimationError,
    InputError,
    SpldvError,
    collected_warnings,
    listing,
    warn,
)
from spldv_py.inputs.assembly import check_estimable
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.options import check_count, check_seed, checked_keywords
from spldv_py.inputs.stacked import StackedInputs
from spldv_py.results.fits.base import check_fit
from spldv_py.results.fits.bayes_probit import BayesProbitFit
from spldv_py.results.fits.gmm import GMMFit
from spldv_py.results.fits.likelihood import LikelihoodFit
from spldv_py.runtime.jobs import job_map
from spldv_py.runtime.progress import progress_bar
from spldv_py.samplers.chains import Schedule

Refittable = LikelihoodFit | GMMFit | BayesProbitFit
Fold = tuple[Bools, Bools]  # the rows to fit and the rows to score, in computing order


@checked_keywords
def cross_validate(
    fit: Any,
    folds: Any = 5,
    *,
    seed: int | np.random.Generator = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Fit the model again without each fold's outcomes, and score its predictions of them.

    Held-out rows stay in the model as neighbours whose outcome is unseen, so the weights are whole.

    Parameters
    ----------
    fit : fit
        By likelihood, by `sbinary_gmm` or by `sbinary_bayes`, without past outcomes.
    folds : int, str, array or splitter
        A number of random folds; a column, or a value for each row of the data, whose blocks are
        the folds; or a scikit-learn splitter, which is given the rows whose outcome was seen.
    seed : int or Generator
        Of the random folds, which are the same for all fits to the same rows, and of any sampler.
    n_jobs : int, optional
        The number of processes, as in `monte_carlo`.
    progress : bool, optional
        Show a progress bar; by default only for long work in a terminal or notebook.

    Returns
    -------
    DataFrame
        A row for each fold, with its ``nobs``, its mean ``log_score`` and the measures of
        ``goodness()``, for the prediction from the regressors. The columns that begin with
        ``conditional_`` score the prediction that also uses the outcomes that were fitted; they
        are NaN for a logit. A fold that cannot be fitted is NaN, and gives a warning.

    Raises
    ------
    InputError
        If the model cannot keep unseen rows, or ``folds`` does not divide the rows.
    EstimationError
        If no fold can be fitted.

    See Also
    --------
    monte_carlo : Judge an estimator on simulated samples.

    Examples
    --------
    >>> import spldv_py as sp
    >>> fit = sp.sbinary_ris("CRIMED ~ INC + HOVAL", *sp.datasets.load_col_old())
    >>> scores = sp.cross_validate(fit, folds=3)
    >>> scores["nobs"].tolist(), bool(scores["auc"].mean() > 0.8)
    ([17, 16, 16], True)
    """
    fit, root = _refittable(fit), check_seed(seed)
    parts = _folds(fit._inputs, folds, np.random.default_rng(root))
    with progress_bar(progress, "Cross-validation", len(parts), "fold"):
        jobs = zip(parts.values(), root.spawn(len(parts)), strict=True)
        results = dict(zip(parts, job_map(partial(_score, fit), jobs, n_jobs), strict=True))
    troubles = {fold: trouble for fold, (_, trouble) in results.items() if trouble}
    first = next(iter(troubles.values()), "")
    if not any(scores for scores, _ in results.values()):
        raise EstimationError(f"No fold could be fitted. The first gave: {first}")
    if troubles:
        warn(
            f"The fits without the folds {listing(troubles)} went wrong. The first gave: {first}",
            EstimateWarning,
        )
    index = pd.Index(list(parts), name="fold", tupleize_cols=False)
    table = pd.DataFrame([scores for scores, _ in results.values()], index)
    table.insert(0, "nobs", [int(scored.sum()) for _, scored in parts.values()])
    return table


def _refittable(fit: object) -> Refittable:
    inputs = check_fit("fit", fit)._inputs
    if inputs.origin.dynamic or inputs.origin.adoption:
        reason = "its regressors hold past outcomes, which would give the held-out ones away"
    elif not isinstance(fit, Refittable) or fit.model.options.get("likelihood") == "spldv":
        reason = "its estimator cannot keep rows whose outcome is unseen"
    else:
        return fit
    raise InputError(
        f"This fit cannot be cross-validated, because {reason}. Fit some rows or the earlier "
        "periods, and score the others with goodness(newdata) or predict(newdata)."
    )


def _folds(inputs: Inputs, folds: Any, rng: np.random.Generator) -> dict[Any, Fold]:
    seen = inputs.seen
    rows = inputs.data_order[seen[inputs.data_order]]
    if hasattr(folds, "split") and not isinstance(folds, str):
        return dict(enumerate(_split(inputs, folds, rows), 1))
    if isinstance(folds, Real):
        if (count := check_count("folds", folds, least=2)) > len(rows):
            raise InputError(f"folds is {count:,}, and there are {len(rows):,} outcomes. Lower it.")
        blocks = np.zeros(len(seen), dtype=int)
        blocks[seen] = 1 + rng.permutation(len(rows)) % count
    else:
        blocks = _blocks(inputs, folds)
    codes, labels = pd.factorize(blocks[seen], sort=True)
    if codes.min() < 0 or len(labels) < 2:
        raise InputError(
            "folds must put every row in one of two or more blocks. Fill in any that is missing."
        )
    fold = np.full(len(seen), -1)
    fold[seen] = codes
    return {label: (seen & (fold != j), fold == j) for j, label in enumerate(labels.tolist())}


def _blocks(inputs: Inputs, folds: Any) -> np.ndarray:
    if isinstance(folds, str):
        return inputs.column(folds)
    index = inputs.data.index
    if isinstance(folds, pd.Series) and not folds.index.equals(index) and folds.index.is_unique:
        folds = folds.reindex(index)
    if np.shape(folds) != (len(index),):
        raise InputError(
            "folds must be a number, a column's name, a scikit-learn splitter, or a block for each "
            f"of the data's {len(index):,} rows."
        )
    return np.asarray(folds)[inputs.rows]


def _split(inputs: Inputs, splitter: Any, rows: np.ndarray) -> Iterable[Fold]:
    try:
        splits = list(splitter.split(inputs.data.iloc[inputs.rows[rows]], inputs.y[rows]))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The splitter failed ({error}). For groups, give their column's name as folds."
        ) from error
    for train, test in splits:
        fitted, scored = (np.isin(np.arange(len(inputs.y)), rows[part]) for part in (train, test))
        yield fitted & ~scored, scored


def _score(
    fit: Refittable, job: tuple[Fold, np.random.SeedSequence]
) -> tuple[dict[str, float], str]:
    """Return a fold's scores, and what went wrong, if anything did."""
    (fitted, scored), stream = job
    kept, held_out = (np.where(rows, fit._inputs.y, np.nan) for rows in (fitted, scored))
    with collected_warnings():
        try:
            again = _refitted(fit, replace(fit._inputs, y=kept), stream)
            scores = again._held_out_scores(held_out)
        except SpldvError as error:
            return {}, str(error)
    if getattr(again, "_is_at_edge", False):
        return scores, "Its spatial parameter is at the boundary, and it is scored as it stands."
    return scores, "" if again.converged else "It did not converge, and is scored as it stands."


def _refitted(fit: Refittable, inputs: Inputs, stream: np.random.SeedSequence) -> Refittable:
    """Fit other outcomes by the same options, from a start that owes nothing to the first fit."""
    spec = fit._spec
    if isinstance(inputs, StackedInputs):
        inputs.check_estimable(inputs.latent_model(fit._dependence).holding(fit._free))
    else:
        check_estimable(inputs, "raise" if isinstance(fit, GMMFit) else "later")
    if isinstance(fit, GMMFit):
        return fit_gmm(inputs, spec, spec.options.get("fixed"))
    if isinstance(fit, BayesProbitFit):
        schedule = Schedule(spec.draws, spec.burn, spec.thin, spec.chains, stream)
        return sample_probit(inputs, spec.kind, spec.prior, spec.options.get("fixed"), schedule)
    maximum = fit._maximum.refit(inputs.latent_model(fit._dependence), afresh=True)
    return type(fit)(inputs, spec, fit._dependence, maximum.found, maximum.settings)
