"""`sbinary_bayes` as a user meets it."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from distributed import Client
from matplotlib.figure import Figure
from problems import knn_weights, probit_sample, reference
from scipy.special import log_ndtr, logsumexp

import spldv_py as sp
from spldv_py.samplers.single import ProbitSampler

FORMULA = "CRIMED ~ INC + HOVAL"
KEYS = {"unit": "unit", "time": "time"}
SHORT = {"draws": 500, "burn": 200, "chains": 2}


@pytest.fixture(scope="module")
def fit():
    return sp.sbinary_bayes(FORMULA, *sp.datasets.load_col_old())


@pytest.fixture(scope="module")
def panel():
    return sp.simulate.panel(knn_weights(40), periods=6, coef=[0.2, 1, -0.5], lam=0.4)


def fit_panel(sample, data=None, formula=None, **options):
    data = sample.data if data is None else data
    options = KEYS | SHORT | options
    return sp.sbinary_bayes(formula or sample.formula, data, sample.listw, **options)


def assert_recovers(fit, truth):
    assert fit.converged
    assert ((fit.params - truth).abs() / fit.bse).dropna().max() < 3.5


def test_col_old_gives_the_reference_posterior(col_old):
    (case,) = reference("exact_col_old")["posterior"]
    fit = sp.sbinary_bayes(case["formula"], *col_old, prior=sp.Prior(coef_sd=1000), draws=5000)
    mean, sd = pd.Series(case["mean"]), pd.Series(case["sd"])
    assert ((fit.params - mean).abs() / sd).max() < 0.05
    np.testing.assert_allclose(fit.bse, sd, rtol=0.04)


def test_without_dependence_a_large_sample_gives_the_plain_probit():
    W = knn_weights(1500)
    data = probit_sample(W, lam=0)
    fit = sp.sbinary_bayes("y ~ x1 + x2", data, W, fixed={"lambda": 0}, **SHORT)
    plain = smf.probit("y ~ x1 + x2", data).fit(disp=False)
    assert ((fit.params[:3] - plain.params) / plain.bse).abs().max() < 0.2
    np.testing.assert_allclose(fit.bse[:3], plain.bse, rtol=0.12)


@pytest.mark.parametrize("model", ["SAR", "SEM"])
@pytest.mark.filterwarnings("ignore:The prior has a large say")
def test_the_papers_prior_matches_quadrature_in_the_restricted_model(model):
    sample = sp.simulate.panel(knn_weights(15), periods=6, coef=[0.8], lam=0, sigma2_unit=2)
    fixed = {"lambda" if model == "SAR" else "rho": 0}
    fit = fit_panel(sample, model=model, prior="paper", fixed=fixed, draws=8000)
    intercept, log_v = np.meshgrid(np.linspace(-2, 3, 61), np.linspace(-8, 5, 81))
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    index, v = intercept[..., None] + np.exp(log_v / 2)[..., None] * nodes, np.exp(log_v)
    density = -1.5 * log_v - (0.005 + 14 * intercept**2 / 2) / v
    for ones in sample.data.groupby("unit")["y"].sum():
        density += logsumexp(ones * log_ndtr(index) + (6 - ones) * log_ndtr(-index), -1, weights)
    mass = np.exp(density - logsumexp(density))
    draws = fit.draws["Intercept"], np.log(fit.draws["sigma2_unit"])
    for drawn, grid in zip(draws, (intercept, log_v), strict=True):
        assert drawn.mean() == pytest.approx((mass * grid).sum(), abs=0.06 * drawn.std())


@pytest.mark.parametrize("lam", [0.3, 0.6, 0.9])
def test_the_papers_design_is_recovered_with_default_settings(lam):
    X = np.random.default_rng(0).normal(-1, 1, (500, 2))
    sample = sp.simulate.panel(knn_weights(50), coef=[2, 1, 1], lam=lam, sigma2_unit=2, X=X)
    fit = sp.sbinary_bayes(sample.formula, sample.data, sample.listw, **KEYS)
    assert_recovers(fit, sample.truth)
    true_effects = sample.data.groupby("unit")["unit_effect"].first()
    assert fit.unit_effects["estimate"].corr(true_effects) > 0.6


def test_the_error_model_is_recovered():
    sample = sp.simulate.panel(knn_weights(150), periods=6, lam=0.6, model="SEM")
    assert_recovers(fit_panel(sample, model="SEM"), sample.truth)


def test_an_unbalanced_panel_with_changing_weights_is_recovered():
    rng, weights, frames = np.random.default_rng(0), {}, []
    effects = rng.standard_normal(150)
    for period in range(6):
        ids = np.sort(rng.choice(150, 110, replace=False))
        W, x = knn_weights(110, seed=period).toarray(), rng.standard_normal(110)
        latent = np.linalg.solve(np.eye(110) - 0.5 * W, x + effects[ids] + rng.normal(size=110))
        weights[period] = pd.DataFrame(W, ids, ids)
        frames.append(pd.DataFrame({"unit": ids, "time": period, "x": x, "y": latent > 0}))
    fit = sp.sbinary_bayes("y ~ x", pd.concat(frames), weights, **KEYS, **SHORT)
    assert_recovers(fit, pd.Series({"Intercept": 0, "x": 1, "lambda": 0.5, "sigma2_unit": 1}))
    assert fit.unit_effects["estimate"].corr(pd.Series(effects)) > 0.7


def test_correlated_effects_are_random_effects_with_the_unit_means_that_vary(panel):
    data = panel.data.assign(size=panel.data["unit"] % 7)
    formula = "y ~ x1 + size + time"
    fit = fit_panel(panel, data, formula=formula, effects="correlated")
    data["mean_x1"] = data.groupby("unit")["x1"].transform("mean")
    by_hand = fit_panel(panel, data, formula=f"{formula} + mean_x1")
    pd.testing.assert_frame_equal(fit.X, by_hand.X)
    assert ((fit.params - by_hand.params) / fit.bse).abs().max() < 0.25


def test_the_default_prior_ignores_units_and_origin(fit, col_old):
    data = col_old.data.assign(
        INC=1e6 * col_old.data["INC"], HOVAL=1e-6 * col_old.data["HOVAL"] + 1
    )
    moved = sp.sbinary_bayes(FORMULA, data, col_old.listw)
    assert ((moved.params * [0, 1e6, 1e-6, 1] - fit.params) / fit.bse)[1:].abs().max() < 0.12


def test_the_order_of_the_rows_changes_nothing(panel):
    shuffled = panel.data.sample(frac=1, random_state=0)
    first, second = fit_panel(panel), fit_panel(panel, shuffled)
    pd.testing.assert_frame_equal(first.draws, second.draws, check_exact=True)
    pd.testing.assert_series_equal(first.predict()[shuffled.index], second.predict())
    assert not first.draws.equals(fit_panel(panel, seed=1).draws)


def test_workers_and_backends_give_the_same_draws(panel):
    alone = fit_panel(panel, n_jobs=1)
    others = [fit_panel(panel, n_jobs=2)]
    with joblib.parallel_config(backend="loky", n_jobs=2, max_nbytes=0):
        others.append(fit_panel(panel))
    # Without a host, Dask looks for the machine's outward address.
    local = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with Client(processes=False, **local), joblib.parallel_config(backend="dask"):
        others.append(fit_panel(panel))
    for other in others:
        pd.testing.assert_frame_equal(other.draws, alone.draws, check_exact=True)
        pd.testing.assert_frame_equal(other.unit_effects, alone.unit_effects, check_exact=True)


def test_the_tables_summarise_the_draws(fit):
    draws, table = fit.draws, fit.tidy(0.1)
    assert draws.shape == (4000, 4) and draws.index.names == ["chain", "draw"]
    expected = [draws.mean(), draws.std(), draws.mean() / draws.std()]
    expected += [2 * np.minimum((draws < 0).mean(), (draws > 0).mean())]
    np.testing.assert_allclose(table.T, [*expected, draws.quantile(0.05), draws.quantile(0.95)])
    np.testing.assert_allclose(fit.vcov(), draws.cov())
    assert fit.converged and fit.unit_effects is None
    assert "uniform on (-1, 1)" in fit.summary() and "<0.0005" in fit.summary()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).draws, draws)


def test_arviz_reads_the_draws_and_agrees_on_the_diagnostics(fit):
    import arviz

    exported, ours = fit.to_arviz(), fit.diagnostics()
    assert list(ours) == ["r_hat", "ess_bulk", "ess_tail", "mcse", "geweke_p", "raftery_lewis_i"]
    assert ours.notna().all(axis=None)
    np.testing.assert_array_equal(exported.posterior["lambda"], fit.draws["lambda"].unstack())
    np.testing.assert_array_equal(exported.observed_data["CRIMED"], fit.y)
    for name in ours.index:
        theirs = [arviz.rhat(exported)[name], arviz.ess(exported)[name], arviz.mcse(exported)[name]]
        np.testing.assert_allclose(ours.loc[name, ["r_hat", "ess_bulk", "mcse"]], theirs, rtol=1e-3)


def test_names_that_xarray_cannot_hold_reach_arviz(col_old):
    data = col_old.data.assign(draw=col_old.data["INC"])
    fit = sp.sbinary_bayes("CRIMED ~ draw + I(HOVAL/10)", data, col_old.listw, **SHORT)
    posterior = fit.to_arviz().posterior
    np.testing.assert_allclose([float(v.mean()) for v in posterior.data_vars.values()], fit.params)


def test_traces_and_densities_show_each_chain(fit):
    trace, *densities = Figure().subplots(3)
    assert fit.plot(trace, kind="trace", terms="lambda") is trace
    np.testing.assert_array_equal(trace.lines[2].get_ydata(), fit.draws.loc[2, "lambda"])
    fit.plot(densities, kind="density", terms=["INC", "lambda"])
    x, density = densities[1].lines[3].get_data()
    assert np.trapezoid(density, x) == pytest.approx(1, abs=0.01)
    assert np.trapezoid(x * density, x) == pytest.approx(
        fit.draws.loc[3, "lambda"].mean(), abs=0.01
    )
    with pytest.raises(sp.InputError, match="1 axes for 4 parameters"):
        fit.plot(trace, kind="trace")


def test_fixed_parameters_stay_put(panel):
    fixed = {"x1": 1.1, "lambda": 0.3, "sigma2_unit": 0.7}
    fit = fit_panel(panel, fixed=fixed)
    assert fit.converged and fit.params[list(fixed)].to_dict() == fixed
    assert not fit.bse[list(fixed)].any() and not fit.vcov()["x1"].any()
    assert list(fit.diagnostics().index) == ["Intercept", "x2"]
    assert "x1 = 1.1, lambda = 0.3" in fit.summary()
    assert fit.impacts().indirect.loc["x1", "conf_low"] > 0


def test_short_chains_warn_and_say_so(col_old):
    with pytest.warns(sp.ConvergenceWarning, match="have not converged"):
        fit = sp.sbinary_bayes(FORMULA, *col_old, draws=10, burn=0, chains=1)
    assert not fit.converged and "have not converged" in fit.summary()


def test_ctrl_c_gives_a_fit_marked_incomplete(panel, monkeypatch):
    calls, sample = [], ProbitSampler.sample

    def interrupted(*args):
        calls.append(None)
        if len(calls) > 1:
            raise KeyboardInterrupt
        return sample(*args)

    monkeypatch.setattr(ProbitSampler, "sample", interrupted)
    with pytest.warns(sp.ConvergenceWarning, match="interrupted"):
        fit = fit_panel(panel, draws=100_000, chains=1)
    assert 100 < len(fit.draws) < 100_000 and not fit.converged
    assert "INCOMPLETE" in fit.summary()
    assert fit.predict().between(0, 1).all()


@pytest.mark.filterwarnings("ignore:The prior has a large say")
def test_the_tightest_prior_allowed_acts_as_a_fixed_value(col_old):
    prior = sp.Prior(coef_mean={"INC": -0.2}, coef_sd={"INC": 5e-8})
    tight = sp.sbinary_bayes(FORMULA, *col_old, prior=prior)
    held = sp.sbinary_bayes(FORMULA, *col_old, fixed={"INC": -0.2})
    assert ((tight.params - held.params) / tight.bse).abs().max() < 0.1


def test_an_overflow_is_an_error(col_old):
    with pytest.raises(sp.SpldvError, match="overflowed"):
        sp.sbinary_bayes(FORMULA, *col_old, fixed={"INC": 1e200}, draws=10, burn=200)


def test_separation_only_warns(col_old):
    with pytest.warns(sp.SpldvWarning, match="separat"):
        fit = sp.sbinary_bayes("CRIMED ~ CRIME", *col_old)
    assert fit.conf_int().loc["CRIME", "conf_low"] > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "sar"}, "'SAR', 'SEM'"),
        ({"effects": "fixed"}, "'random', 'correlated'"),
        ({"effects": "random"}, "observed more than once"),
        ({"prior": "flat"}, "'paper'"),
        ({"prior": sp.Prior(variance_shape=2)}, "no such parameter"),
        ({"fixed": {"rho": 0}}, "not a parameter"),
        ({"fixed": {"lambda": 1}}, "admissible"),
        ({"fixed": {"Intercept": 0, "INC": 0, "HOVAL": 0}}, "every coefficient"),
        ({"draws": 0}, "draws is 0"),
        ({"thin": 1.5}, "thin is 1.5"),
        ({"burn": -1}, "burn is -1"),
        ({"ndraw": 10}, "draws"),
    ],
)
def test_wrong_options_are_explained(options, message, col_old):
    with pytest.raises(sp.InputError, match=message):
        sp.sbinary_bayes(FORMULA, *col_old, **options)
