"""Latent dynamics: the likelihood against dense matrices, the search, and the options."""

import pickle
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.stats import multivariate_normal

import spldv_py as sp
from spldv_py.errors import EstimateWarning, InputError
from spldv_py.model.dependence import Dependence
from spldv_py.model.terms.dynamics import Stable
from spldv_py.spatial.filter import SpatialFilter
from tests.oracles.dynamics import moments, nearest, panel

KEYS = {"unit": "unit", "time": "time", "dynamic": "latent"}
START = {"initial~Intercept": 0.3, "initial~x": 0.5, "initial~lambda": 0.45, "initial~sigma": 1.4}
TRUTH = {"Intercept": 0.1, "x": 0.7, "lambda": 0.3, "persistence": 0.4, **START}


def wide(data, column="x"):
    return data.pivot(index="time", columns="unit", values=column).to_numpy()


def linear_llf(W, data, p):
    return multivariate_normal(*moments(W, wide(data), dict(p))).logpdf(wide(data, "star").ravel())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"diffusion": True, "effects": "random"},
        {"model": "SEM", "diffusion": True},
        {"model": "SARAR", "scale": "x"},
    ],
    ids=str,
)
def test_an_uncensored_outcome_has_the_maximum_and_curvature_of_the_closed_form(options):
    W = nearest(30)
    data = panel(W, 4, seed=1, phi=0.55, effects=1.0 * ("effects" in options), level=40)
    fit = sp.stobit(
        "star ~ x", data.sample(frac=1, random_state=0), W, left=None, **KEYS, **options
    )
    assert fit.llf == pytest.approx(linear_llf(W, data, fit.params), abs=1e-6)
    free = fit.bse.index[fit.bse > 0]
    root = np.linalg.cholesky(fit.vcov().loc[free, free]) * 1e-3
    for step in root.T:
        up, down = (
            linear_llf(W, data, fit.params.add(side * pd.Series(step, free), fill_value=0))
            for side in (1, -1)
        )
        assert (up - down) / 2e-3 == pytest.approx(0, abs=2e-3)
        assert (2 * fit.llf - up - down) / 1e-6 == pytest.approx(1, abs=0.02)
    assert np.abs(fit.estfun().sum() * fit.bse[free]).max() < 0.01


@pytest.mark.parametrize(("likelihood", "error"), [("guided", 0.01), ("corrected", 0.02)])
def test_a_probit_has_the_probability_of_its_orthant(likelihood, error):
    W, values = nearest(4, 2), TRUTH | {"diffusion": 0.15, "sigma2_unit": 0.4}
    data = panel(W, 3, seed=3).assign(y=[1, 1, 0, 1, 1, 0, 0, 1, 0, 0, 1, 1])
    options = {"effects": "random", "diffusion": True, "likelihood": likelihood}
    options |= {"R": 20_000} if likelihood == "guided" else {}
    fit = sp.sbinary_ris("y ~ x", data, W, **KEYS, **options, start=values, maxiter=0)
    (mean, covariance), sign = moments(W, wide(data), values), 1 - 2 * wide(data, "y").ravel()
    normal = multivariate_normal(sign * mean, covariance * np.outer(sign, sign), seed=0)
    assert fit.llf == pytest.approx(np.log(normal.cdf(np.zeros(12))), abs=error)


def test_under_strong_persistence_the_correction_is_near_the_likelihood_by_draws():
    W, values = nearest(50), TRUTH | {"lambda": 0.1, "persistence": 0.8, "Intercept": 0}
    data, options = panel(W, 10, seed=0, lam=0.1, phi=0.8), {"start": values, "maxiter": 0, **KEYS}
    ep, corrected, drawn = (
        sp.sbinary_ris("y ~ x", data, W, **options, **method).llf
        for method in ({"likelihood": "ep"}, {}, {"R": 20_000})
    )
    assert corrected - ep == pytest.approx(drawn - ep, rel=0.12)


