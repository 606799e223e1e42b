"""Predictions and impacts against the stored output of R's spldv 0.2.0 on COL.OLD."""

import pickle

import numpy as np
import pandas as pd
import pytest
from oracles.effects import Dense
from problems import reference
from scipy import stats

import spldv_py as sp
from spldv_py import rcompat as r

R = reference("spldv_0_2_col_old")
CASES = [name for name, case in R.items() if isinstance(case, dict)]
REGIONS = [name for name in CASES if "from_region_20_INC" in R[name]]
DATA, LISTW = sp.datasets.load_col_old()
FORMULA = "CRIMED ~ INC + HOVAL"


def as_in_r(name, data=DATA):
    """Return a fit held at R's estimates, and R's covariance."""
    case = R[name]
    fit = r.sbinaryGMM(case["formula"], data, LISTW, start=case["coef"], iterlim=0)
    return fit, np.array(case["vcov"])


def assert_matches(table, *expected):
    for column, key, tolerance in (("estimate", "estimate", 1e-7), ("std_error", "se", 1e-5)):
        values = np.concatenate([each[key] for each in expected])
        np.testing.assert_allclose(table[column], values, rtol=0, atol=tolerance)


@pytest.fixture(scope="module")
def fit():
    return r.sbinaryGMM(FORMULA, DATA, LISTW, type="twostep", fastmom=False)


@pytest.mark.parametrize("name", CASES)
def test_predictions_at_rs_estimates(name):
    case, richer = R[name], DATA.assign(INC=DATA.INC + 1)
    fit = r.sbinaryGMM(case["formula"], DATA, LISTW, start={"lambda": 0}, iterlim=0)
    for key, options in {
        "predict": {},
        "predict_nohet": {"het": False},
        "predict_inc_plus_1": {"newdata": richer},
    }.items():
        ours = r.predict(fit, theta=case["coef"], **options)
        np.testing.assert_allclose(ours, case[key], rtol=0, atol=1e-7)


def test_errors_of_predictions():
    case = R["ris_R50"]
    ours = r.predict(
        r.sbinaryRis(FORMULA, DATA, LISTW, R=50, start=case["coef"], iterlim=0), ses=True
    )
    assert_matches(
        ours, {"estimate": case["predict"], "se": case["predict_se_by_numeric_jacobian"]}
    )


def test_predictions_with_a_series_other_parameters_and_another_covariance(fit):
    W, Z = LISTW.sparse.toarray(), fit.X.to_numpy()

    def dense(theta):
        B = sum(np.linalg.matrix_power(theta[-1] * W, power) for power in range(3))
        return stats.norm.cdf(B @ Z @ theta[:-1] / np.linalg.norm(B, axis=1))

    theta = np.r_[fit.params[:-1], 0.7]
    jacobian = np.array([dense(theta + h) - dense(theta - h) for h in 1e-6 * np.eye(4)]) / 2e-6
    variances = np.einsum("ai,ab,bi->i", jacobian, fit.vcov(vce="efficient"), jacobian)
    ours = r.predict(
        fit, ses=True, vce="efficient", theta={"lambda": 0.7}, approximation=True, pw=2
    )
    assert_matches(ours, {"estimate": dense(theta), "se": np.sqrt(variances)})


@pytest.mark.parametrize("name", CASES)
def test_average_impacts(name):
    fit, vcov = as_in_r(name)
    assert_matches(r.impacts(fit, vcov, result="summary").tidy(), R[name]["impacts_exact"])


@pytest.mark.parametrize("name", REGIONS)
def test_impacts_from_one_region(name):
    (fit, vcov), case = as_in_r(name), R[name]

    def table(variable, **options):
        return r.impacts(
            fit, vcov, result="from.region", variable=variable, from_unit=20, **options
        ).tidy()

    assert_matches(table("INC", dydx="numeric"), case["from_region_20_INC"])
    assert_matches(table("INC", change=[10, 20]), case["from_region_20_INC_change_10_20"])
    assert_matches(table("CP"), case["from_region_20_CP"]["factor(CP)1"])


@pytest.mark.parametrize("name", REGIONS)
def test_cumulative_impacts(name):
    (fit, vcov), W = as_in_r(name), LISTW.sparse.toarray()
    options = {"result": "cumulative", "variable": "INC", "from_unit": 20, "Q": 3}
    table = r.impacts(fit, vcov, **options).tidy()
    assert table.loc[3].index.equals(DATA.index)
    Z = fit.X.to_numpy()
    slope = (fit.X.columns == "INC") + (fit.X.columns == "INC:HOVAL") * DATA.HOVAL.iloc[19]

    def effects(theta):
        B = np.cumsum([np.linalg.matrix_power(theta[-1] * W, q) for q in range(4)], axis=0)
        sd = np.sqrt((B * B).sum(axis=2))
        density = np.exp(-((B @ Z @ theta[:-1] / sd) ** 2) / 2) / np.sqrt(2 * np.pi)
        return (density / sd * B[:, :, 19] * (slope @ theta[:-1])).ravel()

    steps = 1e-30j * np.eye(len(vcov))
    jacobian = np.array([effects(fit.params.to_numpy() + h).imag / 1e-30 for h in steps])
    exact = np.sqrt(np.einsum("ai,ab,bi->i", jacobian, vcov, jacobian))
    np.testing.assert_allclose(table.std_error, exact, rtol=0, atol=1e-9)

    # R differentiates numerically, and two of its errors miss the exact ones by just over 1e-5.
    theirs = pd.concat(map(pd.DataFrame, R[name]["cumulative_20_INC_Q3"].values()))
    np.testing.assert_allclose(table.estimate, theirs.estimate, rtol=0, atol=1e-7)
    assert np.count_nonzero(abs(table.std_error - theirs.se.to_numpy()) > 1e-5) <= 2


