"""`smultinomial`, against SciPy's integral, the model without dependence, and the binary probit."""

import pickle
from functools import cache

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import stacked as dense
from pandas.testing import assert_frame_equal
from problems import knn_weights
from scipy import special

import spldv_py as sp
from spldv_py.estimators.likelihood.ep_likelihood import EPPoint
from spldv_py.estimators.likelihood.newton import Search, newton_step
from spldv_py.model.terms.equations import Correlations

W = knn_weights(240)
FREE = np.array([[1, -0.3, 0.4], [-0.3, 1.5, 0.2], [0.4, 0.2, 0.8]])


def varying(count):
    return {"cost": {x: f"cost_{x}" for x in "abcdefgh"[:count]}}


@cache
def drawn(count=3, free=False, model="SAR"):
    return sp.simulate.multinomial(
        W,
        coef=np.column_stack([np.zeros(count - 1), np.linspace(0.7, -0.5, count - 1)]),
        lam=[0.4, 0.3] if model == "SARAR" else 0.5,
        varying={"cost": -0.8},
        covariance=FREE[: count - 1, : count - 1] if free else None,
        model=model,
        seed=1,
    )


def at_truth(count, free, model):
    sample = drawn(count, free, model)
    options = {"covariance": "free" if free else "independent", "model": model, "maxiter": 0}
    return sp.smultinomial(
        "y ~ x1", sample.data, W, varying=varying(count), start=sample.truth, **options
    )


def reduced_form(fit, data, W):
    p, others = fit.params, list(fit.predict().columns[1:])
    index = [
        p[f"{x}~Intercept"]
        + p[f"{x}~x1"] * data["x1"]
        + p["cost"] * (data[f"cost_{x}"] - data["cost_a"])
        for x in others
    ]
    size = len(others)
    covariance = FREE[:size, :size] if "c~sigma" in p else (1 + np.eye(size)) / 2
    return dense.reduced_form(W, [(p.get("lambda", 0), p.get("rho", 0))] * size, index, covariance)


@pytest.fixture(scope="module")
def data():
    return drawn().data.assign(side=np.where(np.arange(240) % 3, "in", "out"))


@pytest.fixture(scope="module")
def fit(data):
    return sp.smultinomial("y ~ x1 + side | x1", data, W, varying=varying(3))


@pytest.mark.parametrize(
    ("count", "free", "model"), [(3, False, "SAR"), (3, True, "SEM"), (4, True, "SARAR")]
)
def test_the_likelihood_is_scipys_integral(count, free, model):
    small, sample = knn_weights(6, k=2), drawn(count, free, model)
    choices = np.array([0, 1, count - 1, -1, 2, 1])
    data = sample.data.head(6).assign(y=pd.Categorical.from_codes(choices, list("abcd"[:count])))
    data = data.assign(**{name: data[name] / 3 for name in data.columns.drop("y")})
    options = {"covariance": "free" if free else "independent", "model": model, "maxiter": 0}
    options |= {"varying": varying(count), "start": sample.truth, "na_action": "latent"}
    fits = {
        x: sp.smultinomial("y ~ x1", data, small, likelihood=x, **options)
        for x in ("guided", "corrected")
    }
    exact = dense.choice_likelihood(choices, *reduced_form(fits["guided"], data, small))
    assert fits["guided"].llf == pytest.approx(exact, abs=0.02)
    assert fits["corrected"].llf == pytest.approx(exact, abs=0.02)


def test_without_dependence_it_is_the_plain_multinomial_probit():
    data = drawn(5).data
    fit = sp.smultinomial("y ~ x1", data, W, varying=varying(5), fixed={"lambda": 0})
    chosen, cost = pd.Categorical(data["y"]).codes, data.filter(like="cost").to_numpy()
    nodes, weights = special.roots_hermitenorm(40)

    def likelihood(theta):
        utility = theta[-1] * cost
        utility[:, 1:] += theta[:-1:2] + np.outer(data["x1"], theta[1:-1:2])
        leads = np.sqrt(2) * (utility[np.arange(240), chosen, None] - utility)
        below = special.ndtr(leads[..., None] + nodes).prod(axis=1) / special.ndtr(nodes)
        return np.log(below @ weights / weights.sum()).sum()

    estimate, errors, height = dense.maximum(likelihood, fit.params.iloc[:-1])
    assert_allclose((fit.params.iloc[:-1] - estimate) / errors, 0, atol=0.01)
    assert_allclose(fit.bse.iloc[:-1], errors, rtol=0.02)
    assert fit.llf == pytest.approx(height, abs=0.005)


