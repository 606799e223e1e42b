"""WAIC and the pointwise log-likelihood of the probit samplers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.likelihood import dense_ep, latent_moments, orthant
from problems import knn_weights, probit_sample
from scipy.special import log_ndtr

import spldv_py as sp

RUN = {"chains": 2, "draws": 600, "burn": 300}
FORMULA = "CRIMED ~ INC + HOVAL"


def first_draw(fit):
    """The parameters and the terms at the second exported draw of the last chain."""
    (terms,) = fit.to_arviz()["log_likelihood"].data_vars.values()
    draw = terms.isel(chain=-1, draw=1)
    return fit.draws.loc[int(draw.chain), int(draw.draw)], draw.to_numpy()


def dense_terms(y, mean, precision):
    lower, upper = np.where(y == 1, 0, -np.inf), np.where(y == 0, 0, np.inf)
    _, centre, variance = dense_ep(mean, precision, lower, upper)
    return log_ndtr((2 * y - 1) * centre / np.sqrt(variance))


@pytest.mark.filterwarnings("ignore::spldv_py.SpldvWarning")
@pytest.mark.parametrize("model", ["SAR", "SEM"])
def test_a_term_is_the_exact_probability_of_an_outcome_given_the_others(model):
    W = knn_weights(8, 3)
    data = pd.DataFrame({"x": np.sin(np.arange(8)), "y": [0, 1, 0, 1, 1, 0, 0, 1]})
    prior = sp.Prior(coef_sd=0.5, spatial_bounds=(0.3, 0.6))
    fit = sp.sbinary_bayes("y ~ x", data, W, model=model, prior=prior, draws=20, burn=50)
    theta, terms = first_draw(fit)
    moments, y = latent_moments(W, fit.X.to_numpy(), theta.to_numpy(), model), data["y"].to_numpy()
    both = [orthant(each, *moments) for each in (y, y ^ (np.arange(8) == 2))]
    assert terms[2] == pytest.approx(both[0] - np.logaddexp(*both), abs=0.01)


def test_a_panels_terms_integrate_the_effects_out_and_follow_the_datas_seen_rows():
    sample = sp.simulate.panel(knn_weights(25), periods=4, coef=[0, 1], lam=0.3, sigma2_unit=1)
    data = sample.data.sample(frac=1, random_state=0)
    data = data.assign(y=data["y"].where(np.arange(100) > 4))
    options = {"unit": "unit", "time": "time", "na_action": "latent", **RUN}
    fit = sp.sbinary_bayes(sample.formula, data, sample.listw, **options)
    theta, terms = first_draw(fit)
    A, unit = np.eye(100) - theta["lambda"] * fit.listw.toarray(), data["unit"].to_numpy()
    errors = np.eye(100) + theta["sigma2_unit"] * (unit[:, None] == unit)
    mean = np.linalg.solve(A, fit.X @ theta[fit.X.columns])
    expected = dense_terms(data["y"].to_numpy(), mean, A.T @ np.linalg.solve(errors, A))
    assert_allclose(terms, expected[5:], atol=0.03)
    assert fit.waic(by_unit=True).index.equals(data.index[5:])


def test_a_systems_terms_are_given_every_other_outcome():
    sample = sp.simulate.system(knn_weights(150), periods=1, coef=[[0, 1], [0, -1]])
    data = sample.data.sample(frac=1, random_state=0)
    fit = sp.sbinary_system(sample.formula, data, sample.listw, unit="unit", time="time", **RUN)
    theta, terms = first_draw(fit)
    S = np.eye(300) - np.kron(np.diag(theta[["y1~lambda", "y2~lambda"]]), fit.listw.toarray())
    index = [(X := fit.X.filter(like=name)) @ theta[X.columns] for name in ("y1~", "y2~")]
    errors = np.kron(np.where(np.eye(2), 1, theta["corr(y1,y2)"]), np.eye(150))
    moments = np.linalg.solve(S, np.concatenate(index)), S.T @ np.linalg.solve(errors, S)
    assert_allclose(terms.ravel(), dense_terms(fit.y.to_numpy().T.ravel(), *moments), atol=0.03)
    table = fit.waic(by_unit=True)
    assert table.loc["y2"].index.equals(data.index)
    assert table["waic"].sum() == pytest.approx(fit.waic()["waic"])


def test_leaving_a_row_out_agrees_with_a_refit_without_it(col_old):
    data, listw = col_old
    fit, row = sp.sbinary_bayes(FORMULA, data, listw), 1019
    hidden = data.assign(CRIMED=data["CRIMED"].mask(data.index == row))
    refit = sp.sbinary_bayes(FORMULA, hidden, listw, na_action="latent")
    X, y, at = fit.X.to_numpy(), fit.y.to_numpy(), data.index.get_loc(row)
    draws = refit.draws.to_numpy()[::40]
    terms = [dense_terms(y, *latent_moments(fit.listw, X, theta, "SAR"))[at] for theta in draws]
    found = fit.waic(by_unit=True).loc[row, "waic"] / -2
    assert found == pytest.approx(np.log(np.exp(terms).mean()), abs=0.15)


def test_arviz_and_waic_prefer_the_true_dependence():
    import arviz

    W = knn_weights(400)
    data, held = probit_sample(W, 0.7), {"lag": None, "plain": {"lambda": 0}}
    fits = {x: sp.sbinary_bayes("y ~ x1 + x2", data, W, fixed=held[x], **RUN) for x in held}
    assert arviz.compare({name: fit.to_arviz() for name, fit in fits.items()}).index[0] == "lag"
    lag, plain = (fit.waic() for fit in fits.values())
    assert lag["waic"] < plain["waic"] - 40
    assert plain["p_waic"] == pytest.approx(3, abs=1)
    assert plain["waic"] == pytest.approx(fits["plain"].aic, abs=2)


@pytest.mark.filterwarnings("ignore::spldv_py.ConvergenceWarning")
def test_labels_of_several_levels_are_exported_as_text():
    W = knn_weights(40)
    data = probit_sample(W).set_axis(pd.MultiIndex.from_product([["n", "s"], range(20)]))
    fit = sp.sbinary_bayes("y ~ x1", data, W, align="position", draws=20, burn=20)
    assert fit.to_arviz()["log_likelihood"]["row"].to_numpy()[0] == "('n', 0)"
    assert fit.waic(by_unit=True).index.equals(data.index)
