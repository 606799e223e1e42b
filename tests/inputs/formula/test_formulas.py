import contextlib
import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import knn_weights, probit_sample

from spldv_py.errors import InputError, InputWarning, SpldvError
from spldv_py.inputs.new_data import prepare_new
from spldv_py.inputs.prepare import prepare

N = 90
W = knn_weights(N)
DATA = probit_sample(W).assign(g=list("abc") * (N // 3), k=np.arange(N, dtype=np.int8))
IDS = [f"u{i}" for i in range(N)]
BY_ID = pd.DataFrame(W.toarray(), IDS, IDS)
SHUFFLED = DATA.set_axis(IDS).sample(frac=1, random_state=0)


def columns(formula, data=DATA):
    inputs = prepare(formula, data, W)
    return pd.DataFrame(inputs.Z, columns=list(inputs.names))


def test_small_integers_do_not_overflow():
    found = columns("y ~ I(k^2) + I(k * k * k) + I(-k - 100)").to_numpy()[:, 1:]
    k = np.arange(N)
    np.testing.assert_array_equal(found, np.column_stack([k**2, k**3, -k - 100]))


@pytest.mark.parametrize(
    ("name", "spelling", "label"),
    [
        ("flood.depth", "flood.depth", "flood.depth"),
        ("COLUMBUS.", "COLUMBUS.", "COLUMBUS."),
        ("my col (%)", "`my col (%)`", "my col (%)"),
        ("a^b|c~d", "`a^b|c~d`", "a^b|c~d"),
        ("2020", "`2020`", "2020"),
        ("revenu_é", "revenu_é", "revenu_é"),
        ("µ", "µ", "µ"),
        ("class", "class", "class"),
        ("in", "in", "in"),
        ("income", "income", "income"),
        ("C", "C", "C"),
        ("T", "T", "T"),
        ("log", "log", "log"),
        ("lambda", "lambda", "`lambda`"),
        ("Intercept", "Intercept", "`Intercept`"),
    ],
)
def test_awkward_column_names(name, spelling, label):
    values = DATA.x1 + 5
    found = columns(f"y ~ {spelling} + log({spelling}) | {spelling}", DATA.assign(**{name: values}))
    assert list(found) == ["Intercept", label, f"log({spelling})", f"lag_{name}"]
    np.testing.assert_allclose(found.iloc[:, 1:].T, [values, np.log(values), W @ values])


def test_a_column_named_like_a_lag_gives_way_and_the_summary_says_so():
    inputs = prepare("y ~ x1 + lag_x1 | x1", DATA.assign(lag_x1=DATA.x2), W)
    assert inputs.names == ("Intercept", "x1", "`lag_x1`", "lag_x1")
    assert "`lag_x1`" in dict(inputs.notes)["Renamed regressors"]


def test_the_callers_objects_are_visible_and_survive_pickling():
    import scipy.special as special

    cut, groups = 0.25, ["a"]

    def bend(x):
        return special.expit(x) * math.pi

    formula = "y ~ I(x1 > cut) + bend(x2) + special.erf(x1) + I(g %in% groups) + I(k * math.e)"
    inputs = prepare(formula, DATA, W)
    groups.append("b")
    copy = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(inputs))))
    new = DATA.assign(x1=DATA.x1 + 1)
    expected = [new.x1 > cut, bend(new.x2), special.erf(new.x1), new.g == "a", new.k * math.e]
    np.testing.assert_allclose(prepare_new(copy, new).Z[:, 1:].T, np.array(expected, dtype=float))


def test_variables_are_visible_from_inside_a_comprehension():
    power = 3
    (inputs,) = [prepare(formula, DATA, W) for formula in ["y ~ I(x1^power)"]]
    np.testing.assert_allclose(inputs.Z[:, 1], DATA.x1**power)


def test_the_callers_function_wins_unless_it_is_a_librarys_namesake():
    log, scale = np.log, lambda x: 10 * x  # noqa: F841
    inputs = prepare("y ~ log(k + 1, 2) + scale(x1)", DATA, W)
    np.testing.assert_allclose(inputs.Z[:, 1:].T, [np.log2(np.arange(N) + 1), 10 * DATA.x1])


