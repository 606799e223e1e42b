"""The data files that hold the studies' results, and Markdown tables for the manual."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

DATA = Path(__file__).parents[1] / "docs" / "data"
MEASURES = ("bias", "RMSE", "coverage")


def load(study: str) -> pd.DataFrame:
    """Read a study's data file."""
    return pd.read_csv(DATA / f"{study}.csv")


def save(study: str, table: pd.DataFrame, **design: Any) -> None:
    """Store one design's table, indexed by term, in place of its earlier rows.

    The keywords name the design, and become the first columns. A study can thus be run in parts.
    """
    rows = table.rename_axis("term").reset_index().assign(**design)
    rows = rows[[*design, *rows.columns.drop(list(design))]]
    DATA.mkdir(exist_ok=True)
    if (DATA / f"{study}.csv").exists():
        old = load(study)
        same = (old[list(design)] == pd.Series(design)).all(axis=1)
        place = same.idxmax() if same.any() else len(old)
        rows = pd.concat([old[:place], rows, old[place:][~same[place:]]])
    rows.to_csv(DATA / f"{study}.csv", index=False, float_format="%.4g", lineterminator="\n")


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]], labels: int = 1) -> str:
    """Lay out a table whose first ``labels`` columns are text, and the rest numbers."""
    rule = ["---"] * labels + ["--:"] * (len(header) - labels)
    return "\n".join(f"| {' | '.join(line)} |" for line in (header, rule, *rows))


def measures(row: Any) -> list[str]:
    """Format a row of a study's table, with Monte Carlo errors in brackets."""
    return [
        f"{row['bias']:+.3f} ({row['bias_se']:.3f})",
        f"{row['rmse']:.3f}",
        f"{row['coverage']:.2f} ({row['coverage_se']:.2f})",
    ]


def losses(studies: Iterable[Any]) -> str:
    """Say how many of the fits behind these studies' tables went wrong."""
    failed, unconverged = sum(table[["failures", "not_converged"]].max() for table in studies)
    return (
        f"Of all these fits {failed} failed, and {unconverged} did not converge and stay in the "
        "table."
    )
