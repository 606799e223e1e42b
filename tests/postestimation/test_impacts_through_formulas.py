import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles.effects import column_of, delta_errors

import spldv_py
from spldv_py.errors import EstimateWarning, InputError
from spldv_py.postestimation.shifts import row_slopes

SLOPES = {
    "partial WX": ("x1 + x2 | x2", lambda d, W: [1, d.x1, d.x2, W @ d.x2], ["x1", "x2"]),
    "no intercept": ("x1 + x2 - 1", lambda d, W: [d.x1, d.x2], ["x1", "x2"]),
    "power": ("x1 + I(x1^2)", lambda d, W: [1, d.x1, d.x1**2], ["x1"]),
    "integers": ("x1 + I(count^2/9)", lambda d, W: [1, d.x1, d["count"] ** 2 / 9], ["x1", "count"]),
    "lagged log": (
        "x1 + log(size) | log(size)",
        lambda d, W: [1, d.x1, np.log(d["size"]), W @ np.log(d["size"])],
        ["x1", "size"],
    ),
    "lagged interaction": (
        "x1 * x2 | x1:x2",
        lambda d, W: [1, d.x1, d.x2, d.x1 * d.x2, W @ (d.x1 * d.x2)],
        ["x1", "x2"],
    ),
    "ratio": ("I(x1 / (1 + size))", lambda d, W: [1, d.x1 / (1 + d["size"])], ["x1", "size"]),
    "hinge": ("x1 + pmax(x1, 0)", lambda d, W: [1, d.x1, np.maximum(d.x1, 0)], ["x1"]),
}


def parameters(count):
    return [*np.linspace(0.5, -0.4, count), 0.45]


def estimates(fit, **options):
    return fit.impacts(type="delta", vcov=np.eye(len(fit.params)), **options)


