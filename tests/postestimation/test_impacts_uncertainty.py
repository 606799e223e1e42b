import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles.effects import column_of, delta_errors
from pandas.testing import assert_frame_equal
from problems import knn_weights, probit_sample
from scipy import sparse

import spldv_py
from spldv_py.errors import EstimateWarning, EstimationError, InputError
from spldv_py.postestimation.uncertainty import Estimate, ParameterDraws, even_draws, normal_draws
from spldv_py.runtime.threads import using_threads


def plain(d, W):
    return [1, d.x1, d.x2]


def test_delta_errors_equal_those_of_the_dense_model(fit, dense, data):
    def contrast(theta):
        return dense.at(theta).contrast_effects(data, "kind", "a", "c").mean(axis=1)

    wanted = delta_errors(contrast, dense.theta, fit.vcov())
    found = column_of(fit.impacts(type="delta"), "kind[T.c]", "std_error")
    assert_allclose(found, wanted, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"het": False}, {"approximation": True}])
def test_interpolated_draws_equal_draws_evaluated_one_by_one(options, fit, dense):
    effects = fit.impacts(type="delta", **options)._breakdown
    draws = dense.theta + 0.1 * np.random.default_rng(0).standard_normal((12, len(dense.theta)))
    draws[:, -1] = np.linspace(-0.9, 0.995, 12)
    exact = np.vstack([effects.averages(ParameterDraws(draw[None])) for draw in draws])
    assert_allclose(effects.averages(ParameterDraws(draws)), exact, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_draws_need_no_feedback_in_the_weights(scale, pair, W, data):
    """Where all links run one way, diag(BW) is rounding error at every λ."""

    def lagged(d, W):
        return [1, d.x1, W @ d.x1]

    one_way = scale * sparse.tril(W + W.T, format="csr")
    theta = np.array([0.1, 0.8, 0.3 / scale, 0.3 / scale])
    with pytest.warns(spldv_py.InputWarning, match="islands"):
        fit, dense = pair("y ~ x1 | x1", lagged, theta, weights=one_way)
    draws = theta * np.random.default_rng(0).uniform(0.5, 1.5, (5, 4))
    wanted = [dense.at(draw).slope_effects(data, "x1").mean(axis=1) for draw in draws]
    effects = fit.impacts(vcov=np.diag(theta**2 / 100))._breakdown
    assert_allclose(effects.averages(ParameterDraws(draws)), wanted, rtol=1e-5)


def test_simulation_keeps_the_estimate_and_nears_the_delta_method(fit):
    small = fit.vcov() / 400
    delta = fit.impacts(type="delta", vcov=small).tidy()
    effects = fit.impacts(vcov=small, R=4000, empirical=True)
    simulated = effects.tidy()
    assert_allclose(simulated["estimate"], delta["estimate"], rtol=1e-12)
    assert_allclose(effects.draws.std(), delta["std_error"], rtol=0.01)
    # The quantiles of 4,000 plain draws know an error to 1.5%, and evenly spread ones to under 1%.
    assert_allclose(simulated["std_error"], delta["std_error"], rtol=0.06)
    assert_allclose(fit.impacts(vcov=small).tidy()["std_error"], delta["std_error"], rtol=0.04)
    for end in ("conf_low", "conf_high"):
        assert (abs(simulated[end] - delta[end]) < 0.25 * delta["std_error"]).all()


def test_the_estimate_is_exact_however_wide_the_draws(fit):
    assert_allclose(
        fit.impacts().total["estimate"], fit.impacts(type="delta").total["estimate"], 1e-12
    )


def test_threads_do_not_change_the_result():
    W = knn_weights(2500)
    fit, tables = spldv_py.sbinary_gmm("y ~ x1 + x2", probit_sample(W), W), []
    for threads in (1, 2):
        with using_threads(threads):
            tables.append(fit.impacts().tidy())
    assert_frame_equal(*tables, check_exact=True)


def test_memory_does_not_grow_with_the_draws():
    W = knn_weights(2000)
    fit = spldv_py.sbinary_gmm("y ~ x1 + x2", probit_sample(W), W)
    peaks = []
    for R in (200, 1500):
        with using_threads(1):
            tracemalloc.start()
            fit.impacts(R=R)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_the_seed_alone_decides_the_draws(fit):
    assert_frame_equal(fit.impacts(seed=4).tidy(), fit.impacts(seed=4).tidy())
    assert not fit.impacts(seed=4).tidy().equals(fit.impacts(seed=5).tidy())


def test_empirical_draws_have_the_given_moments():
    theta, vcov = np.array([1e6, 2.0, 0.3]), np.array([[4e10, 0, 1e4], [0, 0, 0], [1e4, 0, 0.01]])
    draws = normal_draws(Estimate(theta, vcov), 10, True, np.random.default_rng(0))
    assert_allclose(draws.mean(axis=0), theta)
    assert_allclose(np.cov(draws.T), vcov)


def test_many_inadmissible_draws_warn_and_too_many_are_an_error(pair):
    fit, _ = pair("y ~ x1 + x2", plain, [0.2, 1, -0.5, 0.9])
    with pytest.warns(EstimateWarning, match="inadmissible and were discarded"):
        effects = fit.impacts(vcov=0.04 * np.eye(4))
    assert np.isfinite(effects.tidy().to_numpy()).all()
    assert "were inadmissible" in effects.summary()
    with pytest.raises(EstimationError, match="too few"):
        fit.impacts(vcov=1e12 * np.eye(4))


def test_an_inadmissible_estimate_has_no_impacts_or_predictions(col_old):
    with pytest.warns(EstimateWarning):
        fit = spldv_py.sbinary_gmm("CRIME > 35 ~ INC", *col_old, start=[2, -0.2, 1.2], maxiter=0)
    for call in (fit.impacts, fit.predict, lambda: fit.impacts(approximation=True)):
        with pytest.raises(EstimationError, match=r"lambda = 1\.2000 is inadmissible"):
            call()


@pytest.mark.parametrize("method", ["delta", "mc"])
@pytest.mark.parametrize("options", [{"model": "SEM"}, {"fixed": {"lambda": 0}}])
def test_a_spillover_that_the_model_rules_out_is_exactly_zero(options, method, data, W):
    fit = spldv_py.sbinary_ris("y ~ x1 + log(size) + flag", data, W, likelihood="ep", **options)
    effects = fit.impacts(type=method, vcov=fit.vcov() / 4)
    assert (effects.indirect[["estimate", "std_error"]] == 0).all(axis=None)
    assert effects.indirect["p_value"].isna().all()
    assert (effects.direct["std_error"] > 0).all()


def test_vce_and_a_labelled_vcov_choose_the_covariance(col_old):
    fit = spldv_py.sbinary_gmm("CRIME > 35 ~ INC + HOVAL", *col_old, type="twostep")
    chosen = fit.impacts(type="delta", vce="efficient").tidy()
    shuffled = fit.vcov("efficient").iloc[::-1, [2, 0, 3, 1]]
    assert_frame_equal(fit.impacts(type="delta", vcov=shuffled).tidy(), chosen)
    assert not chosen.equals(fit.impacts(type="delta").tidy())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"type": "MC"}, "'mc', 'delta'"),
        ({"method": "delta"}, "no option 'method'"),
        ({"R": 1}, "R is 1"),
        ({"R": 5, "empirical": True}, "more draws than"),
        ({"het": "FALSE"}, "True or False"),
        ({"vce": "huber"}, "vce is 'huber'"),
        ({"vcov": np.eye(3)}, "7 x 7"),
        ({"vcov": "robust"}, "use vce="),
        ({"vcov": np.full((7, 7), np.nan)}, "missing"),
        ({"vcov": np.triu(np.ones((7, 7)))}, "not symmetric"),
        ({"vcov": 2 * np.eye(7) - 1 + 0.5 * np.eye(7)}, "not positive semi-definite"),
        ({"vcov": np.eye(7), "vce": "robust"}, "only one"),
        ({"variables": ["x11"]}, "Did you mean 'x1'"),
        ({"variables": "lag_x1"}, "Choose among x1, x2, kind"),
        ({"variables": []}, "empty"),
        ({"change": ("x1", 0, 1)}, "mapping"),
        ({"change": {"x1": 1}}, "pair"),
        ({"change": {"x1": (0, np.nan)}}, "finite number"),
        ({"change": {"x1": (0, 1e300)}}, "not finite at x1"),
        ({"change": {"kind": ("a", "z")}}, "not a level of kind"),
        ({"by": "region"}, "no column 'region'"),
        ({"by": ["kind"]}, "one column"),
    ],
)
def test_a_wrong_option_is_named(options, message, fit):
    with pytest.raises(InputError, match=message):
        spldv_py.impacts(fit, **options)


