"""Sparse spatial frailties, against dense matrices and against the exact model."""

import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles.duration import (
    conditional_normal,
    integrated_log_likelihood,
    log_likelihood,
    vecchia_precision,
)
from problems import knn_weights
from scipy import sparse, stats
from scipy.optimize import approx_fprime
from scipy.spatial.distance import cdist

import spldv_py as sp
from spldv_py.inputs.panel import locations
from spldv_py.inputs.panel.locations import Locations
from spldv_py.samplers.duration.model import Frailties, HazardModel, RangePrior
from spldv_py.samplers.duration.sampler import DurationSampler
from spldv_py.samplers.prior import CoefficientPrior, VariancePrior

OPTIONS = {"unit": "unit", "time": "time", "coords": ("east", "north")}


def clustered(n, seed=0):
    """Longitudes and latitudes, with clumps of very different widths."""
    rng = np.random.default_rng(seed)
    return rng.uniform(-50, 50, (5, 2))[np.arange(n) % 5] + rng.normal(size=(n, 2)) * rng.choice(
        [0.05, 1, 8], (n, 1)
    )


def precision_of(pattern, phi):
    starts = np.arange(len(pattern) + 1) * pattern.columns.shape[1]
    root = sparse.csr_array((pattern.root(phi).ravel(), pattern.columns.ravel(), starts))
    return (root.T @ root).toarray()


def quiet_fit(sample, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sp.ConvergenceWarning)
        return sp.sduration(sample.formula, sample.data, sample.listw, **OPTIONS, **options)


@settings(max_examples=8)
@given(st.integers(17, 130), st.sampled_from(["euclidean", "haversine"]), st.floats(-3, 1))
def test_order_neighbours_and_precision_follow_their_definitions(n, metric, power):
    points = clustered(n, seed=n)
    places = Locations.of(points, metric, most_dense=16)
    assert np.array_equal(places.points[places.site], points)
    distance = places.distances()
    for j in range(1, n):
        assert distance[j, :j].min() == pytest.approx(distance[j:, :j].min(axis=1).max())
    assert places.widest() == pytest.approx(distance.max())
    phi = distance.max() * 10**power
    pattern = places.neighbourhoods()
    for j, row in enumerate(pattern.columns):
        assert len(set(row[row < j]) & set(np.argsort(distance[j, :j])[:45])) == min(j, 15)
    expected = vecchia_precision(distance, phi, pattern.columns)
    assert precision_of(pattern, phi) == pytest.approx(expected, abs=1e-4 * expected.max())


@pytest.mark.parametrize("share", [0.03, 0.15, 0.5])
def test_at_500_locations_little_is_lost(share):
    """By Kullback and Leibler's measure, and at long ranges less than with the 15 nearest."""
    places = Locations.of(np.random.default_rng(0).random((500, 2)), "euclidean")
    distance, phi = places.distances(), share * places.widest()
    nearest = np.argsort(np.where(np.tri(500, k=-1), distance, np.inf), axis=1)[:, :15]

    def divergence(precision):
        product = precision @ np.exp(-distance / phi)
        return (np.trace(product) - 500 - np.linalg.slogdet(product)[1]) / 2

    lost = divergence(precision_of(places.neighbourhoods(), phi))
    assert 0 < lost < 0.12
    assert share < 0.1 or lost < divergence(vecchia_precision(distance, phi, nearest)) / 2


def test_with_every_earlier_site_as_a_neighbour_it_is_exact():
    places = Locations.of(clustered(16), "euclidean", most_dense=2)
    covariance = np.linalg.inv(precision_of(places.neighbourhoods(), 20))
    assert covariance == pytest.approx(np.exp(-places.distances() / 20), abs=1e-8)


def small_sampler(m=40):
    rng = np.random.default_rng(0)
    places = Locations.of(rng.random((m, 2)), "euclidean", most_dense=16)
    unit, Z = np.tile(np.arange(m), 3), np.column_stack([rng.normal(size=3 * m), np.ones(3 * m)])
    priors = VariancePrior(3, 2), RangePrior(2, 0.2)
    frailties = Frailties(np.arange(m), priors[0], places.neighbourhoods(), priors[1])
    prior = CoefficientPrior(np.zeros(2), np.eye(2), "")
    model = HazardModel((rng.random(3 * m) < 0.3) * 1.0, Z, unit, True, prior, frailties)
    sampler = DurationSampler.prepare(model)
    return model, places, sampler, sampler.start(rng), rng


def test_the_density_is_vecchias_posterior_times_the_jacobian():
    """So the incomplete factor, which drops entries here, decides the speed and nothing else."""
    model, places, sampler, state, rng = small_sampler()

    def values(w):
        theta, _, frailty = sampler.chain(state._replace(w=w.copy()), rng).advance(1, 0, False)
        return np.append(sampler.back @ theta[0], frailty)

    def gap():
        state.w[:], state.psi[:] = rng.standard_normal(len(state.w)), rng.normal(-0.5, 0.7, 2)
        theta, frailty = np.split(values(state.w), [2])
        variance, phi = np.exp(state.psi * (2, 1))
        precision = vecchia_precision(places.distances(), phi, model.distance.columns)
        covariance = variance * np.linalg.inv(precision)
        expected = stats.multivariate_normal.logpdf(frailty, cov=covariance) - theta @ theta / 2
        expected += log_likelihood(model.y, model.Z @ theta + frailty[model.unit]).sum()
        jacobian = approx_fprime(state.w, values, 1.0)  # exact, since the map is affine
        return sampler.chain(state, rng).density()[0] - expected - np.linalg.slogdet(jacobian)[1]

    assert np.ptp([gap() for _ in range(4)]) < 1e-6


