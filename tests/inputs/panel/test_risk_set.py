"""Risk sets against a loop over periods with dense matrices."""

import pickle

import numpy as np
import pandas as pd
import pytest
from problems import knn_weights
from scipy.linalg import block_diag

from spldv_py import expand_durations
from spldv_py.errors import InputError, InputWarning, SizeError
from spldv_py.inputs.new_data import prepare_new
from spldv_py.inputs.panel.risk_set import prepare_risk_set

N, T = 24, 6
RNG = np.random.default_rng(0)
IDS = [f"u{i:02d}" for i in RNG.permutation(N)]
DENSE = knn_weights(N, k=6).toarray()
LISTW = pd.DataFrame(DENSE, IDS, IDS)
DATES = np.arange(N) % (T + 2)  # the period of adoption; T or more is never
X, Z = RNG.standard_normal((2, T, N))
PERIOD = np.repeat(np.arange(T), N)
DATA = pd.DataFrame(
    {
        "id": IDS * T,
        "year": 2000 + PERIOD,
        "x": X.ravel(),
        "z": Z.ravel(),
        "y": (np.tile(DATES, T) <= PERIOD).astype(int),
    }
)
AFTER = np.tile(DATES, T) < PERIOD


def risk_set(data=DATA, formula="y ~ x + z", listw=LISTW, **options):
    shuffled = data.sample(frac=1, random_state=0)
    return prepare_risk_set(formula, shuffled, listw, unit="id", time="year", **options)


def by_loop(dates=DATES, present=None, dense=DENSE, x_lag=0, y_lag=1, restandardize=False):
    columns, blocks = [], []
    for t in range(x_lag, T):
        at_risk = (dates >= t) & (True if present is None else present[t])
        W = dense[t] if dense.ndim == 3 else dense
        adopted = (dates <= t - y_lag) | (dates < 0)
        x, z = X[t - x_lag], Z[t - x_lag]
        row = {"y": dates == t, "Intercept": 1, "x": x, "z": z, "lag_x": W @ x}
        columns.append(pd.DataFrame(row | {"lag_adopted": W @ adopted, "duration": t + 1})[at_risk])
        block = W[np.ix_(at_risk, at_risk)]
        sums = block.sum(axis=1, keepdims=True)
        blocks.append(block / np.where(sums > 0, sums, 1) if restandardize else block)
    return pd.concat(columns).astype(float), block_diag(*blocks)


def assert_is(inputs, expected):
    table, W = expected
    np.testing.assert_allclose(inputs.Z, table[list(inputs.names)], atol=1e-14)
    np.testing.assert_allclose(inputs.W.toarray(), W, atol=1e-15)
    np.testing.assert_array_equal(inputs.y, table.y)
    assert list(inputs.ids) == list(inputs.column("id")) == [IDS[i] for i in table.index]


@pytest.mark.parametrize(
    "options", [{}, {"restandardize": True}, {"x_lag": 2}, {"y_lag": 0}, {"x_lag": 1, "y_lag": 3}]
)
@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ x + z | x"])
def test_rows_at_risk_and_their_weights(formula, options):
    inputs = risk_set(formula=formula, duration=True, separation="allow", **options)
    assert inputs.names[-2:] == ("lag_adopted", "duration")
    assert_is(inputs, by_loop(**options))


@pytest.mark.parametrize(
    "data",
    [
        DATA[~AFTER],
        DATA.assign(x=DATA.x.mask(AFTER), y=DATA.y.mask(AFTER)),
        DATA.assign(y=np.where(DATA.y, "yes", "no")),
    ],
)
@pytest.mark.parametrize("na_action", ["raise", "omit"])
def test_what_follows_adoption_is_not_needed(data, na_action):
    assert_is(risk_set(data, na_action=na_action), by_loop())


def test_wx_needs_only_the_lagged_variables_after_adoption():
    formula = "y ~ x + z | x"
    assert_is(risk_set(DATA.assign(z=DATA.z.mask(AFTER)), formula), by_loop())
    with pytest.raises(InputError, match=r"missing values: x in rows.*spatial lag needs"):
        risk_set(DATA.assign(x=DATA.x.mask(AFTER)), formula)
    with pytest.raises(InputError, match=r"spatial lag of x needs.*unit u\d\d in period 2001"):
        risk_set(DATA[~AFTER], formula)


def test_wx_of_a_constant_variable_does_not_need_the_rows_to_go_on():
    data, formula = DATA.assign(x=np.tile(X[0], T)), "y ~ x + z | x"
    np.testing.assert_array_equal(risk_set(data[~AFTER], formula).Z, risk_set(data, formula).Z)


def test_levels_and_scales_come_from_the_rows_at_risk():
    data = DATA.assign(g=np.where(AFTER, "after", np.where(DATA.z > 0, "b", "a")))
    inputs = risk_set(data, "y ~ x + g + scale(z) | x")
    assert inputs.names[2] == "g[T.b]"
    assert inputs.Z[:, 3].mean() == pytest.approx(0, abs=1e-14)
    regressors = inputs.regressors
    np.testing.assert_array_equal(
        regressors.stack(regressors.evaluate(regressors.frame)), inputs.Z[:, :5]
    )


