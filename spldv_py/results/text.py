"""A summary as plain text."""

import re
import textwrap
from collections.abc import Sequence

from spldv_py.results.tables import Row, Table

_NARROWEST = 78
_NUMBER = re.compile(r"([(<]?-?\d[\d,]*)((?:\.\d+)?(?:e[+-]\d+)?\)?\**)")


def render(
    title: str, facts: Sequence[tuple[str, str]], tables: Sequence[Table], notes: Sequence[str]
) -> str:
    """Lay out the parts of a summary, between rules."""
    grids = [_grid(table) for table in tables]
    width = max([_NARROWEST if facts else 40, len(title), *(len(grid[0]) for grid in grids)])
    parts = [_facts(facts, width)] if facts else []
    parts += [_ruled(table, grid, width) for table, grid in zip(tables, grids, strict=True)]
    body = "\n\n".join("\n".join(line.rstrip() for line in part) for part in parts)
    remarks = [line for note in notes for line in _wrap(note, max(width, _NARROWEST))]
    return "\n".join(filter(None, [title, "=" * width, body, "=" * width, *remarks]))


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


def _ruled(table: Table, grid: list[str], width: int) -> list[str]:
    rule, end = ["-" * width], 1 + len(table.rows)
    caption = [table.caption] if table.caption else []
    return caption + grid[:1] + rule + grid[1:end] + (rule + grid[end:] if table.footer else [])


def _grid(table: Table) -> list[str]:
    labels, *columns = zip(table.header, *table.rows, *table.footer, strict=True)
    widest = max(map(len, labels))
    padded = [[label.ljust(widest) for label in labels], *map(_aligned, columns)]
    return ["   ".join(row) for row in zip(*padded, strict=True)]


def _aligned(column: Row) -> list[str]:
    """Pad a column's cells to one width, with the decimal points in line."""
    heading, *cells = column
    halves = [split_at_point(cell) for cell in cells]
    after = max((len(half[1]) for half in halves if half), default=0)
    cells = [
        half[0] + half[1].ljust(after) if half else cell
        for half, cell in zip(halves, cells, strict=True)
    ]
    width = max(map(len, [heading, *cells]))
    return [cell.rjust(width) for cell in [heading, *cells]]
