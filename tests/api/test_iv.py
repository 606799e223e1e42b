import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from oracles.likelihood import differences, ep_loglik
from problems import knn_weights
from scipy import stats

import spldv_py as sp
from spldv_py.errors import EstimateWarning, InputError

FORMULA = "y ~ x + h | 0 | z1 + z2"
TRUTH = np.array([0.2, 0.7, -0.6, 0.5, 1.0, 0.3, 0.8, -0.5, 1.5, 0.5])


def sample(n, strength=1.0, corr=0.5):
    W, (x, z1, z2, u, e) = knn_weights(n, 5), np.random.default_rng(0).standard_normal((5, n))
    h = 1 + 0.3 * x + strength * (0.8 * z1 - 0.5 * z2) + 1.5 * u
    right = 0.2 + 0.7 * x - 0.6 * h + corr * u + np.sqrt(1 - corr**2) * e
    latent = np.linalg.solve(np.eye(n) - 0.5 * W.toarray(), right)
    return pd.DataFrame({"y": (latent > 0) * 1, "x": x, "h": h, "z1": z1, "z2": z2}), W


DATA, W = sample(300)


def fit_iv(formula=FORMULA, data=DATA, **options):
    return sp.sbinary_iv(formula, data, W, **{"endog": "h", "likelihood": "ep", **options})


def test_the_likelihood_and_its_gradient_match_dense_algebra():
    data, small = sample(60, strength=2)

    def dense(theta):
        (s, r), ones = theta[-2:], np.ones(60)
        v = data.h - np.c_[ones, data.x, data.z1, data.z2] @ theta[4:8]
        probit = np.r_[np.r_[theta[:3], r / s] / np.sqrt(1 - r**2), theta[3]]
        given_v = ep_loglik(data.y.to_numpy(), small, np.c_[ones, data.x, data.h, v], probit, "SAR")
        return stats.norm.logpdf(v, scale=s).sum() + given_v

    fit = sp.sbinary_iv(FORMULA, data, small, endog="h", likelihood="ep", start=TRUTH, maxiter=0)
    assert fit.llf == pytest.approx(dense(TRUTH), abs=1e-7)
    assert_allclose(fit.estfun().sum(), differences(dense, TRUTH, 1e-5), atol=1e-3)


def test_it_recovers_the_truth_where_the_plain_model_does_not():
    data, large = sample(2000)
    fit = sp.sbinary_iv(FORMULA, data, large, endog="h")
    assert (abs(fit.params - TRUTH) < 3 * fit.bse).all()
    assert fit.glance()["exogeneity_p"].item() < 1e-6
    naive = sp.sbinary_ris("y ~ x + h", data, large)
    assert abs(naive.params["h"] + 0.6) > 4 * naive.bse["h"]


def test_without_correlation_it_is_the_spatial_probit_beside_least_squares():
    fit, probit = fit_iv(fixed={"corr": 0}), sp.sbinary_ris("y ~ x + h", DATA, W, likelihood="ep")
    first = smf.ols("h ~ x + z1 + z2", DATA).fit()
    assert_allclose(fit.params[:8], [*probit.params, *first.params], atol=1e-5)
    assert_allclose(fit.bse[:4], probit.bse, rtol=1e-3)
    assert fit.llf == pytest.approx(probit.llf + first.llf, abs=1e-6)
    assert fit.glance()["first_stage_f"].item() == pytest.approx(first.f_test("z1=0, z2=0").fvalue)
    assert sp.lr_test(fit, fit_iv()).df == 1


def test_a_likelihood_ratio_needs_the_same_first_stage():
    full = fit_iv()
    assert sp.lr_test(fit_iv("y ~ x + h | 0 | z1"), full).df == 1
    with pytest.raises(InputError, match="differ in their endogenous regressor"):
        sp.lr_test(fit_iv(data=DATA.assign(h=10 * DATA.h), fixed={"corr": 0}), full)
    with pytest.raises(InputError, match="first stage of full cannot reproduce"):
        sp.lr_test(fit_iv("y ~ x + h | 0 | I(z1^3)"), full)


def test_with_one_instrument_and_no_lag_it_is_the_control_function_probit():
    first = smf.ols("h ~ x + z1", DATA).fit()
    second = smf.probit("y ~ x + h + v", DATA.assign(v=first.resid)).fit(disp=False, tol=1e-12)
    ratio = second.params["v"] * first.resid.std(ddof=0)
    fit = fit_iv("y ~ x + h | 0 | z1", fixed={"lambda": 0})
    found = fit.params[["Intercept", "x", "h", "corr"]]
    assert_allclose(found, np.r_[second.params[:3], ratio] / np.hypot(1, ratio), atol=1e-5)


