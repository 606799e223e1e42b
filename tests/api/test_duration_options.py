"""sduration with shared frailties, without weights, and with awkward regressors."""

import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from oracles.duration import log_likelihood, shared_frailty_posterior
from problems import knn_weights

import spldv_py as sp
from spldv_py.errors import EstimateWarning

W = knn_weights(60)
DATA = sp.simulate.duration(W, periods=12, log_hazard=-2.4, range=0.3, seed=1).data
DATA = DATA.assign(district="d" + (DATA["unit"] // 5).astype(str))
KEYS, COORDS = {"unit": "unit", "time": "time"}, ["east", "north"]
ALONE = {"listw": None, "copycat": False}


def short(data=DATA, formula="y ~ x1", listw=W, **options):
    """A fit that is too short to converge, for what does not need it to."""
    options = {"draws": 40, "burn": 20, "chains": 1, **KEYS, **options}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sp.ConvergenceWarning)
        return sp.sduration(formula, data, listw, **options)


def test_shared_frailties_have_the_posterior_that_quadrature_gives():
    rng = np.random.default_rng(0)
    group, x = rng.integers(0, 20, 200), rng.standard_normal(200)
    years = rng.geometric(-np.expm1(-np.exp(0.5 * x - 2 + 0.8 * rng.standard_normal(20)[group])))
    spells = pd.DataFrame({"x": x, "group": group, "years": years.clip(max=8), "y": years <= 8})
    data = sp.expand_durations(spells, duration="years", event="y")
    options = {"likelihood": "poisson", "prior": sp.Prior(coef_sd=1000), "burn": 200}
    fit = sp.sduration("y ~ x", data, **ALONE, **KEYS, frailty_by="group", **options)
    grids = np.linspace(0, 1, 17), np.linspace(-3.1, -1.2, 21), np.linspace(-1.7, 0.6, 17)
    posterior = shared_frailty_posterior(*(data[x].to_numpy() for x in ("y", "x", "group")), grids)
    draws = fit.draws.assign(sigma2_unit=np.log(fit.draws["sigma2_unit"]) / 2)
    for grid, (_, found) in zip(np.ix_(*grids), draws.items(), strict=True):
        mean = (posterior * grid).sum()
        sd = np.sqrt((posterior * (grid - mean) ** 2).sum())
        assert found.mean() == pytest.approx(mean, abs=0.08 * sd)
        assert found.std() == pytest.approx(sd, rel=0.06)
    assert (fit.unit_effects["estimate"].groupby(group).nunique() == 1).all()
    assert "shared by group, in 20 groups" in str(fit.summary())


def test_groups_of_one_are_the_units():
    assert short(DATA.assign(own=-DATA["unit"]), frailty_by="own").draws.equals(short().draws)


def test_a_spatial_frailty_lies_at_the_centre_of_its_group():
    centred = DATA.assign(**DATA.groupby("district")[COORDS].transform("mean"))
    shared, moved = short(frailty_by="district", coords=COORDS), short(centred, coords=COORDS)
    assert shared.params.to_numpy() == pytest.approx(moved.params.to_numpy(), rel=1e-5)
    assert shared.waic().to_numpy() == pytest.approx(moved.waic().to_numpy(), rel=1e-5)


def test_a_group_may_straddle_the_date_line():
    east = np.where(DATA["unit"] % 2, 179, -179)
    data = DATA.assign(east=east, north=DATA["unit"] // 10, band=DATA["unit"] // 10)
    fit = short(data, frailty_by="band", coords=COORDS, metric="haversine")
    assert np.abs(fit._locations.points[:, 0]) == pytest.approx(180)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_waic_takes_a_shared_frailty_from_the_rest_of_the_group():
    fit = short(frailty_by="district", **ALONE)
    slope, level, _ = fit.draws.iloc[0]
    unit = DATA["unit"][fit.y.index]
    index = slope * fit.X["x1"] + level + fit._chains.unit_draws[0, unit]
    expected = np.bincount(unit, log_likelihood(fit.y, index))
    assert fit.to_arviz().log_likelihood["history"].to_numpy()[0, 0] == pytest.approx(expected)


@pytest.mark.parametrize("coords", [None, COORDS])
def test_a_new_unit_has_the_frailty_of_its_group(coords):
    fit = short(frailty_by="district", coords=coords, **ALONE)
    new = pd.DataFrame({"unit": [70, 71, 12], "district": ["d2", "far", "d2"], "time": 1, "x1": 0})
    found = fit.predict(new.assign(east=1e3, north=1e3), type="link") - fit.params["log_hazard[1]"]
    known = fit.unit_effects["estimate"][12]
    assert found.to_numpy() == pytest.approx([known, 0, known], abs=0.1)
    assert found[0] == pytest.approx(known)


@pytest.mark.parametrize(
    "options", [{"region": "zone"}, {"formula": "y ~ x1 + zone"}], ids=["region", "factor"]
)
def test_groups_that_already_have_their_own_level_are_named(options):
    data = DATA.assign(zone=np.array(list("abc"))[DATA["unit"] // 20])
    with pytest.warns(EstimateWarning, match="already give each zone its own level"):
        short(data, frailty_by="zone", **options)
    assert "own level" not in str(short(data, frailty_by="district", **options).summary())


@pytest.mark.parametrize("frailty", [None, "iid"])
def test_coordinates_that_are_not_used_are_noted(frailty):
    assert f"ignored, since frailty={frailty!r}" in str(
        short(frailty=frailty, coords=COORDS).summary()
    )
    assert "ignored" not in str(short(frailty=frailty).summary())


@pytest.mark.parametrize("options", [{}, {"coords": COORDS, "x_lag": 1, "subset": "unit > 3"}])
def test_weights_that_no_term_uses_need_not_be_given(options):
    shuffled = DATA.sample(frac=1, random_state=0)
    fit, usual = short(shuffled, **ALONE, **options), short(copycat=False, **options)
    assert fit.draws.equals(usual.draws)
    assert fit.predict(DATA).equals(usual.predict())
    assert fit.impacts().total.equals(usual.impacts().total)
    assert fit.survival().equals(usual.survival())
    assert "Weights" not in str(fit.summary())


def test_maps_need_no_weights():
    shapes = gpd.GeoDataFrame(DATA, geometry=gpd.points_from_xy(DATA["east"], DATA["north"]))
    fit = short(shapes.assign(unit="u" + DATA["unit"].astype(str)), **ALONE)
    shown = np.asarray(fit.plot_map(period=1).collections[0].get_array())
    assert np.sort(shown) == pytest.approx(np.sort(fit.predict()[:60]))


@pytest.mark.parametrize("breaks", [(), (6,)])
def test_a_cubic_in_the_calendar_year_is_the_centred_cubic(breaks):
    formula = "y ~ x1 + year + I(year^2) + I(year^3)"
    options = {"breaks": breaks, "frailty": None, "draws": 3000, "burn": 100}
    raw, centred = (
        short(DATA.assign(year=DATA["time"] + start), formula, **options) for start in (2000, -6)
    )
    same = ["x1", raw.params.index[3], "lag_adopted"]
    assert ((raw.params - centred.params) / centred.bse)[same].abs().max() < 0.1
    assert raw.bse[same].to_numpy() == pytest.approx(centred.bse[same], rel=0.08)
    assert raw.predict().to_numpy() == pytest.approx(centred.predict(), abs=0.01)


STOPPED = DATA[DATA.groupby("unit")["y"].cumsum() <= 1]
LATE = DATA.assign(y=DATA["y"] * (DATA["time"] > 2))
SWAPPED = DATA.assign(east=60 * DATA["east"], north=170 * DATA["north"])


@pytest.mark.parametrize(
    ("faulty", "named", "remedy"),
    [
        ({"data": LATE, "breaks": [2, 6]}, "changing breaks", {"breaks": [6]}),
        ({"breaks": [6, 12]}, "changing breaks", {"breaks": [6]}),
        ({"y_lag": 0}, "y_lag=1", {"y_lag": 1}),
        ({"y_lag": 12}, "copycat=False", {"copycat": False}),
        ({"x_lag": 12}, "lower x_lag", {"x_lag": 2}),
        ({"listw": None}, "copycat=False", {"copycat": False}),
        ({"data": STOPPED, "formula": "y ~ x1 | x1"}, "Add them", {"data": DATA}),
        ({"data": STOPPED, "formula": "y ~ x1 | x1"}, '"omit"', {"na_action": "omit"}),
        ({"data": DATA.assign(east=0, north=0), "coords": COORDS}, '"iid"', {"frailty": "iid"}),
        (
            {"data": SWAPPED, "coords": COORDS, "metric": "haversine"},
            "Swap",
            {"coords": COORDS[::-1]},
        ),
        ({"frailty_by": "district", "frailty": None}, "Drop", {"frailty": "iid"}),
    ],
)
def test_a_remedy_gives_a_fit_without_complaint(faulty, named, remedy):
    with warnings.catch_warnings():
        warnings.simplefilter("error", sp.SpldvWarning)
        with pytest.raises((sp.InputError, EstimateWarning), match=named):
            short(**faulty)
        assert np.isfinite(short(**faulty | remedy).params).all()


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"listw": None}, "copycat=False"),
        ({}, {**ALONE, "formula": "y ~ x1 | x1"}, "spatial lag of x1"),
        ({}, {**ALONE, "adopted_before": [99]}, "without rows: 99"),
        ({}, {"x_lag": 12}, "Add the earlier rows"),
        ({}, {"frailty_by": "district", "frailty": None}, "Drop one"),
        ({}, {"frailty_by": "distrct"}, "district"),
        ({}, {"frailty_by": ["district"]}, "name of a column"),
        ({"district": "d"}, {"frailty_by": "district"}, "the same district"),
        ({"district": DATA["time"]}, {"frailty_by": "district"}, "changes over time"),
        ({"district": DATA["unit"].where(DATA["unit"] > 0)}, {"frailty_by": "district"}, "missing"),
    ],
)
def test_wrong_input_is_named(columns, options, message):
    with pytest.raises(sp.InputError, match=message):
        short(DATA.assign(**columns), **options)
