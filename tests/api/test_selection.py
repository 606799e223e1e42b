"""`sselection`, against SciPy's integral, Heckman's likelihood, and its own separate equations."""

import pickle

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import stacked as dense
from pandas.testing import assert_frame_equal
from problems import knn_weights
from scipy import special, stats

import spldv_py as sp

W = knn_weights(300)
FORMULAS = ["s ~ x1 + x2", "y ~ x1"]


def drawn(W=W, outcome="continuous", **options):
    sigma = 2.0 if outcome == "continuous" else 1.0
    options = {"lam": (0.6, -0.3), "corr": 0.7, "sigma": sigma, "seed": 3} | options
    options.setdefault("coef", [(0.3, 0.5, 1), (0.2, 1)])
    return sp.simulate.selection(W, outcome=outcome, **options)


def reduced_form(p, data, W):
    first = p["s~Intercept"] + p["s~x1"] * data["x1"] + p["s~x2"] * data["x2"]
    spatial = [(p.get(f"{x}~lambda", 0), p.get(f"{x}~rho", 0)) for x in "sy"]
    sigma, r = p.get("sigma", 1), p["corr(s,y)"]
    covariance = [[1, r * sigma], [r * sigma, sigma**2]]
    return dense.reduced_form(
        W, spatial, [first, p["y~Intercept"] + p["y~x1"] * data["x1"]], covariance
    )


@pytest.fixture(scope="module")
def data():
    return drawn().data


@pytest.fixture(scope="module")
def fit(data):
    return sp.sselection(FORMULAS, data, W)


@pytest.mark.parametrize("outcome", ["continuous", "binary"])
@pytest.mark.parametrize("model", ["SAR", "SEM", "SARAR"])
def test_the_likelihood_is_scipys_integral(outcome, model):
    small, lam = knn_weights(9, k=2), [(0.5, 0.2), (-0.3, 0.4)] if model == "SARAR" else (0.6, -0.3)
    sample = drawn(small, outcome, model=model, lam=lam)
    s = np.array([1, 0, 1, 1, np.nan, 1, 0, 1, 1])
    y = np.array([1, np.nan, 0, 1, np.nan, np.nan, np.nan, 0, 1])
    y = y + np.sin(np.arange(9)) if outcome == "continuous" else y
    data = sample.data.assign(s=s, y=y, x1=sample.data["x1"] / 2, x2=sample.data["x2"] / 3)
    exact = dense.selection_likelihood(
        s, y, *reduced_form(sample.truth, data, small), outcome == "continuous"
    )
    options = {"model": model, "outcome": outcome, "na_action": "latent", "maxiter": 0}
    for likelihood in ("guided", "corrected"):
        fit = sp.sselection(
            FORMULAS, data, small, start=sample.truth, likelihood=likelihood, **options
        )
        assert fit.llf == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize(
    ("outcome", "selection"),
    # The last hardly identifies the correlation, and EP's own maximum is at −1.
    [("continuous", (0.3, 0.5, 1)), ("binary", (0.3, 0.5, 1)), ("binary", (0.6, 1, 0.15))],
)
def test_without_dependence_it_is_heckmans_model(outcome, selection):
    data = drawn(outcome=outcome, lam=0, corr=0.5, coef=[selection, (0.2, 1)]).data
    fit = sp.sselection(FORMULAS, data, W, outcome=outcome, fixed={"s~lambda": 0, "y~lambda": 0})
    (x1, x2, s, y), table = (
        data[["x1", "x2", "s", "y"]].to_numpy().T,
        fit.tidy().query("std_error > 0"),
    )
    nodes, weights = special.roots_legendre(20)

    def likelihood(p):
        a, mean, r = p[0] + p[1] * x1 + p[2] * x2, p[3] + p[4] * x1, p[-1]
        if outcome == "continuous":
            given = (a + r * (y - mean) / p[5]) / np.sqrt(1 - r**2)
            both = special.log_ndtr(given) + stats.norm.logpdf(y, mean, p[5])
        else:
            b, t = (2 * y - 1) * mean, (2 * y - 1) * r * (nodes[:, None] + 1) / 2
            density = np.exp((2 * t * a * b - a**2 - b**2) / (2 - 2 * t**2)) / np.sqrt(1 - t**2)
            along = (2 * y - 1) * r * (weights @ density) / (4 * np.pi)
            both = np.log(special.ndtr(a) * special.ndtr(b) + along)
        return np.where(s == 1, both, special.log_ndtr(-a)).sum()

    estimate, errors, height = dense.maximum(likelihood, table["estimate"])
    assert_allclose((table["estimate"] - estimate) / errors, 0, atol=0.01)
    assert_allclose(table["std_error"], errors, rtol=0.03)
    assert fit.llf == pytest.approx(height, abs=0.002)


