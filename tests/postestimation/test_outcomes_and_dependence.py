"""Impacts, predictions and residuals for every outcome under every kind of dependence."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.effects import column_of, delta_errors
from oracles.latent_effects import DenseLatent
from problems import knn_weights
from scipy import stats

import spldv_py as sp
from spldv_py.postestimation.single import nodes
from spldv_py.postestimation.uncertainty import ParameterDraws

N, LIMITS, GRADES = 40, (-0.5, 2.5), ["low", "mid", "high"]
W, M, V = (knn_weights(N, seed=seed) for seed in (3, 4, 5))
DEPENDENCE = {
    "SAR": ({}, {"lambda": 0.5}),
    "SEM": ({"model": "SEM"}, {"rho": 0.5}),
    "SARAR": ({"model": "SARAR", "listw2": M}, {"lambda": 0.4, "rho": 0.3}),
    "lags": ({"other_lags": {"trade": V}}, {"lambda": 0.4, "lambda_trade": -0.2}),
    "all": (
        {"model": "SARAR", "listw2": M, "other_lags": {"trade": V}},
        {"lambda": 0.3, "lambda_trade": 0.2, "rho": -0.3},
    ),
}
OUTCOMES = {
    "binary": (sp.sbinary_ris, {}, []),
    "grade": (sp.sordered, {}, [1.2]),
    "amount": (sp.stobit, {"left": LIMITS[0], "right": LIMITS[1]}, [1.3]),
}
EVERY = [(outcome, kind) for outcome in OUTCOMES for kind in DEPENDENCE]


def sample():
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    latent = 0.6 + x + 1.3 * rng.normal(size=N)
    grade = pd.cut(latent, [-np.inf, 0, 1.2, np.inf], labels=GRADES)
    outcomes = {"binary": 1 * (latent > 0), "grade": grade, "amount": latent.clip(*LIMITS)}
    return pd.DataFrame({"x": x, "kind": rng.choice(["a", "b", "c"], N), **outcomes})


DATA = sample()


def columns(d, W):
    return [1, d.x, d.kind == "b", d.kind == "c", W @ d.x]


def hold(outcome, kind, data=DATA, **more):
    """Return a fit held at given parameters, and the dense model of its second category."""
    (estimator, own, values), (options, spatial) = OUTCOMES[outcome], DEPENDENCE[kind]
    theta = np.array([0.3, 0.8, -0.4, 0.5, 0.3, *spatial.values(), *values])
    held = {"start": theta, "maxiter": 0, "likelihood": "ep", "style": "raw"}
    fit = estimator(f"{outcome} ~ x + kind | x", data, W, **own, **options, **held, **more)
    lags = {
        name: w.toarray() for name, w in (("lambda", W), ("lambda_trade", V)) if name in spatial
    }
    error = None if "rho" not in spatial else options.get("listw2", W).toarray()
    given = {"lags": lags, "error": error, "limits": LIMITS if outcome == "amount" else None}
    return fit, DenseLatent(W.toarray(), columns, theta, names=tuple(fit.params.index), **given)


held = cache(hold)


def row(outcome, label):
    return ("mid", label) if outcome == "grade" else label


def small_covariance(dense):
    root = np.random.default_rng(1).normal(size=(len(dense.theta),) * 2)
    return root @ root.T / 4000


@pytest.mark.parametrize(("outcome", "kind"), EVERY)
def test_impacts_and_their_errors_equal_those_of_the_dense_model(outcome, kind):
    fit, dense = held(outcome, kind)
    vcov = small_covariance(dense)
    effects = fit.impacts(type="delta", vcov=vcov)

    def contrast(theta):
        return dense.at(theta).contrast_effects(DATA, "kind", "a", "c").mean(axis=1)

    assert_allclose(effects.by_unit(row(outcome, "x")).T, dense.slope_effects(DATA, "x"), atol=1e-8)
    label = row(outcome, "kind[T.c]")
    assert_allclose(column_of(effects, label), contrast(dense.theta), atol=1e-12)
    errors = delta_errors(contrast, dense.theta, vcov)
    assert_allclose(column_of(effects, label, "std_error"), errors, rtol=1e-5, atol=1e-10)
    summed = effects.by_order(30).groupby(effects.total.index.names, sort=False).sum()
    assert_allclose(summed["direct"], effects.direct["estimate"], atol=1e-7)
    assert_allclose(summed["total"], effects.total["estimate"], atol=1e-7)


@pytest.mark.parametrize(("outcome", "kind"), EVERY)
def test_total_effects_are_differences_of_predictions(outcome, kind):
    fit, dense = held(outcome, kind)
    predicted = fit.predict(se=True)
    table = predicted["mid"] if outcome == "grade" else predicted
    assert_allclose(table["estimate"], dense.probability(DATA), atol=1e-12)
    errors = delta_errors(lambda at: dense.at(at).probability(DATA), dense.theta, fit.vcov(), 1e-5)
    assert_allclose(table["std_error"], errors, rtol=1e-5)
    assert table["estimate"].between(table["conf_low"], table["conf_high"]).all()
    up, down = (fit.predict(DATA.assign(x=DATA.x + h)) for h in (1e-5, -1e-5))
    effects = fit.impacts(variables="x", vcov=small_covariance(dense), R=3)
    assert_allclose(effects.total["estimate"], np.mean(up - down, axis=0) / 2e-5, atol=1e-8)


@pytest.mark.parametrize(("on", "type"), [("latent", "link"), ("probability", "probability")])
@pytest.mark.parametrize("het", [True, False])
def test_a_censored_outcome_has_three_scales(on, type, het):
    fit, dense = held("amount", "SARAR")
    dense = dense.of(on=on, het=het)
    effects = fit.impacts(type="delta", on=on, het=het, change={"x": (0, 2)})
    assert_allclose(fit.predict(type=type, het=het), dense.probability(DATA))
    assert_allclose(effects.by_unit("x").T, dense.contrast_effects(DATA, "x", 0.0, 2.0), atol=1e-12)
    assert f"Average effects on the {on}" in effects.summary()
    assert "change in probability" not in effects.summary()


def test_an_ordered_outcome_is_reported_by_category():
    fit, dense = held("grade", "SAR")
    predicted, effects = fit.predict(), fit.impacts(by="kind", vcov=small_covariance(dense))
    assert list(predicted) == GRADES
    assert_allclose(predicted.sum(axis=1), 1)
    assert list(fit.predict(type="class")) == list(predicted.idxmax(axis=1))
    assert_allclose(stats.norm.sf(fit.predict(type="link")), predicted["low"])
    assert_allclose(fit.predict(type="link", se=True)["estimate"], fit.predict(type="link"))
    assert effects.total.index.names == ["category", "variable", "kind"]
    assert_allclose(effects.total["estimate"].groupby(["variable", "kind"]).sum(), 0, atol=1e-14)
    by_kind = effects.by_unit(("high", "x"))["total"].groupby(DATA.kind).mean()
    assert_allclose(effects.total.loc[("high", "x"), "estimate"], by_kind)
    low, high = effects.draws.quantile(stats.norm.cdf([-1, 1])).to_numpy()
    assert_allclose((high - low) / 2, effects.tidy()["std_error"])
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(effects)).by_unit(), effects.by_unit())
    with pytest.raises(sp.InputError, match="low~x, mid~x, high~x"):
        effects.from_unit(3, "x")


@pytest.mark.parametrize(("outcome", "kind"), [("grade", "all"), ("amount", "SEM")])
def test_a_change_in_one_unit_has_errors(outcome, kind):
    fit, dense = held(outcome, kind)
    vcov, moved = small_covariance(dense), DATA.x + 1e-4 * (DATA.index == 7)

    def slopes(theta):
        return dense.at(theta).switch(DATA, "x", 2 * DATA.x - moved, moved) / 2e-4

    errors = delta_errors(slopes, dense.theta, vcov)
    for options, rtol in ({"type": "delta"}, 1e-4), ({"R": 300, "empirical": True}, 0.1):
        table = fit.impacts(vcov=vcov / 100, **options).from_unit(7, row(outcome, "x"), se=True)
        assert_allclose(table["estimate"], slopes(dense.theta), atol=1e-8)
        assert_allclose(10 * table["std_error"], errors, rtol=rtol, atol=1e-7)


@pytest.mark.parametrize(
    ("outcome", "kind"), [("binary", "SAR"), ("grade", "SEM"), ("amount", "all")]
)
def test_spldv_contrasts_move_one_unit_at_a_time(outcome, kind):
    fit, dense = held(outcome, kind)
    effects = fit.impacts(type="delta", contrast="spldv")
    wanted, label = dense.one_by_one(DATA, "kind", "a", "c"), row(outcome, "kind[T.c]")
    assert_allclose(column_of(effects, label)[:2], [wanted.sum() / N, np.trace(wanted) / N], 1e-7)
    assert_allclose(effects.from_unit(4, label), wanted[:, 4], atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "spread", "most"), [("SARAR", 0.03, 15), ("all", 0.01, 20), ("lags", 0.12, 150)]
)
def test_draws_of_several_spatial_parameters_are_interpolated(kind, spread, most, monkeypatch):
    fit, dense = held("binary", kind)
    effects, counts, exact_at = fit.impacts(type="delta")._breakdown, [], nodes._at_nodes
    draws = dense.theta + spread * np.random.default_rng(0).uniform(-2, 2, (100, len(dense.theta)))
    exact = np.vstack([effects.averages(ParameterDraws(draw[None])) for draw in draws])
    monkeypatch.setattr(nodes, "_at_nodes", lambda *x: counts.append(len(x[2])) or exact_at(*x))
    found = effects.averages(ParameterDraws(draws), 1e-3)
    assert_allclose(found, exact, atol=1e-3 * np.abs(exact).max())
    assert_allclose(found[0], exact[0], rtol=1e-10)
    assert sum(counts) < most


@pytest.mark.parametrize("kind", ["SAR", "all"])
def test_given_exact_values_a_conditional_prediction_is_the_normal_one(kind):
    fit, dense = held("amount", kind)
    y = DATA.amount.where(DATA.amount.between(*LIMITS, inclusive="neither"))
    new = DATA.assign(amount=y, kind="a")  # which leaves two columns of zeros
    mean, covariance, wanted = dense.mean(new), dense.covariance, []
    for i in range(N):
        known = (y.notna() & (y.index != i)).to_numpy()
        gain = np.linalg.solve(covariance[np.ix_(known, known)], covariance[known, i])
        variance = covariance[i, i] - gain @ covariance[known, i]
        wanted.append(dense.expected(mean[i] + gain @ (y - mean)[known], np.sqrt(variance)))
    assert_allclose(fit.predict(new, conditional=True), wanted, atol=1e-4)


def test_an_unseen_category_is_predicted_from_those_seen():
    data = DATA.assign(grade=DATA.grade.where(DATA.index % 8 > 0))
    fit, dense = hold("grade", "SARAR", data, na_action="latent")
    few = [1, 2, 3]
    new = data.assign(grade=data.grade.where(data.index.isin(few)))
    latent = np.random.default_rng(0).multivariate_normal(
        dense.mean(data), dense.covariance, 150_000
    )
    drawn = np.searchsorted(dense.cuts[1:-1], latent)
    drawn = drawn[(drawn[:, few] == data.grade.cat.codes[few].to_numpy()).all(axis=1)]
    found = fit.predict(new, conditional=True, se=True)["mid"]["estimate"].drop(few)
    assert_allclose(found, np.delete((drawn == 1).mean(axis=0), few), atol=2 / np.sqrt(len(drawn)))
    assert fit.residuals("generalized").isna().equals(data.grade.isna())
    assert fit.residuals("pearson")["low"].isna().equals(data.grade.isna())
    assert np.isfinite(fit.goodness()).all()


def test_new_weights_replace_each_of_the_fitted_ones():
    fit, dense = held("grade", "all")
    lags = {"lambda": V.toarray(), "lambda_trade": M.toarray()}
    wanted = dense.of(W=V.toarray(), lags=lags, error=W.toarray()).probability(DATA)
    assert_allclose(fit.predict(DATA, listw=V, listw2=W, other_lags={"trade": M})["mid"], wanted)


def test_censored_residuals_follow_from_the_normal_distribution():
    fit, dense = held("amount", "SARAR")
    y, mean, sd = DATA.amount, dense.mean(DATA), np.sqrt(np.diag(dense.covariance))
    grid = (mean + sd * stats.norm.ppf((np.arange(20_000)[:, None] + 0.5) / 20_000)).clip(*LIMITS)
    assert_allclose(fit.residuals(), y - grid.mean(axis=0), atol=1e-4)
    assert_allclose(fit.residuals("pearson"), fit.residuals() / grid.std(axis=0), rtol=1e-3)
    z = (y - mean) / sd
    tails = stats.truncnorm.mean(-np.inf, z), stats.truncnorm.mean(z, np.inf)
    assert_allclose(fit.residuals("generalized"), np.select([y == x for x in LIMITS], tails, z))
    assert fit.goodness()["rmse"] == pytest.approx(np.sqrt(np.mean(fit.residuals() ** 2)))


def test_ordered_measures_of_fit_equal_their_definitions():
    fit, _ = held("grade", "SAR")
    y, found, fitted = DATA.grade.cat.codes.to_numpy(), fit.goodness(), fit.fitted.to_numpy()
    score = fitted @ [0, 1, 2]
    assert found["auc"] == pytest.approx((score[:, None] > score)[y[:, None] > y].mean())
    assert found["hit_rate"] == (fit.predict(type="class") == DATA.grade).mean()
    assert found["brier"] == pytest.approx(((np.eye(3)[y] - fitted) ** 2).sum() / (2 * N))
    left_out = fit.predict(conditional=True).to_numpy()[np.arange(N), y]
    assert found["loo_log_score"] == pytest.approx(np.log(left_out).mean())


def test_without_dependence_residuals_and_measures_are_those_of_statsmodels():
    from statsmodels.formula.api import probit

    plain = probit("binary ~ x", DATA).fit(disp=0)
    fit = sp.sbinary_ris("binary ~ x", DATA, W, likelihood="ep", fixed={"lambda": 0})
    assert_allclose(fit.fitted, plain.predict(), atol=1e-4)
    for type in ("response", "pearson", "generalized"):
        assert_allclose(fit.residuals(type), getattr(plain, f"resid_{type}"), atol=1e-3)
    found, ones = fit.goodness(), DATA.binary == 1
    wins = stats.mannwhitneyu(fit.fitted[ones], fit.fitted[~ones]).statistic
    assert found["auc"] == pytest.approx(wins / (ones.sum() * (~ones).sum()))
    assert found["hit_rate"] == np.trace(plain.pred_table()) / N
    wanted = plain.prsquared, np.mean(plain.resid_response**2), plain.llf / N
    assert_allclose(found[["mcfadden_r2", "brier", "loo_log_score"]], wanted, atol=1e-4)


def test_vce_chooses_the_errors_of_predictions(col_old):
    fit = sp.sbinary_gmm("CRIME > 35 ~ INC", *col_old, type="twostep", link="logit")
    dense = DenseLatent(
        fit.listw.toarray(), lambda d, W: [1, d.INC], fit.params.to_numpy(),
        names=tuple(fit.params.index), lags={"lambda": fit.listw.toarray()},
    )  # fmt: skip

    def probabilities(theta):
        return stats.logistic.cdf(dense.at(theta).index(col_old[0]))

    wanted = delta_errors(probabilities, dense.theta, fit.vcov("efficient"), 1e-6)
    assert_allclose(fit.predict(se=True, vce="efficient")["std_error"], wanted, rtol=1e-6)
    assert list(fit.goodness().isna()) == [False] * 4 + [True]


@pytest.mark.parametrize(
    ("outcome", "call", "message"),
    [
        ("binary", lambda fit: fit.impacts(approximation=True), "one spatial parameter"),
        ("grade", lambda fit: fit.impacts(on="latent"), "on is 'latent'"),
        ("grade", lambda fit: fit.impacts(contrast="R"), "None, 'spldv'"),
        ("amount", lambda fit: fit.predict(type="class"), "'link', 'probability'"),
        ("amount", lambda fit: fit.predict(vce="hessian"), "Give se=True"),
        ("amount", lambda fit: fit.residuals("deviance"), "'pearson'"),
    ],
)
def test_an_option_that_cannot_apply_is_refused(outcome, call, message):
    with pytest.raises(sp.InputError, match=message):
        call(held(outcome, "SARAR")[0])
