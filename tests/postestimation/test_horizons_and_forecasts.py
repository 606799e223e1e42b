"""Impacts at later horizons and forecasts, against dense matrices and exact Markov chains."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.stats import geom, norm

import spldv_py as sp
from spldv_py.errors import InputError, collected_warnings
from tests.oracles.dynamics import moments, multiplier, nearest, panel

KEYS = {"unit": "unit", "time": "time"}
LATENT = {**KEYS, "dynamic": "latent", "diffusion": True}
W = nearest(50)
WHOLE = panel(W, 8, seed=0, lam=0.25, phi=0.45, theta=0.1)
DATA, LATER = WHOLE.query("time < 5"), WHOLE.query("time >= 5")


def wide(data, column="x"):
    return data.pivot(index="time", columns="unit", values=column).to_numpy()


@pytest.fixture(scope="module")
def probit():
    return sp.sbinary_ris("y ~ x | x", DATA, W, **LATENT, likelihood="ep")


@pytest.fixture(scope="module")
def linear():
    return sp.stobit("star ~ x", DATA, W, left=None, **LATENT)


def dense_impacts(p, horizon):
    mean, covariance = moments(W, wide(DATA), p)
    sd, M = np.sqrt(covariance.diagonal()), multiplier(W, p, horizon)
    slope = (norm.pdf(mean / sd) / sd).reshape(-1, len(W)).mean(axis=0)
    return np.array([slope @ M.sum(axis=1), slope @ M.diagonal()]) / len(W)


def by_delta_method(function, fit):
    steps = np.linalg.eigh(fit.vcov())
    steps = (steps.eigenvectors * np.sqrt(steps.eigenvalues.clip(0)) * 1e-4).T
    slopes = [function(dict(fit.params + x)) - function(dict(fit.params - x)) for x in steps]
    return np.linalg.norm(slopes, axis=0) / 2e-4


def test_predictions_have_the_dense_mean_and_deviation(probit):
    def dense(p):
        mean, covariance = moments(W, wide(DATA), p)
        return norm.cdf(mean / np.sqrt(covariance.diagonal()))

    found = probit.predict(se=True)
    assert found["estimate"].to_numpy() == pytest.approx(dense(dict(probit.params)))
    assert found["std_error"].to_numpy() == pytest.approx(by_delta_method(dense, probit), rel=1e-3)


@pytest.mark.parametrize("horizon", [0, 3, "long"])
def test_impacts_and_their_errors_match_dense_matrices(probit, horizon):
    found = probit.impacts(horizon=horizon, type="delta").tidy().iloc[:2]
    assert found["estimate"].to_numpy() == pytest.approx(
        dense_impacts(dict(probit.params), horizon)
    )
    errors = by_delta_method(lambda p: dense_impacts(p, horizon), probit)
    assert found["std_error"].to_numpy() == pytest.approx(errors, rel=0.03)


@pytest.mark.parametrize("period", [0, 2])
def test_horizon_zero_is_the_slope_of_predict_in_that_period_s_regressor(probit, period):
    now = DATA["time"] == period
    moved = probit.predict(DATA.assign(x=DATA["x"] + 1e-6 * now)) - probit.predict()
    total = probit.impacts(type="delta").by_unit("x")["total"]
    assert (moved[now] / 1e-6).to_numpy() == pytest.approx(total[now], rel=1e-4)


def test_a_larger_map_has_the_dense_multiplier_too():
    large = nearest(160)
    fit = sp.stobit("star ~ x", panel(large, 4, seed=0), large, left=None, **LATENT)
    found = fit.impacts(horizon=[2, "long"], type="delta")
    for horizon in (2, "long"):
        exact = multiplier(large, dict(fit.params), horizon)
        assert found.direct.loc[(horizon, "x"), "estimate"] == pytest.approx(exact.trace() / 160)
        assert found.by_source((horizon, "x"))["total"][:160].tolist() == pytest.approx(
            exact.sum(axis=0)
        )


def test_a_variable_that_moves_the_deviation_never_gets_half_of_its_impact():
    data = DATA.assign(z=DATA["unit"] % 7 / 7)
    fit = sp.sbinary_ris("y ~ x + z", data, W, scale="x", **KEYS, dynamic=True, likelihood="ep")
    with pytest.raises(InputError, match="moves the deviation"):
        fit.impacts(variables=["x", "z"], horizon=1)
    with pytest.warns(sp.EstimateWarning, match="left out"):
        assert fit.impacts(type="delta", horizon=1).total.index.tolist() == ["z"]


def test_a_change_in_the_scale_builds_up_under_latent_dynamics():
    data = DATA.assign(v=DATA["unit"] % 3 / 3 + DATA["time"] % 2)
    held = {"scale~v": 0.3, "rho": 0.2}
    options = {"model": "SARAR", "scale": "v", "fixed": held, "likelihood": "ep"}
    fit = sp.sbinary_ris("y ~ x", data, W, **LATENT, **options)
    path, now = fit.impacts(horizon=[0, 2, "long"], type="delta"), data["time"] == 2
    found, one = path.by_unit((0, "v")), now & (data["unit"] == 7)
    for column, rows in {"total": now, "direct": one}.items():
        moved = fit.predict(data.assign(v=data["v"] + 1e-6 * rows)) - fit.predict()
        assert found[column][rows].to_numpy() == pytest.approx(moved[rows] / 1e-6, abs=1e-6)
    # In the steady state every deviation has grown by γ, and so the index has shrunk by as much.
    index, total = norm.ppf(fit.predict()), path.total["estimate"].xs("v", level="variable")
    assert total["long"] == pytest.approx(-0.3 * np.mean(index * norm.pdf(index)))
    sizes = [path.by_unit((h, "v"))["total"].abs() for h in (0, 2, "long")]
    assert (np.diff(sizes, axis=0) > 0).all()


def test_a_negative_binomial_whose_dispersion_may_be_zero_has_forecast_intervals():
    rng = np.random.default_rng(0)
    data = WHOLE.assign(cases=rng.poisson(np.exp(WHOLE["star"] / 3) * rng.gamma(9, 1 / 9, 400)))
    with collected_warnings():
        fit = sp.scount("cases ~ x", data.query("time < 5"), W, family="negbin", **KEYS)
    later = data.query("time >= 5")
    found = fit.forecast(later, se=True)
    assert later["cases"].between(found["pred_low"], found["pred_high"]).mean() > 0.9


@pytest.mark.filterwarnings("ignore:The terms of scale lie far from zero")
@pytest.mark.parametrize(
    ("estimator", "y", "dynamic"),
    [(sp.sordered, "grade", "latent"), (sp.stobit, "top", "latent"), (sp.stobit, "top", True)],
)
def test_no_result_depends_on_the_origin_of_the_scale(estimator, y, dynamic):
    v = WHOLE["unit"] % 3 / 2
    star = WHOLE["star"] + 1.5 * v * np.random.default_rng(0).standard_normal(len(v))
    whole = WHOLE.assign(grade=np.digitize(star, [0, 1.5]), top=star.clip(0))

    def results(shift):
        data, options = whole.assign(v=v + shift), {"dynamic": dynamic, "likelihood": "ep"}
        fit = estimator(f"{y} ~ x", data.query("time < 5"), W, scale="v", **KEYS, **options)
        tables = fit.predict(se=True), fit.forecast(data.query("time == 5"), se=True)
        return np.concatenate([[fit.params["scale~v"]], *(x.abs().mean() for x in tables)])

    assert results(100) == pytest.approx(results(0), rel=0.05, abs=0.01)


def test_a_model_with_diffusion_has_specification_tests(linear):
    assert linear.specification_tests().loc["error", "p_value"] > 1e-3


def test_the_sample_as_new_data_has_the_measures_of_the_sample(linear):
    fit = sp.sbinary_ris("y ~ x", DATA, W, **LATENT, likelihood="corrected")
    for each in (fit, linear):
        assert each.goodness(DATA).tolist() == pytest.approx(each.goodness().tolist(), abs=1e-4)


def test_a_table_says_which_horizon_each_column_and_note_is_of(linear):
    columns = {"now": linear.impacts(type="delta")}
    columns["later"] = linear.impacts(type="delta", horizon="long", at={"x": 1})
    text = " ".join(str(sp.compare_models(columns)).split())
    for words in ("Horizon 0 long Held at x = 1", "now: The effects are", "later: The change"):
        assert words in text


def test_a_list_gives_a_path_with_a_plot(probit):
    pytest.importorskip("matplotlib")
    path = probit.impacts(horizon=[0, 2, "long"])
    assert path.total.index.names == ["horizon", "variable"]
    for horizon in (0, 2, "long"):
        exact = dense_impacts(dict(probit.params), horizon)
        assert path.direct.loc[(horizon, "x"), "estimate"] == pytest.approx(exact[1])
        assert path.by_unit((horizon, "x"))["total"].mean() == pytest.approx(exact[0])
        assert path.by_source((horizon, "x"))["total"].mean() == pytest.approx(exact[0])
    assert [label.get_text() for label in path.plot().get_xticklabels()] == ["0", "2", "long"]


def test_a_linear_outcome_s_forecast_has_its_closed_form(linear):
    def dense(p):
        mean, covariance = moments(W, wide(WHOLE), p)
        gain = np.linalg.solve(covariance[:250, :250], covariance[:250, 250:]).T
        left = covariance[250:, 250:] - gain @ covariance[:250, 250:]
        return np.array([mean[250:] + gain @ (DATA["star"] - mean[:250]), left.diagonal()])

    shuffled = LATER[["unit", "time", "x"]].sample(frac=1, random_state=0)
    found, (mean, variance) = linear.forecast(shuffled, se=True), dense(dict(linear.params))
    assert found.index.equals(shuffled.index)
    found, error = found.sort_index(), by_delta_method(dense, linear)[0]
    assert found["estimate"].to_numpy() == pytest.approx(mean)
    assert found["std_error"].to_numpy() == pytest.approx(error, rel=0.05)
    width = (found["pred_high"] - found["pred_low"]).to_numpy()
    assert width == pytest.approx(2 * 1.96 * np.sqrt(variance + error**2), rel=0.08)


def test_a_forecast_never_reads_the_later_outcomes(probit):
    assert probit.forecast(LATER).equals(probit.forecast(LATER.assign(y=1 - LATER["y"])))


def test_a_probit_s_forecast_is_that_of_the_paths_which_agree_with_the_sample():
    small = nearest(3, 1)
    data = panel(small, 5, seed=1)
    values = {"Intercept": 0.1, "x": 0.7, "lambda": 0.2, "persistence": 0.6, "sigma2_unit": 0.3}
    values |= {"initial~Intercept": 0, "initial~x": 1, "initial~lambda": 0.3, "initial~sigma": 1.3}
    options = {"dynamic": "latent", "effects": "random", "start": values, "maxiter": 0}
    fit = sp.sbinary_ris("y ~ x", data, small, **KEYS, **options, subset="time < 3")
    rng = np.random.default_rng(0)
    paths = rng.multivariate_normal(*moments(small, wide(data), values), 600_000) > 0
    agree = paths[(paths[:, :9] == data["y"][:9].to_numpy()).all(axis=1), 9:]
    tolerance = 0.01 + 2 / np.sqrt(len(agree))
    assert fit.forecast(data[9:]).to_numpy() == pytest.approx(agree.mean(axis=0), abs=tolerance)


# With dynamic=True and independent pairs of neighbours, the outcomes are a chain on four states.

PAIRS = np.kron(np.eye(40), [[0, 1.0], [1, 0]])
CHAIN = {"Intercept": -0.8, "x": 0.6, "g": 0.5, "previous": 1.2, "lag_previous": 0.6, "lambda": 0}
STATES = np.array(list(product([0, 1], repeat=2)))


def chain(indices, before):
    """Return each row's probability in the last of the periods whose indices are given."""
    shares = (before.reshape(-1, 1, 2) == STATES).all(axis=2) * 1.0
    for index in indices:
        p = norm.cdf(index.reshape(-1, 1, 2) + 1.2 * STATES + 0.6 * STATES[:, ::-1])[:, :, None]
        shares = np.einsum("us,ust->ut", shares, np.where(STATES, p, 1 - p).prod(axis=3))
    return (shares @ STATES).ravel()


