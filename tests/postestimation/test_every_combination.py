"""Everything after a likelihood fit, as outcome, dependence, panel terms and unseen rows combine.

The fits come out of a pickle, and their data is shuffled, labelled and unbalanced.
"""

import pickle
import warnings
from dataclasses import replace
from functools import cache

import geopandas
import maketables
import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.effects import delta_errors
from oracles.fitted_latent import DenseFit
from problems import knn_weights

import spldv_py as sp

matplotlib.use("Agg")
from matplotlib import pyplot

UNITS, PERIODS, LIMITS, GRADES = 36, 5, (-0.5, 3.0), ["low", "mid", "high"]
IDS = [f"u{i}" for i in range(UNITS)]
W, M, V = (pd.DataFrame(knn_weights(UNITS, seed=k).toarray(), IDS, IDS) for k in (3, 4, 5))
OUTCOMES = {
    "binary": (sp.sbinary_ris, {}),
    "grade": (sp.sordered, {}),
    "amount": (sp.stobit, {"left": LIMITS[0], "right": LIMITS[1]}),
    "iv": (sp.sbinary_iv, {"endog": "h"}),
}
DEPENDENCE = {
    "SAR": ({}, {"lambda": W}),
    "SEM": ({"model": "SEM"}, {"rho": W}),
    "SARAR": ({"model": "SARAR", "listw2": M}, {"lambda": W, "rho": M}),
    "lags": ({"other_lags": {"trade": V}}, {"lambda": W, "lambda_trade": V}),
}
TERMS = {
    "pooled": {},
    "random": {"effects": "random"},
    "dynamic": {"dynamic": True},
    "both": {"effects": "correlated", "dynamic": True},
}
# Each outcome meets each kind of dependence or of panel terms. "unseen" hides some outcomes.
CASES = [
    "binary SARAR random unseen", "binary lags dynamic seen", "grade SEM both seen",
    "grade lags random unseen", "amount SARAR both seen", "amount SEM pooled unseen",
    "iv SAR pooled seen", "iv SAR pooled unseen",
]  # fmt: skip