def test_a_short_panel_cut_from_a_long_run_gives_the_truth():
    W = nearest(500)
    data = panel(W, 4, seed=0, lam=0.15, phi=0.7, effects=0.3)
    fit = sp.stobit("star ~ x", data, W, left=None, **KEYS, effects="random")
    truth = pd.Series({"x": 0.7, "lambda": 0.15, "persistence": 0.7, "sigma": 1})
    assert ((fit.params - truth) / fit.bse).abs().max() < 4
    assert list(fit.params.index) == [
        *("Intercept", "x", "lambda", "persistence", "sigma", "sigma2_unit"),
        *START,
    ]
    assert pickle.loads(pickle.dumps(fit)).predict().equals(fit.predict())


def test_the_response_s_origin_and_units_change_nothing():
    W = nearest(60)
    data = panel(W, 4, seed=2, phi=0.5).assign(far=lambda d: 1e6 + 100 * d["star"])
    near = sp.stobit("star ~ x", data, W, left=-1, **KEYS)
    far = sp.stobit("far ~ x", data, W, left=1e6 - 100, **KEYS)
    same = ["lambda", "persistence", "initial~lambda"]
    assert far.params[same].to_numpy() == pytest.approx(near.params[same], abs=1e-4)
    assert far.bse["x"] == pytest.approx(100 * near.bse["x"], rel=1e-3)


def test_without_persistence_the_start_up_is_held_and_the_summary_says_so():
    W = nearest(80)
    fit = sp.sbinary_ris("y ~ x", panel(W, 4, seed=0, phi=0), W, **KEYS, fixed={"persistence": 0})
    static = sp.sbinary_ris("y ~ x", panel(W, 4, seed=0, phi=0), W, unit="unit", time="time")
    assert fit.llf == pytest.approx(static.llf, abs=0.1)
    assert (fit.bse[list(START)] == 0).all()
    assert "does not determine initial~Intercept" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("seed", range(3))
def test_a_start_up_without_noise_leaves_a_covariance_and_no_warning(seed):
    W, rng = nearest(80), np.random.default_rng(seed)
    data, effects = panel(W, 5, seed), 0.6 * rng.standard_normal(80)
    star, B = [effects / 0.5], np.linalg.inv(np.eye(80) - 0.2 * W)
    for x in wide(data):
        star.append(B @ (0.5 * star[-1] + 0.7 * x + effects + rng.standard_normal(80)))
    data["amount"] = np.ravel(star[1:]).clip(0)
    fit = sp.stobit("amount ~ x", data, W, effects="random", **KEYS)
    assert fit.vcov().equals(fit.vcov("hessian"))


@pytest.mark.filterwarnings("ignore::spldv_py.errors.EstimateWarning")
def test_counts_without_an_error_term_keep_their_start_up():
    rng = np.random.default_rng(0)
    data = panel(W := nearest(60), 4, seed=0, lam=0, phi=0, theta=0)
    x = data["x"].to_numpy().reshape(4, 60)
    rates = [0.9 * x[0] + 0.3 * rng.standard_normal(60)]
    for now in x:
        rates.append(0.7 * rates[-1] + 0.2 * now)
    data["cases"] = rng.poisson(50 * np.exp(np.concatenate(rates[1:])))
    fit = sp.scount("cases ~ x", data, W, exposure=50, fixed={"sigma": 0}, **KEYS)
    assert fit.bse["initial~x"] > 0
    assert fit.params[["x", "persistence", "initial~x"]].tolist() == pytest.approx(
        [0.2, 0.7, 0.9], abs=0.15
    )


def test_an_explosive_process_stops_at_the_best_stable_one_and_says_so():
    W, rng = nearest(40), np.random.default_rng(0)
    data = panel(W, 6, seed=0)
    star = wide(data, "star").copy()
    for t in range(1, 6):
        star[t] = np.linalg.solve(np.eye(40) - 0.3 * W, star[t - 1] + rng.standard_normal(40))
    data["star"] = star.ravel()
    with pytest.warns(EstimateWarning, match="edge of the stable processes"):
        fit = sp.stobit("star ~ x", data, W, left=None, **KEYS)
    assert fit.converged
    assert 0.99 < fit.params["lambda"] + fit.params["persistence"] < 1
    for slide in (-0.01, 0.01):
        beside = fit.params.add(pd.Series({"lambda": slide, "persistence": -slide}), fill_value=0)
        assert linear_llf(W, data, beside) < fit.llf


def radius(W, p):
    eye = np.eye(len(W))
    carried = p["persistence"] * eye + p["diffusion"] * W
    return np.abs(np.linalg.eigvals(np.linalg.solve(eye - p["lambda"] * W, carried))).max()


