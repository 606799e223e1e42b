"""Samples on which GMM is confidently wrong unless it warns, beside ones on which it is right."""

import warnings

import numpy as np
import pandas as pd
import pytest
from problems import knn_weights
from scipy import sparse
from scipy.sparse.linalg import spsolve

import spldv_py as sp


def sample(x, lam, rng):
    W = knn_weights(len(x), 6, uneven=False)
    latent = spsolve(sparse.eye_array(len(x), format="csr") - lam * W, x + rng.normal(size=len(x)))
    return "y ~ x", pd.DataFrame({"x": x, "y": latent > 0}), W


@pytest.mark.parametrize("link", ["probit", "logit"])
@pytest.mark.parametrize("tail", ["lognormal", "one value"])
def test_a_long_tail_defeats_the_linearisation_and_not_its_remedy(tail, link):
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    x = np.exp(2.5 * x - 1.5) - 1.5 if tail == "lognormal" else np.r_[999, x[1:]]
    arguments = sample(x, 0.4, rng)
    with pytest.warns(sp.EstimateWarning, match="long tail"):
        assert sp.sbinary_lgmm(*arguments, link=link).params["lambda"] < 0.25
    estimate, error = sp.sbinary_gmm(*arguments, type="twostep").tidy(vce="spatial").iloc[-1, :2]
    assert abs(estimate - 0.4) < 4 * error


def test_a_long_tail_that_does_no_harm_gets_no_warning():
    rng = np.random.default_rng(0)
    fit = sp.sbinary_lgmm(*sample(rng.lognormal(size=1000) - 1.5, 0.1, rng))
    assert abs(fit.params["lambda"] - 0.1) < 4 * fit.bse["lambda"]


def test_near_the_bound_gmm_is_right_or_warns():
    rng, ridges = np.random.default_rng(0), 0
    for _ in range(25):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = sp.sbinary_gmm(*sample(rng.normal(size=400), 0.95, rng), type="twostep")
        ridges += any("ridge" in str(each.message) for each in caught)
        assert caught or fit.params["x"] < 2.5
    assert ridges > 3


def test_strong_dependence_with_a_firm_scale_is_no_ridge():
    rng = np.random.default_rng(0)
    assert sp.sbinary_gmm(*sample(rng.normal(size=4000), 0.94, rng)).params["lambda"] > 0.9
