"""`scount` against exact optima, statsmodels, lme4 and dense quadrature."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from oracles import counts as oracle
from problems import DATA, knn_weights, reference
from scipy import sparse
from scipy.stats import chi2

import spldv_py as sp
from spldv_py.errors import EstimateWarning
from spldv_py.estimators.likelihood.correction import pair_correction
from spldv_py.estimators.likelihood.ep_likelihood import EPPoint

NO_DEPENDENCE = {"lambda": 0, "sigma": 0}


@cache
def sids():
    data, listw = sp.datasets.load_sids()
    return data.assign(region=np.arange(100) // 5), listw


def sample(family="poisson", n=300, intercept=0.3, lam=0.5, sigma=0.5, alpha=0.0, size=1, seed=0):
    rng, W = np.random.default_rng(seed), knn_weights(n)
    x, size = rng.standard_normal(n), np.broadcast_to(size, n)
    right = intercept + 0.5 * x + sigma * rng.standard_normal(n)
    latent = np.linalg.solve(np.eye(n) - lam * W.toarray(), right)
    if family == "binomial":
        y = rng.binomial(size, 1 / (1 + np.exp(-latent)))
    else:
        y = rng.poisson(size * np.exp(latent) * (rng.gamma(1 / alpha, alpha, n) if alpha else 1))
    return pd.DataFrame({"y": y, "x": x, "size": size, "g": np.arange(n) % (n // 4)}), W


def even(mean):
    """Counts that vary less than a Poisson's, so that nothing is left for σ or α."""
    data, W = sample()
    return data.assign(y=np.round(mean * np.exp(0.5 * data.x + 0.2 * (W @ data.x)))), W


@pytest.mark.parametrize("case", reference("exact_counts"), ids=lambda case: case["name"])
def test_the_exact_optimum(case):
    problem = sids() if case["name"].startswith("sids") else sp.datasets.load_col_old()
    fit = sp.scount(case["formula"], *problem, **case["options"])
    coef, errors = pd.Series(case["coef"]), pd.Series(case["se"])
    assert fit.converged
    assert ((fit.params[coef.index] - coef) / errors).abs().max() < 0.02
    assert_allclose(fit.bse[coef.index], errors, rtol=0.03)
    assert fit.llf == pytest.approx(case["loglik"], abs=0.01)
    by_ep = sp.scount(case["formula"], *problem, **case["options"], likelihood="ep")
    assert by_ep.llf == pytest.approx(case["ep_loglik"], abs=1e-3)


@pytest.mark.parametrize("scale", [1, 100_000])
def test_without_dependence_or_error_it_is_the_poisson_glm(scale):
    data, W = sample(sigma=0, lam=0, size=scale * np.arange(1, 301) / 100)
    fit = sp.scount("y ~ x", data, W, exposure="size", fixed=NO_DEPENDENCE)
    glm = smf.glm("y ~ x", data, family=sm.families.Poisson(), exposure=data["size"]).fit()
    assert ((fit.params - glm.params) / glm.bse).abs().max() < 1e-4
    assert_allclose(fit.bse[:2], glm.bse, rtol=1e-4)
    assert fit.llf == pytest.approx(glm.llf, abs=1e-3)
    assert_allclose(fit.predict(), glm.fittedvalues, rtol=1e-5)
    assert_allclose(fit.residuals("pearson"), glm.resid_pearson, atol=1e-4)
    assert_allclose(fit.residuals("generalized"), glm.resid_response, atol=1e-4 * scale**0.5)


def test_the_glm_s_likelihood_holds_for_large_counts_that_it_fits_badly():
    data, W = sample(size=3000)
    fit = sp.scount("y ~ x", data, W, fixed=NO_DEPENDENCE)
    glm = smf.glm("y ~ x", data, family=sm.families.Poisson()).fit()
    assert fit.llf == pytest.approx(glm.llf, abs=1e-3)


