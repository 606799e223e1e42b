import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import knn_weights, probit_sample

import spldv_py as sp
from spldv_py.errors import EstimateWarning, EstimationError
from spldv_py.inputs.resampling import exposure_of
from spldv_py.results.fits.gmm import LGMMFit

FORMULA = "y ~ x1 + x2"
W = knn_weights(400)
DATA = probit_sample(W, lam=0.3)
# Three standard errors of a standard deviation over 80 draws.
REPS, NOISE = 80, 3 / np.sqrt(2 * 80)


def bootstrap_errors(fit, reps=REPS, **options):
    return fit.tidy(vce="bootstrap", reps=reps, **{"n_jobs": 1, **options})["std_error"]


def test_gmm_agrees_with_its_spatial_sandwich():
    fit = sp.sbinary_gmm(FORMULA, DATA, W, type="twostep")
    assert_allclose(bootstrap_errors(fit), fit.tidy(vce="spatial")["std_error"], rtol=NOISE)


def test_lgmm_agrees_with_hc3_without_dependence():
    fit = sp.sbinary_lgmm(FORMULA, probit_sample(W, lam=0), W)
    assert_allclose(bootstrap_errors(fit), fit.bse, rtol=NOISE)


def test_the_error_model_agrees_with_its_hessian():
    data = probit_sample(W, lam=0.4, model="SEM")
    fit = sp.sbinary_ris(FORMULA, data, W, model="SEM", likelihood="ep")
    assert_allclose(bootstrap_errors(fit), fit.bse, rtol=NOISE)


def test_a_fixed_parameter_has_no_error():
    fit = sp.sbinary_ris(FORMULA, DATA, W, likelihood="ep", fixed={"lambda": 0})
    assert (bootstrap_errors(fit, reps=5) > 0).tolist() == [True, True, True, False]


def transition_fit(data, links, formula="y ~ x1", **options):
    return sp.sbinary_transition(
        formula, data, links, unit="unit", time="time", likelihood="ep", **options
    )


@pytest.mark.parametrize("rows_stop", [False, True])
def test_the_transition_model_agrees_with_its_hessian(rows_stop):
    links = knn_weights(150)
    data = sp.simulate.transition(links, periods=5, coef=[-1, 0.8]).data
    if rows_stop:
        data = data[data.groupby("unit")["y"].cumsum() <= 1]
    fit = transition_fit(data, links)
    assert (exposure_of(fit._inputs) is None) == rows_stop
    assert_allclose(bootstrap_errors(fit), fit.bse, rtol=NOISE)


@pytest.mark.parametrize("restandardize", [False, True])
def test_a_redrawn_history_is_the_risk_set_of_its_own_outcomes(restandardize):
    links, before = knn_weights(60), [3, 8]
    options = {"duration": True, "adopted_before": before, "restandardize": restandardize}
    data = sp.simulate.transition(links, periods=5, coef=[-1, 0.8]).data
    data.loc[data["unit"].isin(before), "y"] = 1
    fit = transition_fit(data, links, "y ~ x1 | x1", **options)
    *coef, lam = fit.params
    y, Z, among = exposure_of(fit._inputs).draw(np.array(coef), lam, np.random.default_rng(0))
    drawn = data["x1"].map(dict(zip(Z[:, 1], y, strict=True))).fillna(1)
    assert not drawn.equals(data["y"].astype(float))
    again = transition_fit(data.assign(y=drawn), links, "y ~ x1 | x1", maxiter=0, **options)
    assert_allclose(again.X, Z)
    assert_allclose(again.listw.toarray(), among.toarray())


def test_the_covariance_depends_on_the_seed_and_not_on_the_workers():
    def errors(**options):
        return bootstrap_errors(sp.sbinary_gmm(FORMULA, DATA, W), reps=6, **options)

    with joblib.parallel_config(backend="threading"):
        assert errors(n_jobs=3).equals(errors())
    assert not errors(seed=1).equals(errors())


@pytest.mark.parametrize("share", [0.2, 0.9])
def test_failed_refits_are_reported(share, monkeypatch):
    def unreliable(fit, rng):
        if rng.random() < share:
            raise EstimationError("No luck.")
        return rng.normal(size=4)

    monkeypatch.setattr(LGMMFit, "_replicate", unreliable)
    fit, words = sp.sbinary_lgmm(FORMULA, DATA, W), r"\d+ of 80 bootstrap refits failed.*No luck"
    if share > 0.5:
        with pytest.raises(EstimationError, match=words):
            bootstrap_errors(fit)
        return
    with pytest.warns(EstimateWarning, match=words):
        summary = fit.summary(vce="bootstrap", reps=REPS, n_jobs=1)
    assert "bootstrap refits failed" in summary
