"""Several estimators in one study, true impacts, lagged regressors, and workers that die."""

import os
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from problems import knn_weights
from scipy.stats import norm

import spldv_py as sp

W = knn_weights(100)
DENSE = W.toarray()


def generate(rng):
    return sp.simulate.binary(W, coef=[0, 1], lam=0.3, lag_coef=[0.5], seed=rng)


def likelihood(sample):
    fit = sp.sbinary_ris(sample.formula, sample.data, sample.listw, likelihood="ep")
    return fit, fit.impacts(type="delta")


def moments(sample):
    return sp.sbinary_gmm("y ~ x1", sample.data, sample.listw)


def test_estimators_share_their_samples_and_one_table():
    with pytest.warns(sp.EstimateWarning, match="broken: 6 of 6 replications failed"):
        study = sp.monte_carlo(
            generate, {"ml": likelihood, "gmm": moments, "broken": abs}, reps=6, n_jobs=1
        )
    table = pickle.loads(pickle.dumps(study)).tidy()
    assert table.index.names == ["estimator", "term"] and "ml, total, x1" in study.summary()
    alone = sp.monte_carlo(generate, moments, reps=6, n_jobs=1)
    pd.testing.assert_frame_equal(table.loc["gmm"], alone.tidy())
    samples = [generate(np.random.default_rng(x)) for x in np.random.SeedSequence(0).spawn(6)]
    rows = pd.DataFrame([moments(sample).tidy().loc["lambda"] for sample in samples])
    expected = (
        rows["estimate"].median() - 0.3,
        rows["std_error"].mean(),
        (rows.p_value < 0.05).mean(),
    )
    found = table.loc[("gmm", "lambda"), ["median_bias", "mean_std_error", "rejection"]]
    assert_allclose(found.to_numpy(float), expected)
    truth = np.mean([sample.true_impacts["total", "x1"] for sample in samples])
    assert table.loc[("ml", "total, x1"), "truth"] == pytest.approx(truth)


@pytest.mark.parametrize("simulator", ["binary", "censored"])
def test_true_impacts_against_dense_algebra(simulator):
    sample = getattr(sp.simulate, simulator)(W, coef=[0.2, 1], lam=0.4, lag_coef={"x1": -0.5})
    B, x = np.linalg.inv(np.eye(100) - 0.4 * DENSE), sample.data["x1"].to_numpy()
    mean, sd = B @ (0.2 + x - 0.5 * DENSE @ x), np.linalg.norm(B, axis=1)
    slope = norm.pdf(mean / sd) / sd if simulator == "binary" else norm.cdf(mean / sd)
    effects = slope[:, None] * (B @ (np.eye(100) - 0.5 * DENSE))
    found = sample.true_impacts.xs("x1", level="variable")
    assert_allclose(found[["total", "direct"]], [effects.sum() / 100, effects.trace() / 100], 1e-5)


@pytest.mark.parametrize(
    ("simulator", "options"),
    [
        ("binary", {"coef": [0, 1], "lam": 0.3, "link": "logit"}),
        ("binary", {"coef": [0, 1], "lam": [0.3, 0.2], "model": "SARAR"}),
        ("ordered", {"coef": [0, 1], "lam": 0.3}),
        ("panel", {"periods": 3, "dynamic": {"previous": 0.5}}),
        ("transition", {"periods": 4}),
    ],
)
def test_other_samples_have_true_impacts(simulator, options):
    assert np.isfinite(getattr(sp.simulate, simulator)(W, **options).true_impacts).all()


