"""Measure each job in a process of its own, then print the tables and draw the plot."""

import argparse
import json
import multiprocessing
import os
import re
import statistics
import subprocess
import sys
from pathlib import Path
from typing import Any

from benchmarks.speed.jobs import all_jobs
from benchmarks.speed.measure import measure
from benchmarks.speed.report import plot, tables


def measure_by_name(name: str, data_folder: Path | None) -> dict[str, Any]:
    return measure(next(job for job in all_jobs(data_folder) if job.name == name))


def import_seconds(modules: str) -> float:
    code = f"import time; t = time.perf_counter(); import {modules}; print(time.perf_counter() - t)"
    # An installed package has its bytecode, so the first run must be free to write it.
    env = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, "-c", code]
    return min(float(subprocess.check_output(command, env=env)) for _ in range(7))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the jobs whose names match this pattern")
    parser.add_argument("--skip", default="^$", help="leave out these, such as '1,000,000'")
    parser.add_argument("--data", type=Path, help="the folder with the inflation-targeting data")
    parser.add_argument("--out", type=Path, default=Path("build/bench"), help="where results go")
    parser.add_argument("--keep", action="store_true", help="add to the results already there")
    args = parser.parse_args()

    args.out.mkdir(parents=True, exist_ok=True)
    store = args.out / "speed.json"
    results = json.loads(store.read_text()) if args.keep else {}
    jobs = all_jobs(args.data)
    yardstick, *others = jobs
    chosen = [
        j for j in others if re.search(args.only, j.name) and not re.search(args.skip, j.name)
    ]
    # Forked before any job has run, each worker starts with the imports and nothing else.
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        paces = [pool.apply(measure_by_name, (yardstick.name, args.data))]
        for job in chosen:
            results[job.name] = pool.apply(measure_by_name, (job.name, args.data))
            print(job.name, results[job.name], file=sys.stderr)
            store.write_text(json.dumps(results, indent=1))
            if job.must:
                paces.append(pool.apply(measure_by_name, (yardstick.name, args.data)))
    # One timing of the yardstick can be far off, and would scale every budget.
    results[yardstick.name] = {"seconds": statistics.median(pace["seconds"] for pace in paces)}
    store.write_text(json.dumps(results, indent=1))

    print(tables(jobs, results))
    plot(jobs, results, args.out / "speed.png")
    if re.search(args.only, "import"):
        ours, theirs = import_seconds("spldv_py"), import_seconds("formulaic, scipy.optimize")
        print(f"Import: {ours:.2f} s, {ours / theirs:.2f} times formulaic and scipy.optimize.")


if __name__ == "__main__":
    main()
