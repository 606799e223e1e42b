"""Maximum likelihood for the latent model, under each way of computing the likelihood."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from spldv_py.arrays import Bools, Floats
from spldv_py.estimators.likelihood.corrected_search import corrected_maximum, secant
from spldv_py.estimators.likelihood.correction import Correction, pair_correction
from spldv_py.estimators.likelihood.ep_likelihood import EPPoint
from spldv_py.estimators.likelihood.ep_search import (
    AtZeroError,
    EPSearch,
    LowerMaximum,
    refuse_separation,
)
from spldv_py.estimators.likelihood.factors import dense_factors, sparse_factors
from spldv_py.estimators.likelihood.newton import (
    Search,
    SearchResult,
    newton_search,
    newton_step,
)
from spldv_py.estimators.likelihood.simulated import (
    NOISE_GOAL,
    GuidedProposer,
    Proposer,
    SimulatedPoint,
    Simulation,
    Simulator,
    textbook,
)
from spldv_py.estimators.likelihood.spldv_objective import sequential_terms, spldv_terms
from spldv_py.estimators.likelihood.start import starting_values
from spldv_py.model.latent import LatentModel

LIKELIHOODS = ("guided", "ghk", "ep", "spldv", "corrected")
MAXITER = 100
SPLDV_DRAWS = 20

Monitor = Callable[[int, float, float, Mapping[str, float]], None]
"""Is told the iteration, the log-likelihood, the distance to the optimum and θ, by name."""

# Tolerances are distances to the optimum, in standard errors.
_EXACT_TOL = 1e-5
_FINEST_TOL = 1e-6  # The derivatives in λ are finite differences, and can tell no more.
# EP's search hands over at the first, or as early as the second if the draws mend its last step.
_HANDOVER_TOL, _LAST_EP_STEP = 0.005, 0.06
# It need only come this near if a search on the corrected likelihood follows.
_ROUGH_TOL = 0.5
# Draws that nobody asked for may take over this many times sooner.
_EARLIER = 3
# Under this many rows, draws cost next to nothing.
_SMALL_SAMPLE = 200
# A sample is large from this many rows, or entries in the factor.
_LARGE_SAMPLE, _LARGE_FACTOR = 5000, 1_500_000
# The variance of a block's log weights is a fifth of its correction or more. Past this correction
# the draws that it would take to beat it cost several times the fit.
_HOPELESS_CORRECTION = 3.0
# The squared gaps in the moments that a corrected fit allows.
_CORRECTED_MISMATCH = 0.3
# The Hessian is not evaluated again for a smaller relative change; the second is for large samples.
_SAME_HESSIAN, _SAME_LARGE_HESSIAN = 5e-4, 4e-3
# EP's Hessian differs from the exact one by up to this many times the correction's shift over √n.
# So a step on it can miss; one that may miss by more than the second of these is taken again.
_HESSIAN_ERROR, _MISSED_STEP, _MOST_CORRECTIONS = 15, 0.01, 8
# In a connected block of so many rows, the correction's stated error is 3 to 10 times its real one
# (benchmarks/validation/blocks.py). Draws must beat the real one.
_WIDE_BLOCK, _OVERSTATED = 100, 3
# Simulation that needs more steps than this from the EP optimum is chasing its own noise.
_MOST_SIMULATED_STEPS = {"guided": 12, "ghk": 40}


@dataclass(frozen=True, eq=False)
class LikelihoodSettings:
    """Which likelihood, and how hard to work on it. ``pw`` is None for the exact inverse."""

    likelihood: str
    draws: int | None
    seed: np.random.SeedSequence
    varcov: str
    pw: int | None
    free: Bools
    maxiter: int
    tol: float | None
    other_starts: bool = True
    """Whether to search again from wherever a second maximum is plausible."""
    pilot: bool = False
    """Whether the start is only a guess, which a fit to part of a large sample may improve."""


class Corrected(NamedTuple):
    """How far the correction moved the estimate, in standard errors, and the errors it leaves."""

    shift: float
    estimate_error: float
    llf_error: float


@dataclass(frozen=True, eq=False)
class LikelihoodEstimate:
    """The end of a search. ``distance`` is the gradient's length, in standard errors."""

    theta: Floats
    llf: float
    information: Floats
    """In the search's own coordinates, which ``basis`` turns into the free parameters."""
    basis: Floats
    converged: bool
    iterations: int
    distance: float
    message: str
    simulation: Simulation | None = None
    simulated: bool = False
    """Whether θ and the log-likelihood come from ``simulation``, which may have been discarded."""
    scores: Floats | None = None
    """The units' gradients in the free parameters, where the objective gives them anyway."""
    runner_up: LowerMaximum | None = None
    corrected: Corrected | None = None
    """Set if θ and the log-likelihood are those of the corrected likelihood."""
    beyond_zero: tuple[tuple[int, Floats], ...] = ()
    """The place of each outcome's parameter at zero, and θ's move for one error off it."""


