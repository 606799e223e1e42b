import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from problems import knn_weights

import spldv_py as sp
from spldv_py.spatial import filter as spatial_filter

W = knn_weights(200)
X = np.random.default_rng(1).normal(size=(200, 2))
COEF = [0.2, 1.0, -0.5]


@pytest.mark.parametrize("link", ["probit", "logit"])
@pytest.mark.parametrize(("model", "name"), [("SAR", "lambda"), ("SEM", "rho")])
def test_outcomes_follow_the_model_without_a_factorisation(model, name, link, monkeypatch):
    monkeypatch.delattr(spatial_filter, "FilterPrecision")
    options = {"coef": COEF, "lam": 0.9, "model": model, "link": link, "X": X}
    sample = sp.simulate.binary(W, seed=np.random.default_rng(5), **options)
    rng = np.random.default_rng(5)
    noise = rng.standard_normal(200) if link == "probit" else rng.logistic(size=200)
    B, index = np.linalg.inv(np.eye(200) - 0.9 * W.toarray()), COEF[0] + X @ COEF[1:]
    latent = B @ (index + noise) if model == "SAR" else index + B @ noise
    assert_array_equal(sample.data["y"], latent > 0)
    assert sample.truth.to_dict() == {"Intercept": 0.2, "x1": 1.0, "x2": -0.5, name: 0.9}


def test_a_design_matrix_may_bring_its_intercept():
    bare, whole = (
        sp.simulate.binary(W, coef=COEF, lam=0.5, X=given)
        for given in (X, np.column_stack([np.ones(200), X]))
    )
    assert whole.data.equals(bare.data)


def test_a_seed_fixes_the_sample():
    first, again, other = (sp.simulate.binary(W, coef=COEF, lam=0.5, seed=s) for s in (1, 1, 2))
    assert first.data.equals(again.data)
    assert not first.data.equals(other.data)


def test_named_regressors_are_matched_by_id_and_name_the_truth():
    ids = [f"u{number}" for number in range(200)]
    listw, frame = pd.DataFrame(W.toarray(), ids, ids), pd.DataFrame(X, ids, ["a", "house value"])
    shuffled = frame.sample(frac=1, random_state=0)
    sample = sp.simulate.binary(listw, coef=COEF, lam=0.4, X=shuffled)
    assert_array_equal(sample.data, sp.simulate.binary(W, coef=COEF, lam=0.4, X=X).data)
    assert list(shuffled) == ["a", "house value"]
    fit = sp.sbinary_gmm(sample.formula, sample.data, sample.listw)
    assert list(fit.params.index) == list(sample.truth.index)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"lam": 1.0}, "admit only"),
        ({"lam": "0.5"}, "finite number"),
        ({"coef": []}, "one or more"),
        ({"coef": [0, np.nan]}, "finite"),
        ({"X": X[:, :1]}, "one column per slope"),
        ({"X": X * np.nan}, "missing"),
        ({"X": pd.DataFrame(X, columns=["y", "x"])}, "called y"),
        ({"model": "SDM"}, "'SAR', 'SEM'"),
        ({"rho": 0.5}, "no option 'rho'"),
    ],
    ids=range(9),
)
def test_wrong_input_is_named(options, words):
    with pytest.raises(sp.InputError, match=words):
        sp.simulate.binary(W, **{"coef": COEF, "lam": 0.5, **options})
