from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spldv_py.results.report import latex
from spldv_py.results.report.summary import Summary
from spldv_py.results.report.tables import Table, format_number, format_p_value, stars

AWKWARD = r"<b>a_b</b> & 5% $x$ #{~^\}"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def everywhere(words):
    table = Table(("", words), ((words, "1.5"),), words, ((words, words),))
    return Summary(words, [(words, words)], [table], [words])


@settings(max_examples=300)
@given(st.floats(1, 9.999), st.integers(-300, 300), st.sampled_from([-1, 1]), st.integers(2, 8))
def test_a_number_of_any_scale_is_short_and_keeps_its_figures(figures, exponent, sign, digits):
    value = sign * figures * 10.0**exponent
    shown = format_number(value, digits)
    assert float(shown) == pytest.approx(value, rel=0.5001 * 10.0 ** (2 - digits), abs=0)
    assert len(shown) <= digits + 7


def test_special_numbers():
    shown = [format_number(x) for x in (0.0, -0.0, np.nan, np.inf, np.int64(12345))]
    assert shown == ["0.0000", "0.0000", "", "inf", "12,345"]
    assert [format_p_value(p) for p in (0.0, 1.0, np.nan)] == ["<0.0001", "1.0000", ""]
    assert [stars(p) for p in (0.0009, 0.009, 0.049, 0.05, np.nan)] == ["***", "**", "*", "", ""]


def test_text_lines_up_decimal_points():
    rows = (("a", "-12.5000**"), ("b", "(0.00123)"), ("long name", "1.000e-09"))
    lines = str(Summary("", (), [Table(("", "x"), rows)])).splitlines()
    assert len({line.index(".") for line in lines if "." in line}) == 1


def test_markup_in_any_part_stays_text_in_html():
    page = Page(everywhere(AWKWARD)._repr_html_())
    assert "b" not in page.tags
    assert page.texts.count(AWKWARD) == 9


def test_markup_in_any_part_stays_text_in_latex():
    escaped = (
        r"\textless{}b\textgreater{}a\_b\textless{}/b\textgreater{} \& 5\% \$x\$ "
        r"\#\{$\sim$\textasciicircum{}\textbackslash{}\}"
    )
    assert everywhere(AWKWARD).to_latex().count(escaped) == 9


def test_latex_sets_numbers_and_symbols_as_maths():
    table = Table(("", "x"), (("[0, 1)", "-2.500e-09**"), ("n", "1,127")))
    source = Summary("", (), [table]).to_latex()
    assert r"{}[0, 1) & $-2.500\times 10^{-9}$\rlap{$^{**}$} \\" in source
    assert r"n & $1{,}127$ \\" in source
    assert latex.escape("λ ≤ σ²") == r"$\lambda$ $\le$ $\sigma$$^2$"
