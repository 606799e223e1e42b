"""Long panels, systems of equations, and new data for both."""

import numpy as np
import pandas as pd
import pytest
from problems import knn_weights
from scipy.linalg import block_diag

from spldv_py.errors import InputError, InputWarning
from spldv_py.inputs.new_data import prepare_new
from spldv_py.inputs.prepare import prepare, prepare_system

N, T = 15, 4
IDS = [f"u{i:02d}" for i in np.random.default_rng(0).permutation(N)]
BY_PERIOD = [knn_weights(N, k=5, seed=t).toarray() for t in range(T)]
DENSE = BY_PERIOD[0]
LISTW = pd.DataFrame(DENSE, IDS, IDS)
YEARS = [2008, 2009, 2010, 2011]
RNG = np.random.default_rng(1)
DATA = pd.DataFrame(
    {
        "id": IDS * T,
        "year": np.repeat(YEARS, N),
        "x": RNG.standard_normal(N * T),
        "y": RNG.integers(0, 2, N * T),
        "y2": RNG.integers(0, 2, N * T),
    }
)
SHUFFLED = DATA.sample(frac=1, random_state=0)
FIRST = DATA[:N].set_index("id")
KEYS = {"unit": "id", "time": "year"}


def pooled(data=SHUFFLED, listw=LISTW, formula="y ~ x | x", **options):
    return prepare(formula, data, listw, **KEYS, **options)


def expected_weights(data, by_period=(DENSE,) * T):
    blocks = []
    for year, rows in data.groupby("year"):
        present = rows.index % N
        block = by_period[YEARS.index(year)][np.ix_(present, present)]
        blocks.append(block / block.sum(axis=1, keepdims=True))
    return block_diag(*blocks)


def assert_is(inputs, data=DATA, by_period=(DENSE,) * T):
    W = expected_weights(data, by_period)
    np.testing.assert_allclose(inputs.W.toarray(), W, atol=1e-15)
    np.testing.assert_allclose(inputs.Z[:, 1:].T, [data.x, W @ data.x], atol=1e-14)
    assert inputs.W.has_canonical_format


def test_rows_in_any_order_are_sorted_by_period_then_by_the_weights():
    inputs = pooled()
    assert_is(inputs)
    panel = inputs.panel
    assert (list(panel.units), list(panel.periods)) == (IDS, YEARS)
    assert panel.offsets.tolist() == [0, 15, 30, 45, 60]
    assert list(panel.units[panel.unit]) == list(inputs.ids) == list(inputs.column("id")) == IDS * T
    pd.testing.assert_series_equal(inputs.labelled(inputs.Z[:, 1], "x"), SHUFFLED.x)


def test_the_keys_may_be_levels_of_the_index():
    assert_is(pooled(SHUFFLED.set_index(["id", "year"])))


DATES = pd.date_range("2008", periods=T, freq="YS")
SEASONS = ["spring", "summer", "autumn", "winter"]


@pytest.mark.parametrize(
    "periods",
    [
        DATES,
        DATES.date,
        DATES.to_period("Y"),
        [0.5, 1.0, 1.5, 2.0],
        ["8", "9", "10", "11"],
        ["wave 8", "wave 9", "wave 10", "wave 11"],
        ["2008-9", "2008-10", "2009-1", "2009-2"],
        pd.Categorical(SEASONS, ["never", *SEASONS], ordered=True),
        pd.Categorical(YEARS, YEARS[::-1]),
        pd.array(YEARS, dtype="Int64"),
    ],
)
def test_periods_of_any_type_and_weights_for_each(periods):
    data = DATA.assign(year=pd.Series(periods).repeat(N).array).loc[SHUFFLED.index]
    assert_is(pooled(data))
    listw = {key: pd.DataFrame(x, IDS, IDS) for key, x in zip(periods, BY_PERIOD, strict=True)}
    assert_is(pooled(data, listw), by_period=BY_PERIOD)


def test_each_periods_weights_may_have_their_own_order_units_and_spelling():
    data = DATA.drop(index=[N + 3, 2 * N + 7])
    W = pd.DataFrame(expected_weights(data, BY_PERIOD), data.index, data.index)
    listw = {
        str(year): W.loc[rows.index, rows.index].set_axis(rows.id).set_axis(rows.id, axis=1)
        for year, rows in data.groupby("year")
    }
    listw["2010"] = listw["2010"].sort_index()
    inputs = pooled(data.sample(frac=1, random_state=0), listw)
    assert_is(inputs, data, BY_PERIOD)
    assert "changing by period" in dict(inputs.notes)["Weights"]
    with pytest.raises(InputError, match=f"unit {IDS[3]} in period 2009.*weights lack"):
        pooled(DATA, listw)


