"""`sbinary_bayes`: the spatial probit by Markov chain Monte Carlo."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from spldv_py.api.sampling import check_schedule, judge_prior, sample, separation
from spldv_py.arrays import Floats
from spldv_py.errors import InputError
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.identification import check_dependence
from spldv_py.inputs.options import (
    check_choice,
    check_fixed,
    check_number,
    check_spatial_parameter,
    checked_keywords,
    held_values,
    row_options,
)
from spldv_py.inputs.prepare import prepare
from spldv_py.model.dependence import Dependence, spatial_names
from spldv_py.model.parameters import UNIT_VARIANCE, Parameters
from spldv_py.results.fits.base import Specification
from spldv_py.results.fits.bayes_probit import BayesProbitFit
from spldv_py.runtime.threads import computing
from spldv_py.samplers.chains import Posterior, Schedule
from spldv_py.samplers.prior import (
    CoefficientPrior,
    DefaultPrior,
    Prior,
    VariancePrior,
    check_prior,
    coefficient_prior,
    variance_prior,
)
from spldv_py.samplers.single import EffectsPrior, ProbitModel, ProbitSampler
from spldv_py.samplers.support import EVERYWHERE, Support, tabulate

_PAPER = Prior(
    coef_mean=0, coef_sd=10, variance_shape=1, variance_scale=0.005, spatial_bounds=EVERYWHERE
)


@checked_keywords
def sbinary_bayes(
    formula: str,
    data: Any,
    listw: Any,
    *,
    model: Literal["SAR", "SEM"] = "SAR",
    effects: Literal["auto", "random", "correlated"] | None = "auto",
    dynamic: bool = False,
    prior: Prior | Literal["paper"] | None = None,
    fixed: Mapping[str, float] | None = None,
    draws: int = 1000,
    burn: int = 1000,
    thin: int = 1,
    chains: int = 4,
    seed: int | np.random.Generator = 0,
    unit: Hashable | Sequence[Hashable] | None = None,
    time: Hashable | None = None,
    align: str = "auto",
    style: str | None = None,
    subset: Any = None,
    na_action: str = "raise",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> BayesProbitFit:
    """Sample the posterior of a spatial probit, for a cross-section or a panel.

    In each period the latent outcome is y* = λWy* + Zδ + α + ε (``"SAR"``, the model of Kakamu and
    Wago), or y* = Zδ + α + u with u = ρWu + ε (``"SEM"``). The unit effects α are normal, with
    variance ``sigma2_unit``.

    Parameters
    ----------
    formula, data, listw
        As for `sbinary_gmm`.
    model : {"SAR", "SEM"}
        Whether the latent outcome depends on the neighbours', or only its error does.
    effects : {"auto", None, "random", "correlated"}
        ``"correlated"`` adds the units' means of the regressors to random effects. ``"auto"`` is
        ``"random"`` for a panel, and None for a cross-section.
    dynamic : bool
        Add last period's outcomes as ``previous`` and ``lag_previous``, and with unit effects the
        first as ``initial``, as in `sbinary_ris`. The first period then only supplies lags.
    prior : None, "paper" or Prior
        None is weakly informative whatever the regressors' units. ``"paper"`` is that of Kakamu
        and Wago, which pulls a panel's intercept halfway to zero.
    fixed : mapping, optional
        Parameters to hold at given values, such as ``{"lambda": 0}``.
    draws, burn, thin, chains : int
        Each chain discards ``burn`` iterations, and then keeps one in ``thin`` until it has
        ``draws``. After the burn-in, Ctrl-C returns the draws so far, marked as incomplete, except
        inside `monte_carlo`.
    seed : int or Generator
        On one machine the draws depend on this alone, not on ``n_jobs`` or joblib's backend.
    unit, time, align, style, subset, na_action, n_jobs, progress
        As for `sbinary_gmm`. Chains run on threads, unless `joblib.parallel_config` says otherwise.
        With ``na_action="latent"`` a row whose outcome is missing stays a neighbour.

    Returns
    -------
    BayesProbitFit
        With ``draws``, ``diagnostics()``, ``unit_effects`` and ``to_arviz()``. It warns if the
        chains have not converged, if the prior decides an estimate, or if the posterior piles up
        against a bound of its prior.

    Raises
    ------
    InputError
        If the formula, data, weights or options do not make a model that can be estimated.
    SizeError
        If the draws would not fit in memory.

    See Also
    --------
    sbinary_ris : The same model by maximum likelihood, and with more kinds of dependence.
    sbinary_system : Several outcomes at once.
    simulate.panel : Samples from this model.

    Notes
    -----
    The default prior adapts to two kinds of data on which it would not be weak, and the summary
    then says so. A row counts less in Z′Z if a regressor lies more than ten times its typical
    distance from its median, since a long tail would otherwise shrink its own coefficient to zero.
    In a level whose outcomes are all alike, the mean index has a standard deviation of 2.5. A rare
    dummy could otherwise be huge, but only where nothing spills over, which would pin λ at zero.

    To judge the prior's say, every sampler measures from its draws how each posterior would move if
    the prior were raised to a power. The measure is the prior's share of the posterior precision,
    or its pull in posterior standard deviations, whichever is the larger. The fit warns above 0.5,
    or above 0.2 if a term separates the outcomes. A posterior piles up against a bound if its mean
    is within 1.7 posterior deviations of it, and in the outer 15% of the interval (within 2% of a
    bound that the weights set).

    ``fixed`` must leave one coefficient free, and ``effects="correlated"`` leaves out the unit
    means that add nothing. Unit effects are kept as running moments and about 1,000 evenly spaced
    draws (fewer past 5,000 units, down to 40), which their intervals, impacts and predictions use.
    Other fits use every draw, or about 1,000 once draws times rows pass five million. ``llf``,
    ``aic`` and ``bic`` come from the corrected likelihood at the posterior mean, with unit effects
    integrated out.

    A conditional prediction is made at the posterior mean, and its errors come from 50 draws. It
    keeps the drawn unit effects, so with them it is not strictly leave-one-out. They are integrated
    out for the sample's unseen rows when there is no ``newdata``, and in ``loo_log_score``.

    References
    ----------
    Kakamu, K. and Wago, H. (2005). Bayesian spatial panel probit model with an application to
    business cycle in Japan.

    Wooldridge, J. M. (2005). Simple solutions to the initial conditions problem in dynamic,
    nonlinear panel data models with unobserved heterogeneity. *Journal of Applied Econometrics* 20.

    Examples
    --------
    >>> import spldv_py as sp
    >>> data, listw = sp.datasets.load_col_old()
    >>> fit = sp.sbinary_bayes("CRIMED ~ INC + HOVAL", data, listw)
    >>> fit.converged, fit.params[["INC", "lambda"]].round(1).to_dict()
    (True, {'INC': -0.2, 'lambda': 0.5})
    """
    asked = {"effects": effects, "dynamic": dynamic, **row_options(locals())}
    kind = check_choice("model", model, ("SAR", "SEM"))
    schedule = check_schedule(draws, burn, thin, chains, seed)
    with computing("Preparing the sampler", n_jobs, progress):
        own = (*spatial_names(kind), UNIT_VARIANCE)
        inputs = prepare(
            formula, data, listw, reserved=own, separation="allow", latent=True, **asked
        )
    return sample_probit(inputs, kind, prior, fixed, schedule, n_jobs, progress)


def sample_probit(
    inputs: Inputs,
    kind: str,
    prior: Any,
    fixed: Mapping[str, float] | None,
    schedule: Schedule,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> BayesProbitFit:
    """Sample the posterior for checked inputs."""
    with computing("Preparing the sampler", n_jobs, progress):
        dependence = inputs.dependence(kind)
        parameters = inputs.parameters(dependence)
        schedule.require_room(len(parameters))
        held = check_fixed(fixed, parameters.names)
        cautions = _check_free_parameters(inputs, dependence, parameters, held)
        separated = separation(inputs.y, inputs.Z)
        target = _target(inputs, dependence, parameters, prior, held, separated)
        sampler = ProbitSampler(target)
    drawn = sample(sampler, schedule, "Sampling", n_jobs, progress)
    posterior = _with_fixed(drawn, parameters, held)
    log_prior = target.log_prior(drawn.flat)
    verdict = judge_prior(posterior, parameters.names, log_prior, prior, separated.size > 0)
    options = {"effects": inputs.effects, "dynamic": inputs.origin.dynamic, "prior": prior}
    options["fixed"] = held_values(parameters.names, held)
    spec = Specification(kind, "probit", {**options, **schedule.counts})
    supports = {dependence.names[0]: target.lam} if isinstance(target.lam, Support) else {}
    priors, cautions = _describe(target, supports) + verdict.facts, cautions + verdict.cautions
    return BayesProbitFit(inputs, spec, dependence, posterior, priors, supports, cautions)


def _check_free_parameters(
    inputs: Inputs, dependence: Dependence, parameters: Parameters, held: Floats
) -> list[str]:
    """Refuse what cannot be fixed, or cannot be estimated; return any warning given."""
    (name,), (spatial,) = dependence.names, dependence.filters
    coef, lam = held[parameters.coef], float(held[parameters.lam])
    if not np.isnan(coef).any():
        raise InputError("fixed holds every coefficient. Leave at least one of them free.")
    check_spatial_parameter(spatial, name, lam, math.isnan(lam))
    if not math.isnan(lam):
        return []
    # A coefficient fixed away from zero sets the scale, which may be all that was missing.
    action = "warn" if np.nan_to_num(coef).any() else "raise"
    caution = check_dependence(spatial.W, inputs.Z[:, np.isnan(coef)], name, action)
    return [caution] if caution else []


def _target(
    inputs: Inputs,
    dependence: Dependence,
    parameters: Parameters,
    prior: object,
    held: Floats,
    separated: Floats,
) -> ProbitModel:
    """Put together the posterior of the parameters that are free."""
    usable = ("coef", "spatial", "variance") if inputs.effects else ("coef", "spatial")
    beliefs, coef = check_prior(prior, _PAPER, usable), held[parameters.coef]
    default, free = DefaultPrior.of(inputs.Z, separated), np.isnan(coef)
    coefficients, effects = coefficient_prior(beliefs, default, inputs.names).given(coef), None
    if inputs.effects:
        tie = _papers_tie(inputs) if beliefs is _PAPER else np.zeros(len(coef))
        coefficients = _untied(coefficients, tie[free])
        effects = _effects(inputs, beliefs, held[parameters.variances].item(), tie[free])
    (spatial,), lam = dependence.filters, float(held[parameters.lam])
    return ProbitModel(
        y=inputs.y,
        Z=inputs.Z[:, free],
        offset=inputs.Z @ np.nan_to_num(coef),
        W=inputs.W,
        kind=dependence.kind,
        prior=coefficients,
        lam=tabulate(spatial, beliefs.spatial_bounds) if math.isnan(lam) else lam,
        effects=effects,
    )


def _effects(inputs: Inputs, beliefs: Prior, held: float, tie: Floats) -> EffectsPrior:
    assert inputs.panel is not None
    if math.isnan(held):
        return EffectsPrior(inputs.panel.unit, variance_prior(beliefs), tie)
    if held == 0:
        raise InputError("fixed has sigma2_unit = 0. For no unit effects, pass effects=None.")
    return EffectsPrior(inputs.panel.unit, check_number("fixed['sigma2_unit']", held, 0), tie)


def _papers_tie(inputs: Inputs) -> Floats:
    """Kakamu and Wago give the intercept the variance sigma2_unit / (N − 1)."""
    assert inputs.panel is not None
    is_intercept = np.arange(len(inputs.names)) == inputs.intercept
    return math.sqrt(len(inputs.panel.units) - 1) * is_intercept


def _untied(prior: CoefficientPrior, tie: Floats) -> CoefficientPrior:
    """Take the tied coefficient out of an independent prior."""
    if not tie.any():
        return prior
    text = f"{prior.text}; the intercept's variance is sigma2_unit/{tie @ tie:.0f}"
    return replace(prior, root=prior.root * (tie == 0), text=text)


def _with_fixed(posterior: Posterior, parameters: Parameters, held: Floats) -> Posterior:
    """Give every parameter a column; the sampler returns the free ones."""
    draws = np.tile(held, (*posterior.draws.shape[:2], 1))
    sampled = np.r_[parameters.coef, parameters.spatial, parameters.variances]
    draws[:, :, sampled[np.isnan(held[sampled])]] = posterior.draws
    return replace(posterior, draws=draws)


def _describe(target: ProbitModel, supports: Mapping[str, Support]) -> list[tuple[str, str]]:
    priors = [("Prior, coefficients", target.prior.text)]
    priors += [(f"Prior, {name}", support.text) for name, support in supports.items()]
    if target.effects and isinstance(target.effects.variance, VariancePrior):
        priors.append(("Prior, sigma2_unit", target.effects.variance.text))
    return priors
