from unittest.mock import patch

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles.likelihood import differences, latent_moments, orthant
from problems import knn_weights, probit_sample
from scipy import sparse

from spldv_py.estimators.likelihood.draws import weigh
from spldv_py.estimators.likelihood.ep_likelihood import EPPoint
from spldv_py.estimators.likelihood.factors import dense_factors, sparse_factors
from spldv_py.estimators.likelihood.maximise import bhhh_information, hessian_information
from spldv_py.estimators.likelihood.simulated import GuidedProposer, Simulator, textbook
from spldv_py.estimators.likelihood.spldv_objective import spldv_terms
from spldv_py.model.dependence import Dependence
from spldv_py.model.latent import LatentModel
from spldv_py.model.parameters import orthogonalised
from spldv_py.spatial import hubs as spatial_hubs
from spldv_py.spatial.filter import SpatialFilter

THETA = np.array([0.2, 1.0, -0.5, 0.6])
PROPOSERS = {
    "guided": lambda model: GuidedProposer(EPPoint.exact(model, THETA)),
    "textbook": lambda model: textbook(model, sparse_factors(model), None),
    "sigma": lambda model: textbook(
        model, dense_factors(model.dependence.only, "sigma", None), None
    ),
    "long series": lambda model: textbook(
        model, dense_factors(model.dependence.only, "sigma", 40), 40
    ),
}
every_proposer = pytest.mark.parametrize("proposer", PROPOSERS)
both_models = pytest.mark.parametrize("kind", ["SAR", "SEM"])


def latent(W, kind="SAR", hubs=()):
    data, spatial = probit_sample(W, 0.6, model=kind), SpatialFilter(sparse.csr_array(W))
    if hubs:
        with patch.object(spatial_hubs, "_longest_rows", lambda lengths: (np.array(hubs), 1)):
            assert spatial.precision.hubs.rows.tolist() == list(hubs)
    # On orthonormal regressors the working parameters are θ itself.
    Z = orthogonalised(np.c_[np.ones(len(data)), data.x1, data.x2])[0]
    return LatentModel(data.y.to_numpy(float), Z, Dependence.of(kind, spatial))


def simulator(model, proposer="guided", seed=0):
    information = hessian_information(model, THETA)
    propose = PROPOSERS[proposer](model)
    covariance = np.linalg.inv(information)
    noise_map = covariance / np.sqrt(np.abs(np.diag(covariance)))
    return Simulator(propose, np.random.SeedSequence(seed), information, noise_map)


def blocks(*sizes):
    parts = [knn_weights(size, 3, seed) for seed, size in enumerate(sizes)]
    shuffle = np.random.default_rng(0).permutation(sum(sizes))
    return sparse.csr_array(sparse.block_diag(parts))[shuffle][:, shuffle]


def integral(model, theta):
    return orthant(
        model.y, *latent_moments(model.dependence.only.W, model.Z, theta, model.dependence.kind)
    )


@both_models
@every_proposer
def test_the_simulated_likelihood_is_the_normal_integral(kind, proposer):
    model = latent(blocks(6, 4), kind)
    # Away from the guide's own θ too: the weights must correct for any proposal.
    theta = THETA + np.array([0.1, -0.2, 0.1, -0.1])
    point = simulator(model, proposer).start(theta, 40_000)
    assert point.simulation.llf_se < 0.005
    assert point.value == pytest.approx(
        integral(model, theta), abs=4 * point.simulation.llf_se + 1e-3
    )


@both_models
@every_proposer
def test_the_adjoint_gives_the_gradient(kind, proposer):
    draws = simulator(latent(blocks(30, 8, 8), kind), proposer)
    theta = THETA + 0.05
    numerical = differences(lambda nearby: draws.start(nearby, 70).value, theta, 1e-5)
    assert_allclose(draws.start(theta, 70).gradient, numerical, atol=2e-5)


def test_hubs_enter_through_the_weights():
    links = blocks(5, 5).toarray()
    links[2], links[7] = np.linspace(0.02, 0.18, 10), 0.1
    np.fill_diagonal(links, 0)
    model = latent(sparse.csr_array(links), hubs=[2, 7])
    draws = simulator(model)
    point = draws.start(THETA, 40_000)
    assert point.value == pytest.approx(
        integral(model, THETA), abs=4 * point.simulation.llf_se + 1e-3
    )
    numerical = differences(lambda nearby: draws.start(nearby, 64).value, THETA, 1e-5)
    assert_allclose(draws.start(THETA, 64).gradient, numerical, atol=2e-5)


@both_models
@pytest.mark.parametrize("varcov", ["invsigma", "sigma"])
@pytest.mark.parametrize("pw", [None, 3])
def test_the_gradient_of_the_objective_of_r(kind, varcov, pw):
    terms = spldv_terms(latent(blocks(20, 7, 7), kind), 50, varcov, pw)
    numerical = differences(lambda nearby: terms.at(nearby).value, THETA, 1e-5)
    assert_allclose(terms.at(THETA).gradient, numerical, atol=2e-5)


def test_reported_errors_match_the_spread_over_seeds():
    model = latent(knn_weights(100, 5))
    first = simulator(model)
    points = [
        Simulator(
            first.propose, np.random.SeedSequence(seed), first.information, first.noise_map
        ).start(THETA, 256)
        for seed in range(100)
    ]
    reported = np.sqrt(np.mean([point.simulation.llf_se**2 for point in points]))
    assert np.std([point.value for point in points]) == pytest.approx(reported, rel=0.25)
    covariance = np.linalg.inv(first.information)
    steps = np.array([point.gradient for point in points]) @ covariance
    noise = (steps.std(axis=0) / np.sqrt(np.diag(covariance))).max()
    assert noise == pytest.approx(np.mean([point.simulation.noise for point in points]), rel=0.3)


def test_independent_blocks_are_averaged_separately():
    model = latent(sparse.block_diag([knn_weights(6, 3)] * 300))
    draws = simulator(model, "textbook")
    found = draws.start(THETA, 1024)
    # One average over all 1,800 units would rest on a single draw.
    assert draws.propose(THETA).recursion.layout.groups == 300
    assert not found.simulation.degenerate
    exact = simulator(model).start(THETA, 1024).value
    assert found.value == pytest.approx(exact, abs=4 * found.simulation.llf_se)


def test_adding_draws_equals_making_them_all_at_once():
    recursion = PROPOSERS["textbook"](latent(blocks(30, 9)))(THETA).recursion
    seed = np.random.SeedSequence(3)
    staged, whole = (
        weigh(recursion, seed, 1000, weigh(recursion, seed, 96)),
        weigh(recursion, seed, 1000),
    )
    assert staged.log_mean == pytest.approx(whole.log_mean, rel=1e-12)
    assert_allclose(staged.gradient, whole.gradient, rtol=1e-9)


def test_the_outer_product_estimates_the_information():
    model = latent(knn_weights(2000, 6))
    outer = bhhh_information(model, THETA, 100, np.random.SeedSequence(0))
    errors = (
        np.sqrt(np.diag(np.linalg.inv(H))) for H in (outer, hessian_information(model, THETA))
    )
    assert_allclose(*errors, rtol=0.2)
