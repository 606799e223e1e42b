"""A report that prints as text, shows as HTML in a notebook and converts to LaTeX."""

from collections.abc import Sequence
from dataclasses import dataclass

from spldv_py.results.pickles import Stored
from spldv_py.results.report import html, latex, text
from spldv_py.results.report.tables import Table


@dataclass(frozen=True, repr=False)
class Summary(Stored):
    """What ``summary()`` and `compare_models` return.

    Print it, leave it as the last line of a notebook cell, or call ``to_html()`` or
    ``to_latex()``. Names and labels are escaped, so they stay text in either language.
    """

    _title: str
    _facts: Sequence[tuple[str, str]] = ()
    _tables: Sequence[Table] = ()
    _notes: Sequence[str] = ()

    def __str__(self) -> str:
        return text.render(self._title, self._facts, self._tables, self._notes)

    __repr__ = __str__

    def __contains__(self, words: str) -> bool:
        return " ".join(words.split()) in " ".join(str(self).split())

    def to_html(self) -> str:
        """Return a fragment of HTML that needs no style sheet."""
        return html.render(self._title, self._facts, self._tables, self._notes)

    _repr_html_ = to_html

    def to_latex(self) -> str:
        """Return a LaTeX ``table`` environment. It needs the booktabs package."""
        return latex.render(self._title, self._facts, self._tables, self._notes)
