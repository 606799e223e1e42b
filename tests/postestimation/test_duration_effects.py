"""Hazard ratios, predictions, survival curves and WAIC, each from its definition."""

import warnings
from functools import cache

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from oracles.duration import conditional_normal, design, integrated_log_likelihood, log_likelihood
from problems import knn_weights
from scipy.spatial.distance import cdist
from scipy.special import logsumexp
from statsmodels.duration.survfunc import SurvfuncRight

import spldv_py as sp
from spldv_py.errors import EstimateWarning

N = 50
W = knn_weights(N)
DATA = sp.simulate.duration(W, periods=10, log_hazard=-2.2, sigma2_unit=1, range=0.3, seed=2).data
DATA = DATA.assign(size=np.exp(DATA["x2"] / 3), kind=np.array(list("abc"))[DATA["unit"] % 3])
POINTS = DATA[["east", "north"]].to_numpy()[:N]


def fit_to(data, formula, listw=W, **options):
    options = {"draws": 200, "burn": 100, "chains": 2, "coords": ("east", "north"), **options}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sp.ConvergenceWarning)
        return sp.sduration(formula, data, listw, unit="unit", time="time", **options)


@cache
def fitted(frailty=None, likelihood="cloglog", formula="y ~ x1 + x2 | x1"):
    return fit_to(DATA, formula, frailty=frailty, likelihood=likelihood, breaks=(5,))


def log_hazards(fit):
    """(draws, rows), without the frailties."""
    Z = design(fit, (5,), DATA["time"])
    return fit.draws.to_numpy()[:, : Z.shape[1]] @ Z.T


def test_ratios_are_exponentials_of_the_coefficients():
    fit = fitted("iid")
    ratios, draws = sp.impacts(fit), fit.draws
    logs = {
        "direct": draws["x1"],
        "indirect": draws["lag_x1"],
        "total": draws["x1"] + draws["lag_x1"],
    }
    for kind, values in logs.items():
        row = getattr(ratios, kind).loc["x1"]
        expected = np.exp([values.mean(), *values.quantile([0.025, 0.975])])
        assert row[["estimate", "conf_low", "conf_high"]].to_numpy() == pytest.approx(expected)
        assert row["std_error"] == pytest.approx(np.exp(values).std())
        assert row["p_value"] == pytest.approx(2 * min((values < 0).mean(), (values > 0).mean()))
    assert list(ratios.total.index) == ["x1", "x2", "lag_adopted"]
    assert ratios.indirect.loc["x2", "estimate"] == 1
    by_order = ratios.by_order(2).loc["x1", "total"].to_numpy()
    assert by_order == pytest.approx(np.exp([*fit.params[["x1", "lag_x1"]], 0]))
    assert "Indirect ratios" in str(ratios)
    assert ratios.plot().get_xscale() == "log"


def test_ratios_through_a_formula_are_those_of_predicted_hazards():
    fit = fitted(formula="y ~ x1 * log(size) + kind | log(size)")

    def ratio(after, before=DATA, power=1):
        return np.exp(power * (fit.predict(after, type="link") - fit.predict(before, type="link")))

    def geometric(values):
        return np.exp(np.log(values).mean())

    ratios, nudged = fit.impacts(), ratio(DATA.assign(size=DATA["size"] + 1e-6), power=1e6)
    assert ratios.by_unit("size")["total"].to_numpy() == pytest.approx(nudged, rel=1e-4)
    assert ratios.total.loc["size", "estimate"] == pytest.approx(geometric(nudged), rel=1e-4)
    assert ratios.total.loc["kind[T.c]", "estimate"] == pytest.approx(
        np.exp(fit.params["kind[T.c]"])
    )
    one = DATA.assign(size=DATA["size"] + 1e-6 * (DATA["unit"] == 7))
    own = fit.y.index[DATA["unit"][fit.y.index] == 7]
    while_at_risk = DATA["time"][fit.y.index] <= DATA["time"][own].max()
    traced = ratios.from_unit(7, "size")[while_at_risk].to_numpy()
    assert traced == pytest.approx(ratio(one, power=1e6)[while_at_risk], rel=1e-4)
    doubled = fit.impacts(variables="size", change={"size": (1, 2)}, by="kind").total["estimate"]
    expected = (
        ratio(DATA.assign(size=2), DATA.assign(size=1)).groupby(DATA["kind"]).apply(geometric)
    )
    assert doubled.to_numpy() == pytest.approx(expected)