def test_units_may_enter_late_leave_and_skip_periods():
    data = DATA.drop(index=[0, N, 3 * N + 1, N + 2])
    inputs = pooled(data.sample(frac=1, random_state=0))
    assert_is(inputs, data)
    assert "unbalanced, 4 absent" in dict(inputs.notes)["Panel"]


def test_subset_and_omit_equal_deleting_the_rows():
    gone = DATA.index.isin([4, N + 9]) | (DATA.id == IDS[2]) | (DATA.year == 2010)
    assert_is(pooled(subset=~gone), DATA[~gone])
    assert_is(pooled(DATA.assign(x=DATA.x.mask(gone)), na_action="omit"), DATA[~gone])
    listw = dict.fromkeys(YEARS[1:], LISTW)
    assert_is(pooled(listw=listw, subset="year > 2008"), DATA[N:])


def test_period_dummies():
    inputs = pooled(formula="y ~ factor(year)", subset="year > 2008")
    assert inputs.names[1:] == ("factor(year)[T.2010]", "factor(year)[T.2011]")
    np.testing.assert_array_equal(inputs.Z[:, 1:], np.repeat(np.eye(3)[:, 1:], N, axis=0))


@pytest.mark.parametrize("listw", [DENSE, dict.fromkeys(YEARS, DENSE)])
def test_weights_without_ids(listw):
    assert_is(pooled(SHUFFLED.assign(id=SHUFFLED.index % N), listw))
    assert_is(pooled(DATA.assign(id=100 + DATA.index % N), listw))
    assert_is(pooled(DATA, listw, align="position"))
    with pytest.warns(InputWarning, match="first appearance"):
        assert_is(pooled(DATA, listw))


@pytest.mark.parametrize(
    ("data", "listw", "message"),
    [
        (
            pd.concat([DATA, DATA[N : N + 1]]),
            LISTW,
            f"repeated rows for unit {IDS[0]} in period 2009",
        ),
        (DATA[DATA.id != IDS[1]], LISTW, f"Not in the data: {IDS[1]}"),
        (DATA[DATA.id != IDS[1]], DENSE, "14 units.*15"),
        (DATA.assign(year=DATA.year.mask(DATA.index == 5)), LISTW, "year in row 5"),
        (DATA, dict.fromkeys(YEARS[:3], LISTW), "no weights for the periods 2011"),
        (DATA, {}, "no weights for the periods"),
        (DATA, dict.fromkeys(YEARS, LISTW) | {2009: np.eye(N)}, "period 2009.*diagonal"),
        (DATA, dict.fromkeys(YEARS, LISTW) | {2009: DENSE}, "only some have ids"),
    ],
)
def test_faulty_panels_are_named(data, listw, message):
    with pytest.raises(InputError, match=message):
        pooled(data, listw)


def test_a_subset_can_pick_a_cross_section_from_a_panel():
    inputs = prepare("y ~ x | x", SHUFFLED, LISTW, unit="id", subset="year == 2009")
    assert_is(inputs, DATA[N : 2 * N])


def test_a_panel_without_its_time_column_says_so():
    with pytest.raises(InputError, match="pass time="):
        prepare("y ~ x", DATA, LISTW, unit="id")


def test_a_system_uses_the_same_rows_in_every_equation():
    data = SHUFFLED.assign(y2=SHUFFLED.y2.mask(SHUFFLED.index == 7))
    other = pd.DataFrame(BY_PERIOD[1], IDS, IDS).sort_index().sort_index(axis=1)
    (first, second), pairs = prepare_system(
        ["y ~ . | x", "y2 ~ 1"],
        data,
        LISTW,
        pair_weights={("y", "y2"): other},
        na_action="omit",
        **KEYS,
    )
    kept = DATA.drop(index=7)
    assert_is(first, kept)
    np.testing.assert_array_equal(second.y, kept.y2)
    expected = expected_weights(kept, [BY_PERIOD[1]] * T)
    np.testing.assert_allclose(pairs["y", "y2"].toarray(), expected, atol=1e-15)


@pytest.mark.parametrize(
    ("formulas", "pairs", "message"),
    [
        ("y ~ x", None, "list of two or more"),
        (["y ~ x", "y ~ 1"], None, "repeat a response"),
        (["y ~ x + y2", "y2 ~ x"], None, "y2 is also on the right"),
        (["y ~ x", "y2 ~ x"], {("y", "y3"): LISTW}, "outcomes are y, y2"),
        (
            ["y ~ x", "y2 ~ x"],
            {("y", "y2"): LISTW[1:]},
            r"In pair_weights\[\('y', 'y2'\)\].*square",
        ),
    ],
)
def test_faulty_systems_are_named(formulas, pairs, message):
    with pytest.raises(InputError, match=message):
        prepare_system(formulas, DATA, LISTW, pair_weights=pairs, **KEYS)


