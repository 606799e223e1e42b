"""`sbinary_system` through its public interface."""

import pickle
import re
import warnings
from ast import literal_eval

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from problems import knn_weights
from scipy import sparse
from scipy.stats import multivariate_normal

import spldv_py as sp
from spldv_py.postestimation.system.probabilities import orthant_probabilities

KEYS = {"unit": "unit", "time": "time"}
PAPER = {"sigma2_unit": [1, 1.25], "cov_unit": 0.4}
SMALL = sp.simulate.system(knn_weights(30, 3), periods=3, coef=[[0, 1], [0, -1, 0.5]])


def ring(n):
    """Five neighbours before and five behind."""
    rows = np.repeat(np.arange(n), 10)
    columns = (rows + np.tile(np.r_[-5:0, 1:6], n)) % n
    return sparse.csr_array((np.full(10 * n, 0.1), (rows, columns)))


def fit(sample, **options):
    return sp.sbinary_system(sample.formula, sample.data, sample.listw, **KEYS | options)


def short(formulas=SMALL.formula, data=SMALL.data, listw=SMALL.listw, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sp.ConvergenceWarning)
        run = {"draws": 20, "burn": 20, "chains": 2}
        return sp.sbinary_system(formulas, data, listw, **KEYS | run | options)


def assert_recovers(found, sample):
    assert list(found.params.index) == list(sample.truth.index)
    scores = (found.params - sample.truth) / found.bse
    assert scores.abs().max() < 3.5, scores


def test_the_defaults_converge_on_the_papers_design():
    sample = sp.simulate.system(ring(200), lam=[0.4, 0.6], **PAPER)
    found = fit(sample)
    assert found.converged
    assert_recovers(found, sample)
    truth = sample.data.groupby("unit")["unit_effect_y2"].first()
    assert found.unit_effects.loc["y2", "estimate"].corr(truth) > 0.7


def test_cross_lags_are_recovered_and_stay_stable():
    lam = [[0.3, 0.5], [-0.3, 0.4]]
    sample = sp.simulate.system(knn_weights(200), lam=lam, same_regressors=False, **PAPER)
    found = fit(sample, cross_lags=True, chains=2, burn=400)
    assert_recovers(found, sample)
    assert (found.draws.filter(like="y1~lambda").abs().sum(axis=1) < 1).all()
    assert found.conf_int().loc["y2~lambda_y1", "conf_high"] < 0


def test_three_equations_on_a_cross_section():
    corr = [[1, 0.5, -0.3], [0.5, 1, 0.1], [-0.3, 0.1, 1]]
    coef = [[0, 1], [0.3, -0.5], [-0.2, 0.7]]
    sample = sp.simulate.system(knn_weights(700), periods=1, coef=coef, corr=corr)
    found = fit(sample, unit=None, time=None, chains=2, burn=400)
    assert_recovers(found, sample)
    assert found.unit_effects is None
    a, b, c = found.draws.filter(like="corr").to_numpy().T
    assert (1 + 2 * a * b * c - a**2 - b**2 - c**2 > 0).all()


def test_each_pair_uses_its_own_weights():
    pairs = {("y1", "y2"): knn_weights(60, 2, seed=3), ("y2", "y2"): knn_weights(60, 3, seed=4)}
    sample = sp.simulate.system(
        knn_weights(60), periods=12, lam=[[0.2, 0.6], [0, 0.5]], sigma2_unit=0,
        same_regressors=False, pair_weights=pairs,
    )  # fmt: skip
    found = short(
        sample.formula, sample.data, sample.listw, cross_lags=True, pair_weights=pairs,
        effects=None, draws=400, burn=200, chains=1,
    )  # fmt: skip
    assert_recovers(found, sample)
    assert found.conf_int().loc["y1~lambda_y2", "conf_low"] > 0.3


def test_independent_equations_agree_with_separate_fits():
    sample = sp.simulate.system(knn_weights(150), coef=[[0.3, 1], [0, -0.7]], corr=0)
    together = fit(sample, chains=2, burn=400).tidy()
    for outcome, formula in zip(("y1", "y2"), sample.formula, strict=True):
        alone = sp.sbinary_bayes(formula, sample.data, sample.listw, chains=2, **KEYS).tidy()
        names = [f"{outcome}~{name}" for name in alone.index[:-1]] + [f"sigma2_unit({outcome})"]
        found = together.loc[names].set_axis(alone.index)
        assert ((found["estimate"] - alone["estimate"]).abs() < 0.3 * alone["std_error"]).all()
        assert_allclose(found["std_error"], alone["std_error"], rtol=0.2)


