"""Group effects and a model for the scale: against R, dense algebra and the exact optimum."""

from functools import cached_property

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.latent import Sample
from oracles.likelihood import differences
from problems import DATA, knn_weights, reference
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve

import spldv_py as sp

PANEL, INDEPENDENT = {"unit": "id", "time": "t"}, {"fixed": {"lambda": 0}}


def in_r(name):
    return {key: np.array(x) for key, x in reference("r_fits/groups_and_scale")[name].items()}


@pytest.fixture
def towns(col_old):
    rows = pd.read_csv(DATA / "col_old_panel.csv")
    rows["town"] = pd.Index(col_old[1].id_order).astype(int).get_indexer(rows.id) // 3
    rows["region"] = rows.town // 3
    shared = np.sin(5 * rows.town) + np.cos(2 * rows.region) + np.sin(4 * rows.t) / 2
    return rows.assign(z=rows.x + shared + rows.y), col_old[1]


def test_a_probit_with_groups_is_glmer(towns):
    fit, r = sp.sbinary_ris("y ~ x", *towns, groups="town", **PANEL, **INDEPENDENT), in_r("glmer")
    assert ((fit.params.drop("lambda") - r["coef"]) / fit.bse.drop("lambda")).abs().max() < 0.01
    assert fit.llf == pytest.approx(r["loglik"], abs=0.005)
    # Each town's effect given its outcomes, by quadrature.
    (a, b, _, variance), rows, z = fit.params, towns[0], np.linspace(-7, 7, 281)
    signs, index = 2 * rows.y.values[:, None] - 1, (a + b * rows.x).values[:, None]
    logs = pd.DataFrame(stats.norm.logcdf(signs * (index + variance**0.5 * z)))
    weights = np.exp(logs.groupby(rows.town).sum()) * stats.norm.pdf(z)
    means = variance**0.5 * (weights @ z) / weights.sum(axis=1)
    assert_allclose(fit.group_effects["town"].estimate, means, atol=0.005)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("nested", {"groups": ["town", "region"]}),
        ("crossed", {"effects": "random", "groups": ["town", "t"]}),
    ],
)
@pytest.mark.filterwarnings("ignore:sigma2_unit is estimated at zero")
def test_a_linear_model_with_several_groupings_is_lmer(towns, name, options):
    fit, r = sp.stobit("z ~ x", *towns, left=None, **PANEL, **options, **INDEPENDENT), in_r(name)
    assert_allclose(fit.params.drop("lambda"), r["coef"], atol=2e-4)
    assert fit.llf == pytest.approx(r["loglik"], abs=1e-5)
    first = fit.unit_effects.sort_index() if name == "crossed" else fit.group_effects["town"]
    assert_allclose(first.estimate, r["effects"], atol=1e-3)


def test_an_ordered_probit_with_a_scale_is_clm(col_old):
    data = col_old[0].assign(GRADE=np.digitize(col_old[0].CRIME, [20, 35, 50]))
    model = "GRADE ~ INC + HOVAL", data, col_old[1]
    fit, r = sp.sordered(*model, scale="~ HOVAL + factor(CP)", **INDEPENDENT), in_r("clm")
    # clm has no intercept, and a free first cut.
    ours = np.eye(7)[[0, 3, 4, 1, 2, 5, 6]]
    ours[[0, 3, 4], 0] = -1
    errors = np.sqrt(np.diag(ours @ r["vcov"] @ ours.T))
    assert list(fit.params.index[-2:]) == ["scale~HOVAL", "scale~factor(CP)[T.1]"]
    assert np.abs((fit.params.drop("lambda") - ours @ r["coef"]) / errors).max() < 1e-3
    assert_allclose(fit.bse.drop("lambda"), errors, rtol=2e-3)
    assert fit.llf == pytest.approx(r["loglik"], abs=1e-6)


def test_a_probit_with_a_scale_is_hetprobit(towns):
    fit = sp.sbinary_ris("y ~ x", *towns, scale="x + t", **PANEL, **INDEPENDENT)
    r = in_r("hetprobit")
    assert_allclose(fit.params.drop("lambda"), r["coef"] * [-1, 1, 1, 1], atol=2e-4)
    assert_allclose(fit.bse.drop("lambda"), np.sqrt(np.diag(r["vcov"])), rtol=2e-3)


def test_a_spatial_tobit_with_a_scale_finds_the_exact_optimum(col_old):
    fit = sp.stobit("CRIME ~ INC + HOVAL", *col_old, left=25, scale="HOVAL")
    exact = [38.5786486, -1.2033096, -0.2250957, 0.6147042, 6.4936, 0.0090336]
    errors = [10.3568258, 0.4681883, 0.1192736, 0.1431049, 1.7199734, 0.0068245]
    assert np.abs((fit.params - exact) / errors).max() < 0.06
    assert_allclose(fit.bse, errors, rtol=0.08)
    assert fit.llf == pytest.approx(-129.6627, abs=0.1)


