import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import knn_weights, probit_sample
from scipy import sparse

from spldv_py import ConvergenceWarning, InputError, sbinary_ris
from spldv_py.errors import EstimateWarning, EstimationError, SizeError

CRIME, FORMULA = "CRIMED ~ INC + HOVAL", "y ~ x1 + x2"
every_likelihood = pytest.mark.parametrize(
    "likelihood", ["guided", "corrected", "ghk", "ep", "spldv"]
)
W = knn_weights(120, 5)
DATA = probit_sample(W, 0.4)


def text(fit):
    return " ".join(str(fit.summary()).split())


@every_likelihood
def test_without_dependence_it_is_the_plain_probit(likelihood):
    plain = smf.probit(FORMULA, DATA).fit(disp=False, tol=1e-12)
    fit = sbinary_ris(FORMULA, DATA, W, likelihood=likelihood, fixed={"lambda": 0})
    assert_allclose(fit.params, [*plain.params, 0], atol=1e-6)
    assert_allclose([fit.llf, fit.aic, fit.bic], [plain.llf, plain.aic, plain.bic], rtol=1e-9)
    scores = plain.model.score_obs(plain.params.to_numpy())
    assert_allclose(fit.estfun(), scores, atol=1e-5)
    covariance = np.linalg.inv(scores.T @ scores) if likelihood == "spldv" else plain.cov_params()
    assert_allclose(fit.bread(), 120 * covariance, rtol=1e-4)
    assert (fit.df_resid, fit.bse["lambda"]) == (117, 0)
    assert fit.llf_se < 1e-7


@pytest.mark.parametrize(("model", "lam"), [("SAR", 0.6), ("SAR", -0.5), ("SEM", 0.7)])
def test_it_recovers_the_truth(model, lam):
    weights = knn_weights(3000, 6)
    fit = sbinary_ris(FORMULA, probit_sample(weights, lam, model=model), weights, model=model)
    assert (abs(fit.params - [0.2, 1, -0.5, lam]) < 3 * fit.bse).all()
    assert fit.model.R >= 256


def test_results_depend_on_the_seed_but_not_on_the_threads():
    weights = knn_weights(1500, 6)
    data, state = probit_sample(weights), np.random.get_state()[1].copy()  # noqa: NPY002
    one, many = (sbinary_ris(FORMULA, data, weights, n_jobs=jobs) for jobs in (1, 3))
    assert one.params.equals(many.params)
    assert (one.llf, one.llf_se) == (many.llf, many.llf_se)
    other = sbinary_ris(FORMULA, data, weights, seed=1)
    assert 0 < abs((other.params - one.params) / one.bse).max() < 0.06
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


def test_the_number_of_draws_follows_the_spread_of_the_weights(col_old):
    guided, textbook = (sbinary_ris(CRIME, *col_old, likelihood=x) for x in ("guided", "ghk"))
    assert textbook.model.R > 4 * guided.model.R
    assert f"R = {guided.model.R:,}" in text(guided)
    assert_allclose(
        sbinary_ris(CRIME, *col_old, likelihood="ghk", R=textbook.model.R).params,
        textbook.params,
        rtol=1e-9,
    )


def test_degenerate_textbook_weights_give_the_ep_estimate():
    weights = knn_weights(4000, 6)
    data = probit_sample(weights, 0.6, coef=(0, 1, -0.5))
    with pytest.warns(EstimateWarning, match="degenerate.*expectation propagation"):
        fit = sbinary_ris(FORMULA, data, weights, likelihood="ghk")
    ep = sbinary_ris(FORMULA, data, weights, likelihood="ep")
    assert fit.converged
    assert fit.params.equals(ep.params)
    assert fit.llf == ep.llf
    assert "EP estimate kept" in text(fit)


@pytest.mark.parametrize(
    ("n", "lam", "said"), [(4000, 0.97, "discarded for the corrected"), (6000, 0.6, "Draws none")]
)
def test_the_default_is_the_corrected_likelihood_where_draws_do_not_help(n, lam, said):
    weights = knn_weights(n, 6)
    data = probit_sample(weights, lam, coef=(0, 1, -0.5))
    fit, corrected = (
        sbinary_ris(FORMULA, data, weights, likelihood=name) for name in ("guided", "corrected")
    )
    assert fit.converged
    assert abs((fit.params - corrected.params) / fit.bse).max() < 0.002
    assert fit.llf_se == pytest.approx(corrected.llf_se, rel=0.02)
    assert said in text(fit).replace(":", "") and "corrected expectation propagation" in text(fit)


