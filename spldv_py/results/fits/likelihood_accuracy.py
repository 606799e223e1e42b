"""What a likelihood fit says about its own accuracy: the summary's rows, and any warnings."""

import math

from spldv_py.arrays import Floats
from spldv_py.estimators.likelihood.maximise import LikelihoodEstimate, LikelihoodSettings
from spldv_py.estimators.likelihood.profile import Ridge
from spldv_py.model.dependence import Dependence

# A second maximum that is less than this much lower lies inside the 95% likelihood interval.
_CLOSE_RUNNER_UP = 1.92
# The correction's error is a cautious bound. From this many standard errors it earns a warning.
_LARGE_ERROR = 0.5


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
            facts.append(("Draws", "none: they could not improve on the corrected likelihood"))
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
            'intervals by that much or, if the map falls into small groups, use likelihood="guided"'
            " with a large R."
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


def ridge_caution(name: str, value: float, ridge: Ridge) -> str:
    """Say that a standard error was widened to fit the profile likelihood."""
    return (
        f"The likelihood is nearly flat around {name} = {value:.2f}, so the Hessian's standard "
        f"error, {ridge.by_hessian:.2g}, is too small. The covariance has {ridge.by_profile:.2g}, "
        "from the likelihood's fall towards zero. Use conf_int(profile=True) for "
        f"intervals, and test values of {name} with fixed= and lr_test. Dummies for the weights' "
        "own groups can cause this."
    )
