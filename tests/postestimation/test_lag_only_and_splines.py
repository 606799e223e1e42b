"""Variables that are only lagged, natural splines and interaction(), through to their impacts."""

import numpy as np
import pandas as pd
import pytest
from oracles.effects import column_of
from problems import knn_weights, probit_sample
from scipy.interpolate import CubicSpline

import spldv_py as sp
from spldv_py import rcompat

pytestmark = pytest.mark.filterwarnings("ignore::spldv_py.errors.ConvergenceWarning")

N, T = 80, 3
MATRIX = knn_weights(N, k=5)
PANEL = pd.concat(
    probit_sample(MATRIX, lam=0.0, coef=(-0.5, 0.8, -0.4), seed=t).assign(
        id=range(N), year=t, lagged=lambda d: MATRIX @ d.x2**3, y2=lambda d: d.y.to_numpy()[::-1]
    )
    for t in range(T)
).reset_index(drop=True)
ADOPTION = PANEL.assign(y=PANEL.groupby("id").y.cummax())
SHORT = {"draws": 8, "burn": 4, "chains": 1}


def system(formula, data, listw, **options):
    return sp.sbinary_system([formula, "y2 ~ x2 | x1"], data, listw, **options)


@pytest.mark.filterwarnings("ignore:lambda = .* is large")
@pytest.mark.parametrize(
    ("estimator", "data", "options"),
    [
        (sp.sbinary_lgmm, PANEL, {}),
        (sp.sbinary_gmm, PANEL, {}),
        (sp.sbinary_ris, PANEL, {"likelihood": "ep", "model": "SEM"}),
        (sp.sbinary_bayes, PANEL, SHORT),
        (system, PANEL, SHORT),
        (sp.sbinary_transition, ADOPTION, {"likelihood": "ep"}),
        (sp.sduration, ADOPTION, SHORT),
    ],
)
def test_a_term_that_is_only_lagged_is_the_lag_made_by_hand(estimator, data, options):
    ours, by_hand = (
        estimator(formula, data, MATRIX, unit="id", time="year", **options)
        for formula in ("y ~ x1 | I(x2^3)", "y ~ x1 + lagged")
    )
    np.testing.assert_allclose(ours.params, by_hand.params, rtol=1e-5, atol=1e-7)
    doubled = data.assign(x2=2 * data.x2, lagged=8 * data.lagged)
    if estimator is not system:
        np.testing.assert_allclose(ours.predict(doubled), by_hand.predict(doubled), atol=1e-5)


def test_a_systems_total_impacts_are_the_slopes_of_its_predictions():
    fit = system("y ~ x1 | I(x2^3)", PANEL, MATRIX, unit="id", time="year", **SHORT)
    total = fit.impacts().total.estimate
    for name in ("x1", "x2"):
        up, down = (fit.predict(PANEL.assign(**{name: PANEL[name] + h})) for h in (1e-5, -1e-5))
        np.testing.assert_allclose(total[:, name], (up - down).mean() / 2e-5, rtol=1e-4)


def test_a_hazard_is_moved_by_the_neighbours_alone():
    fit = sp.sduration("y ~ x1 | x2", ADOPTION, MATRIX, unit="id", time="year", **SHORT)
    ratio = np.exp(fit.params["lag_x2"])
    np.testing.assert_allclose(column_of(fit.impacts(), "x2"), [ratio, 1, ratio])


@pytest.mark.filterwarnings("ignore:After ., kind enter")
@pytest.mark.parametrize("model", ["SAR", "SEM"])
def test_impacts_of_variables_that_are_only_lagged(model, pair, data):
    def columns(d, W):
        return [1, d.x1, W @ d.x2, W @ (d.kind == "b"), W @ (d.kind == "c"), W @ (d.x1 * d.x2)]

    theta = [0.1, 0.7, -0.6, 0.5, -0.8, 0.3, 0.4]
    fit, dense = pair("y ~ x1 | x2 + kind + x1:x2", columns, theta, model)
    lags = ["lag_x2", "lag_kind[T.b]", "lag_kind[T.c]", "lag_x1:x2"]
    assert list(fit.X) == ["Intercept", "x1", *lags]
    assert rcompat.terms(fit) == ["x1"]
    effects = fit.impacts(type="delta", vcov=np.eye(7) / 100)
    expected = {name: dense.slope_effects(data, name) for name in ("x1", "x2")}
    expected["kind[T.c]"] = dense.contrast_effects(data, "kind", "a", "c")
    for label, values in expected.items():
        np.testing.assert_allclose(column_of(effects, label), values.mean(axis=1), atol=1e-7)


def test_a_natural_spline_has_the_slopes_and_the_straight_ends_of_scipys(pair, data):
    theta = np.array([0.1, 0.9, -1.2, 0.6, 0.4])
    fit, dense = pair("y ~ ns(x1, 3)", None, theta)
    knots = np.quantile(data.x1, [0, 1 / 3, 2 / 3, 1])
    at_knots = fit._inputs.regressors.evaluate(pd.DataFrame({"x1": knots}))
    spline = CubicSpline(knots, at_knots[:, 1:], bc_type="natural")

    def columns(d, W):
        inside = np.clip(d.x1, knots[0], knots[-1])
        return [1, *(spline(inside).T + np.asarray(d.x1 - inside) * spline(inside, 1).T)]

    dense = dense.at(theta, columns=columns)
    effects = fit.impacts(type="delta", vcov=np.eye(5) / 100)
    expected = dense.slope_effects(data, "x1").mean(axis=1)
    np.testing.assert_allclose(column_of(effects, "x1"), expected, atol=1e-7)
    wider = data.assign(x1=2 * data.x1)
    np.testing.assert_allclose(fit.predict(wider), dense.probability(wider), atol=1e-9)


def test_each_variable_of_an_interaction_has_its_own_contrasts(pair, data):
    frame = data.assign(side=data["count"] % 2)

    def columns(d, W):
        cells = [(d.kind == kind) & (d.side == side) for side in (0, 1) for kind in "abc"]
        return [1, *cells[1:]]

    theta = [0.1, 0.7, -0.6, 0.5, -0.8, 0.3, 0.4]
    fit, dense = pair("y ~ interaction(kind, side)", columns, theta, frame=frame)
    assert fit.params.index[1] == "interaction(kind, side)[T.b.0]"
    effects = fit.impacts(type="delta", vcov=np.eye(7) / 100)
    for label, change in {"kind[T.c]": ("kind", "a", "c"), "side[T.1]": ("side", 0, 1)}.items():
        expected = dense.contrast_effects(frame, *change).mean(axis=1)
        np.testing.assert_allclose(column_of(effects, label), expected, atol=1e-7)
