"""Zero is on the boundary of a variance's range, so no table tests it."""

import numpy as np
import pytest
from problems import knn_weights

import spldv_py as sp

W, KEYS = knn_weights(60), {"unit": "unit", "time": "time"}


def tobit():
    sample = sp.simulate.censored(W, coef=[0, 1], lam=0.3, periods=4, sigma2_unit=1)
    data = sample.data.rename(columns={"x1": "range"})
    return sp.stobit("y ~ range", data, W, effects="random", **KEYS), ["sigma", "sigma2_unit"]


def instrumented():
    z, v = np.random.default_rng(0).normal(size=(2, 60))
    data = sp.simulate.binary(W, coef=[0, 0.5], lam=0.3, X=(z + v)[:, None], seed=1).data
    return sp.sbinary_iv("y ~ x1 | 0 | z", data.assign(z=z), W, endog="x1"), ["x1~sigma"]


def posterior():
    sample = sp.simulate.panel(W, periods=4)
    fit = sp.sbinary_bayes(sample.formula, sample.data, W, burn=200, chains=2, **KEYS)
    return fit, ["sigma2_unit"]


@pytest.mark.parametrize("make", [tobit, instrumented, posterior])
def test_a_variance_has_no_p_value_and_no_stars(make):
    fit, variances = make()
    for p in (fit.pvalues, fit.tidy()["p_value"], fit.__maketables_coef_table__["p"]):
        assert list(p.index[p.isna()]) == variances
    lines = f"{sp.compare_models([fit])}\n{fit.summary()}".splitlines()
    rows = [line for line in lines if line.startswith(tuple(variances))]
    assert len(rows) == 2 * len(variances) and not any("*" in x or "<" in x for x in rows)
