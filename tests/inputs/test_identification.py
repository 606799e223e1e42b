import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import knn_weights, probit_sample
from scipy.optimize import linprog

from spldv_py.errors import EstimateWarning, InputError
from spldv_py.inputs.identification import separating_columns
from spldv_py.inputs.prepare import prepare

N = 3000
W = knn_weights(N)
DATA = probit_sample(W).assign(k=np.arange(N), g=list("abc") * (N // 3))
RARE = np.isin(np.arange(N), np.flatnonzero(DATA.y)[[101, 502]])


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x1 + log(k)", r"infinite or undefined: log\(k\) in rows? 0\."),
        ("I(1 / (k - 5))", "infinite or undefined.* 5"),
        ("x1 + x2 + k + I(x1 - 2 * x2)", r"I\(x1 - 2 \* x2\) is a combination of x1, x2\."),
        ("x1 + I(1e9 * x1 + 3e9)", "is a combination of Intercept, x1"),
        ("x1 + I(0 * k + 7)", r"I\(0 \* k \+ 7\) is constant"),
        ("x1 + I(k < 0)", r"I\(k < 0\) is constant"),
        ("x1 + factor(k < 0)", "is constant"),
        ("g + I(g == 'a')", r"combination of Intercept, g\[T.b\], g\[T.c\]"),
        ("x1 + wx | x1", "lag_x1 is a combination of wx"),
        ("I(x1 * 1e200)", "beyond the range"),
    ],
)
def test_unusable_terms_are_named(right, message):
    with pytest.raises(InputError, match=message):
        prepare(f"y ~ {right}", DATA.assign(wx=W @ DATA.x1), W)


@pytest.mark.parametrize(
    "right", ["I(x1 * 1e6) + I(x2 * 1e-6)", "I(x1 + 1e6)", "poly(k + 2000, 3, raw = TRUE)", "1"]
)
def test_awkward_scales_are_not_mistaken_for_faults(right):
    assert np.isfinite(prepare(f"y ~ {right}", DATA, W).Z).all()


def test_too_few_rows():
    with pytest.raises(InputError, match="too few observations: 4 rows"):
        prepare("y ~ x1 + x2", DATA[:4].assign(y=[0, 1, 0, 1]), knn_weights(4, k=2))


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"y": DATA.x1 > 0.3, "d": DATA.k}, "x1"),
        ({"y": DATA.x1 > 0.3, "x1": 1e-6 * DATA.x1 + 1, "d": DATA.k}, "x1"),
        ({"d": RARE}, "d"),
        ({"d": ~RARE}, "d"),
        ({"d": DATA.y * (DATA.k % 2)}, "d"),
        ({"y": DATA.x1 + DATA.x2 > 0, "d": DATA.k % 7}, "a combination of x1, x2"),
        ({"d": DATA.x2 + RARE}, "a combination of x2, d"),
        ({"y": DATA.y * (DATA.g != "a"), "d": DATA.g}, r"a combination of d\[T.b\], d\[T.c\]"),
    ],
)
def test_separation_names_the_terms(changes, named):
    data = DATA.assign(**changes)
    with pytest.raises(InputError, match=f"separation: {named} predicts"):
        prepare("y ~ x1 + x2 + d", data, W)
    with pytest.warns(EstimateWarning, match=f"separation: {named} predicts"):
        prepare("y ~ x1 + x2 + d", data, W, separation="warn")


def test_one_contrary_row_is_enough_overlap():
    y = (DATA.x1 > 0).to_numpy().copy()
    y[np.argsort(DATA.x1.to_numpy())[N // 3]] = True
    d = RARE | (np.arange(N) == np.flatnonzero(DATA.y == 0)[77])
    assert prepare("y ~ x1 + x2", DATA.assign(y=y), W).Z.shape == (N, 3)
    assert prepare("y ~ x1 + d", DATA.assign(d=d), W).Z.shape == (N, 3)


@settings(max_examples=150)
@given(st.integers(6, 30), st.integers(1, 4), st.booleans(), st.integers(0, 10**6))
def test_separation_is_found_exactly_when_no_positive_weights_balance_the_rows(n, k, ties, seed):
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 3, (n, k)) if ties else rng.standard_normal((n, k))
    Z = np.column_stack([np.ones(n), x])
    y = ((x - x.mean(axis=0)).sum(axis=1) + rng.standard_normal(n) > 0).astype(float)
    if np.linalg.matrix_rank(Z) > k:
        balance = linprog(
            np.ones(n), A_eq=Z.T * (2 * y - 1), b_eq=np.zeros(k + 1), bounds=(1, None)
        )
        assert (separating_columns(y, Z) is None) == balance.success
