import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import knn_weights
from scipy import sparse

from spldv_py.errors import EstimationError
from spldv_py.runtime.threads import using_threads
from spldv_py.spatial.determinant import FilterDeterminant
from spldv_py.spatial.filter import SpatialFilter
from spldv_py.spatial.periods import repeated_part


def check_expansion(determinant, matrices, lams):
    dense = [W.toarray() for W in matrices]
    A = np.eye(len(dense[0])) - np.tensordot(lams, dense, 1)
    lagged = [np.linalg.solve(A, W) for W in dense]
    value, gradient, hessian = determinant.expansion(lams)
    assert value == pytest.approx(np.linalg.slogdet(A)[1], rel=1e-11, abs=1e-11)
    assert determinant.value(lams) == pytest.approx(value, rel=1e-11, abs=1e-11)
    np.testing.assert_allclose(gradient, [-G.trace() for G in lagged], rtol=2e-8, atol=1e-7)
    expected = np.array([[-(G * H.T).sum() for G in lagged] for H in lagged])
    np.testing.assert_allclose(hessian, expected, atol=1e-4 * np.abs(expected).max() + 1e-7)


def dense_weights(n):
    links = np.random.default_rng(0).random((n, n)) * (1 - np.eye(n))
    return sparse.csr_array(links / links.sum(axis=1, keepdims=True))


def with_a_hub():
    W = knn_weights(400).tolil()
    W[0, 1:], W[1:, 0] = 1 / 399, 0.1
    return sparse.csr_array(W / W.sum(axis=1).reshape(-1, 1))


WEIGHTS = {
    "nearest": lambda: knn_weights(300),
    "binary": lambda: sparse.csr_array((knn_weights(200) + knn_weights(200).T > 0) * 1.0),
    "periods": lambda: sparse.block_diag([knn_weights(40)] * 6, format="csr"),
    "changing": lambda: sparse.block_diag([knn_weights(40, seed=t // 5) for t in range(6)], "csr"),
    "dense": lambda: dense_weights(120),
    "hub": with_a_hub,
}


@pytest.mark.parametrize("name", WEIGHTS)
@pytest.mark.parametrize("share", [0.0, 0.6, 0.95, 0.999, -0.3, -0.9])
def test_one_matrix_matches_dense_algebra(name, share):
    spatial = SpatialFilter(sparse.csr_array(WEIGHTS[name]()))
    lam = abs(share) * spatial.bounds[share > 0]
    check_expansion(spatial.determinant, [spatial.W], [lam])


@pytest.mark.parametrize("lams", [[0.5, -0.1, 0.1], [0.0, 0.0, 0.0], [0.7, -0.15, 0.2]])
def test_several_matrices_match_dense_algebra(lams):
    matrices = [knn_weights(200, 5), 3 * knn_weights(200, 3, 1), knn_weights(200, 2, 2)]
    check_expansion(FilterDeterminant(matrices), matrices, lams)


@given(st.integers(1, 90), st.sampled_from([0, 0.02, 0.1, 1]), st.integers(0, 1000))
def test_any_signed_weights_match_a_dense_determinant(n, density, seed):
    rng = np.random.default_rng(seed)
    W = rng.standard_normal((n, n)) * (rng.random((n, n)) < density)
    W /= max(np.abs(W).sum(axis=1).max(), 1)
    value = FilterDeterminant([sparse.csr_array(W)]).value([-0.9])
    assert value == pytest.approx(np.linalg.slogdet(np.eye(n) + 0.9 * W)[1], abs=1e-11)


def test_threads_share_a_dense_front_without_changing_it():
    W, values = dense_weights(700), []
    for n_jobs in (1, 3):
        with using_threads(n_jobs):
            values.append(FilterDeterminant([W]).value([0.8]))
    assert values[0] == values[1]
    assert values[0] == pytest.approx(np.linalg.slogdet(np.eye(700) - 0.8 * W)[1], abs=1e-11)


@pytest.mark.parametrize(
    ("seeds", "copies"), [((0, 0, 0), 3), ((0, 1, 1, 0), 2), ((0, 0, 1), 1), ((0, 1), 1)]
)
def test_periods_that_repeat_are_worked_on_once(seeds, copies):
    # The last unit of each period is an island, which is a block of its own.
    periods = [sparse.block_diag([knn_weights(120, seed=seed), [[0]]]) for seed in seeds]
    W = sparse.csr_array(sparse.block_diag(periods))
    W.eliminate_zeros()
    (part,), found = repeated_part([W])
    assert (found, copies * part.shape[0]) == (copies, W.shape[0])
    spatial, real = SpatialFilter(W), np.linalg.eigvals(W.toarray()).real
    assert spatial.lower_bound == pytest.approx(1 / real.min())
    for lam in (0.7, 0.9 * spatial.lower_bound):
        check_expansion(spatial.determinant, [W], [lam])


@pytest.mark.parametrize("lam", [1.0, 1.2])
def test_a_singular_filter_is_an_error(lam):
    determinant = SpatialFilter(knn_weights(100)).determinant
    for method in (determinant.value, determinant.expansion):
        with pytest.raises(EstimationError, match="singular"):
            method([lam])
