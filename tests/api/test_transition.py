import re
from ast import literal_eval

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from oracles.likelihood import ep_loglik
from problems import knn_weights
from scipy import sparse, stats

from spldv_py import InputError, InputWarning, sbinary_transition, simulate
from spldv_py.inputs.resampling import exposure_of

W = knn_weights(50)
SAMPLE = simulate.transition(W, periods=6, coef=[-1.2, 0.8], lam=0.4, lag_adopted=0.6)
KEYS = {"unit": "unit", "time": "time"}


def by_period(data, restandardize=False):
    """Each period's rows at risk, with lag_adopted, and the weights among them."""
    adopted = np.zeros(W.shape[0])
    for _, rows in data.groupby("time"):
        risk = adopted == 0
        among = W.toarray()[np.ix_(risk, risk)]
        if restandardize:
            among /= np.maximum(among.sum(axis=1, keepdims=True), 1e-300)
        yield rows.assign(lag_adopted=W @ adopted, lag_x1=W @ rows.x1)[risk], among
        adopted = rows.y.to_numpy(float)


def design(rows, names):
    return np.column_stack([np.ones(len(rows)), *(rows[name] for name in names)])


@pytest.mark.parametrize("restandardize", [False, True])
def test_the_likelihood_is_a_sum_over_risk_sets(restandardize):
    options = {"duration": True, "restandardize": restandardize, "likelihood": "ep"}
    fit = sbinary_transition("y ~ x1 | x1", SAMPLE.data, W, **KEYS, **options)
    assert list(fit.params.index) == [
        "Intercept",
        "x1",
        "lag_x1",
        "lag_adopted",
        "duration",
        "lambda",
    ]
    names, theta = ["x1", "lag_x1", "lag_adopted", "time"], fit.params.to_numpy()
    terms = [
        ep_loglik(rows.y.to_numpy(), sparse.csr_array(among), design(rows, names), theta, "SAR")
        for rows, among in by_period(SAMPLE.data, restandardize)
    ]
    assert fit.llf == pytest.approx(sum(terms), abs=1e-7)


def test_without_lambda_it_is_a_plain_probit_on_the_rows_at_risk():
    rows = pd.concat(rows for rows, _ in by_period(SAMPLE.data))
    plain = smf.probit("y ~ x1 + lag_adopted", rows).fit(disp=False, tol=1e-12)
    fit = sbinary_transition("y ~ x1", SAMPLE.data, W, **KEYS, fixed={"lambda": 0})
    assert fit.nobs == len(rows)
    assert fit.llf == pytest.approx(plain.llf, abs=1e-8)
    assert_allclose(fit.params.drop("lambda"), plain.params, atol=1e-6)
    assert_allclose(fit.bse.drop("lambda"), plain.bse, rtol=1e-4)


@pytest.mark.parametrize(("duration", "restandardize"), [(None, False), (0.05, True)])
def test_it_recovers_the_truth(duration, restandardize):
    weights = knn_weights(600, 5)
    sample = simulate.transition(weights, lam=0.5, duration=duration, restandardize=restandardize)
    options = {"duration": duration is not None, "restandardize": restandardize}
    fit = sbinary_transition(sample.formula, sample.data, weights, **KEYS, **options)
    assert fit.params.index.equals(sample.truth.index)
    assert (abs(fit.params - sample.truth) < 3 * fit.bse).all()


def test_rows_after_adoption_and_row_order_do_not_matter():
    data = SAMPLE.data
    after = data.groupby("unit").y.shift(fill_value=0) == 1
    usual = sbinary_transition("y ~ x1", data, W, **KEYS)
    for other in (data[~after], data.assign(x1=data.x1.mask(after)), data.iloc[::-1]):
        assert sbinary_transition("y ~ x1", other, W, **KEYS).params.equals(usual.params)


def test_earlier_adopters_are_neighbours_but_never_at_risk():
    first = SAMPLE.data.query("time == 1 and y == 1").unit
    options = {**KEYS, "likelihood": "ep"}
    later = SAMPLE.data.query("time > 1")
    told = sbinary_transition("y ~ x1", later, W, adopted_before=first, **options)
    theta = told.params.to_numpy()
    terms = [
        ep_loglik(
            rows.y.to_numpy(),
            sparse.csr_array(among),
            design(rows, ["x1", "lag_adopted"]),
            theta,
            "SAR",
        )
        for rows, among in by_period(SAMPLE.data)
    ]
    assert told.llf == pytest.approx(sum(terms[1:]), abs=1e-7)


