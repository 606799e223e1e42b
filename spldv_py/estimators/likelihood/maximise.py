"""Maximum likelihood for the spatial probit, under each of the four likelihoods."""

import math
from dataclasses import dataclass, replace

import numpy as np

from spldv_py.arrays import Bools, Floats
from spldv_py.errors import EstimationError
from spldv_py.estimators.likelihood.ep_likelihood import EPPoint
from spldv_py.estimators.likelihood.factors import (
    dense_factors,
    require_sparse_room,
    sparse_factors,
)
from spldv_py.estimators.likelihood.interval import spatial_scale
from spldv_py.estimators.likelihood.latent import LatentModel
from spldv_py.estimators.likelihood.newton import Monitor, Search, Summit, climb
from spldv_py.estimators.likelihood.simulated import (
    Guide,
    Proposer,
    SimulatedPoint,
    Simulation,
    Simulator,
    textbook,
)
from spldv_py.estimators.likelihood.spldv_objective import sequential_terms, spldv_terms
from spldv_py.estimators.plain import fit_plain, lag_correlation

LIKELIHOODS = ("guided", "ghk", "ep", "spldv")
MAXITER = 100
SPLDV_DRAWS = 20

# Tolerances are distances to the optimum, in standard errors.
_EXACT_TOL = 1e-5
_FINEST_TOL = 1e-6  # The derivatives in λ are finite differences, and can tell no more.
_HANDOVER_TOL = 0.005
# Simulation that needs more steps than this from the EP optimum is chasing its own noise.
_MOST_CORRECTIONS = {"guided": 12, "ghk": 40}


@dataclass(frozen=True, eq=False)
class Settings:
    """Which likelihood, and how hard to work on it. ``pw`` is None for the exact inverse."""

    likelihood: str
    draws: int | None
    seed: np.random.SeedSequence
    varcov: str
    pw: int | None
    free: Bools
    maxiter: int
    tol: float | None


@dataclass(frozen=True, eq=False)
class LikelihoodEstimate:
    """The end of a search. ``distance`` is the gradient's length, in standard errors."""

    theta: Floats
    llf: float
    information: Floats
    converged: bool
    iterations: int
    distance: float
    message: str
    simulation: Simulation | None = None
    simulated: bool = False
    """Whether θ and the log-likelihood come from ``simulation``, which may have been discarded."""
    scores: Floats | None = None
    """The units' gradients, where the objective gives them anyway."""


def starting_values(model: LatentModel, given: Floats) -> Floats:
    """Fill the NaNs in ``given`` from the plain probit and the correlation of y with Wy."""
    if not np.isnan(given).any():
        return given
    correlation = np.clip(lag_correlation(model.y, model.spatial.W), -0.85, 0.85)
    usual = np.append(fit_plain(model.y, model.Z).coef, correlation * spatial_scale(model.spatial))
    return np.where(np.isnan(given), usual, given)


def maximise(
    model: LatentModel, start: Floats, settings: Settings, monitor: Monitor | None = None
) -> LikelihoodEstimate:
    """Find the estimate, or evaluate ``start`` if no iterations are allowed."""
    tol = max(settings.tol or _EXACT_TOL, _FINEST_TOL)
    search = Search(model.spatial, settings.free, settings.maxiter, tol, monitor)
    if settings.likelihood == "spldv":
        return _maximise_spldv(model, start, settings, search)
    if settings.likelihood == "ep":
        return _estimate(_climb_ep(model, start, search))
    return _maximise_simulated(model, start, settings, search)


def _maximise_spldv(
    model: LatentModel, start: Floats, settings: Settings, search: Search
) -> LikelihoodEstimate:
    terms = spldv_terms(model, settings.draws or SPLDV_DRAWS, settings.varcov, settings.pw)
    summit = _finite(climb(terms.at(start), search, secant=True), search)
    if summit.point.floored > 0.01:
        message = "Some outcomes have probability zero here, which makes R's objective flat"
        summit = replace(summit, converged=False, message=message)
    return replace(_estimate(summit), scores=summit.point.scores)