def test_without_dependence_or_error_it_is_the_binomial_glm():
    formula, (data, listw) = "cbind(SID74, BIR74 - SID74) ~ NW", sids()
    fit = sp.scount(formula, data, listw, family="binomial", fixed=NO_DEPENDENCE)
    glm = smf.glm("SID74 + I(BIR74 - SID74) ~ NW", data, family=sm.families.Binomial()).fit()
    assert_allclose(fit.params[:2], glm.params, rtol=1e-6)
    assert_allclose(fit.bse[:2], glm.bse, rtol=1e-5)
    assert fit.llf == pytest.approx(glm.llf, abs=1e-5)


def test_without_dependence_or_error_it_is_the_negative_binomial_regression():
    data, listw = sids()
    fit = sp.scount(
        "SID74 ~ NW", data, listw, family="negbin", exposure="BIR74", fixed=NO_DEPENDENCE
    )
    model = smf.negativebinomial("SID74 ~ NW", data, exposure=data["BIR74"])
    plain = model.fit([-6.8, 1.9, 0.05], method="newton", disp=0)
    assert_allclose(fit.params[plain.params.index], plain.params, rtol=1e-4)
    assert_allclose(fit.bse[plain.params.index], plain.bse, rtol=2e-3)
    assert fit.llf == pytest.approx(plain.llf, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("poisson_by_row", "SID74 ~ NW + offset(log(BIR74))", {"fixed": {"lambda": 0}}),
        ("poisson_by_region", "SID74 ~ NW + offset(log(BIR74))", {}),
        ("binomial_by_region", "cbind(SID79, BIR79 - SID79) ~ NW", {"family": "binomial"}),
    ],
)
def test_without_dependence_it_is_glmer(name, formula, options):
    known = json.loads((DATA / "r_fits" / "counts.json").read_text())[name]
    grouped = {} if "fixed" in options else {"groups": "region", "fixed": NO_DEPENDENCE}
    fit = sp.scount(formula, *sids(), **options, **grouped)
    last = fit.params.index[-1]
    spread = known["variance"] if grouped else known["variance"] ** 0.5
    assert np.abs((fit.params[:2] - known["coef"]) / known["se"]).max() < 0.01
    assert fit.params[last] == pytest.approx(spread, abs=0.02 * fit.bse[last])
    assert_allclose(fit.bse[:2], known["se"], rtol=0.02)


@pytest.mark.parametrize("family", ["poisson", "negbin", "binomial"])
def test_the_likelihood_and_the_smoothed_rates_equal_a_dense_quadrature(family):
    W, x = knn_weights(5, 2), np.array([0.3, -1.0, 0.8, 0.1, 1.5])
    data = pd.DataFrame({"y": [0, 2, 7, np.nan, 1], "x": x, "size": [3.0, 9, 12, 5, 2]})
    theta = {"Intercept": -0.6, "x": 0.5, "lambda": 0.4, "rho": 0.3, "sigma": 0.6}
    theta |= {"alpha": 0.3} if family == "negbin" else {}
    options = {"trials" if family == "binomial" else "exposure": "size", "na_action": "latent"}
    fit = sp.scount("y ~ x", data, W, family=family, model="SARAR", fixed=theta, **options)

    B, R = (np.linalg.inv(np.eye(5) - value * W.toarray()) for value in (0.4, 0.3))

    def log_site(latent):
        given = data.y.to_numpy(), latent, data["size"].to_numpy(), theta.get("alpha", 0)
        return np.nan_to_num(oracle.log_probability(family, *given))

    llf, points, shares = oracle.posterior(log_site, B @ (0.5 * x - 0.6), 0.36 * B @ R @ R.T @ B.T)
    assert fit.llf == pytest.approx(llf, abs=5e-4)
    rates, smoothed = 1 / (np.exp(-points) + (family == "binomial")), fit.smoothed()
    assert_allclose(smoothed["estimate"], shares @ rates, rtol=3e-3)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("poisson", {"model": "SARAR"}),
        ("negbin", {"scale": "x"}),
        ("binomial", {"groups": "g", "trials": "size"}),
    ],
)
def test_the_derivatives_equal_finite_differences(family, options):
    data, W = sample(family, n=80, size=4, alpha=0.3)
    model = sp.scount("y ~ x", data, W, family=family, maxiter=0, **options)._model
    phi = np.linspace(0.3, 0.6, len(model.parameters))
    point, step = EPPoint.exact(model, phi), 1e-4
    pairs = [
        [EPPoint.exact(model, phi + x * move) for x in (step, -step)] for move in np.eye(len(phi))
    ]

    def slopes(of):
        return np.array([(of(up) - of(down)) / (2 * step) for up, down in pairs])

    assert_allclose(point.gradient, slopes(lambda at: at.value), atol=1e-4)
    assert_allclose(point.scores().sum(axis=0), point.gradient, atol=1e-5)
    scale = np.abs(point.information.diagonal()) ** -0.5
    missed = (point.information + slopes(lambda at: at.gradient)) * np.outer(scale, scale)
    assert np.abs(missed).max() < 0.02
    expected = slopes(lambda at: pair_correction(at).value)
    assert_allclose(
        pair_correction(point).gradient, expected, atol=max(0.1 * np.abs(expected).max(), 1e-3)
    )