def test_pair_weights_without_ids_are_ambiguous_if_the_orders_differ():
    arguments = ["y ~ x", "y2 ~ x"], FIRST.sort_index(), LISTW
    with pytest.raises(InputError, match="Give them ids"):
        prepare_system(*arguments, pair_weights={("y", "y2"): DENSE})


@pytest.mark.parametrize("listw", [LISTW, DENSE])
def test_new_rows_follow_the_fits_labels(listw):
    new = FIRST.assign(x=FIRST.x**2).drop(columns="y")
    inputs = prepare("y ~ x | x", FIRST, listw)
    for data in (new.sort_index(), {"x": new.x.to_numpy()}):
        changed = prepare_new(inputs, data)
        assert_is(changed, DATA[:N].assign(x=new.x.to_numpy()))
        assert np.isnan(changed.y).all()


def test_new_rows_without_labels_are_in_the_order_of_the_fits_data():
    data = FIRST.sort_index()
    inputs = prepare("y ~ x | x", data, LISTW)
    assert_is(prepare_new(inputs, data.reset_index(drop=True)), DATA[:N])


def test_new_data_may_have_the_dropped_rows_or_not():
    inputs = prepare("y ~ x | x", FIRST, LISTW, subset=np.arange(N) != 3)
    kept = FIRST.drop(index=IDS[3])
    for data in (None, FIRST, kept[::-1], kept.reset_index(drop=True)):
        assert_is(prepare_new(inputs, data), DATA[:N].drop(index=3))


def test_more_units_need_larger_weights():
    inputs = prepare("y ~ x | x", FIRST[:12], LISTW.iloc[:12, :12], style="W")
    larger = FIRST.assign(y=FIRST.y.where(np.arange(N) < 12))
    new = prepare_new(inputs, larger.sort_index(), 5 * LISTW)
    assert_is(new, DATA[:N])
    np.testing.assert_array_equal(new.y, larger.y)
    with pytest.raises(InputError, match=f"units that the fit does not: {IDS[12]}.*listw="):
        prepare_new(inputs, larger)


def test_a_panel_predicts_other_periods():
    inputs = pooled(DATA[: 2 * N], DENSE, align="position")
    assert_is(prepare_new(inputs, DATA[N:].sample(frac=1, random_state=0)), DATA[N:])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.assign(y2=2), "y2.* has levels that the model has not seen: 2"),
        (lambda data: data.assign(x="1,5"), "read as text"),
        (lambda data: data.assign(x=np.inf), "infinite"),
        (lambda data: data.assign(x=np.nan), "missing values"),
        (lambda data: data.drop(columns="x"), "no column 'x'"),
        (lambda data: data.drop(index=N), f"no rows for unit {IDS[0]} in period 2009"),
        (lambda data: data.replace(IDS[0], "far"), "units that the fit does not: far"),
    ],
)
def test_faulty_new_data_is_named(change, message):
    with pytest.raises(InputError, match=message):
        prepare_new(pooled(formula="y ~ x + factor(y2)"), change(DATA))


def dynamic(data=DATA):
    return pooled(data, formula="y ~ x", dynamic=True, effects="random")


def test_a_dynamic_fit_supplies_the_outcomes_that_new_data_lacks():
    inputs = dynamic()
    for listw in (None, LISTW.sort_index()):
        new = prepare_new(inputs, SHUFFLED.drop(columns="y"), listw)
        pd.testing.assert_frame_equal(
            new.labelled(new.Z).sort_index(), inputs.labelled(inputs.Z), atol=1e-14
        )


def test_a_dynamic_forecast_keeps_each_units_initial_outcome():
    inputs, expected = dynamic(DATA[: 3 * N]), dynamic().Z[-N:]
    last_two = DATA[2 * N :].sample(frac=1, random_state=0)
    for new in (
        last_two.drop(columns="y"),
        last_two.assign(y=last_two.y.mask(last_two.year > 2010)),
    ):
        np.testing.assert_allclose(prepare_new(inputs, new).Z, expected, atol=1e-14)


def test_new_weights_replace_all_of_a_fits_or_single_further_ones():
    second, third = (pd.DataFrame(dense, IDS, IDS) for dense in BY_PERIOD[1:3])
    inputs = prepare("y ~ x", FIRST, LISTW, further={None: second, "trade": second})
    new = prepare_new(inputs, other_lags={"trade": third.sort_index()})
    np.testing.assert_array_equal(new.listw2.toarray(), second)
    np.testing.assert_array_equal(new.other_lags["trade"].toarray(), third)
    new = prepare_new(inputs, FIRST[::-1], LISTW, third, {"trade": second})
    np.testing.assert_array_equal(new.listw2.toarray(), third)
    with pytest.raises(InputError, match=r"also has the weights listw2=, other_lags=.'trade'"):
        prepare_new(inputs, FIRST, LISTW)
    with pytest.raises(InputError, match=r"fitted without other_lags=.'aid'"):
        prepare_new(inputs, other_lags={"aid": third})
