"""The contrasts of a large factor share a curve, and must equal those made one by one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from problems import knn_weights

import spldv_py as sp
from spldv_py.postestimation.single import impacts
from spldv_py.postestimation.single.impacts import level_curves

N, LEVELS = 900, 45


@pytest.mark.parametrize("estimator", [sp.sbinary_ris, sp.stobit])
def test_a_curve_gives_each_level_its_own_contrast(estimator, monkeypatch):
    rng, W = np.random.default_rng(0), knn_weights(N)
    level, x = np.arange(N) % LEVELS, rng.standard_normal(N)
    latent = np.linalg.solve(np.eye(N) - 0.4 * W, x / 2 + rng.standard_normal(N))
    y = latent > 0 if estimator is sp.sbinary_ris else latent.clip(0)
    data = pd.DataFrame({"y": y, "x": x, "f": pd.Categorical(level), "half": x > 0})
    fit, used = estimator("y ~ x + f", data, W, likelihood="corrected"), []
    monkeypatch.setattr(
        impacts, "level_curves", lambda *given: used.append(level_curves(*given)) or used[-1]
    )
    shared = fit.impacts(type="delta", by="half").tidy()
    assert len(used[0]) == LEVELS - 1
    total = fit.impacts(type="delta", variables="f").total["estimate"]
    first, last = (
        fit.predict(data.assign(f=pd.Categorical([k] * N, range(LEVELS)))) for k in (0, 44)
    )
    assert total.iloc[-1] == pytest.approx((last - first).mean(), abs=1e-9)
    monkeypatch.setattr(impacts, "_NODES", ())
    apart = fit.impacts(type="delta", by="half").tidy()
    for column in ("estimate", "std_error"):
        assert_allclose(shared[column], apart[column], rtol=1e-6, atol=1e-9)
