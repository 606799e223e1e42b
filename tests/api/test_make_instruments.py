import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from problems import knn_weights

import spldv_py as sp

W = knn_weights(30)
X = np.random.default_rng(0).normal(size=(30, 2))


def test_lags_are_powers_of_the_weights_without_the_intercept():
    dense = W.toarray()
    expected = np.hstack([np.linalg.matrix_power(dense, q) @ X for q in (1, 2, 3)])
    assert_allclose(sp.make_instruments(W, X), expected)
    assert_allclose(sp.make_instruments(dense, np.column_stack([np.ones(30), X])), expected)
    assert_allclose(sp.make_instruments(W, X[:, 0].tolist(), 1), expected[:, :1])
    assert list(sp.make_instruments(W, pd.Series(X[:, 0], name="a"), 2)) == ["W*a", "WW*a"]


def test_rows_are_matched_by_id_and_keep_their_order():
    ids = [f"u{number}" for number in range(30)]
    listw, frame = pd.DataFrame(W.toarray(), ids, ids), pd.DataFrame(X, ids, ["a", "b"])
    shuffled = frame.sample(frac=1, random_state=1)
    lags = sp.make_instruments(listw, shuffled, 1)
    assert lags.index.equals(shuffled.index)
    assert_allclose(lags.loc[ids], W @ X)


@pytest.mark.parametrize(
    ("x", "q", "words"),
    [
        (X[:29], 2, "29 rows"),
        (X, 0, "q is 0"),
        (np.ones(30), 2, "other than an intercept"),
        (np.where(X > 1.5, np.nan, X), 2, "missing or infinite"),
        (pd.DataFrame({"g": ["a", "b"] * 15}), 2, "not numeric: g"),
        ("INC", 2, "must be a table"),
        (np.ones((30, 2, 2)), 2, "must be a table"),
    ],
    ids=range(7),
)
def test_wrong_input_is_named(x, q, words):
    with pytest.raises(sp.InputError, match=words):
        sp.make_instruments(W, x, q)