@pytest.fixture(scope="module")
def markov():
    data = panel(PAIRS, 7, seed=0).assign(g=lambda d: d["unit"] % 3 == 0)
    data["index"] = -0.8 + 0.6 * data["x"] + 0.5 * data["g"]
    options = {"dynamic": True, "subset": "time < 4", "start": CHAIN, "maxiter": 0}
    return sp.sbinary_ris("y ~ x + g", data, PAIRS, **KEYS, **options, fixed={"lambda": 0}), data


@pytest.mark.parametrize("horizon", [2, "long"])
def test_past_outcomes_carry_an_effect_as_the_exact_chain_does(markov, horizon):
    fit, data = markov
    now, before = data.query("0 < time < 4"), data.query("time < 3")["y"].to_numpy()
    index, odd = now["index"].to_numpy(), (now["unit"] % 2).to_numpy()

    def effects(low, high):
        def run(move):
            return chain([index + move] * (80 if horizon == "long" else horizon + 1), before)

        own = sum((run(high * who) - run(low * who)) * who for who in (odd, 1 - odd))
        return np.array([(run(high) - run(low)).mean(), own.mean()])

    found = fit.impacts(horizon=horizon, type="delta").tidy()["estimate"].unstack().iloc[:, ::-1]
    base = -0.5 * now["g"].to_numpy()
    for name, exact in {"x": effects(0, 0.6e-6) / 1e-6, "g": effects(base, base + 0.5)}.items():
        assert found.loc[["total", "direct"], name].to_numpy() == pytest.approx(exact, rel=0.04)


