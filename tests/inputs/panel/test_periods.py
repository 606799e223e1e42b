"""Periods and durations as files hold them give the inputs that clean ones give."""

import numpy as np
import pandas as pd
import pytest
from problems import knn_weights

import spldv_py as sp
from spldv_py.inputs.new_data import prepare_new
from spldv_py.inputs.panel.baseline import spans_of
from spldv_py.inputs.panel.locations import check_coords
from spldv_py.inputs.panel.risk_set import prepare_risk_set
from spldv_py.inputs.prepare import prepare

N, T = 30, 6
W = knn_weights(N, k=6, seed=0)
KEYS = {"unit": "unit", "time": "time"}
RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"unit": np.tile(range(N), T), "time": np.repeat(range(T), N)})
DATA = DATA.assign(x=RNG.standard_normal(N * T), y=RNG.integers(0, 2, N * T))
ENDS = pd.Series(pd.date_range("2010-12-31", periods=T, freq="YE")[DATA.time])
SPELLS = pd.DataFrame({"x": DATA.x[:N], "years": RNG.integers(1, 7, N), "y": np.arange(N) % 4 > 0})


def panel(data=DATA, listw=W, formula="y ~ x | x", **options):
    return prepare(formula, data, listw, **KEYS, **options)


def assert_same(found, expected):
    np.testing.assert_allclose(found.Z, expected.Z)
    np.testing.assert_allclose(found.W.toarray(), expected.W.toarray())


def days(counts):
    return pd.to_timedelta(counts, "D")


@pytest.mark.parametrize("dynamic", [False, True])
@pytest.mark.parametrize(
    "times",
    [
        ENDS + days(DATA.unit % 2),
        ENDS - days((DATA.index == 40).astype(int)),
        (ENDS - days(RNG.integers(0, 60, N * T))).dt.strftime("%Y-%m-%d"),
        ENDS.dt.tz_localize("Europe/Berlin") + pd.to_timedelta(DATA.unit, "min"),
        pd.Categorical([f"wave{t + 7}" for t in DATA.time], ordered=True),
    ],
    ids=["new year", "one row", "fieldwork", "zone", "sorted as text"],
)
def test_the_rows_of_a_wave_share_a_period(times, dynamic):
    shuffled = DATA.assign(time=times).sample(frac=1, random_state=0)
    assert_same(panel(shuffled, dynamic=dynamic), panel(dynamic=dynamic))


def test_dates_that_form_no_waves_warn():
    with pytest.warns(sp.InputWarning) as caught:
        panel(DATA.assign(time=ENDS - days(DATA.unit % 2 * 182)))
    assert "most units skip" in str(caught[0].message)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([f"{2001 + t // 3} wave {t % 3}" for t in range(T)], "how far apart"),
        (pd.Categorical([1, 2, 3, 4, 5, 9], ordered=True), "not evenly spaced"),
        (
            pd.Categorical(["one", "two", "three", "four", "five", "six"], ordered=True),
            "alphabetical",
        ),
    ],
)
def test_only_a_model_with_lags_warns_of_doubtful_periods(labels, message):
    data = DATA.assign(time=pd.Series(labels).array[DATA.time])
    panel(data)
    with pytest.warns(sp.InputWarning, match=message):
        panel(data, dynamic=True)


@pytest.mark.parametrize("typed", ["2006", "2006-12", "2006Q4", "Dec 2006", "2006-12-31"])
def test_a_break_covers_all_of_its_year_month_or_day(typed):
    ends = pd.date_range("2006-10-31 12:00", periods=4, freq="ME")
    spellings = ends, ends.tz_localize("Asia/Tokyo"), ends.to_period("M"), ends.strftime("%Ym%m")
    for periods in (*spellings, pd.Index(ends.date)):
        assert spans_of(periods, (typed,)).tolist() == [0, 0, 0, 1]


def test_latitude_may_come_first():
    assert check_coords(["Latitude", "Longitude"], "haversine") == ("Longitude", "Latitude")


def test_means_of_period_dummies_do_not_single_out_a_unit():
    data = DATA[(DATA.unit != 3) | (DATA.time < 4)]
    options = {"formula": "y ~ x + factor(time)", "effects": "correlated"}
    assert any(name.startswith("mean_factor") for name in panel(data, **options).names)
    constant = panel(data.assign(y=data.y.mask(data.unit == 3, 0)), **options)
    assert [name for name in constant.names if name.startswith("mean_")] == ["mean_x"]


@pytest.mark.parametrize("listw", [None, W])
def test_the_next_period_takes_its_past_from_the_sample(listw):
    fit, last = panel(DATA[:-N], dynamic=True), DATA[-N:]
    for new in (last, last.drop(columns="y")[::-1], last.set_index(["unit", "time"])):
        np.testing.assert_allclose(prepare_new(fit, new, listw).Z, panel(dynamic=True).Z[-N:])
    with pytest.raises(sp.InputError, match="more than one period"):
        prepare_new(fit, last.assign(time=9), listw)


def test_rows_that_only_supplied_lags_need_not_be_in_new_data():
    data = DATA.assign(x=DATA.x.mask(DATA.unit == 4))
    fit = panel(data, dynamic=True, na_action="omit")
    assert_same(prepare_new(fit, data.dropna().drop(columns="y")), fit)


def test_held_out_periods_have_the_weights_that_the_fit_was_given():
    listw = {t: knn_weights(N, k=6, seed=t) for t in range(T)}
    new = prepare_new(panel(listw=listw, subset="time < 5"), DATA[-N:])
    np.testing.assert_allclose(new.W.toarray(), listw[5].toarray())


def expanded(spells=SPELLS):
    return sp.expand_durations(spells, duration="years", event="y")


def test_a_risk_set_predicts_the_periods_that_it_held_out():
    early = prepare_risk_set("y ~ x", expanded(), W, **KEYS, subset="time <= 4")
    assert_same(prepare_new(early, expanded()), prepare_risk_set("y ~ x", expanded(), W, **KEYS))


def test_a_duration_is_no_period_and_no_regressor():
    with pytest.raises(sp.InputError, match=r"only one row.*expand_durations"):
        prepare_risk_set("y ~ x", SPELLS.rename_axis("unit"), W, unit="unit", time="years")
    with pytest.warns(sp.InputWarning, match="years tells when"):
        prepare_risk_set("y ~ .", expanded(), W, **KEYS)
    assert prepare_risk_set("y ~ . - years", expanded(), W, **KEYS).names[1] == "x"
    with pytest.raises(sp.InputError, match=r"calendar years.*such as 1990"):
        expanded(SPELLS.assign(years=SPELLS.years + 1990))


@pytest.mark.parametrize("start", ["tstart", "von"])
def test_episodes_are_refused_with_code_that_expands_them(start):
    rows = {"id": list("aabcc"), start: [0, 2, 0, 0, 3], "years": [2, 3, 1, 3, 4]}
    names = {"data": pd.DataFrame(rows).assign(y=[0, 1, 0, 0, 1])}
    with pytest.raises(sp.InputError, match="episodes") as error:
        expanded(names["data"])
    exec(str(error.value).partition("with: ")[2].partition(". If")[0], names)
    assert names["panel"]["period"].tolist() == [1, 2, 3, 1, 1, 2, 3, 4]
    assert names["panel"]["y"].tolist() == [0, 0, 1, 0, 0, 0, 0, 1]