# Each unit has one neighbour, round a triangle, so two thirds of the eigenvalues are complex.
TRIANGLES = np.kron(np.eye(20), np.roll(np.eye(3), 1, axis=1))


@pytest.mark.parametrize("diffusion", [-0.45, -0.5, -0.55, -0.7])
def test_stability_is_judged_at_complex_eigenvalues_too(diffusion):
    values = {"lambda": 0.05, "persistence": 0.65, "diffusion": diffusion}
    data = panel(TRIANGLES, 4, seed=0)
    calls = (
        lambda: sp.stobit(
            "star ~ x", data, TRIANGLES, left=None, diffusion=True, fixed=values, **KEYS
        ),
        lambda: sp.simulate.panel(TRIANGLES, lam=0.05, persistence=0.65, diffusion=diffusion),
    )
    refusal = pytest.raises(InputError, match="must be stable")
    for call in calls:
        with refusal if radius(TRIANGLES, values) >= 1 else nullcontext():
            call()


@pytest.mark.parametrize("other", [0, 0.2])
def test_a_large_map_s_spectral_radius_is_that_of_its_eigenvalues(other):
    W, second = nearest(250, 2), nearest(250, 3, seed=1)
    dependence = Dependence.of(
        "SAR", SpatialFilter(sparse.csr_array(W)), None, {"b": sparse.csr_array(second)}
    )
    values = {"lambda": 0.1, "lambda_b": other, "persistence": 0.6, "diffusion": -0.6}
    carried = np.linalg.solve(np.eye(250) - 0.1 * W - other * second, 0.6 * (np.eye(250) - W))
    found = Stable("dynamics", ("persistence", "diffusion"), dependence).reach(values)
    assert found == pytest.approx(np.abs(np.linalg.eigvals(carried)).max(), rel=0.003)


def test_an_explosive_oscillation_is_not_followed_past_the_edge():
    rng, data = np.random.default_rng(0), panel(TRIANGLES, 8, seed=0)
    star = wide(data, "star").copy()
    for t in range(1, 8):
        star[t] = 0.6 * star[t - 1] - 0.7 * TRIANGLES @ star[t - 1] + rng.standard_normal(60)
    data["star"] = star.ravel()
    with pytest.warns(EstimateWarning, match="edge of the stable processes"):
        fit = sp.stobit("star ~ x", data, TRIANGLES, left=None, diffusion=True, fixed=START, **KEYS)
    assert radius(TRIANGLES, fit.params) == pytest.approx(0.995, abs=0.007)


def test_an_unseen_outcome_is_integrated_out():
    W, values = nearest(8, 3), TRUTH | {"sigma": 1.2}
    data = panel(W, 4, seed=0)
    seen = np.arange(32) % 5 != 2
    data["star"] = data["star"].where(seen)
    options = {"left": None, "na_action": "latent", "start": values, "maxiter": 0}
    mean, covariance = moments(W, wide(data), values)
    exact = multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)])
    fit = sp.stobit("star ~ x", data, W, **KEYS, **options)
    assert fit.llf == pytest.approx(exact.logpdf(data["star"][seen]))


def test_after_a_gap_in_the_calendar_every_unit_starts_afresh():
    W, values = nearest(8, 3), TRUTH | {"sigma": 1.2}
    data = panel(W, 8, seed=0).query("time != 3")
    options = {"left": None, "start": values, "maxiter": 0, **KEYS}
    with pytest.raises(InputError, match='gaps="restart"'):
        sp.stobit("star ~ x", data, W, **options)
    fit = sp.stobit("star ~ x", data, W, gaps="restart", **options)
    runs = data.query("time < 3"), data.query("time > 3")
    assert fit.llf == pytest.approx(sum(linear_llf(W, run, values) for run in runs))


def test_units_that_come_and_go_each_have_their_own_start():
    W = nearest(10, 3)
    values = TRUTH | {"sigma": 1.2, "lambda": 0, "initial~lambda": 0}
    data = panel(W, 6, seed=0).query("not (unit == 1 and time < 2 or unit == 4 and time == 2)")
    fit = sp.stobit("star ~ x", data, W, left=None, **KEYS, gaps="restart", start=values, maxiter=0)
    runs = data.groupby(["unit", (data["unit"] == 4) & (data["time"] > 2)])
    alone = np.zeros((1, 1))
    assert fit.llf == pytest.approx(sum(linear_llf(alone, run, values) for _, run in runs))


