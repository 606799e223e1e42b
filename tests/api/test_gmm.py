"""Both GMM estimators on simulated data: oracles, invariances, options and messages."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles.dense_gmm import DenseGMM
from problems import knn_weights, probit_sample
from scipy import sparse

import spldv_py as sp
from spldv_py.errors import EstimateWarning, EstimationError
from spldv_py.spatial import filter as spatial_filter
from spldv_py.spatial.precision import Precision

FORMULA = "y ~ x1 + x2"
W = knn_weights(150)
DATA = probit_sample(W, lam=0.3)

# Linearised GMM overshoots on so few units, which matters only to the test of that warning.
pytestmark = pytest.mark.filterwarnings("ignore:.*is large")


def two_step(*arguments, **options):
    return sp.sbinary_gmm(*arguments, type="twostep", **options)


both = pytest.mark.parametrize("estimator", [two_step, sp.sbinary_lgmm])


def assert_same(found, expected, factor=1.0):
    errors = expected.bse.to_numpy()
    assert_allclose(found.params * factor / errors, expected.params / errors, rtol=0, atol=1e-4)
    assert_allclose(found.bse * np.abs(factor), errors, rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [{}, {"link": "logit"}, {"winitial": "identity"}, {"approximation": True, "pw": 2}],
    ids=str,
)
def test_two_steps_match_a_dense_implementation(options):
    fit = two_step(f"{FORMULA} | x2", DATA, W, **options)
    dense = DenseGMM.like(fit)
    weighting = np.eye(fit.H.shape[1]) if "winitial" in options else dense.first_weighting()
    first = dense.minimise(np.array([0, 1, 0, 0, 0.3]), weighting)
    Psi = np.linalg.inv(dense.S(first))
    theta = dense.minimise(first, Psi)
    assert_allclose(fit.params, theta, atol=1e-5)
    assert_allclose(fit.Psi, Psi, atol=1e-4 * Psi.max())
    assert_allclose(fit.vcov(), dense.sandwich(theta, Psi, dense.S(theta)), atol=1e-5)
    assert fit.objective == pytest.approx(dense.objective(theta, Psi), rel=1e-4)


def test_the_default_start_is_the_plain_fit_and_the_lag_correlation(capsys):
    fit = sp.sbinary_gmm(FORMULA, DATA, W, maxiter=0, print_init=True)
    assert fit.params["lambda"] == pytest.approx(np.corrcoef(DATA["y"], W @ DATA["y"])[0, 1])
    scores = DenseGMM.like(fit).g(np.append(fit.params.iloc[:-1], 0))[:3]
    assert_allclose(scores, 0, atol=1e-8)
    assert f"lambda = {fit.params['lambda']:.6g}" in capsys.readouterr().out
    assert not fit.converged


def test_the_reported_gradient_is_that_of_the_objective():
    theta = np.array([0.1, 0.8, -0.4, 0.5])
    fit = sp.sbinary_gmm(FORMULA, DATA, W, start=theta, maxiter=0)
    dense, Psi = DenseGMM.like(fit), fit.Psi.to_numpy()
    slopes = [
        dense.objective(theta + h, Psi) - dense.objective(theta - h, Psi) for h in 1e-6 * np.eye(4)
    ]
    assert fit.opt.gradient_norm == pytest.approx(np.linalg.norm(slopes) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("link", ["probit", "logit"])
@pytest.mark.parametrize(
    "start", [[0, 0, 0, 0], {"lambda": -0.9}, {"lambda": 0.99}, [100, -100, 100, 0.5]], ids=str
)
def test_a_poor_start_reaches_the_same_estimate(start, link):
    found = two_step(FORMULA, DATA, W, link=link, start=start)
    assert_same(found, two_step(FORMULA, DATA, W, link=link))


@pytest.mark.parametrize("scale", [1e3, 1e6])
@pytest.mark.parametrize("seed", [2, 3])
def test_identity_weighting_finds_a_minimum_that_the_starting_lambda_hides(seed, scale):
    links = knn_weights(120, seed=seed)
    data = probit_sample(links, seed=seed)
    fit = sp.sbinary_gmm(FORMULA, data.assign(x1=scale * data["x1"]), links, winitial="identity")
    dense = DenseGMM(fit.y, fit.X / [1, scale, 1], links, fit.H)
    expected = dense.minimise(np.array([0.2, 1, -0.5, 0.5]), np.eye(7))
    assert fit.converged
    assert_allclose(fit.params * [1, scale, 1, 1], expected, atol=1e-4)


def test_only_verbose_prints(capsys):
    two_step(FORMULA, DATA, W)
    assert capsys.readouterr().out == ""
    two_step(FORMULA, DATA, W, verbose=True)
    assert "GMM step 2, iteration 1: lambda" in capsys.readouterr().out


@both
@settings(max_examples=8)
@given(scales=st.tuples(*[st.sampled_from([1e-6, -1.0, 1e6])] * 2))
def test_rescaling_regressors_rescales_the_fit(estimator, scales):
    scaled = DATA.assign(x1=DATA["x1"] * scales[0], x2=DATA["x2"] * scales[1])
    assert_same(estimator(FORMULA, scaled, W), estimator(FORMULA, DATA, W), [1, *scales, 1])


@both
@settings(max_examples=5)
@given(order=st.permutations(range(150)))
def test_the_order_of_the_units_does_not_matter(estimator, order):
    shuffled = DATA.iloc[order].reset_index(drop=True)
    assert_same(estimator(FORMULA, shuffled, W[order][:, order]), estimator(FORMULA, DATA, W))


@both
def test_flipping_the_response_flips_the_coefficients(estimator):
    flipped = estimator(FORMULA, DATA.assign(y=1 - DATA["y"]), W)
    assert_same(flipped, estimator(FORMULA, DATA, W), [-1, -1, -1, 1])


@both
@pytest.mark.parametrize("scale", [1e-3, 50.0])
def test_rescaling_the_weights_rescales_lambda(estimator, scale):
    found = estimator(FORMULA, DATA, W * scale, style="raw")
    assert_same(found, estimator(FORMULA, DATA, W), [1, 1, 1, scale])


@both
def test_a_pooled_panel_is_the_cross_section_on_block_weights(estimator):
    periods = [probit_sample(W, lam=0.3, seed=t).assign(id=range(150), t=t) for t in range(3)]
    stacked, formula = pd.concat(periods, ignore_index=True), f"{FORMULA} + factor(t)"
    shuffled = stacked.sample(frac=1, random_state=0)
    panel = estimator(formula, shuffled, W, unit="id", time="t")
    expected = estimator(formula, stacked, sparse.block_diag([W] * 3))
    assert_same(panel, expected)
    # The lag of a period's dummy is the dummy itself.
    assert list(panel.H)[5:] == ["W*x1", "W*x2", "WW*x1", "WW*x2"]
    pd.testing.assert_frame_equal(panel.H, expected.H.loc[shuffled.index])


@pytest.mark.parametrize("lam", [-0.5, 0.6, 0.9])
def test_gmm_recovers_the_truth_in_few_factorisations(lam, monkeypatch):
    links = knn_weights(6000, k=6)
    data, visited, factor = probit_sample(links, lam), [], Precision.factor
    monkeypatch.setattr(Precision, "factor", lambda *given: visited.append(1) or factor(*given))
    fit = two_step(FORMULA, data, links)
    assert len(visited) <= 8
    errors = fit.tidy(vce="spatial", reps=100)["std_error"]
    assert (abs(fit.params - [0.2, 1, -0.5, lam]) < 3.5 * errors).all()


@pytest.mark.parametrize(
    "options", [{"type": "twostep"}, {}, {"type": "twostep", "fixed": {"x1": 1}}], ids=str
)
def test_dense_weights_take_few_factorisations_to_the_same_estimate(options, monkeypatch):
    rng = np.random.default_rng(0)
    points = rng.random((520, 2))
    links = (np.linalg.norm(points[:, None] - points, axis=2) + np.diag([np.inf] * 520)) ** -1.5
    links = sparse.csr_array(links / links.sum(axis=1, keepdims=True))
    data, visited, factor = probit_sample(links), [], Precision.factor
    data.loc[::9, "y"] = np.nan
    monkeypatch.setattr(Precision, "factor", lambda *given: visited.append(1) or factor(*given))
    fit = sp.sbinary_gmm(FORMULA, data, links, na_action="latent", **options)
    assert 0 < len(visited) <= 5
    dense, free = DenseGMM.like(fit), fit.bse.to_numpy() > 0
    Psi = dense.first_weighting()
    theta = dense.minimise(fit.params.to_numpy(), Psi, free)
    if options:
        Psi = np.linalg.inv(dense.S(theta))
        theta = dense.minimise(theta, Psi, free)
    assert_allclose(fit.params, theta, atol=1e-6)
    errors = np.sqrt(dense.sandwich(theta, Psi, dense.S(theta), free).diagonal())
    assert_allclose(fit.bse[free], errors, rtol=1e-5)


def test_lgmm_needs_no_factor_and_no_eigenvalue(monkeypatch):
    monkeypatch.delattr(spatial_filter, "FilterPrecision")
    monkeypatch.delattr("spldv_py.spatial.spectrum.connected_components")
    assert "linearised GMM" in sp.sbinary_lgmm(FORMULA, DATA, W).summary()


@pytest.mark.parametrize(("lam", "words"), [(0.6, "is large"), (0.9, "inadmissible")])
def test_lgmm_warns_when_it_overshoots(lam, words):
    links = knn_weights(3000, k=6)
    with pytest.warns(EstimateWarning, match=f"{words}.*sbinary_gmm or sbinary_ris"):
        fit = sp.sbinary_lgmm(FORMULA, probit_sample(links, lam), links)
    assert words in fit.summary()


@both
def test_too_few_instruments_are_an_error(estimator):
    with pytest.raises(sp.InputError, match="Too few instruments: 1 for 2"):
        estimator("y ~ 1", DATA, W)
    grouped = pd.concat([DATA.assign(g=0), DATA.assign(g=1)], ignore_index=True)
    with pytest.raises(sp.InputError, match=r"Too few instruments.*combination of the regressors"):
        estimator("y ~ g", grouped, sparse.block_diag([W, W]))


@both
def test_as_many_instruments_as_rows_are_an_error(estimator):
    links = knn_weights(12, k=3)
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 2)), columns=["x1", "x2"])
    with pytest.raises(sp.InputError, match="as many instruments as observations"):
        estimator(FORMULA, data.assign(y=[0, 1] * 6), links, nins=9)


@both
def test_regressors_that_explain_nothing_are_weak_instruments(estimator):
    waves = DATA.assign(x1=np.cos(np.arange(150)), x2=np.sin(np.arange(150)))
    noise = (waves - 0.9 * waves.groupby("y").transform("mean")).assign(y=DATA["y"])
    with pytest.warns(sp.SpldvWarning) as caught:
        fit = estimator(FORMULA, noise, W)
    assert any("Weak instruments" in str(each.message) for each in caught)
    assert "Weak instruments" in fit.summary()


def test_a_singular_covariance_names_its_cause():
    fit = sp.sbinary_gmm(FORMULA, DATA, W, start=[0, 0, 0, 0.3], maxiter=0)
    with pytest.raises(EstimationError, match=r"singular.*lambda.*instruments are too weak"):
        fit.vcov()


def test_stopping_early_warns_and_shows_in_the_summary():
    with pytest.warns(sp.ConvergenceWarning, match="iteration limit"):
        fit = sp.sbinary_gmm(FORMULA, DATA, W, maxiter=1)
    assert not fit.converged
    assert "did not converge" in fit.summary()


def test_cons_opt_stops_at_the_bound_that_a_free_search_passes():
    links = knn_weights(400)
    data = probit_sample(links, lam=0.9)
    # One term of the series needs a lambda above 1 to spread as far as the true multiplier does.
    options = {"approximation": True, "pw": 1}
    with pytest.warns(EstimateWarning, match="inadmissible.*cons_opt=True"):
        free = sp.sbinary_gmm(FORMULA, data, links, **options)
    with pytest.warns(EstimateWarning, match="at the boundary"):
        held = sp.sbinary_gmm(FORMULA, data, links, cons_opt=True, **options)
    assert 0.99 < held.params["lambda"] < 1 < free.params["lambda"]
    assert free.objective < held.objective
    for vce in ("spatial", "ml", "bootstrap"):
        with pytest.raises(EstimationError, match="inadmissible"):
            free.vcov(vce)


def test_the_search_passes_minus_one_when_the_weights_admit_it():
    links = knn_weights(1500, k=8)
    fit = two_step(FORMULA, probit_sample(links, lam=-1.8), links, cons_opt=True)
    assert fit.params["lambda"] == pytest.approx(-1.8, abs=3.5 * fit.bse["lambda"])
    assert fit.params["lambda"] < -1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"link": "cloglog"}, "'probit', 'logit'"),
        ({"type": "two"}, "'onestep', 'twostep'"),
        ({"nins": 0}, "nins is 0"),
        ({"pw": 2.5}, "whole number"),
        ({"cons_opt": "TRUE"}, "True or False"),
        ({"s.matrix": "iid"}, "Did you mean 's_matrix'"),
        ({"start": [0, 1]}, "4 parameters"),
        ({"start": {"lambda": 1.5}, "cons_opt": True}, "outside the admissible"),
        ({"start": {"x1": 1e200}}, "too large to compute with for x1"),
        ({"start": {"lambda": 1.0}}, "start has lambda = 1"),
    ],
    ids=str,
)
def test_wrong_options_are_named(options, words):
    with pytest.raises(sp.InputError, match=words):
        sp.sbinary_gmm(FORMULA, DATA, W, **options)