def test_uncorrelated_equations_are_the_separate_models(fit, data):
    apart = sp.sselection(FORMULAS, data, W, fixed={"corr(s,y)": 0})
    probit = sp.sbinary_ris(FORMULAS[0], data, W, likelihood="corrected")
    linear = sp.stobit(FORMULAS[1], data, W, left=None, na_action="latent")
    assert apart.llf == pytest.approx(probit.llf + linear.llf, abs=2e-3)
    for name, alone in {"s": probit, "y": linear}.items():
        rows = [x if x == "sigma" else f"{name}~{x}" for x in alone.params.index]
        assert_allclose(apart.tidy().loc[rows].iloc[:, :2], alone.tidy().iloc[:, :2], atol=2e-3)
        ours, theirs = (x.impacts(type="delta").indirect.iloc[:, :2] for x in (apart, alone))
        assert_allclose(ours.loc[name].loc[theirs.index], theirs, atol=2e-3)
        assert_allclose(apart.predict(se=True)[name], alone.predict(se=True), atol=5e-3)
    test = sp.lr_test(apart, fit)
    assert fit.glance()["selection_lr"].item() == pytest.approx(test.statistic, abs=0.01)
    assert test.df == 1 and "Test of no selection" in str(fit.summary())


@pytest.mark.parametrize("outcome", ["continuous", "binary"])
def test_the_prediction_given_selection_is_the_dense_one(outcome):
    sample = drawn(outcome=outcome)
    fit = sp.sselection(FORMULAS, sample.data, W, outcome=outcome, start=sample.truth, maxiter=0)
    mean, covariance = reduced_form(sample.truth, sample.data, W)
    (a, b), pair = mean[4::300], covariance[4::300, 4::300]
    chance = special.ndtr(a / np.sqrt(pair[0, 0]))
    if outcome == "continuous":
        everyone, given = b, b + pair[0, 1] * stats.norm.pdf(0, a, np.sqrt(pair[0, 0])) / chance
    else:
        everyone = special.ndtr(b / np.sqrt(pair[1, 1]))
        given = dense.positive(mean[4::300], pair) / chance
    assert_allclose(fit.predict().iloc[4], [chance, everyone], atol=1e-6)
    assert_allclose(fit.predict(given_selection=True).iloc[4], [chance, given], atol=1e-4)


def test_the_conditional_density_is_a_ratio_of_likelihoods():
    small = knn_weights(30)
    sample = drawn(small)
    options = {
        "start": sample.truth,
        "maxiter": 0,
        "na_action": "latent",
        "likelihood": "corrected",
    }
    fit, row = sp.sselection(FORMULAS, sample.data, small, **options), sample.data["s"].idxmax()
    hidden = sample.data.assign(s=sample.data["s"].mask(sample.data.index == row))
    model = fit._stacked_model()
    ours = fit._log_scores(model.inputs, next(model.given_others(fit._centre())))[row]
    assert ours == pytest.approx(
        fit.llf - sp.sselection(FORMULAS, hidden, small, **options).llf, abs=0.02
    )


@pytest.mark.parametrize(("shift", "unit"), [(0, 1e6), (0, 1e-6), (5000, 1)])
def test_the_outcomes_units_and_origin_do_not_matter(fit, data, shift, unit):
    other = sp.sselection(FORMULAS, data.assign(y=shift + unit * data["y"]), W)
    same = ["s~x2", "s~lambda", "y~lambda", "corr(s,y)"]
    assert_allclose(other.tidy().loc[same].iloc[:, :2], fit.tidy().loc[same].iloc[:, :2], atol=2e-3)
    assert other.llf + data["s"].sum() * np.log(unit) == pytest.approx(fit.llf, abs=1e-3)
    ours, theirs = (x.predict(given_selection=True, se=True) for x in (other, fit))
    assert_allclose(ours["s"], theirs["s"], atol=1e-3)
    assert_allclose(ours["y", "std_error"] / unit, theirs["y", "std_error"], rtol=0.01)


def test_an_outcome_in_a_row_that_is_not_selected_is_ignored(fit, data):
    filled = data.assign(y=np.exp(data["y"]).fillna(0))
    other = sp.sselection(["y > 0 ~ x1 + x2", "log(y) ~ x1"], filled, W)
    assert_allclose(other.params, fit.params, atol=1e-6)
    assert f"log(y) in {(data['s'] == 0).sum()} rows that are not selected" in str(other.summary())
    assert_allclose(other.goodness(filled), fit.goodness(), atol=1e-5)


