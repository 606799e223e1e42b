"""A system's impacts and predictions, against dense algebra at the same posterior draws."""

import pickle
import warnings
from functools import cache
from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.system import dense_filter, draw_correlation, latent_moments
from problems import knn_weights
from scipy.integrate import quad
from scipy.stats import multivariate_normal, norm

import spldv_py as sp
from spldv_py.postestimation.system.probabilities import (
    conditional_probability,
    orthant_probabilities,
)

N, T = 24, 3
W, OTHER = knn_weights(N, 3), knn_weights(N, 2, seed=5)
FORMULAS = ["y1 ~ x1 + I(x1^2) + g | x1", "y2 ~ x1 + log(size) + g | log(size) + g"]
KEYS = {"unit": "unit", "time": "time"}


class Dense:
    """A short fit, and the same model written out by hand."""

    def __init__(self, pair_weights, effects):
        rng = np.random.default_rng(0)
        data = sp.simulate.system(W, periods=T, coef=[[0, 0.7], [0, -0.5]], sigma2_unit=0.3).data
        self.data = data.assign(size=rng.uniform(1, 3, N * T), g=rng.choice(list("abc"), N * T))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sp.ConvergenceWarning)
            self.fit = sp.sbinary_system(
                FORMULAS, self.data.sample(frac=1, random_state=1), W, cross_lags=True,
                pair_weights={("y1", "y2"): OTHER} if pair_weights else None, effects=effects,
                draws=4, burn=50, chains=1, **KEYS,
            )  # fmt: skip
        self.W = np.kron(np.eye(T), W.toarray())
        self.terms = dict.fromkeys(np.ndindex(2, 2), self.W)
        self.terms[0, 1] = np.kron(np.eye(T), OTHER.toarray()) if pair_weights else self.W
        self.effects = self.fit._chains.unit_draws.reshape(4, 2, -1)

    def columns(self, data):
        x = {"Intercept": np.ones(len(data)), "x1": data.x1, "I(x1 ^ 2)": data.x1**2}
        x |= {"log(size)": np.log(data["size"]), "g[T.b]": data.g == "b", "g[T.c]": data.g == "c"}
        x = {name: np.asarray(values, float) for name, values in x.items()}
        return x | {f"lag_{name}": self.W @ values for name, values in x.items()}

    def draws(self, data):
        """Yield the lags, the correlation and the index before any lag."""
        x, fitted = self.columns(data), self.columns(self.data)
        x |= {f"mean_{k}": np.tile(v.reshape(T, N).mean(axis=0), T) for k, v in fitted.items()}
        for (_, p), effects in zip(self.fit.draws.iterrows(), self.effects, strict=True):
            index = [sum(p.get(f"{y}~{name}", 0) * x[name] for name in x) for y in ("y1", "y2")]
            lam = p[["y1~lambda", "y1~lambda_y2", "y2~lambda_y1", "y2~lambda"]].to_numpy()
            correlation = np.where(np.eye(2), 1, p["corr(y1,y2)"])
            offsets = np.tile(effects, T) if effects.size else 0
            yield lam.reshape(2, 2), correlation, np.array(index) + offsets

    @cache  # noqa: B019
    def reduced_forms(self):
        return [
            (np.linalg.inv(dense_filter(self.terms, draw[0])), latent_moments(self.terms, *draw)[1])
            for draw in self.draws(self.data)
        ]

    def probabilities(self, data, het=True):
        """(draws, outcomes, rows)"""
        pairs = zip(self.reduced_forms(), self.draws(data), strict=True)
        a = [B @ draw[2].ravel() / np.diag(V) ** (het / 2) for (B, V), draw in pairs]
        return norm.cdf(a).reshape(4, 2, -1)

    def change(self, variable, before, after, rows=slice(None), het=True):
        states = []
        for values in (before, after):
            moved = self.data.copy()
            moved.loc[rows, variable] = pd.Series(values, moved.index)[rows]
            states.append(self.probabilities(moved, het))
        return states[1] - states[0]

    def slope(self, variable, rows=slice(None), het=True):
        x = self.data[variable]
        return self.change(variable, x - 1e-5, x + 1e-5, rows, het) / 2e-5


@cache
def dense(pair_weights, effects):
    return Dense(pair_weights, effects)


@pytest.fixture(params=[(False, "correlated"), (True, None)], ids=["one W", "pair weights"])
def model(request):
    return dense(*request.param)


