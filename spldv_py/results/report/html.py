"""A summary as HTML. Styles are inline, because notebooks strip style sheets."""

from collections.abc import Sequence
from html import escape

from spldv_py.results.report.tables import Row, Table
from spldv_py.results.report.text import split_at_point

_TABLE = '<table style="border-collapse:collapse;margin:0.6em 0;font-variant-numeric:tabular-nums">'
_RULE = "border-top:1px solid #888;"


def render(
    title: str, facts: Sequence[tuple[str, str]], tables: Sequence[Table], notes: Sequence[str]
) -> str:
    """Lay out the parts of a summary in one ``div``."""
    # The classes stop MathJax from reading two dollar signs in labels as a formula.
    lines = ['<div class="spldv tex2jax_ignore mathjax_ignore" style="max-width:54em">']
    if title:
        lines.append(f'<p style="font-size:115%;font-weight:bold;margin:0">{escape(title)}</p>')
    if facts:
        lines += [_TABLE, *(_fact(*fact) for fact in facts), "</table>"]
    for table in tables:
        lines += _table(table)
    lines += [f'<p style="font-size:90%;margin:0.3em 0">{escape(note)}</p>' for note in notes]
    return "\n".join([*lines, "</div>"])


def _fact(label: str, value: str) -> str:
    style = "text-align:left;vertical-align:top;padding:0.1em 1.4em 0.1em 0"
    return (
        f'<tr><th style="{style};white-space:nowrap">{escape(label)}</th>'
        f'<td style="{style}">{escape(value)}</td></tr>'
    )


def _table(table: Table) -> list[str]:
    lines = [_TABLE]
    if table.caption:
        style = "caption-side:top;text-align:left;font-weight:bold"
        lines.append(f'<caption style="{style}">{escape(table.caption)}</caption>')
    header = "".join(_cell("th", escape(heading), "right") for heading in table.header)
    lines.append(f'<thead style="{_RULE}"><tr>{header}</tr></thead>')
    body = [max(map(_decimal_width, column)) for column in zip(*table.rows, strict=True)]
    for rows in filter(None, (table.rows, table.footer)):
        widths = body if rows is table.rows else [0] * len(table.header)
        lines.append(f'<tbody style="{_RULE}border-bottom:1px solid #888">')
        lines += [*(_row(row, widths) for row in rows), "</tbody>"]
    return [*lines, "</table>"]


def _row(row: Row, widths: Sequence[float]) -> str:
    numbers = "".join(
        # Padding for the digits that a number lacks keeps the decimal points in line.
        _cell("td", escape(cell), "right", max(widest - own, 0) if own else 0)
        for cell, own, widest in zip(row[1:], map(_decimal_width, row[1:]), widths[1:], strict=True)
    )
    return f"<tr>{_cell('td', escape(row[0]), 'left')}{numbers}</tr>"


def _decimal_width(cell: str) -> float:
    """Measure, in digits, what follows a number's whole part. Other signs are narrower."""
    _, tail = split_at_point(cell) or ("", "")
    return sum(1 if sign.isalnum() else 0.75 for sign in tail)


def _cell(tag: str, content: str, side: str, spare: float = 0) -> str:
    style = f"text-align:{side};white-space:nowrap;padding:0.15em {1 + spare:g}ch 0.15em 1ch"
    return f'<{tag} style="{style}">{content}</{tag}>'
