"""The default prior stays weak on hard designs, and a prior that decides an estimate is named."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from problems import knn_weights
from scipy import stats

import spldv_py as sp
from spldv_py.api.sampling import separation
from spldv_py.samplers.diagnostics import sensitivity
from spldv_py.samplers.prior import DefaultPrior

RUN = {"chains": 2, "draws": 600, "burn": 400}
W = knn_weights(400, 6)


def spread(lam, index):
    return np.linalg.solve(np.eye(400) - lam * W.toarray(), index)


def probit(kind, formula, data, **options):
    """One equation's table, from a lone probit or from a system."""
    if kind == "bayes":
        return sp.sbinary_bayes(formula, data, W, **RUN, **options).tidy()
    data = data.assign(other=np.random.default_rng(1).random(400) > 0.5)
    options["fixed"] = {f"y~{name}": value for name, value in options.get("fixed", {}).items()}
    table = sp.sbinary_system([formula, "other ~ 1"], data, W, **RUN, **options).tidy()
    return table.rename(index=lambda name: name.removeprefix("y~"))


def covariance(default):
    return 25 * np.linalg.inv(default.design.T @ default.design / len(default.design))


both = pytest.mark.parametrize("kind", ["bayes", "system"])


@both
def test_one_huge_value_leaves_its_coefficient_to_the_data(kind):
    x, e = np.random.default_rng(0).normal(size=(2, 400))
    x[0] = 2000
    found = probit(kind, "y ~ x", pd.DataFrame({"x": x, "y": x + e > 0}), fixed={"lambda": 0})
    plain = sm.Probit(x[1:] + e[1:] > 0, sm.add_constant(x[1:])).fit(disp=False)
    assert abs(found.estimate["x"] - plain.params[1]) < 0.5 * plain.bse[1]


def test_one_huge_value_leaves_a_hazard_ratio_to_the_data():
    rng = np.random.default_rng(0)
    x = np.r_[9999, rng.normal(size=1599)].reshape(8, 200)
    y = np.maximum.accumulate(rng.exponential(size=x.shape) < np.exp(np.minimum(x - 2.5, 30)))
    t, u = np.indices(x.shape)
    data = pd.DataFrame({"u": u.ravel(), "t": t.ravel(), "x": x.ravel(), "y": y.ravel()})
    fit = sp.sduration("y ~ x", data, None, unit="u", time="t", copycat=False, frailty=None, **RUN)
    assert abs(fit.params["x"] - 1) < 4 * fit.bse["x"] < 0.6


def test_chains_that_a_long_tail_holds_still_say_so():
    x, e = np.random.default_rng(0).normal(size=(2, 400))
    x[0] = 1e5
    data = pd.DataFrame({"x": x, "y": spread(0.4, x + e) > 0})
    with pytest.warns(sp.SpldvWarning) as caught:
        sp.sbinary_bayes("y ~ x", data, W, draws=100, burn=100)
    assert any("far outlying values" in str(each.message) for each in caught)


def districts():
    """Ten districts of four neighbours, whose outcomes are all alike."""
    (x, e), district = np.random.default_rng(0).normal(size=(2, 400)), np.zeros(400, int)
    for k in range(1, 11):
        district[W[[30 * k]].indices[:4]] = k
    effect = 3.5 * (district > 0) * (-1) ** district
    y = np.where(district > 0, effect, spread(0.6, x + effect + e)) > 0
    return pd.DataFrame({"x": x, "g": district, "y": y})


@both
def test_separating_levels_do_not_pin_lambda_at_zero(kind):
    with pytest.warns(sp.EstimateWarning, match=r"separation.*factor\(g\)"):
        estimate, error = probit(kind, "y ~ x + factor(g)", districts()).loc["lambda"].iloc[:2]
    assert abs(estimate - 0.6) < 4 * error < 0.4


@pytest.mark.parametrize("base", [0, 1])
def test_a_separating_level_has_the_stated_prior_whichever_is_the_base(base):
    rng, level = np.random.default_rng(0), np.r_[0, 0, 0, 0, np.arange(396) % 3 + 1]
    Z = np.column_stack([np.ones(400), np.delete(np.eye(4)[level], base, axis=1)])
    y = np.where(level == 0, 1.0, rng.random(400) < 0.5)
    variances = np.einsum("ij,jk,ik->i", Z, covariance(DefaultPrior.of(Z, separation(y, Z))), Z)
    assert_allclose(variances[[0, -1]], [1 / (1 / 2.5**2 + 1 / 2500), 25 * 400 / 132])


