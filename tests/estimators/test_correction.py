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
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri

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
        Sample("ordered", "SAR", 60, 3),
        Sample("censored", "SARAR", 60, 2),
        Sample("binary", "SAR", 30, 15),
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


def exact_step(fit, llf, free):
    """The Newton step to the maximum of an exact log-likelihood, in standard errors."""
    scores = differences(llf, fit.params.to_numpy()[free], 1e-4)
    return fit.vcov().to_numpy()[np.ix_(free, free)] @ scores / fit.bse.to_numpy()[free]


def one_factor_llf(signs, mean, loading):
    """Blocks, one to a column, of y* = mean + loading × z + ε, by the trapezoid rule in z."""
    z = np.linspace(-8, 8, 321)
    given = log_ndtr(signs[..., None] * (mean[..., None] + loading * z)).sum(axis=0)
    return logsumexp(given + stats.norm.logpdf(z), b=z[1] - z[0], axis=1).sum()


@pytest.mark.parametrize(
    ("units", "periods", "variance"), [(1500, 2, 4), (400, 5, 9), (100, 20, 4)]
)
def test_unit_effects_alone_give_the_maximum_that_quadrature_does(units, periods, variance):
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((2, periods, units))
    y = x - 0.5 + np.sqrt(variance) * rng.standard_normal(units) + noise > 0
    time, unit = np.indices(y.shape).reshape(2, -1)
    data = pd.DataFrame({"y": y.ravel(), "x": x.ravel(), "unit": unit, "time": time})
    options = {"unit": "unit", "time": "time", "effects": "random", "fixed": {"lambda": 0}}
    fit = sbinary_ris("y ~ x", data, knn_weights(units), **options)

    def llf(at):
        return one_factor_llf(2 * y - 1, at[0] + at[1] * x, np.sqrt(at[2]))

    assert abs(exact_step(fit, llf, [0, 1, 3])).max() < 0.015
    assert fit.llf == pytest.approx(llf(fit.params.to_numpy()[[0, 1, 3]]), abs=0.005)
    assert fit.model.R is None


@pytest.mark.parametrize("lam", [0.6, -0.7])
def test_mutual_pairs_give_the_maximum_of_the_bivariate_probit(lam):
    x, noise = np.random.default_rng(0).standard_normal((2, 2, 1000))
    y = (x + noise) + lam * (x + noise)[::-1] > 0
    listw = sparse.csr_array(sparse.kron([[0, 1], [1, 0]], sparse.eye_array(1000)))
    data = pd.DataFrame({"y": y.ravel(), "x": x.ravel()})
    fit = sbinary_ris("y ~ x", data, listw, likelihood="corrected")

    def llf(at):
        index, own = at[0] + at[1] * x, 1 - abs(at[2])
        loading = np.sqrt(2 * abs(at[2])) * np.array([1, np.sign(at[2])])[:, None, None]
        return one_factor_llf(2 * y - 1, (index + at[2] * index[::-1]) / own, loading / own)

    assert abs(exact_step(fit, llf, [0, 1, 2])).max() < 0.015
    assert fit.llf == pytest.approx(llf(fit.params.to_numpy()), abs=0.005)
    curvature = differences(lambda at: differences(llf, at, 1e-3), fit.params.to_numpy(), 1e-3)
    assert fit.bse["lambda"] == pytest.approx(np.linalg.inv(-curvature)[2, 2] ** 0.5, rel=0.02)


def test_a_long_panel_keeps_its_pairs_of_periods_off_the_pattern_but_not_out_of_the_hessian():
    sample = Sample("binary", "SAR", 40, 25)
    model = sample.fit(likelihood="ep", start=sample.truth.to_dict(), maxiter=0)._maximum.model
    paired, phi = model.with_every_pair(), model.working(sample.truth.to_numpy())
    extra = len(paired.precision.pattern.entry_row) - len(model.precision.pattern.entry_row)
    assert extra == sum(size * (size - 1) // 2 for size in np.bincount(model.effects[0].level))
    point = EPPoint.exact(model, phi)
    expected = -differences(lambda at: point.moved(at, 0).gradient, phi, 1e-4)
    errors = (np.linalg.inv(each).diagonal() ** 0.5 for each in (point.information, expected))
    assert_allclose(*errors, rtol=0.005)