class WithGroupsAndScale(Sample):
    """Two crossed groupings, and a scale with three columns, one of them far from zero."""

    added = pd.Series({"scale~x": 0.3, "scale~far": 0.04, "scale~left": -0.5})
    variances = pd.Series({"sigma2_a": 0.5, "sigma2_b": 0.3})

    @cached_property
    def truth(self):
        usual = Sample.truth.func(self)
        own = usual.drop("sigma2_unit", errors="ignore")
        return pd.concat([own, self.added, usual.drop(own.index), self.variances])

    @cached_property
    def layout(self):
        rows = Sample.layout.func(self)
        return rows.assign(a=rows.id // 4, b=rows.index % 5, far=10 + 3 * np.sin(rows.index))

    def moments(self, theta):
        (mean, _), rows, get = super().moments(theta), self.layout, theta.get
        (W, second), I = self.matrices, np.eye(len(mean))
        B = np.linalg.inv(I - get("lambda", 0) * W - get("lambda_far", 0) * second)
        S = np.linalg.inv(I - get("rho", 0) * (second if self.dependence == "listw2" else W))
        S *= get("sigma", 1) * np.exp(rows[["x", "far", "left"]].values @ theta[self.added.index])
        names = {"id": "sigma2_unit", "a": "sigma2_a", "b": "sigma2_b"}
        same = sum(get(v, 0) * np.equal.outer(*[rows[g].values] * 2) for g, v in names.items())
        return mean, B @ (S @ S.T + same) @ B.T

    def fit(self, **options):
        return super().fit(groups=["a", "b"], scale="x + far + left", **options)


SAMPLES = [
    ("binary", "SAR", 14, 3, True),
    ("ordered", "SARAR", 36, 1, False),
    ("censored", "two lags", 14, 3, False),
    ("censored", "SEM", 36, 1, True),
]


@pytest.mark.parametrize("design", SAMPLES, ids=lambda design: f"{design[0]} {design[1]}")
def test_the_likelihood_and_its_derivatives_match_dense_algebra(design):
    sample = WithGroupsAndScale(*design)
    truth = sample.truth
    fit = sample.fit(start=truth.to_dict(), maxiter=0, likelihood="ep")

    def dense(values):
        return sample.loglik(pd.Series(values, truth.index))

    assert list(fit.params.index) == list(truth.index)
    assert fit.llf == pytest.approx(dense(truth), abs=1e-7)
    assert_allclose(fit.estfun().sum(), differences(dense, truth.to_numpy(), 1e-5), atol=2e-3)
    drawn, corrected = (
        sample.fit(start=truth.to_dict(), maxiter=0, **options).llf
        for options in ({"R": 20_000}, {"likelihood": "corrected"})
    )
    assert corrected == pytest.approx(drawn, abs=0.03)


@pytest.mark.parametrize("outcome", ["binary", "censored"])
@pytest.mark.filterwarnings("ignore:The terms of scale lie far")
def test_the_errors_are_those_of_the_dense_hessian(outcome):
    sample = WithGroupsAndScale(outcome, "SAR", 150, seed=1)
    fit = sample.fit(likelihood="ep", fixed={"sigma2_b": 0})
    theta, root = (
        fit.params,
        np.pad(np.linalg.cholesky(fit.vcov().iloc[:-1, :-1]), [(0, 1), (0, 0)]),
    )
    for direction in np.random.default_rng(0).standard_normal((3, len(theta) - 1)):
        move = 0.002 * root @ direction / np.linalg.norm(direction)
        bend = sample.loglik(theta + move) + sample.loglik(theta - move) - 2 * sample.loglik(theta)
        assert bend / 0.002**2 == pytest.approx(-1, rel=0.02)


def test_the_origin_and_units_of_a_scale_do_not_matter(towns):
    near = sp.sbinary_ris("y ~ x", *towns, scale="t", **PANEL, likelihood="ep")
    with pytest.warns(sp.EstimateWarning, match="far from zero"):
        far = sp.sbinary_ris("y ~ x", *towns, scale="I(1e6 * (t + 200))", **PANEL, likelihood="ep")
    with pytest.raises(sp.InputError, match="Centre them"):
        sp.sbinary_ris("y ~ x", *towns, scale="I(t + 1e5)", **PANEL, likelihood="ep")
    assert far.llf == pytest.approx(near.llf, abs=1e-6)
    assert_allclose(far.tidy().iloc[-2:, 2], near.tidy().iloc[-2:, 2], rtol=1e-3)


def test_a_held_coefficient_stays_put_under_a_scale(towns):
    options = {"scale": "t", "likelihood": "ep", **PANEL}
    free = sp.sbinary_ris("y ~ x", *towns, **options)
    held = sp.sbinary_ris("y ~ x", *towns, fixed={"x": free.params["x"]}, **options)
    assert_allclose(held.params, free.params, atol=1e-4)


def test_groups_may_be_arrays_and_follow_their_rows(towns):
    data, listw = towns
    by_name = sp.sbinary_ris("y ~ x", data, listw, groups="town", **PANEL)
    data = data.sample(frac=1, random_state=0)
    for given, name in (data.town.to_numpy(), "group"), ("t" + data.town.astype(str), "town"):
        fit = sp.sbinary_ris("y ~ x", data.drop(columns="town"), listw, groups=given, **PANEL)
        assert fit.params[f"sigma2_{name}"] == pytest.approx(by_name.params.iloc[-1], rel=1e-4)
        assert_allclose(fit.predict(data.drop(columns="town")), fit.predict(), atol=1e-9)


def test_a_grouping_that_explains_nothing_leaves_the_others_fit(towns):
    data = towns[0].assign(mixed=towns[0].sort_values(["y", "x"]).index.argsort() % 7)
    model = "y ~ x", data, towns[1]
    with pytest.warns(sp.EstimateWarning, match="sigma2_mixed is estimated at zero"):
        both = sp.sbinary_ris(*model, groups=["mixed", "town"], **PANEL)
    one = sp.sbinary_ris(*model, groups="town", **PANEL)
    assert_allclose(both.params.drop("sigma2_mixed"), one.params, atol=1e-3)
    assert (both.group_effects["mixed"] == 0).all(axis=None)


def test_two_variances_on_their_boundary_mix_three_chi_squares(towns):
    data = towns[0].assign(z=lambda rows: rows.z + 9 * np.sin(rows.index**2))
    fits = [
        sp.stobit("z ~ x", data, towns[1], left=None, groups=groups, **PANEL, **INDEPENDENT)
        for groups in (None, ["t", "town"])
    ]
    test = sp.lr_test(*fits)
    tails = stats.chi2.sf(test.statistic, [1, 2])
    assert test.p_value == pytest.approx(tails[0] / 2 + tails[1] / 4)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"groups": "one"}, "one level"),
        ("y ~ x", {"groups": "row"}, "one row in each level"),
        ("y ~ x", {"groups": ["town", "twin"]}, "in the same way"),
        ("y ~ x", {"groups": "id", "effects": "random"}, "in the same way"),
        ("y ~ x", {"groups": "y"}, "one value of y in each level"),
        ("y ~ x", {"groups": "gaps"}, "missing values: gaps in row 3"),
        ("y ~ x", {"groups": "twon"}, "town"),
        ("y ~ x", {"groups": np.arange(20)}, "has 20 values"),
        ("y ~ x", {"groups": 3}, "Give a column's name"),
        ("y ~ x", {"scale": "one"}, "one is constant"),
        ("y ~ x", {"scale": "y ~ x"}, "right side of a formula"),
        ("y ~ x", {"scale": "y"}, "also on the right"),
        ("y ~ x", {"scale": "gaps"}, "missing values: gaps"),
        ("y ~ x * factor(t)", {"scale": "factor(t)"}, "not identified"),
        ("y ~ x", {"scale": "t", "likelihood": "spldv"}, "no effects or scale"),
    ],
)
def test_what_cannot_be_fitted_is_refused(towns, formula, options, message):
    data, listw = towns
    data = data.assign(one=1, row=data.index, twin=-data.town, gaps=data.town.drop(3))
    with pytest.raises(sp.InputError, match=message):
        sp.sbinary_ris(formula, data, listw, **PANEL, **options)


def test_dummies_for_many_small_regions_are_warned_of_and_groups_mend_them():
    n, rng = 800, np.random.default_rng(0)
    W, points = knn_weights(n, 6), np.random.default_rng(0).random((n, 2))
    x, region = rng.standard_normal(n), (points * 6).astype(int) @ [6, 1]
    index = x + 0.5 * rng.standard_normal(36)[region] + rng.standard_normal(n)
    y = spsolve((sparse.eye_array(n) - 0.5 * W).tocsc(), index).clip(-1)
    data = pd.DataFrame({"y": y, "x": x, "region": region})
    with pytest.warns(sp.EstimateWarning, match="bias lambda down.*groups='region'"):
        dummies = sp.stobit("y ~ x + factor(region)", data, W, left=-1)
    mended = sp.stobit("y ~ x", data, W, left=-1, groups="region")
    assert dummies.params["lambda"] < mended.params["lambda"] - mended.bse["lambda"] / 2