@pytest.mark.parametrize("cuts", [[0], [0, 0.8]])
def test_a_slope_by_state_follows_the_state_into_later_periods(cuts):
    rng, (units, periods) = np.random.default_rng(0), (len(W), 8)
    x, y = rng.normal(size=(periods, units)), [rng.integers(len(cuts) + 1, size=units)]
    for now in x[1:]:
        latent = -0.6 + now + (1.4 - 1.6 * now) * (y[-1] > 0) + rng.normal(size=units)
        y.append(np.digitize(latent, cuts))
    time, unit = np.divmod(np.arange(x.size), units)
    data = pd.DataFrame({"unit": unit, "time": time, "x": x.ravel(), "y": np.ravel(y)})
    estimator, states = sp.sordered, ["previous[T.1]", "previous[T.2]"]
    if len(cuts) == 1:
        estimator, states = sp.sbinary_ris, ["previous"]
    fixed = dict.fromkeys(["lambda", *(f"lag_{state}" for state in states)], 0)
    fit = estimator("y ~ x * previous", data, W, **KEYS, dynamic=True, fixed=fixed, likelihood="ep")
    p, rows = fit.params, data.loc[fit.y.index]

    def highest(x):
        shifts = [0 * x, *(p[state] + p[f"x:{state}"] * x for state in states)]
        index = (p["Intercept"] + p["x"] * x + np.array(shifts)).T[:, :, None]
        steps = np.diff(norm.cdf(np.r_[-np.inf, 0, p.filter(like="cut"), np.inf] - index))
        first = np.ravel(y[:-1])
        return np.linalg.matrix_power(steps, 4)[np.arange(len(first)), first, -1].mean()

    x, options = rows["x"].to_numpy(), {"horizon": 3, "type": "delta", "variables": "x"}
    wanted = (highest(x + 1e-6) - highest(x)) / 1e-6, highest(0 * x + 1) - highest(0 * x)
    for change, exact in zip((None, {"x": (0, 1)}), wanted, strict=True):
        found = fit.impacts(change=change, **options)
        for table in (found.total, found.direct):
            assert table["estimate"].iloc[-1] == pytest.approx(exact, abs=0.005)