def test_past_outcomes_restart_after_a_gap_too():
    W = nearest(40)
    data = panel(W, 7, seed=0).query("time != 3")
    fit = sp.sbinary_ris("y ~ x", data, W, unit="unit", time="time", dynamic=True, gaps="restart")
    expected = data.groupby("unit")["y"].shift()[~data["time"].isin([0, 4])]
    assert fit.X["previous"].equals(expected.rename("previous"))


def test_with_period_dummies_the_start_up_has_no_intercept():
    W = nearest(60)
    fit = sp.stobit("star ~ x + factor(time)", panel(W, 4, seed=0), W, left=None, **KEYS)
    assert [name for name in fit.params.index if "initial" in name] == list(START)[1:]


@pytest.mark.parametrize(
    ("periods", "options", "message"),
    [
        (2, {}, "3 or more periods"),
        (4, {"dynamic": True, "diffusion": True}, 'needs dynamic="latent"'),
        (4, {"dynamic": False, "gaps": "restart"}, "for a dynamic model"),
        (4, {"dynamic": "Latent"}, "latent"),
        (4, {"time": None}, "needs a panel"),
        (4, {"fixed": {"lambda": 0.5, "persistence": 0.6}}, "must be stable"),
        (4, {"likelihood": "spldv"}, "guided"),
    ],
)
def test_what_is_not_identified_or_not_stable_is_refused(periods, options, message):
    W = nearest(20)
    with pytest.raises(InputError, match=message):
        sp.sbinary_ris("y ~ x", panel(W, periods, seed=0), W, **KEYS | options)


def test_a_job_too_large_for_memory_is_refused_with_an_alternative(monkeypatch):
    monkeypatch.setattr("spldv_py.runtime.memory.available_memory", lambda: 2e6)
    monkeypatch.setattr("spldv_py.runtime.memory._ALWAYS_AVAILABLE", 0)
    W = nearest(100)
    with pytest.raises(sp.SizeError, match=r"needs about .* GB .* dynamic=True"):
        sp.sbinary_ris("y ~ x", panel(W, 10, seed=0), sparse.csr_array(W), **KEYS)


def test_the_simulator_starts_in_the_steady_state():
    W = nearest(300)
    design = {"coef": [1, 0.5], "lam": 0.2, "persistence": 0.5, "diffusion": 0.1}
    sample = sp.simulate.censored(W, **design, left=None, periods=2)
    first, second = wide(sample.data, "y")
    errors = second - 0.2 * W @ second - 0.5 * first - 0.1 * W @ first - 1
    assert (errors - 0.5 * wide(sample.data, "x1")[1]).std() == pytest.approx(1, abs=0.2)
    assert first.mean() == pytest.approx(1 / (1 - 0.8), abs=0.8)
    with pytest.raises(InputError, match="must be stable"):
        sp.simulate.panel(W, lam=0.5, persistence=0.5)


def test_the_bootstrap_draws_from_the_dense_distribution():
    """A sample is linear in its standard normals, so one at a time they give its exact moments."""
    W, p = nearest(6, 2), TRUTH | {"diffusion": 0.15, "sigma2_unit": 0.4, "sigma": 1.3, "rho": 0.2}
    data = panel(W, 3, seed=3)
    options = {"effects": "random", "diffusion": True, "model": "SARAR", "start": p, "maxiter": 0}
    fit = sp.stobit("star ~ x", data, W, left=None, **KEYS, **options)

    def drawn(normals):
        left = iter(normals)
        rng = SimpleNamespace(standard_normal=lambda size: np.fromiter(left, float, size))
        return fit._model.draw(fit.params.to_numpy(), rng).y

    mean = drawn(np.zeros(50))
    loadings = np.array([drawn(each) for each in np.eye(50)]) - mean
    exact_mean, exact_covariance = moments(W, wide(data), p)
    assert mean == pytest.approx(exact_mean, abs=1e-9)
    assert loadings.T @ loadings == pytest.approx(exact_covariance, abs=1e-9)
