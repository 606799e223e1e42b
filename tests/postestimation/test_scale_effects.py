"""Impacts and predictions under a model for the scale, against dense matrices."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from oracles.effects import Columns, column_of, delta_errors
from problems import knn_weights
from scipy.stats import norm

import spldv_py as sp

N = 90
W, M = knn_weights(N, 4), knn_weights(N, 3, seed=4)
MODELS = {
    "probit": (sp.sbinary_ris, "y", {}),
    "error": (sp.sbinary_ris, "y", {"model": "SEM"}),
    "tobit": (sp.stobit, "c", {"model": "SARAR", "listw2": M}),
}


def simulated(weights, seed=2):
    rng, n = np.random.default_rng(seed), weights.shape[0]
    x, size, flag = rng.normal(size=n), rng.uniform(1, 5, n), rng.random(n) < 0.5
    area = np.arange(n) % 20
    noise = rng.normal(size=n) * size**0.4 * np.exp(0.2 * x - 0.3 * flag)
    index = 0.3 + x - 0.5 * flag + (n > N) * rng.normal(size=20)[area]
    latent = np.linalg.solve(np.eye(n) - 0.4 * weights, index + noise)
    columns = {"x": x, "size": size, "flag": flag, "area": area}
    return pd.DataFrame({**columns, "y": latent > 0, "c": latent.clip(0)})


DATA = simulated(W)


@cache
def fitted(name):
    estimator, y, options = MODELS[name]
    scale = "x + log(size) + flag"
    return estimator(f"{y} ~ x + flag | x", DATA, W, scale=scale, likelihood="ep", **options)


def expected(name, d, theta=None, het=True):
    p = dict(
        zip(fitted(name).params.index, fitted(name).params if theta is None else theta, strict=True)
    )
    mean_flag, scale_flag = (v for key, v in p.items() if "flag" in key)
    B = np.linalg.inv(np.eye(N) - p.get("lambda", 0) * W)
    G = B @ np.linalg.inv(np.eye(N) - p.get("rho", 0) * (M if name == "tobit" else W))
    own = p["scale~x"] * d["x"] + p["scale~log(size)"] * np.log(d["size"]) + scale_flag * d["flag"]
    sd = p.get("sigma", 1) * np.sqrt((G**2 if het else np.eye(N)) @ np.exp(2 * np.asarray(own)))
    mean = B @ (
        p["Intercept"] + p["x"] * d["x"] + mean_flag * d["flag"] + p["lag_x"] * (W @ d["x"])
    )
    return (
        norm.cdf(mean / sd)
        if name != "tobit"
        else mean * norm.cdf(mean / sd) + sd * norm.pdf(mean / sd)
    )


def switch(name, variable, rows=True, **options):
    """Return each row's slope or contrast when the variable changes in these rows."""
    d = Columns.of(DATA)
    ends = (True, False) if variable == "flag" else (d[variable] + 1e-5, d[variable] - 1e-5)
    up, down = (
        expected(name, {**d, variable: np.where(rows, x, d[variable])}, **options) for x in ends
    )
    return (up - down) / (1 if variable == "flag" else 2e-5)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("het", [True, False])
def test_predictions_and_effects_include_the_deviation(name, het):
    fit, moved = fitted(name), DATA.assign(size=DATA["size"] * 2)
    assert_allclose(fit.predict(moved, het=het), expected(name, moved, het=het), atol=1e-10)
    effects = fit.impacts(type="delta", het=het)
    for variable in ("x", "size", "flag"):
        found, alone = effects.by_unit(variable), switch(name, variable, DATA.index == 7, het=het)
        assert_allclose(found["total"], switch(name, variable, het=het), atol=1e-6)
        assert found["direct"][7] == pytest.approx(alone[7], abs=1e-6)
        assert_allclose(effects.from_unit(7, variable), alone, atol=1e-6)


@pytest.mark.parametrize("name", ["probit", "tobit"])
def test_errors_include_those_of_the_scale(name):
    fit = fitted(name)
    theta, vcov = fit.params.to_numpy(), fit.vcov()
    delta, simulated = fit.impacts(type="delta"), fit.impacts(vcov=vcov / 100)
    for variable in ("size", "flag"):
        wanted = delta_errors(
            lambda t, v=variable: switch(name, v, theta=t).mean(keepdims=True), theta, vcov
        )
        assert column_of(delta, variable, "std_error")[0] == pytest.approx(wanted[0], rel=1e-3)
        assert column_of(simulated, variable, "std_error")[0] == pytest.approx(
            wanted[0] / 10, rel=0.06
        )
    wanted = delta_errors(lambda t: expected(name, DATA, t), theta, vcov)
    assert_allclose(fit.predict(se=True)["std_error"], wanted, rtol=1e-3, atol=1e-8)


def test_chosen_values_and_curves_move_the_scale():
    fit, held = fitted("probit"), DATA.assign(size=4.0)
    on, off = (expected("probit", held.assign(flag=flag)).mean() for flag in (True, False))
    assert column_of(fit.impacts(type="delta", at={"size": 4}), "flag")[0] == pytest.approx(
        on - off
    )
    ax = fit.plot_effect("size", values=[4], ax=Figure().subplots())
    assert ax.lines[0].get_ydata()[0] == pytest.approx(expected("probit", held).mean())


@pytest.mark.parametrize("estimator", [sp.sbinary_ris, sp.stobit])
@pytest.mark.filterwarnings("ignore:The terms of scale lie far")
def test_simulated_errors_do_not_depend_on_where_the_scale_is_counted_from(estimator):
    weights = knn_weights(400)
    data, y = simulated(weights), "y" if estimator is sp.sbinary_ris else "c"
    options = {"scale": "size", "groups": "area", "likelihood": "ep"}
    near, far = (
        estimator(f"{y} ~ x + flag", data.assign(size=data["size"] + origin), weights, **options)
        for origin in (-3, 30)
    )
    assert_allclose(far.predict(), near.predict(), atol=1e-3)
    assert_allclose(far.impacts().tidy()["std_error"], near.impacts().tidy()["std_error"], rtol=0.1)
    up, down = (near.predict(data.assign(size=data["size"] - 3 + h)).mean() for h in (1e-4, -1e-4))
    assert column_of(near.impacts(type="delta"), "size")[0] == pytest.approx(
        (up - down) / 2e-4, abs=1e-4
    )


def test_outgoing_effects_include_the_scale():
    effects = fitted("probit").impacts(type="delta", variables=["x", "flag"])
    one = DATA.index == 7
    up, down = (expected("probit", DATA.assign(x=DATA["x"] + h * one)) for h in (1e-5, -1e-5))
    on, off = (
        expected("probit", DATA.assign(flag=DATA["flag"].mask(one, x))) for x in (True, False)
    )
    for name, moved in {"x": (up - down) / 2e-5, "flag": on - off}.items():
        found = effects.by_source(name).loc[7, ["total", "direct"]]
        assert_allclose(found, [moved.sum(), moved[7]], atol=1e-6)


def test_what_follows_only_the_mean_is_refused():
    fit = fitted("probit")
    effects = fit.impacts(type="delta")
    for call in (effects.by_order, lambda: fit.impacts(contrast="spldv")):
        with pytest.raises(sp.InputError, match="moves its deviation too"):
            call()
    with pytest.raises(sp.InputError, match="Leave approximation out"):
        fit.impacts(approximation=True)