@pytest.mark.parametrize("kind", ["SAR", "SEM", "logit"])
@pytest.mark.parametrize("name", SLOPES)
def test_slopes_are_differences_of_dense_probabilities(name, kind, pair, data, W):
    terms, columns, variables = SLOPES[name]
    options = {"link": kind} if kind == "logit" else {"model": kind}
    fit, dense = pair(f"y ~ {terms}", columns, parameters(len(columns(data, W))), **options)
    effects = estimates(fit)
    assert list(effects.total.index) == variables
    wanted = dense.slope_effects(data, variables[-1])
    assert_allclose(column_of(effects, variables[-1]), wanted.mean(axis=1), rtol=1e-6, atol=1e-10)
    assert_allclose(effects.by_unit(variables[-1]).T, wanted, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("terms", ["poly(x1, 3)", "scale(x1) * kind | scale(x1)", "sqrt(x1 + 9)"])
@pytest.mark.parametrize("het", [True, False])
def test_slopes_are_differences_of_predictions(terms, het, data, W):
    fit = spldv_py.sbinary_ris(f"y ~ x2 + {terms}", data, W, likelihood="ep")
    up, down = (fit.predict(data.assign(x1=data.x1 + h), het=het) for h in (1e-5, -1e-5))
    effects = fit.impacts(het=het, variables="x1")
    assert_allclose(effects.by_unit("x1")["total"], (up - down) / 2e-5, rtol=1e-6, atol=1e-8)


def factor_columns(d, W):
    b, c = d.kind == "b", d.kind == "c"
    return [1, d.x1, b, c, d.flag, d.x1 * b, d.x1 * c, W @ b, W @ c]


@pytest.mark.parametrize("model", ["SAR", "SEM"])
def test_levels_are_contrasted_with_the_base(model, pair, data):
    fit, dense = pair("y ~ x1 * kind + flag | kind", factor_columns, parameters(9), model)
    effects = estimates(fit)
    assert list(effects.total.index) == ["x1", "kind[T.b]", "kind[T.c]", "flag"]
    contrasts = {"kind[T.b]": ("kind", "a", "b"), "kind[T.c]": ("kind", "a", "c")}
    for label, contrast in {**contrasts, "flag": ("flag", False, True)}.items():
        wanted = dense.contrast_effects(data, *contrast)
        assert_allclose(column_of(effects, label), wanted.mean(axis=1), atol=1e-12)
        assert_allclose(effects.by_unit(label).T, wanted, atol=1e-12)
    between = estimates(fit, change={"kind": ("c", "b")})
    wanted = dense.contrast_effects(data, "kind", "c", "b").mean(axis=1)
    assert_allclose(column_of(between, "kind"), wanted, atol=1e-12)


def test_contrasts_at_the_means_move_the_means(pair, data):
    fit, dense = pair("y ~ x1 + flag", lambda d, W: [1, d.x1, d.flag], parameters(3))
    means = data.assign(x1=data.x1.mean(), flag=data.flag.mean())
    wanted = dense.contrast_effects(means, "flag", 0.0, 1.0).mean(axis=1)
    assert_allclose(column_of(estimates(fit, atmeans=True), "flag"), wanted, atol=1e-12)


def test_a_given_change_replaces_the_slope(pair, data):
    fit, dense = pair(f"y ~ {SLOPES['lagged log'][0]}", SLOPES["lagged log"][1], parameters(4))
    vcov = 0.01 * (np.eye(5) + 0.3)
    effects = fit.impacts(type="delta", vcov=vcov, change={"size": (0.5, 2)})

    def contrast(theta):
        return dense.at(theta).contrast_effects(data, "size", 0.5, 2.0).mean(axis=1)

    assert_allclose(column_of(effects, "size"), contrast(dense.theta), atol=1e-12)
    wanted = delta_errors(contrast, dense.theta, vcov)
    assert_allclose(column_of(effects, "size", "std_error"), wanted, rtol=1e-6)
    assert "from 0.5 to 2" in effects.summary()


def test_a_column_of_zeros_and_ones_has_a_slope_unless_it_is_a_factor(pair, data):
    frame = data.assign(d=data.flag.astype(int))
    fit, dense = pair("y ~ x1 + d", lambda d, W: [1, d.x1, d.d], parameters(3), frame=frame)
    wanted = dense.slope_effects(frame, "d").mean(axis=1)
    assert_allclose(column_of(estimates(fit), "d"), wanted, rtol=1e-6)
    fit, _ = pair("y ~ x1 + factor(d)", None, parameters(3), frame=frame)
    wanted = dense.contrast_effects(frame, "d", 0, 1).mean(axis=1)
    assert_allclose(column_of(estimates(fit), "d[T.1]"), wanted)


@pytest.mark.parametrize("step", ["I(count > 3)", "factor(count > 3)", "ifelse(count >= 4, 1, 0)"])
def test_a_variable_that_enters_in_a_step_gets_a_contrast(step, pair, data):
    fit, dense = pair(f"y ~ x1 + {step}", lambda d, W: [1, d.x1, d["count"] > 3], parameters(3))
    effects = estimates(fit)
    wanted = dense.contrast_effects(data, "count", 0, 6).mean(axis=1)
    assert_allclose(column_of(effects, "count[4 to 6]"), wanted)
    assert "against 0 to 3" in effects.summary()


def test_several_steps_give_several_ranges(pair, data):
    def columns(d, W):
        return [1, d["count"] > 1, d.flag * (d["count"] > 4)]

    fit, dense = pair("y ~ I(count > 1) + I(flag * (count > 4))", columns, parameters(3))
    effects = estimates(fit, variables="count")
    assert list(effects.total.index) == ["count[2 to 4]", "count[5 to 6]"]
    wanted = dense.contrast_effects(data, "count", 0, 5).mean(axis=1)
    assert_allclose(column_of(effects, "count[5 to 6]"), wanted)


def test_a_step_that_depends_on_another_variable_is_left_out_with_a_warning(pair, data):
    def columns(d, W):
        return [1, d["size"], d.x1 > d.x2]

    fit, dense = pair("y ~ size + I(x1 > x2)", columns, parameters(3))
    with pytest.warns(EstimateWarning, match="only in steps"):
        assert list(estimates(fit).total.index) == ["size"]
    effects = estimates(fit, variables="x1", change={"x1": (-1, 1)})
    wanted = dense.contrast_effects(data, "x1", -1.0, 1.0).mean(axis=1)
    assert_allclose(column_of(effects, "x1"), wanted)


def test_a_jump_at_an_observed_value_is_not_taken_for_a_slope(pair, data):
    fit, dense = pair("y ~ count + I(count > 3)", None, [0.1, -0.1, 0.7, 0.4])
    smooth = dense.at([0.1, -0.1, 0.4], columns=lambda d, W: [1, d["count"]])
    smooth = smooth.at(smooth.theta, offset=0.7 * (data["count"] > 3).to_numpy())
    with pytest.warns(EstimateWarning, match="leaves out its terms that jump"):
        effects = estimates(fit)
    wanted = smooth.slope_effects(data, "count").mean(axis=1)
    assert_allclose(column_of(effects, "count"), wanted, rtol=1e-6)


def test_a_date_has_no_slope(pair, data):
    frame = data.assign(day=pd.date_range("2020-01-01", periods=len(data)))
    fit, _ = pair("y ~ x1 + I(day.dt.month)", None, parameters(3), frame=frame)
    with pytest.warns(EstimateWarning, match="day holds neither numbers nor categories"):
        assert list(estimates(fit).total.index) == ["x1"]


def test_what_has_no_finite_value_is_refused(pair):
    fit, _ = pair("y ~ sqrt(count) + log(size)", None, parameters(3))
    with pytest.raises(InputError, match="no finite slope in count at 0"):
        estimates(fit)
    with pytest.raises(InputError, match="not finite at size = 0"):
        estimates(fit, variables="size", change={"size": (0, 1)})


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_rescaling_a_variable_rescales_its_effects(scale, data, W):
    formula = "y ~ x1 + I(x1^2) + x2"
    frames = (data, data.assign(x1=data.x1 * scale))
    fits = [spldv_py.sbinary_ris(formula, frame, W, likelihood="ep") for frame in frames]
    for method in ("delta", "mc"):
        plain, scaled = (fit.impacts(type=method, R=20).tidy() for fit in fits)
        columns = ["estimate", "std_error"]
        wanted = plain.xs("x1", level=1)[columns]
        assert_allclose(scaled.xs("x1", level=1)[columns] * scale, wanted, rtol=1e-5)


@given(st.lists(st.floats(-12, 12), min_size=2, max_size=20, unique=True))
@example([0, 7, -7, -8])
def test_slopes_hold_across_many_orders_of_magnitude(powers):
    x = np.exp(powers)

    def columns(x):
        return np.column_stack([np.log(x), np.sqrt(x), 1 / x])

    wanted = np.column_stack([1 / x, 0.5 / np.sqrt(x), -1 / x**2])
    assert_allclose(row_slopes(columns, x, columns(x)), wanted, rtol=1e-5)


def test_slopes_at_kinks_jumps_and_edges():
    x = np.array([0.0, 1.0, 2.0, 1e7])

    def columns(x):
        return np.column_stack([np.abs(x - 1), x * (x > 2), np.log1p(x), np.sqrt(x) ** 2])

    wanted = np.column_stack([[-1, 0, 1, 1], [0, 0, 0, 1], 1 / (1 + x), np.ones(4)])
    assert_allclose(row_slopes(columns, x, columns(x)), wanted, rtol=1e-6, atol=1e-6)