def maximise(
    model: LatentModel, start: Floats, settings: LikelihoodSettings, monitor: Monitor | None = None
) -> LikelihoodEstimate:
    """Find the estimate, or evaluate ``start`` if no iterations are allowed.

    A variance that starts at zero, or vanishes in the search, leaves the model with its term.
    """
    start = np.where(model.idle(start, settings.free), 0, start)
    smaller, kept = _without_vanished(model, start, settings.free)
    if settings.draws is not None:
        smaller = smaller.with_every_pair()
    try:
        found = _Maximisation(smaller, start[kept], settings, monitor).run()
    except AtZeroError as vanished:
        start = start.copy()
        start[np.flatnonzero(kept)[vanished.positions]] = 0
        return maximise(model, start, settings, monitor)
    theta, basis = start.copy(), np.zeros((len(start), found.basis.shape[1]))
    theta[kept], basis[np.flatnonzero(kept)[smaller.free]] = found.theta, found.basis
    return replace(found, theta=theta, basis=basis[settings.free])


def _without_vanished(model: LatentModel, theta: Floats, free: Bools) -> tuple[LatentModel, Bools]:
    """Drop or hold the variances that are zero, and mark the parameters that the model keeps."""
    zero = model.vanished(theta, free)
    smaller, kept = model.without(zero)
    return smaller.holding((free & ~zero)[kept]), kept


@dataclass(frozen=True, eq=False)
class Maximum:
    """A model at its estimate: what profiles, folds, score tests and the bootstrap start from."""

    model: LatentModel
    settings: LikelihoodSettings
    found: LikelihoodEstimate

    @property
    def at_zero(self) -> Bools:
        """Mark the free parameters that vanished, and so had no part in the last search."""
        return self.model.vanished(self.found.theta, self.settings.free) & self.settings.free

    def reduced(self) -> tuple[LatentModel, Floats]:
        """Return the model without the variances that are zero, and its estimate."""
        model, kept = _without_vanished(self.model, self.found.theta, self.settings.free)
        return model, self.found.theta[kept]

    def scores(self) -> Floats:
        """Return each row's gradient in the free parameters."""
        if self.found.scores is not None:
            return self.found.scores
        model, kept = _without_vanished(self.model, self.found.theta, np.ones_like(self.at_zero))
        scores, phi = np.zeros((model.n, len(kept))), model.working(self.found.theta[kept])
        point = EPPoint.at(model, phi, _LAST_EP_STEP * (model.n >= _LARGE_SAMPLE))
        scores[:, kept] = reported_scores(model, phi, point.scores())
        return scores[:, self.settings.free]

    def refit(
        self,
        model: LatentModel | None = None,
        fixed: Mapping[str, float] | None = None,
        afresh: bool = False,
        **changes: Any,
    ) -> "Maximum":
        """Fit again: a ``model`` with other outcomes or terms, or with more parameters ``fixed``.

        Parameters are known by name. What was fixed stays so, and the rest start from the estimate,
        unless ``afresh``. ``changes`` are to the settings.
        """
        model, names, free = model or self.model, self.model.parameters.names, self.settings.free
        # A variance that starts at zero stays there, so it always starts afresh.
        values = np.where(self.at_zero | (free & afresh), np.nan, self.found.theta)
        given = dict(zip(names, values, strict=True)) | dict(fixed or {})
        held = {*np.array(names)[~free], *(fixed or {})}
        free = np.array([name not in held for name in model.parameters.names])
        maxiter = max(self.settings.maxiter, MAXITER)
        settings = replace(
            replace(self.settings, free=free, maxiter=maxiter, pilot=afresh), **changes
        )
        start = np.array([given.get(name, np.nan) for name in model.parameters.names])
        return Maximum(model, settings, maximise(model, starting_values(model, start), settings))


class Method(Enum):
    """How a maximum is found. All but R's objective start with a search on the EP likelihood."""

    SPLDV = auto()
    EP = auto()
    CORRECTION = auto()
    DRAWS = auto()
    CORRECTION_THEN_DRAWS = auto()  # the draws only if they may improve on the correction


