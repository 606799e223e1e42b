import numpy as np
import pandas as pd
import pytest
import spreg
from libpysal.weights import W as Weights
from problems import knn_weights, probit_sample
from scipy import sparse, stats

import spldv_py as sp
from spldv_py.estimators.spatial_tests import residual_dependence


def from_spreg(y, X, listw):
    fit = spreg.Probit(y.to_numpy(float)[:, None], X.to_numpy(), w=listw, spat_diag=True)
    return np.array([fit.Pinkse_error, fit.KP_error, fit.PS_error])


def test_agrees_with_spreg_on_col_old(col_old):
    data, listw = col_old
    tests = sp.spatial_tests("CRIMED ~ INC + HOVAL", data, listw)
    assert list(tests.index) == ["Pinkse", "Kelejian-Prucha", "Pinkse-Slade"]
    expected = from_spreg(data.CRIMED, data[["INC", "HOVAL"]], listw)
    np.testing.assert_allclose(tests[["statistic", "p_value"]], expected, rtol=1e-5)


@pytest.mark.parametrize("lam", [-0.6, 0.0, 0.6])
def test_agrees_with_spreg_on_uneven_weights(lam):
    W = knn_weights(300)
    data = probit_sample(W, lam)
    expected = from_spreg(data.y, data[["x1", "x2"]], Weights.from_sparse(sparse.csr_matrix(W)))
    tests = sp.spatial_tests("y ~ x1 + x2", data, W)
    np.testing.assert_allclose(tests[["statistic", "p_value"]], expected, rtol=1e-4)


def test_row_order_and_scale_change_nothing(col_old):
    data, listw = col_old
    shuffled = data.sample(frac=1, random_state=0).assign(INC=lambda d: d.INC * 1e6)
    tests = [sp.spatial_tests("CRIMED ~ INC + HOVAL", d, listw) for d in (data, shuffled)]
    np.testing.assert_allclose(tests[0].statistic, tests[1].statistic, rtol=1e-7)


def test_an_index_far_in_the_tails_gives_finite_statistics():
    rng = np.random.default_rng(0)
    index = np.r_[rng.standard_normal(98), 40, -40]
    y = (index + rng.standard_normal(100) > 0).astype(float)
    assert np.isfinite(residual_dependence(y, index, knn_weights(100))).all()


def test_bad_input_is_refused(col_old):
    with pytest.raises(sp.InputError, match="CRIME"):
        sp.spatial_tests("CRIME ~ INC", *col_old)
    with pytest.raises(TypeError, match="na_action"):
        sp.spatial_tests("CRIMED ~ INC", *col_old, naaction="omit")


def panel_p_values(kind, lam, samples, N=100, T=10):
    W, rng, found = knn_weights(N), np.random.default_rng(0), []
    B = np.linalg.inv(np.eye(N) - lam * W.toarray())
    keys = {"u": np.tile(np.arange(N), T), "t": np.repeat(np.arange(T), N)}
    for _ in range(samples):
        x, e = rng.normal(size=(2, T, N))
        if kind == "adoption":
            x[:] = x[0]
            y = np.maximum.accumulate(-1.4 + 0.5 * x + e @ B.T > 0)
        else:
            y = (x + rng.normal(size=N) + e) @ B.T > 0
        data = pd.DataFrame({**keys, "x": x.ravel(), "y": y.ravel()})
        found.append(sp.spatial_tests("y ~ x + t", data, W, unit="u", time="t").p_value)
    return np.array(found)


@pytest.mark.parametrize("kind", ["unit effects", "adoption"])
def test_residuals_that_persist_are_not_taken_for_spatial_dependence(kind):
    assert stats.chi2.isf(panel_p_values(kind, 0, 60), 1).mean(axis=0).max() < 1.7
    assert np.median(panel_p_values(kind, 0.7, 5)[:, 1]) < 0.05


def test_independent_periods_give_the_statistics_of_one_large_cross_section():
    W = knn_weights(60)
    stacked = sparse.block_diag([W] * 4, format="csr")
    data = probit_sample(stacked).assign(u=np.arange(240) % 60, t=np.arange(240) // 60)
    panel = sp.spatial_tests("y ~ x1 + x2", data, W, unit="u", time="t")
    pd.testing.assert_frame_equal(panel, sp.spatial_tests("y ~ x1 + x2", data, stacked))