def test_two_alternatives_are_the_binary_probit(col_old):
    ours, probit = (
        each("CRIMED ~ INC + HOVAL | INC", *col_old, likelihood="ep")
        for each in (sp.smultinomial, sp.sbinary_ris)
    )
    assert_allclose(ours.tidy(), probit.tidy(), rtol=2e-3, atol=1e-4)
    assert_allclose(ours.predict()[1], probit.predict(), atol=1e-5)
    assert_allclose(ours.predict(conditional=True)[1], probit.predict(conditional=True), atol=1e-5)
    theirs = probit.impacts(type="delta").direct
    assert_allclose(ours.impacts(type="delta").direct.loc[1], theirs, rtol=5e-3, atol=1e-5)
    assert_allclose(ours.goodness(), probit.goodness(), rtol=1e-4)
    # With one spatial parameter the probit shares a trace among the rows in another way.
    ours, probit = (
        each("CRIMED ~ INC", *col_old, likelihood="ep", model="SARAR", fixed={"rho": 0.1})
        for each in (sp.smultinomial, sp.sbinary_ris)
    )
    assert_allclose(ours.vcov("spatial"), probit.vcov("spatial"), rtol=1e-2, atol=1e-6)


def test_the_derivatives_are_those_of_the_value():
    fit = at_truth(4, True, "SARAR")
    model = fit._model
    point = EPPoint.exact(model, phi := model.working(fit._estimate))
    move = 1e-4 * np.cos(np.arange(len(phi)))
    up, down = (point.moved(phi + x, 0.0) for x in (move, -move))
    assert (up.value - down.value) / 2 == pytest.approx(point.gradient @ move, rel=1e-4)
    change = (down.gradient - up.gradient) / 2
    assert_allclose(point.information @ move, change, atol=0.02 * np.abs(change).max())
    assert_allclose(point.scores().sum(axis=0), point.gradient, atol=1e-3)


@pytest.mark.parametrize("covariance", ["independent", "free"])
def test_another_base_changes_only_the_coefficients(data, covariance):
    options = {"varying": varying(3), "covariance": covariance}
    first, last = (sp.smultinomial("y ~ x1", data, W, base=x, **options) for x in (None, "c"))
    assert "a~x1" in last.params and "c~x1" in first.params
    assert last.llf == pytest.approx(first.llf, abs=1e-4)
    assert_allclose(last.tidy().loc["lambda"], first.tidy().loc["lambda"], rtol=2e-3, atol=1e-6)
    assert_frame_equal(last.predict(), first.predict(), atol=2e-4)
    ours, theirs = (x.impacts(type="delta").tidy().iloc[:, :2] for x in (first, last))
    assert_frame_equal(ours, theirs, atol=2e-4)


@pytest.mark.parametrize(
    ("count", "free", "model"), [(3, True, "SARAR"), (4, True, "SAR"), (8, False, "SEM")]
)
def test_probabilities_and_their_slopes_are_the_dense_ones(count, free, model):
    fit, data = at_truth(count, free, model), drawn(count, free, model).data
    exact = dense.choice_probabilities(*reduced_form(fit, data, W), 240, [7])
    assert_allclose(fit.predict().iloc[[7]], exact, atol=2e-4)
    impacts = fit.impacts(type="delta", variables="cost_b", vcov=1e-6 * np.eye(len(fit.params)))
    for rows in (np.ones(240), np.eye(240)[7]):
        up, down = (
            fit.predict(data.assign(cost_b=data["cost_b"] + x * rows)) for x in (1e-4, -1e-4)
        )
        effects = impacts.by_unit().filter(regex="^total" if rows.all() else "^direct")
        assert_allclose(effects.iloc[7], (up - down).iloc[7] / 2e-4, atol=1e-6)


def test_many_alternatives_with_a_free_covariance():
    covariance = 0.6 * np.eye(5) + 0.4 * np.outer(*[[1, -1, 1, 0.5, 1]] * 2)
    sample = sp.simulate.multinomial(W, coef=[[0, 0.5]] * 5, covariance=covariance, seed=2)
    fit = sp.smultinomial(
        "y ~ x1", sample.data, W, covariance="free", start=sample.truth, maxiter=0
    )
    index = np.tile(0.5 * sample.data["x1"], 5)
    exact = dense.choice_probabilities(
        *dense.reduced_form(W, [(0.5, 0)] * 5, index, covariance), 240, [0]
    )
    assert_allclose(fit.predict().head(1), exact, atol=2e-3)