def choose_method(model: LatentModel, settings: LikelihoodSettings) -> Method:
    """Take the method asked for. The default draws where that is cheap, and else corrects first.

    spldv's own model draws until it is large, so that published seeds keep giving their numbers.
    Effects give the weights a heavy tail, so draws are never cheap with them. Under latent
    dynamics they take many times the fit, so they are made only when asked for.
    """
    asked = {"spldv": Method.SPLDV, "ep": Method.EP, "corrected": Method.CORRECTION}
    if settings.likelihood != "guided" or settings.draws is not None:
        return asked.get(settings.likelihood, Method.DRAWS)
    small = (model.n < _SMALL_SAMPLE or model.is_plain) and not _is_large(model)
    if small and not model.effects and not model.measurement.is_linear:
        return Method.DRAWS
    return Method.CORRECTION if model.dynamics else Method.CORRECTION_THEN_DRAWS


def _is_large(model: LatentModel) -> bool:
    return model.n >= _LARGE_SAMPLE or model.precision.pattern.value_start[-1] >= _LARGE_FACTOR


class _Maximisation:
    """One model's search, from the first step to the estimate."""

    def __init__(
        self,
        model: LatentModel,
        start: Floats,
        settings: LikelihoodSettings,
        monitor: Monitor | None,
    ) -> None:
        self.model, self.start, self.settings = model, start, settings
        self.first = model.working(start)

        def report(iteration: int, llf: float, distance: float, phi: Floats) -> None:
            assert monitor is not None
            theta = zip(model.parameters.names, model.reported(phi)[0], strict=True)
            monitor(iteration, llf, distance, dict(theta))

        tol = max(settings.tol or _EXACT_TOL, _FINEST_TOL)
        directions, limited = model.free_directions(self.first), model.parameters.limited
        search = Search(directions, limited, settings.maxiter, tol, monitor and report)
        self.search = replace(search, edges=model.parameters.edges)
        # The last digits of draws that were asked for depend on the path of the search, and are
        # published. So those keep their path, as does EP, which stands in for them.
        by_score = settings.draws is None and settings.likelihood in ("guided", "corrected")
        self.ep = EPSearch(model, start, settings.pilot, settings.other_starts, by_score)
        self._draws_tol = tol if settings.tol else _trusted_step(model.n)
        self._bend = np.zeros((len(start),) * 2)  # what the correction adds to minus the Hessian

    def run(self) -> LikelihoodEstimate:
        method = choose_method(self.model, self.settings)
        if method is Method.SPLDV:
            return self._by_spldv()
        if method is Method.EP:
            return self._estimate(self.ep.run(self.search))
        if self.search.maxiter and (bent := self.model.bent & self.model.free).any():
            near, correction = self._climbed(bent)
        elif method is Method.DRAWS:
            # EP's last step is not evaluated: the simulation starts at its end, and mends it.
            tol = max(min(2 * self._draws_tol, _LAST_EP_STEP), _HANDOVER_TOL)
            tol *= _EARLIER if self.ep.by_score and not self.settings.tol else 1
            return self._drawn(self.ep.run(replace(self.search, tol=tol)))
        else:
            near = self._nearly()
            correction = pair_correction(near.point)
        if method is Method.DRAWS or (
            method is Method.CORRECTION_THEN_DRAWS and self._draws_may_help(near.point, correction)
        ):
            return self._drawn(near, correction)
        return self._corrected(near, correction)

    def _by_spldv(self) -> LikelihoodEstimate:
        settings = self.settings
        terms = spldv_terms(self.model, settings.draws or SPLDV_DRAWS, settings.varcov, settings.pw)
        result = newton_search(terms.at(self.first), self.search, bfgs=True)
        if settings.maxiter:
            refuse_separation(self.model, result)
        if result.point.floored > 0.01:
            message = "Some outcomes have probability zero here, which makes R's objective flat"
            result = replace(result, converged=False, message=message)
        scores = reported_scores(self.model, result.point.phi, result.point.scores)
        return replace(self._estimate(result), scores=scores[:, self.model.free])

    def _nearly(self, earlier: SearchResult[EPPoint] | None = None) -> SearchResult[EPPoint]:
        """Search until one more Newton step, not evaluated, will finish the job."""
        usual = min(0.04 * self.model.n**0.25, 1.0) if _is_large(self.model) else _HANDOVER_TOL
        tol = self.search.tol if self.settings.tol else usual
        search = replace(self.search, tol=tol, value_tol=_CORRECTED_MISMATCH)
        near = (
            newton_search(earlier.point, search, earlier.iterations)
            if earlier
            else self.ep.run(search)
        )
        while near.converged and near.step.length > _HANDOVER_TOL and search.maxiter:
            if self.model.is_short(near.point.phi, near.step.move):
                break
            search = replace(search, tol=0.9 * near.step.length, monitor=None)
            near = newton_search(near.point, search, near.iterations)
        return near

    def _climbed(self, bent: Bools) -> tuple[SearchResult[EPPoint], Correction]:
        """Let EP's search find the other parameters, and then move all on the corrected one."""
        self.ep.model = held = self.model.holding(self.model.free & ~bent)
        rough = replace(self.search, directions=held.free_directions(self.first), tol=_ROUGH_TOL)
        found = self.ep.run(rough)
        first = EPPoint.at(self.model, found.point.phi, _ROUGH_TOL)
        search = replace(self.search, tol=_HANDOVER_TOL)
        near, correction, self._bend = corrected_maximum(first, search, found.iterations, bent)
        return near, correction

    def _correction_size(self, point: EPPoint, correction: Correction) -> Corrected:
        shift = float(np.abs(correction.gradient @ self._noise_map(point)).max(initial=0))
        llf_error = correction.value_error * abs(float(correction.value))
        return Corrected(shift, correction.gradient_error * shift, llf_error)

    def _corrected(self, near: SearchResult[EPPoint], correction: Correction) -> LikelihoodEstimate:
        """Take a Newton step on the corrected gradient, with EP's Hessian.

        Blocks can move the estimate so far that this is not enough. Then further steps follow, and
        their secants give the correction's own curvature.
        """
        point, search, model = near.point, self.search, self.model
        size, curvature = (
            self._correction_size(point, correction),
            self._bend.copy(),
        )
        phi, llf = point.phi, point.settled_value + correction.value
        doubt = _HESSIAN_ERROR * size.shift / math.sqrt(model.n) if correction.has_blocks else 0
        for left in reversed(range(_MOST_CORRECTIONS if search.maxiter and near.converged else 0)):
            gradient = point.gradient + correction.gradient
            step = newton_step(point.phi, gradient, point.information + curvature, search)
            phi, llf = point.phi + step.move, point.settled_value + correction.value + step.gain
            if (missed := min(doubt, 1) * step.length) <= _MISSED_STEP or not left:
                size = size._replace(estimate_error=size.estimate_error + missed)
                break
            point, before = point.moved(phi, min(step.length, _LAST_EP_STEP)), correction
            correction = pair_correction(point)
            unforeseen = before.gradient - correction.gradient - curvature @ step.move
            curvature += secant(step.move[:, None], unforeseen[:, None], point.information)
        tolerance = _SAME_LARGE_HESSIAN if _is_large(model) else _SAME_HESSIAN
        tolerance = tolerance if near.iterations else 0.0  # the Hessian at a start is rough
        information = point.information_at(phi, tolerance, trend=True) + curvature
        return replace(self._record(near, phi, llf, information), corrected=size)

    def _drawn(
        self, near: SearchResult[EPPoint], correction: Correction | None = None
    ) -> LikelihoodEstimate:
        """Simulate from EP's maximum. Draws that fail give way to the correction, or to EP."""
        search, settings, guided = self.search, self.settings, self.settings.likelihood == "guided"
        rival = None
        if guided and settings.draws is None and search.maxiter:
            rival = cache(lambda: self._error_to_beat(near.point, correction))
        result, simulation = self._simulate(near, rival)
        if result is not None:
            return replace(self._stepped(result, near), simulation=simulation, simulated=True)
        if not guided:
            found = self._estimate(newton_search(near.point, search, near.iterations))
            return replace(found, simulation=simulation)
        if correction is None:
            near = self._nearly(near)
            correction = pair_correction(near.point)
        return replace(self._corrected(near, correction), simulation=simulation)

    def _draws_may_help(self, point: EPPoint, correction: Correction) -> bool:
        if self._error_to_beat(point, correction) <= NOISE_GOAL:
            return False
        share = self.model.precision.pattern.largest_block / self.model.size
        return abs(correction.value) * share < _HOPELESS_CORRECTION

    def _error_to_beat(self, point: EPPoint, correction: Correction | None) -> float:
        """Return the error that the correction really leaves, in standard errors."""
        error = self._correction_size(point, correction or pair_correction(point)).estimate_error
        model = self.model
        wide = model.n >= _SMALL_SAMPLE and model.precision.pattern.largest_block >= _WIDE_BLOCK
        return error / _OVERSTATED if wide and not model.effects else error

    def _simulate(
        self, near: SearchResult[EPPoint], rival: Callable[[], float] | None
    ) -> tuple[SearchResult[SimulatedPoint] | None, Simulation]:
        """Search on from the EP optimum by simulation; the result is None if the draws fail."""
        search, settings, guide = self.search, self.settings, near.point
        guided = settings.likelihood == "guided"
        move = near.step.move if search.maxiter and near.converged else np.zeros(len(guide.phi))
        propose = GuidedProposer(guide, move) if guided else self._textbook()
        simulator = Simulator(
            propose, settings.seed, guide.information + self._bend, self._noise_map(guide), rival
        )
        point = simulator.start(guide.phi + move, settings.draws)
        # Textbook draws at given values are what was asked for, however poor.
        insisted = not guided and search.maxiter == 0
        if (point.simulation.degenerate and not insisted) or simulator.is_beaten(
            point.simulation.noise
        ):
            return None, point.simulation
        limit = near.iterations + _MOST_SIMULATED_STEPS[settings.likelihood]
        brief = replace(search, tol=self._draws_tol, maxiter=min(search.maxiter, limit))
        result = newton_search(point, brief, near.iterations, bfgs=True)
        strayed = not result.converged and result.iterations < search.maxiter
        failed = (strayed or result.point.simulation.degenerate) and not insisted
        beaten = simulator.is_beaten(result.point.simulation.noise)
        return None if failed or beaten else result, result.point.simulation

    def _noise_map(self, point: EPPoint) -> Floats:
        jacobian = self.model.reported(point.phi)[1][self.model.free]
        moves = self.search.covariance(point.information + self._bend) @ jacobian.T
        return moves / np.sqrt(np.maximum(np.einsum("ij,ji->i", jacobian, moves), 1e-300))

    def _textbook(self) -> Proposer:
        model, pw = self.model, self.settings.pw
        if self.settings.varcov == "sigma":
            return textbook(model, dense_factors(model.dependence.filters[0], "sigma", pw), pw)
        return textbook(model, sparse_factors(model), pw)

    def _stepped(
        self, result: SearchResult[SimulatedPoint], near: SearchResult[EPPoint]
    ) -> LikelihoodEstimate:
        """Take the last step without evaluating its end, and give it EP's Hessian."""
        phi, llf = result.point.phi, result.point.value
        if self.search.maxiter and result.converged:
            phi, llf = phi + result.step.move, llf + result.step.gain
        tolerance = _SAME_HESSIAN if near.step.length <= _HANDOVER_TOL else 0.0
        return self._record(
            result, phi, llf, near.point.information_at(phi, tolerance) + self._bend
        )

    def _estimate(self, result: SearchResult) -> LikelihoodEstimate:
        point = result.point
        return self._record(result, point.phi, point.value, point.information)

    def _record(
        self, result: SearchResult, phi: Floats, llf: float, information: Floats
    ) -> LikelihoodEstimate:
        (theta, jacobian), directions = self.model.reported(phi), self.search.directions
        # What did not move is reported as it was given, free of rounding.
        moved = self.model.free & (phi != self.first).any()
        return LikelihoodEstimate(
            np.where(moved, theta, self.start),
            llf,
            directions.T @ information @ directions,
            jacobian[self.model.free] @ directions,
            result.converged,
            result.iterations,
            result.step.length,
            result.message,
            runner_up=self.ep.runner_up,
        )