def test_a_ratio_that_overflows_points_to_change():
    fit = fit_to(DATA.assign(x1=DATA["x1"] / 1e6), "y ~ x1", frailty=None)
    with pytest.warns(EstimateWarning, match="change="):
        assert "Hazard ratios" in str(fit.impacts())
    ratio = fit.impacts(change={"x1": (0, 1e-6)}).total.loc["x1", "estimate"]
    assert ratio == pytest.approx(np.exp(fit.params["x1"] / 1e6))


@pytest.mark.parametrize("frailty", [None, "spatial"])
def test_predictions_average_over_the_draws(frailty):
    fit = fitted(frailty)
    index = log_hazards(fit)
    if frailty:
        index = index + fit._chains.unit_draws[:, DATA["unit"][fit.y.index]]
    chance = 1 - np.exp(-np.exp(index))
    expected = [
        chance.mean(axis=0),
        chance.std(axis=0, ddof=1),
        *np.quantile(chance, [0.025, 0.975], axis=0),
    ]
    assert fit.predict(se=True).to_numpy() == pytest.approx(np.transpose(expected))
    assert fit.predict(type="link").to_numpy() == pytest.approx(index.mean(axis=0))
    assert fit.predict(type="class").equals((fit.predict() > 0.5).astype("int64").rename("class"))
    assert fit.predict(DATA.drop(columns="y")).equals(fit.predict())


def test_a_later_period_uses_the_last_piece_and_the_past_adoptions():
    fit, last = fitted("iid", formula="y ~ x1"), DATA[DATA["time"] == 10]
    waiting, beta = last["y"].to_numpy() == 0, fit.params
    expected = (
        beta["log_hazard[2]"] + beta["x1"] * last["x1"] + beta["lag_adopted"] * (W @ last["y"])
    )
    expected += fit.unit_effects["estimate"].to_numpy()
    found = fit.predict(last.drop(columns="y").assign(time=11), type="link")
    assert found.to_numpy() == pytest.approx(expected[waiting])


@pytest.mark.parametrize("frailty", ["iid", "spatial"])
def test_a_new_unit_borrows_from_spatial_frailties_only(frailty):
    fit = fit_to(DATA, "y ~ 1", copycat=False, frailty=frailty)
    first, point = DATA[DATA["time"] == 1].drop(columns="y"), POINTS[4] + 0.02
    more = pd.concat(
        [first, first[:1].assign(unit=N, east=point[0], north=point[1])], ignore_index=True
    )
    found = fit.predict(more, listw=knn_weights(N + 1), type="link", se=True).iloc[-1]
    distance, draws = cdist(*[np.vstack([POINTS, point])] * 2), fit.draws
    reaches = draws["range"] if frailty == "spatial" else np.full(len(draws), 1e-9)
    stored = fit._chains.unit_draws
    mean, sd = np.transpose([
        conditional_normal(variance * np.exp(-distance / reach), np.append(values, 0), N)
        for variance, reach, values in zip(draws["sigma2_unit"], reaches, stored, strict=True)
    ])  # fmt: skip
    mean = mean + draws["log_hazard[1]"]
    spread = np.sqrt(mean.var() + (sd**2).mean())
    assert found["estimate"] == pytest.approx(mean.mean(), abs=0.1 * spread)
    assert found["std_error"] == pytest.approx(spread, rel=0.15)