def test_unit_means_remove_the_bias_of_correlated_effects():
    rng, n = np.random.default_rng(1), 200  # the simulator has stream 0
    x = rng.normal(size=(4, n)) + rng.normal(size=n)
    X = pd.DataFrame({"x": x.ravel(), "level": np.tile(x.mean(axis=0), 4)})
    sample = sp.simulate.system(ring(n), periods=4, coef=[[0, 0.5, 1], [0, -0.5, 1]], X=X)
    found = short(
        ["y1 ~ x", "y2 ~ x"], sample.data, sample.listw, effects="correlated", draws=400, burn=200
    )
    truth = sample.truth.rename(lambda name: name.replace("level", "mean_x"))
    assert ((found.params - truth) / found.bse).abs().max(skipna=False) < 3.5


def test_a_high_correlation_mixes_with_one_pass_an_iteration():
    sample = sp.simulate.system(knn_weights(400), periods=1, coef=[[0, 1], [0, 1]], corr=0.9)
    found = fit(sample, chains=2, burn=300, draws=5000)  # too short a burn-in to add passes
    assert found.diagnostics().loc["corr(y1,y2)", "ess_bulk"] > 400


def test_an_unbalanced_panel_with_weights_by_period():
    n, rng = 120, np.random.default_rng(0)
    weights = {period: knn_weights(n, seed=period) for period in range(6)}
    effects, frames = rng.normal(size=(2, n)), []
    for period, W in weights.items():
        present = np.flatnonzero(rng.random(n) < 0.85)
        block = W.toarray()[np.ix_(present, present)]
        block /= np.maximum(block.sum(axis=1, keepdims=True), 1e-300)
        x = rng.normal(size=len(present))
        errors = multivariate_normal(cov=[[1, -0.4], [-0.4, 1]]).rvs(len(present), rng).T
        index = np.outer([1, -1], x) + effects[:, present] + errors
        y1, y2 = np.linalg.solve(np.eye(len(present)) - 0.5 * block, index.T).T > 0
        frames.append(pd.DataFrame({"unit": present, "time": period, "x": x, "y1": y1, "y2": y2}))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*neighbour")
        found = short(["y1 ~ x", "y2 ~ x"], pd.concat(frames), weights, draws=500, burn=200)
    truth = [0, 1, 0.5, 0, -1, 0.5, -0.4, 1, 1, 0]
    assert ((found.params - truth) / found.bse).abs().max() < 3.5


def test_the_draws_depend_on_the_seed_alone():
    draws = short().draws
    assert short(n_jobs=1).draws.equals(draws)
    assert short(data=SMALL.data.sample(frac=1, random_state=0)).draws.equals(draws)
    assert short(pair_weights={("y2", "y2"): SMALL.listw}).draws.equals(draws)
    assert not short(seed=1).draws.equals(draws)


