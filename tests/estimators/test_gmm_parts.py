import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from oracles.dense_gmm import DenseGMM, jacobian
from problems import knn_weights, probit_sample

from spldv_py.errors import EstimationError
from spldv_py.estimators.covariance import invert_information
from spldv_py.estimators.gmm.instruments import build_instruments
from spldv_py.estimators.gmm.reduced_form import ACCURATE, StandardisedIndex
from spldv_py.estimators.plain import fit_plain, lag_correlation
from spldv_py.model.links import LINKS
from spldv_py.spatial.filter import SpatialFilter, solve_once

W = knn_weights(80)
DATA = probit_sample(W)
Y, Z = DATA["y"].to_numpy(float), np.column_stack([np.ones(80), DATA[["x1", "x2"]]])


@pytest.mark.parametrize(("link", "model"), [("probit", sm.Probit), ("logit", sm.Logit)])
def test_plain_fit_matches_statsmodels_on_any_scale(link, model):
    expected, scale = model(Y, Z).fit(disp=False, tol=1e-12), np.array([1, 1e6, 1e-6])
    found = fit_plain(Y, Z * scale, LINKS[link])
    assert found.converged
    assert_allclose(found.coef * scale, expected.params, atol=1e-7)
    covariance = invert_information(found.information, "abc") * np.outer(scale, scale)
    assert_allclose(covariance, expected.cov_params(), rtol=1e-6)


@pytest.mark.parametrize("link", LINKS.values())
def test_plain_fit_does_not_converge_under_separation(link):
    assert not fit_plain((Z[:, 1] > 0) * 1.0, Z, link).converged


def test_lag_correlation_matches_numpy():
    assert lag_correlation(Y, W) == pytest.approx(np.corrcoef(Y, W @ Y)[0, 1])


def test_a_singular_information_names_the_parameters_involved():
    X = np.column_stack([Z, 1e6 * Z[:, 1]])
    with pytest.raises(EstimationError, match=r"does not determine b, d\."):
        invert_information(X.T @ X, "abcd")


@pytest.mark.parametrize("pw", [None, 3])
@pytest.mark.parametrize("seen", [(), (0.1, 0.5), (1e-3, 1e-5, 1e-13), (-0.3, 0.02, 0.003)])
@pytest.mark.parametrize("lam", [-0.9, 0.0, 1e-7, 0.4, 0.98])
def test_the_slope_of_the_index_is_accurate_whatever_was_profile_ated_before(lam, seen, pw):
    form, coef = StandardisedIndex(SpatialFilter(W), Z, pw), np.array([0.2, 1.0, -0.5])
    for distance in seen:
        form.node(lam - distance)
    expected = jacobian(DenseGMM(Y, Z, W, Z, pw=pw).index, np.append(coef, lam))[:, -1]
    found = form.index_slope(form.node(lam), coef, ACCURATE)
    assert_allclose(found, expected, atol=1e-5 * abs(expected).max())


def test_instruments_drop_dependent_columns_from_left_to_right():
    n = 5000  # more rows than are factorised at once
    links = knn_weights(n)
    x = np.random.default_rng(0).normal(size=n)
    found = build_instruments(np.column_stack([np.ones(n), x, links @ x]), links, "1xl", 0, 2)
    assert found.names == ("1", "x", "l", "W*l", "WW*l")
    assert_allclose(found.H[:, -1], links @ links @ links @ x, atol=1e-13)
    assert_allclose(found.Q.T @ found.Q / n, np.eye(5), atol=1e-12)
    assert_allclose(found.Q @ found.R, found.H, atol=1e-12)


@pytest.mark.parametrize("lam", [0.0, -1.2, 0.6, 0.9999])
def test_one_solve_matches_the_dense_one(lam):
    expected = np.linalg.solve(np.eye(80) - lam * W.toarray(), Z[:, 1])
    assert_allclose(solve_once(SpatialFilter(W), lam, Z[:, 1]), expected, rtol=1e-6)


def test_a_solve_that_iteration_cannot_finish_is_factorised():
    n = 2000
    ring = knn_weights(n, k=1)
    ring.indices[:] = np.roll(np.arange(n), 1)
    b = np.random.default_rng(0).normal(size=n)
    x = solve_once(SpatialFilter(ring), 0.999, b)
    assert_allclose(x - 0.999 * (ring @ x), b, atol=1e-9)
