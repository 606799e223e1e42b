"""Run one job in this process, and report its time, memory and accuracy."""

import resource
import sys
import time
import warnings
from typing import Any

import pandas as pd

from benchmarks.speed.jobs import Job

REPEATS = 5
SECONDS_FOR_REPEATS = 4.0


def measure(job: Job) -> dict[str, Any]:
    call, times = job.prepare(), []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        while len(times) < REPEATS and sum(times) < SECONDS_FOR_REPEATS:
            outcome = None  # frees the last repeat's result
            start = time.perf_counter()
            outcome = call.run()
            times.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    record = {
        "seconds": min(times),
        "gigabytes": peak / (1e9 if sys.platform == "darwin" else 1e6),
        "warnings": sorted({str(warning.message) for warning in caught}),
    }
    if len(call.truth):
        estimates = outcome if isinstance(outcome, pd.Series) else outcome.params
        record["error"] = float((estimates - call.truth).abs().max())
    if hasattr(outcome, "diagnostics"):
        record["effective"] = float(outcome.diagnostics()["ess_bulk"].min())
    return record
