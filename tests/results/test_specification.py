"""`specification_tests` against textbook statistics and likelihood ratios, and its remedies."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import spreg
import statsmodels.api as sm
from libpysal.weights import W as Weights
from problems import knn_weights
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve
from statsmodels.stats.diagnostic import het_breuschpagan

import spldv_py as sp

N, T = 800, 4
W = knn_weights(N, 5)
KEYS = {"unit": "unit", "time": "time", "likelihood": "corrected"}


def spread(lam, x):
    return spsolve(sparse.eye_array(N, format="csr") - lam * W, x.T).T


def sample(fault=None, size=0.0):
    x, z, e = np.random.default_rng(0).normal(size=(3, T, N))
    index = x - 0.5 * z
    index += size * {"lagged regressors": x @ W.T, "period shocks": np.c_[[1, -1, 1, -1]]}.get(
        fault, 0
    )
    e *= np.exp(size * z * (fault == "heteroskedasticity"))
    e += size * (e**2 - 1) * (fault == "normality")
    if fault == "lag":
        latent = spread(size, index + spread(0.4, e))
    else:
        latent = spread(0.4, index + spread(size * (fault == "error"), e))
    time, unit = np.indices((T, N)).reshape(2, -1)
    columns = {"x": x.ravel(), "z": z.ravel(), "latent": latent.ravel(), "y": latent.ravel() > 0}
    return pd.DataFrame({"unit": unit, "time": time, **columns})


def test_a_linear_regression_gets_the_textbook_statistics():
    rng, links = np.random.default_rng(0), knn_weights(4000, 5)
    x, e = rng.normal(size=(2, 4000))
    e = (e + 0.06 * (links @ e) + 0.02 * e**2) * np.exp(0.03 * x)
    data = pd.DataFrame({"x": x, "y": 3 + x + 0.1 * (links @ x) + 2 * e})
    fit = sp.stobit("y ~ x", data, links, left=None, fixed={"lambda": 0})
    X, weights = sm.add_constant(x), Weights.from_sparse(sparse.csr_matrix(links))
    residual = sm.OLS(data["y"], X).fit().resid
    theirs = spreg.OLS(data[["y"]].to_numpy(), x[:, None], w=weights, spat_diag=True)
    expected = {
        "error": theirs.lm_error[0],
        "lagged regressors": 4000 * sm.OLS(residual, np.c_[X, links @ x]).fit().rsquared,
        "heteroskedasticity": het_breuschpagan(residual, X, robust=False)[0],
        "normality": stats.jarque_bera(residual).statistic,
    }
    found = fit.specification_tests()["statistic"]
    assert found[:3].to_dict() == pytest.approx(dict(list(expected.items())[:3]), rel=0.1)
    # Five simulated samples give the mean, which adds noise of about half a deviation.
    assert found["normality"] ** 0.5 == pytest.approx(expected["normality"] ** 0.5, abs=2)


def follow(remedy, formula="y ~ x + z"):
    """Return the formula and the options that a remedy asks for."""
    if lags := re.fullmatch(r'add "(\|.*)" to the formula', remedy):
        return f"{formula} {lags[1]}", {}
    name, value = re.fullmatch(r'(\w+)="(.*)"', remedy).groups()
    return formula, {name: value}


@pytest.mark.parametrize(
    ("fault", "size"),
    [("lag", 0.3), ("error", 0.4), ("lagged regressors", 0.6), ("heteroskedasticity", 0.3),
     ("period shocks", 0.4)],
)  # fmt: skip
def test_a_fault_is_found_and_its_remedy_gains_what_the_score_promised(fault, size):
    data, options = sample(fault, size), {**KEYS, "model": "SEM" if fault == "lag" else "SAR"}
    fit = sp.sbinary_ris("y ~ x + z", data, W, **options)
    row = fit.specification_tests().loc[fault]
    assert row["p_value"] < 1e-3
    formula, more = follow(row["remedy"])
    mended = sp.sbinary_ris(formula, data, W, **options | more)
    if fault == "period shocks":
        assert fault not in mended.specification_tests().index
        mended = sp.sbinary_ris("y ~ x + z + factor(time)", data, W, **options)
    assert row["df"] == len(mended.params) - len(fit.params)
    assert row["statistic"] == pytest.approx(2 * (mended.llf - fit.llf), rel=0.35)


def test_the_error_s_score_allows_for_a_scale():
    rng, links = np.random.default_rng(0), knn_weights(4000, 5)
    x, e = rng.normal(size=(2, 4000))
    u = e * np.exp(0.5 * x)
    data = pd.DataFrame({"x": x, "y": x + u + 0.1 * (links @ u)})
    options = {"left": None, "scale": "x", "fixed": {"lambda": 0}}
    fit, both = (sp.stobit("y ~ x", data, links, model=m, **options) for m in ("SAR", "SARAR"))
    found = fit.specification_tests().loc["error", "statistic"]
    assert found == pytest.approx(2 * (both.llf - fit.llf), rel=0.1)


def test_period_shocks_get_the_variance_s_score_which_weighs_periods_by_their_size():
    rng, sizes = np.random.default_rng(0), np.array([800, 800, 700, 700, 60, 60, 60])
    time, unit = np.nonzero(np.arange(N) < sizes[:, None])
    y = rng.normal(size=len(time)) + np.array([0.04, -0.04, 0, 0, 0.5, -0.5, 0])[time]
    data = pd.DataFrame({"unit": unit, "time": time, "y": y})
    with warnings.catch_warnings(action="ignore", category=sp.SpldvWarning):
        fit = sp.stobit("y ~ 1", data, W, left=None, fixed={"lambda": 0}, **KEYS)
    sums = np.bincount(time, y - y.mean()) / y.std()
    null = rng.normal(size=(200_000, len(sizes))) * np.sqrt(sizes)
    null -= np.outer(null.sum(axis=1), sizes / sizes.sum())
    exact = np.mean(np.square(null).sum(axis=1) > sums @ sums)
    found = fit.specification_tests().loc["period shocks", "p_value"]
    assert found == pytest.approx(exact, rel=0.1, abs=0.002)


def test_a_large_panel_s_serial_correlation_is_that_of_two_thirds_of_its_steps():
    y = np.random.default_rng(0).normal(size=(15, N))
    y[1:] += 0.1 * y[:-1]
    time, unit = np.indices(y.shape).reshape(2, -1)
    data = pd.DataFrame({"unit": unit, "time": time, "y": y.ravel()})
    fit = sp.stobit("y ~ 1", data, W, left=None, fixed={"lambda": 0}, **KEYS)
    later = np.flatnonzero(np.arange(15) % 3)
    expected = len(later) * N * np.corrcoef(y[later].ravel(), y[later - 1].ravel())[0, 1] ** 2
    found = fit.specification_tests().loc["serial correlation", "statistic"]
    assert found == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_lag_that_is_hard_to_tell_from_the_error_is_not_found_in_noise(seed):
    x, e = np.random.default_rng(seed).normal(size=(2, N))
    data = pd.DataFrame({"x": x, "y": 0.05 * x + spread(0.2, e) > 0})
    fit = sp.sbinary_ris("y ~ x", data, W, model="SEM", likelihood="corrected")
    assert fit.specification_tests().loc["lag", "p_value"] > 1e-3


def test_a_true_model_passes_and_skewed_errors_do_not():
    true, skewed = (
        sp.sbinary_ris("y ~ x + z", sample("normality", size), W, **KEYS).specification_tests()
        for size in (0, 0.5)
    )
    assert list(true.columns) == ["statistic", "df", "p_value", "remedy"]
    assert list(true["df"].items()) == [
        ("error", 1), ("lagged regressors", 2), ("heteroskedasticity", 2), ("normality", 2),
        ("period shocks", 3), ("serial correlation", 1),
    ]  # fmt: skip
    assert true["p_value"].min() > 1e-4 > skewed.loc["normality", "p_value"]


def test_units_origins_and_the_rows_order_change_nothing():
    data = sample().eval("latent = latent * (latent > 0)")
    moved = data.eval("x = 2000 + 10 * x").eval("latent = 1e3 * latent").iloc[::-1]
    first, second = (
        sp.stobit("latent ~ x + z", each, W, **KEYS).specification_tests() for each in (data, moved)
    )
    pd.testing.assert_frame_equal(first, second, rtol=1e-3, atol=1e-3)


def test_what_the_model_has_already_is_not_tested():
    data = sample("error", 0.4).assign(rare=lambda d: d.index % 400 == 0, half=lambda d: d.x > 0)
    formula = "y ~ x + z + rare + factor(time) | x"
    table = sp.sbinary_ris(formula, data, W, model="SARAR", scale="z", **KEYS).specification_tests()
    assert table["remedy"][:2].tolist() == [
        'add "+ z + rare" to the second part of the formula', 'add "x + factor(time)" to scale=',
    ]  # fmt: skip
    remedied = sp.sbinary_ris(f"{formula} + z + rare", data, W, **KEYS)
    assert {"lag_x", "lag_z"} <= set(remedied.params.index)
    assert table.index[2:].tolist() == ["normality", "serial correlation"]
    saturated = sp.sbinary_ris("y ~ half", data, W, **KEYS).specification_tests()
    assert "heteroskedasticity" not in saturated.index


def test_a_fit_that_is_no_maximum_is_refused(col_old):
    with pytest.raises(sp.InputError, match="maximum"):
        sp.sbinary_ris("CRIMED ~ INC", *col_old, maxiter=0).specification_tests()


def test_counts_are_tested_unless_they_have_no_errors():
    rng = np.random.default_rng(0)
    x, e = rng.normal(size=(2, N))
    noisy = rng.poisson(5 * np.exp(spread(0.4, 0.3 * x + 0.4 * e * np.exp(0.2 * x))))
    even = rng.binomial(8, np.exp(spread(0.4, 0.1 * x)) / 3)  # less dispersed than a Poisson
    data = pd.DataFrame({"x": x, "noisy": noisy, "even": even})
    fit, scaled = (sp.scount("noisy ~ x", data, W, scale=scale) for scale in (None, "x"))
    found = fit.specification_tests().loc["heteroskedasticity", "statistic"]
    assert found == pytest.approx(2 * (scaled.llf - fit.llf), rel=0.35)
    with warnings.catch_warnings(action="ignore", category=sp.EstimateWarning):
        plain = sp.scount("even ~ x", data, W)
    assert plain.specification_tests().index.tolist() == ["lagged regressors"]
    assert plain.with_errors("spatial").bse.tolist() == pytest.approx(plain.bse.tolist(), rel=0.1)


def several_equations(kind, **options):
    """Return a function that fits a choice or a selection to one sample."""
    links = knn_weights(1500, 5)
    if kind == "choice":
        data = sp.simulate.multinomial(links, coef=[[0, 1], [0, -0.5]], seed=0, **options).data
        return lambda lag="", **given: sp.smultinomial(f"y ~ x1{lag}", data, links, **given)
    data = sp.simulate.selection(links, corr=0.5, seed=0, **options).data
    return lambda lag="", **given: sp.sselection(
        [f"s ~ x1 + x2{lag}{' + x2' if lag else ''}", f"y ~ x1{lag}"], data, links, **given
    )


@pytest.mark.parametrize(("kind", "df"), [("choice", [1, 2, 2]), ("selection", [2, 3, 2])])
def test_with_several_equations_they_are_near_the_likelihood_ratios(kind, df):
    fit = several_equations(
        kind, model="SARAR", lam=[0.4, 0.15] if kind == "choice" else [(0.4, 0.15)] * 2
    )
    table = (small := fit()).specification_tests()
    assert table["df"].to_dict() == dict(
        zip(["error", "lagged regressors", "normality"], df, strict=True)
    )
    for row, larger in {"error": fit(model="SARAR"), "lagged regressors": fit(" | x1")}.items():
        ratio = sp.lr_test(small, larger)
        assert table["df"][row] == ratio.df
        assert table["statistic"][row] ** 0.5 == pytest.approx(
            ratio.statistic**0.5, rel=0.2, abs=0.3
        )


def test_a_selection_model_is_told_of_skewed_errors_and_period_shocks():
    data = sample("period shocks", 0.4)
    noise = np.random.default_rng(1).exponential(size=len(data))
    data["wage"] = data["x"] + noise
    fit = sp.sselection(["y ~ x + z", "wage ~ x"], data, W, model="SEM", **KEYS)
    table = fit.specification_tests()
    assert table["df"].to_dict() == {
        "lag": 2,
        "lagged regressors": 3,
        "normality": 2,
        "period shocks": 6,
    }
    assert (table["p_value"][["normality", "period shocks"]] < 1e-6).all()
    assert table["remedy"][["lagged regressors", "period shocks"]].tolist() == [
        'add "| x + z" to the formula of y, and "| x" to the formula of wage',
        'add "factor(time)" to each formula',
    ]


def test_remedies_can_be_pasted_despite_spaces_in_names_and_gaps_in_time():
    listw = sp.datasets.load_col_old().listw
    data = sp.simulate.panel(listw, periods=4, coef=[0, 1], sigma2_unit=None).data
    data = data.rename(columns={"x1": "my x"}).drop(index=60)
    options = {"unit": "unit", "time": "time", "likelihood": "ep"}
    remedy = sp.sbinary_ris("y ~ `my x`", data, listw, **options).specification_tests()["remedy"]
    assert remedy["heteroskedasticity"] == 'scale="`my x`"'
    assert remedy["serial correlation"] == 'dynamic="latent", gaps="restart"'
