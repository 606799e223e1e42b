import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

from spldv_py import InputError
from spldv_py.results.inference.hypothesis import wald_test

NAMES = ["Intercept", "x", "x2", "I(x^2)", "C(g)[T.b, c]", "y1~x", "x:x2", "corr(y1,y2)", "lambda"]


@pytest.fixture(scope="module")
def probit():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, len(NAMES))) + rng.standard_normal((300, 1))
    return sm.Probit(X[:, 1] * 0.3 + rng.standard_normal(300) > 0, X).fit(disp=False)


def wald(text, probit):
    return wald_test(text, NAMES, probit.params, probit.cov_params())


@pytest.mark.parametrize(
    ("text", "rows", "values"),
    [
        ("lambda = 0", [{8: 1}], [0]),
        ("lambda", [{8: 1}], [0]),
        ("x == x2", [{1: 1, 2: -1}], [0]),
        ("(Intercept) = -1e-1", [{0: 1}], [-0.1]),
        ("I(x^2) = 0, I( x ** 2 ) + x = .5", [{3: 1}, {3: 1, 1: 1}], [0, 0.5]),
        ("C(g)[T.b, c] = corr(y1, y2) = 0", [{4: 1}, {7: 1}], [0, 0]),
        (["y1~x = x", "x:x2 = 0.1"], [{5: 1, 1: -1}, {6: 1}], [0, 0.1]),
        ("2*(x - x2/4) + 1 = -lambda*3", [{1: 2, 2: -0.5, 8: 3}], [-1]),
        ("`y1~x` = 0;\n\n x2 = 0\n", [{5: 1}, {2: 1}], [0, 0]),
        ("x = x2, x2 = lambda, lambda = x", [{1: 1, 2: -1}, {2: 1, 8: -1}], [0, 0]),
        ("0.1*x + 0.2*x = 0.3, x = 1", [{1: 1}], [1]),
    ],
)
def test_agrees_with_statsmodels(probit, text, rows, values):
    R = np.array([[row.get(at, 0) for at in range(len(NAMES))] for row in rows], dtype=float)
    expected = probit.wald_test((R, values), use_f=False, scalar=True)
    test = wald(text, probit)
    assert test.df == len(rows)
    assert (test.statistic, test.p_value) == pytest.approx((expected.statistic, expected.pvalue))


def test_does_not_depend_on_the_scales_of_the_parameters(probit):
    scale = np.array([1, 1e9, 1e-9, 1, 1, 1, 1, 1, 1])
    covariance = probit.cov_params() * np.outer(scale, scale)
    test = wald_test("x + x2 = 0, x - x2 = 0", NAMES, probit.params * scale, covariance)
    assert test.statistic == pytest.approx(wald("x, x2", probit).statistic)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lamda = 0", "Did you mean 'lambda'"),
        ("x3 = 0", "'x3', which is not a parameter"),
        ("x * x2 = 0", "not linear"),
        ("1 / x = 2", "not linear"),
        ("x / 0 = 2", "divides by zero"),
        ("x > 0", "'>'"),
        ("x x2", "operator or a comma is missing"),
        ("(x = 0", "not closed"),
        ("x =", "is missing"),
        ("x = 0, x = 1", "cannot all hold"),
        ("x = x", "any parameters"),
        ("", "Write linear equations"),
        (np.eye(9), "Write linear equations"),
        (None, "Write linear equations"),
    ],
)
def test_a_bad_hypothesis_is_explained(probit, text, cause):
    with pytest.raises(InputError, match=cause):
        wald(text, probit)


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*NAMES, *"=+-*/(),;`. \n", "2", "1e300", "0"]), max_size=9))
def test_any_text_gives_a_test_or_our_error(probit, pieces):
    try:
        test = wald("".join(pieces), probit)
    except InputError as error:
        assert str(error)
    else:
        assert 0 <= test.p_value <= 1
