"""Choosing and labelling a table's rows, whole terms, and Word and Excel files."""

import sys

import docx
import maketables
import numpy as np
import openpyxl
import pytest
from problems import knn_weights, probit_sample

import spldv_py as sp

W = knn_weights(180)
DATA = probit_sample(W, lam=0.3).assign(
    soil=np.resize(["clay", "loam", "sand"], 180), year=np.repeat([2001, 2002, 2003], 60)
)


def fit(right, data=DATA, **options):
    return sp.sbinary_ris(f"y ~ {right}", data, W, likelihood="ep", **options)


SMALL, LARGE = fit("x1"), fit("x1 + x2 + soil + factor(year) | x1 + soil")


def lines(table):
    """Return the labelled lines of the table, and of its footer."""
    (table,) = table._tables
    return [{row[0]: row[1:] for row in part if row[0]} for part in (table.rows, table.footer)]


def test_keep_orders_the_rows_and_hidden_factors_say_yes():
    table = sp.compare_models(
        [SMALL, LARGE],
        keep=["lambda", "x1", "soil"],
        rename={"x1": "Income", "soil": "Soil", "year": "Year effects"},
        caption="Adoption & soil",
    )
    body, footer = lines(table)
    assert list(body) == ["lambda", "Income", "Soil: loam", "Soil: sand"]
    assert body["Income"][1].rstrip("*") == f"{LARGE.params['x1']:.4f}"
    assert footer["Year effects"] == footer["lag_soil"] == ("no", "yes")
    assert str(table).startswith("Adoption & soil\n")
    assert r"\caption{Adoption \& soil}" in table.to_latex()


@pytest.mark.parametrize("name", ["year", "factor(year)"])
def test_drop_takes_a_row_or_a_whole_term(name):
    body, footer = lines(sp.compare_models([LARGE], drop=[name, "Intercept", "soil[T.sand]"]))
    gone = ("Intercept", "soil[T.sand]", "factor(year)[T.2002]", "factor(year)[T.2003]")
    assert list(body) == [x for x in LARGE.params.index if x not in gone]
    assert footer["year"] == ("yes",) and "soil" not in footer


def test_impacts_are_chosen_by_variable():
    table = sp.compare_models([LARGE.impacts(type="delta")], keep="x1", rename={"x1": "Income"})
    body, footer = lines(table)
    assert list(body) == ["Direct: Income", "Indirect: Income", "Total: Income"]
    assert footer["soil"] == ("yes",)


def test_renamed_impacts_keep_their_category_and_group():
    graded = DATA.assign(y=DATA["y"] + (DATA["x2"] > 0.5) * DATA["y"], late=DATA["year"] > 2001)
    ordered = sp.sordered("y ~ x1 + soil", graded, W, likelihood="ep")
    effects = ordered.impacts(type="delta", by="late")
    body, _ = lines(sp.compare_models([effects], rename={"x1": "Income", "soil": "Soil"}))
    assert len(body) == len(effects.tidy())
    assert {"Direct: 0, Income, False", "Total: 2, Soil: sand, True"} <= set(body)


CHOICE = sp.smultinomial("soil ~ x1 + factor(year)", DATA, W, fixed={"lambda": 0})


def test_a_renamed_term_keeps_its_equation():
    rename = {"x1": "Income", "year": "Years"}
    body, footer = lines(sp.compare_models([CHOICE], keep="x1", rename=rename))
    assert list(body) == ["loam: Income", "sand: Income"]
    assert footer["loam: Years"] == footer["sand: Years"] == ("yes",)


def test_a_prefix_stands_for_all_its_rows():
    body, _ = lines(sp.compare_models([CHOICE], drop="loam~"))
    assert list(body) == [x for x in CHOICE.params.index if not x.startswith("loam~")]
    with pytest.raises(sp.InputError, match="no row or term"):
        sp.compare_models([CHOICE], rename={"loam~": "Loam"})


@pytest.mark.parametrize("options", [{"keep": "soyl"}, {"drop": ["z"]}, {"rename": {"z": "Z"}}])
def test_unknown_names_are_refused(options):
    with pytest.raises(sp.InputError, match="no row or term"):
        sp.compare_models([LARGE], **options)