def test_textbook_draws_at_given_values_are_reported_however_poor():
    weights = knn_weights(1000, 6)
    data, at = probit_sample(weights, 0.7), {"start": [0.2, 1, -0.5, 0.7], "maxiter": 0}
    with pytest.warns(EstimateWarning, match="biased downward"):
        textbook = sbinary_ris(FORMULA, data, weights, likelihood="ghk", R=200, **at)
    assert textbook.llf < sbinary_ris(FORMULA, data, weights, **at).llf - 5


def test_the_series_changes_the_textbook_likelihood_only_when_short(col_old):
    exact, short, long = (
        sbinary_ris(CRIME, *col_old, likelihood="ghk", R=500, approximation=bool(pw), pw=pw or 5)
        for pw in (0, 1, 60)
    )
    assert_allclose(long.params, exact.params, rtol=1e-6)
    assert abs((short.params - exact.params) / exact.bse).max() > 0.2


@settings(max_examples=4)
@given(
    st.permutations(range(120)), st.sampled_from([1e-6, -3.0, 1e6]), st.sampled_from(["SAR", "SEM"])
)
def test_relabelling_rescaling_and_flipping_act_as_theory_says(order, scale, model):
    changed = DATA.assign(x1=scale * DATA.x1, y=1 - DATA.y).iloc[order].reset_index(drop=True)
    factors = np.array([-1, -scale, -1, 1])
    for likelihood, tolerance in (("ep", 1e-4), ("guided", 0.05)):
        options = {"model": model, "likelihood": likelihood}
        fit = sbinary_ris(FORMULA, DATA, W, **options)
        other = sbinary_ris(FORMULA, changed, W[order][:, order], **options)
        assert abs((other.params * factors - fit.params) / fit.bse).max() < tolerance
        assert_allclose(other.bse * abs(factors), fit.bse, rtol=tolerance)


def test_scaling_the_weights_scales_lambda():
    fit, scaled = (
        sbinary_ris(FORMULA, DATA, c * W, style="raw", likelihood="ep") for c in (1, 500)
    )
    assert_allclose(scaled.params * [1, 1, 1, 500], fit.params, rtol=1e-5)
    assert_allclose(scaled.bse * [1, 1, 1, 500], fit.bse, rtol=1e-4)


@every_likelihood
def test_a_pooled_panel_is_a_cross_section_with_block_diagonal_weights(likelihood):
    weights = knn_weights(25)
    periods = [probit_sample(weights, 0.3, seed=t).assign(id=range(25), year=t) for t in range(4)]
    long, options = pd.concat(periods, ignore_index=True), {"likelihood": likelihood, "R": 200}
    shuffled = long.sample(frac=1, random_state=0)
    pooled = sbinary_ris(FORMULA, shuffled, weights, unit="id", time="year", **options)
    stacked = sbinary_ris(FORMULA, long, sparse.block_diag([weights] * 4), **options)
    assert_allclose(pooled.params, stacked.params, rtol=1e-9)
    assert pooled.estfun().index.equals(shuffled.index)
    assert_allclose(pooled.estfun().sort_index(), stacked.estfun(), atol=1e-8)


@pytest.mark.parametrize("likelihood", ["ep", "spldv"])
def test_the_scores_sum_to_zero_at_the_estimate(col_old, likelihood):
    fit = sbinary_ris(CRIME, *col_old, likelihood=likelihood)
    assert_allclose(fit.estfun().sum() * fit.bse, 0, atol=1e-3)


def test_fixing_a_coefficient_at_zero_drops_its_regressor():
    fixed = sbinary_ris(FORMULA, DATA, W, likelihood="ep", fixed={"x2": 0})
    dropped = sbinary_ris("y ~ x1", DATA, W, likelihood="ep")
    assert_allclose(fixed.params.drop("x2"), dropped.params, atol=1e-5)
    assert_allclose(fixed.bse.drop("x2"), dropped.bse, rtol=1e-3)
    assert fixed.aic == pytest.approx(dropped.aic)


@pytest.mark.parametrize("start", [[40, 3, -5, -1.2], [0, 0, 0, 0], {"lambda": 0.99}])
def test_any_start_leads_to_the_same_estimate(col_old, start):
    usual, other = (sbinary_ris(CRIME, *col_old, likelihood="ep", start=x) for x in (None, start))
    assert_allclose(other.params, usual.params, rtol=1e-4)


@every_likelihood
def test_a_search_cut_short_says_so(col_old, likelihood):
    with pytest.warns(ConvergenceWarning, match="did not converge in 1 "):
        fit = sbinary_ris(CRIME, *col_old, likelihood=likelihood, maxiter=1, R=None)
    assert not fit.converged
    assert "did not converge" in text(fit)


