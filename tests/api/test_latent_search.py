"""What the search makes of awkward likelihoods, and the models that it refuses."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.latent import Sample
from problems import knn_weights, probit_sample
from scipy import sparse, stats

import spldv_py as sp
from spldv_py.errors import EstimateWarning, InputError

FORMULA, PANEL = "y ~ x1 + x2", {"unit": "id", "time": "t"}
W, FAR = knn_weights(200, 5), knn_weights(200, 5, seed=1)
DATA = probit_sample(W)


def quietly(estimator, *model, **options):
    with warnings.catch_warnings(action="ignore", category=EstimateWarning):
        return estimator(*model, likelihood="ep", **options)


@pytest.mark.parametrize("seed", range(4))
def test_groups_around_hubs_get_the_higher_of_two_maxima(seed):
    leaders = np.arange(240) // 20 * 20
    leaders[::20] += 1
    hubs = sparse.csr_array((np.ones(240), (np.arange(240), leaders)), shape=(240, 240))
    model = FORMULA, probit_sample(hubs, 0.45, model="SEM", seed=seed), hubs
    profile = [
        quietly(sp.sbinary_ris, *model, model="SEM", fixed={"rho": rho}).llf
        for rho in np.arange(-0.8, 0.9, 0.2)
    ]
    assert quietly(sp.sbinary_ris, *model, model="SEM").llf > max(profile) - 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_a_lag_and_an_error_get_the_higher_of_their_maxima(seed):
    (x, noise), I = np.random.default_rng(seed).standard_normal((2, 200)), np.eye(200)
    y = np.linalg.solve(I + 0.5 * W, 0.2 * x + np.linalg.solve(I - 0.7 * W, noise))
    model, options = ("y ~ x", {"y": y, "x": x}, W), {"model": "SARAR", "left": -1}
    ends = [
        quietly(sp.stobit, *model, start={"lambda": lam, "rho": rho}, **options)
        for lam, rho in ((-0.5, 0.7), (0.7, -0.5))
    ]
    assert quietly(sp.stobit, *model, **options).llf > max(end.llf for end in ends) - 1e-6


def test_several_lags_stay_admissible_beyond_the_sum_of_their_sizes():
    (x, noise), I = np.random.default_rng(0).standard_normal((2, 200)), np.eye(200)
    y = np.linalg.solve(I - 0.85 * W + 0.6 * FAR, 2 * x + noise)
    fit = sp.stobit("y ~ x", {"y": y, "x": x}, W, left=None, other_lags={"far": FAR})
    assert (abs(fit.params - [0, 2, 0.85, -0.6, 1]) < 3 * fit.bse).all()


@pytest.mark.parametrize("outcome", ["binary", "ordered", "censored"])
def test_a_cubic_in_the_year_fits_as_its_centred_twin(outcome):
    data = Sample(outcome, units=200).data.assign(year=np.tile(np.arange(1995, 2015), 10))
    tobit = partial(sp.stobit, left="left", right=2)
    estimator = {"binary": sp.sbinary_ris, "ordered": sp.sordered, "censored": tobit}[outcome]
    formula, listw = "y ~ x + year + I(year^2) + I(year^3)", knn_weights(200, 3)
    raw, centred = (estimator(formula, data.assign(year=data.year - c), listw) for c in (0, 2005))
    shared = raw.params.index[[1, *range(4, len(raw.params))]]
    assert ((raw.params - centred.params) / centred.bse)[shared].abs().max() < 1e-3
    assert_allclose(raw.bse[shared], centred.bse[shared], rtol=1e-3)


@pytest.mark.parametrize("origin", [300, 1e7])
@pytest.mark.parametrize(
    "sample", [Sample("censored", "SARAR", 150), Sample("censored", "SEM", 50, 3)]
)
def test_a_response_far_from_zero_fits_as_its_centred_twin(sample, origin):
    data = sample.data.assign(y=sample.data.y + origin, left=sample.data.left + origin)
    usual, far = sample.fit(), sample.fit(data=data, right=2 + origin)
    assert ((far.params - usual.params) / usual.bse).drop("Intercept").abs().max() < 1e-4
    assert_allclose(far.bse.drop("Intercept"), usual.bse.drop("Intercept"), rtol=1e-4)
    assert_allclose(
        far.predict(conditional=True) - origin, usual.predict(conditional=True), atol=1e-4
    )


@pytest.mark.parametrize("fixed", [{"Intercept": 1.0}, {"x": 0.8, "sigma": 1.2}])
def test_what_is_fixed_in_a_tobit_stays_fixed(fixed):
    sample = Sample("censored", "SARAR", 80)
    fit = sample.fit(likelihood="ep", fixed=fixed)
    assert fit.llf == pytest.approx(sample.loglik(fit.params), abs=1e-7)
    for name in fit.params.index.drop(list(fixed)):
        step = 1e-4 * fit.bse * (fit.params.index == name)
        assert abs(sample.loglik(fit.params + step) - sample.loglik(fit.params - step)) < 2e-8


def test_two_categories_give_the_binary_fit():
    ordered, binary = sp.sordered(FORMULA, DATA, W), sp.sbinary_ris(FORMULA, DATA, W)
    assert_allclose(ordered.params, binary.params, atol=1e-9)
    assert_allclose(ordered.vcov(), binary.vcov(), rtol=1e-6)
    assert ordered.llf == pytest.approx(binary.llf, abs=1e-9)


def test_a_large_search_ends_where_it_would_without_a_pilot():
    weights = knn_weights(9000, 4)
    model = FORMULA, probit_sample(weights, 0.6), weights
    fit, direct = sp.sbinary_ris(*model), sp.sbinary_ris(*model, start=[0, 1, 0, 0.5], tol=1e-4)
    assert ((fit.params - direct.params) / direct.bse).abs().max() < 0.01
    assert_allclose(fit.bse, direct.bse, rtol=0.005)
    assert fit.llf == pytest.approx(direct.llf, abs=0.01)


def alternating_panel():
    """A unit's outcomes are less alike than independent ones would be."""
    x, noise = np.random.default_rng(0).standard_normal((2, 4, 200))
    y = x + noise - noise.mean(axis=0) > 0
    t, unit = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"id": unit, "t": t, "x": x.ravel(), "y": y.ravel()})