def test_a_censored_past_carries_an_effect_on_from_where_it_is_above_the_limit():
    data, fixed = DATA.assign(y=DATA["star"].clip(0)), {"lambda": 0, "lag_previous": 0}
    fit = sp.stobit("y ~ x", data, W, **KEYS, dynamic=True, fixed=fixed)
    p, above = fit.params, fit.predict(type="probability").mean()
    found = fit.impacts(horizon=1, on="latent", type="delta").total.loc["x", "estimate"]
    assert found == pytest.approx(p["x"] * (1 + p["previous"] * above), rel=0.01)
    assert (fit.forecast(LATER) > 0).all()


def test_a_negative_binomial_s_past_is_carried_on_with_its_dispersion():
    rng, fixed = np.random.default_rng(0), {"lambda": 0, "lag_previous": 0, "sigma": 0, "alpha": 1}
    data = DATA.assign(y=rng.geometric(1 / (1 + np.exp(0.5 * DATA["star"]))) - 1)
    fit = sp.scount("y ~ x", data, W, **KEYS, family="negbin", dynamic=True, fixed=fixed)
    p, counts, now = fit.params, np.arange(2000)[:, None], LATER.query("time == 5")

    def carried(mean):  # with α = 1 a count is geometric
        return (geom.pmf(counts + 1, 1 / (1 + mean)) * (0.5 + counts) ** p["previous"]).sum(axis=0)

    index = np.exp(p["Intercept"] + p["x"] * wide(LATER)[1])
    found = fit.forecast(LATER.query("time < 7"))[len(W) :].to_numpy()
    assert found == pytest.approx(index * carried(fit.forecast(now).to_numpy()), rel=0.03)
    index, mean = np.exp(p["Intercept"] + p["x"] * fit.X["x"]), fit.predict().to_numpy()
    up, down = ((x * index * carried(x * mean)).mean() for x in np.exp([1e-5, -1e-5]))
    found = fit.impacts(horizon=1, type="delta").total.loc["x", "estimate"]
    assert found == pytest.approx(p["x"] * (up - down) / 2e-5, rel=0.03)


