"""An outcome that gives only its log probability gets its sites, and so a likelihood."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

from spldv_py.estimators.likelihood.ep_likelihood import EPPoint
from spldv_py.model.dependence import Dependence
from spldv_py.model.latent import LatentModel
from spldv_py.model.outcomes.smooth import Smooth
from spldv_py.postestimation.pointwise import corrected_log_likelihood
from spldv_py.spatial.filter import SpatialFilter


class Gamma(Smooth):
    """A waiting time with the mean exp(y*)."""

    def __init__(self, shape):
        self.shape = shape

    def log_probability(self, y, latent, further):
        return stats.gamma.logpdf(y, self.shape, scale=np.exp(latent) / self.shape)


Gamma.__abstractmethods__ = frozenset()  # the rest is for starting values, samples and predictions


@pytest.mark.parametrize(
    ("shape", "y", "centre", "sd"),
    [(1, 0.7, 0.2, 1.0), (1, 3.0, -1.0, 4.0), (5000, 2.0, 0.0, 2.0), (400, 90.0, 0.0, 0.1)],
    ids=["plain", "wide", "sharp", "far"],
)
def test_the_moments_are_those_of_a_fine_grid(shape, y, centre, sd):
    z, step = np.linspace(-60, 60, 240_001, retstep=True)
    logs = Gamma(shape).log_probability(y, centre + sd * z, None) + stats.norm.logpdf(z)
    density = np.exp(logs - logs.max())
    mean = np.average(z, weights=density)
    variance = np.average((z - mean) ** 2, weights=density)
    shapes = [np.average(((z - mean) / variance**0.5) ** k, weights=density) for k in (3, 4)]
    expected = [logs.max() + np.log(density.sum() * step), mean, variance, shapes[0], shapes[1] - 3]
    both = np.array([y, np.nan]), np.full(2, centre), np.full(2, sd**-2.0)
    seen, unseen = Gamma(shape).tilted(*both, np.empty(0)).T
    assert_allclose(seen, expected, rtol=1e-8, atol=1e-8)
    assert_allclose(unseen, [0, 0, 1, 0, 0], atol=1e-10)


def test_the_likelihood_and_its_gradient_follow():
    W = np.array([[0, 0.7, 0.3], [1, 0, 0], [0.2, 0.8, 0]])
    y, Z, theta = np.array([0.4, 2.5, 1.1]), np.array([[1.0], [2], [-1]]), np.array([0.3, 0.5, 0.6])
    model = LatentModel(y, Z, Dependence.of("SAR", SpatialFilter(sparse.csr_array(W))), Gamma(2))

    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    errors = np.reshape(np.meshgrid(nodes, nodes, nodes, indexing="ij"), (3, -1))
    latent = np.linalg.solve(np.eye(3) - 0.5 * W, 0.3 * Z + 0.6 * errors)
    chances = np.exp(Gamma(2).log_probability(y, latent.T, None).sum(axis=1))
    exact = np.average(chances, weights=np.einsum("i,j,k->ijk", *[weights] * 3).ravel())
    assert corrected_log_likelihood(model, theta) == pytest.approx(np.log(exact), abs=1e-3)

    phi = model.working(theta)
    values = [[EPPoint.at(model, phi + x).settled_value for x in (h, -h)] for h in 1e-4 * np.eye(3)]
    slopes = np.subtract(*np.transpose(values)) / 2e-4
    assert_allclose(EPPoint.at(model, phi).scores().sum(axis=0), slopes, atol=1e-4)
