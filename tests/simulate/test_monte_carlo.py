import pickle
from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import pytest
from problems import knn_weights

import spldv_py as sp
from spldv_py.errors import EstimateWarning, EstimationError
from spldv_py.runtime import jobs

W = knn_weights(200)


def normal_sample(rng):
    return SimpleNamespace(x=rng.normal(2, 1, 25), truth={"mu": 2.0})


def shifted_mean(sample):
    """An estimate with bias 0.1 and standard error 0.2, and an interval of 0.4 either side."""
    estimate = sample.x.mean() + 0.1
    row = {"estimate": estimate, "conf_low": estimate - 0.4, "conf_high": estimate + 0.4}
    return pd.DataFrame(row, index=["mu"])


def test_the_table_matches_theory_within_its_own_errors():
    row = sp.monte_carlo(normal_sample, shifted_mean, reps=400, n_jobs=1).tidy().loc["mu"]
    coverage = 0.927  # Φ(1.5) − Φ(−2.5)
    for name, expected in {"bias": 0.1, "rmse": np.hypot(0.1, 0.2), "coverage": coverage}.items():
        assert row[name] == pytest.approx(expected, abs=3 * row[f"{name}_se"])
    assert row["bias_se"] == pytest.approx(0.2 / 20, rel=0.15)
    assert row["rmse_se"] == pytest.approx(np.sqrt(0.0048 / 400 / 0.2), rel=0.25)
    assert row["coverage_se"] == pytest.approx(np.sqrt(coverage * (1 - coverage) / 400), rel=0.25)
    assert (row["truth"], row["mean"], row["failures"]) == (2, pytest.approx(2 + row["bias"]), 0)


def spatial_study(**options):
    return sp.monte_carlo(
        lambda rng: sp.simulate.binary(W, coef=[0, 1], lam=0.4, seed=rng),
        lambda sample: sp.sbinary_gmm(sample.formula, sample.data, sample.listw),
        **{"reps": 6, **options},
    )


def test_the_table_is_the_same_for_any_workers(monkeypatch):
    alone = spatial_study(n_jobs=1)
    assert list(alone.tidy().index) == ["Intercept", "x1", "lambda"]
    assert spatial_study(n_jobs=2).tidy().equals(alone.tidy())
    with joblib.parallel_config(backend="threading", n_jobs=3):
        assert spatial_study().tidy().equals(alone.tidy())
    monkeypatch.setattr(jobs, "_STARTUP_SECONDS", 0.0)  # moves to processes part-way
    assert spatial_study().tidy().equals(alone.tidy())
    assert not spatial_study(n_jobs=1, seed=1).tidy().equals(alone.tidy())


def test_more_replications_extend_the_same_streams():
    few, more = (sp.monte_carlo(normal_sample, shifted_mean, reps=n).replications for n in (3, 5))
    assert more.head(3).to_numpy().tolist() == few.to_numpy().tolist()


def test_a_generator_that_ignores_its_stream_is_noticed():
    with pytest.warns(EstimateWarning, match="does generate use its rng"):
        sp.monte_carlo(lambda rng: normal_sample(np.random.default_rng(0)), shifted_mean, reps=3)


def test_failures_are_counted_and_shown():
    failed = []

    def unreliable(sample):
        if sample.x[0] > 2.5:
            failed.append(sample)
            raise ZeroDivisionError("no luck")
        return shifted_mean(sample)

    with pytest.warns(EstimateWarning, match="of 30 replications failed"):
        study = sp.monte_carlo(normal_sample, unreliable, reps=30, n_jobs=1)
    assert study.tidy().loc["mu", "failures"] == len(study.failures) == len(failed) > 0
    assert len(study.replications) == 30 - len(failed)
    assert f"{len(failed)} failed with ZeroDivisionError: no luck" in study.summary()
    assert pickle.loads(pickle.dumps(study)).tidy().equals(study.tidy())


def test_a_missing_estimate_is_a_failure_of_that_parameter_alone():
    def generate(rng):
        return SimpleNamespace(x=rng.normal(2, 1, 25), truth={"mu": 2.0, "nu": 2.0})

    def patchy(sample):
        table = shifted_mean(sample)
        table.loc["nu"] = table.loc["mu"] * (np.nan if sample.x[0] > 2 else 1)
        return table

    with pytest.warns(EstimateWarning, match="no finite estimate"):
        table = sp.monte_carlo(generate, patchy, reps=20).tidy()
    assert 0 == table.loc["mu", "failures"] < table.loc["nu", "failures"]
    assert table.notna().all(axis=None)


@pytest.mark.parametrize("report", [lambda fit: fit, lambda fit: fit.tidy()], ids=["fit", "frame"])
def test_fits_that_did_not_converge_are_counted_with_one_warning(report):
    with pytest.warns(sp.SpldvWarning, match="4 of 4 fits did not converge") as caught:
        study = sp.monte_carlo(
            lambda rng: sp.simulate.binary(W, coef=[0, 1], lam=0.6, seed=rng),
            lambda s: report(sp.sbinary_gmm(s.formula, s.data, s.listw, maxiter=1)),
            reps=4,
        )
    assert len(caught) == 1
    assert (study.tidy()["not_converged"] == 4).all()
    assert "ConvergenceWarning in 4" in study.summary()


@pytest.mark.filterwarnings("ignore:.*did not converge")
@pytest.mark.parametrize("family", ["ris", "transition", "bayes", "system", "duration"])
def test_every_family_of_model_can_be_studied(family):
    links, keys = knn_weights(80), {"unit": "unit", "time": "time"}
    short = {**keys, "draws": 50, "burn": 50, "chains": 2}
    simulate, estimator, truth, options = {
        "ris": (sp.simulate.binary, sp.sbinary_ris, {"coef": [0, 1], "lam": 0.3}, {}),
        "transition": (sp.simulate.transition, sp.sbinary_transition, {}, keys),
        "bayes": (sp.simulate.panel, sp.sbinary_bayes, {}, short),
        "system": (sp.simulate.system, sp.sbinary_system, {}, short),
        "duration": (sp.simulate.duration, sp.sduration, {}, short),
    }[family]
    study = sp.monte_carlo(
        lambda rng: simulate(links, seed=rng, **truth),
        lambda sample: estimator(sample.formula, sample.data, sample.listw, **options),
        reps=2,
        n_jobs=1,
    )
    assert list(study.tidy().index) == list(simulate(links, **truth).truth.index)
    assert study.failures.empty


@pytest.mark.parametrize(
    ("generate", "fit", "words"),
    [
        (normal_sample, lambda sample: 1 / 0, "All 3 replications failed.*ZeroDivisionError"),
        (normal_sample, lambda sample: 2.0, "fit returned a float"),
        (lambda rng: rng.random(3), len, "has no .truth"),
        (normal_sample, lambda s: shifted_mean(s).set_axis(["m"]), "none of the true parameters"),
    ],
    ids=range(4),
)
def test_a_study_with_no_result_says_why(generate, fit, words):
    with pytest.raises(EstimationError, match=words):
        sp.monte_carlo(generate, fit, reps=3)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"reps": 0}, "reps is 0"), ({"n_jobs": 0}, "n_jobs is 0"), ({"seed": -1}, "seed is -1")],
)
def test_wrong_options_are_named(options, words):
    with pytest.raises(sp.InputError, match=words):
        spatial_study(**options)