def test_the_callers_vector_is_sorted_and_subset_with_the_data():
    z, outcome = SHUFFLED.x2.to_numpy(), SHUFFLED.y  # noqa: F841
    inputs = prepare("outcome ~ z", SHUFFLED, BY_ID, subset="k > 0")
    np.testing.assert_array_equal(inputs.Z[:, 1], DATA.x2[1:])
    np.testing.assert_array_equal(inputs.y, DATA.y[1:])
    assert "z" not in SHUFFLED
    np.testing.assert_array_equal(prepare_new(inputs, SHUFFLED[::-1]).Z, inputs.Z)


def test_a_series_in_another_order_is_ambiguous():
    z = DATA.x2.set_axis(IDS)  # noqa: F841
    with pytest.raises(InputError, match="matched in two ways"):
        prepare("y ~ z", SHUFFLED, BY_ID)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x1.cumsum()",
        "y ~ W.dot(x1)",
        "y ~ SHUFFLED['x1']",
        "y ~ SHUFFLED.x1",
        "SHUFFLED.y ~ x1",
    ],
)
def test_terms_that_would_not_follow_their_rows_are_refused(formula):
    with pytest.raises(InputError, match="order of the rows"):
        prepare(formula, SHUFFLED, BY_ID)


def test_summaries_keep_their_fitted_values():
    inputs = prepare("y ~ I(x1 - mean(x1)) + I(x2 / x2.std()) + scale(k)", DATA, W)
    changed = prepare_new(inputs, DATA.assign(x1=DATA.x1 + 1, x2=DATA.x2 * 2, k=DATA.k + 1.0))
    expected = inputs.Z * [1, 1, 2, 1] + [0, 1, 0, 1 / DATA.k.std()]
    np.testing.assert_allclose(changed.Z, expected, atol=1e-14)


def test_a_function_that_reads_other_rows_fits_but_has_no_effect_defined():
    def demeaned(x):
        return x - x.mean()

    inputs = prepare("y ~ demeaned(x1) + exp(x2)", DATA, W)
    np.testing.assert_allclose(inputs.Z[:, 1], demeaned(DATA.x1))
    frame = inputs.regressors.frame
    assert (inputs.regressors.evaluate(frame.assign(x2=0.0))[:, 2] == 1).all()
    with pytest.raises(InputError, match="reads the other rows"):
        inputs.regressors.evaluate(frame.assign(x1=frame.x1 + 1))
    with pytest.warns(InputWarning, match="computed afresh"):
        prepare_new(inputs, DATA)


def test_a_function_cannot_change_the_data():
    def doubled(x):
        x *= 2
        return x

    inputs = prepare("y ~ doubled(x1) + I(x1^2)", DATA, W)
    np.testing.assert_allclose(inputs.Z[:, 1:].T, [doubled(DATA.x1.copy()), DATA.x1**2])


@pytest.mark.parametrize("lagged", ["", "| 0", "| 1", "| -1"])
def test_a_constant_lagged_part_adds_nothing(lagged):
    assert list(columns(f"y ~ x1 {lagged}")) == ["Intercept", "x1"]


def test_lagged_terms_are_w_times_their_columns():
    found = columns("y ~ x1 * x2 + g | x2:x1 + g")
    assert list(found)[-3:] == ["lag_g[T.b]", "lag_g[T.c]", "lag_x1:x2"]
    np.testing.assert_allclose(found.iloc[:, -3:], W @ found[["g[T.b]", "g[T.c]", "x1:x2"]])


def test_dummies_that_add_up_to_an_intercept_do_not_lag_it():
    assert list(columns("y ~ 0 + g | g")) == ["g[a]", "g[b]", "g[c]", "lag_g[b]", "lag_g[c]"]


def test_a_dot_leaves_out_the_response_and_the_ids():
    data = DATA[["y", "x1", "x2"]].assign(id=IDS)
    inputs = prepare("y ~ . | . - x1", data, BY_ID, unit="id")
    assert inputs.names == ("Intercept", "x1", "x2", "lag_x2")


def test_a_power_outside_i_is_the_variable_itself_with_a_warning():
    with pytest.warns(InputWarning, match=r"write I\(x1 \^ 2\)"):
        assert list(columns("y ~ x1 + x1^2")) == ["Intercept", "x1"]


