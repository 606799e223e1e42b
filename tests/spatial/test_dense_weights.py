"""The short cuts for weights that link most pairs, on small samples that are made to take them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import cdist

import spldv_py as sp
from spldv_py.estimators.gmm import estimate
from spldv_py.model.dependence import Dependence
from spldv_py.postestimation.single import nodes
from spldv_py.runtime.threads import using_threads
from spldv_py.spatial import determinant
from spldv_py.spatial.filter import SpatialFilter
from spldv_py.spatial.precision import Precision

KERNELS = {
    "inverse": lambda d, rng: 1 / d,
    "asymmetric": lambda d, rng: rng.random(d.shape) / d,
    "local": lambda d, rng: np.exp(-15 * d),
    "unscaled": lambda d, rng: rng.random(d.shape) / d,
    "signed": lambda d, rng: rng.standard_normal(d.shape) / np.sqrt(d),
}


def dense_weights(kernel, n=300, seed=0):
    rng = np.random.default_rng(seed)
    points = rng.random((n, 2))
    W = KERNELS[kernel](cdist(points, points) + np.eye(n), rng) * (1 - np.eye(n))
    sums = np.abs(W).sum(axis=1, keepdims=True)
    return W / (sums.mean() if kernel == "unscaled" else sums)


@pytest.fixture
def factored(monkeypatch):
    """The λ of every factorisation."""
    lams, factor = [], Precision.factor
    monkeypatch.setattr(Precision, "factor", lambda *args: lams.append(args[1][0]) or factor(*args))
    return lams


def test_variances_alone_match_a_dense_inverse_on_any_number_of_threads():
    W, found = dense_weights("asymmetric", n=600), []
    for n_jobs in (1, 3):
        with using_threads(n_jobs):
            found.append(SpatialFilter(sparse.csr_array(W)).at(0.8).variance)
    assert np.array_equal(*found)
    assert_allclose(found[0], (np.linalg.inv(np.eye(600) - 0.8 * W) ** 2).sum(axis=1), rtol=1e-11)


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_determinant_matches_the_eigenvalues(kernel, factored, monkeypatch):
    monkeypatch.setattr(determinant, "_DEFLATED_UNITS", 0)
    W = dense_weights(kernel)
    spatial, roots = SpatialFilter(sparse.csr_array(W)), np.linalg.eigvals(W)
    for share in (0.01, 0.2, 0.45, 0.6, 0.77, 0.9, 0.985, -0.3, -0.9):
        lam = share * spatial.safe_bounds[1]
        value, slope, bend = spatial.determinant.expansion([lam])
        ratios = roots / (1 - lam * roots)
        exact_slope, exact_bend = -ratios.sum().real, -(ratios**2).sum().real
        size = abs(exact_slope) + abs(exact_bend)
        assert value == pytest.approx(np.log(1 - lam * roots).sum().real, abs=1e-7 * size)
        assert slope.item() == pytest.approx(exact_slope, abs=1e-6 * size)
        assert bend.item() == pytest.approx(exact_bend, abs=1e-4 * size)
    if kernel == "inverse":
        assert sum(lam > 0 for lam in factored) <= 10


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("spread", [0.15, 0.6])
def test_a_wide_range_of_draws_takes_few_factorisations(kernel, spread, monkeypatch):
    monkeypatch.setattr(nodes, "_MANY_LINKS", 0)
    W, rng, calls = dense_weights(kernel, n=120), np.random.default_rng(1), []
    spatial, Z = SpatialFilter(sparse.csr_array(W)), rng.standard_normal((120, 2))
    lams = np.r_[0.6, 0.6 + spread * rng.standard_normal(100), 0.6]
    points = lams[np.abs(lams) < 1, None] * spatial.safe_bounds[1]

    def vectors(point):
        calls.append(point)
        B = np.linalg.inv(np.eye(120) - point[0] * W)
        return np.vstack([np.ones(120), B.diagonal(), (B @ Z).T]) / np.linalg.norm(B, axis=1)

    found = nodes.interpolated(Dependence.of("SAR", spatial), vectors, points, 1e-6)
    assert len(calls) <= (20 if kernel == "local" else 14)
    exact = np.array([vectors(point) for point in points])
    errors = np.abs(np.tensordot(found.weights, found.values, axes=1) - exact).max(axis=2)
    assert (errors / np.abs(exact).max(axis=2)).max() < 1e-6
    assert errors[0].max() < 1e-13


@pytest.mark.filterwarnings("ignore::spldv_py.SpldvWarning")
@pytest.mark.parametrize("kernel", ["inverse", "asymmetric", "local", "unscaled"])
@pytest.mark.parametrize("options", [{}, {"type": "onestep"}, {"cons_opt": True}], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_gmm_on_the_surrogate_ends_where_the_plain_search_does(kernel, options, seed, monkeypatch):
    W = dense_weights(kernel)
    sample = sp.simulate.binary(W, coef=[0, 1, -0.5], lam=0.6, seed=seed)
    options = {"type": "twostep", "style": "raw", **options}
    plain = sp.sbinary_gmm(sample.formula, sample.data, W, **options)
    monkeypatch.setattr(estimate, "_MANY_LINKS", 0)
    fast = sp.sbinary_gmm(sample.formula, sample.data, W, **options)
    assert fast.converged == plain.converged
    assert_allclose((fast.params - plain.params) / plain.bse, 0, atol=1e-4)
    assert_allclose(fast.bse, plain.bse, rtol=1e-4)
