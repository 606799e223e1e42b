"""Responses, column types, kinds of frame, and data as spreadsheets save it."""

import io
from decimal import Decimal

import geopandas
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from problems import knn_weights, probit_sample

from spldv_py.errors import InputError, InputWarning, SizeError
from spldv_py.inputs.new_data import prepare_new
from spldv_py.inputs.prepare import prepare
from spldv_py.runtime import memory

N = 60
W = knn_weights(N)
DATA = probit_sample(W).assign(g=list("abc") * (N // 3))
CLEAN = prepare("y ~ x1 + g", DATA, W)


def assert_clean(data):
    inputs = prepare("y ~ x1 + g", data, W)
    assert inputs.names == CLEAN.names
    np.testing.assert_array_equal(inputs.Z, CLEAN.Z)
    np.testing.assert_array_equal(inputs.y, DATA.y)
    return inputs


@pytest.mark.parametrize(
    "dtype", [float, bool, np.uint8, "Int64", "boolean", "Float64", object, "category", str]
)
def test_a_response_of_any_type(dtype):
    assert_clean(DATA.assign(y=DATA.y.astype(dtype)))


@pytest.mark.parametrize("labels", [("no", "yes"), ("no", "Yes"), ("FALSE", "TRUE"), ("9", "x")])
def test_of_two_labels_the_second_is_one_and_the_notes_say_so(labels):
    inputs = assert_clean(DATA.assign(y=np.array(labels)[DATA.y]))
    assert dict(inputs.notes)["Outcome coding"].startswith(f"1 is {labels[1]!r}")


def test_a_categorical_response_keeps_its_order():
    assert_clean(DATA.assign(y=pd.Categorical.from_codes(2 * DATA.y, ["low", "unused", "high"])))


@pytest.mark.parametrize(
    "left", ["v > 35", "I(v > 35)", "as.numeric(v > 35)", "factor(y)", "!(v < 35)"]
)
def test_a_response_can_be_a_condition(left):
    np.testing.assert_array_equal(prepare(f"{left} ~ x1", DATA.assign(v=70 * DATA.y), W).y, DATA.y)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (DATA.y + 1, "has the values 1, 2"),
        (2 * DATA.y - 1, "has the values -1, 1"),
        (DATA.y / 2, r"has the values 0\.0, 0\.5"),
        (DATA.g, "has the values 'a', 'b', 'c'"),
        (1, "constant: it is 1"),
        ("no", "constant: it is 'no'"),
        (np.where(DATA.y, "yes", "Yes"), "only in case: 'yes', 'Yes'"),
        (["no", "yes", "yes "] * 20, "only in spaces.*'yes', 'yes '"),
        (pd.to_datetime(DATA.y), "must be binary"),
    ],
)
def test_other_responses_are_shown(y, message):
    with pytest.raises(InputError, match=message):
        prepare("y ~ x1", DATA.assign(y=y), W)


def with_cell(value):
    return DATA.x1.astype(object).where(DATA.index != 7, value)


@pytest.mark.parametrize(
    "formula", ["y ~ x1", "y ~ I(x1)", "y ~ log(x1)", "y ~ I(x1 == 1)", "y ~ np.exp(x1)"]
)
@pytest.mark.parametrize(
    ("x1", "cell"),
    [
        (["1,5", *DATA.x1.map("{:.2f}".format).str.replace(".", ",")[1:]], "'1,5' in row 0"),
        ([f"{12 + i} %" for i in range(N)], "'12 %' in row 0"),
        ([f"${i},200.50" for i in range(N)], r"'\$0,200.50' in row 0"),
        (with_cell("n/a"), "'n/a' in row 7"),
        (with_cell("n/a").astype(str), "'n/a' in row 7"),
        (["2.0", "3.0"] * 30, "'2.0' in row 0"),
    ],
)
def test_numbers_read_as_text_name_their_column_and_cell(formula, x1, cell):
    with pytest.raises(InputError, match=f"column x1 holds numbers that were read as text: {cell}"):
        prepare(formula, DATA.assign(x1=x1), W)


def test_codes_in_text_are_labels_when_the_formula_says_so():
    inputs = prepare(
        "y ~ factor(code) + I(code == '01'):x1", DATA.assign(code=["01", "02"] * 30), W
    )
    assert inputs.names[1] == "factor(code)[T.02]"


@pytest.mark.parametrize(
    "x1", [DATA.x1.astype(object), DATA.x1.astype("Float64"), DATA.x1.map(Decimal)]
)
def test_numbers_of_any_type(x1):
    assert_clean(DATA.assign(x1=x1))


@pytest.mark.parametrize(
    "dtype", [object, "string", pd.CategoricalDtype(list("zabc"), ordered=True)]
)
def test_labels_of_any_type_lose_their_unused_levels(dtype):
    assert_clean(DATA.astype({"g": dtype}))


