"""Every example in the manual of R's spldv, ported line by line and held to R's output."""

import numpy as np
import pytest
from problems import reference

import spldv_py as sp
from spldv_py import rcompat as r
from spldv_py.errors import InputWarning

FORMULA = "CRIMED ~ INC + HOVAL"


@pytest.fixture(scope="module")
def oldcol():
    COL_OLD, COL_nb = sp.datasets.load_col_old()
    COL_OLD["CRIMED"] = (COL_OLD["CRIME"] > 35).astype(float)
    return {"data": COL_OLD, "listw": r.nb2listw(COL_nb, style="W")}


@pytest.fixture(scope="module")
def ts(oldcol):
    return r.sbinaryGMM(FORMULA, link="probit", **oldcol, type="twostep", verbose=True)


@pytest.fixture(scope="module")
def ris_sar(oldcol):
    return r.sbinaryRis(FORMULA, R=50, **oldcol, print_level=2)


def in_r(estimator, name):
    return next(case for case in reference("spldv_col_old")[estimator] if case["name"] == name)


def assert_matches(fit, estimator, name, within, **vce):
    """Estimates lie within this many standard errors of R's, and errors within this share."""
    case = in_r(estimator, name)
    errors = np.sqrt(np.diag(case.get(f"vcov_{vce.get('vce', 'robust')}") or case["vcov"]))
    assert max(abs(r.coef(fit) - list(case["coef"].values())) / errors) < within
    np.testing.assert_allclose(np.sqrt(np.diag(r.vcov(fit, **vce))), errors, rtol=within)
    assert f"{r.coef(fit).iloc[-1]:.4f}" in r.summary(fit, **vce)


def assert_effects_match(impacts, example, within):
    for effect, theirs in example["effects"].items():
        for variable, estimate in theirs["estimate"].items():
            ours = getattr(impacts, effect).estimate[variable]
            assert abs(ours - estimate) < within * theirs["se"][variable]
    assert "HOVAL" in r.summary(impacts)


def test_the_examples_of_sbinaryGMM(oldcol, ts):
    assert_matches(ts, "gmm", "twostep", 0.05)
    assert_matches(ts, "gmm", "twostep", 0.05, vce="efficient")
    os = r.sbinaryGMM(FORMULA, link="probit", **oldcol, type="onestep", verbose=True)
    assert_matches(os, "gmm", "onestep", 0.05)
    os_l = r.sbinaryGMM(
        FORMULA, link="logit", **oldcol, type="onestep", winitial="identity", verbose=True
    )
    assert_matches(os_l, "gmm", "onestep_logit_identity", 0.15)
    ts_wx = r.sbinaryGMM(
        "CRIMED ~ INC + HOVAL| INC + HOVAL", link="probit", **oldcol, type="twostep", verbose=False
    )
    assert_matches(ts_wx, "gmm", "twostep_durbin", 0.05)
    ts_c = r.sbinaryGMM(
        FORMULA, link="probit", **oldcol, type="twostep", verbose=True, cons_opt=True
    )
    assert_matches(ts_c, "gmm", "twostep_constrained", 0.05)


@pytest.mark.filterwarnings("ignore::spldv_py.errors.EstimateWarning")  # lambda is -1.38
def test_the_example_of_sbinaryLGMM(oldcol):
    lgmm = r.sbinaryLGMM("CRIMED ~ INC + HOVAL | INC", link="probit", nins=3, **oldcol)
    assert_matches(lgmm, "lgmm", "probit_nins3", 0.001)


def test_the_examples_of_sbinaryRis(oldcol, ris_sar):
    ris_sar_2 = r.sbinaryRis(FORMULA, R=50, **oldcol, varcov="sigma", print_level=2)
    ris_sdm = r.sbinaryRis("CRIMED ~ INC + HOVAL | INC + HOVAL", R=50, **oldcol, print_level=2)
    ris_sem = r.sbinaryRis("CRIMED ~ INC + HOVAL | INC", R=50, **oldcol, model="SEM")
    fits = {"sar": ris_sar, "sar_sigma": ris_sar_2, "sdm": ris_sdm, "sem": ris_sem}
    for name, fit in fits.items():
        assert_matches(fit, "ris", name, 0.005)
        assert r.logLik(fit) == pytest.approx(in_r("ris", name)["loglik"], abs=1e-4)


def test_the_examples_of_impacts(oldcol, ris_sar):
    ts = r.sbinaryGMM("CRIMED ~ INC + HOVAL| HOVAL", link="probit", **oldcol, type="twostep")
    usual, homoskedastic = in_r("gmm", "twostep_lag_hoval")["impacts"][:2]
    assert_effects_match(r.impacts(ts, type="delta"), usual, 0.05)
    with pytest.warns(sp.SpldvWarning, match="draws"):  # lambda is one standard error from 1
        assert_effects_match(r.impacts(ts, type="mc", R=100), usual, 0.05)
    assert_effects_match(r.impacts(ts, type="delta", vce="efficient"), usual, 0.05)
    ignoring = r.impacts(ts, type="delta", vce="efficient", het=False)
    assert_effects_match(ignoring, homoskedastic, 0.05)

    usual = in_r("ris", "sar")["impacts"][0]
    delta = r.impacts(ris_sar, method="delta")
    assert_effects_match(delta, usual, 0.005)
    errors = list(usual["effects"]["total"]["se"].values())
    np.testing.assert_allclose(delta.total.std_error, errors, rtol=0.005)
    assert_effects_match(r.impacts(ris_sar, method="mc", R=100), usual, 0.005)


