"""GMM with fixed parameters, and with outcomes that were not seen."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles.dense_gmm import DenseGMM, residual
from problems import knn_weights, probit_sample

import spldv_py as sp

FORMULA = "y ~ x1 + x2"
W = knn_weights(200)
DATA = probit_sample(W, lam=0.4)
GAPS = DATA.assign(y=DATA["y"].where(np.random.default_rng(1).random(200) > 0.3))
TRUTH = {"Intercept": 0.2, "x1": 1.0, "x2": -0.5, "lambda": 0.4}


def two_step(data, *held, **options):
    fixed = {name: TRUTH[name] for name in held}
    return sp.sbinary_gmm(
        FORMULA, data, W, type="twostep", na_action="latent", fixed=fixed, **options
    )


def free_of(fit):
    return ~fit.params.index.isin(list(fit.model.fixed))


@pytest.mark.parametrize(
    ("data", "held", "options"),
    [
        (GAPS, (), {}),
        (GAPS, (), {"link": "logit", "center_instruments": True, "approximation": True}),
        (GAPS, ("x1",), {}),
        (DATA, ("lambda",), {}),
        (DATA, ("Intercept",), {"gradient": False}),
        (DATA, ("x1", "lambda"), {}),
        (DATA, ("Intercept", "x1", "x2"), {}),
    ],
    ids=range(7),
)
def test_the_fit_and_its_covariances_match_a_dense_implementation(data, held, options):
    fit = two_step(data, *held, **options)
    dense, free = DenseGMM.like(fit), free_of(fit)
    first = dense.minimise(np.array(list(TRUTH.values())), dense.first_weighting(), free)
    Psi = np.linalg.inv(dense.S(first))
    theta = dense.minimise(first, Psi, free)
    assert_allclose(fit.params, theta, atol=1e-5)
    assert all(fit.params[name] == TRUTH[name] for name in held)
    for vce, S in (("robust", dense.S(theta)), ("efficient", dense.S(first))):
        expected = np.zeros((4, 4))
        expected[np.ix_(free, free)] = dense.sandwich(theta, Psi, S, free)
        assert_allclose(fit.vcov(vce), expected, atol=1e-6)
    test, seen = fit.overid_test(), data["y"].count()
    assert (fit.nobs, fit.df_resid, test.df) == (seen, seen - free.sum(), 7 - free.sum())
    assert test.statistic == pytest.approx(seen * dense.objective(theta, Psi), rel=1e-4)


def test_unseen_rows_stay_in_the_instruments_lags():
    assert_allclose(two_step(GAPS).H["WW*x2"], W @ W @ DATA["x2"])


@pytest.mark.parametrize("held", [(), ("x1",), ("lambda",)])
def test_the_simulated_covariances_match_a_dense_simulation(held):
    fit = two_step(GAPS, *held)
    dense, theta, free = DenseGMM.like(fit), fit.params.to_numpy(), free_of(fit)
    noise = np.random.default_rng(0).normal(size=(5000, 200))
    y = (dense.Z @ theta[:-1] + noise) @ dense.multiplier(theta[-1])[dense.seen].T > 0
    v = np.where(y, *(residual(side, dense.index(theta), "probit") for side in (1, 0)))
    S = np.cov(v @ dense.H, rowvar=False) / dense.n
    expected = np.sqrt(np.diag(dense.sandwich(theta, fit.Psi.to_numpy(), S, free)))
    assert_allclose(fit.tidy(vce="spatial", reps=5000)["std_error"][free], expected, rtol=0.05)
    assert fit.overid_test("spatial", reps=100).df == 3 + len(held)


def test_the_bootstrap_hides_the_same_rows_and_holds_the_same_parameters():
    links = knn_weights(900)
    data = probit_sample(links, lam=0.4)
    data["y"] = data["y"].where(np.arange(900) % 3 == 0)
    fit = sp.sbinary_gmm(FORMULA, data, links, na_action="latent", fixed={"x1": 1})
    errors = fit.tidy(vce="bootstrap", reps=60, n_jobs=1)["std_error"]
    assert_allclose(errors, fit.tidy(vce="spatial")["std_error"], rtol=0.3)


def test_unseen_outcomes_do_not_bias_lambda():
    links = knn_weights(8000, k=6)
    data = probit_sample(links, lam=0.6)
    data["y"] = data["y"].where(np.random.default_rng(1).random(8000) > 0.5)
    fit = sp.sbinary_gmm(FORMULA, data, links, type="twostep", na_action="latent")
    assert fit.params["lambda"] == pytest.approx(0.6, abs=3 * fit.bse["lambda"])
    assert fit.bse["lambda"] < 0.03


@pytest.mark.parametrize("held", [("x1",), ("lambda",)])
def test_the_likelihood_covariance_is_that_of_a_likelihood_fit_with_the_same_held(held):
    fit = two_step(DATA, *held)
    options = {"start": fit.params.drop(list(held)), "fixed": fit.model.fixed, "maxiter": 0}
    at_gmm = sp.sbinary_ris(FORMULA, DATA, W, likelihood="ep", **options)
    assert_allclose(fit.tidy(vce="ml", method="hessian")["std_error"], at_gmm.bse, rtol=1e-3)


def test_with_lambda_at_zero_nothing_spills_over_and_the_summary_says_fixed():
    fit = pickle.loads(pickle.dumps(sp.sbinary_gmm(FORMULA, DATA, W, fixed={"lambda": 0})))
    indirect = fit.impacts(type="delta").tidy().query("effect == 'indirect'")
    assert_allclose(indirect[["estimate", "std_error"]], 0, atol=1e-9)
    assert "fixed" in fit.summary()
    with pytest.raises(sp.InputError, match="was fixed"):
        fit.wald_test("lambda = 0")


def test_with_every_parameter_fixed_the_moments_are_only_tested():
    fit = two_step(DATA, *TRUTH)
    dense, theta = DenseGMM.like(fit), fit.params.to_numpy()
    expected = 200 * dense.objective(theta, np.linalg.inv(dense.S(theta)))
    assert (fit.overid_test().statistic, fit.overid_test().df) == (pytest.approx(expected), 7)
    assert fit.overid_test("spatial", reps=100).df == 7
    assert not fit.vcov().to_numpy().any()


def test_a_fixed_lambda_needs_no_instrument():
    fit = sp.sbinary_gmm("y ~ 1", DATA, W, fixed={"lambda": 0.3})
    assert_allclose(DenseGMM.like(fit).g(fit.params.to_numpy()), 0, atol=1e-9)


@pytest.mark.parametrize(
    ("fixed", "words"),
    [
        ({"lambda": 1.2}, "fixed has lambda = 1.2, outside"),
        ({"x3": 0}, "not a parameter"),
        ({"x1": 1e200}, "fixed is too large"),
        ([0, 1, 0, 0], "Give a mapping"),
    ],
    ids=range(4),
)
def test_wrong_fixed_values_are_named(fixed, words):
    with pytest.raises(sp.InputError, match=words):
        sp.sbinary_gmm(FORMULA, DATA, W, fixed=fixed)


def test_linearised_gmm_names_the_estimators_that_take_unseen_outcomes():
    with pytest.raises(sp.InputError, match=r"is for.*sbinary_gmm"):
        sp.sbinary_lgmm(FORMULA, GAPS, W, na_action="latent")