def test_impacts_are_changes_in_predictions_and_sum_to_zero(fit, data):
    impacts = fit.impacts(R=40)
    assert_allclose(fit.predict().sum(axis=1), 1)
    sums = impacts.tidy()["estimate"].groupby(["effect", "variable"]).sum()
    assert_allclose(sums, 0, atol=1e-12)
    total = impacts.total["estimate"].unstack("category")
    contrast = fit.predict(data.assign(side="out")) - fit.predict(data.assign(side="in"))
    assert_allclose(total.loc["side[T.out]"], contrast.mean(), atol=1e-6)
    slope = fit.predict(data.assign(x1=data["x1"] + 1e-6)) - fit.predict()
    assert_allclose(total.loc["x1"], slope.mean() / 1e-6, atol=1e-5)
    orders = impacts.by_order(25)["total"].groupby(["category", "variable"], sort=False).sum()
    assert_allclose(orders, impacts.total["estimate"], atol=1e-5)
    for row in (("b", "x1"), ("c", "side[T.out]")):
        outgoing = impacts.by_source(row)["total"].iloc[5]
        assert outgoing == pytest.approx(impacts.from_unit(5, row).sum(), abs=1e-8)


def test_a_conditional_prediction_is_that_of_a_row_whose_choice_is_hidden(fit, data):
    hidden = data.assign(y=data["y"].mask(data.index == 9))
    ours, theirs = (fit.predict(x, conditional=True).iloc[9] for x in (data, hidden))
    assert_allclose(ours, theirs, atol=0.01)
    assert (
        fit.goodness()["loo_log_score"]
        > np.log(fit.predict().to_numpy()[np.arange(240), fit.y.astype(int)]).mean()
    )
    assert_allclose(fit.goodness(data), fit.goodness(), rtol=1e-4)


def test_the_rows_order_and_the_labels_kind_do_not_matter(col_old):
    data = col_old.data.assign(kind=pd.cut(col_old.data["CRIME"], [0, 25, 45, 99], labels=False))
    other = data.assign(kind=data["kind"].map(dict(enumerate("pqr")))).sample(
        frac=1, random_state=0
    )
    first, second = (sp.smultinomial("kind ~ INC", x, col_old.listw) for x in (data, other))
    assert_allclose(first.params, second.params)
    assert_allclose(first.predict(), second.predict().loc[data.index])
    assert second.predict(type="class").cat.categories.tolist() == ["p", "q", "r"]


def test_tests_tables_folds_and_pickles(fit, data):
    options = {"varying": varying(3)}
    plain = sp.smultinomial("y ~ x1", data, W, **options)
    free = sp.smultinomial("y ~ x1", data, W, covariance="free", **options)
    assert (sp.lr_test(plain, fit).df, sp.lr_test(plain, free).df) == (4, 2)
    assert fit.wald_test("side").df == 2
    assert "SAR multinomial probit" in str(sp.compare_models([plain, free]))
    assert_allclose(np.sqrt(np.diag(fit.vcov("spatial", radius=1))) / fit.bse, 1.1, atol=0.3)
    assert (plain.vcov("bootstrap", reps=3, n_jobs=1).to_numpy().diagonal() > 0).all()
    scores = sp.cross_validate(plain, folds=2, n_jobs=1).mean()
    assert scores["conditional_log_score"] > scores["log_score"] > np.log(1 / 3)
    again = pickle.loads(pickle.dumps(fit))
    assert str(again.summary()) == str(fit.summary())
    assert_frame_equal(again.predict(data, se=True), fit.predict(se=True))


def test_a_pooled_panel_with_lagged_regressors_recovers_its_truth():
    sample = sp.simulate.multinomial(W, lag_coef=[[0.5], [-0.5]], periods=4)
    fit = sp.smultinomial(sample.formula, sample.data, W, unit="unit", time="time")
    assert list(fit.params.index) == list(sample.truth.index)
    assert ((fit.params - sample.truth).abs() < 4.5 * fit.bse).all()
    assert sample.true_impacts.index.equals(fit.impacts(type="delta").tidy().index)


