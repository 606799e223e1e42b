"""The simulated log-likelihood: the Gaussians that it draws from, and how many draws it needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from spldv_py._kernels.ghk import Recursion
from spldv_py.arrays import Bools, Floats
from spldv_py.estimators.likelihood.draws import BLOCK, Tally, weigh
from spldv_py.estimators.likelihood.ep_likelihood import EPPoint
from spldv_py.estimators.likelihood.factors import Factors, guided_factors
from spldv_py.estimators.likelihood.latent import LatentModel
from spldv_py.estimators.likelihood.newton import invert_concave

# The goals of the automatic choice: noise in the estimates, in standard errors, and in the
# log-likelihood. The first is under the 0.02 that we promise, because it is itself estimated.
_NOISE_GOAL = 0.015
_LLF_GOAL = 0.015
# Past this noise, simulation adds more error than the EP estimate has.
_USELESS_NOISE = 0.1
_FEWEST_EFFECTIVE = 10

# Budgets, in units times draws.
_PILOT_WORK = 100_000
_LLF_WORK = 2_000_000
_MOST_WORK = 50_000_000
_FEWEST_DRAWS, _MOST_DRAWS = 256, 32_768


@dataclass(frozen=True, eq=False)
class Proposal:
    """At one θ: the log-likelihood is ``constant`` plus the log of the mean weight."""

    recursion: Recursion
    constant: float
    gradient: Floats
    """The gradient of ``constant``."""


Proposer = Callable[[Floats], Proposal]


def textbook(model: LatentModel, factors: Factors, pw: int | None) -> Proposer:
    """Draw each unit from the model's own conditional; ``pw`` puts the series in the mean."""
    return partial(_textbook, model, factors, pw)


def _textbook(model: LatentModel, factors: Factors, pw: int | None, theta: Floats) -> Proposal:
    mean, mean_slopes = model.mean(theta, pw)
    none = np.zeros(len(mean))
    centre, sites = (mean, mean_slopes), (none, np.zeros_like(mean_slopes))
    recursion, _, _ = _recursion(model.signs, factors, theta[-1], none, centre, sites)
    return Proposal(recursion, 0.0, np.zeros(len(theta)))


class Guide:
    """Draws guided by the sites of one EP fixed point.

    The weights correct for any choice of sites. So τ is frozen, which spares a factorisation per
    parameter, and the centre μ follows θ along its linear response, which spares a solve.
    """

    def __init__(self, point: EPPoint) -> None:
        self._model, self._origin, self._logdet = point.model, point.theta, point.logdet
        self._tau = point.response.predict(point.state, np.zeros(len(point.theta))).tau
        self._centre = point.state.mean + point.response.mean[:, -1]
        self._centre_slopes = point.response.mean[:, :-1]
        self._factors = guided_factors(point.model.spatial, self._tau)

    def __call__(self, theta: Floats) -> Proposal:
        """Return the proposal at θ."""
        model, lam, J = self._model, theta[-1], self._centre_slopes
        mean = self._centre + J @ (theta - self._origin)
        errors = model.innovations(theta, mean)
        filtered = J - lam * (model.spatial.W @ J)
        # At its centre the proposal is flat, so the sites' slopes cancel the prior's.
        slopes = -model.transposed_filter(lam, errors.values)
        slope_slopes = model.pull(lam, errors) - model.transposed_filter(lam, filtered)
        recursion, log_scale, log_scale_slope = _recursion(
            model.signs, self._factors, lam, self._tau, (mean, J), (slopes, slope_slopes)
        )
        logdet = self._logdet.moved(model.spatial, lam)
        gradient = -errors.values @ (errors.jacobian + filtered)
        gradient[-1] += logdet.slope + log_scale_slope
        constant = logdet.value + log_scale - errors.values @ errors.values / 2
        return Proposal(recursion, float(constant), gradient)


