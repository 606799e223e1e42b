"""Limits, categories and lags as surveys and laboratories deliver them."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from problems import knn_weights

import spldv_py as sp

N = 120
W = knn_weights(N, k=8, seed=0)
RNG = np.random.default_rng(0)
X = RNG.standard_normal(N)
STAR = X + RNG.standard_normal(N)
K = np.digitize(STAR, [-1, 0, 1]) + 1
GRADES = np.array(["Poor", "Fair", "Good", "Excellent"])
UNSURE = np.arange(N) % 15 == 0
FLOOR = RNG.choice([0.1, 0.2, 0.3, 1 / 3, 0.6], N)
QUICK = {"fixed": {"lambda": 0}, "likelihood": "ep"}


def tobit(y, formula="y ~ x", **options):
    return sp.stobit(formula, {"y": y, "x": X, "floor": FLOOR}, W, **QUICK, **options)


def graded(k, formula="k ~ x", **options):
    return sp.sordered(formula, {"k": k, "x": X}, W, **QUICK, **options)


def assert_same(found, expected):
    np.testing.assert_allclose(found.params, expected.params, atol=2e-3)


@pytest.mark.parametrize("stored", [np.float32, lambda y: y.round(2), lambda y: y.round(5)])
def test_a_rounded_value_is_still_at_its_limit(stored):
    for limit, given in ((FLOOR, "floor"), (np.log(0.5), np.log(0.5)), (2 / 3, 2 / 3)):
        y = np.maximum(STAR, limit)
        assert_same(tobit(stored(y), left=given), tobit(y, left=given))


def test_a_limit_typed_with_few_digits_censors_its_heap():
    y = np.minimum(STAR, 2 / 3)
    assert_same(tobit(y, left=None, right=0.667), tobit(y, left=None, right=2 / 3))


def test_whole_numbers_beside_a_limit_at_a_half_are_seen():
    y = np.maximum((100 * STAR).round(), 0)
    y[:3] = 1
    assert (tobit(y, left=0.5).y[:3] == 1).all()


def test_a_limit_that_no_value_sits_on_warns():
    y = np.maximum(np.exp(STAR), 0.5)
    with pytest.warns(sp.InputWarning, match=r"one of log\(y\).*pmax\(log\(y\), 0.5\)"):
        warned = tobit(y, "log(y) ~ x", left=0.5)
    assert_same(tobit(y, "pmax(log(y), 0.5) ~ x", left=0.5), warned)


def test_the_advice_for_non_detects_gives_the_censored_fit():
    y = (STAR + 3).round(2)
    column = pd.Series(np.where(y < 2.5, "<2.5", y.astype(str)))
    with pytest.raises(sp.InputError, match="censored, not missing") as error:
        tobit(column)
    advice = str(error.value).partition(", as ")[2].partition(" does")[0]
    mended = eval(advice, {"pandas": pd, "column": column})
    assert_same(tobit(mended, left=2.5), tobit(np.maximum(y, 2.5), left=2.5))


@pytest.mark.parametrize("label", ["Don't know", "Don’t Know", "9. Refused", "N/A", 98, 8, -9])
def test_a_missing_answer_warns_with_a_subset_that_removes_it(label):
    levels = GRADES.tolist() if isinstance(label, str) else [1, 2, 3, 4]
    k = pd.Categorical.from_codes(np.where(UNSURE, 4, K - 1), [*levels, label], ordered=True)
    with pytest.warns(sp.InputWarning, match="missing answer") as caught:
        graded(k)
    subset = str(caught[0].message).partition('subset="')[2].partition('", or')[0]
    assert_same(graded(k, subset=subset), graded(K, subset=~UNSURE))


@pytest.mark.parametrize("levels", [[6, 7, 8, 9], [-2, -1, 0, 1], [1, 2, 5, 10], list("ABCD")])
def test_real_answers_do_not_warn(levels):
    assert_same(graded(pd.Categorical.from_codes(K - 1, levels, ordered=True)), graded(K))


def test_a_blank_category_is_missing():
    k = pd.Categorical(np.where(UNSURE, " ", GRADES[K - 1]), [" ", *GRADES], ordered=True)
    assert_same(graded(k, na_action="omit"), graded(K, subset=~UNSURE))


@pytest.mark.parametrize(
    "labels",
    [
        ["8", "9", "10", "11"],
        ["<5", "5-9", "10-1,000", "1,001+"],
        ["<10", "10", ">10", "100 or more"],
        ["0", "6 months", "12 months", "24 months"],
        ["1 never", "2 once a year", "3 once a month", "4 once a week"],
    ],
)
def test_sorted_text_takes_its_evident_order(labels):
    assert_same(graded(np.array(labels)[K - 1], "ordered(k) ~ x"), graded(K))


@pytest.mark.parametrize(
    "labels",
    [
        ["3 months", "6 months", "1 year", "5 years"],
        ["500", "2k", "10k", "1m"],
        ["500", "1.000", "2.000", "5.000"],
    ],
)
def test_numbers_in_different_units_have_no_evident_order(labels):
    with pytest.warns(sp.InputWarning, match="alphabetical"):
        graded(np.array(labels)[K - 1], "ordered(k) ~ x")


def test_sorted_words_warn_until_their_levels_are_listed():
    with pytest.warns(sp.InputWarning, match="alphabetical"):
        graded(GRADES[K - 1], "ordered(k) ~ x")
    assert_same(graded(GRADES[K - 1], f"factor(k, levels = {GRADES.tolist()}) ~ x"), graded(K))
    with pytest.raises(sp.InputError, match="breaks cover"):
        graded(K, "cut(k, 1:4) ~ x")


def test_free_cuts_are_polrs():
    data, listw = sp.datasets.load_col_old()
    arguments = "cut(CRIME, c(0, 20, 35, 50, 100)) ~ INC + HOVAL + factor(EW)", data, listw
    fit = sp.sordered(*arguments, cuts="free", fixed={"lambda": 0})
    # MASS::polr(method = "probit"), in R 4.2.
    estimates = [-0.2190067, -0.0257751, 0.286343, -5.118637, -3.722099, -2.642555]
    errors = [0.0480813, 0.0111524, 0.353822, 0.894147, 0.737897, 0.661869]
    np.testing.assert_allclose(fit.params.drop("lambda"), estimates, rtol=1e-3)
    np.testing.assert_allclose(fit.bse.drop("lambda"), errors, rtol=2e-3)
    np.testing.assert_allclose(fit.predict().iloc[0], [0.75176, 0.22932, 0.01812, 8e-4], atol=1e-4)
    assert fit.llf == pytest.approx(-46.121122, abs=1e-5)


@pytest.mark.parametrize("formula", ["k ~ x", "k ~ I(x + 2000)", "k > 2 ~ x", "k ~ 1"])
def test_free_cuts_only_move_the_origin_under_standardised_weights(formula):
    zero, free = (sp.sordered(formula, {"k": K, "x": X}, W, cuts=x) for x in ("zero", "free"))
    assert free.llf == pytest.approx(zero.llf, abs=0.01)
    np.testing.assert_allclose(free.predict(), zero.predict(), atol=2e-3)
    assert free.params["lambda"] == pytest.approx(zero.params["lambda"], abs=0.01)


@pytest.mark.parametrize(
    "options", [{}, {"model": "SEM"}, {"model": "SARAR"}, {"groups": "g"}, {"scale": "z"}]
)
@pytest.mark.parametrize("origin", [0, 2000])
def test_free_cuts_give_the_same_errors_far_from_zero(options, origin):
    z = 3 + np.cos(np.arange(len(X)))
    data = {"k": K, "x": X + origin, "z": z, "g": np.digitize(STAR + 3 * z, [9, 10])}
    with warnings.catch_warnings(action="ignore", category=sp.EstimateWarning):
        zero, free = (
            sp.sordered("k ~ x", data, W, cuts=x, likelihood="ep", **options)
            for x in ("zero", "free")
        )
    shared = [name for name in free.params.index if not name.startswith("cut")]
    np.testing.assert_allclose(free.params[shared], zero.params[shared], atol=1e-4)
    np.testing.assert_allclose(free.bse[shared], zero.bse[shared], rtol=5e-3)
    if options.get("model") != "SARAR":  # whose draws are often inadmissible on so few rows
        errors = (fit.impacts().total["std_error"] for fit in (zero, free))
        np.testing.assert_allclose(*errors, rtol=0.1, atol=1e-3)
        at = (fit.impacts(at={"x": origin + 1}).total["std_error"] for fit in (zero, free))
        np.testing.assert_allclose(*at, rtol=0.1, atol=1e-3)
    for conditional in (False, True):
        np.testing.assert_allclose(
            *(fit.predict(conditional=conditional) for fit in (zero, free)), atol=1e-4
        )


def test_a_free_cut_can_be_held_and_profiled():
    fitted = partial(sp.sordered, "k ~ x", {"k": K, "x": X}, W, cuts="free", likelihood="ep")
    fit = fitted()
    cut = fit.params.index[-1]
    end = fit.conf_int(profile=True).loc[cut].iloc[1]
    held = fitted(fixed={cut: end})
    assert 2 * (fit.llf - held.llf) == pytest.approx(3.84, abs=0.05)


def test_no_intercept_names_free_cuts():
    with pytest.warns(sp.InputWarning, match='cuts="free"'):
        graded(K, "k ~ 0 + x")
    assert graded(K, "k ~ 0 + x", cuts="free").llf == pytest.approx(graded(K).llf)


@pytest.mark.parametrize(
    ("source", "message"), [(STAR > 0, "the response y"), (X, r"write '\| x'")]
)
def test_a_lag_made_by_hand_is_noticed(source, message):
    data = {"y": STAR > 0, "x": X, "around": (100 * (W @ source)).round(1)}
    with pytest.warns(sp.InputWarning, match=f"around is the spatial lag.*{message}"):
        sp.sbinary_ris("y ~ x + around", data, W, **QUICK)


@pytest.mark.filterwarnings("ignore:Some units are islands")
def test_a_lagged_regressor_with_isolates_needs_a_dummy_or_centring():
    links = W.multiply(~UNSURE[:, None]).tocsr()
    data = {"y": STAR > 0, "age": X + 15, "x": X, "alone": UNSURE}
    with pytest.warns(sp.InputWarning, match="lag_age = 0"):
        sp.sbinary_ris("y ~ age | age", data, links, **QUICK)
    raw, centred = (
        sp.sbinary_ris(f"y ~ {x} + alone | {x}", data, links, **QUICK) for x in ("age", "x")
    )
    assert raw.params["lag_age"] == pytest.approx(centred.params["lag_x"], abs=1e-3)
    sp.sbinary_ris("y ~ x | x", data, links, **QUICK)


@pytest.mark.filterwarnings("ignore:Some units are islands")
def test_with_islands_only_free_cuts_ignore_the_direction_of_the_scale():
    links = W.multiply(~UNSURE[:, None]).tocsr()
    data, options = {"up": K, "down": 5 - K, "x": X}, {"likelihood": "ep", "fixed": {"lambda": 0.5}}
    up, down = (
        sp.sordered(f"{y} ~ x", data, links, cuts="free", **options) for y in ("up", "down")
    )
    assert up.llf == pytest.approx(down.llf, abs=1e-4)
    with pytest.warns(sp.EstimateWarning, match='cuts="free"'):
        sp.sordered("up ~ x", data, links, **options)
