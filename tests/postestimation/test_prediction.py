import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.effects import Dense, delta_errors
from pandas.testing import assert_series_equal
from problems import knn_weights, probit_sample
from scipy import stats

import spldv_py
from spldv_py.errors import EstimationError, InputError

THETA = [0.2, 1.0, -0.5, 0.3, 0.6]
FORMULA = "y ~ x1 + x2 | x2"


def columns(d, W):
    return [1, d.x1, d.x2, W @ d.x2]


@pytest.mark.parametrize("options", [{}, {"model": "SEM"}, {"link": "logit"}])
@pytest.mark.parametrize("het", [True, False])
def test_predictions_equal_the_dense_ones(options, het, pair, data):
    fit, dense = pair(FORMULA, columns, THETA, **options)
    dense = dense.at(THETA, het=het)
    assert_allclose(fit.predict(het=het), dense.probability(data))
    assert_allclose(fit.predict(type="link", het=het), dense.index(data))
    assert (fit.predict(type="class", het=het) == (dense.index(data) > 0)).all()
    changed = data.assign(x2=data.x2**2).drop(columns="y")
    assert_allclose(fit.predict(changed, het=het), dense.probability(changed))


def test_new_rows_keep_their_own_order(fit, data):
    shuffled = data.sample(frac=1, random_state=0)
    assert_series_equal(fit.predict(shuffled), fit.predict().loc[shuffled.index])


@pytest.mark.parametrize("scale", ["response", "link"])
def test_standard_errors_follow_the_delta_method(scale, fit, dense, data):
    method = Dense.probability if scale == "response" else Dense.index
    wanted = delta_errors(lambda theta: method(dense.at(theta), data), dense.theta, fit.vcov())
    table = fit.predict(type=scale, se=True)
    assert list(table) == ["estimate", "std_error", "conf_low", "conf_high"]
    assert_allclose(table["estimate"], method(dense, data))
    assert_allclose(table["std_error"], wanted, rtol=1e-5)
    low = fit.predict(type="link", se=True).eval("estimate - 1.959964 * std_error")
    assert_allclose(table["conf_low"], low if scale == "link" else stats.norm.cdf(low), atol=1e-6)


def test_new_units_are_predicted_under_larger_weights(pair):
    fit, _ = pair(FORMULA, columns, THETA)
    larger = knn_weights(90, seed=8)
    more = probit_sample(larger, seed=9)
    wanted = Dense(larger.toarray(), columns, np.array(THETA)).probability(more)
    assert_allclose(fit.predict(more, listw=larger), wanted)
    with pytest.raises(InputError, match="listw="):
        fit.predict(more)
    with pytest.raises(EstimationError, match="Scale the new weights"):
        fit.predict(more, listw=4 * larger)


def dense_cavities(mean, covariance, y):
    """Expectation propagation one site at a time, with each cavity conditioned afresh."""
    tau, nu = np.zeros((2, len(y)))
    precision, index = np.linalg.inv(covariance), np.zeros(len(y))
    for i in list(range(len(y))) * 25:
        tau[i] = nu[i] = 0
        others = np.linalg.inv(precision + np.diag(tau))
        centre, sd = others[i] @ (precision @ mean + nu), np.sqrt(others[i, i])
        index[i] = centre / sd
        if not np.isnan(y[i]):
            sign = 2 * y[i] - 1
            ratio = stats.norm.pdf(index[i]) / stats.norm.cdf(sign * index[i])
            variance = sd**2 * (1 - ratio * (ratio + sign * index[i]))
            tau[i] = 1 / variance - 1 / sd**2
            nu[i] = (centre + sign * sd * ratio) / variance - centre / sd**2
    return index


@pytest.mark.parametrize("model", ["SAR", "SEM"])
def test_conditional_predictions_against_dense_cavities_and_rejection_sampling(model, pair):
    fit, _ = pair(FORMULA, columns, THETA, model)
    small = knn_weights(7, k=2, seed=1)
    frame = probit_sample(small, seed=2).astype(float)
    frame.loc[[2, 5], "y"] = np.nan
    dense, y = Dense(small.toarray(), columns, np.array(THETA), model), frame.y.to_numpy()
    found = fit.predict(frame, listw=small, conditional=True)
    cavities = dense_cavities(dense.mean(frame), dense.B @ dense.B.T, y)
    assert_allclose(found, stats.norm.cdf(cavities), atol=1e-6)

    # Two neighbours each is a hard case for a Gaussian cavity; it still closes most of the gap.
    noise = np.random.default_rng(0).standard_normal((200_000, 7))
    outcomes = dense.mean(frame) + noise @ dense.B.T > 0
    agrees = (outcomes == y) | np.isnan(y)
    exact = [outcomes[np.delete(agrees, i, axis=1).all(axis=1), i].mean() for i in range(7)]
    assert np.abs(found - exact).max() < 0.2 * np.abs(dense.probability(frame) - exact).max()


def test_a_units_own_outcome_is_left_out(fit, data):
    hidden = data.assign(y=data.y.mask(data.index == "u3"))
    held_out, in_sample = (fit.predict(frame, conditional=True)["u3"] for frame in (hidden, None))
    assert held_out == pytest.approx(in_sample, abs=0.01)


def test_conditional_errors_are_differences_of_conditional_predictions(data, W):
    def held_at(**options):
        return spldv_py.sbinary_ris("y ~ x1", data, W, likelihood="ep", **options)

    def predict(theta):
        return held_at(start=theta, maxiter=0).predict(conditional=True).to_numpy()

    fit = held_at()
    wanted = delta_errors(predict, fit.params.to_numpy(), fit.vcov(), step=1e-3)
    assert_allclose(fit.predict(conditional=True, se=True)["std_error"], wanted, rtol=2e-3)


@pytest.mark.parametrize("model", ["SAR", "SEM"])
def test_other_outcomes_improve_the_prediction(model):
    W = knn_weights(1500, k=6)
    data = probit_sample(W, lam=0.8, model=model)
    fit = spldv_py.sbinary_ris("y ~ x1 + x2", data, W, model=model, likelihood="ep")
    hidden = pd.Series(np.arange(1500) % 3 == 0)
    baseline = (fit.predict() - data.y) ** 2
    for frame, rows in ((None, slice(None)), (data.assign(y=data.y.mask(hidden)), hidden)):
        gain = (baseline - (fit.predict(frame, conditional=True) - data.y) ** 2)[rows]
        assert gain.mean() > 3 * gain.sem()


def test_what_cannot_be_predicted_is_refused(fit, pair, data):
    logit, _ = pair(FORMULA, columns, THETA, link="logit")
    for call, message in [
        (lambda: logit.predict(conditional=True), "probit"),
        (lambda: fit.predict(data.drop(columns="y"), conditional=True), "observed outcomes"),
        (lambda: fit.predict(conditional=True, het=False), "het=False"),
        (lambda: fit.predict(type="class", se=True), "no standard error"),
        (lambda: fit.predict(type="prob"), "'response', 'link', 'class'"),
        (lambda: fit.predict(data.assign(kind="z")), "z"),
        (lambda: fit.predict(data.drop(columns="x1")), "x1"),
        (lambda: fit.predict(se_fit=True), "no option 'se_fit'"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
