"""`simulate.system`, against the model's own moments."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.system import latent_moments
from problems import knn_weights
from scipy.stats import multivariate_normal, norm

import spldv_py as sp

W, OTHER = knn_weights(6, 2), knn_weights(6, 3, seed=1)


def test_frequencies_match_the_dense_model():
    lam, periods = np.array([[0.3, 0.5], [-0.4, 0.2]]), 20_000
    ids = pd.Index(list("abcdef"))
    listw, other = (pd.DataFrame(each.toarray(), ids, ids) for each in (W, OTHER))
    data = sp.simulate.system(
        listw, periods=periods, coef=[[0.2], [-0.1]], lam=lam, corr=-0.5, sigma2_unit=0.2,
        pair_weights={("y1", "y2"): other.iloc[::-1, ::-1]},
    ).data  # fmt: skip
    terms = dict.fromkeys(np.ndindex(2, 2), W.toarray()) | {(0, 1): OTHER.toarray()}
    index = (data.filter(like="unit_effect")[:6].to_numpy() + np.array([0.2, -0.1])).T
    mean, covariance = latent_moments(terms, lam, [[1, -0.5], [-0.5, 1]], index)
    shares = data.assign(both=data.y1 * data.y2).groupby("unit")[["y1", "y2", "both"]].mean()
    marginal = norm.cdf(mean / np.sqrt(np.diag(covariance)))
    both = multivariate_normal(-mean[::6], covariance[::6, ::6]).cdf([0, 0])
    assert_allclose(shares[["y1", "y2"]].T, marginal.reshape(2, 6), atol=0.013)
    assert shares.loc["a", "both"] == pytest.approx(both, abs=0.013)


def test_the_effects_have_the_covariance_asked_for():
    data = sp.simulate.system(knn_weights(4000), periods=2, sigma2_unit=[1, 2], cov_unit=-0.6).data
    assert_allclose(data.filter(like="unit_effect").cov(), [[1, -0.6], [-0.6, 2]], atol=0.15)


def test_latent_values_leave_errors_that_are_free_of_the_unit_means():
    """The design of the paper's Tables 4 and 5, where an effect includes c times a mean of x2."""
    n, listw = 1500, knn_weights(1500)
    sample = sp.simulate.system(listw, periods=3, lam=[0.4, 0.6], mean_coef={"x2": [4, 1]})
    data, errors = sample.data, {}
    assert (sample.latent > 0).equals(data[["y1", "y2"]] == 1)
    X = np.column_stack(
        [np.ones(3 * n), data.x1, data.x2, data.groupby("unit").x2.transform("mean")]
    )
    for y, lam, coef in [("y1", 0.4, [0.5, -2, 1.25, 4]), ("y2", 0.6, [0.25, -1, 0.5, 1])]:
        latent = sample.latent[y].to_numpy().reshape(3, n)
        filtered = (latent - lam * latent @ listw.T).ravel()
        errors[y] = filtered - X @ coef - sample.unit_effects.loc[data.unit, y].to_numpy()
        assert sample.truth[[f"{y}~mean_x1", f"{y}~mean_x2"]].tolist() == [0, coef[-1]]
    assert_allclose(pd.DataFrame(errors).cov(), [[1, 0.5], [0.5, 1]], atol=0.07)


def test_a_study_averages_the_chain_diagnostics_that_the_paper_reports():
    fits = []

    def fit(sample):
        fits.append(sp.sbinary_system(sample.formula, sample.data, sample.listw, burn=100))
        return fits[-1]

    design = {"periods": 1, "coef": [[0, 1], [0, -1]]}
    study = sp.monte_carlo(
        lambda rng: sp.simulate.system(knn_weights(80), **design, seed=rng), fit, reps=2, n_jobs=1
    )
    columns = ["raftery_lewis_i", "geweke_p"]
    expected = (fits[0].diagnostics() + fits[1].diagnostics())[columns] / 2
    assert_allclose(study.tidy()[columns], expected, equal_nan=False)
    assert {"Raftery-Lewis", "Geweke"} <= set(str(study.summary()).split())


def test_each_equation_can_have_regressors_of_its_own():
    sample = sp.simulate.system(W, periods=1, coef=[[0, 1], [0, 1, 2], [0]], same_regressors=False)
    assert sample.formula == ["y1 ~ x1", "y2 ~ x2 + x3", "y3 ~ 1"]
    assert list(sample.data) == ["unit", "time", "y1", "y2", "y3", "x1", "x2", "x3"]
    assert list(sample.truth.index[-3:]) == ["corr(y1,y2)", "corr(y1,y3)", "corr(y2,y3)"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coef": [0, 1]}, "two or more equations"),
        ({"lam": [0.1, 0.2, 0.3]}, "2 numbers"),
        ({"lam": 1.0}, "admit only"),
        ({"lam": [[0.6, -0.5], [0, 0]]}, "sum to 1.1"),
        ({"mean_coef": {"x3": 1}}, "x1, x2"),
        ({"mean_coef": {"x1": [1, 2, 3]}}, "each of the 2 equations"),
        ({"mean_coef": {"x1": [1, 2]}, "same_regressors": False}, "lacks x1"),
        ({"mean_coef": {"x1": 1}, "periods": 1}, "needs a panel"),
        ({"corr": 1}, "not a correlation matrix"),
        ({"corr": -0.6, "coef": [[0]] * 3}, "not a correlation matrix"),
        ({"cov_unit": 2}, "covariance matrix"),
        ({"pair_weights": {("y1", "y2"): OTHER}}, "as a matrix"),
        ({"pair_weights": {("y1", "y1"): knn_weights(7)}}, "other units"),
        ({"X": pd.DataFrame(np.ones((30, 2)), columns=["x", "y2"])}, "taken"),
    ],
)
def test_wrong_input_is_named(options, message):
    with pytest.raises(sp.InputError, match=message):
        sp.simulate.system(W, **options)
