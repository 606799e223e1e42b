"""sduration against GLMs and a known truth, and what it does with wrong input."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles.duration import risk_rows
from problems import knn_weights
from scipy import stats

import spldv_py as sp
from spldv_py.errors import EstimateWarning
from spldv_py.inputs.panel.locations import Locations

W = knn_weights(60)
DATA = sp.simulate.duration(W, periods=12, log_hazard=-2.4, range=0.3, seed=1).data
KEYS, COORDS = {"unit": "unit", "time": "time"}, ("east", "north")


def short(data=DATA, formula="y ~ x1 + x2", listw=W, **options):
    """A fit that is too short to converge, for what does not need it to."""
    options = {"draws": 20, "burn": 20, "chains": 1, "frailty": None, **KEYS, **options}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sp.ConvergenceWarning)
        return sp.sduration(formula, data, listw, **options)


@pytest.mark.parametrize("likelihood", ["cloglog", "poisson"])
def test_without_frailty_a_flat_prior_gives_the_glm(likelihood):
    listw = knn_weights(3000)
    data = sp.simulate.duration(listw, periods=8, log_hazard=-2.2, sigma2_unit=0).data
    data["zone"] = np.where(data["unit"] % 3 == 0, "south", "north")
    fit = sp.sduration(
        "y ~ x1 + x2 | x1", data.sample(frac=1, random_state=0), listw, **KEYS, breaks=[4],
        region="zone", frailty=None, x_lag=1, y_lag=2, likelihood=likelihood,
        prior=sp.Prior(coef_sd=1000), burn=100,
    )  # fmt: skip
    rows = risk_rows(data, listw, x_lag=1, y_lag=2, lagged=["x1"])
    pieces = "log_hazard[" + np.where(rows["time"] <= 4, "1,", "2,") + rows["zone"] + "]"
    Z = rows[["x1", "x2", "lag_x1", "lag_adopted"]].join(pd.get_dummies(pieces, dtype=float))
    families = sm.families
    family = (
        families.Binomial(families.links.CLogLog())
        if likelihood == "cloglog"
        else families.Poisson()
    )
    glm = sm.GLM(rows["y"], Z, family).fit()
    assert list(fit.params.index) == list(Z.columns)
    assert fit.nobs == len(rows)
    assert ((fit.params - glm.params) / glm.bse).abs().max() < 0.1
    assert fit.bse.to_numpy() == pytest.approx(glm.bse.to_numpy(), rel=0.06)


def test_one_draw_in_ten_is_effective_at_the_papers_size():
    listw = knn_weights(92)
    sample = sp.simulate.duration(
        listw, periods=39, log_hazard=(-4, -3, -2.5), breaks=(20, 30), sigma2_unit=0.8, range=0.2
    )
    options = {"breaks": (20, 30), "coords": COORDS, "chains": 2, "draws": 600, "burn": 200}
    fit = sp.sduration(sample.formula, sample.data, listw, **KEYS, **options)
    assert list(fit.params.index) == list(sample.truth.index)
    assert fit.converged
    assert fit.diagnostics()["ess_bulk"].min() > len(fit.draws) / 10
    assert sample.truth.between(*fit.conf_int(0.002).to_numpy().T).all()


def test_independent_frailty_removes_the_bias_of_ignoring_it():
    listw = knn_weights(1500)
    sample = sp.simulate.duration(listw, periods=10, coef=[1, -0.5], log_hazard=-2, sigma2_unit=1.5)
    run = {"draws": 300, "burn": 100, "chains": 2}
    fit, naive = (short(sample.data, listw=listw, frailty=kind, **run) for kind in ("iid", None))
    assert ((fit.params - sample.truth) / fit.bse).abs().max() < 3
    assert (naive.params["x1"] - 1) / naive.bse["x1"] < -3
    assert np.corrcoef(fit.unit_effects["estimate"], sample.data["frailty"][:1500])[0, 1] > 0.6


@pytest.mark.parametrize("copycat", [False, True])
@pytest.mark.parametrize(
    ("frailty", "extra"),
    [(None, []), ("iid", ["sigma2_unit"]), ("spatial", ["sigma2_unit", "range"])],
)
@pytest.mark.filterwarnings("ignore:The prior has a large say")
def test_the_six_variants(frailty, extra, copycat):
    fit = short(frailty=frailty, copycat=copycat, coords=COORDS, breaks=[6], prior="paper")
    baseline = ["log_hazard[1]", "log_hazard[2]"]
    assert list(fit.params.index) == ["x1", "x2", *["lag_adopted"] * copycat, *baseline, *extra]
    assert (fit.unit_effects is None) == (frailty is None)
    again = pickle.loads(pickle.dumps(fit))
    assert str(again.summary()) == str(fit.summary())
    assert again.glance().equals(fit.glance())


def test_auto_follows_coords():
    assert short(frailty="auto").model.frailty == "iid"
    assert short(frailty="auto", coords=COORDS).model.frailty == "spatial"


def test_a_baseline_alone_is_the_crude_rate():
    fit = short(formula="y ~ 1", copycat=False, likelihood="poisson", draws=2000)
    assert np.exp(fit.draws["log_hazard[1]"]).mean() == pytest.approx(fit.y.mean(), rel=0.02)


def test_row_order_workers_and_rows_after_adoption_change_nothing():
    options = {"frailty": "spatial", "coords": COORDS, "chains": 2}
    stopped = DATA[DATA.groupby("unit")["y"].cumsum() <= 1].sample(frac=1, random_state=0)
    first, second = short(**options, n_jobs=1), short(stopped, **options, n_jobs=2)
    assert first.draws.equals(second.draws)
    assert second.predict().index.equals(stopped.index)
    assert first.predict().equals(second.predict().sort_index())


@settings(max_examples=5)
@given(st.integers(-6, 6), st.integers(-3, 6))
def test_units_of_measurement_only_rescale(power, length):
    options = {"frailty": "spatial", "coords": COORDS, "draws": 4, "burn": 0}
    scaled = DATA.assign(x1=DATA["x1"] * 10.0**power, **{x: DATA[x] * 10.0**length for x in COORDS})
    ratio = short(scaled, **options).params / short(**options).params
    assert ratio.to_numpy() == pytest.approx([10.0**-power, 1, 1, 1, 1, 10.0**length], rel=1e-4)


def test_earlier_adopters_are_neighbours_but_never_at_risk():
    fit = short(DATA[DATA["unit"] > 2], adopted_before=[0, 1, 2], frailty="iid")
    first = fit.X[DATA["time"][fit.X.index] == 1]
    assert first["lag_adopted"].to_numpy() == pytest.approx(W[3:, :3].sum(axis=1))
    assert list(fit.unit_effects.index) == list(range(3, 60))


@pytest.mark.parametrize("gap", [0, 1e-13])
def test_units_at_one_point_share_a_frailty(gap):
    shift = gap * (DATA["unit"] % 2)
    data = DATA.assign(east=DATA["unit"] // 2 % 5 + shift, north=DATA["unit"] // 10)
    fit = short(data, frailty="spatial", coords=COORDS)
    effects = fit.unit_effects["estimate"].to_numpy()
    assert effects[::2] == pytest.approx(effects[1::2], abs=1e-4)
    assert len(set(effects[::2])) == 30
    assert np.isfinite(fit.waic()).all()


def test_great_circles():
    points = np.array([[0, 0], [90, 0], [0, 90], [179.5, 0], [-179.5, 0], [180, 0], [60, 60.0]])
    degrees = Locations.of(points, "haversine").distances() / 111.19508
    assert degrees[0] == pytest.approx([0, 90, 90, 179.5, 179.5, 180, np.degrees(np.arccos(0.25))])
    assert degrees[3, 4] == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:The prior has a large say")
def test_the_papers_prior_pins_the_range_in_km():
    data = DATA.assign(east=100 * DATA["east"], north=60 * DATA["north"])
    fit = short(
        data, frailty="spatial", coords=COORDS, metric="haversine", prior="paper", draws=200
    )
    widest = Locations.of(data[list(COORDS)].to_numpy()[:60], "haversine").distances().max()
    assert np.exp(-widest / 2 / fit.params["range"]) == pytest.approx(0.05, rel=0.03)


DATES = pd.date_range("2001-01-01", periods=12, freq="YS")
SEASONS = pd.CategoricalDtype(list("ZYXWVUTSRQPO"), ordered=True)


@pytest.mark.parametrize(
    ("labels", "breaks"),
    [
        (np.arange(1, 13), np.array([4.5, 8])),
        (DATES, ["2004-06-30", DATES[7]]),
        (DATES.date, [DATES.date[3], DATES.date[7]]),
        (DATES.to_period("Y"), ["2004", "2008"]),
        (pd.Categorical(SEASONS.categories, dtype=SEASONS), ["W", "S"]),
        (pd.Index([f"wave {t}" for t in range(1, 13)]), ["wave 4", "wave 8"]),
    ],
)
def test_breaks_are_right_closed_on_any_kind_of_time(labels, breaks):
    fit = short(DATA.assign(time=labels[DATA["time"].to_numpy() - 1]), breaks=breaks)
    assert fit.draws.equals(short(breaks=(4, 8)).draws)
    assert fit.plot_survival().lines


def test_a_piece_without_events_warns_and_still_mixes():
    data = DATA.assign(y=DATA["y"] * (DATA["time"] > 2))
    with pytest.warns(EstimateWarning, match=r"no events in log_hazard\[1\]"):
        fit = sp.sduration("y ~ x1", data, W, **KEYS, breaks=[2], frailty=None)
    assert fit.converged
    assert "no events" in str(fit.summary())


def test_a_piece_without_rows_is_left_out():
    with pytest.warns(EstimateWarning, match=r"no unit at risk in log_hazard\[3\]"):
        assert short(breaks=[6, 12]).draws.equals(short(breaks=[6]).draws)


def test_simultaneous_adoptions_warn():
    with pytest.warns(EstimateWarning, match="simultaneity"):
        fit = short(y_lag=0)
    assert fit.X["lag_adopted"].to_numpy() == pytest.approx(
        risk_rows(DATA, W, y_lag=0)["lag_adopted"]
    )


def test_shared_locations_count_once():
    listw = knn_weights(3001)
    data = sp.simulate.duration(listw, periods=2, log_hazard=-1).data.assign(north=0)
    fit = short(
        data.assign(east=data["unit"] // 100), listw=listw, frailty="spatial", coords=COORDS
    )
    assert fit.unit_effects["estimate"].nunique() == 31


SPATIAL = {"frailty": "spatial", "coords": COORDS}


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"frailty": "gamma"}, "Choose one of"),
        ({}, {"frailty": "spatial"}, "coords="),
        ({}, {"likelihood": "logit"}, "'cloglog', 'poisson'"),
        ({}, {"metric": "km"}, "'haversine'"),
        ({}, {"coords": "east"}, "two columns"),
        ({}, {"coords": np.zeros((60, 2))}, "two columns"),
        ({}, {"coords": ("east", "nort")}, "nort"),
        ({}, {"region": "zone"}, "zone"),
        ({}, {"breaks": [8, 4]}, "increasing"),
        ({}, {"breaks": [4, 4]}, "increasing"),
        ({}, {"breaks": ["4"]}, "not values like"),
        ({}, {"breaks": [np.nan]}, "breaks has nan"),
        ({}, {"y_lag": 12}, "copycat=False"),
        ({}, {"x_lag": -1}, "x_lag"),
        ({}, {"frailty": "iid", "prior": sp.Prior(range_shape=2)}, "range_shape"),
        ({"x2": DATA["time"] > 6}, {"breaks": [6]}, "x2.* is a combination of log_hazard"),
        ({"east": DATA["east"].where(DATA["unit"] > 0)}, SPATIAL, "missing"),
        ({"zone": np.where(DATA["unit"] > 9, "EU", "EU ")}, {"region": "zone"}, "differ only"),
        ({"east": DATA["x1"]}, SPATIAL, "change over time"),
        ({"east": "1,5"}, SPATIAL, "not numbers"),
        ({"east": np.inf}, SPATIAL, "infinite"),
        ({"east": 1, "north": 2}, SPATIAL, "the same east, north"),
        ({"north": 170 * DATA["north"]}, {**SPATIAL, "metric": "haversine"}, "Swap them"),
    ],
)
def test_wrong_input_is_named(columns, options, message):
    with pytest.raises(sp.InputError, match=message):
        short(DATA.assign(**columns), **options)


def test_the_simulator_has_the_stated_hazards_and_frailties():
    listw, line = knn_weights(2000), np.column_stack([np.arange(2000), np.zeros(2000)])
    options = {"periods": 2, "coef": [0], "lag_adopted": None, "breaks": [1], "log_hazard": [-1, 0]}
    data = sp.simulate.duration(listw, **options, sigma2_unit=0).data
    waiting = 1 - data.groupby("time")["y"].mean().to_numpy()
    assert waiting == pytest.approx(np.exp(-np.cumsum(np.exp([-1, 0]))), abs=0.03)
    frailty = sp.simulate.duration(listw, **options, sigma2_unit=2, range=2, coords=line).data[
        "frailty"
    ]
    assert frailty[:2000].var() == pytest.approx(2, rel=0.15)
    assert frailty[:2000].autocorr() == pytest.approx(np.exp(-0.5), abs=0.06)


def test_the_simulators_latent_values_are_log_hazards_with_gumbel_errors():
    options = {"periods": 3, "coef": [0.6], "lag_adopted": None, "log_hazard": -1}
    sample = sp.simulate.duration(knn_weights(2000), **options)
    at_risk = sample.data.groupby("unit")["y"].shift(fill_value=0) == 0
    assert sample.latent.notna().equals(at_risk)
    rows, latent = sample.data[at_risk], sample.latent[at_risk]
    assert ((latent > 0) == rows.y).all()
    errors = latent + 1 - 0.6 * rows.x1 - sample.unit_effects[rows.unit].to_numpy()
    assert stats.kstest(errors, "gumbel_r").pvalue > 0.01


@pytest.mark.parametrize(
    "options",
    [
        {"breaks": [3]},
        {"sigma2_unit": -1},
        {"sigma2_unit": 0, "range": 1},
        {"coords": [1, 2]},
        {"y_lag": 0},
    ],
)
def test_the_simulator_refuses_wrong_options(options):
    with pytest.raises(sp.InputError):
        sp.simulate.duration(W, **options)
