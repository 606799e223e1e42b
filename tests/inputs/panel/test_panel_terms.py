"""Past outcomes and unit effects: the columns that they add, and the panels that lack them."""

import numpy as np
import pandas as pd
import pytest
from problems import knn_weights, probit_sample

from spldv_py.errors import InputError
from spldv_py.inputs.prepare import prepare

N = 40
W = knn_weights(N)
PANEL = pd.concat(
    [probit_sample(W, seed=t).assign(id=range(N), year=2000 + t) for t in range(4)],
    ignore_index=True,
)
ONE_CELL = (PANEL.id == 5) & (PANEL.year == 2001)


def inputs(data=PANEL, **options):
    return prepare("y ~ x1", data, W, unit="id", time="year", latent=True, **options)


def test_the_added_columns_whatever_the_order_of_the_rows():
    y, x = (PANEL.pivot(index="year", columns="id", values=name).to_numpy() for name in ("y", "x1"))
    found = inputs(PANEL.sample(frac=1, random_state=0), dynamic=True, effects="correlated")
    expected = {
        "mean_x1": np.tile(x[1:].mean(axis=0), 3),
        "previous": y[:-1].ravel(),
        "lag_previous": (W @ y[:-1].T).T.ravel(),
        "initial": np.tile(y[0], 3),
    }
    assert found.names == ("Intercept", "x1", *expected)
    np.testing.assert_allclose(found.Z[:, 2:].T, list(expected.values()))


@pytest.mark.parametrize(
    "labels",
    [
        [2000, 2002, 2004, 2006, 2008],
        ["wave 8", "wave 9", "wave 10", "wave 11", "wave 12"],
        ["2000Q3", "2000Q4", "2001Q1", "2001Q2", "2001Q3"],
        ["2000-11", "2000-12", "2001-01", "2001-02", "2001-03"],
        pd.date_range("2001-01-01", periods=5, freq="MS"),
        pd.Categorical(list("edcba"), list("edcba"), ordered=True),
    ],
)
def test_periods_of_any_type_follow_one_another_or_show_their_gap(labels):
    labels, step = pd.Series(labels).array, (PANEL.year - 2000).to_numpy()
    found = inputs(PANEL.assign(year=labels[step]), dynamic=True)
    np.testing.assert_array_equal(found.Z, inputs(dynamic=True).Z)
    with pytest.raises(InputError, match="has a gap between"):
        inputs(PANEL.assign(year=labels[step + (step > 1)]), dynamic=True)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (PANEL[~ONE_CELL], {}, "gap: no outcome for unit 5 in period 2001"),
        (PANEL.assign(y=PANEL.y.mask(ONE_CELL)), {"na_action": "omit"}, "unit 5 in period 2001"),
        (PANEL.assign(y=PANEL.y.mask(ONE_CELL)), {"na_action": "latent"}, "unit 5 in period 2001"),
        (PANEL, {"subset": "year != 2001"}, "gap between 2000 and 2002"),
        (PANEL, {"subset": "year %% 2 == 0"}, "gap: no row of 2001 is in use"),
        (PANEL[:N], {}, "more than one period"),
        (PANEL[:N], {"dynamic": False, "effects": "random"}, "each has one row"),
        (PANEL[: 2 * N], {"effects": "random"}, "one row besides its first period"),
        (PANEL.assign(y=PANEL.id % 2), {"dynamic": False, "effects": "random"}, "never changes"),
        (PANEL.assign(y=PANEL.groupby("id").y.cummax()), {}, "stays 1.*sbinary_transition"),
    ],
)
def test_panels_that_cannot_support_these_terms(data, options, message):
    with pytest.raises(InputError, match=message):
        inputs(data, **{"dynamic": True, **options})


def test_an_unbroken_run_is_a_remedy_for_a_gap():
    found = inputs(PANEL[~ONE_CELL], dynamic=True, subset="id != 5 | year > 2001")
    assert len(found.y) == 3 * N - 2


def test_the_first_period_needs_no_regressors():
    found = inputs(PANEL.assign(x1=PANEL.x1.mask(PANEL.year == 2000)), dynamic=True)
    np.testing.assert_array_equal(found.Z, inputs(dynamic=True).Z)