def test_impacts_and_predictions_follow_the_paper():
    fit = sbinary_transition("y ~ x1", SAMPLE.data, W, **KEYS)
    *delta, lam = fit.params
    totals, directs, chances = [], [], []
    for rows, among in by_period(SAMPLE.data):
        B = np.linalg.inv(np.eye(len(rows)) - lam * among)
        index = B @ design(rows, ["x1", "lag_adopted"]) @ delta
        effects = stats.norm.pdf(index)[:, None] * B
        totals += list(effects.sum(axis=1))
        directs += list(effects.diagonal())
        chances.append(pd.Series(stats.norm.cdf(index / np.linalg.norm(B, axis=1)), rows.index))
    impacts = fit.impacts(het=False, type="delta")
    assert list(impacts.total.index) == ["x1", "lag_adopted"]
    assert_allclose(impacts.total.estimate, np.mean(totals) * np.array(delta[1:]), rtol=1e-7)
    assert_allclose(impacts.direct.estimate, np.mean(directs) * np.array(delta[1:]), rtol=1e-7)
    pd.testing.assert_series_equal(fit.predict(), pd.concat(chances), check_names=False, rtol=1e-8)


def test_the_bootstrap_agrees_with_the_hessian():
    # The two agree only with many adoptions; with a few dozen the estimates have heavy tails.
    sample = simulate.transition(knn_weights(300), periods=3, coef=[-0.6, 0.8])
    fit = sbinary_transition(sample.formula, sample.data, sample.listw, **KEYS, likelihood="ep")
    assert_allclose(fit.tidy(vce="bootstrap", reps=40, n_jobs=1).std_error, fit.bse, rtol=0.4)


def shifted(data, lag):
    return data.assign(x1=data.groupby("unit").x1.shift(lag))


@pytest.mark.parametrize("lag", [1, 2])
def test_x_lag_is_the_model_of_regressors_shifted_by_hand(lag):
    data, options = SAMPLE.data, {**KEYS, "likelihood": "ep"}
    fit = sbinary_transition("y ~ x1 | x1", data.iloc[::-1], W, x_lag=lag, **options)
    early = data.query(f"time == {lag} and y == 1").unit
    later = shifted(data, lag).query(f"time > {lag}")
    by_hand = sbinary_transition("y ~ x1 | x1", later, W, adopted_before=early, **options)
    assert fit.model.x_lag == lag
    assert_allclose(fit.tidy().estimate, by_hand.tidy().estimate, atol=1e-9)
    assert_allclose(fit.bse, by_hand.bse, rtol=1e-6)
    pd.testing.assert_series_equal(fit.predict().sort_index(), by_hand.predict())
    for kind in ("direct", "indirect"):
        found, expected = (getattr(x.impacts(type="delta"), kind) for x in (fit, by_hand))
        pd.testing.assert_frame_equal(found, expected)
    squared = fit.predict(data.assign(x1=data.x1**2))
    pd.testing.assert_series_equal(squared, by_hand.predict(later.assign(x1=later.x1**2)))
    drawn = (
        exposure_of(x._inputs).draw(fit.params.to_numpy()[:-1], 0.3, np.random.default_rng(0))
        for x in (fit, by_hand)
    )
    (y, Z, _), (y_by_hand, Z_by_hand, _) = drawn
    assert np.array_equal(y, y_by_hand)
    assert_allclose(Z, Z_by_hand)


def test_x_lag_forecasts_the_next_period_from_the_last():
    fit = sbinary_transition("y ~ x1", SAMPLE.data, W, **KEYS, x_lag=1, fixed={"lambda": 0})
    last = SAMPLE.data.query("time == 6")
    future = pd.concat([last, last.assign(time=7, x1=np.nan)], ignore_index=True).drop(columns="y")
    index = design(last.assign(lag_adopted=W @ last.y), ["x1", "lag_adopted"]) @ fit.params[:3]
    assert_allclose(fit.predict(future), stats.norm.cdf(index[last.y == 0]))


SPARSE = simulate.transition(W, periods=20, coef=[-1.8, 0.5], lam=0.3, lag_adopted=0.3).data


