"""Chosen values, elasticities, effect curves and outgoing effects, against `predict`."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from oracles.effects import column_of, delta_errors
from problems import knn_weights
from scipy import sparse

import spldv_py as sp
from spldv_py.errors import InputError

N = 60
# Two networks that nothing links, with their units interleaved.
ORDER = np.random.default_rng(0).permutation(N)
W = sparse.block_diag([knn_weights(35, 4), knn_weights(25, 3, seed=2)], "csr")[ORDER][:, ORDER]
W, V = sparse.csr_array(W), knn_weights(N, 2, seed=7)
RIGHT = "~ x + log(size) + x:log(size) + kind | x + kind"
BRIEF = {"draws": 6, "burn": 60, "chains": 1}


@cache
def sample():
    rng = np.random.default_rng(1)
    x, size, kind = rng.normal(size=N), rng.uniform(1, 4, N), rng.choice(list("abc"), N)
    latent = np.linalg.solve(np.eye(N) - 0.4 * W, 0.6 * x + rng.normal(size=N))
    columns = {"x": x, "size": size, "kind": kind, "half": np.arange(N) % 2}
    outcomes = {"y": latent > 0, "grade": np.digitize(latent, [-0.5, 0.5]), "c": latent.clip(0)}
    return pd.DataFrame(columns | outcomes).assign(other=rng.random(N) < 0.5)


@cache
def fitted(name):
    data, quick = sample(), {"likelihood": "ep"}
    makers = {
        "probit": lambda: sp.sbinary_ris(f"y {RIGHT}", data, W, **quick),
        "error": lambda: sp.sbinary_ris(f"y {RIGHT}", data, W, model="SEM", **quick),
        "ordered": lambda: sp.sordered(f"grade {RIGHT}", data, W, other_lags={"v": V}, **quick),
        "tobit": lambda: sp.stobit(f"c {RIGHT}", data, W, model="SARAR", listw2=V, **quick),
        "bayes": lambda: sp.sbinary_bayes(f"y {RIGHT}", data, W, **BRIEF),
        "system": lambda: sp.sbinary_system(
            ["other ~ x + kind", f"y {RIGHT}"], data, W, cross_lags=True, **BRIEF
        ),
    }
    with warnings.catch_warnings(action="ignore", category=sp.SpldvWarning):
        return makers[name]()


@pytest.fixture(params=["probit", "error", "ordered", "tobit", "bayes", "system"])
def name(request):
    return request.param


def impacts(name, **options):
    return fitted(name).impacts(
        **options, **({} if name in ("bayes", "system") else {"type": "delta"})
    )


def last(name, variable):
    """Label a variable's effect on the last outcome or category."""
    return {"ordered": (2, variable), "system": ("y", variable)}.get(name, variable)


def predicted(name, **columns):
    return pd.DataFrame(fitted(name).predict(sample().assign(**columns))).iloc[:, -1]


def test_effects_at_chosen_values_are_those_of_data_with_those_values(name):
    found = impacts(name, at={"size": 2.5, "kind": "b"}, variables=["x", "size"]).total["estimate"]
    held, x, h = {"size": 2.5, "kind": "b"}, sample()["x"], 1e-5
    in_x = predicted(name, **held, x=x + h) - predicted(name, **held, x=x - h)
    in_size = predicted(name, kind="b", size=2.5 + h) - predicted(name, kind="b", size=2.5 - h)
    assert found[last(name, "x")] == pytest.approx(in_x.mean() / (2 * h), abs=1e-5)
    assert found[last(name, "size")] == pytest.approx(in_size.mean() / (2 * h), abs=1e-5)


def test_direct_effects_at_chosen_values_and_their_errors(fit, dense, data):
    def slopes(theta):
        return dense.at(theta).slope_effects(data.assign(x2=1.5), "x1").mean(axis=1)

    effects = fit.impacts(at={"x2": 1.5}, type="delta")
    assert_allclose(column_of(effects, "x1"), slopes(dense.theta), rtol=1e-6)
    errors = delta_errors(slopes, dense.theta, fit.vcov())
    assert_allclose(column_of(effects, "x1", "std_error"), errors, rtol=1e-3)
    assert "x2 = 1.5" in effects.summary()
    own = dense.slope_effects(data.assign(x2=1.5), "x2").mean(axis=1)
    assert_allclose(column_of(effects, "x2"), own, rtol=1e-6)


@pytest.mark.parametrize("name", ["probit", "ordered", "tobit"])
def test_an_elasticity_is_the_effect_on_the_log_of_the_mean_prediction(name):
    effects, data = impacts(name, elasticity=True, by="half"), sample()

    def log_means(**columns):
        return np.log(predicted(name, **columns).groupby(data["half"]).mean())

    for variable in ("x", "size"):
        up, down = (log_means(**{variable: data[variable] * np.exp(h)}) for h in (1e-5, -1e-5))
        found = effects.total.loc[last(name, variable), "estimate"]
        assert_allclose(found, (up - down) / 2e-5, atol=1e-6)
    found = effects.total.loc[last(name, "kind[T.c]"), "estimate"]
    assert_allclose(found, log_means(kind="c") - log_means(kind="a"), atol=1e-8)
    assert "elasticity" in effects.summary()


@pytest.mark.parametrize("name", ["bayes", "system"])
def test_a_bayesian_elasticity_is_near_that_of_the_posterior_mean_prediction(name):
    data = sample()
    up, down = (np.log(predicted(name, x=data["x"] * np.exp(h)).mean()) for h in (1e-5, -1e-5))
    found = impacts(name, elasticity=True).total.loc[last(name, "x")]
    assert abs(found["estimate"] - (up - down) / 2e-5) < 0.5 * found["std_error"]


