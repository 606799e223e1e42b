"""The simulated log-likelihood: the Gaussians that it draws from, and how many draws it needs.

This is the GHK simulator (Geweke 1989; Hajivassiliou and McFadden 1998; Keane 1994), run over the
sparse factor. Its draws can be guided by the sites of expectation propagation.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from spldv_py._kernels.ghk import Recursion
from spldv_py.arrays import Floats
from spldv_py.estimators.likelihood.draws import BLOCK, WeightSums, weigh
from spldv_py.estimators.likelihood.ep_likelihood import EPPoint
from spldv_py.estimators.likelihood.factors import Factors, sparse_factors
from spldv_py.model.latent import LatentModel
from spldv_py.model.sites import Intervals

# A unit without bounds is given one this many deviations away.
_OUT_OF_REACH = 1e3

# The goals of the automatic choice: noise in the estimates, in standard errors, and in the
# log-likelihood. The first is under the 0.02 that we promise, because it is itself estimated.
NOISE_GOAL, _NOISE_PROMISED = 0.015, 0.02
_LLF_GOAL = 0.015
# Past this noise, simulation adds more error than the EP estimate has.
_USELESS_NOISE = 0.1
_FEWEST_EFFECTIVE = 10

# Budgets, in units times draws. A dense factor costs as much as a unit for this many entries.
_ENTRIES_PER_UNIT = 100
_PILOT_WORK = 100_000
_CHEAP_WORK = 2_000_000
_MOST_WORK = 50_000_000
_FEWEST_DRAWS, _MOST_DRAWS = 256, 32_768


@dataclass(frozen=True, eq=False)
class Proposal:
    """At one φ: the log-likelihood is ``constant`` plus the log of the mean weight."""

    recursion: Recursion
    constant: float
    gradient: Floats
    """The gradient of ``constant``."""


Proposer = Callable[[Floats], Proposal]


def textbook(model: LatentModel, factors: Factors, pw: int | None) -> Proposer:
    """Draw each unit from the model's own conditional; ``pw`` puts the series in the mean."""
    return partial(_textbook, model, factors, pw)


def _textbook(model: LatentModel, factors: Factors, pw: int | None, phi: Floats) -> Proposal:
    none = np.zeros(model.size)
    if not model.is_plain:
        factor = model.precision.factor(phi[model.moving])
        mean = factor.solve(model.target(phi).linear)
        slopes = factor.solve(model.second_derivatives(phi, model.innovations(phi, mean))[1])
        return _centred(model, factors, phi, none, mean, slopes)
    # spldv's dense factors are not those of the precision, so nothing may rest on that identity.
    centre = _prior_mean(model, phi, pw)
    recursion = _recursion(model, factors, phi, none, centre, (none, np.zeros_like(centre[1])))[0]
    return Proposal(recursion, 0.0, np.zeros(len(phi)))


def _prior_mean(model: LatentModel, phi: Floats, pw: int | None) -> tuple[Floats, Floats]:
    """Return a plain model's latent mean and its Jacobian; ``pw`` puts the series for B."""
    index, jacobian, _ = model.index(phi)
    if not model.dependence.lags:
        return index, jacobian
    (spatial,), coef, lam = model.dependence.lags, model.parameters.coef, model.parameters.lam
    B = spatial.at(phi[lam]) if pw is None else spatial.series(phi[lam], pw)
    jacobian[:, coef], jacobian[:, lam] = B.times(model.coefficients.basis[0]), B.slope_times(index)
    return jacobian[:, coef] @ phi[coef], jacobian


class GuidedProposer:
    """Draws guided by the sites of one EP fixed point.

    The weights correct for any choice of sites. So τ is frozen, which spares a factorisation per
    parameter, and the centre μ follows φ along its linear response, which spares a solve. τ is
    the one expected a short ``move`` away.
    """

    def __init__(self, point: EPPoint, move: Floats | None = None) -> None:
        self._model, self._origin, state = point.model, point.phi, point.state
        move = np.zeros(len(point.phi)) if move is None else move
        ahead = point.model.measurement.sites(point.phi + move)
        self._tau = point.response.sites(state, move, ahead).tau
        self._centre = state.mean + point.response.mean[:, -1]
        self._centre_slopes = point.response.mean[:, :-1]
        self._factors = sparse_factors(point.model, self._tau)

    def __call__(self, phi: Floats) -> Proposal:
        """Return the proposal at φ."""
        mean = self._centre + self._centre_slopes @ (phi - self._origin)
        return _centred(self._model, self._factors, phi, self._tau, mean, self._centre_slopes)


