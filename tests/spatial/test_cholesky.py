import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import knn_weights
from scipy import sparse
from scipy.sparse.linalg import splu

from spldv_py.errors import EstimationError
from spldv_py.runtime.threads import using_threads
from spldv_py.spatial.cholesky.analysis import analyse
from spldv_py.spatial.cholesky.numeric import factor


def precision_of(W, lam=0.7):
    A = sparse.eye_array(W.shape[0]) - lam * W
    return sparse.csr_array(A.T @ A)


def random_positive_definite(n, density, seed):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((n, n)) * (rng.random((n, n)) < density)
    return sparse.csr_array(root @ root.T + np.eye(n))


def factored(matrix):
    pattern = analyse(matrix)
    return factor(pattern, pattern.entries_of(matrix))


def dense_factor(cholesky):
    pattern, n = cholesky.pattern, len(cholesky.pattern.order)
    L = np.zeros((n, n))
    for s in range(len(pattern.parent)):
        rows = pattern.rows[pattern.row_start[s] : pattern.row_start[s + 1]]
        panel = cholesky.values[pattern.value_start[s] : pattern.value_start[s + 1]]
        L[rows, pattern.first[s] : pattern.first[s + 1]] = panel.reshape(-1, len(rows)).T
    return L


def check_against_dense(matrix):
    cholesky, dense = factored(matrix), matrix.toarray()
    order, inverse = cholesky.pattern.order, np.linalg.inv(dense)
    expected = np.linalg.cholesky(dense[np.ix_(order, order)])
    np.testing.assert_allclose(dense_factor(cholesky), expected, atol=1e-10)
    assert cholesky.logdet == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-9)
    for shape in [(), (1,), (2,), (7,)]:
        b = np.random.default_rng(0).standard_normal((len(dense), *shape))
        np.testing.assert_allclose(cholesky.solve(b), inverse @ b, atol=1e-9)
    selected, (rows, columns) = cholesky.inverse(), matrix.nonzero()
    np.testing.assert_allclose(selected.diagonal, inverse.diagonal(), atol=1e-10)
    np.testing.assert_allclose(selected.entries(rows, columns), inverse[rows, columns], atol=1e-10)


@given(st.integers(1, 120), st.sampled_from([0, 0.01, 0.03, 0.1, 1]), st.integers(0, 1000))
def test_any_pattern_matches_dense_algebra(n, density, seed):
    check_against_dense(random_positive_definite(n, density, seed))


@pytest.mark.parametrize("k", [2, 6, 30])
def test_neighbour_graphs_match_dense_algebra(k):
    check_against_dense(precision_of(knn_weights(700, k)))


def test_a_unit_tied_to_all_others_goes_last():
    W = knn_weights(400).tolil()
    W[1:, 0] = 0.1
    matrix = precision_of(sparse.csr_array(W))
    assert analyse(matrix).order[-1] == 0
    check_against_dense(matrix)


def test_threads_share_a_large_factor_without_changing_it():
    matrix = precision_of(knn_weights(12_000, 6))
    runs = []
    for n_jobs in (1, 3):
        with using_threads(n_jobs):
            cholesky = factored(matrix)
            runs.append((cholesky.values, cholesky.inverse().diagonal))
    assert len(cholesky.pattern.schedule.tasks) > 1
    np.testing.assert_array_equal(runs[0][0], runs[1][0])
    np.testing.assert_array_equal(runs[0][1], runs[1][1])
    units = np.arange(0, 12_000, 500)
    columns = splu(matrix.tocsc()).solve(sparse.eye_array(12_000).tocsc()[:, units].toarray())
    np.testing.assert_allclose(runs[1][1][units], columns[units].diagonal(), rtol=1e-10)


@pytest.mark.parametrize(("n", "apart"), [(480, 0), (721, 0), (500, 2), (1100, 300)])
def test_threads_share_a_dense_front_without_changing_it(n, apart):
    # The first and the last units are not linked, so that many of them make several fronts.
    dense = np.random.default_rng(0).random((n, n))
    dense[:apart, n - apart :] = dense[n - apart :, :apart] = 0
    matrix, runs = sparse.csr_array((dense + dense.T) / n + np.eye(n)), []
    for n_jobs in (1, 3):
        with using_threads(n_jobs):
            runs.append(factored(matrix).inverse())
    assert runs[0].pattern.schedule.shared
    assert runs[0].pattern.is_dense == (apart < 300)
    np.testing.assert_array_equal(runs[0].values, runs[1].values)
    check_against_dense(matrix)


@pytest.mark.parametrize("n", [5, 80])
@pytest.mark.parametrize("bad", [-1.0, np.nan, np.inf])
def test_a_matrix_without_a_factor_is_an_error(n, bad):
    matrix = random_positive_definite(n, 1, seed=0)
    matrix[n // 2, n // 2] = bad
    with pytest.raises(EstimationError, match="singular"):
        factored(matrix)


def test_wrong_sizes_never_reach_the_kernel():
    cholesky = factored(precision_of(knn_weights(30)))
    with pytest.raises(ValueError, match="one row per unit"):
        cholesky.solve(np.ones(29))
    with pytest.raises(ValueError, match="one value per entry"):
        factor(cholesky.pattern, np.ones(3))
    with pytest.raises(ValueError, match="size of the pattern"):
        cholesky.pattern.entries_of(knn_weights(31))
