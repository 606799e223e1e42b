"""Formulas that read the caller's vectors, frames and matrices, with the data or without it."""

import numpy as np
import pandas as pd
import pytest
from problems import knn_weights, probit_sample

import spldv_py as sp
from spldv_py import rcompat

N = 90
IDS = [f"u{i}" for i in range(N)]
W = knn_weights(N)
BY_ID = pd.DataFrame(W.toarray(), IDS, IDS)
DATA = probit_sample(W)
EXPECTED = sp.sbinary_gmm("y ~ x1 + x2", DATA, W)

d = DATA.set_axis(IDS).sample(frac=1, random_state=0)
outcome, first, second = d.y, d.x1.to_numpy(), d.x2.tolist()
M = d[["x1", "x2"]].to_numpy()
X = d[["x1", "x2"]]
other = d.rename(columns={"x1": "x2", "x2": "x1"})


@pytest.mark.parametrize("data", [None, d], ids=["no data", "data"])
@pytest.mark.parametrize(
    "formula",
    [
        "outcome ~ first + second",
        "d$y ~ d$x1 + d$x2",
        "d$y ~ d$x1 + other$x1",
        "d[, 'y'] ~ d[, 2] + I(d$`x2`)",
        "outcome ~ M[,1] + M[, 2]",
        "outcome ~ M",
        "outcome ~ X",
    ],
)
def test_every_spelling_gives_the_same_fit(formula, data):
    fit = sp.sbinary_gmm(formula, data, BY_ID)
    np.testing.assert_allclose(fit.params, EXPECTED.params)
    np.testing.assert_allclose(fit.predict()[IDS], EXPECTED.predict())
    ours, expected = (each.impacts(type="delta").total for each in (fit, EXPECTED))
    np.testing.assert_allclose(ours, expected, rtol=1e-5)


def test_new_data_replaces_the_columns_that_were_taken_with_a_dollar():
    expected = EXPECTED.predict(DATA.assign(x1=0))
    for data in (None, d):
        fit = sp.sbinary_gmm("d$y ~ d$x1 + d$x2", data, BY_ID)
        np.testing.assert_allclose(fit.predict(d.assign(x1=0))[IDS], expected)


def test_a_matrix_names_its_columns_as_r_would_take_them():
    fit = sp.sbinary_gmm("outcome ~ M | X", None, BY_ID)
    assert list(fit.X) == ["Intercept", "M[, 1]", "M[, 2]", "lag_X$x1", "lag_X$x2"]


def test_ids_and_subsets_are_the_callers_too():
    y, ids = outcome.to_numpy(), list(d.index)  # noqa: F841
    fit = rcompat.sbinaryGMM("y ~ first + second", listw=BY_ID, unit="ids", subset="first < 1.5")
    expected = sp.sbinary_gmm("y ~ x1 + x2", DATA, W, subset="x1 < 1.5")
    np.testing.assert_allclose(fit.params, expected.params)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ first", "none of your vectors"),
        ("outcome ~ x1", "no vector of yours, called 'x1'"),
        ("outcome ~ .", "Pass data"),
        ("outcome ~ short", "one value for each of the 90 rows"),
        ("outcome ~ part$x1", "one value for each of the data's 90"),
        ("outcome ~ resorted$x1", "another order"),
        ("outcome ~ absent$x1", "by its name alone"),
        ("outcome ~ d$x3", "no column 'x3'"),
        ("outcome ~ M[, 0]", "1 to 2"),
        ("outcome ~ M[, 1:2]", "Expected"),
        ("outcome ~ Hmisc::cut2(first)", "package's name"),
        ("outcome ~ ns(pmax(first, 0), 4)", "knots="),
    ],
)
def test_bad_input_is_refused(formula, message):
    short, part, resorted = first[1:], d[1:], d.sort_index()  # noqa: F841
    with pytest.raises(sp.InputError, match=message):
        sp.sbinary_gmm(formula, None, BY_ID)
