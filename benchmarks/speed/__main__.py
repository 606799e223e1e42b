"""Measure each job in a process of its own, and print the tables."""

import argparse
import multiprocessing
import re
import statistics
import sys
import time
from pathlib import Path
from typing import Any

SECONDS_BETWEEN_YARDSTICKS = 20


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    add = parser.add_argument
    add("--only", default="", help="run the jobs whose names match this regular expression")
    add("--skip", default="^$", help="leave out those that match this one, such as '1,000,000'")
    add("--budgets", action="store_true", help="run only the jobs with a budget, and their floors")
    add("--list", action="store_true", help="name the chosen jobs, and run none")
    add("--data", type=Path, help="the folder with the inflation-targeting data")
    add("--out", type=Path, default=Path("build/speed.json"), help="the file for the results")
    add("--keep", action="store_true", help="add to the results already in that file")
    add("--package", type=Path, help="time the spldv_py that is built in this other checkout")
    add("--before", type=Path, help="compare with the results in this file")
    add("--publish", action="store_true", help="store the results, and rewrite the manual")
    return parser.parse_args()


def run(names: list[str], data_folder: Path | None) -> dict[str, dict[str, Any]]:
    from benchmarks.speed.measure import measure_by_name, measure_import

    results, paces, last_paced = {}, [], -float("inf")
    # Forked before any job has run, each worker starts with the imports and nothing else.
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        for name in names:
            if name == "import":
                record = measure_import()
            else:
                record = pool.apply(measure_by_name, (name, data_folder))
            if "failed" not in record:
                results[name] = record = {key: rounded(value) for key, value in record.items()}
            print(name, record, file=sys.stderr)
            if time.monotonic() - last_paced > SECONDS_BETWEEN_YARDSTICKS or name == names[-1]:
                paces.append(pool.apply(measure_by_name, ("yardstick, 10,000", None))["seconds"])
                last_paced = time.monotonic()
    # One timing of the yardstick can be far off, and would scale every budget.
    for record in results.values():
        record["yardstick"] = rounded(statistics.median(paces))
    return results


def rounded(value: Any) -> Any:
    return float(f"{value:.4g}") if isinstance(value, float) else value


def main() -> None:
    args = arguments()
    if args.package:
        if not (args.package / "spldv_py").is_dir():
            sys.exit(f"{args.package} holds no spldv_py.")
        sys.path.insert(0, str(args.package.resolve()))
    # Only now is it settled which spldv_py these import.
    from benchmarks.speed import report
    from benchmarks.speed.jobs import BUDGETS, RATIOS, all_jobs

    jobs = all_jobs(args.data)[1:]
    if args.budgets:
        floors = {f"floor, {job.floor}" for job in jobs if job.name in BUDGETS}
        compared = {name for pair in RATIOS for name in pair}
        jobs = [job for job in jobs if job.name in {*BUDGETS, *floors, *compared}]
    names = [*(job.name for job in jobs), "import"]
    names = [n for n in names if re.search(args.only, n) and not re.search(args.skip, n)]
    if args.list:
        print(*names, sep="\n")
        return

    results = report.read(args.out) if args.keep else {}
    results |= run(names, args.data)
    report.write(args.out, results)
    print(*filter(None, report.tables(results).values()), sep="\n\n")
    if args.before:
        print("", report.comparison(report.read(args.before), results), sep="\n")
    if args.publish:
        report.write(report.FIGURES, report.read(report.FIGURES) | results)
        report.publish()


if __name__ == "__main__":
    main()
