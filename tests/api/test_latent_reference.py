"""COL.OLD: the exact optima of the ordered, censored, SARAR, instrumented and panel models.

They come from a separate dense implementation, with 40,000 to 100,000 guided draws.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from problems import DATA, reference

import spldv_py as sp

CASES = pytest.mark.parametrize("case", reference("exact_latent"), ids=lambda case: case["name"])
NEAREST = DATA / "col_old_k8.gal"


def fit_case(case, **more):
    data, listw = sp.datasets.load_col_old()
    data = data.assign(
        GRADE=np.digitize(data.CRIME, [20, 35, 50]),
        PARTLY=data.CRIMED.astype(float).mask(np.arange(1, 50) % 5 == 0),
    )
    options = dict(case["options"])
    if "unit" in options:
        data = pd.read_csv(DATA / "col_old_panel.csv")
    if "listw2" in options:
        options["listw2"] = NEAREST
    if "other_lags" in options:
        options["other_lags"] = {"k8": NEAREST}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Weak instruments")
        return getattr(sp, case["function"])(case["formula"], data, listw, **options, **more)


@CASES
@pytest.mark.parametrize("likelihood", ["guided", "corrected"])
def test_the_exact_optimum(case, likelihood):
    fit = fit_case(case, likelihood=likelihood)
    coef, errors = pd.Series(case["coef"]), pd.Series(case["se"])
    assert fit.converged
    assert list(fit.params.index) == list(coef.index)
    assert ((fit.params - coef) / errors).abs().max() < 0.06
    assert_allclose(fit.bse, errors, rtol=0.08)
    assert fit.llf == pytest.approx(case["loglik"], abs=0.1)


@CASES
def test_the_maximum_of_the_ep_likelihood(case):
    assert fit_case(case, likelihood="ep").llf == pytest.approx(case["ep_loglik"], abs=1e-3)
