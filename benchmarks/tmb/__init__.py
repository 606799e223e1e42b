"""The race of `scount` against TMB."""

from benchmarks.tables import load, markdown


def summary() -> str:
    """Tabulate the stored race."""
    rows = []
    for (units, _), table in load("tmb").groupby(["units", "sample"], sort=False):
        ours, theirs = (table.set_index("term").loc[name] for name in ("scount", "TMB"))
        times = (f"{each['cpu_seconds']:.2f}" for each in (ours, theirs))
        distances = (
            f"{x:.2f}" for x in (ours["distance"], theirs["distance"], ours["distance_error"])
        )
        rows.append([f"{units:,}", f"{ours['zeros']:.0%}", *times, *distances])
    header = ["units", "zeros", "`scount`, s", "TMB, s", "`scount`, SE", "TMB, SE", "noise, SE"]
    return markdown(header, rows, labels=0)