@pytest.mark.parametrize("rows", ["ones", "zeros", "none"])
def test_earlier_adopters_are_neighbours_but_never_at_risk(rows):
    before = [IDS[3], IDS[7]]
    theirs = DATA.id.isin(before)
    data = (
        DATA[~theirs] if rows == "none" else DATA.assign(y=DATA.y.mask(theirs, int(rows == "ones")))
    )
    dates = np.where(np.isin(IDS, before), -1, DATES)
    assert_is(risk_set(data, adopted_before=set(before), y_lag=2), by_loop(dates, y_lag=2))


def test_weights_by_period():
    dense = np.array([knn_weights(N, k=6, seed=t).toarray() for t in range(T)])
    listw = {2000 + t: pd.DataFrame(W, IDS, IDS) for t, W in enumerate(dense)}
    assert_is(risk_set(formula="y ~ x + z | x", listw=listw), by_loop(dense=dense))


def test_late_entry_censoring_and_gaps():
    present = np.ones((T, N), dtype=bool)
    present[:2, 4] = present[3:, 6] = present[2, 7] = False
    expected = by_loop(present=present)
    assert_is(risk_set(DATA[present.ravel()]), expected)
    assert_is(risk_set(subset=pd.Series(present.ravel())), expected)
    assert_is(risk_set(DATA.assign(x=DATA.x.where(present.ravel())), na_action="omit"), expected)


def test_wx_averages_over_the_neighbours_that_have_entered():
    inputs = risk_set(DATA.drop(index=6), "y ~ x + z | x")
    W = np.delete(np.delete(DENSE, 6, axis=0), 6, axis=1)
    np.testing.assert_allclose(inputs.Z[: N - 1, 3], W @ np.delete(X[0], 6) / W.sum(axis=1))


def test_a_subset_of_periods_remembers_earlier_adoptions():
    present = np.broadcast_to(np.arange(T)[:, None] >= 2, (T, N))
    for data in (DATA, DATA[~AFTER]):
        assert_is(risk_set(data, subset="year >= 2002", duration=True), by_loop(present=present))


def test_a_unit_that_is_left_out_leaves_the_weights():
    others = DATA.id != IDS[1]
    expected = risk_set(DATA[others], listw=LISTW.drop(index=IDS[1], columns=IDS[1]), style="W")
    omitted = risk_set(DATA.assign(x=DATA.x.where(others)), na_action="omit")
    for inputs in (risk_set(subset=others), omitted):
        np.testing.assert_allclose(inputs.Z, expected.Z, atol=1e-15)
        np.testing.assert_allclose(inputs.W.toarray(), expected.W.toarray(), atol=1e-15)


def test_a_model_with_its_own_baseline_keeps_contrasts():
    data = DATA.assign(g=np.where(DATA.z > 0, "b", "a"), one=1.0)
    for formula in ("y ~ g", "y ~ g - 1"):
        inputs = risk_set(data, formula, intercept=False, copycat=False)
        assert (inputs.names, inputs.intercept) == (("g[T.b]",), None)
    assert risk_set(data, "y ~ 1", intercept=False, copycat=False).Z.shape[1] == 0
    with pytest.raises(InputError, match="one is constant"):
        risk_set(data, "y ~ one", intercept=False)


def test_gaps_are_named():
    with pytest.warns(InputWarning, match=f"follow a gap.*unit {IDS[3]} in period 2003"):
        risk_set(DATA.drop(index=2 * N + 3))
    with pytest.warns(InputWarning, match="gap between 2004 and 2007"):
        risk_set(DATA.replace({"year": {2005: 2007}}))
    months = pd.date_range("2000-01", periods=T, freq="MS")
    assert_is(risk_set(DATA.assign(year=months[PERIOD])), by_loop())


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (
            DATA.assign(y=DATA.y.mask(DATA.index == 4 * N + 1, 0)),
            {},
            f"1 to 0 for unit {IDS[1]} in period 2004",
        ),
        (DATA.assign(x=DATA.x.mask(DATA.index == 5)), {}, "missing values: x in row 5"),
        (DATA.assign(y=DATA.y.mask(DATA.index == 5)), {}, "missing values: y in row 5"),
        (DATA.assign(r=np.nan), {"also_used": ["r"]}, "missing values: r"),
        (DATA.assign(y=0), {}, "is constant"),
        (DATA.assign(year=np.array(list("abcdef"))[PERIOD]), {}, "order in time is not certain"),
        (DATA, {"adopted_before": ["Atlantis"]}, "adopted_before.*Atlantis"),
        (DATA, {"adopted_before": IDS}, "No rows are at risk"),
        (DATA, {"adopted_before": [True, False]}, "not a mask"),
        (DATA, {"x_lag": T + 3}, "No rows are at risk"),
        (DATA, {"x_lag": -1}, "0 or more"),
        (DATA, {"duration": "years"}, "True or False"),
    ],
)
def test_faulty_histories_are_named(data, options, message):
    with pytest.raises(InputError, match=message):
        risk_set(data, **options)


