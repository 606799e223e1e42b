"""Ordered, censored and unseen outcomes: what is accepted, and what no model can be fitted to."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import knn_weights
from scipy.optimize import linprog

import spldv_py as sp
from spldv_py.errors import InputError, InputWarning
from spldv_py.inputs.identification import check_separation
from spldv_py.model.outcomes import Ordered

N = 150
W = knn_weights(N)
RNG = np.random.default_rng(0)
X = RNG.standard_normal(N)
LATENT = np.linalg.solve(np.eye(N) - 0.5 * W.toarray(), X + RNG.standard_normal(N))
GRADE, AMOUNT, SOME = np.digitize(LATENT, [-1, 0, 1]), LATENT.clip(0), RNG.random(N) < 0.3
DATA = pd.DataFrame({"x": X, "latent": LATENT, "grade": GRADE, "amount": AMOUNT})
WORDS = np.array(["low", "fair", "good", "high"])


def grades(formula, z=0, **options):
    return sp.sordered(formula, DATA.assign(z=z), W, likelihood="ep", **options)


def tobit(formula, z=0, **options):
    return sp.stobit(formula, DATA.assign(z=z), W, likelihood="ep", **options)


@pytest.mark.parametrize(
    ("response", "z"),
    [
        ("z", 10.0 * GRADE - 20),
        ("z", pd.array(GRADE, "Int8")),
        ("z", pd.Categorical(WORDS[GRADE], WORDS, ordered=True)),
        ("factor(z)", GRADE**3),
        ("ordered(z)", GRADE**3),
        ("ordered(z, levels = c('low', 'fair', 'good', 'high'))", WORDS[GRADE]),
        ("factor(z, levels = 3:0, ordered = TRUE)", 3 - GRADE),
        ("cut(latent, c(-Inf, -1, 0, 1, Inf))", 0),
        ("cut(latent, c(-Inf, -1, 0, 1, Inf), ordered_result = TRUE)", 0),
    ],
)
def test_every_spelling_of_ordered_categories(response, z):
    fit = grades(f"{response} ~ x", z)
    np.testing.assert_array_equal(fit.params, grades("grade ~ x").params)
    assert fit.predict(DATA.assign(z=z)).shape == (N, 4)


@pytest.mark.parametrize(
    ("z", "message"),
    [
        (WORDS[GRADE], "labels without an order.*ordered=True"),
        (pd.Categorical(WORDS[GRADE]), "labels without an order"),
        (pd.Categorical(GRADE, range(5), ordered=True), "empty category: no row used is 4"),
        (np.where(GRADE == 3, 99, GRADE), "empty category: no row lies between 2 and 99"),
        (np.arange(N) % 40, "40 categories.*stobit"),
        (GRADE / 2, "not whole numbers"),
        (1, "is constant"),
    ],
)
def test_categories_that_cannot_be_modelled(z, message):
    with pytest.raises(InputError, match=message):
        grades("z ~ x", z)


@pytest.mark.parametrize(
    "z", [SOME & (GRADE == 3), SOME & (GRADE == 0), GRADE >= 2, (GRADE >= 2) | SOME & (GRADE == 1)]
)
def test_a_dummy_that_separates_categories(z):
    with pytest.raises(InputError, match=r"separation: z tells") as caught:
        grades("grade ~ x + z", z, model="SEM")
    assert "sbinary_bayes" not in str(caught.value)


def test_a_dummy_of_a_middle_category_has_a_finite_estimate():
    assert grades("grade ~ x + z", SOME & (GRADE == 1)).converged


@settings(max_examples=100)
@given(st.integers(6, 14), st.integers(0, 10**6))
def test_categories_are_separated_exactly_when_the_likelihood_has_a_rising_ray(n, seed):
    rng = np.random.default_rng(seed)
    y = np.append([0, 1, 2], rng.integers(3, size=n - 3))
    Z = np.column_stack([np.ones(n), y + rng.standard_normal(n), rng.random(n) < 0.3])
    if np.linalg.matrix_rank(Z) < 3:
        return
    # Along (coefficients, cut), no row's distance to a cut beside it shrinks, and some grow.
    gaps = [[*z, -(k == 2)] for z, k in zip(Z, y.tolist(), strict=True) if k > 0]
    gaps += [[*-z, k == 1] for z, k in zip(Z, y.tolist(), strict=True) if k < 2]
    gaps = np.array(gaps, dtype=float)
    ray = linprog(-gaps.sum(axis=0), -gaps, np.zeros(len(gaps)), bounds=(-1, 1))
    try:
        check_separation(y, Z, list("abc"), "raise", Ordered((0, 1, 2)))
    except InputError:
        assert ray.fun < -1e-9
    else:
        assert ray.fun > -1e-9


@pytest.mark.parametrize(
    ("formula", "z", "options", "message"),
    [
        ("amount ~ x", 0, {"left": 99}, "Every row is censored"),
        ("z ~ x", 1 * (AMOUNT > 0), {}, "is 1 wherever it is not censored.*sbinary_ris"),
        ("amount ~ x", 0, {"right": -1}, "limits cross: left is 0 and right is -1"),
        ("amount ~ x", np.where(DATA.index == 7, -1, 9), {"right": "z"}, "cross in rows 7:"),
        ("amount ~ x", np.where(DATA.index == 7, np.nan, 9), {"right": "z"}, "missing in rows 7"),
        ("amount ~ x", 0, {"right": np.ones(N)}, "the name of a column"),
        ("log(amount) ~ x", 0, {"left": None}, "is infinite in rows"),
        ("amount ~ x + z", SOME & (AMOUNT == 0), {}, "separation: z sets apart"),
        ("amount ~ x + z", SOME & (AMOUNT > 1), {"right": 1}, "separation: z sets apart"),
        ("amount ~ x + z", np.where(SOME & (AMOUNT == 0), "a", "b"), {}, r"separation: z\[T.b\]"),
        ("amount ~ x + latent", 0, {}, "sigma would be zero"),
    ],
)
def test_censored_samples_that_cannot_be_modelled(formula, z, options, message):
    with pytest.raises(InputError, match=message):
        tobit(formula, z, model="SEM", **options)


def test_a_dummy_of_rows_censored_on_both_sides_has_a_finite_estimate():
    assert tobit("amount ~ x + z", SOME & ((AMOUNT == 0) | (AMOUNT > 1)), right=1).converged


def test_a_row_without_its_limit_can_be_omitted():
    fit = tobit("amount ~ x", np.where(DATA.index == 7, np.nan, 2), right="z", na_action="omit")
    np.testing.assert_allclose(fit.params, tobit("amount ~ x", right=2, subset="index != 7").params)


@pytest.mark.parametrize(
    ("z", "options", "side"),
    [
        (AMOUNT + 5, {}, "left"),
        (LATENT.clip(0.2), {"left": 0.1}, "left"),
        (LATENT.clip(0, 1.5), {}, "right"),
    ],
)
def test_a_heap_that_no_limit_censors_is_named_and_both_remedies_work(z, options, side):
    end, none = (float(z.min()), -np.inf) if side == "left" else (float(z.max()), np.inf)
    with pytest.warns(InputWarning, match=f"pass {side}={end}"):
        tobit("z ~ x", z, **options)
    assert f"{(z == end).sum()} on the {side}" in str(tobit("z ~ x", z, **{side: end}).summary())
    assert f"on the {side}" not in str(tobit("z ~ x", z, **{side: none}).summary())


def test_values_beyond_a_limit_are_censored_there_and_counted():
    with pytest.warns(InputWarning, match="none lies on it"):
        fit = tobit("latent ~ x")
    assert fit.params.equals(tobit("amount ~ x").params)
    assert f"{(LATENT < 0).sum()} values, taken as censored" in str(fit.summary())


@pytest.mark.parametrize(("fit", "y"), [(grades, "grade"), (tobit, "amount")])
def test_only_an_outcome_may_stay_unseen(fit, y):
    with pytest.raises(InputError, match=r'z in rows.*na_action="latent", those rows would stay'):
        fit("z ~ x", DATA[y].mask(SOME))
    assert fit("z ~ x", DATA[y].mask(SOME), na_action="latent").nobs == N - SOME.sum()
    with pytest.raises(InputError, match=r"z in rows.*only the outcome may be missing"):
        fit(f"{y} ~ z", DATA.x.mask(SOME), na_action="latent")
    with pytest.raises(InputError, match="z in rows") as caught:
        fit(f"{y} ~ z", DATA.x.mask(SOME))
    assert "latent" not in str(caught.value)