def test_intervals():
    table = sp.compare_models([SMALL], statistic="ci", digits=3)
    low, high = SMALL.conf_int().loc["x1"]
    assert f"[{low:.3f}, {high:.3f}]" in table and "95% intervals in brackets" in table
    assert f"[${low:.3f}$, ${high:.3f}$]" in table.to_latex()


@pytest.mark.filterwarnings("ignore::spldv_py.errors.InputWarning")
def test_a_row_holds_one_contrast():
    whole, part = (fit("scale(x1) + soil", subset=x) for x in (None, "soil != 'clay'"))
    body, _ = lines(sp.compare_models({"all": whole, "part": part, "again": whole}))
    filled = {label: [bool(cell) for cell in cells] for label, cells in body.items()}
    assert filled["soil[T.sand] (against clay)"] == filled["scale(x1) (as in all)"] == [1, 0, 1]
    assert filled["soil[T.sand] (against loam)"] == filled["scale(x1) (as in part)"] == [0, 1, 0]
    effects = [each.impacts(type="delta") for each in (whole, part)]
    assert "(against loam)" in sp.compare_models(effects)
    body, _ = lines(sp.compare_models([fit("x1 * soil"), fit("soil * x1 + x2")]))
    assert all(body["x1:soil[T.sand]"]) and "soil[T.sand]:x1" not in body


def test_wald_test_of_a_whole_term():
    dummies = ["soil[T.loam]", "soil[T.sand]"]
    b, V = LARGE.params[dummies], LARGE.vcov().loc[dummies, dummies]
    test = LARGE.wald_test("soil")
    assert (test.statistic, test.df) == (pytest.approx(b @ np.linalg.solve(V, b)), 2)
    assert LARGE.wald_test("year = 0, lag_soil; x1 = x2").df == 5
    curved = fit("x1 + poly(x2, 2) + x1:soil")
    assert [curved.wald_test(x).df for x in ("x1", "x2", "poly(x2,2)", "soil:x1")] == [1, 2, 2, 2]


def test_a_posteriors_stars_agree_with_its_summary():
    posterior = sp.sbinary_bayes("y ~ x1", DATA, W, chains=2, draws=1000, burn=200)
    assert "<0.001" in posterior.summary()
    assert lines(sp.compare_models([posterior]))[0]["x1"][0].endswith("***")


def test_maketables_shows_the_likelihood_and_no_empty_r_squared():
    shown = maketables.ETable([SMALL]).df.to_string()
    assert f"{SMALL.llf:.3f}" in shown and "R²" not in shown


LABELS = {"x1": "=SUM(A1)", "lambda": "#N/A", "Intercept": "<b>two\r\nlines\x07"}
TABLE = sp.compare_models({"+1": SMALL, "007": SMALL}, rename=LABELS, caption="=1+1", stars=False)


def test_word_has_every_cell_as_text(tmp_path):
    TABLE.to_docx(tmp_path / "t.docx")
    document = docx.Document(tmp_path / "t.docx")
    rows = [[cell.text for cell in row.cells] for row in document.tables[0].rows]
    assert document.paragraphs[0].text == "=1+1" and rows[0] == ["", "+1", "007"]
    assert [row[0] for row in rows[1:6:2]] == ["<b>two lines ", "=SUM(A1)", "#N/A"]
    assert rows[4][1] == f"({SMALL.bse['x1']:.4f})"


def test_excel_has_numbers_and_no_formula(tmp_path):
    TABLE.to_excel(tmp_path / "t.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    assert {cell.data_type for row in sheet for cell in row} == {"s", "n"}
    rows = {row[0]: row[1:] for row in sheet.values}
    assert rows["=SUM(A1)"][0] == round(SMALL.params["x1"], 4) and "#N/A" in rows
    assert rows["Observations"] == (180, 180) and (None, "+1", "007") in sheet.values


def test_every_summary_is_written_or_says_why_not(tmp_path, monkeypatch):
    for summary in (LARGE.summary(), LARGE.impacts(type="delta").summary()):
        summary.to_docx(tmp_path / "s.docx")
        summary.to_excel(tmp_path / "s.xlsx")
        assert len(docx.Document(tmp_path / "s.docx").tables) == len(summary._tables)
    with pytest.raises(sp.InputError, match="cannot be written"):
        TABLE.to_excel(tmp_path / "absent" / "t.xlsx")
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(ImportError, match=r"\[word\].*pip install python-docx"):
        TABLE.to_docx(tmp_path / "t.docx")