def _centred(
    model: LatentModel, factors: Factors, phi: Floats, tau: Floats, mean: Floats, J: Floats
) -> Proposal:
    """Return the proposal with the precision P + diag(τ) and this mean, whose Jacobian is J."""
    errors, filtered = model.innovations(phi, mean), model.filtered(phi, J)
    # At its centre the proposal is flat, so the sites' slopes cancel the prior's.
    slopes = -model.transposed_filter(phi, errors.values)
    slope_slopes = model.second_derivatives(phi, errors)[1] - model.transposed_filter(phi, filtered)
    recursion, log_scale, log_scale_slopes = _recursion(
        model, factors, phi, tau, (mean, J), (slopes, slope_slopes)
    )
    normaliser = model.normaliser(phi)
    filtered[: model.filter.height] += errors.jacobian
    gradient = normaliser.gradient - errors.values @ filtered
    gradient[model.moving] += log_scale_slopes
    constant = normaliser.value + log_scale - errors.values @ errors.values / 2
    return Proposal(recursion, float(constant), gradient)


def _recursion(
    model: LatentModel,
    factors: Factors,
    phi: Floats,
    tau: Floats,
    centre: tuple[Floats, Floats],
    site_slopes: tuple[Floats, Floats],
) -> tuple[Recursion, float, Floats]:
    """Divide each unit's own site out of its conditional; pairs are values and Jacobians.

    Also return the summed log standard deviations of those conditionals, and its derivatives.
    """
    sites = model.measurement.sites(phi)
    assert isinstance(sites, Intervals), "only bounds can be simulated"
    moving, own = model.moving, sites.moving
    bounds = sites.lower, sites.upper, sites.lower_slopes, sites.upper_slopes
    arrays = tau, *centre, *site_slopes, *bounds
    tau, mean, mean_slopes, g, g_slopes, lower, upper, lower_slopes, upper_slopes = (
        x.take(factors.order, axis=0) for x in arrays
    )
    values, value_slopes = factors.with_slopes(phi[moving], model.difference_steps(phi, 1e-7))
    pivot, pivot_slopes = (
        values[factors.layout.diagonal],
        value_slopes[:, factors.layout.diagonal].T,
    )
    scale = np.maximum(pivot**2 - tau, 1e-15 * tau) ** -0.5
    log_scale_slopes = -(pivot * scale**2)[:, None] * pivot_slopes

    def standardised(distance: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        distance, slopes = distance / scale, slopes / scale[:, None]
        slopes[:, moving] -= distance[:, None] * log_scale_slopes
        return distance, slopes

    # The margin is measured from the lower bound if there is one, and else from the upper.
    below, above = np.isfinite(lower), np.isfinite(upper)
    mean_slopes[:, own] -= np.where(below[:, None], lower_slopes, upper_slopes)
    bound = np.where(below, lower, np.where(above, upper, 0))
    margin, margin_slopes = standardised(mean - bound, mean_slopes)
    margin[~(below | above)] = -_OUT_OF_REACH
    width, width_slopes = np.full(len(scale), np.inf), np.empty((0, len(phi)))
    if (both := below & above).any():
        width_slopes = np.zeros_like(mean_slopes)
        width_slopes[:, own] = upper_slopes - lower_slopes
        finite, width_slopes = standardised(np.where(both, upper - bound, 0), width_slopes)
        width[both] = finite[both]

    offset, gain, offset_slopes = g * scale, -pivot * scale, g_slopes * scale[:, None]
    offset_slopes[:, moving] += offset[:, None] * log_scale_slopes
    gain_slopes = gain[:, None] * log_scale_slopes - pivot_slopes * scale[:, None]
    recursion = Recursion(
        factors.layout,
        values,
        value_slopes,
        np.column_stack([np.where(below, 1.0, -1.0), offset, gain, margin, scale, width]),
        offset_slopes,
        margin_slopes,
        width_slopes,
        moving.astype(np.intc),
        np.ascontiguousarray(np.stack([gain_slopes, log_scale_slopes], axis=2)),
    )
    return recursion, float(np.log(scale).sum()), log_scale_slopes.sum(axis=0)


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
    """What stays the same at every φ. ``information`` stands in for the Hessian."""

    propose: Proposer
    seed: np.random.SeedSequence
    information: Floats
    noise_map: Floats
    """(p, free parameters): turns a gradient into a move of the estimates, in standard errors."""
    rival: Callable[[], float] | None = None
    """Returns the error of the estimate that would stand in for these draws."""

    def start(self, phi: Floats, draws: int | None) -> "SimulatedPoint":
        """Evaluate φ with ``draws`` draws, or with as many as the spread of the weights asks."""
        proposal = self.propose(phi)
        layout = proposal.recursion.layout
        n = max(layout.units, layout.size // _ENTRIES_PER_UNIT)
        sums, wanted = None, draws or _affordable(_PILOT_WORK, n)
        while sums is None or wanted > sums.draws:
            sums = weigh(proposal.recursion, self.seed, wanted, sums)
            found = self.judge(sums)
            wanted = draws or _draws_wanted(found, n)
            if self._is_futile(found, n):
                break
        return SimulatedPoint(self, phi, proposal, sums)

    def _is_futile(self, found: Simulation, n: int) -> bool:
        """Say whether the rival beats any affordable draws, or will do where they are dear."""
        if self.rival is None:
            return False
        dear = n * found.draws * (found.noise / NOISE_GOAL) ** 2 > _CHEAP_WORK
        at_best = found.noise * math.sqrt(found.draws / _most_draws(n))
        return self.is_beaten(at_best) or (dear and self.rival() <= NOISE_GOAL)

    def is_beaten(self, noise: float) -> bool:
        """Say whether this much noise is more than is promised, and than the rival's error."""
        return self.rival is not None and noise > _NOISE_PROMISED and noise > self.rival()

    def judge(self, sums: WeightSums) -> Simulation:
        """Carry the noise of the gradient through to the estimates."""
        errors = sums.gradient_errors @ self.noise_map
        noise = math.sqrt((errors**2).sum(axis=0).max(initial=0))
        measured = len(errors) > 1
        return Simulation(sums.draws, sums.effective, sums.error, noise if measured else math.nan)


class SimulatedPoint:
    """The simulated log-likelihood at one φ."""

    value_error = 0.0

    def __init__(
        self, simulator: Simulator, phi: Floats, proposal: Proposal, sums: WeightSums
    ) -> None:
        self._simulator, self.phi, self.information = simulator, phi, simulator.information
        self.value = proposal.constant + sums.log_mean
        self.gradient = proposal.gradient + sums.gradient
        self.simulation = simulator.judge(sums)

    def moved(self, phi: Floats, distance: float) -> "SimulatedPoint":
        """Evaluate another φ with the same uniforms."""
        return self._simulator.start(phi, self.simulation.draws)


def _draws_wanted(found: Simulation, n: int) -> int:
    if found.effective < _FEWEST_EFFECTIVE:
        return found.draws
    for_estimates = found.draws * (found.noise / NOISE_GOAL) ** 2
    for_llf = min(found.draws * (found.llf_se / _LLF_GOAL) ** 2, _affordable(_CHEAP_WORK, n))
    wanted = max(for_estimates, for_llf)
    if wanted <= found.draws:
        return found.draws
    # Growing by stages shows up degenerate weights before the whole budget is spent.
    return min(_whole_blocks(1.2 * wanted), 4 * found.draws, _most_draws(n))


def _most_draws(n: int) -> int:
    return _affordable(_MOST_WORK, n, fewest=2 * _FEWEST_DRAWS)


def _affordable(work: int, n: int, fewest: int = _FEWEST_DRAWS) -> int:
    return _whole_blocks(min(max(work / n, fewest), _MOST_DRAWS))


def _whole_blocks(draws: float) -> int:
    return BLOCK * math.ceil(draws / BLOCK)