def test_a_free_covariance_without_varying_regressors_warns(data):
    with pytest.warns(sp.EstimateWarning) as caught:
        sp.smultinomial("y ~ x1", data, W, covariance="free", likelihood="ep")
    assert "only normality identifies" in str(caught[0].message)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"y": lambda d: pd.Categorical(d["y"], list("abcz"))}, {}, "Nobody chose 'z'"),
        ({"y": lambda d: d["y"].mask(d.index == 17, "B")}, {}, "only in case.*rows 17"),
        ({"y": lambda d: d["y"].mask(d.index == 3)}, {}, "y in row 3"),
        ({"y": lambda d: d["cost_a"]}, {}, "at most 12"),
        ({"y": "a"}, {}, "is constant"),
        ({"x1": lambda d: 1.0 * (d["y"] == "c") * (d.index < 50)}, {}, "separation.*c~x1"),
        ({}, {"base": "A"}, "base names 'A'"),
        ({}, {"varying": {"cost": {"d": "cost_a"}}}, "names 'd'"),
        ({}, {"varying": {"cost": "cost_a"}}, "each alternative's"),
        ({}, {"varying": {"cost": {"b": "side"}}}, "side holds labels"),
        ({}, {"varying": {"cost": dict.fromkeys("abc", "cost_a")}}, "cost"),
        ({}, {"varying": {"lambda": {"b": "cost_b"}}}, "would be called lambda"),
        ({"cost_b": lambda d: d["cost_b"].mask(d.index == 4)}, {"varying": varying(3)}, "row 4"),
        ({}, {"effects": "random"}, "takes no unit effects"),
        ({}, {"scale": "x1"}, "scale is for models with one equation"),
        ({}, {"likelihood": "spldv"}, "spldv"),
    ],
)
def test_bad_input_is_refused_by_name(data, change, options, message):
    with pytest.raises(sp.InputError, match=message):
        sp.smultinomial("y ~ x1", data.assign(**change), W, **options)


def test_plots_chosen_values_and_other_errors(data):
    places = geopandas.GeoDataFrame(data, geometry=geopandas.points_from_xy(data.x1, data.cost_a))
    fit = sp.smultinomial("y ~ x1", places, W, varying=varying(3), align="position")
    assert_allclose(fit.plot_map(category="b").collections[0].get_array(), fit.predict()["b"])
    lines = fit.plot_effect("cost_b", values=[0, 1]).lines
    ends = fit.predict(data.assign(cost_b=1)).mean()
    assert all(any(np.isclose(line.get_ydata(), end).any() for line in lines) for end in ends)
    plt.close("all")
    held = fit.impacts(at={"cost_b": 1}, change={"x1": (0, 1)}, variables="x1", type="delta")
    change = fit.predict(data.assign(cost_b=1, x1=1)) - fit.predict(data.assign(cost_b=1, x1=0))
    assert_allclose(held.total["estimate"], change.mean(), atol=1e-6)
    robust = fit.with_errors("spatial")
    assert_frame_equal(robust.tidy(), fit.tidy(vce="spatial"))
    assert robust.wald_test("cost").statistic == pytest.approx(robust.tvalues["cost"] ** 2)


def test_the_regressors_come_back_in_the_data_s_order(data):
    shuffled = data.sample(frac=1, random_state=0)
    options = {"varying": varying(3), "align": "index", "maxiter": 0}
    X = sp.smultinomial("y ~ x1 | x1", shuffled, W, **options).X
    expected = shuffled.assign(Intercept=1.0, lag_x1=data.assign(lag=W @ data["x1"])["lag"])
    assert list(X.columns) == ["Intercept", "x1", "lag_x1", "cost_a", "cost_b", "cost_c"]
    assert X.index.equals(shuffled.index)
    assert X.to_numpy() == pytest.approx(expected[X.columns].to_numpy())


def test_a_step_that_holds_one_correlation_first_still_leaves_a_valid_matrix():
    block = Correlations("covariance", ("ab", "ac", "bc"), 3)
    phi, search = np.arctanh([0.6, 0.6, -0.2]), Search(np.eye(3), block.limited, 1, 0.0)
    rng = np.random.default_rng(0)
    for root, gradient in zip(rng.normal(size=(200, 3, 3)), rng.normal(size=(200, 3)), strict=True):
        move = newton_step(phi, gradient, root @ root.T, search).move
        assert block.least_eigenvalue(np.tanh(phi + move)) > 0


def test_a_step_that_holds_several_parameters_still_leads_uphill():
    search = Search(np.eye(4), lambda phi, move: move.clip(-0.5, 0.5), 1, 0.0)
    rng = np.random.default_rng(0)
    for root, gradient in zip(rng.normal(size=(200, 4, 4)), rng.normal(size=(200, 4)), strict=True):
        assert newton_step(np.zeros(4), gradient, root @ root.T, search).move @ gradient > 0