def panel(unseen):
    rng = np.random.default_rng(0)
    x, z, v, e = rng.normal(size=(4, PERIODS, UNITS))
    h, B = z + v, np.linalg.inv(np.eye(UNITS) - 0.4 * W.to_numpy())
    latent = ((0.3 + 0.8 * x - 0.4 * h + 1.2 * rng.normal(size=UNITS) + e + 0.3 * v) @ B.T).ravel()
    year, unit = np.divmod(np.arange(latent.size), UNITS)
    if unseen:  # only in the last year, which no other year has for its past
        latent[(year == PERIODS - 1) & (unit % 3 == 0)] = np.nan
    grade = pd.cut(latent, [-np.inf, 0, 1.5, np.inf], labels=GRADES)
    binary = np.where(np.isnan(latent), np.nan, latent > 0)
    columns = {
        "id": np.take(IDS, unit), "year": 2000 + year, "x": x.ravel(), "h": h.ravel(),
        "z": z.ravel(), "flag": rng.random(latent.size) < 0.5,
        "binary": binary, "iv": binary, "grade": grade, "amount": latent.clip(*LIMITS),
    }  # fmt: skip
    data = geopandas.GeoDataFrame(columns, geometry=geopandas.points_from_xy(unit % 6, unit // 6))
    data = data[(unit != 2) | (year > 0)][lambda d: (d.id != "u5") | (d.year < 2004)]
    return data.sample(frac=1, random_state=0).rename(index="row {}".format)


def among(rows, weights):
    """Return the weights between the rows of each year, standardised again."""
    same_year = rows.year.to_numpy() == rows.year.to_numpy()[:, None]
    links = weights.loc[rows.id, rows.id].to_numpy() * same_year
    return links / links.sum(axis=1, keepdims=True)


@cache
def fitted(case):
    outcome, dependence, terms, seen = case.split()
    (estimator, own), (options, weights) = OUTCOMES[outcome], DEPENDENCE[dependence]
    data, formula = panel(seen == "unseen"), f"{outcome} ~ x + h + flag | x"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sp.InputWarning)  # of the units that some years lack
        fit = estimator(
            formula + " | z" if outcome == "iv" else formula, data, W, unit="id", time="year",
            likelihood="ep", na_action="latent", **own, **options, **TERMS[terms],
        )  # fmt: skip
    fit = pickle.loads(pickle.dumps(fit))
    rows = data.loc[fit.y.index]
    dense = DenseFit(
        fit.params, fit.X, fit.y.to_numpy(float),
        {name: among(rows, each) for name, each in weights.items()},
        1.0 * (rows.id.to_numpy()[:, None] == np.array(IDS)),
        LIMITS if outcome == "amount" else None,
    )  # fmt: skip
    return fit, data, rows, dense


@pytest.fixture(params=CASES)
def case(request):
    yield request.param
    pyplot.close("all")


def top(table):
    """Return an ordered outcome's highest category, or any other outcome's whole table."""
    return table["high"] if "high" in getattr(table, "columns", ()) else table


def label(case, variable):
    return ("high", variable) if case.startswith("grade") else variable


def errors_of(function, case):
    fit, _, _, dense = fitted(case)
    return delta_errors(lambda theta: function(dense.at(theta)), fit.params.to_numpy(), fit.vcov())


def test_predictions_are_those_of_the_dense_model(case):
    fit, data, _, dense = fitted(case)
    table, (mean, sd) = top(fit.predict(se=True)), dense.moments
    has_effects = fit.unit_effects is not None
    # The correlations between the unit effects are simulated.
    assert_allclose(table["estimate"], dense.expected(mean, sd), atol=0.01 if has_effects else 1e-9)
    scale = 1 if dense.limits else np.sqrt(np.diag(dense.of_errors))
    assert_allclose(fit.predict(type="link"), mean / scale, atol=1e-3)
    assert table["estimate"].between(table["conf_low"], table["conf_high"]).all()
    again = fit.predict(data[::-1].drop(columns=["z"])).loc[table.index]
    assert_allclose(again, fit.fitted, atol=1e-9)
    if has_effects:
        effects = fit.unit_effects.loc[IDS]
        assert_allclose(effects["estimate"], dense.effects[0], atol=1e-4)
        assert_allclose(effects["std_error"] ** 2, np.diag(dense.effects[1]), atol=1e-4)
    else:
        wanted = errors_of(lambda model: model.expected(*model.moments), case)
        assert_allclose(table["std_error"], wanted, rtol=1e-4, atol=1e-9)


def test_conditional_predictions_are_those_of_a_dense_ep(case):
    fit, _, rows, dense = fitted(case)
    wanted = dense.given_others(rows)
    if "both" in case:  # a later period would give a row's outcome away through its unit's effect
        for year in rows.year.unique():
            so_far = replace(dense, y=np.where(rows.year <= year, dense.y, np.nan))
            wanted = np.where(rows.year == year, so_far.given_others(rows), wanted)
    assert_allclose(top(fit.predict(conditional=True)), wanted, atol=1e-4)


def test_an_endogenous_regressor_tells_of_the_error_through_its_first_stage():
    fit, data, rows, _ = fitted(case := "iv SAR pooled unseen")
    wanted = errors_of(lambda model: model.given_others(rows), case)
    assert_allclose(fit.predict(conditional=True, se=True)["std_error"], wanted, rtol=0.01)
    assert "h is set from outside" in str(fit.impacts(type="delta")).replace("\n", " ")
    with pytest.raises(sp.InputError, match="no new data"):
        fit.predict(data, conditional=True)


def test_with_an_exogenous_regressor_the_measures_are_those_of_the_plain_model(col_old):
    formula, options = "CRIME > 35 ~ INC", {"likelihood": "ep", "tol": 1e-6}
    fit = sp.sbinary_iv(
        f"{formula} | 0 | DISCBD", *col_old, endog="INC", fixed={"corr": 0}, **options
    )
    plain = sp.sbinary_ris(formula, *col_old, **options)
    assert_allclose(fit.goodness(), plain.goodness(), atol=1e-4)
    assert_allclose(fit.impacts(type="delta").tidy(), plain.impacts(type="delta").tidy(), atol=1e-2)


def test_impacts_are_the_derivatives_of_the_predictions(case):
    fit, data, rows, dense = fitted(case)
    effects = pickle.loads(pickle.dumps(fit.impacts(type="delta")))
    per_unit, lag = effects.by_unit(label(case, "x")), among(rows, W)

    def slopes(model):
        return model.slopes(model.params["x"] * np.eye(len(lag)) + model.params["lag_x"] * lag)

    def difference(move):
        up, down = (top(fit.predict(data.assign(x=data.x + h * move))) for h in (1e-5, -1e-5))
        return (up - down) / 2e-5

    tolerance = 1e-7 if fit.unit_effects is None else 0.01
    assert_allclose(per_unit["direct"], np.diag(slopes(dense)), atol=tolerance)
    assert_allclose(per_unit["total"], difference(1), atol=1e-7)
    from_one = effects.from_unit("u7", label(case, "x"), se=True)
    assert_allclose(from_one["estimate"], difference(data.id == "u7"), atol=1e-7)
    on, off = (top(fit.predict(data.assign(flag=flag))) for flag in (True, False))
    assert effects.total.loc[label(case, "flag"), "estimate"] == pytest.approx((on - off).mean())
    assert_allclose(per_unit.mean()["total"], effects.total.loc[label(case, "x"), "estimate"])
    if fit.unit_effects is None:
        wanted = errors_of(lambda model: slopes(model) @ (rows.id == "u7").to_numpy(), case)
        assert_allclose(from_one["std_error"], wanted, rtol=1e-3, atol=1e-6)


def test_simulated_errors_are_near_those_of_the_delta_method(case):
    fit = fitted(case)[0]
    small = {"vcov": fit.vcov() / 400}  # so that the effects are nearly linear in the draws
    delta, drawn = fit.impacts(type="delta", **small), fit.impacts(R=256, empirical=True, **small)
    assert_allclose(drawn.tidy()["estimate"], delta.tidy()["estimate"], atol=1e-9)
    assert_allclose(drawn.draws.std(), delta.tidy()["std_error"], rtol=0.1)


def test_residuals_and_measures_use_the_rows_that_were_seen(case):
    fit, _, _, dense = fitted(case)
    seen, goodness = fit.y.notna(), fit.goodness()
    y = fit.y if dense.limits else (fit.y == fit.y.max()).where(seen).astype(float)
    assert_allclose(top(fit.residuals()), y - top(fit.fitted))
    for type in ("pearson", "generalized"):
        assert (np.isfinite(top(fit.residuals(type))) == seen).all()
    assert np.isfinite(goodness).all()
    others = fit.unit_effects is not None  # which were learnt from each row's own outcome too
    if dense.limits:
        errors = fit.y - fit.predict(conditional=others)
        assert goodness["rmse"] == pytest.approx(np.sqrt((errors**2).mean()))
    else:
        classes = fit.predict(type="class", conditional=others)
        codes = classes.cat.codes if case.startswith("grade") else classes
        assert goodness["hit_rate"] == (codes == fit.y)[seen].mean()
        assert 0 < goodness["mcfadden_r2"] < 1


def test_the_sample_s_own_outcomes_never_predict_themselves_as_new_data():
    fit, data, _, _ = fitted("binary SARAR random unseen")
    measures = ["hit_rate", "auc", "brier"]
    assert_allclose(fit.goodness(data)[measures], fit.goodness()[measures])
    others = data.assign(binary=data["binary"].where(data["id"] != "u0", 1 - data["binary"]))
    wanted = ((others["binary"] - fit.predict()) ** 2).mean()
    assert fit.goodness(others)["brier"] == pytest.approx(wanted)


def test_tables_plots_and_maps_show_the_fit(case):
    fit, _, rows, _ = fitted(case)
    effects = fit.impacts(type="delta", variables="x")
    table = sp.compare_models({"fit": fit, "effects": effects})
    for text in (str(table), table.to_latex(), table.to_html()):
        for value in (fit.bse.iloc[-1], effects.total["std_error"].iloc[-1]):
            assert f"({value:.4f})" in text
    assert f"{fit.bse.iloc[-1]:.3f}" in maketables.ETable([fit]).make(type="tex")
    assert len(fit.plot().get_yticklabels()) == len(fit.params)
    assert len(effects.plot().get_yticklabels()) == len(effects.total)
    last = rows.year == 2004
    for ax, values in (
        (fit.plot_map(period=2004), top(fit.fitted)),
        (effects.plot_map(label(case, "x"), period=2004), effects.by_unit(label(case, "x")).total),
    ):
        (points,) = ax.collections
        numbers = (points.get_offsets() @ [1, 6]).astype(int)
        assert_allclose(
            points.get_array(), values[last].set_axis(rows.id[last])[np.take(IDS, numbers)]
        )


def test_a_table_names_each_outcome_and_gives_no_stars_to_what_must_be_positive():
    cases = "iv SAR pooled seen", "grade SEM both seen", "amount SARAR both seen"
    text = str(sp.compare_models([fitted(case)[0] for case in cases]))
    lines = {line.partition(" ")[0]: line for line in text.splitlines()}
    assert " ".join(lines["Model"].split()) == "Model SAR probit SEM ordered probit SARAR Tobit"
    positive = ["cut[mid,high]", "sigma", "h~sigma", "sigma2_unit"]
    names = ["x", "lag_x", "mean_x", "lambda", *positive[:2], "h~lag_x", "h~z", *positive[2:]]
    assert [name for name in lines if name in names] == names
    assert not any("*" in lines[name] for name in positive)
    summary = str(fitted(cases[2])[0].summary())
    assert "SARAR, Tobit" in summary
    assert max(map(len, summary.splitlines())) < 90


def test_a_variance_has_no_wald_test_of_zero():
    fit = fitted("amount SARAR both seen")[0]
    for hypothesis in ("sigma2_unit", "x = sigma = 0", "x = 2*sigma2_unit, x"):
        with pytest.raises(sp.InputError, match="boundary"):
            fit.wald_test(hypothesis)
    wanted = ((fit.params["sigma"] - 1) / fit.bse["sigma"]) ** 2
    assert fit.wald_test("sigma = 1").statistic == pytest.approx(wanted)
    assert f"({fit.tvalues['sigma']:.2f})" not in sp.compare_models([fit], statistic="t")


def test_a_variance_estimated_at_zero_shows_no_error_and_leaves_the_pooled_impacts():
    data = panel(unseen=False)
    data["y"] = (data.year + data.id.map(IDS.index)) % 2
    options = {"unit": "id", "time": "year", "likelihood": "ep", "fixed": {"lambda": 0.1}}
    with pytest.warns(sp.EstimateWarning, match="estimated at zero"):
        fit = sp.sbinary_ris("y ~ x", data, W, effects="random", **options)
    assert str(sp.compare_models([fit])).count("(fixed)") == 1
    assert "sigma2_unit 0.0000 ===" in fit.summary()
    pooled = sp.sbinary_ris("y ~ x", data, W, **options).impacts(type="delta")
    assert_allclose(fit.impacts(type="delta").tidy(), pooled.tidy(), atol=1e-3)
