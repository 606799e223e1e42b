"""Ordered, censored, SARAR and dynamic samples, against the model written out densely."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import knn_weights

import spldv_py as sp

N = 60
W, M, TRADE = (knn_weights(N, seed=seed) for seed in range(3))
X = np.random.default_rng(1).normal(size=(4 * N, 1))
LAM = {"rho": -0.4, "lambda": 0.5, "lambda_trade": 0.3}
SARAR = {"model": "SARAR", "listw2": M, "other_lags": {"trade": TRADE}}
A, R = np.eye(N) - 0.5 * W - 0.3 * TRADE, np.eye(N) + 0.4 * M
OUTCOMES = {
    "binary": (sp.simulate.panel, sp.sbinary_ris, {}),
    "ordered": (sp.simulate.ordered, sp.sordered, {"cuts": [0, 1.2]}),
    "censored": (sp.simulate.censored, sp.stobit, {"sigma": 2}),
}


def observed(kind, latent):
    if kind == "censored":
        return np.maximum(latent, 0)
    return 1 * (latent > 0) + (kind == "ordered") * (latent > 1.2)


@pytest.mark.parametrize("kind", OUTCOMES)
def test_a_cross_section_follows_the_model(kind):
    simulate, _, own = OUTCOMES[kind]
    simulate = sp.simulate.binary if kind == "binary" else simulate
    sample = simulate(W, coef=[0.2, 1], lam=LAM, X=X[:N], seed=5, **SARAR, **own)
    noise = own.get("sigma", 1) * np.random.default_rng(5).standard_normal(N)
    latent = np.linalg.solve(A, 0.2 + X[:N, 0] + np.linalg.solve(R, noise))
    assert_allclose(sample.latent, latent, atol=1e-9)
    assert_allclose(sample.data["y"], observed(kind, latent), atol=1e-9)
    assert sample.unit_effects is None


@pytest.mark.parametrize("kind", OUTCOMES)
def test_a_dynamic_panel_is_the_model_that_its_estimator_fits(kind):
    """The estimator builds the regressors, and with the truth they give back the errors."""
    simulate, estimate, own = OUTCOMES[kind]
    past = {"previous": 0.3, "lag_previous": -0.2, "initial": 0.4}
    if kind == "ordered":
        past = {name: [value, 2 * value] for name, value in past.items()}
    panel = {"periods": 4, "sigma2_unit": 0.25, "dynamic": past}
    sample = simulate(W, coef=[-0.1, 1], lam=LAM, X=X, seed=5, **panel, **SARAR, **own)
    keys = {"unit": "unit", "time": "time", "effects": "random", "dynamic": True}
    fit = estimate(
        sample.formula, sample.data, W, likelihood="ep", fixed=sample.truth, **keys, **SARAR
    )
    pd.testing.assert_series_equal(fit.params, sample.truth, check_names=False)

    normals, Z = np.random.default_rng(5).standard_normal((5, N)), fit._inputs.Z
    assert_allclose(sample.unit_effects, 0.5 * normals[0])
    index = (Z @ sample.truth.to_numpy()[: Z.shape[1]]).reshape(3, N) + 0.5 * normals[0]
    index = np.vstack([X[:N, 0] - 0.1, index])
    errors = (sample.latent.to_numpy().reshape(4, N) @ A.T - index) @ R.T
    assert_allclose(errors, own.get("sigma", 1) * normals[1:], atol=1e-9)
    assert_allclose(sample.data["y"], observed(kind, sample.latent))


@pytest.mark.parametrize("periods", [None, 2])
def test_further_weights_are_matched_by_id(periods):
    ids = [f"u{number}" for number in range(N)]
    listw, listw2 = (pd.DataFrame(each.toarray(), ids, ids) for each in (W, M))
    order = np.random.default_rng(0).permutation(ids)
    options = {"coef": [0, 1], "lam": [0.5, 0.6], "model": "SARAR", "periods": periods}
    by_id = sp.simulate.censored(listw, listw2=listw2.loc[order, order], **options)
    assert_allclose(by_id.latent, sp.simulate.censored(W, listw2=M, **options).latent)
    assert by_id.latent.index.equals(by_id.data.index)


def test_limits_may_differ_by_row():
    left = np.linspace(-1, 0.5, 2 * N)
    sample = sp.simulate.censored(W, coef=[0, 1], lam=0.4, left=left, right=1, periods=2)
    assert_array_equal(sample.data["y"], np.clip(sample.latent, left, 1))
    assert_array_equal(sample.data["left"], left)


def test_a_pooled_panel_has_no_unit_effects():
    sample = sp.simulate.panel(W, coef=[0], sigma2_unit=None, dynamic={"previous": 1})
    assert list(sample.truth.index) == ["Intercept", "previous", "lag_previous", "lambda"]
    assert list(sample.data) == ["unit", "time", "y"]


@pytest.mark.parametrize(
    ("simulator", "options", "words"),
    [
        ("binary", {"model": "SARAR"}, "2 parameters: lambda, rho"),
        ("binary", {"model": "SARAR", "lam": {"rho": 0.1}}, "no value for lambda"),
        ("binary", {"model": "SARAR", "lam": [0.1, 1.0]}, "rho = 1, outside"),
        ("binary", {"other_lags": {"a": M}, "lam": [0.6, 0.6]}, "together"),
        ("binary", {"other_lags": [M]}, "map a name"),
        ("binary", {"other_lags": {"a": knn_weights(9)}}, r"In other_lags\['a'\]"),
        ("binary", {"listw2": M}, 'model="SARAR"'),
        ("ordered", {"cuts": [1, 2]}, "first cut of 0"),
        ("ordered", {"cuts": [0, 2, 1]}, "must rise"),
        ("ordered", {"sigma2_unit": 1}, "Give periods"),
        ("ordered", {"periods": 3, "dynamic": {"previous": 1}}, "each category"),
        ("censored", {"sigma": 0}, "above 0"),
        ("censored", {"right": -1}, "limits cross"),
        ("censored", {"left": "floor"}, "one number for each"),
        ("censored", {"periods": 3, "dynamic": {"initial": 1}}, "needs unit effects"),
        ("panel", {"dynamic": True}, "by name"),
        ("panel", {"periods": 1, "dynamic": {}}, "2 or more periods"),
    ],
)
def test_wrong_options_are_explained(simulator, options, words):
    with pytest.raises(sp.InputError, match=words):
        getattr(sp.simulate, simulator)(W, **{"coef": [0, 1], "lam": 0.5, **options})