def test_a_dummy_that_its_spillover_bounds_is_not_credited_to_the_prior():
    (x, e), inside = np.random.default_rng(0).normal(size=(2, 400)), W[[0]].indices
    data = pd.DataFrame({"x": x, "d": np.isin(np.arange(400), inside) * 1.0})
    data["y"] = (spread(0.7, x + e - 0.5) > 0) | (data["d"] > 0)
    fit = sp.sbinary_bayes("y ~ x + d", data, W, prior=sp.Prior(coef_sd=1000), **RUN)
    assert fit.bse["d"] < 5


def test_ordinary_regressors_keep_the_formula_and_a_long_tail_keeps_its_room():
    rng = np.random.default_rng(0)
    Z = np.column_stack([np.ones(5000), rng.normal(2000, 9, 5000), rng.random(5000) < 0.01])
    assert np.array_equal(DefaultPrior.of(Z).design, Z)
    tail = np.column_stack([Z, rng.lognormal(0, 3, 5000) * (rng.random(5000) < 0.2)])
    variance = covariance(DefaultPrior.of(tail))[3, 3]
    assert variance > 1
    moved = DefaultPrior.of(tail * [1, 1, 1, 1e3] + [0, 0, 0, 7])
    assert covariance(moved)[3, 3] == pytest.approx(variance / 1e6, rel=1e-5)


@both
def test_a_fixed_coefficient_does_not_depend_on_its_regressors_origin(kind):
    rng = np.random.default_rng(0)
    x, year = rng.normal(size=400), rng.integers(-15, 15, 400)
    data = pd.DataFrame({"x": x, "y": spread(0.3, x + 0.1 * year + rng.normal(size=400)) > 0})
    centred, calendar = (
        probit(kind, "y ~ x + year", data.assign(year=year + start), fixed={"year": 0.1})
        for start in (0, 2005)
    )
    calendar.loc["Intercept", "estimate"] += 200.5
    assert ((calendar - centred).estimate / centred.std_error).abs().max() < 0.5


@pytest.mark.parametrize(
    ("precision", "centre", "rate"), [(4, 0, 0.8), (0.25, 9, 1.61), (0.1, 0, 0)]
)
def test_sensitivity_is_the_priors_share_or_pull_in_a_normal_model(precision, centre, rate):
    """The data say N(0, 1). The pull is the share, times the distance to the prior's mean."""
    share, rng = precision / (precision + 1), np.random.default_rng(0)
    draws = stats.norm([share * centre, 0], [(1 - share) ** 0.5, 1]).rvs((4, 20_000, 2), rng)
    log_prior = -precision * (draws[:, :, 0].ravel() - centre) ** 2 / 2
    expected = pytest.approx({0: rate} if rate else {}, abs=0.06)
    assert sensitivity(draws, log_prior, 0.5) == expected
    assert sensitivity(np.exp(draws), log_prior, 0.5) == expected


@both
def test_a_users_prior_that_overrules_the_data_is_named(kind):
    x, e = np.random.default_rng(0).normal(size=(2, 400))
    data = pd.DataFrame({"x": x / 100, "y": spread(0.3, x + e) > 0})
    with pytest.warns(sp.EstimateWarning, match=r"prior has a large say in .*x \("):
        probit(kind, "y ~ x", data, prior=sp.Prior(coef_sd=10))
    assert probit(kind, "y ~ x", data, prior=sp.Prior(coef_sd=1000)).estimate["x"] > 60


def test_a_variances_prior_warns_if_it_was_chosen_and_is_noted_if_not(col_old):
    sample = sp.simulate.duration(col_old.listw, periods=10, coef=[0.8])
    arguments, options = (
        (sample.formula, sample.data, col_old.listw),
        {"unit": "unit", "time": "time"},
    )
    with pytest.warns(sp.EstimateWarning, match="large say in sigma2_unit"):
        sp.sduration(*arguments, **options, prior=sp.Prior(variance_shape=20, variance_scale=5))
    assert "Sensitive to their prior" in sp.sduration(*arguments, **options).summary()
