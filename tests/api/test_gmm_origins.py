"""Regressors far from zero, and weights that do not identify lambda, under both GMM estimators."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from problems import knn_weights, probit_sample
from scipy import sparse

import spldv_py as sp

FORMULA = "y ~ x1 + x2"
W = knn_weights(400, k=6)
ISLAND = sparse.csr_array(sparse.diags_array((np.arange(400) > 0) * 1.0) @ W)
UNSCALED = sparse.csr_array((W + W.T).sign() / 8)

pytestmark = pytest.mark.filterwarnings("ignore:Some units are islands", "ignore:.*is large")
both = pytest.mark.parametrize(
    "estimator", [partial(sp.sbinary_gmm, type="twostep"), sp.sbinary_lgmm], ids=["gmm", "lgmm"]
)


@both
@pytest.mark.parametrize("links", [ISLAND, UNSCALED], ids=["island", "unscaled"])
def test_centred_instruments_do_not_depend_on_the_origin(estimator, links):
    data, fit = probit_sample(links, lam=0.3), partial(estimator, FORMULA, listw=links, style="raw")
    far = data.assign(x1=data["x1"] + 2000, x2=data["x2"] - 500)
    with pytest.warns(sp.EstimateWarning) as caught:
        assert "center_instruments=True" in fit(far).summary().to_latex().replace("\\", "")
    assert any("center_instruments=True" in str(each.message) for each in caught)
    by_hand = fit((data - data.mean()).assign(y=data["y"]))
    centred = fit(far, center_instruments=True)
    assert_allclose(centred.params[1:], by_hand.params[1:], atol=1e-6)
    assert_allclose(centred.bse[1:], by_hand.bse[1:], rtol=1e-5)
    assert_allclose(centred.H["W*x1"], links @ (data["x1"] - data["x1"].mean()), atol=1e-9)


@both
@pytest.mark.parametrize(("links", "shift"), [(W, 2000), (ISLAND, 1), (UNSCALED, 0.3)])
def test_an_origin_that_does_not_matter_gives_no_warning(estimator, links, shift):
    data = probit_sample(links, lam=0.3)
    fit = partial(estimator, FORMULA, data.assign(x1=data["x1"] + shift), links, style="raw")
    raw, centred = fit(), fit(center_instruments=True)
    assert abs(raw.params["lambda"] - centred.params["lambda"]) < 0.5 * centred.bse["lambda"]


CUBIC = f"{FORMULA} + year + I(year^2) + I(year^3)"
PANEL = pd.concat(
    [probit_sample(W, lam=0.3, seed=t).assign(id=range(400), t=t) for t in range(8)]
).reset_index(drop=True)
DATED = probit_sample(W, lam=0.3).assign(t=np.random.default_rng(2).integers(0, 30, 400))


@both
@pytest.mark.parametrize(
    ("data", "links", "options"),
    [
        (PANEL, W, {"unit": "id", "time": "t"}),
        (DATED, W, {}),
        (DATED, ISLAND, {"center_instruments": True}),
    ],
    ids=["panel", "cross-section", "island"],
)
def test_a_cubic_in_the_calendar_year_fits_as_its_centred_twin(estimator, data, links, options):
    twin, raw = (
        estimator(CUBIC, data.assign(year=data["t"] + first), links, **options)
        for first in (-4, 1995)
    )
    assert raw.H.shape == twin.H.shape
    shared = ["x1", "x2", "I(year ^ 3)", "lambda"]
    columns = ["estimate", "std_error"]
    assert_allclose(raw.tidy().loc[shared, columns], twin.tidy().loc[shared, columns], rtol=1e-3)
    trend = "year = I(year ^ 2) = I(year ^ 3) = 0"
    assert raw.wald_test(trend).statistic == pytest.approx(twin.wald_test(trend).statistic, 1e-3)


def test_the_weighting_of_such_a_cubic_is_reported_for_the_raw_instruments():
    fit = sp.sbinary_gmm(f"{FORMULA} + year", DATED.assign(year=DATED["t"] + 20_000), W)
    assert_allclose(fit.H["W*year"], W @ fit.X["year"])
    assert_allclose(fit.Psi, np.linalg.inv(fit.H.T @ fit.H / 400), rtol=1e-4)


def grouped(sizes):
    links = sparse.csr_array(sparse.block_diag([(1 - np.eye(m)) / (m - 1) for m in sizes]))
    return probit_sample(links, lam=0.1).assign(g=np.repeat(range(len(sizes)), sizes)), links


@both
def test_group_dummies_under_group_weights_are_named_and_dropping_them_helps(estimator):
    with pytest.raises(sp.InputError, match=r"lambda is not identified.*Drop those dummies"):
        estimator(f"{FORMULA} + factor(g)", *grouped([20] * 20))
    assert estimator(FORMULA, *grouped([20] * 20)).bse["lambda"] < 0.3
    with pytest.warns(sp.SpldvWarning):
        fit = estimator(f"{FORMULA} + factor(g)", *grouped(range(15, 35)))
    assert "lambda is barely identified" in fit.summary()