@pytest.mark.parametrize(
    ("family", "design"),
    [
        ("poisson", {"intercept": -1.6, "sigma": 0.8}),
        ("poisson", {"intercept": 7.0, "sigma": 0.01}),
        ("poisson", {"intercept": 0.5, "lam": -0.6, "sigma": 2.0}),
        ("negbin", {"intercept": 1.0, "lam": 0.7, "alpha": 0.4}),
        ("binomial", {"intercept": -4.0, "size": 20_000}),
    ],
)
def test_the_truth_is_recovered_from_rare_events_to_millions(family, design):
    data, W = sample(family, n=1000, **design)
    trials = {"trials": "size"} if family == "binomial" else {}
    fit, known = sp.scount("y ~ x", data, W, family=family, **trials), {"lam": 0.5, "sigma": 0.5}
    known |= design
    truth = [known["intercept"], 0.5, known["lam"], known["sigma"], known.get("alpha")]
    assert fit.converged
    assert ((fit.params - truth[: len(fit.params)]) / fit.bse).abs().max() < 4.5


@pytest.mark.parametrize("seed", range(6))
def test_a_negative_binomial_climbs_the_ridge_that_huge_counts_leave_between_sigma_and_alpha(seed):
    data, W = sample(intercept=6.0, seed=seed)
    fit = sp.scount("y ~ x", data, W, family="negbin")
    assert fit.converged and fit.llf > sp.scount("y ~ x", data, W).llf - 0.1


@pytest.mark.parametrize("mean", [3, 1e6])
def test_a_sigma_of_zero_is_the_lag_in_the_mean(mean):
    data, W = even(mean)
    fit = (
        sp.scount("y ~ x", data, W, fixed={"sigma": 0})
        if mean > 10
        else sp.scount("y ~ x", data, W)
    )
    assert fit.converged and fit.params["sigma"] == fit.bse["sigma"] == 0
    Z, lam = sm.add_constant(data.x), fit.params["lambda"]

    def glm(lam):
        spread = np.linalg.solve(np.eye(len(Z)) - lam * W.toarray(), Z)
        return sm.GLM(data.y, spread, sm.families.Poisson()).fit()

    here, beside = glm(lam), [glm(lam + x * fit.bse["lambda"]).llf for x in (-0.1, 0.1)]
    assert fit.llf == pytest.approx(here.llf, rel=1e-4)
    assert_allclose(here.llf - np.array(beside), 0.005, atol=5e-4)


def test_zeros_are_reported_as_ordinary_estimates():
    fit = sp.scount("y ~ x", *even(3), family="negbin")
    assert (fit.params[["sigma", "alpha"]] == 0).all()
    assert "sigma is estimated at zero" in str(fit.summary())
    assert "alpha is estimated at zero" in str(fit.summary())
    assert fit.llf == pytest.approx(sp.scount("y ~ x", *even(3), fixed={"sigma": 0}).llf, abs=1e-5)
    assert fit.impacts().total["std_error"].item() > 0
    assert (fit.smoothed().eval("conf_high > conf_low")).all()
    assert np.isfinite(fit.estfun()).all(axis=None)


