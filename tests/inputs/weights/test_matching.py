"""Rows against weights in a cross-section, and rows that are dropped from both."""

import numpy as np
import pandas as pd
import pytest
from problems import knn_weights, probit_sample

from spldv_py.errors import InputError, InputWarning
from spldv_py.inputs.prepare import prepare
from spldv_py.inputs.weights.ids import locate

N = 40
DENSE = knn_weights(N, k=5).toarray()
DATA = probit_sample(knn_weights(N, k=5))
ORDER = np.random.default_rng(0).permutation(N)
CODES = 1000 + np.random.default_rng(1).permutation(N)
FORMULA = "y ~ x1 + x2 | x1"


def labelled(ids, dense=DENSE):
    return pd.DataFrame(dense, ids, ids)


def assert_is(inputs, how, data=DATA, dense=DENSE):
    expected = np.column_stack([np.ones(len(data)), data.x1, data.x2, dense @ data.x1])
    np.testing.assert_allclose(inputs.Z, expected, atol=1e-14)
    np.testing.assert_allclose(inputs.W.toarray(), dense, atol=1e-15)
    np.testing.assert_array_equal(inputs.y, data.y)
    assert dict(inputs.notes)["Rows matched"].startswith(how)


SPELLINGS = {
    "integer": CODES,
    "float": CODES.astype(float),
    "text": CODES.astype(str),
    "zeros": [f"0{code}" for code in CODES],
    "padded": [f" {code}.0 " for code in CODES],
    "nullable": pd.array(CODES, dtype="Int64"),
    "category": pd.Categorical(CODES),
    "mixed": np.array([str(CODES[0]), *CODES[1:].tolist()], dtype=object),
}


@pytest.mark.parametrize("in_data", SPELLINGS)
@pytest.mark.parametrize("in_weights", ["integer", "float", "zeros"])
def test_a_unit_column_matches_in_any_spelling(in_data, in_weights):
    data = DATA.assign(id=SPELLINGS[in_data]).iloc[ORDER]
    assert_is(prepare(FORMULA, data, labelled(SPELLINGS[in_weights]), unit="id"), "by id, on id")


def test_ids_that_differ_only_in_zeros_are_matched_as_spelled():
    ids = ["01", "1", *map(str, range(2, N))]
    assert_is(prepare(FORMULA, DATA.assign(id=ids).iloc[ORDER], labelled(ids), unit="id"), "by id")
    with pytest.raises(InputError, match=r"Not in the weights: 0\. Not in the data: 01\."):
        prepare(FORMULA, DATA.assign(id=range(N)), labelled(ids), unit="id")


def test_rs_scientific_notation_for_an_id_is_understood():
    ids = ["1e+05", *map(str, range(1, N))]
    data = DATA.assign(id=[100_000, *range(1, N)]).iloc[ORDER]
    assert_is(prepare(FORMULA, data, labelled(ids), unit="id"), "by id")


@pytest.mark.parametrize(
    ("ids", "message"),
    [
        ([7, *CODES[1:]], f"Not in the weights: 7. Not in the data: {CODES[0]}"),
        ([CODES[1], *CODES[1:]], f"repeated ids in the column id: {CODES[1]}"),
        ([np.nan, *CODES[1:]], "missing values: id in row 0"),
        ([f"x{code}" for code in CODES], "do not match"),
    ],
)
def test_unmatched_or_repeated_ids_are_listed(ids, message):
    with pytest.raises(InputError, match=message):
        prepare(FORMULA, DATA.assign(id=ids), labelled(CODES), unit="id")


@pytest.mark.parametrize("ids", [CODES, (ORDER + 1).astype(str), [f"n{i}" for i in range(N)]])
def test_an_index_of_ids_matches_in_any_order(ids):
    data = DATA.set_axis(ids).iloc[ORDER]
    inputs = prepare(FORMULA, data, labelled(ids))
    assert_is(inputs, "by id, on the index")
    assert list(inputs.ids) == list(ids)
    pd.testing.assert_series_equal(inputs.labelled(inputs.Z[:, 1], "x1"), data.x1)
    np.testing.assert_array_equal(inputs.listw.toarray(), DENSE[np.ix_(ORDER, ORDER)])


