"""Posteriors that would look sound and are not, and samples that only look hard."""

import math
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import knn_weights
from scipy import sparse
from scipy.linalg import block_diag

import spldv_py as sp
from spldv_py.samplers.single import ProbitSampler

KEYS = {"unit": "unit", "time": "time"}
SHORT = {"draws": 500, "burn": 200, "chains": 2}
GROUPS = block_diag(*[(1 - np.eye(20)) / 19] * 10)


def fitted(sample, **options):
    return sp.sbinary_bayes(sample.formula, sample.data, sample.listw, **SHORT | options)


@pytest.mark.parametrize(("model", "name"), [("SAR", "lambda"), ("SEM", "rho")])
def test_group_dummies_with_group_weights_are_refused_before_sampling(model, name, monkeypatch):
    monkeypatch.delattr(ProbitSampler, "sample")
    data = sp.simulate.binary(GROUPS, coef=[0, 1], lam=0.3).data.assign(g=np.arange(200) // 20)
    with pytest.raises(sp.InputError, match=f"{name} is not identified"):
        sp.sbinary_bayes("y ~ x1 + factor(g)", data, GROUPS, model=model)


def test_a_fixed_lambda_need_not_be_identified():
    data = sp.simulate.binary(GROUPS, coef=[0, 1], lam=0).data.assign(g=np.arange(200) // 20)
    fit = sp.sbinary_bayes("y ~ x1 + factor(g)", data, GROUPS, fixed={"lambda": 0}, **SHORT)
    assert fit.converged


def test_one_hub_warns_then_and_in_the_summary():
    W = np.zeros((100, 100))
    W[0, 1:], W[1:, 0] = 1 / 99, 1
    with pytest.warns(sp.SpldvWarning) as caught:
        fit = fitted(sp.simulate.binary(W, coef=[0, 1], lam=0.3))
    assert "one hub" in str(caught[0].message) and "barely identified" in fit.summary()


@pytest.mark.parametrize("model", ["SAR", "SEM"])
def test_a_posterior_against_its_priors_bound_names_a_remedy_that_works(model):
    sample = sp.simulate.binary(knn_weights(800, 8), coef=[0, 1], lam=-1.4, model=model)
    with pytest.warns(sp.EstimateWarning, match="piles up against its prior's lower") as caught:
        fit = fitted(sample, model=model)
    assert "piles up" in fit.summary()
    remedy = re.search(r"prior=(Prior\(.*\))\.", str(caught[0].message))[1]
    wider = fitted(sample, model=model, prior=eval(remedy, vars(sp)))
    assert wider.converged and wider.params.iloc[-1] < -1.1
    assert ((wider.params - sample.truth) / wider.bse).abs().max() < 3


def test_bounds_cut_the_posterior_and_change_nothing_else():
    sample = sp.simulate.binary(knn_weights(150), coef=[0, 1], lam=0.5)
    whole = fitted(sample, draws=4000).draws
    cut = fitted(sample, draws=2000, prior=sp.Prior(spatial_bounds=(0.4, 0.6)))
    assert cut.draws["lambda"].between(0.4, 0.6).all() and "(0.4, 0.6)" in cut.summary()
    assert (
        (cut.params - whole[whole["lambda"].between(0.4, 0.6)].mean()) / cut.bse
    ).abs().max() < 0.1
    with pytest.warns(sp.EstimateWarning, match=r"upper bound, 0, .*\(-1, 1\)"):
        fitted(sample, prior=sp.Prior(spatial_bounds=(-1, 0)))


def test_weights_without_a_cycle_take_any_bounds():
    W = sparse.eye_array(400, k=1, format="csr") * (np.arange(400) % 2)
    sample = sp.simulate.binary(W, coef=[0, 1], lam=1.8)
    with pytest.warns(sp.SpldvWarning) as caught:
        fitted(sample)
    assert "spatial_bounds=(-1, 3)" in str(caught[-1].message)
    with pytest.warns(sp.InputWarning, match="islands"):
        wider = fitted(sample, thin=8, prior=sp.Prior(spatial_bounds=(-math.inf, 8)))
    assert ((wider.params - sample.truth) / wider.bse).abs().max() < 3


def test_a_posterior_at_the_edge_of_the_model_is_not_told_to_widen():
    W = sparse.block_diag([(1 - np.eye(10)) / 9] * 40, format="csr")
    data = pd.DataFrame({"y": np.arange(400) // 10 % 2})
    # A chain is slow at the edge, and a short one does not show the posterior's shape.
    with pytest.warns(sp.SpldvWarning) as caught:
        sp.sbinary_bayes("y ~ 1", data, W, model="SEM", chains=2, thin=12)
    assert any("upper bound of its admissible interval" in str(each.message) for each in caught)


@pytest.mark.parametrize("bounds", [(1, 0), (0, math.nan), 1, (0, 1, 2), "01", ("0", "1"), (2, 3)])
def test_wrong_bounds_are_explained(bounds, col_old):
    with pytest.raises(sp.InputError, match="spatial_bounds"):
        sp.sbinary_bayes("CRIMED ~ INC", *col_old, prior=sp.Prior(spatial_bounds=bounds))


@pytest.mark.parametrize(("model", "effects"), [("SAR", None), ("SEM", "correlated")])
def test_a_cubic_in_the_calendar_year_fits_as_its_centred_twin(model, effects):
    sample = sp.simulate.panel(knn_weights(20), periods=20, coef=[0, 1], lam=0.3, model=model)
    formula = "y ~ x1 + year + I(year^2) + I(year^3)"
    options = {"model": model, "effects": effects, **KEYS, **SHORT, "draws": 1500}
    centred, raw = (
        sp.sbinary_bayes(
            formula, sample.data.eval(f"year = time + {start}"), sample.listw, **options
        )
        for start in (-10, 2000)
    )
    same = centred.params.index.drop(["Intercept", "year", centred.params.index[3]])
    assert raw.converged and ((raw.params - centred.params) / raw.bse)[same].abs().max() < 0.12
    assert_allclose(raw.bse[same], centred.bse[same], rtol=0.1)
    assert_allclose(raw.predict(), centred.predict(), atol=0.02)
    assert raw.llf == pytest.approx(centred.llf, abs=0.1)


def test_no_name_is_lost_on_the_way_to_arviz(col_old):
    data = col_old.data.rename(columns={"INC": "draw", "HOVAL": "draw_", "CRIMED": "lambda"})
    data = data.assign(**{"a/b": np.sin(np.arange(49)), "a÷b": np.cos(np.arange(49))})
    fit = sp.sbinary_bayes("`lambda` ~ draw + draw_ + `a/b` + `a÷b`", data, col_old.listw, **SHORT)
    exported = fit.to_arviz()
    means = pd.Series(
        {name: float(x.mean()) for name, x in exported["posterior"].data_vars.items()}
    )
    assert_allclose(means, fit.params)
    assert means["draw_"] == pytest.approx(fit.params["draw_"])
    (response,) = exported["observed_data"].data_vars.values()
    assert_array_equal(response, fit.y)