def test_past_outcomes_are_forecast_as_the_exact_chain_does(markov):
    fit, data = markov
    later, last = data.query("time >= 4"), data.query("time == 3")["y"].to_numpy()
    exact = np.concatenate([chain(wide(later, "index")[:steps], last) for steps in (1, 2, 3)])
    found = fit.forecast(later.drop(columns="y"), se=True)
    assert found["estimate"].to_numpy() == pytest.approx(exact, abs=0.025)
    assert ((found["conf_low"] < exact) & (exact < found["conf_high"])).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.forecast(WHOLE), "after the sample's last"),
        (lambda fit: fit.forecast(LATER.query("time != 5")), "every period after 4"),
        (lambda fit: fit.forecast(LATER.assign(x=np.nan)), "x in rows.*out of newdata"),
        (lambda fit: fit.impacts(horizon=-1), "horizon"),
        (lambda fit: fit.impacts(horizon="short"), "long"),
        (lambda fit: fit.impacts(horizon=2, type="delta").by_order(), "Leave horizon out"),
    ],
)
def test_wrong_requests_are_refused(linear, call, message):
    with pytest.raises(InputError, match=message):
        call(linear)


def test_a_static_fit_has_no_horizon_and_its_tests_point_to_dynamics():
    fit = sp.stobit("star ~ x", DATA, W, left=None, **KEYS)
    with pytest.raises(InputError, match="dynamic="):
        fit.impacts(horizon=1)
    row = fit.specification_tests().loc["serial correlation"]
    assert row["p_value"] < 1e-4
    assert row["remedy"] == 'dynamic="latent"'
    assert isinstance(fit.forecast(LATER), pd.Series)


def test_huge_counts_give_the_results_of_their_logarithms(linear):
    whole = WHOLE.assign(size=1e7, cases=(1e7 * np.exp(WHOLE["star"])).round())
    fit = sp.scount("cases ~ x", whole, W, exposure="size", subset="time < 5", **LATENT)
    assert fit.params.to_numpy() == pytest.approx(linear.params, abs=0.01)
    options = {"horizon": [2, "long"], "on": "latent", "type": "delta"}
    found, expected = (each.impacts(**options).total.iloc[:, :2] for each in (fit, linear))
    assert found.to_numpy() == pytest.approx(expected.to_numpy(), rel=0.02)
    ratios = fit.ratios(horizon=[2, "long"], type="delta").total["estimate"]
    assert np.log(ratios.to_numpy()) == pytest.approx(expected["estimate"].to_numpy(), rel=0.02)
    p, first = linear.params, whole.query("time == 5")
    variance = p["sigma"] ** 2 * (np.linalg.inv(np.eye(len(W)) - p["lambda"] * W) ** 2).sum(axis=1)
    rates = np.exp(linear.forecast(first) + variance / 2)
    assert fit.forecast(first).to_numpy() == pytest.approx(1e7 * rates, rel=0.01)


def test_a_latent_fit_is_scored_given_the_other_outcomes(linear):
    mean, covariance = moments(W, wide(DATA), dict(linear.params))
    precision, y = np.linalg.inv(covariance), DATA["star"].to_numpy()
    left_out = y - precision @ (y - mean) / precision.diagonal()
    assert linear.predict(conditional=True).to_numpy() == pytest.approx(left_out, abs=1e-3)
    assert np.isfinite(linear.goodness()).all()
    assert np.isfinite(sp.cross_validate(linear, 2)["rmse"]).all()


def test_a_change_in_one_unit_follows_the_dense_multiplier_along_a_path(linear):
    path = linear.impacts(horizon=[0, 2, "long"], type="delta")
    for horizon in (0, 2, "long"):
        column = multiplier(W, dict(linear.params), horizon)[:, 7]
        found = path.from_unit(7, (horizon, "x"))
        assert found.to_numpy() == pytest.approx(column[DATA["unit"]], abs=1e-9)
        errors = by_delta_method(lambda p, at=horizon: multiplier(W, p, at)[:, 7], linear)
        found = path.from_unit(7, (horizon, "x"), se=True)["std_error"]
        assert found.to_numpy() == pytest.approx(errors[DATA["unit"]], rel=1e-3, abs=1e-9)


def test_a_forecast_says_how_to_give_the_groups_that_were_an_array():
    with collected_warnings():
        named = sp.stobit("star ~ x", DATA, W, left=None, groups="unit", **KEYS)
        fit = sp.stobit("star ~ x", DATA, W, left=None, groups=DATA["unit"].to_numpy(), **KEYS)
    with pytest.raises(InputError, match="Add it to them as a column"):
        fit.forecast(LATER)
    found = fit.forecast(LATER.assign(**{"(groups['group'])": LATER["unit"]}))
    assert found.to_numpy() == pytest.approx(named.forecast(LATER), abs=1e-4)
