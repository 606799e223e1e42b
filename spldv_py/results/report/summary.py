"""A report that prints as text, shows as HTML in a notebook and goes to LaTeX, Word and Excel."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass

from spldv_py.results.pickles import Stored
from spldv_py.results.report import html, latex, office, text
from spldv_py.results.report.tables import Row, Table

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]+")


@dataclass(frozen=True, repr=False)
class Summary(Stored):
    """What ``summary()`` and `compare_models` return.

    Print it, leave it as the last line of a notebook cell, or convert it. Names and labels stay
    text in every format.
    """

    _title: str
    _facts: Sequence[tuple[str, str]] = ()
    _tables: Sequence[Table] = ()
    _notes: Sequence[str] = ()

    def _parts(self) -> tuple[str, list[tuple[str, str]], list[Table], list[str]]:
        """Return what is to be laid out, with no line break or control code in any text."""

        def rows(lines: Sequence[Row]) -> tuple[Row, ...]:
            return tuple(tuple(map(_in_line, line)) for line in lines)

        tables = [
            Table(rows([x.header])[0], rows(x.rows), _in_line(x.caption), rows(x.footer))
            for x in self._tables
        ]
        facts = [(_in_line(label), _in_line(value)) for label, value in self._facts]
        return _in_line(self._title), facts, tables, list(map(_in_line, self._notes))

    def __str__(self) -> str:
        return text.render(*self._parts())

    __repr__ = __str__

    def __contains__(self, words: str) -> bool:
        return " ".join(words.split()) in " ".join(str(self).split())

    def to_html(self) -> str:
        """Return a fragment of HTML that needs no style sheet."""
        return html.render(*self._parts())

    _repr_html_ = to_html

    def to_latex(self) -> str:
        """Return a LaTeX ``table`` environment. It needs the booktabs package."""
        return latex.render(*self._parts())

    def to_docx(self, path: str | os.PathLike[str]) -> None:
        """Write a Word file. It needs the ``word`` extra."""
        office.save(office.word(*self._parts()), path)

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write an Excel file, with the numbers as printed. It needs the ``excel`` extra."""
        office.save(office.excel(*self._parts()), path)


def _in_line(words: str) -> str:
    return _CONTROL.sub(" ", words)
