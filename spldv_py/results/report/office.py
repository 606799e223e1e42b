"""A summary as a Word document or an Excel sheet. The user's text is only ever text there."""

import io
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from spldv_py.errors import InputError, import_extra
from spldv_py.results.report.tables import Row, Table

Facts = Sequence[tuple[str, str]]

_PLAIN_NUMBER = re.compile(r"-?(0|[1-9][\d,]*)(?:\.(\d+))?(e[+-]\d+)?")


def word(title: str, facts: Facts, tables: Sequence[Table], notes: Sequence[str]) -> Any:
    """Lay out the parts of a summary as a journal does: few rules, and the notes below."""
    docx = import_extra("docx", "word", "Writing a Word file", package="python-docx")
    document = docx.Document()
    style = document.styles["Normal"]
    style.font.name, style.font.size = "Times New Roman", docx.shared.Pt(10)
    style.paragraph_format.space_after, style.paragraph_format.line_spacing = 0, 1
    document.core_properties.author = document.core_properties.comments = ""
    for heading, table in [(title, None), *((table.caption, table) for table in tables)]:
        if heading:
            document.add_paragraph().add_run(heading).bold = True
        if table is not None:
            _word_table(docx, document, table)
            document.add_paragraph()
    for remark in (*(f"{label}: {value.rstrip('.')}." for label, value in facts), *notes):
        document.add_paragraph().add_run(remark).font.size = docx.shared.Pt(8)
    return document


def _word_table(docx: Any, document: Any, table: Table) -> None:
    lines = [table.header, *table.rows, *table.footer]
    grid, section = document.add_table(0, len(table.header)), document.sections[0]
    needs = [max(map(len, column)) + 3 for column in zip(*lines, strict=True)]
    room = section.page_width - section.left_margin - section.right_margin
    for column, need in zip(grid.columns, needs, strict=True):
        column.width = int(room * need / sum(needs))
    for at, line in enumerate(lines):
        row = grid.add_row()
        sides = ["top"] * (at in (0, 1, 1 + len(table.rows))) + ["bottom"] * (at == len(lines) - 1)
        for j, (cell, text) in enumerate(zip(row.cells, line, strict=True)):
            paragraph = cell.paragraphs[0]
            paragraph.add_run(text)
            paragraph.alignment = docx.enum.text.WD_ALIGN_PARAGRAPH.CENTER if j else None
            _rule(docx, cell, sides)
    # Word repeats a header row on each page.
    grid.rows[0]._tr.get_or_add_trPr().append(docx.oxml.OxmlElement("w:tblHeader"))


def _rule(docx: Any, cell: Any, sides: Sequence[str]) -> None:
    """Rule some sides of a cell, for which python-docx has no call."""
    if sides:
        edges = "".join(f'<w:{side} w:val="single" w:sz="6"/>' for side in sides)
        borders = f"<w:tcBorders {docx.oxml.ns.nsdecls('w')}>{edges}</w:tcBorders>"
        cell._tc.get_or_add_tcPr().append(docx.oxml.parse_xml(borders))


def excel(title: str, facts: Facts, tables: Sequence[Table], notes: Sequence[str]) -> Any:
    """Lay out the parts of a summary on one sheet. A number without stars or brackets is one."""
    openpyxl = import_extra("openpyxl", "excel", "Writing an Excel file")
    book, styles = openpyxl.Workbook(), openpyxl.styles
    sheet, rule = book.active, styles.Border(top=styles.Side("thin"))
    count = 0

    def write(
        line: Row = (), bold: bool = False, ruled: bool = False, numbers: bool = False
    ) -> None:
        nonlocal count
        count += 1
        for j, text in enumerate(line):
            cell = sheet.cell(count, j + 1)
            _fill(cell, text, as_number=numbers and j > 0)
            cell.font, cell.border = styles.Font(bold=bold), rule if ruled else styles.Border()
            cell.alignment = styles.Alignment("right" if j and (bold or numbers) else "left")

    for line in filter(any, [(title,), *facts]):
        write(line, bold=len(line) == 1)
    for table in tables:
        if count:
            write()
        if table.caption:
            write((table.caption,), bold=True)
        write(table.header, bold=True, ruled=True)
        for at, line in enumerate((*table.rows, *table.footer)):
            write(line, ruled=at in (0, len(table.rows)), numbers=True)
    write()
    for note in notes:
        write((note,))
    _widen(openpyxl, sheet, facts, tables)
    return book


def _widen(openpyxl: Any, sheet: Any, facts: Facts, tables: Sequence[Table]) -> None:
    lines = [x for table in tables for x in (table.header, *table.rows, *table.footer)]
    for line in (*lines, *(fact[:1] for fact in facts)):
        for j, text in enumerate(line):
            column = sheet.column_dimensions[openpyxl.utils.get_column_letter(j + 1)]
            column.width = max(column.width, len(text) + 2)


def _fill(cell: Any, text: str, as_number: bool) -> None:
    if as_number and (number := _PLAIN_NUMBER.fullmatch(text)):
        whole, decimals, exponent = number.groups("")
        cell.value = float(text.replace(",", ""))
        shape = ("#,##0" if "," in whole else "0") + (f".{'0' * len(decimals)}" if decimals else "")
        cell.number_format = shape + ("E+00" if exponent else "")
    elif text:
        cell.value = text
        # Otherwise "=A1" is a formula and "#N/A" an error, now or when the cell is edited.
        cell.data_type, cell.quotePrefix = "s", True


def save(document: Any, path: Any) -> None:
    """Write a finished document or workbook, so that a failure leaves an older file whole."""
    content = io.BytesIO()
    document.save(content)
    if hasattr(path, "write"):
        path.write(content.getvalue())
        return
    try:
        Path(os.path.expanduser(path)).write_bytes(content.getvalue())
    except (OSError, TypeError, ValueError) as error:
        raise InputError(
            f"The file cannot be written ({error}). Check the path, and close it if it is open."
        ) from None