@pytest.mark.parametrize("zero", ["sigma", "alpha"])
def test_an_estimate_of_zero_has_the_profiles_interval_and_widens_its_rivals(zero):
    data, W = even(30)
    # Only sigma is shared by neighbours, and only alpha gives the log a long left tail.
    noise = np.random.default_rng(0).exponential(0.4, len(data))
    noise = noise + 2 * (W @ noise) if zero == "alpha" else W @ noise - noise
    data["y"] = np.round(data["y"] * np.exp(noise))
    fit = sp.scount("y ~ x", data, W, family="negbin", fixed={"lambda": 0.3})
    held = sp.scount("y ~ x", data, W, family="negbin", fixed={"lambda": 0.3, zero: 0})
    (low, high), rival = fit.conf_int().loc[zero], "alpha" if zero == "sigma" else "sigma"
    assert fit.params[zero] == low == 0 < high < fit.conf_int(0.01)["conf_high"][zero]
    at_end = sp.scount("y ~ x", data, W, family="negbin", fixed={"lambda": 0.3, zero: high})
    assert fit.llf - at_end.llf == pytest.approx(1.92, abs=0.02)
    moved = (at_end.params - fit.params)[rival] / 1.96
    assert fit.bse[rival] ** 2 - held.bse[rival] ** 2 == pytest.approx(moved**2, rel=0.1)
    assert f"{high:.2f}" in str(fit.summary(2)).split(f"\n{zero} ")[1].splitlines()[0]


def test_the_profile_of_a_sigma_at_zero_falls_by_the_right_amount():
    data, W = even(3)
    held = {"Intercept": np.log(3), "x": 0.5, "lambda": 0}
    fit = sp.scount("y ~ x", data, W, fixed=held)
    low, high = fit.conf_int(profile=True).loc["sigma"]
    at_end = sp.scount("y ~ x", data, W, fixed=held | {"sigma": high})
    assert low == 0 and fit.llf - at_end.llf == pytest.approx(1.92, abs=0.02)


@pytest.mark.filterwarnings("ignore:Some units are islands")
def test_islands_make_the_unit_of_the_exposure_matter_unless_they_have_a_dummy():
    data, W = sample(intercept=-3, size=1000)
    data["island"] = data.index < 10
    W = sparse.csr_array(W * ~data[["island"]].to_numpy())
    with pytest.warns(EstimateWarning, match="unit of the exposure"):
        sp.scount("y ~ x", data, W, exposure="size")
    fits = [sp.scount("y ~ x + island", data, W, exposure=size) for size in (1000, 2)]
    assert_allclose(*(fit.params[["x", "lambda", "sigma"]] for fit in fits), atol=1e-3)


def test_without_an_error_its_parameters_are_not_reported():
    with pytest.warns(EstimateWarning, match="no error term, so rho, scale~x"):
        fit = sp.scount("y ~ x", *even(3), model="SARAR", scale="x")
    assert fit.tidy().loc[["rho", "scale~x"]].isna().all(axis=None)
    assert fit.params[["rho", "scale~x"]].isna().all()
    plain = sp.scount("y ~ x", *even(3))
    assert_allclose(fit.predict(), plain.predict(), rtol=1e-4)
    assert_allclose(
        fit.impacts(type="delta").tidy(), plain.impacts(type="delta").tidy(), 1e-2, 1e-9
    )


def test_without_an_error_a_lag_of_a_mere_intercept_is_not_reported():
    data, W = sample()
    data["y"] = 2 + data.index % 2
    with pytest.warns(EstimateWarning, match="no error term, so lambda"):
        fit = sp.scount("y ~ 1", data, W)
    assert np.isnan(fit.params["lambda"])
    assert fit.params["Intercept"] == pytest.approx(np.log(2.5), abs=1e-5)
    assert fit.bse["Intercept"] == pytest.approx(data.y.sum() ** -0.5, rel=1e-3)
    held = sp.scount("y ~ 1", data, W, fixed={"Intercept": np.log(2.5) / 2, "sigma": 0})
    assert held.params["lambda"] == pytest.approx(0.5, abs=1e-4)


