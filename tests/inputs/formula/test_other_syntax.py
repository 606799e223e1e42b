"""Formulas that mean something else in another program, and columns that change their type."""

import numpy as np
import pandas as pd
import pytest
from problems import DATA, knn_weights

import spldv_py as sp
from spldv_py.inputs.new_data import prepare_new
from spldv_py.inputs.prepare import prepare

TABLE = pd.read_csv(DATA / "r_inputs" / "data.csv")
W = knn_weights(len(TABLE))


def inputs(right, data=TABLE):
    return prepare(f"y ~ {right}", data, W, separation="allow")


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x##z + k", r"a \* b"),
        ("log(x)#z", "a:b"),
        ("i.code", r"write factor\(code\)"),
        ("L2.x", "a column of its own"),
        ("i(code)", r"factor\(g\)"),
        ("x | 0 | z ~ k", "instruments as a third part"),
        ("x + (1 | g)", "groups="),
        ("relevel(factor(code), ref = 10)", "write ref = '10'"),
        ("factor(code, c(1, 2, 10), c(1, 2, 10), 2)", "positional"),
        ("C(factor(code), contr.sum(3, FALSE))", "only contr.treatment's base"),
        ("cut(x, c(0, 2, 2, 5))", "all different"),
        ("bs(x, df = 10^6)", "limit"),
        ("cr(x, 10^6)", "limit"),
    ],
)
def test_what_we_do_not_implement_is_an_error_with_our_spelling(right, message):
    with pytest.raises(sp.InputError, match=message):
        inputs(right)


@pytest.mark.parametrize(
    ("right", "message", "meant"),
    [
        ("x | h", "fixed effects", "x | I(h)"),
        ("x | .", "also lags z, h", "x | x + z"),
        ("z + x-1", "write `x-1`", "z + x - 1"),
    ],
)
def test_what_may_not_be_meant_warns_until_it_is_said_plainly(right, message, meant):
    data = TABLE[["y", "x", "z", "h"]].assign(**{"x-1": TABLE.k})
    with pytest.warns(sp.InputWarning, match=message):
        inputs(right, data)
    inputs(meant, data)


def test_a_comment_follows_a_space():
    assert inputs("x # + z").names == ("Intercept", "x")


def test_new_labels_keep_the_samples_order():
    data = TABLE.assign(g=pd.Categorical(TABLE.g, ["west", "north", "East"], ordered=True))
    fitted = inputs("I(g > 'west') + as.numeric(g)", data)
    assert prepare_new(fitted, data.assign(g="East")).Z[0].tolist() == [1, 1, 3]


def test_astype_makes_a_factor_of_the_variable():
    assert inputs("code.astype('category')").regressors.variables["code"] == (1, 2, 10)


def test_a_column_vector_is_a_response():
    response = TABLE[["y"]].to_numpy()
    np.testing.assert_array_equal(prepare("response ~ x", TABLE, W).y, response[:, 0])


def test_polars_keeps_its_time_zone_and_arrow_its_string_views():
    pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    days = pd.date_range("2020-01-01", periods=len(TABLE), tz="Europe/Berlin")
    assert (inputs("x", pl.from_pandas(TABLE.assign(day=days))).data["day"].dt.hour == 0).all()
    views = pa.table({"y": TABLE.y, "g": pa.array(list(TABLE.g), pa.string_view())})
    np.testing.assert_array_equal(inputs("g", views).Z, inputs("g").Z)


def test_impacts_take_a_dummy_for_one_value_and_give_a_constant_none():
    options = {"left": None, "fixed": {"lambda": 0}}
    fit = sp.stobit("z ~ 0 + one + k + as.numeric(k == 1)", TABLE.assign(one=1.0), W, **options)
    with pytest.warns(sp.EstimateWarning, match="leaves out its terms that jump"):
        total = fit.impacts(type="delta").total["estimate"]
    assert total.to_dict() == pytest.approx({"k": fit.params["k"]})


def test_a_matrix_column_of_ones_has_no_impact():
    X = np.column_stack([np.ones(len(TABLE)), TABLE.k])  # noqa: F841
    fit = sp.stobit("z ~ X - 1", TABLE, W, left=None, fixed={"lambda": 0})
    total = fit.impacts(type="delta").total["estimate"]
    assert total.to_dict() == pytest.approx({"X[, 2]": fit.params["X[, 2]"]})