def test_a_variance_at_zero_says_so_and_gives_the_pooled_fit():
    model = "y ~ x", alternating_panel(), W
    with pytest.warns(EstimateWarning, match="sigma2_unit is estimated at zero"):
        fit = sp.sbinary_ris(*model, effects="random", **PANEL)
    pooled = sp.sbinary_ris(*model, **PANEL)
    assert ((fit.params - pooled.params) / pooled.bse).abs().max() < 0.03
    assert fit.params["sigma2_unit"] == 0
    assert (fit.unit_effects.estimate == 0).all()
    assert sp.lr_test(pooled, fit).p_value == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("outcome", ["binary", "ordered", "censored"])
@pytest.mark.parametrize("start", [{"sigma2_unit": 1e-8}, {"sigma2_unit": 30}, {"x": 5}])
def test_a_search_that_passes_a_variance_of_zero_does_not_stay_there(outcome, start):
    sample = Sample(outcome, units=40, periods=4)
    usual, other = sample.fit(), sample.fit(start=start)
    assert usual.params["sigma2_unit"] > 0.2
    assert ((other.params - usual.params) / usual.bse).abs().max() < 0.02


@pytest.mark.parametrize(("outcome", "kept"), [("binary", 0), ("ordered", 1)])
def test_first_outcomes_that_are_alike_are_left_out(outcome, kept):
    listw, options = (
        knn_weights(60),
        {"effects": "random", "dynamic": True, "unit": "unit", "time": "time"},
    )
    draw = {"binary": sp.simulate.panel, "ordered": sp.simulate.ordered}[outcome]
    data = draw(listw, periods=5, coef=[0, 1], lam=0.4, sigma2_unit=2).data
    data = data.assign(y=data.y.where(data.time > data.time.min(), kept * (1 + (data.y > 1))))
    fit = {"binary": sp.sbinary_ris, "ordered": sp.sordered}[outcome](
        "y ~ x1", data, listw, **options
    )
    assert_allclose(fit.predict(data), fit.predict())
    assert fit.params.index.str.startswith("initial").sum() == kept
    assert "Left out" in str(fit.summary())


