import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from problems import knn_weights, probit_sample

import spldv_py as sp
from spldv_py.errors import EstimateWarning, MissingExtraError
from spldv_py.inputs.options import check_fixed, check_start

matplotlib.use("Agg")
from matplotlib import pyplot

FORMULA = "CRIMED ~ INC + HOVAL"


@pytest.fixture(scope="module")
def gmm():
    yield sp.sbinary_gmm(FORMULA, *sp.datasets.load_col_old(), type="twostep")
    pyplot.close("all")


@pytest.fixture(scope="module")
def plain():
    return sp.sbinary_ris(FORMULA, *sp.datasets.load_col_old(), fixed={"lambda": 0})


def test_inference_is_statsmodels_when_lambda_is_fixed_at_zero(plain, col_old):
    probit = smf.probit(FORMULA, col_old.data).fit(disp=False)
    columns = [probit.params, probit.bse, probit.tvalues, probit.pvalues, probit.conf_int(0.1)]
    np.testing.assert_allclose(plain.tidy(0.1)[:-1], np.column_stack(columns), rtol=1e-4)
    assert plain.df_resid == probit.df_resid
    expected = probit.wald_test("INC = 2 * HOVAL", use_f=False, scalar=True).statistic
    assert plain.wald_test("INC = 2 * HOVAL").statistic == pytest.approx(expected, rel=1e-4)


def test_a_fixed_parameter_is_shown_as_such_and_cannot_be_tested(plain):
    assert "lambda 0.0000 fixed" in plain.summary()
    assert "nan" not in str(plain.summary()).lower()
    with pytest.raises(sp.InputError, match="lambda, which was fixed"):
        plain.wald_test("lambda = INC")


def test_vce_reaches_every_method(gmm):
    error = np.sqrt(gmm.vcov(vce="efficient").loc["lambda", "lambda"])
    assert error != gmm.bse["lambda"]
    assert gmm.tidy(vce="efficient").std_error["lambda"] == error
    assert np.ptp(gmm.conf_int(vce="efficient").loc["lambda"]) == pytest.approx(3.919928 * error)
    assert f"{error:.4f}" in gmm.summary(vce="efficient")
    test = gmm.wald_test("lambda = 0", vce="efficient")
    assert test.statistic == pytest.approx((gmm.params["lambda"] / error) ** 2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"vce": "robst"}, "'robust', 'efficient'"),
        ({"cve": "efficient"}, "Did you mean 'vce'"),
        ({"digit": 2}, "Did you mean 'digits'"),
        ({"vce": "efficient", "method": "bhhh"}, "no option 'method'"),
        ({"alpha": 95}, "below 1"),
        ({"digits": 0}, "whole number"),
    ],
)
def test_a_wrong_option_lists_the_choices(gmm, options, cause):
    with pytest.raises(sp.InputError, match=cause):
        gmm.summary(**options)


def test_the_summary_states_what_was_fitted(gmm):
    for words in ("SAR", "probit", "49", "row-standardised", "Converged: yes", FORMULA):
        assert words in gmm.summary()
    assert "0.50 " in str(gmm.summary(digits=2))
    assert "5% 95%" in gmm.summary(alpha=0.1)


def test_the_summary_shows_coefficients_of_any_scale(col_old):
    data = col_old.data.assign(INC=lambda d: d.INC * 1e9, HOVAL=lambda d: d.HOVAL * 1e-11)
    summary = sp.sbinary_lgmm(FORMULA, data, col_old.listw).summary()
    assert "-3.721e-10" in summary  # R's are -0.3721 and -0.04186
    assert "-4.186e+09" in summary


def test_trouble_is_a_warning_and_stays_in_the_summary(col_old):
    with pytest.warns(sp.ConvergenceWarning) as caught:
        fit = sp.sbinary_gmm(FORMULA, *col_old, maxiter=1)
    assert caught[0].filename == __file__
    assert "Converged: NO" in fit.summary()
    assert "NOT converged" in repr(fit)
    W = knn_weights(400)
    with pytest.warns(EstimateWarning, match="inadmissible"):
        fit = sp.sbinary_lgmm("y ~ x1 + x2", probit_sample(W, lam=0.85), W)
    assert "inadmissible" in fit.summary()


def test_the_plot_shows_the_intervals(gmm):
    ax = pyplot.subplots()[1]
    assert gmm.plot(ax, terms=["lambda", "INC"], alpha=0.1) is ax
    assert [label.get_text() for label in ax.get_yticklabels()] == ["lambda", "INC"]
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(ends, gmm.conf_int(0.1).loc[["lambda", "INC"]])
    with pytest.raises(sp.InputError, match="Did you mean 'INC'"):
        gmm.plot(terms="inc")
    with pytest.raises(sp.InputError, match="one matplotlib Axes"):
        gmm.plot(pyplot.subplots(2)[1])


def test_plotting_without_matplotlib_gives_the_install_command(gmm, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(MissingExtraError, match=r"pip install matplotlib$"):
        gmm.plot()


def test_values_by_name_or_by_position():
    names = ["Intercept", "x", "lambda"]
    for start in ([1, 2, 0.5], pd.Series([1, 2, 0.5]), {"lambda": 0.5, "x": 2, "(Intercept)": 1}):
        assert check_start(start, names).tolist() == [1, 2, 0.5]
    for start, cause in [([1, 2], "3 parameters"), ([1, np.nan, 0], "finite"), ({"z": 1}, "'z'")]:
        with pytest.raises(sp.InputError, match=cause):
            check_start(start, names)
    with pytest.raises(sp.InputError, match="mapping"):
        check_fixed([0], names)
