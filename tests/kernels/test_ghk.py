import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles.likelihood import ghk_log_weights, latent_moments
from problems import knn_weights, probit_sample
from scipy.special import logsumexp

from spldv_py._kernels.ghk import PAIRS_PER_BLOCK, SUMS_HEAD, Layout, Recursion
from spldv_py.estimators.likelihood.draws import workspace
from spldv_py.estimators.likelihood.ep_likelihood import EPPoint
from spldv_py.estimators.likelihood.factors import sparse_factors
from spldv_py.estimators.likelihood.simulated import GuidedProposer, textbook
from spldv_py.model.dependence import Dependence
from spldv_py.model.latent import LatentModel
from spldv_py.spatial.filter import SpatialFilter

N, PAIRS = 60, 21


@pytest.mark.parametrize("level", [0, 1, 2])
@pytest.mark.parametrize("guided", [False, True])
@pytest.mark.parametrize("slope", [1.0, -25.0], ids=["usual", "far in the tails"])
def test_weights_match_the_dense_recursion(level, guided, slope):
    W = knn_weights(N, 6)
    data, theta = probit_sample(W), np.array([0.2, slope, -0.5, 0.6])
    y, Z = data.y.to_numpy(float), np.c_[np.ones(N), data.x1, data.x2]
    model = LatentModel(y, Z, Dependence.of("SAR", SpatialFilter(W)))
    phi = model.working(theta)
    factors, tau, nu = sparse_factors(model), np.zeros(N), np.zeros(N)
    if guided:
        point = EPPoint.exact(model, phi)
        proposal, tau, nu = GuidedProposer(point)(phi), point.state.sites.tau, point.state.sites.nu
    else:
        proposal = textbook(model, factors, None)(phi)
    assert proposal.recursion.layout.groups == 1

    uniforms = np.random.default_rng(1).random((2, N, PAIRS_PER_BLOCK))
    sums = np.zeros((1, SUMS_HEAD + 4))
    sums[0, 0] = -np.inf
    proposal.recursion.weigh(uniforms, PAIRS, workspace(proposal.recursion), sums, level)

    mean, precision = latent_moments(W, Z, theta, "SAR")
    used, order = np.hstack(uniforms)[:, :PAIRS], factors.order
    arranged = y[order], mean[order], precision[np.ix_(order, order)], tau[order], nu[order]
    logs = ghk_log_weights(*arranged, np.hstack([used, 1 - used]))
    top, total, squares = sums[0, :3]
    assert proposal.constant + top + np.log(total) == pytest.approx(logsumexp(logs), rel=1e-8)
    shares = np.exp(logs - logsumexp(logs))
    assert_allclose(squares / total**2, shares @ shares, rtol=1e-5)


def small_recursion():
    layout = Layout([0, 2], [0, 2], [0, 1], [0, 4])
    slopes = np.zeros((2, 1))
    units, moving = np.ones((2, 6)), (np.zeros(1, np.intc), np.zeros((2, 1, 2)))
    return Recursion(layout, np.ones(4), np.zeros((1, 4)), units, slopes, slopes, slopes, *moving)


@pytest.mark.parametrize(
    "change",
    [
        {"uniforms": np.zeros((1, 3, 16))},
        {"uniforms": np.zeros((1, 2, 8))},
        {"uniforms": None},
        {"pairs": 17},
        {"pairs": 0},
        {"work": np.zeros((4, 2, 32))},
        {"work": np.zeros((7, 1, 32))},
        {"out": np.zeros((2, 5))},
    ],
)
def test_arrays_of_the_wrong_shape_are_refused(change):
    usual = {"uniforms": np.zeros((1, 2, 16)), "pairs": 16, "work": np.zeros((7, 2, 32))}
    with pytest.raises(ValueError, match=r"uniforms|work|out"):
        small_recursion().weigh(**{**usual, "out": np.zeros((1, 5)), **change})


@given(st.integers(0, 4), st.integers(0, 2), st.integers(-2, 6))
def test_a_damaged_layout_is_refused(which, place, value):
    arrays = [[0, 1, 3], [0, 2, 4], [0, 2, 1, 2], [0, 2, 6], [0, 1, 2]]
    before, arrays[which][place] = arrays[which][place], value
    harmless = (
        value == before or (which, place, value) == (2, 1, 1) or (which == 4 and 0 <= value < 3)
    )
    if harmless:
        assert Layout(*arrays[:4], hubs=[arrays[4]]).size == 8
    else:
        with pytest.raises(ValueError, match=r"supernode|factor"):
            Layout(*arrays[:4], hubs=[arrays[4]])
