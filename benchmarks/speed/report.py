"""Tables of the results. `python -m benchmarks.speed.report` puts the stored ones in the manual."""

import json
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.speed.jobs import (
    BUDGETS,
    IMPORT_BUDGET,
    NOMINAL_YARDSTICK,
    RATIOS,
    Budget,
    Job,
    all_jobs,
)
from benchmarks.tables import DATA, markdown

Record = dict[str, Any]
Results = dict[str, Record]

FIGURES = DATA / "speed.json"
JOBS = {job.name: job for job in all_jobs(Path())}

# The pairs of a factorisation and a selected inverse in a fit's floor.
FLOOR_PAIRS = 4
STEPS = ("analysis", "factorisation", "selected inverse")

# One run each, on the standard problem and two cores of an AMD EPYC:
# R 4.2.2 with OpenBLAS; spldv 0.2.0; ProbitSpatial 1.1 with varcov="precision"; spatialprobit 1.0.4
# with 500 draws after 100.
R_SECONDS = {
    "two-step GMM, 1,000": ("spldv", 7.4),
    "LGMM, 100,000": ("spldv", 0.89),
    "RIS spldv, 500": ("spldv", 12),
    "impacts, delta, 1,000": ("spldv", 4.9),
    "RIS, 500": ("ProbitSpatial", 0.31),
    "RIS, 10,000": ("ProbitSpatial", 8.5),
    "RIS, 100,000": ("ProbitSpatial", 234),
    "SARAR, 1,000": ("ProbitSpatial", 4.4),
}
R_EFFECTIVE_RATE = {"Bayesian probit, 10,000": ("spatialprobit", 1.3)}
# Seconds and effective draws of samplers whose counterpart here is a likelihood: no ratio applies.
R_SAMPLERS = {
    "Tobit, 10,000": ("spatialprobit", 52, 110),
    "ordered, 10,000": ("spatialprobit", 97, 1),
}
PLOTTED = ("LGMM", "two-step GMM", "RIS", "ordered", "SARAR")


