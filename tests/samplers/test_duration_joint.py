"""The duration kernel: its density, its gradient, and the posterior that it leaves unchanged."""

from dataclasses import replace

import numpy as np
import pytest
from oracles.duration import log_likelihood
from oracles.joint import joint_z_scores
from scipy import stats
from scipy.optimize import approx_fprime
from scipy.spatial.distance import cdist

from spldv_py._kernels import hazard
from spldv_py.samplers.duration.model import Frailties, HazardModel, RangePrior
from spldv_py.samplers.duration.sampler import DurationSampler
from spldv_py.samplers.prior import CoefficientPrior, VariancePrior

UNITS, PERIODS = 7, 5
SITE = np.array([0, 1, 2, 3, 4, 5, 2])  # two units share a location
MEAN, SD = np.array([0.3, 0.5, -1.5]), np.array([0.5, 0.7, 0.6])
VARIANCE, RANGE = VariancePrior(3.0, 2.0), RangePrior(0.9, 0.5)  # below 1, every move is in use
_rng = np.random.default_rng(0)
DISTANCE = cdist(*[_rng.random((6, 2))] * 2)
X = _rng.standard_normal((PERIODS, UNITS))


def frailties_of(kind, variance=VARIANCE, reach=RANGE):
    spatial = Frailties(SITE, variance, DISTANCE, reach)
    return {None: None, "iid": Frailties(np.arange(UNITS), variance), "spatial": spatial}[kind]


def covariance(kind, variance, reach):
    return variance * (np.exp(-DISTANCE / reach) if kind == "spatial" else np.eye(UNITS))


def from_prior(kind, rng):
    variance, reach = (
        VARIANCE.scale / rng.gamma(VARIANCE.shape),
        rng.gamma(RANGE.shape, RANGE.scale),
    )
    root = np.linalg.cholesky(covariance(kind, variance, reach))
    frailty = root @ rng.standard_normal(len(root)) * (kind is not None)
    by_unit = frailty[SITE] if kind == "spatial" else frailty
    return MEAN + SD * rng.standard_normal(3), variance, reach, by_unit


def histories(theta, frailty, rng):
    """Each unit copies the one before it, a period later."""
    adopted, parts = np.zeros(UNITS), []
    for x in X:
        Z, unit = (
            np.column_stack([x, np.roll(adopted, 1), np.ones(UNITS)]),
            np.flatnonzero(adopted == 0),
        )
        adopted[unit] = rng.random(len(unit)) < -np.expm1(-np.exp(Z @ theta + frailty))[unit]
        parts.append((adopted[unit], Z[unit], unit))
    return tuple(np.concatenate(part) for part in zip(*parts, strict=True))


def model_of(data, frailties, cloglog=True):
    return HazardModel(*data, cloglog, CoefficientPrior(MEAN, np.diag(1 / SD), ""), frailties)


def example(kind, cloglog=True):
    rng = np.random.default_rng(1)
    data = histories(MEAN, np.zeros(UNITS), rng)
    sampler = DurationSampler.prepare(model_of(data, frailties_of(kind), cloglog))
    return data, sampler, sampler.start(rng), rng


@pytest.mark.parametrize("likelihood", ["cloglog", "poisson"])
@pytest.mark.parametrize("kind", [None, "iid", "spatial"])
def test_the_density_is_the_posterior_times_the_jacobian(kind, likelihood):
    (y, Z, unit), sampler, state, rng = example(kind, likelihood == "cloglog")

    def values(w):
        chain = sampler.chain(state._replace(w=w.copy()), rng)
        theta, _, frailty = (part[0] for part in chain.advance(1, 0, False))
        return np.append(sampler.back @ theta, frailty)

    def gap():
        state.w[:], state.psi[:] = rng.standard_normal(len(state.w)), rng.normal(-0.3, 0.7, 2)
        theta, frailty = np.split(values(state.w), [3])
        expected = stats.norm.logpdf(theta, MEAN, SD).sum()
        if kind:
            spread = covariance(kind, *np.exp(state.psi * (2, 1)))
            expected += stats.multivariate_normal.logpdf(frailty, cov=spread)
        shift = frailty[frailties_of(kind).site[unit]] if kind else 0
        expected += log_likelihood(y, Z @ theta + shift, likelihood).sum()
        jacobian = approx_fprime(state.w, values, 1.0)  # exact, since the map is affine
        return sampler.chain(state, rng).density()[0] - expected - np.linalg.slogdet(jacobian)[1]

    assert np.ptp([gap() for _ in range(4)]) < 1e-7


@pytest.mark.parametrize("cloglog", [True, False])
@pytest.mark.parametrize("kind", [None, "iid", "spatial"])
def test_the_gradient_matches_finite_differences(kind, cloglog):
    _, sampler, state, rng = example(kind, cloglog)

    def density(w):
        return sampler.chain(state._replace(w=w), rng).density()[0]

    steps = 1e-5 * np.eye(len(state.w))
    numeric = [(density(state.w + step) - density(state.w - step)) / 2e-5 for step in steps]
    assert sampler.chain(state, rng).density()[1] == pytest.approx(numeric, rel=1e-6, abs=1e-7)