def separation_message(formula, data=SPARSE, **options):
    with pytest.raises(InputError, match="separation") as caught:
        sbinary_transition(formula, data, W, **(KEYS | options))
    assert "sbinary_bayes" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    "labels",
    [
        np.arange(1990, 2010),
        pd.Index([f"wave {t}" for t in range(20)]),
        pd.date_range("1990-01-01", periods=20, freq="YS"),
        pd.period_range("1990Q1", periods=20, freq="Q"),
        pd.Categorical(list("abcdefghijklmnopqrst"), ordered=True),
    ],
    ids=["years", "text", "dates", "quarters", "categories"],
)
def test_the_subset_named_for_period_dummies_gives_the_limit_of_the_probit(labels):
    data = SPARSE.assign(when=labels[SPARSE.time.to_numpy() - 1])
    formula, options = "y ~ x1 + factor(when)", {"unit": "unit", "time": "when"}
    advice = re.search(r"with (subset=.*)\. Or", separation_message(formula, data, **options))
    options |= eval(f"dict({advice[1]})", {"data": data})
    fit = sbinary_transition(formula, data, W, **options, fixed={"lambda": 0})
    rows = pd.concat(rows for rows, _ in by_period(SPARSE))
    link = sm.families.Binomial(sm.families.links.Probit())
    limit = smf.glm("y ~ x1 + lag_adopted + C(time)", rows, family=link).fit()
    assert fit.nobs < len(rows)
    assert fit.llf == pytest.approx(limit.llf, abs=1e-5)
    assert_allclose(fit.params[["x1", "lag_adopted"]], limit.params[-2:], atol=1e-4)


@pytest.mark.parametrize("x_lag", [0, 1])
def test_both_remedies_for_period_dummies_give_a_spatial_fit(x_lag):
    message = separation_message("y ~ x1 + factor(time)", x_lag=x_lag)
    subset, options = re.search("subset='(.*)'", message)[1], {**KEYS, "x_lag": x_lag}
    assert sbinary_transition(
        "y ~ x1 + factor(time)", SPARSE, W, subset=subset, **options
    ).converged
    assert "duration=True" in message
    assert sbinary_transition("y ~ x1", SPARSE, W, duration=True, **options).converged


def test_periods_are_not_blamed_for_another_term():
    data = SPARSE.assign(never=SPARSE.groupby("unit").y.transform("max") == 0)
    assert "subset" not in separation_message("y ~ x1 + never", data)


def test_a_lag_adopted_that_separates_can_be_held():
    data = simulate.transition(W, periods=6, coef=[-1, 0.8], lag_adopted=-100).data
    with pytest.raises(InputError, match="lag_adopted") as caught:
        sbinary_transition("y ~ x1", data, W, **KEYS)
    remedy = literal_eval(re.search(r"fixed=(\{.*\})", str(caught.value))[1])
    assert sbinary_transition("y ~ x1", data, W, **KEYS, fixed=remedy).converged
    plain = sbinary_transition("y ~ x1", data, W, **KEYS, fixed=remedy | {"lambda": 0})
    probit = smf.probit("y ~ x1", pd.concat(rows for rows, _ in by_period(data))).fit(disp=0)
    assert_allclose(plain.params[:2], probit.params, atol=1e-5)
    assert_allclose(plain.bse[:2], probit.bse, rtol=1e-3)


def test_leaving_out_many_neighbours_warns_with_their_share_of_the_weight():
    listw = knn_weights(200, 12)
    data = simulate.transition(listw, periods=4).data
    kept = np.arange(200) % 3 > 0
    rows = data[kept[data.unit] & (data.groupby("unit").y.shift(fill_value=0) == 0)]
    share = (listw @ ~kept)[rows.unit].mean()
    with pytest.warns(InputWarning, match=f"lose {share:.0%} of their link weight"):
        sbinary_transition("y ~ x1", data, listw, **KEYS, subset=kept[data.unit])
    sbinary_transition("y ~ x1", data, listw, **KEYS, subset="unit > 3 and time > 1")


def test_a_return_to_zero_is_an_error():
    data = SAMPLE.data.copy()
    unit = data.query("time == 1 and y == 1").unit.iloc[0]
    data.loc[(data.unit == unit) & (data.time == 4), "y"] = 0
    with pytest.raises(InputError, match=rf"{unit}\b.*\b4"):
        sbinary_transition("y ~ x1", data, W, **KEYS)


def test_simulated_units_adopt_for_good_and_the_seed_decides():
    assert (SAMPLE.data.groupby("unit").y.diff().dropna() >= 0).all()
    first, again, other = (simulate.transition(W, seed=seed).data for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.y.equals(other.y)


def test_simulated_latent_values_leave_standard_normal_errors():
    errors, seen = [], 0
    for rows, among in by_period(SAMPLE.data):
        latent = SAMPLE.latent[rows.index].to_numpy()
        assert ((latent > 0) == rows.y).all()
        errors += list(latent - 0.4 * among @ latent + 1.2 - 0.8 * rows.x1 - 0.6 * rows.lag_adopted)
        seen += len(rows)
    assert SAMPLE.latent.count() == seen
    assert stats.kstest(errors, "norm").pvalue > 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [({"lam": 1.2}, "lam is 1.2"), ({"periods": 0}, "periods"), ({"X": np.ones((3, 1))}, "shape")],
)
def test_the_simulator_names_wrong_options(options, message):
    with pytest.raises(InputError, match=message):
        simulate.transition(W, **options)
