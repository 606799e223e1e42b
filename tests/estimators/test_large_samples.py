"""The economies of large samples, on small ones that are made to take them."""

import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import knn_weights, probit_sample
from scipy import sparse
from scipy.spatial.distance import cdist

import spldv_py as sp
from spldv_py.estimators.gmm import pilot, reduced_form
from spldv_py.estimators.likelihood import ep, ep_search, factors, start
from spldv_py.estimators.likelihood.maximise import hessian_information
from spldv_py.estimators.likelihood.score_start import mean_field, score_start
from spldv_py.model.dependence import Dependence
from spldv_py.model.latent import LatentModel
from spldv_py.spatial.cholesky import numeric
from spldv_py.spatial.filter import SpatialFilter

FORMULA = "y ~ x1 + x2"


def network(n, links=3):
    """Each newcomer links to others in proportion to their links."""
    rng, ends = np.random.default_rng(0), [(links, j) for j in range(links)]
    for newcomer in range(links + 1, n):
        chosen = rng.integers([len(ends), 2], size=(links, 2))
        ends += [(newcomer, ends[link][end]) for link, end in chosen]
    ties = sparse.csr_array((np.ones(len(ends)), np.transpose(ends)), (n, n))
    ties = 1.0 * (ties + ties.T > 0)
    return sparse.csr_array(ties / ties.sum(axis=1)[:, None])


def probit_model(W, lam, seed=0):
    data = sp.simulate.binary(W, coef=[0.2, 1, -0.5], lam=lam, seed=seed).data
    Z = np.column_stack([np.ones(len(data)), data["x1"], data["x2"]])
    return LatentModel(data["y"].to_numpy(float), Z, Dependence.of("SAR", SpatialFilter(W)))


@pytest.mark.parametrize(("lam", "options"), [(0.5, {}), (0.9, {}), (0.5, {"scale": "x2"})])
def test_one_factor_at_a_time_gives_the_same_fit(lam, options, monkeypatch):
    W = knn_weights(600, 5)
    model, options = (FORMULA, probit_sample(W, lam), W), {"likelihood": "corrected", **options}
    usual, made, alive, run = sp.sbinary_ris(*model, **options), [], [], numeric.factor

    def counted(*arguments):
        alive.append(sum(values() is not None for values in made))
        found = run(*arguments)
        made.append(weakref.ref(found.values))
        return found

    monkeypatch.setattr(numeric, "factor", counted)
    monkeypatch.setattr(ep, "_LARGE_FACTOR", 0)
    thrifty = sp.sbinary_ris(*model, **options)
    assert len(alive) >= 5 and not any(alive)
    assert_allclose((thrifty.params - usual.params) / usual.bse, 0, atol=1e-4)
    assert_allclose(thrifty.bse, usual.bse, rtol=1e-4)


@pytest.mark.parametrize("kind", ["SAR", "SARAR"])
def test_analyses_side_by_side_change_no_digit(kind, monkeypatch):
    W = knn_weights(400, 5)
    model, options = (FORMULA, probit_sample(W), W), {"model": kind, "likelihood": "ep"}
    usual = sp.sbinary_ris(*model, **options, n_jobs=1)
    SpatialFilter.forget()
    monkeypatch.setattr(factors, "_THREADED_ROWS", 0)
    assert sp.sbinary_ris(*model, **options, n_jobs=3).params.equals(usual.params)


@pytest.mark.parametrize("lam", [0.6, -0.6])
def test_many_units_settle_the_sign_whatever_the_hubs_do(lam):
    W = network(8000)
    assert start.is_concentrated(W)
    model = probit_model(W, lam)
    assert start.clear_sign(model) == np.sign(lam)
    errors = np.full(4, 0.03)
    assert not start.rival_starts(model, np.array([0.2, 1, -0.5, lam]), errors)
    assert start.rival_starts(model, np.array([0.2, 1, -0.5, -lam]), errors)


@pytest.mark.parametrize("seed", range(3))
def test_a_few_hubs_settle_no_sign_however_many_follow_them(seed):
    n = 8000
    leaders = np.arange(n) // 400 * 400
    leaders[::400] += 1
    W = sparse.csr_array((np.ones(n), (np.arange(n), leaders)), shape=(n, n))
    assert start.clear_sign(probit_model(W, 0.6, seed)) == 0


