"""Out-of-sample scores, against fits made by hand and scikit-learn's measures."""

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from problems import knn_weights, probit_sample
from sklearn import metrics, model_selection

import spldv_py as sp
from spldv_py.results.fits.assessment import AssessedFit

pytestmark = pytest.mark.filterwarnings("ignore::spldv_py.errors.ConvergenceWarning")

N = 150
W = knn_weights(N)
IDS = np.arange(N) + 1001
LISTW = pd.DataFrame(W.toarray(), IDS, IDS)
DATA = probit_sample(W, lam=0.6).assign(block=np.resize(["b", "a", "c"], N)).set_axis(IDS)
DATA = DATA.assign(level=sp.simulate.censored(W, coef=[0, 1], lam=0.4).data["y"].to_numpy())
DATA = DATA.sample(frac=1, random_state=0)
FORMULA = "y ~ x1 + x2"
ESTIMATORS = {
    "ris": (sp.sbinary_ris, {}),
    "error": (sp.sbinary_ris, {"model": "SEM", "likelihood": "ep"}),
    "groups": (sp.sbinary_ris, {"groups": "town", "likelihood": "ep"}),
    "gmm": (sp.sbinary_gmm, {"type": "twostep"}),
    "bayes": (sp.sbinary_bayes, {"draws": 40, "burn": 40, "chains": 1}),
}


def fitted(case, data=DATA, **more):
    estimator, options = ESTIMATORS[case]
    return estimator(FORMULA, data.assign(town=data.index % 10), LISTW, **options, **more)


@pytest.mark.filterwarnings("ignore::spldv_py.errors.EstimateWarning")
@pytest.mark.parametrize("case", ["error", "groups", "gmm"])
def test_a_fold_is_a_fit_with_its_outcomes_unseen(case):
    scores, held = sp.cross_validate(fitted(case), "block", n_jobs=1), DATA["block"] == "b"
    again = fitted(case, DATA.assign(y=DATA["y"].mask(held)), na_action="latent")
    assert scores.index.tolist() == ["a", "b", "c"] and scores.loc["b", "nobs"] == held.sum()
    for prefix in ("", "conditional_"):
        y, p = DATA["y"][held], again.predict(conditional=bool(prefix))[held]
        expected = [metrics.roc_auc_score(y, p), -metrics.log_loss(y, p), np.mean((y - p) ** 2)]
        found = scores.loc["b", [prefix + name for name in ("auc", "log_score", "brier")]]
        assert_allclose(found.to_numpy(float), expected, atol=2e-3)


def test_without_dependence_it_is_a_plain_probits():
    fit = sp.sbinary_ris(FORMULA, DATA, LISTW, fixed={"lambda": 0})
    splitter = model_selection.StratifiedKFold(3, shuffle=True, random_state=0)
    scores = sp.cross_validate(fit, splitter, n_jobs=1)
    for fold, (train, test) in enumerate(splitter.split(DATA, DATA["y"]), 1):
        p = smf.probit(FORMULA, DATA.iloc[train]).fit(disp=0).predict(DATA.iloc[test])
        expected = -metrics.log_loss(DATA["y"].iloc[test], p)
        assert_allclose(scores.loc[fold, ["log_score", "conditional_log_score"]], expected, 1e-3)


@pytest.mark.filterwarnings("ignore::spldv_py.errors.EstimateWarning")
@pytest.mark.parametrize("case", ESTIMATORS)
def test_a_held_out_outcome_changes_no_prediction_of_its_fold(case, monkeypatch):
    predictions = []

    def record(fit, y):
        predictions.append([fit.predict(conditional=x) for x in (False, True)])
        return {"log_score": 0.0}

    monkeypatch.setattr(AssessedFit, "_held_out_scores", record)
    flipped = DATA["y"].mask(DATA["block"] == "a", 1 - DATA["y"])
    for y in (DATA["y"], flipped):
        sp.cross_validate(fitted(case, DATA.assign(y=y)), DATA["block"] != "a", n_jobs=1)
    np.testing.assert_array_equal(predictions[0], predictions[2])
    assert not np.allclose(predictions[1], predictions[3])