def test_the_regressors_units_do_not_matter():
    found = short(data=SMALL.data.assign(x1=1e6 * SMALL.data.x1)).params
    found[["y1~x1", "y2~x1"]] *= 1e6
    assert_allclose(found, short().params, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The prior has a large say")
def test_tight_priors_are_followed_and_leave_the_correlation_free():
    prior = sp.Prior(coef_mean={"y1~x1": 2, "y2~x1": -3}, coef_sd={"y1~x1": 1e-4, "y2~x1": 1e-4})
    found = short(prior=prior, draws=300, burn=100)
    assert_allclose(found.params[["y1~x1", "y2~x1"]], [2, -3], atol=1e-3)
    assert found.diagnostics().loc["corr(y1,y2)", "ess_bulk"] > 10
    assert short(prior=sp.Prior(correlation_shape=1e4), burn=100).bse["corr(y1,y2)"] < 0.02


def test_what_a_fit_shows():
    found = pickle.loads(pickle.dumps(short(cross_lags=True, prior="paper")))
    assert list(found.params.index) == [
        "y1~Intercept", "y1~x1", "y1~lambda", "y1~lambda_y2",
        "y2~Intercept", "y2~x1", "y2~x2", "y2~lambda", "y2~lambda_y1",
        "corr(y1,y2)", "sigma2_unit(y1)", "sigma2_unit(y2)", "cov_unit(y1,y2)",
    ]  # fmt: skip
    assert found.formula == SMALL.formula
    assert_allclose(found.y, SMALL.data[["y1", "y2"]])
    assert_allclose(found.X["y2~x2"], SMALL.data["x2"])
    assert found.unit_effects.index.names == ["outcome", "unit"]
    text = " ".join(str(found.summary()).split())
    assert "inverse Wishart, 2 degrees of freedom and scale 1 I" in text
    assert "have not converged" in text


def test_without_cross_lags_a_variable_moves_only_its_own_outcomes():
    labelled = SMALL.data.assign(y2=np.where(SMALL.data.y2, "yes", "no"))
    found = short(data=labelled)
    assert (found.impacts().tidy().loc[:, "y1", "x2"][["estimate", "std_error"]] == 0).all().all()
    assert "Outcome coding, y2" in str(found.summary())
    joint = found.predict(type="joint")
    together = joint["y1=1,y2=1"] - found.predict().prod(axis="columns")
    assert together.mean() * found.params["corr(y1,y2)"] > 0


def test_identical_outcomes_give_a_correlation_near_one():
    data = SMALL.data.assign(y2=SMALL.data.y1)
    with pytest.warns(sp.EstimateWarning, match="y1 and y2 are the same in every row"):
        found = short(["y1 ~ x1", "y2 ~ x1"], data, draws=200, burn=300)
    assert np.isfinite(found.tidy().drop(columns="p_value")).all().all()
    assert 0.8 < found.params["corr(y1,y2)"] < 1


@pytest.mark.parametrize(
    ("second", "message"),
    [("y1 * y2", "y1 = 0 implies y2 = 0"), ("y2 * (1 - y1)", "y1 = 1 implies y2 = 0")],
)
def test_an_outcome_that_implies_another_is_named(second, message):
    data = SMALL.data.assign(y2=SMALL.data.assign(y2=(SMALL.data.x2 > -0.7) * 1).eval(second))
    formulas = ["y1 ~ x1", "y2 ~ x1"]
    with pytest.warns(sp.EstimateWarning, match=message) as caught:
        assert message in " ".join(str(short(formulas, data).summary()).split())
    remedy = literal_eval(re.search(r"fixed=(\{.*\})", str(caught[0].message))[1])
    assert np.sign(remedy["corr(y1,y2)"]) == np.sign(data.y1.corr(data.y2))
    assert short(formulas, data, fixed=remedy, draws=1000, burn=400, effects=None).converged


def beyond_the_prior(lam, n=400):
    """A cross-section from the dense model, for lags that the default prior leaves out."""
    rng, W = np.random.default_rng(0), knn_weights(n, 6)
    x, errors = rng.normal(size=(2, 2 * n))
    latent = np.linalg.solve(np.eye(2 * n) - np.kron(lam, W.toarray()), 1.5 * x + errors)
    columns = [*x.reshape(2, n), *(latent > 0).reshape(2, n)]
    return ["y1 ~ x1", "y2 ~ x2"], dict(zip(["x1", "x2", "y1", "y2"], columns, strict=True)), W


@pytest.mark.parametrize(
    ("lam", "name", "truth"),
    [([[-1.4, 0], [0, 0.3]], "y1~lambda", -1.4), ([[0.4, 1.3], [0, 0.3]], "y1~lambda_y2", 1.3)],
)
def test_lags_held_in_by_the_prior_warn_and_the_named_bounds_free_them(lam, name, truth):
    arguments, options = beyond_the_prior(lam), {"cross_lags": bool(lam[0][1]), "chains": 2}
    with pytest.warns(sp.EstimateWarning, match="y1.* piles up") as caught:
        held = sp.sbinary_system(*arguments, **options)
    assert abs(held.params[name]) < 1
    assert "piles up" in " ".join(str(held.summary()).split())
    bounds = literal_eval(re.search(r"spatial_bounds=(\(.*?\))", str(caught[0].message))[1])
    free = sp.sbinary_system(*arguments, **options, prior=sp.Prior(spatial_bounds=bounds))
    assert abs(free.params[name] - truth) < 3 * free.bse[name]
    assert (free.draws[name].abs() > 1).mean() > 0.9
    assert free.predict(arguments[1], listw=arguments[2], type="link").notna().all().all()


def test_wider_bounds_on_cross_lags_warn_in_their_turn():
    arguments, options = beyond_the_prior([[0.4, 1.3], [0, 0.3]]), {"cross_lags": True, "chains": 2}
    with pytest.warns(sp.EstimateWarning, match="y1~lambda_y2 piles up .* upper bound, 0.8"):
        sp.sbinary_system(*arguments, **options, prior=sp.Prior(spatial_bounds=(-0.8, 0.8)))
    arguments = beyond_the_prior([[0.3, 1.2], [-1.2, 0.3]])
    with pytest.warns(sp.EstimateWarning, match="not sure to be stable"):
        short(*arguments, **options, unit=None, time=None, burn=200, draws=200,
              prior=sp.Prior(spatial_bounds=(-3, 3)))  # fmt: skip


def test_a_pattern_that_is_missing_by_chance_passes():
    rare = np.isin(np.arange(90), np.flatnonzero(SMALL.data.y1)[[3, 20, 30]])
    assert short(["y1 ~ x1", "y2 ~ 1"], SMALL.data.assign(y2=rare)).nobs == 90


def test_with_all_else_fixed_the_posterior_is_that_of_quadrature():
    """A plain bivariate probit, with one free intercept in each equation and a free correlation."""
    rng = np.random.default_rng(0)
    x = np.repeat([0.0, 1.0], 40)
    z = multivariate_normal([0, 0.3], [[1, 0.6], [0.6, 1]]).rvs(80, rng) + np.outer(x, [0.8, 0])
    data = pd.DataFrame({"x": x, "y1": z[:, 0] > 0, "y2": z[:, 1] > 0})
    fixed = {"y1~x": 0.8, "y1~lambda": 0, "y2~lambda": 0}
    found = sp.sbinary_system(
        ["y1 ~ x", "y2 ~ 1"], data, knn_weights(80), fixed=fixed, prior=sp.Prior(coef_sd=100)
    )
    axes = np.linspace(-0.8, 1, 30), np.linspace(-0.6, 1.2, 30), np.linspace(-0.29, 0.99, 33)
    a, b, r = grid = np.reshape(np.meshgrid(*axes), (3, -1))
    correlation, log_density = np.where(np.eye(2)[:, :, None], 1, r), 0
    for (value, y1, y2), count in data.value_counts().items():
        cells = orthant_probabilities(np.array([a + 0.8 * value, b]), correlation)
        log_density += count * np.log(cells[int(y1), int(y2)] + 1e-300)
    weights = np.exp(log_density - log_density.max())
    free = found.diagnostics()
    assert list(free.index) == ["y1~Intercept", "y2~Intercept", "corr(y1,y2)"]
    errors = found.params[free.index] - np.average(grid, axis=1, weights=weights)
    assert (errors.abs() < 4 * free["mcse"]).all()
    assert_allclose(found.bse[free.index] ** 2, np.diag(np.cov(grid, aweights=weights)), rtol=0.12)
    assert found.params[list(fixed)].to_dict() == found.model.fixed == fixed


def test_equations_that_are_held_apart_are_separate_fits():
    apart = {"corr(y1,y2)": 0, "cov_unit(y1,y2)": 0, "y1~lambda_y2": 0, "y2~lambda_y1": 0}
    together = fit(SMALL, cross_lags=True, fixed=apart)
    alone = sp.sbinary_bayes(SMALL.formula[0], SMALL.data, SMALL.listw, **KEYS)
    names = ["y1~Intercept", "y1~x1", "y1~lambda", "sigma2_unit(y1)"]
    quartiles = alone.draws.quantile([0.25, 0.5, 0.75]).to_numpy()
    below = (together.draws[names].to_numpy()[:, None] < quartiles).mean(axis=0)
    assert_allclose(below.T, [[0.25, 0.5, 0.75]] * 4, atol=0.07)
    assert together.impacts().total.loc[("y1", "x2"), "estimate"] == pytest.approx(0, abs=1e-12)


def test_fixed_values_far_from_the_starting_points_are_kept():
    sample = sp.simulate.system(knn_weights(30, 3), periods=3, coef=[[0, 1]] * 3)
    fixed = {"corr(y1,y2)": 0.97, "corr(y1,y3)": -0.97, "y1~lambda": -1.05}
    fixed |= {"sigma2_unit(y1)": 0.01, "cov_unit(y1,y2)": 3}
    draws = short(sample.formula, sample.data, sample.listw, fixed=fixed).draws
    assert (draws[list(fixed)] == pd.Series(fixed)).all().all()
    assert (draws.drop(columns=list(fixed)).std() > 0).all()
    assert draws["corr(y2,y3)"].max() < 1 - 2 * 0.97**2
    assert draws["sigma2_unit(y2)"].min() > 900


def test_lags_that_group_dummies_absorb_are_refused_unless_fixed():
    groups = sparse.csr_array(np.kron(np.eye(6), 1 - np.eye(20)) / 19)
    data = sp.simulate.system(groups, periods=1, coef=[[0, 1], [0, -1]], lam=0.1).data
    formulas, data = ["y1 ~ x1", "y2 ~ x1 + C(group)"], data.assign(group=np.arange(120) // 20)
    with pytest.raises(sp.InputError, match="y2~lambda is not identified"):
        short(formulas, data, groups)
    assert short(formulas, data, groups, fixed={"y2~lambda": 0}).bse["y1~lambda"] > 0
    with pytest.raises(sp.InputError, match="y2~lambda_y1 is not identified"):
        short(formulas, data, groups, fixed={"y2~lambda": 0}, cross_lags=True)


@pytest.mark.parametrize("effects", ["random", "correlated"])
def test_a_cubic_in_the_year_fits_as_its_centred_twin(effects):
    data = sp.simulate.system(SMALL.listw, periods=8, coef=[[0, 1], [0, -1]]).data.iloc[3:]
    formulas = ["y1 ~ x1 + year + I(year^2) + I(year^3)", "y2 ~ x1"]
    raw, centred = (
        short(formulas, data.assign(year=data.time + start), effects=effects, burn=0, draws=5)
        for start in (2010, -4)
    )
    assert list(raw.params.index) == list(centred.params.index)
    same = ["y1~x1", "y1~I(year ^ 3)", "y1~lambda", "corr(y1,y2)"]
    assert_allclose(raw.params[same], centred.params[same], atol=1e-4)
    assert_allclose(raw.predict(), centred.predict(), atol=1e-4)
    assert_allclose(raw.impacts().total["estimate"], centred.impacts().total["estimate"], atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formulas": "y1 ~ x1"}, "list of two or more"),
        ({"formulas": ["y1 ~ x1", "y1 ~ x2"]}, "repeat a response"),
        ({"formulas": ["y1 ~ y2", "y2 ~ x2"]}, "also on the right"),
        ({"cross_lags": "yes"}, "True or False"),
        ({"crosslags": True}, "cross_lags"),
        ({"pair_weights": {("y1", "y2"): SMALL.listw}}, "cross_lags=True"),
        ({"pair_weights": {("y1", "y3"): SMALL.listw}}, "The outcomes are y1, y2"),
        ({"prior": sp.Prior(coef_sd={"x1": 1})}, "y1~x1"),
        ({"prior": sp.Prior(variance_shape=2), "effects": None}, "no such parameter"),
        ({"effects": "random", "subset": "time == 1"}, "more than once"),
        ({"fixed": {"lambda": 0}}, "y1~lambda"),
        ({"fixed": {"y1~lambda": 1}}, "y1~lambda = 1, outside"),
        ({"fixed": {"y2~lambda": 0.6, "y2~lambda_y1": -0.5}, "cross_lags": True}, "sum to 1.1"),
        ({"fixed": {"y1~Intercept": 0, "y1~x1": 1}}, "every coefficient of y1"),
        ({"prior": sp.Prior(spatial_bounds=(0, np.inf)), "cross_lags": True}, "must be finite"),
        ({"prior": sp.Prior(spatial_bounds=(0.6, 1)), "cross_lags": True}, "nearer to zero"),
        ({"prior": sp.Prior(spatial_bounds=(2, 3))}, "leave nothing"),
        ({"fixed": {"corr(y1,y2)": 1}}, "No correlation matrix"),
        ({"fixed": {"sigma2_unit(y1)": 0}}, "not positive"),
        ({"fixed": {"sigma2_unit(y1)": 1, "sigma2_unit(y2)": 1, "cov_unit(y1,y2)": 2}}, "No cov"),
    ],
)
def test_wrong_input_is_named(options, message):
    with pytest.raises(sp.InputError, match=message):
        short(**options)
