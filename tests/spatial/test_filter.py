import pickle

import numpy as np
import pytest
from problems import knn_weights
from scipy import sparse

from spldv_py.model.dependence import Dependence
from spldv_py.postestimation.single.nodes import interpolated
from spldv_py.samplers.support import log_determinants
from spldv_py.spatial.filter import SpatialFilter


def standardised(links):
    sums = links.sum(axis=1, keepdims=True)
    return sparse.csr_array(links / np.where(sums > 0, sums, 1))


def with_islands():
    links = knn_weights(90).toarray()
    links[:5] = 0
    links[:, :2] = 0
    return standardised(links)


def with_hubs():
    links = knn_weights(600).toarray()
    for hub in (3, 77):
        links[hub, hub % 2 :: 2] = links[hub % 2 :: 2, hub] = 0.3
    np.fill_diagonal(links, 0)
    return standardised(links)


def rook(side):
    path = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    return standardised(sparse.kronsum(path, path).toarray())


def signed():
    W = knn_weights(80)
    W.data *= np.random.default_rng(1).choice([-1, 1], W.nnz)
    return W


WEIGHTS = {
    "nearest": lambda: knn_weights(260, 5),
    "islands": with_islands,
    "hubs": with_hubs,
    "rook": lambda: rook(14),
    "blocks": lambda: sparse.block_diag([knn_weights(6, 2, s) for s in range(20)], format="csr"),
    "dense": lambda: standardised(np.random.default_rng(0).random((60, 60)) * (1 - np.eye(60))),
    "binary": lambda: sparse.csr_array((knn_weights(200) + knn_weights(200).T > 0) / 9),
    "signed": signed,
}


@pytest.fixture(params=WEIGHTS)
def W(request):
    return sparse.csr_array(WEIGHTS[request.param]())


def dense_multiplier(W, lam, pw):
    W = W.toarray()
    if pw is None:
        return np.linalg.inv(np.eye(len(W)) - lam * W)
    return sum(np.linalg.matrix_power(lam * W, power) for power in range(pw + 1))


@pytest.mark.parametrize(("lam", "pw"), [(0.0, None), (0.9, None), (-0.5, None), (0.6, 3)])
def test_the_multiplier_matches_a_dense_one(W, lam, pw):
    spatial = SpatialFilter(W)
    multiplier = spatial.at(lam) if pw is None else spatial.series(lam, pw)
    B, stepped = dense_multiplier(W, lam, pw), dense_multiplier(W, lam + 1e-20j, pw)
    x = np.random.default_rng(0).standard_normal((len(B), 3))
    other = sparse.csr_array(sparse.diags_array(x[:, 0]) @ W + sparse.diags_array(x[:, 1]))
    pairs = [
        (multiplier.times(x), B @ x),
        (multiplier.slope_times(x), stepped.imag @ x * 1e20),
        (multiplier.variance, (B**2).sum(axis=1)),
        (multiplier.diagonal, B.diagonal()),
        (multiplier.lag_diagonal, (B @ W).diagonal()),
        (multiplier.diagonal_times(other), (B @ other).diagonal()),
    ]
    for ours, dense in pairs:
        np.testing.assert_allclose(ours, dense, rtol=1e-9, atol=1e-9)


def test_a_factor_with_sites_matches_dense_algebra(W):
    n = W.shape[0]
    tau, A = np.random.default_rng(0).random(n), np.eye(n) - 0.7 * W.toarray()
    inverse = np.linalg.inv(A.T @ A + np.diag(tau))
    spatial = SpatialFilter(W)
    factor = spatial.factor(0.7, tau)
    np.testing.assert_allclose(factor.solve(tau), inverse @ tau, atol=1e-10)
    np.testing.assert_allclose(factor.inverse().diagonal, inverse.diagonal(), atol=1e-10)
    lagged = (inverse @ A.T @ W).diagonal()
    np.testing.assert_allclose(factor.inverse().row_traces()[:, 0], lagged, atol=1e-10)
    assert factor.logdet == pytest.approx(-np.linalg.slogdet(inverse)[1], abs=1e-9)


def test_bounds_are_the_reciprocals_of_the_extreme_real_parts(W):
    spatial, real = SpatialFilter(W), np.linalg.eigvals(W.toarray()).real
    low, high = 1 / real.min(), 1 / real.max()
    np.testing.assert_allclose(spatial.bounds, (low, high), rtol=1e-6)
    assert low - 1e-9 <= spatial.safe_bounds[0] < 0 < spatial.safe_bounds[1] <= high + 1e-9
    assert [spatial.admits(lam) for lam in (0.99 * low, 0.99 * high)] == [True, True]
    assert not any(spatial.admits(lam) for lam in (1.01 * low, 1.01 * high, np.nan))


def test_links_that_never_return_leave_lambda_unbounded():
    chain = sparse.eye_array(300, k=1, format="csr")
    assert SpatialFilter(chain).bounds == (-np.inf, np.inf)


def test_the_log_determinant_holds_over_the_whole_interval(W):
    spatial, eigenvalues = SpatialFilter(W), np.linalg.eigvals(W.toarray())
    low, high = spatial.bounds
    lams = low + (high - low) * np.linspace(3e-5, 1 - 3e-5, 41)
    exact = np.log(np.abs(1 - np.outer(lams, eigenvalues))).sum(axis=1)
    found = log_determinants(spatial, lams, 1e-7)
    np.testing.assert_allclose(found, exact, atol=1e-6 * np.abs(exact).max())


def test_the_log_determinant_survives_a_repeated_eigenvalue_at_the_bound():
    # Three pairs, each leaning on the next: the eigenvalues 1 and -1 have Jordan blocks.
    W = sparse.kron(sparse.eye_array(3), [[0, 1], [1, 0]]) + sparse.eye_array(6, k=2)
    lams = np.linspace(-0.95, 0.95, 9)
    found = log_determinants(SpatialFilter(sparse.csr_array(W)), lams, 1e-7)
    np.testing.assert_allclose(found, 3 * np.log(1 - lams**2), atol=1e-5)


@pytest.mark.parametrize("ends", [(0.59, 0.61), (0.1, 0.97), (-0.9, 0.3), (0.4, 0.4)])
def test_interpolation_keeps_its_tolerance(W, ends):
    spatial = SpatialFilter(W)
    dependence, lams = Dependence.of("SAR", spatial), np.linspace(*ends, 6)
    found = interpolated(dependence, lambda at: spatial.at(at[0]).variance, lams[:, None], 1e-6)
    largest = max((dense_multiplier(W, lam, None) ** 2).sum(axis=1).max() for lam in ends)
    for lam, blend in zip(lams, found.weights @ found.values, strict=True):
        exact = (dense_multiplier(W, lam, None) ** 2).sum(axis=1)
        np.testing.assert_allclose(blend, exact, atol=1e-6 * largest, rtol=0)


def test_a_pickle_carries_the_weights_alone():
    spatial = SpatialFilter(knn_weights(300))
    variance = spatial.at(0.5).variance
    assert pickle.dumps(spatial) == pickle.dumps(SpatialFilter(spatial.W))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(spatial)).at(0.5).variance, variance)
