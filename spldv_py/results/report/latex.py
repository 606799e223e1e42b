"""A summary as LaTeX."""

import re
import unicodedata
from collections.abc import Sequence

from spldv_py.results.report.tables import Row, Table
from spldv_py.results.report.text import split_at_point


def _greek(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
    return f"$\\{name.title() if letter.isupper() else name.lower()}$"


_ESCAPES = str.maketrans(
    {symbol: "\\" + symbol for symbol in "&%$#_{}"}
    | {letter: _greek(letter) for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"}
    # TeX has no commands for the Greek letters that look like Latin ones.
    | dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
    | {
        "\\": r"\textbackslash{}",
        "~": r"$\sim$",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "ς": r"$\varsigma$",
        "ϑ": r"$\vartheta$",
        "ϕ": r"$\phi$",
        "ϵ": r"$\epsilon$",
        "\N{MICRO SIGN}": r"$\mu$",
        "\N{INCREMENT}": r"$\Delta$",
        "²": "$^2$",
        "−": "$-$",
        "±": r"$\pm$",
        "×": r"$\times$",
        "≤": r"$\le$",
        "≥": r"$\ge$",
        "→": r"$\to$",
        "∞": r"$\infty$",
        "′": "$'$",
        "\n": " ",
    }
)


def render(
    title: str, facts: Sequence[tuple[str, str]], tables: Sequence[Table], notes: Sequence[str]
) -> str:
    """Lay out the parts of a summary in one floating table."""
    lines = [r"\begin{table}[htbp]", r"\centering\small"]
    if title:
        lines.append(rf"\caption{{{escape(title)}}}")
    for table in tables:
        lines += [*_tabular(table), r"\par\medskip"]
    remarks = [f"{label}: {value.rstrip('.')}." for label, value in facts] + list(notes)
    if remarks:
        lines += [r"\begin{minipage}{0.9\linewidth}\footnotesize", *map(escape, remarks)]
        lines.append(r"\end{minipage}")
    return "\n".join([*lines, r"\end{table}", ""])


def escape(words: str) -> str:
    r"""Make text safe to typeset.

    >>> print(escape("lag_INC & 5%"))
    lag\_INC \& 5\%
    """
    return re.sub(r'"([^"]*)"', r"``\1''", unicodedata.normalize("NFC", words).translate(_ESCAPES))


def _tabular(table: Table) -> list[str]:
    count = len(table.header)
    lines = [rf"\begin{{tabular}}{{l{'r' * (count - 1)}}}"]
    if table.caption:
        lines.append(rf"\multicolumn{{{count}}}{{l}}{{\textbf{{{escape(table.caption)}}}}} \\")
    lines += [r"\toprule", _line([escape(heading) for heading in table.header])]
    for rows in filter(None, (table.rows, table.footer)):
        lines += [r"\midrule", *map(_row, rows)]
    return [*lines, r"\bottomrule", r"\end{tabular}"]


def _row(row: Row) -> str:
    return _line([escape(row[0]), *map(_cell, row[1:])])


def _line(cells: Sequence[str]) -> str:
    # After \\ or a rule, a leading bracket or star would be read as that command's argument.
    guard = "{}" if cells[0].lstrip().startswith(("[", "*")) else ""
    return guard + " & ".join(cells) + r" \\"


def _cell(cell: str) -> str:
    """Set a number in maths mode, with its stars hanging to the right of the column."""
    if (ends := re.fullmatch(r"\[(\S+), (\S+)\]", cell)) and all(
        map(split_at_point, ends.groups())
    ):
        return f"[{_cell(ends[1])}, {_cell(ends[2])}]"
    if split_at_point(cell) is None:
        return escape(cell)
    number = cell.rstrip("*")
    marks = rf"\rlap{{$^{{{cell[len(number) :]}}}$}}" if number != cell else ""
    number = re.sub(r"e([+-]\d+)", lambda power: rf"\times 10^{{{int(power[1])}}}", number)
    return f"${number.replace(',', '{,}')}${marks}"
