"""The search under latent dynamics, whose start-up terms a sample may not determine.

The start-up reaches the outcomes only through φ and θ. So the search first holds it at its
starting values, which are those of a steady state, and frees it if those two are clearly not zero.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from spldv_py.arrays import Bools, Floats
from spldv_py.errors import EstimationError, SizeError
from spldv_py.estimators.likelihood.ep_search import SLOW_SEARCH
from spldv_py.estimators.likelihood.factors import require_sparse_room
from spldv_py.estimators.likelihood.maximise import LikelihoodSettings, Maximum, Monitor, maximise
from spldv_py.model.latent import LatentModel
from spldv_py.model.terms.dynamics import LEAST_START_DEVIATION
from spldv_py.model.terms.scale import Scale

# In standard errors. Nearer to zero than this, the start-up's estimates are ratios with no mean.
_CLEAR = 3.0
_ROUGH_TOL = 1.0
# A start-up that is determined takes about half as many steps. More would set off a survey of λ.
_MOST_STEPS = SLOW_SEARCH
# A start-up term is not determined if its error moves y*₀ by this many times σ/√(1 − φ²).
_UNDETERMINED = 10.0
_AT_EDGE = 0.995


def maximise_dynamics(
    model: LatentModel, first: Floats, settings: LikelihoodSettings, monitor: Monitor | None
) -> tuple[Maximum, Bools]:
    """Find the estimate of any model, and mark the start-up terms that had to be held."""
    own = np.zeros(len(first), bool)
    own[model.parameters["start"]] = settings.maxiter > 0
    own &= settings.free

    def searched(start: Floats, held: Bools, **changes: object) -> Maximum:
        chosen = replace(settings, free=settings.free & ~held, **changes)  # type: ignore[arg-type]
        start = np.where(model.parameters.marked("may_vanish") & (start == 0), first, start)
        return Maximum(model, chosen, maximise(model, start, chosen, monitor))

    if model.dynamics:
        _require_room(model)
    if not own.any():
        return searched(first, own), own
    rough = searched(first, own, likelihood="ep", draws=None, tol=_ROUGH_TOL)
    again = {"pilot": False, "other_starts": False}
    held, theta = np.zeros_like(own), rough.found.theta
    while _has_dynamics(rough) and (own & ~held).any():
        with suppress(EstimationError):
            best = searched(theta, held, maxiter=min(settings.maxiter, _MOST_STEPS), **again)
            weak = _undetermined(best) & own & ~held
            if not weak.any() and (best.found.converged or settings.maxiter <= _MOST_STEPS):
                return replace(
                    best, settings=replace(best.settings, maxiter=settings.maxiter)
                ), held
            if not weak.any():  # a search stalls on λ₀ or s, and π does most against the bias
                weak[model.parameters["start"]][-2:] = True
                weak &= own & ~held
            if weak.any():
                held |= weak
                theta = np.where(_at_limits(best), best.found.theta, theta)
                continue
        break
    return searched(rough.found.theta, own, **again), own


def _require_room(model: LatentModel) -> None:
    try:
        require_sparse_room(model)  # which also analyses the precision once, for all the searches
    except SizeError as error:
        raise SizeError(
            f"{str(error).partition('available.')[0]}available. Latent dynamics join the periods "
            "in one factor. Use fewer periods or links, or dynamic=True, which keeps them apart."
        ) from None


def _root(maximum: Maximum) -> Floats:
    """Return a root of θ's covariance."""
    found, free = maximum.found, maximum.settings.free
    curvatures, axes = np.linalg.eigh(found.information)
    root = np.zeros((len(free), len(axes)))
    root[free] = found.basis @ axes / np.sqrt(np.abs(curvatures).clip(1e-300))
    return root


def _has_dynamics(maximum: Maximum) -> bool:
    at = maximum.model.parameters["dynamics"]
    errors = np.linalg.norm(_root(maximum)[at], axis=1)
    return bool((np.abs(maximum.found.theta[at]) > _CLEAR * errors).any())


def _at_limits(maximum: Maximum) -> Bools:
    """Mark λ₀ and s if they have run to the ends of their ranges.

    The likelihood is level in s near zero. A search may stop there, with no curvature to tell.
    """
    model, theta = maximum.model, maximum.found.theta
    at, marks = model.parameters["start"].stop - 2, np.zeros(len(theta), bool)
    stretched = np.where(np.arange(len(theta)) == at, theta / _AT_EDGE, np.nan)
    marks[at] = model.parameters.objection(stretched) is not None
    is_level = maximum.found.converged and np.linalg.eigvalsh(maximum.found.information)[0] <= 0
    marks[at + 1] = is_level or _AT_EDGE * model.working(theta)[at + 1] < LEAST_START_DEVIATION
    return marks


def _undetermined(maximum: Maximum) -> Bools:
    """Mark those, or else the start-up terms whose errors dwarf the spread of y*."""
    if (marks := _at_limits(maximum) & maximum.settings.free).any():
        return marks
    model, theta, parts = maximum.model, maximum.found.theta, maximum.model.parameters
    assert model.dynamics is not None
    spread, root = model.outcome.scale(theta[parts.outcome])[0], _root(maximum)
    for centre in (part.S.mean(axis=0) for part in model.parts if isinstance(part, Scale)):
        spread *= np.exp(centre @ theta[parts["scale"]])
        if not model.outcome.has_scale:  # the terms then move with that deviation, as y* does
            root -= np.outer(theta, centre @ root[parts["scale"]])
    spread /= np.sqrt(1 - theta[parts["dynamics"].start] ** 2)
    if parts.marked("may_vanish")[parts.outcome].any():  # a count's y* spreads even without errors
        spread = np.linalg.norm(
            [spread, theta[parts["start"]][-1], (model.Z @ theta[parts.coef]).std()]
        )
    sizes = np.append(model.dynamics.timeline.start_Z.std(axis=0), [0, 1])
    errors = np.linalg.norm(root[parts["start"]], axis=1)
    marks[parts["start"]] = errors * sizes > _UNDETERMINED * spread
    return marks
