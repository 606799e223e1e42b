"""The filter of several equations, against dense algebra."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles.system import dense_filter, draw_correlation, draw_lags, latent_moments
from problems import knn_weights
from scipy import sparse

from spldv_py.samplers.system import lags as system_lags
from spldv_py.samplers.system.lags import SystemLags, lag_radius
from spldv_py.spatial.system_filter import SystemFilter


def panel_weights(sizes, seed):
    blocks = [knn_weights(size, 2, seed + size) for size in sizes]
    return sparse.csr_array(sparse.block_diag(blocks, format="csr"))


def system_filter(M, cross, distinct, sizes):
    pairs = [(m, l) for m, l in np.ndindex(M, M) if cross or m == l]
    terms = {pair: panel_weights(sizes, 50 * (i % distinct)) for i, pair in enumerate(pairs)}
    spatial = SystemFilter(terms, np.cumsum([0, *sizes]), panel_weights(sizes, 50 * (distinct > 1)))
    return spatial, {pair: W.toarray() for pair, W in terms.items()}


def block_diagonals(matrix, M):
    n = len(matrix) // M
    return np.einsum("mili->mli", matrix.reshape(M, n, M, n))


@given(
    M=st.integers(2, 3),
    cross=st.booleans(),
    distinct=st.integers(1, 4),
    sizes=st.lists(st.sampled_from([3, 6, 17]), min_size=1, max_size=4),
    seed=st.integers(0, 100),
)
def test_every_quantity_matches_the_dense_inverse(M, cross, distinct, sizes, seed):
    rng = np.random.default_rng(seed)
    spatial, terms = system_filter(M, cross, distinct, sizes)
    lam = 0.95 * draw_lags(np.where(cross | np.eye(M, dtype=bool), np.nan, 0), rng)
    correlation = draw_correlation(np.where(np.eye(M), 1, np.nan), 2, rng)
    S, x = dense_filter(terms, lam), rng.normal(size=(M, spatial.n, 2))
    B, found = np.linalg.inv(S), pickle.loads(pickle.dumps(spatial)).at(lam, correlation)
    covariance = latent_moments(terms, lam, correlation, x[:, :, 0])[1]
    lag = np.kron(np.eye(M), spatial.lag.toarray())

    assert_allclose(found.times(x).reshape(-1, 2), B @ x.reshape(-1, 2), atol=1e-8)
    assert_allclose(found.covariance, block_diagonals(covariance, M), atol=1e-8)
    assert_allclose(found.diagonal, block_diagonals(B, M), atol=1e-8)
    assert_allclose(found.lag_diagonal, block_diagonals(B @ lag, M), atol=1e-8)
    assert_allclose(spatial.log_det(lam), np.linalg.slogdet(S)[1], atol=1e-8)


def test_like_periods_are_factored_once():
    spatial, _ = system_filter(2, True, 3, [17, 6, 17, 17, 6])
    assert spatial.periods.sizes.tolist() == [17, 6]


def test_the_spectrum_gives_the_determinant_when_both_sets_of_eigenvalues_are_complex():
    spatial, terms = system_filter(2, True, 1, [17, 6, 17])
    lam = np.array([[0.3, -0.6], [0.5, 0.4]])
    real, imaginary, times = SystemLags.of(spatial).spectrum.T
    factors = np.linalg.det(np.eye(2) - (real + 1j * imaginary)[:, None, None] * lam)
    assert imaginary.any() and np.iscomplex(np.linalg.eigvals(lam)).all()
    assert times @ np.log(abs(factors)) == pytest.approx(
        np.linalg.slogdet(dense_filter(terms, lam))[1]
    )


def test_past_the_limit_on_eigenvalues_the_determinant_is_factorised(monkeypatch):
    monkeypatch.setattr(system_lags, "MOST_DENSE_UNITS", 10)
    spatial, terms = system_filter(2, True, 1, [17])
    lags, lam = SystemLags.of(spatial), np.array([[0.3, -0.2], [0.5, 0.4]])
    assert not len(lags.spectrum)
    assert lags.factorised(lam) == pytest.approx(np.linalg.slogdet(dense_filter(terms, lam))[1])


def test_the_stable_region_follows_the_size_of_the_weights():
    W = sparse.csr_array(knn_weights(20, 3) * np.linspace(1, 4, 20)[:, None])
    pairs, offsets = list(np.ndindex(2, 2)), np.array([0, 20])
    shared = lag_radius(SystemFilter(dict.fromkeys(pairs, W), offsets))
    mixed = lag_radius(SystemFilter({(m, l): W * (1 + m) for m, l in pairs}, offsets))
    assert_allclose(shared, abs(np.linalg.eigvals(W.toarray())).max())
    assert_allclose(mixed, [[4, 4], [8, 8]])
