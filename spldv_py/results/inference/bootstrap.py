"""The parametric bootstrap: simulate outcomes from a fit, and fit each again."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from spldv_py.arrays import Bools, Floats
from spldv_py.errors import EstimationError, SpldvError, collected_warnings
from spldv_py.results.inference.hypothesis import CovarianceRoot
from spldv_py.runtime.jobs import job_map

Replicate = Callable[[np.random.Generator], Floats]
"""Returns every parameter of a refit to simulated outcomes, or raises `SpldvError`."""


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
