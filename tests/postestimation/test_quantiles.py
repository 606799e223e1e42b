"""A simulated error, its interval and its p-value agree with each other, and settle."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import knn_weights, probit_sample
from scipy import stats

import spldv_py as sp
from spldv_py import rcompat
from spldv_py.postestimation import uncertainty
from spldv_py.results.inference import propagation


@pytest.fixture(scope="module")
def tobit():
    """Its total effects hold 1/(1 − λ), with λ three errors from 1."""
    return sp.stobit("CRIME ~ INC + HOVAL", *sp.datasets.load_col_old(), left=20)


@given(st.integers(2, 3000), st.floats(-6, 6), st.floats(0, 2), st.integers(0, 99))
def test_the_interval_at_the_level_of_the_p_value_ends_at_zero(count, shift, skew, seed):
    noise = np.random.default_rng(seed).standard_normal((count, 1))
    ordered = np.sort(shift + noise + skew * np.expm1(noise), axis=0)
    score = stats.norm.ppf(max(uncertainty.p_values(ordered).item(), 1e-300) / 2)
    if score > -37:
        end = uncertainty.quantile_at(ordered, score * np.sign(np.median(ordered)))
        assert end.item() == pytest.approx(0, abs=1e-6)


def test_normal_draws_give_the_normal_test_far_beyond_their_reach():
    ordered = stats.norm.ppf(np.linspace(0, 1, 101).clip(0.002, 0.998))[:, None] + [1, -2.5, 4]
    assert_allclose(uncertainty.central_error(ordered), 1, rtol=0.01)
    assert_allclose(-stats.norm.ppf(uncertainty.p_values(ordered) / 2), [1, 2.5, 4], rtol=0.01)


def test_the_seed_moves_a_default_error_by_under_a_tenth(tobit):
    errors = np.array([tobit.impacts(seed=seed).tidy()["std_error"] for seed in range(8)])
    assert (errors.max(axis=0) < 1.1 * errors.min(axis=0)).all()


def test_a_hundred_calibrated_draws_suffice_in_a_large_sample(monkeypatch):
    W = knn_weights(3000)
    fit = sp.sbinary_gmm("y ~ x1 + x2", probit_sample(W), W)
    wanted = fit.impacts(type="delta").tidy()["std_error"]
    monkeypatch.setattr(propagation, "_VALUES_AT_DRAWS", 1)
    for seed in range(5):
        effects = fit.impacts(seed=seed)
        assert len(effects.draws) == 100
        assert_allclose(effects.tidy()["std_error"], wanted, rtol=0.07)


def test_a_stated_number_of_draws_gives_their_own_quantiles(tobit):
    effects = tobit.impacts(R=100, seed=3)
    table, draws = effects.tidy(), effects.draws
    assert_allclose(table[["conf_low", "conf_high"]], draws.quantile([0.025, 0.975]).T)
    assert ((table["p_value"] < 0.05) == (table["conf_low"] * table["conf_high"] > 0)).all()
    assert draws.equals(rcompat.impacts(tobit, seed=3).draws)


def test_rcompat_keeps_the_deviation_and_says_when_a_few_draws_carry_it(tobit):
    with pytest.warns(sp.EstimateWarning, match="A few draws carry"):
        effects = rcompat.impacts(tobit, R=20_000)
    table = effects.tidy()
    assert_allclose(table["std_error"], effects.draws.std())
    assert_allclose(table["p_value"], 2 * stats.norm.sf(abs(table["statistic"])))


def test_a_posterior_deviation_is_kept_unless_a_few_draws_carry_it():
    normal = np.random.default_rng(0).standard_normal(20_000)
    found = uncertainty.settled_deviation(np.column_stack([normal, np.exp(3 * normal)]))
    assert found[0] == pytest.approx(normal.std(ddof=1))
    assert found[1] == pytest.approx(2 * np.sinh(3), rel=0.2)


def test_a_fits_cautions_follow_it_into_impacts_and_tables(col_old):
    fit, words = (
        sp.sbinary_gmm("CRIMED ~ INC", *col_old, type="twostep"),
        "intervals are too narrow",
    )
    effects = fit.impacts(type="delta")
    for report in (effects.summary(), sp.compare_models([fit]), sp.compare_models([effects])):
        assert words in report
    assert words not in fit.impacts(type="delta", vce="spatial").summary()
    assert words not in fit.impacts(type="delta", vcov=fit.vcov("spatial")).summary()
    assert words not in sp.compare_models([fit], vce="spatial")
