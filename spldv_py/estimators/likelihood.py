"""Maximum likelihood for the spatial probit, under each of the four likelihoods."""

import math
from dataclasses import dataclass, replace

import numpy as np

from spldv_py.arrays import Bools, Floats
from spldv_py.estimators.ascent import Monitor, Search, Summit, climb
from spldv_py.estimators.ep_likelihood import EPPoint
from spldv_py.estimators.factors import dense_factors, sparse_factors
from spldv_py.estimators.interval import spatial_scale
from spldv_py.estimators.latent import LatentModel
from spldv_py.estimators.plain import fit_plain, lag_correlation
from spldv_py.estimators.proposals import Guide, Proposer, textbook
from spldv_py.estimators.simulated import Simulation, Simulator
from spldv_py.estimators.unit_terms import sequential_terms, spldv_terms

LIKELIHOODS = ("guided", "ghk", "ep", "spldv")
MAXITER = 100

# Tolerances are distances to the optimum, in standard errors.
_EXACT_TOL = 1e-5
_HANDOVER_TOL = 0.05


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
    tol = settings.tol or _EXACT_TOL
    search = Search(model.spatial, settings.free, settings.maxiter, tol, monitor)
    if settings.likelihood == "spldv":
        assert settings.draws is not None
        terms = spldv_terms(model, settings.draws, settings.varcov, settings.pw)
        summit = climb(terms.at(start), search, secant=True)
        return replace(_estimate(summit), scores=summit.point.scores)
    if settings.likelihood == "ep":
        return _estimate(climb(_first_point(model, start, search), search))
    return _maximise_simulated(model, start, settings, search)


def _first_point(model: LatentModel, start: Floats, search: Search) -> EPPoint:
    return EPPoint.at(model, start, math.inf) if search.maxiter else EPPoint.exact(model, start)


def _maximise_simulated(
    model: LatentModel, start: Floats, settings: Settings, search: Search
) -> LikelihoodEstimate:
    """Climb the EP likelihood, which is cheap and very close; then correct it by simulation."""
    unguided = _textbook(model, settings) if settings.likelihood == "ghk" else None
    n = len(model.y)
    # The last step is taken on trust. The larger the sample, the nearer the likelihood is to a
    # parabola, and the longer that step can be.
    tol = settings.tol or float(np.clip(1.5e-5 * n, 2e-3, 0.15))
    handover = replace(search, tol=max(tol, _HANDOVER_TOL))
    near = climb(_first_point(model, start, search), handover)
    guide = near.point
    simulator = Simulator(unguided or Guide(guide), settings.seed, guide.information, search.free)
    first = simulator.start(guide.theta, settings.draws)
    if first.simulation.degenerate and (search.maxiter or not unguided):
        return replace(
            _estimate(climb(guide, search, near.iterations)), simulation=first.simulation
        )

    summit = climb(first, replace(search, tol=tol), near.iterations, secant=True)
    found = replace(_estimate(summit), simulation=summit.point.simulation, simulated=True)
    if not (summit.converged and search.maxiter):
        theta, llf = found.theta, found.llf
    else:
        theta, llf = found.theta + summit.step.move, found.llf + summit.step.gain
    return replace(found, theta=theta, llf=llf, information=guide.information_at(theta))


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
