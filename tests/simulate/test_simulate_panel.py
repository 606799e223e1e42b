import numpy as np
import pandas as pd
import pytest
from problems import knn_weights
from scipy.special import ndtr

import spldv_py as sp


@pytest.mark.parametrize("model", ["SAR", "SEM"])
def test_outcomes_have_the_models_probabilities(model):
    W, x, periods = knn_weights(12), np.linspace(-1, 1, 12), 600
    sample = sp.simulate.panel(
        W, periods=periods, coef=[0.2, 0.7], lam=0.6, model=model, X=np.tile(x, periods)[:, None]
    )
    units = sample.data.groupby("unit")
    B = np.linalg.inv(np.eye(12) - 0.6 * W.toarray())
    index = 0.2 + 0.7 * x + units["unit_effect"].first().to_numpy()
    p = ndtr((B @ index if model == "SAR" else index) / np.linalg.norm(B, axis=1))
    assert (abs(units["y"].mean() - p) < 4 * np.sqrt(p * (1 - p) / periods) + 1 / periods).all()


def test_effects_have_the_variance_asked_for_and_the_seed_decides_all():
    first, second = (sp.simulate.panel(knn_weights(2000), periods=2, sigma2_unit=4) for _ in "12")
    assert first.data["unit_effect"].var() == pytest.approx(4, rel=0.12)
    pd.testing.assert_frame_equal(first.data, second.data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma2_unit": -1}, "0 or more"),
        ({"lam": 1}, "admit only"),
        ({"periods": 0}, "periods is 0"),
        ({"X": np.ones((12, 2))}, "shape"),
        ({"X": pd.DataFrame(np.ones((120, 2)), columns=["a", "time"])}, "taken"),
    ],
)
def test_wrong_options_are_explained(options, message):
    with pytest.raises(sp.InputError, match=message):
        sp.simulate.panel(knn_weights(12), **options)
