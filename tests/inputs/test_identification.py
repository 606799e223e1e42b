import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import knn_weights, probit_sample
from scipy import sparse
from scipy.optimize import linprog

from spldv_py.errors import EstimateWarning, InputError
from spldv_py.inputs.identification import check_dependence, check_separation, separating_columns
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
    assert "d" in prepare("y ~ x1 + x2 + d", data, W, separation="allow").regressors.variables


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


@settings(max_examples=100)
@given(st.integers(6, 20), st.integers(1, 3), st.integers(0, 10**6))
def test_a_row_bounded_on_both_sides_pins_the_index_and_an_unseen_one_is_ignored(n, k, seed):
    rng = np.random.default_rng(seed)
    Z = np.column_stack([np.ones(n), rng.standard_normal((n, k))])
    y, kind = Z[:, 1] > 0, rng.choice(["one", "both", "none"], n, p=[0.8, 0.1, 0.1])
    below, above = ((side | (kind == "both")) & (kind != "none") for side in (y, ~y))
    signs = [
        (-1e9 if a else b, 1e9 if b else -a) for b, a in zip(1 * below, 1 * above, strict=True)
    ]
    if np.linalg.matrix_rank(Z[below | above]) > k:
        balance = linprog(np.zeros(n), A_eq=Z.T, b_eq=np.zeros(k + 1), bounds=signs)
        assert (separating_columns(below, Z, above) is None) == balance.success


def test_a_model_can_word_its_own_remedy_for_separation():
    x = np.linspace(-1, 1, 20)
    with pytest.raises(InputError, match=r"would be infinite\. Try this\.$"):
        check_separation(x > 0, x[:, None], ["x"], lambda: "Try this.")


CUBIC = "year + I(year^2) + I(year^3)"


@pytest.mark.parametrize("years", [5, 8, 50])
@pytest.mark.parametrize("right", [CUBIC, "I(year^3) + I(year^2) + year", f"g * ({CUBIC})"])
def test_a_cubic_in_the_calendar_year_is_neither_collinear_nor_separating(right, years):
    inputs = prepare(f"y ~ x1 + {right}", DATA.assign(year=2000 + DATA.k // 3 % years), W)
    assert "I(year ^ 3)" in inputs.names


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("I((year - 2004)^3)", r"2004\) \^ 3\) is a combination of Intercept, year, I"),
        ("factor(year)", r"2005\] is a combination"),
        ("x2 + single", r"single is a combination of x1, x2\."),
        ("I(year^4) + I(year^5)", "centre a variable"),
        ("d", "separation: d predicts"),
    ],
)
def test_real_faults_are_still_found_beside_such_a_cubic(extra, message):
    single = (DATA.x1 + DATA.x2).astype("float32")
    data = DATA.assign(year=2000 + DATA.k % 8, single=single, d=RARE)
    with pytest.raises(InputError, match=message):
        prepare(f"y ~ x1 + {CUBIC} + {extra}", data, W)


def groups(sizes):
    blocks = [(1 - np.eye(m)) / (m - 1) for m in sizes]
    return sparse.csr_array(sparse.block_diag(blocks)), np.repeat(np.eye(len(sizes)), sizes, axis=0)


def stars(count, size=60):
    star = np.zeros((size, size))
    star[0, 1:], star[1:, 0] = 1 / (size - 1), 1
    return sparse.csr_array(sparse.block_diag([star] * count))


def with_regressor(columns):
    return np.column_stack([columns, np.random.default_rng(0).normal(size=len(columns))])


@pytest.mark.parametrize("sizes", [[20] * 10, [2] * 40, [300]])
def test_dummies_for_equal_groups_leave_the_spatial_parameter_unidentified(sizes):
    links, dummies = groups(sizes)
    with pytest.raises(InputError, match="rho is not identified"):
        check_dependence(links, with_regressor(dummies), "rho")
    with pytest.warns(EstimateWarning, match="rho is not identified"):
        assert check_dependence(links, with_regressor(dummies), "rho", "warn")


def test_dummies_for_unequal_groups_leave_it_barely_identified():
    links, dummies = groups(range(3, 25))
    with pytest.raises(InputError, match="not identified"):
        check_dependence(links.sign(), with_regressor(dummies), "lambda")
    with pytest.warns(EstimateWarning, match="lambda is barely identified: the regressors absorb"):
        check_dependence(links, with_regressor(dummies), "lambda")


def test_in_a_panel_it_takes_a_dummy_for_each_group_in_each_period():
    links, cells = groups([10] * 24)
    assert check_dependence(links, with_regressor(cells.reshape(-1, 4, 6).sum(1)), "lambda") is None
    with pytest.raises(InputError, match="not identified"):
        check_dependence(links, with_regressor(cells), "lambda")


@pytest.mark.parametrize(("count", "words"), [(1, "one hub"), (3, "3 hubs")])
@pytest.mark.parametrize("binary", [False, True])
def test_a_few_hubs_leave_it_barely_identified(count, words, binary):
    links = stars(count).sign() if binary else stars(count)
    with pytest.warns(EstimateWarning, match=f"barely identified.*{words}"):
        check_dependence(links, with_regressor(np.ones(60 * count)), "lambda")


def test_sound_weights_pass_with_or_without_dummies():
    networks = sparse.csr_array(sparse.block_diag([knn_weights(12, 3, seed) for seed in range(10)]))
    hub = sparse.csr_array(0.1 * W + 0.9 * stars(1, N))
    for links, columns in [
        (networks, groups([12] * 10)[1]),
        (groups([10] * 5)[0], np.ones(50)),
        (stars(10), np.ones(600)),
        (hub, np.ones(N)),
    ]:
        assert check_dependence(links, with_regressor(columns), "lambda") is None
