"""The covariances of a GMM fit, and Hansen's test."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles.dense_gmm import DISTRIBUTIONS, DenseGMM, jacobian, residual
from problems import knn_weights, probit_sample
from scipy import stats

import spldv_py as sp
from spldv_py.runtime.threads import using_threads

FORMULA = "y ~ x1 + x2"
W = knn_weights(150)
DATA = probit_sample(W, lam=0.6)


def dense_moment_variance(dense, theta, draws):
    noise = DISTRIBUTIONS[dense.link].rvs(size=(draws, dense.n), random_state=1)
    y = (dense.Z @ theta[:-1] + noise) @ dense.multiplier(theta[-1]).T > 0
    index = dense.index(theta)
    v = np.where(y, residual(1, index, dense.link), residual(0, index, dense.link))
    return np.cov(v @ dense.H, rowvar=False) / dense.n


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_the_spatial_covariance_and_test_match_a_dense_simulation(link):
    fit = sp.sbinary_gmm(FORMULA, DATA, W, link=link, type="twostep")
    dense, theta = DenseGMM.like(fit), fit.params.to_numpy()
    S = dense_moment_variance(dense, theta, 20_000)
    expected = np.sqrt(np.diag(dense.sandwich(theta, fit.Psi.to_numpy(), S)))
    assert_allclose(fit.tidy(vce="spatial", reps=20_000)["std_error"], expected, rtol=0.03)
    # The statistic is n times the least value of the linearised objective under S's weighting.
    root = np.linalg.inv(np.linalg.cholesky(S))
    least = np.linalg.lstsq(root @ jacobian(dense.g, theta), root @ dense.g(theta))[1][0]
    assert fit.overid_test("spatial", reps=20_000).statistic == pytest.approx(150 * least, rel=0.06)


def test_the_spatial_covariance_depends_on_the_seed_and_not_on_the_threads():
    def covariance(threads, seed):
        with using_threads(threads):
            return sp.sbinary_gmm(FORMULA, DATA, W).vcov("spatial", seed=seed)

    assert covariance(1, 3).equals(covariance(3, 3))
    assert not covariance(1, 3).equals(covariance(1, 4))


def test_the_likelihood_covariance_is_that_of_a_likelihood_fit_at_the_same_values():
    fit = sp.sbinary_gmm(FORMULA, DATA, W)
    at_gmm = sp.sbinary_ris(FORMULA, DATA, W, likelihood="ep", start=fit.params, maxiter=0)
    assert_allclose(fit.tidy(vce="ml", method="hessian")["std_error"], at_gmm.bse, rtol=1e-3)


def test_both_likelihood_covariances_agree_in_a_large_sample():
    links = knn_weights(1500)
    fit = sp.sbinary_gmm(FORMULA, probit_sample(links, lam=0.3), links)
    hessian = fit.tidy(vce="ml", method="hessian")["std_error"]
    assert_allclose(fit.tidy(vce="ml", R=100)["std_error"], hessian, rtol=0.15)


def test_hansens_j_is_n_times_the_objective():
    fit = sp.sbinary_gmm(FORMULA, DATA, W, type="twostep")
    test = fit.overid_test()
    expected = 150 * DenseGMM.like(fit).objective(fit.params.to_numpy(), fit.Psi.to_numpy())
    assert (test.statistic, test.df) == (pytest.approx(expected), 3)
    assert test.p_value == pytest.approx(stats.chi2.sf(expected, 3))


def test_hansens_j_rejects_a_missing_lag():
    links = knn_weights(3000)
    data = probit_sample(links, lam=0.3)
    data["y"] = probit_sample(links, lam=0.3)["y"].where(links @ data["x2"] < 0.3, 1)
    fit = sp.sbinary_gmm(FORMULA, data, links, type="twostep")
    assert max(fit.overid_test().p_value, fit.overid_test("spatial", reps=200).p_value) < 1e-4


def test_an_exactly_identified_fit_solves_its_moments_and_has_no_test():
    fit = sp.sbinary_gmm("y ~ x1", DATA, W, nins=1, type="twostep")
    assert_allclose(DenseGMM.like(fit).g(fit.params.to_numpy()), 0, atol=1e-7)
    with pytest.raises(sp.InputError, match="no surplus"):
        fit.overid_test()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.overid_test(), "needs a two-step fit"),
        (lambda fit: fit.vcov("efficient"), "needs a two-step fit"),
        (lambda fit: fit.vcov("ml"), "this fit is a logit"),
        (lambda fit: fit.vcov("ml", method="newton"), "'bhhh', 'hessian'"),
        (lambda fit: fit.vcov("HC3"), "'robust', 'efficient', 'ml', 'spatial', 'bootstrap'"),
        (lambda fit: fit.vcov("spatial", reps=3), "9 or more"),
        (lambda fit: fit.vcov("spatial", draws=3), "reps, seed"),
    ],
    ids=range(7),
)
def test_what_does_not_apply_is_refused(call, words):
    with pytest.raises(sp.InputError, match=words):
        call(sp.sbinary_gmm(FORMULA, DATA, W, link="logit"))