def test_the_units_of_the_endogenous_regressor_do_not_matter():
    fit, other = fit_iv(), fit_iv(data=DATA.assign(h=1e6 * DATA.h + 3e7, z1=DATA.z1 + 2000))
    same = ["x", "lambda", "corr"]
    assert_allclose(other.params[same], fit.params[same], atol=1e-5)
    assert_allclose(other.bse["h"] * 1e6, fit.bse["h"], rtol=1e-4)


def test_the_bootstrap_draws_the_first_stage_too():
    fit, reps = fit_iv(), 60
    errors = fit.tidy(vce="bootstrap", reps=reps, n_jobs=1).std_error
    assert_allclose(errors, fit.bse, rtol=3.5 / np.sqrt(2 * reps))


def test_the_interval_of_the_correlation_stays_under_one(col_old):
    fit = sp.sbinary_iv("CRIMED ~ INC | 0 | DISCBD", *col_old, endog="INC")
    row = fit.tidy().loc["corr"]
    assert row.conf_high < 1 < row.estimate + 1.96 * row.std_error
    assert np.arctanh([row.conf_low, row.conf_high]).mean() == pytest.approx(
        np.arctanh(row.estimate)
    )


def test_the_summary_shows_the_first_stage_and_warns_of_weak_instruments():
    text = str(fit_iv("y ~ x + h | x | z1 + z2").summary())
    assert all(part in text for part in ("lag_x", "h~lag_x", "h~z2", "F(2, 295)", "Exogeneity"))
    with pytest.warns(EstimateWarning, match="Weak instruments"):
        fit_iv(data=sample(300, strength=0.25)[0])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + h | z1", {}, "three parts"),
        ("y ~ x + h | 0 | 0", {}, "no excluded instrument"),
        ("y ~ x + h | h | z1", {}, "spatial lag"),
        ("y ~ x + h | 0 | x + z1", {}, "both a regressor and an excluded instrument"),
        ("y ~ x + h | 0 | I(h^2)", {}, "made from h"),
        ("y ~ x + h | 0 | I(2 * x)", {}, "collinear|combination"),
        ("y ~ x * h | 0 | z1", {}, "several terms"),
        ("y ~ x + group | 0 | z1", {"endog": "group"}, "not a continuous"),
        ("y ~ x + high | 0 | z1", {"endog": "high"}, "not a continuous"),
        (FORMULA, {"endog": "z1"}, "not among the regressors"),
        (FORMULA, {"endog": ["h", "x"]}, "only one"),
        (FORMULA, {"likelihood": "spldv"}, "not the likelihood"),
        (FORMULA, {"fixed": {"corr": 1}}, "between -1 and 1"),
    ],
)
def test_what_the_model_cannot_take_is_named(formula, options, message):
    data = DATA.assign(group=np.tile(["a", "b", "c"], 100), high=(DATA.h > 1) * 1)
    with pytest.raises(InputError, match=message):
        fit_iv(formula, data, **options)


@pytest.mark.parametrize("kind", ["smooth", "persistent"])
def test_an_instrument_that_only_shares_the_regressors_dependence_is_weak(kind):
    units, periods = (400, 1) if kind == "smooth" else (40, 12)
    links, rng, fooled = knn_weights(units, 6), np.random.default_rng(0), []
    B = np.linalg.inv(np.eye(units) - 0.9 * (kind == "smooth") * links.toarray())
    time, unit = np.indices((periods, units)).reshape(2, -1)
    for _ in range(25):
        z, h, x, v, e = rng.normal(size=(5, len(unit)))
        z, h = (B @ z[:units])[unit], (B @ h[:units])[unit] + 0.5 * v
        data = pd.DataFrame({"u": unit, "t": time, "x": x, "z": z, "h": h, "y": x + e > 0})
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = sp.sbinary_iv(
                "y ~ x + h | 0 | z", data, links, endog="h", unit="u", time="t", likelihood="ep"
            )
        if fit.glance().loc[0, "first_stage_f"] > 10:
            fooled.append(not any("Weak instruments" in str(each.message) for each in caught))
    assert len(fooled) >= 3 and sum(fooled) <= 1
