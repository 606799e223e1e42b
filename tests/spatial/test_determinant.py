import numpy as np
import pytest
from problems import knn_weights

from spldv_py.spatial.determinant import FilterDeterminant
from spldv_py.spatial.filter import SpatialFilter


def check_expansion(determinant, matrices, lams):
    dense = [W.toarray() for W in matrices]
    A = np.eye(len(dense[0])) - np.tensordot(lams, dense, 1)
    lagged = [np.linalg.solve(A, W) for W in dense]
    value, gradient, hessian = determinant.expansion(lams)
    assert value == pytest.approx(np.linalg.slogdet(A)[1], rel=1e-11, abs=1e-11)
    assert determinant.value(lams) == pytest.approx(value, rel=1e-11, abs=1e-11)
    np.testing.assert_allclose(gradient, [-G.trace() for G in lagged], rtol=2e-8, atol=1e-7)
    expected = np.array([[-(G * H.T).sum() for G in lagged] for H in lagged])
    np.testing.assert_allclose(hessian, expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("lam", [0.0, 0.6, 0.95, -0.5, -1.3])
def test_one_matrix_matches_dense_algebra(lam):
    W = knn_weights(300)
    check_expansion(SpatialFilter(W).determinant, [W], [lam])


def test_several_matrices_match_dense_algebra():
    matrices = [knn_weights(200, 5), 3 * knn_weights(200, 3, 1), knn_weights(200, 2, 2)]
    check_expansion(FilterDeterminant(matrices), matrices, [0.5, -0.1, 0.1])
