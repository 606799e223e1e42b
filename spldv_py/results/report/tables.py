"""Numbers as a reader wants to see them, and tables of them ready to be laid out."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from spldv_py.arrays import Floats
from spldv_py.inputs.options import check_count

STAR_LEVELS = (0.001, 0.01, 0.05)

TIDY_COLUMNS = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")

Row = tuple[str, ...]
INTERVAL_COLUMNS = ("estimate", "std_error", "conf_low", "conf_high")


def format_number(value: float, digits: int = 4) -> str:
    """Write ``digits`` decimals, unless the value's scale would make that useless.

    Small values keep ``digits - 1`` significant figures, so none is ever shown as zero.

    >>> [format_number(x) for x in (4.49252, -0.0012345, 2.5e-9, 12345.678, 3.2e9, 1127)]
    ['4.4925', '-0.00123', '2.500e-09', '12345.7', '3.200e+09', '1,127']
    """
    if isinstance(value, Integral):
        return f"{value:,}"
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    if value == 0:
        return f"{0:.{digits}f}"
    exponent, figures = math.floor(math.log10(abs(value))), max(digits - 1, 1)
    if not -4 <= exponent < 7:
        return f"{value:.{figures}e}"
    if exponent < 0:
        return f"{value:.{max(figures - 1 - exponent, digits)}f}"
    return f"{value:.{max(digits + 1 - max(exponent, 1), 0)}f}"


def format_p_value(p: float, digits: int = 4) -> str:
    """Write a probability, or the bound below which it lies.

    >>> format_p_value(0.03172), format_p_value(1e-9)
    ('0.0317', '<0.0001')
    """
    if math.isnan(p):
        return ""
    digits = max(digits, 3)
    least = 10.0**-digits
    return f"<{least:.{digits}f}" if p < least else f"{p:.{digits}f}"


def stars(p: float, levels: Sequence[float] = STAR_LEVELS) -> str:
    """Give a p-value one star for each level that it is under.

    >>> stars(0.004)
    '**'
    """
    return "*" * sum(p < level for level in levels)


@dataclass(frozen=True)
class Table:
    """Cells of plain text. The first column holds labels; ``footer`` goes below a rule."""

    header: Row
    rows: tuple[Row, ...]
    caption: str = ""
    footer: tuple[Row, ...] = ()


def normal_table(estimate: Floats, error: Floats, alpha: float) -> Floats:
    """Return the (m, 6) columns of ``tidy()``. What has no error has no test."""
    z = np.divide(estimate, error, out=np.full(len(error), np.nan), where=error > 0)
    margin = -ndtri(alpha / 2) * error
    p = 2 * ndtr(-np.abs(z))
    return np.column_stack([estimate, error, z, p, estimate - margin, estimate + margin])


def posterior_table(draws: Floats, alpha: float = 0.05) -> Floats:
    """Return the same columns for (D, m) draws; p is twice the smaller tail at zero."""
    table = normal_table(draws.mean(axis=0), (draws - draws[0]).std(axis=0, ddof=1), alpha)
    tail = np.minimum((draws <= 0).mean(axis=0), (draws >= 0).mean(axis=0))
    table[:, 3] = np.where(table[:, 1] > 0, np.minimum(2 * tail, 1), np.nan)
    table[:, 4:] = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0).T
    return table


def estimates_table(
    frame: pd.DataFrame,
    digits: int = 4,
    alpha: float = 0.05,
    caption: str = "",
    headings: Mapping[str, str] | None = None,
) -> Table:
    """Format a frame of numbers. Columns of ``tidy()`` get their usual headings."""
    digits = check_count("digits", digits)
    titles = {
        "estimate": "Estimate",
        "std_error": "Std. error",
        "statistic": "z",
        "p_value": "P>|z|",
        "conf_low": f"{50 * alpha:g}%",
        "conf_high": f"{100 - 50 * alpha:g}%",
        **(headings or {}),
    }
    columns = [[_cell(name, value, digits) for value in frame[name]] for name in frame.columns]
    header = ("", *(titles.get(name, str(name)) for name in frame.columns))
    return Table(header, tuple(zip(row_labels(frame.index), *columns, strict=True)), caption)


def row_labels(index: pd.Index) -> list[str]:
    """Write each entry of an index, of one level or several, as text."""
    return [", ".join(map(str, at)) if isinstance(at, tuple) else str(at) for at in index]


def _cell(column: str, value: float | str, digits: int) -> str:
    if isinstance(value, str):
        return value
    if column == "p_value":
        return format_p_value(value, digits)
    if column == "statistic" and abs(value) < 1e5:
        return f"{value:.{max(digits - 2, 2)}f}"
    return format_number(value, digits)
