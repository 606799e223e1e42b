import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.effects import Dense, column_of
from problems import knn_weights, probit_sample
from scipy import stats

import spldv_py
from spldv_py.errors import InputError

UNITS, PERIODS = 30, 4
KEYS = {"unit": "id", "time": "year"}
SHORT_RUN = {"draws": 40, "burn": 40, "chains": 2}

pytestmark = pytest.mark.filterwarnings("ignore::spldv_py.errors.ConvergenceWarning")


@pytest.fixture
def W():
    return knn_weights(UNITS, seed=2)


@pytest.fixture
def panel(W):
    years = [probit_sample(W, coef=(-0.4, 1, -0.5), seed=t).assign(year=t) for t in range(PERIODS)]
    return pd.concat(years).rename_axis("id").reset_index()


def stacked(W):
    return np.kron(np.eye(PERIODS), W.toarray())


def test_a_pooled_panel_averages_over_all_rows(panel, W):
    shuffled = panel.sample(frac=1, random_state=0)
    fit = spldv_py.sbinary_ris("y ~ x1 + x2 | x1", shuffled, W, likelihood="ep", **KEYS)
    dense = Dense(stacked(W), lambda d, W: [1, d.x1, d.x2, W @ d.x1], fit.params.to_numpy())
    effects, slopes = fit.impacts(type="delta", by="year"), dense.slopes(panel, "x1")
    assert_allclose(effects.by_unit("x1")["direct"].sort_index(), np.diag(slopes), atol=1e-8)
    yearly = slopes.sum(axis=1).reshape(PERIODS, UNITS).mean(axis=1)
    assert_allclose(effects.total.loc["x1", "estimate"], yearly, rtol=1e-6)
    from_five = slopes[:, panel.id == 5].sum(axis=1)
    assert_allclose(effects.from_unit(5, "x1").sort_index(), from_five, atol=1e-8)


def risk_set_effects(panel, W, theta, restandardize, het):
    """Return the rows at risk, with their probabilities and total and direct effects."""
    constant, beta, gamma, adopted, duration, lam = theta
    W, gone, parts = W.toarray(), np.zeros(UNITS, bool), []
    for year, rows in panel.groupby("year"):
        among, x = W[np.ix_(~gone, ~gone)], rows.x1.to_numpy()
        sums = among.sum(axis=1, keepdims=True) if restandardize else 1
        B = np.linalg.inv(np.eye(len(among)) - lam * among / np.where(sums > 0, sums, 1))
        sigma = np.linalg.norm(B, axis=1) if het else 1
        linear = constant + beta * x + W @ (gamma * x + adopted * gone) + duration * (year + 1)
        index = B @ linear[~gone] / sigma
        response = (stats.norm.pdf(index) / sigma)[:, None] * B
        of_x = response @ (beta * np.eye(UNITS) + gamma * W)[~gone]
        columns = {
            "probability": stats.norm.cdf(index),
            "total_x1": of_x.sum(axis=1),
            "direct_x1": np.diag(of_x[:, ~gone]),
            "total_lag_adopted": adopted * response.sum(axis=1),
            "direct_duration": duration * np.diag(response),
        }
        parts.append(pd.DataFrame(columns, rows.index[~gone]))
        gone |= rows.y.to_numpy() == 1
    return pd.concat(parts)


@pytest.mark.filterwarnings("ignore::spldv_py.errors.InputWarning")
@pytest.mark.parametrize(("restandardize", "het"), [(False, True), (True, True), (True, False)])
def test_transitions_average_over_the_rows_at_risk(restandardize, het, panel, W):
    panel["y"] = panel.groupby("id").y.cummax()
    options = {"duration": True, "restandardize": restandardize, "likelihood": "ep"}
    fit = spldv_py.sbinary_transition("y ~ x1 | x1", panel, W, **options, **KEYS)
    wanted = risk_set_effects(panel, W, fit.params, restandardize, het)
    effects = fit.impacts(type="delta", het=het)
    assert list(effects.total.index) == ["x1", "lag_adopted", "duration"]
    found = effects.by_unit().assign(probability=fit.predict(het=het))
    pd.testing.assert_frame_equal(found[wanted.columns], wanted, rtol=1e-9)
    assert effects.total.loc["x1", "estimate"] == pytest.approx(wanted["total_x1"].mean())
    up, down = (fit.predict(panel.assign(x1=panel.x1 + h), het=het) for h in (1e-5, -1e-5))
    assert_allclose((up - down) / 2e-5, wanted["total_x1"], atol=1e-8)


