"""The parametric bootstrap: simulate outcomes from a fit, and fit each again."""

from collections import Counter
from functools import partial
from typing import Protocol

import numpy as np

from spldv_py.arrays import Bools, Floats
from spldv_py.errors import (
    EstimateWarning,
    EstimationError,
    SpldvError,
    SpldvWarning,
    collected_warnings,
)
from spldv_py.inputs.options import check_count, check_seed
from spldv_py.model.dependence import Dependence
from spldv_py.model.parameters import Parameters
from spldv_py.results.inference.hypothesis import CovarianceRoot
from spldv_py.runtime.jobs import job_map
from spldv_py.runtime.progress import progress_bar


class Replicable(Protocol):
    """A frequentist fit that offers ``vce="bootstrap"``."""

    _estimate: Floats
    _free: Bools
    _dependence: Dependence

    @property
    def _parameters(self) -> Parameters: ...

    def _replicate(self, rng: np.random.Generator) -> Floats:
        """Return every parameter of a refit to simulated outcomes, or raise `SpldvError`."""

    def _warn(self, message: str, category: type[SpldvWarning]) -> None: ...


def bootstrap_covariance(
    fit: Replicable,
    /,
    *,
    reps: int = 200,
    seed: int | np.random.Generator = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> CovarianceRoot:
    """Return the covariance of the free parameters over ``reps`` refits."""
    reps = check_count("reps", reps, least=2)
    require_admissible(fit, "the bootstrap")
    with progress_bar(progress, "Bootstrap", reps, "refit"):
        outcomes = job_map(partial(_attempt, fit), check_seed(seed).spawn(reps), n_jobs)
    refits = [each[fit._free] for each in outcomes if not isinstance(each, str)]
    if len(refits) < reps:
        reason = Counter(each for each in outcomes if isinstance(each, str)).most_common(1)[0][0]
        report = (
            f"{reps - len(refits)} of {reps} bootstrap refits failed, most often with: {reason}"
        )
        if len(refits) < max(reps / 2, 2):
            raise EstimationError(f"{report} Too few are left for a covariance: use another vce.")
        fit._warn(
            f"{report} Their covariance rests on the other {len(refits)}, and may be too small.",
            EstimateWarning,
        )
    deviations = (refits - np.mean(refits, axis=0)) / np.sqrt(len(refits) - 1)
    triangle = np.asarray(np.linalg.qr(deviations, mode="r"))
    return CovarianceRoot(np.pad(triangle.T, [(0, 0), (0, deviations.shape[1] - len(triangle))]))


def require_admissible(fit: Replicable, purpose: str) -> None:
    """Refuse to go on from an estimate that defines no model."""
    if not fit._dependence.admits(values := fit._estimate[fit._parameters.spatial]):
        raise EstimationError(
            f"{fit._dependence.describe(values)[0]} is inadmissible, so it defines no model for "
            f"{purpose}. Use sbinary_ris, or sbinary_gmm with cons_opt=True."
        )


def check_simulated(y: Floats) -> Floats:
    """Return simulated outcomes, unless they are all the same."""
    if np.nanmin(y) == np.nanmax(y):
        raise EstimationError("The simulated outcomes were all the same.")
    return y


def _attempt(fit: Replicable, stream: np.random.SeedSequence) -> Floats | str:
    try:
        with collected_warnings():
            return fit._replicate(np.random.default_rng(stream))
    except SpldvError as error:
        return str(error)
