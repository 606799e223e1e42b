"""`sbinary_bayes` with unseen outcomes and past outcomes, and against the likelihood."""

import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from problems import knn_weights
from scipy.special import logsumexp, ndtr
from scipy.stats import multivariate_normal

import spldv_py as sp

KEYS = {"unit": "unit", "time": "time"}
SHORT = {"draws": 500, "burn": 200, "chains": 2}
FLAT = sp.Prior(coef_sd=100, variance_shape=1e-3, variance_scale=1e-3)
TRIPLE = np.array([[0, 0.2, 0.8], [0.3, 0, 0.7], [0.9, 0.1, 0]])


def hidden(data, share):
    return data.assign(y=data["y"].mask(np.random.default_rng(0).random(len(data)) < share))


def latent_moments(params, rows):
    """The mean and covariance of one triple's latent values over all its periods."""
    periods = len(rows) // 3
    B = np.kron(np.eye(periods), np.linalg.inv(np.eye(3) - params["lambda"] * TRIPLE))
    shared = params.get("sigma2_unit", 0) * np.kron(np.ones((periods, periods)), np.eye(3))
    index = params["Intercept"] + params["x1"] * rows["x1"]
    return B @ index, B @ (np.eye(len(rows)) + shared) @ B.T


def orthant(mean, covariance, y):
    """The probability of the outcomes that were seen, by SciPy's dense integral."""
    seen = ~np.isnan(y)
    sign = 2 * y[seen] - 1
    signed = covariance[np.ix_(seen, seen)] * np.outer(sign, sign)
    return multivariate_normal(cov=signed, seed=0).cdf(sign * mean[seen])


@pytest.fixture(scope="module")
def sample():
    return sp.simulate.panel(knn_weights(30), periods=5, coef=[0.2, 1], lam=0.4)


@pytest.fixture(scope="module")
def fit(sample):
    return sp.sbinary_bayes(sample.formula, sample.data, sample.listw, **KEYS, **SHORT)


def test_unseen_outcomes_give_the_posterior_of_the_seen_ones():
    """In separate triples with one outcome unseen, the likelihood is a bivariate normal's."""
    W = np.kron(np.eye(40), TRIPLE)
    data = sp.simulate.binary(W, coef=[0.2], lam=0.4).data
    data["y"] = data["y"].mask(np.arange(120) % 3 == 2)
    options = {"na_action": "latent", "prior": sp.Prior(coef_sd=1), "draws": 4000}
    fit = sp.sbinary_bayes("y ~ 1", data, W, **options)
    assert fit.nobs == 80 and len(fit.predict()) == 120

    intercepts, lams = np.linspace(-2, 3, 41), np.linspace(-0.98, 0.98, 50)
    density = np.tile(-(intercepts**2) / 2, (len(lams), 1))
    pairs, counts = np.unique(
        data["y"].to_numpy().reshape(40, 3)[:, :2], axis=0, return_counts=True
    )
    for row, lam in zip(density, lams, strict=True):
        B = np.linalg.inv(np.eye(3) - lam * TRIPLE)[:2]
        for sign, count in zip(2 * pairs - 1, counts, strict=True):
            normal = multivariate_normal(cov=B @ B.T * np.outer(sign, sign))
            row += count * np.log(normal.cdf(np.outer(intercepts, sign * B.sum(axis=1))) + 1e-300)
    mass = np.exp(density - logsumexp(density))
    for name, grid in {"Intercept": intercepts, "lambda": lams[:, None]}.items():
        mean = (mass * grid).sum()
        assert fit.params[name] == pytest.approx(mean, abs=0.06 * fit.bse[name])
        assert fit.bse[name] == pytest.approx(np.sqrt((mass * (grid - mean) ** 2).sum()), rel=0.05)