def test_a_system_s_true_impacts_against_dense_algebra():
    lam, coef = np.array([[0.3, 0.2], [-0.1, 0.4]]), np.array([[0.2, 1], [-0.3, -0.5]])
    sample = sp.simulate.system(W, periods=2, coef=coef, lam=lam, corr=0.5)
    B = np.linalg.inv(np.eye(200) - np.kron(lam, DENSE))
    sd = np.sqrt(np.diag(B @ np.kron([[1, 0.5], [0.5, 1]], np.eye(100)) @ B.T))
    x, effects = sample.data["x1"].to_numpy().reshape(2, 1, 100), sample.unit_effects.to_numpy().T
    mean = (coef[:, :1] + coef[:, 1:] * x + effects).reshape(2, 200) @ B.T
    slopes = norm.pdf(mean / sd).mean(axis=0) / sd * (B @ coef[:, 1].repeat(100))
    assert_allclose(sample.true_impacts["total"], slopes.reshape(2, 100).mean(axis=1))


def test_a_study_of_hazard_ratios_knows_their_truth_and_tests_a_ratio_of_one():
    sample = sp.simulate.duration(W, coef=[0.6], lag_coef=[-0.2], lag_adopted=None)
    assert_allclose(sample.true_impacts, np.exp([0.4, 0.6, -0.2]))
    ratios = pd.DataFrame({"estimate": sample.true_impacts})
    ratios = ratios.assign(conf_low=[0.9, 1.1, 0.5], conf_high=[2, 2, 0.9])
    study = sp.monte_carlo(lambda rng: sample, lambda _: ratios, reps=1)
    assert study.tidy()["rejection"].tolist() == [0, 1, 1]


def test_impacts_without_a_truth_are_refused():
    with pytest.raises(sp.EstimationError, match="the truth is on the probability"):
        sp.monte_carlo(generate, lambda s: moments(s).impacts(elasticity=True), reps=1)
    sample = sp.simulate.binary(W, coef=[0, 1, -0.5], lam=0.3)
    fit = sp.sbinary_ris(sample.formula, sample.data, W, likelihood="ep")
    for name, value in {"at": {"x2": 0}, "change": {"x1": (0, 1)}, "atmeans": True}.items():
        effects = fit.impacts(type="delta", **{name: value})
        with pytest.raises(sp.EstimationError, match=f"Leave out {name}="):
            sp.monte_carlo(lambda rng: sample, lambda _, found=effects: found, reps=1)


@pytest.mark.parametrize(
    ("simulator", "options", "lag_coef"),
    [
        ("panel", {"coef": [0, 1], "lam": 0}, [0.7]),
        ("ordered", {"coef": [0, 1], "lam": 0}, [0.7]),
        ("transition", {"coef": [-1, 1], "lam": 0}, [0.7]),
        ("duration", {"coef": [1]}, [0.7]),
        ("system", {"coef": [[0, 1], [0, 1]], "lam": 0}, [[0.7], None]),
    ],
)
def test_every_simulator_lags_its_regressors(simulator, options, lag_coef):
    plain, lagged = (
        getattr(sp.simulate, simulator)(W, **options, lag_coef=x) for x in (None, lag_coef)
    )
    added = pd.DataFrame(lagged.latent - plain.latent).iloc[:100, 0]
    assert_allclose(added, 0.7 * DENSE @ lagged.data["x1"][:100], atol=1e-8)
    assert lagged.truth.filter(like="lag_x1").tolist() == [0.7] and "x1 | x1" in str(lagged.formula)


def test_a_replication_that_kills_its_worker_fails_alone():
    draws = [np.random.default_rng(x).random() for x in np.random.SeedSequence(0).spawn(6)]

    def sample(rng):
        if (value := rng.random()) == draws[3]:
            os._exit(1)
        return pd.Series({"truth": {"a": 0.0}, "value": value})

    def estimate(sample):
        return pd.DataFrame(sample["value"], ["a"], ["estimate", "conf_low", "conf_high"])

    with pytest.warns(sp.EstimateWarning, match="1 of 6 replications failed"):
        study = sp.monte_carlo(sample, estimate, reps=6, n_jobs=2)
    assert study.failures.index.tolist() == [3] and "worker died" in study.failures[3]
    assert study.replications["estimate"].tolist() == draws[:3] + draws[4:]