def test_total_effects_are_differences_of_probabilities(model):
    total = sp.impacts(model.fit).total
    expected = {"x1": model.slope("x1"), "size": model.slope("size")}
    expected["g[T.c]"] = model.change("g", "a", "c")
    for variable, values in expected.items():
        found = total.xs(variable, level="variable")
        assert_allclose(found["estimate"], values.mean(axis=(0, 2)), atol=1e-7)
        assert_allclose(found["std_error"], values.mean(axis=2).std(axis=0, ddof=1), atol=1e-7)
    assert abs(total.loc[("y1", "size"), "estimate"]) > 1e-4  # only through the other equation


def test_direct_effects_move_one_row_alone(model):
    by_unit = model.fit.impacts().by_unit()
    for row in (3, 40):
        moves = {name: model.slope(name, [row]) for name in ("x1", "size")}
        moves["g[T.b]"] = model.change("g", "a", "b", [row])
        for variable, values in moves.items():
            found = by_unit.loc[row, [f"direct_y1~{variable}", f"direct_y2~{variable}"]]
            assert_allclose(found, values.mean(axis=0)[:, row], atol=1e-7)
    assert by_unit["direct_y2~x1"].mean() == pytest.approx(
        model.fit.impacts().direct.loc[("y2", "x1"), "estimate"]
    )


def test_options_of_impacts(model):
    found = model.fit.impacts(het=False, variables="size", change={"x1": (0, 1)}, by="time").total
    by_period = model.change("x1", 0.0, 1.0, het=False).reshape(4, 2, T, N).mean(axis=(0, 3))
    assert found.index.names == ["outcome", "variable", "time"]
    assert_allclose(found.xs("x1", level="variable")["estimate"], by_period.ravel(), atol=1e-9)


def test_effects_at_the_means():
    model = dense(True, None)
    draws, slopes = list(model.draws(model.data)), []
    moved = model.draws(model.data.assign(x1=model.data.x1 + 1e-7))
    for (B, V), (*_, index), (*_, after) in zip(model.reduced_forms(), draws, moved, strict=True):
        sd, at_means = np.sqrt(np.diag(V)), np.repeat(index.mean(axis=1), N * T)
        slopes.append(norm.pdf(B @ at_means / sd) / sd * (B @ (after - index).ravel()) / 1e-7)
    found = model.fit.impacts(atmeans=True, variables="x1").total["estimate"]
    assert_allclose(found, np.reshape(slopes, (4, 2, -1)).mean(axis=(0, 2)), atol=1e-6)


def test_one_unit_reaches_the_others(model):
    rows = model.data.index[model.data.unit == 7]
    found = model.fit.impacts().from_unit(7, "y1~size").sort_index()
    assert_allclose(found, model.slope("size", rows).mean(axis=0)[0], atol=1e-7)


def test_orders_sum_to_the_effects(model):
    effects = model.fit.impacts(variables=["size", "g"])
    orders = effects.by_order(100)
    summed = orders.groupby(["outcome", "variable"], sort=False).sum()
    for kind in ("total", "direct", "indirect"):
        assert_allclose(summed[kind], getattr(effects, kind)["estimate"], atol=1e-5)
    assert orders.loc[("y1", "size", 0), "total"] == 0


def test_marginal_probabilities(model):
    fit, moved = pickle.loads(pickle.dumps(model.fit)), model.data.assign(x1=model.data.x1 + 1)
    expected = model.probabilities(model.data)
    assert fit.predict().index.equals(fit.y.index)
    assert_allclose(fit.predict().sort_index().T, expected.mean(axis=0), atol=1e-9)
    assert_allclose(fit.predict(type="class").sort_index().T, expected.mean(axis=0) > 0.5)
    errors = fit.predict(se=True).xs("std_error", axis="columns", level=1).sort_index()
    assert_allclose(errors.T, expected.std(axis=0, ddof=1), atol=1e-9)
    assert_allclose(fit.predict(moved).T, model.probabilities(moved).mean(axis=0), atol=1e-9)


def test_a_later_period_keeps_the_weights_and_the_effects(model):
    last = model.data[model.data.time == T]
    expected = model.fit.predict().loc[last.index]
    assert_allclose(model.fit.predict(last.assign(time=T + 4)), expected, atol=1e-9)


