"""Residuals, measures of fit and maps of systems and duration models."""

import geopandas
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from problems import knn_weights
from scipy.stats import mannwhitneyu

import spldv_py as sp

pytestmark = pytest.mark.filterwarnings("ignore::spldv_py.SpldvWarning")  # the chains are short
W = knn_weights(60)
BRIEF = {"unit": "unit", "time": "time", "draws": 100, "burn": 100, "chains": 1}


def located(data):
    return geopandas.GeoDataFrame(data, geometry=geopandas.points_from_xy(data.unit, data.unit))


def auc(y, p):
    return mannwhitneyu(p[y == 1], p[y == 0]).statistic / (y == 1).sum() / (y == 0).sum()


def test_a_system_scores_and_maps_each_outcome():
    sample = sp.simulate.system(W, periods=1)
    data = located(sample.data)
    fit = sp.sbinary_system(sample.formula, data, W, **BRIEF)
    y, p, found = fit.y, fit.predict(), fit.goodness()
    assert_allclose(fit.residuals("pearson"), (y - p) / np.sqrt(p * (1 - p)))
    assert found["y2~auc"] == pytest.approx(auc(y["y2"], p["y2"]))
    logs = np.log(1 - (y - fit.predict(conditional=True)).abs())
    assert found["loo_log_score"] == pytest.approx(logs.mean(axis=None), abs=0.03)
    flipped = fit.goodness(data.assign(y1=1 - data["y1"]).drop(columns="y2"))
    assert flipped["y1~auc"] == pytest.approx(1 - found["y1~auc"]) and "y2~auc" not in flipped
    ax = fit.plot_map(Figure().subplots(), values="residuals", category="y1")
    assert_allclose(ax.collections[0].get_array(), (y - p)["y1"])
    with pytest.raises(sp.InputError, match="no outcomes to score"):
        fit.goodness(data.drop(columns=["y1", "y2"]))


def test_a_system_s_unit_effects_predict_later_periods_and_not_the_sample():
    sample = sp.simulate.system(W, periods=6, coef=[[0, 0.01], [0, 0.01]], lam=0, sigma2_unit=9)
    early, late = (sample.data.query(rows) for rows in ("time < 6", "time == 6"))
    fit = sp.sbinary_system(sample.formula, early, W, **BRIEF)
    assert fit.goodness()["y1~brier"] == pytest.approx(0.25, abs=0.05)
    assert fit.goodness(early).equals(fit.goodness())
    wanted = ((late["y1"] - fit.predict(late)["y1"]) ** 2).mean()
    assert fit.goodness(late)["y1~brier"] == pytest.approx(wanted)


def test_a_duration_model_s_frailties_are_integrated_out_in_the_sample():
    sample = sp.simulate.duration(W, periods=8, coef=[0.8], lag_adopted=None, log_hazard=-2.5)
    data = located(sample.data)
    fit = sp.sduration("y ~ x1", data.query("time < 7"), W, copycat=False, **BRIEF)
    rows, (slope, level, variance) = data.loc[fit.y.index], fit.params
    hazard = np.exp(level + slope * rows["x1"])
    so_far = hazard.groupby(rows["unit"]).cumsum()
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)
    frailties = np.exp(variance**0.5 * nodes)
    after, before = (np.exp(-np.outer(x, frailties)) @ weights for x in (so_far, so_far - hazard))
    wanted = ((rows["y"] - 1 + after / before) ** 2).mean()
    assert fit.goodness()["brier"] == pytest.approx(wanted, rel=1e-3)
    p = fit.predict(late := data.query("time >= 7"))
    assert fit.goodness(late)["brier"] == pytest.approx(((data["y"] - p) ** 2).mean())
    ax = fit.plot_map(Figure().subplots(), values="residuals", period=1)
    assert_allclose(ax.collections[0].get_array(), (fit.y - fit.predict())[rows["time"] == 1])