def _climb_ep(model: LatentModel, start: Floats, search: Search) -> Summit[EPPoint]:
    require_sparse_room(model.spatial, len(start))
    if search.maxiter == 0:
        return climb(EPPoint.exact(model, start), search)
    return _finite(climb(EPPoint.at(model, start, math.inf), search), search)


def _finite(summit: Summit, search: Search) -> Summit:
    """Refuse an estimate on its way to infinity.

    A likelihood over a half puts every latent mean on the right side of zero, and then larger
    coefficients are always better.
    """
    if search.maxiter and search.free[:-1].all() and summit.point.value > math.log(0.5):
        raise EstimationError(
            "There is separation: with their spatial spillovers, the regressors predict every "
            "outcome perfectly, so the estimate would be infinite. Use fewer terms, or "
            "sbinary_bayes, whose prior keeps it finite."
        )
    return summit


def _maximise_simulated(
    model: LatentModel, start: Floats, settings: Settings, search: Search
) -> LikelihoodEstimate:
    """Climb the EP likelihood, which is cheap and very close; then correct it by simulation."""
    unguided = _textbook(model, settings) if settings.likelihood == "ghk" else None
    tol = search.tol if settings.tol else _trusted_step(len(model.y))
    # What EP leaves undone lengthens the last step, which is worth it only where sweeps are dear.
    handover = max(min(tol, 4 * tol**2), _HANDOVER_TOL)
    near = _climb_ep(model, start, replace(search, tol=handover))
    guide = near.point
    simulator = Simulator(unguided or Guide(guide), settings.seed, guide.information, search.free)
    point = simulator.start(guide.theta, settings.draws)
    # Textbook draws at given values are what was asked for, however poor.
    insisted = unguided is not None and search.maxiter == 0
    if insisted or not point.simulation.degenerate:
        limit = near.iterations + _MOST_CORRECTIONS[settings.likelihood]
        brief = replace(search, tol=tol, maxiter=min(search.maxiter, limit))
        summit = climb(point, brief, near.iterations, secant=True)
        point = summit.point
        strayed = not summit.converged and summit.iterations < search.maxiter
        if insisted or not (strayed or point.simulation.degenerate):
            return _simulated_estimate(summit, guide, moving=search.maxiter > 0)
    return replace(_estimate(climb(guide, search, near.iterations)), simulation=point.simulation)


def _trusted_step(n: int) -> float:
    """Return the longest step that may be the last, and be taken without evaluating its end.

    The larger the sample, the nearer its log-likelihood is to a parabola.
    """
    return float(np.clip(min(6e-5 * n, 1.6e-3 * math.sqrt(n)), 2e-3, 0.5))


def _simulated_estimate(
    summit: Summit[SimulatedPoint], guide: EPPoint, moving: bool
) -> LikelihoodEstimate:
    found = replace(_estimate(summit), simulation=summit.point.simulation, simulated=True)
    if moving and summit.converged:
        found = replace(
            found, theta=found.theta + summit.step.move, llf=found.llf + summit.step.gain
        )
    return replace(found, information=guide.information_at(found.theta))


def _textbook(model: LatentModel, settings: Settings) -> Proposer:
    if settings.varcov == "sigma":
        return textbook(model, dense_factors(model.spatial, "sigma", settings.pw), settings.pw)
    return textbook(model, sparse_factors(model.spatial), settings.pw)


def _estimate(summit: Summit) -> LikelihoodEstimate:
    point = summit.point
    return LikelihoodEstimate(
        point.theta,
        point.value,
        point.information,
        summit.converged,
        summit.iterations,
        summit.step.length,
        summit.message,
    )


def hessian_information(model: LatentModel, theta: Floats) -> Floats:
    """Return minus the Hessian of the EP log-likelihood at any admissible θ."""
    return EPPoint.exact(model, theta).information


def bhhh_information(
    model: LatentModel, theta: Floats, draws: int, seed: np.random.SeedSequence
) -> Floats:
    """Return the outer product of the gradients of textbook GHK's sequential terms."""
    return sequential_terms(model, draws + draws % 2, seed).at(theta).information
