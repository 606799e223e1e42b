"""Dropping rows takes links from the others, which biases the spatial parameter."""

import numpy as np
import pandas as pd
import pytest
from problems import knn_weights, probit_sample
from scipy import sparse

import spldv_py as sp
from spldv_py.errors import InputWarning
from spldv_py.inputs.prepare import prepare

N = 300
W = knn_weights(N, k=10)
DATA = probit_sample(W)
GONE = np.random.default_rng(1).random(N) < 0.3


def share(W, gone):
    dense = W.toarray()[~gone]
    return dense[:, gone].sum() / dense.sum()


@pytest.mark.parametrize(
    ("data", "options", "remedy"),
    [
        (DATA.assign(y=DATA.y.mask(GONE)), {"na_action": "omit"}, "neighbours, pass na_action"),
        (DATA.assign(x1=DATA.x1.mask(GONE)), {"na_action": "omit"}, "fill in x1, and pass"),
        (DATA, {"subset": ~GONE}, "replace subset= by a missing outcome"),
    ],
)
def test_the_warning_has_the_share_and_a_remedy_for_the_cause(data, options, remedy):
    lost = f"{share(W, GONE):.0%}"
    with pytest.warns(InputWarning, match=f"{lost} of their link weight.*towards zero.*{remedy}"):
        fit = sp.sbinary_gmm("y ~ x1 + x2", data, W, **options)
    assert f"{lost} of the weight" in str(fit.summary())


def test_an_estimator_without_unseen_outcomes_names_those_that_have_them():
    with pytest.warns(InputWarning, match='na_action="latent".* in sbinary_ris'):
        sp.sbinary_lgmm("y ~ x1 + x2", DATA, W, subset=~GONE)


def test_the_remedy_removes_the_bias():
    large = knn_weights(6000, k=10)
    data = probit_sample(large, lam=0.6)
    data["y"] = data.y.mask(np.random.default_rng(0).random(6000) < 0.5)
    with pytest.warns(InputWarning):
        dropped = sp.sbinary_ris("y ~ x1 + x2", data, large, na_action="omit", likelihood="ep")
    kept = sp.sbinary_ris("y ~ x1 + x2", data, large, na_action="latent", likelihood="ep")
    assert dropped.params["lambda"] < 0.6 - 4 * dropped.bse["lambda"]
    assert kept.params["lambda"] == pytest.approx(0.6, abs=3 * kept.bse["lambda"])


def test_a_few_rows_or_a_whole_region_go_without_a_warning():
    few = np.arange(N) < 15
    notes = dict(prepare("y ~ x1", DATA, W, subset=~few).notes)
    assert notes["Links lost"] == f"{share(W, few):.0%} of the weight"
    two_maps = sparse.block_diag([W, W])
    inputs = prepare("y ~ x1", pd.concat([DATA] * 2), two_maps, subset=np.arange(2 * N) < N)
    assert "Links lost" not in dict(inputs.notes)


def test_links_in_further_weights_count_too():
    blocks = sparse.block_diag([knn_weights(N // 2)] * 2)
    with (
        pytest.warns(InputWarning, match="trade.*islands"),
        pytest.warns(InputWarning, match=f"{share(W, np.arange(N) >= N // 2):.0%} of their"),
    ):
        prepare("y ~ x1", DATA, blocks, subset="index < 150", further={"trade": W})


@pytest.mark.parametrize("dynamic", [False, True])
def test_in_a_panel_dropped_units_count_and_dropped_periods_do_not(dynamic):
    years = [probit_sample(W, seed=year).assign(id=range(N), year=year) for year in range(4)]
    panel, keys = pd.concat(years, ignore_index=True), {"unit": "id", "time": "year"}
    prepare("y ~ x1", panel, W, subset="year > 0", dynamic=dynamic, **keys)
    with pytest.warns(InputWarning, match=f"{share(W, GONE):.0%} of their"):
        prepare("y ~ x1", panel, W, subset=np.tile(~GONE, 4), dynamic=dynamic, **keys)