def test_sigma_can_vanish_beside_group_effects():
    data, W = even(8)
    data["y"] = np.round(
        data.y * np.exp(0.5 * np.random.default_rng(0).standard_normal(75))[data.g]
    )
    fit = sp.scount("y ~ x", data, W, groups="g", fixed={"lambda": 0})
    assert fit.converged and fit.params["sigma"] == 0
    assert fit.params["sigma2_g"] == pytest.approx(0.25, abs=0.12)
    assert np.isfinite(fit.impacts().direct).all(axis=None)


def test_single_trials_hold_sigma_at_one_and_say_so():
    data, listw = sp.datasets.load_col_old()
    data = data.assign(level=np.where(data.CRIMED, "risky", "calm"))
    fit = sp.scount("level ~ INC + HOVAL", data, listw, family="binomial")
    assert fit.params["sigma"] == 1 and "sigma is held at 1" in str(fit.summary())
    assert fit.llf == pytest.approx(reference("exact_counts")[3]["loglik"], abs=0.01)
    assert fit.model.link == "logit" and "auc" in fit.goodness()


def test_the_likelihood_ratio_test_allows_for_the_boundary():
    options = {"exposure": "BIR74", "fixed": NO_DEPENDENCE}
    poisson, negbin = (
        sp.scount("SID74 ~ NW", *sids(), family=x, **options) for x in ("poisson", "negbin")
    )
    test = sp.lr_test(poisson, negbin)
    assert test.p_value == pytest.approx(chi2.sf(test.statistic, 1) / 2)
    with pytest.raises(sp.InputError, match="exposure"):
        sp.lr_test(sp.scount("SID74 ~ 1", *sids(), fixed=NO_DEPENDENCE), negbin)


def test_past_counts_enter_on_the_scale_of_the_rate():
    data, W = sample(n=60, size=np.arange(60) % 7 + 1.0)
    frames = [
        sample(n=60, size=data["size"] + t, seed=t)[0].assign(t=t, i=range(60)) for t in range(3)
    ]
    panel, keys = (
        pd.concat(frames, ignore_index=True),
        {"unit": "i", "time": "t", "exposure": "size"},
    )
    fit = sp.scount("y ~ x", panel, W, dynamic=True, **keys)
    rates = np.log((panel.y + 0.5) / panel["size"]).to_numpy().reshape(3, 60)[:-1]
    by_hand = panel[60:].assign(own=rates.ravel())
    assert_allclose(
        fit.params, sp.scount("y ~ x + own | own", by_hand, W, **keys).params, atol=1e-6
    )
    assert np.isfinite(fit.vcov("bootstrap", reps=3, n_jobs=1)).all(axis=None)


def test_a_binomial_s_bootstrap_draws_successes_from_each_row_s_trials():
    data, W = sample("binomial", size=np.arange(300) % 7 + 1)
    start = {"Intercept": 0.3, "x": 0.5}
    options = {"family": "binomial", "trials": "size", "fixed": NO_DEPENDENCE, "maxiter": 0}
    fit, rng = sp.scount("y ~ x", data, W, start=start, **options), np.random.default_rng(0)
    drawn = np.array([fit._model.draw(fit.params.to_numpy(), rng).y for _ in range(200)])
    size, chance = data["size"].to_numpy(), 1 / (1 + np.exp(-0.3 - 0.5 * data["x"].to_numpy()))
    scores = (drawn - size * chance) / np.sqrt(size * chance * (1 - chance))
    assert np.isin(drawn, range(8)).all() and (drawn <= size).all()
    assert np.abs(scores.mean(axis=0)).max() < 6 / np.sqrt(200)
    assert scores.var() == pytest.approx(1, abs=0.05)


def test_a_scale_without_overdispersion_to_act_on_is_called_undetermined():
    rng, n = np.random.default_rng(0), 150
    data = {"y": rng.poisson(2.0, n), "x": rng.standard_normal(n), "z": rng.standard_normal(n)}
    held = {"sigma": 0.01, "lambda": 0}
    with pytest.warns(sp.SpldvWarning) as caught:
        sp.scount("y ~ x", data, knn_weights(n), scale="z", fixed=held)
    assert any("next to nothing about the terms of scale" in str(x.message) for x in caught)
