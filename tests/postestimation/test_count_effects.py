"""Predictions, impacts, ratios and smoothed rates of counts, against dense algebra."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import spldv_py as sp

DATA, LISTW = sp.datasets.load_sids()
W = LISTW.full()[0][np.ix_(*[[LISTW.id_order.index(each) for each in DATA.index]] * 2)]
FAMILIES = pytest.mark.parametrize("family", ["poisson", "negbin", "binomial"])


@cache
def fitted(family):
    size = {"trials" if family == "binomial" else "exposure": "BIR74"}
    fixed = {"alpha": 0.05} if family == "negbin" else None
    data = DATA.assign(x=np.log(DATA["BIR79"]))
    return sp.scount("NWBIR74 ~ x | x", data, LISTW, family=family, fixed=fixed, **size)


def given_nodes(fit, x):
    """The rate at each node of y*'s distribution, and the nodes' weights."""
    theta, (z, weights) = fit.params, special.roots_hermitenorm(80)
    B = np.linalg.inv(np.eye(100) - theta["lambda"] * W)
    mean = B @ (theta["Intercept"] + theta["x"] * x + theta["lag_x"] * W @ x)
    latent = mean + np.outer(z, theta["sigma"] * np.linalg.norm(B, axis=1))
    return 1 / (np.exp(-latent) + (fit.model.family == "binomial")), weights / weights.sum()


def rate(fit, x):
    rates, weights = given_nodes(fit, x)
    return weights @ rates


@FAMILIES
def test_predictions_and_residuals(family):
    fit, x, size = fitted(family), np.log(DATA["BIR79"].to_numpy()), DATA["BIR74"].to_numpy()
    assert_allclose(fit.predict(type="rate"), rate(fit, x), rtol=1e-7)
    assert_allclose(fit.predict(), size * rate(fit, x), rtol=1e-7)
    rates, weights = given_nodes(fit, x)
    mean = size * rates
    within = mean * (1 - rates if family == "binomial" else 1 + fit.params.get("alpha", 0) * mean)
    variance = weights @ (within + mean**2) - (weights @ mean) ** 2
    pearson = (DATA["NWBIR74"] - weights @ mean) / np.sqrt(variance)
    assert_allclose(fit.residuals("pearson"), pearson, rtol=1e-6)
    table = fit.predict(se=True)
    assert table.eval("0 < conf_low < estimate < conf_high").all()


@FAMILIES
@pytest.mark.parametrize("on", ["response", "rate"])
def test_impacts_are_the_slopes_of_the_prediction(family, on):
    fit, x = fitted(family), np.log(DATA["BIR79"].to_numpy())
    size = DATA["BIR74"].to_numpy()[:, None] if on == "response" else 1
    moves = 1e-5 * np.eye(100)
    slopes = size * np.array([rate(fit, x + d) - rate(fit, x - d) for d in moves]).T / 2e-5
    found = fit.impacts(on=on, type="delta")
    assert found.total["estimate"].item() == pytest.approx(slopes.sum() / 100, rel=1e-5)
    assert found.direct["estimate"].item() == pytest.approx(np.trace(slopes) / 100, rel=1e-5)


@pytest.mark.parametrize(("family", "title"), [("poisson", "Rate"), ("binomial", "Odds")])
def test_ratios_multiply(family, title):
    fit = fitted(family)
    theta, ratios = fit.params, fit.ratios()
    moves = np.linalg.solve(
        np.eye(100) - theta["lambda"] * W, theta["x"] * np.eye(100) + theta["lag_x"] * W
    )
    expected = np.exp(
        [moves.sum(), np.trace(moves), moves.sum() - np.trace(moves)] / np.float64(100)
    )
    assert_allclose(ratios.tidy()["estimate"], expected, rtol=1e-6)
    logs = fit.impacts(on="latent").tidy()
    assert_allclose(
        ratios.tidy()[["conf_low", "conf_high"]], np.exp(logs[["conf_low", "conf_high"]])
    )
    assert f"{title} ratios" in str(ratios)


def test_smoothed_rates_cover_the_true_ones():
    births = DATA["BIR74"].to_numpy()
    design = {"coef": [-3, 0.2], "lam": 0.5, "sigma": 0.4, "exposure": births}
    covered, errors = [], []
    for seed in range(6):
        sample = sp.simulate.counts(LISTW, **design, seed=seed)
        table = sp.scount(sample.formula, sample.data, LISTW, exposure="exposure").smoothed()
        truth, raw = np.exp(sample.latent), sample.data.eval("y / exposure")
        covered.append((table["conf_low"] < truth) & (truth < table["conf_high"]))
        errors.append([np.square(each - truth).mean() for each in (table["estimate"], raw)])
    assert 0.90 < np.mean(covered) < 0.99
    assert np.divide(*np.mean(errors, axis=0)) < 0.8


def test_smoothed_rates_are_mapped():
    geopandas = pytest.importorskip("geopandas")
    points = geopandas.points_from_xy(np.arange(100) % 10, np.arange(100) // 10)
    fit = sp.scount(
        "SID74 ~ NW", geopandas.GeoDataFrame(DATA, geometry=points), LISTW, exposure="BIR74"
    )
    for values in ("smoothed", fit.smoothed()):
        shown = fit.plot_map(values=values).collections[0].get_array()
        assert_allclose(np.sort(shown), np.sort(fit.smoothed()["estimate"]))