def test_joint_probabilities_use_each_rows_own_covariance(model):
    joint, n = model.fit.predict(type="joint").sort_index(), N * T
    assert_allclose(joint.sum(axis=1), 1)
    marginal = model.fit.predict().sort_index()["y1"]
    assert_allclose(joint["y1=1,y2=0"] + joint["y1=1,y2=1"], marginal, atol=1e-15)
    for row in (0, 31):
        own, both = [row, n + row], []
        for draw in model.draws(model.data):
            mean, covariance = latent_moments(model.terms, *draw)
            both.append(multivariate_normal(-mean[own], covariance[np.ix_(own, own)]).cdf([0, 0]))
        assert joint.loc[row, "y1=1,y2=1"] == pytest.approx(np.mean(both), abs=1e-5)


@cache
def one_draw_of_three():
    """A system whose every draw is the same, so that ratios of predictions are conditional ones."""
    data = sp.simulate.system(W, periods=1, coef=[[0, 0.7], [0, -0.5], [0.2, 0.3]]).data
    data = data.assign(g=np.tile(list("ab"), N // 2))
    with warnings.catch_warnings(action="ignore", category=sp.SpldvWarning):
        fit = sp.sbinary_system(
            ["y1 ~ x1 + g", "y2 ~ x1 | x1", "y3 ~ g"], data, W, cross_lags=True, draws=4, burn=50,
            chains=1, prior=sp.Prior(coef_sd=0.5, correlation_shape=2),
        )  # fmt: skip
    fit._chains.draws[:] = fit._chains.draws[0, -1]
    return fit, data


def predicted(fit, data, on):
    joint = fit.predict(data, type="joint")
    if on == "joint":
        return joint
    ratios = {}
    for (outcome, other), value in product(permutations(["y1", "y2", "y3"], 2), (0, 1)):
        given = joint.filter(like=f"{other}={value}")
        both = given.filter(like=f"{outcome}=1")
        ratios[f"{outcome}=1|{other}={value}"] = both.sum(axis=1) / given.sum(axis=1)
    return pd.DataFrame(ratios)


@pytest.mark.parametrize("on", ["joint", "conditional"])
def test_joint_and_conditional_effects_are_differences_of_predictions(on):
    fit, data = one_draw_of_three()
    effects = fit.impacts(on=on)

    def difference(variable, before, after, rows):
        ends = (data.assign(**{variable: data[variable].mask(rows, x)}) for x in (after, before))
        return predicted(fit, next(ends), on) - predicted(fit, next(ends), on)

    for kind, rows in {"total": data.index >= 0, "direct": data.index == 5}.items():
        slope = difference("x1", data.x1 - 1e-5, data.x1 + 1e-5, rows) / 2e-5
        for variable, expected in {"x1": slope, "g[T.b]": difference("g", "a", "b", rows)}.items():
            found = effects.by_unit()[[f"{kind}_{label}~{variable}" for label in expected]]
            assert_allclose(found[rows], expected[rows], atol=1e-7)
            table = getattr(effects, kind).xs(variable, level="variable")
            assert list(table.index) == list(expected)
            assert_allclose(table["estimate"], found.mean(), atol=1e-12)
    assert_allclose(effects.from_unit(5, f"{slope.columns[1]}~x1"), slope.iloc[:, 1], atol=1e-7)
    assert_allclose(effects.by_order(80)["total"].groupby(level=[0, 1], sort=False).sum(),
                    effects.total["estimate"], atol=1e-5)  # fmt: skip


def test_joint_effects_add_up_to_the_marginal_ones(model):
    joint = model.fit.impacts(on="joint").total["estimate"]
    marginal = model.fit.impacts().total["estimate"]
    assert_allclose(joint["y1=0,y2=1"] + joint["y1=1,y2=1"], marginal["y2"], atol=1e-12)


@pytest.mark.parametrize("b", [-40, -12, -5.1, -4.9, 0.3, 9])
@pytest.mark.parametrize("r", [-0.95, 0.3, 0.99])
def test_a_conditional_probability_is_accurate_however_unlikely_the_condition(b, r):
    a, low = r * min(b, 0) + 0.2, max(-b, -9)

    def integrand(v):
        return norm.cdf((a + r * v) / np.sqrt(1 - r * r)) * np.exp(norm.logpdf(v) - norm.logcdf(b))

    expected = quad(integrand, low, max(low, 0) + 9, points=[low + 0.3])[0]
    assert conditional_probability(*np.array([[a], [b], [r]])) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("M", [2, 3])
def test_orthant_probabilities_match_scipy(M):
    rng = np.random.default_rng(M)
    mean, sd = rng.normal(size=M), rng.uniform(0.5, 2, M)
    covariance = draw_correlation(np.where(np.eye(M), 1, np.nan), 1, rng) * np.outer(sd, sd)
    found = orthant_probabilities(mean[:, None], covariance[:, :, None])[..., 0]
    for pattern in product([0, 1], repeat=M):
        q = 1 - 2 * np.array(pattern)
        moments = q * mean, covariance * np.outer(q, q)
        expected = multivariate_normal(*moments, seed=0).cdf(0 * q)
        assert found[pattern] == pytest.approx(expected, abs=5e-5)


@pytest.mark.parametrize("M", [4, 5])
def test_orthant_probabilities_match_a_one_factor_integral(M):
    rng = np.random.default_rng(M)
    mean, loadings = rng.normal(size=M), rng.uniform(-1.5, 1.5, M)
    covariance = np.eye(M) + np.outer(loadings, loadings)
    found = orthant_probabilities(mean[:, None], covariance[:, :, None])[..., 0]
    factor = np.linspace(-9, 9, 401)
    for pattern in product([0, 1], repeat=M):
        given = norm.cdf((2 * np.array(pattern) - 1) * (mean + np.outer(factor, loadings)))
        expected = np.trapezoid(given.prod(axis=1) * norm.pdf(factor), factor)
        assert found[pattern] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("r", [-0.9999, -0.5, 0.9, 0.9999])
def test_orthant_probabilities_match_sheppards_formula(r):
    found = orthant_probabilities(np.zeros((2, 1)), np.array([[1, r], [r, 1]])[:, :, None])
    assert found[1, 1, 0] == pytest.approx(0.25 + np.arcsin(r) / (2 * np.pi), abs=1e-7)


def test_conditioning_on_one_outcome_is_exact(model):
    known = model.data.assign(y1=np.nan, y2=np.nan)
    known.loc[5, "y2"] = 1
    found, expected = model.fit.predict(known, conditional=True), []
    for draw in model.draws(model.data):
        mean, covariance = latent_moments(model.terms, *draw)
        seen, sd = N * T + 5, np.sqrt(covariance[N * T + 5, N * T + 5])
        z, slope = mean[seen] / sd, covariance[5, seen] / sd
        mills = norm.pdf(z) / norm.cdf(z)
        variance = covariance[5, 5] - slope**2 * mills * (mills + z)
        expected.append(norm.cdf((mean[5] + slope * mills) / np.sqrt(variance)))
    assert found.loc[5, "y1"] == pytest.approx(np.mean(expected), abs=1e-4)
    assert found.loc[5, "y2"] == pytest.approx(model.fit.predict().loc[5, "y2"], abs=1e-4)


def test_new_units_need_weights_for_every_term():
    larger = knn_weights(30, 3)
    new = sp.simulate.system(larger, periods=2).data.assign(size=2.0, g="a")
    assert dense(False, "correlated").fit.predict(new, listw=larger).stack().between(0, 1).all()
    fit = dense(True, None).fit
    with pytest.raises(sp.InputError, match="same terms"):
        fit.predict(new, listw=larger)
    assert fit.predict(new, listw=larger, pair_weights={("y1", "y2"): larger}).shape == (60, 2)
    with pytest.raises(sp.InputError, match="not stable"), pytest.warns(sp.SpldvWarning):
        fit.predict(new, listw=50 * larger, pair_weights={("y1", "y2"): larger})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.impacts(type="delta"), "posterior draws"),
        (lambda fit: fit.impacts(approximation=True), "exact multiplier"),
        (lambda fit: fit.impacts(variables="x9"), "x1"),
        (lambda fit: fit.impacts().by_unit("x1"), "y1~x1"),
        (lambda fit: fit.predict(type="both"), "joint"),
        (lambda fit: fit.predict(type="class", se=True), "no standard error"),
        (lambda fit: fit.predict(type="joint", conditional=True), "one outcome at a time"),
    ],
)
def test_wrong_options_are_named(call, message):
    with pytest.raises(sp.InputError, match=message):
        call(dense(True, None).fit)
