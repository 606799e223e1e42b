"""Whatever a column is called, its name stays text in plots and in TeX."""

import re
import warnings

import maketables
import matplotlib
import numpy as np
import pytest

import spldv_py as sp
from spldv_py.results.report.latex import escape

matplotlib.use("Agg")
from matplotlib import pyplot


@pytest.mark.parametrize("group", ["_kind", r"$\frac$ kind", "_$a_b_c$"])
def test_a_survival_plot_shows_names_as_they_are(col_old, group):
    sample, time = sp.simulate.duration(col_old.listw), "$year_a_b$"
    data = sample.data.rename(columns={"time": time})
    data[group] = np.where(data.groupby("unit").ngroup() % 2, "$1", "$2")
    with warnings.catch_warnings(action="ignore", category=sp.ConvergenceWarning):
        options = {"unit": "unit", "time": time, "draws": 10, "burn": 10, "chains": 1}
        ax = sp.sduration(sample.formula, data, sample.listw, **options).plot_survival(by=group)
    ax.figure.canvas.draw()  # these names are not valid mathematics
    texts = [*ax.get_legend().get_texts(), ax.xaxis.label]
    shown = {text.get_text().replace(r"\$", "$") for text in texts}
    assert shown == {f"{group} = $1", f"{group} = $2", "Kaplan-Meier", time}
    pyplot.close("all")


def test_every_greek_letter_can_be_typeset():
    capitals = "ΑΒΓΔΕΖΗΘΙΚΛΜΝΞΟΠΡΣΤΥΦΧΨΩ"
    assert escape(capitals.lower() + "ςµ\N{OHM SIGN}").isascii()
    assert escape(capitals).replace("$", "") == (
        r"AB\Gamma\DeltaEZH\ThetaIK\LambdaMN\XiO\PiP\SigmaT\Upsilon\PhiX\Psi\Omega"
    )
    assert escape("λ") == r"$\lambda$"


def test_maketables_gets_labels_that_compile_and_read_well(col_old, monkeypatch):
    data = col_old.data.rename(columns={"CRIMED": "high_crime", "HOVAL": "R&D_%"})
    data["city_part"] = np.where(data.X > 40, "east", "centre")
    data["is_north"] = np.where(data.Y > 35, "yes", "no")
    formula = "high_crime ~ INC + `R&D_%` + city_part + C(is_north):INC + I(INC^2) | INC"
    with warnings.catch_warnings(action="ignore", category=sp.SpldvWarning):
        fit = sp.sbinary_lgmm(formula, data, col_old.listw)
    tex = maketables.ETable([fit]).make(type="tex")
    assert not re.search(r"_|INC ?\^|R&D|(?<!\\)%", tex)
    for label in ("high crime", "lag INC", r"R\&D \%", "city part=east", "is north=yes"):
        assert label in tex
    assert "lag INC" in maketables.ETable([fit]).make(type="html")
    relabelled = maketables.ETable([fit], labels={"lag_INC": "Neighbours", "city_part": "Part"})
    assert {"Neighbours", "Part=east"} <= set(relabelled.df.index.get_level_values(-1))
    monkeypatch.setattr(maketables.MTable, "DEFAULT_LABELS", {"lag_INC": "Nearby income"})
    assert "Nearby income" in maketables.ETable([fit]).make(type="tex")