def test_a_level_of_the_index_can_hold_the_ids():
    data = DATA.assign(state="OH", id=CODES).set_index(["state", "id"]).iloc[ORDER]
    assert_is(prepare(FORMULA, data, labelled(CODES)), "by id")
    assert_is(prepare(FORMULA, data, labelled(CODES), unit="id"), "by id")


def test_an_index_that_nearly_holds_the_ids_is_not_matched_by_position():
    with pytest.raises(InputError, match="Not in the weights: 5"):
        prepare(FORMULA, DATA.set_axis([5, *CODES[1:]]), labelled(CODES))
    with pytest.raises(InputError, match=f"Not in the data: {CODES[0]}.*subset="):
        prepare(FORMULA, DATA.set_axis(CODES).iloc[1:], labelled(CODES))


@pytest.mark.parametrize("spell", [int, str])
def test_row_numbers_in_two_orders_are_ambiguous(spell):
    listw = labelled(list(map(spell, ORDER)))
    with pytest.raises(InputError, match=r'align="index".*align="position"'):
        prepare(FORMULA, DATA, listw)
    assert_is(prepare(FORMULA, DATA, listw, align="position"), "by position")
    assert_is(prepare(FORMULA, DATA, listw, align="index"), "by id", DATA.loc[ORDER])


@pytest.mark.parametrize("listw", [DENSE, labelled(np.arange(1, N + 1)), labelled(CODES)])
def test_without_ids_in_common_rows_go_by_position(listw):
    assert_is(prepare(FORMULA, DATA, listw), "by position")
    assert_is(prepare(FORMULA, DATA.set_axis(np.arange(N) * 3), listw), "by position")
    with pytest.warns(InputWarning, match="re-sorted"):
        assert_is(prepare(FORMULA, DATA.set_axis(ORDER), listw), "by position")
    assert_is(prepare(FORMULA, DATA.set_axis(ORDER), listw, align="position"), "by position")


def test_a_bare_matrix_can_follow_the_index_or_a_column_of_row_numbers():
    assert_is(prepare(FORMULA, DATA.iloc[ORDER], DENSE, align="index"), "by id")
    data = DATA.assign(row=range(N)).iloc[ORDER]
    assert_is(prepare(FORMULA, data, DENSE, unit="row"), "by position, row being the row number")


def test_a_column_of_ids_in_another_order_wins_over_a_match_by_position():
    data = DATA.assign(fips=CODES)
    assert_is(prepare(FORMULA, data, labelled(CODES)), "by position")
    shuffled = data.iloc[ORDER].reset_index(drop=True)
    assert_is(prepare(FORMULA, shuffled, labelled(CODES)), "by id, on fips")
    with pytest.warns(InputWarning, match="unit='rank'"):
        prepare(FORMULA, DATA.assign(rank=ORDER + 1), labelled(np.arange(1, N + 1)))


