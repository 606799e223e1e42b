"""Impacts and predictions with unit effects by likelihood, and with past outcomes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.effects import column_of, delta_errors
from problems import knn_weights
from scipy.special import ndtr

import spldv_py as sp

UNITS, PERIODS = 40, 5
KEYS = {"unit": "id", "time": "year"}
W = knn_weights(UNITS, seed=2)


def draw_panel(weights, periods=PERIODS):
    rng, units = np.random.default_rng(3), weights.shape[0]
    B = np.linalg.inv(np.eye(units) - 0.5 * weights.toarray())
    x, noise = rng.normal(size=(2, periods, units))
    latent = ((0.8 * x + rng.normal(size=units) + noise) @ B.T).ravel()
    year, unit = np.divmod(np.arange(latent.size), units)
    outcomes = {"y": 1 * (latent > 0), "grade": np.digitize(latent, [0, 1]), "value": latent}
    return pd.DataFrame({"id": unit, "year": year, "x": x.ravel(), **outcomes})


PANEL = draw_panel(W)


def test_unit_effects_are_integrated_over_their_joint_distribution():
    """With nothing censored that distribution is exactly normal, and dense algebra gives it."""
    fit = sp.stobit("value ~ x", PANEL, W, left=-50, effects="random", likelihood="ep", **KEYS)
    D, y = np.eye(UNITS)[PANEL.id], PANEL.value.to_numpy()

    def moments(theta):
        constant, slope, lam, sigma, variance = theta
        A = np.kron(np.eye(PERIODS), np.eye(UNITS) - lam * W.toarray())
        B, index = np.linalg.inv(A), constant + slope * PANEL.x.to_numpy()
        V = np.linalg.inv(D.T @ D / sigma**2 + np.eye(UNITS) / variance)
        alpha = V @ D.T @ (A @ y - index) / sigma**2
        return (
            B @ (index + D @ alpha),
            np.diag(B @ D @ V @ D.T @ B.T),
            sigma**2 * (B * B).sum(axis=1),
        )

    mean, of_effects, of_errors = moments(fit.params)
    table = fit.predict(type="link", se=True)
    assert_allclose(table["estimate"], mean, atol=1e-6)
    of_parameters = delta_errors(lambda theta: moments(theta)[0], fit.params.to_numpy(), fit.vcov())
    assert_allclose(table["std_error"], np.sqrt(of_effects + of_parameters**2), rtol=0.1)
    lowered = PANEL.assign(x=PANEL.x - 50 * (1 - fit.params["lambda"]) / fit.params["x"])
    wanted = ndtr(mean / np.sqrt(of_effects + of_errors))
    assert_allclose(fit.predict(lowered, type="probability"), wanted, atol=0.003)


def test_a_likelihood_fit_agrees_with_the_posterior_under_a_flat_prior():
    weights = knn_weights(120, seed=1)
    given = ("y ~ x", draw_panel(weights), weights)
    fit = sp.sbinary_ris(*given, effects="correlated", likelihood="ep", **KEYS)
    options = {"draws": 2000, "chains": 2, "n_jobs": 1, "prior": sp.Prior(coef_sd=100)}
    bayes = sp.sbinary_bayes(*given, effects="correlated", **options, **KEYS)
    wanted = bayes.impacts().tidy()
    for found in (fit.impacts(type="delta").tidy(), fit.impacts(R=500).tidy()):
        assert (abs(found["estimate"] - wanted["estimate"]) < 0.3 * wanted["std_error"]).all()
        assert_allclose(found["std_error"], wanted["std_error"], rtol=0.15)
    gaps = (fit.predict(se=True) - bayes.predict(se=True)).abs().mean()
    assert (gaps < [0.01, 0.01, 0.02, 0.02]).all()


def test_a_new_unit_has_the_population_distribution():
    fit = sp.sbinary_ris("y ~ x", PANEL, W, effects="random", likelihood="ep", **KEYS)
    constant, slope, lam, variance = fit.params
    more = pd.concat([PANEL, PANEL.assign(id=PANEL.id + UNITS)], ignore_index=True)
    found = fit.predict(more, listw=np.kron(np.eye(2), W.toarray())).to_numpy()
    B = np.linalg.inv(np.eye(UNITS) - lam * W.toarray())
    mean = (constant + slope * PANEL.x.to_numpy().reshape(PERIODS, UNITS)) @ B.T
    wanted = ndtr(mean / np.sqrt((1 + variance) * (B * B).sum(axis=1))).ravel()
    assert_allclose(found[len(PANEL) :], wanted, atol=0.015)
    assert_allclose(found[: len(PANEL)], fit.predict())
    up, down = (fit.predict(PANEL.assign(x=PANEL.x + h)) for h in (1e-5, -1e-5))
    assert_allclose(fit.impacts().by_unit("x")["total"], (up - down) / 2e-5, atol=1e-8)
    assert 0.5 < fit.goodness()["auc"] < 1


@pytest.mark.parametrize("changing", [False, True])
def test_the_last_outcome_acts_through_the_neighbours_too(changing):
    by_year = {t: knn_weights(UNITS, seed=t) if changing else W for t in range(PERIODS)}
    fit = sp.sbinary_ris("y ~ x", PANEL, by_year, dynamic=True, likelihood="ep", **KEYS)
    constant, slope, own, lagged, lam = fit.params
    x, y = (PANEL[name].to_numpy().reshape(PERIODS, UNITS) for name in ("x", "y"))

    def switch(t, moved):
        B = np.linalg.inv(np.eye(UNITS) - lam * by_year[t].toarray())
        pasts = (np.where(moved, level, y[t - 1]) for level in (1, 0))
        index = [constant + slope * x[t] + own * v + lagged * (by_year[t - 1] @ v) for v in pasts]
        return [1, -1] @ ndtr(index @ B.T / np.linalg.norm(B, axis=1))

    effects, later = fit.impacts(type="delta"), range(1, PERIODS)
    alone = np.array([[switch(t, unit) for unit in np.eye(UNITS, dtype=bool)] for t in later])
    assert list(effects.total.index) == ["x", "previous"]
    found = effects.by_unit("previous")
    assert_allclose(found["total"], np.ravel([switch(t, True) for t in later]), atol=1e-12)
    assert_allclose(found["direct"], np.einsum("tii->ti", alone).ravel(), atol=1e-12)
    assert_allclose(effects.from_unit(5, "previous"), alone[:, 5].ravel(), atol=1e-12)
    assert_allclose(effects.by_order(40).loc["previous"].sum(), column_of(effects, "previous"))


def test_past_categories_are_contrasts_and_the_first_outcome_stays_fixed():
    options = {"dynamic": True, "effects": "correlated", "likelihood": "ep", **KEYS}
    fit = sp.sordered("grade ~ x", PANEL, W, **options)
    total = fit.impacts(type="delta").total["estimate"]
    assert list(total[0].index) == ["x", "previous[T.1]", "previous[T.2]"]
    wanted = (fit.predict(PANEL.assign(grade=2)) - fit.predict(PANEL.assign(grade=0))).mean()
    assert_allclose(total.xs("previous[T.2]", level="variable"), wanted)


def test_a_past_value_has_a_slope():
    data = PANEL.assign(value=PANEL.value.clip(lower=0))
    fit = sp.stobit("value ~ x", data, W, dynamic=True, likelihood="ep", **KEYS)
    own, lagged, lam = fit.params[["previous", "lag_previous", "lambda"]]
    found = fit.impacts(type="delta", on="latent").total.loc["previous", "estimate"]
    assert found == pytest.approx((own + lagged) / (1 - lam))
    wanted = (fit.predict(data.assign(value=3)) - fit.predict(data.assign(value=1))).mean()
    found = fit.impacts(change={"previous": (1, 3)}).total.loc["previous", "estimate"]
    assert found == pytest.approx(wanted)


def test_no_measure_of_fit_is_earned_by_a_rows_own_outcome():
    """With no regressor that matters, a unit's other outcome gives an AUC of 0.59; its own, 0.9."""
    weights = knn_weights(600)
    drawn = sp.simulate.panel(weights, periods=2, coef=[0, 0], lam=0, sigma2_unit=0.36)
    options = {"unit": "unit", "time": "time", "effects": "random", "likelihood": "ep"}
    assert sp.sbinary_ris(drawn.formula, drawn.data, weights, **options).goodness()["auc"] < 0.7


def test_a_middle_categorys_interval_follows_its_probability_over_the_peak():
    weights = knn_weights(120)
    drawn = sp.simulate.ordered(weights, coef=[0.5, 1], lam=0, periods=3, sigma2_unit=2)
    options = {"unit": "unit", "time": "time", "effects": "random", "fixed": {"lambda": 0}}
    fit = sp.sordered(drawn.formula, drawn.data, weights, **options)
    # The interval is on the probit scale, where its top lies a little beyond that of the cut's.
    table, widest = fit.predict(se=True)[1], fit.conf_int(0.01).loc["cut[1,2]", "conf_high"]
    assert table["conf_high"].max() <= 2 * ndtr(widest / 2) - 1
    mean = 0.5 + drawn.data["x1"] + drawn.data["unit_effect"]
    truth = ndtr(1 - mean) - ndtr(-mean)
    assert ((table["conf_low"] < truth) & (truth < table["conf_high"])).mean() > 0.85
