"""The simulated log-likelihood, and the number of draws that it needs."""

import math
from dataclasses import dataclass

import numpy as np

from spldv_py.arrays import Bools, Floats
from spldv_py.estimators.ascent import invert_concave
from spldv_py.estimators.draws import BLOCK, Tally, weigh
from spldv_py.estimators.proposals import Proposal, Proposer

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