def test_only_a_fit_has_impacts(data):
    with pytest.raises(InputError, match="fit is a DataFrame"):
        spldv_py.impacts(data)


@pytest.mark.parametrize("estimator", [spldv_py.sbinary_gmm, spldv_py.sbinary_ris])
def test_delta_errors_do_not_depend_on_where_the_years_are_counted_from(estimator):
    W = knn_weights(300)
    sample = probit_sample(W).assign(year=np.arange(300) % 12)
    options = {"nins": 1} if estimator is spldv_py.sbinary_gmm else {"likelihood": "ep"}
    centred, calendar = (
        estimator("y ~ x1 + year + I(year^2)", frame, W, **options)
        for frame in (sample, sample.assign(year=sample["year"] + 2000))
    )
    for table in (lambda fit: fit.impacts(type="delta").tidy(), lambda fit: fit.predict(se=True)):
        assert_allclose(table(calendar)["std_error"], table(centred)["std_error"], rtol=2e-3)


def test_a_covariance_of_rank_one_gives_the_slope_along_it(fit, dense, data):
    def contrast(theta):
        return dense.at(theta).contrast_effects(data, "kind", "a", "c").mean(axis=1)

    vcov = np.outer(fit.bse, fit.bse)
    found = column_of(fit.impacts(type="delta", vcov=vcov), "kind[T.c]", "std_error")
    assert_allclose(found, delta_errors(contrast, dense.theta, vcov), rtol=1e-6)


def test_more_draws_than_memory_holds_are_refused(fit, data, W):
    with pytest.raises(spldv_py.SizeError, match="Lower R"):
        fit.impacts(R=10**13)
    with pytest.raises(spldv_py.SizeError, match="Lower R"):
        spldv_py.sbinary_ris("y ~ x1", data, W, likelihood="spldv", R=10**13)


def test_default_draws_are_the_same_for_every_root_of_the_covariance(fit):
    """An eigenvector's sign, and so a root's, differs between OpenBLAS and MKL."""
    theta, vcov = fit.params.to_numpy(), fit.vcov().to_numpy()
    root, parameters = np.linalg.cholesky(vcov), fit._index_model().parameters
    first, second = (
        even_draws(Estimate(theta, vcov, each), parameters, 8, False, np.random.default_rng(0))[0]
        for each in (root, -root[:, ::-1])
    )
    assert_allclose(first, second, atol=1e-10)
