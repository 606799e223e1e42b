"""Samples that lead a search astray: long tails, rare events, ridges and separation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from problems import knn_weights
from scipy import optimize, sparse, stats
from scipy.sparse.linalg import spsolve

import spldv_py as sp

pytestmark = pytest.mark.filterwarnings("ignore::spldv_py.SpldvWarning")
EP = {"likelihood": "ep", "n_jobs": 1}


def spread(W, lam, b):
    return spsolve(sparse.csc_array(sparse.eye_array(len(b)) - lam * W), b)


def hard_sample(seed):
    """A rare outcome of each kind in turn, with a long-tailed regressor and negative dependence."""
    rng, n = np.random.default_rng([8, seed]), 250
    W, x = knn_weights(n, 5, seed), rng.standard_normal(n)
    x = np.exp(1.5 * x) if seed % 2 else np.r_[300, -40, x[2:]]
    latent = spread(W, rng.uniform(-0.8, -0.2), -x + rng.standard_normal(n))
    cuts = np.quantile(latent, [0.9, 0.95])
    estimator, y = [
        (sp.sbinary_ris, latent > cuts[0]),
        (sp.stobit, (latent - cuts[0]).clip(0)),
        (sp.sordered, cuts.searchsorted(latent)),
    ][seed % 3]
    return lambda **options: estimator("y ~ x", {"y": y, "x": x}, W, **EP, **options)


@pytest.mark.parametrize("seed", range(12))
def test_no_fit_with_lambda_held_beats_the_free_one(seed):
    fit = hard_sample(seed)
    free = fit()
    assert free.converged
    assert free.llf > max(fit(fixed={"lambda": at}).llf for at in (-0.7, -0.3, 0.2, 0.6)) - 0.01


def test_one_huge_value_of_a_regressor_does_not_stop_the_search():
    rng, W = np.random.default_rng(0), knn_weights(200, 5)
    x = rng.standard_normal(200)
    y = spread(W, 0.5, x + rng.standard_normal(200)) > 0
    x[y.argmax()] = 1e6
    assert sp.sbinary_ris("y ~ x", {"x": x, "y": y}, W, **EP).converged


def test_errors_on_a_ridge_to_the_edge_follow_the_likelihood():
    # No pair has two ones, so the likelihood rises ever more slowly all the way to rho = -1.
    W = sparse.block_diag([np.array([[0.0, 1], [1, 0]])] * 60)
    y = np.arange(120) % 10 == 0
    with pytest.warns(sp.EstimateWarning, match="rho = -0.999.*boundary"):
        fit = sp.sbinary_ris("y ~ 1", {"y": y}, W, model="SEM", **EP)
    high = fit.params["rho"] + 1.96 * np.sqrt(fit.vcov().rho["rho"])
    held = sp.sbinary_ris("y ~ 1", {"y": y}, W, model="SEM", fixed={"rho": high}, **EP)
    assert fit.converged and np.isnan(fit.bse["rho"])
    assert 2 * (fit.llf - held.llf) == pytest.approx(3.84, abs=0.1)


def test_profile_intervals_of_a_plain_probit(col_old):
    data = col_old.data
    fit = sp.sbinary_ris("CRIMED ~ INC", *col_old, fixed={"lambda": 0}, **EP)
    family = sm.families.Binomial(sm.families.links.Probit())

    def excess(slope):
        held = sm.GLM(data.CRIMED, np.ones(49), family, offset=slope * data.INC).fit()
        return 2 * (fit.llf - held.llf) - stats.chi2.ppf(0.9, 1)

    ends = [optimize.brentq(excess, fit.params["INC"], end) for end in (-0.6, 0)]
    table = fit.conf_int(0.1, profile=True)
    assert_allclose(table.loc["INC"], ends, atol=0.01 * fit.bse["INC"])
    assert_allclose(table.loc["lambda"], 0)


def test_profile_intervals_of_a_linear_model_match_its_closed_form(col_old):
    fit = sp.stobit("CRIME ~ INC", *col_old, left=None)
    W, y, X = fit.listw.toarray(), col_old.data.CRIME.to_numpy(), fit.X.to_numpy()

    def excess(lam):
        A = np.eye(49) - lam * W
        llf = sm.OLS(A @ y, X).fit().llf + np.linalg.slogdet(A)[1]
        return 2 * (fit.llf - llf) - stats.chi2.ppf(0.95, 1)

    ends = [optimize.brentq(excess, fit.params["lambda"], end) for end in (-0.9, 0.99)]
    assert_allclose(fit.conf_int(profile=True).loc["lambda"], ends, atol=2e-3)


def test_the_profile_interval_of_a_variance_at_zero_starts_there():
    W, y = knn_weights(30), np.r_[np.arange(30) % 2, 1 - np.arange(30) % 2]
    data = pd.DataFrame({"y": y, "id": np.tile(range(30), 2), "t": np.repeat([0, 1], 30)})
    options = {"unit": "id", "time": "t", "effects": "random", **EP}
    fit = sp.sbinary_ris("y ~ 1", data, W, **options)
    low, high = fit.conf_int(profile=True).loc["sigma2_unit"]
    held = sp.sbinary_ris("y ~ 1", data, W, fixed={"sigma2_unit": high}, **options)
    assert low == 0
    assert 2 * (fit.llf - held.llf) == pytest.approx(3.84, abs=0.05)


def test_a_profile_needs_a_maximum_of_the_likelihood(col_old):
    with pytest.raises(sp.InputError, match="profile=True"):
        sp.sbinary_ris("CRIMED ~ INC", *col_old, likelihood="spldv").conf_int(profile=True)


def test_wald_intervals_stop_at_the_edge_of_the_range(col_old):
    wide = {"alpha": 1e-30}
    table = sp.stobit("CRIME ~ INC", *col_old, left=50).conf_int(**wide)
    roots = np.linalg.eigvals(col_old.listw.sparse.toarray()).real
    assert_allclose(table.loc["lambda"], [1 / roots.min(), 1], atol=1e-6)
    assert table.conf_low["sigma"] == 0
    grades = col_old.data.assign(y=np.digitize(col_old.data.CRIME, [30, 35]))
    assert sp.sordered("y ~ INC", grades, col_old.listw).conf_int(**wide).conf_low.iloc[-1] == 0


def test_the_bread_counts_the_rows_of_the_scores(col_old):
    data = col_old.data.assign(y=col_old.data.CRIMED.where(np.arange(49) % 3 > 0))
    fit = sp.sbinary_ris("y ~ INC", data, col_old.listw, na_action="latent")
    assert_allclose(fit.bread(), 49 * fit.vcov())


def with_a_uniform_dummy(lam):
    """Six scattered rows that are all ones."""
    rng, W = np.random.default_rng(3), knn_weights(400, 5)
    x = rng.standard_normal(400)
    y = spread(W, lam, x + rng.standard_normal(400)) > 0
    d = np.isin(np.arange(400), np.flatnonzero(y & (W.T @ ~y > 0.8))[:6])
    return pd.DataFrame({"y": y, "x": x, "d": 1.0 * d}), W


def test_a_lag_bounds_a_dummy_that_separates_the_plain_probit():
    data, W = with_a_uniform_dummy(0.7)
    fit = sp.sbinary_ris("y ~ x + d", data, W, **EP)
    assert "only through their spillovers" in " ".join(str(fit.summary()).split())
    for held in (fit.params["d"] - 1, fit.params["d"] + 1, 30):
        assert sp.sbinary_ris("y ~ x + d", data, W, fixed={"d": held}, **EP).llf < fit.llf


@pytest.mark.parametrize("options", [{"model": "SEM"}, {"fixed": {"lambda": 0}}])
def test_without_a_lag_it_separates_unless_it_is_held(options):
    data, W = with_a_uniform_dummy(0.7)
    with pytest.raises(sp.InputError, match=r"separation: d predicts.*where d is 1"):
        sp.sbinary_ris("y ~ x + d", data, W, **options)
    fixed = {"d": 0, **options.get("fixed", {})}
    held = sp.sbinary_ris("y ~ x + d", data, W, **EP, **options | {"fixed": fixed})
    assert held.llf == pytest.approx(sp.sbinary_ris("y ~ x", data, W, **EP, **options).llf)


def test_a_lag_cannot_bound_a_dummy_for_a_network_of_its_own():
    data, W = with_a_uniform_dummy(0.5)
    apart = pd.DataFrame({"y": True, "x": np.linspace(-1, 1, 20), "school": "b"})
    both = pd.concat([data.assign(school="a"), apart], ignore_index=True)
    with pytest.raises(sp.InputError, match="where school is b"):
        sp.sbinary_ris("y ~ x + school", both, sparse.block_diag([W, knn_weights(20)]))


def test_a_regressor_that_separates_every_row_is_named_under_a_lag_too():
    data, W = with_a_uniform_dummy(0.5)
    with pytest.raises(sp.InputError, match="separation: x predicts"):
        sp.sbinary_ris("y ~ x", data.assign(y=data.x > 0), W)


@pytest.mark.parametrize("estimator", [sp.sbinary_ris, sp.stobit, sp.sordered])
def test_the_error_names_every_level_at_fault(estimator):
    data, W = with_a_uniform_dummy(0.3)
    level = np.repeat(list("abcdefgh"), 50)
    y = data.y * {sp.stobit: 2 + np.sin(data.x), sp.sordered: 1 + (data.x > 1)}.get(estimator, 1)
    data = data.assign(g=level, y=y.mask(np.isin(level, list("ace")), 0))
    with pytest.raises(sp.InputError, match=r"where g is a, c, e\."):
        estimator("y ~ g", data, W, model="SEM")


@pytest.mark.parametrize("effects", [{"effects": "random"}, {"groups": "unit"}])
def test_separation_by_the_effects_is_named(effects):
    rng, W = np.random.default_rng(1), knn_weights(30, k=3)
    data = pd.DataFrame({"unit": np.tile(range(30), 8), "time": np.repeat(range(8), 30)})
    data["x"] = rng.normal(size=240)
    data["y"] = pd.qcut(data["x"] + rng.normal(size=30)[data["unit"]], 4, labels=False)
    model = "y ~ x", data, W
    with pytest.raises(sp.EstimationError, match=r"separation: with the effects.*sigma2_unit"):
        sp.sordered(*model, unit="unit", time="time", **effects)
    held = sp.sordered(*model, unit="unit", time="time", fixed={"sigma2_unit": 4}, **effects)
    assert held.converged
