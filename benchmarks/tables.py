"""Markdown tables for the manual."""

from collections.abc import Iterable, Sequence
from typing import Any

MEASURES = ("bias", "RMSE", "coverage")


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