def test_variables_are_described_for_effects():
    data = DATA.assign(t=DATA.x1 > 0, year=2000 + np.arange(N) % 2)
    formula = "y ~ x2 + C(g, Treatment('b')) + t + factor(year) + cut(k, 2) + k"
    regressors = prepare(formula, data, W).regressors
    levels = {"g": ("b", "a", "c"), "t": (False, True), "year": (2000, 2001)}
    assert regressors.variables == {"x2": None, "k": None, **levels}
    assert regressors.plain == {"x2": 1}
    assert regressors.columns_of["k"].tolist() == [6, 7]
    scored = prepare("y ~ as.numeric(factor(year))", data, W).regressors
    assert scored.variables == {"year": (2000, 2001)}


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x1 | x1 | x1", "three parts"),
        ("y ~ x1 + (1 | g)", "inside brackets"),
        ("y ~ x1 + offset(x2)", "Offsets are not supported"),
        ("y ~ x1 + lag(x1)", r"after \|"),
        ("y ~ is.na(x1)", "missing values"),
        ("y ~ x1 + y", "also on the right"),
        ("x1 > 0 ~ log(x1 + 9)", "also on the right"),
        ("y ~ X1", "no column 'X1'. Did you mean 'x1'"),
        ("y ~ I(xx2^2)", "no column 'xx2'. Did you mean 'x2'"),
        ("y ~ . - x11", "no column 'x11'"),
        ("y ~ x1 + N", "Your variable N, of type int"),
        ("y ~ sqr(k)", "Did you mean 'sqrt'"),
        ("y ~ log(g)", "g holds labels"),
        ("y ~ I(log(x1) > 0)", "not a number in some rows"),
        ("y ~ x1 * 2", r"I\(x1 \* 2\)"),
        ("y ~ x1 + 2", "2 is not a term"),
        ("y ~ mean(x1)", "one value for each"),
        ("y ~ poly(x1, x2)", "one variable"),
        ("y ~ C(g, Treatment('z'))", "contrasts"),
        ("y ~ factor(g, levels = c('a', 'b'))", "'c'"),
        ("y ~ cut(x1, c(0, 1, 9))", "undefined"),
        ("y ~ I(0 < x1 < 1)", "Join two comparisons"),
        ("y ~ x1 ? x2", r"at '\?'"),
        ("y ~ log(x1", "ends too soon"),
        ("y ~ x1 x2", "at 'x2'"),
        ("y ~ x1 +", "ends too soon"),
        ("~ x1", "needs a response"),
        ("y ~ x1 ~ x2", "one ~"),
        ("y + k ~ x1", "must be binary"),
        ("y ~ 0", "no regressors"),
        ("y ~ " + "(" * 500 + "x1" + ")" * 500, "nested too deeply"),
        (DATA, "formula is of type DataFrame"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_wrong_formula_is_named_in_plain_text(formula, message):
    with pytest.raises(InputError, match=message) as error:
        prepare(formula, DATA, W)
    assert "\x1b" not in str(error.value)


def test_a_formula_may_span_lines_and_carry_comments():
    assert list(columns("y ~ x1 +  # income\n  x2\n")) == ["Intercept", "x1", "x2"]


NAMES = ["x1", "x2", "g", "k", "0", "1", "2", "-1", ".", "'a'", "TRUE", "NULL", "c(1, 2)", "[]"]
CALLS = ["I", "log", "factor", "C", "poly", "scale", "ifelse", "cut", "bs", "relevel", "c", ""]
OPERATORS = [*"+-*/^:|&><", "==", "%in%", "%%"]
EXPRESSIONS = st.recursive(
    st.sampled_from(NAMES),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from(OPERATORS), inner),
        st.builds("{}({})".format, st.sampled_from(CALLS), inner),
        st.builds("{}({}, {})".format, st.sampled_from(CALLS), inner, inner),
        inner.map("!{}".format),
    ),
    max_leaves=5,
)


@settings(max_examples=300)
@given(
    st.one_of(st.just("y"), st.just("y"), EXPRESSIONS),
    st.one_of(EXPRESSIONS, EXPRESSIONS, st.text("x1 2+-*^:|~()[]{},.`'=!%é\n"), st.text()),
)
def test_any_formula_gives_finite_numbers_or_our_own_error(left, right):
    with contextlib.suppress(SpldvError), warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        inputs = prepare(f"{left} ~ {right}", DATA, W)
        assert np.isfinite(inputs.Z).all()
        assert inputs.Z.shape == (N, len(set(inputs.names)))


def test_text_codes_equal_numbers_unless_their_spelling_would_decide():
    codes = DATA.assign(code=list("123") * (N // 3))
    np.testing.assert_array_equal(columns("y ~ I(code != 2)", codes).iloc[:, 1], codes.code != "2")
    with pytest.raises(InputError, match="read as text"):
        columns("y ~ I(code != 2)", codes.assign(code="0" + codes.code))