def read(path: Path) -> Results:
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def write(path: Path, results: Results) -> None:
    """Write one job to a line, so that a change shows as a short difference."""
    lines = (
        json.dumps({name: record}, ensure_ascii=False)[1:-1] for name, record in results.items()
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def table(name: str) -> str:
    """Quote one of the stored results' `tables`."""
    return tables(read(FIGURES))[name]


def quote(job: str, what: str = "seconds") -> str:
    """Quote a job's stored ``seconds`` or ``gigabytes``, with the unit."""
    return f"{figure(read(FIGURES)[job][what])} {'s' if what == 'seconds' else 'GB'}"


def tables(results: Results) -> dict[str, str]:
    """Return each table that the results fill, under the name of its place in the manual."""

    def seconds(record: Record) -> str:
        return figure(record["seconds"])

    def error(record: Record) -> str:
        return f"{record['error']:.3f}" if "error" in record else ""

    return {
        "budgets": budgets(results),
        "growth": growth(results),
        "R": against_r(results),
        "seconds": grid(results, "sizes", "seconds", seconds),
        "memory": grid(results, "sizes", "peak memory, GB", lambda r: f"{r['gigabytes']:.2f}"),
        "errors": grid(results, "sizes", "largest distance from the truth", error),
        "floors": floors(results),
        "shapes": grid(results, "shapes", "seconds, n = 10,000", seconds, by_case=True),
        "calls": calls(results),
        "samplers": grid(results, "samplers", "seconds, by units", seconds),
    }


def grid(
    results: Results, table: str, title: str, cell: Callable[[Record], str], by_case: bool = False
) -> str:
    cells = {
        (job.case, job.method) if by_case else (job.method, job.case): cell(results[job.name])
        for job in measured(results, table)
    }
    cells = {key: text for key, text in cells.items() if text}
    rows, columns = (list(dict.fromkeys(key[i] for key in cells)) for i in (0, 1))
    if not by_case:
        columns.sort(key=size)
    lines = [[row, *(cells.get((row, column), "") for column in columns)] for row in rows]
    return markdown([title, *columns], lines) if lines else ""


def size(case: str) -> int:
    return int(case.replace(",", ""))


def measured(results: Results, table: str) -> list[Job]:
    return [job for job in JOBS.values() if job.table == table and job.name in results]


def budgets(results: Results) -> str:
    rows = [budget_row(name, results) for name in BUDGETS if name in results]
    if record := results.get("import"):
        ratio, budget = record["ratio"], IMPORT_BUDGET
        shown = f"{record['seconds']:.2f} ({ratio:.2f}×)", f"{budget.must}×", f"{budget.aim}×"
        rows.append(["import", verdict(budget, ratio, 0), *shown, "", ""])
    if not rows:
        return ""
    pace = statistics.median(record["yardstick"] for record in results.values())
    header = ["job", "meets", "seconds", "must", "aim", "peak GB", "times its floor"]
    return (
        f"The yardstick took {pace:.3f} s, so the budgets are {pace / NOMINAL_YARDSTICK:.2f} times "
        f"their nominal values.\n\n{markdown(header, rows, labels=2)}"
    )


def budget_row(name: str, results: Results) -> list[str]:
    record, budget = results[name], BUDGETS[name]
    seconds, slowness = record["seconds"], record["yardstick"] / NOMINAL_YARDSTICK
    met = verdict(budget, seconds / slowness, record["gigabytes"])
    # A short chain is timed by its iterations, and is not meant to converge.
    if "ConvergenceWarning" in record.get("warnings", ()) and JOBS[name].table != "samplers":
        met = "not converged"
    limits = [
        "" if time is None else figure(time * slowness) + (f", {memory:g} GB" if memory else "")
        for time, memory in ((budget.must, budget.must_gb), (budget.aim, budget.aim_gb))
    ]
    multiple = ""
    if steps := results.get(f"floor, {JOBS[name].floor}"):
        multiple = figure(seconds / floor_seconds(steps))
    return [name, met, figure(seconds), *limits, f"{record['gigabytes']:.2f}", multiple]


def growth(results: Results) -> str:
    rows = []
    for (name, other), budget in RATIOS.items():
        if name in results and other in results:
            times = results[name]["seconds"] / results[other]["seconds"]
            limits = f"{budget.must:g}", f"{budget.aim:g}"
            rows.append([name, other, verdict(budget, times, 0), figure(times), *limits])
    header = ["job", "against", "meets", "times as long", "must", "aim"]
    return markdown(header, rows, labels=3) if rows else ""


def verdict(budget: Budget, time: float, gigabytes: float) -> str:
    if time > budget.must or gigabytes > (budget.must_gb or gigabytes):
        return "neither"
    return (
        "aim" if time <= (budget.aim or 0) and gigabytes <= (budget.aim_gb or gigabytes) else "must"
    )


def floor_seconds(steps: Record) -> float:
    return steps["analysis"] + FLOOR_PAIRS * (steps["factorisation"] + steps["selected inverse"])


def floors(results: Results) -> str:
    rows = []
    for job in measured(results, "floors"):
        steps, peer = results[job.name], results.get(f"CHOLMOD, {job.case}")
        times = [*(steps[step] for step in STEPS), floor_seconds(steps)]
        rows.append([job.case, *map(figure, times), figure(peer["seconds"]) if peer else ""])
    return markdown(["seconds", *STEPS, "floor", "CHOLMOD's factorisation"], rows) if rows else ""


def calls(results: Results) -> str:
    rows = []
    for job in measured(results, "calls"):
        record = results[job.name]
        effective = f"{record['effective']:,.0f}" if "effective" in record else ""
        rows.append([job.method, job.case, figure(record["seconds"]), effective])
    return markdown(["job", "size", "seconds", "effective draws"], rows, labels=2) if rows else ""


def against_r(results: Results) -> str:
    rows = []
    for name, (package, theirs) in R_SECONDS.items():
        if name in results:
            ours = results[name]["seconds"]
            rows.append([name, package, f"{theirs:g} s", f"{figure(ours)} s", ratio(theirs / ours)])
    for name, (package, theirs) in R_EFFECTIVE_RATE.items():
        if name in results:
            ours = results[name]["effective"] / results[name]["seconds"]
            rates = f"{theirs:g} effective draws/s", f"{figure(ours)}/s"
            rows.append([name, package, *rates, ratio(ours / theirs)])
    for name, (package, seconds, effective) in R_SAMPLERS.items():
        if name in results:
            theirs = f"{seconds} s for {effective:g} effective draws"
            rows.append([name, package, theirs, f"{figure(results[name]['seconds'])} s", ""])
    return markdown(["job", "R package", "R", "here", "times as fast"], rows, 2) if rows else ""


def comparison(before: Results, after: Results) -> str:
    rows = []
    for name, new in after.items():
        if "seconds" in new and (old := before.get(name)):
            times = old["seconds"], new["seconds"], old["seconds"] / new["seconds"]
            memory = (f"{r['gigabytes']:.2f}" if "gigabytes" in r else "" for r in (old, new))
            rows.append([name, *map(figure, times), *memory])
    return markdown(
        ["job", "before, s", "after, s", "times as fast", "before, GB", "after, GB"], rows
    )


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 9.95 else f"{value:#.2g}"


def ratio(value: float) -> str:
    return figure(float(f"{value:.2g}"))


def plot(results: Results, path: Path) -> None:
    from matplotlib.figure import Figure

    def sizes(names: list[str]) -> list[int]:
        return [size(JOBS[name].case) for name in names]

    chart = Figure(figsize=(8, 4.5), layout="constrained")
    ax = chart.subplots()
    for colour, method in enumerate(PLOTTED):
        names = [job.name for job in measured(results, "sizes") if job.method == method]
        times = [results[name]["seconds"] for name in names]
        ax.loglog(sizes(names), times, f"C{colour}o-", label=method)
    for colour, method in enumerate(PLOTTED):
        if names := [name for name in R_SECONDS if JOBS[name].method == method]:
            times, package = [R_SECONDS[name][1] for name in names], R_SECONDS[names[0]][0]
            label = f"{'likelihood' if method == 'RIS' else method} in R's {package}"
            ax.loglog(sizes(names), times, f"C{colour}s:", mfc="none", label=label)
    ax.set(xlabel="Units", ylabel="Seconds, from formula to standard errors")
    ax.grid(alpha=0.3)
    chart.legend(loc="outside right upper", frameon=False)
    chart.savefig(path, dpi=110)


def publish() -> None:
    """Redraw the plot, and rewrite the pages that quote this module."""
    from tools import manual

    plot(read(FIGURES), DATA.parent / "img" / "speed.png")
    for page in manual.WITH_RESULTS:
        if "<!-- from benchmarks.speed.report:" in page.read_text(encoding="utf-8"):
            manual.rewrite(page)


if __name__ == "__main__":
    publish()