def test_the_outcome_is_scored_by_its_prediction_given_selection(fit, data):
    def rmse(fit, rows):
        return ((data["y"] - fit.predict(given_selection=True)["y"])[rows] ** 2).mean() ** 0.5

    assert fit.goodness()["y~rmse"] == pytest.approx(rmse(fit, data.index))
    held = data.index % 2 == 0
    hidden = data.assign(s=data["s"].mask(held), y=data["y"].mask(held))
    half = sp.sselection(FORMULAS, hidden, W, na_action="latent")
    found = sp.cross_validate(fit, held, n_jobs=1).loc[True, "y~rmse"]
    assert found == pytest.approx(rmse(half, held), rel=1e-3)


def test_the_remedies_for_a_missing_outcome_work(data):
    row = data["s"].idxmax()
    holed = data.assign(y=data["y"].mask(data.index == row))
    with pytest.raises(sp.InputError, match=rf"y is missing in rows {row}, where s says"):
        sp.sselection(FORMULAS, holed, W)
    kept, dropped = (sp.sselection(FORMULAS, holed, W, na_action=x) for x in ("latent", "omit"))
    assert (kept.nobs, dropped.nobs) == (300, 299)
    assert_allclose(
        dropped.params, sp.sselection(FORMULAS, data, W, subset=data.index != row).params
    )
    assert len(dropped.predict(holed)) == 299


@pytest.mark.parametrize("na_action", ["raise", "omit", "latent"])
def test_the_outcomes_regressors_are_needed_in_every_row(data, na_action):
    holed = data.assign(tenure=data["x2"].where(data["s"] == 1) ** 2)
    with pytest.raises(sp.InputError, match=rf"tenure is missing in rows {data['s'].idxmin()},"):
        sp.sselection([FORMULAS[0], "y ~ x1 + tenure"], holed, W, na_action=na_action)


@pytest.mark.parametrize("formula", ["s ~ x1 + x2", "s ~ x1 + x2 + I(x2^2)"])
def test_it_warns_when_only_normality_identifies_it(data, formula):
    with pytest.warns(sp.EstimateWarning, match="only normality identifies"):
        sp.sselection([formula, "y ~ x1 + x2"], data, W)


@pytest.mark.parametrize(
    ("formulas", "options", "message"),
    [
        ("s ~ x1", {}, "list of two"),
        (FORMULAS[::-1], {}, "y"),
        (["s ~ x1", "s ~ x2"], {}, "Both equations"),
        (["s ~ x1", "y ~ x2 + s"], {}, "also on the right"),
        (["I(1 - s) ~ x1", "y ~ x2"], {"na_action": "latent"}, "1 stands for a row"),
        (FORMULAS, {"outcome": "binary"}, "must be binary"),
        (FORMULAS, {"fixed": {"corr(s,y)": 1}}, "between -1 and 1"),
        (FORMULAS, {"fixed": {"y~lambda": 1.2}}, "y~lambda"),
        (FORMULAS, {"dynamic": True}, "takes no dynamics"),
        (FORMULAS, {"groups": "x1"}, "takes no group effects"),
    ],
)
def test_bad_input_is_refused_by_name(data, formulas, options, message):
    with pytest.raises(sp.InputError, match=message):
        sp.sselection(formulas, data, W, **options)


def test_in_a_true_model_the_sandwich_nears_the_hessian():
    large = knn_weights(3000)
    fit = sp.sselection(FORMULAS, drawn(large).data, large)
    assert_allclose(np.sqrt(np.diag(fit.vcov("spatial"))) / fit.bse, 1.1, atol=0.2)


def test_errors_tables_folds_and_pickles(fit, data):
    assert ((fit.params - drawn().truth).abs() < 4 * fit.bse).all()
    assert (fit.vcov("bootstrap", reps=3, n_jobs=1).to_numpy().diagonal() > 0).all()
    simulated, delta = (fit.impacts(type=x).total["std_error"] for x in ("mc", "delta"))
    assert_allclose(simulated, delta, rtol=0.1)
    assert abs(fit.residuals()["y"].mean()) < 0.3
    assert "SAR selection model" in str(sp.compare_models([fit]))
    assert sp.cross_validate(fit, folds=2, n_jobs=1)["s~auc"].min() > 0.7
    again = pickle.loads(pickle.dumps(fit))
    assert str(again.summary()) == str(fit.summary())
    assert_frame_equal(again.predict(data, given_selection=True), fit.predict(given_selection=True))