def z_scores(kind, frailties, runs):
    """One set of quadratics serves all data, which also shows that it cannot affect the answer."""
    _, fitted, first, _ = example(kind)
    size, back = len(first.w), fitted.back

    def standardised(theta, variance, reach, frailty, rng):
        tuning = np.array([rng.uniform(0, 2 * np.pi), 0, np.log(0.5), 0.4, 0.1, 0.8])
        state = first._replace(w=np.zeros(size), psi=np.log([variance**0.5, reach]), tuning=tuning)
        chain = fitted.chain(state, rng)

        def values(w):
            state.w[:] = w
            theta, _, by_site = chain.advance(1, 0, False)
            return np.append(back @ theta[0], by_site)

        origin = values(np.zeros(size))
        slopes = np.array([values(w) - origin for w in np.eye(size)]).T
        state.w[:] = np.linalg.solve(slopes, np.append(theta, frailty[: size - 3]) - origin)
        return state

    def transition(parameters, data, rng):
        """After the first step the chain's state travels with the parameters."""
        state = parameters[4] if len(parameters) > 4 else standardised(*parameters, rng)
        y, Z, unit = data
        model = replace(fitted.model, y=y, Z=Z @ back, unit=unit, frailties=frailties)
        (drawn,), (by_unit,) = replace(fitted, model=model).sample(state, rng, 1, 2)
        variance, reach = np.exp(state.psi * (2, 1))
        return (drawn[:3], variance, reach, by_unit if kind else parameters[3], state), data

    def statistics(parameters, data):
        (slope, copying, level), variance, reach, frailty = parameters[:4]
        found = {"slope": slope, "copying": copying, "level": level, "level2": level**2}
        found |= {"slope2": slope**2, "fit": level * data[0].sum()}
        if kind:
            spread, likeness = np.log(variance), np.tanh(frailty[0] * frailty[1])
            found |= {"variance": spread, "variance2": spread**2, "likeness": likeness}
            found |= {
                "scale": spread * np.log(frailty.var()),
                "own": np.tanh(frailty[3]) * sum(data[2] == 3),
            }
        if kind == "spatial":
            found |= {"range": np.log(reach), "range2": np.log(reach) ** 2}
            found |= {"smoothness": np.log(reach) * np.log(frailty.var() / variance)}
        return found

    def simulate(parameters, rng):
        return histories(parameters[0], parameters[3], rng)

    return joint_z_scores(
        lambda rng: from_prior(kind, rng), simulate, transition, statistics, runs=runs, steps=8
    )


@pytest.mark.parametrize(("kind", "runs"), [(None, 100), ("iid", 120), ("spatial", 200)])
def test_the_joint_distribution_is_preserved(kind, runs):
    assert z_scores(kind, frailties_of(kind), runs).abs().max() < 3.5


def test_the_joint_test_catches_a_wrong_jacobian():
    """Counting that of log φ twice raises the range's shape by one."""
    broken = frailties_of("spatial", reach=replace(RANGE, shape=RANGE.shape + 1))
    assert z_scores("spatial", broken, 60).abs().max() > 4.5


def test_simulation_based_calibration_with_spatial_frailty():
    """The whole sampler, with its quadratics and its tuning: the truth's rank must be uniform."""
    rng, ranks = np.random.default_rng(0), []
    for _ in range(120):
        theta, variance, reach, frailty = from_prior("spatial", rng)
        model = model_of(histories(theta, frailty, rng), frailties_of("spatial"))
        if np.linalg.matrix_rank(model.Z) < 3:
            continue  # a choice by the data alone, which leaves the ranks uniform
        sampler = DurationSampler.prepare(model)
        state = sampler.start(rng)
        sampler.warm_up(state, rng, 60)
        draws = np.hstack(sampler.sample(state, rng, 39, 3))
        ranks.append((draws < [*theta, variance, reach, *frailty]).sum(axis=0))
    counts = [np.bincount(column // 8, minlength=5) for column in np.transpose(ranks)]
    assert len(ranks) > 100
    assert stats.chisquare(counts, axis=1).pvalue.min() > 0.01 / len(counts)


@pytest.mark.parametrize(
    "fault",
    [
        {"events": np.array([0, 9])},
        {"events": np.array([1, 1])},
        {"site": np.array([0, 1, 2])},
        {"site": np.array([0, 1])},
        {"prior_mean": np.zeros(2)},
        {"distance": np.zeros((3, 3))},
        {"sites": -1},
    ],
)
def test_the_kernel_refuses_arrays_that_do_not_fit(fault):
    arrays = {
        "Z": np.ones((3, 1)),
        "events": np.array([1]),
        "site": np.array([0, 1, 1]),
        "sites": 2,
    }
    arrays |= {"prior_mean": np.zeros(1), "prior_precision": np.eye(1), "distance": None}
    with pytest.raises(ValueError, match="do not fit"):
        hazard.HazardTarget(**(arrays | fault), cloglog=True)
