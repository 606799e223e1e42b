"""Markdown tables and the plot of time against size."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.speed.jobs import Job
from benchmarks.tables import markdown

Results = dict[str, dict[str, Any]]

NOMINAL_YARDSTICK = 0.06
# Recorded on an AMD EPYC with R 4.2.2 and one thread, where the yardstick takes about 0.06 s.
R_PEERS = {
    "R spldv, two-step GMM": {1_000: 22},
    "R spldv, RIS": {500: 13},
    "R spldv, LGMM": {100_000: 1.8},
    "R ProbitSpatial": {500: 0.16, 10_000: 11, 100_000: 320},
}
PLOTTED = ("LGMM", "two-step GMM", "RIS", "RIS ep", "dense NumPy GMM")


def tables(jobs: list[Job], results: Results) -> str:
    jobs = [job for job in jobs if job.name in results]
    slowness = results["yardstick, 10,000"]["seconds"] / NOMINAL_YARDSTICK

    def grid(table: str, title: str, cell: Callable[[dict[str, Any]], str]) -> str:
        cells = {(j.method, j.case): cell(results[j.name]) for j in jobs if j.table == table}
        cells = {key: text for key, text in cells.items() if text}
        methods, cases = (list(dict.fromkeys(key[i] for key in cells)) for i in (0, 1))
        rows = [[case, *(cells.get((method, case), "") for method in methods)] for case in cases]
        return markdown([title, *methods], rows)

    budgets = [budget_row(job, results[job.name], slowness) for job in jobs if job.must]
    return "\n\n".join(
        [
            f"The yardstick makes this machine {slowness:.2f} times as slow as the nominal one.",
            markdown(["job", "measured", "must", "aim", "peak GB"], budgets),
            grid("sizes", "seconds", lambda r: figure(r["seconds"])),
            grid("sizes", "peak GB", lambda r: f"{r['gigabytes']:.2f}"),
            grid("sizes", "largest error", lambda r: f"{r['error']:.3f}" if "error" in r else ""),
            grid("shapes", "seconds", lambda r: figure(r["seconds"])),
            grid("samplers", "seconds", lambda r: figure(r["seconds"])),
            grid("core", "seconds", lambda r: figure(r["seconds"])),
        ]
    )


def budget_row(job: Job, result: dict[str, Any], slowness: float) -> list[str]:
    assert job.must and job.aim
    if job.rate:
        values = result["effective"] / result["seconds"], job.must / slowness, job.aim / slowness
    else:
        values = result["seconds"], job.must * slowness, job.aim * slowness
    cells = [figure(value) + ("/s" if job.rate else " s") for value in values]
    return [job.name, *cells, f"{result['gigabytes']:.2f}"]


def figure(value: float) -> str:
    return f"{value:.0f}" if value >= 10 else f"{value:#.2g}"


def plot(jobs: list[Job], results: Results, path: Path) -> None:
    chart = Figure(figsize=(8, 4.5), layout="constrained")
    ax = chart.subplots()
    for method in PLOTTED:
        done = [j for j in jobs if (j.table, j.method) == ("sizes", method) and j.name in results]
        sizes = [int(job.case.replace(",", "")) for job in done]
        ax.loglog(sizes, [results[job.name]["seconds"] for job in done], "o-", label=method)
    for (peer, times), marker in zip(R_PEERS.items(), "sD^x", strict=True):
        ax.loglog(list(times), list(times.values()), f"{marker}:", color="0.25", label=peer)
    ax.set(xlabel="Units", ylabel="Seconds, from formula to standard errors")
    ax.grid(alpha=0.3)
    chart.legend(loc="outside right upper", frameon=False)
    chart.savefig(path, dpi=110)