def test_the_parameters_go_equation_by_equation(fit, data):
    names = ["s~Intercept", "s~x1", "s~x2", "s~lambda", "y~Intercept", "y~x1", "y~lambda"]
    names += ["sigma", "corr(s,y)"]
    held = sp.sselection(FORMULAS, data, W, fixed={"s~lambda": 0.25})
    for table in (held.params, held.bse, held.tidy(), held.vcov(), held.vcov().T, drawn().truth):
        assert list(table.index) == names == list(held.model.exog_names)
    rows = [line.split() for line in str(held.summary()).splitlines()[-10:-1]]
    assert [row[0] for row in rows] == names and rows[3][1:] == ["0.2500", "fixed"]
    assert len(rows[-1]) == len(rows[0]) - 1  # the likelihood ratio tests the correlation
    assert list(held.estfun()) == list(held.bread()) == names[:3] + names[4:]
    assert (held.conf_int(profile=True) - held.conf_int()).abs().le(held.bse, axis=0).all(axis=None)
    # What is given without labels is read in that order too.
    again = sp.sselection(FORMULAS, data, W, start=fit.params.tolist(), maxiter=0)
    assert_allclose(again.params, fit.params)
    given = fit.impacts(type="delta", vcov=fit.vcov().to_numpy())
    assert_allclose(given.total, fit.impacts(type="delta").total, rtol=1e-5)


def test_plots_chosen_values_and_other_errors(data):
    places = geopandas.GeoDataFrame(data, geometry=geopandas.points_from_xy(data.x1, data.x2))
    fit = sp.sselection(FORMULAS, places, W, align="position")
    assert_allclose(fit.plot_map(category="s").collections[0].get_array(), fit.predict()["s"])
    fit.plot_map(values="residuals")
    lines = fit.plot_effect("x1", values=[0, 1]).lines
    ends = fit.predict(data.assign(x1=1)).mean()
    assert all(any(np.isclose(line.get_ydata(), end).any() for line in lines) for end in ends)
    plt.close("all")
    held = fit.impacts(at={"x1": 1}, change={"x2": (0, 1)}, variables="x2", type="delta")
    change = fit.predict(data.assign(x1=1, x2=1)) - fit.predict(data.assign(x1=1, x2=0))
    assert_allclose(held.total["estimate"], change.mean(), atol=1e-6)
    robust = fit.with_errors("spatial")
    assert_frame_equal(robust.tidy(), fit.tidy(vce="spatial"))
    assert robust.wald_test("x1").df == 2
    assert robust.wald_test("corr(s,y) = 0").statistic == pytest.approx(
        robust.tvalues.iloc[-1] ** 2
    )


def test_the_responses_come_back_in_the_data_s_order_and_only_where_selected(data):
    shuffled = data.fillna({"y": 99.0}).sample(frac=1, random_state=0)
    y = sp.sselection(FORMULAS, shuffled, W, align="index", maxiter=0).y
    assert list(y.columns) == ["s", "y"] and y.index.equals(shuffled.index)
    assert_allclose(y["s"], shuffled["s"])
    assert_allclose(y["y"], shuffled["y"].where(shuffled["s"] == 1))


def test_a_correlation_near_its_bound_costs_the_impacts_no_draws():
    fit = sp.sselection(FORMULAS, drawn(outcome="binary").data, W, outcome="binary")
    wide = fit.vcov().copy()
    wide.iloc[-1, -1] = 1.0  # which no impact depends on
    simulated, delta = (fit.impacts(type=x, vcov=wide).total for x in ("mc", "delta"))
    assert_allclose(simulated["std_error"], delta["std_error"], rtol=0.15)


@pytest.mark.parametrize("outcome", ["continuous", "binary"])
def test_latent_impacts_are_those_of_two_linear_models(outcome):
    fit = sp.sselection(FORMULAS, drawn(outcome=outcome).data, W, outcome=outcome)
    found, p = fit.impacts(on="latent", variables=["x1"], type="delta"), fit.params
    for j, name in enumerate("sy"):
        B = np.linalg.inv(np.eye(300) - p[f"{name}~lambda"] * W.toarray()) * p[f"{name}~x1"]
        assert found.total["estimate"].iloc[j] == pytest.approx(B.sum() / 300, rel=1e-6)
        assert found.direct["estimate"].iloc[j] == pytest.approx(B.trace() / 300, rel=1e-6)
