import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import knn_weights, probit_sample

import spldv_py as sp
from spldv_py.estimators.likelihood.ep import Approximation, first_sites
from spldv_py.estimators.likelihood.score_start import score_start
from spldv_py.estimators.likelihood.start import starting_values
from spldv_py.model.dependence import Dependence
from spldv_py.model.latent import LatentModel
from spldv_py.spatial.filter import SpatialFilter


@pytest.mark.parametrize("kind", ["SAR", "SEM"])
@pytest.mark.parametrize("lam", [0.0, 0.3, 0.6, 0.8])
@pytest.mark.parametrize("scale", [1.0, 5.0])
def test_the_score_starts_near_the_truth_on_any_scale_of_the_weights(kind, lam, scale):
    W = knn_weights(10_000, 5)
    data = probit_sample(W, lam, model=kind)
    Z = np.c_[np.ones(len(data)), data.x1, data.x2]
    model = LatentModel(data.y.to_numpy(float), Z, Dependence.of(kind, SpatialFilter(scale * W)))
    phi, sites = score_start(model, model.working(starting_values(model, np.full(4, np.nan))))
    theta = model.reported(phi)[0]
    assert scale * theta[-1] == pytest.approx(lam, abs=0.15)
    assert_allclose(theta[1:3], [1, -0.5], atol=0.2)
    guessed, plain = (Approximation(model.target(phi), x) for x in (sites, first_sites(model, phi)))
    assert guessed.mismatch < max(plain.mismatch / 3, 1)


@pytest.mark.parametrize("kind", ["SAR", "SEM"])
@pytest.mark.parametrize("lam", [-0.8, 0.5, 0.9])
def test_the_start_does_not_decide_the_estimate(kind, lam):
    W = knn_weights(400, 5)
    arguments = "y ~ x1 + x2", probit_sample(W, lam, model=kind), W
    fit = sp.sbinary_ris(*arguments, model=kind, likelihood="corrected")
    from_zero = sp.sbinary_ris(*arguments, model=kind, likelihood="corrected", start=[0, 0, 0, 0])
    assert_allclose((fit.params - from_zero.params) / fit.bse, 0, atol=1e-3)


@pytest.mark.parametrize("estimator", [sp.sbinary_ris, sp.sbinary_gmm])
def test_an_earlier_fit_on_the_same_weights_changes_no_digit(estimator):
    W = knn_weights(300, 5)
    first, second = (probit_sample(W, lam) for lam in (0.2, 0.6))
    alone = estimator("y ~ x1 + x2", second, W)
    SpatialFilter.forget()
    estimator("y ~ x1 + x2", first, W).impacts()
    after = estimator("y ~ x1 + x2", second, W)
    assert_array_equal(after.params, alone.params)
    assert_array_equal(after.vcov(), alone.vcov())


def test_weights_changed_in_place_are_analysed_again():
    W = knn_weights(300, 5)
    data = probit_sample(W, 0.5)
    before = sp.sbinary_ris("y ~ x1 + x2", data, W, likelihood="ep")
    W.data /= 2
    after = sp.sbinary_ris("y ~ x1 + x2", data, W, likelihood="ep", style="raw")
    assert after.params["lambda"] == pytest.approx(2 * before.params["lambda"], rel=1e-4)


def test_only_equal_weights_share_a_filter():
    W = knn_weights(50, 4)
    kept = SpatialFilter.shared(W)
    assert SpatialFilter.shared(W.copy()) is kept
    assert SpatialFilter.shared(W.T.tocsr()) is not kept
    assert SpatialFilter.shared(W, simulated=False) is not kept
