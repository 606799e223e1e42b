"""The models that ours reduce to, as fitted by R's MASS, AER, spatialreg and lme4."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from problems import DATA, reference

import spldv_py as sp

CRIME, NEAREST = "CRIME ~ INC + HOVAL", DATA / "col_old_k8.gal"
PANEL, INDEPENDENT = {"unit": "id", "time": "t"}, {"fixed": {"lambda": 0}}


def in_r(name):
    case = reference("r_fits/fits")[name]
    return np.array(case["coef"]), np.array(case["vcov"]), case["loglik"]


def distance(fit, coef):
    free = fit.bse > 0
    return ((fit.params[free] - coef) / fit.bse[free]).abs().max()


def panel(col_old, balanced):
    rows = pd.read_csv(DATA / "col_old_panel.csv")
    position = pd.Index(col_old[1].id_order).astype(int).get_indexer(rows.id) + 1
    kept = (rows.t <= 1 + position % 5) & ~((position % 5 == 4) & (rows.t == 2))
    return rows if balanced else rows[kept]


def test_an_ordered_probit_without_dependence_is_polr(col_old):
    data = col_old[0].assign(GRADE=np.digitize(col_old[0].CRIME, [20, 35, 50]))
    fit = sp.sordered("GRADE ~ INC + HOVAL", data, col_old[1], **INDEPENDENT)
    coef, vcov, loglik = in_r("polr")
    # polr has no intercept, and a free first cut.
    ours = np.eye(5)[[2, 0, 1, 3, 4]]
    ours[[0, 3, 4], 2] = -1
    assert distance(fit, ours @ coef) < 1e-3
    assert_allclose(fit.bse.drop("lambda"), np.sqrt(np.diag(ours @ vcov @ ours.T)), rtol=1e-3)
    assert fit.llf == pytest.approx(loglik, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "left", "right"), [("left", 25, None), ("right", None, 45), ("both", 20, 50)]
)
def test_a_tobit_without_dependence_is_that_of_aer(col_old, name, left, right):
    fit = sp.stobit(CRIME, *col_old, left=left, right=right, **INDEPENDENT)
    coef, vcov, loglik = in_r(f"tobit_{name}")
    assert distance(fit, coef) < 1e-3
    # R's last error is that of log sigma.
    errors = np.sqrt(np.diag(vcov)) * [1, 1, 1, coef[-1]]
    assert_allclose(fit.bse.drop("lambda"), errors, rtol=1e-3)
    assert fit.llf == pytest.approx(loglik, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "lagged", "listw", "options"),
    [
        ("lagsarlm", "", NEAREST, {}),
        ("durbin", " | INC", NEAREST, {}),
        ("errorsarlm", "", NEAREST, {"model": "SEM"}),
        ("sacsarlm", "", None, {"model": "SARAR"}),
        ("sacsarlm_two", "", None, {"model": "SARAR", "listw2": NEAREST}),
    ],
)
def test_an_uncensored_tobit_is_the_linear_model_of_spatialreg(
    col_old, name, lagged, listw, options
):
    fit = sp.stobit(CRIME + lagged, col_old[0], listw or col_old[1], left=None, **options)
    coef, _, loglik = in_r(name)
    assert distance(fit, coef) < 1e-3
    assert (fit.llf, fit.llf_se) == pytest.approx((loglik, 0), abs=1e-6)
    assert "(exact)" in str(fit.summary())


@pytest.mark.filterwarnings("ignore:Some units are islands")
@pytest.mark.parametrize("likelihood", ["guided", "corrected"])
@pytest.mark.parametrize(
    ("name", "balanced", "options"),
    [
        ("glmer", True, {"effects": "random", **INDEPENDENT}),
        ("glmer_unbalanced", False, {"effects": "random", **INDEPENDENT}),
        ("glmer_correlated", False, {"effects": "correlated", **INDEPENDENT}),
        (
            "glmer_dynamic",
            True,
            {"effects": "correlated", "dynamic": True, "fixed": {"lambda": 0, "lag_previous": 0}},
        ),
    ],
)
def test_unit_effects_without_dependence_are_glmer(col_old, likelihood, name, balanced, options):
    data = panel(col_old, balanced)
    fit = sp.sbinary_ris("y ~ x", data, col_old[1], likelihood=likelihood, **PANEL, **options)
    coef, vcov, loglik = in_r(name)
    assert distance(fit, coef) < 0.06
    assert_allclose(fit.bse[fit.bse > 0][:-1], np.sqrt(np.diag(vcov)), rtol=0.08)
    assert fit.llf == pytest.approx(loglik, abs=0.1)


@pytest.mark.filterwarnings("ignore:Some units are islands")
def test_an_uncensored_tobit_with_unit_effects_is_lmer(col_old):
    data, options = panel(col_old, False), {"effects": "random", **PANEL, **INDEPENDENT}
    fit = sp.stobit("x ~ y", data, col_old[1], left=None, **options)
    coef, _, loglik = in_r("lmer")
    assert distance(fit, coef) < 1e-3
    assert fit.llf == pytest.approx(loglik, abs=1e-6)
