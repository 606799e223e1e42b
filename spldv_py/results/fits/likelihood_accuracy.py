"""What a likelihood fit says about its own accuracy: the summary's rows, and any warnings."""

import math

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Floats, Sparse
from spldv_py.errors import listing
from spldv_py.estimators.likelihood.maximise import LikelihoodEstimate, LikelihoodSettings
from spldv_py.estimators.likelihood.profile import Ridge
from spldv_py.inputs.bundle import Inputs
from spldv_py.model.dependence import Dependence
from spldv_py.model.parameters import Parameters

# A second maximum that is less than this much lower lies inside the 95% likelihood interval.
_CLOSE_RUNNER_UP = 1.92
# The correction's error is a cautious bound. From this many standard errors it earns a warning.
_LARGE_ERROR = 0.5
# A bias in standard errors, for a linear outcome; a binary one's is somewhat less. A variance of
# effects cannot be learnt from fewer levels than this, so they have no remedy.
_LARGE_BIAS, _FEWEST_DUMMIES = 1.2, 7
# A search stops a thousandth short of an edge, and may end a little before that.
_AT_EDGE = 0.995
# With this error in its logarithm, the deviation where S is zero is known only to a factor of 7.
_FAR_ORIGIN = 1.0
# A term of the scale is loose if one of its deviations leaves the error's in doubt by a factor of
# two. It has run away if the rows' log deviations span the second of these.
_LOOSE_SCALE, _RUNAWAY_SCALE = 0.7, 10.0


def integration_facts(
    found: LikelihoodEstimate, settings: LikelihoodSettings
) -> list[tuple[str, str]]:
    """Return the log-likelihood with its error, and how the integral was computed."""
    simulation, corrected, error, facts = found.simulation, found.corrected, "", []
    draws = simulation and f"R = {simulation.draws:,}, effective {simulation.effective:,.0f}"
    if corrected is not None:
        error = f" (error up to about {corrected.llf_error:.2g})" if corrected.llf_error else ""
        if settings.maxiter:
            size = f"{corrected.shift:.3f} standard errors from EP's estimate"
            facts.append(("Correction", f"{size}; error up to {corrected.estimate_error:.3f}"))
        if simulation is not None:
            facts.append(("Draws", f"{draws}; discarded for the corrected likelihood"))
        elif settings.likelihood == "guided":
            facts.append(("Draws", "none; give R= to simulate the likelihood instead"))
    elif simulation is not None and not found.simulated:
        error, facts = " (EP)", [("Draws", f"{draws}; discarded, and the EP estimate kept")]
    elif simulation is not None:
        if settings.maxiter and not math.isnan(simulation.noise):
            draws = f"{draws}; noise in the estimates {simulation.noise:.3f} standard errors"
        error, facts = f" (simulation error {simulation.llf_se:.4f})", [("Draws", f"{draws}")]
    elif settings.likelihood == "spldv":
        facts.append(("Draws", f"R = {settings.draws:,}, Halton"))
    if settings.likelihood in ("spldv", "ghk"):
        inverse = "exact" if settings.pw is None else f"series to power {settings.pw}"
        facts.append(("Inverse", f"{inverse}; varcov={settings.varcov!r}"))
    return [("Log-likelihood", f"{found.llf:,.4f}{error}"), *facts]


def integration_caution(found: LikelihoodEstimate, settings: LikelihoodSettings) -> str | None:
    """Say so if the draws failed, or the correction may be far from exact."""
    simulation, kept = found.simulation, found.simulated
    if (corrected := found.corrected) is not None:
        if corrected.estimate_error <= _LARGE_ERROR or not settings.maxiter:
            return None
        return (
            "Dependence is so strong that the corrected likelihood may leave the estimates up to "
            f"{corrected.estimate_error:.2f} standard errors from the exact maximum. Widen the "
            "intervals by that much. If the map falls into small groups, and the outcome is no "
            'count, likelihood="guided" with a large R does better.'
        )
    if simulation is None or (kept and not simulation.degenerate):
        return None
    cause = (
        f"The importance weights are degenerate: {simulation.draws:,} draws count as only "
        f"{simulation.effective:.1f} effective ones."
        if simulation.degenerate
        else "The simulated likelihood is too noisy to have a maximum near the EP estimate."
    )
    outcome = (
        "The simulated log-likelihood is biased downward."
        if kept
        else "The fit holds the estimates and the log-likelihood of expectation propagation "
        "(EP) instead; llf_se is the error of the discarded simulation."
    )
    return f'{cause} {outcome} Use likelihood="guided", or a much larger R.'


