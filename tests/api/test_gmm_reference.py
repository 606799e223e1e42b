"""GMM, linearised GMM and the instruments on COL.OLD, against R and the exact optima."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import reference

import spldv_py as sp

R, EXACT = reference("spldv_col_old"), reference("exact_col_old")


def cases(listed):
    return pytest.mark.parametrize("case", listed, ids=[case["name"] for case in listed])


def values(named):
    return np.array(list(named.values()))


def fitted(case, col_old, **options):
    return sp.sbinary_gmm(case["formula"], *col_old, **case["options"], **options)


@pytest.mark.parametrize("gradient", [True, False])
@cases(EXACT["gmm"])
def test_gmm_finds_the_exact_optimum(case, gradient, col_old):
    fit, se = fitted(case, col_old, gradient=gradient), values(case["se"])
    assert fit.converged
    assert list(fit.params.index) == list(case["coef"])
    assert_allclose(fit.params / se, values(case["coef"]) / se, rtol=0, atol=0.001)
    assert_allclose(fit.bse, se, rtol=0.002)
    assert fit.objective == pytest.approx(case["objective"], rel=1e-4)
    if "se_efficient" in case:
        efficient = fit.tidy(vce="efficient")["std_error"]
        assert_allclose(efficient, values(case["se_efficient"]), rtol=0.002)


@cases(R["gmm"])
def test_gmm_is_near_r(case, col_old):
    fit, se = fitted(case, col_old), np.sqrt(np.diag(case["vcov_robust"]))
    allowed = 0.15 if case["options"].get("winitial") == "identity" else 0.05
    assert_allclose(fit.params / se, values(case["coef"]) / se, rtol=0, atol=allowed)
    assert fit.H.shape == (49, case["n_instruments"])


@cases([case for case in R["gmm"] if "first_step_coef" not in case])
def test_the_one_step_objective_is_rs_and_our_minimum_is_no_higher(case, col_old):
    at_r = fitted(case, col_old, start=values(case["coef"]), maxiter=0)
    assert_allclose(at_r.params, values(case["coef"]), rtol=1e-13)
    assert at_r.objective == pytest.approx(case["objective"], abs=1e-8)
    assert fitted(case, col_old).objective <= case["objective"]


@pytest.mark.filterwarnings("ignore::spldv_py.errors.EstimateWarning")
@cases(R["lgmm"])
def test_lgmm_matches_r(case, col_old):
    fit = sp.sbinary_lgmm(case["formula"], *col_old, **case["options"])
    se = np.sqrt(np.diag(case["vcov"]))
    assert_allclose(fit.params / se, values(case["coef"]) / se, rtol=0, atol=0.001)
    assert_allclose(fit.bse, se, rtol=0.001)
    assert_allclose(fit.vcov() / np.outer(se, se), case["vcov"] / np.outer(se, se), atol=0.002)
    assert fit.H.shape == (49, case["n_instruments"])


def test_instruments_match_r(col_old):
    case = R["make_instruments"]
    lags = sp.make_instruments(col_old.listw, col_old.data[case["columns"]], case["q"])
    assert list(lags) == case["names"]
    assert_allclose(lags.head(3), case["first_rows"], rtol=1e-11)