def test_a_duplicate_index_goes_by_position():
    inputs = prepare(FORMULA, DATA.set_axis([0, 1] * (N // 2)), labelled(range(1, N + 1)))
    assert_is(inputs, "by position")
    assert inputs.labelled(inputs.y).index.tolist() == [0, 1] * (N // 2)


@pytest.mark.parametrize("formula", ["y ~ x1", "y ~ I(x1 > 0)", "y ~ np.sign(x1)", "x1 > 0 ~ x2"])
@pytest.mark.parametrize("dtype", [float, "Float64", object])
def test_a_missing_value_names_its_column_and_rows(formula, dtype):
    data = DATA.set_axis(CODES).astype({"x1": dtype}).assign(unused=np.nan)
    data.loc[CODES[[3, 9]], "x1"] = None
    with pytest.raises(InputError, match=f"x1 in rows {CODES[3]}, {CODES[9]}.*omit"):
        prepare(formula, data, labelled(CODES))


def restricted(keep, rescale=True):
    dense = DENSE[np.ix_(keep, keep)]
    return dense / dense.sum(axis=1, keepdims=True) if rescale else dense


KEEP = (DATA.x2 > -1).to_numpy()


@pytest.mark.parametrize(
    "subset",
    [
        KEEP[ORDER],
        KEEP[ORDER].tolist(),
        pd.Series(KEEP, CODES),
        pd.Series(KEEP, CODES, dtype="boolean").where(KEEP),
        "x2 > -1",
        "x2 > @least",
        "x2 > least & TRUE",
        "!(x2 <= -1)",
        "-1 < x2 < 100 and y in [0, 1]",
        "x2^3 > -1",
    ],
)
def test_a_subset_leaves_the_data_and_the_weights_together(subset):
    least = -1  # noqa: F841
    inputs = prepare(FORMULA, DATA.set_axis(CODES).iloc[ORDER], labelled(CODES), subset=subset)
    assert_is(inputs, "by id", DATA[KEEP], restricted(KEEP))
    assert (
        dict(inputs.notes)["Rows dropped"] == f"{(~KEEP).sum()} by subset; weights re-standardised"
    )


@pytest.mark.parametrize("dtype", [float, "Float64", object])
def test_omitted_rows_leave_the_data_and_the_weights_together(dtype):
    data = DATA.assign(x1=DATA.x1.astype(dtype).where(KEEP))
    inputs = prepare(FORMULA, data, DENSE, na_action="omit")
    assert_is(inputs, "by position", DATA[KEEP], restricted(KEEP))
    assert f"{(~KEEP).sum()} for missing values" in dict(inputs.notes)["Rows dropped"]
    assert_is(prepare(FORMULA, data, DENSE, subset=KEEP), "by", DATA[KEEP], restricted(KEEP))


def test_weights_that_were_not_standardised_are_only_cut_down():
    inputs = prepare(FORMULA, DATA, 2 * DENSE, subset=KEEP, style="raw")
    assert_is(inputs, "by position", DATA[KEEP], 2 * restricted(KEEP, rescale=False))


def test_weights_may_cover_just_the_subset():
    dense = restricted(KEEP)
    assert_is(prepare(FORMULA, DATA, dense, subset=KEEP), "by position", DATA[KEEP], dense)
    listw, data = labelled(CODES[KEEP], dense), DATA.assign(id=CODES)
    assert_is(prepare(FORMULA, data, listw, unit="id", subset=KEEP), "by id", DATA[KEEP], dense)


def test_new_islands_are_reported():
    with pytest.warns(InputWarning, match=rf"{CODES[0]}.* \(new") as caught:
        inputs = prepare(FORMULA, DATA.set_axis(CODES), labelled(CODES), subset=DENSE[0] == 0)
    assert len(caught) == 1
    assert str(CODES[0]) in dict(inputs.notes)["Islands"]
    assert np.isfinite(inputs.W.data).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subset": KEEP[1:]}, r"shape \(39,\)"),
        ({"subset": KEEP.astype(int)}, "not numbers"),
        ({"subset": pd.Series(KEEP, CODES)}, "index is not the data's"),
        ({"subset": "x2 > 100"}, "keeps no rows"),
        ({"subset": "x3 > 0"}, "no column 'x3'"),
        ({"subset": "x2 = 1"}, "cannot be read"),
        ({"subset": "x2 > @nothing"}, "cannot be evaluated"),
        ({"subset": "x2 + 1"}, "true or false"),
        ({"subset": lambda data: data.x1 > 0}, "one true or false per row"),
        ({"subset": np.arange(N) == 0}, "has a neighbour"),
        ({"na_action": "drop"}, "'raise', 'omit'"),
        ({"align": "id"}, "'auto', 'index', 'position'"),
        ({"unit": "idd"}, "no column 'idd'"),
        ({"unit": CODES}, "Give a column's name"),
        ({"unit": "x1", "align": "index"}, "Pass one"),
        ({"time": "x1"}, "needs unit="),
    ],
)
def test_wrong_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        prepare(FORMULA, DATA, DENSE, **options)


@pytest.mark.parametrize("dtype", [object, "string[python]", "string[pyarrow]"])
@pytest.mark.parametrize("spelling", ["town {}", "{:05d}"])
@pytest.mark.parametrize("count", [5, 700])
def test_text_is_found_however_it_is_stored(dtype, spelling, count):
    ids = pd.Index([spelling.format(i) for i in range(1000)], dtype=dtype)
    wanted = np.random.default_rng(0).integers(1000, size=count)
    np.testing.assert_array_equal(locate(ids[wanted], ids), wanted)
    np.testing.assert_array_equal(
        locate(ids[wanted], ids[:500]), np.where(wanted < 500, wanted, -1)
    )
