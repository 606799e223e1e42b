"""Run one job in this process, and report its time, memory and accuracy."""

import os
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import spldv_py as sp
from benchmarks.speed.jobs import Job, all_jobs
from spldv_py.spatial.filter import SpatialFilter

# A call is repeated until either limit is reached. The first call may also import something, so
# a second one is given longer to start than later ones.
REPEATS = 15
SECONDS_FOR_SECOND, SECONDS_FOR_REPEATS = 4.0, 1.5


def measure_by_name(name: str, data_folder: Path | None) -> dict[str, Any]:
    """Measure a job; one that fails, as on a version that lacks its model, gives the reason."""
    try:
        return measure(next(job for job in all_jobs(data_folder) if job.name == name))
    except Exception as error:
        return {"failed": f"{type(error).__name__}: {error}"}


def measure(job: Job) -> dict[str, Any]:
    call, times, cpu_times, steps = job.prepare(), [], [], []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        while len(times) < REPEATS and sum(times) < (
            SECONDS_FOR_REPEATS if len(times) > 1 else SECONDS_FOR_SECOND
        ):
            outcome = None  # frees the last repeat's result
            if not call.reuses:
                getattr(SpatialFilter, "forget", bool)()  # earlier releases keep nothing
            start, cpu_start = time.perf_counter(), time.process_time()
            outcome = call.run()
            times.append(time.perf_counter() - start)
            cpu_times.append(time.process_time() - cpu_start)
            if job.table == "floors":
                steps.append(outcome)
    if steps:
        return pd.DataFrame(steps).min().to_dict()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    record = {
        "seconds": min(times),
        "cpu seconds": min(cpu_times),
        "gigabytes": peak / (1e9 if sys.platform == "darwin" else 1e6),
    }
    if caught:
        record["warnings"] = sorted({warning.category.__name__ for warning in caught})
    if len(call.truth):
        estimates = outcome if isinstance(outcome, pd.Series) else outcome.params
        record["error"] = float((estimates - call.truth).abs().max())
    if hasattr(outcome, "diagnostics"):
        record["effective"] = float(outcome.diagnostics()["ess_bulk"].min())
    return record


def measure_import() -> dict[str, Any]:
    """Time the package's import, in turns with that of its two heaviest dependencies."""
    # An installed package has its bytecode, so the first run must be free to write it.
    env = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}
    code = "import time; t = time.perf_counter(); import {}; print(time.perf_counter() - t)"

    def seconds(modules: str) -> float:
        command = [sys.executable, "-c", code.format(modules)]
        return float(subprocess.check_output(command, env=env, cwd=Path(sp.__file__).parents[1]))

    turns = [(seconds("spldv_py"), seconds("formulaic, scipy.optimize")) for _ in range(6)]
    ours, theirs = map(min, zip(*turns, strict=True))
    return {"seconds": ours, "ratio": ours / theirs}