def test_labels_that_nearly_agree_are_pointed_out():
    with pytest.raises(
        InputError, match=r"g has labels that differ only in spaces.*'a ', 'a'|'a', 'a '"
    ):
        prepare("y ~ g", DATA.assign(g=["a", "a ", "b"] * 20), W)
    with pytest.warns(InputWarning, match="only in case: 'a', 'A'"):
        prepare("y ~ g", DATA.assign(g=["a", "A", "b"] * 20), W)
    with pytest.raises(InputError, match="missing values: g in row 4"):
        prepare("y ~ g", DATA.assign(g=DATA.g.where(DATA.index != 4, " ")), W)


@pytest.mark.parametrize(
    ("x1", "message"),
    [
        (pd.date_range("2020", periods=N), "x1 holds values of type Timestamp"),
        (DATA.x1 * 1j, "x1 holds values of type complex"),
        ([[1]] * N, "x1 holds neither numbers nor labels"),
        ([f"town {i}" for i in range(N)], "too few observations"),
    ],
)
def test_other_columns_are_refused(x1, message):
    with pytest.raises(InputError, match=message):
        prepare("y ~ x1", DATA.assign(x1=x1), W)


def test_every_kind_of_frame_gives_the_same_arrays():
    arrays = {name: column.tolist() for name, column in DATA.items()}
    assert_clean(arrays)
    assert_clean(DATA.to_records())
    assert_clean(DATA.set_index("g"))
    for kind in (polars.String, polars.Categorical, polars.Enum(list("abc"))):
        assert_clean(polars.DataFrame(arrays).cast({"g": kind}))
    shapes = geopandas.GeoDataFrame(DATA, geometry=geopandas.points_from_xy(DATA.x1, DATA.x2))
    assert isinstance(assert_clean(shapes).data, geopandas.GeoDataFrame)
    assert prepare("y ~ . - x2", shapes, W).names == CLEAN.names


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.to_numpy(), "of type ndarray"),
        (DATA.iloc[:0], "no rows"),
        ({"y": [0, 1], "x1": [1.0]}, "one length"),
        (pd.concat([DATA, DATA.x1], axis=1), "2 columns called 'x1'"),
        (pd.concat({"a": DATA}, axis=1), "several levels"),
        (polars.DataFrame({"y": [True, None], "x1": [1, None]}), "y in row 1; x1 in row 1"),
    ],
)
def test_other_tables_are_refused(data, message):
    with pytest.raises(InputError, match=message):
        prepare("y ~ x1", data, W)


def test_later_edits_do_not_reach_the_inputs():
    data = DATA.copy()
    inputs = prepare("y ~ x1", data, W)
    data.loc[:, ["x1", "y"]] = 0
    pd.testing.assert_frame_equal(inputs.data, DATA)
    np.testing.assert_array_equal(inputs.regressors.frame.x1, DATA.x1)


def test_a_design_that_does_not_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 1e7)
    data = {"y": [0, 1] * 1500, "id": np.arange(3000)}
    with pytest.raises(SizeError, match=r"3,000 levels of factor\(id\).*Merge levels"):
        prepare("y ~ factor(id)", data, knn_weights(3000))


COL_OLD_FORMULA = "CRIMED ~ INC + HOVAL + side"


def saved(col_old, **options):
    table = col_old.data[["CRIMED", "INC", "HOVAL"]].reset_index()
    return table.assign(side=np.where(col_old.data.EW, "côté est", "ouest")).to_csv(
        index=False, **options
    )


@pytest.mark.parametrize(
    ("written", "change", "read", "message"),
    [
        ({"sep": ";"}, str, {}, "sep=';'"),
        ({"sep": "\t"}, str, {}, r"sep='\\t'"),
        ({"sep": ";", "decimal": ","}, str, {}, "sep=';'"),
        ({"sep": ";", "decimal": ","}, str, {"sep": ";"}, "INC holds numbers.*'21,232'.*decimal="),
        ({}, "Columbus,,,,\n".__add__, {}, "header= or skiprows="),
        ({}, lambda text: text.replace(",", ", "), {}, "Did you mean ' CRIMED'"),
        ({}, lambda text: text + ",,,,\n" * 2, {}, "rows 49, 50.*2 of the rows are blank"),
        ({}, lambda text: text.replace("ouest", "ouest ", 1), {}, "side has labels.*spaces"),
        ({}, lambda text: text.replace("21.232", "-"), {}, "INC holds numbers.*'-' in row 0"),
    ],
)
def test_a_misread_spreadsheet_names_the_cause(col_old, written, change, read, message):
    data = pd.read_csv(io.StringIO(change(saved(col_old, **written))), **read)
    with pytest.raises(InputError, match=message):
        prepare(COL_OLD_FORMULA, data, col_old.listw)