def test_what_does_not_exist_is_refused():
    with pytest.raises(sp.InputError, match="posterior draws"):
        sp.impacts(fitted(), type="delta")
    with pytest.raises(sp.InputError, match="conditional=True does not apply"):
        fitted().predict(conditional=True)
    fit = fit_to(DATA, "y ~ x1", frailty=None, region="kind")
    with pytest.raises(sp.InputError, match="has not seen: 'z'"):
        fit.predict(DATA.assign(kind="z"))


def test_kaplan_meier_is_that_of_statsmodels():
    data = DATA[DATA["time"] <= 6 + DATA["unit"] % 5]  # censored at different times
    fit = fit_to(data, "y ~ x1", frailty=None)
    table = fit.survival("kind")
    spells = data.loc[fit.y.index].groupby(["kind", "unit"])[["time", "y"]].max()
    for kind, spell in spells.groupby("kind"):
        oracle = SurvfuncRight(spell["time"], spell["y"])
        found = table.loc[kind].loc[oracle.surv_times]
        assert found["kaplan_meier"].to_numpy() == pytest.approx(oracle.surv_prob)
        assert found["at_risk"].to_numpy() == pytest.approx(oracle.n_risk)
    assert len(fit.plot_survival(by="kind").get_legend().get_texts()) == 4


def test_the_fitted_curve_multiplies_up_the_mean_probabilities():
    fit = fitted()
    staying = pd.DataFrame(np.exp(-np.exp(log_hazards(fit))).T, fit.y.index)
    curves, table = staying.groupby(DATA["time"]).mean().cumprod(), fit.survival(alpha=0.2)
    assert table["estimate"].to_numpy() == pytest.approx(curves.mean(axis=1))
    assert table["conf_low"].to_numpy() == pytest.approx(curves.quantile(0.1, axis=1))


@pytest.mark.parametrize("likelihood", ["cloglog", "poisson"])
def test_waic_without_frailty(likelihood):
    fit = fitted(None, likelihood)
    rows = pd.DataFrame(
        log_likelihood(fit.y.to_numpy(), log_hazards(fit), likelihood).T, fit.y.index
    )
    units = rows.groupby(DATA["unit"]).sum()
    expected = -2 * (logsumexp(units, axis=1) - np.log(units.shape[1]) - units.var(axis=1))
    assert fit.waic(by_unit=True)["waic"].to_numpy() == pytest.approx(expected)
    assert fit.glance().loc[0, "waic"] == pytest.approx(expected.sum())
    assert "WAIC" in str(sp.compare_models({"none": fit}))


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(("frailty", "likelihood"), [("iid", "poisson"), ("spatial", "cloglog")])
def test_a_units_own_frailty_is_integrated_out(frailty, likelihood):
    fit = fitted(frailty, likelihood)
    found = fit.to_arviz().log_likelihood["history"].to_numpy().reshape(-1, N)
    draws, index, y = fit.draws, log_hazards(fit), fit.y.to_numpy()
    for draw in (0, 333, draws["sigma2_unit"].argmax()):
        reach = draws["range"].iloc[draw] if frailty == "spatial" else 1e-9
        covariance = draws["sigma2_unit"].iloc[draw] * np.exp(-cdist(POINTS, POINTS) / reach)
        for unit in range(0, N, 9):
            rows = (DATA["unit"][fit.y.index] == unit).to_numpy()
            normal = conditional_normal(covariance, fit._chains.unit_draws[draw], unit)
            expected = integrated_log_likelihood(y[rows], index[draw, rows], *normal, likelihood)
            assert found[draw, unit] == pytest.approx(expected, abs=1e-4)