@pytest.mark.parametrize("model", ["SAR", "SEM"])
def test_bayesian_results_summarise_the_draws(model, panel, W):
    data = panel[panel.year == 0]
    fit = spldv_py.sbinary_bayes("y ~ x1 + x2", data, W, model=model, **SHORT_RUN)
    models = [
        Dense(W.toarray(), lambda d, W: [1, d.x1, d.x2], theta, model)
        for theta in fit.draws.to_numpy()
    ]
    draws = np.array([dense.switch(data, "x2", 0.0, 1.0).mean() for dense in models])
    row = fit.impacts(change={"x2": (0, 1)}).total.loc["x2"]
    assert_allclose(row[["estimate", "std_error"]], [draws.mean(), draws.std(ddof=1)], atol=1e-6)
    assert_allclose(row[["conf_low", "conf_high"]], np.quantile(draws, [0.025, 0.975]), atol=1e-6)
    assert row["p_value"] == 2 * min((draws < 0).mean(), (draws > 0).mean())
    probabilities = np.array([dense.probability(data) for dense in models])
    table = fit.predict(se=True)
    assert_allclose(table["estimate"], probabilities.mean(axis=0), atol=1e-6)
    assert_allclose(table["std_error"], probabilities.std(axis=0, ddof=1), atol=1e-6)
    with pytest.raises(InputError, match="posterior draws"):
        fit.impacts(type="delta")


@pytest.fixture
def correlated(panel, W):
    return spldv_py.sbinary_bayes("y ~ x1", panel, W, effects="correlated", **SHORT_RUN, **KEYS)


def test_unit_effects_are_part_of_the_index_and_unit_means_stay_fixed(correlated, panel, W):
    means, posterior = panel.groupby("id").x1.transform("mean"), correlated._parameter_draws()
    models = [
        Dense(stacked(W), lambda d, W: [1, d.x1, means], theta, offset=alpha[panel.id])
        for theta, alpha in zip(posterior.draws[:, :-1], posterior.effects, strict=True)
    ]
    moved = panel.assign(x1=panel.x1 + 1)
    wanted = np.mean([dense.probability(moved) for dense in models], axis=0)
    assert_allclose(correlated.predict(moved), wanted, atol=1e-6)
    slopes = [
        dense.switch(panel, "x1", panel.x1 - 1e-5, panel.x1 + 1e-5) / 2e-5 for dense in models
    ]
    effects = correlated.impacts()
    assert list(effects.total.index) == ["x1"]
    assert_allclose(effects.by_unit("x1")["total"], np.mean(slopes, axis=0), atol=1e-6)
    assert_allclose(effects.by_unit("x1").mean(), column_of(effects, "x1"))
    assert effects.by_order(3).loc[("x1", 0), "indirect"] == 0


def test_units_new_to_the_fit_draw_their_effects(correlated, panel, W):
    more = pd.concat([panel, panel.assign(id=panel.id + UNITS)], ignore_index=True)
    table = correlated.predict(more, listw=np.kron(np.eye(2), W.toarray()), type="link", se=True)
    known, new = table[: len(panel)], table[len(panel) :]
    assert_allclose(known["estimate"], correlated.predict(type="link"), atol=1e-6)
    assert new["std_error"].mean() > known["std_error"].mean()


def test_bayesian_conditional_predictions_are_made_at_the_posterior_mean(panel, W):
    given = ("y ~ x1", panel[panel.year == 0], W)
    fit = spldv_py.sbinary_bayes(*given, **SHORT_RUN)
    held = spldv_py.sbinary_ris(*given, likelihood="ep", start=fit.params, maxiter=0)
    table = fit.predict(conditional=True, se=True)
    assert_allclose(table["estimate"], held.predict(conditional=True))
    assert table["std_error"].between(0, 0.5, inclusive="neither").all()