def test_random_folds_depend_on_the_seed_alone():
    fit = sp.stobit("level ~ x1", DATA, LISTW, likelihood="ep")
    scores = sp.cross_validate(fit, 3, n_jobs=1)
    assert {"rmse", "conditional_rmse", "log_score"} <= set(scores)
    sorted_fit = sp.stobit("level ~ x1", DATA.sort_index(), LISTW, likelihood="ep")
    with joblib.parallel_config("threading", n_jobs=2):
        pd.testing.assert_frame_equal(sp.cross_validate(sorted_fit, 3), scores)
    assert not np.allclose(sp.cross_validate(fit, 3, seed=1, n_jobs=1), scores)


def test_a_fold_that_cannot_be_fitted_or_ranked_is_nan():
    blocks = np.where(DATA["y"] == 1, "ones", DATA["block"])
    with pytest.warns(sp.EstimateWarning, match="folds ones went wrong"):
        scores = sp.cross_validate(fitted("error"), blocks, n_jobs=1)
    assert scores["auc"].isna().all() and scores["log_score"].isna().tolist() == [0, 0, 0, 1]


def test_a_fold_whose_estimate_is_at_the_boundary_is_named(monkeypatch):
    fit = fitted("error")
    monkeypatch.setattr(type(fit), "_is_at_edge", True)
    with pytest.warns(sp.EstimateWarning, match="folds 1, 2 went wrong.*boundary"):
        assert sp.cross_validate(fit, 2, n_jobs=1)["log_score"].notna().all()


def test_what_cannot_be_cross_validated_names_a_remedy():
    panel = sp.simulate.panel(W, periods=3, sigma2_unit=None, dynamic={"previous": 0.5})
    keys = {"unit": "unit", "time": "time", "dynamic": True, "likelihood": "ep"}
    for fit in (
        sp.sbinary_ris(FORMULA, DATA, LISTW, likelihood="spldv"),
        sp.sbinary_ris(panel.formula, panel.data, W, **keys),
    ):
        with pytest.raises(sp.InputError, match=r"goodness\(newdata\)"):
            sp.cross_validate(fit)
    for folds in (1, 151, [1, 2], np.ones(N), model_selection.GroupKFold(2)):
        with pytest.raises(sp.InputError, match="folds"):
            sp.cross_validate(fitted("error"), folds)


@pytest.mark.filterwarnings("ignore::spldv_py.errors.EstimateWarning")
@pytest.mark.parametrize("case", ["ris", "gmm", "bayes"])
def test_goodness_of_other_rows(case):
    fit, other = fitted(case), knn_weights(80)
    assert_allclose(fit.goodness(DATA), fit.goodness(), atol=2e-3)
    new = probit_sample(other, lam=0.6, seed=3)
    new["y"] = new["y"].mask(new.index < 10)
    found, p = fit.goodness(new, listw=other), fit.predict(new, listw=other)[10:]
    assert found["auc"] == pytest.approx(metrics.roc_auc_score(new["y"][10:], p))
    given = fit.predict(new, listw=other, conditional=True)[10:]
    assert found["loo_log_score"] == pytest.approx(
        -metrics.log_loss(new["y"][10:], given), abs=0.01
    )
    with pytest.raises(sp.InputError, match="no outcomes to score"):
        fit.goodness(DATA.drop(columns="y"))


@pytest.mark.filterwarnings("ignore::spldv_py.errors.EstimateWarning")
@pytest.mark.parametrize("kind", ["dynamic", "transition"])
def test_later_periods_are_scored_as_the_refusal_advises(kind):
    keys = {"unit": "unit", "time": "time", "likelihood": "ep"}
    if kind == "dynamic":
        data = sp.simulate.panel(W, periods=5, dynamic={"previous": 0.5}).data
        fit = sp.sbinary_ris(
            "y ~ x1", data[data.time < 4], W, dynamic=True, effects="random", **keys
        )
    else:
        data = sp.simulate.transition(W, periods=5).data
        fit = sp.sbinary_transition("y ~ x1", data[data.time < 4], W, **keys)
    later = data[data.time >= 3] if kind == "dynamic" else data[data.time > 3]
    p = fit.predict(later).dropna()
    assert fit.goodness(later)["auc"] == pytest.approx(metrics.roc_auc_score(later.y[p.index], p))