def test_waic_finds_a_hidden_spatial_pattern_but_does_not_reward_idle_frailties():
    rng = np.random.default_rng(1)
    listw, points = knn_weights(80), rng.random((80, 2))
    X = np.column_stack([rng.standard_normal(960), np.tile(np.cos(6 * points[:, 0]), 12)])

    def scores(hidden):
        truth = {"coef": [0.5, hidden], "log_hazard": -2, "sigma2_unit": 0}
        data = sp.simulate.duration(listw, periods=12, coords=points, X=X, **truth).data
        kinds = (None, "iid", "spatial")
        return [fit_to(data, "y ~ x1", listw, frailty=x, chains=1).waic()["waic"] for x in kinds]

    none, iid, spatial = scores(2)
    assert spatial < min(none, iid) - 10
    none, iid, spatial = scores(0)
    assert min(iid, spatial) > none - 3


def test_maps():
    shapes = gpd.GeoDataFrame(DATA, geometry=gpd.points_from_xy(DATA["east"], DATA["north"]))
    fit = fit_to(shapes, "y ~ log(size)", frailty=None)
    first = DATA["time"][fit.y.index] == 1
    shown = fit.plot_map(period=1).collections[0].get_array()
    assert np.asarray(shown) == pytest.approx(fit.predict()[first])
    shown = fit.impacts().plot_map("size", period=1).collections[0].get_array()
    assert np.asarray(shown) == pytest.approx(fit.params["log(size)"] / DATA["size"][:N], rel=1e-5)


@pytest.mark.parametrize("frailty", [None, "iid"])
def test_a_profiles_survival_is_that_of_its_cumulative_hazard(frailty):
    fit = fitted(frailty)
    profiles = pd.DataFrame({"x1": [-1, 0.5], "x2": 1, "lag_adopted": [0, 0.3]}, ["low", "high"])
    p, curves = fit.draws, fit.survival(newdata=profiles)
    risk = np.exp(0.5 * (p["x1"] + p["lag_x1"]) + p["x2"] + 0.3 * p["lag_adopted"])
    cumulative = (
        risk * (5 * np.exp(p["log_hazard[1]"]) + 2 * np.exp(p["log_hazard[2]"]))
    ).to_numpy()
    z, weights = np.polynomial.hermite_e.hermegauss(150)
    frailties = np.exp(np.outer(z, np.sqrt(p["sigma2_unit"]) if frailty else 0))
    draws = weights @ np.exp(-cumulative * frailties) / weights.sum()
    wanted = [draws.mean(), *np.quantile(draws, [0.025, 0.975])]
    np.testing.assert_allclose(curves.loc[("high", 7)], wanted, atol=1e-4)
    assert curves.index.names == ["profile", "time"]
    both = fit.survival("x2", newdata=profiles)["estimate"]
    np.testing.assert_allclose(both, curves["estimate"].groupby("time").mean())
    ax = fit.plot_survival(Figure().subplots(), newdata=profiles)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), curves.loc["high", "estimate"])


def test_what_is_no_profile_is_refused():
    for newdata, message in [
        (DATA[["x1"]].head(), "newdata has no x2"),
        (DATA, "is a panel"),
        (pd.DataFrame({"x1": [0, np.nan], "x2": 0}), "profile 1 has a missing value"),
    ]:
        with pytest.raises(sp.InputError, match=message):
            fitted().survival(newdata=newdata)


def test_hazards_have_curves_elasticities_and_outgoing_ratios():
    fit = fitted("iid")
    ax = fit.plot_effect("x2", values=[-1, 2], ax=Figure().subplots())
    wanted = [fit.predict(DATA.assign(x2=value)).mean() for value in (-1, 2)]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), wanted)
    elasticity = fit.impacts(elasticity=True).total.loc["x2", "estimate"]
    assert elasticity == pytest.approx(fit.params["x2"] * fit.X["x2"].mean())
    ratios = fit.impacts()
    own_rows = ratios.by_source("x2")["total"][DATA["unit"] == 7]
    assert own_rows.prod() == pytest.approx(ratios.from_unit(7, "x2").prod())
    own_rows = ratios.by_source("x1")["total"][DATA["unit"] == 7]
    assert own_rows.prod() == pytest.approx(ratios.from_unit(7, "x1").prod())
    np.testing.assert_allclose(ratios.draws["total", "x2"], np.exp(fit.draws["x2"]))