def _recursion(
    signs: Floats,
    factors: Factors,
    lam: float,
    tau: Floats,
    centre: tuple[Floats, Floats],
    site_slopes: tuple[Floats, Floats],
) -> tuple[Recursion, float, float]:
    """Divide each unit's own site out of its conditional; pairs are values and Jacobians.

    Also return the summed log standard deviations of those conditionals, and its slope in λ.
    """
    signs, tau, mean, mean_slopes, g, g_slopes = (
        x.take(factors.order, axis=0) for x in (signs, tau, *centre, *site_slopes)
    )
    values, value_slopes = factors.with_slopes(lam)
    pivot, pivot_slope = values[factors.layout.diagonal], value_slopes[factors.layout.diagonal]
    scale = np.maximum(pivot**2 - tau, 1e-15 * tau) ** -0.5
    log_scale_slope = -pivot * pivot_slope * scale**2

    offset, gain, margin = g * scale, -pivot * scale, mean / scale
    offset_slopes, margin_slopes = g_slopes * scale[:, None], mean_slopes / scale[:, None]
    offset_slopes[:, -1] += offset * log_scale_slope
    margin_slopes[:, -1] -= margin * log_scale_slope
    gain_slope = gain * log_scale_slope - pivot_slope * scale
    units = np.column_stack([signs, offset, gain, margin, scale, gain_slope, log_scale_slope])
    recursion = Recursion(factors.layout, values, value_slopes, units, offset_slopes, margin_slopes)
    return recursion, float(np.log(scale).sum()), float(log_scale_slope.sum())


@dataclass(frozen=True)
class Simulation:
    """How well the draws did.

    ``noise`` is the largest simulation error of an estimate, in its standard errors; it is NaN
    when the draws fill only one block.
    """

    draws: int
    effective: float
    llf_se: float
    noise: float

    @property
    def degenerate(self) -> bool:
        """Whether a few draws carry so much of the weight that the simulation misleads."""
        if self.effective < min(_FEWEST_EFFECTIVE, self.draws / 4):
            return True
        return self.effective < self.draws / 10 and self.noise > _USELESS_NOISE


@dataclass(frozen=True, eq=False)
class Simulator:
    """What stays the same at every θ. ``information`` stands in for the Hessian."""

    propose: Proposer
    seed: np.random.SeedSequence
    information: Floats
    free: Bools

    def start(self, theta: Floats, draws: int | None) -> "SimulatedPoint":
        """Evaluate θ with ``draws`` draws, or with as many as the spread of the weights asks."""
        proposal = self.propose(theta)
        n = proposal.recursion.shape[0]
        tally, wanted = None, draws or _affordable(_PILOT_WORK, n)
        while tally is None or wanted > tally.draws:
            tally = weigh(proposal.recursion, self.seed, wanted, tally)
            wanted = draws or _draws_wanted(self.judge(tally), n)
        return SimulatedPoint(self, theta, proposal, tally)

    def judge(self, tally: Tally) -> Simulation:
        """Carry the noise of the gradient through to the estimates."""
        covariance = invert_concave(self.information[np.ix_(self.free, self.free)])
        errors = tally.gradient_errors[:, self.free] @ covariance
        noise = math.sqrt(((errors**2).sum(axis=0) / np.diag(covariance)).max(initial=0))
        measured = len(errors) > 1
        return Simulation(
            tally.draws, tally.effective, tally.error, noise if measured else math.nan
        )


class SimulatedPoint:
    """The simulated log-likelihood at one θ."""

    slack = 0.0

    def __init__(
        self, simulator: Simulator, theta: Floats, proposal: Proposal, tally: Tally
    ) -> None:
        self._simulator, self.theta, self.information = simulator, theta, simulator.information
        self.value = proposal.constant + tally.log_mean
        self.gradient = proposal.gradient + tally.gradient
        self.simulation = simulator.judge(tally)

    def moved(self, theta: Floats, stride: float) -> "SimulatedPoint":
        """Evaluate another θ with the same uniforms."""
        return self._simulator.start(theta, self.simulation.draws)


def _draws_wanted(found: Simulation, n: int) -> int:
    if found.effective < _FEWEST_EFFECTIVE:
        return found.draws
    most = _affordable(_MOST_WORK, n, fewest=2 * _FEWEST_DRAWS)
    for_estimates = found.draws * (found.noise / _NOISE_GOAL) ** 2
    for_llf = min(found.draws * (found.llf_se / _LLF_GOAL) ** 2, _affordable(_LLF_WORK, n))
    wanted = max(for_estimates, for_llf)
    if wanted <= found.draws:
        return found.draws
    # Growing by stages shows up degenerate weights before the whole budget is spent.
    return min(_whole_blocks(1.2 * wanted), 4 * found.draws, most)


def _affordable(work: int, n: int, fewest: int = _FEWEST_DRAWS) -> int:
    return _whole_blocks(min(max(work / n, fewest), _MOST_DRAWS))


def _whole_blocks(draws: float) -> int:
    return BLOCK * math.ceil(draws / BLOCK)
