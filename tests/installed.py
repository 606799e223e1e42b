"""One fit of each model, to try a build: a wheel, or the kernels of another platform.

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


def assert_recovers(estimator, sample, **options):
    assert_near(estimator(sample.formula, sample.data, LISTW, **PANEL, **options), sample.truth)


def briefly(sampler, sample, **options):
    options |= {"draws": 150, "burn": 150, "chains": 2}
    with warnings.catch_warnings(action="ignore", category=sp.ConvergenceWarning):
        return sampler(sample.formula, sample.data, LISTW, **PANEL, **options)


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


def test_counts():
    assert_recovers(sp.scount, sp.simulate.counts(LISTW, coef=[1, 0.5], lam=0.4, periods=4))


def test_choice():
    assert_recovers(sp.smultinomial, sp.simulate.multinomial(LISTW, periods=6))


def test_selection():
    assert_recovers(sp.sselection, sp.simulate.selection(LISTW, periods=6))


def test_groups():
    sample = sp.simulate.panel(LISTW)
    fit = sp.sbinary_ris(sample.formula, sample.data, LISTW, **PANEL, groups="unit")
    assert_near(fit, sample.truth)


def test_scale():
    sample = sp.simulate.panel(LISTW, sigma2_unit=0)
    assert_recovers(sp.sbinary_ris, sample, scale="x2")


def test_dynamics():
    sample = sp.simulate.panel(LISTW, lam=0.3, persistence=0.4, sigma2_unit=0)
    assert_recovers(sp.sbinary_ris, sample, dynamic="latent")


def test_endogenous_regressor():
    z, shared, own = np.random.default_rng(0).standard_normal((3, 6, len(DATA)))
    x = z + shared
    A = np.eye(len(DATA)) - 0.4 * LISTW.sparse.toarray()
    latent = np.linalg.solve(A, (0.5 * x + 0.6 * shared + 0.8 * own).T).T
    rows = pd.MultiIndex.from_product([range(6), DATA.index], names=["time", "unit"])
    data = pd.DataFrame({"y": latent.ravel() > 0, "x": x.ravel(), "z": z.ravel()}, rows)
    fit = sp.sbinary_iv("y ~ x | 0 | z", data.reset_index(), LISTW, endog="x", **PANEL)
    assert_near(fit, pd.Series({"Intercept": 0, "x": 0.5, "lambda": 0.4}))


def test_transition():
    assert_recovers(sp.sbinary_transition, sp.simulate.transition(LISTW))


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
    sample = sp.simulate.duration(LISTW, range=0.2)
    assert_near(briefly(sp.sduration, sample, coords=("east", "north")), sample.truth)


if __name__ == "__main__":
    from spldv_py import demo

    assert "site-packages" in sp.__file__, sp.__file__
    demo.main()
    tests = [test for name, test in list(globals().items()) if name.startswith("test_")]
    for test in tests:
        test()
    print(f"The installed spldv_py {sp.__version__} runs the demo and {len(tests)} kinds of fit.")
