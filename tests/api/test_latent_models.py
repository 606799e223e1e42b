"""Each outcome and dependence, with unit effects and unseen rows, against dense algebra."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.latent import DEPENDENCE, OUTCOMES, Sample, by_scipy
from oracles.likelihood import differences

EVERY = list(itertools.product(OUTCOMES, DEPENDENCE))
# Each outcome and each dependence, with and without unit effects and unseen rows.
SOME = [
    Sample("ordered", "SAR", 100, unseen=True),
    Sample("ordered", "SEM", 30, 3),
    Sample("censored", "SARAR", 100),
    Sample("censored", "two lags", 30, 3, unseen=True),
    Sample("binary", "listw2", 40, 3),
]
some_models = pytest.mark.parametrize("sample", SOME, ids=lambda x: f"{x.outcome} {x.dependence}")


def at_the_truth(sample, **options):
    return sample.fit(start=sample.truth.to_dict(), maxiter=0, **options)


def dense(sample):
    return lambda values: sample.loglik(pd.Series(values, sample.truth.index))


@pytest.mark.parametrize(("outcome", "dependence"), EVERY)
@pytest.mark.parametrize(("units", "periods", "unseen"), [(30, 1, False), (12, 3, True)])
def test_ep_and_its_gradient(outcome, dependence, units, periods, unseen):
    sample = Sample(outcome, dependence, units, periods, unseen)
    fit = at_the_truth(sample, likelihood="ep")
    assert list(fit.params.index) == list(sample.truth.index)
    assert fit.nobs == sample.data.y.count()
    assert fit.llf == pytest.approx(sample.loglik(sample.truth), abs=1e-7)
    gradient = differences(dense(sample), sample.truth.to_numpy(), 1e-5)
    assert_allclose(fit._scores.sum(axis=0), gradient, atol=1e-3)


@pytest.mark.parametrize("dependence", DEPENDENCE)
def test_each_rows_score_in_a_linear_model(dependence):
    # With every value seen, row i's term of the likelihood is its e²/2 and its share of log|RA|.
    sample = Sample("censored", dependence, 30)
    scores = at_the_truth(sample, left=None, right=None).estfun()
    (W, second), x, y, get = sample.matrices, sample.data.x, sample.data.y, sample.truth.get
    M, I = second if dependence == "listw2" else W, np.eye(30)
    A, R = I - get("lambda", 0) * W - get("lambda_far", 0) * second, I - get("rho", 0) * M
    u = A @ y - np.c_[np.ones(30), x, W @ x] @ sample.truth.iloc[:3]
    weight = R @ u / get("sigma") ** 2
    expected = {
        "lambda": weight * (R @ W @ y) - np.diag(np.linalg.solve(A, W)),
        "lambda_far": weight * (R @ second @ y) - np.diag(np.linalg.solve(A, second)),
        "rho": weight * (M @ u) - np.diag(np.linalg.solve(R, M)),
    }
    for name in DEPENDENCE[dependence]:
        assert_allclose(scores[name], expected[name], atol=1e-6)


# Sixteen rows say so little that textbook draws, however many, may leave the estimates noisy.
@pytest.mark.filterwarnings("ignore:The importance weights are degenerate")
@pytest.mark.parametrize(("outcome", "dependence"), EVERY)
def test_the_draws_give_the_normal_integral(outcome, dependence):
    sample = Sample(outcome, dependence, 8, 2, unseen=dependence in ("SEM", "listw2"), seed=3)
    exact = sample.loglik(sample.truth, by_scipy)
    for likelihood, draws, tolerance in (
        ("guided", 20_000, 0.01),
        ("ghk", 400_000, 0.03),
        ("corrected", None, 0.01),
    ):
        fit = at_the_truth(sample, likelihood=likelihood, R=draws)
        assert fit.llf == pytest.approx(exact, abs=tolerance)


@some_models
def test_the_errors_are_those_of_the_dense_hessian(sample):
    fit = sample.fit(likelihood="ep")
    theta, root, loglik = fit.params.to_numpy(), np.linalg.cholesky(fit.vcov()), dense(sample)
    # In these coordinates the Hessian is −I, so the curvature along any unit vector is −1.
    directions = np.random.default_rng(0).standard_normal((6, len(theta)))
    for direction in directions / np.linalg.norm(directions, axis=1, keepdims=True):
        ahead, behind = (loglik(theta + step * root @ direction) for step in (0.02, -0.02))
        assert (ahead - behind) / 0.04 == pytest.approx(0, abs=1e-3)
        assert (ahead + behind - 2 * loglik(theta)) / 0.02**2 == pytest.approx(-1, rel=0.01)


@some_models
def test_the_correction_and_the_draws_find_the_same_maximum(sample):
    drawn, corrected = sample.fit(R=20_000), sample.fit(likelihood="corrected")
    assert ((corrected.params - drawn.params) / drawn.bse).abs().max() < 0.01
    assert corrected.llf == pytest.approx(drawn.llf, abs=0.01)


def test_the_default_draws_only_where_that_is_cheap_or_better():
    def draws(sample):
        return sample.fit().model.R

    assert draws(Sample("ordered", units=100)) and draws(Sample("binary", units=300))
    assert draws(Sample("ordered", units=300)) is None
    assert draws(Sample("binary", units=30, periods=3)) is None


@some_models
def test_a_fit_survives_pickling_and_any_number_of_threads(sample):
    fit = sample.fit(n_jobs=1)
    copy = pickle.loads(pickle.dumps(sample.fit(n_jobs=2)))
    assert copy.params.equals(fit.params)
    assert str(copy.summary()) == str(fit.summary())
    assert_allclose(copy.estfun(), fit.estfun())


@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.parametrize(
    ("dependence", "name", "simpler"),
    [
        ("SARAR", "rho", {"model": "SAR"}),
        ("SARAR", "lambda", {"model": "SEM"}),
        ("listw2", "rho", {"model": "SAR", "listw2": None}),
        ("two lags", "lambda_far", {"other_lags": None}),
        ("SAR", "sigma2_unit", {"effects": None}),
    ],
)
def test_a_parameter_fixed_at_zero_gives_the_simpler_model(outcome, dependence, name, simpler):
    sample = Sample(outcome, dependence, *((50, 3) if name == "sigma2_unit" else (150, 1)))
    held, plain = (sample.fit(likelihood="ep", **each) for each in ({"fixed": {name: 0}}, simpler))
    assert ((held.params.drop(name) - plain.params) / plain.bse).abs().max() < 1e-3
    assert_allclose(held.bse.drop(name), plain.bse, rtol=2e-3)
    assert (held.llf, held.aic) == pytest.approx((plain.llf, plain.aic), abs=1e-5)


@pytest.mark.parametrize(
    "sample",
    [Sample("ordered", "two lags", 200, unseen=True), Sample("censored", "SAR", 60, 4)],
    ids=["ordered", "censored"],
)
def test_the_bootstrap_agrees_with_the_hessian(sample):
    fit, reps = sample.fit(likelihood="ep"), 50
    errors = fit.tidy(vce="bootstrap", reps=reps, n_jobs=1).std_error
    # Three and a half standard errors of a standard deviation.
    assert_allclose(errors, fit.bse, rtol=3.5 / np.sqrt(2 * reps))