def test_a_flat_start_for_the_objective_of_r_is_no_optimum(col_old):
    with pytest.warns(ConvergenceWarning, match="probability zero"):
        assert not sbinary_ris(CRIME, *col_old, likelihood="spldv", start=[40, 3, -5, 0]).converged


def test_an_estimate_on_the_boundary_says_so():
    # Each of these rings agrees within itself, so the likelihood rises all the way to rho = 1.
    ring = sparse.csr_array(np.roll(np.eye(4), 1, axis=1))
    data = pd.DataFrame({"y": np.repeat([0, 1, 1, 0, 1, 0], 4)})
    with pytest.warns(EstimateWarning, match="rho = 0.999.*boundary"):
        fit = sbinary_ris(
            "y ~ 1", data, sparse.block_diag([ring] * 6), model="SEM", likelihood="ep"
        )
    assert np.isfinite(fit.bse).all()
    assert "boundary" in fit.opt.message


@every_likelihood
def test_separation_through_the_spillovers_is_named(likelihood):
    weights = knn_weights(40)
    x = np.random.default_rng(0).standard_normal(40)
    y = np.linalg.solve(np.eye(40) - 0.8 * weights.toarray(), x) > 0
    with pytest.raises(EstimationError, match="separation: with their spatial spillovers"):
        sbinary_ris("y ~ x", {"y": y, "x": x}, weights, likelihood=likelihood)


def test_the_bootstrap_agrees_with_the_hessian():
    weights = knn_weights(300, 5)
    fit = sbinary_ris(FORMULA, probit_sample(weights), weights, likelihood="ep")
    assert_allclose(fit.tidy(vce="bootstrap", reps=40, n_jobs=1).std_error, fit.bse, rtol=0.4)


@pytest.mark.parametrize(
    "options", [{"likelihood": "spldv"}, {"likelihood": "ghk", "varcov": "sigma"}]
)
def test_dense_factors_have_a_size_limit(options):
    n = 5001
    ring = sparse.csr_array((np.ones(n), (np.arange(n), np.roll(np.arange(n), 1))))
    with pytest.raises(SizeError, match=r"5,000 connected units.*guided"):
        sbinary_ris(FORMULA, probit_sample(ring), ring, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "sar"}, "'SAR', 'SEM'"),
        ({"likelihood": "exact"}, "'guided', 'ghk', 'ep', 'spldv'"),
        ({"varcov": "precision"}, "'invsigma', 'sigma'"),
        ({"R": 0}, "R is 0"),
        ({"R": 21, "likelihood": "spldv"}, "even"),
        ({"approximation": "FALSE"}, "True or False"),
        ({"tol": 0}, "tol is 0"),
        ({"start": [1, 2]}, "4 parameters"),
        ({"start": {"lambda": 1}}, "start has lambda = 1, outside the admissible"),
        ({"start": {"INC": 1e200}}, "index as large"),
        ({"fixed": {"lambda": -2}}, "fixed has lambda = -2, outside"),
        ({"fixed": {"rho": 0}}, "not a parameter"),
        ({"draws": 100}, "draws"),
    ],
)
def test_wrong_options_are_named(col_old, options, message):
    with pytest.raises(InputError, match=message):
        sbinary_ris(CRIME, *col_old, **options)


def test_options_without_effect_are_reported(col_old):
    usual = sbinary_ris(CRIME, *col_old)
    fit = sbinary_ris(CRIME, *col_old, varcov="sigma", approximation=True, Qneg=True)
    assert fit.params.equals(usual.params)
    assert "varcov and approximation were ignored" in text(fit)
    assert "ignored" not in text(usual)
    assert "R was ignored" in text(sbinary_ris(CRIME, *col_old, likelihood="ep", R=10))


def test_it_prints_only_when_asked(col_old, capsys):
    sbinary_ris(CRIME, *col_old)
    assert capsys.readouterr() == ("", "")
    sbinary_ris(CRIME, *col_old, start={"lambda": 0.25}, verbose=True, print_init=True)
    first, second, *_ = capsys.readouterr().out.splitlines()
    assert first.startswith("Starting values: Intercept") and first.endswith("lambda = 0.25")
    assert second.startswith("Iteration 0: log-likelihood -")


@every_likelihood
def test_a_fit_survives_pickling(col_old, likelihood):
    fit = sbinary_ris(CRIME, *col_old, likelihood=likelihood, R=500)
    copy = pickle.loads(pickle.dumps(fit))
    assert text(copy) == text(fit)
    assert_allclose(copy.estfun(), fit.estfun())