def test_the_mean_field_nears_the_fixed_point_beside_hubs():
    model = probit_model(network(1000), 0.7)
    phi = model.working(np.array([0.2, 1, -0.5, 0.7]))
    guessed, alone = (
        ep.Approximation(model.target(phi), sites).mismatch
        for sites in (mean_field(model, phi), ep.first_sites(model, phi))
    )
    assert guessed < alone / 10


def test_a_search_from_a_pilot_ends_where_one_from_the_score_does(monkeypatch):
    W = knn_weights(4000, 5)
    model = FORMULA, probit_sample(W), W
    usual = sp.sbinary_ris(*model, likelihood="corrected")
    monkeypatch.setattr(ep_search, "_PILOT_BEATS_SCORE", 0)
    monkeypatch.setattr(start, "_PILOT_FROM", 0)
    piloted = sp.sbinary_ris(*model, likelihood="corrected")
    assert not piloted.params.equals(usual.params)
    assert_allclose((piloted.params - usual.params) / usual.bse, 0, atol=0.005)


@pytest.fixture
def inverted(monkeypatch):
    """The size of every factor that is inverted."""
    sizes, inverse = [], numeric.Cholesky.inverse
    monkeypatch.setattr(
        numeric.Cholesky, "inverse", lambda L: sizes.append(len(L.log_pivots)) or inverse(L)
    )
    return sizes


@pytest.mark.parametrize("options", [{}, {"type": "onestep"}, {"fixed": {"x1": 1.0}}], ids=str)
def test_gmm_from_a_pilot_ends_where_the_plain_search_does(options, inverted, monkeypatch):
    W = knn_weights(30_000, 5)
    model, options = (FORMULA, probit_sample(W, 0.7), W), {"type": "twostep", **options}
    fast_form = reduced_form.StandardisedIndex._between_nodes
    monkeypatch.setattr(reduced_form.StandardisedIndex, "_between_nodes", lambda *_: None)
    plain, plain_count = sp.sbinary_gmm(*model, **options), len(inverted)
    monkeypatch.setattr(reduced_form.StandardisedIndex, "_between_nodes", fast_form)
    monkeypatch.setattr(pilot, "_PILOT_FROM", 0)
    fast = sp.sbinary_gmm(*model, **options)
    assert 3000 in inverted and inverted[plain_count:].count(30_000) <= plain_count
    assert_allclose(fast.params, plain.params, atol=1e-7)
    assert_allclose(fast.bse, plain.bse, rtol=1e-5)


def test_the_deviations_between_near_nodes_need_no_inverse(inverted):
    W, Z = knn_weights(300, 5), np.random.default_rng(0).standard_normal((300, 2))
    form = reduced_form.StandardisedIndex(SpatialFilter(W), Z)
    for lam in (0.601, 0.60003, 0.6):
        form.node(lam)
    found, B = form.node(0.60001).X, np.linalg.inv(np.eye(300) - 0.60001 * W.toarray())
    assert len(inverted) == 3
    assert_allclose(found, B @ Z / np.linalg.norm(B, axis=1)[:, None], rtol=1e-10, atol=1e-13)


@pytest.mark.filterwarnings("ignore::spldv_py.SpldvWarning")
@pytest.mark.parametrize("seed", range(3))
def test_dense_weights_start_within_a_standard_error_and_end_on_a_true_hessian(seed):
    points = np.random.default_rng(0).random((400, 2))
    W = 1 / (cdist(points, points) + np.diag(np.full(400, np.inf)))
    W = sparse.csr_array(W / W.sum(axis=1, keepdims=True))
    fit = sp.sbinary_ris(FORMULA, probit_sample(W, 0.6, seed=seed), W, likelihood="corrected")
    model, theta = fit._maximum.model, fit.params.to_numpy()
    plain = model.working(start.starting_values(model, np.full(4, np.nan)))
    assert abs(score_start(model, plain)[0][-1] - theta[-1]) < fit.bse["lambda"]
    exact = np.linalg.inv(hessian_information(model, theta)).diagonal() ** 0.5
    assert_allclose(fit.bse, exact, rtol=0.01)