def test_from_unit_counts_the_rows_of_the_data():
    fit, vcov = as_in_r("gmm_manual", DATA[::-1])
    effects = pickle.loads(pickle.dumps(r.impacts(fit, vcov, result="from.region", from_unit=30)))
    assert_matches(effects.tidy().loc["INC"][::-1], R["gmm_manual"]["from_region_20_INC"])
    assert "row labelled 1020" in r.summary(effects)


def test_without_result_a_factor_keeps_our_contrast():
    fit, vcov = as_in_r("gmm_manual")
    expected = fit.impacts(vcov=vcov, type="delta").tidy()
    assert r.impacts(fit, vcov, type="delta").tidy().equals(expected)
    assert expected.estimate["total", "CP[T.1]"] == pytest.approx(0.877, abs=1e-3)


def test_given_draws_are_the_ones_used(fit):
    draws = fit.params.to_numpy() * np.random.default_rng(0).uniform(0.9, 1.1, (5, 4))
    dense = Dense(LISTW.sparse.toarray(), lambda d, W: [1, d.INC, d.HOVAL], draws[0])
    slopes = np.array([dense.at(theta).slopes(DATA, "INC") for theta in draws])
    labelled = pd.DataFrame(draws, columns=fit.params.index).iloc[:, [2, 0, 3, 1]]
    averages = r.impacts(fit, result="summary", draws=labelled)
    np.testing.assert_allclose(averages.draws["total", "INC"], slopes.sum((1, 2)) / 49, rtol=1e-3)
    region = r.impacts(fit, result="from.region", variable="INC", from_unit=3, draws=draws)
    np.testing.assert_allclose(region.tidy().std_error, slopes[:, :, 2].std(0, ddof=1), atol=1e-5)
    assert len(r.impacts(fit, draws=7).draws) == 7


@pytest.mark.parametrize("fixed", ["lambda", ["lambda"], [4], [False, False, False, True]])
def test_fixed_as_maxlik_takes_it(fixed):
    expected = r.sbinaryGMM(FORMULA, DATA, LISTW, fixed={"lambda": 0.25})
    ours = r.sbinaryGMM(FORMULA, DATA, LISTW, start=[3, -0.2, 0, 0.25], fixed=fixed)
    assert (ours.params["lambda"], ours.bse["lambda"]) == (0.25, 0)
    np.testing.assert_allclose(ours.params, expected.params, atol=1e-5)
    with pytest.raises(sp.InputError, match="start has none"):
        r.sbinaryGMM(FORMULA, DATA, LISTW, fixed=fixed)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"result": "regions"}, "'from.region'"),
        ({"result": "from.region"}, "from_unit="),
        ({"result": "from.region", "from_unit": 0}, "1 or more"),
        ({"result": "from.region", "from_unit": 1020}, "for an id"),
        ({"result": "from.region", "from_unit": 1, "Q": 2}, "leave Q out"),
        ({"result": "cumulative", "from_unit": 1, "approximation": True}, "cannot apply"),
        ({"from_unit": 1}, "needs result"),
        ({"change": (1, 2)}, "name the variable"),
        ({"variable": "INC", "change": "sd"}, r"\(from, to\) pair"),
        ({"dydx": "analytic"}, "'exact'"),
        ({"draws": np.ones((5, 3))}, "a column for each"),
        ({"draws": 10, "type": "delta"}, "Keep one"),
        ({"eps": 1e-7}, "Its options are"),
    ],
)
def test_bad_options_are_refused(options, message, fit):
    with pytest.raises(sp.InputError, match=message):
        r.impacts(fit, **options)


def test_bad_parameters_are_refused(fit):
    with pytest.raises(sp.InputError, match="theta has 3 value"):
        r.predict(fit, theta=[1, 2, 3])
    with pytest.raises(sp.SpldvError, match="another theta"):
        r.predict(fit, theta={"lambda": 1.5})


# DISCBD is as smooth as INC: its F of 13 is 7 in a first stage with spatial errors.
@pytest.mark.filterwarnings("ignore:Weak instruments")
def test_the_iv_probit_takes_rs_name_for_the_correlation():
    formula = "CRIMED ~ INC + HOVAL | 0 | DISCBD"
    given = {"endog": "INC", "likelihood": "ep"}
    ours = r.sbinary_iv_ml(formula, DATA, LISTW, **given, fixed={"rho": 0.2}, iterlim=50)
    assert ours.params.equals(
        sp.sbinary_iv(formula, DATA, LISTW, **given, fixed={"corr": 0.2}).params
    )
    assert r.predict(ours).equals(ours.fitted)
    renamed = formula.replace("HOVAL", "rho"), DATA.rename(columns={"HOVAL": "rho"}), LISTW
    assert r.sbinary_iv_ml(*renamed, **given, fixed={"rho": 0}).params["rho"] == 0
    with pytest.raises(sp.InputError, match="Give the name of one regressor"):
        r.sbinary_iv_ml(formula, DATA, LISTW)
    with pytest.raises(sp.InputError, match="Its options are"):
        r.sbinary_iv_ml(formula, DATA, LISTW, **given, nins=2)