def test_the_gradient_matches_finite_differences():
    _, _, sampler, state, rng = small_sampler()

    def density(w):
        return sampler.chain(state._replace(w=w), rng).density()[0]

    steps = 1e-5 * np.eye(len(state.w))
    numeric = [(density(state.w + step) - density(state.w - step)) / 2e-5 for step in steps]
    assert sampler.chain(state, rng).density()[1] == pytest.approx(numeric, rel=1e-5, abs=1e-6)


def test_the_posterior_is_close_to_the_exact_one(monkeypatch):
    sample = sp.simulate.duration(knn_weights(70), periods=15, sigma2_unit=1, range=0.2)
    exact = quiet_fit(sample, chains=2, draws=1500, burn=200)
    monkeypatch.setattr(locations, "MOST_DENSE", 20)
    fit = quiet_fit(sample, chains=2, draws=1500, burn=200)
    assert "Vecchia" in str(fit.summary())
    assert "Vecchia" not in str(exact.summary())
    # Both runs have Monte Carlo errors of about 0.03 deviations.
    assert ((fit.params - exact.params) / exact.bse).abs().max() < 0.15
    gaps = (fit.unit_effects - exact.unit_effects)["estimate"] / exact.unit_effects["std_error"]
    assert gaps.abs().max() < 0.15
    assert fit.waic()["waic"] == pytest.approx(exact.waic()["waic"], abs=1)


@cache
def large():
    sample = sp.simulate.duration(knn_weights(400), periods=15, sigma2_unit=1, range=0.15)
    return sample, quiet_fit(sample, chains=2, draws=400, burn=150)


def test_many_locations_converge_on_the_truth():
    sample, fit = large()
    assert fit.converged
    assert sample.truth.between(*fit.conf_int(0.005).to_numpy().T).all()
    assert np.corrcoef(fit.unit_effects["estimate"], sample.data["frailty"][:400])[0, 1] > 0.7
    assert pickle.loads(pickle.dumps(fit)).predict().equals(fit.predict())


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_waic_integrates_each_frailty_given_the_others():
    sample, fit = large()
    found = fit.to_arviz().log_likelihood["history"].to_numpy()[0, 0]
    *slopes, level, variance, phi = fit.draws.iloc[0]
    places, unit = fit._locations, sample.data["unit"][fit.y.index].to_numpy()
    precision = vecchia_precision(places.distances(), phi, places.neighbourhoods().columns)
    covariance = variance * np.linalg.inv(precision)[np.ix_(places.site, places.site)]
    index, y = fit.X.to_numpy() @ slopes + level, fit.y.to_numpy()
    for i in range(0, 400, 57):
        normal = conditional_normal(covariance, fit._chains.unit_draws[0], i)
        expected = integrated_log_likelihood(y[unit == i], index[unit == i], *normal)
        assert found[i] == pytest.approx(expected, abs=1e-4)


def test_new_units_get_what_dense_kriging_gives():
    sample, fit = large()
    first = sample.data[:400].drop(columns="y")
    known = first[["east", "north"]].to_numpy()
    new = np.array([[0.31, 0.62], [0.9, 0.05], known[7]])
    added = first[:3].assign(unit=[400, 401, 402], east=new[:, 0], north=new[:, 1], x1=0, x2=0)
    more = pd.concat([first, added], ignore_index=True)
    found = fit.predict(more, listw=knn_weights(403), type="link")[400:]
    typical = np.exp(-cdist(known, np.vstack([known, new])) / fit.draws["range"].median())
    kriged = np.linalg.solve(typical[:, :400], typical[:, 400:]).T @ fit.unit_effects["estimate"]
    assert found.to_numpy() == pytest.approx(fit.params["log_hazard[1]"] + kriged, abs=0.02)


@pytest.mark.parametrize("shape", ["line", "lattice", "twins"])
def test_ties_and_near_twins_are_no_trouble(shape):
    n, rng = np.arange(289), np.random.default_rng(0)
    points = {
        "line": np.column_stack([n, 0 * n]) / 100,
        "lattice": np.column_stack(np.divmod(n, 17)) / 17,
        "twins": rng.random((289, 2))[n // 2] + 1e-13 * (n % 2)[:, None],
    }[shape]
    sample = sp.simulate.duration(knn_weights(289), periods=15, range=0.2, coords=points)
    fit = quiet_fit(sample, chains=1, draws=250, burn=100)
    assert fit.diagnostics()["ess_bulk"].min() > 15
    assert np.isfinite(fit.waic()).all()


def test_thousands_of_locations_are_simulated_and_fitted():
    line = np.column_stack([np.arange(4000), np.zeros(4000)])
    sample = sp.simulate.duration(
        knn_weights(4000), periods=2, log_hazard=-1, sigma2_unit=2, range=2, coords=line
    )
    frailty = sample.data["frailty"][:4000]
    assert frailty.var() == pytest.approx(2, rel=0.12)
    assert frailty.autocorr() == pytest.approx(np.exp(-0.5), abs=0.04)
    assert quiet_fit(sample, chains=1, draws=5, burn=5).unit_effects["estimate"].is_unique
