"""The pair correction: its sum, its gradient, and the exact maximum on independent blocks."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.latent import Sample
from oracles.likelihood import dense_ep, differences, latent_moments
from problems import knn_weights, probit_sample
from scipy import sparse, stats
from scipy.special import ndtr, ndtri

from spldv_py import sbinary_ris
from spldv_py._kernels.pairs import pair_terms
from spldv_py.estimators.likelihood.correction import pair_correction
from spldv_py.estimators.likelihood.ep_likelihood import EPPoint


def test_the_sum_over_pairs_matches_dense_algebra():
    W, theta = knn_weights(60, 5), np.array([0.2, 1, -0.5, 0.8])
    data = probit_sample(W, 0.8)
    mean, P = latent_moments(W, np.c_[np.ones(60), data.x1, data.x2], theta, "SAR")
    lower, upper = np.where(data.y, 0, -np.inf), np.where(data.y, np.inf, 0)
    ep, centre, variance = dense_ep(mean, P, lower, upper)
    standard = [(bound - centre) / np.sqrt(variance) for bound in (lower, upper)]
    shrinkage, third, fourth = stats.truncnorm.stats(*standard, moments="vsk")
    covariance = np.linalg.inv(P + np.diag((1 / shrinkage - 1) / variance))
    deviation = np.sqrt(np.diag(covariance))
    r = np.triu(covariance / np.outer(deviation, deviation) * (P != 0), 1)
    expected = ep + third @ r**3 @ third / 6 + fourth @ r**4 @ fourth / 48
    fit = sbinary_ris("y ~ x1 + x2", data, W, likelihood="corrected", start=theta, maxiter=0)
    assert fit.llf == pytest.approx(expected, abs=1e-7)
    assert fit.llf - ep > 1e-3


@pytest.mark.parametrize(
    "sample",
    [
        Sample("binary", "SAR", 200),
        Sample("ordered", "SARAR", 200, unseen=True),
        Sample("censored", "two lags", 200),
        Sample("binary", "SEM", 60, 4),
        Sample("binary", "SAR", 300, strength=1.8),
    ],
    ids=lambda sample: f"{sample.outcome} {sample.dependence}",
)
def test_its_gradient_is_good_to_two_percent(sample):
    model = sample.fit(likelihood="ep", start=sample.truth.to_dict(), maxiter=0)._model
    point = EPPoint.exact(model, model.working(sample.truth.to_numpy()))
    expected = differences(lambda phi: pair_correction(point.moved(phi, 0)).value, point.phi, 1e-3)
    assert_allclose(pair_correction(point).gradient, expected, atol=0.02 * abs(expected).max())


def test_arrays_that_do_not_fit_the_pattern_are_refused():
    with pytest.raises(ValueError, match="pattern"):
        pair_terms(np.array([0, 1, 2]), np.arange(2, dtype=np.intc), *np.ones((3, 3)))


def pattern_log_probabilities(W, x, theta):
    """Each of a small block's 2ⁿ outcomes, by sequential conditioning on Sobol points."""
    mean, precision = latent_moments(W, np.c_[np.ones(len(x)), x], theta, "SAR")
    L = np.linalg.cholesky(np.linalg.inv(precision))
    signs = np.array(list(itertools.product([-1, 1], repeat=len(x))))[:, :, None]
    uniforms = stats.qmc.Sobol(len(x), seed=0).random(2**11).T
    noise, probability = np.zeros((len(x), len(signs), uniforms.shape[1])), 1.0
    for j, q in enumerate(signs.transpose(1, 0, 2)):
        mass = ndtr(q * (mean[j] + np.tensordot(L[j], noise, 1)) / L[j, j])
        noise[j], probability = (
            -q * ndtri(np.maximum(uniforms[j] * mass, 1e-300)),
            probability * mass,
        )
    return np.log(probability.mean(axis=1))


def test_on_independent_blocks_it_finds_the_exact_maximum():
    # With the same regressor in every block, the likelihood is a multinomial over 128 outcomes.
    W, blocks, rng = knn_weights(7, 4), 4000, np.random.default_rng(0)
    x = rng.standard_normal(7)
    y = (
        np.linalg.solve(
            np.eye(7) - 0.6 * W.toarray(), x[:, None] + rng.standard_normal((7, blocks))
        )
        > 0
    )
    counts = np.bincount(2 ** np.arange(7)[::-1] @ y, minlength=128)
    data = pd.DataFrame({"y": y.T.ravel(), "x": np.tile(x, blocks)})
    listw = sparse.kron(sparse.eye_array(blocks), W, format="csr")

    def distance(likelihood):
        fit = sbinary_ris("y ~ x", data, listw, likelihood=likelihood)
        scores = differences(
            lambda at: pattern_log_probabilities(W, x, at), fit.params.values, 1e-5
        )
        return (fit.vcov() @ (counts @ scores) / fit.bse).abs().max()

    # Blocks this small are the correction's worst case, so the default simulates them.
    assert distance("corrected") < distance("ep") / 10
    assert distance("guided") < 0.03