def test_new_data_takes_the_past_and_the_clock_from_the_fit():
    inputs = pickle.loads(pickle.dumps(risk_set(DATA[DATA.year < 2005], duration=True)))
    assert_is(prepare_new(inputs, DATA), by_loop())
    last = by_loop(present=np.broadcast_to(np.arange(T)[:, None] == 5, (T, N)))
    assert_is(prepare_new(inputs, DATA[DATA.year == 2005]), last)
    future = prepare_new(inputs, DATA[DATA.year == 2005].drop(columns="y"))
    np.testing.assert_allclose(future.Z, last[0][list(inputs.names)], atol=1e-15)
    assert np.isnan(future.y).all()


def test_durations_expand_to_the_same_risk_set():
    spells = pd.DataFrame({"x": X[0], "years": np.minimum(DATES + 1, T), "y": DATES < T}, index=IDS)
    panel = expand_durations(spells, duration="years", event="y")
    inputs = prepare_risk_set("y ~ x | x", panel, LISTW, unit="unit", time="time")
    expected = risk_set(DATA.assign(x=np.tile(X[0], T)), "y ~ x | x")
    np.testing.assert_array_equal(inputs.Z, expected.Z)
    np.testing.assert_array_equal(inputs.y, expected.y)
    assert list(spells) == ["x", "years", "y"]


def test_expansion_keeps_ids_and_may_reuse_the_name_time():
    spells = pd.DataFrame({"time": [2.0, 1.0], "status": [0, 1]}, pd.Index([7, 3], name="fips"))
    panel = expand_durations(spells, duration="time", event="status")
    expected = {"unit": [7, 7, 3], "time": [1, 2, 1], "fips": [7, 7, 3], "status": [0, 0, 1]}
    assert panel.to_dict("list") == expected


def test_expansion_keeps_another_column_called_time():
    spells = pd.DataFrame({"time": [1999, 2004], "years": [2, 1], "y": [0, 1]})
    for given in (spells, spells.set_index("time")):
        panel = expand_durations(given, duration="years", event="y")
        assert panel["time"].tolist() == [1, 2, 1]
        assert panel["time_original"].tolist() == [1999, 1999, 2004]
    assert list(spells) == ["time", "years", "y"]


def test_what_is_unknown_stays_unknown():
    spells = {"years": pd.array([3, None, 2], "Int64"), "y": [1, 1, np.nan]}
    panel = expand_durations(spells, duration="years", event="y")
    assert panel["unit"].tolist() == [0, 0, 0, 1, 1, 1, 2, 2]
    np.testing.assert_array_equal(panel["y"], [0, 0, 1, np.nan, np.nan, np.nan, 0, np.nan])


@pytest.mark.parametrize("x_lag", [0, 1])
def test_a_unit_of_unknown_date_is_refused_or_leaves_the_weights(x_lag):
    spells = pd.DataFrame({"x": X[0], "years": np.minimum(DATES + 1, T), "y": DATES < T}, index=IDS)
    options = {"unit": "unit", "time": "time", "x_lag": x_lag}
    full = expand_durations(spells, duration="years", event="y")
    expected = prepare_risk_set("y ~ x", full, LISTW, **options, subset=full["unit"] != IDS[2])
    spells["years"] = spells["years"].mask(spells.index == IDS[2])
    panel = expand_durations(spells, duration="years", event="y")
    with pytest.raises(InputError, match="missing"):
        prepare_risk_set("y ~ x", panel, LISTW, **options)
    found = prepare_risk_set("y ~ x", panel, LISTW, **options, na_action="omit")
    np.testing.assert_array_equal(found.Z, expected.Z)


def test_a_date_that_is_blank_for_want_of_an_adoption_warns():
    spells = {"years": [2, np.nan, np.nan], "y": [1, 0, 0]}
    with pytest.warns(InputWarning, match="every unit that did not adopt"):
        expand_durations(spells, duration="years", event="y")


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"years": [0, 2.5]}, InputError, "0.0 in row 0, 2.5 in row 1"),
        ({"years": [1, np.inf]}, InputError, "inf in row 1"),
        ({"years": [np.nan, np.nan]}, InputError, "no values"),
        ({"years": ["1,5", "2"]}, InputError, "read as text"),
        ({"y": [1, 2]}, InputError, "2 in row 1"),
        ({"unit": "a"}, InputError, "repeated ids: a"),
        ({"years": [1, 1e14]}, SizeError, "longer periods"),
    ],
)
def test_faulty_durations_are_named(changes, error, message):
    with pytest.raises(error, match=message):
        expand_durations({"years": [1, 2], "y": [0, 1]} | changes, duration="years", event="y")