def _trusted_step(n: int) -> float:
    """Return the longest step that may be the last, and be taken without evaluating its end.

    The larger the sample, the nearer its log-likelihood is to a parabola.
    """
    return float(np.clip(min(6e-5 * n, 1.6e-3 * math.sqrt(n)), 2e-3, 0.5))


def reported_scores(model: LatentModel, phi: Floats, scores: Floats) -> Floats:
    """Turn each row's gradient in φ into its gradient in θ."""
    return np.linalg.solve(model.reported(phi)[1].T, scores.T).T.astype(float, copy=False)


def hessian_information(model: LatentModel, theta: Floats) -> Floats:
    """Return minus the Hessian of a binary model's EP log-likelihood, at any admissible θ."""
    phi = model.working(theta)
    return _in_reported(model, phi, EPPoint.exact(model, phi).information)


def bhhh_information(
    model: LatentModel, theta: Floats, draws: int, seed: np.random.SeedSequence
) -> Floats:
    """Return the outer product of the gradients of textbook GHK's sequential terms."""
    phi = model.working(theta)
    terms = sequential_terms(model, draws + draws % 2, seed)
    return _in_reported(model, phi, terms.at(phi).information)


def _in_reported(model: LatentModel, phi: Floats, information: Floats) -> Floats:
    return reported_scores(model, phi, reported_scores(model, phi, information).T)
