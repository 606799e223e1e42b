import pickle

import numpy as np
import pandas as pd
import pytest

from spldv_py import InputError, Prior
from spldv_py.samplers.prior import DefaultPrior, coefficient_prior

NAMES = ["Intercept", "a", "b"]
Z = np.column_stack([np.ones(30), np.random.default_rng(0).normal([5, -1], [2, 0.1], (30, 2))])
DEFAULT = 25 * np.linalg.inv(Z.T @ Z / 30)


def covariance(**fields):
    return np.linalg.inv(coefficient_prior(Prior(**fields), DefaultPrior.of(Z), NAMES).precision)


def test_the_default_is_the_stated_one():
    np.testing.assert_allclose(covariance(), DEFAULT)


@pytest.mark.parametrize(
    "sd",
    [[1, 2, 3], np.arange(1, 4), {"b": 3, "a": 2, "Intercept": 1}, pd.Series([1, 2, 3], NAMES)],
)
def test_deviations_by_position_or_name(sd):
    np.testing.assert_allclose(covariance(coef_sd=sd), np.diag([1, 4, 9]))


def test_coefficients_left_unset_keep_their_default():
    expected = DEFAULT * np.outer([1, 0, 1], [1, 0, 1]) + np.diag([0, 0.25, 0])
    np.testing.assert_allclose(covariance(coef_sd={"a": 0.5}), expected, atol=1e-9)
    assert list(coefficient_prior(Prior(coef_mean={"b": 2}), DefaultPrior.of(Z), NAMES).mean) == [
        0,
        0,
        2,
    ]


def test_a_prior_is_frozen_and_picklable():
    given = {"a": 1.0}
    prior = Prior(coef_sd=given)
    given["a"] = 2.0
    assert pickle.loads(pickle.dumps(prior)) == Prior(coef_sd={"a": 1})
    with pytest.raises(AttributeError):
        prior.coef_sd = 3


@pytest.mark.parametrize(
    "fields",
    [
        {"coef_sd": 0},
        {"coef_sd": np.inf},
        {"coef_sd": [1, -1]},
        {"coef_sd": "wide"},
        {"coef_sd": np.eye(2)},
        {"coef_mean": {"a": np.nan}},
        {"variance_shape": True},
        {"variance_scale": [1, 2]},
        {"coef_std": 1},
    ],
)
def test_a_bad_field_is_named(fields):
    with pytest.raises(InputError, match=next(iter(fields))):
        Prior(**fields)


@pytest.mark.parametrize(
    ("sd", "message"),
    [([1, 2], "2 values for 3"), ({"c": 1}, "Intercept, a, b"), ({"a": 1e-9}, "too small")],
)
def test_a_prior_that_does_not_suit_the_regressors_is_refused(sd, message):
    with pytest.raises(InputError, match=message):
        covariance(coef_sd=sd)