def test_the_test_of_unit_effects_halves_its_p_value():
    sample = Sample("ordered", units=40, periods=3)
    pooled, full = sample.fit(effects=None), sample.fit()
    test = sp.lr_test(pooled, full)
    assert (test.statistic, test.df) == (pytest.approx(2 * (full.llf - pooled.llf)), 1)
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)


def test_the_likelihood_ratio_follows_the_nesting_of_spatial_terms():
    model = FORMULA, DATA, W
    lag, error = (quietly(sp.sbinary_ris, *model, model=kind) for kind in ("SAR", "SEM"))
    both = quietly(sp.sbinary_ris, *model, model="SARAR", listw2=FAR)
    two_lags = quietly(sp.sbinary_ris, *model, other_lags={"far": FAR})
    for full in (both, two_lags):
        assert sp.lr_test(lag, full).statistic == pytest.approx(2 * (full.llf - lag.llf))
    assert sp.lr_test(quietly(sp.sbinary_ris, FORMULA, DATA, FAR), two_lags).df == 1
    for full in (both, two_lags):
        with pytest.raises(InputError, match=r"nested|weights"):
            sp.lr_test(error, full)


def test_a_variance_has_an_interval_on_the_scale_of_its_root():
    row = Sample("binary", units=40, periods=3).fit().tidy().loc["sigma2_unit"]
    root = np.sqrt(row.estimate)
    ends = root + stats.norm.ppf([0.025, 0.975]) * row.std_error / (2 * root)
    assert_allclose(row[["conf_low", "conf_high"]], ends.clip(0) ** 2)


@pytest.mark.filterwarnings("ignore::spldv_py.errors.ConvergenceWarning")
def test_a_standard_error_from_the_flat_tail_of_group_weights_follows_the_likelihood():
    groups = sparse.block_diag([(1 - np.eye(20)) / 19] * 10)
    data = sp.simulate.transition(groups, periods=6, coef=[-1, 0.5], lam=0.3, lag_adopted=0.3).data
    model = "y ~ x1 + factor(group) + factor(time)", data.assign(group=data.unit // 20), groups
    options = {"unit": "unit", "time": "time", "likelihood": "ep"}
    with pytest.warns(EstimateWarning, match="nearly flat around lambda"):
        fit = sp.sbinary_transition(*model, **options)
    high = fit.params["lambda"] + 1.96 * np.sqrt(fit.vcov().iloc[-1, -1])
    held = sp.sbinary_transition(*model, fixed={"lambda": high}, **options)
    assert 2 * (fit.llf - held.llf) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.05)


def test_nearly_equal_matrices_are_named():
    with pytest.warns(EstimateWarning) as caught:
        sp.sbinary_ris(FORMULA, DATA, W, other_lags={"twin": 0.95 * W + 0.05 * FAR})
    assert "lambda and lambda_twin are nearly equal" in str(caught[0].message)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"other_lags": {"twin": W.toarray()}}, "lambda, lambda_twin are equal"),
        ({"other_lags": {"far": FAR, "both": (W + FAR) / 2}}, "combinations of each other"),
        ({"other_lags": FAR}, "must map a name"),
        ({"other_lags": {"far": knn_weights(50)}}, "far"),
        ({"listw2": FAR}, 'model="SARAR"'),
        ({"model": "SARAR", "formula": "y ~ 1"}, "not identified"),
        ({"model": "SARAR", "likelihood": "spldv"}, "not the likelihood"),
        ({"model": "SARAR", "likelihood": "ghk", "varcov": "sigma"}, "only for"),
        ({"model": "SARAR", "start": {"rho": 1.2}}, "rho = 1.2, outside"),
        ({"other_lags": {"far": FAR}, "fixed": {"lambda": 0.6, "lambda_far": 0.5}}, "outside"),
        ({"effects": "random"}, "unit"),
        ({"dynamic": True}, "unit"),
    ],
)
def test_a_model_that_cannot_be_fitted_is_named(options, message):
    with pytest.raises(InputError, match=message):
        sp.sbinary_ris(**{"formula": FORMULA, "data": DATA, "listw": W, **options})