def second_maximum(dependence: Dependence, values: Floats, gap: float) -> tuple[str, bool]:
    """Describe a lower maximum at these spatial parameters, and say if it deserves a warning."""
    where = ", ".join(map("{} = {:.2f}".format, dependence.names, values))
    found = f"The likelihood has a second maximum, {gap:.2f} lower, at {where}."
    if gap >= _CLOSE_RUNNER_UP:
        return found, False
    remedy = (
        'fit model="SAR" or "SEM"'
        if dependence.kind == "SARAR"
        else "use weights with more local links"
    )
    return (
        f"{found} The sample can hardly tell them apart, so the spatial dependence is weakly "
        "identified and its standard errors are too small. Add regressors that explain the "
        f"response, or {remedy}."
    ), True


def start_up_remarks(parameters: Parameters, held: Bools) -> list[str]:
    """Say which of the start-up's terms the search had to hold."""
    if not held.any():
        return []
    return [
        f"The sample does not determine {listing(np.array(parameters.names)[held].tolist())}, as "
        "happens when persistence is near zero or few outcomes change. Each is held, at a value "
        "that suits a steady state or at the end of its range."
    ]


def edge_caution(parameters: Parameters, theta: Floats, free: Bools) -> str | None:
    """Say so if the search stopped where the process ceases to be stable."""
    met = parameters.edges[np.maximum(parameters.edges @ theta, parameters.reach(theta)) > _AT_EDGE]
    if not (on_edge := met.any(axis=0) & free).any():
        return None
    shown = ", ".join(f"{parameters.names[j]} = {theta[j]:.4f}" for j in np.flatnonzero(on_edge))
    return (
        f"The estimate ({shown}) is at the edge of the stable processes, so standard errors, tests "
        "and long-run impacts are unreliable. Lasting differences between units or a trend can "
        'look like this: try effects="random", or add the trend as a regressor.'
    )


def scale_caution(S: Floats, gamma: Floats, vcov: Floats | None, is_far: bool) -> str | None:
    """Say if γ is all but undetermined, or its origin misleads. A failed search has no ``vcov``."""
    if vcov is None:
        loose, vcov = np.ptp(S @ gamma) > _RUNAWAY_SCALE, np.zeros((len(gamma),) * 2)
    else:
        loose = (np.sqrt(vcov.diagonal()) * S.std(axis=0) > _LOOSE_SCALE).any()
    if loose:
        return (
            "The sample says next to nothing about the terms of scale, as when sigma is near zero, "
            "so simulated impacts can fail or have absurd errors. Leave scale= out, or use fewer "
            "terms in it."
        )
    if is_far or S.mean(axis=0) @ vcov @ S.mean(axis=0) > _FAR_ORIGIN**2:
        return (
            "The terms of scale lie far from zero, where the estimates are reported, so the "
            "errors and tests of sigma, or without it of the coefficients, mislead. Centre "
            "those terms, as in scale='I(year - 2000)'."
        )
    return None


def ridge_caution(name: str, value: float, ridge: Ridge) -> str:
    """Say that a standard error was widened to fit the profile likelihood."""
    return (
        f"The likelihood is nearly flat around {name} = {value:.2f}, so the Hessian's standard "
        f"error, {ridge.by_hessian:.2g}, is too small. The covariance has {ridge.by_profile:.2g}, "
        "from the likelihood's fall towards zero. Use conf_int(profile=True) for "
        f"intervals, and test values of {name} with fixed= and lr_test. Dummies for the weights' "
        "own groups can cause this."
    )


def dummies_caution(inputs: Inputs, W: Sparse, name: str, value: float, error: float) -> str | None:
    """Say so if dummies for many small regions bias a spatial parameter down.

    A level's dummy absorbs what its rows have in common. That takes about w/(1 − λw) from the
    parameter's score, where w is the weight that a row gives to the rest of its level. Adoptions
    are rare events, of which a dummy absorbs far less, and their model has no groups to offer.
    """
    if inputs.origin.adoption:
        return None
    regressors, links = inputs.regressors, None
    for variable, levels in regressors.variables.items():
        own = np.count_nonzero(regressors.columns_of[variable] < regressors.width)
        if levels is None or not _FEWEST_DUMMIES <= len(levels) - 1 <= own:
            continue
        links = W.tocoo() if links is None else links
        level = pd.factorize(regressors.frame[variable].iloc[regressors.sample])[0]
        inside = links.data * (level[links.row] == level[links.col])
        shares = np.bincount(level[links.row], inside, level.max() + 1) / np.bincount(level)
        shares = np.append(shares, links.data.sum() / len(level))  # last, the intercept's
        taken = shares / np.maximum(1 - value * shares, 0.05)
        if (taken[:-1].sum() - taken[-1]) * error > _LARGE_BIAS:
            return (
                f"The {len(levels):,} levels of {variable} each hold many of their own neighbours, "
                f"so their dummies bias {name} down, here by about a standard error or more. In "
                "sbinary_ris, sordered, stobit or scount, replace them with "
                f"groups={variable!r}. If the levels' effects may be related to the regressors, "
                "add the regressors' means in each level too."
            )
    return None
