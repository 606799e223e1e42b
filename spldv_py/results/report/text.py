"""A summary as plain text."""

import re
import textwrap
from collections.abc import Sequence

from spldv_py.results.report.tables import Row, Table

_NARROWEST = 78
_GAP = "   "
_NUMBER = re.compile(r"([(<]?-?\d[\d,]*)((?:\.\d+)?(?:e[+-]\d+)?\)?\**)")


def render(
    title: str, facts: Sequence[tuple[str, str]], tables: Sequence[Table], notes: Sequence[str]
) -> str:
    """Lay out the parts of a summary, between rules."""
    grids = [_grid(table) for table in tables]
    needed = [len(_GAP.join(grid[0])) for grid in grids]
    width = max([_NARROWEST if facts else 0, min(len(title), _NARROWEST), *needed])
    parts = [_facts(facts, width)] if facts else []
    parts += [_ruled(table, grid, width) for table, grid in zip(tables, grids, strict=True)]
    body = "\n\n".join("\n".join(line.rstrip() for line in part) for part in parts)
    remarks = [line for note in notes for line in _wrap(note, max(width, _NARROWEST))]
    heading = _wrap(title, max(width, _NARROWEST))
    return "\n".join(filter(None, [*heading, "=" * width, body, "=" * width, *remarks]))


def split_at_point(cell: str) -> tuple[str, str] | None:
    """Split a number before its decimal point; ``None`` if the cell is not a number.

    >>> split_at_point("(-12.5)")
    ('(-12', '.5)')
    """
    number = _NUMBER.fullmatch(cell)
    return (number[1], number[2]) if number else None


def _facts(facts: Sequence[tuple[str, str]], width: int) -> list[str]:
    indent = max(len(label) for label, _ in facts) + 3
    return [
        f"{label + ':' if number == 0 else '':{indent}}{line}"
        for label, value in facts
        for number, line in enumerate(_wrap(value, max(width - indent, 30)))
    ]


def _wrap(words: str, width: int) -> list[str]:
    return textwrap.wrap(words, width, break_long_words=False, break_on_hyphens=False)


def _ruled(table: Table, grid: list[Row], width: int) -> list[str]:
    """Spread the columns over the width, with rules below the header and above the footer."""
    gap, spare = divmod(width - sum(map(len, grid[0])), len(grid[0]) - 1)
    lines = [(" " * gap).join([label + " " * spare, *cells]) for label, *cells in grid]
    rule, end = ["-" * width], 1 + len(table.rows)
    caption = [table.caption] if table.caption else []
    return caption + lines[:1] + rule + lines[1:end] + (rule + lines[end:] if table.footer else [])


def _grid(table: Table) -> list[Row]:
    labels, *columns = zip(table.header, *table.rows, *table.footer, strict=True)
    widest = max(map(len, labels))
    padded = [[label.ljust(widest) for label in labels]]
    padded += [_aligned(column, len(table.rows)) for column in columns]
    return list(zip(*padded, strict=True))


def _aligned(column: Row, rows: int) -> list[str]:
    """Pad a column's cells to one width, with the decimal points of its body in line."""
    heading, cells, footer = column[0], list(column[1 : 1 + rows]), column[1 + rows :]
    halves = [split_at_point(cell) for cell in cells]
    after = max((len(half[1]) for half in halves if half), default=0)
    cells = [
        half[0] + half[1].ljust(after) if half else cell
        for half, cell in zip(halves, cells, strict=True)
    ]
    cells = [heading, *cells, *footer]
    width = max(map(len, cells))
    return [cell.rjust(width) for cell in cells]
