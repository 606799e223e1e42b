"""``previous`` in a formula, against columns made by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import spldv_py as sp
from spldv_py.errors import InputError
from tests.oracles.dynamics import nearest, panel

W = nearest(60)
KEYS = {"unit": "unit", "time": "time", "likelihood": "ep"}
DATA = panel(W, 5, seed=0).assign(
    grade=lambda d: pd.cut(d["star"], [-99, -1, 1, 99], labels=["low", "mid", "high"])
)


def by_hand(own):
    return DATA.assign(last=own.groupby(DATA["unit"]).shift()).query("time > 0")


@pytest.fixture(scope="module")
def fit():
    return sp.sbinary_ris("y ~ x * previous", DATA, W, dynamic=True, **KEYS)


def test_slopes_by_state_are_those_of_a_hand_made_column(fit):
    data = by_hand(DATA["y"])
    hand = sp.sbinary_ris("y ~ x * last | last", data, W, **KEYS)
    names = {"last": "previous", "x:last": "x:previous", "lag_last": "lag_previous"}
    pd.testing.assert_series_equal(
        fit.params, hand.params.rename(names)[fit.params.index], atol=1e-5
    )
    moved = fit.predict(DATA.assign(x=DATA["x"] + 1))
    assert moved.to_numpy() == pytest.approx(hand.predict(data.assign(x=data["x"] + 1)), abs=1e-5)
    total = fit.impacts(type="delta").total["estimate"]
    assert list(total.index) == ["x", "previous"]
    assert total["x"] == pytest.approx(hand.impacts(type="delta").total["estimate"]["x"], abs=1e-5)
    ones, zeros = (hand.predict(data.assign(last=k)) for k in (1.0, 0.0))
    assert total["previous"] == pytest.approx((ones - zeros).mean(), abs=1e-5)
    held = fit.impacts(type="delta", at={"previous": 1}).total["estimate"]["x"]
    expected = hand.impacts(type="delta", at={"last": 1}).total["estimate"]["x"]
    assert held == pytest.approx(expected, abs=1e-5)


def test_an_ordered_outcome_has_a_slope_for_each_category():
    fit = sp.sordered("grade ~ x * previous", DATA, W, dynamic=True, **KEYS)
    data = by_hand(DATA["grade"])
    data = data.assign(last=data["last"].cat.as_unordered())
    hand = sp.sordered("grade ~ x * last | last", data, W, **KEYS)
    assert fit.llf == pytest.approx(hand.llf)
    assert fit.params["x:previous[T.high]"] == pytest.approx(hand.params["x:last[T.high]"], 1e-3)


def test_later_periods_use_the_slope_of_the_simulated_state():
    values = {"Intercept": -0.3, "x": 1.2, "previous": 0.8, "x:previous": -1.5}
    options = {"start": values | {"lag_previous": 0, "lambda": 0}, "maxiter": 0, **KEYS}
    fit = sp.sbinary_ris("y ~ x * previous", DATA, W, dynamic=True, subset="time < 3", **options)
    x, y = (DATA[name].to_numpy().reshape(5, -1) for name in "xy")

    def step(p, x):
        return (1 - p) * norm.cdf(-0.3 + 1.2 * x) + p * norm.cdf(0.5 - 0.3 * x)

    forecast = fit.forecast(DATA.query("time >= 3").drop(columns="y"))
    exact = np.append(first := step(y[2], x[3]), step(first, x[4]))
    assert forecast.to_numpy() == pytest.approx(exact, abs=0.04)
    up, down = (step(step(y[:2], x[1:3] + h), x[1:3] + h).mean() for h in (1e-5, -1e-5))
    total = fit.impacts(horizon=1, type="delta").total["estimate"]
    assert total.to_dict() == {"x": pytest.approx((up - down) / 2e-5, rel=0.04)}


def test_the_bootstrap_rebuilds_the_interaction(fit):
    model = fit._simulated_model(np.random.default_rng(0))
    Z = pd.DataFrame(model.Z, columns=fit.X.columns)
    assert Z["previous"][60:].to_numpy() == pytest.approx(model.y[:-60])
    assert Z["x:previous"].to_numpy() == pytest.approx(Z["x"] * Z["previous"])


def test_unit_means_leave_it_out_and_a_column_of_that_name_wins():
    options = {"dynamic": True, "maxiter": 0, **KEYS}
    fit = sp.sbinary_ris("y ~ x + x:previous", DATA, W, effects="correlated", **options)
    assert [name for name in fit.X if "mean" in name] == ["mean_x"]
    own = DATA.assign(previous=np.cos(DATA.index))
    assert (
        sp.sbinary_ris("y ~ previous", own, W, **options)
        .X["`previous`"]
        .equals(own["previous"][60:])
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("star ~ x | previous", "before the formula's bar"),
        ("star ~ I(previous^2)", "only multiply"),
    ],
)
def test_what_could_not_be_simulated_is_refused(formula, message):
    with pytest.raises(InputError, match=message):
        sp.stobit(formula, DATA, W, dynamic=True, **KEYS)