@pytest.mark.parametrize("periods", [1, 2])
def test_an_unseen_row_is_predicted_given_all_that_was_seen(periods):
    W, variance = np.kron(np.eye(100), TRIPLE), 1.0 if periods > 1 else None
    data = sp.simulate.panel(W, periods=periods, coef=[0, 1], lam=0.4, sigma2_unit=variance).data
    data["y"] = data["y"].mask((data["unit"] % 3 == 2) & (data["time"] == periods))
    fit = sp.sbinary_bayes("y ~ x1", data, W, na_action="latent", **KEYS, **SHORT)
    table = fit.predict(conditional=True, se=True)
    assert_allclose(table["estimate"], fit.predict(data, conditional=True))
    assert table.eval("conf_low < estimate < conf_high").all()
    for _, rows in data.query("unit < 18").groupby(data["unit"] // 3):
        y, moments = rows["y"].to_numpy(), latent_moments(fit.params, rows)
        exact = orthant(*moments, np.r_[y[:-1], 1]) / orthant(*moments, y)
        # EP's own error, with so few and such close neighbours.
        assert table.loc[rows.index[-1], "estimate"] == pytest.approx(exact, abs=0.025)


@pytest.mark.parametrize(
    ("drawn", "fitted"),
    [
        ({}, {"effects": "random"}),
        ({"model": "SEM"}, {"effects": "correlated", "model": "SEM", "na_action": "latent"}),
        ({"dynamic": {"previous": 0.6, "initial": 0.3}}, {"effects": "random", "dynamic": True}),
        (
            {"dynamic": {"lag_previous": 0.5}, "sigma2_unit": None},
            {"effects": None, "dynamic": True},
        ),
    ],
    ids=["random", "unseen", "dynamic", "pooled dynamic"],
)
def test_under_a_flat_prior_the_posterior_agrees_with_maximum_likelihood(drawn, fitted):
    sample = sp.simulate.panel(knn_weights(200), periods=6, coef=[-0.2, 0.8], lam=0.4, **drawn)
    data = hidden(sample.data, 0.25) if "na_action" in fitted else sample.data
    model = sample.formula, data, sample.listw
    prior = FLAT if fitted["effects"] else sp.Prior(coef_sd=100)
    bayes = sp.sbinary_bayes(*model, prior=prior, **KEYS, **SHORT, **fitted)
    likelihood = sp.sbinary_ris(*model, likelihood="corrected", **KEYS, **fitted)
    pd.testing.assert_frame_equal(bayes.X, likelihood.X)
    assert bayes.converged and bayes.nobs == likelihood.nobs
    # The variance's posterior is skewed, and then the median is the nearer to the mode.
    assert ((bayes.draws.median() - likelihood.params) / bayes.bse).abs().max(skipna=False) < 0.35
    # Its logarithm is nearly normal, so the spreads are compared on that scale.
    spread = bayes.bse.copy()
    if fitted["effects"]:
        variance = "sigma2_unit"
        spread[variance] = np.log(bayes.draws[variance]).std() * likelihood.params[variance]
    assert_allclose(spread, likelihood.bse, rtol=0.15)
    assert ((bayes.params - sample.truth) / bayes.bse).abs().max() < 3.5
    assert likelihood.llf - 0.2 < bayes.llf < likelihood.llf + 0.02
    ours, theirs = bayes.impacts().total, likelihood.impacts(type="delta").total
    assert ((ours.estimate - theirs.estimate) / theirs.std_error).abs().max(skipna=False) < 0.35
    if fitted["effects"]:
        assert (bayes.unit_effects - likelihood.unit_effects)["estimate"].std() < 0.05


def test_llf_is_the_probability_of_the_outcomes_at_the_posterior_mean():
    W = np.kron(np.eye(8), TRIPLE)
    data = hidden(sp.simulate.panel(W, periods=2, coef=[0, 1], lam=0.4).data, 0.2)
    fixed = {"sigma2_unit": 0.5}
    fit = sp.sbinary_bayes("y ~ x1", data, W, na_action="latent", fixed=fixed, **KEYS, **SHORT)
    exact = sum(
        math.log(orthant(*latent_moments(fit.params, rows), rows["y"].to_numpy()))
        for _, rows in data.groupby(data["unit"] // 3)
    )
    assert fit.llf == pytest.approx(exact, abs=0.03)
    assert fit.aic == pytest.approx(6 - 2 * fit.llf)
    assert fit.bic == pytest.approx(3 * math.log(data["y"].count()) - 2 * fit.llf)
    assert fit.glance().loc[0, "bic"] == fit.bic


def test_without_dependence_llf_is_the_plain_probits(col_old):
    fit = sp.sbinary_bayes("CRIMED ~ INC", *col_old, fixed={"lambda": 0}, **SHORT)
    assert "_llf" not in vars(fit) and "Median" in fit.summary() and "_llf" not in vars(fit)
    plain = smf.probit("y ~ INC", col_old.data.assign(y=fit.y))
    assert fit.llf == pytest.approx(plain.loglike(fit.params[:2].to_numpy()))
    assert fit.predict().mean() == pytest.approx(ndtr(fit.X @ fit.params[:2]).mean(), abs=0.02)


def test_a_gap_in_a_dynamic_panel_is_named(sample):
    data = sample.data.query("not (unit == 7 and time == 3)")
    with pytest.raises(sp.InputError, match="there is a gap"):
        sp.sbinary_bayes(sample.formula, data, sample.listw, dynamic=True, **KEYS)


def test_the_summary_has_medians(fit):
    (row,) = [line for line in str(fit.summary()).splitlines() if line.startswith("sigma2_unit")]
    mean, median = map(float, row.split()[1:3])
    draws = fit.draws["sigma2_unit"]
    assert (mean, median) == pytest.approx((draws.mean(), draws.median()), abs=1e-4)


def test_the_draws_of_unit_effects_reach_arviz(sample):
    data = sample.data.assign(unit=sample.data["unit"].map("u{}".format))
    ids = data["unit"].unique()
    listw = pd.DataFrame(sample.listw.toarray(), ids, ids)
    fit = sp.sbinary_bayes(sample.formula, data, listw, **KEYS, burn=200)
    exported, table = fit.to_arviz(), fit.unit_effects
    effects = exported["unit_effects"]["effect"]
    assert effects.dims == ("chain", "draw", "unit") and list(effects["unit"]) == list(ids)
    assert_allclose(effects.quantile([0.025, 0.975], ["chain", "draw"]).T, table.iloc[:, 2:])
    # Only in the same draw is a high intercept offset by low effects.
    intercept = exported["posterior"]["Intercept"].sel(draw=effects["draw"])
    assert np.corrcoef(np.ravel(intercept), np.ravel(effects.mean("unit")))[0, 1] < -0.7


@pytest.mark.parametrize("estimator", ["bayes", "likelihood"])
def test_unit_effects_are_plotted_unit_by_unit(fit, sample, estimator):
    if estimator == "likelihood":
        fit = sp.sbinary_ris(sample.formula, sample.data, sample.listw, effects="random", **KEYS)
    for sort, table in {
        False: fit.unit_effects,
        True: fit.unit_effects.sort_values("estimate"),
    }.items():
        ax = fit.plot_unit_effects(Figure().subplots(), sort=sort)
        assert [label.get_text() for label in ax.get_xticklabels()] == list(map(str, table.index))
        assert_array_equal(ax.lines[-1].get_ydata(), table["estimate"])
        assert_array_equal(np.array(ax.collections[0].get_segments())[:, :, 1], table.iloc[:, 2:])


def test_a_systems_unit_effects_are_told_apart_by_outcome():
    sample = sp.simulate.system(knn_weights(20), periods=4)
    with pytest.warns(sp.ConvergenceWarning):
        fit = sp.sbinary_system(
            sample.formula, sample.data, sample.listw, **KEYS, draws=20, burn=20
        )
    effects = fit.to_arviz()["unit_effects"]["effect"]
    assert_allclose(effects.mean(["chain", "draw"]).to_series(), fit.unit_effects["estimate"])
    ax = fit.plot_unit_effects(Figure().subplots(), sort=False)
    assert_array_equal(ax.lines[-1].get_ydata(), fit.unit_effects.loc["y2", "estimate"])


def test_a_model_without_unit_effects_has_none_to_plot(col_old):
    with pytest.raises(sp.InputError, match="no unit effects"):
        sp.sbinary_ris("CRIMED ~ INC", *col_old).plot_unit_effects()