@pytest.mark.parametrize("variable", ["x", "size", "kind[T.c]"])
def test_an_outgoing_effect_is_the_sum_of_the_effects_from_that_unit(name, variable):
    effects, label = impacts(name, variables=variable.partition("[")[0]), last(name, variable)
    found, units = effects.by_source(label), [0, 1, 17, 59]
    wanted = [effects.from_unit(unit, label).sum() for unit in units]
    assert_allclose(found["total"][units], wanted, atol=1e-6)
    assert_allclose(found["direct"], effects.by_unit(label)["direct"], atol=1e-9)
    if "[" not in variable:
        assert_allclose(found.mean(), column_of(effects, label), atol=1e-6)


def test_outgoing_effects_are_the_column_sums_of_the_dense_matrix(fit, dense, data):
    effects = fit.impacts(type="delta")
    table = effects.by_source()
    assert list(table) == list(effects.by_unit()) and table.index.equals(data.index)
    assert_allclose(table["total_x1"], dense.slopes(data, "x1").sum(axis=0), atol=1e-7)
    switches = dense.switches_alone(data, "kind", "a", "b")
    assert_allclose(table["total_kind[T.b]"], switches.sum(axis=0), atol=1e-8)
    series = fit.impacts(type="delta", approximation=True, pw=2)
    assert series.by_source("x1")["total"]["u3"] == pytest.approx(
        series.from_unit("u3", "x1").sum()
    )


def test_in_a_panel_a_units_rows_add_up_to_its_outgoing_effect():
    drawn = sp.simulate.panel(V, periods=4, coef=[0, 1], dynamic={"previous": 0.5})
    keys = {"unit": "unit", "time": "time", "effects": "random", "dynamic": True}
    effects = sp.sbinary_ris("y ~ x1 | x1", drawn.data, V, likelihood="ep", **keys).impacts(R=20)
    for variable in ("x1", "previous"):
        by_unit = effects.by_source(variable)["total"].groupby(drawn.data["unit"]).sum()
        assert by_unit[5] == pytest.approx(effects.from_unit(5, variable).sum(), abs=1e-7)


def test_the_effect_plot_draws_the_mean_prediction_inside_its_band(name):
    ax = fitted(name).plot_effect("size", by="half", values=[1, 3], ax=Figure().subplots())
    wanted = [predicted(name, size=value)[1::2].mean() for value in (1, 3)]
    assert_allclose(ax.lines[-1].get_xydata(), np.transpose([[1, 3], wanted]), atol=1e-6)
    assert len(ax.lines) == len(ax.collections) == 2 * {"ordered": 3, "system": 2}.get(name, 1)
    band = ax.collections[-1].get_paths()[0].vertices
    at_one = band[band[:, 0] == 1, 1]
    assert 0 <= at_one.min() < wanted[0] < at_one.max()
    assert ax.get_legend().get_title().get_text().endswith("half")


def test_the_band_is_the_interval_of_the_mean_prediction(fit, dense, data):
    ax = fit.plot_effect("x1", ax=Figure().subplots(), alpha=0.32)
    x, y = ax.lines[0].get_xydata().T
    assert (x[0], x[-1]) == (data["x1"].min(), data["x1"].max())
    draws = np.random.default_rng(0).multivariate_normal(dense.theta, fit.vcov(), 1500)
    means = [dense.at(t).probability(data.assign(x1=x[12])).mean() for t in draws if t[-1] < 1]
    band = ax.collections[0].get_paths()[0].vertices
    ends = np.unique(band[band[:, 0] == x[12], 1])
    assert_allclose(ends, np.quantile(means, [0.16, 0.84]), atol=0.1 * np.ptp(ends))
    assert y[12] == pytest.approx(dense.probability(data.assign(x1=x[12])).mean())


def test_a_factor_is_plotted_at_its_levels(fit, dense, data):
    ax = fit.plot_effect("kind", at={"x2": 0}, ax=Figure().subplots())
    wanted = [dense.probability(data.assign(kind=level, x2=0)).mean() for level in "abc"]
    assert_allclose(ax.lines[0].get_ydata(), wanted)
    assert [label.get_text() for label in ax.get_xticklabels()] == list("abc")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.impacts(at={"x": [1, 2]}), "one value for each"),
        (lambda fit: fit.impacts(at={"X": 1}), "at names 'X'.*Did you mean 'x'"),
        (lambda fit: fit.impacts(at={"size": 0}), "not finite at size = 0.*Give at="),
        (lambda fit: fit.impacts(at={"kind": "z"}), r"at\['kind'\] has 'z'"),
        (lambda fit: fit.impacts(at={"x": np.nan}), "finite number"),
        (lambda fit: fit.impacts(elasticity=True, contrast="spldv"), "no elasticities"),
        (lambda fit: fit.impacts(elasticity=True).by_source("x"), "Leave elasticity out"),
        (lambda fit: fit.impacts(elasticity=True, on="latent", at={"x": -9}), "can be negative"),
        (lambda fit: fit.plot_effect("lag_x"), "Choose among x, size, kind"),
        (lambda fit: fit.plot_effect("x", values=3), "Give a list"),
    ],
)
@pytest.mark.filterwarnings("ignore::spldv_py.EstimateWarning")
def test_what_cannot_be_had_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(fitted("tobit"))
