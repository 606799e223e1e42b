from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles.likelihood import dense_ep, differences, ep_loglik, latent_moments
from problems import knn_weights, probit_sample

from spldv_py.errors import SizeError
from spldv_py.estimators.likelihood.ep import fixed_point
from spldv_py.estimators.likelihood.ep_likelihood import EPPoint
from spldv_py.estimators.likelihood.factors import require_sparse_room
from spldv_py.model.dependence import Dependence
from spldv_py.model.latent import LatentModel
from spldv_py.model.sites import GaussianSites
from spldv_py.spatial.filter import SpatialFilter

both_models = pytest.mark.parametrize("kind", ["SAR", "SEM"])


def problem(n, lam, kind):
    W = knn_weights(n, 5)
    data = probit_sample(W, lam, model=kind)
    Z = np.c_[np.ones(n), data.x1, data.x2]
    model = LatentModel(data.y.to_numpy(float), Z, Dependence.of(kind, SpatialFilter(W)))
    return model, model.working(np.r_[0.2, 1, -0.5, lam])


@both_models
@pytest.mark.parametrize("lam", [-0.7, 0.0, 0.7])
def test_value_and_gradient_match_a_dense_implementation(kind, lam):
    model, phi = problem(30, lam, kind)

    def dense(phi):
        return ep_loglik(model.y, model.dependence.only.W, model.Z, model.reported(phi)[0], kind)

    point = EPPoint.exact(model, phi)
    gradient = differences(dense, phi, 1e-5)
    assert point.value == pytest.approx(dense(phi), abs=1e-9)
    assert_allclose(point.gradient, gradient, atol=1e-5)
    assert_allclose(point.scores().sum(axis=0), gradient, atol=1e-4)


@both_models
@pytest.mark.parametrize(
    ("lam", "tolerance"), [(-0.5, 1e-3), (0.6, 1e-3), (0.9, 5e-3), (0.97, 0.02)]
)
def test_linear_response_gives_the_errors_of_the_numerical_hessian(kind, lam, tolerance):
    model, phi = problem(300, lam, kind)
    point = EPPoint.exact(model, phi)
    hessian = differences(lambda nearby: point.moved(nearby, 0.0).gradient, phi, 1e-4)
    found, expected = (np.sqrt(np.diag(np.linalg.inv(H))) for H in (point.information, -hessian))
    assert_allclose(found, expected, rtol=tolerance)


def test_a_search_that_will_not_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr("spldv_py.runtime.memory.available_memory", lambda: 5e7)
    lag = Dependence.of("SAR", SpatialFilter(knn_weights(3000)))
    Z = np.random.default_rng(0).standard_normal((3000, 399))
    require_sparse_room(LatentModel(np.ones(3000), Z[:, :3], lag))
    with pytest.raises(SizeError, match="The likelihood of 3,000 units and 400 parameters"):
        require_sparse_room(LatentModel(np.ones(3000), Z, lag))


def test_units_may_be_bounded_on_both_sides_or_not_at_all():
    model, phi = problem(40, 0.6, "SAR")
    mean, precision = latent_moments(
        model.dependence.only.W, model.Z, model.reported(phi)[0], "SAR"
    )
    y = model.y.copy()
    y[::5] = np.nan
    sites = model.with_outcomes(y).measurement.sites(phi)
    lower, upper = sites.lower, sites.upper
    lower[1::5], upper[1::5] = -0.5, 1.0
    target = replace(model.target(phi), sites=sites)
    state = fixed_point(target, GaussianSites(np.zeros(40), np.zeros(40)), 1e-13)
    _, centre, variance = dense_ep(mean, precision, lower, upper)
    assert_allclose(state.cavity_mean, centre, atol=1e-5)
    assert_allclose(state.cavity_variance, variance, rtol=1e-5)
    assert_allclose(state.sites.tau[::5], 0, atol=1e-12)
