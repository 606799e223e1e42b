"""A condition in subset= keeps the rows that R's subset() keeps."""

import contextlib
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import DATA

from spldv_py.errors import InputError, SpldvError
from spldv_py.inputs.subset import select

FROM_R = json.loads((DATA / "r_weights" / "subsets.json").read_text())
TABLE = pd.DataFrame(FROM_R["data"]).astype({"f": "category"}).set_axis(list("abcdefgh"))


def kept(condition, data=TABLE, **outside):
    return (np.flatnonzero(select(data, condition, outside)) + 1).tolist()


@pytest.mark.parametrize("backend", [None, "numpy_nullable", "pyarrow"])
def test_conditions_keep_the_rows_that_r_keeps(backend):
    data = TABLE if backend is None else TABLE.convert_dtypes(dtype_backend=backend)
    assert {condition: kept(condition, data) for condition in FROM_R["kept"]} == FROM_R["kept"]


@pytest.mark.parametrize(
    ("in_pandas", "in_r"),
    [
        ("k != @three", "k != 3"),
        ("not k == 3", "!(k == 3)"),
        ("~(k == 3)", "!(k == 3)"),
        ("k.abs() != 3", "k != 3"),
        ("k != 3 or x > 0", "k != 3 | x > 0"),
        ("k not in [1, 3]", "!(k %in% c(1, 3))"),
        ("`k` not in @odd", "!(k %in% c(1, 3))"),
        ("k != [1, 3]", "!(k %in% c(1, 3))"),
        ("~k.isin(@odd)", "!(k %in% c(1, 3))"),
        ("~(1 < k <= 3)", "!(k > 1 & k <= 3)"),
        ("k.isna() | k != 3", "is.na(k) | k != 3"),
        ("np.isnan(k) | k != 3", "is.na(k) | k != 3"),
        ("k.fillna(0) != 3", "is.na(k) | k != 3"),
        ("x > x.mean()", "x > mean(x, na.rm = TRUE)"),
        ("g != 'a@b' & g != 'u'", "g != 'u'"),
        ("arctan2(k, 1) != arctan2(3, 1)", "k != 3"),
    ],
)
def test_pandas_spellings_mean_the_same(in_pandas, in_r):
    assert kept(in_pandas, three=3, odd=[1, 3]) == FROM_R["kept"][in_r]


def test_the_index_dates_and_the_callers_vectors():
    assert kept("index > 'f'") == [7, 8]
    assert kept("g.str.startswith('v')") == kept("g == 'v'")
    assert kept("weight != 2", weight=np.array([1, 2, np.nan, 2, 2, 2, 2, 3])) == [1, 8]
    dated = TABLE.assign(day=pd.to_datetime(["2020-01-01", None, "2021-01-01", "2022-01-01"] * 2))
    assert kept("day != '2021-01-01'", dated) == [1, 4, 5, 8]


@pytest.mark.parametrize("condition", ["code > 1", "k > 'a'", "g & x > 0", "k == c(1, 2, 3)"])
def test_a_condition_that_a_formula_would_refuse(condition):
    with pytest.raises(InputError):
        kept(condition)


TOKENS = [*"kxgt()[]&|!~<@,1", "==", "not", "in", "%in%", "is.na(", "'u'", "c(", ".isna()", "`"]


@settings(max_examples=200)
@given(st.lists(st.sampled_from(TOKENS), max_size=7).map(" ".join))
def test_any_text_gives_a_mask_or_our_own_error(condition):
    with contextlib.suppress(SpldvError):
        assert select(TABLE, condition, {}).shape == (8,)
