"""One fit of each estimator, to try a build: a wheel, or the kernels of another platform.

Run as a script, away from the checkout, it needs nothing but the installed package.
"""

import warnings

import numpy as np
import pandas as pd

import spldv_py as sp

DATA, LISTW = sp.datasets.load_col_old()
COL_OLD = "CRIMED ~ INC + HOVAL", DATA, LISTW
PANEL = {"unit": "unit", "time": "time"}


def assert_near(fit, truth):
    """The estimates are within four standard errors of the values that made the sample."""
    distance = ((fit.params - truth) / fit.bse).dropna()
    assert len(distance) >= 2 and (distance.abs() < 4).all(), distance


def briefly(sampler, sample):
    with warnings.catch_warnings(action="ignore", category=sp.ConvergenceWarning):
        return sampler(sample.formula, sample.data, LISTW, **PANEL, draws=150, burn=150, chains=2)


def lagged_sample():
    """Return data with y* seen exactly, and the values that made it."""
    x, noise = np.random.default_rng(0).standard_normal((2, len(DATA)))
    latent = np.linalg.solve(np.eye(len(DATA)) - 0.4 * LISTW.sparse.toarray(), 0.3 + x + noise)
    truth = pd.Series({"Intercept": 0.3, "x": 1, "lambda": 0.4})
    return pd.DataFrame({"x": x, "latent": latent}, DATA.index), truth


def test_gmm():
    assert abs(sp.sbinary_gmm(*COL_OLD, type="twostep").params["lambda"] - 0.5010) < 1e-3


def test_linearised_gmm():
    assert abs(sp.sbinary_lgmm(*COL_OLD).params["lambda"] - 0.5031153) < 1e-6


def test_likelihood():
    fit = sp.sbinary_ris(*COL_OLD)
    assert abs(fit.params["lambda"] - 0.5441) < 0.012
    assert fit.impacts().total.loc["INC", "estimate"] < 0


def test_ordered():
    data, truth = lagged_sample()
    data["y"] = pd.cut(data.latent, [-np.inf, 0, 1, np.inf], labels=["low", "middle", "high"])
    assert_near(sp.sordered("y ~ x", data, LISTW), truth)


def test_censored():
    data, truth = lagged_sample()
    assert_near(sp.stobit("y ~ x", data.assign(y=data.latent.clip(0)), LISTW), truth)


def test_transition():
    sample = sp.simulate.transition(LISTW)
    assert_near(sp.sbinary_transition(sample.formula, sample.data, LISTW, **PANEL), sample.truth)


def test_bayes():
    assert sp.sbinary_bayes(*COL_OLD).converged
    sample = sp.simulate.panel(LISTW)
    assert_near(briefly(sp.sbinary_bayes, sample), sample.truth)


def test_system():
    sample = sp.simulate.system(LISTW)
    assert_near(briefly(sp.sbinary_system, sample), sample.truth)


def test_duration():
    sample = sp.simulate.duration(LISTW)
    assert_near(briefly(sp.sduration, sample), sample.truth)


if __name__ == "__main__":
    from spldv_py import demo

    assert "site-packages" in sp.__file__, sp.__file__
    demo.main()
    tests = [test for name, test in list(globals().items()) if name.startswith("test_")]
    for test in tests:
        test()
    print(f"The installed spldv_py {sp.__version__} runs the demo and {len(tests)} estimators.")