@pytest.mark.parametrize("unit", [None, "id"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_spreadsheet_that_was_read_rightly_gives_the_clean_arrays(col_old, encoding, unit):
    text = saved(col_old, sep=";", decimal=",").replace("\n1005", "\n;;;;\n1005")
    data = pd.read_csv(io.BytesIO(text.encode(encoding)), sep=";", decimal=",", encoding=encoding)
    inputs = prepare(COL_OLD_FORMULA, data, col_old.listw, unit=unit, na_action="omit")
    expected = col_old.data.assign(one=1, west=1 - col_old.data.EW)[["one", "INC", "HOVAL", "west"]]
    np.testing.assert_allclose(inputs.Z, expected, rtol=1e-14)
    np.testing.assert_array_equal(inputs.W.toarray(), col_old.listw.full()[0])


def test_arrow_types_are_read_as_pandas_own():
    table = pyarrow.table(
        {
            "y": pyarrow.array(DATA.y > 0),
            "x1": pyarrow.array(DATA.x1),
            "g": pyarrow.array(DATA.g.tolist()).dictionary_encode(),
            "nested": [{"a": [1]}] * N,
            "nothing": pyarrow.nulls(N),
        }
    )
    assert_clean(table)
    frame = table.to_pandas(types_mapper=pd.ArrowDtype)
    assert_clean(frame)
    assert_clean(frame.assign(g=DATA.g.astype(pd.ArrowDtype(pyarrow.large_string()))))
    assert_clean(frame.assign(y=DATA.y.astype("int8[pyarrow]")))
    cents = pd.array(
        DATA.x1.map("{:.2f}".format).map(Decimal), pd.ArrowDtype(pyarrow.decimal128(5, 2))
    )
    np.testing.assert_allclose(
        prepare("y ~ x1", frame.assign(x1=cents), W).Z[:, 1], DATA.x1.round(2)
    )
    with pytest.raises(InputError, match="missing values: g in row 3"):
        prepare("y ~ g", frame.assign(g=frame.g.mask(frame.index == 3)), W)


def test_a_column_that_the_model_does_not_use_may_hold_anything():
    arrays = {name: column.tolist() for name, column in DATA.items()}
    others = {
        "lists": [[i] for i in range(N)],
        "mixed": [*map(str, range(N - 1)), {"a": 1}],
        "bytes": [bytes([i]) for i in range(N)],
        "huge": [10**30 + i for i in range(N)],
        "decimals": list(map(Decimal, range(5, N + 5))),
        "dates": pd.date_range("2020", periods=N, tz="UTC"),
        "spans": pd.interval_range(0, N),
        "sparse": pd.arrays.SparseArray(np.arange(N) * 2),
        "gappy": pd.array([None, *range(2 * N, 3 * N - 1)], dtype="Int64"),
        "infinite": [np.inf, *range(2 * N, 3 * N - 1)],
        ("a", 1): np.arange(N) * 1j,
    }
    frame = DATA.copy()
    for name, values in others.items():
        frame.insert(0, name, values)
    series = [
        polars.Series("lists", others["lists"]),
        polars.Series("pairs", np.ones((N, 2))),
        polars.Series("records", [{"a": 1, "b": "x"}] * N),
        polars.Series("huge", others["huge"], polars.Int128),
        polars.Series("objects", [object()] * N, polars.Object),
        polars.Series("nothing", [None] * N),
    ]
    for data in (frame, polars.DataFrame(arrays).hstack(series), arrays | {"xy": np.ones((N, 2))}):
        assert_clean(data)
        for ids in (range(1, N + 1), [f"u{i}" for i in range(N)]):
            inputs = prepare("y ~ x1", data, pd.DataFrame(W.toarray(), ids, ids), subset="x1 < 9")
            np.testing.assert_array_equal(prepare_new(inputs, data).Z, inputs.Z)


def test_a_number_with_some_value_labels_is_pointed_out(tmp_path):
    ages = np.resize([30, 40, 50, 89], N)
    DATA.assign(age=ages).to_stata(tmp_path / "d.dta", value_labels={"age": {89: "89 and over"}})
    data = pd.read_stata(tmp_path / "d.dta")
    with pytest.warns(InputWarning, match="age mixes.*'89 and over'.*convert_categoricals=False"):
        prepare("y ~ age", data, W)
    assert len(prepare("y ~ factor(age)", data, W).names) == 4
    numbers = pd.read_stata(tmp_path / "d.dta", convert_categoricals=False)
    np.testing.assert_array_equal(prepare("y ~ age", numbers, W).Z[:, 1], ages)


@pytest.mark.parametrize(
    "labels", [("Yes", "No"), ("1. yes", "2. no"), ("ja", "nein"), ("Voted", "Did not vote")]
)
def test_a_response_whose_one_is_a_no_is_pointed_out(labels):
    data = DATA.assign(y=pd.Categorical.from_codes(1 - DATA.y, labels))
    with pytest.warns(InputWarning, match=f"is '{labels[1]}'.*\"y == '{labels[0]}' ~"):
        np.testing.assert_array_equal(prepare("y ~ x1", data, W).y, 1 - DATA.y)
    np.testing.assert_array_equal(prepare(f"y == '{labels[0]}' ~ x1", data, W).y, DATA.y)


def test_labels_that_merely_begin_like_a_no_are_left_alone():
    assert_clean(DATA.assign(y=np.array(["East", "North"])[DATA.y]))