def test_make_instruments(oldcol):
    theirs = reference("spldv_col_old")["make_instruments"]
    ours = r.make_instruments(oldcol["listw"], oldcol["data"][theirs["columns"]], q=theirs["q"])
    np.testing.assert_allclose(ours[: len(theirs["first_rows"])], theirs["first_rows"])


def test_the_methods_of_a_ris_fit(ris_sar):
    covariance, scores = np.array(in_r("ris", "sar")["vcov"]), r.estfun(ris_sar).to_numpy()
    np.testing.assert_allclose(np.linalg.inv(scores.T @ scores), covariance, rtol=0.01)
    np.testing.assert_allclose(r.bread(ris_sar), 49 * covariance, rtol=0.01)
    assert r.df_residual(ris_sar) == 45
    assert str(r.summary(ris_sar, eigentol=1e-12)) == str(ris_sar.summary())


def test_terms_are_the_formulas_not_the_columns(oldcol):
    fit = r.sbinaryLGMM("CRIMED ~ log(INC) + HOVAL + I(HOVAL^2) + factor(CP)", **oldcol)
    assert r.terms(fit) == ["log(INC)", "HOVAL", "I(HOVAL ^ 2)", "factor(CP)"]


def test_getSummary(ts, ris_sar):
    table, measures = r.getSummary(ris_sar, alpha=0.1).values()
    np.testing.assert_allclose(table.lwr, table.est - 1.6448536 * table.se)
    assert (table.lwr < table.upr).all()
    llf = in_r("ris", "sar")["loglik"]
    expected = [llf, -2 * llf, 8 - 2 * llf, 4 * np.log(49) - 2 * llf, 49]
    np.testing.assert_allclose(measures, expected, atol=1e-4)
    assert r.getSummary(ts)["sumstat"].dropna().to_dict() == {"N": 49}


def test_vce_ml_has_rs_default_method(ts):
    assert r.vcov(ts, "ml", R=100).equals(ts.vcov(vce="ml", method="bhhh", R=100))
    assert r.vcov(ts, vce="robust", method="bhhh", R=1000, tol_solve=1e-16).equals(ts.vcov())


@pytest.mark.parametrize("estimator", [r.sbinaryGMM, r.sbinaryRis])
def test_maxliks_arguments(estimator, oldcol, capsys):
    with pytest.warns(sp.ConvergenceWarning):
        assert estimator(FORMULA, **oldcol, iterlim=1).opt.iterations == 1
    assert estimator(FORMULA, **oldcol, control={"reltol": 1e-4}).model.tol == 1e-2
    assert estimator(FORMULA, **oldcol, reltol=1e-16, gradtol=1e-10).converged
    assert capsys.readouterr().out == ""
    with pytest.warns(InputWarning, match="has no effect"):
        estimator(FORMULA, **oldcol, method="bfgs", **{"print.level": 2})
    assert capsys.readouterr().out != ""
    with pytest.raises(sp.InputError, match="Keep one"):
        estimator(FORMULA, **oldcol, iterlim=5, maxiter=6)
    with pytest.raises(TypeError, match="Did you mean 'iterlim'"):
        estimator(FORMULA, **oldcol, iterlimit=5)


def test_subset_and_na_action_are_honoured(oldcol):
    data = oldcol["data"].assign(INC=lambda d: d.INC.mask(d.index == d.index[3]))
    omitted = r.sbinaryRis(FORMULA, data, oldcol["listw"], na_action="na.omit")
    chosen = r.sbinaryRis(FORMULA, **oldcol, subset=np.arange(49) != 3)
    assert omitted.nobs == 48
    assert r.coef(omitted).equals(r.coef(chosen))


def test_nb2listw(oldcol):
    links = oldcol["listw"].sparse.toarray() > 0
    binary = r.nb2listw(oldcol["listw"], style="B", zero_policy=True)
    np.testing.assert_array_equal(binary.sparse.toarray(), links)
    assert binary.id_order == oldcol["listw"].id_order
    np.testing.assert_allclose(r.nb2listw(links).toarray(), links / links.sum(1, keepdims=True))
    with pytest.raises(sp.InputError, match="'W', 'B'"):
        r.nb2listw(links, style="raw")


def test_arguments_that_only_r_needs_stay_out_of_the_main_interface(ris_sar):
    with pytest.raises(TypeError, match="method"):
        sp.impacts(ris_sar, method="delta")
    with pytest.raises(TypeError, match="eigentol"):
        ris_sar.summary(eigentol=1e-12)


def test_bad_input_is_refused(ts):
    with pytest.raises(sp.InputError, match="sbinaryRis"):
        r.logLik(ts)
    with pytest.raises(sp.InputError, match="Keep one"):
        r.impacts(ts, method="delta", type="mc")
    with pytest.raises(sp.InputError, match="is a Series"):
        r.summary(ts.params)
